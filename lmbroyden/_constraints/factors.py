"""Two ways to factor the system of B0, in `kkt.py`, and the choice between them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lapack

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays, lu
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.metric import Metric
from lmbroyden._constraints.ordering import Order, Orderings
from lmbroyden._constraints.rows import as_dense, compact
from lmbroyden._constraints.supernodal import SuperLU
from lmbroyden._matrix.sparse.pattern import Indices, Mask

raw, flags, places = arrays.raw, arrays.flags, arrays.places

SMALL_SYSTEM = 100
"""Up to this order a dense factor with pivoting is as fast as any, and the most accurate."""
FEW_ROWS = 10
"""So many rows are cheaper as dense vectors, however sparse they are."""
LOOSE = 1e-6
"""A row this soft can be added to B0 as J'J / softness, and ten digits of B0 survive."""
ROUNDINGS = 1e-15, 1e-13, 1e-10, 1e-7
"""Shares of its diagonal that are added to a Schur complement, in turn, until it can be factored.
With dependent rows, rounding decides the sign of a pivot."""
PIVOT_SHARE = 0.01
"""A diagonal pivot is taken if it is this share of its column's largest, to keep the fill low."""


def choose(
    metric: Metric,
    J: Matrix,
    pinned: Mask,
    active: Mask,
    added: Array | None,
    soft: Array,
    orderings: Orderings,
) -> Factor:
    B0, m, n = metric.entries, arrays.count(active), len(pinned)
    is_dense = isinstance(J, np.ndarray) or isinstance(B0, np.ndarray)
    is_wide = m <= FEW_ROWS or (is_dense and m <= n)
    if (metric.B0 is not None and B0 is None) or (is_wide and m + n > SMALL_SYSTEM):
        return SchurFactor(metric, J, pinned, active.nonzero()[0], added, soft)
    if is_dense and not isinstance(J, np.ndarray):
        J = as_dense(J)
    elif is_dense and B0 is not None:
        B0 = as_dense(B0)
    order = None if is_dense else orderings.of(B0, J, active)
    return WholeFactor(B0, J, pinned, active, added, soft, order)


class Factor:
    def is_bound_to_thread(self) -> bool:
        """Whether it must be freed in the thread that made it."""
        return False

    def solve(self, r: Array, b: Array | None) -> tuple[Array, Array]:
        """From blocks r and b to new ones of d and the multipliers. d is 0 where it is pinned."""
        raise NotImplementedError

    def forces(self, multipliers: Array) -> Array:
        """J' times a block of them."""
        raise NotImplementedError


class SchurFactor(Factor):
    """The range-space method: eliminate d, and factor J inv(B0) J' + diag(soft)."""

    def __init__(
        self,
        metric: Metric,
        J: Matrix,
        pinned: Mask,
        rows: Indices,
        added: Array | None,
        soft: Array,
    ) -> None:
        self._inner, self._rows, self._m = metric.restricted(pinned, added), rows, len(soft)
        self._J = as_dense(J if len(rows) == self._m else J[rows])
        if not len(rows):
            return
        self._solved = self._inner(np.ascontiguousarray(self._J.T))
        S = self._J.dot(self._solved)
        diagonal = S.diagonal().copy()
        for rounding in ROUNDINGS:
            S.flat[:: len(S) + 1] = diagonal + (soft[rows] + rounding * diagonal)
            self._cholesky, failure = lapack.dpotrf(S)
            if not failure:
                return
        raise np.linalg.LinAlgError

    def solve(self, r: Array, b: Array | None) -> tuple[Array, Array]:
        multipliers = arrays.zero_block(self._m, r)
        if not len(self._rows):
            return self._inner(r), multipliers
        misses = arrays.transposed_times(self._solved, r)
        if b is not None:
            misses -= b[self._rows]
        own = np.ascontiguousarray(lapack.dpotrs(self._cholesky, misses)[0])
        multipliers[self._rows], left = own, arrays.transposed_times(self._J, own)
        return self._inner(np.subtract(r, left, left)), multipliers

    def forces(self, multipliers: Array) -> Array:
        return arrays.transposed_times(self._J, multipliers.take(self._rows, 0))


class WholeFactor(Factor):
    """An LU factor with pivoting, which unlike the Schur complement squares no condition number.

    Where there are more rows than variables, the loose ones are eliminated first.
    """

    def __init__(
        self,
        B0: Matrix,
        J: Matrix,
        pinned: Mask,
        active: Mask,
        added: Array | None,
        soft: Array,
        order: Order | None,
    ) -> None:
        """A sparse system needs the `order` in which to eliminate the variables and the rows."""
        self._J, n, m = J, len(pinned), len(active)
        diagonal = arrays.zeros(n + m)
        own, softness = raw(diagonal), raw(soft)
        for j in range(n if B0 is None else 0):
            own[j] = 1
        if added is not None:
            diagonal[:n] += added
        for i in range(m):
            own[n + i] = -softness[i]
        self._stiffness: Array | None = None
        """1 / soft for the loose rows, and 0 for the others."""
        if arrays.count(active) > n and arrays.has_any(is_loose := active & (soft > LOOSE)):
            active, self._stiffness = active & ~is_loose, arrays.masked(1 / soft, is_loose)
            condensed = J.T @ arrays.scaled(J, self._stiffness, np.ones(n))
            B0 = compact(condensed if B0 is None else B0 + condensed)
        self._place = _number(pinned, active, None if order is None else order.turns)
        self._lu: Any
        if order is None:
            K, self._units = lu.dense_bordered(B0, J, diagonal, self._place)
            self._lu = lu.DenseLU(K)
        else:
            columns, self._units = lu.sparse_bordered(B0, J, diagonal, self._place)
            if order.has_long_columns:
                self._lu = SuperLU(columns, PIVOT_SHARE)
            else:
                self._lu = lu.SparseLU(columns, PIVOT_SHARE)

    def is_bound_to_thread(self) -> bool:
        return isinstance(self._lu, SuperLU)

    def solve(self, r: Array, b: Array | None) -> tuple[Array, Array]:
        if self._stiffness is None:
            return lu.solve_bordered(self._lu, self._place, self._units, r, b)
        if b is not None:
            r = arrays.plus(r, self.forces(arrays.weighted(b, self._stiffness)))
        d, multipliers = lu.solve_bordered(self._lu, self._place, self._units, r, b)
        change = arrays.times(self._J, d)
        multipliers += arrays.weighted(change if b is None else change - b, self._stiffness)
        return d, multipliers

    def forces(self, multipliers: Array) -> Array:
        return arrays.transposed_times(self._J, multipliers)


def _number(pinned: Mask, active: Mask, order: Indices | None) -> Indices:
    """The position of each variable and then of each row, or -1 if it is left out."""
    n, count, positions = len(pinned), 0, arrays.indices(len(pinned) + len(active))
    position, is_pinned, is_active = places(positions), flags(pinned), flags(active)
    turn = places(positions if order is None else order)
    for k in range(len(positions)):
        i = k if order is None else turn[k]
        position[i] = -1
        if not is_pinned[i] if i < n else is_active[i - n]:
            position[i], count = count, count + 1
    return positions
