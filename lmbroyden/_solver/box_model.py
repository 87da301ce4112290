"""The model inside a box: its minimizer over the variables that are free to move.

Pinning the variables A to the moves m turns d = -H g into d = -H v, where v is g off A and a
multiplier on A. Eliminating the multiplier leaves a 2M-by-2M system for the coefficients k,

    (I + K~ G_A) k = -K~ (W g - W_A g_A - c W_A B0 m) / c,        G_A = W_A B0 W_A',

so the compact form serves every policy. y is stored with zeros at the variables that did not
move, which makes the pairs those of the Hessian on the face, and W_A zero in all but the
columns of variables that moved lately. Only those are gathered.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lmbroyden._matrix.initial import Operator
from lmbroyden._matrix.recursion import INVERSE
from lmbroyden._matrix.space import Space, Vector
from lmbroyden._solver.box import Box
from lmbroyden._solver.model import Model
from lmbroyden._solver.options import Options

RESOLVES = 1
"""How often the variables that cross a bound are pinned to it and the rest solved again."""


class BoxModel(Model):
    STATE = (*Model.STATE, "lifetime")

    def __init__(self, space: Space, options: Options, box: Box) -> None:
        super().__init__(space, options)
        self._box, self._projected = box, space.zeros()
        self._free = self._was_free = self._projected > 0
        self.lifetime = space.zeros()
        """For each variable, how many more pairs may come before its column of W is zero."""

    def arrive(self, x: Vector, g: Vector, gmax: float) -> float:
        self._was_free, self._free = self._free, ~self._box.binding(x, g)
        self.space.xp.multiply(g, self._free, out=self._projected)
        return super().arrive(x, self._projected, self.space.largest(self._projected))

    def _ends(self, old_x: Vector, g: Vector, old_g: Vector, y: Vector) -> tuple[Any, ...]:
        space, memory = self.space, self.window.memory
        moved = (self.x != old_x) | self._box.inside(self.x)
        space.xp.subtract(g, old_g, out=y)
        y *= moved
        if self.adjacent and space.any((self.lifetime == memory) & ~moved):
            self.adjacent = False  # the last pair would carry a pinned variable into this one
        self.lifetime -= 1
        self.lifetime[moved] = memory
        if space.any((moved != self._free) | (moved != self._was_free)):
            self.derivable = False  # y is not the change in the projected gradient
        return self.x, old_x, None, None

    def direction(self, d: Vector, work: Vector) -> float:
        space, box, x = self.space, self._box, self.x
        exact = not isinstance(self.window.initial, Operator)
        pinned = ~self._free
        involved = pinned & (self.lifetime > 0)
        if exact and self.window.count and space.any(involved):
            d[:] = 0
            self._solve_pinned(involved, d, work)
        else:
            super().direction(d, work)
        d *= self._free

        for attempt in range(RESOLVES + 1):
            crossing = box.outside(space.xp.add(x, d, out=work)) & ~pinned
            if not (self.scaled and space.any(crossing)):
                break
            self.derivable = False
            box.confine(x, d)
            if attempt < RESOLVES and exact and self.window.count:
                pinned, involved = pinned | crossing, involved | crossing
                self._solve_pinned(involved, d, work)
                d *= self._free
        (slope,) = space.dots((self.g, d))
        if slope < 0:
            return slope
        self.derivable = False
        self.steepest(d, work)
        d *= self._free
        box.confine(x, d)
        return space.dots((self.g, d))[0]

    def _solve_pinned(self, involved: Vector, d: Vector, work: Vector) -> None:
        """Keep the moves that d has on `involved`, and minimize the model over the others."""
        window, space = self.window, self.space
        recursion, used, h = window.recursion, window.used, window.initial.inverse_diagonal
        columns, moves = window.rows[:used, involved], d[involved]
        h = None if h is None else h[involved]
        pull = self.g[involved] + recursion.scale * (moves if h is None else moves / h)
        system = np.zeros((used + 1, 2 * window.memory))
        system[:used, :used] = space.gram(columns, h)
        space.project(columns, pull, system[used, :used])
        system[used] -= self.products
        system = np.array([recursion.apply(INVERSE, row, 1.0) for row in system])[:, :used].T

        norms = np.sqrt(window.gram.diagonal()[:used])
        norms[~(norms > 0)] = 1
        matrix = np.eye(used) + system[:, :used] * (norms[:, None] / norms)
        self.coefficients = np.zeros(2 * window.memory)
        try:
            solution = np.linalg.solve(matrix, system[:, used] * norms)
            self.coefficients[:used] = solution / (norms * recursion.scale)
        except np.linalg.LinAlgError:
            pass  # zero coefficients give the projected gradient
        self._assemble(d, work)
        d[involved] = moves
        self.derivable = False
