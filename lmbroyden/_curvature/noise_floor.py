"""The level above which a change of the gradient shows a coupling.

Rounding, noise in the gradient and a weak dense term all change every entry a little, so all three
are *noise* here. The `sizes` are the changes times each variable's step, which makes them alike in
any units. In an exact pattern the noise is zero, and so is the floor.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._matrix.sparse.pattern import Mask, quantile

LEAST_GAP = 4.0
"""A stencil's weakest entry is this many times the loudest noise. Noise has no such gap."""
CLEAR_GAP = 100.0
"""What stands this far above the rest is wanted, however weak, as a shared parameter may be."""
LOUDEST = 0.03
"""No noise is above this share of the diagonal. The sum over a group would then drown a stencil."""
LEAST_COUPLING = 0.3
"""A stencil adds up to this share of the diagonal. A weaker one is not what makes f stiff."""
QUIET_SHARE = 0.2
"""About half the rows have no neighbour in a group, so this quantile is well within the noise."""
FLOOR_OVER_QUIET = 8.0
"""A group's floor is this many times that quantile, which for Gaussian noise is five deviations."""
LOWEST = 0.03
"""A group's floor is at least this share of a column's, as some rows are far noisier than most."""
RANK_TOLERANCE = 1e-4
"""Columns that differ by less than this are one, or their rounding would be taken for a shape."""
FREEDOM = 5
"""With this many moves for each column to be orthogonal to, no move has to change by much."""


def of_column(sizes: Array, column: int, most_entries: int) -> float:
    """For a unit probe: the floor in the gap below a few entries, or 0 if none stand out."""
    own, others = sizes[column], np.delete(sizes, column)
    top = -np.sort(np.partition(-others, most_entries - 1)[:most_entries])
    gaps = top[:-1] / top[1:]
    is_cut = (gaps >= LEAST_GAP) & (top[1:] <= LOUDEST * own)
    is_cut &= np.cumsum(top[:-1]) >= LEAST_COUPLING * own
    if not is_cut.any():
        return 0.0
    clear = np.flatnonzero(is_cut & (gaps >= CLEAR_GAP))
    # Short of that, a gap is weighed against the entries above it, which cost a probe each.
    last = clear[-1] if len(clear) else np.argmax(is_cut * gaps / np.arange(1, len(top)))
    return math.sqrt(top[last]) * math.sqrt(top[last + 1])


def of_group(sizes: Array, column_floors: list[float]) -> float:
    """For a probe to which about half the rows respond."""
    quiet = quantile(sizes, QUIET_SHARE)
    return float(max(FLOOR_OVER_QUIET * quiet, LOWEST * quantile(np.array(column_floors), 0.5)))


def dense_part(columns: Array, is_stencil: Mask) -> Array:
    """Some columns of the dense term, as rows, from those of the Hessian.

    Where a stencil hides it, a column is guessed from the others. That is exact for a low rank.
    """
    tails = np.where(is_stencil, 0.0, columns)
    filled, clean = tails.copy(), tails[:, ~is_stencil.any(axis=0)]
    for k, hidden in enumerate(is_stencil):
        others = np.arange(len(tails)) != k
        weights = np.linalg.lstsq(clean[others].T, clean[k], RANK_TOLERANCE)[0]
        filled[k, hidden] = weights @ tails[others][:, hidden]
    return filled


def unnoticed(signs: Array, dense: Array) -> Array:
    """Moves near those `signs` that are orthogonal to the `dense` columns, if they are enough."""
    if len(signs) < FREEDOM * len(dense):
        return signs
    moves = signs - dense.T @ np.linalg.lstsq(dense.T, signs, RANK_TOLERANCE)[0]
    return np.asarray(signs * np.clip(moves / signs, 0.3, 2.0))
