"""The first trial point, when there is no curvature to go by."""

from __future__ import annotations

from lmbroyden._matrix.space import Space, Vector
from lmbroyden._solver.box import Box

FRACTION = 0.7
"""The first trial moves x by this times its size, max(1, max|x|)."""
TIGHT = 30
"""A box is tight if no bound ahead is more than this many sizes away."""
NEAR_ZERO = 1e-6


def length(space: Space, box: Box | None, x: Vector, d: Vector) -> float:
    """The first t along d. In a tight box it heads for the corner, to find many bounds at once."""
    size = max(space.largest(x), 1.0)
    t = FRACTION * size / space.largest(d)
    if box is None:
        return t
    room = space.xp.where(d > 0, box.upper, box.lower) - x
    room[d == 0] = 0
    if space.largest(room) > TIGHT * size:
        return t
    room /= d
    room[d == 0] = 0
    # The cap keeps one entry of d that is next to zero from setting a length no search can undo.
    return min(space.largest(room) * (1 + 8 * space.eps), 1e5 * t)


def to_zero(space: Space, box: Box | None, x: Vector, which: Vector | None) -> Vector | None:
    """The step that zeroes those variables, or all, if they are a hair from zero.

    Such a start is likely the result of a run whose solution is zero there. No relative test can
    tell it from a problem in tiny units, but one evaluation does.
    """
    step = -x
    if which is not None:
        step *= which
    if not space.largest(step) < NEAR_ZERO:
        return None
    if box is not None:
        box.confine(x, step)
    return step
