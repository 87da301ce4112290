"""Problems in which one variable, or one sum, ties all the variables together.

A shared variable gives an arrowhead Hessian, and a shared sum a dense one.
"""

from __future__ import annotations

import numpy as np

from problems.problem import Array


def arwhead(x: Array) -> tuple[float, Array]:
    """sum_{i<n} (x_i^2 + x_n^2)^2 - 4 x_i + 3."""
    a = x[:-1]
    q = a**2 + x[-1] ** 2
    g = np.append(4 * q * a - 4, 4 * x[-1] * q.sum())
    return float(np.sum(q**2 - 4 * a + 3)), g


def bdqrtic(x: Array) -> tuple[float, Array]:
    """sum_{i<=n-4} (3 - 4x_i)^2 + (x_i^2 + 2x_{i+1}^2 + 3x_{i+2}^2 + 4x_{i+3}^2 + 5x_n^2)^2."""
    weights = np.arange(1.0, 5.0)
    r = 3 - 4 * x[:-4]
    q = np.correlate(x[:-1] ** 2, weights) + 5 * x[-1] ** 2
    g = 4 * x * np.append(np.convolve(q, weights), 5 * q.sum())
    g[:-4] -= 8 * r
    return float(r @ r + q @ q), g


def liarwhd(x: Array) -> tuple[float, Array]:
    """sum 4 (x_i^2 - x_1)^2 + (x_i - 1)^2."""
    r, s = x**2 - x[0], x - 1
    g = 16 * r * x + 2 * s
    g[0] -= 8 * r.sum()
    return float(4 * (r @ r) + s @ s), g


def nondquar(x: Array) -> tuple[float, Array]:
    """(x_1 - x_2)^2 + sum_{i<=n-2} (x_i + x_{i+1} + x_n)^4 + (x_{n-1} - x_n)^2."""
    r = x[:-2] + x[1:-1] + x[-1]
    r3 = r**2 * r
    head, tail = x[0] - x[1], x[-2] - x[-1]
    g = np.zeros(x.size)
    g[:-2] += 4 * r3
    g[1:-1] += 4 * r3
    g[0] += 2 * head
    g[1] -= 2 * head
    g[-2] += 2 * tail
    g[-1] += 4 * r3.sum() - 2 * tail
    return float(head**2 + r3 @ r + tail**2), g


def penalty1(x: Array) -> tuple[float, Array]:
    """1e-5 sum (x_i - 1)^2 + (sum x_i^2 - 1/4)^2."""
    r = x - 1
    s = x @ x - 0.25
    return float(1e-5 * (r @ r) + s**2), 2e-5 * r + 4 * s * x


def power(x: Array) -> tuple[float, Array]:
    """(sum i x_i^2)^2."""
    weighted = np.arange(1.0, x.size + 1) * x
    s = weighted @ x
    return float(s**2), 4 * s * weighted


def vardim(x: Array) -> tuple[float, Array]:
    """sum (x_i - 1)^2 + s^2 + s^4, with s = sum i (x_i - 1)."""
    i = np.arange(1.0, x.size + 1)
    r = x - 1
    s = i @ r
    return float(r @ r + s**2 + s**4), 2 * r + (2 * s + 4 * s**3) * i
