"""LU factors with pivoting, and the matrices to factor. `lu.pyx` is this module's twin in C.

A factor raises `LinAlgError` at a pivot of zero. Its `solve` takes a block, and may overwrite it.
A *bordered* matrix is

    [ B   J' ]
    [ J   0  ]  + diag(diagonal)

where B is symmetric, or None for zero. `place` has the position in it of each variable and then of
each row, or -1 for one that is left out. It comes scaled on both sides, and with those `units`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from lmbroyden._checks import Array
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.supernodal import SuperLU
from lmbroyden._matrix.sparse.pattern import Indices

SparseLU = SuperLU
"""The twin is several times faster where the columns are short, and on a block."""


class DenseLU:
    def __init__(self, A: Array) -> None:
        """A is overwritten."""
        if len(A):
            self._factor, self._swaps, failure = lapack.dgetrf(A, overwrite_a=True)
            if failure:
                raise np.linalg.LinAlgError

    def solve(self, block: Array) -> Array:
        if not len(block):
            return block
        return np.ascontiguousarray(lapack.dgetrs(self._factor, self._swaps, block)[0])


def dense_bordered(B: Any, J: Array, diagonal: Array, place: Indices) -> tuple[Array, Array]:
    """The units leave no entry of the diagonal above one."""
    n, kept = J.shape[1], _kept(place)
    is_row = kept >= n
    K, variables = np.diag(diagonal[kept]), kept[~is_row]
    K[np.ix_(is_row, ~is_row)] = border = J[np.ix_(kept[is_row] - n, variables)]
    K[np.ix_(~is_row, is_row)] = border.T
    if B is not None:
        K[np.ix_(~is_row, ~is_row)] += B[np.ix_(variables, variables)]
    units = 1 / np.sqrt(np.maximum(abs(K.diagonal()), 1.0))
    return K * units * units[:, None], units


def sparse_bordered(B: Matrix, J: Matrix, diagonal: Array, place: Indices) -> tuple[Any, Array]:
    """In compressed columns, in which an entry may be a sum of several.

    A variable that enters every row gets small entries, lest it become a pivot and fill them.
    """
    n, order, J = J.shape[1], place.max() + 1, J.tocoo()
    rows, columns, squares = place[n + J.row], place[J.col], J.data * J.data
    parts = [(rows, columns, J.data, 0 * squares), (columns, rows, J.data, squares)]
    parts.append((place, place, diagonal, abs(diagonal)))
    if B is not None:
        B = B.tocoo()
        sizes = np.where(B.row == B.col, abs(B.data), B.data * B.data)
        parts.append((place[B.row], place[B.col], B.data, sizes))
    i, j, entries, sizes = map(np.concatenate, zip(*parts, strict=True))
    is_kept = (i >= 0) & (j >= 0)
    i, j = i[is_kept].astype(np.int32), j[is_kept].astype(np.int32)
    units = 1 / np.sqrt(np.maximum(np.bincount(i, sizes[is_kept]), 1.0))
    K = scipy.sparse.csc_array((entries[is_kept] * units[i] * units[j], (i, j)), (order, order))
    return (K.data, K.indices, K.indptr), units


def solve_bordered(
    factor: Any, place: Indices, units: Array, r: Array, b: Array | None
) -> tuple[Array, Array]:
    """For blocks r and b, of which None is zero. What is left out is zero in the solution."""
    kept, z = _kept(place), np.zeros((len(place), *r.shape[1:]))
    z[: len(r)], z[len(r) :] = r, 0.0 if b is None else b
    units = units if r.ndim == 1 else units[:, None]
    z[kept], z[place < 0] = factor.solve(z[kept] * units) * units, 0.0
    return z[: len(r)], z[len(r) :]


def _kept(place: Indices) -> Indices:
    """What stands at each position."""
    kept = np.empty(place.max() + 1, np.intp)
    kept[place[place >= 0]] = np.flatnonzero(place >= 0)
    return kept
