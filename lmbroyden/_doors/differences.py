"""Gradients by finite differences, with every probe inside the box and under the caps.

Forward differences serve while the gradient is large. The solver clears `coarse` before any
verdict, and from then on central differences take over, with steps that grow until f responds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmbroyden._checks import Array
from lmbroyden._doors import arrays
from lmbroyden._solver.loop import Solver
from lmbroyden._solver.reasons import Reason

SCHEMES = ("2-point", "3-point", "cs")
LEAST_SIGNAL, AMPLE_SIGNAL = 1e4, 1e8
"""Changes of f over a central step, in units of its rounding error."""
ROUNDS = 16

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Settings:
    """SciPy's `eps`, `finite_diff_rel_step` and `workers`."""

    absolute: Array | None = None
    relative: Array | None = None
    map: Callable[..., Iterable[Any]] = map


class CapReached(Exception):
    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Differences:
    def __init__(
        self,
        fun: Callable[[Any], Any],
        scheme: str,
        solver: Solver,
        converter: arrays.Arrays,
        settings: Settings,
    ) -> None:
        space = solver.space
        if space.n != space.size:
            raise ValueError("With process_group, fun must give the gradient of this rank's shard")
        if scheme == "cs" and converter.library != "numpy":
            raise ValueError('jac="cs" needs a NumPy x0. Use automatic differentiation instead')
        self._fun, self._scheme, self._solver = fun, scheme, solver
        self._arrays, self._settings = converter, settings
        box, wide = solver.box, np.full(space.size, math.inf)
        self._lower: Array = space.host(box.lower) if box else -wide
        self._upper: Array = space.host(box.upper) if box else wide
        self._dtype = np.float64 if space.eps < 1e-10 else np.float32
        self._grown = np.zeros(space.size)
        self._forward_serves = True
        self.latest = np.zeros(space.size)
        """The latest estimate, with zeros for what has not been measured."""
        solver.coarse = scheme == "2-point"

    def gradient(self, f: float) -> Array:
        """The gradient at the solver's trial point, where the objective is f."""
        self._x, self._f = self._solver.space.host(self._solver.trial), f
        self.latest = np.zeros(len(self._x))
        todo = np.flatnonzero(self._lower < self._upper)
        if self._scheme == "cs":
            h = 1e-20 * self._sizes()[todo]
            self.latest[todo] = self._evaluate(todo, self._x[todo] + 1j * h, np.imag) / h
            return self.latest
        if self._solver.coarse and self._forward_serves and len(todo):
            todo = self._forward(todo)
        self._central(todo)
        return self.latest

    def _forward(self, todo: Indices) -> Indices:
        """Returns the variables for which a forward difference will not do."""
        h = self._steps(math.sqrt(self._solver.watch.eps), np.maximum(abs(self._x), 1))[todo]
        above, below = self._upper[todo] - self._x[todo], self._x[todo] - self._lower[todo]
        moves, changes = self._changes(todo, np.where((above >= h) | (above >= below), h, -h))
        with np.errstate(all="ignore"):
            slopes = changes / moves
        good = np.isfinite(slopes)
        self.latest[todo[good]] = slopes[good]
        if not (abs(changes) > 100 * self._rounding()).any():
            # `coarse` stays set: the solver's current point may still have a forward difference.
            self._forward_serves = False
            return todo
        return todo[~good]

    def _central(self, todo: Indices) -> None:
        if not len(todo):
            return
        # A variable far below its usual size may be near a singularity: start close, and grow.
        x, sizes = self._x, np.maximum(abs(self._x), self._sizes() / 100)
        room = np.maximum(self._upper - x, x - self._lower) / 2
        longest = np.minimum(0.1 * np.maximum(abs(x), 1), room)
        h = np.maximum(self._steps(self._solver.watch.eps ** (1 / 3), sizes), self._grown)
        h = np.minimum(h, room)
        self.latest[todo] = math.nan
        for _ in range(ROUNDS):
            step, size = h[todo], sizes[todo]
            signal, bend = self._fit_parabolas(todo, step)
            faint = self._faint(step, signal, bend, size) & (step < longest[todo])
            needed = self._faint(step / 10, signal / 10, bend / 100, size)
            self._grown[todo] = np.where(needed, step, step / 10)
            h[todo[faint]] = np.minimum(10 * step, longest[todo])[faint]
            # At the edge of f's domain, come closer for as long as x can tell the points apart.
            edge = ~np.isfinite(signal) & (step > 1e3 * self._spacing()[todo])
            longest[todo[edge]] = h[todo[edge]] = step[edge] / 30
            todo = todo[faint | edge]
            if not len(todo):
                return

    def _fit_parabolas(self, todo: Indices, step: Array) -> tuple[Array, Array]:
        """Take slopes from two points, on one side if the box demands it.

        Returns the larger change of f, and the part of it that is due to curvature.
        """
        above, below = self._upper[todo] - self._x[todo], self._x[todo] - self._lower[todo]
        first = np.where(above >= below, step, -step)
        second = np.where(np.minimum(above, below) >= step, -first, 2 * first)
        (a, change_a), (b, change_b) = self._changes(todo, first), self._changes(todo, second)
        with np.errstate(all="ignore"):
            slope_a, slope_b = change_a / a, change_b / b
            best = (b * slope_a - a * slope_b) / (b - a)
            for second_best in (self.latest[todo], slope_a, slope_b):
                best = np.where(np.isfinite(best), best, second_best)
            self.latest[todo] = best
            return np.maximum(abs(change_a), abs(change_b)), abs(
                (slope_a - slope_b) / (a - b) * a * a
            )

    def _faint(self, step: Array, signal: Array, bend: Array, size: Array) -> NDArray[np.bool_]:
        """Where a longer step would be more accurate.

        Up to the textbook step for a variable of size 1, that is where rounding outweighs the
        truncation error, taken as bend * step / size. Beyond it, f must barely have responded.
        """
        rounding, short = self._rounding(), step < self._solver.watch.eps ** (1 / 3) / 3
        with np.errstate(all="ignore"):
            rounded = short & (signal < AMPLE_SIGNAL * rounding) & (bend * step < rounding * size)
        return np.asarray(rounded | (signal < LEAST_SIGNAL * rounding))

    def _spacing(self) -> Array:
        return np.asarray(np.spacing(abs(self._x).astype(self._dtype)), dtype=float)

    def _sizes(self) -> Array:
        return self._solver.space.host(self._solver.audit.sizes(self._solver.trial, nonzero=True))

    def _steps(self, relative: float, sizes: Array) -> Array:
        given = self._settings
        h = given.absolute if given.absolute is not None else sizes * relative
        if given.absolute is None and given.relative is not None:
            h = given.relative * np.where(self._x == 0, 1, abs(self._x))
        return np.asarray(np.maximum(h, 2 * self._spacing()))

    def _rounding(self) -> float:
        return self._solver.watch.eps * abs(self._f) + self._solver.watch.noise

    def _changes(self, todo: Indices, moves: Array) -> tuple[Array, Array]:
        """Move each variable in turn. Returns the moves as rounded, and the changes of f."""
        x = self._x[todo]
        targets = np.clip((x + moves).astype(self._dtype), self._lower[todo], self._upper[todo])
        return targets - x, self._evaluate(todo, targets, lambda f: f) - self._f

    def _evaluate(self, todo: Indices, targets: Any, part: Callable[[Any], Any]) -> Array:
        solver, options = self._solver, self._solver.options

        def point(i: int, target: Any) -> Any:
            x = self._x.astype(complex) if self._scheme == "cs" else solver.space.copy(solver.trial)
            x[i] = target
            return self._arrays.export(x)

        # The evaluation at the point itself is counted when it is told, hence the 1.
        if solver.nfev + 1 + len(todo) > options.maxfun:
            raise CapReached(Reason.MAXFUN)
        values = []
        for f in self._settings.map(self._fun, map(point, todo.tolist(), targets.tolist())):
            if self._scheme == "cs" and not np.iscomplexobj(f):
                raise TypeError('jac="cs" needs fun to carry complex numbers through to its value')
            values.append(arrays.value(part(f)))
            solver.nfev += 1
            solver.watch.observe(values[-1])
            if solver.elapsed >= options.max_time:
                raise CapReached(Reason.MAX_TIME)
        return np.array(values)
