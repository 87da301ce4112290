"""Short cuts for the two usual forms of x: an array, and a flat dictionary, in NumPy's float64."""

from __future__ import annotations

import functools
import math
from typing import Any, TypeAlias

import numpy as np

from lmbroyden._variables import trees
from lmbroyden._variables.arrays import DOUBLE, NumpyArray
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Vector

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...] | None], ...]
"""The keys of a dictionary, each with the shape of its array, or None for a number."""


def read(
    x0: Any, process_group: Any = None, *, is_stored: bool = False
) -> tuple[Variables, Vector]:
    """`Variables.read`, in a fraction of its time if x0 has a usual form."""
    found = _read_usual(x0) if process_group is None else None
    return found or Variables.read(x0, process_group, is_stored=is_stored)


class _Dictionary(Variables):
    """The usual tree: names for NumPy arrays and numbers, in float64.

    Each evaluation builds one and reads one, which by the general walk takes longer than a step.
    """

    def __init__(self, shapes: Shapes) -> None:
        kinds = [NumpyArray(f"[{k!r}]", s or (), "float64", s is None) for k, s in shapes]
        space = kinds[0].space(sum(kind.size for kind in kinds), "float64", None)
        structure = trees.Node(dict, tuple(key for key, _ in shapes), (None,) * len(shapes))
        super().__init__(space, kinds, structure)
        self._leaves = [
            (key, at.start if shape is None else at, shape, shape is None or len(shape) == 1)
            for (key, shape), (_, at) in zip(shapes, self._places, strict=True)
        ]
        """Each has its index in the flat vector, and whether that gives it its shape."""

    def _export_tree(self, v: Vector) -> Any:
        tree = {}
        for key, at, shape, is_shaped in self._leaves:
            tree[key] = v[at] if is_shaped else v[at].reshape(shape)
        return tree

    def load_gradient(self, f: float, g: Any, out: Vector) -> None:
        if not self.load_alike(g, out):
            super().load_gradient(f, g, out)

    def load_alike(self, tree: Any, out: Vector) -> bool:
        """Write `tree` into `out`, if its leaves are just like those of x. Returns whether so."""
        if type(tree) is not dict or len(tree) != len(self._leaves):
            return False
        for key, at, shape, is_shaped in self._leaves:
            leaf = tree.get(key)
            if type(leaf) is np.ndarray and leaf.shape == shape and leaf.dtype is DOUBLE:
                out[at] = leaf if is_shaped else leaf.ravel()
            elif not shape and isinstance(leaf, float):
                out[at] = leaf
            else:
                return False
        return True


def _read_usual(x0: Any) -> tuple[Variables, Vector] | None:
    """None unless x0 is valid, and an array or a `_Dictionary`."""
    if type(x0) is np.ndarray and x0.dtype == DOUBLE and x0.size:
        variables = _of_shape(x0.shape)
        x = variables.space.copy(x0.ravel())
    elif type(x0) is dict and x0 and all(map(_is_usual, x0, x0.values())):
        shapes = [leaf.shape if type(leaf) is np.ndarray else None for leaf in x0.values()]
        variables = named = _of_shapes(tuple(zip(x0, shapes, strict=True)))
        if not named.load_alike(x0, x := named.space.zeros()):
            return None
    else:
        return None
    return (variables, x) if variables.space.largest(x) < math.inf else None


def _is_usual(key: Any, leaf: Any) -> bool:
    is_array = type(leaf) is np.ndarray and leaf.size > 0
    return type(key) is str and (is_array or isinstance(leaf, float))


# Runs can share their variables, since those never change.
_of_shapes = functools.lru_cache(maxsize=16)(_Dictionary)


@functools.lru_cache(maxsize=16)
def _of_shape(shape: tuple[int, ...]) -> Variables:
    kind = NumpyArray("", shape, "float64")
    return Variables(kind.space(kind.size, "float64", None), [kind])
