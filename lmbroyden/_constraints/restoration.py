"""Feasibility restoration: where the steps cannot meet the constraints, f is set aside.

    minimize |r|^2 / 2    over x and r,    with    lower <= c(x) - scale * r <= upper

Those constraints can always be met, and the same solver minimizes that, with its convergence check.
So it leaves a stationary point of the violation that is no minimum, as at a zero Jacobian. The
user's objective is not called.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse

from lmbroyden._checks import Array
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.rows import Rows, Values, stack
from lmbroyden._matrix.sparse.pattern import Mask
from lmbroyden._solver.options import Options
from lmbroyden._termination.reasons import SUCCESSES, Reason
from lmbroyden._vectors.backend import memory_space
from lmbroyden._vectors.space import Box

if TYPE_CHECKING:
    from lmbroyden._constraints.driver import ConstrainedDriver

MOST_ITERATIONS = 300
"""A violation that falls more slowly is left to the steps with f again."""
LEAST_SCALE = 1e-3
"""A row's unit is its change over the variables' sizes, or this share of its violation if more."""
RESCALINGS = 4
"""It is minimized so often at most. Scales that have not settled by then may alternate."""
SAME_SCALES = 0.05
"""They have settled if the violated rows' change alike to this share, which hardly moves x."""
PROXIMITY = 1e-3
"""B0 starts at this for a move of x by its sizes, and at 1 for r: nearly a Gauss-Newton step."""
IN_CONFLICT = 1e-3
"""A row or a bound has a part in a conflict if it pulls with this share of the strongest."""


class Relaxed(Rows):
    """The rows, in x and r. Those that are `hard` get no r."""

    def __init__(self, rows: Rows, hard: Mask, scale: Array, n: int) -> None:
        super().__init__(rows.lower, rows.upper, rows.is_linear, rows.eps)
        self._rows, self._n, soft = rows, n, np.flatnonzero(~hard)
        self.accuracy, self.is_given, self.noise = rows.accuracy, rows.is_given, rows.noise
        places = soft, np.arange(len(soft))
        shape = len(hard), len(soft)
        self._columns = stack([scipy.sparse.csr_array((-scale[soft], places), shape)])
        self._last = np.zeros(0), np.zeros(0)

    def own_values(self, z: Array) -> Array:
        """c(x), for x and r."""
        if not np.array_equal(x := z[: self._n].copy(), self._last[0]):
            self._last = x, self._rows.values(x)
        return self._last[1]

    def values(self, x: Array) -> Array:
        return np.asarray(self.own_values(x) + self._columns @ x[self._n :])

    def jacobian(self, x: Array, c: Array, widths: Array) -> Matrix:
        J = self._rows.jacobian(x[: self._n], self.own_values(x), widths[: self._n])
        if isinstance(J, np.ndarray) and isinstance(self._columns, np.ndarray):
            return stack([np.hstack([J, self._columns])])
        return stack([scipy.sparse.hstack(list(map(scipy.sparse.csr_array, (J, self._columns))))])

    def refine(self, wrong: Mask | None = None) -> bool:
        return self._rows.refine(wrong)


class Restored(NamedTuple):
    x: Array
    reason: Reason | None = None
    """`INFEASIBLE` or `WRONG_GRADIENT`, if it has found that."""
    blamed: Mask | None = None
    """The rows that conflict, or are wrong, and last whether a bound has a part in it."""


def restore(outer: ConstrainedDriver, box: Box, share: float) -> Restored:
    """From that driver's x, within the box, until it is feasible or that `share` of r is left.

    Where the violation is least depends on the rows' scales. So those are taken there, in turn.
    """
    at, rows, sizes = outer.step.at, outer.rows, outer.termination.sizes()
    scale = _scale(rows, at, sizes)
    for _ in range(RESCALINGS):
        found = _minimize(outer, at, scale, box, share)
        if found.reason is not Reason.INFEASIBLE:
            break
        at = Values(found.x, rows.values(found.x))
        at.J = rows.jacobian(at.x, at.c, sizes)
        old, scale = scale, _scale(rows, at, sizes)
        if np.ptp(np.log(scale / old)[rows.excess(at.c) != 0]) < SAME_SCALES:
            break
    return found


def _scale(rows: Rows, at: Values, sizes: Array) -> Array:
    scale = np.maximum(at.norms(sizes), LEAST_SCALE * abs(rows.excess(at.c)))
    return np.where(scale > 0, scale, np.maximum(abs(at.c), 1.0))


def _minimize(
    outer: ConstrainedDriver, at: Values, scale: Array, box: Box, share: float
) -> Restored:
    rows, sizes, tolerance = outer.rows, outer.termination.sizes(), outer.termination.tolerance()
    excess, n = rows.excess(at.c), len(at.x)
    hard = outer.step.hard_rows() & (abs(excess) <= tolerance)
    relaxed, r = Relaxed(rows, hard, scale, n), (excess / scale)[~hard]
    tolerance = np.maximum(tolerance, share * abs(r).max() * scale)
    space = memory_space(n + len(r), np.float64 if rows.eps < 1e-10 else np.float32)

    def joined(x: Array, rest: Array | float) -> Array:
        return np.append(x, np.broadcast_to(rest, len(r))).astype(space.dtype)

    seconds = outer.options.max_time - outer.elapsed()
    options = Options(initial="diagonal", maxiter=MOST_ITERATIONS, max_time=seconds)
    wider = Box(joined(box.lower, -math.inf), joined(box.upper, math.inf))
    inner = type(outer)(space, joined(at.x, r), wider, options, relaxed)
    inner.is_restoring = True
    inner.matrix.reset(joined(sizes * sizes / PROXIMITY, 1.0))
    # It may start at its minimum, so it takes its scales from the outer run.
    inner.step.longest_steps[:] = joined(sizes, abs(r).max())
    inner.termination.progress.decrease = float(r @ r) / 2
    while inner.reason is None:
        z = space.host(inner.trial.x)
        if (abs(rows.excess(relaxed.own_values(z))) <= tolerance).all():
            return Restored(z[:n].copy())
        inner.trial.g[:n], inner.trial.g[n:] = 0, z[n:]
        inner.tell_objective(float(z[n:] @ z[n:]) / 2)
        inner.check_time()
    if inner.reason is Reason.WRONG_GRADIENT and inner.blamed is not None:
        return Restored(at.x, inner.reason, inner.blamed > 0)
    step, is_least = inner.step, inner.reason in (*SUCCESSES, Reason.NONSMOOTH)
    if not (is_least and abs(step.at.x[n:]).max() > inner.termination.criteria.rtol()):
        return Restored(step.at.x[:n])
    bounds = abs(space.host(inner.current.g) - space.host(step.g))[:n] * sizes
    pulls = np.append(abs(step.multipliers) * scale, bounds.max())
    return Restored(step.at.x[:n], Reason.INFEASIBLE, pulls > IN_CONFLICT * pulls.max())
