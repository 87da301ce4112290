"""The argument `constraints`: SciPy's three forms, as one stack of rows over the flat x."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.rows import Rows, stack
from lmbroyden._matrix.sparse.pattern import Mask, as_sparse
from lmbroyden._objective.constraint_function import ConstraintFunction
from lmbroyden._objective.objective import read_args
from lmbroyden._solver.result import MOST_NAMES
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Box, Vector

FORMS = LinearConstraint, NonlinearConstraint, Mapping
KEYS = "type", "fun", "jac", "args"


def as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, FORMS) and given != {}:
        return [given]
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise TypeError(_not_a_constraint("constraints", given) + ", or a list of them")
    return list(given)


def _not_a_constraint(name: str, given: Any) -> str:
    return (
        f"{name} is {given!r:.60}, but must be SciPy's LinearConstraint or NonlinearConstraint, "
        'or a dictionary with "type" and "fun"'
    )


class Recorded(list[Any]):
    """The constraints in a result. So that it pickles, a pickle has None for those with code."""

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([each if isinstance(each, LinearConstraint) else None for each in self],)

    def __deepcopy__(self, memo: Any) -> Recorded:
        return Recorded(self)


class Linear:
    def __init__(self, name: str, A: Any, variables: Variables) -> None:
        sparse, n = as_sparse(f"A of {name}", A), variables.space.size
        A = np.atleast_2d(_checks.real_array(f"A of {name}", A)) if sparse is None else sparse
        if A.ndim != 2 or A.shape[1] != n:
            raise ValueError(f"A of {name} has shape {A.shape}, but there are {n} variables")
        self.name, self.shape, self.matrix = name, A.shape[:1], stack([A.astype(float)])
        if not arrays.is_finite(self.matrix):
            raise ValueError(f"A of {name} has NaN or inf in it")

    def values(self, x: Array) -> Array:
        return arrays.times(self.matrix, np.ascontiguousarray(x))

    def jacobian(self, x: Array, c: Array, widths: Array) -> Matrix:
        return self.matrix


class ConstraintRows(Rows):
    def __init__(self, given: list[Any], variables: Variables, x: Vector, box: Box | None) -> None:
        """The functions are called at x, to learn their shapes."""
        host, everywhere = _on_host, np.full(len(x), math.inf)
        x, box = (
            host(x).copy(),
            Box(*(map(host, (box.lower, box.upper)) if box else (-everywhere, everywhere))),
        )
        self.given = given
        read = [_read(f"constraints[{k}]", each, variables, x, box) for k, each in enumerate(given)]
        self.parts: list[Linear | ConstraintFunction] = [part for part, _, _ in read]
        lower, upper = (np.concatenate([each[side] for each in read]) for side in (1, 2))
        self.sizes = [math.prod(part.shape) for part in self.parts]
        ends = list(itertools.accumulate(self.sizes))
        self._spans = list(zip(self.parts, map(slice, [0, *ends], ends), strict=True))
        self.functions = [(p, rows) for p, rows in self._spans if isinstance(p, ConstraintFunction)]
        """The constraints that are not linear, each with its rows."""
        is_linear = np.array([isinstance(part, Linear) for part in self.parts]).repeat(self.sizes)
        super().__init__(lower, upper, is_linear, variables.space.eps)
        self._constant = stack([p.matrix for p in self.parts]) if not self.functions else None  # type: ignore[union-attr]
        self.note_methods()

    def note_methods(self) -> None:
        """Record how each Jacobian is now made."""
        self._methods = [part.method for part, _ in self.functions]
        for part, rows in self.functions:
            self.accuracy[rows], self.is_given[rows] = part.accuracy(), part.is_code()

    def resume(self, limits: Array, methods: list[str]) -> bool:
        """Take up the methods of a stored run. Returns whether these constraints can be its."""
        parts = [part for part, _ in self.functions]
        is_given = [
            [each == "given" for each in side] for side in (methods, [p.method for p in parts])
        ]
        if is_given[0] != is_given[1] or not np.array_equal(limits, [self.lower, self.upper]):
            return False
        for part, method in zip(parts, methods, strict=True):
            part.method = method
        self.note_methods()
        return True

    def split(self, v: Array) -> list[Array]:
        """An array for each constraint, from an entry for each row."""
        return [v[rows].copy() for _, rows in self._spans]

    def values(self, x: Array) -> Array:
        values = [part.values(x) for part in self.parts]
        return values[0] if len(values) == 1 else np.concatenate(values)

    def jacobian(self, x: Array, c: Array, widths: Array) -> Matrix:
        if self._constant is not None:
            return self._constant
        blocks = [part.jacobian(x, c[rows], widths) for part, rows in self._spans]
        if "automatic" in self._methods:  # which may have been given up
            self.note_methods()
        return stack(blocks)

    def refine(self, wrong: Mask | None = None) -> bool:
        changed = [
            part.refine() if wrong is None else wrong[rows].any() and part.distrust()
            for part, rows in self.functions
        ]
        self.note_methods()
        return any(changed)

    def names(self, marked: Mask) -> list[str]:
        """What the user calls the constraints that have marked rows."""
        names = []
        for part, marks in zip(self.parts, self.split(marked), strict=True):  # type: ignore[arg-type]
            if len(rows := np.flatnonzero(marks)):
                shown = ", ".join(map(str, rows[:MOST_NAMES])) + ", ..." * (len(rows) > MOST_NAMES)
                which = f" (row{'s' * (len(rows) > 1)} {shown})" if len(marks) > 1 else ""
                names.append(part.name + which)
        return names[:MOST_NAMES] + ["others"] * (len(names) > MOST_NAMES)


def _read(
    name: str, given: Any, variables: Variables, x: Array, box: Box
) -> tuple[Linear | ConstraintFunction, Array, Array]:
    part: Linear | ConstraintFunction
    if isinstance(given, LinearConstraint):
        part, limits = Linear(name, given.A, variables), (given.lb, given.ub)
    elif isinstance(given, NonlinearConstraint):
        if np.count_nonzero(given.keep_feasible):
            _checks.warn(f"keep_feasible of {name} is ignored: only linear ones are kept feasible")
        steps = given.finite_diff_rel_step, given.finite_diff_jac_sparsity
        part = ConstraintFunction(name, given.fun, given.jac, (), variables, x, box, *steps)
        limits = given.lb, given.ub
    elif isinstance(given, Mapping):
        for key in given.keys() - KEYS:  # SciPy ignores them, and programs keep a "name" there
            if nearest := _checks.suggestion(str(key), [k for k in KEYS if k not in given]):
                _checks.warn(f"The key {key!r} of {name} is ignored.{nearest}")
        if (kind := str(given.get("type")).lower()) not in ("eq", "ineq"):
            raise ValueError(
                f'The "type" of {name} must be "eq" or "ineq", not {given.get("type")!r}'
            )
        args = given.get("args", ())
        args = read_args(tuple(args) if isinstance(args, list) else args)  # SciPy unpacks a list
        part = ConstraintFunction(name, given.get("fun"), given.get("jac"), args, variables, x, box)
        limits = 0.0, 0.0 if kind == "eq" else math.inf
    else:
        raise TypeError(_not_a_constraint(name, given))
    lower, upper = (
        _limit(f"{w} of {name}", v, part.shape) for w, v in zip(("lb", "ub"), limits, strict=True)
    )
    can_hold = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    for row in (~can_hold).nonzero()[0][:1]:
        raise ValueError(
            f"Row {row} of {name} can never hold: its lower limit is {lower[row]:g}, "
            f"and its upper limit {upper[row]:g}"
        )
    return part, lower, upper


def _on_host(v: Vector) -> Array:
    return _checks.real_array("x", v)


def _limit(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    limit = _checks.real_array(name, given)
    if limit.size != 1 and limit.shape not in (shape, (math.prod(shape),)):
        raise ValueError(f"{name} has shape {limit.shape}, but its values have shape {shape}")
    return limit.ravel().repeat(math.prod(shape) if limit.size == 1 else 1)
