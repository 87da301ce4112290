"""A `Program` by the interior-point method, for when the active set method cycles.

Each row becomes an equation J d - t - above + below = b in *slack variables*: t lies between an
inequality's limits, and the other two are an elastic row's violations. Only bounds are then left
for the barrier. Newton's equations lose the slack variables again, which makes the rows soft.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.kkt import Move, System
from lmbroyden._constraints.program import VIOLATED, Program, Solution
from lmbroyden._matrix.interior_point import Barrier
from lmbroyden._vectors.space import Space

GAPS = 1e-6, 1e-12
"""The relative duality gaps at which it offers a solution. The first often shows the active set."""
SLOW = 0.5
"""A step is slow if it goes less than this share of the way. Near the end, most go 0.9 of it."""
MOST_SLOW = 2, 10
"""It also offers a solution after so many slow steps in a row, once the residuals are gone.
Nearly dependent limits make it crawl after the set is known."""
MOST_ITERATIONS = 60
"""Four times its usual count."""
LEAST_ERROR = 1e-2
"""It starts this share of the step inside the bounds. From nearer, it would creep along them."""
AT_BOUND = 1e-9
"""A variable that ends within this share of the step from a bound is put on it."""


class InteriorPoint:
    def __init__(self, program: Program, start: Move | None) -> None:
        """`start` is a guess that keeps to the equalities, if there is one."""
        self._program, (m, n) = program, program.systems.J.shape
        lower, upper, is_elastic = program.lower, program.upper, program.price < math.inf
        self._has_limit = (lower > -math.inf) | (upper < math.inf)
        self._ranged = ranged = np.flatnonzero(self._has_limit & (lower < upper))
        above, below = (np.flatnonzero(is_elastic & np.isfinite(side)) for side in (upper, lower))
        elastic = np.concatenate([above, below])
        self._owner = np.concatenate([ranged, elastic])
        """The row of each slack variable."""
        self._sign = np.repeat([-1.0, 1.0], [len(ranged) + len(above), len(below)])
        self._cost = np.concatenate([np.zeros(len(ranged)), program.price[elastic]])
        low = np.concatenate([program.low, lower[ranged], np.zeros(len(elastic))])
        high = np.concatenate([program.high, upper[ranged], np.full(len(elastic), math.inf)])
        self._barrier = Barrier(Space(len(low)), low, high)
        if start is None or (abs(start.multipliers) > program.price).any():
            start = Move(np.zeros(n), np.zeros(m), np.zeros(n))
        self._at = self._move = start
        """The iterate, and Newton's last move from it."""
        self._slacks = np.append((program.systems.J @ start.d)[ranged], np.zeros(len(elastic)))

    def solutions(self) -> Iterator[Solution]:
        """One for each of `GAPS`. Raises `LinAlgError` at a breakdown."""
        barrier, gaps, left = self._barrier, list(GAPS), 1.0
        least = max(abs(self._misses()).max(), LEAST_ERROR * abs(self._at.d).max())
        error = barrier.start_near(np.append(self._at.d, self._slacks), self._slope(), least)
        slow = 0
        for iteration in range(MOST_ITERATIONS if barrier.count and error else 0):
            t = self._step()
            left *= 1 - t  # the share of the first residuals
            slow = slow + 1 if t < SLOW and left < GAPS[0] else 0
            d, Bd = self._at.d, self._at.Bd
            size = abs(self._program.g @ d) + abs(d @ Bd) + (GAPS[-1] * error) ** 2
            is_near = left < gaps[0] and barrier.gap() < gaps[0] * size
            if is_near or slow in MOST_SLOW or iteration == MOST_ITERATIONS - 1:
                yield self._solution()
                if not (gaps := gaps[1:]):
                    return

    def _per_row(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._owner, values, len(self._has_limit)), float)

    def _slope(self) -> Array:
        """That of the Lagrangian, but for the bounds' part."""
        program, multipliers = self._program, self._at.multipliers
        forces = arrays.transposed_times(program.systems.J, multipliers)
        own = (program.g + self._at.Bd + forces) * (program.low < program.high)
        return np.concatenate([own, self._cost + self._sign * multipliers[self._owner]])

    def _misses(self) -> Array:
        program = self._program
        b = np.where(program.lower == program.upper, program.lower, 0.0)
        sums = program.systems.J @ self._at.d + self._per_row(self._sign * self._slacks)
        return np.asarray((b - sums) * self._has_limit)

    def _step(self) -> float:
        """Returns the share of Newton's move that was taken."""
        program, sign, misses, n = self._program, self._sign, self._misses(), len(self._at.d)
        added, stiffness = np.split(self._barrier.curvature(), [n])
        pinned, rows = program.low == program.high, self._has_limit
        system = System(program.systems, pinned, rows, added, self._per_row(1 / stiffness))

        def newton(right: Array) -> Array:
            own = right[n:] / stiffness
            self._move = move = system.solve(right[:n], misses - self._per_row(sign * own))
            return np.append(move.d, own - sign * move.multipliers[self._owner] / stiffness)

        whole, t = self._barrier.step(newton, self._slope())
        if not t > 0:
            raise np.linalg.LinAlgError
        at, move = self._at, self._move
        self._at = Move(
            at.d + t * move.d, at.multipliers + t * move.multipliers, at.Bd + t * move.Bd
        )
        self._slacks = self._slacks + t * whole[n:]
        return t

    def _solution(self) -> Solution:
        program, count = self._program, len(self._ranged)
        d, multipliers, Bd = self._at.d, self._at.multipliers, self._at.Bd
        variables, slacks = np.split(self._barrier.states(), [len(d)])
        rows = 1.0 * (program.lower == program.upper)
        rows[self._ranged] = slacks[:count]
        positive = count + np.flatnonzero(slacks[count:] == 0)
        rows[self._owner[positive]] = -VIOLATED * self._sign[positive]
        ends = np.where(variables < 0, program.low, program.high)
        is_there = (variables != 0) & (abs(ends - d) < AT_BOUND * abs(d).max())
        return Solution(np.where(is_there, ends, d), multipliers * (rows != 0), Bd, variables, rows)
