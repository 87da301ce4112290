"""The tangent space at a feasible point, in which the convergence check moves.

A constraint or a bound *holds* if its multiplier is clearly not zero. Moves keep those that hold at
their limits, and violate no other, to first order. Lengths are measured in the variables' sizes.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.metric import Metric
from lmbroyden._constraints.program import Solution, no_guess
from lmbroyden._constraints.rows import Rows, Values
from lmbroyden._constraints.subproblem import Subproblem
from lmbroyden._matrix.sparse.pattern import Mask
from lmbroyden._termination.directions import write_weights
from lmbroyden._vectors.space import Box, Space

NO_ROOM = 1e-9
"""The space is a point if an irregular move keeps less than this share of its length in it."""


class Tangent:
    def __init__(
        self, rows: Rows, at: Values, box: Box, sizes: Array, pinned: Mask, active: Mask
    ) -> None:
        """`pinned` and `active` are the variables and the rows that hold."""
        self.sizes, self.pinned, self.active = sizes, pinned, active
        room = Box(np.where(pinned, at.x, box.lower), np.where(pinned, at.x, box.upper))
        lower, upper = np.minimum(rows.lower - at.c, 0.0), np.maximum(rows.upper - at.c, 0.0)
        self._limits = Box(np.where(active, 0.0, lower), np.where(active, 0.0, upper))
        self._arguments = rows, at, room, rows.eps * at.terms()
        self._problem = Subproblem(Metric(sizes), *self._arguments)
        self._held = active & (self._problem.weights > 0)
        self._hard, self._nothing = np.full(rows.count, math.inf), no_guess(len(sizes), rows.count)

    def solve(self, v: Array, metric: Metric | None = None) -> tuple[Array, Array]:
        """The inverse of the metric on the space, times v; and the multipliers that keep it there.

        v - J'multipliers is then what is left of a gradient v, once the rows have taken theirs.
        """
        problem = self._problem if metric is None else Subproblem(metric, *self._arguments)
        try:
            system = problem.systems.holding(self.pinned, self._held)
        except np.linalg.LinAlgError:
            return np.full(len(v), math.nan), np.zeros(len(self.active))
        move = system.solve(v * problem.units, self._nothing.multipliers, None, 2)
        return move.d * problem.units, move.multipliers / problem.norms

    def release(self) -> None:
        """Before the caller gets control, who may come back in another thread."""
        self._problem.systems.release()

    def _projected(self, move: Array) -> Array:
        return self.solve(move / self.sizes / self.sizes)[0]

    def _length(self, move: Array) -> float:
        return math.sqrt(arrays.dot(scaled := move / self.sizes, scaled))

    def is_a_point(self) -> bool:
        if arrays.count(self.pinned) + arrays.count(self._held) < len(self.sizes):
            return False
        write_weights(Space(len(self.sizes)), weights := np.empty(len(self.sizes)))
        return self._length(self._projected(weights * self.sizes)) < NO_ROOM

    def nearest(self, move: Array) -> Array:
        """The allowed move that is nearest to that one."""
        return self._nearest(move).d

    def _nearest(self, move: Array) -> Solution:
        g = -move / self.sizes / self.sizes
        found = self._problem.solve(g, self._limits, self._hard, self._nothing)
        return found or no_guess(len(move), len(self.active))

    def nearest_on_line(self, move: Array) -> Array:
        """`nearest`, but a move that a limit cuts to less than half may turn round."""
        found = self._nearest(move)
        held = np.count_nonzero(found.variables) + np.count_nonzero(found.rows)
        is_cut = held != arrays.count(self.pinned) + arrays.count(self._held)
        if not is_cut or self._length(found.d) >= self._length(self._projected(move)) / 2:
            return found.d
        return max(found.d, self.nearest(-move), key=self._length)

    def downhill(self, move: Array, g: Array) -> Array:
        """`nearest`, or if that does not descend, a move as long against the gradient."""
        if g @ (nearest := self.nearest(move)) < 0 or not g.any():
            return nearest
        steepest = -g * self.sizes * self.sizes
        return self.nearest(steepest * (self._length(move) / self._length(steepest)))


def within_linear_rows(rows: Rows, hard: Mask, at: Values, box: Box, sizes: Array) -> Tangent:
    """The moves that keep to the `hard` rows and the bounds, whatever the other rows do."""
    lower, upper = np.where(hard, rows.lower, -math.inf), np.where(hard, rows.upper, math.inf)
    linear = Rows(lower, upper, np.ones(len(hard), bool), rows.eps)
    return Tangent(linear, at, box, sizes, box.lower == box.upper, lower == upper)
