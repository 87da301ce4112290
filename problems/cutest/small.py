"""Problems with a fixed size of two or three variables."""

from __future__ import annotations

import numpy as np

from problems.problem import Array


def beale(x: Array) -> tuple[float, Array]:
    """sum_{k=1..3} (x_1 (1 - x_2^k) - c_k)^2, with c = (1.5, 2.25, 2.625)."""
    k = np.arange(1, 4)
    factor = 1 - x[1] ** k
    r = x[0] * factor - np.array([1.5, 2.25, 2.625])
    jacobian = np.array([factor, -x[0] * k * x[1] ** (k - 1)])
    return float(r @ r), 2 * jacobian @ r


def box3(x: Array) -> tuple[float, Array]:
    """sum (e^{-t x_1} - e^{-t x_2} - x_3 (e^{-t} - e^{-10 t}))^2 over t = 0.1, 0.2, ..., 1."""
    t = np.arange(1, 11) / 10
    a, b, c = np.exp(-t * x[0]), np.exp(-t * x[1]), np.exp(-t) - np.exp(-10 * t)
    r = a - b - x[2] * c
    jacobian = np.array([-t * a, t * b, -c])
    return float(r @ r), 2 * jacobian @ r


def brownbs(x: Array) -> tuple[float, Array]:
    """(x_1 - 1e6)^2 + (x_2 - 2e-6)^2 + (x_1 x_2 - 2)^2."""
    r = x - np.array([1e6, 2e-6])
    s = x[0] * x[1] - 2
    return float(r @ r + s**2), 2 * (r + s * x[::-1])


def rosenbr(x: Array) -> tuple[float, Array]:
    """100 (x_2 - x_1^2)^2 + (x_1 - 1)^2."""
    r, s = x[1] - x[0] ** 2, x[0] - 1
    return float(100 * r**2 + s**2), np.array([2 * s - 400 * r * x[0], 200 * r])
