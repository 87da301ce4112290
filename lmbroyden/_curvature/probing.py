"""A Hessian estimate in progress: how far its probes move, and how it is saved and replayed."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._curvature.probes import Budget, NoHessian, Prober
from lmbroyden._curvature.sparse_hessian import Estimator, Hessian, Situation
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries, require
from lmbroyden._vectors.space import Box, Point, Space, Vector

LEAST_SPACINGS = 100.0
"""No step is shorter than this many times the spacing of floats at x."""
ACCURATE = 1e-13
"""Steps whose error is below this are long enough. Longer ones would only meet more kinks."""


def step_lengths(
    x: Array, g: Array, longest: Array, diagonal: Array, eps: float, stretch: float
) -> tuple[Array, float]:
    """Steps of one length in the metric of the `diagonal`, and the relative error of rounding.

    In that metric let r be the rounding of x and g, and L the run's longest steps, `longest`. The
    textbook length is sqrt(r L). But a stiff matrix needs its entries to more digits than that
    leaves, and is often nearly constant, so the length is r^(1/3) L^(2/3), times `stretch`.
    """
    root = np.sqrt(diagonal)
    size = _typical(longest * root)
    g_eps = max(eps, 2.0**-23) if np.array_equal(g, g.astype(np.float32)) else eps
    rounding = eps * (_typical(x * root) + size) + g_eps * _typical(g / root)
    length = stretch * rounding ** (1 / 3) * size ** (2 / 3)
    length = max(min(length, size), np.sqrt(rounding * size))
    lengths = np.maximum(length / root, LEAST_SPACINGS * eps * abs(x))
    return np.where(np.isfinite(lengths), lengths, 0.0), float(rounding / length)


def adapted(stretch: float, rounding: float, error: float) -> float:
    """The next estimate's `stretch`, after one with that `error`, where `rounding` was foreseen.

    What is beyond rounding comes from the change of the Hessian over a step, and so is in
    proportion to its length. The sum of the two is least where they are about equal.
    """
    balance = math.sqrt(30 * rounding / error) if error > ACCURATE and rounding >= 0 else 1.0
    return min(max(stretch * min(max(balance, 0.03), 10.0), 1e-4), 1e4)


def _typical(v: Array) -> np.float64:
    """The root mean square, without overflow."""
    largest = abs(v).max()
    return np.float64(largest and largest * np.sqrt(((v / largest) ** 2).sum() / len(v)))


class Site(NamedTuple):
    """Where an estimate is made, and what a run that is loaded has without storing it twice."""

    space: Space
    point: Point
    box: Box | None
    max_step: float
    situation: Situation
    seed: int


class Probing:
    """Hand it evaluations while `outcome` is None."""

    def __init__(self, site: Site, lengths: Array, budget: Budget) -> None:
        self._site, self._lengths, self._budget = site, lengths, budget
        self._x, self._g = site.space.host(site.point.x), site.space.host(site.point.g)
        self.changes: list[Array] = []
        self.outcome: Hessian | NoHessian | None = None
        random = np.random.default_rng(site.seed)
        # Bounds need a solve on each face of the box, which only a factor gives.
        prober = Prober(lengths, self._fitted, budget, site.box is None, random)
        self._probes = Estimator(prober, site.situation).run()
        self._send(None)

    def _fitted(self, wanted: Array) -> Array:
        """Those moves, turned round at a bound, capped, and rounded so that x + move is exact."""
        space, out = self._site.space, self._site.space.ones()
        moves, longest = space.adopt("steps", wanted), self._site.max_step / 2
        space.displace(self._site.point.x, moves, None, longest, self._site.box, out)
        fitted = space.host(out) - self._x
        return np.where(np.isfinite(fitted), fitted, 0.0)

    def _send(self, change: Any) -> None:
        try:
            self._move = self._probes.send(change)
        except StopIteration as end:
            self.outcome = end.value
        except NoHessian as failure:
            self.outcome = failure.with_traceback(None)

    def place(self, out: Vector) -> None:
        out[:] = self._site.space.adopt("x", self._x + self._move)

    def record(self, probe: Point) -> None:
        self.changes.append(self._site.space.host(probe.g) - self._g)
        self._send(self.changes[-1])

    def save(self) -> dict[str, Any]:
        return {
            "measuring.lengths": self._lengths,
            "measuring.budget": self._budget,
            "measuring.changes": np.reshape(self.changes, (-1, len(self._lengths))),
        }

    @classmethod
    def load(cls, entries: Entries, site: Site) -> Self:
        """Replay the changes. If the estimate's method changes, so must the stored version."""
        n = site.space.n
        lengths = entries.array("measuring.lengths", n, finite=True).copy()
        budget = entries.value("measuring.budget", schema.numbers(2))
        self = cls(site, lengths, Budget(*budget))
        for change in entries.array("measuring.changes", -1, n).copy():
            require(self.outcome is None, "measuring.changes has more than the estimate asked for")
            self.changes.append(change)
            self._send(change)
        require(self.outcome is None, "the estimate that is pending has ended")
        return self
