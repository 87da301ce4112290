"""Scales and solves the `Program` of a step.

The active set of the last step is tried first, and corrected. If that would take many rounds, an
interior-point method finds the set.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays, program
from lmbroyden._constraints.active_set import ActiveSets
from lmbroyden._constraints.interior import InteriorPoint
from lmbroyden._constraints.kkt import Move, Systems
from lmbroyden._constraints.metric import Metric
from lmbroyden._constraints.program import Program, Solution
from lmbroyden._constraints.rows import Rows, Values
from lmbroyden._vectors.space import Box

raw, ROUNDING, EXACT = arrays.raw, program.ROUNDING, program.EXACT

ROUNDS = 12
"""The most rounds of the active set method: about the factors of the interior-point method."""
INTERIOR_OVERHEAD = 12_000
"""That method's calls of NumPy cost as much as a round with this many variables and rows. So a
small program gets more rounds."""
ROUND_OVERHEAD = 60
"""The same, for the calls that a round makes."""
POLISH_ROUNDS = 8
"""The most rounds from a set that the interior-point method has found: about the cost of going on
to its next gap."""
SOFT_ERROR = 1e-2
"""A row is soft by this share of its relative error, so that rows which differ only by the error of
finite differences count as dependent."""
ROW_ERRORS = 10.0
"""A step may miss a row by this many times that error, which covers what the softness gives."""
INTERIOR_SLACK = 1e3
"""An interior point, which is never exact, may miss a hard row by this many times as much."""


class Subproblem:
    """Its arguments and solutions are in the user's units, none of which matters."""

    def __init__(self, metric: Metric, rows: Rows, at: Values, box: Box, rounding: Array) -> None:
        """The `box` is that of x + d, and the `rounding` that of c."""
        self.units, n, m = metric.units, len(at.x), rows.count
        lows, highs, movable = arrays.zeros(n), arrays.zeros(n), arrays.zeros(n)
        low, high, unit, kept = raw(lows), raw(highs), raw(self.units), raw(movable)
        x, lower, upper = raw(at.x), raw(box.lower), raw(box.upper)
        for j in range(n):
            low[j], high[j] = (lower[j] - x[j]) / unit[j], (upper[j] - x[j]) / unit[j]
            kept[j] = unit[j] if lower[j] < upper[j] else 0.0
        self.norms = at.norms(movable)
        """The unit of each row."""
        self.weights = arrays.zeros(m)
        """Their inverses, but zero for a row that is *void*: no step changes it."""
        softness, shares = arrays.zeros(m), arrays.zeros(m)
        norm, weight, error = raw(self.norms), raw(self.weights), raw(rows.accuracy)
        soft, share = raw(softness), raw(shares)
        for i in range(m):
            if norm[i] > 0:
                weight[i] = 1 / norm[i]
            else:
                norm[i] = 1
            soft[i], share[i] = ROUNDING + SOFT_ERROR * error[i], EXACT + ROW_ERRORS * error[i]
        J = arrays.scaled(at.J, self.weights, self.units)
        self.systems = Systems(metric, J, softness, rows.orderings)
        self._program = Program(
            self.systems, lows, highs, shares, arrays.quotient(rounding, self.norms)
        )

    def solve(self, g: Array, limits: Box, price: Array, guess: Solution) -> Solution | None:
        """From the states and multipliers of a `guess`. None if the linear algebra breaks down."""
        self._pose(g, limits, price)
        known = arrays.weighted(guess.multipliers, self.norms)
        multiplier, state = raw(known), raw(guess.rows)
        for i in range(len(known)):
            if abs(state[i]) != 1:
                multiplier[i] = 0
        sets = ActiveSets(self._program, guess, known)
        found = sets.solve(ROUNDS + INTERIOR_OVERHEAD // (ROUND_OVERHEAD + len(g) + len(known)))
        if found is None:
            found = self._from_inside(sets.nearest)
        return self._unscaled(found) if found is not None and arrays.is_finite(found.d) else None

    def _pose(self, g: Array, limits: Box, price: Array) -> None:
        lowers = arrays.quotient(limits.lower, self.norms)
        uppers = arrays.quotient(limits.upper, self.norms)
        lower, upper, weight = raw(lowers), raw(uppers), raw(self.weights)
        for i in range(len(lowers)):
            if not weight[i]:
                lower[i], upper[i] = -math.inf, math.inf
        g, price = arrays.weighted(g, self.units), arrays.weighted(price, self.norms)
        self._program.pose(g, lowers, uppers, price)

    def _unscaled(self, found: Solution) -> Solution:
        step = arrays.zeros(len(self.units))
        d, scaled, unit = raw(step), raw(found.d), raw(self.units)
        low, high = raw(self._program.low), raw(self._program.high)
        for j in range(len(step)):
            d[j] = min(max(scaled[j], low[j]), high[j]) * unit[j]
        multipliers = arrays.quotient(found.multipliers, self.norms)
        Bd = arrays.quotient(found.Bd, self.units)
        return Solution(step, multipliers, Bd, found.variables, found.rows)

    def _from_inside(self, start: Move | None) -> Solution | None:
        posed, interior = self._program, None
        with contextlib.suppress(np.linalg.LinAlgError):
            for interior in InteriorPoint(posed, start).solutions():
                sets = ActiveSets(posed, interior, interior.multipliers)
                if (found := sets.solve(POLISH_ROUNDS)) is not None:
                    return found
        if interior is None:
            return None
        Jd = arrays.times(posed.systems.J, interior.d)
        tolerance = INTERIOR_SLACK * (posed.shares * arrays.largest(interior.d) + posed.rounding)
        is_missed = (Jd > posed.upper + tolerance) | (Jd < posed.lower - tolerance)
        return None if is_missed[posed.price == math.inf].any() else interior
