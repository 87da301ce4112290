"""Whether a given Jacobian matches its constraints, from their values alone."""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.rows import SPACINGS, Rows, Values
from lmbroyden._matrix.sparse.pattern import Mask
from lmbroyden._termination.directions import write_weights
from lmbroyden._termination.gradient_check import ALIKE
from lmbroyden._vectors.space import Box, Space

raw, flags = arrays.raw, arrays.flags

BENT = 0.75
"""The share of a row's change of slope that the trapezoid rule may miss by. A kink takes half."""
INEXACT = 1e-2
"""A row may be off by this share of its length, as one from a numerical integration is."""
LENGTHS = 1e-2, 1e-3, 1e-4
"""The shares of a move that are tried. Over a wrong row, the miss per length is the same in all."""
LONGER = 1e3
"""A move that a row does not feel is tried again this many times as long, past all of `LENGTHS`."""
NOISE_GROWTH = 3.0
"""If the miss per length grows this much from the longest move to the shortest, it is noise."""
ROUNDINGS = 30.0
"""A miss must be this many times the row's rounding."""


def irregular_move(x: Array, sizes: Array, box: Box) -> Array:
    """One by a hundredth of the sizes that stays inside the bounds, and is not lost beside x."""
    write_weights(host := Space(len(x)), end := np.empty(len(x)))
    host.displace(x, np.maximum(sizes, LENGTHS[-1] * abs(x)) / 100, None, math.inf, box, end)
    return end - x


def is_suspect(rows: Rows, old: Values, new: Values) -> bool:
    """Whether a row misses the trapezoid rule by more than its curvature, or a kink, explains."""
    if not arrays.has_any(rows.is_given):
        return False
    s = arrays.plus(new.x, old.x, -1)
    firsts, lasts = arrays.times(old.J, s), arrays.times(new.J, s)
    norms, roundings, is_given = old.norms(s), rows.rounding(old), flags(rows.is_given)
    first, last, norm, rounding = raw(firsts), raw(lasts), raw(norms), raw(roundings)
    before, after = raw(old.c), raw(new.c)
    for i in range(rows.count):
        miss = abs(after[i] - before[i] - (first[i] + last[i]) / 2) - BENT * abs(last[i] - first[i])
        allowed = INEXACT * norm[i] + ROUNDINGS * (rounding[i] + rows.eps * abs(after[i]))
        if is_given[i] and miss > allowed:
            return True
    return False


def wrong_rows(rows: Rows, at: Values, move: Array, box: Box) -> Mask:
    """Those whose change along the move is not J's. A miss that stays as it shrinks is noise."""
    is_wrong, rates = rows.is_given.copy(), []

    def change(length: float) -> tuple[Array, Array]:
        """That of the rows over that share of the move, and by how much it misses J's."""
        x = np.minimum(np.maximum(at.x + length * move, box.lower), box.upper)
        changes = rows.values(x) - at.c
        return changes, changes - at.J @ (x - at.x)

    lost = np.zeros(rows.count)
    inexact, rounding = INEXACT * at.norms(move), ROUNDINGS * rows.rounding(at)
    for length in LENGTHS:
        if not arrays.has_any(is_wrong):
            return is_wrong
        changes, misses = change(length)
        rates.append(misses / length)
        lost = np.where(changes == 0, np.maximum(lost, abs(misses)), lost)
        is_wrong &= abs(rates[-1]) > inexact + rounding / length
    # Terms that cancel, as in (x - 1)^2 - 1 near 0, can round away a move that x itself resolves.
    is_lost = is_wrong & (changes == 0)
    if is_lost.any() and 0 < LONGER * abs(move).max() < max(abs(at.x).max(), 1.0):
        is_lost &= ~wrong_rows(rows, at, LONGER * move, box)
        is_wrong &= ~is_lost
        rows.noise[:] = np.maximum(rows.noise, SPACINGS * lost * is_lost)
    is_noise = is_wrong & (abs(rates[-1]) > NOISE_GROWTH * abs(rates[0])) & np.isfinite(rates[-1])
    rows.noise[:] = np.where(is_noise, np.maximum(rows.noise, abs(rates[-1]) * length), rows.noise)
    is_wrong &= (abs(rates - rates[-1]) <= ALIKE * abs(rates[-1])).all(axis=0)
    # A row that bends within even the shortest move, as log x does near 0, gets ever steeper.
    first, last = (abs(rates[k] + at.J @ move) for k in (0, -1))
    is_wrong &= last <= 2 * first + ROUNDINGS * rows.rounding(at) / length
    if is_wrong.any():  # at a kink, J lies between the slopes on either side
        has_room = not box.outside(at.x - length * move).any()
        is_wrong &= change(-length)[1] * rates[-1] < 0 if has_room else True
    return is_wrong
