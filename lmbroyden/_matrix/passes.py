"""The elementwise work of an iteration, which memory traffic bounds.

Each function is written in a `Space`'s operations, and hands over to its twin in `_passes.pxi`
when that can reach the vectors: the twin makes one pass where array calls make several.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from lmbroyden import _backend
from lmbroyden._matrix.initial import Initial, Operator
from lmbroyden._matrix.space import Space, Vector
from lmbroyden._matrix.window import Window


def axpy(space: Space, a: float, x: Vector, y: Vector, out: Vector) -> None:
    """out = a x + y."""
    if _backend.compiled and space.in_memory:
        _backend.compiled.add_scaled(a, x, None, y, out, False)
    else:
        space.axpy(a, x, y, out)


def add_squares(space: Space, a: float, v: Vector, out: Vector) -> None:
    """out += a v^2."""
    if _backend.compiled and space.in_memory:
        _backend.compiled.add_squares(a, v, out)
    else:
        space.axpy(a, v * v, out, out)


def add_gradient(space: Space, B0: Initial, a: float, g: Vector, d: Vector, work: Vector) -> float:
    """d += a H0 g. Returns g'd."""
    if _backend.compiled and space.in_memory and not isinstance(B0, Operator):
        return _backend.compiled.add_scaled(a, g, B0.inverse_diagonal, d, d, True)  # type: ignore[no-any-return]
    space.axpy(a, B0.solve(g, work), d, d)
    return space.dots((g, d))[0]


def survey(
    space: Space, f: float, late: bool, g: Vector, d: Vector
) -> tuple[float, bool, float, float]:
    """`Space.survey`."""
    if _backend.compiled and space.in_memory:
        slope, gmax = _backend.compiled.survey(g, d)
        if not math.isnan(slope):
            return f, late, slope, gmax
    return space.survey(f, late, g, d)


def pair(
    space: Space,
    B0: Initial,
    ends: tuple[Vector, Vector, Vector | None, Vector | None],
    out: tuple[Vector, Vector, Vector],
    last: tuple[Vector, Vector] | None,
    work: Vector,
) -> Sequence[float]:
    """From `ends` = (x, old x, g, old g), write `out` = (s, y, H0 y). Without g, y is given.

    Returns s'B0 s, s'y and y'H0 y, and given the `last` rows (s-, H0 y-), s'y- and s-'y as well.
    """
    if _backend.compiled and space.in_memory and not isinstance(B0, Operator):
        return _backend.compiled.pair(*ends, B0.inverse_diagonal, *out, *(last or (None, None)))  # type: ignore[no-any-return]
    (x, old_x, g, old_g), (s, y, z) = ends, out
    space.xp.subtract(x, old_x, out=s)
    if g is not None:
        space.xp.subtract(g, old_g, out=y)
    B0.solve(y, z)
    B0s = B0.times(s, work)
    return space.dots((s, B0s), (s, y), (z, y), *([(B0s, last[1]), (y, last[0])] if last else []))


def rescale(window: Window, b: Vector) -> None:
    """Make diag(b) the window's B0, and measure its Gram matrix anew. It costs O(n M^2).

    The twin skips the products s'y among the older pairs, which do not depend on B0.
    """
    space, h = window.space, window.initial.inverse_diagonal
    if _backend.compiled and space.in_memory:
        newest = (window.first + window.count - 1) % window.memory
        _backend.compiled.rescale(window.rows, h, b, window.gram, window.used, newest)
        return
    ratio = space.xp.reciprocal(h * b)
    h *= ratio
    window.rows[1 : window.used : 2] *= ratio
    window.measure_all()
