"""Kernels on the small float64 arrays of the recursion. `dense.pyx` is this module's twin in C.

A vector has one entry for each row of the window, in the ring's order: 2 slot for s, and
2 slot + 1 for H0 y. `count` pairs are in use, from slot `first` round the ring.

`factors[side]` holds one middle matrix as two square layers, oldest pair first. In row j and
column i >= j, OWN has own_i' (matrix j) own_j and OTHER has own_i' other_j. The three entries of
pair j's symmetric 2-by-2 block are in `blocks[side, j]`. Both arrays have room for more pairs
than the ring, so that C can work on whole tiles.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from lmbroyden._checks import Array

OWN, OTHER = 0, 1


def zeros(rows: int, columns: int = -1) -> Array:
    """A vector, or a matrix."""
    return np.zeros(rows if columns < 0 else (rows, columns))


def padded(a: Array, rows: int, columns: int = -1) -> Array:
    """A vector or matrix that starts with `a`, and is zero elsewhere. A matrix may lose rows."""
    out, a = zeros(rows, columns), a[:rows]
    out[tuple(map(slice, a.shape))] = a
    return out


def column(a: Array, j: int, count: int, whole: bool) -> NDArray[Any]:
    """A copy of a[:count, j], as integers if they are `whole`."""
    return a[:count, j].astype(np.int64 if whole else np.float64)


def get(a: Array, i: int, j: int) -> float:
    """a[i, j], as a number whose division by zero is IEEE's."""
    return a[i, j]  # type: ignore[no-any-return]


def entry(v: Array, i: int) -> float:
    return v[i]  # type: ignore[no-any-return]


def put(a: Array, i: int, j: int, value: float) -> None:
    a[i, j] = value


def put_row(a: Array, i: int, row: tuple[float, ...]) -> None:
    """A row of ten numbers, as the history has."""
    a[i] = row


def dot(u: Array, v: Array, used: int) -> float:
    return float(u[:used].dot(v[:used]))


def mix(a: float, u: Array, b: float, v: Array, used: int) -> None:
    """v = a u + b v."""
    v[:used] = a * u[:used] + b * v[:used] if b else a * u[:used]


def times(matrix: Array, v: Array, used: int, out: Array) -> None:
    """out = matrix v, on the leading block of order `used`."""
    out[:used] = matrix[:used, :used].dot(v[:used])


def add_rank_two(matrix: Array, used: int, u: Array, p: Array, v: Array, q: Array) -> None:
    """matrix += u p' + v q', on the leading block of order `used`."""
    matrix[:used, :used] += np.column_stack([u, v]) @ np.array([p, q])


def set_products(gram: Array, row: int, products: Array, used: int, last: int, p: float) -> None:
    """Make `products`, less p times row `last` unless that is -1, a row and column of `gram`."""
    entries = products[:used] - p * gram[last, :used] if last >= 0 else products[:used]
    gram[row, :used] = gram[:used, row] = entries


def _own_rows(first: int, count: int, memory: int) -> NDArray[np.intp]:
    slots = (first + np.arange(count)) % memory
    return np.array([2 * slots, 2 * slots + 1])


def load_factors(gram: Array, first: int, start: int, count: int, factors: Array) -> None:
    """Start both sides from the Gram matrix, in the columns of the pairs from `start` on."""
    rows = _own_rows(first, count, len(gram) // 2)
    factors[:, OWN, :count, start:count] = gram[rows[:, :, None], rows[:, None, start:]]
    factors[:, OTHER, :count, start:count] = gram[rows[::-1, :, None], rows[:, None, start:]]


def pivot(factors: Array, side: int, j: int) -> float:
    """own_j' (matrix j) own_j."""
    return factors[side, OWN, j, j]  # type: ignore[no-any-return]


def eliminate(
    factors: Array, blocks: Array, side: int, j: int, count: int, a: float, b: float, c: float
) -> None:
    """Store pair j's block, and bring the row of the next pair up to date."""
    blocks[side, j] = a, b, c
    if j + 1 < count:
        _update_row(factors[side], blocks[side], j + 1, slice(j + 1, count))


def extend_factors(factors: Array, blocks: Array, side: int, new: int) -> None:
    """Bring the column of one `new` pair up to date, in O(M^2), to the same bits as `eliminate`."""
    for j in range(1, new + 1):
        _update_row(factors[side], blocks[side], j, slice(new, new + 1))


def _update_row(layers: Array, blocks: Array, j: int, columns: slice) -> None:
    """Apply the updates of the pairs before j. Unlike a sum, `cumsum` adds in one fixed order."""
    (a, b, c), (x, y) = blocks[:j].T[:, :, None], layers[:, :j, j, None]
    own, other = layers[:, :j, columns]
    terms = (a * x + b * y) * own + (b * x + c * y) * other
    layers[OWN, j, columns] += terms.cumsum(axis=0)[-1]


def apply_factors(
    factors: Array,
    blocks: Array,
    side: int,
    first: int,
    count: int,
    products: Array,
    weight: float,
    out: Array,
) -> None:
    """out = `weight` times one side's middle matrix times `products`, or each row of a stack.

    They are not one array.
    """
    if products.ndim == 2:
        for row, target in zip(products, out, strict=True):
            apply_factors(factors, blocks, side, first, count, row, weight, target)
        return
    own, other = factors[side, :, :count, :count]
    rows = _own_rows(first, count, len(products) // 2)
    p, q = products[rows[side]], products[rows[1 - side]]
    matrices = blocks[side, :count][:, [[0, 1], [1, 2]]]
    for j in range(count):
        u, v = matrices[j] @ (p[j], q[j])
        p[j + 1 :] += u * own[j, j + 1 :] + v * other[j, j + 1 :]
    for j in reversed(range(count)):
        later = p[j + 1 :]
        p[j], q[j] = matrices[j] @ (
            p[j] + own[j, j + 1 :] @ later,
            q[j] + other[j, j + 1 :] @ later,
        )
    out[:] = 0
    out[rows[side]], out[rows[1 - side]] = weight * p, weight * q


def apply_bfgs(
    gram: Array, first: int, count: int, c: float, products: Array, weight: float, out: Array
) -> None:
    """The same for the inverse side when every phi is 0, by Byrd, Nocedal and Schnabel's form.

    With R the upper triangle of S'Y and D its diagonal, the middle matrix is
    [[inv(R)' (c D + Y'H0 Y) inv(R), -inv(R)'], [-inv(R), 0]]. So it needs no rebuild, and of the
    Gram matrix only each y's products with the pairs up to its own.
    """
    s, y = _own_rows(first, count, len(gram) // 2)
    out[:] = 0
    if count and products.size:
        R, products, out = gram[s[:, None], y], np.atleast_2d(products).T, np.atleast_2d(out).T
        alpha, _ = lapack.dtrtrs(R, products[s])
        right = c * R.diagonal()[:, None] * alpha + gram[y[:, None], y] @ alpha - products[y]
        out[s], out[y] = weight * lapack.dtrtrs(R, right, trans=1)[0], -weight * alpha


def cholesky(G: Array) -> Array:
    """L with G = L L' and as few columns as G's rank allows, whatever the scales of its rows."""
    norms = np.sqrt(G.diagonal())
    norms[~(norms > 0)] = 1
    factor, order, rank, _ = lapack.dpstrf(G / norms / norms[:, None], lower=True)
    L = np.empty((len(G), rank))
    L[order - 1] = np.tril(factor)[:, :rank]
    L *= norms[:, None]
    return L


def woodbury(U: Array, KU: Array, used: int, k: Array) -> None:
    """k = inv(I + K U'U) k, given the rows of U and K times each. If that is singular, k = 0."""
    U, KU = U[:, :used], KU[:, :used]
    try:
        k[:used] -= np.linalg.solve(np.eye(len(U)) + U @ KU.T, U @ k[:used]) @ KU
    except np.linalg.LinAlgError:
        k[:] = 0


def padded_transpose(a: Array, columns: int) -> Array:
    """a', widened with zeros to that many columns."""
    out = np.zeros((a.shape[1], columns))
    out[:, : len(a)] = a.T
    return out
