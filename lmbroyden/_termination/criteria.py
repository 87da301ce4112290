"""The tolerances, and the tests that need no evaluation. Asking a test changes nothing.

Three quantities recur. They come from the run itself, so that no unit or origin enters them.

    size    of a variable: its longest step so far, but at most max(|x|, 1)
    scale   of f: its whole decrease so far, but at most |f|
    floor   the gain in f that rounding puts out of reach

The caps keep a far start from loosening a test. The *predicted gain* is -g'd = g'Hg for the
quasi-Newton step d: the Newton decrement, as far as H can be trusted.
"""

from __future__ import annotations

import math

from lmbroyden._fields import schema
from lmbroyden._step.step import Step
from lmbroyden._termination.noise import Noise
from lmbroyden._termination.progress import Progress
from lmbroyden._termination.thresholds import SLACK, SLIGHT, SPACINGS
from lmbroyden._vectors.space import Box, Space, Vector

RTOL = 1e-6
"""The default for the relative error in x. In f it is the square."""
RTOL_EPS = 100.0
"""The default is at least this many times the precision, which matters in float32."""
VANISHING = 1e-4
"""If the predicted gain is above this share of |f|, f tends to zero, and so is no scale."""
LARGEST_SCALE = 1e5
"""The scale is then at most this, so that a far start does not leave f visibly above zero."""
FLAT_SHARE = 10.0
"""f has stopped changing when it falls by less than this times rtol^2 times its scale."""
SLOWEST = 1e5
"""Where the pairs cannot span the space, a digit costs many iterations. There, unless `rtol` is
given, `FLAT_SHARE` grows as (iterations / 3)^2, up to this factor."""
RUNAWAY = 1e30
"""A step of this many times max(1, max|x0|) is a runaway in any units."""
FAR = 1e8
"""A step of this many times max(1, max|x0|) is a runaway if it ends on a slope: out there,
rounding x explains any gradient."""


class Criteria:
    STORED = schema.Fields(
        "stationarity", longest_steps=schema.Long(), start=schema.Long(), found_valley=schema.flag
    )

    def __init__(self, space: Space, box: Box | None, step: Step, spans: bool) -> None:
        """`spans` says whether the matrix has room for as many vectors as there are variables."""
        self._space, self._box, self._step, self._spans = space, box, step, spans
        self.noise, self.progress = Noise(space.eps), Progress()
        self.longest_steps = space.zeros()
        """Each variable's longest step."""
        self.start = space.zeros()
        """x0."""
        self.first_extent = math.nan
        """max(1, max|x0|)."""
        self.estimated = False
        """Whether gradients come from differences."""
        self.found_valley = False
        """Whether a check has found one."""
        self.set_rtol(None, True)

    def set_rtol(self, rtol: float | None, default_test: bool) -> None:
        self.default_test, self._relaxes = default_test, rtol is None and not self._spans
        self._rtol, self._rtol_eps = (RTOL, RTOL_EPS) if rtol is None else (rtol, 1.0)

    # Sizes and scales.

    def rtol(self) -> float:
        return max(self._rtol, self._rtol_eps * self.noise.eps)

    def sizes(self, factor: float, rtol: float) -> Vector:
        """That factor times the sizes, each so large that `rtol` times it is 2 spacings of x."""
        least = factor * 2 * self._space.eps / rtol
        return self._space.sizes(self._step.point.x, self.longest_steps, factor, least)

    def widen_sizes(self) -> bool:
        """Let a step that is negligible as a whole be so in each variable. Returns whether it has.

        Far from where f is decided, a variable moves by next to nothing, and still has most of that
        way to go. Its size would ask for digits that make no difference to f.
        """
        if self._spans:  # the step was judged in each variable
            return False
        space, steps = self._space, self.longest_steps
        longest = space.largest(steps)  # other tests go by it, so it stays
        space.raise_to(steps, 1 / self.rtol(), self._step.d)
        space.xp.clip(steps, None, longest, out=steps)
        return True

    def no_move(self) -> float:
        """A variable whose longest step is at most this has not moved."""
        return 16 * self._space.eps * self._space.largest(self.longest_steps)

    def default_size(self) -> float:
        """The size of a variable that has not moved."""
        has_gained = self.progress.decrease > self.noise.allowance(self._step.point.f)
        return (has_gained and min(self._space.largest(self.longest_steps), 1.0)) or 1.0

    def scale(self) -> float:
        """Where f tends to zero, it stays at `VANISHING` times min(decrease, 1)."""
        decrease = self.progress.decrease
        return min(decrease, max(abs(self._step.point.f), VANISHING * min(decrease, 1.0)))

    def _model_scale(self) -> float:
        f = abs(self._step.point.f)
        is_scale = -self._step.slope < VANISHING * f
        return min(self.progress.decrease, f if is_scale else LARGEST_SCALE)

    def floor(self) -> float:
        """eps |g|'|x| from the spacing of floats at x, plus what differences cannot resolve."""
        point, noise = self._step.point, self.noise
        floor = self._space.eps * point.sensitivity
        if self.needs_refinement():  # forward ones crawl near the end, so central ones take over
            floor += min(SPACINGS * noise.eps, RTOL * RTOL) * abs(point.f)
        return floor + noise.error(point.f) / 10 if self.estimated else floor

    # Gains.

    def _flat_share(self) -> float:
        rtol, slowness = self.rtol(), self.progress.steps / 3 if self._relaxes else 1.0
        growth = min(max(slowness * slowness, 1.0), SLOWEST)
        return FLAT_SHARE * max(rtol * rtol, growth * self._rtol * self._rtol)

    def least_gain(self) -> float:
        """By how much f must fall, lest it count as flat. At a kink its error is of first order."""
        share = self.rtol() if self.progress.crosses_kinks() else self._flat_share()
        return share * self.scale() if self.default_test else 0.0

    def notable_gain(self) -> float:
        """The least gain for which a run goes on, once it has passed the first-order test."""
        share = max(SLACK * SLACK * self.rtol() * self.rtol(), self._flat_share())
        return max(share * min(self.scale(), self._model_scale()), self.warm_start_gain())

    def escape_gain(self) -> float:
        """The same for leaving a saddle, where the start may be, with an f of any size."""
        share = SLACK * SLACK * self.rtol() * self.rtol()
        return min(self.notable_gain(), share * max(abs(self._step.point.f), self.scale()))

    def matters(self, gain: float) -> bool:
        """Whether a run that must leave that gain has failed."""
        is_harmless = gain <= self.noise.harmless_gain(self._step.point.f, self.progress.decrease)
        return not (is_harmless or gain <= self.warm_start_gain())

    def is_more_than_slight(self, gain: float) -> bool:
        """`matters`, for a gain that f need not show, so that its rounding is no excuse."""
        slight = self.noise.slight_gain(self._step.point.f, self.progress.decrease)
        return gain > max(slight, self.notable_gain())

    def warm_start_gain(self) -> float:
        """What an earlier run may have left to gain, if this one began at its answer; else 0.

        A run from a solution has no steps to take sizes from, and would polish x to the last
        digit. It shows by three signs together, since each could come from the units: f has hardly
        fallen beside |f|, x has hardly moved beside |x|, and |g|'|x| is slight beside |f|. Without
        the third, a start in a stiff valley would pass, where the first steps are tiny however far
        the minimum is. For an f of about 0, 1 stands in, and there is no slope to lose.
        """
        point, share = self._step.point, SLACK * self._rtol * SLACK * self._rtol
        is_zero = 0 <= point.f <= share
        gain = share if is_zero else share * abs(point.f)
        if not is_zero and point.sensitivity > SLIGHT * abs(point.f):
            return 0.0
        if (
            self.progress.decrease > gain
            or self._space.largest(self.longest_steps) > self.warm_start_move()
        ):
            return 0.0
        return gain

    def warm_start_move(self) -> float:
        """How far the answer of an earlier run may lie from the minimum."""
        extent, share = self._space.largest(self._step.point.x), SLACK * self._rtol
        if 0 <= self._step.point.f <= share * share:
            return share * min(extent, 1.0)
        return share * extent * (FLAT_SHARE if self._relaxes else 1.0)

    # Tests.

    def trusts_model(self) -> bool:
        """A matrix that has started again knows no curvature, until it has led to progress."""
        return self.progress.retries < 2

    def is_step_negligible(self) -> bool:
        """Whether it would gain under rtol^2 of the scale, and move x by under rtol of its size."""
        space, step, gain, rtol = self._space, self._step, -self._step.slope, self.rtol()
        if not (step.is_model_step and gain > 0):
            return step.gnorm == 0 or (step.is_model_step and gain == 0)
        if gain <= self.floor() or (self.progress.steps <= 2 and gain < self.warm_start_gain()):
            return True
        if gain > rtol * rtol * self._model_scale() or not self.trusts_model():
            return False
        if self._would_meet_valley(gain):
            return False
        # One more step is cheap, so every variable counts. With differences it is not, and is
        # taken only if f is so near zero that it gives no scale.
        if self._spans and not (self.estimated and gain < VANISHING * abs(step.point.f)):
            return space.largest_ratio(step.d, self.sizes(1.0, rtol)) <= rtol / 3
        size = space.scaled_square(self.sizes(1.0, rtol), step.matrix.h)
        return space.scaled_square(step.d, step.matrix.h) <= rtol * rtol * size

    def _would_meet_valley(self, gain: float) -> bool:
        """Where f tends to zero, a check looks for less gain than starts it. So once one has found
        that, the next would find it again after a step or two."""
        return self.found_valley and gain > self.notable_gain()

    def is_stopped_by_rounding(self) -> bool:
        """Whether the predicted gain is at the floor, though f is on a slope and far from zero.

        In a narrow valley, the gradient along it is lost in the rounding of the one across it.
        """
        floor, f = SLACK * self.floor(), abs(self._step.point.f)
        is_at_floor = 0 <= -self._step.slope <= floor < min(f / SLACK, self.progress.decrease)
        return is_at_floor and not self.estimated and self.is_on_slope(self.scale())

    def needs_refinement(self) -> bool:
        """Whether the gradient is a forward difference, on which no verdict may rest."""
        return self.estimated and self._step.point.curvature is None

    def has_vanished(self) -> bool:
        """Whether f has tended to zero so far that all that is left of it is negligible."""
        return 0 <= self._step.point.f < self.rtol() * self.rtol() * self.scale()

    def is_on_slope(self, scale: float) -> bool:
        """Whether |g|'sizes, the first-order gain of a move by the sizes, counts on that scale."""
        return not self._space.absolute_dot(self.sizes(1.0, 1.0), self._step.g) <= SLIGHT * scale

    def has_stepped(self, factor: float) -> bool:
        """Whether a variable with an open side has stepped that many times max(1, max|x0|)."""
        steps, box, limit = self.longest_steps, self._box, factor * self.first_extent
        if box is not None and self._space.largest(steps) > limit:
            is_open = (box.lower == -math.inf) | (box.upper == math.inf)
            steps = self._space.xp.where(is_open, steps, self._space.zeros())
        return self._space.largest(steps) > limit

    def is_far_out(self) -> bool:
        """Whether x or f has gone so far that a slope there is a runaway."""
        return self.has_stepped(FAR) or self._step.point.f < -RUNAWAY

    def is_noise_harmful(self) -> bool:
        """Whether the noise in f hides a gain that matters, and a move of x that does.

        Second differences c tell that move: sqrt(noise / c). It is harmless if it is about the
        spacing of floats; or `rtol` itself, for a run with no decrease to judge the noise by.
        """
        point, noise = self._step.point, self.noise
        if point.curvature is None or not self.matters(noise.level):
            return self.matters(noise.level)
        least = self.rtol() if self.progress.decrease <= noise.allowance(point.f) else 0.0
        moves = self._space.xp.clip(SPACINGS * self._space.eps * abs(point.x), least, None)
        rises = (point.curvature * moves * moves)[point.curvature > 0]
        return not (len(rises) and noise.level <= float(rises.min()))
