"""A positive definite B0 from a symmetric matrix that may be singular or indefinite.

Each diagonal entry is raised in proportion to the size of its row, so the units of the variables
do not matter. By Gershgorin's theorem, a shift of 2 is always enough.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._matrix.initial.nondiagonal import Factored
from lmbroyden._matrix.sparse.cholesky import Cholesky
from lmbroyden._vectors.space import Space

BASE = 8.0
"""The shifts that are tried are its powers: four bisections then cover all of them."""
LEAST = -14
"""The power that stands for no shift. The next, 2e-12, is just above the rounding of a factor."""
MOST = 1
"""The power that stands for Gershgorin's 2, which is a quarter of `BASE`."""
SAFETY = 3.0
"""A shift that only just suffices leaves a nearly singular matrix, so it is raised by this."""


def make_definite(
    space: Space,
    cholesky: Cholesky,
    entries: Array,
    fallback: Array,
    last: int,
    kind: type[Factored] = Factored,
    factors: float = math.inf,
) -> tuple[Factored, int] | None:
    """B0, and the power of its shift. None if the entries are not finite.

    The search starts from the `last` power. Once it cannot afford more `factors`, it ends at the
    first shift that works. A row of zeros takes its diagonal from `fallback`.
    """
    pattern, entries = cholesky.pattern, entries.copy()
    sizes = _row_sizes(cholesky, entries, fallback)
    diagonal = np.where(sizes > 0, entries[pattern.diagonal], fallback)

    def factor(power: int, safety: float = 1.0) -> Factored | None:
        shifted = entries.copy()
        shifted[pattern.diagonal] = diagonal + (power > LEAST) * safety * BASE**power * sizes
        solve = kind.make_solve(cholesky, shifted)
        return solve and kind(space, cholesky, shifted, solve)

    # No shift that leaves a negative entry on the diagonal can do.
    needed = float(np.max(-diagonal / np.where(sizes > 0, sizes, 1.0)))
    if not np.isfinite(needed):
        return None
    fails = int(np.floor(np.log(needed) / np.log(BASE))) if needed > 0 else LEAST - 1
    fails, works = min(max(fails, LEAST - 1), MOST - 1), MOST
    for power in (LEAST, last, last - 1, *[None] * 4):
        if works - fails > 1 and (power is None or fails < power < works):
            power = (fails + works) // 2 if power is None else power
            initial, factors = factor(power), factors - 1
            if initial is None:
                fails = power
            elif power == LEAST or factors < 1:
                return initial, power
            else:
                works = power
    initial = factor(works, SAFETY if works < MOST else 0.25)
    return initial and (initial, works)  # type: ignore[return-value]


def _row_sizes(cholesky: Cholesky, entries: Array, fallback: Array) -> Array:
    """The sum of |A_ij| u_j / u_i, for units u in which those sums are all about alike."""
    pattern, sizes = cholesky.pattern, abs(entries)
    own = sizes[pattern.diagonal]
    own = np.where(own > 0, own, fallback)
    for _ in range(2):
        root = np.sqrt(own)
        sums = root * pattern.row_sums(sizes / root[pattern.columns])
        own = np.where(sums > 0, sums, fallback)
    return np.asarray(sums)
