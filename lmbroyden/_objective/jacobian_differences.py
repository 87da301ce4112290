"""A Jacobian by finite differences, which never leave the bounds."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._matrix.sparse.pattern import Indices, as_sparse
from lmbroyden._vectors.space import Box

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
        self._shape, self._box, self._eps = shape, box, eps
        self._step = self._pattern = None
        if step is not None:
            self._step = abs(_checks.real_array(f"finite_diff_rel_step of {name}", step)).ravel()
            if self._step.size not in (1, shape[1]) or not (self._step > 0).all():
                raise ValueError(f"finite_diff_rel_step of {name} must be 1 or n positive numbers")
        if sparsity is not None:
            what = f"finite_diff_jac_sparsity of {name}"
            if (given := as_sparse(what, sparsity)) is None:
                given = np.atleast_2d(_checks.real_array(what, sparsity))
            if given.shape != shape:
                raise ValueError(f"{what} has shape {given.shape}, but the Jacobian has {shape}")
            self._pattern = scipy.sparse.csc_array(given)
            self._pattern.sum_duplicates()

    @functools.cached_property
    def _colours(self) -> Indices:
        """For each column, the first group in which none of its rows is taken."""
        if (pattern := self._pattern) is None:
            return np.arange(self._shape[1])
        taken, colours = [0] * self._shape[0], []
        for rows in np.split(pattern.indices, pattern.indptr[1:-1]):
            used = functools.reduce(int.__or__, map(taken.__getitem__, rows := rows.tolist()), 0)
            colour = ~used & (used + 1)
            colours.append(colour.bit_length() - 1)
            for row in rows:
                taken[row] |= colour
        return np.array(colours)

    def estimate(
        self, fun: Callable[[Array], Array], x: Array, c: Array, widths: Array, scheme: str
    ) -> Matrix:
        """`widths` are the variables' longest steps."""
        share = self._eps ** (1 / 3 if scheme == "3-point" else 1 / 2)
        share = share if self._step is None else self._step
        sizes = np.maximum(abs(x), np.minimum(widths, 1.0))
        sizes[sizes == 0] = 1
        is_free = self._box.lower < self._box.upper
        J = self._columns(fun, x, c, share * sizes * is_free, scheme)
        with np.errstate(all="ignore"):
            # Rounding in a row's terms is the error of every change of that row.
            terms = abs(J) @ sizes + abs(c)
            effects = (1 / np.where(terms > 0, terms, 1.0)) @ abs(J) * sizes
            widest = np.maximum(widths, 1.0)
            is_faint = (sizes < SMALL * widest) & (effects < FAINT / len(x))
            sizes = np.where(is_faint, np.minimum(sizes / effects, widest), sizes)
        if (is_lost := is_free & (is_faint | ~np.isfinite(effects))).any():
            again = self._columns(fun, x, c, -share * sizes * is_lost, scheme)
            if isinstance(J, np.ndarray):
                J[:, is_lost] = again[:, is_lost]
            else:
                J.data = np.where(np.repeat(is_lost, np.diff(J.indptr)), again.data, J.data)
        return J

    def _columns(
        self, fun: Callable[[Array], Array], x: Array, c: Array, steps: Array, scheme: str
    ) -> Matrix:
        """Those whose step is not zero. The others are left zero."""
        if scheme == "cs":
            tiny = 1e-20 * abs(steps)
            return self._quotients(lambda z: fun(z).imag, x + 0j, x + 1j * tiny, tiny)
        lower, upper, reach = self._box.lower, self._box.upper, 2 if scheme == "3-point" else 1
        above, below = upper - x, x - lower
        is_central = np.minimum(above, below) >= abs(steps)
        roomier = np.where(above > below, 1.0, -1.0) * np.maximum(above, below) / reach
        steps = np.where(
            is_central, steps, np.copysign(np.minimum(abs(steps), abs(roomier)), roomier)
        )

        def slopes(moves: Array) -> tuple[Matrix, Array]:
            ends = np.clip(x + moves, lower, upper)
            ends = ends if self._eps < 1e-10 else ends.astype(np.float32).astype(float)
            return self._quotients(lambda z: fun(z) - c, x, ends, ends - x), ends - x

        first, a = slopes(steps)
        if scheme == "2-point":
            return first
        second, b = slopes(np.where(is_central, -steps, 2 * steps))
        with np.errstate(all="ignore"):
            weights = np.where(a == b, 1.0, b / (b - a))  # the slope of the parabola at x
            if isinstance(first, np.ndarray):
                return second + weights * (first - second)
            first.data += np.repeat(1 - weights, np.diff(first.indptr)) * (second.data - first.data)
        return first

    def _quotients(
        self, change: Callable[[Array], Array], x: Any, ends: Any, moves: Array
    ) -> Matrix:
        pattern, colours = self._pattern, self._colours
        changes = np.zeros((colours.max() + 1, self._shape[0]))
        for colour in np.unique(colours[moves != 0]):
            changes[colour] = change(np.where(colours == colour, ends, x))
        with np.errstate(all="ignore"):
            inverse = np.where(moves == 0, 0.0, 1 / moves)
            if pattern is None:
                return changes.T * inverse
            columns = np.repeat(np.arange(len(x)), np.diff(pattern.indptr))
            entries = changes[colours[columns], pattern.indices] * inverse[columns]
        return scipy.sparse.csc_array((entries, pattern.indices, pattern.indptr), self._shape)
