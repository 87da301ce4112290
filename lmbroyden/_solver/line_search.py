"""A line search for the strong Wolfe conditions, after Moré and Thuente.

It sees a function of one variable, as a change in f and a slope at each step length t, and asks
for one value at a time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

from lmbroyden import _checks

CONTINUE, ACCEPT, FAIL = range(3)

Sample: TypeAlias = tuple[float, float, float]
"""(t, f(t) - f(0), f'(t))."""

REACH = 10.0
"""How many times further the next trial may go, before repeated misses raise that."""
HABIT_RATE = 0.1
"""The weight of the newest search in `Search.habit`."""


@dataclass(frozen=True, kw_only=True)
class LineSearch:
    """Settings of the line search, for the `line_search` option.

    A step t along d is taken when f(t) <= f(0) + c1 t f'(0) and |f'(t)| <= c2 |f'(0)|. With
    bounds, the second condition is f'(t) >= c2 f'(0).

    Attributes:
        c1: The fraction of the predicted decrease that a step must achieve.
        c2: How far the slope must flatten. None: 0.9, or 0.1 for DFP, which needs it.
        max_trials: The most evaluations one search may take.
        first_step: max|x - x0| at the very first trial point. None: 0.7 max(1, max|x0|).
    """

    c1: float = 1e-4
    c2: float | None = None
    max_trials: int = 20
    first_step: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "max_trials": _checks.integer("max_trials", self.max_trials, 1)
        }
        for name in ("c1", "c2", "first_step"):
            if name == "c1" or getattr(self, name) is not None:
                checked[name] = _checks.positive(name, getattr(self, name))
        if not checked["c1"] < checked.get("c2", 0.9) < 1:
            raise ValueError(f"LineSearch needs 0 < c1 < c2 < 1, not c1={self.c1}, c2={self.c2}")
        if checked.get("first_step") == math.inf:
            raise ValueError("first_step must be finite")
        for name, value in checked.items():
            object.__setattr__(self, name, value)


class Search:
    """One search at a time. `low` is the best step so far, and `high` the far end of a bracket.

    Under the `weak` conditions any uphill slope will do. They suit a path that bends at bounds,
    where the slope can jump over zero.
    """

    STATE = (
        *("t", "t_max", "slope", "noise", "low", "high"),
        *("widths", "trials", "streak", "wall", "habit"),
    )

    def __init__(self, c1: float, c2: float, max_trials: int, weak: bool = False) -> None:
        self._c1, self._c2, self._max_trials, self._weak = c1, c2, max_trials, weak
        self.habit = 0.0
        """A running mean of log t, for the t that would have been best in each search."""
        self.start(-1.0, 1.0, math.inf, 0.0)

    def usual_step(self) -> float:
        """The first t along a quasi-Newton step: 1, unless that has lately been twice too long.

        Self-scaling only ever shrinks B, and can overshoot for thousands of iterations in a row.
        """
        t = math.exp(self.habit)
        return t if t < 0.5 else 1.0

    def remember(self) -> None:
        """Count the search that just ended into `habit`, by the secant of its slopes."""
        t, _, slope = self.low
        if slope > self.slope:
            best = min(max(t * (self.slope / (self.slope - slope)), 0.01), 4.0)
            self.habit += HABIT_RATE * (math.log(best) - self.habit)

    def start(self, slope: float, t: float, t_max: float, noise: float) -> None:
        """`noise` is how much of a change in f may be rounding or noise."""
        self.t = t if t < t_max else t_max
        self.t_max, self.slope, self.noise = t_max, slope, noise
        self.low: Sample = (0.0, 0.0, slope)
        self.high: Sample = (math.inf, math.nan, math.nan)
        self.widths = (math.inf, math.inf)
        self.trials = 0
        self.streak = 0
        """How many trials in a row were too long (positive) or too short (negative)."""
        self.wall = 0.0
        """The last change in f that was not finite."""

    def tell(self, change: float, slope: float) -> int:
        """Take the values at `t`. After CONTINUE, `t` is the next step to try."""
        t, low = self.t, self.low
        self.trials += 1
        if not (math.isfinite(change) and math.isfinite(slope)):
            self.wall = math.nan if math.isfinite(change) else change
            return self._propose(self._retreat((t, math.nan, math.nan)))
        if self.high[0] < math.inf and slope in (low[2], self.high[2]) and change == 0 and low[0]:
            return FAIL  # the bracket is narrower than the spacing of floats at x

        # Where f and the slopes agree to within the noise, the slopes know better. This is Hager
        # and Zhang's approximate Wolfe test, and it also keeps noise out of the interpolation.
        estimate = low[1] + 0.5 * (t - low[0]) * (low[2] + slope)
        if abs(change - estimate) <= self.noise:
            change = estimate

        trial = t, change, slope
        if change > self._c1 * t * self.slope or (change > low[1]):
            return self._propose(self._retreat(trial))
        self.low = trial
        flat = -self._c2 * self.slope
        if (slope >= -flat and (slope <= flat or self._weak)) or (slope < 0 and t == self.t_max):
            return ACCEPT
        return self._propose(self._advance(low, trial))

    def _retreat(self, trial: Sample) -> float:
        """The next step when `trial` went too far."""
        low, self.high = self.low, trial
        self.streak = max(self.streak, 0) + 1
        width = trial[0] - low[0]
        if math.isnan(trial[1]):
            fraction = 0.5 if low[0] else 0.25
        elif trial[1] <= low[1]:  # lower, but by too little: aim at the decrease that is asked
            tilt = self._c1 * self.slope
            ends = [(t, change - tilt * t, slope - tilt) for t, change, slope in (low, trial)]
            fraction = _cubic(*ends)
        else:
            fall, rise = -low[2] * width, (trial[2] - low[2]) * width
            excess = trial[1] - low[1] + fall
            if rise > 2 * excess and rise > fall > 0:
                # A cubic can be far off on so steep a rise: fit f + f' t + a t^p instead.
                fraction = (fall / rise) ** (1 / (rise / excess - 1))
            else:
                fraction, quadratic = _cubic(low, trial), 0.5 * fall / excess
                if not fraction < quadratic:
                    fraction = 0.5 * (fraction + quadratic)
        # A step can be wrong by many orders of magnitude, so the cuts deepen.
        deepest = 0.1 ** min(self.streak - 2, 4) if self.streak > 2 and not low[0] else 1.0
        return low[0] + width * min(fraction if fraction > 0 else 0.5, deepest)

    def _advance(self, old: Sample, new: Sample) -> float:
        """The next step when `new` is the best so far, but still steep."""
        width = new[0] - old[0]
        cubic = _cubic(old, new)
        secant = old[2] / (old[2] - new[2]) if old[2] != new[2] else math.inf
        self.streak = min(self.streak, 0) - 1
        if new[2] * width > 0:  # it passed a minimizer
            self.high = old
            return old[0] + width * (cubic if cubic < secant else secant)
        flattening = abs(new[2]) < abs(old[2])
        if not cubic > 1:
            cubic = math.inf
        if self.high[0] == math.inf:
            reach = REACH * 10 ** min(max(-self.streak - 2, 0), 3)
            fraction = max(cubic, secant) if flattening else math.inf
            return old[0] + width * min(max(fraction, 2.1), 1 + reach)
        room = self.high[0] - new[0]
        if flattening:
            return new[0] + room * min((min(cubic, secant) - 1) * width / room, 0.66)
        return new[0] + room * _cubic(new, self.high)

    def _propose(self, t: float) -> int:
        if self.trials >= self._max_trials:
            return FAIL
        near, far = sorted((self.low[0], self.high[0]))
        if far < math.inf:
            width = far - near
            if width <= 1e-10 * far or far < 1e-300:
                return FAIL
            if not near < t < far or width >= 0.66 * self.widths[0]:
                t = math.sqrt(near) * math.sqrt(far) if far > 100 * near > 0 else near + width / 2
            self.widths = self.widths[1], width
        self.t = min(t, self.t_max)
        return CONTINUE


def _cubic(a: Sample, b: Sample) -> float:
    """The minimizer of the cubic through two samples, as a fraction of the way; NaN if none."""
    width = b[0] - a[0]
    first, second = a[2] * width, b[2] * width
    theta = 3 * (a[1] - b[1]) + first + second
    try:
        size = max(abs(theta), abs(first), abs(second))
        root = size * math.sqrt((theta / size) ** 2 - (first / size) * (second / size))
        return (root - first + theta) / (2 * root - first + second)
    except (ValueError, ZeroDivisionError):
        return math.nan
