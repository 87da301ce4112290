"""The form of x in a checkpoint, under `x.`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries, require
from lmbroyden._variables import arrays, start, stored_trees, trees, usual
from lmbroyden._variables.stored_trees import LIBRARY, NOT_STORED, device_name
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Space


def save(variables: Variables) -> dict[str, Any]:
    """`x.tree` is null for one real array, which the other four entries describe."""
    first, space = variables.kinds[0], variables.space
    entries = {
        "x.library": variables.library,
        "x.shape": list(first.shape) if variables.is_real_array else [space.size],
        "x.dtype": "float64" if space.eps < 1e-10 else "float32",
        "x.device": first.device,
    }
    if variables.is_real_array:
        return entries | {"x.tree": None}
    return entries | stored_trees.save("x.tree", variables.export(space.zeros()))


def load(stored: Mapping[str, Any], key: str, like: Any, process_group: Any) -> Variables:
    """The variables, which are as many as the entries under `key`. `like` gives a tree's code."""
    entries = Entries(stored, Space(0))
    shape = entries.value("x.shape", schema.list_of(schema.whole(1)))
    size = len(entries.array(key, math.prod(shape)))
    library, device = entries.value("x.library", LIBRARY), entries.value("x.device", device_name)
    dtype = entries.value("x.dtype", schema.one_of("float32", "float64"))
    if entries.is_null("x.tree"):
        zeros = arrays.place(np.zeros(shape, dtype), library, device)
    else:
        zeros = _complete(*stored_trees.load(stored, "x.tree"), like)
    variables, _ = usual.read(zeros, process_group, is_stored=True)
    require(variables.space.size == size, "x.tree is not that of the stored point")
    return variables


def _complete(structure: Any, leaves: dict[str, Any], like: Any) -> Any:
    if like is None:
        if structure is NOT_STORED or any(leaf is NOT_STORED for leaf in leaves.values()):
            raise ValueError("The run's x holds code, which is not stored: pass like=x0")
        return trees.unflatten(structure, iter(leaves.values()))
    ours, given, _ = start.read(like, in_batch=False)
    if trees.paths(ours) != list(leaves):
        raise ValueError(f"like must have the leaves of the run's x: x{', x'.join(leaves)}")
    pairs = zip(leaves.values(), given, strict=True)
    return trees.unflatten(ours, (new if old is NOT_STORED else old for old, new in pairs))
