"""A solver as a flat dictionary of numbers, strings, lists and arrays, and back.

This is the stored format of both checkpoints and state dicts: docs/reference.md lists it. Every
name in a `STATE` tuple is part of it, so changing one needs a new VERSION and a migration here.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from lmbroyden import _checks, _policies
from lmbroyden._matrix import initial
from lmbroyden._matrix.space import Space
from lmbroyden._solver.box import Box
from lmbroyden._solver.loop import Solver
from lmbroyden._solver.options import Options
from lmbroyden._solver.reasons import Reason

VERSION = 1

_PLAIN_OPTIONS = [f.name for f in dataclasses.fields(Options) if f.name not in ("rules", "initial")]
_SPARSE_PARTS = ("data", "indices", "indptr")


def check_version(version: Any, what: str) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{what} was not written by lmbroyden")
    if version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, which is newer than the version {VERSION} "
            "that this lmbroyden reads. Upgrade lmbroyden"
        )


def _fields(solver: Solver) -> Iterator[tuple[str, Any, str]]:
    parts: dict[str, Any] = {
        "solver": solver,
        "model": solver.model,
        "window": solver.model.window,
        "search": solver.search,
        "audit": solver.audit,
        "watch": solver.watch,
    }
    if solver.model.diagonal is not None:
        parts["diagonal"] = solver.model.diagonal
    for prefix, part in parts.items():
        for name in part.STATE:
            yield f"{prefix}.{name}", part, name


def collect(solver: Solver) -> dict[str, Any]:
    """The state. Its arrays are the solver's own."""
    state = {key: getattr(part, name) for key, part, name in _fields(solver)}
    state["solver.reason"] = solver.reason and solver.reason.value
    state["solver.history"] = np.array(solver.history, dtype=float)
    state |= {f"options.{name}": getattr(solver.options, name) for name in _PLAIN_OPTIONS}
    state["options.phi_policy"] = _policies.describe(solver.options.rules)
    state |= {f"box.{side}": getattr(solver.box, side, None) for side in ("lower", "upper")}
    state["shard"] = _shard(solver.space)

    B0, kind = solver.model.window.initial, "number"
    if isinstance(B0, initial.Diagonal):
        state["initial.inverse_diagonal"], kind = B0.inverse_diagonal, "vector"
    elif isinstance(B0, initial.Operator):
        if not isinstance(B0.operator, initial.Factored):
            kind = "operator"
        elif isinstance(matrix := B0.operator.matrix, np.ndarray):
            state["initial.matrix"], kind = matrix, "dense"
        else:
            state |= {f"initial.{part}": getattr(matrix, part) for part in _SPARSE_PARTS}
            kind = "sparse"
    state["options.initial"] = solver.options.initial if solver.model.learns else kind
    return {key: plain(value) for key, value in state.items()}


def plain(value: Any) -> Any:
    """Neither JSON nor `torch.load(weights_only=True)` takes NumPy's scalars."""
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _shard(space: Space) -> list[int]:
    return [space.offset, space.offset + space.size, space.n]


def restore(state: Mapping[str, Any], space: Space, phi_policy: Any, operator: Any) -> Solver:
    """The solver that `state` describes. `phi_policy` and `operator` serve if it needs them."""
    if state["shard"] != _shard(space):
        held, given = ("{}:{} of {}".format(*shard) for shard in (state["shard"], _shard(space)))
        raise ValueError(
            f"The stored run holds the variables {held}, not {given}. "
            "Load each rank's own state, with a process_group like the one that saved it"
        )
    policy = state["options.phi_policy"]
    if policy is None:
        if phi_policy is None or _policies.describe(_policies.resolve(phi_policy)):
            raise ValueError("The run used a callable policy, which is not stored: pass phi_policy")
        policy = phi_policy
    options = Options(
        rules=_policies.resolve(policy),
        initial=_initial(state, space, operator),
        **{name: state[f"options.{name}"] for name in _PLAIN_OPTIONS},
    )

    def vector(key: str) -> Any:
        return _fill(space.zeros(), space.adopt(key, state[key]), key)

    bounded = state["box.lower"] is not None
    box = Box(space, vector("box.lower"), vector("box.upper")) if bounded else None
    solver = Solver(space, vector("solver.x"), box, options)
    for key, part, name in _fields(solver):
        value, fresh = state[key], getattr(part, name)
        if key == "solver.history":
            value = [tuple(row) for row in value.tolist()]
        elif isinstance(value, list):
            value = type(fresh)(value)
        elif isinstance(fresh, np.ndarray) and value is not None:
            value = _fill(fresh, _checks.as_numpy(value), key)
        elif hasattr(value, "shape"):  # a tensor, or a vector that a new solver does not have yet
            value = _fill(space.zeros() if fresh is None else fresh, space.adopt(key, value), key)
        setattr(part, name, value)
    solver.reason = solver.reason and Reason(solver.reason)

    window = solver.model.window
    if isinstance(window.initial, initial.Diagonal):
        window.initial.inverse_diagonal = vector("initial.inverse_diagonal")
    window.rules = [options.rules[arrival % len(options.rules)] for arrival in window.arrivals]
    with np.errstate(all="ignore"):
        solver.model.arrive(solver.x, solver.g, solver.gnorm)
    if not window.rebuild():
        raise ValueError("phi_policy is not the one the run used: its matrix cannot be rebuilt")
    return solver


def _fill(target: Any, values: Any, key: str) -> Any:
    if tuple(values.shape) != tuple(target.shape):
        raise ValueError(
            f"The stored run is damaged: {key} has shape {tuple(values.shape)}, "
            f"not {tuple(target.shape)}"
        )
    target[:] = values
    return target


def _initial(state: Mapping[str, Any], space: Space, operator: Any) -> Any:
    """A value of the `initial` option that has the right kind; `restore` fills in the numbers."""
    kind = state["options.initial"]
    if kind == "operator":
        if not hasattr(operator, "solve"):
            raise ValueError("The run used an operator B0, which is not stored: pass initial")
        return operator
    if kind == "sparse":
        parts = tuple(_checks.as_numpy(state[f"initial.{part}"]) for part in _SPARSE_PARTS)
        return scipy.sparse.csc_matrix(parts, shape=(space.size, space.size))
    if kind == "dense":
        return _checks.as_numpy(state["initial.matrix"])
    if kind == "vector":
        return np.ones(space.size)
    return 1.0 if kind == "number" else kind
