"""The vector operations on PyTorch tensors, whole or sharded over a process group."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._vectors.backend import memory_space
from lmbroyden._vectors.space import GRAM_BLOCK, Box, Point, Space, Squares, Vector

HUGE_PAGES = 50_000
"""From this length on, a window fills several huge pages, so its vectors are allocated on those."""
NUMPY_DEVICES = ("cpu",)
"""Those whose tensors NumPy can view, so that a run can use the compiled passes."""
SHORT_RUNS = {"cuda": 4000}
"""On those devices, a run with up to so many variables uses them too, on copies of x and g. All
its passes then take less time on the host than it takes to launch them on the device, even
with 100 pairs."""
DEVICE_BLOCK = 2**24
"""How many numbers of a stack a product of matrices takes at a time on a device: enough to hide
the launch, and 128 MiB of work space."""


def require_precision(dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"The variables are {dtype}, too coarse for curvature pairs: use float32 or float64"
        )


def convert(tensor: torch.Tensor, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    """Move and cast in two steps, with the cast on the CPU if the tensor starts or ends there.

    Apple's GPUs have no float64, and one call that does both is reported to write nothing on them.
    """
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


class TensorSpace(Space):
    """Vectors stay on `device`. Only what `_numbers` returns, and coefficients, cross over."""

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device) -> None:
        require_precision(dtype)
        super().__init__(size, dtype, torch)
        self.device = device
        self.rank = 0
        self._greatest = torch.finfo(dtype).max
        self._counted: tuple[Vector, int] = None, 0
        """The mask that the last transfer counted, and how many it pins on this shard."""

    def __reduce__(self) -> tuple[Any, ...]:
        return TensorSpace, (self.size, self.dtype, self.device)

    def _numbers(self, sums: torch.Tensor) -> Any:
        return sums.tolist()

    def _table(self, *scalars: torch.Tensor) -> Array:
        """Those numbers in one transfer, as a row for each shard."""
        return np.array([torch.stack(scalars).tolist()], dtype=np.float64)

    def zeros(self, stack: int = -1) -> Vector:
        shape = (self.size,) if stack < 0 else (stack, self.size)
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
        return convert(values.detach().to_dense(), self.device, self.dtype)

    def host(self, v: Vector) -> Array:
        return np.asarray(convert(v, torch.device("cpu"), torch.float64).numpy())

    def total(self, v: Vector) -> float:
        return float(self._numbers(v.sum()))

    # With `out=`, autocast leaves a product in the precision of its factors.

    def project(self, rows: Vector, used: int, v: Vector, out: Array) -> None:
        out[:used] = self._numbers(torch.mv(rows[:used], v, out=v.new_empty(used)))

    def combine(self, rows: Vector, used: int, coefficients: Array, out: Vector) -> None:
        torch.mv(rows[:used].T, self._weights(coefficients, used), out=out)

    def _weights(self, coefficients: Array, used: int) -> torch.Tensor:
        return convert(torch.from_numpy(coefficients[:used]), self.device, self.dtype)

    def gram(self, rows: Vector, h: Vector | None) -> Array:
        return _symmetric(np.array(self._numbers(_gram(rows, h))))

    def rotate(self, rows: Vector, matrix: Array) -> None:
        kept, used = matrix.shape
        factor = convert(torch.tensor(matrix, device="cpu"), self.device, _wide(rows))
        for block in rows[:used].split(_width(rows[:used]), dim=1):
            block[:kept] = torch.mm(factor, block.to(factor.dtype))

    def dot(self, u: Vector, v: Vector) -> float:
        return float(self._numbers(torch.dot(u, v)))

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        return list(self._numbers(torch.stack([torch.dot(u, v) for u, v in pairs])))

    def largest(self, v: Vector) -> float:
        return float(abs(self._table(*torch.aminmax(v))).max())

    def any(self, mask: Vector) -> bool:
        return bool(self._table(mask.any()).any())

    # The passes of an iteration. Up to millions of variables, an operation takes longer to launch
    # than to run. So these use PyTorch's fused ones, which NumPy lacks.

    def _factor(self, a: float) -> float:
        """A fused operation raises an error for a number that would overflow to infinity."""
        return a if abs(a) <= self._greatest else a * math.inf

    def move(self, x: Vector, t: float, d: Vector, box: Box | None, out: Vector) -> None:
        torch.add(x, d, alpha=self._factor(t), out=out)
        if box is not None:
            self.clip(box, out)

    def clip(self, box: Box, x: Vector) -> None:
        x.clamp_(box.lower, box.upper)

    def store_pair(
        self,
        s: Vector,
        y: Vector,
        h: Vector | None,
        rows: Vector,
        row: int,
        last: int,
        p: float,
        q: float,
        squares: Squares | None,
        g: Vector | None,
    ) -> tuple[float, float]:
        if squares is not None:
            squares.changes.addcmul_(y, y, value=self._factor(squares.factor))
            squares.steps.addcmul_(s, s, value=self._factor(squares.factor))
        new, Hy = rows[row : row + 2], y if h is None else y * h
        if last < 0:
            torch.stack([s, Hy], out=new)
        else:
            torch.sub(s, rows[last], alpha=self._factor(p), out=new[0])
            torch.sub(Hy, rows[last + 1], alpha=self._factor(q), out=new[1])
        if g is None:
            return 0.0, 0.0
        with_s, with_y = self._numbers(torch.mv(new, g, out=g.new_empty(2)))
        return with_s, with_y

    def direction(
        self,
        rows: Vector,
        used: int,
        coefficients: Array,
        a: float,
        g: Vector,
        h: Vector | None,
        d: Vector,
    ) -> float:
        weights, start = (
            self._weights(coefficients, used),
            g if h is None else torch.mul(g, h, out=d),
        )
        torch.addmv(start, rows[:used].T, weights, beta=self._factor(a), out=d)
        return self.dot(g, d)

    def summarize(self, point: Point, d: Vector, box: Box | None) -> None:
        self._summarize(point, d, box)

    def _summarize(self, point: Point, d: Vector, box: Box | None, *more: torch.Tensor) -> Array:
        """Returns the table of `more`, which come along."""
        g = point.g if box is None else point.g * box.inside(point.x)
        sums = torch.dot(g, d), torch.linalg.vector_norm(g * point.x, 1)
        table = self._table(*sums, *torch.aminmax(point.g), *more)
        point.slope, point.sensitivity = table[:, :2].sum(axis=0).tolist()
        point.gmax = float(abs(table[:, 2:4]).max())
        return table[:, 4:]

    # With bounds. Each method is one transfer, or none.

    def _table_with_count(self, pinned: Vector, *scalars: torch.Tensor) -> tuple[Array, bool]:
        """The `_table`, and whether any variable is pinned on any shard."""
        count = pinned.sum()  # in two digits, since float32 is exact only up to 2^24
        table = self._table(*scalars, count // 2**24, count % 2**24)
        self._counted = pinned, int(table[self.rank, -2:] @ (2**24, 1))
        return table[:, :-2], bool(table[:, -2:].any())

    def _positions(self, pinned: Vector) -> Vector:
        """`nonzero`, like indexing by a mask, would wait for the device to tell it how many."""
        mask, count = self._counted
        if mask is not pinned:
            return pinned.nonzero()[:, 0]
        return torch.searchsorted(pinned.cumsum(0), torch.arange(1, count + 1, device=self.device))

    def project_gradient(
        self, point: Point, box: Box, free: Vector, out: Vector
    ) -> tuple[float, bool]:
        changed = self._project_gradient(point, box, free, out)
        table = self._table(*torch.aminmax(out), changed.any())
        return float(abs(table[:, :2]).max()), bool(table[:, 2].any())

    def mark_pinned(self, free: Vector, moved_in: Vector, oldest: float, pinned: Vector) -> bool:
        return self._table_with_count(self._mark_pinned(free, moved_in, oldest, pinned))[1]

    def enter_face(
        self,
        point: Point,
        s: Vector,
        y: Vector,
        box: Box,
        free: Vector,
        gradient: Vector,
        moved_in: Vector,
        pair: float,
        oldest: float,
        pinned: Vector,
    ) -> tuple[float, bool, bool, bool]:
        changed = self._project_gradient(point, box, free, gradient)
        stopped, differs = self._restrict_pair(s, y, point.x, box, free, moved_in, pair)
        self._mark_pinned(free, moved_in, oldest, pinned)
        table, any_pinned = self._table_with_count(
            pinned, *torch.aminmax(gradient), stopped.any(), (changed | differs).any()
        )
        norm = float(abs(table[:, :2]).max())
        return norm, bool(table[:, 2].any()), bool(table[:, 3].any()), any_pinned

    def pinned_products(self, columns: Vector, pull: Vector, square: bool, out: Array) -> Array:
        products = pull.new_zeros(len(columns)).addmv_(columns, pull)
        matrix = _gram(columns, None) if square else columns
        both = np.array(self._numbers(torch.column_stack([products, matrix])))
        out[: len(both)] = both[:, 0]
        return _symmetric(both[:, 1:]) if square else both[:, 1:].copy()

    def fill_unpinned(
        self, a: float, g: Vector, h: Vector | None, v: Vector, pinned: Vector, d: Vector
    ) -> None:
        v += a * (g if h is None else g * h)
        self.merge(d, pinned, v)

    def confine_step(
        self, point: Point, d: Vector, box: Box, free: Vector, pinned: Vector, final: bool
    ) -> tuple[float, bool]:
        """Whether d is to be cut is not known before the transfer, so both slopes come back."""
        crossing = self._pin_crossing(point.x, d, box, free, pinned)
        steps = [d, self._cut(point.x, box, d.clone())] if final else [d]
        slopes = [torch.dot(point.g, step) for step in steps]
        sums = self._table_with_count(pinned, crossing.any(), *slopes)[0].sum(axis=0).tolist()
        if not sums[0]:
            return sums[1], False
        d[:] = steps[1] if final else self._cut(point.x, box, d)
        return sums[2] if final else math.nan, True


def _gram(rows: Vector, h: Vector | None) -> torch.Tensor:
    """This shard's term of rows B0 rows'."""
    total: torch.Tensor = rows.new_zeros(len(rows), len(rows), dtype=_wide(rows))
    for start in range(0, rows.shape[1], width := _width(rows)):
        block = rows[:, start : start + width].to(total.dtype)
        total.addmm_(block if h is None else block / h[start : start + width], block.T)
    return total


def _wide(rows: Vector) -> torch.dtype:
    """The dtype for a product of matrices. If the user allows TF32, one in float32 reads only 10
    bits of each factor. Apple's GPUs have neither that nor float64."""
    return torch.float32 if rows.is_mps else torch.float64


def _width(rows: Vector) -> int:
    return max((4 * GRAM_BLOCK if rows.is_cpu else DEVICE_BLOCK) // len(rows), 256)


def _symmetric(products: Array) -> Array:
    return np.ascontiguousarray((products + products.T) / 2)


class ShardedSpace(TensorSpace):
    """Each rank holds a slice of every vector. All see the same numbers, so all decide alike.

    `groups` is one process group, or this rank's group along each dimension of a mesh. They are
    held `weakly`.
    """

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device, *groups: Any) -> None:
        super().__init__(size, dtype, device)
        self._groups = [weakly(group) for group in groups]
        self.rank, self._ranks = position([_alive(group) for group in self._groups])
        sizes, precisions = self._gather(size, self.eps).T
        if not sizes.all():
            raise ValueError(
                f"Rank {sizes.argmin()} of process_group has an empty shard. "
                "Give each rank at least one variable"
            )
        if np.ptp(precisions):
            raise ValueError("The shards must have the same dtype on every rank of process_group")
        self.n, self.offset = int(sizes.sum()), int(sizes[: self.rank].sum())
        self._agreed = False

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("A sharded run cannot be pickled: save each rank's own state instead")

    def _numbers(self, sums: torch.Tensor) -> Any:
        sums = sums.double()
        for group in self._groups:
            torch.distributed.all_reduce(sums, group=_alive(group))
        return sums.tolist()

    def _table(self, *scalars: torch.Tensor) -> Array:
        """Each rank adds its row to zeros. Unlike a MAX reduction, a sum keeps NaN."""
        table = torch.zeros(self._ranks, len(scalars), dtype=torch.float64, device=self.device)
        table[self.rank] = torch.stack(scalars)
        return np.array(self._numbers(table))

    def _scalar(self, value: float) -> torch.Tensor:
        """Filled in on the device, which unlike a copy does not wait for it."""
        return torch.full((), value, dtype=torch.float64, device=self.device)

    def _gather(self, *values: float) -> Array:
        """The `_table` of numbers that are on the host."""
        return self._table(*map(self._scalar, values))

    def summed(self, sums: Array) -> Array:
        return np.array(self._numbers(torch.tensor(sums, device=self.device)))

    def agree(self, *values: float) -> bool:
        """Whether every rank has these values."""
        return not np.ptp(self._gather(*values), axis=0).any()

    def mean(self, value: float) -> float:
        """The mean over the ranks, which is exact if they agree."""
        values = self._gather(value)[:, 0].tolist()
        return value if values.count(value) == len(values) else float(sum(values) / len(values))

    def anywhere(self, flag: bool) -> bool:
        return bool(self._gather(flag).any())

    def summarize(self, point: Point, d: Vector, box: Box | None) -> None:
        """It also makes the ranks agree on f."""
        fs = self._summarize(point, d, box, self._scalar(point.f))[:, 0]
        if not np.isfinite(fs).all():
            fs = fs[~np.isfinite(fs)]
        elif not self._agreed and np.ptp(fs) > self.eps**0.5 * abs(fs).max():
            raise ValueError(
                f"With process_group, every rank must give the whole objective, but they gave {fs}."
                " Sum the ranks' parts with torch.distributed.all_reduce first"
            )
        else:
            self._agreed = True
        point.f = float(fs.max())


def weakly(group: Any) -> Any:
    """What to keep in the place of a process group. It serves as `group` throughout this package.

    `destroy_process_group` joins gloo's threads only if nothing else holds the group. One that is
    still freeing a tensor when Python exits cannot take the GIL, and aborts the process.
    """
    is_group = group is not None and isinstance(group, torch.distributed.ProcessGroup)
    return weakref.ref(group) if is_group else group


def _alive(group: Any) -> Any:
    if isinstance(group, weakref.ref) and (group := group()) is None:
        raise RuntimeError(
            "This run's process_group has been destroyed. "
            "Call destroy_process_group after the last use of the run"
        )
    return group


def position(groups: Sequence[Any]) -> tuple[int, int]:
    """This rank's place in the grid that its `groups` span, and how many places there are."""
    rank, count = 0, 1
    for group in groups:
        if (index := torch.distributed.get_rank(group)) < 0:
            raise ValueError("This process is not in process_group: only its members may call")
        length = torch.distributed.get_world_size(group)
        rank, count = rank * length + index, count * length
    return rank, count


def shares_memory(device: torch.device) -> bool:
    return device.type in NUMPY_DEVICES


def tensor_space(size: int, like: torch.Tensor, group: Any) -> Space:
    """A space of that size, for a run whose x is `like` a row of that empty stack.

    On the CPU, or if x is short, its vectors are NumPy's, and `as_tensor` views them. With `l1` a
    run has a second, longer space, which thus is of the same kind.
    """
    if group is not None:
        return ShardedSpace(size, like.dtype, like.device, group)
    theirs = TensorSpace(size, like.dtype, like.device)
    if not shares_memory(like.device) and like.shape[1] > SHORT_RUNS.get(like.device.type, 0):
        return theirs
    space = memory_space(size, np.float32 if like.dtype == torch.float32 else np.float64)
    space.lender = theirs
    return space


def as_tensor(v: Vector) -> torch.Tensor:
    """A vector of a `tensor_space` as a tensor, in the same memory."""
    return torch.from_numpy(v) if isinstance(v, np.ndarray) else v


def equal(u: Vector, v: Vector) -> bool:
    """Whether two vectors of a `tensor_space` are the same on this rank."""
    return bool((u == v).all()) if isinstance(u, np.ndarray) else torch.equal(u, v)
