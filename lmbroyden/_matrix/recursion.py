"""Algorithms 1 and 2 of DeGuchy, Erway and Marcia, on the window's Gram matrix alone.

With the pairs as the rows W = (s_0, H0 y_0, s_1, H0 y_1, ...) and B0 at unit scale,

    B = c (B0 + B0 W' K W B0)        Algorithm 1, the DIRECT side
    H = (H0 + W' K~ W) / c           Algorithm 2, the INVERSE side

where c is the scale of B0 times every tau so far. The proof of the paper's Theorem 1 factors each
middle matrix as (unit triangular)(2-by-2 blocks)(unit triangular)'. Those factors are what is
kept: a rebuild is then an elimination of 2 M^3 / 3 multiply-adds, and a product costs O(M^2).

The two sides are mirror images. A side's *own* vector is the one its matrix multiplies (s for B,
y for H), and the *other* is what the secant equation makes of it.

`_compiled.pyx` holds the same class in C, and the tests keep the two equal.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._policies import Pair, Rule, unpack

DIRECT, INVERSE = 0, 1

# The columns of `Recursion.record`, and the values of its KIND column.
PHI, TAU, KIND, SCALE = range(4)
RANK_TWO, RANK_ONE, HELD, UNDEFINED = range(4)

SR1_TOLERANCE = 1e-8
"""SR1 is undefined when (y - Bs)'s is this small beside its two terms."""
SR1_MARGIN = 0.4
"""The margin for SR1 when the window cannot span the space. A nearly singular update gives a long
step, which pays when SR1 is about to reproduce the Hessian, and is a wasted trial otherwise."""
PIVOT_TOLERANCE = 1e-10
"""The inverse recursion is abandoned when a pivot has cancelled to this fraction of its terms."""
SCALE_RANGE = 1e100
"""The product of the taus must stay within this factor of 1."""

Block = tuple[float, float, float]
"""A symmetric 2-by-2 matrix on (matrix times own, other): the paper's alpha, beta and delta."""


class Recursion:
    """The factors of both middle matrices, rebuilt from `gram` on request.

    `tiny` is the relative rounding error of the Gram matrix. With a positive `margin` the matrix
    is kept positive definite: a phi with 1 + a phi below the margin gives way to BFGS.
    """

    def __init__(self, gram: Array, n: int, tiny: float, margin: float) -> None:
        self._gram, self._n, self._tiny, self._margin = gram, n, tiny, margin
        self._memory = memory = len(gram) // 2
        self._own_rows = np.zeros((2, 0), dtype=int)
        # For j <= i, oldest first: [side, j, i] = own_i' (matrix j) own_j, and own_i' other_j.
        self._own = self._other = np.zeros((2, 0, 0))
        self._blocks = np.zeros((2, memory, 2, 2))
        self.record = np.zeros((memory, 4))
        """What became of each pair, oldest first."""
        self.scale = 1.0
        self.invertible = True
        """False if a matrix along the way was singular: the INVERSE side is then void."""
        self.pivot = 1.0
        """The least fraction of its terms that a pivot of the INVERSE side has kept."""
        self.held = 0
        """How many pairs had their phi overridden."""

    def rebuild(
        self, first: int, count: int, rules: Sequence[Rule], arrivals: Sequence[int], gamma: float
    ) -> bool:
        """Apply `count` pairs, from slot `first` round the ring, to gamma B0.

        Returns False on a numerical breakdown, which fewer pairs may avoid.
        """
        # Not as a decorator: before NumPy 2, threads would share the saved error mode.
        with np.errstate(all="ignore"):
            return self._rebuild(first, count, rules, arrivals, gamma)

    def _rebuild(
        self, first: int, count: int, rules: Sequence[Rule], arrivals: Sequence[int], gamma: float
    ) -> bool:
        slots = (first + np.arange(count)) % self._memory
        self._own_rows = rows = np.array([2 * slots, 2 * slots + 1])
        self._own = own = self._gram[rows[:, :, None], rows[:, None, :]]
        self._other = other = self._gram[rows[::-1, :, None], rows[:, None, :]]
        ss, yy = np.diagonal(own, axis1=1, axis2=2).copy()
        self.invertible, self.pivot, self.held = True, 1.0, 0
        self.scale = c = gamma
        for j, slot in enumerate(slots.tolist()):
            sy, sBs = other[DIRECT, j, j], c * own[DIRECT, j, j]
            yHy = own[INVERSE, j, j] / c if self.invertible else np.float64(np.nan)
            # What rounding alone could make of each.
            noise = self._tiny * np.array([np.sqrt(ss[j]) * np.sqrt(yy[j]), c * ss[j], yy[j] / c])
            if not math.isfinite(sBs):
                return False
            if self._margin and not (sy > noise[0] and sBs > noise[1] and yHy > noise[2]):
                return False
            if abs(yHy) <= noise[2]:
                yHy = np.float64(0.0)

            phi, tau, kind = self._choose(rules[slot], arrivals[slot], sy, sBs, yHy, noise)
            self.record[j] = phi, tau, kind, c
            self.held += kind == HELD
            direct, inverse = self._update(kind, phi, tau, sy, sBs, yHy)
            for side, weight, growth, (alpha, beta, delta) in (
                (DIRECT, c, tau, direct),
                (INVERSE, 1 / c, 1 / tau, inverse),
            ):
                block = self._blocks[side, j]
                block[:] = (alpha * weight, beta), (beta, delta / weight)
                block /= growth
                later = np.array([own[side, j, j + 1 :], other[side, j, j + 1 :]])
                own[side, j + 1 :, j + 1 :] += later.T @ (block @ later)
            self.scale = c = float(c * tau)
            if not (1 / SCALE_RANGE < c / gamma < SCALE_RANGE):
                return False
            if not np.isfinite(self._blocks[:, j]).all():
                return False
        return True

    def _choose(
        self, rule: Rule, arrival: int, sy: float, sBs: float, yHy: float, noise: Array
    ) -> tuple[float, float, int]:
        """Ask the policy, and decide what kind of update its answer gives."""
        a = (sBs / sy) * (yHy / sy) - 1
        if self._margin:
            a = max(a, 0.0)
        phi_sr1 = float(sy / (sy - sBs))
        critical = float(-1 / a) if a else -math.inf
        pair = Pair(arrival, self._n, float(sy), float(sBs), float(yHy), phi_sr1, critical)
        choice = rule(pair) if callable(rule) else rule
        phi, tau = unpack(choice)

        # At y's = 0 the SR1 value is BFGS's, and at s'Bs = 0 it is DFP's: there only handing
        # back `pair.phi_sr1` itself selects the rank-one update. No infinite phi matches.
        matches = phi not in (0, 1) and abs(phi - phi_sr1) < 1e-13 * abs(phi)
        if choice is phi_sr1 or (tau == 1 and matches):
            floor = SR1_TOLERANCE * (abs(sy) + abs(sBs)) + noise[0] + noise[1]
            kind = RANK_ONE if abs(sy - sBs) > floor else UNDEFINED
        elif math.isfinite(phi) and 0 < tau < math.inf:
            kind = RANK_TWO if abs(sy) > noise[0] and abs(sBs) > noise[1] else UNDEFINED
        else:
            kind = UNDEFINED

        margin = SR1_MARGIN if kind == RANK_ONE and self._n > 2 * self._memory else self._margin
        if self._margin and (kind == UNDEFINED or not 1 + a * phi >= margin):
            return 0.0, 1.0, HELD
        return phi, 1.0 if kind == UNDEFINED else tau, kind

    def _update(
        self, kind: int, phi: float, tau: float, sy: float, sBs: float, yHy: float
    ) -> tuple[Block, Block]:
        """The blocks that B+ - tau B and H+ - H / tau have on (Bs, y) and on (Hy, s)."""
        nothing = (0.0, 0.0, 0.0)
        if kind == UNDEFINED:
            return nothing, nothing
        if kind == RANK_ONE:
            k, k_inverse = 1 / (sy - sBs), 1 / (sy - yHy)
            direct, inverse = (k, -k, k), (k_inverse, -k_inverse, k_inverse)
            terms = sy, -yHy
        else:
            b, h = sBs / sy, yHy / sy
            terms = 1 - phi, phi * b * h
            sigma = terms[0] + terms[1]  # 1 + a phi
            psi = (1 - phi) / sigma  # the paper's capital Phi
            direct = -tau * (1 - phi) / sBs, -tau * phi / sy, (1 + tau * phi * b) / sy
            # (1 - psi) / y'Hy is written as phi b / (sigma y's), which needs no y'Hy != 0.
            inverse = -phi * b / (sigma * tau * sy), -psi / (tau * sy), (1 + psi * h / tau) / sy
        pivot = float(abs(terms[0] + terms[1]) / (abs(terms[0]) + abs(terms[1])))
        if not pivot > PIVOT_TOLERANCE:
            self.invertible = False
        elif pivot < self.pivot:
            self.pivot = pivot
        return direct, inverse if self.invertible else nothing

    def apply(self, side: int, products: Array, factor: float) -> Array:
        """`factor` times one side's middle matrix times `products`, in the ring's row order."""
        with np.errstate(all="ignore"):
            return self._apply(side, products, factor)

    def _apply(self, side: int, products: Array, factor: float) -> Array:
        own, other, blocks = self._own[side], self._other[side], self._blocks[side]
        own_rows, other_rows = self._own_rows[side], self._own_rows[1 - side]
        p, q = products[own_rows], products[other_rows]
        for j in range(len(p)):
            u, v = blocks[j] @ (p[j], q[j])
            p[j + 1 :] += u * own[j, j + 1 :] + v * other[j, j + 1 :]
        for j in reversed(range(len(p))):
            later = p[j + 1 :]
            p[j], q[j] = blocks[j] @ (
                p[j] + own[j, j + 1 :] @ later,
                q[j] + other[j, j + 1 :] @ later,
            )
        result = np.zeros(len(products))
        result[own_rows], result[other_rows] = factor * p, factor * q
        return result
