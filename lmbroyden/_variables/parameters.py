"""A model's trainable parameters, seen as one flat real vector."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch

from lmbroyden._checks import Array
from lmbroyden._variables import arrays
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Box, Space, Vector
from lmbroyden._vectors.tensors import (
    as_tensor,
    equal,
    require_precision,
    shares_memory,
    tensor_space,
)

KEPT_VIEWS = 6
"""A run alternates between four vectors, and now and then replaces two of them."""


class Layout(NamedTuple):
    """What a run needs to stay the same about the parameters."""

    sizes: tuple[int, ...]
    """How many real variables each parameter stands for on this rank."""
    dtypes: tuple[torch.dtype, ...]
    """The real dtype of each trainable parameter."""
    device: torch.device

    @property
    def dtype(self) -> torch.dtype:
        """That of the flat vector: the finest."""
        return torch.float64 if torch.float64 in self.dtypes else torch.float32

    def space(self, group: Any = None) -> Space:
        like = torch.empty(0, size := sum(self.sizes), dtype=self.dtype, device=self.device)
        return tensor_space(size, like, group)

    def variables(self, space: Space) -> Variables:
        """The flat tensor."""
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        return Variables(space, [arrays.TorchTensor("", (space.size,), like)])


def trainable(
    parameters: Sequence[torch.Tensor], by_hand: Collection[int] = ()
) -> list[torch.Tensor]:
    """Those that require a gradient, each once. If none does, the closure must set `.grad`.

    `by_hand` has the positions of others whose `.grad` it has been seen to set.
    """
    distinct = list(dict.fromkeys(parameters))
    if not any(p.requires_grad for p in distinct):
        return [p for p in distinct if p.is_floating_point() or p.is_complex()]
    return [p for i, p in enumerate(distinct) if p.requires_grad or i in by_hand]


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def is_dtensor(tensor: Any) -> bool:
    return hasattr(tensor, "device_mesh")  # importing the class takes most of a second


def are_pending(parameters: Sequence[torch.Tensor]) -> bool:
    """Whether a trainable one has no values yet, as in a lazy module that has not run."""
    return any(torch.nn.parameter.is_lazy(p) or p.is_meta for p in trainable(parameters))


class Parameters(Variables):
    """The parameters as they are now. With a `group`, making this is a collective.

    x is written into them in place. Options, results and callbacks see it as one flat tensor.
    """

    def __init__(
        self, parameters: Sequence[torch.Tensor], group: Any = None, by_hand: Collection[int] = ()
    ) -> None:
        self.group = group
        """A weak reference to the process group over which they are sharded, if there is one."""
        self._signature = _signature(parameters)
        self._listed = list(parameters)  # kept alive, so that no other tensor takes one's id
        self.trainable = trainable(parameters, by_hand)
        self.require_memory()
        if not any(p.numel() for p in self.trainable):
            raise ValueError("No parameter requires a gradient, so there is nothing to optimize")
        devices = sorted({str(p.device) for p in self.trainable})
        if len(devices) > 1:
            raise ValueError(f"The parameters must share a device, not {', '.join(devices)}")
        self._all_real = not any(p.is_complex() for p in self.trainable)
        with torch.no_grad():
            parts = self._parts(self.trainable)
        dtypes = tuple(part.dtype for part in parts)
        for dtype in dtypes:
            require_precision(dtype)
        self._shapes = [part.shape for part in parts]
        sizes = {p: part.numel() for p, part in zip(self.trainable, parts, strict=True)}
        listed = tuple(sizes.get(p, 0) for p in dict.fromkeys(parameters))
        self.layout = Layout(listed, dtypes, parts[0].device)
        self._copy = torch._foreach_copy_ if len(set(dtypes)) == 1 else _copy_each
        self._coarse = [i for i, dtype in enumerate(dtypes) if dtype != self.layout.dtype]
        self._views: dict[int, tuple[Vector, list[torch.Tensor]]] = {}
        self._left_out = {
            i: p
            for i, p in enumerate(dict.fromkeys(parameters))
            if p not in sizes and not is_dtensor(p)
        }
        space = self._make_space(group)
        super().__init__(space, self.layout.variables(space).kinds)
        self._landing: torch.Tensor | None = None
        """If the run's vectors are not on the parameters' device, one there. Each vector crosses
        whole by way of it, since a transfer costs the same for one parameter as for all."""
        if space.lender is not None and not shares_memory(self.layout.device):
            with torch.inference_mode(False):
                self._landing = space.lender.zeros()

    def _make_space(self, group: Any) -> Space:
        return self.layout.space(group)

    def differ_from(self, parameters: Sequence[torch.Tensor]) -> bool:
        """Whether one has since been replaced, frozen, thawed, resized, cast or moved."""
        return _signature(parameters) != self._signature

    def require_memory(self) -> None:
        """FSDP2 frees the parameters that it has gathered. To touch one then would crash Python."""
        if is_distributed() and any(
            p.numel() and not is_dtensor(p) and not p.untyped_storage().nbytes()
            for p in self.trainable
        ):
            raise ValueError(
                "A parameter has been freed: it is a copy that FSDP2 gathered for a forward pass. "
                "Make the optimizer before the first forward pass, or after model.reshard()"
            )

    def gather(self, out: Vector) -> Vector:
        self.require_memory()
        with torch.no_grad():
            self._collect(self.trainable, out)
        return out

    def is_at(self, x: Vector, gathered: Vector) -> bool:
        """Whether `gathered` is x as the parameters hold it. x may be rounded."""
        self._round(x)
        return equal(x, gathered)

    def _round(self, x: Vector) -> None:
        for i in self._coarse:
            view = self._split(x)[i]
            view.copy_(view.float())

    def write(self, x: Vector) -> None:
        """Where a parameter is coarser than x, x is rounded too, so that the two are equal."""
        with torch.set_grad_enabled(False):  # half the cost of `no_grad`
            if self._coarse:
                self._round(x)
            self._fill(self.trainable, self._sent(x))
        torch.clear_autocast_cache()  # it holds casts of the old values until autocast is left

    def left_out_gradients(self) -> dict[int, torch.Tensor]:
        """The `.grad` of each tensor that is no variable and yet has one, by its position."""
        return {i: p.grad for i, p in self._left_out.items() if p.grad is not None}

    def read_loss(self, loss: Any) -> float:
        return arrays.value(loss, "closure")

    def read_gradient(self, out: Vector) -> None:
        self._collect(self._gradients(), out)

    def write_gradient(self, g: Vector) -> None:
        """Each `.grad` is a new tensor, since the closure may have put one of its own there."""
        with torch.no_grad():
            gradients = [torch.empty_like(p) for p in self.trainable]
            self._fill(gradients, self._sent(g))
            for p, gradient in zip(self.trainable, gradients, strict=True):
                if p.grad is not None and p.grad.is_sparse:
                    p.grad = gradient.to_sparse(p.grad.sparse_dim())
                elif p.grad is not None or gradient.any():
                    p.grad = gradient

    def box(self, given: Any) -> Box | None:
        if (box := super().box(given)) is not None:
            self._round_inward(box)
        return box

    def weights(self, given: Any) -> Array | None:
        weights, start = super().weights(given), 0
        for p, shape in zip(self.trainable, self._shapes, strict=True):
            if weights is not None and p.is_complex() and weights[start:][: shape.numel()].any():
                raise ValueError("l1 cannot apply to a complex parameter: give it weights of 0")
            start += shape.numel()
        return weights

    def _round_inward(self, box: Box) -> None:
        """Move the bounds of the coarser parameters to numbers that those can hold."""
        lower, upper = self._split(box.lower), self._split(box.upper)
        for i in self._coarse:
            low, high = lower[i].float(), upper[i].float()
            far = torch.full_like(low, math.inf)
            above = torch.where(low < lower[i], low.nextafter(far), low)
            below = torch.where(high > upper[i], high.nextafter(-far), high)
            lower[i].copy_(torch.where(above > below, low, above))
            upper[i].copy_(torch.where(above > below, low, below))

    def _gradients(self) -> list[torch.Tensor]:
        """Dense, and in no graph. A missing one counts as zero."""
        gradients = []
        for p in self.trainable:
            if (g := p.grad) is None:
                g = torch.zeros_like(p)
            elif g.requires_grad or g.layout is not torch.strided:
                g = g.detach().to_dense()
            gradients.append(g)
        return gradients

    def _parts(self, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
        """What the flat vector holds of each tensor, for tensors like the trainable ones."""
        return tensors if self._all_real else [real(tensor) for tensor in tensors]

    def _fill(self, tensors: list[torch.Tensor], parts: list[torch.Tensor]) -> None:
        """The inverse of `_parts`."""
        self._copy(self._parts(tensors), parts)

    def _collect(self, tensors: list[torch.Tensor], out: Vector) -> None:
        landing = self._landing
        self._copy(self._split(out if landing is None else landing), self._parts(tensors))
        if landing is not None:
            as_tensor(out).copy_(landing)

    def _sent(self, v: Vector) -> list[torch.Tensor]:
        """`_split`, on the parameters' device."""
        return self._split(v if self._landing is None else self._landing.copy_(as_tensor(v)))

    def _split(self, v: Vector) -> list[torch.Tensor]:
        """Views of v in the shapes of the parts. v is kept with them, so its id stays its own."""
        if (kept := self._views.get(id(v))) is None:
            if len(self._views) >= KEPT_VIEWS:
                self._views.clear()
            sizes = [shape.numel() for shape in self._shapes]
            with torch.inference_mode(False):  # or they could be written in that mode alone
                pieces = as_tensor(v)[: sum(sizes)].split_with_sizes(sizes)
                views = [p.view(shape) for p, shape in zip(pieces, self._shapes, strict=True)]
            kept = self._views[id(v)] = v, views
        return kept[1]


def _copy_each(targets: list[torch.Tensor], sources: list[torch.Tensor]) -> None:
    """For mixed dtypes, on which `_foreach_copy_` gives wrong values in some releases on CUDA."""
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def real(tensor: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _signature(parameters: Sequence[torch.Tensor]) -> list[Any]:
    return [
        (id(p), p.requires_grad, torch.nn.parameter.is_lazy(p) or p.shape, p.dtype, p.device)
        for p in parameters
    ]
