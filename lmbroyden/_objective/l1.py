"""`L1Problem`: f(x) + sum(w |x|), as a smooth problem in a box."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lmbroyden._matrix.initial.option import is_function
from lmbroyden._matrix.operator import BroydenMatrix
from lmbroyden._objective.differences import Differences
from lmbroyden._objective.problem import Problem
from lmbroyden._objective.split import Split
from lmbroyden._solver import result
from lmbroyden._solver.driver import Driver
from lmbroyden._solver.options import Options
from lmbroyden._solver.summary import Summary
from lmbroyden._stored.state import save_box
from lmbroyden._vectors.space import Point, Vector


def initial_over(split: Split, initial: Any) -> Any:
    if is_function(initial):
        return lambda z: split.initial(initial(split.merge(z)))
    return split.initial(initial)


def options_over(split: Split, options: Options) -> Options:
    """`options`, which speak of x, for a driver of u and v."""
    if options.storage == "compressed":
        raise ValueError('storage="compressed" does not take l1: use "window"')
    options = copy.copy(options)
    options.initial = initial_over(split, options.initial)
    if options.hess_sparsity is not None:
        options.hess_sparsity = split.sparsity(options.hess_sparsity)
    options.max_step /= split.parts  # u may fall as v rises
    return options


class L1Problem(Problem):
    def __init__(self, driver: Driver, split: Split) -> None:
        super().__init__(driver)
        self.split, self.space, self.box = split, split.x_space, split.x_box
        driver.excess = split.overlap

    def trial_x(self) -> Vector:
        return self.split.merge(self.driver.trial.x)

    def trial_g(self) -> Vector:
        return self.driver.trial.g[: self.space.size]

    def _tell_driver(self, f: float) -> bool:
        driver = self.driver
        self.split.write_gradient(self.trial_g(), driver.trial.g)
        driver.count_value(f)  # the bits of the user's own value show its precision
        return driver.tell_gradient(f + self.penalty())

    def penalty(self) -> float:
        return self._penalty_at(self.driver.trial)

    def _penalty_at(self, point: Point) -> float:
        with np.errstate(all="ignore"):
            return self.split.space.dot(self.split.slopes, point.x)

    def _differences(self, scheme: str) -> Differences:
        return Differences(self.driver, scheme, self.settings, self.split)

    def restart(self, x: Vector) -> None:
        self.driver.restart(self.split.divide(x))

    def x_of(self, point: Point) -> Vector:
        return self.split.merge(point.x)

    def is_known(self, f: float) -> bool:
        current, g = self.driver.current, self.split.space.zeros()
        self.split.write_gradient(self.trial_g(), g)
        return f + self._penalty_at(current) == current.f and bool((g == current.g).all())

    def smooth_part(self, point: Point) -> Point:
        with np.errstate(all="ignore"):
            g = (point.g - self.split.slopes)[: self.space.size]
        smooth = Point(self.split.merge(point.x), g)
        smooth.f = point.f - self._penalty_at(point)
        return smooth

    def in_x(self, point: Point) -> Point:
        """Where x is 0, the gradient is the subgradient of least size."""
        whole, space = self.smooth_part(point), self.space
        with np.errstate(all="ignore"):
            whole.f = point.f - self.split.overlap(point.x)
            x, g, w = space.host(whole.x), space.host(whole.g), self.split.weights
            g = g + np.where(x == 0, np.clip(-g, -w, w), np.sign(x) * w)
            whole.g = space.copy(space.adopt("The gradient", g))
        return whole

    def flat_result(self, summary: Summary, name: Callable[[int], str]) -> result.Result:
        entries = np.r_[: self.space.size, self.split.indices]
        built = result.build(summary, lambda part: name(entries[part]))
        whole = self.in_x(summary.point)
        source = functools.partial(_matrix_over_x, built.hess, self.split.indices, self.space.size)
        hess = BroydenMatrix._from_window(self.space.size, source, (0.0,), summary.nit)
        mask = result.active_mask(self.space, self.box, whole)
        built.update(x=whole.x, fun=whole.f, jac=whole.g, active_mask=mask)
        built["bounds"] = result.bounds(self.space, self.box)
        built.update(hess=hess, hess_inv=hess.inverse, l1=self.split.weights.copy())
        return built

    def save(self) -> dict[str, Any]:
        return super().save() | {"l1.weights": self.split.weights} | save_box("l1", self.box)

    def as_arguments(self) -> dict[str, Any]:
        given = super().as_arguments()
        weights, n, B0 = self.split.weights, self.space.size, given["initial"]
        if getattr(B0, "ndim", 0):
            given["initial"] = B0[:n] if B0.ndim == 1 else B0[:n, :n]
        if given["hess_sparsity"] is not None:
            given["hess_sparsity"] = given["hess_sparsity"][:n, :n]
        return given | {
            "l1": float(weights[0]) if (weights == weights[0]).all() else weights,
            "max_step": self.split.parts * given["max_step"],
        }


def _matrix_over_x(hess: BroydenMatrix, indices: Any, n: int) -> Any:
    """The window of the run's pairs in terms of x, on the diagonal of its B0."""
    sizes = hess.base.diagonal()
    diagonal = sizes[:n].copy()
    diagonal[indices] = np.minimum(diagonal[indices], sizes[n:])
    matrix = BroydenMatrix(n, max(hess.npairs, 1), initial=diagonal)
    for s, y in zip(hess.inverse.sk, hess.inverse.yk, strict=True):
        # A stored y is 0 for whichever of u and v stayed at its bound.
        s[indices] -= s[n:]
        y[indices] = np.where(y[indices] != 0, y[indices], -y[n:])
        if s[:n] @ y[:n] > 0:
            matrix.update(s[:n], y[:n])
    return matrix._form.window
