"""Factors of positive definite matrices on one pattern, with their cost known beforehand.

A narrow band goes to LAPACK, which is several times faster there. Anything else goes to SuperLU,
in a minimum degree order, with pivots on the diagonal.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from lmbroyden._checks import Array
from lmbroyden._matrix.sparse import graphs
from lmbroyden._matrix.sparse.minimum_degree import minimum_degree
from lmbroyden._matrix.sparse.pattern import FullSparsity, Indices, Sparsity
from lmbroyden._matrix.sparse.substitution import substitute

Solve: TypeAlias = Callable[[Array], Array]

WIDEST_BAND = 110
"""On a square grid of about this width, the band and SuperLU's factor take the same time."""
MOST_ENTRIES = 12_000_000
"""The most that a measured B0's factor may have. To make it, SciPy takes 48 bytes for each, which
is 576 MB. A quarter of that is kept."""
LEAST_FILL = 5
"""The factor of a large mesh has at least this many times the entries of the matrix."""

# Costs are counted in passes: the work of reading one number of a vector and adding to another.
# They are rough ratios of running times, which only choices of a factor of two or more rest on.
ORDERING = 600
"""To find the order and count the fill, for each entry of the matrix."""
MOST_ORDERING_STEPS = 200
"""The same, as the limit that the ordering keeps to. Meshes take under 10, random graphs 20."""

_SYMMETRIC = {
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
    "panel_size": 4,
    "relax": 2,
}
"""SuperLU's settings. Narrower panels than its own are a third faster on such sparse factors."""


def superlu(factorize: Callable[..., Any], matrix: Any, **settings: Any) -> Any:
    """What SciPy's `splu` returns, or None if a pivot is zero. Do not keep it.

    SciPy frees it only in the thread that made it, so one that outlives a task in a thread pool,
    or a callback from JAX, is never freed.
    """
    try:
        return factorize(matrix, **settings)
    except (RuntimeError, SystemError, MemoryError) as error:  # a failed malloc is any of these
        if "singular" in str(error):
            return None
        raise MemoryError(
            f"There is not enough memory to factor B0, which has {matrix.nnz:,} entries. "
            'Leave initial out, or make it "diagonal"'
        ) from error


def rough_cost(n: int, entries: float, width: float) -> float:
    """The least that a `Cholesky` and one factor can cost, for a pattern that is not built yet.

    It is infinite if the factor cannot fit.
    """
    if width <= WIDEST_BAND and n * width <= MOST_ENTRIES:
        return 100 * entries + _band_cost(n, width)
    return ORDERING * entries if LEAST_FILL * entries <= MOST_ENTRIES else math.inf


def _band_cost(n: int, width: float) -> float:
    return n * (30 + 3 * width + width * width / 20)


class Cholesky:
    """The order of elimination for a pattern. It depends on nothing else."""

    def __init__(self, pattern: Sparsity) -> None:
        self.pattern, n = pattern, pattern.n
        self.band_order: Indices | None = None
        """One in which neighbours are near each other, unless they are so as they are numbered."""
        self._sparse_order: Indices | None = None
        self._width = int((pattern.columns - pattern.rows).max())
        if self._width > 2 * pattern.size / n:
            graph = pattern.matrix(np.ones(pattern.size, bool))
            order = reverse_cuthill_mckee(graph, symmetric_mode=True)
            rows, columns = _renumbered(pattern, order)
            if (width := int((columns - rows).max())) < self._width:
                self.band_order, self._width = order, width
        self._is_band = self._width <= WIDEST_BAND and n * self._width <= MOST_ENTRIES

    @functools.cached_property
    def cost(self) -> float:
        """That of one factor, or infinity if it would have more than `MOST_ENTRIES`."""
        n = self.pattern.n
        if self._is_band:
            return _band_cost(n, self._width)
        if math.isinf(rough_cost(n, self.pattern.size, self._width)):
            return math.inf
        self._sparse_order = self._minimum_degree(MOST_ORDERING_STEPS * self.pattern.size)
        if self._sparse_order is None:
            return math.inf
        _, places = self._reordered
        entries, work = graphs.count_fill(
            places.indptr, places.indices, MOST_ENTRIES, *np.empty((3, n), np.int32)
        )
        return 400 * n + 40 * entries + work / 2 if entries <= MOST_ENTRIES else math.inf

    def factor(self, entries: Array) -> Solve | None:
        """The solve with that matrix, or None if it is not positive definite."""
        return self._band(entries) if self._is_band else self._general(entries)

    @functools.cached_property
    def _band_places(self) -> tuple[Indices, Indices]:
        """The entries of one triangle, and where each goes in LAPACK's lower band."""
        rows, columns = _renumbered(self.pattern, self.band_order)
        triangle = np.flatnonzero(columns >= rows)
        return triangle, rows[triangle].astype(np.intp) * self._width + columns[triangle]

    def _band(self, entries: Array) -> Solve | None:
        (triangle, places), n = self._band_places, self.pattern.n
        band: Array = np.zeros(n * (self._width + 1))
        band[places] = entries[triangle]
        band = band.reshape(n, -1).T
        if self._width == 1:  # a chain, for which LAPACK's own routines are three times as fast
            pivots, below, failure = lapack.dpttrf(band[0], band[1, :-1])
            solve = functools.partial(lapack.dpttrs, pivots, below)
        else:
            factor, failure = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
            pivots, solve = factor[0], functools.partial(lapack.dpbtrs, factor, lower=True)
        if failure or not np.isfinite(pivots).all():
            return None
        return _in_order(self.band_order, lambda v: solve(v)[0])

    def _minimum_degree(self, most_steps: float) -> Indices | None:
        """Hubs would make the ordering quadratic in n, so they go last. They may be as many as
        have no more pairs than the matrix has entries."""
        pattern, degrees = self.pattern, self.pattern.degrees
        ranked = np.sort(degrees)[::-1]
        is_last = degrees > max(10 * np.median(degrees), ranked[: math.isqrt(pattern.size)][-1])
        is_kept = ~(is_last[pattern.rows] | is_last[pattern.columns])
        is_kept[pattern.diagonal] = False
        starts = np.append(0, np.cumsum(pattern.row_sums(1 * is_kept)))
        order = minimum_degree(starts, pattern.columns[is_kept], most_steps)
        return None if order is None else order[np.argsort(is_last[order], kind="stable")]

    @functools.cached_property
    def _reordered(self) -> tuple[Indices, scipy.sparse.csc_matrix]:
        """A minimum degree order, and the number of each entry at its place in that order."""
        pattern, n = self.pattern, self.pattern.n
        order = self._minimum_degree(math.inf) if self._sparse_order is None else self._sparse_order
        assert order is not None
        numbers = np.arange(pattern.size, dtype=np.int32)
        return order, scipy.sparse.csc_matrix((numbers, _renumbered(pattern, order)), (n, n))

    def _general(self, entries: Array) -> Solve | None:
        order, places = self._reordered
        parts = entries[places.data], places.indices, places.indptr
        matrix = scipy.sparse.csc_matrix(parts, places.shape)
        lu = superlu(splu, matrix, permc_spec="NATURAL", **_SYMMETRIC)
        # With pivots on the diagonal this is L D L', whose D shows the inertia.
        if lu is None or (lu.perm_r != lu.perm_c).any():
            return None
        L, pivots = lu.L, lu.U.diagonal()
        solve = _in_order(order[np.argsort(lu.perm_c)], functools.partial(substitute, L, pivots))
        return solve if (pivots > 0).all() else None


class DenseCholesky(Cholesky):
    def __init__(self, n: int) -> None:
        self.pattern = FullSparsity(n)

    def factor(self, entries: Array) -> Solve | None:
        try:
            return functools.partial(cho_solve, cho_factor(entries), check_finite=False)
        except ValueError:  # which includes LinAlgError
            return None


def analyse(matrix: Any, known: Cholesky | None = None) -> tuple[Cholesky, Array]:
    """The means to factor an array or a sparse matrix, and its entries. `known` may serve again."""
    if isinstance(matrix, np.ndarray):
        return DenseCholesky(len(matrix)), matrix
    pattern, entries = Sparsity.of(matrix)
    return known if known and pattern.equals(known.pattern) else Cholesky(pattern), entries


def _renumbered(pattern: Sparsity, order: Indices | None) -> tuple[Indices, Indices]:
    if order is None:
        return pattern.rows, pattern.columns
    ranks = np.empty(pattern.n, np.int32)
    ranks[order] = np.arange(pattern.n)
    return ranks[pattern.rows], ranks[pattern.columns]


def _in_order(order: Indices | None, solve: Solve) -> Solve:
    """`solve` is for the variables in that order. If there is one, it gets a copy."""

    def reordered(v: Array) -> Array:
        out = np.empty(len(v))
        out[order] = solve(v[order])
        return out

    return solve if order is None else reordered
