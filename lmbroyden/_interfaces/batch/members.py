"""Begins a `Problem` for each row of a batch, with that row's bounds, weights and options."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmbroyden._interfaces.batch import records
from lmbroyden._matrix.initial.option import is_function
from lmbroyden._objective import factory
from lmbroyden._objective.problem import NO_SETTINGS, Problem
from lmbroyden._solver import options as solver_options
from lmbroyden._solver.driver import Driver
from lmbroyden._solver.options import Options
from lmbroyden._termination.reasons import Reason
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Box, Space

PER_PROBLEM = ("rtol", "gtol", "ftol", "ftarget", "maxiter", "maxfun", "max_time", "max_step")
"""The options that may have one value for each problem."""


def begin_members(
    variables: Variables,
    x: Any,
    l1: Any,
    given: dict[str, Any],
    pass_indices: bool,
    args: tuple[Any, ...],
) -> Sequence[Problem]:
    """x has the flat starts as its rows. `pass_indices` and `args` are for a function `initial`.

    Use each member only until the next is taken: they may all live in one driver.
    """
    for name in given.keys() & {"callback", "process_group"}:
        raise TypeError(f"minimize_batch takes no {name}. fun sees every round, and may raise")
    (b, n), space = x.shape, variables.space
    own = {name: given[name] for name in PER_PROBLEM if given.get(name) is not None}
    own = {name: values for name, values in own.items() if np.ndim(values) > 0}
    for name, values in own.items():
        if np.shape(values) != (b,):
            raise ValueError(f"{name} must be one value, or {b}: one for each problem")
    others = ("jac", "args", "has_aux", "l1", "progress", "pass_indices")
    initial, single = given.get("initial", "auto"), variables.of_one_row()

    def resolve(i: int) -> Options:
        B0 = factory.with_args(initial, (i, *args) if pass_indices else args)
        mine = {k: v[i] for k, v in own.items()} | {"initial": factory.flat_initial(B0, single)}
        return solver_options.resolve(n, given | mine, others)

    if not b:
        return []
    boxes, weights = _boxes(variables.box(given.get("bounds")), b), variables.weights(l1)
    first, is_shared = resolve(0), not own and not is_function(initial)

    def begin(i: int) -> Problem:
        options = copy.copy(first) if is_shared else resolve(i)  # bounds alter the defaults
        w = None if weights is None else weights[i * n : (i + 1) * n]
        return factory.begin(space, space.copy(x[i]), boxes[i], w, options)

    members: Sequence[Problem]
    if b > 1 and is_shared and weights is None and boxes.count(None) in (0, b):
        members = _begin_alike(space, x, boxes, first)
    else:
        members = [begin(i) for i in range(b)]
    for i in np.flatnonzero(~np.isfinite(x).all(axis=1)).tolist():
        members[i].driver.stop(Reason.NON_FINITE_START)
    return members


def _begin_alike(space: Space, x: Any, boxes: list[Any], options: Options) -> Sequence[Problem]:
    """Runs that differ only in their starts, and perhaps in the values of their bounds."""
    box, is_one_box = boxes[0], boxes[0] is boxes[-1]

    def make() -> Problem:
        own = box if is_one_box else Box(space.zeros(), space.zeros())
        return Problem(Driver(space, space.zeros(), own, options))

    members = records.alike(make, len(x), [space, box, options, NO_SETTINGS, *options.rules])
    x = np.ascontiguousarray(x)
    for i, problem in enumerate(members):
        if problem.box is not None and not is_one_box:
            space.assign(problem.box.lower, boxes[i].lower)
            space.assign(problem.box.upper, boxes[i].upper)
        space.assign(problem.driver.current.x, x[i])
        problem.driver.place_start()
    return members


def _boxes(whole: Box | None, b: int) -> list[Box | None]:
    """Each problem's, or None if it has no finite bound. If all are alike, they are one object."""
    if whole is None:
        return [None] * b
    lower, upper = whole.lower.reshape(b, -1), whole.upper.reshape(b, -1)
    if lower.tobytes() == lower[0].tobytes() * b and upper.tobytes() == upper[0].tobytes() * b:
        return [Box(lower[0].copy(), upper[0].copy())] * b
    bounded = ((lower > -math.inf) | (upper < math.inf)).any(axis=1).tolist()
    return [Box(lower[i], upper[i]) if bounded[i] else None for i in range(b)]
