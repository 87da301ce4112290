"""The sparsity pattern: where a symmetric matrix may have entries."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._fields.entries import Entries, require
from lmbroyden._matrix.sparse import graphs

Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


class Sparsity:
    """It is symmetric and has the whole diagonal. A matrix on it is an array of its entries.

    Entry k is at (`rows[k]`, `columns[k]`), in the order of compressed sparse rows.
    """

    def __init__(self, n: int, rows: Indices, columns: Indices) -> None:
        """Those places, which may repeat, with their mirror images and the diagonal."""
        every = np.arange(n)
        keys = np.concatenate([_keys(rows, columns), _keys(columns, rows), _keys(every, every)])
        keys.sort()
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self.n, self.size = n, len(keys)
        self.rows: Indices = (keys >> 32).astype(np.int32)
        self.columns: Indices = keys.astype(np.int32)
        self.degrees: Indices = np.bincount(self.rows).astype(np.int32)
        self.indptr: Indices = np.append(np.int32(0), self.degrees).cumsum(dtype=np.int32)
        self.diagonal: Indices = np.flatnonzero(self.rows == self.columns)
        """Which entries are on the diagonal."""

    @classmethod
    def of(cls, matrix: Any) -> tuple[Sparsity, Array]:
        """That of a SciPy sparse matrix, stored zeros included, and its entries on it."""
        given = matrix.tocoo()
        pattern = cls(matrix.shape[0], given.row, given.col)
        places = pattern.find(given.row, given.col)
        return pattern, np.asarray(np.bincount(places, given.data, pattern.size), float)

    def equals(self, other: Any) -> bool:
        same_rows = np.array_equal(self.rows, other.rows)
        return same_rows and np.array_equal(self.columns, other.columns)

    def find(self, rows: Indices, columns: Indices) -> Indices:
        """Which entries are at those places of the pattern."""
        return np.searchsorted(_keys(self.rows, self.columns), _keys(rows, columns))

    def has(self, rows: Indices, columns: Indices) -> bool:
        found = self.find(rows, columns)  # none is beyond the last diagonal entry
        return bool(((self.rows[found] == rows) & (self.columns[found] == columns)).all())

    def matrix(self, entries: NDArray[Any]) -> Any:
        return scipy.sparse.csr_matrix((entries, self.columns, self.indptr), (self.n, self.n))

    def row_sums(self, entries: NDArray[Any]) -> NDArray[Any]:
        return np.add.reduceat(entries, self.indptr[:-1])

    def joined(self, rows: Indices, columns: Indices) -> Sparsity:
        """With those places too. It is this very pattern if it has them all."""
        more = Sparsity(
            self.n, np.concatenate([self.rows, rows]), np.concatenate([self.columns, columns])
        )
        return more if more.size > self.size else self

    @cached_property
    def mirror(self) -> Indices:
        """For each entry (i, j), which one is (j, i)."""
        return np.asarray(self.matrix(np.arange(self.size, dtype=np.int32)).tocsc().data)

    def colour(self, needed: Mask) -> Indices:
        """A colour for each column, or -1, such that the `needed` entries can be read off.

        When all the variables of a colour move at once, entry (i, j) or its mirror image is then
        the only cause of its row's change. This is Powell and Toint's symmetric form of Curtis,
        Powell and Reid's grouping. Long rows go first: once a shared parameter's column is known,
        so is its row, and that no longer keeps the other columns apart.
        """
        colours, touched, claimed = np.full((3, self.n), -1, np.int32)
        is_long = self.degrees > 2 * quantile(self.degrees, 0.5)
        queue = np.argsort(-self.degrees * is_long, kind="stable").astype(np.int32)
        graph, left = (self.indptr, self.columns, self.mirror), needed.astype(np.int32)
        graphs.colour_columns(*graph, queue, left, colours, touched, claimed)
        return np.asarray(colours)


class FullSparsity(Sparsity):
    """That of a dense array, which is its own entries. It serves only to factor and to shift."""

    def __init__(self, n: int) -> None:
        self.n, every = n, np.arange(n)
        self.rows, self.columns = every[:, None], every[None, :]
        self.diagonal = every, every  # type: ignore[assignment]

    def matrix(self, entries: NDArray[Any]) -> Any:
        return entries

    def row_sums(self, entries: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(entries.sum(axis=1))


def _keys(rows: Indices, columns: Indices) -> Indices:
    """Numbers that order those places by row, and then by column."""
    return rows.astype(np.int64) << 32 | columns


def quantile(values: NDArray[Any], share: float) -> float:
    """NumPy's, whose set-up takes as long as three iterations of a small problem."""
    place = share * (len(values) - 1)
    below, above = math.floor(place), math.ceil(place)
    low, high = np.partition(values, (below, above))[[below, above]].tolist()
    return float(low + (place - below) * (high - low) if low < high else high)


def as_sparse(name: str, given: Any) -> Any:
    """A real SciPy matrix from a sparse one of SciPy's or PyTorch's; otherwise None."""
    if "sparse" in str(getattr(given, "layout", "")):
        tensor = given.to_sparse_coo().coalesce()
        if tensor.ndim != 2 or tensor.dense_dim():
            raise ValueError(
                f"{name} is a sparse tensor, so it needs exactly two sparse dimensions"
            )
        values, places = tensor.values(), _checks.as_numpy(tensor.indices())
        values = _checks.real_array(name, values if values.is_complex() else values.double())
        return scipy.sparse.coo_matrix((values, tuple(places)), tuple(tensor.shape))
    if not scipy.sparse.issparse(given):
        return None
    if given.dtype.kind == "c":
        raise _checks.complex_error(name)
    return given


def read(name: str, given: Any, n: int) -> Sparsity:
    """The option of that name: a sparse matrix's stored entries, or an array's nonzero ones."""
    sparse = as_sparse(name, given)
    given = _checks.real_array(name, given) if sparse is None else sparse
    if given.shape != (n, n):
        raise ValueError(
            f"{name} has shape {given.shape}, but there are {n} variables: give an {n}-by-{n} "
            "matrix, dense or sparse, that is nonzero where the Hessian may be"
        )
    places = scipy.sparse.coo_matrix(given)
    return Sparsity(n, places.row, places.col)


def save(key: str, pattern: Sparsity | None) -> dict[str, Any]:
    """One triangle, as the places i n + j."""
    if pattern is None:
        return {key: None}
    upper = pattern.rows < pattern.columns
    return {key: pattern.rows[upper].astype(np.int64) * pattern.n + pattern.columns[upper]}


def load(key: str, entries: Entries, n: int) -> Sparsity | None:
    if entries.is_null(key):
        return None
    places = entries.integers(key).astype(np.int64)
    require(((places >= 0) & (places < n * n)).all(), f"{key} has a place outside the matrix")
    return Sparsity(n, *np.divmod(places, n))
