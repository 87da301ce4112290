"""The first-order test: does a negligible change of x account for every entry of the gradient?

That is a componentwise backward error. The *response* is the change of each gradient entry over a
move p of `rtol` times the sizes, as a probe or the second differences show it. Comparing the
gradient with its own change, entry by entry, involves no unit. Nor does it rely on the matrix,
which knows nothing of a variable that has not moved.
"""

from __future__ import annotations

import enum
import math

from lmbroyden._step.step import Step
from lmbroyden._termination.criteria import Criteria
from lmbroyden._termination.noise import Noise
from lmbroyden._termination.thresholds import LONGEST_PROBE, NONLINEAR, SLACK, SLIGHT, SPACINGS
from lmbroyden._vectors.space import Box, Point, Space, Vector


class Shape(enum.Enum):
    """Of f, over a probe."""

    QUADRATIC = "quadratic"
    STEEP_AT_BOUND = "quadratic but for variables beside a bound, as x log x is at 0"
    KINKED = "not quadratic, or not finite"


QUADRATIC = Shape.QUADRATIC  # looked up once, as in the driver


def shape_over(space: Space, box: Box | None, point: Point, probe: Point, noise: Noise) -> Shape:
    """By the trapezoid rule. The probe is left holding |s| and |y|, or 0 if y is not finite."""
    if not probe.is_finite():
        probe.g[:] = 0
        return Shape.KINKED
    gs, ys, curvature = space.compare(point, probe)
    mismatch = abs(probe.f - point.f - gs - ys / 2)
    excess = mismatch - noise.allowance(point.f) - NONLINEAR * curvature
    if excess <= 0 or box is None:
        return QUADRATIC if excess <= 0 else Shape.KINKED
    # Where a slope jumps, the mismatch can be half of that variable's |y s|.
    is_beside = space.xp.minimum(point.x - box.lower, box.upper - point.x) < 2 * probe.x
    is_excused = 2 * excess <= space.dot(probe.x * is_beside, probe.g)
    return Shape.STEEP_AT_BOUND if is_excused else Shape.KINKED


class Stationarity:
    """One response at x. It lives only until the next evaluation, and so is never stored."""

    def __init__(self, space: Space, step: Step, criteria: Criteria, response: Vector) -> None:
        """With no `response`, the second differences c give one. Those resolve no gradient below
        sqrt(10 c floor)."""
        self._space, self._step, self._criteria = space, step, criteria
        if response is None and (curvature := step.point.curvature) is not None:
            moves = self._negligible_move()
            response = space.xp.maximum(
                curvature * moves, (10 * criteria.floor() * curvature) ** 0.5
            )
            response[~(response < math.inf)] = 0
        self._response, self._ratio = response, space.largest_ratio(step.g, response)
        self._energy = space.absolute_dot(self._negligible_move(), response)
        """p'response: twice the most that a negligible move changes f by."""

    def _negligible_move(self) -> Vector:
        return self._criteria.sizes(self._criteria.rtol(), self._criteria.rtol())

    def holds(self, slack: float) -> bool:
        """Whether |g| <= slack response in every entry.

        Among n entries of a probe's response, the least is about n / 3 times too small by chance.
        That is allowed for, though never by as much as the response to a `LONGEST_PROBE`.
        """
        chance = min(self._space.n / 3, LONGEST_PROBE / self._criteria.rtol())
        return self._ratio <= slack * (1.0 if self._criteria.estimated else max(chance, 1.0))

    def is_stationary(self, slack: float) -> bool:
        """`holds`, but not beside a pole. A huge response there excuses any gradient, and it is
        the Newton gain that stays large."""
        criteria = self._criteria
        if self._step.gnorm == 0 or not self.holds(slack):
            return self._step.gnorm == 0
        gain = self.newton_gain()
        if gain <= SLIGHT * criteria.progress.decrease:
            return True
        began_there = not criteria.has_stepped(SPACINGS * self._space.eps)
        return began_there and gain <= SLACK * criteria.floor()

    def is_solved_already(self) -> bool:
        """Whether the run began at an answer, with no more left to do than a run may leave.

        A new variable at 0 has next to no size, and responds only to the others. Its gain is
        g_i^2 / A_ii, and A_ii >= response_i^2 / energy by Cauchy and Schwarz.
        """
        space, criteria, gain = self._space, self._criteria, self._criteria.warm_start_gain()
        if not (gain > 0 and self.newton_gain() <= gain):
            return False
        farthest = max(space.largest(self._step.point.x), 1.0) / criteria.rtol()
        bound = min(self._ratio * self._ratio * self._energy / space.n, self._step.gnorm * farthest)
        is_near = space.largest(self._moves()) <= criteria.warm_start_move()
        return is_near and (criteria.estimated or bound <= SLACK * gain)

    def shrink_sizes(self) -> bool:
        """Shrink the sizes that are out of date. If there are any, the test must be repeated.

        An amplitude that has fallen from 1 to 1e-20 still has the size 1. Its "negligible" move
        then changes f by more than the whole run has, and its response excuses every gradient.
        """
        criteria, slight = self._criteria, SLIGHT * self._criteria.progress.decrease
        if criteria.progress.decrease > abs(self._step.point.f) >= criteria.scale():
            slight = min(slight, 1e5 * criteria.rtol() ** 2 * criteria.scale())
        if not 0 < slight < self._energy < math.inf or criteria.is_far_out():
            return False
        sizes, wanted = criteria.sizes(1.0, criteria.rtol()), SLIGHT * slight
        shares = self._negligible_move() * self._response
        is_stale = shares > max(self._energy / self._space.n / 10, wanted)
        criteria.longest_steps[is_stale] = (sizes * (wanted / shares) ** 0.5)[is_stale]
        return self._space.any(criteria.sizes(2.0, criteria.rtol()) < sizes)

    # A Newton step in each variable, as if it were alone.

    def _moves(self) -> Vector:
        g, curvature = self._step.g, self._step.point.curvature
        moves = self._negligible_move()
        self._space.divide(moves, self._response)
        moves = moves if curvature is None else 1 / curvature
        self._space.multiply(moves, g)
        self._space.clear_where_zero(moves, g)
        return moves

    def newton_gain(self) -> float:
        return self._space.dot(self._moves(), self._step.g)

    def write_newton_step(self) -> Vector:
        """Make it the step of the variables that fail, or else of all. Returns each 1 / A_ii.

        A_ii is response_i / p_i if the variable is alone. One that has hardly moved responds to
        the others instead, and n times the bound of `is_solved_already` is then the better guess.
        """
        xp, criteria, step, response = self._space.xp, self._criteria, self._step, self._response
        h = xp.maximum(self._negligible_move(), self._energy / self._space.n / response) / response
        h = h if step.point.curvature is None else 1 / step.point.curvature
        moves, failing = abs(step.g) * h, abs(step.g) > response
        longest = xp.clip(criteria.sizes(1.0, criteria.rtol()), 1.0, None)
        step.d[:] = -xp.sign(step.g) * xp.where((moves > 0) & (moves < longest), moves, longest)
        if self._space.any(failing):
            step.d[~failing] = 0
        step.adopt_direction()
        return h
