"""The ranks that train copies of one model under `DistributedDataParallel` (DDP).

DDP averages the ranks' gradients, but each closure returns the loss on its own data. Line searches
on those losses would take different steps. So each rank runs the whole solver on the mean loss,
whose gradient that is: from equal numbers they all decide alike.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from lmbroyden._variables.parameters import Parameters
from lmbroyden._vectors.space import Vector
from lmbroyden._vectors.tensors import ShardedSpace, as_tensor

_pre_forward = DistributedDataParallel._pre_forward
_synchronized: ContextVar[list[DistributedDataParallel]] = ContextVar("synchronized")


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _recording_pre_forward(self: DistributedDataParallel, *args: Any, **kwargs: Any) -> Any:
    if torch.is_grad_enabled() and self.require_backward_grad_sync:
        _synchronized.get([]).append(self)
    return _pre_forward(self, *args, **kwargs)  # type: ignore[no-untyped-call]


@contextlib.contextmanager
def recording() -> Iterator[list[DistributedDataParallel]]:
    """Collect the DDP modules that run in this block, and will average their gradients.

    Nothing leads from a parameter to its module. A global forward hook would miss `model.forward`
    and `replicate`, and make `torch.compile` warn and compile again, but all pass this method.
    """
    modules: list[DistributedDataParallel] = []
    token = _synchronized.set(modules)
    DistributedDataParallel._pre_forward = _recording_pre_forward  # type: ignore[method-assign]
    try:
        yield modules
    finally:
        DistributedDataParallel._pre_forward = _pre_forward  # type: ignore[method-assign]
        _synchronized.reset(token)


def find(modules: Sequence[DistributedDataParallel], parameters: Parameters) -> Replicas | None:
    """The ranks on which those modules hold copies of the parameters, if there are any others."""
    ours = set(parameters.trainable)
    groups = {
        _members(module.process_group): module.process_group
        for module in dict.fromkeys(modules)
        if not ours.isdisjoint(module.parameters())
    }
    if len(groups) > 1:
        raise ValueError(
            "The parameters lie in DistributedDataParallel modules over different ranks, so their "
            "gradients belong to no one loss. Give the modules the same process_group"
        )
    if not groups:
        return None
    ((members, group),) = groups.items()
    if parameters.group is not None and len(members & _members(parameters.group())) > 1:
        raise ValueError(
            "process_group is for ranks that hold different slices of x, but under "
            "DistributedDataParallel they hold copies. Leave process_group out"
        )
    return Replicas(1, torch.float64, parameters.layout.device, group) if len(members) > 1 else None


def _members(group: Any) -> frozenset[int]:
    return frozenset(dist.get_process_group_ranks(group))


class Replicas(ShardedSpace):
    """A space with one entry on each of those ranks. Every method is a collective."""

    def average(self, x: Vector, f: float, g: Vector) -> tuple[float, bool]:
        """Returns the mean loss, and whether g had to be changed to make it that loss's gradient.

        It has to be where DDP has not averaged it, as for a parameter outside the module.
        """
        sums = [_checksum(as_tensor(v)).to(self.device) for v in (x, g)]
        table = self._table(self._scalar(f), *sums)
        same_f, same_x, same_g = (table == table[0]).all(axis=0).tolist()
        if not same_x:
            raise ValueError(
                "Under DistributedDataParallel the parameters must be the same on every rank, and "
                "they are not. Broadcast any that lie outside the module, and give every rank the "
                "same options, the same state dict and the same kind of device"
            )
        if not same_g:
            dist.all_reduce(total := as_tensor(g).to(self.device), group=self._groups[0]())
            as_tensor(g).copy_(total / self.n)
        return f if same_f else sum(table[:, 0].tolist()) / self.n, not same_g


def _checksum(v: torch.Tensor) -> torch.Tensor:
    """Fletcher's sum of running sums, which depends on the order. It is exact in float64."""
    return (v.view(torch.int32).cumsum(0).sum() % 2**52).double()
