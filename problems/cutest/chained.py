"""Problems whose terms couple only x_i and x_{i+1}, so the Hessian is tridiagonal."""

from __future__ import annotations

import numpy as np

from problems.problem import Array


def _link_gradient(left: Array, right: Array) -> Array:
    """Add up the derivatives of each term with respect to its x_i and its x_{i+1}."""
    g = np.append(left, 0.0)
    g[1:] += right
    return g


def _valley(x: Array) -> tuple[float, Array]:
    """100 sum (x_{i+1} - x_i^2)^2, the part that the Rosenbrock variants share."""
    r = x[1:] - x[:-1] ** 2
    return float(100 * (r @ r)), _link_gradient(-400 * r * x[:-1], 200 * r)


def cosine(x: Array) -> tuple[float, Array]:
    """sum cos(x_i^2 - x_{i+1} / 2)."""
    t = x[:-1] ** 2 - 0.5 * x[1:]
    sine = np.sin(t)
    return float(np.cos(t).sum()), _link_gradient(-2 * x[:-1] * sine, 0.5 * sine)


def cragglvy(x: Array) -> tuple[float, Array]:
    """sum (e^a-b)^4 + 100(b-c)^6 + (tan(c-d)+c-d)^4 + a^8 + (d-1)^2; a..d = x_{2i-1}..x_{2i+2}."""
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    exp, tan = np.exp(a), np.tan(c - d)
    r, s, t = exp - b, b - c, tan + c - d
    r3, s5, t3, a7 = r**3, s**5, t**3, a**7
    dt = 4 * t3 * (2 + tan**2)
    g = np.zeros(x.size)
    g[:-2:2] += 4 * r3 * exp + 8 * a7
    g[1:-2:2] += 600 * s5 - 4 * r3
    g[2::2] += dt - 600 * s5
    g[3::2] += 2 * (d - 1) - dt
    return float(r3 @ r + 100 * (s5 @ s) + t3 @ t + a7 @ a + (d - 1) @ (d - 1)), g


def dixon3dq(x: Array) -> tuple[float, Array]:
    """(x_1 - 1)^2 + sum_{i>=2} (x_i - x_{i+1})^2 + (x_n - 1)^2."""
    r = x[:-1] - x[1:]
    r[0] = 0.0
    g = _link_gradient(2 * r, -2 * r)
    g[0] += 2 * (x[0] - 1)
    g[-1] += 2 * (x[-1] - 1)
    return float((x[0] - 1) ** 2 + r @ r + (x[-1] - 1) ** 2), g


def edensch(x: Array) -> tuple[float, Array]:
    """16 + sum (x_i - 2)^4 + ((x_i - 2) x_{i+1})^2 + (x_{i+1} + 1)^2."""
    a, b = x[:-1] - 2, x[1:]
    q, r, s = a**2, a * b, b + 1
    g = _link_gradient(4 * q * a + 2 * r * b, 2 * (r * a + s))
    return float(16 + q @ q + r @ r + s @ s), g


def engval1(x: Array) -> tuple[float, Array]:
    """sum (x_i^2 + x_{i+1}^2)^2 - 4 x_i + 3."""
    a, b = x[:-1], x[1:]
    q = a**2 + b**2
    return float(np.sum(q**2 - 4 * a + 3)), _link_gradient(4 * q * a - 4, 4 * q * b)


def extrosnb(x: Array) -> tuple[float, Array]:
    """(x_1 - 1)^2 + 100 sum (x_{i+1} - x_i^2)^2."""
    f, g = _valley(x)
    g[0] += 2 * (x[0] - 1)
    return float(f + (x[0] - 1) ** 2), g


def fletchcr(x: Array) -> tuple[float, Array]:
    """sum 100 (x_{i+1} - x_i^2)^2 + (x_i - 1)^2."""
    f, g = _valley(x)
    r = x[:-1] - 1
    g[:-1] += 2 * r
    return float(f + r @ r), g


def freuroth(x: Array) -> tuple[float, Array]:
    """sum (x_i - 13 + ((5 - y) y - 2) y)^2 + (x_i - 29 + ((1 + y) y - 14) y)^2; y = x_{i+1}."""
    y = x[1:]
    r = x[:-1] - 13 + ((5 - y) * y - 2) * y
    s = x[:-1] - 29 + ((1 + y) * y - 14) * y
    dr = (10 - 3 * y) * y - 2
    ds = (2 + 3 * y) * y - 14
    return float(r @ r + s @ s), _link_gradient(2 * (r + s), 2 * (r * dr + s * ds))


def genrose(x: Array) -> tuple[float, Array]:
    """1 + sum 100 (x_{i+1} - x_i^2)^2 + (x_{i+1} - 1)^2."""
    f, g = _valley(x)
    r = x[1:] - 1
    g[1:] += 2 * r
    return float(1 + f + r @ r), g


def tridia(x: Array) -> tuple[float, Array]:
    """(x_1 - 1)^2 + sum i (2 x_i - x_{i-1})^2."""
    r = 2 * x[1:] - x[:-1]
    weighted = np.arange(2.0, x.size + 1) * r
    g = _link_gradient(-2 * weighted, 4 * weighted)
    g[0] += 2 * (x[0] - 1)
    return float((x[0] - 1) ** 2 + weighted @ r), g
