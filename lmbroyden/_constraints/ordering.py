"""The order in which a sparse factor eliminates the variables and the rows.

To find it costs more than the factor does, so one order serves for many sets of active rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu

from lmbroyden._constraints import lu
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._matrix.sparse import graphs
from lmbroyden._matrix.sparse.cholesky import superlu
from lmbroyden._matrix.sparse.pattern import Indices, Mask

MOST_ROWS = 0.5
"""If this share of the rows is active, the order for all of them serves. With fewer, those that
are inactive might join variables at random, and leave the order nothing to go by."""
SMALL_FILL = 4
"""With a diagonal B0 the variables go first if a full block for the rows has at most this many
times their entries, as for the sums of a table. Such long rows mislead COLAMD into more fill."""
KEPT = 3
"""So many orders are kept: for all rows, for the active ones, and for those of a probe."""
LONG_COLUMN = 150
"""If the work is in columns of this many entries, as for a mesh in three dimensions, SciPy's factor
is the faster one."""


class Order(NamedTuple):
    turns: Indices
    """The variables and the rows, which are numbered after them, from the first to go."""
    has_long_columns: bool


class Orderings:
    """Each order depends on its patterns alone, so a run that resumes finds the same one."""

    def __init__(self) -> None:
        self._known: dict[tuple[bytes, ...], Order] = {}

    def of(self, B0: Matrix, J: Matrix, active: Mask) -> Order:
        count = int(np.count_nonzero(active))
        if B0 is None and count * count <= SMALL_FILL * np.diff(J.indptr).dot(active):
            return Order(np.arange(sum(J.shape)), count > LONG_COLUMN)
        if count >= MOST_ROWS * len(active):
            active = np.ones(len(active), bool)
        patterns = [J.indptr, J.indices] + ([] if B0 is None else [B0.indptr, B0.indices])
        key = tuple(part.tobytes() for part in (active, *patterns))
        if (order := self._known.pop(key, None)) is None:
            order = _order(B0, J, active)
        self._known[key] = order
        if len(self._known) > KEPT:
            del self._known[next(iter(self._known))]
        return order


def _order(B0: Matrix, J: Matrix, active: Mask) -> Order:
    """COLAMD's, which limits the fill whatever the pivots are.

    SciPy gives that only with a factor, so this takes one that drops all but the diagonal.
    """
    is_kept = np.append(np.ones(J.shape[1], bool), active)
    kept, place = np.flatnonzero(is_kept), np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    (_, rows, starts), _ = lu.sparse_bordered(B0, J, np.ones(len(place)), place)
    is_diagonal = rows == np.repeat(np.arange(len(kept)), np.diff(starts))
    K = scipy.sparse.csc_array((1.0 * is_diagonal, rows, starts), (len(kept), len(kept)))
    ranks = superlu(spilu, K, drop_tol=1, fill_factor=1, panel_size=1, relax=1).perm_c
    turns, entries, work = np.argsort(ranks), 0.0, 0.0
    if len(kept) > 2 * LONG_COLUMN:
        K, space = K[:, turns], np.empty((3, len(kept)), np.int32)
        starts, rows = K.indptr.astype(np.int32), ranks[K.indices].astype(np.int32)
        entries, work = graphs.count_fill(starts, rows, math.inf, *space)
    return Order(np.append(kept[turns], np.flatnonzero(~is_kept)), 2 * work > LONG_COLUMN * entries)
