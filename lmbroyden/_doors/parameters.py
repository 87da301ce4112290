"""A model's trainable parameters, seen as one flat real vector."""

from __future__ import annotations

from collections.abc import Sequence

import torch


class Parameters:
    def __init__(self, parameters: Sequence[torch.Tensor]) -> None:
        self.trainable = [p.requires_grad for p in parameters]
        self._parameters = [p for p in parameters if p.requires_grad]
        self._sizes = [_real(p).numel() for p in self._parameters]
        self.size = sum(self._sizes)
        if not self.size:
            raise ValueError("No parameter requires a gradient, so there is nothing to optimize")
        self.like = _real(self._parameters[0])
        kinds = sorted({f"{_real(p).dtype} on {p.device}" for p in self._parameters})
        if len(kinds) > 1:
            raise ValueError(
                f"The parameters must share a dtype and device, not {', '.join(kinds)}"
            )

    def read(self, out: torch.Tensor) -> torch.Tensor:
        return torch.cat([_real(p).reshape(-1) for p in self._parameters], out=out)

    def read_gradient(self, out: torch.Tensor) -> torch.Tensor:
        """A missing gradient counts as zero, and a sparse one is made dense."""
        parts = [
            out.new_zeros(size) if p.grad is None else _real(p.grad.to_dense()).reshape(-1)
            for p, size in zip(self._parameters, self._sizes, strict=True)
        ]
        return torch.cat(parts, out=out)

    def write(self, x: torch.Tensor) -> None:
        for p, part in zip(self._parameters, x.split_with_sizes(self._sizes), strict=True):
            target = _real(p)
            target.copy_(part.view_as(target))


def _real(tensor: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
