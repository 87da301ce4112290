"""The convergence check: evaluations around x, and then an end to the run or a way to go on.

    1. Where f and its gradient disagree, the gradient check: is there noise, or a wrong gradient?
    2. The first-order test. It leads to a retry, a failure, or a success that is yet to confirm.
    3. The second-order test. It confirms that success, or finds a valley, a saddle or a plateau.

Each method takes an event and returns a decision. But for `start`, NumPy's floating-point warnings
must be off.
"""

from __future__ import annotations

import math

from lmbroyden._fields import schema
from lmbroyden._step.probe import Probe
from lmbroyden._step.step import Step
from lmbroyden._termination.criteria import Criteria
from lmbroyden._termination.curvature import NOTHING, SADDLE, VALLEY, CurvatureTest, Finding
from lmbroyden._termination.decisions import Action, Decision, Trigger
from lmbroyden._termination.gradient_check import GradientCheck
from lmbroyden._termination.reasons import Reason
from lmbroyden._termination.stationarity import QUADRATIC, Shape, Stationarity, shape_over
from lmbroyden._termination.thresholds import PROBE_GAIN, SLACK, SLIGHT
from lmbroyden._vectors.quiet import Quiet
from lmbroyden._vectors.space import Box, Point, Space, Vector

PROBES = "stationarity", "check", "curvature", "escape", "return"
CONVERGENCES = Reason.CONVERGED, Reason.PRECISION, Reason.SETTLED
"""The successes that the check can find. The others are the user's own tolerances."""
LOST = Reason.NOISE, Reason.NONSMOOTH, Reason.STALLED
"""The failures that rounding in a narrow valley can pass for."""
SHORTEST_STRIDE = 2.0**-16
"""The edge of a plateau is sought to this share of the way back, which takes 16 evaluations."""

# Looked up once, as in the driver.
NEGLIGIBLE_STEP, NO_PROGRESS, ROUGH, STUCK = Trigger
CONVERGED = Reason.CONVERGED


class ConvergenceCheck:
    STORED = schema.Fields(
        "convergence",
        trigger=schema.member(Trigger),
        success=schema.member(Reason),
        checked=schema.flag,
        restarted_at=schema.NUMBER,
        last_nonfinite=schema.NUMBER,
        left_plateau_at=schema.NUMBER,
        flat_until=schema.NUMBER,
        stride=schema.NUMBER,
    )

    def __init__(
        self, space: Space, box: Box | None, step: Step, criteria: Criteria, max_step: float
    ) -> None:
        self._space, self._step, self._criteria = space, step, criteria
        self._box, self._max_step = box, max_step
        self._gradient_check: GradientCheck | None = None
        self.curvature = CurvatureTest(space, box, step, criteria, max_step)
        self.trigger, self.success = NEGLIGIBLE_STEP, CONVERGED
        """Why the check began, and the reason that the second-order test is to confirm."""
        self.checked = False
        """Whether the gradient check has run at x."""
        self.restarted_at = -math.inf
        """How far f had fallen when the matrix last started again."""
        self.left_plateau_at = math.inf
        """f when the run last went back from a plateau."""
        self.flat_until, self.stride = 0.0, 1.0
        """What share of the way back to x0 is known to be plateau; and how much more is tried."""
        self.last_nonfinite = 0.0
        """What the last failed search ran into, if it was not finite."""

    @property
    def gradient_check(self) -> GradientCheck:
        """Made at first use, which a run with no trouble never comes to."""
        if self._gradient_check is None:
            space, step = self._space, self._step
            self._gradient_check = GradientCheck(
                space, self._box, step, self._criteria, self._max_step
            )
        return self._gradient_check

    def probe(self, name: str) -> Probe:
        """The name is one of `PROBES`."""
        if name == "stationarity":
            return Probe(name, self.curvature.place, self._after_displacement)
        if name == "curvature":
            return Probe(name, self.curvature.place, self._after_product)
        if name == "check":
            return Probe(name, self.gradient_check.place, self._after_gradient_probe)
        if name == "return":
            return Probe(name, self._place_return, self._after_return)
        return Probe(name, self.curvature.place_escape, self._after_escape)

    def start(self, trigger: Trigger) -> Decision:
        criteria, estimated = self._criteria, self._criteria.estimated
        if criteria.needs_refinement():
            return Action.REFINE
        self.trigger, self.flat_until, self.stride = trigger, 0.0, 1.0
        # Bounds that hold every variable from the start may do so by a gradient of the wrong sign.
        is_untried = self._step.gnorm == 0 < self._step.point.gmax and not criteria.progress.steps
        if (trigger in (STUCK, ROUGH) or is_untried) and not self.checked:
            with Quiet():
                return self._check_gradient()
        if trigger is NEGLIGIBLE_STEP and criteria.progress.retries:  # the retry gained nothing
            with Quiet():
                criteria.widen_sizes()
        if estimated:
            with Quiet():
                decision = self._judge(None, QUADRATIC)
            if decision is not None:
                return decision
        self.curvature.start()
        return self.probe("curvature" if estimated else "stationarity")

    # The gradient check.

    def _check_gradient(self) -> Decision:
        self.checked = self._criteria.estimated
        self.gradient_check.start(self.trigger is STUCK)
        return Action.REFINE if self.checked else self.probe("check")  # both measure the noise

    def _after_gradient_probe(self, probe: Point) -> Decision:
        check, criteria = self.gradient_check, self._criteria
        is_complete = check.record(probe)
        if self.trigger is ROUGH and not check.gradient_is_noise():
            return Action.SEARCH
        if not is_complete:
            return self.probe("check")
        self.checked = True
        if not check.gradient_is_wrong() and criteria.noise.record(check.noise, self._step.point.f):
            # Try again, trusting the slopes wherever f agrees with them within that noise.
            criteria.progress.count_retry(0)
            if self.trigger is STUCK and self._step.slope < 0:
                return Action.SEARCH
        return self.start(self.trigger)

    def has_inexact_gradient(self) -> bool:
        return self.checked and (
            self.gradient_check.gradient_is_wrong() or self.gradient_check.gradient_is_noise()
        )

    # The first-order test.

    def _after_displacement(self, probe: Point) -> Decision:
        """One probe gives the response, and is the first product of the second-order test."""
        z, residual = self.curvature.take(probe)
        shape = shape_over(self._space, self._box, self._step.point, probe, self._criteria.noise)
        if shape is not QUADRATIC and not self.checked:
            self.curvature.reset()
            return self._check_gradient()
        self._space.scale(probe.g, self._criteria.rtol() / self.curvature.fraction())
        if (decision := self._judge(probe.g, shape)) is None:
            return self._follow(self.curvature.judge(z, residual), shape)
        if not isinstance(decision, Probe):
            self.curvature.reset()
        return decision

    def _judge(self, response: Vector | None, shape: Shape) -> Decision | None:
        """None if there is a `success` for the second-order test to confirm."""
        criteria = self._criteria
        test = Stationarity(self._space, self._step, criteria, response)
        if test.shrink_sizes():
            return self.start(self.trigger)
        decision = self._blame_gradient(test, shape) or self._first_order(test, shape)
        if decision in CONVERGENCES:
            if criteria.is_far_out() and criteria.is_on_slope(criteria.progress.decrease):
                return Reason.UNBOUNDED
            # An exact gradient that passes the test needs no help from f, however noisy that is.
            if (decision is not CONVERGED or criteria.estimated) and criteria.is_noise_harmful():
                decision = Reason.NOISE
        if decision in LOST and self.curvature.together and criteria.noise.is_single():
            return Reason.ILL_CONDITIONED
        if decision not in CONVERGENCES:
            return decision
        self.success = decision  # type: ignore[assignment]
        if criteria.default_test and self.checked and self.gradient_check.gradient_is_noise():
            return decision  # differences of that gradient would show nothing
        return None if criteria.default_test else Reason.GTOL_UNREACHABLE

    def _blame_gradient(self, test: Stationarity, shape: Shape) -> Decision | None:
        """The decision, if the check has found fault with it. A fault that costs little is none."""
        if not self.has_inexact_gradient():
            return None
        check, criteria = self.gradient_check, self._criteria
        is_noise = check.gradient_is_noise() and shape is not Shape.STEEP_AT_BOUND
        if is_noise and not (shape is QUADRATIC and test.is_stationary(1.0)):
            return Reason.NOISE if criteria.matters(test.newton_gain()) else Reason.PRECISION
        if not check.gradient_is_wrong():
            return None
        noise, f = criteria.noise, self._step.point.f
        slight = max(noise.slight_gain(f, criteria.progress.decrease), noise.allowance(f))
        if max(check.hidden_gain, test.newton_gain()) <= max(slight, criteria.warm_start_gain()):
            return Reason.PRECISION
        may_lead = self.restarted_at < 0 < self._step.gnorm
        return self._restart(test) if may_lead else Reason.WRONG_GRADIENT

    def _first_order(self, test: Stationarity, shape: Shape) -> Decision:
        criteria, trigger, gnorm = self._criteria, self.trigger, self._step.gnorm
        is_expected = trigger is NEGLIGIBLE_STEP
        is_quadratic = shape is QUADRATIC or gnorm == 0
        if trigger is ROUGH:
            return Action.SEARCH
        may_doubt = is_quadratic and gnorm > 0 and not self._step.has_measured_matrix()
        may_doubt = may_doubt and self._may_restart() and criteria.is_stopped_by_rounding()
        if may_doubt and not criteria.is_far_out():  # out there, rounding stops any runaway
            return self._restart(test)
        if criteria.default_test and is_quadratic:
            if test.is_stationary(SLACK if is_expected else 1.0):
                return Reason.PRECISION if trigger is STUCK else CONVERGED
            if test.is_solved_already():
                return CONVERGED
        if criteria.default_test and self._has_settled(test):
            return Reason.SETTLED
        # With no gradient to lead them, retries only wander through the noise. But a step may be
        # negligible because the pairs came from differences that were noise, however far the
        # minimum is. So that step first gets one retry, which does not rely on the pairs.
        is_spent = criteria.progress.retries > 0 if is_expected else test.holds(SLACK)
        if criteria.estimated and is_spent and criteria.is_noise_harmful():
            return Reason.NOISE
        if is_expected and not criteria.progress.retries:
            criteria.progress.count_retry(1)
            if shape is Shape.KINKED:  # the minimum is narrower than the steps that led to it
                criteria.longest_steps[:] = criteria.sizes(1 / PROBE_GAIN, 1.0)
                return Action.SEARCH
            test.write_newton_step()
            return Action.NEWTON
        # At a kink, every new matrix would gain a little more, for ever.
        if gnorm > 0 and (
            self._may_restart() if shape is Shape.KINKED else criteria.trusts_model()
        ):
            return self._restart(test)
        is_stationary = test.is_stationary(SLACK) if is_quadratic else test.holds(SLACK)
        if is_stationary and shape is not Shape.KINKED:
            return Reason.PRECISION
        return self._give_up(is_quadratic)

    def _has_settled(self, test: Stationarity) -> bool:
        """Whether f has nothing more to give, though x may go on drifting."""
        criteria = self._criteria
        is_flat = self.trigger is NO_PROGRESS and not criteria.progress.crosses_kinks()
        is_done = criteria.has_vanished() or (
            is_flat and test.newton_gain() <= criteria.least_gain()
        )
        return is_done and not criteria.is_on_slope(criteria.scale())

    def _may_restart(self) -> bool:
        """Whether the last new matrix, if there was one, has led to a real gain."""
        gain = self._criteria.progress.decrease - self.restarted_at
        return self._criteria.trusts_model() and gain > SLIGHT * self._criteria.scale()

    def _restart(self, test: Stationarity) -> Decision:
        """Let the matrix start again from the measured diagonal, with a Newton step.

        A measured B0 is worth more than that diagonal, until a search has failed with it.
        """
        progress = self._criteria.progress
        progress.count_retry(2 - progress.retries)
        self.restarted_at = progress.decrease
        self.curvature.reset()
        h = test.write_newton_step()
        if self.trigger is STUCK or not self._step.has_measured_matrix():
            self._step.restart_matrix(h)
        return Action.NEWTON

    def _give_up(self, is_quadratic: bool) -> Reason:
        """The reason when x is not stationary, and every retry has failed to lower f."""
        criteria = self._criteria
        scale = max(criteria.scale(), criteria.noise.rounding(self._step.point.f))
        is_level = criteria.has_vanished() or not criteria.is_on_slope(scale)
        if criteria.progress.decrease > 0 and is_level:
            return Reason.PRECISION if self.trigger is STUCK else Reason.SETTLED
        if criteria.is_far_out():
            return Reason.UNBOUNDED
        if not math.isfinite(self.last_nonfinite):
            return Reason.NON_FINITE
        if criteria.is_noise_harmful():
            return Reason.NOISE
        is_smooth = is_quadratic and not criteria.progress.crosses_kinks()
        return Reason.STALLED if is_smooth else Reason.NONSMOOTH

    # The second-order test.

    def _after_product(self, probe: Point) -> Decision:
        box, point, shape = self._box, self._step.point, QUADRATIC
        s, y = self.curvature.take(probe, box is None)
        if box is not None:
            shape = shape_over(self._space, box, point, probe, self._criteria.noise)
        return self._follow(self.curvature.judge(s, y), shape)

    def _follow(self, finding: Finding, shape: Shape) -> Decision:
        if finding is NOTHING:
            return self._conclude()
        if finding is not VALLEY:
            return self.probe("escape" if finding is SADDLE else "curvature")
        self.curvature.reset()
        self._criteria.found_valley = True
        if self._criteria.progress.count_retry(1) <= 3:
            return Action.NEWTON
        # The searches gain nothing in it. Beside an infinite slope, the product was at fault.
        criteria, is_narrow = self._criteria, bool(self.curvature.together)
        if shape is Shape.STEEP_AT_BOUND or self.has_inexact_gradient():
            return self.success
        # The gain is only a lower bound, and in float32 no better one is to be had.
        if criteria.is_more_than_slight(-self._step.slope) or (
            is_narrow and criteria.noise.is_single()
        ):
            return Reason.ILL_CONDITIONED if is_narrow else Reason.STALLED
        return self.success

    def _conclude(self) -> Decision:
        criteria = self._criteria
        may_look_back = self.stride and not (criteria.has_vanished() or criteria.warm_start_gain())
        if may_look_back and self.curvature.stranded() is not None:
            return self.probe("return")
        is_unresolved = self.curvature.is_unresolved()
        if not is_unresolved and self.curvature.aims_downhill():
            return self.probe("escape")
        self.curvature.reset()
        return Reason.ILL_CONDITIONED if is_unresolved else self.success

    # Plateaus. One long step can throw a variable to where f no longer depends on it.

    def _place_return(self, out: Vector) -> None:
        is_stranded, start, x = self.curvature.stranded(), self._criteria.start, self._step.point.x
        left = 1 - self.flat_until - self.stride
        out[:] = self._space.xp.where(is_stranded, start + left * (x - start), x)

    def _after_return(self, probe: Point) -> Decision:
        """If they do matter where they began, begin again, now that their scales are known.

        If that has led to the same plateau, bisect for its edge, and see whether f falls there.
        """
        criteria, f = self._criteria, self._step.point.f
        if self.stride == 1 and not (probe.is_finite() and criteria.matters(abs(probe.f - f))):
            self.stride = 0.0
            return self._conclude()
        if criteria.matters(self.left_plateau_at - f):
            return self._begin_again(probe)
        least = criteria.noise.allowance(f) + criteria.notable_gain()
        if probe.is_finite() and f - probe.f > least:
            self.curvature.reset()
            return Action.MOVE
        if abs(probe.f - f) <= least:
            self.flat_until += self.stride
        self.stride = self.stride / 2 if self.stride > SHORTEST_STRIDE else 0.0
        return self._conclude()

    def _begin_again(self, probe: Point) -> Decision:
        point, roots = self._step.point, self.curvature.roots
        self.left_plateau_at = point.f
        energy = self._space.compare(point, probe)[2]
        diagonal = self._space.xp.maximum(roots * roots, probe.g * probe.g / energy)
        self._step.restart_matrix(1 / diagonal)
        self.curvature.reset()
        return Action.RESTART

    def _after_escape(self, probe: Point) -> Decision:
        criteria, f = self._criteria, self._step.point.f
        least = criteria.noise.allowance(f) + criteria.escape_gain()
        if probe.is_finite() and f - probe.f > least:
            self.curvature.reset()
            return Action.MOVE
        return self.probe("escape") if self.curvature.has_escapes_left() else self._conclude()
