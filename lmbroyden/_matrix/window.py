"""The rolling window of pairs, its Gram matrix, and the two sweeps over it."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from lmbroyden import _backend
from lmbroyden._checks import Array
from lmbroyden._matrix.initial import Initial, Operator
from lmbroyden._matrix.recursion import Recursion
from lmbroyden._matrix.space import Space, Vector
from lmbroyden._policies import Rule

MAX_MEMORY = 1000
"""The recursion costs O(M^3) at each rebuild: beyond this a dense method is the better tool."""


class Window:
    """A ring of `memory` slots. Slot i holds s in row 2i and H0 y in row 2i + 1.

    B0 is `gamma * initial`. `gram` is W B0 W' for the rows W, with B0 at unit scale. Small arrays
    have one entry per row of the ring, in its order, and zeros for rows never written.
    """

    STATE = ("rows", "gram", "first", "count", "used", "gamma", "arrivals")

    def __init__(
        self, space: Space, memory: int, initial: Initial, gamma: float, margin: float = 0.0
    ) -> None:
        self.space, self.memory, self.initial, self.gamma = space, memory, initial, gamma
        self.margin = margin
        try:
            self.rows = space.zeros(2 * memory)
        except (MemoryError, RuntimeError, ValueError):  # PyTorch raises RuntimeError
            size = 2 * memory * space.size * space.xp.finfo(space.dtype).bits // 8
            raise MemoryError(
                f"memory={memory} needs a window of {size:,} bytes for {space.size:,} variables, "
                "which could not be allocated. Lower memory"
            ) from None
        self.gram = np.zeros((2 * memory, 2 * memory))
        self.first = self.count = 0
        self.used = 0
        """How many rows the sweeps cover."""
        self.rules: list[Rule] = [0.0] * memory
        self.arrivals = [0] * memory
        self.recursion = self._new_recursion()

    def _new_recursion(self) -> Recursion:
        kind = _backend.compiled.Recursion if _backend.compiled else Recursion
        return kind(self.gram, self.space.n, 4 * self.space.eps, self.margin)

    @property
    def slots(self) -> list[int]:
        """The slots in use, oldest first."""
        return [(self.first + j) % self.memory for j in range(self.count)]

    def vacate(self) -> int:
        """The slot for the next pair. A full window gives up its oldest."""
        if self.count == self.memory:
            self.drop(1)
        slot = (self.first + self.count) % self.memory
        self.used = max(self.used, 2 * slot + 2)
        return slot

    def admit(self, slot: int, rule: Rule, arrival: int) -> None:
        """Count in the pair that was written to the vacated slot."""
        self.rules[slot], self.arrivals[slot] = rule, arrival
        self.count += 1

    def drop(self, count: int) -> None:
        """Forget the oldest `count` pairs."""
        self.first = (self.first + count) % self.memory
        self.count -= count

    def rebuild(self) -> bool:
        """Run the recursion under the pairs' rules. False on a numerical breakdown."""
        return self.recursion.rebuild(self.first, self.count, self.rules, self.arrivals, self.gamma)

    def project(self, v: Vector) -> Array:
        """W v."""
        products = np.zeros(2 * self.memory)
        if self.used:
            self.space.project(self.rows[: self.used], v, products[: self.used])
        return products

    def combine(self, coefficients: Array, out: Vector) -> None:
        """out = W' coefficients."""
        if self.used:
            self.space.combine(coefficients[: self.used], self.rows[: self.used], out)
        else:
            out[:] = 0

    def set_products(self, row: int, products: Array) -> None:
        self.gram[row] = self.gram[:, row] = products

    def measure(self, row: int, work: Vector) -> None:
        """Fill one row and column of the Gram matrix by a sweep."""
        self.set_products(row, self.project(self.initial.times(self.rows[row], work)))

    def measure_all(self) -> None:
        used = self.used
        if isinstance(self.initial, Operator):
            work = self.space.zeros()
            for row in range(used):
                self.measure(row, work)
        elif used:
            self.gram[:used, :used] = self.space.gram(
                self.rows[:used], self.initial.inverse_diagonal
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "recursion"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy has its own small state, and needs a `rebuild`. A shallow one shares the rows."""
        vars(self).update(state)
        for name in ("gram", "rules", "arrivals"):
            setattr(self, name, copy.copy(state[name]))
        self.recursion = self._new_recursion()
