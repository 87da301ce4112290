"""A Jacobian by finite differences, which never leave the bounds."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.rows import compact
from lmbroyden._matrix.sparse.pattern import Indices, as_sparse
from lmbroyden._vectors.quiet import Quiet
from lmbroyden._vectors.space import Box

raw = arrays.raw

SMALL = 1e-2
"""A variable below this share of its longest step, or of 1, may be small by chance or by its units.
Its step is taken for the second, and again for the first if rounding has swallowed it."""
FAINT = 1e-3
"""That is if no row changed by this share of what a variable of its own size would bring."""


class JacobianDifferences:
    """Columns that share no row of the `sparsity` move together, as Curtis, Powell and Reid did."""

    def __init__(
        self, name: str, shape: tuple[int, int], box: Box, eps: float, step: Any, sparsity: Any
    ) -> None:
        self._box, self._eps = Box(compact(box.lower), compact(box.upper)), eps
        self._ones, self._shares = np.ones(shape[0]), None
        self._pattern: Any = None
        self._colours: Any = None
        if step is not None:
            shares = abs(_checks.real_array(f"finite_diff_rel_step of {name}", step)).ravel()
            if shares.size not in (1, shape[1]) or not (shares > 0).all():
                raise ValueError(f"finite_diff_rel_step of {name} must be 1 or n positive numbers")
            self._shares = np.resize(shares, shape[1])
        if sparsity is not None:
            what = f"finite_diff_jac_sparsity of {name}"
            if (given := as_sparse(what, sparsity)) is None:
                given = np.atleast_2d(_checks.real_array(what, sparsity))
            if given.shape != shape:
                raise ValueError(f"{what} has shape {given.shape}, but the Jacobian has {shape}")
            columns = scipy.sparse.csc_array(given, copy=True)
            columns.sum_duplicates()
            self._pattern, self._colours = compact(columns), _colour(columns)

    def estimate(
        self, fun: Callable[[Array], Array], x: Array, c: Array, widths: Array, scheme: str
    ) -> Matrix:
        """`widths` are the variables' longest steps."""
        shares = self._shares
        if shares is None:
            shares = np.empty(len(x))
            shares.fill(self._eps ** (1.0 / 3 if scheme == "3-point" else 0.5))
        sizes = _sizes(x, widths, self._box)
        J = self._columns(fun, x, c, arrays.weighted(sizes, shares), scheme)
        with Quiet():
            sizes = _second_sizes(J, c, sizes, widths)
        if arrays.has_any(sizes):
            again = self._columns(fun, x, c, -shares * sizes, scheme)
            if isinstance(J, np.ndarray):
                return np.where(sizes != 0, again, J)
            J.data = np.where(sizes[J.indices] != 0, again.data, J.data)
        return J

    def _columns(
        self, fun: Callable[[Array], Array], x: Array, c: Array, steps: Array, scheme: str
    ) -> Matrix:
        """Those whose step is not zero. The others are left zero."""
        if scheme == "cs":
            tiny = 1e-20 * abs(steps)
            return self._quotients(fun, x + 0j, c, x + 1j * tiny, tiny)
        first_steps, second_steps = _fitted(x, steps, self._box, 2 if scheme == "3-point" else 1)
        first, a = self._slopes(fun, x, c, first_steps)
        if scheme == "2-point":
            return first
        second, b = self._slopes(fun, x, c, second_steps)
        with Quiet():
            weights = np.where(a == b, 1.0, b / (b - a))  # the slope of the parabola at x
            if isinstance(first, np.ndarray):
                return second + weights * (first - second)
            first.data += (1 - weights)[first.indices] * (second.data - first.data)
        return first

    def _slopes(
        self, fun: Callable[[Array], Array], x: Array, c: Array, steps: Array
    ) -> tuple[Matrix, Array]:
        """With the moves that those steps come to."""
        ends = np.minimum(np.maximum(x + steps, self._box.lower), self._box.upper)
        ends = ends if self._eps < 1e-10 else ends.astype(np.float32).astype(float)
        moves = ends - x
        return self._quotients(fun, x, c, ends, moves), moves

    def _quotients(
        self, fun: Callable[[Array], Array], x: Any, c: Array, ends: Any, moves: Array
    ) -> Matrix:
        pattern, colours, is_complex = self._pattern, self._colours, x.dtype == complex
        moved = moves.nonzero()[0]
        changes = np.zeros((len(x) if pattern is None else colours.max() + 1, len(c)))
        for colour in (moved if pattern is None else np.unique(colours[moved])).tolist():
            point, group = x.copy(), colour if pattern is None else colours == colour
            point[group] = ends[group]
            changes[colour] = fun(point).imag if is_complex else fun(point)
        with Quiet():
            if not is_complex:
                changes -= c
            inverse = arrays.masked(np.reciprocal(moves), moves)
            if pattern is None:
                return arrays.scaled_transpose(changes, 0, inverse, self._ones)
            rows, columns = np.repeat(np.arange(len(c)), np.diff(pattern.indptr)), pattern.indices
            entries = changes[colours[columns], rows] * inverse[columns]
        return scipy.sparse.csr_array((entries, columns, pattern.indptr), pattern.shape)


def _colour(pattern: Any) -> Indices:
    """For each of those compressed columns, the first group in which none of its rows is taken."""
    taken, colours = [0] * pattern.shape[0], []
    for column in np.split(pattern.indices, pattern.indptr[1:-1]):
        rows = column.tolist()
        used = functools.reduce(operator.or_, [taken[row] for row in rows], 0)
        colour = ~used & (used + 1)
        colours.append(colour.bit_length() - 1)
        for row in rows:
            taken[row] |= colour
    return np.array(colours)


def _sizes(point: Array, widths: Array, box: Box) -> Array:
    """That of each variable, or 0 if it is fixed."""
    sizes = arrays.zeros(len(point))
    size, x, width = raw(sizes), raw(point), raw(widths)
    lower, upper = raw(box.lower), raw(box.upper)
    for j in range(len(point)):
        if lower[j] < upper[j]:
            size[j] = max(abs(x[j]), min(width[j], 1.0)) or 1.0
    return sizes


def _second_sizes(J: Matrix, values: Array, sizes: Array, widths: Array) -> Array:
    """For the columns that rounding has swallowed, or that are not finite. The others get 0."""
    weights = arrays.absolute_times(J, sizes)
    weight, c = raw(weights), raw(values)
    for i in range(len(values)):  # rounding in a row's terms is the error of each of its changes
        terms = weight[i] + abs(c[i])
        weight[i] = 1 / terms if terms > 0 else 1.0
    effects, seconds = arrays.absolute_transposed_times(J, weights), arrays.zeros(len(sizes))
    per_unit, second, size, width = raw(effects), raw(seconds), raw(sizes), raw(widths)
    for j in range(len(sizes)):
        effect, widest = per_unit[j] * size[j], max(width[j], 1.0)
        if not math.isfinite(effect):
            second[j] = size[j]
        elif 0 < size[j] < SMALL * widest and effect < FAINT / len(sizes):
            second[j] = min(size[j] / effect, widest)
    return seconds


def _fitted(point: Array, steps: Array, box: Box, reach: int) -> tuple[Array, Array]:
    """Two steps for each variable within its bounds: to both sides, or `reach` to the roomier."""
    firsts, seconds = steps.copy(), arrays.multiple(-1, steps)
    first, second, x = raw(firsts), raw(seconds), raw(point)
    lower, upper = raw(box.lower), raw(box.upper)
    for j in range(len(point)):
        above, below = upper[j] - x[j], x[j] - lower[j]
        if not min(above, below) >= abs(first[j]):
            length = min(abs(first[j]), max(above, below) / reach)
            first[j] = length if above > below else -length
            second[j] = 2 * first[j]
    return firsts, seconds
