"""The one loop: a state machine that asks for one evaluation at a time.

A door evaluates the objective at `trial`, writes the gradient into `trial_g` and calls `tell`,
until `reason` is set. docs/stopping.md describes the tests and the remedies.
"""

from __future__ import annotations

import math
import time

import numpy as np

from lmbroyden._matrix import passes
from lmbroyden._matrix.recursion import PHI, TAU
from lmbroyden._matrix.space import Space, Vector
from lmbroyden._solver import first_step
from lmbroyden._solver.audit import Audit
from lmbroyden._solver.box import Box
from lmbroyden._solver.box_model import BoxModel
from lmbroyden._solver.line_search import ACCEPT, CONTINUE, Search
from lmbroyden._solver.model import Model
from lmbroyden._solver.options import Options
from lmbroyden._solver.reasons import Reason
from lmbroyden._solver.watch import LOOSE_TOLERANCE, Watch

# What the pending evaluation is for.
START, SEARCH, DIAGNOSIS, PROBE, FIRST_PROBE, SETBACK_PROBE, LAST_PROBE = range(7)


class Solver:
    STATE = (
        *("x", "g", "f", "gnorm", "d", "trial", "low_g", "low_f", "low_gmax"),
        *("phase", "reason", "nit", "nfev", "njev", "elapsed", "history"),
    )

    def __init__(self, space: Space, x: Vector, box: Box | None, options: Options) -> None:
        """The solver takes `x` over."""
        self.space, self.box, self.options = space, box, options
        self.model = Model(space, options) if box is None else BoxModel(space, options, box)
        self.search = Search(options.c1, options.c2, options.max_trials, weak=box is not None)
        if box is not None:
            box.clip(x)
        self.audit = Audit(space, box, options.max_step, x)
        self.watch = Watch(space.eps)
        self.x, self.trial = x, space.copy(x)
        self.g, self.trial_g, self.low_g, self.d = (space.zeros() for _ in range(4))
        self.f = self.gnorm = self.low_f = self.low_gmax = math.nan
        self.phase = START
        self.reason: Reason | None = None
        self.coarse = False
        """Set by a door that can make its gradients more accurate. Cleared when it should."""
        self.nit = self.nfev = self.njev = 0
        self.history: list[tuple[float, ...]] = []
        self.elapsed = 0.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @elapsed.setter
    def elapsed(self, seconds: float) -> None:
        self._started = time.perf_counter() - seconds

    def tell(self, f: float) -> None:
        """Take f at `trial`, whose gradient is in `trial_g`."""
        options, tangent = self.options, self.d
        self.nfev += 1
        self.njev += 1
        late = options.max_time < math.inf and self.elapsed >= options.max_time
        with np.errstate(all="ignore"):
            if self.box is not None:
                tangent = tangent * self.box.inside(self.trial)
            f, late, slope, gmax = passes.survey(self.space, f, late, self.trial_g, tangent)
            self.watch.observe(f)
            try:
                if self.phase == SEARCH:
                    self._searched(f, slope if gmax < math.inf else math.nan, gmax)
                elif self.phase == START:
                    self._started_at(f, gmax)
                else:
                    self._audited(f, math.isfinite(f) and gmax < math.inf)
            except BaseException:  # from a policy, or Ctrl-C: x, f and g still belong together
                self.model.forget()
                self.restart()
                raise
        if self.reason is None and (late or self.nfev >= options.maxfun):
            self.stop(Reason.MAX_TIME if late else Reason.MAXFUN)

    def restart(self) -> None:
        """Evaluate x again and go on from there, with the pairs that are stored."""
        self.trial[:] = self.x
        self.phase, self.reason = START, None

    def reopen(self) -> None:
        """Apply new limits: go on with a run that reached an old one, or end one that is past."""
        options, paused = self.options, self.reason
        if paused == Reason.SETTLED and self.nit < options.maxiter:
            paused = Reason.MAXITER
        if paused not in (None, Reason.MAXITER, Reason.MAXFUN, Reason.MAX_TIME):
            return
        if self.nfev >= options.maxfun:
            self.reason = Reason.MAXFUN
        elif self.nfev and self.space.any(np.bool_(self.elapsed >= options.max_time)):
            self.reason = Reason.MAX_TIME
        elif self.nit >= options.maxiter and self.phase == SEARCH:
            self.reason = Reason.MAXITER
        else:
            self.reason = None
            if paused and (paused == Reason.MAXITER or self.phase == START):
                with np.errstate(all="ignore"):
                    self._iterate()

    def stop(self, reason: Reason) -> None:
        """End the run from outside, at the best point so far."""
        if self._has_low():
            with np.errstate(all="ignore"):
                self._step_to_low()
        self.reason = reason

    def best(self) -> tuple[Vector, float, Vector]:
        """Copies of x, f and g at the best point so far."""
        x = self.space.copy(self.x)
        if not self._has_low():
            return x, self.f, self.space.copy(self.g)
        self._place(self.search.low[0], x)
        return x, self.low_f, self.space.copy(self.low_g)

    # One iteration: a direction, a search along it, a step.

    def _started_at(self, f: float, gmax: float) -> None:
        finite = math.isfinite(f) and gmax < math.inf
        if not finite and math.isfinite(self.f):  # a restart: the old values are the better ones
            self.reason = Reason.NON_FINITE
            return
        self.g, self.trial_g, self.f, self.gnorm = self.trial_g, self.g, f, gmax
        if not finite:
            self.reason = Reason.NON_FINITE_START
            return
        self.gnorm = self.model.arrive(self.x, self.g, gmax)
        self.model.resume()
        self.watch.begin(f, self.gnorm, self.space.largest(self.x))
        self._iterate()

    def _iterate(self, previous: float = math.inf) -> None:
        """Stop here, check that this is the end, or set out on a search."""
        options, watch = self.options, self.watch
        if self.f <= options.ftarget:
            self.reason = Reason.FTARGET
        elif options.gtol is not None and self.gnorm <= options.gtol:
            self.reason = Reason.GTOL
        elif options.ftol is not None and (
            previous - self.f <= options.ftol * max(abs(previous), abs(self.f), 1) < math.inf
        ):
            self.reason = Reason.FTOL
        elif watch.escaped():
            self.reason = Reason.UNBOUNDED
        else:
            slope = self.model.direction(self.d, self.trial)
            if options.gtol is None and self._looks_converged():
                self._audit(PROBE)
            elif watch.idle_too_long(self.nit):
                self._audit(DIAGNOSIS)
            elif self.model.scaled:
                self._set_out(slope, self.search.usual_step())
            elif self.nit or watch.setbacks or not self._set_out_for_zero():
                self._set_out(slope, math.nan)

    def _looks_converged(self) -> bool:
        return self.gnorm == 0 or (
            self.watch.gradient_is_small(self.gnorm, self.nit)
            and self.model.scaled
            and self.audit.negligible(self.d, self.x, self.watch.tolerance)
        )

    def _set_out_for_zero(self, which: Vector | None = None) -> bool:
        """Search towards zero in those variables, or in all, if they are a hair from it."""
        step = first_step.to_zero(self.space, self.box, self.x, which)
        if step is None or not (slope := self.space.dots((self.g, step))[0]) < 0:
            return False
        self.d, self.model.derivable = step, False
        self._set_out(slope, 1.0)
        return True

    def _set_out(self, slope: float, t: float) -> None:
        """Search along d, first at t. NaN stands for a direction whose length means nothing."""
        options, t_max = self.options, math.inf
        self.audit.suspect = False
        if self.nit >= options.maxiter:
            if options.gtol is None and self.watch.levelled_off(self.history):
                self._audit(LAST_PROBE)
            else:
                self.reason = Reason.MAXITER
            return
        if not -math.inf < slope < 0:
            self._audit(DIAGNOSIS)
            return
        if options.max_step < math.inf:
            rounding = 2 * self.space.eps * (self.space.largest(self.x) + options.max_step)
            t_max = max(options.max_step - rounding, options.max_step / 2)
            t_max /= self.space.largest(self.d)
        if options.first_step is not None and self.nit == 0:
            t = options.first_step / self.space.largest(self.d)
        elif math.isnan(t):
            t = first_step.length(self.space, self.box, self.x, self.d)
        self.search.start(slope, t, t_max, self.watch.allowance(self.f))
        self._try()

    def _try(self) -> None:
        self.phase = SEARCH
        self._place(self.search.t, self.trial)

    def _place(self, t: float, out: Vector) -> None:
        passes.axpy(self.space, t, self.d, self.x, out)
        if self.box is not None:
            self.box.clip(out)

    def _searched(self, f: float, slope: float, gmax: float) -> None:
        search, t = self.search, self.search.t
        verdict = search.tell(f - self.f, slope)
        if verdict == ACCEPT or (-math.inf < f <= self.options.ftarget and gmax < math.inf):
            if self.model.scaled:
                search.remember()
            self._iterate(self._step(t, f, gmax))
            return
        if search.low[0] == t:
            self.low_g, self.trial_g, self.low_f, self.low_gmax = self.trial_g, self.low_g, f, gmax
        if verdict != CONTINUE:
            self.watch.wall = search.wall
            if self._has_low() and self.low_f < self.f - search.noise:
                self._step_to_low()
            if search.wall == -math.inf:
                self.reason = Reason.UNBOUNDED
            else:
                self._audit(DIAGNOSIS)
        elif (
            self.nit == 0
            and self.options.gtol is None
            and self.watch.started_flat(self.gnorm, gmax)
        ):
            self._audit(FIRST_PROBE)
        else:
            self._try()

    def _has_low(self) -> bool:
        return self.phase == SEARCH and self.search.low[0] > 0 and self.low_f < self.f

    def _step_to_low(self) -> None:
        self._place(self.search.low[0], self.trial)
        self.trial_g, self.low_g = self.low_g, self.trial_g
        self._step(self.search.low[0], self.low_f, self.low_gmax)

    def _step(self, t: float, f: float, gmax: float) -> float:
        """Move to the trial point and learn from the step. Returns the previous f."""
        model, previous, nit = self.model, self.f, self.nit + 1
        self.x, self.trial, self.g, self.trial_g = self.trial, self.x, self.trial_g, self.g
        self.f, self.phase = f, START
        self.gnorm = model.arrive(self.x, self.g, gmax)
        fate = model.learn(self.trial, self.g, self.trial_g, t, self.nit, [self.d, self.low_g])
        if nit < 4 or nit % 8 == 0 or t > 1e3:  # often enough, and it costs three passes over x
            self.audit.note(self.x)
            self.watch.extent = self.space.largest(self.x)
        self.watch.stepped(f, self.gnorm)
        count, recursion = model.window.count, model.window.recursion
        phi = recursion.record.item(count - 1, PHI) if count else math.nan
        tau = recursion.record.item(count - 1, TAU) if count else math.nan
        row = f, self.gnorm, t, phi, tau, recursion.held, fate, count, self.nfev, self.elapsed
        self.history.append(row)
        self.nit = nit
        return previous

    # When the iteration seems over or stuck: evaluations around x, then a verdict or a remedy.

    def _audit(self, phase: int) -> None:
        if self.coarse:  # no verdict rests on a rough gradient
            self.coarse = False
            self.restart()
            return
        self.phase = phase
        if phase == DIAGNOSIS:
            self.audit.start_diagnosis()
        else:
            self.audit.start_probe(self.watch.tolerance)
        self._audit_point()

    def _audit_point(self) -> None:
        if self.phase == DIAGNOSIS:
            self.audit.diagnosis_point(self.x, self.g, self.trial)
        else:
            self.audit.probe_point(self.x, self.model.g, self.trial)

    def _audited(self, f: float, finite: bool) -> None:
        audit, watch, change = self.audit, self.watch, f - self.f
        mismatch, curvature = audit.compare(self.x, self.g, self.trial, self.trial_g, change)
        if self.phase == DIAGNOSIS:
            if not audit.record_diagnosis(mismatch, change):
                self._audit_point()
                return
            watch.wrong = audit.gradient_is_wrong(watch.rounding(self.f), self.f == watch.first_f)
            if not watch.wrong and watch.allow(audit.noise(), self.f) and not audit.suspect:
                self._iterate()
            else:
                self._audit(SETBACK_PROBE)
            return

        excess = abs(mismatch) - watch.allowance(self.f)
        last = audit.record_probe(self.trial_g if finite else None, excess, curvature)
        stationary = audit.stationary(self.model.g, watch.tolerance)
        if not (stationary or last):
            self._audit_point()
        elif self.phase == LAST_PROBE:
            settled = audit.stationary(self.model.g, LOOSE_TOLERANCE) and not watch.wrong
            self._conclude(Reason.SETTLED if settled else Reason.MAXITER)
        elif self.phase == SETBACK_PROBE:
            self._recover(stationary)
        elif stationary and audit.suspect:
            self._audit(DIAGNOSIS)
        elif stationary:
            self._conclude(Reason.CONVERGED)
        elif self.phase == FIRST_PROBE:
            if not self._set_out_for_zero(audit.moving(self.model.g, watch.tolerance)):
                self._try()
        else:
            watch.postpone(self.nit)
            self._rescue()

    def _rescue(self) -> None:
        self.audit.rescue(self.x, self.model.g, self.watch.tolerance, self.d)
        self.model.derivable = self.model.adjacent = False
        if self.box is not None:
            self.box.confine(self.x, self.d)
        self._set_out(self.space.dots((self.g, self.d))[0], 1.0)

    def _recover(self, stationary: bool) -> None:
        """Try each remedy in turn, until one makes progress."""
        audit, watch, default = self.audit, self.watch, self.options.gtol is None
        setbacks = watch.setback()
        if stationary and watch.wrong and audit.suspect:
            self.reason = Reason.WRONG_GRADIENT
        elif stationary and default:
            self._conclude(Reason.CONVERGED)
        elif setbacks == 1 and self.model.window.count:
            self.model.forget()
            self._iterate()
        elif setbacks <= 2 and not stationary:
            self._rescue()
        else:
            audit.rescue(self.x, self.model.g, watch.tolerance, self.d)
            (slope,) = self.space.dots((self.g, self.d))
            # A gradient too slightly wrong for a probe to notice is one of limited precision.
            slack = 100 if watch.wrong and not audit.suspect else 10
            precise = audit.stationary(self.model.g, slack * watch.tolerance)
            futile = -slope <= watch.rounding(self.f) or audit.beyond_resolution(self.d)
            if precise or (futile and not watch.wrong):
                self._conclude(Reason.PRECISION if default else Reason.GTOL_UNREACHABLE)
            else:
                self._conclude(watch.failure(self.f))

    def _conclude(self, reason: Reason) -> None:
        self.watch.extent = self.space.largest(self.x)
        self.reason = Reason.UNBOUNDED if self.watch.ran_away(self.gnorm) else reason
        self.audit.response = None
