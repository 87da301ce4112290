"""The linear system of a step: the quasi-Newton matrix B, bordered by active rows of the Jacobian.

    [ B + diag(added)   J'              ] [ d ]   [ r ]
    [ J                 -diag(softness) ] [ m ] = [ b ]        with some entries of d given

Only the system with B0 in B's place is factored. The pairs go on top through the inverse compact
form H = H0 + W K W', as they do on a face of the box. If u solves the system of B0, then d solves
it for r + B0 W k, where

    (inv(K) + G) k = W'B0 u,        G = W'(B0 - B0 P B0) W

and P is the map from r to u. So every phi policy is served, and d keeps to the rows whatever the
error in k. Everything here is scaled: B0 has a diagonal of ones, and the rows have length one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays, factors, lu
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.metric import Metric
from lmbroyden._constraints.ordering import Orderings
from lmbroyden._matrix.sparse.pattern import Mask


class Move:
    def __init__(self, d: Array, multipliers: Array, Bd: Array) -> None:
        self.d, self.multipliers, self.Bd = d, multipliers, Bd


class Systems:
    """The systems of one metric and one Jacobian, for any choice of pinned variables and rows."""

    def __init__(
        self, metric: Metric, J: Matrix, least_softness: Array, orderings: Orderings
    ) -> None:
        """`least_softness` keeps a system regular when its rows depend on each other."""
        self.metric, self.J, self.least_softness = metric, J, least_softness
        self.orderings = orderings
        self.m, self.n = len(least_softness), len(metric.units)
        self._last: System | None = None

    def holding(self, pinned: Mask, active: Mask) -> System:
        """The last one is kept, for another right-hand side."""
        if self._last is not None and not self._last.holds(pinned, active):
            self._last = None  # first, so that there are never two factors
        if self._last is None:
            self._last = System(self, pinned, active)
        return self._last

    def release(self) -> None:
        """Before the caller gets control, who may come back in another thread."""
        if self._last is not None and self._last.factor.is_bound_to_thread():
            self._last = None


class System:
    def __init__(
        self,
        systems: Systems,
        pinned: Mask,
        active: Mask,
        added: Array | None = None,
        softness: Array | None = None,
    ) -> None:
        """`softness` and the multipliers have an entry for every row, but only the `active` count.

        Raises `LinAlgError` if the factor breaks down.
        """
        self._metric, self._J = systems.metric, systems.J
        self._pinned, self._active = pinned, active
        self._added, self._softness, soft = added, softness, systems.least_softness
        soft = soft if softness is None else arrays.plus(soft, softness)
        self.factor = factors.choose(
            systems.metric, systems.J, pinned, active, added, soft, systems.orderings
        )
        if systems.metric.rank:
            self._middle = lu.DenseLU(self._middle_matrix())

    def holds(self, pinned: Mask, active: Mask) -> bool:
        return arrays.are_equal(pinned, self._pinned) and arrays.are_equal(active, self._active)

    def _middle_matrix(self) -> Array:
        """B0 - B0 P B0 is formed from the forces that hold u, which involves no cancellation."""
        metric = self._metric
        u, multipliers = self.factor.solve(metric.BW, None)
        forces = self.factor.forces(multipliers)
        if self._added is not None:
            arrays.add(forces, arrays.weighted(u, self._added))
        if arrays.has_any(self._pinned):
            held = metric.W if metric.B0 is None else metric.BW - metric.times(u)
            arrays.copy_rows(held, self._pinned, forces)
        G = arrays.transposed_times(forces, metric.W)
        if border := len(metric.N) - metric.rank:
            G = np.pad(G, (0, border))
        arrays.add(G, metric.N)
        return G

    def solve(self, r: Array, b: Array, given: Array | None = None, refinements: int = 0) -> Move:
        """`given` has the pinned entries of d, and zeros elsewhere."""
        metric, pull = self._metric, None
        if metric.rank:
            products = arrays.transposed_times(metric.BW, self._improve(r, b, given, None)[0])
            if border := len(metric.N) - metric.rank:
                k = self._middle.solve(np.append(products, np.zeros(border)))[: metric.rank]
            else:
                k = self._middle.solve(products)
            pull = arrays.times(metric.BW, k)
            r = arrays.plus(r, pull)
        d, multipliers = self._improve(r, b, given, None)
        for _ in range(refinements):
            d, multipliers = self._improve(r, b, d, multipliers)
        Bd = metric.times(d)
        return Move(d, multipliers, Bd if pull is None else arrays.plus(Bd, pull, -1))

    def _improve(self, r: Array, b: Array, d: Any, multipliers: Any) -> tuple[Any, Any]:
        """A solve with B0 for the residuals, which leave out `least_softness`. None is zero."""
        if d is None:
            return self.factor.solve(r, b)
        r = arrays.plus(r, self._metric.times(d), -1)
        b = arrays.plus(b, arrays.times(self._J, d), -1)
        if self._added is not None:
            arrays.add(r, arrays.weighted(d, self._added), -1)
        if multipliers is not None:
            arrays.add(r, self.factor.forces(multipliers), -1)
            if self._softness is not None:
                arrays.add(b, arrays.weighted(multipliers, self._softness))
        move, change = self.factor.solve(r, b)
        arrays.add(move, d)
        if multipliers is not None:
            arrays.add(change, multipliers)
        return move, change
