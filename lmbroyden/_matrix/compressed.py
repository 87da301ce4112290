"""The minimizer's matrix as a dense one on the span of the gradients, compressed when that is full.

From a scalar B0, every step and every y lies in the span of the gradients so far. So with an
orthonormal basis Z of it, one new row for each iteration,

    H = gamma (Z' K Z + I - Z'Z),        d = -gamma Z' K (Z g),

and the Broyden update is the dense one, on K. A new row enters K with 1 on the diagonal, and tau
only divides gamma. Until the basis is full this is the dense method, in O(n r + r^2) for r rows,
but for the safeguard of `damp_overshoots`.

A window would then drop its oldest pair, however stiff. Instead B is restricted to a subspace: the
gradient, the latest steps, and the eigenvectors of greatest curvature. To forget a stiff direction
is what costs, since the next step along it overshoots by the ratio of the curvatures.

Outside that subspace gamma takes over, so it becomes the geometric mean of the eigenvalues of H
that are given up. Left as it was, it would grow with every tau, and each forgotten
direction would come back with a longer overshoot.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from lmbroyden import _policies
from lmbroyden._checks import Array
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries, require
from lmbroyden._matrix import dense
from lmbroyden._matrix.basis import Basis
from lmbroyden._matrix.initial import option
from lmbroyden._matrix.initial.interface import Diagonal
from lmbroyden._matrix.initial.sources import Source
from lmbroyden._matrix.recursion import SCALE_RANGE, Update
from lmbroyden._matrix.storage import DEFINITE_MARGIN, Secant, Storage
from lmbroyden._matrix.window import KEPT, SKIPPED, RollingWindow
from lmbroyden._policies import Rule
from lmbroyden._vectors.space import Space, Vector

KEEP = 0.75
"""The fraction of the rows that a compression keeps. The rest is room for the iterations over
which its O(n r^2) is spread."""
LATEST_STEPS = 0.1
"""The fraction that it gives to the latest steps. They lie along the valley, which the stiffest
directions alone would forget."""
SPARE_ROWS = 3
"""The most rows that one update can add: for s, y and the gradient."""
LATER_PAIRS = 100
"""The most pairs that a result's matrix has room for, beside those that represent it."""


class CompressedStorage(Storage):
    STORED = schema.Fields(
        "compressed",
        gamma=schema.POSITIVE,
        count=schema.COUNT,
        phi=schema.NUMBER,
        tau=schema.NUMBER,
        held=schema.whole(0, 1),
    )

    def __init__(
        self,
        space: Space,
        rules: tuple[Rule, ...],
        memory: int,
        B0: float | str,
        steps: float = math.inf,
    ) -> None:
        """`B0` is a positive number, or "scalar" to scale it to the first pair.

        `steps` is the most that the limits allow.
        """
        self.memory, self._source = memory, option.resolve(space, B0)
        super().__init__(self._source, rules)
        self.basis = Basis(space, min(max(2 * memory, SPARE_ROWS + 1), space.n), memory, steps)
        self._update = Update(space.n, DEFINITE_MARGIN, space.n <= 2 * memory)
        self.reset()

    def reset(self, h: Vector | None = None) -> None:
        self.basis.clear()
        self.K = np.zeros((0, 0))
        """Its leading block, of the order of the basis, is the one in use."""
        self.gamma = 1 / self._source.gamma
        """The scale of H, not of B."""
        self.gradient: Array = np.zeros(0)
        """Z g."""
        self.step: Array = np.zeros(0)
        """Z d, for the last direction."""
        self.latest: list[Array] = []
        """Z s for the latest steps, each as long as the basis then was."""
        self.count = self.held = 0
        self.phi = self.tau = math.nan

    def damp_overshoots(self, t: float) -> bool:
        """Shrink H outside the span of the basis, where it is only a guess.

        A first pair on a plateau makes that guess far too large, and self-scaling can only raise
        it. Each new direction is then overshot, which drives a network's units into saturation.
        """
        r = self.basis.used
        if not (self.learns and _policies.ssbroyden in self.rules and r < self.space.n):
            return False
        self.K[:r, :r] /= t
        self.gamma *= t
        return True

    def set_gradient(self, g: Vector) -> None:
        self.gradient = self._expand(g)
        self._make_room(1)

    def direction(self, g: Vector, d: Vector) -> float:
        self.step = -self._times(self.gradient)
        self.basis.combine(self.step, d)
        return self.space.dot(g, d)

    def solve(self, v: Vector, out: Vector) -> None:
        basis, coordinates = self.basis, np.zeros(self.basis.used)
        if basis.used:
            self.space.project(basis.rows, basis.used, v, coordinates)
        basis.combine(self._times(coordinates) - self.gamma * coordinates, out)
        out += self.gamma * v

    def update(self, secant: Secant, g: Vector, iteration: int) -> int:
        if secant.t > 0 and secant.whole_change and len(self.step) == self.basis.used:
            s = secant.t * self.step
            sBs = -secant.t * float(s @ self.gradient)  # since B d = -g
        else:
            self._make_room(SPARE_ROWS)
            s = self._expand(secant.s)
            sBs = self._curvature(s)
        y = None if secant.whole_change else self._expand(secant.y)
        old, self.gradient = self.gradient, self._expand(g)
        y = self.gradient - self._padded(old) if y is None else self._padded(y)
        outcome = self._add(self._padded(s), y, sBs, iteration)
        self._make_room(1)
        return outcome

    def _add(self, s: Array, y: Array, sBs: float, iteration: int) -> int:
        """The dense update, in the basis."""
        update, r = self._update, self.basis.used
        sy, yy = np.float64(s @ y), np.float64(y @ y)
        rounding = 8 * self.space.eps * math.sqrt(s @ s) * math.sqrt(yy)
        if not (rounding < sy < math.inf and sBs > 0):
            return SKIPPED
        if self.learns and not self.count:
            if not 0 < sy / yy < math.inf:
                return SKIPPED
            sBs, self.gamma = float(sBs * self.gamma * yy / sy), float(sy / yy)
        Hy = self._times(y)
        update.sy, update.sBs, update.yHy = sy, np.float64(sBs), np.float64(y @ Hy)
        if not 0 < update.yHy < math.inf:
            return SKIPPED
        update.choose(self.rules[iteration % len(self.rules)], iteration, 0.0, 0.0)
        gamma, (a, b, c) = self.gamma / update.tau, update.inverse()
        if not (math.isfinite(a + b + c) and 1 / SCALE_RANGE < gamma / self.gamma < SCALE_RANGE):
            return SKIPPED
        dense.add_rank_two(self.K, r, Hy, (a * Hy + b * s) / gamma, s, (b * Hy + c * s) / gamma)
        self.gamma, self.phi, self.tau, self.held = gamma, update.phi, update.tau, int(update.held)
        self.count = min(self.count + 1, self.memory)
        if self.basis.capacity < self.space.n:
            self.latest.append(s)
            del self.latest[: -max(int(LATEST_STEPS * self.basis.capacity), 1)]
        return KEPT

    def _times(self, v: Array) -> Array:
        """Z H Z' v."""
        out = np.empty(self.basis.used)
        dense.times(self.K, v, len(out), out)
        out *= self.gamma
        return out

    def _curvature(self, s: Array) -> float:
        """s'Bs, in O(r^3), for a step that was not the matrix's own."""
        r = self.basis.used
        try:
            return float(s @ np.linalg.solve(self.K[:r, :r], s)) / self.gamma
        except np.linalg.LinAlgError:
            return math.nan

    def _padded(self, v: Array) -> Array:
        out = np.zeros(self.basis.used)
        out[: len(v)] = v
        return out

    def _expand(self, v: Vector) -> Array:
        r = self.basis.used
        coordinates = self.basis.expand(v)
        if self.basis.used > r:
            self.reserve(r)
            self.K[r, :r] = self.K[:r, r] = 0
            self.K[r, r] = 1
        return coordinates

    def reserve(self, order: int) -> None:
        """Let K be as large as the basis has room for, and keep its leading block of that order."""
        if len(self.K) < len(self.basis.rows):
            K = np.zeros((len(self.basis.rows),) * 2)
            K[:order, :order] = self.K[:order, :order]
            self.K = K

    def _make_room(self, rows: int) -> None:
        basis = self.basis
        if basis.used + rows > basis.capacity and basis.capacity < self.space.n:
            self._compress(min(int(KEEP * basis.capacity), basis.capacity - SPARE_ROWS))

    def _compress(self, keep: int) -> None:
        """It costs O(n r^2 + r^3), once in about r / 4 iterations."""
        values, vectors = _eigen(self.K[: self.basis.used, : self.basis.used])
        # The eigenvalues ascend, so the stiffest directions come first.
        wanted = [self._padded(v) for v in (self.gradient, *reversed(self.latest))][:keep]
        columns = np.column_stack([*wanted, vectors[:, : keep - len(wanted)]])
        Q = scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]
        # Q' inv(K) Q = R'R, without forming that product, which would square its condition.
        root = (vectors.T @ Q) / np.sqrt(values)[:, None]
        R = scipy.linalg.qr(root, mode="r", check_finite=False)[0][:keep]
        inverse, _ = scipy.linalg.lapack.dtrtri(R)
        typical = math.exp(np.log(values[keep:]).mean())
        self.K[:keep, :keep] = inverse @ inverse.T / typical
        self.gamma *= typical
        self.gradient, self.latest = self._padded(self.gradient) @ Q, []
        self.basis.restrict(Q)

    def snapshot(self, final: bool) -> Callable[[], RollingWindow]:
        space, r = self.space, self.basis.used
        rows = self.basis.rows[:r] if final else space.copy(self.basis.rows[:r])
        extra = min(self.memory, LATER_PAIRS)
        return functools.partial(_as_window, space, rows, self.K[:r, :r].copy(), self.gamma, extra)

    # Storing: the rows of the basis that are in use, and K on them.

    def save(self) -> dict[str, Any]:
        basis, r = self.basis, self.basis.used
        latest = np.array([self._padded(s) for s in self.latest]).reshape(len(self.latest), r)
        return {
            **schema.collect(self),
            **self._source.save(),
            "compressed.rows": r,
            "compressed.basis": basis.rows[:r],
            "compressed.checksum": basis.checksum,
            "compressed.matrix": self.K[:r, :r],
            "compressed.gradient": self.gradient,
            "compressed.step": self.step,
            "compressed.latest": latest,
        }

    def load(self, entries: Entries) -> None:
        entries.fill(self)
        self._source.load(entries)
        basis, r = self.basis, entries.value("compressed.rows", schema.COUNT)
        require(r <= basis.capacity, "compressed.rows is more than memory allows")
        require(self.count <= self.memory, "compressed.count is more than memory allows")
        rows = entries.vector("compressed.basis", r, finite=True)
        basis.reserve(r)
        basis.rows[:r], basis.used = rows, r
        basis.checksum[:] = entries.vector("compressed.checksum")
        self.reserve(0)
        self.K[:r, :r] = entries.array("compressed.matrix", r, r, finite=True)
        self.gradient = entries.array("compressed.gradient", r).copy()
        self.step = entries.array("compressed.step", -1).copy()
        self.latest = list(entries.array("compressed.latest", -1, r, finite=True).copy())
        for name, length in (("step", len(self.step)), ("latest", len(self.latest))):
            require(length <= basis.capacity, f"compressed.{name} is longer than memory allows")


def _eigen(K: Array) -> tuple[Array, Array]:
    """Those of K, with any value that rounding has made too small, or negative, raised."""
    driver = "evd" if len(K) > 1 else "ev"  # SciPy 1.12 gives "evd" too little room at order 1
    values, vectors = scipy.linalg.eigh(np.nan_to_num(K + K.T) / 2, driver=driver)
    return np.maximum(values, np.finfo(float).eps * values.max(initial=1.0)), vectors


def _as_window(space: Space, rows: Vector, K: Array, gamma: float, extra: int) -> RollingWindow:
    """The same matrix, as one rank-one update for each eigenvector, the stiffest last."""
    window = RollingWindow(Source(Diagonal(Space(space.size), None), 1 / gamma), len(K) + extra)
    if len(K):
        values, vectors = _eigen(K)
        window.count, window.used = len(K), 2 * len(K)
        window.rows[0 : window.used : 2] = directions = vectors.T[::-1] @ space.host(rows)
        window.rows[1 : window.used : 2] = directions / (gamma * values[::-1, None])
        window.set_rules([_policies.sr1] * window.count)
    return window
