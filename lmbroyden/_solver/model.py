"""The quadratic model: learns from each step, and gives the next direction, d = -H g."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._matrix import initial, passes
from lmbroyden._matrix.diagonal import DiagonalEstimate
from lmbroyden._matrix.recursion import INVERSE
from lmbroyden._matrix.space import Space, Vector
from lmbroyden._matrix.window import Window
from lmbroyden._solver.options import Options

KEPT, CORRECTED, SKIPPED = range(3)
"""What became of a pair."""

MARGIN = 1e-8
"""The least 1 + a phi, which is 0 at the critical phi and 1 for BFGS."""
SYMMETRY = 1e-2
"""A pair is made conjugate to the last one if the two look this much like one quadratic's."""
SMALL_WINDOW = 30_000
"""Up to this many numbers in the window, a sweep costs less than avoiding one."""
REFRESH_COST = 500
"""The n M^2 of a refresh of the diagonal that one iteration can pay for."""


class Model:
    STATE: tuple[str, ...] = ("products", "coefficients", "derivable", "adjacent", "drift", "stale")

    def __init__(self, space: Space, options: Options) -> None:
        self.space, self._rules, self._conjugate = space, options.rules, options.conjugate
        self.learns = isinstance(options.initial, str)
        diagonal = self.learns and options.initial == "diagonal"
        self.diagonal = DiagonalEstimate(space) if diagonal else None
        """The diagonal as of the newest pair. The window takes it over at intervals."""
        self.window = Window(
            space, options.memory, *initial.resolve(space, options.initial), MARGIN
        )
        self._large = 2 * options.memory * space.n > SMALL_WINDOW
        self._tolerance = space.eps**0.6
        self.products = np.zeros(2 * options.memory)
        """W g at the current point."""
        self.coefficients = np.zeros(2 * options.memory)
        """d = W' coefficients - H0 g / c, when `derivable`."""
        self.derivable = False
        self.adjacent = False
        """Whether the next pair may be made conjugate to the newest."""
        self.drift = 1.0
        """How much the error of the newest Gram rows has been amplified."""
        self.stale = 0
        """How many pairs `diagonal` is ahead of the window."""
        self.window.rebuild()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.window.rebuild()

    @property
    def scaled(self) -> bool:
        """Whether the length of a direction means anything."""
        return self.window.count > 0 or not self.learns

    def arrive(self, x: Vector, g: Vector, gmax: float) -> float:
        """Stand at x. Returns the max norm of the projected gradient."""
        self.x, self.g = x, g
        return gmax

    def resume(self) -> None:
        """Take up a gradient that no step led to."""
        self.products = self.window.project(self.g)
        self.adjacent = False

    def forget(self) -> None:
        """Shed everything that was learned."""
        window = self.window
        window.first = window.count = window.used = self.stale = 0
        window.gram[:] = self.products[:] = 0
        self.adjacent = self.derivable = False
        if self.learns:
            window.gamma = 1.0
        if self.diagonal is not None:
            self.diagonal.clear()
            passes.rescale(window, self.space.zeros() + 1)
        window.rebuild()

    def direction(self, d: Vector, work: Vector) -> float:
        """Write the quasi-Newton step into d, and return the slope along it."""
        recursion = self.window.recursion
        self.coefficients = recursion.apply(INVERSE, self.products, -1 / recursion.scale)
        self.derivable = self._large
        return self._assemble(d, work)

    def steepest(self, d: Vector, work: Vector) -> None:
        """d = -H0 g / c."""
        window = self.window
        self.space.xp.multiply(
            window.initial.solve(self.g, work), -1 / window.recursion.scale, out=d
        )

    def _assemble(self, d: Vector, work: Vector) -> float:
        window = self.window
        window.combine(self.coefficients, d)
        share = -1 / window.recursion.scale
        return passes.add_gradient(self.space, window.initial, share, self.g, d, work)

    def _ends(self, old_x: Vector, g: Vector, old_g: Vector, y: Vector) -> tuple[Any, ...]:
        """What `passes.pair` makes the pair from."""
        return self.x, old_x, g, old_g

    def learn(
        self, old_x: Vector, g: Vector, old_g: Vector, t: float, arrival: int, work: list[Vector]
    ) -> int:
        """Store the pair of the step t d that led here, and rebuild the compact form."""
        space, window = self.space, self.window
        rows, B0 = window.rows, window.initial
        slot = window.vacate()
        i, j, last = 2 * slot, 2 * slot + 1, 2 * ((slot - 1) % window.memory)
        s, z = rows[i], rows[j]
        y = z if isinstance(B0, initial.Identity) else work[0]
        ends = self._ends(old_x, g, old_g, y)
        previous = None
        if self._conjugate and self.adjacent and window.count:
            previous = rows[last], rows[last + 1]
        ss, sy, yy, *cross = passes.pair(space, B0, ends, (s, y, z), previous, work[1])

        self.adjacent = 8 * space.eps * math.sqrt(abs(ss)) * math.sqrt(abs(yy)) < sy < math.inf
        if not (self.adjacent and ss > 0 and yy > 0):
            s[:] = z[:] = 0
            self.resume()
            self._rebuild()
            return SKIPPED
        window.admit(slot, self._rules[arrival % len(self._rules)], arrival)
        if self.diagonal is not None:
            self.diagonal.add(s, y, sy)
            self.stale += 1
        weights = self._conjugate_weights(sy, last, *cross) if cross else None
        if weights and previous:
            passes.axpy(space, -weights[0], previous[0], s, s)
            passes.axpy(space, -weights[1], previous[1], z, z)

        gram, before = window.gram, self.products
        refresh = self.stale and self.stale >= self._refresh_interval(slot)
        if refresh and self.diagonal is not None:
            self.diagonal.install(window, work)
            self.stale, self.drift = 0, 1.0
        self.products = window.project(self.g)
        if not refresh and not (
            self.derivable and self._derive(i, last, t, before, (ss, sy, yy), weights)
        ):
            window.measure(i, work[1])
            window.measure(j, work[1])
            self.drift = 1.0
        if self.learns:
            window.gamma = gram.item(j, j) / gram.item(i, j) if gram.item(i, j) > 0 else math.nan
        self._rebuild()
        return CORRECTED if weights else KEPT

    def _refresh_interval(self, slot: int) -> float:
        """Refresh often while that is cheap, and early in a run, when the estimate moves most."""
        count, age = self.window.count, self.window.arrivals[slot]
        return min(self.space.n * count * count / REFRESH_COST, 1 + age / 3, 2 * count, 50)

    def _conjugate_weights(
        self, sy: float, last: int, s_y_last: float, s_last_y: float
    ) -> tuple[float, float] | None:
        """Vlček and Lukšan's (p, q): (s - p s-, y - q y-) is conjugate to the last pair."""
        sy_last = self.window.gram.item(last, last + 1)
        p, q = s_y_last / sy_last, s_last_y / sy_last
        symmetric = p * q > 0 and (p - q) * (p - q) * sy_last < SYMMETRY * sy
        return (p, q) if symmetric and sy - p * q * sy_last > 1e-4 * sy else None

    def _derive(
        self,
        i: int,
        last: int,
        t: float,
        before: Array,
        measured: tuple[float, float, float],
        weights: tuple[float, float] | None,
    ) -> bool:
        """Fill the new pair's Gram rows without a sweep. False if they cannot be trusted.

        W y is the change in W g, and W B0 s follows from the coefficients of the direction.
        """
        window, gram, j = self.window, self.window.gram, i + 1
        ss, sy, yy = measured
        share = -t / window.recursion.scale
        Bs = gram.dot(self.coefficients)
        Bs *= t
        Bs += share * before
        # s is t d only up to the rounding of x, and the sum above may have cancelled.
        sg = self.products.item(i) + (weights[0] * self.products.item(last) if weights else 0.0)
        if not abs(share * (sg - sy) + t * Bs.dot(self.coefficients) - ss) < self._tolerance * ss:
            return False
        window.set_products(i, Bs)
        window.set_products(j, self.products - before)
        gram[i, i], gram[j, j] = ss, yy
        gram[i, j] = gram[j, i] = sy
        if not weights:
            self.drift = 1.0
            return True
        growth = 0.0
        for row, old, weight, size in ((i, last, weights[0], ss), (j, last + 1, weights[1], yy)):
            products = gram[row] - weight * gram[old]
            products[row] -= weight * products[old]
            window.set_products(row, products)
            if not products[row] > 0:
                return False
            terms = size + weight * weight * gram.item(old, old) * self.drift
            growth = max(growth, terms / products.item(row))
        self.drift = growth
        return bool(growth * self.space.eps < 0.01 * self._tolerance)

    def _rebuild(self) -> None:
        """After a breakdown, go on with fewer pairs."""
        window = self.window
        while not (0 < window.gamma < math.inf and window.rebuild()):
            if window.count <= 1:
                self.forget()
                return
            window.drop(1 + window.count // 8)
