"""Kernels on the arrays of a run with constraints. `arrays.pyx` is this module's twin in C.

On a small problem, each call of NumPy's costs more than its arithmetic. So the compiled modules
here work through these, and write what branches as a loop over `raw` entries.

Every array is C-contiguous. A *block* is a vector, or a matrix with a vector in each column.
"""

from __future__ import annotations

import copy
from typing import Any, TypeAlias

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._matrix.sparse.pattern import Indices, Mask

Matrix: TypeAlias = Any
"""A NumPy array, or a sparse one in compressed rows with indices of 32 bits."""


def raw(v: Array) -> Any:
    """The entries in a row, for a loop. Compiled, it is a pointer: a name must hold v meanwhile."""
    return v.reshape(-1)


def flags(marks: Mask) -> Any:
    """`raw`, for a mask."""
    return marks


def places(indices: Indices) -> Any:
    """`raw`, for indices."""
    return indices


def zeros(n: int) -> Array:
    return np.zeros(n)


def mask(n: int) -> Mask:
    return np.zeros(n, bool)


def indices(n: int) -> Indices:
    return np.zeros(n, np.intp)


def square(n: int) -> Array:
    return np.zeros((n, n))


# Entry by entry.


def plus(u: Array, v: Array, a: float = 1.0) -> Array:
    """u + a v."""
    return u + a * v


def add(out: Array, v: Array, a: float = 1.0) -> None:
    """out += a v, for blocks."""
    out += a * v


def multiple(a: float, v: Array) -> Array:
    return a * v


def quotient(u: Array, v: Array) -> Array:
    return u / v


def weighted(block: Array, weights: Array) -> Array:
    """diag(weights) block."""
    return block * (weights if block.ndim == 1 else weights[:, None])


def masked(v: Array, kept: Array | Mask) -> Array:
    """v, with zeros where `kept` is zero or False."""
    return np.where(kept, v, 0.0)


def copy_rows(block: Array, marks: Mask, out: Array) -> None:
    out[marks] = block[marks]


def zero_block(n: int, like: Array) -> Array:
    """One of n rows, with as many vectors as `like` has."""
    return np.zeros((n, *like.shape[1:]))


# Reductions.


def dot(u: Array, v: Array) -> float:
    return u.dot(v)  # type: ignore[no-any-return]


def largest(v: Array) -> float:
    """The max norm. It is NaN if an entry is."""
    return abs(v).max(initial=0.0)  # type: ignore[no-any-return]


def has_any(v: Array | Mask) -> bool:
    return bool(v.any())


def count(marks: Mask) -> int:
    return int(np.count_nonzero(marks))


def is_finite(A: Matrix) -> bool:
    """Whether all the entries of a vector or a matrix are."""
    return bool(np.isfinite(A if isinstance(A, np.ndarray) else A.data).all())


def are_equal(u: Array | Mask, v: Array | Mask) -> bool:
    return np.array_equal(u, v)


# Matrices.


def times(A: Matrix, block: Array) -> Array:
    return np.ascontiguousarray(A @ block)


def transposed_times(A: Matrix, block: Array) -> Array:
    return np.ascontiguousarray(A.T @ block)


def absolute_times(A: Matrix, v: Array) -> Array:
    """|A| |v|."""
    return times(abs(A), abs(v))


def absolute_transposed_times(A: Matrix, v: Array) -> Array:
    return transposed_times(abs(A), abs(v))


def norms(A: Matrix, units: Array) -> Array:
    """The length of each row of A diag(units)."""
    return np.sqrt(times(A * A, units * units))


def scaled(A: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) A diag(columns)."""
    if isinstance(A, np.ndarray):
        return A * columns * rows[:, None]
    twin = copy.copy(A)  # which shares the pattern, and spares SciPy's checks of it
    twin.data = A.data * columns[A.indices] * np.repeat(rows, np.diff(A.indptr))
    return twin


def scaled_transpose(A: Array, first: int, rows: Array, columns: Array) -> Array:
    """The transpose of `scaled`, for as many rows of a dense A, from the `first` round the ring."""
    return np.ascontiguousarray(scaled(A[(first + np.arange(len(rows))) % len(A)], rows, columns).T)
