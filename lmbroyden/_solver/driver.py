"""The driver: a state machine that asks for one evaluation at a time.

An interface evaluates the objective at `trial.x`, writes the gradient into `trial.g` and calls
`tell`, until `reason` is set. The driver owns the points and the counts. Every other
part owns its own state, and returns a *decision*: a `Reason`, an `Action` or a `Probe`.

    phase      the trial point is       once it is told
    START      x0, or x anew            it becomes x, and `after_step` decides
    SEARCH     x + t d                  another t, a step, or `after_failed_search`
    PROBE      what a part asked for    that part decides
    REFINE     x, or a lower point      it gets better differences, and `after_step` decides
    STALE      of no use any more       it is compared with the best, and `after_step` decides

Who owns each buffer:

    current.x, .g   The driver. Others may read them until the next `tell`.
    trial.x         The driver writes it. Until `tell`, the interface reads it, and may replace it
                    with the point that it really evaluated, as after rounding or a constraint.
    trial.g         The interface, until `tell`: it must then hold the gradient.
    trial           During `tell`, the driver's. It may swap it with `current`, and lends both of
                    its vectors as work space to the matrix or to a probe. So never keep them.
    best            The driver. They are copies, and nobody writes to them.

Outside `_solver/`, `step`, `termination` and `matrix` are not to be touched: use the methods.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import Any

from lmbroyden._checks import Array
from lmbroyden._matrix.storage import Storage
from lmbroyden._solver.counters import Counters
from lmbroyden._solver.history import Log
from lmbroyden._solver.matrix_choice import make_matrix
from lmbroyden._solver.measuring import HESSIAN_PROBE, Measuring, first_attempt
from lmbroyden._solver.options import Options
from lmbroyden._step.active_set import ActiveSet
from lmbroyden._step.line_search import ACCEPT, CONTINUE, WolfeSearch
from lmbroyden._step.probe import Probe
from lmbroyden._step.step import Step
from lmbroyden._termination.decisions import Action, Decision, Trigger
from lmbroyden._termination.reasons import LIMITS, Reason
from lmbroyden._termination.termination import Termination
from lmbroyden._vectors.quiet import Quiet
from lmbroyden._vectors.space import Box, Point, Space, Vector


class Phase(enum.StrEnum):
    START = "start"
    SEARCH = "search"
    PROBE = "probe"
    REFINE = "refine"
    STALE = "stale"


# Looked up once: before Python 3.12, reading a member of an enumeration is a call.
START, SEARCH, PROBE, REFINE, STALE = Phase
SEARCH_ON = Action.SEARCH


class Driver(Counters):
    def __init__(self, space: Space, x: Vector, box: Box | None, options: Options) -> None:
        """The driver takes `x` over."""
        Counters.__init__(self, space, options)
        self.box = box
        self.matrix: Storage = make_matrix(space, options, box is not None)
        self.step = self._make_step(self.matrix)
        self.termination = self._make_termination(space.n <= 2 * options.memory)

        self.current = Point(x, space.zeros())
        """The last accepted point. Its f is never above `first_f`."""
        self.trial = Point(space.zeros(), space.zeros())
        self.best: Point | None = None
        """The lowest point evaluated, if that is lower than `current`."""
        self.first_f = math.nan
        self.phase = START
        self.probe: Probe | None = None
        """The one that is pending, in the phase PROBE."""
        self.log = Log()
        self.excess: Callable[[Vector], float] | None = None
        """By how much f lies above the user's objective, if the variables are not the user's."""
        self.measuring: Measuring | None = None
        """Made when measuring B0 is first thought of, which a short run never does."""
        self.measure_due = first_attempt(space, options)
        self._apply_options()
        self.place_start()

    def place_start(self) -> None:
        """Make `current.x`, brought inside the bounds, the first point to evaluate."""
        space, start = self.space, self.current.x
        if self.box is not None:
            space.clip(self.box, start)
        space.assign(self.trial.x, start)

    def _make_step(self, matrix: Storage) -> Step:
        options = self.options
        strong = options.strong_wolfe and self.box is None
        search = WolfeSearch(options.c1, options.c2, options.max_trials, strong)
        active = None if self.box is None else ActiveSet(self.space, self.box, matrix)  # type: ignore[arg-type]
        return Step(self.space, self.box, matrix, search, options.max_step, active)

    def _make_termination(self, spans: bool) -> Termination:
        return Termination(self.space, self.box, self.step, self.options.max_step, spans)

    def _apply_options(self) -> None:
        """Read the options that may change during a run."""
        options = self.options
        self._read_limits()
        self.termination.set_tolerances(options.rtol, options.gtol, options.ftol, options.ftarget)
        self.step.move_norm = options.step_norm
        if options.learns_scale:
            self.matrix.learn_scale()

    # An evaluation.

    def tell(self, f: float) -> bool:
        """Take f at the trial point, with its gradient. Returns whether that ended an iteration."""
        self.count_value(f)
        return self.tell_gradient(f)

    def count_value(self, f: float) -> None:
        """Count a call of the objective."""
        self.nfev += 1
        self.termination.noise.observe(f)

    def tell_gradient(self, f: float) -> bool:
        """`tell`, for an f that has been counted."""
        nit = self.nit
        self.njev += 1
        self.trial.f = f
        if self.space.silent and self.matrix.runs_in_kernels:  # no NumPy arithmetic can warn
            self._advance()
        else:
            with Quiet():
                self._advance()
        return self.nit > nit

    def _advance(self) -> None:
        self.space.summarize(self.trial, self.step.d, self.box)
        try:
            self._carry_out(self._search() if self.phase is SEARCH else self._evaluated())
        except BaseException as error:  # from a policy, or Ctrl-C: x, f and g still belong together
            self.matrix.reset()
            self._evaluate_again()
            if not (isinstance(error, MemoryError) and self.measuring and self.measuring.abandon()):
                raise
            self.measure_due = math.inf
        self.check_calls()

    # One iteration: direction, test, search, update.

    def _next_direction(self, previous_f: float) -> Decision:
        """At a new x: d = -H g from the compact form, and the tests that can end the run."""
        self.step.find_direction(self.trial.x)
        return self._decide(previous_f)

    def _decide(self, previous_f: float) -> Decision:
        decision = self.termination.after_step(previous_f)
        if decision is SEARCH_ON and self.nfev - self.repeats >= self.measure_due:
            return self._measure_b0()
        return decision

    def _search(self) -> Decision | None:
        """Judge the trial point x + t d. None goes on with another t."""
        trial, search, current = self.trial, self.step.search, self.current
        slope = trial.slope if trial.gmax < math.inf else math.nan
        t, outcome = search.t, search.tell(trial.f - current.f, slope, self._may_be_noise(trial.f))
        if outcome == ACCEPT:
            if self.step.is_model_step:
                self.step.remember_search()
            return self._update(t, -search.low[1])
        if self.termination.reaches_target(trial.f) and trial.is_finite():
            return self._update(t, current.f - trial.f)
        return self._rejected(outcome)

    def _update(self, t: float, gain: float) -> Decision:
        """The trial point becomes x, and the matrix takes the pair (s, y) of that step."""
        old, new, step = self.current, self.trial, self.step
        miss = step.trapezoid_miss(t, gain, new.slope)
        if new.f > old.f:
            self._keep_if_best(old)
        elif self.best is not None and new.f <= self.best.f:
            self.best = None
        self.current, self.trial, self.phase = new, old, START
        outcome = step.update(new, old, t, self.nit, self.termination.criteria.longest_steps)
        self.termination.record_step(gain, miss)
        self._count_iteration(t, outcome)
        return self._next_direction(old.f)

    # What an iteration calls on.

    def _count_iteration(self, t: float, outcome: int) -> None:
        f, gnorm, matrix, seconds = self.objective(), self.step.gnorm, self.matrix, self.elapsed()
        phi, tau, held, pairs = matrix.phi, matrix.tau, matrix.held, matrix.count
        self.log.append((f, gnorm, t, phi, tau, held, outcome, pairs, self.nfev, seconds))
        self.nit += 1

    def objective(self) -> float:
        """The user's, at x."""
        if self.excess is None:
            return self.current.f
        return self.current.f - self.excess(self.current.x)

    def levels(self) -> Array:
        """f after each iteration, up to a constant."""
        return self.log.rows()[:, 0]

    def _measure_b0(self) -> Decision:
        """Between two iterations, B0 may be measured. Differences of f are too rough for that."""
        termination, was_diagonal = self.termination, self.matrix.runs_in_kernels
        if termination.criteria.estimated or self.step.unit != 1:
            self.measure_due = math.inf
            return SEARCH_ON
        if self.measuring is None:
            self.measuring = Measuring(self.space, self.box, self.step, self.options)
        nfev = self.nfev - self.repeats  # so that pauses leave the path as it is
        values, longest_steps = self.levels(), termination.criteria.longest_steps
        with Quiet():
            probe = self.measuring.consult(nfev, values, longest_steps, termination.noise.eps)
        self.measure_due = self.measuring.due
        if probe is None and self.matrix.runs_in_kernels != was_diagonal:
            self.step.find_direction(self.trial.x)  # the diagonal is back
        return probe or SEARCH_ON

    def _carry_out(self, decision: Decision | None) -> None:
        """Enter the phase that `decision` asks for. None goes on with the search."""
        if decision is None:
            self.step.place_trial(self.trial.x)
        elif decision is SEARCH_ON:
            first_step = None if self.nit else self.options.first_step
            self._start_line_search(self.step.first_trial(self.nit, first_step))
        elif isinstance(decision, Probe):
            self._start_probe(decision)
        elif isinstance(decision, Reason):
            self._conclude(decision)
        elif decision is Action.REFINE:
            self._refine()
        elif decision is Action.RESTART:
            self._return_to_start()
        elif decision is Action.NEWTON:
            self._start_line_search(min(1.0, self.step.length_to_zero()))
        else:
            self._move_to_best()

    def _start_probe(self, probe: Probe) -> None:
        self.phase, self.probe = PROBE, probe
        with Quiet():
            probe.place(self.trial.x)
            self.step.keep_feasible(self.trial.x)
        if self.nit >= self._maxiter and self.prepares_a_step():
            self.reason = Reason.MAXITER

    def prepares_a_step(self) -> bool:
        """Whether the pending evaluation is for the next iteration, and not for a check."""
        return self.phase is SEARCH or (self.probe is not None and self.probe.name == HESSIAN_PROBE)

    def _start_line_search(self, t: float) -> None:
        """At `maxiter` the run pauses with the search set up, so that a higher limit resumes it."""
        step, termination, current = self.step, self.termination, self.current
        if not -math.inf < step.slope < 0:
            self._carry_out(termination.start_check(Trigger.STUCK))
            return
        step.start_line_search(t, termination.noise.allowance(current.f))
        step.place_trial(self.trial.x)
        self.phase = SEARCH
        if self.nit >= self._maxiter:
            self.reason = Reason.MAXITER

    # The rest of a search.

    def _may_be_noise(self, f: float) -> bool:
        """Noise may excuse a rise, but not one past the start, nor rises that add up."""
        if f <= self.current.f:
            return True
        lowest = self.current.f if self.best is None else self.best.f
        return f <= self.first_f and f <= lowest + self.step.search.noise

    def _rejected(self, outcome: int) -> Decision | None:
        """The trial point is not taken. None if the search goes on."""
        termination, search = self.termination, self.step.search
        self._keep_if_best(self.trial)
        if search.is_bracketed() and (decision := termination.after_overshoot()) is not None:
            return decision
        if outcome == CONTINUE:
            return None
        if self._best_is_lower():
            decision = self._step_to_best(search.low[0] or search.t)
            progressed = termination.progress.flat == 0 and math.isfinite(search.last_nonfinite)
            if progressed or decision is Action.REFINE or isinstance(decision, Reason):
                return decision
        return termination.after_failed_search()

    # The best point.

    def _keep_if_best(self, point: Point) -> None:
        lowest = self.current.f if self.best is None else self.best.f
        lower = point.f < lowest or (point is self.current and self.best is None)
        if lower and math.isfinite(point.f) and not math.isnan(point.gmax):
            self.best = best = Point(self.space.copy(point.x), self.space.copy(point.g))
            best.f, best.gmax, best.sensitivity = point.f, point.gmax, point.sensitivity
            best.aux, best.values = point.aux, point.values

    def _best_is_lower(self) -> bool:
        """Whether a point is known that is lower than x by more than noise."""
        f = self.current.f
        return self.best is not None and self.best.f < f - self.termination.noise.allowance(f)

    def _step_to_best(self, t: float) -> Decision:
        assert self.best is not None
        if self.termination.criteria.estimated:  # it may have no gradient yet
            return Action.REFINE
        self.trial, self.best, self.step.is_matrix_step = self.best, None, False
        return self._update(t, self.current.f - self.trial.f)

    def _conclude(self, reason: Reason) -> None:
        """End at the lowest point. If that is much lower than x, it disproves a success at x."""
        if self.best is not None and self._best_is_lower():
            if self.termination.is_overturned(reason, self.best.f):
                self._move_to_best()
                return
            if not self.termination.ends_at_x(reason, self.best.f):
                self._stand_at_best()
        self.reason, self.phase = reason, STALE

    def _move_to_best(self) -> None:
        """That is an iteration. With none left, the run stops at its limit."""
        if self.nit < self._maxiter:
            self._carry_out(self._step_to_best(math.nan))
        else:
            self.reason, self.phase = Reason.MAXITER, STALE

    def _stand_at_best(self) -> None:
        assert self.best is not None
        self.current, self.best = self.best, None
        self.step.set_point(self.current)
        self.step.give_gradient()

    def undo_rise(self, ceiling: float) -> None:
        """Go back to the best point if steps within the noise have left f above `ceiling`.

        To forbid such steps instead would stall a run in a valley, where only slopes can lead it.
        """
        if self.best is None or self.current.f <= ceiling:
            return
        self._stand_at_best()
        if self.reason is None:
            self.probe = None
            with Quiet():
                self._carry_out(self._next_direction(math.inf))
        elif self.reason is Reason.GTOL:  # it held only at the higher point
            self.reason = Reason.GTOL_UNREACHABLE

    def answer(self) -> Point:
        """The point to report: the lowest, unless the run ended at x and the gap is noise."""
        has_ended = self.phase is STALE and self.reason is not None and self.reason not in LIMITS
        return self.current if self.best is None or has_ended else self.best

    def f_before(self, iterations: int) -> float:
        """f at the iterate that many before the last one, or at the start."""
        row = self.nit - 1 - iterations
        return float(self.log.rows()[row, 0]) if row >= 0 else self.first_f

    # The other phases.

    def _evaluated(self) -> Decision:
        phase, probe, self.probe = self.phase, self.probe, None
        if phase is REFINE and self.trial.f < self.current.f and self.trial.is_finite():
            self.step.is_matrix_step = False
            return self._update(math.nan, self.current.f - self.trial.f)
        if phase is START or phase is REFINE:
            return self._set_point()
        self._keep_if_best(self.trial)
        if probe is None:
            return self._next_direction(math.inf)
        with Quiet():
            decision: Decision | None = probe.record(self.trial)
            if self.measuring is not None:
                self.measure_due = self.measuring.due
            return self._next_direction(math.inf) if decision is None else decision

    def _set_point(self) -> Decision:
        point, termination = self.trial, self.termination
        if not point.is_finite() and math.isfinite(self.current.f):
            return Reason.NON_FINITE  # the values that x had before are the better ones
        self.current, self.trial = point, self.current
        if not point.is_finite():
            self.step.gnorm = point.gmax
            return Reason.NON_FINITE_START
        if not self.nit:
            self.step.choose_unit(point.gmax)
        self.step.set_point(point)
        self.matrix.move_to(point.x, None)
        self.step.give_gradient()
        if math.isnan(self.first_f):
            self.first_f = point.f
            termination.begin()
        return self._next_direction(math.inf)

    def _evaluate_again(self) -> None:
        self.trial.x[:] = self.current.x
        self.phase, self.reason, self.probe = START, None, None

    def _return_to_start(self) -> None:
        self._keep_if_best(self.current)
        self.termination.progress.begin(self.first_f, math.inf)
        self.trial.x[:], self.phase = self.termination.criteria.start, START

    def _refine(self) -> None:
        """f is known at the point to refine, and stands in `trial.f`."""
        moves = self._best_is_lower() and self.nit < self._maxiter
        point = self.best if self.best is not None and moves else self.current
        self.trial.x[:], self.trial.f, self.trial.aux = point.x, point.f, point.aux
        self.trial.values, self.phase = point.values, REFINE

    # For `Estimates`, which counts every value itself.

    def tell_value(self, f: float) -> bool:
        """`tell` with no gradient, for an f that is not finite, or that the search rejects."""
        trial, nit = self.trial, self.nit
        trial.f, trial.g[:] = f, 0.0 if math.isfinite(f) else math.nan
        with Quiet():
            if not math.isfinite(f):
                self._advance()
                return self.nit > nit
            trial.gmax = 0.0
            self._carry_out(self._reject_value(f - self.current.f))
        self.check_calls()
        return self.nit > nit

    def _reject_value(self, change: float) -> Decision | None:
        return self._rejected(self.step.search.tell_value(change))

    def interrupt_estimate(self, f: float, reason: Reason) -> None:
        """End the run at a limit, with `trial.g` estimated in part."""
        self.trial.f, self.trial.gmax = f, self.space.largest(self.trial.g)
        if math.isnan(self.current.f):
            self.current, self.trial = self.trial, self.current
        else:
            self._keep_if_best(self.trial)
        self.reason = reason

    # Control from outside.

    def gradient_norm(self) -> float:
        """The largest entry of the projected gradient at x."""
        return self.step.gnorm

    def change_options(self, **changes: Any) -> None:
        """Those that shape no part of the run: the tolerances, `step_norm` and `learns_scale`."""
        vars(self.options).update(changes)
        self._apply_options()

    def restart(self, x: Vector) -> None:
        """Go on from x, on what may be another objective, with the pairs that are stored."""
        self.current.x[:] = x
        self.current.f, self.first_f, self.best = math.nan, math.nan, None
        self._evaluate_again()

    def forget_pairs(self) -> None:
        """After `restart`, if the gradients that the matrix learned from were wrong."""
        self.matrix.reset()

    def release(self) -> None:
        """Free the matrix. The run cannot go on, nor be saved."""
        self.matrix.release()

    def set_limits(self, **limits: float) -> None:
        """Go on with a run that reached an old limit, or end one that is past a new one."""
        self.change_options(**limits)
        if self.reason is not None and not (self.reason in LIMITS and self.nit < self._maxiter):
            return
        was_paused, self.reason = self.reason is not None, None
        if was_paused and self.phase is STALE:
            with Quiet():
                self._carry_out(self._next_direction(math.inf))
        if self.nfev >= self._maxfun:
            self.reason = Reason.MAXFUN
        elif self.nit >= self._maxiter and self.prepares_a_step():
            self.reason = Reason.MAXITER
        elif self.nfev:
            self.check_time()
