"""Gilbert and Lemaréchal's diagonal estimate of the Hessian, learned one pair at a time."""

from __future__ import annotations

import math

from lmbroyden._matrix.space import Space, Vector

KEEP = 1e-2
"""An entry keeps at least this fraction of itself in one update, and so stays positive."""


def learn(space: Space, b: Vector, s: Vector, y: Vector, sy: float, work: Vector) -> None:
    """Scale diag(b) to the pair's curvature, then keep the diagonal of its BFGS update."""
    xp = space.xp
    (yHy,) = space.dots((xp.divide(y, b, out=work), y))
    (sBs,) = space.dots((xp.multiply(s, b, out=work), s))
    k = yHy / sy
    if not (0 < k < math.inf and 0 < sBs < math.inf):
        return
    work *= s
    work *= -k / sBs
    work += k
    b *= xp.clip(work, KEEP * k, None, out=work)
    space.axpy(1 / sy, xp.multiply(y, y, out=work), b, b)
