"""The driver of a run with constraints. Its iteration is `Driver`'s, on the function of `step.py`.

It adds what only constraints need: their evaluation, the second-order correction, restoration, and
the best feasible point. An interface writes the objective's gradient into `trial.g` as usual, and
calls `tell_objective`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays, jacobian_check, units
from lmbroyden._constraints.merit import MeritSearch
from lmbroyden._constraints.restoration import restore
from lmbroyden._constraints.rows import SPACINGS, Rows, Values
from lmbroyden._constraints.step import ConstrainedStep
from lmbroyden._constraints.termination import ConstrainedTermination, Recovery
from lmbroyden._fields import schema
from lmbroyden._matrix.window_storage import WindowStorage
from lmbroyden._solver.driver import PROBE, SEARCH, STALE, START, Driver
from lmbroyden._solver.options import Options
from lmbroyden._step.step import WITHIN
from lmbroyden._termination.decisions import Action, Decision
from lmbroyden._termination.reasons import SUCCESSES, Reason
from lmbroyden._termination.thresholds import SLIGHT
from lmbroyden._vectors.quiet import Quiet
from lmbroyden._vectors.space import Box, Point, Space, Vector

MOST_RESTORATIONS = 6
"""So many may pass without a better feasible point. Then the run has stalled."""
FIRST_RESTORATIONS = 2
"""So many end early, so that f soon has its say again."""
FIRST_SHARE = 0.1
"""Those end when this share of the violation is left: enough for the linearization to change."""
DOUBTFUL_TRIALS = 3
"""A search that is still too long after so many cuts may be following a wrong Jacobian."""
LEAST_FREEDOM = 60
"""If the active constraints leave fewer directions, the pairs soon span them. A measured B0 then
does harm, since it must be shifted wherever the Lagrangian is not convex in the others."""


class ConstrainedDriver(Driver):
    MORE_STORED = schema.Fields(
        "sqp",
        restorations=schema.COUNT,
        verdict=schema.optional(schema.member(Reason)),
        blamed=schema.Small(),
    )

    matrix: WindowStorage
    step: ConstrainedStep
    termination: ConstrainedTermination

    def __init__(
        self, space: Space, x: Vector, box: Box | None, options: Options, rows: Rows
    ) -> None:
        self.rows, self._exactly = rows, arrays.zeros(rows.count)
        box = box or Box(space.zeros() - math.inf, space.zeros() + math.inf)
        super().__init__(space, x, box, options)
        self.step.longest_steps = self.termination.criteria.longest_steps
        self.feasible: Point | None = None
        """The feasible point of the lowest objective, with the objective's own f and g."""
        self.restorations, self.is_restoring = 0, False
        """How many there have been since that point; and whether this run is one itself."""
        self.verdict: Reason | None = None
        """What ends the run, once the objective is known at the pending point."""
        self.blamed: Array | None = None
        """Ones for the rows that the message names, and last for the bounds."""
        self.violations: list[float] = []
        self.falls: list[float] = []
        """After each iteration: the violation, and how far the merit has fallen in all."""

    def _make_step(self, matrix: Any) -> ConstrainedStep:
        options, box = self.options, self.box
        search = MeritSearch(options.c1, options.c2, options.max_trials, False)
        assert box is not None
        return ConstrainedStep(self.space, box, matrix, self.rows, search, options.max_step)

    def _make_termination(self, spans: bool) -> ConstrainedTermination:
        assert self.box is not None
        return ConstrainedTermination(self.space, self.box, self.step, self.options.max_step, spans)

    # An evaluation.

    def penalty(self) -> float:
        """What is added to the objective at the trial point. This evaluates the constraints."""
        trial, step, x = self.trial, self.step, self.space.host(self.trial.x)
        if trial.values is None or not arrays.are_equal(trial.values.x, x):
            trial.values = Values(x := x.copy(), self.rows.values(x))
        with Quiet():
            if self.phase is not PROBE:
                return step.merit.penalty(trial.values.c)
            return float(
                self.current.f - step.at.f + step.multipliers @ (trial.values.c - step.at.c)
            )

    def tell_objective(self, f: float) -> bool:
        """`tell`, for the objective's own value. If a constraint raises, nothing has changed."""
        merit = f + self.penalty()
        self.trial.values.f = f
        has_jacobian = self._differentiate(merit)
        self.count_value(f)
        self.njev += not has_jacobian
        return self._tell_derivatives(merit) if has_jacobian else self.tell_value(merit)

    def tell_gradient(self, f: float) -> bool:
        """For finite differences, whose f has the penalty in it."""
        return self._tell_derivatives(f) if self._differentiate(f) else self.tell_value(f)

    def _differentiate(self, merit: float) -> bool:
        """Take the gradient, and the Jacobian unless the merit alone rejects the point."""
        values = self.trial.values = self.trial.values.again()
        values.g, change = self.space.host(self.trial.g).copy(), merit - self.current.f
        self.note_penalty()
        search = self.step.search
        is_rejected = self.phase is SEARCH and change > 0 and not search.needs_slope(change)
        is_dear = is_rejected and arrays.largest(self.rows.accuracy) > self.rows.eps
        if math.isfinite(merit) and not (is_dear or (is_rejected and search.has_penalty)):
            values.J = self._jacobian(values)
        with Quiet():  # x's tolerance for a nonlinear row says nothing of this point
            is_inside = self.rows.hold(values.c, self._exactly, self.rows.is_curved)
            if is_inside and self.current.is_finite():
                self._keep_if_feasible(values, self.trial.aux)
        return values.J is not None

    def note_penalty(self) -> None:
        """Let the search know whether the merit has a kink between x and the trial point."""
        step, c = self.step, self.trial.values.c
        if self.phase is SEARCH and not step.search.has_penalty:
            with Quiet():
                step.search.has_penalty = step.merit.has_kink(c, step.direction.prices)

    def _jacobian(self, at: Values) -> Any:
        return self.rows.jacobian(at.x, at.c, self.space.host(self.step.longest_steps))

    def _keep_if_feasible(self, values: Values, aux: Any) -> None:
        lowest = math.inf if self.feasible is None else self.feasible.f
        if -math.inf < values.f < lowest and self.termination.is_feasible(values.c):
            if self.termination.criteria.matters(lowest - values.f):
                self.restorations = 0
            self.feasible = objective_at(self.space, values, aux)

    def _tell_derivatives(self, merit: float) -> bool:
        trial, values, step, space = self.trial, self.trial.values, self.step, self.space
        with Quiet():
            if is_finite := arrays.is_finite(values.J):
                step.write_gradient(values, self.phase is PROBE, trial.g)
            else:
                space.fill(trial.g, math.nan)
            if trial.curvature is not None:  # that of f alone is 0 where f is linear
                own = self.matrix.window.source.matrix.diagonal() * (self.matrix.scale / step.unit)
                trial.curvature = space.xp.maximum(trial.curvature, space.adopt("B0", own))
            is_move = is_finite and self.phase in (SEARCH, PROBE)
            is_suspect = is_move and jacobian_check.is_suspect(self.rows, step.at, values)
            if is_suspect and (decision := self._check_jacobian(values.x - step.at.x)):
                self.probe, self.njev = None, self.njev + 1
                self._carry_out(decision)
                self.check_calls()
                return False
            moved = super().tell_gradient(merit)
        if step.tangent is not None:
            step.tangent.release()
        return moved

    def _check_jacobian(self, move: Array | None = None) -> Reason | Recovery | None:
        """Along that move from x, or an irregular one."""
        at, box = self.step.at, self.step.box
        if not arrays.has_any(self.rows.is_given):
            return None
        if move is None:
            move = jacobian_check.irregular_move(at.x, self.termination.sizes(), box)
        if not (wrong := jacobian_check.wrong_rows(self.rows, at, move, box)).any():
            return None
        if self.rows.refine(wrong):
            return Recovery.REFINE_JACOBIAN
        self.blamed = np.append(wrong, 0.0)
        return Reason.WRONG_GRADIENT

    # Where the iteration differs.

    def _next_direction(self, previous_f: float) -> Decision:
        step, progress, current = self.step, self.termination.progress, self.current
        self.best, step.tangent, before = None, None, current.f
        if self.verdict is not None:
            return self.verdict
        if not (self.matrix.is_scaled() or self.is_restoring):
            self._guess_units()
        step.find_direction(self.trial.x)
        shift = current.f - before  # what the merit is compared with gets its new weights too
        self.first_f, progress.mark_f = self.first_f + shift, progress.mark_f + shift
        rounding = arrays.masked(step.merit.rounding, step.direction.solution.rows)
        error = float(arrays.dot(step.merit.weights, rounding))
        self.termination.noise.terms = error / (SPACINGS * self.rows.eps)
        self._keep_if_feasible(step.at, current.aux)
        return self._decide(current.f + max(abs(previous_f - before), -step.slope))

    def _guess_units(self) -> None:
        at, start = self.step.at, self.space.host(self.termination.criteria.start)
        sizes = units.guess(start, self.step.box)
        if sizes is not None and self.matrix.h is not None:
            effect = abs(at.g * sizes).max() or abs(at.f) or 1.0
            self.step.restart_matrix(self.space.copy(self.space.adopt("h", sizes * sizes / effect)))

    def _search(self) -> Decision | None:
        values = self.trial.values
        self.trial.slope = math.nan if values.J is None else self.step.slope_at(values)
        return super()._search()

    def _reject_value(self, change: float) -> Any:
        search, values = self.step.search, self.trial.values
        is_doubted = search.has_penalty and search.trials == DOUBTFUL_TRIALS
        if is_doubted and (decision := self._check_jacobian(values.x - self.step.at.x)):
            return decision
        return None if self.step.bend_path(values) else super()._reject_value(change)

    def _keep_if_best(self, point: Point) -> None:
        if point.values.J is not None or self.termination.criteria.estimated:
            super()._keep_if_best(point)

    def _refine(self) -> None:
        super()._refine()
        self.trial.values = self.trial.values.again()

    def _measure_b0(self) -> Decision:
        found, options = self.step.direction.solution, self.options
        freedom = self.space.n - np.count_nonzero(found.variables) - np.count_nonzero(found.rows)
        is_asked = options.initial == "measured" or options.hess_sparsity is not None
        is_wanted = is_asked or freedom >= LEAST_FREEDOM or self.step.has_measured_matrix()
        return super()._measure_b0() if is_wanted else Action.SEARCH

    def _count_iteration(self, t: float, outcome: int) -> None:
        self.violations.append(self.rows.violation(self.step.at.c))
        self.falls.append(self.termination.progress.decrease)
        super()._count_iteration(t, outcome)

    def objective(self) -> float:
        return math.nan if self.current.values is None else float(self.current.values.f)

    def levels(self) -> Array:
        return -np.array(self.falls)

    def _carry_out(self, decision: Decision | Recovery | None) -> None:
        if decision is Recovery.RESTORE:
            decision = self._check_jacobian() or self._restore()
            if decision is None:
                return
        if decision is Recovery.REFINE_JACOBIAN:
            values = self.step.at.again()
            values.J = self._jacobian(values)
            if arrays.is_finite(values.J):
                self.current.values = values
            self._carry_out(self._next_direction(math.inf))
        else:
            super()._carry_out(decision)  # type: ignore[arg-type]

    # Ends.

    def _restore(self) -> Reason | None:
        """Make the restored point the trial, unless that has been tried too often."""
        if self.is_restoring or self.restorations >= MOST_RESTORATIONS:
            return Reason.STALLED
        step, termination, limit = self.step, self.termination, self.options.max_step * WITHIN
        start, box = step.at.x, step.box
        near = Box(np.maximum(box.lower, start - limit), np.minimum(box.upper, start + limit))
        is_early = termination.blocked and self.restorations < FIRST_RESTORATIONS
        x, reason, blamed = restore(self, near, FIRST_SHARE if is_early else 0.0)
        if abs(x - start).max() < limit * WITHIN:  # or `max_step` has cut it short
            self.restorations += 1
            if reason is Reason.INFEASIBLE and self.feasible is not None:
                x = np.clip(self.feasible.values.x, near.lower, near.upper)
            elif reason is not None:
                self.verdict, self.blamed = reason, np.asarray(blamed, float)
        moved = self.space.adopt("s", abs(x - start))
        self.space.xp.maximum(step.longest_steps, moved, out=step.longest_steps)
        if termination.blocked or (abs(x - start) > SLIGHT * termination.sizes()).any():
            self.matrix.reset()  # what the failed steps have taught is mostly their penalty
            step.merit.weights[:] = step.direction.solution.multipliers[:] = 0
            termination.progress.begin(math.inf, math.inf)
        step.merit.forget()
        termination.blocked, self.first_f = 0, math.inf
        self.trial.x[:], self.phase = self.space.adopt("x", x), START
        return None

    def _conclude(self, reason: Reason) -> None:
        """End at x, since a probe may have left the rows. First see that the Jacobian is right."""
        best, f, noise = self.best, self.current.f, self.termination.noise
        if self.blamed is None and self.current.is_finite():
            is_lower = best is not None and best.f < f - noise.allowance(f)
            if is_lower and self.termination.is_overturned(reason, best.f):  # type: ignore[union-attr]
                self._move_to_best()
                return
            if (decision := self._check_jacobian()) is not None:
                self._carry_out(decision)
                return
        self.reason, self.phase = reason, STALE

    def answer(self) -> Point:
        """x, unless the run has not succeeded there and some point was feasible."""
        return self.current if self.reason in SUCCESSES else self.feasible or self.current


def objective_at(space: Space, values: Values, aux: Any) -> Point:
    """The point with the objective's own f and g."""
    g = np.zeros(len(values.x)) if values.g is None else values.g
    point = Point(space.copy(space.adopt("x", values.x)), space.copy(space.adopt("g", g)))
    point.f, point.gmax, point.aux, point.values = values.f, space.largest(point.g), aux, values
    return point
