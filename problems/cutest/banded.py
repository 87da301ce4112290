"""Problems whose Hessian is block diagonal or lies on a few diagonals, other than chains."""

from __future__ import annotations

import numpy as np

from problems.problem import Array


def broydn3dls(x: Array) -> tuple[float, Array]:
    """sum ((3 - 2 x_i) x_i - x_{i-1} - 2 x_{i+1} + 1)^2, with x_0 = x_{n+1} = 0."""
    r = (3 - 2 * x) * x + 1
    r[1:] -= x[:-1]
    r[:-1] -= 2 * x[1:]
    g = 2 * r * (3 - 4 * x)
    g[:-1] -= 2 * r[1:]
    g[1:] -= 4 * r[:-1]
    return float(r @ r), g


def curly10(x: Array) -> tuple[float, Array]:
    """sum q_i^4 - 20 q_i^2 - q_i / 10, with q_i = x_i + ... + x_{min(i+10, n)}."""
    window = np.ones(11)
    q = np.convolve(x, window)[10:]
    g = np.convolve(q * (4 * q**2 - 40) - 0.1, window)[: x.size]
    return float(q @ (q * (q**2 - 20) - 0.1)), g.astype(np.float64, copy=False)


def _dixmaan(x: Array, k: int) -> tuple[float, Array]:
    """The Dixon-Maany family without its beta term, with weights (i / n)^k and n = 3m."""
    m = x.size // 3
    w = (np.arange(1.0, x.size + 1) / x.size) ** k
    a, b = x[:-m], x[m:]
    r = a * b**2
    c = w[:m] / 8
    g = 2 * w * x
    g[:-m] += r * b**2 / 4
    g[m:] += r * a * b / 2
    g[:m] += c * x[-m:]
    g[-m:] += c * x[:m]
    return float(1 + w @ x**2 + r @ r / 8 + c @ (x[:m] * x[-m:])), g


def dixmaana1(x: Array) -> tuple[float, Array]:
    """1 + sum x_i^2 + sum x_i^2 x_{i+m}^4 / 8 + sum x_i x_{i+2m} / 8; n = 3m."""
    return _dixmaan(x, 0)


def dixmaane1(x: Array) -> tuple[float, Array]:
    """1 + sum (i/n) x_i^2 + sum x_i^2 x_{i+m}^4 / 8 + sum (i/n) x_i x_{i+2m} / 8; n = 3m."""
    return _dixmaan(x, 1)


def dixmaani1(x: Array) -> tuple[float, Array]:
    """1 + sum (i/n)^2 x_i^2 + sum x_i^2 x_{i+m}^4 / 8 + sum (i/n)^2 x_i x_{i+2m} / 8; n = 3m."""
    return _dixmaan(x, 2)


def dqrtic(x: Array) -> tuple[float, Array]:
    """sum (x_i - i)^4."""
    r = x - np.arange(1.0, x.size + 1)
    q = r**2
    return float(q @ q), 4 * q * r


def morebv(x: Array) -> tuple[float, Array]:
    """sum (2x_i - x_{i-1} - x_{i+1} + h^2 (x_i+ih+1)^3 / 2)^2; h = 1/(n+1), x_0 = x_{n+1} = 0."""
    h = 1 / (x.size + 1)
    t = x + h * np.arange(1.0, x.size + 1) + 1
    q = h**2 * t**2 / 2
    r = 2 * x + q * t
    r[1:] -= x[:-1]
    r[:-1] -= x[1:]
    g = 2 * r * (2 + 3 * q)
    g[:-1] -= 2 * r[1:]
    g[1:] -= 2 * r[:-1]
    return float(r @ r), g


def powellsg(x: Array) -> tuple[float, Array]:
    """sum (a + 10 b)^2 + 5 (c - d)^2 + (b - 2 c)^4 + 10 (a - d)^4 over blocks (a, b, c, d)."""
    a, b, c, d = x.reshape(-1, 4).T
    r, s, t, u = a + 10 * b, c - d, b - 2 * c, a - d
    t3, u3 = t**2 * t, u**2 * u
    g = np.empty(x.size)
    g[0::4] = 2 * r + 40 * u3
    g[1::4] = 20 * r + 4 * t3
    g[2::4] = 10 * s - 8 * t3
    g[3::4] = -10 * s - 40 * u3
    return float(r @ r + 5 * (s @ s) + t3 @ t + 10 * (u3 @ u)), g


def woods(x: Array) -> tuple[float, Array]:
    """sum 100(b-a^2)^2 + (a-1)^2 + 90(d-c^2)^2 + (c-1)^2 + 10(b+d-2)^2 + (b-d)^2/10 over blocks."""
    a, b, c, d = x.reshape(-1, 4).T
    r, s, t, u = b - a**2, d - c**2, b + d - 2, b - d
    terms = 100 * r**2 + (a - 1) ** 2 + 90 * s**2 + (c - 1) ** 2 + 10 * t**2 + u**2 / 10
    g = np.empty(x.size)
    g[0::4] = 2 * (a - 1) - 400 * r * a
    g[1::4] = 200 * r + 20 * t + u / 5
    g[2::4] = 2 * (c - 1) - 360 * s * c
    g[3::4] = 180 * s + 20 * t - u / 5
    return float(terms.sum()), g
