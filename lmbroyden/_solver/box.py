"""The bounds: reading them, and the geometry of the box."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmbroyden import _checks
from lmbroyden._matrix.space import Space, Vector

FORMS = "give scipy.optimize.Bounds, or one (low, high) pair per variable with None for open"


class Box:
    def __init__(self, space: Space, lower: Vector, upper: Vector) -> None:
        self._space, self.lower, self.upper = space, lower, upper

    def clip(self, x: Vector) -> None:
        xp = self._space.xp
        xp.minimum(xp.maximum(x, self.lower, out=x), self.upper, out=x)

    def inside(self, x: Vector) -> Vector:
        return (x > self.lower) & (x < self.upper)

    def outside(self, x: Vector) -> Vector:
        return (x < self.lower) | (x > self.upper)

    def binding(self, x: Vector, g: Vector) -> Vector:
        """The variables at a bound that the gradient does not pull inside."""
        return ((x <= self.lower) & (g >= 0)) | ((x >= self.upper) & (g <= 0))

    def confine(self, x: Vector, d: Vector) -> None:
        """Cut each entry of the step d at its bound, a hair beyond so that clipping lands on it."""
        xp, beyond = self._space.xp, 1 + 4 * self._space.eps
        xp.maximum(d, (self.lower - x) * beyond, out=d)
        xp.minimum(d, (self.upper - x) * beyond, out=d)


def read(space: Space, bounds: Any, shape: tuple[int, ...]) -> Box | None:
    """The box for an x of that shape, or None if it has no finite side."""
    if bounds is None:
        return None
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else _columns(bounds)
    lower, upper = space.zeros(), space.zeros()
    for side, out in zip(sides, (lower, upper), strict=True):
        values = space.adopt("bounds", side)
        count = math.prod(values.shape)
        try:
            if count in (1, space.size):
                out[:] = values.reshape(-1)
            else:
                out[:] = space.xp.broadcast_to(values, shape).reshape(-1)
        except (ValueError, RuntimeError):
            raise ValueError(
                f"bounds has {count} entries for {space.size} variables: {FORMS}"
            ) from None
        _round_inward(space, side, out, shape, 1 if out is lower else -1)

    valid = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if space.any(~valid):
        where = np.flatnonzero(space.host(~valid))[:1]
        found = [f"variable {i} has ({float(lower[i])}, {float(upper[i])})" for i in where]
        raise ValueError(
            "bounds must have low <= high, no NaN and a finite point between them, but "
            f"{found[0] if found else 'another rank has none'}. Use None or inf for an open side"
        )
    return Box(space, lower, upper) if space.any((lower > -math.inf) | (upper < math.inf)) else None


def _round_inward(space: Space, side: Any, out: Vector, shape: tuple[int, ...], sign: int) -> None:
    """In a dtype narrower than the bounds', the nearest number may lie outside them."""
    if space.eps > 1e-10 and isinstance(side, np.ndarray):
        exact = side.reshape(-1) if side.size in (1, space.size) else np.broadcast_to(side, shape)
        with np.errstate(invalid="ignore"):
            outside = space.adopt("bounds", sign * (space.host(out) - exact.reshape(-1)) < 0) > 0
        out[outside] = space.xp.nextafter(out, space.zeros() + sign * math.inf)[outside]


def _columns(bounds: Any) -> tuple[Any, Any]:
    try:
        table = np.asarray(bounds)
        if table.shape[-1:] != (2,):
            raise ValueError
        table = table.reshape(-1, 2)
        if table.dtype == object:
            table = np.where(np.equal(table, None), [-math.inf, math.inf], table)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise ValueError(f"bounds has no form that is known: {FORMS}") from None
    table = _checks.real_array("bounds", table)
    return table[:, 0], table[:, 1]
