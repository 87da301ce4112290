"""A run in a PyTorch state dict, and back.

The run is one value in a parameter's state: a pair of a JSON string and a dictionary of
tensors. `torch.distributed.checkpoint` loads into the keys and shapes of a new optimizer's state
dict, which cannot foresee how many pairs were stored, but it takes a tuple whole. It also keeps one
copy of what several ranks hold under one key, so a shard's key has its rank in it.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from lmbroyden._fields import schema
from lmbroyden._fields.entries import DamageError, Entries, require
from lmbroyden._interfaces.torch.run import Run
from lmbroyden._interfaces.torch.step_limits import check_group
from lmbroyden._objective import factory
from lmbroyden._stored import migration, state
from lmbroyden._termination.reasons import Reason
from lmbroyden._variables.parameters import Parameters, trainable
from lmbroyden._vectors import ranks
from lmbroyden._vectors.space import Space
from lmbroyden._vectors.tensors import ShardedSpace

RUN = "run"
"""The key of the run in a parameter's state."""
COUNTS = ("n_iter", "func_evals")
WHAT = "The state dict"
BY_HAND = "by_hand"
"""The parameter group's key for the positions of tensors that do not require a gradient, but whose
`.grad` the closure sets. It is there only if there are some."""


def _is_run_key(key: Any) -> bool:
    return isinstance(key, str) and re.fullmatch(rf"{RUN}(_\d+)?", key) is not None


def _is_ours(key: Any) -> bool:
    return key in COUNTS or _is_run_key(key)


def _key(space: Space) -> str:
    return f"{RUN}_{space.rank}" if isinstance(space, ShardedSpace) else RUN


def with_run(
    stored: Mapping[str, Any], parameters: Sequence[torch.Tensor], run: Run, *, packed: bool
) -> dict[Any, Any]:
    """A copy of the stored `state`, with the run in the first trainable parameter's entry.

    `torch.distributed.checkpoint` wants an entry for each trainable parameter, and keeps no other.
    It would lose an empty one, so in a `packed` state each has the counts.
    """
    indices, states = stored["param_groups"][0]["params"], dict(stored["state"])
    if len(indices) != len(parameters):
        raise ValueError("The state dict is of other parameters: their number differs")
    index_of, variables = dict(zip(parameters, indices, strict=True)), trainable(parameters)
    for index in states.keys() & set(indices):
        states[index] = {key: value for key, value in states[index].items() if not _is_ours(key)}
    for p in (parameters[0], *variables) if packed else parameters[:1]:
        states[index_of[p]] = states.get(index_of[p], {}) | run.counts()
    states.setdefault(index_of[variables[0]], {}).update(_pack(run) if packed else {RUN: run})
    return states


def _pack(run: Run) -> dict[str, Any]:
    """A copy of the run under its key, in types that `torch.load(weights_only=True)` reads."""
    entries = run.problem.save()
    entries |= {"sizes": run.layout.sizes, "reason": run.reason.value, "idle_steps": run.idle_steps}
    arrays = {key: _copy(value) for key, value in entries.items() if hasattr(value, "shape")}
    scalars = json.dumps({key: value for key, value in entries.items() if key not in arrays})
    return {_key(run.driver.space): (scalars, arrays)}


def _copy(array: Any) -> torch.Tensor:
    """On the CPU. A GPU may have no room for a second history, the small arrays are not there,
    and `set_optimizer_state_dict` can refuse tensors that lie on several devices."""
    if isinstance(array, torch.Tensor):
        return array.clone() if array.is_cpu else array.cpu()
    return torch.from_numpy(np.array(array))


def by_hand(stored: Mapping[str, Any], space: Space) -> list[int]:
    """The positions of the variables that get their `.grad` by hand, beside others that do not."""
    with ranks.checking(space, "state dict"), state.reporting_damage(WHAT):
        check_standard_parts(stored)
        group = stored["param_groups"][0]
        if BY_HAND not in group:
            return []
        return list(Entries(group, Space(0)).value(BY_HAND, schema.list_of(schema.COUNT)))


def read_state(stored: Mapping[str, Any], group: Any) -> Any:
    """The `state` of a state dict, laid out as `with_run` leaves it. `group` is the shards'."""
    key = RUN if group is None else f"{RUN}_{group.rank()}"
    return _renumbered(migration.state_of_state_dict(stored, key))


def _renumbered(states: Any) -> Any:
    """`torch.distributed.checkpoint` leaves the entry under 0 as it was, and loads it under "0"."""
    if not isinstance(states, Mapping):
        return states
    merged = dict(states)
    for index, entry in states.items():
        loaded = states.get(str(index)) if isinstance(index, int) else None
        if isinstance(entry, Mapping) and isinstance(loaded, Mapping):
            merged[index] = {**entry, **merged.pop(str(index))}
    return merged


def has_run(stored: Mapping[str, Any]) -> bool:
    """Whether a run was stored, or should have been. Without one, only the settings are loaded."""
    states = stored.get("state")
    if not isinstance(states, Mapping):
        return True
    entries = [entry for entry in states.values() if isinstance(entry, Mapping)]
    return any(_is_ours(key) for entry in entries for key in entry)


def check_standard_parts(stored: Mapping[str, Any]) -> None:
    """Check the parameter group and the counts."""
    with state.reporting_damage(WHAT):
        groups, states = stored["param_groups"], stored["state"]
        require(isinstance(states, Mapping), "state is not a dictionary")
        require(isinstance(groups, list | tuple) and len(groups) == 1, "it has not one group")
        require(isinstance(group := groups[0], Mapping), "its group is not a dictionary")
        if "max_time" not in group:
            state.check_version(None, WHAT)
        for index in Entries(group, Space(0)).value("params", schema.list_of(_index)):
            require(isinstance(entry := states.get(index, {}), Mapping), "a state is no dictionary")
            for name in entry.keys() & set(COUNTS):
                Entries(entry, Space(0)).value(name, schema.COUNT)
        try:
            check_group(group)
        except (TypeError, ValueError) as error:
            raise DamageError(str(error)) from None


def _index(value: Any) -> Any:
    """`torch.distributed.checkpoint` puts names in the place of the parameters' numbers."""
    return value if isinstance(value, str) else schema.COUNT(value)


def unpack(stored: Mapping[str, Any], flat: Parameters, options: Mapping[str, Any]) -> Run:
    """The stored run, once `by_hand` has checked the rest. Code comes from `options`."""
    space = flat.space
    with ranks.checking(space, "state dict"), state.reporting_damage(WHAT):
        entries = migration.run(_entries(stored, _key(space)), WHAT)
        read = Entries(entries, space).value
        if tuple(read("sizes", schema.list_of(schema.COUNT))) != flat.layout.sizes:
            raise ValueError("The state dict is of other parameters, or others were frozen")
        reason = read("reason", schema.member(Reason))
        idle_steps = read("idle_steps", schema.COUNT)
    run = restore(entries, WHAT, flat, options, reason)
    run.idle_steps = idle_steps
    if isinstance(space, ShardedSpace) and not space.agree(*run.counts().values()):
        raise ValueError("The ranks' state dicts are not of one moment of one run")
    return run


def restore(
    entries: Mapping[str, Any],
    what: str,
    flat: Parameters,
    options: Mapping[str, Any],
    reason: Reason,
) -> Run:
    initial, space = options.get("initial"), flat.space
    B0 = factory.flat_initial(initial, flat.layout.variables(space))
    with torch.inference_mode(False):
        problem = factory.restore(entries, what, space, options.get("phi_policy"), B0)
    return Run(problem, flat.layout, reason, initial)


def _entries(stored: Mapping[str, Any], key: str) -> dict[str, Any]:
    states = [stored["state"].get(index, {}) for index in stored["param_groups"][0]["params"]]
    runs = {name: run for entry in states for name, run in entry.items() if _is_run_key(name)}
    if runs and key not in runs:
        raise ValueError(
            f"The state dict holds {', '.join(runs)}, and this rank needs {key}. Load each rank's "
            "own state, with a process_group or mesh like the one that saved it"
        )
    match runs[key]:
        case (str(text), Mapping() as arrays):
            try:
                scalars = json.loads(text)
            except ValueError as error:
                raise DamageError(f"its scalars are not JSON: {error}") from None
            require(isinstance(scalars, dict), "its scalars are not a JSON object")
            return {**arrays, **scalars}
    raise DamageError(f"{key} is not a pair of a string and a dictionary")
