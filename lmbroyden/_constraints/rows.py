"""The constraints as the solver sees them: one stack of rows, and their values at a point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.ordering import Orderings
from lmbroyden._matrix.sparse.pattern import Mask

raw, flags = arrays.raw, arrays.flags

SMALL_MATRIX = 10_000
"""Up to this many entries, a product with all of them costs less than to build a sparse matrix."""
DENSE_SHARE = 0.2
"""Above this share of nonzeros, BLAS outruns a sparse factor."""
SPACINGS = 4.0
"""A row is rounded by about this many times eps and the size of its terms."""
LOUDEST = 1e-6
"""Noise excuses at most this share of them, or the rounding of terms of size one that cancel. What
seemed noise far away may be a real violation."""


def stack(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks, one below the other, in the form that is cheaper to work with."""
    size = sum([b.shape[0] for b in blocks])
    size *= blocks[0].shape[1]
    if size <= SMALL_MATRIX or sum(map(_count_nonzero, blocks)) > DENSE_SHARE * size:
        if len(blocks) == 1:
            return as_dense(blocks[0]).copy()
        return compact(np.concatenate([as_dense(block) for block in blocks]))
    parts = [compact(scipy.sparse.csr_array(b) if isinstance(b, np.ndarray) else b) for b in blocks]
    return parts[0] if len(parts) == 1 else compact(scipy.sparse.vstack(parts))


def _count_nonzero(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz)


def as_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray(order="C")


def compact(matrix: Matrix) -> Matrix:
    """Any array or sparse matrix, in the layout that the kernels take. It may share memory."""
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix, float)
    if not isinstance(matrix, scipy.sparse.csr_array):
        matrix = scipy.sparse.csr_array(matrix)
    parts = (
        np.ascontiguousarray(matrix.data, float),
        np.ascontiguousarray(matrix.indices, np.int32),
        np.ascontiguousarray(matrix.indptr, np.int32),
    )
    is_same = parts[0] is matrix.data and parts[1] is matrix.indices and parts[2] is matrix.indptr
    return matrix if is_same else scipy.sparse.csr_array(parts, matrix.shape)


class Values:
    """What is known at x, in float64 on the host: f and its gradient g, c and its Jacobian J."""

    def __init__(self, x: Array, c: Array) -> None:
        self.x, self.c, self.f = x, c, math.nan
        self.g: Array = None  # type: ignore[assignment]
        self.J: Matrix = None
        self._terms: Array | None = None

    def again(self) -> Values:
        """The same values, for derivatives that are to be taken anew."""
        twin = Values(self.x, self.c)
        twin.f, twin.g = self.f, self.g
        return twin

    def norms(self, units: Array) -> Array:
        """The length of each row of J, with the variables in those units."""
        return arrays.norms(self.J, units)

    def terms(self) -> Array:
        """The size of what each row is summed from, which its rounding is in proportion to."""
        if self._terms is None:
            self._terms = arrays.absolute_times(self.J, self.x)
            terms, c = raw(self._terms), raw(self.c)
            for i in range(len(self.c)):
                terms[i] += abs(c[i])
        return self._terms

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        gradient = arrays.transposed_times(self.J, multipliers)
        arrays.add(gradient, self.g)
        return gradient


class Rows:
    """lower <= c(x) <= upper. A subclass evaluates c and its Jacobian."""

    def __init__(self, lower: Array, upper: Array, is_linear: Mask, eps: float) -> None:
        self.lower, self.upper, self.is_linear, self.eps = lower, upper, is_linear, eps
        self.count, self.is_curved = len(lower), ~is_linear
        self.all = is_linear | self.is_curved
        self.accuracy = arrays.multiple(eps, self.is_curved.astype(float))
        """The relative error of each row of the Jacobian."""
        self.is_given = arrays.mask(self.count)
        """The rows whose Jacobian comes from code, which may be wrong."""
        self.orderings = Orderings()
        self.noise = arrays.zeros(self.count)
        """The error of each row beyond rounding, as far as it has shown."""

    def values(self, x: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, x: Array, c: Array, widths: Array) -> Matrix:
        """`widths` are the variables' longest steps, for finite differences."""
        raise NotImplementedError

    def refine(self, wrong: Mask | None = None) -> bool:
        """Make the Jacobian more accurate, or replace its `wrong` rows. False if it cannot be."""
        return False

    def excess(self, c: Array) -> Array:
        """By how much each row is above its upper limit, or if negative below its lower one."""
        out = arrays.zeros(self.count)
        excess, value, lower, upper = raw(out), raw(c), raw(self.lower), raw(self.upper)
        for i in range(self.count):
            excess[i] = value[i] - min(max(value[i], lower[i]), upper[i])
        return out

    def violation(self, c: Array) -> float:
        return float(arrays.largest(self.excess(c)))

    def hold(self, c: Array, tolerance: Array, among: Mask) -> bool:
        """Whether no row `among` those misses by more than its tolerance."""
        value, lower, upper = raw(c), raw(self.lower), raw(self.upper)
        allowed, counts = raw(tolerance), flags(among)
        for i in range(self.count):
            miss = max(value[i] - upper[i], lower[i] - value[i])
            if counts[i] and not miss <= allowed[i]:
                return False
        return True

    def rounding(self, at: Values) -> Array:
        """A violation this small counts as none."""
        out = arrays.zeros(self.count)
        rounding, terms, noise = raw(out), raw(at.terms()), raw(self.noise)
        share = float(SPACINGS * self.eps)
        for i in range(self.count):
            rounding[i] = share * terms[i] + min(noise[i], max(LOUDEST * terms[i], share))
        return out
