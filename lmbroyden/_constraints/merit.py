"""The merit function f + sum(weights * violation), and the search on it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.rows import Rows, Values
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries
from lmbroyden._step.line_search import ACCEPT, FAIL, WolfeSearch

raw = arrays.raw

RECENT = 10
"""A step must improve on the worst of this many last points, as Grippo, Lampariello and Lucidi
proposed. A good step along a curved constraint often raises the merit for a while. With 4,
problems of control took a fifth more evaluations."""
SAFETY_FACTOR = 1.5
"""A weight is this many times its multiplier, so that the merit rises off the constraint."""
KEPT_EXCESS = 0.2
"""One that is higher keeps this share of its excess at each step, lest two points alternate."""
SHORTEST_CUT = 0.1
"""The next trial keeps at least this share of a rejected step. The merit has kinks, at which no
interpolation can be trusted further."""
LONGEST_CUT = 0.5
"""It keeps at most this share, so that few trials reach a step that is short enough."""
PER_ROW = "weights", "rounding", "largest_terms"
"""The arrays that are stored."""


class Merit:
    def __init__(self, rows: Rows) -> None:
        self._rows, self._m = rows, rows.count
        self.weights = arrays.zeros(self._m)
        self.rounding = arrays.zeros(self._m)
        """That of each row, at the current point."""
        self.largest_terms = arrays.zeros(self._m)
        """The most that its terms have come to, at any point so far."""
        self._recent = np.zeros((0, self._m + 1))
        """The violations at the last points, each followed by f."""

    def stand_at(self, at: Values) -> None:
        self.rounding = self._rows.rounding(at)
        most, terms = raw(self.largest_terms), raw(at.terms())
        for i in range(self._m):
            most[i] = max(most[i], terms[i])

    def violations(self, c: Array) -> Array:
        out = self._rows.excess(c)
        violation, rounding = raw(out), raw(self.rounding)
        for i in range(self._m):
            violation[i] = max(abs(violation[i]) - rounding[i], 0.0)
        return out

    def penalty(self, c: Array) -> float:
        """NaN unless c is finite."""
        if not arrays.is_finite(c):
            return math.nan
        return float(arrays.dot(self.weights, self.violations(c)))

    def has_kink(self, c: Array, prices: Array) -> bool:
        """Whether a row that has a weight is violated. A hard one misses only by a solve's error,
        which must not decide how the search goes."""
        violations = self.violations(c)
        violation, weight, price = raw(violations), raw(self.weights), raw(prices)
        is_violated = False
        for i in range(self._m):
            if violation[i] > 0 and weight[i] > 0 and price[i] < math.inf:
                is_violated = True
        return is_violated

    def slope(self, at: Values, direction: Array) -> float:
        """The derivative of the penalty."""
        excesses, changes, slope = self._rows.excess(at.c), arrays.times(at.J, direction), 0.0
        excess, change = raw(excesses), raw(changes)
        weight, rounding = raw(self.weights), raw(self.rounding)
        for i in range(self._m):
            if abs(excess[i]) > rounding[i]:
                slope += weight[i] * (change[i] if excess[i] > 0 else -change[i])
        return float(slope)

    def follow(self, multipliers: Array, gained: Array) -> None:
        """As in Powell's rule, a weight rises at once, and falls by degrees.

        A row whose violation the step raises, for a gain elsewhere, weighs just its price.
        """
        weight, multiplier, gain = raw(self.weights), raw(multipliers), raw(gained)
        for i in range(self._m):
            needed = SAFETY_FACTOR * abs(multiplier[i])
            kept = KEPT_EXCESS * max(weight[i] - needed, 0.0)
            weight[i] = abs(multiplier[i]) if gain[i] < 0 else needed + kept

    def remember(self, at: Values) -> None:
        kept, m, violations = min(len(self._recent), RECENT - 1), self._m, self.violations(at.c)
        recent, end = arrays.zero_block(kept + 1, self._recent), kept * (m + 1)
        if kept:
            recent[:kept] = self._recent[-kept:]
        newest, violation, self._recent = raw(recent), raw(violations), recent
        for i in range(m):
            newest[end + i] = violation[i]
        newest[end + m] = at.f

    def forget(self) -> None:
        self._recent = self._recent[:0]

    def worst_recent(self) -> float:
        recent, weight, m, worst = raw(self._recent), raw(self.weights), self._m, -math.inf
        for point in range(len(self._recent)):
            penalty, start = 0.0, point * (m + 1)
            for i in range(m):
                penalty += weight[i] * recent[start + i]
            worst = max(worst, recent[start + m] + penalty)
        return float(worst)

    def save(self) -> dict[str, Any]:
        stored = {f"merit.{name}": getattr(self, name).copy() for name in PER_ROW}
        return stored | {"merit.recent": self._recent}

    def load(self, entries: Entries) -> None:
        m = len(self.weights)
        for name in PER_ROW:
            setattr(self, name, entries.array(f"merit.{name}", m).copy())
        self._recent = entries.array("merit.recent", -1, m + 1).copy()


class MeritSearch(WolfeSearch):
    """Wolfe's search while the penalty is zero. Where it is not, the first step that lowers the
    merit enough is taken, unless the merit still falls steeply and there is room to go on."""

    MORE_STORED = schema.Fields("search", has_penalty=schema.flag, allowed_rise=schema.NUMBER)

    has_penalty = False
    """Whether the merit has had a kink at any point of this search."""
    allowed_rise = 0.0

    def is_enough(self, change: float) -> bool:
        is_first = self.has_penalty and not self.low[0]
        return (
            is_first and change <= self.allowed_rise + self._c1 * self.t * self.slope + self.noise
        )

    def needs_slope(self, change: float) -> bool:
        return self.is_enough(change) or super().needs_slope(change)

    def tell(self, change: float, slope: float, may_be_noise: bool = True) -> int:
        t, is_first = self.t, self.has_penalty and not self.low[0]
        if self.is_enough(change) and math.isfinite(slope):
            is_steep = slope < self._c2 * self.slope and change < self._c1 * t * self.slope
            if self.is_bracketed() or not (is_steep and t < self.t_max):
                self.low, self.trials = (t, change, slope), self.trials + 1
                return ACCEPT
        if self.has_penalty and self.low[0] and not change < self.low[1]:
            return FAIL  # an extension has met a kink: the driver takes the trial before it
        outcome = super().tell(change, slope, may_be_noise)
        if is_first and not self.low[0] and self.trials <= 2:
            self.t = min(max(self.t, SHORTEST_CUT * t), LONGEST_CUT * t)
        return outcome
