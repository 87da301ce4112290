"""The quasi-Newton matrix B of a step, as the parts of its inverse compact form H = H0 + W K W'."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.rows import compact
from lmbroyden._matrix.initial.nondiagonal import Factored, NonDiagonal
from lmbroyden._matrix.recursion import DIRECT, RANK_ONE
from lmbroyden._matrix.sparse.pattern import Mask
from lmbroyden._matrix.window import RollingWindow

raw = arrays.raw


class Metric:
    """B, in the `units` of the variables that give B0 a diagonal of ones. Here it is B = I."""

    def __init__(self, units: Array) -> None:
        self.units, self.rank = units, 0
        """The second is the number of columns of W."""
        self.W: Array = None  # type: ignore[assignment]
        """The window's vectors."""
        self.BW: Array = None  # type: ignore[assignment]
        """B0 times each."""
        self.N: Array = None  # type: ignore[assignment]
        """inv(K), as `inverse_middle` gives it."""
        self.B0: NonDiagonal | None = None
        self.entries: Matrix | None = None
        """Those of B0, if it is not diagonal and they are known."""

    def times(self, block: Array) -> Array:
        """B0 times a block. The result may be the block itself."""
        return block

    def restricted(self, pinned: Mask, added: Array | None) -> Callable[[Array], Array]:
        """Solves with B0 + diag(added) among the variables that are not pinned."""
        return functools.partial(_weighted, ~pinned / (1.0 if added is None else 1 + added))


class WindowMetric(Metric):
    def __init__(self, window: RollingWindow, factor: float) -> None:
        """B is that `factor` times the window's matrix."""
        B0, self._host = window.source.matrix, window.space.host
        is_diagonal = not isinstance(B0, NonDiagonal)
        self._roots = roots = np.sqrt(B0.diagonal() if is_diagonal else B0.rough_diagonal())  # type: ignore[attr-defined]
        Metric.__init__(self, arrays.zeros(len(roots)))
        unit, root, scale = raw(self.units), raw(roots), _root(factor * window.scale())
        for j in range(len(roots)):
            unit[j] = 1 / (root[j] * scale)
        if isinstance(B0, Factored):
            if isinstance(B0.array, np.ndarray) or B0.array.nnz > len(roots):
                self.B0, self.entries = B0, arrays.scaled(compact(B0.array), 1 / roots, 1 / roots)
        elif isinstance(B0, NonDiagonal):
            self.B0 = B0
        if window.count:
            self.N, weights = inverse_middle(window)
            ring = np.ascontiguousarray(self._host(window.rows))
            self.W = arrays.scaled_transpose(ring, 2 * window.first, weights, roots)
            self.BW, self.rank = self.times(self.W), len(weights)

    def times(self, block: Array) -> Array:
        if self.entries is not None:
            return arrays.times(self.entries, block)
        return block if self.B0 is None else self._each(self.B0.times, 1 / self._roots, block)

    def restricted(self, pinned: Mask, added: Array | None) -> Callable[[Array], Array]:
        if self.B0 is None:
            return Metric.restricted(self, pinned, added)
        added = np.zeros(len(pinned)) if added is None else added
        roots, is_whole = self._roots * ~pinned, not (pinned.any() or added.any())
        solve = self.B0.solve if is_whole else self.B0.restricted(pinned, added * roots * roots)
        return functools.partial(self._each, solve, roots)

    def _each(self, operation: Callable[[Any], Any], weights: Array, block: Array) -> Array:
        """The operation on each vector, with those weights on both sides."""
        vectors = np.ascontiguousarray(np.atleast_2d(block.T) * weights)
        for vector in vectors:
            vector[:] = self._host(operation(vector)) * weights
        return np.ascontiguousarray(vectors.T).reshape(block.shape)


def _weighted(weights: Array, block: Array) -> Array:
    return arrays.weighted(block, weights)


def _root(square: float) -> float:
    return math.sqrt(square) if square >= 0 else math.nan


def inverse_middle(window: RollingWindow) -> tuple[Array, Array]:
    """A symmetric N, and a weight for each of the window's live rows, to bring it to unit size.

    For the weighted rows, K is the leading block of inv(N). Where the Lagrangian is indefinite, H
    grows huge in the directions that the constraints shut out, and a product with K loses the rest
    to rounding. Its inverse needs no recursion. Inverting the paper's bordering of K leaves the
    Gram matrix, and one term for each phi that is not zero:

        inv(K) = -(products of each y with the rows up to its own) - diag(c s'y) + sum(u u' / v)

    Here c is the scale after the pair, and u is 1 / c on its s and 1 on its y. With
    b = tau s'Bs / s'y, v = (phi b + 1 - phi) / (phi b c s'y). SR1 has v = 0, so those terms are
    kept as a border.
    """
    rank, first, ring = 2 * window.count, 2 * window.first, len(window.gram)
    record = None if window.bfgs_only else window.recursion.record[: window.count]
    bordered = [] if record is None else np.flatnonzero(record[:, 0]).tolist()
    order, gamma = rank + len(bordered), float(window.source.gamma)
    N, weights = arrays.square(order), arrays.zeros(rank)
    entries, gram, weight = raw(N), raw(window.gram), raw(weights)
    for y in range(1, rank, 2):
        column = (first + y) % ring
        sy = gram[(column - 1) * ring + column]
        scale = gamma if record is None else float(record[y // 2, 1] * record[y // 2, 3])
        weight[y - 1], weight[y] = _root(scale / sy), _root(1 / (scale * sy))
        for i in range(y + 1):
            own = first + i if first + i < ring else first + i - ring
            entry = -gram[own * ring + column] * weight[y] * weight[i]
            entries[i * order + y] = entries[y * order + i] = entry
        entries[y * order + y] -= 1
    for row, j in enumerate(bordered, rank):
        phi, tau, kind, before = window.recursion.record[j]
        s = (first + 2 * j) % ring
        b = before * tau * window.recursion.own_square(DIRECT, j) / window.gram[s, s + 1]
        N[row, 2 * j : 2 * j + 2] = N[2 * j : 2 * j + 2, row] = 1
        N[row, row] = 0.0 if kind == RANK_ONE else (phi - 1) / (phi * b) - 1
    return N, weights
