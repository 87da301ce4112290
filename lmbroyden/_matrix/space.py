"""The operations on vectors of length n: the seam between the algorithm and an array library.

Elementwise work goes through `xp`, with the names and `out=` that NumPy and PyTorch share.
Whatever reduces a vector to numbers is a method, so that shards can sum it. Those numbers are
float64, on the host.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from lmbroyden import _checks
from lmbroyden._checks import Array

Vector: TypeAlias = Any
"""A one-dimensional array of a `Space`, or a stack of them."""

BLOCK = 40_000
"""How many numbers of the window `gram` takes at a time, so as to stay in the cache."""


class Space:
    """NumPy vectors of `size` numbers. Subclasses put them on a device, or shard them."""

    xp: Any = np
    in_memory = True
    """Whether whole vectors lie in this process's memory, where compiled code can read them."""

    def __init__(self, size: int, dtype: Any = np.float64) -> None:
        self.size = size
        """The length of a vector here."""
        self.n = size
        """The length of a vector over all shards."""
        self.offset = 0
        """Where this shard starts."""
        self.dtype = dtype
        self.eps = float(self.xp.finfo(dtype).eps)

    def zeros(self, *stack: int) -> Vector:
        return np.zeros((*stack, self.size), self.dtype)

    def copy(self, v: Vector) -> Vector:
        return v.copy()

    def adopt(self, name: str, values: Any) -> Vector:
        """The user's `values` in this space's type, in their shape. It may share their memory."""
        return _checks.real_array(name, values).astype(self.dtype, copy=False)

    def host(self, v: Vector) -> Array:
        """`v` as float64 NumPy. It may share its memory."""
        return np.asarray(v, dtype=np.float64)

    def axpy(self, a: float, x: Vector, y: Vector, out: Vector) -> None:
        """out = a x + y."""
        np.add(x * self.dtype(a), y, out=out)

    def combine(self, coefficients: Array, rows: Vector, out: Vector) -> None:
        """out = rows' coefficients: one sweep."""
        coefficients.astype(self.dtype, copy=False).dot(rows, out)

    def project(self, rows: Vector, v: Vector, out: Array) -> None:
        """out = rows v: one sweep."""
        out[:] = rows.dot(v)

    def gram(self, rows: Vector, divisor: Vector | None) -> Array:
        """rows diag(1 / divisor) rows'."""
        if divisor is None:
            return self.host(rows @ rows.T)
        root, width = np.sqrt(1 / divisor), max(BLOCK // len(rows), 256)
        total = np.zeros((len(rows), len(rows)))
        for start in range(0, len(root), width):
            block = rows[:, start : start + width] * root[start : start + width]
            total += block.dot(block.T)
        return total

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        return [float(u.dot(v)) for u, v in pairs]

    def total(self, v: Vector) -> float:
        return float(v.sum())

    def largest(self, v: Vector) -> float:
        """max|v|, or NaN if v has one."""
        return float(max(v.item(v.argmax()), -v.item(v.argmin())))

    def any(self, mask: Vector) -> bool:
        return bool(mask.any())

    def survey(
        self, f: float, late: bool, g: Vector, d: Vector
    ) -> tuple[float, bool, float, float]:
        """f, whether time is up, g'd and max|g|, in one reduction that all shards agree on."""
        return f, late, float(g.dot(d)), self.largest(g)
