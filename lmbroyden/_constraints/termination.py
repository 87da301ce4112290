"""When a run with constraints ends: the usual tests, once x is feasible, on the tangent space."""

from __future__ import annotations

import enum
import math
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.step import ConstrainedStep
from lmbroyden._fields import schema
from lmbroyden._termination.criteria import RUNAWAY
from lmbroyden._termination.decisions import Action, Decision, Trigger
from lmbroyden._termination.reasons import Reason
from lmbroyden._termination.termination import Termination
from lmbroyden._vectors.space import Box, Space

FEASIBLE = 1e-3
"""A row is feasible if it misses by this share of what a negligible move changes it by. While the
steps still gain, they go on until that share is rtol. Near a solution that takes one more."""
ROUNDINGS = 16.0
"""It may also miss by this many times its rounding, as a long sum does."""
BLOCKED_SHARE = 0.03
"""A step is blocked if it removes less than this share of the violation."""
MOST_BLOCKED = 2
"""After so many in a row, f is set aside until the violation has fallen. So it is at once, if
even a whole step would be blocked."""


class Recovery(enum.Enum):
    """Decisions that only a run with constraints has: what to do before it gives up."""

    RESTORE = "minimize the violation alone"
    REFINE_JACOBIAN = "take the Jacobian anew, since it has been made more accurate"


class ConstrainedTermination(Termination):
    MORE_STORED = schema.Fields("sqp", blocked=schema.COUNT, last_violation=schema.NUMBER)

    def __init__(
        self, space: Space, box: Box, step: ConstrainedStep, max_step: float, spans: bool
    ) -> None:
        super().__init__(space, box, step, max_step, spans)
        self.space, self.step, self.blocked, self.last_violation = space, step, 0, math.inf

    def sizes(self) -> Array:
        """Those of `Criteria`, with its default for a variable that has not moved."""
        criteria, host = self.criteria, self.space.host
        steps, sizes = host(criteria.longest_steps), host(criteria.sizes(1.0, criteria.rtol()))
        is_unmoved = steps <= criteria.no_move()
        return np.where(is_unmoved, np.maximum(sizes, criteria.default_size()), sizes)

    def tolerance(self, share: float = FEASIBLE) -> Array:
        """By how much each row may miss."""
        share = max(share * self.criteria.rtol(), ROUNDINGS * self.space.eps)
        return self.step.tolerance(share, ROUNDINGS)

    def is_feasible(self, c: Array, share: float = FEASIBLE) -> bool:
        rows, rounding = self.step.rows, self.step.merit.rounding
        return rows.hold(c, rounding, rows.all) or rows.hold(c, self.tolerance(share), rows.all)

    def record_step(self, gain: float, miss: float) -> None:
        """A rise that the search has allowed shows the scale of f as a fall does."""
        step = self.step
        is_blocked = min(step.search.t, 1.0) * step.direction.removed < BLOCKED_SHARE
        self.blocked = self.blocked + 1 if is_blocked else 0
        super().record_step(abs(gain), miss)
        misses, violation = step.merit.violations(step.at.c), 0.0
        if arrays.has_any(misses):
            shares = arrays.masked(arrays.quotient(misses, self.tolerance()), misses)
            violation = float(arrays.largest(shares))
        if 1 < violation < self.last_violation / 2:  # progress, though the merit may rise
            self.progress.idle = 0
        self.last_violation = violation

    def after_step(self, previous_f: float) -> Any:
        step, progress = self.step, self.progress
        if self.is_feasible(step.at.c, min(self.criteria.rtol(), FEASIBLE)):
            self.blocked = 0
            decision = super().after_step(previous_f)
            # Each search may go 1e66 times as far, so a few more would overflow.
            is_runaway = decision is Action.SEARCH and self.criteria.has_stepped(RUNAWAY)
            return Reason.UNBOUNDED if is_runaway else decision
        if step.direction.removed < BLOCKED_SHARE:
            self.blocked = MOST_BLOCKED
        if not step.slope < 0 or self.blocked >= MOST_BLOCKED or progress.is_idle():
            return self.start_check(Trigger.STUCK)
        if self.criteria.has_stepped(RUNAWAY):
            return Reason.UNBOUNDED if self.is_feasible(step.at.c) else Recovery.RESTORE
        return self.start_check(Trigger.NO_PROGRESS) if progress.is_flat() else Action.SEARCH

    def reaches_target(self, f: float) -> bool:
        """A trial point may be infeasible, so only `after_step` can tell."""
        return False

    def after_overshoot(self) -> Decision | None:
        return super().after_overshoot() if self.is_feasible(self.step.at.c) else None

    def start_check(self, trigger: Trigger) -> Any:
        """A `Decision`, or a `Recovery`."""
        step, criteria = self.step, self.criteria
        if step.rows.refine():
            return Recovery.REFINE_JACOBIAN
        if not self.is_feasible(step.at.c):
            return Recovery.RESTORE
        scale = max(criteria.scale(), self.noise.allowance(step.point.f))
        tangent = step.enter_tangent(self.sizes(), criteria.rtol() * scale / self.space.n)
        is_there = criteria.is_step_negligible() or trigger is Trigger.NO_PROGRESS
        if is_there and not criteria.needs_refinement() and tangent.is_a_point():
            return Reason.CONVERGED if criteria.default_test else Reason.GTOL
        return super().start_check(trigger)
