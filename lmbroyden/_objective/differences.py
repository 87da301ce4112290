"""Answers the driver's requests from values of f alone.

Forward differences serve while the gradient is large. They are *rough*, so near the end of the run
one gradient is *refined*: central differences measure the curvature in each variable, and a line of
points measures the noise. From there on the steps follow those two, and a one-sided difference is
corrected for the curvature, which makes it good enough for a verdict. If f falls much further, or
the run ends by surprise, the driver asks to refine before its verdict.

The methods that evaluate are generators. Each yields a list of moves from the trial point and is
sent the values there, so that one caller can map them over workers and another can batch them.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeAlias, TypeVar

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._objective.axis import BEND_RANGE, ONE_SIDED_BEND, Axis
from lmbroyden._objective.split import Unsplit
from lmbroyden._solver.driver import Driver
from lmbroyden._solver.estimates import Estimates
from lmbroyden._solver.measuring import refuse_differences
from lmbroyden._step.step import WITHIN
from lmbroyden._termination.noise import scatter
from lmbroyden._termination.reasons import Reason
from lmbroyden._termination.thresholds import HARMLESS, NOISE_BAND

SCHEMES = ("2-point", "3-point", "cs")
ROUNDS = 24
"""The most times that one gradient takes a variable's difference again."""
REFINEMENTS = 3
"""After this many refinements, one-sided differences have shown that they will not do."""
FRESH = 1e-5
"""The curvature and the noise hold until f has fallen by this much of its scale. That moves x by
about 0.3%, and a one-sided step can bear an error of 3% in the curvature."""
BLOCK = 4096
"""The clock is read after steps have been chosen for so many variables, which takes milliseconds.
For a million it takes seconds, which `max_time` must be able to cut short."""
ROUGH_POINTS = 6
"""How many points are looked at for roughness: enough for five second differences."""
ROUGH_SPACING = 1e-3
"""Their spacing, as a share of each variable's longest step."""
ROUGH_BEND = 1e-4
"""But no variable bends f by more than this share of its decrease over one spacing. A step from
long ago may span whole features of f, which would then pass for noise."""
LOUD = 30.0
"""Noise above this many times the error that the steps were chosen for spoils their differences."""

T = TypeVar("T")
Move: TypeAlias = tuple[Any, Any]
"""(index, value) stands for the trial point with x[index] = value."""
Evaluations: TypeAlias = Generator[list[Move], list[float], T]

STAY: Move = (slice(0), 0.0)


@dataclass(frozen=True)
class Settings:
    """SciPy's `eps` and `finite_diff_rel_step`."""

    absolute: Array | None = None
    relative: Array | None = None


class _LimitReached(Exception):
    """Its argument is the `Reason`."""


class Differences:
    """The caller counts each value with `driver.count_value`. For "cs" it sends imaginary parts."""

    def __init__(self, driver: Driver, scheme: str, settings: Settings, split: Unsplit) -> None:
        """The differences are in x, which `split` relates to the driver's variables."""
        self._split, space = split, split.x_space
        if space.n != space.size:
            raise ValueError("With process_group, fun must give the gradient of this rank's shard")
        if scheme != "cs":
            refuse_differences(driver.options)
        self.driver, self.scheme, self._settings = driver, scheme, settings
        self._estimates = Estimates(driver)
        self._axes: list[Axis] = []
        """One for each variable that is not fixed, from the first gradient on."""
        self._f = math.nan
        """f at the trial point, while its gradient is being estimated."""
        self._noise, self._refinements = 0.0, 0
        """The noise as last measured, and how often it has been."""
        self._refined_at = -math.inf
        """The run's decrease of f by then."""

    def answer(self, f: float | None = None) -> Evaluations[bool]:
        """Tell the driver what it asks for. Returns whether that ended an iteration.

        `f` is the value at the trial point, if the caller has it.
        """
        driver = self.driver
        refining = self._estimates.is_refining()
        if refining:
            f = driver.trial.f
        elif f is None:
            (f,) = yield [STAY]
        if self._estimates.is_failed_escape(f):  # which needs no gradient to be given up
            return driver.tell_value(math.inf)
        if self._estimates.is_elsewhere():  # steps that suit a plateau measure nothing there
            self._axes, self._refinements, self._refined_at = [], 0, -math.inf
        try:
            if self.scheme != "cs" and self._estimates.may_be_a_dip(f):
                self._set_point(f)
                level = NOISE_BAND * (yield from self._measure_noise())
                self._f = math.nan
                if level > driver.current.f - f:  # a dip in louder noise is no place to go
                    return driver.tell_value(driver.current.f + level)
            if not self._estimates.needs_gradient(f):
                return driver.tell_value(f)
            self._set_point(f)
            refining = refining or (not self._refinements and self._estimates.is_near_the_end(f))
            yield from self._estimate(refining)
        except _LimitReached as limit:
            self.interrupt(*limit.args)
            return False
        self._write_gradient()
        self._f = math.nan
        return self._tell(f, refining)

    def interrupt(self, reason: Reason) -> None:
        """End the run, with zeros for whatever part of a gradient has not been measured."""
        if math.isnan(self._f):
            self.driver.stop(reason)
            return
        self._write_gradient()
        g = self.driver.trial.g
        g[g != g] = 0
        self.driver.interrupt_estimate(self._f, reason)

    def _set_point(self, f: float) -> None:
        driver, split, self._f = self.driver, self._split, f
        x, limit = split.merge(driver.trial.x).tolist(), split.parts * driver.options.max_step
        centre = split.merge(driver.current.x).tolist() if limit < math.inf else x
        limit *= WITHIN
        axes, self._axes = self._axes, []  # if time runs out here, the old slopes do not count
        axes = axes or self._make_axes()
        for axis in self._in_time(axes):
            axis.set_point(x[axis.index], centre[axis.index], limit)
        self._axes = axes

    def _make_axes(self) -> list[Axis]:
        space, box, settings = self._split.x_space, self._split.x_box, self._settings
        lower = box.lower.tolist() if box else [-math.inf] * space.size
        upper = box.upper.tolist() if box else [math.inf] * space.size
        is_relative = settings.absolute is None
        given = settings.relative if is_relative else settings.absolute
        steps = [0.0] if given is None else given.tolist()
        return [
            Axis(i, space.eps, lower[i], upper[i], steps[i % len(steps)], is_relative)
            for i in self._in_time(range(space.size))
            if lower[i] < upper[i]
        ]

    def _in_time(self, items: Sequence[T]) -> Iterable[T]:
        """The items, for as long as `max_time` allows."""
        return items if len(items) <= BLOCK else chain.from_iterable(self._blocks(items))

    def _blocks(self, items: Sequence[T]) -> Iterator[Sequence[T]]:
        for start in range(0, len(items), BLOCK):
            if self.driver.is_late():
                raise _LimitReached(Reason.MAX_TIME)
            yield items[start : start + BLOCK]

    def _write_gradient(self) -> None:
        g = np.zeros(self._split.x_space.size)
        for axis in self._axes:
            g[axis.index] = axis.slope
        with np.errstate(all="ignore"):
            self._split.write_gradient(g, self.driver.trial.g)

    def _tell(self, f: float, refining: bool) -> bool:
        driver = self.driver
        if self.scheme == "cs":  # as exact as the user's own, but ours to answer for
            moved = driver.tell_gradient(f)
            if driver.reason is Reason.WRONG_GRADIENT:
                driver.stop(Reason.STALLED)
            return moved
        decrease = self._estimates.decrease() + (driver.current.f - f)
        if refining:
            self._refined_at = decrease
            self._estimates.tell_noise(self._noise)
        most = FRESH * self._estimates.scale() + 100 * self._error(f)
        if self._axes and not decrease - self._refined_at <= most:
            return self._estimates.tell(f, None)
        curvature = np.zeros(self._split.x_space.size)
        for axis in self._axes:
            curvature[axis.index] = abs(axis.curvature) if math.isfinite(axis.curvature) else 0.0
        with np.errstate(all="ignore"):
            return self._estimates.tell(f, self._split.repeat(curvature))

    def _evaluate(self, moves: list[Move]) -> Evaluations[list[float]]:
        if not self.driver.has_calls_left(len(moves)):
            raise _LimitReached(Reason.MAXFUN)
        return (yield moves) if moves else []

    def _error(self, f: float) -> float:
        return self._estimates.eps() * abs(f) + self._noise

    def _scale(self) -> float:
        """A change of f over which it may be expected to stay about quadratic."""
        decrease = self._estimates.decrease()
        # A second refinement says that the first steps misled: f may vary on its own, small scale.
        most = max(abs(self._f), 100.0) if self._refinements < 2 else 1e2 * abs(self._f)
        return min(decrease, most) or abs(self._f)

    # The schemes.

    def _estimate(self, refining: bool) -> Evaluations[None]:
        if self.scheme == "cs":
            yield from self._complex_steps()
        elif refining:
            yield from self._refine()
        elif self.scheme == "3-point" or self._refinements >= REFINEMENTS:
            yield from self._central(self._axes, False)
        elif failed := (yield from self._forward()):
            yield from self._central(failed, False)

    def _complex_steps(self) -> Evaluations[None]:
        moves = [
            (axis.index, complex(axis.x, 1e-20 * min(abs(axis.x) or 1.0, 1.0) + 1e-200))
            for axis in self._in_time(self._axes)
        ]
        values = yield from self._evaluate(moves)
        for axis, (_, point), value in zip(self._axes, moves, values, strict=True):
            axis.slope = value / point.imag

    def _forward(self) -> Evaluations[list[Axis]]:
        """Returns the variables for which f was not finite on the side that was tried."""
        f, longest = self._f, self._split.larger(self._estimates.longest_steps()).tolist()
        bend = max(ONE_SIDED_BEND * self._error(f), 1e-18 * self._scale())
        eps = self._estimates.eps()
        for axis in self._in_time(self._axes):
            axis.choose_forward(bend, eps)
        todo, failed = self._axes, []
        for _ in range(ROUNDS):
            moves = [axis.forward_move() for axis in self._in_time(todo)]
            values, again = (yield from self._evaluate(moves)), []
            eps = self._estimates.eps()  # the values may have shown that f is float32
            for axis, (_, point), value in zip(todo, moves, values, strict=True):
                if not axis.take_forward(point, value - f):
                    failed.append(axis)
                elif axis.adapt_forward(value - f, f, eps, longest[axis.index]):
                    again.append(axis)
            if not (todo := again):
                break
        return failed

    def _central(self, todo: list[Axis], is_final: bool) -> Evaluations[None]:
        f, error, scale = self._f, self._error(self._f), self._scale()
        # Truncation and rounding balance when the second difference is (error^2 scale)^(1/3).
        ratio = min(max((scale / error) ** (1 / 3), 300.0), 1e6) if error else 0.0
        target = max(ratio * error, 1e-12 * scale)
        most = max(BEND_RANGE * target, 1e-8 * scale) or math.inf
        for axis in self._in_time(todo):
            axis.choose_central(target, self._estimates.eps(), is_final)
        for _ in range(ROUNDS):
            stencils = [axis.central_points() for axis in self._in_time(todo)]
            moves = [
                (a.index, x)
                for a, points in zip(self._in_time(todo), stencils, strict=True)
                for x in points
            ]
            values, again = (yield from self._evaluate(moves)), []
            is_blind = is_final and not any(axis.has_responded for axis in self._axes)
            is_blind &= all(value == f for value in values)
            for k, (axis, points) in enumerate(zip(todo, stencils, strict=True)):
                if not axis.take_central(*points, values[2 * k] - f, values[2 * k + 1] - f):
                    if axis.shrink(1 / 30):  # the edge of f's domain is near
                        again.append(axis)
                elif (is_final or not axis.least) and axis.adapt_central(
                    error, target, most, is_blind
                ):
                    again.append(axis)
            if not (todo := again):
                break

    def _refine(self) -> Evaluations[None]:
        """Central differences, and once more if the noise proves greater than their steps allow."""
        self._refinements += 1
        assumed = self._error(self._f)
        yield from self._central(self._axes, True)
        has_vanished = 0 <= self._f < HARMLESS * self._estimates.decrease()  # nothing left to hide
        values = [] if has_vanished else (yield from self._long_line())
        # Forward differences that have led to the end have met little noise, so a bound will do.
        is_resolved = len(set(values)) > ROUGH_POINTS and not self._estimates.is_refining()
        level = scatter(values, ROUGH_POINTS - 1) if is_resolved else math.inf
        self._noise = level if level <= LOUD * assumed else (yield from self._measure_noise())
        self._noise = max(self._noise, _roughness(values, self._error(self._f)))
        if self._noise > max(LOUD * assumed, 1e-16 * self._scale()):
            for axis in self._axes:
                axis.curvature, axis.step = math.nan, axis.step / 10
            yield from self._central(self._axes, True)

    def _measure_noise(self) -> Evaluations[float]:
        """The scatter of f along a line of close points.

        They are far closer than the central steps, so the shape of f leaves nothing in their third
        differences. If those agree, it has: f is linear in each variable alone, as a product is,
        and the points close up. They spread while f is too coarsely rounded to tell them apart.
        """
        axes, index = self._axes, [axis.index for axis in self._axes]
        for axis in axes:
            axis.start_over()
            axis.set_step(
                axis.step / (30 if self._refinements else 1) if axis.has_responded else 0.0
            )
        level, is_coarse = 0.0, False
        steps: list[float] = []
        while axes:
            for axis in axes:
                axis.fit(4.0)
            if steps == (steps := [axis.h for axis in axes]):  # the bounds leave no more room
                break
            moves = [(index, [axis.at(k * axis.side(4.0)) for axis in axes]) for k in range(1, 5)]
            values = [self._f, *(yield from self._evaluate(moves))]
            if not math.isfinite(found := scatter(values, 3)):
                break
            level = found
            is_coarse |= len(set(values)) < len(values)
            is_shape = not is_coarse and found > max(scatter(values, 4) * 30, self._error(self._f))
            if is_shape and sum(axis.shrink(1 / 30) for axis in axes):
                continue
            if is_coarse:
                level = max(level, _stair(values, level) / math.sqrt(12))
            if len(set(values)) > 2 or not sum(axis.grow(30.0) for axis in axes):
                break
        return level

    def _long_line(self) -> Evaluations[list[float]]:
        """f along a line that is long enough to show `_roughness`."""
        axes, longest = self._axes, self._split.larger(self._estimates.longest_steps()).tolist()
        bend = ROUGH_BEND * self._estimates.decrease()
        for axis in axes:
            h = ROUGH_SPACING * min(longest[axis.index], max(abs(axis.x), 1.0))
            curvature = abs(axis.curvature)
            axis.set_step(math.sqrt(bend / curvature) if curvature * h * h > bend else h)
            axis.fit(ROUGH_POINTS)
        index, steps = [axis.index for axis in axes], range(1, ROUGH_POINTS + 1)
        moves = [(index, [axis.at(k * axis.side(ROUGH_POINTS)) for axis in axes]) for k in steps]
        return [self._f, *(yield from self._evaluate(moves if axes else []))]


def _roughness(values: list[float], error: float) -> float:
    """The scatter of f along a line, if it bends both ways there, and else 0.

    An adaptive integrator makes f smooth close up, with jumps where its steps change. Every
    smooth piece may then hold a minimum of its own. Around a true one, f is convex.
    """
    with np.errstate(all="ignore"):
        bends = np.diff(values, 2)
        swing = min(bends.max(initial=0), -bends.min(initial=0))
    least = max(NOISE_BAND * error, ROUGH_SPACING * max(map(abs, bends), default=0))
    return scatter(values, 3) if least < swing < math.inf else 0.0


def _stair(values: list[float], level: float) -> float:
    """The height of the steps of a rounded f, if its values lie on a parabola by chance; else 0."""
    heights = abs(np.r_[np.diff(values), np.diff(values, 2)])
    heights = heights[heights > 1e-6 * heights.max()]
    return float(heights.min()) if len(heights) and level < 1e-6 * heights.max() else 0.0
