"""A diagonal estimate of the Hessian, learned from the pairs.

Entry i is sqrt(sum y_i^2 / sum s_i^2), over the recent pairs scaled to y's = 1. That is exact for
a diagonal Hessian, and follows any rescaling of the variables. Where the variables are coupled the
ratios scatter for no good reason, so their logarithms are shrunk towards their mean: fully when
the scatter is no more than the coupling explains, and not at all when it is much more.
"""

from __future__ import annotations

import math

from lmbroyden._matrix import passes
from lmbroyden._matrix.space import Space, Vector
from lmbroyden._matrix.window import Window

DECAY = 0.85
"""The weight of a pair beside the next."""
INERTIA = 1e-3
"""The weight of the last estimate, which is all there is for a variable that does not move."""
SCATTER = 2.0
"""The variance of the logarithms that counts as noise when the variables are fully coupled."""
OUTLIER = 0.05
"""How much an entry's own distance from the mean adds to the variance it is judged by."""


class DiagonalEstimate:
    STATE = ("changes", "steps", "total", "weight", "scale")

    def __init__(self, space: Space) -> None:
        self._space = space
        self.changes, self.steps = space.zeros(), space.zeros()
        """The weighted sums of y^2 and s^2."""
        self.total = 0.0
        """The sum of the weights."""
        self.weight = 1.0
        """The newest pair's weight. It grows, which spares decaying the sums at every pair."""
        self.scale = 0.0
        """The last estimate is this times the window's diagonal."""

    def clear(self) -> None:
        self.changes[:] = self.steps[:] = 0
        self.total, self.weight, self.scale = 0.0, 1.0, 0.0

    def add(self, s: Vector, y: Vector, sy: float) -> None:
        self.weight /= DECAY
        self.total += self.weight
        passes.add_squares(self._space, self.weight / sy, y, self.changes)
        passes.add_squares(self._space, self.weight / sy, s, self.steps)

    def install(self, window: Window, work: list[Vector]) -> None:
        """Make the estimate the window's B0, up to gamma, and measure its Gram matrix anew."""
        if self._estimate(window.initial.inverse_diagonal, *work):
            passes.rescale(window, work[0])
        else:
            self.clear()
            window.measure_all()

    def _estimate(self, h: Vector, a: Vector, b: Vector) -> bool:
        """Write the estimate, at unit scale, into `a`. False if the sums have left the range."""
        space, xp, n = self._space, self._space.xp, self._space.n
        self.changes /= self.weight
        self.steps /= self.weight
        inertia = INERTIA
        if not self.scale:  # one pair says little: give a multiple of I as much weight
            changes, steps = space.total(self.changes), space.total(self.steps)
            self.scale = math.sqrt(changes) / math.sqrt(steps) if steps else 0.0
            inertia = 1.0
        if not 0 < self.scale < math.inf:
            return False
        passes.axpy(
            space, inertia * self.scale / n, xp.reciprocal(h, out=a), self.changes, self.changes
        )
        passes.axpy(space, inertia / self.scale / n, h, self.steps, self.steps)
        self.total, self.weight = self.total / self.weight + inertia, 1.0

        (overlap,) = space.dots((xp.sqrt(self.changes, out=a), xp.sqrt(self.steps, out=b)))
        a /= b
        a /= self.scale
        mean = space.total(xp.log(a, out=a)) / n
        a -= mean
        variance = space.dots((a, a))[0] / n
        if not (variance < math.inf and overlap > 0):
            return False
        # total / overlap is the cosine of s and y in the estimate's metric: 1 if nothing couples.
        noise = SCATTER * (1 - min(self.total / overlap, 1.0) ** 2) + 1e-6
        xp.multiply(a, a, out=b)
        b *= OUTLIER / noise
        b += variance / noise
        b *= b
        b += 1
        a -= xp.divide(a, b, out=b)  # a v^2 / (v^2 + noise^2), with v = variance + OUTLIER a^2
        self.scale *= math.exp(mean)
        xp.exp(a, out=a)
        return True
