"""The exit tests of an ordinary iteration, all in `after_step`.

When one raises a `Trigger`, the `ConvergenceCheck` takes over.
"""

from __future__ import annotations

import math
from typing import Any

from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries, require
from lmbroyden._step.probe import Probe
from lmbroyden._step.step import Step
from lmbroyden._termination.check import CONVERGENCES, PROBES, ConvergenceCheck
from lmbroyden._termination.criteria import RUNAWAY, Criteria
from lmbroyden._termination.decisions import Action, Decision, Trigger
from lmbroyden._termination.reasons import Reason
from lmbroyden._vectors.space import Box, Space

SEARCH, NEGLIGIBLE_STEP = Action.SEARCH, Trigger.NEGLIGIBLE_STEP  # looked up once, as in the driver


class Termination:
    def __init__(
        self, space: Space, box: Box | None, step: Step, max_step: float, spans: bool
    ) -> None:
        self._space, self._step = space, step
        self.criteria = Criteria(space, box, step, spans)
        self.noise, self.progress = self.criteria.noise, self.criteria.progress
        self._box, self._max_step = box, max_step
        self._check: ConvergenceCheck | None = None
        self._gtol, self._ftol, self._ftarget = -1.0, math.nan, -math.inf

    def check(self) -> ConvergenceCheck:
        """Made at first use, which is at the end of most runs."""
        if self._check is None:
            space, step = self._space, self._step
            self._check = ConvergenceCheck(space, self._box, step, self.criteria, self._max_step)
        return self._check

    def set_tolerances(
        self, rtol: float | None, gtol: float | None, ftol: float | None, ftarget: float
    ) -> None:
        self.criteria.set_rtol(rtol, gtol is None or rtol is not None)
        self._gtol = -1.0 if gtol is None else gtol
        self._ftol = math.nan if ftol is None else ftol
        self._ftarget = ftarget

    def moving_together(self) -> list[int]:
        """The variables of the last narrow valley that the run met."""
        return [] if self._check is None else self._check.curvature.together

    def reaches_target(self, f: float) -> bool:
        return -math.inf < f <= self._ftarget

    def begin(self) -> None:
        """Start on an objective, which may be another than before."""
        criteria, point = self.criteria, self._step.point
        if criteria.first_extent > 0:  # the scales of one objective say nothing of the next
            self.progress.decrease, criteria.longest_steps[:], self._check = 0.0, 0, None
            criteria.found_valley = False
        criteria.first_extent = max(self._space.largest(point.x), 1.0)
        self._space.assign(criteria.start, point.x)
        self.progress.begin(point.f, self._step.gnorm)
        self.noise.level = 0.0

    def record_step(self, gain: float, miss: float) -> None:
        """Count the step that led to the current point. The arguments are `Progress.record`'s."""
        point, least = self._step.point, self.criteria.least_gain()
        if self.criteria.default_test:
            least = max(least, self._space.eps * point.sensitivity)
        allowance = self.noise.allowance(point.f)
        self.progress.record(point.f, self._step.gnorm, gain, miss, least, allowance)
        if self._check is not None:
            self._check.checked = False

    def after_step(self, previous_f: float) -> Decision:
        """At a new point, with the next direction in hand."""
        criteria, progress, step, f = self.criteria, self.progress, self._step, self._step.point.f
        if f <= self._ftarget:
            return Reason.FTARGET
        if step.gnorm <= self._gtol:
            return Action.REFINE if criteria.needs_refinement() else Reason.GTOL
        if previous_f - f <= self._ftol * max(abs(previous_f), abs(f), 1.0) < math.inf:
            return Action.REFINE if criteria.needs_refinement() else Reason.FTOL
        if progress.steps % 8 == 7 and criteria.has_stepped(RUNAWAY):  # it costs a pass
            return Reason.UNBOUNDED
        if criteria.default_test and criteria.is_step_negligible():
            return self.start_check(NEGLIGIBLE_STEP)
        if not -math.inf < step.slope < 0 or progress.is_idle():
            return self.start_check(Trigger.STUCK)
        if progress.has_turned_rough() and not criteria.estimated:
            return self.start_check(Trigger.ROUGH)
        if criteria.default_test and (progress.is_flat() or self._has_just_vanished()):
            return self.start_check(Trigger.NO_PROGRESS)
        return SEARCH

    def _has_just_vanished(self) -> bool:
        """While f falls tenfold in a step, the step will soon be negligible itself."""
        is_slow = self.progress.last_gain < 10 * self._step.point.f
        return is_slow and not self.progress.retries and self.criteria.has_vanished()

    def start_check(self, trigger: Trigger) -> Decision:
        return self.check().start(trigger)

    def after_overshoot(self) -> Decision | None:
        """A trial went too far. If it was the first step's, and x0 is a solution, this shows it.

        The search would go on in vain, since f cannot show the gain of so short a step.
        """
        criteria, step, t = self.criteria, self._step, self._step.search.t
        if self.progress.steps or self.progress.retries or not criteria.default_test:
            return None
        is_short = t * self._space.largest(step.d) <= criteria.warm_start_move()
        if not (is_short and -t * step.slope <= criteria.warm_start_gain()):
            return None
        criteria.longest_steps[:] = t * abs(step.d)
        return self.start_check(NEGLIGIBLE_STEP)

    def after_failed_search(self) -> Decision:
        self.check().last_nonfinite = change = self._step.search.last_nonfinite
        if change == -math.inf or self.criteria.has_stepped(RUNAWAY):
            return Reason.UNBOUNDED
        return self.start_check(Trigger.STUCK)

    def is_overturned(self, reason: Reason, lower: float) -> bool:
        """Whether a point with that `lower` value disproves a verdict on the current one."""
        if reason is Reason.GTOL:  # it would not hold there
            return True
        criteria, gain = self.criteria, self._step.point.f - lower
        if reason is Reason.PRECISION and self.check().has_inexact_gradient():
            return criteria.matters(gain)  # else the probes alone would creep on for ever
        is_on_x = reason in CONVERGENCES or reason is Reason.GTOL_UNREACHABLE
        return is_on_x and gain > criteria.notable_gain()

    def ends_at_x(self, reason: Reason, lower: float) -> bool:
        """Whether to end at x, though a probe was `lower`. It may lie far along a flat valley."""
        if reason is Reason.WRONG_GRADIENT:  # a gradient that is missing must not move a model
            return self._step.gnorm == 0
        return reason in CONVERGENCES and self._step.point.f - lower <= self.criteria.least_gain()

    # Storing.

    def _parts(self) -> tuple[Any, ...]:
        check = self.check()
        tests = check, check.gradient_check, check.curvature
        return self.criteria, self.noise, self.progress, *tests

    def save(self) -> dict[str, Any]:
        return schema.collect(*self._parts()) | {"run.first_extent": self.criteria.first_extent}

    def load(self, entries: Entries) -> None:
        entries.fill(*self._parts())
        self.criteria.first_extent = entries.value("run.first_extent", schema.NUMBER)
        self.noise.update_eps()

    def pending_probe(self, name: str) -> Probe | None:
        """The probe that a stored run was waiting for, if that name is one of ours."""
        if name not in PROBES:
            return None
        test = self.check().curvature
        needs = {"check": [], "escape": [test.z], "return": [test.widths, test.roots]}
        is_under_way = (
            test.products or test.descents or test.seeks_twins or test.residual is not None
        )
        later = [test.z, test.roots] if is_under_way else []
        vectors = needs.get(name, [test.widths, *later])
        require(all(v is not None for v in vectors), "the curvature test lacks a vector")
        return self.check().probe(name)
