"""The variables' units, as far as the start and the bounds give them away.

Without constraints, a first B0 in the wrong units costs a few iterations. With them it also bends
every step that restores a row, and the multipliers that the pairs are formed with.
"""

from __future__ import annotations

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._vectors.space import Box

RANGE_SHARE = 0.1
"""A variable between two bounds is at least this share of their distance in size."""
SCATTER = 1.0
"""Sizes show units if their decimal logarithms have a standard deviation above this. Those of
random numbers in one unit have a half."""
ZERO = 1e-15
"""A size below this share of the largest is zero but for rounding."""


def guess(x: Array, box: Box) -> Array | None:
    """A size for each variable, or None if they look alike. One that is unknown gets the median."""
    width = box.upper - box.lower
    sizes = np.maximum(abs(x), RANGE_SHARE * np.where(np.isfinite(width), width, 0.0))
    known = sizes[sizes > ZERO * arrays.largest(sizes)]
    if len(known) < 2:
        return None
    deviations = np.log10(known)
    deviations -= deviations.sum() / len(known)
    if deviations.dot(deviations) <= SCATTER**2 * len(known):
        return None
    return np.where(sizes < known.min(), np.exp(np.median(np.log(known))), sizes)
