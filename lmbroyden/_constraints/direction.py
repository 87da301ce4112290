"""The direction of a step: it sets up the subproblem at x, prices its rows, and solves it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays, program
from lmbroyden._constraints.merit import Merit
from lmbroyden._constraints.metric import Metric
from lmbroyden._constraints.program import Solution, no_guess
from lmbroyden._constraints.rows import Rows, Values, compact
from lmbroyden._constraints.subproblem import Subproblem
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries
from lmbroyden._matrix.sparse.pattern import Mask
from lmbroyden._vectors.space import Box

raw, flags, VIOLATED = arrays.raw, arrays.flags, program.VIOLATED

PRICE = 1e6
"""An elastic row's price is this many times the scale of the multipliers, so that a step meets the
rows if it can. At 100, it gave them up wherever the variables' units were still unknown."""
LOW_PRICES = 10.0, 300.0, 1e4
"""If it cannot, it takes the first of these that removes half as much of the violation, as Byrd,
Nocedal and Waltz steer. At the high price such steps leap from bound to bound."""
LAST_MULTIPLIERS = 1e-2
"""The scale is at least this share of the last multipliers, which can thus grow without limit."""
SOLUTION = "d", "multipliers", "Bd", "variables", "rows"
"""The arrays of the last solution, which are stored."""


class Direction:
    """The path of the search is x + t d + t^2 bend."""

    def __init__(self, rows: Rows, box: Box, merit: Merit) -> None:
        self._rows, self._box, self._merit = rows, box, merit
        self.solution = no_guess(len(box.lower), rows.count)
        """The last subproblem's."""
        self.prices = arrays.zeros(rows.count)
        self.removed = 1.0
        """The share of the violation that d removes, to first order."""
        self.bend: Array | None = None
        """The second-order correction, above B times it."""

    def _subproblem(self, metric: Metric, at: Values) -> Subproblem:
        return Subproblem(metric, self._rows, at, self._box, self._merit.rounding)

    def _limits(self, c: Array) -> Box:
        """Those of J d."""
        return Box(self._distances(self._rows.lower, c), self._distances(self._rows.upper, c))

    def _distances(self, limits: Array, c: Array) -> Array:
        """A row that is at its limit to within rounding is asked for no change."""
        distances = arrays.plus(limits, c, -1)
        distance, rounding = raw(distances), raw(self._merit.rounding)
        for i in range(self._rows.count):
            if abs(distance[i]) <= rounding[i]:
                distance[i] = 0
        return distances

    def gaps(self, at: Values) -> Array:
        """How far each row is from the limit that the solution holds it at, or 0 if it is free."""
        limits = arrays.zeros(self._rows.count)
        limit, state, c = raw(limits), raw(self.solution.rows), raw(at.c)
        lower, upper = raw(self._rows.lower), raw(self._rows.upper)
        for i in range(self._rows.count):
            limit[i] = c[i] if not state[i] else lower[i] if state[i] < 0 else upper[i]
        return self._distances(limits, at.c)

    def find(self, metric: Metric, at: Values, hard: Mask) -> float:
        """Solve, and let the merit's weights follow. Returns its slope, or NaN after a breakdown.

        The `hard` rows are not elastic.
        """
        problem, limits, last = self._subproblem(metric, at), self._limits(at.c), self.solution
        violations, weights = self._merit.violations(at.c), problem.weights
        total = arrays.dot(violations, weights)
        pull = arrays.largest(arrays.weighted(at.g, metric.units))
        scale = max(pull, arrays.largest(arrays.weighted(violations, weights))) or 1.0
        level = PRICE * max(scale, LAST_MULTIPLIERS * self._largest_multiplier(problem.norms))
        self.prices, self.bend = _prices(level, problem.norms, hard), None
        found = problem.solve(at.g, limits, self.prices, last)
        if found is None:
            last.d = arrays.zeros(len(last.d))
            return math.nan
        left = arrays.dot(self._left(at, found), weights)
        for price in LOW_PRICES if left > 0 else ():
            prices = _prices(price * scale, problem.norms, hard)
            cheap = problem.solve(at.g, limits, prices, found)
            more = math.inf if cheap is None else arrays.dot(self._left(at, cheap), weights)
            if cheap is not None and more < (total + left) / 2:
                found, left, self.prices = cheap, more, prices
                break
        self.solution = found
        self.removed = float(1 - left / total if total else not arrays.has_any(violations))
        gained = arrays.masked(arrays.plus(violations, self._left(at, found), -1), weights)
        self._merit.follow(found.multipliers, gained)
        return self._slope(at, gained)

    def _largest_multiplier(self, norms: Array) -> float:
        """Among the rows that the last solution met, for rows of length one."""
        multiplier, state = raw(self.solution.multipliers), raw(self.solution.rows)
        norm, largest = raw(norms), 0.0
        for i in range(self._rows.count):
            if abs(state[i]) == 1:
                largest = max(largest, abs(multiplier[i] * norm[i]))
        return largest

    def _left(self, at: Values, found: Solution) -> Array:
        """The violations after that step, to first order."""
        if arrays.largest(found.rows) < VIOLATED:
            return arrays.zeros(self._rows.count)
        violations = self._merit.violations(arrays.plus(at.c, arrays.times(at.J, found.d)))
        left, state = raw(violations), raw(found.rows)
        for i in range(self._rows.count):
            if abs(state[i]) != VIOLATED:
                left[i] = 0
        return violations

    def _slope(self, at: Values, gained: Array) -> float:
        """g'd comes from the subproblem's conditions, since g cancels against the multipliers."""
        found = self.solution
        d, multipliers, Bd = found.d, found.multipliers, found.Bd
        changes, gaps = arrays.times(at.J, d), self.gaps(at)
        change, gap, state = raw(changes), raw(gaps), raw(found.rows)
        for i in range(self._rows.count):
            if abs(state[i]) == 1:
                change[i] = gap[i]
        pull = arrays.masked(arrays.plus(at.lagrangian_gradient(multipliers), Bd), found.variables)
        curvature = max(arrays.dot(d, Bd), 0.0)
        slope = arrays.dot(pull, d) - arrays.dot(multipliers, changes) - curvature
        return float(min(slope - arrays.dot(self._merit.weights, gained), -curvature))

    def correct(self, metric: Metric, at: Values, missed: Array, longest: float) -> bool:
        """Fletcher's second-order correction: solve again, with the rows shifted by what their
        linearization `missed`. The path is a mean of the two solutions, so keeps to linear rows."""
        first, problem = self.solution, self._subproblem(metric, at)
        second = problem.solve(at.g, self._limits(at.c + missed), self.prices, first)
        if second is None or arrays.largest(second.d) > longest:
            return False
        bend = np.array([second.d - first.d, second.Bd - first.Bd])
        change, whole = bend[0] / metric.units, first.d / metric.units
        if arrays.dot(change, change) < arrays.dot(whole, whole):
            self.bend = bend
        return self.bend is not None

    def image(self, t: float) -> Array:
        """B times the move to t."""
        Bd = self.solution.Bd
        return arrays.multiple(t, Bd if self.bend is None else arrays.plus(Bd, self.bend[1], t))

    def save(self) -> dict[str, Any]:
        own = {"prices": self.prices, "removed": self.removed, "bend": self.bend}
        own |= {name: getattr(self.solution, name) for name in SOLUTION}
        return {f"direction.{key}": value for key, value in own.items()}

    def load(self, entries: Entries) -> None:
        for name in SOLUTION:
            values = getattr(self.solution, name)
            values[:] = entries.array(f"direction.{name}", len(values))
        self.prices = compact(entries.array("direction.prices", len(self.prices)))
        self.removed = entries.value("direction.removed", schema.NUMBER)
        if not entries.is_null("direction.bend"):
            self.bend = compact(entries.array("direction.bend", 2, len(self.solution.d)))


def _prices(level: float, norms: Array, hard: Mask) -> Array:
    """That price for a row of length one, unless it is hard."""
    prices = arrays.zeros(len(norms))
    price, norm, is_hard = raw(prices), raw(norms), flags(hard)
    for i in range(len(norms)):
        price[i] = math.inf if is_hard[i] else level / norm[i]
    return prices
