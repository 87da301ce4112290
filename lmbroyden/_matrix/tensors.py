"""The vector operations on PyTorch tensors, whole or sharded over a process group."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
import torch.distributed

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._matrix.space import BLOCK, Space, Vector

HUGE_PAGES = 50_000


class TensorSpace(Space):
    """Vectors stay on `device`. Only what `_numbers` returns, and coefficients, cross over."""

    xp = torch

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device) -> None:
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"The variables are {dtype}, too coarse for curvature pairs: use float32 or float64"
            )
        super().__init__(size, dtype)
        self.device, self.in_memory = device, device.type == "cpu"
        self._huge = torch.finfo(dtype).max

    def _numbers(self, sums: torch.Tensor) -> Any:
        return sums.tolist()

    def zeros(self, *stack: int) -> Vector:
        shape = (*stack, self.size)
        if self.device.type != "cpu" or self.size < HUGE_PAGES:
            return torch.zeros(shape, dtype=self.dtype, device=self.device)
        # NumPy asks the system for huge pages and PyTorch does not; sweeps are faster on them.
        size = math.prod(shape) * self.dtype.itemsize
        memory = np.zeros(size + 64, np.uint8)
        start = -memory.ctypes.data % 64  # PyTorch's alignment, on which its rounding may depend
        return torch.from_numpy(memory[start : start + size]).view(self.dtype).view(shape)

    def copy(self, v: Vector) -> Vector:
        return v.clone()

    def adopt(self, name: str, values: Any) -> Vector:
        if not isinstance(values, torch.Tensor):
            values = torch.from_numpy(_checks.real_array(name, values).copy())
        if values.is_complex():
            raise _checks.complex_error(name)
        return values.detach().to_dense().to(self.device, self.dtype)

    def host(self, v: Vector) -> Array:
        return np.asarray(v.to("cpu", torch.float64).numpy())

    def axpy(self, a: float, x: Vector, y: Vector, out: Vector) -> None:
        torch.add(y, x, alpha=a if abs(a) < self._huge else a * math.inf, out=out)

    def total(self, v: Vector) -> float:
        return float(self._numbers(v.sum()))

    def combine(self, coefficients: Array, rows: Vector, out: Vector) -> None:
        torch.mv(rows.T, torch.from_numpy(coefficients).to(self.device, self.dtype), out=out)

    def project(self, rows: Vector, v: Vector, out: Array) -> None:
        out[:] = self._numbers(torch.mv(rows, v))

    def gram(self, rows: Vector, divisor: Vector | None) -> Array:
        total = rows.new_zeros(len(rows), len(rows))
        width = max(4 * BLOCK // len(rows), 256) if rows.is_cpu else 2**20
        for start in range(0, rows.shape[1], width):
            block = rows[:, start : start + width]
            total.addmm_(
                block if divisor is None else block / divisor[start : start + width], block.T
            )
        products = np.array(self._numbers(total))
        return np.asarray((products + products.T) / 2)

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        return list(self._numbers(torch.stack([torch.dot(u, v) for u, v in pairs])))

    def largest(self, v: Vector) -> float:
        low, high = torch.stack(torch.aminmax(v)).tolist()
        return float(max(high, -low))

    def survey(
        self, f: float, late: bool, g: Vector, d: Vector
    ) -> tuple[float, bool, float, float]:
        slope, low, high = torch.stack((torch.dot(g, d), *torch.aminmax(g))).tolist()
        return f, late, slope, max(high, -low)


class ShardedSpace(TensorSpace):
    """Each rank holds a slice of every vector. All see the same numbers, so all decide alike."""

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device, group: Any) -> None:
        super().__init__(size, dtype, device)
        self._group, self.in_memory = group, False
        self._rank = torch.distributed.get_rank(group)
        if self._rank < 0:
            raise ValueError("This process is not in process_group: only its members may call")
        self._ranks = torch.distributed.get_world_size(group)
        sizes, precisions = self._gather(size, self.eps).T
        if not sizes.all():
            raise ValueError(
                f"Rank {sizes.argmin()} of process_group has an empty shard. "
                "Give each rank at least one variable"
            )
        if np.ptp(precisions):
            raise ValueError("The shards must have the same dtype on every rank of process_group")
        self.n, self.offset = int(sizes.sum()), int(sizes[: self._rank].sum())
        self._agreed = False

    def _numbers(self, sums: torch.Tensor) -> Any:
        sums = sums.double()
        torch.distributed.all_reduce(sums, group=self._group)
        return sums.tolist()

    def _gather(self, *values: float) -> Array:
        """Every rank's values, a row each. Unlike a MAX reduction, a sum keeps NaN."""
        table = np.zeros((self._ranks, len(values)))
        table[self._rank] = values
        return np.array(self._numbers(torch.from_numpy(table).to(self.device)))

    def largest(self, v: Vector) -> float:
        return float(self._gather(super().largest(v)).max())

    def any(self, mask: Vector) -> bool:
        return bool(self._gather(super().any(mask)).any())

    def survey(
        self, f: float, late: bool, g: Vector, d: Vector
    ) -> tuple[float, bool, float, float]:
        fs, lates, slopes, gmaxes = self._gather(*super().survey(f, late, g, d)).T
        if not np.isfinite(fs).all():
            fs = fs[~np.isfinite(fs)]
        elif not self._agreed and np.ptp(fs) > self.eps**0.5 * abs(fs).max():
            raise ValueError(
                f"With process_group, every rank must give the whole objective, but they gave {fs}."
                " Sum the ranks' parts with torch.distributed.all_reduce first"
            )
        else:
            self._agreed = True
        return float(fs.max()), bool(lates.any()), float(slopes.sum()), float(gmaxes.max())


def tensor_space(size: int, like: torch.Tensor, group: Any) -> TensorSpace:
    if group is None:
        return TensorSpace(size, like.dtype, like.device)
    return ShardedSpace(size, like.dtype, like.device, group)
