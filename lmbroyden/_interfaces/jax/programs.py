"""The user's function as a traced program, and the solves that have been compiled for programs.

The function is traced at every call, so it reads its data as they are then. The arrays that it
reads become arguments. All else about it is in the program, which is the key to a compiled solve.
"""

from __future__ import annotations

import collections
import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

from lmbroyden._interfaces.jax.exchange import without_refs
from lmbroyden._interfaces.jax.layout import is_array, is_variable
from lmbroyden._objective.autodiff import full_precision

CAPACITY = 32
"""The most compiled solves that are kept. Each holds some megabytes of machine code, and a function
that reads a changing Python number has a new program for each value."""

RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
"""The parameters in which JAX keeps a `custom_jvp` or `custom_vjp` rule, as Python code that it has
not traced yet. They are new objects at each trace, so the derivatives are compared instead."""


class Program:
    """A function of parameters and of the arrays of x. It holds the values of neither."""

    def __init__(self, closed: Any) -> None:
        jaxpr = closed.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self._closed = without_refs(ClosedJaxpr(jaxpr, ()))
        self._outputs, self.first_type = len(jaxpr.outvars), closed.out_avals[0]

    def __call__(self, x: Sequence[Any], parameters: Sequence[Any]) -> list[Any]:
        return list(jaxpr_as_fun(self._closed)(*parameters, *x)[: self._outputs])

    def fingerprint(self, x: Sequence[Any], parameters: Sequence[Any], *, slopes: bool) -> Any:
        """Equal for programs that give the same values and, with `slopes`, the same derivatives."""
        if not (slopes and any(map(_has_rules, self._closed.eqns))):
            return fingerprint(self._closed)
        try:
            rules = tuple(_rules(self._closed.jaxpr, len(x)))
            is_traced = any(isinstance(each, jax.core.Tracer) for each in (*x, *parameters))
            second = self._second_derivatives(x, parameters) if is_traced else None
        except (NotImplementedError, TypeError, ValueError):
            return object()  # a derivative is missing, which is an error only if a solve needs it
        return fingerprint(self._closed), rules, fingerprint(second)

    def _second_derivatives(self, x: Sequence[Any], parameters: Sequence[Any]) -> Any:
        """A program with every rule that the derivative of a solution may call."""
        moves = [isinstance(p, jax.core.Tracer) and is_variable(p) for p in parameters]

        def total(tree: Any) -> Any:
            return sum(leaf.real.sum() for leaf in jax.tree.leaves(tree) if is_variable(leaf))

        def differentiate(x: Any, parameters: Any) -> Any:
            def value(x: Any, moving: Any) -> Any:
                pairs = zip(parameters, moving, strict=True)
                return total(self(x, [old if new is None else new for old, new in pairs]))

            moving = [
                p if is_moving else None for p, is_moving in zip(parameters, moves, strict=True)
            ]
            return jax.grad(lambda *z: total(jax.grad(value, (0, 1))(*z)), (0, 1))(x, moving)

        return jax.make_jaxpr(differentiate)(x, parameters)


def trace(
    function: Callable[..., Any], x: list[Any], inputs: tuple[Any, ...]
) -> tuple[Program, list[Any], Callable[[Sequence[Any]], Any]]:
    """`function(x, *inputs)` as a program, its parameters, and what makes a tree of its outputs.

    The parameters are the arrays in `inputs`, and those that `function` closes over: a rule of
    differentiation sees the tangents of its arguments only.
    """
    arrays, with_arrays = _split(inputs)
    rebuilders = []

    def on_arrays(arrays: list[Any], x: list[Any]) -> list[Any]:
        outputs, rebuild = _split(function(x, *with_arrays(arrays)))
        rebuilders.append(rebuild)
        return outputs

    with full_precision():
        closed = jax.make_jaxpr(on_arrays)(arrays, x)
    constants = [each[...] if isinstance(each, jax.Ref) else each for each in closed.consts]
    return Program(closed), constants + arrays, rebuilders[0]


def _split(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """The arrays in `tree`, and a function that gives the tree with others in their places."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    others = {i: leaf for i, leaf in enumerate(leaves) if not is_array(leaf)}

    def rebuild(arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        places = range(structure.num_leaves)
        return structure.unflatten(others[i] if i in others else next(rest) for i in places)

    return [leaf for leaf in leaves if is_array(leaf)], rebuild


# Rules of differentiation. To trace the whole gradient for them would take ten times a small fit.

_derivatives: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
"""By the inner program, or by the function that traces a rule once and keeps it. Where `jit` has
cached those, as for `jnp.logaddexp`, they are the same objects at each trace."""


def _has_rules(eqn: Any) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return not RULES.isdisjoint(eqn.params) or any(map(_has_rules, inner))


def _rules(jaxpr: Any, count: int) -> Iterator[Hashable]:
    """The fingerprint of the derivative of each operation that has rules, and depends on x.

    x is the last `count` inputs.
    """
    moving = set(jaxpr.invars[-count:])
    for eqn in jaxpr.eqns:
        inputs = list(dict.fromkeys(v for v in eqn.invars if not isinstance(v, Literal)))
        if moving.isdisjoint(inputs) or eqn.primitive.name == "stop_gradient":
            continue
        outputs = [v for v in eqn.outvars if _is_inexact(v.aval)]
        if outputs and _has_rules(eqn):
            inner = getattr(eqn.params.get("jvp_jaxpr_fun"), "f", eqn.params.get("jaxpr"))
            known = {} if inner is None else _derivatives.setdefault(inner, {})
            key = tuple(not isinstance(v, Literal) and v in moving for v in eqn.invars)
            if key not in known:
                alone = jaxpr.replace(invars=inputs, outvars=outputs, eqns=[eqn])
                known[key] = fingerprint(_pullback(alone, [v in moving for v in inputs]))
            yield known[key]
        moving.update(outputs)


def _is_inexact(aval: Any) -> bool:
    return bool(jax.numpy.issubdtype(getattr(aval, "dtype", int), np.inexact))


def _pullback(jaxpr: Any, moves: list[bool]) -> Any:
    """A program with the derivative in reverse mode, by the inputs that move."""
    function = jaxpr_as_fun(ClosedJaxpr(jaxpr, ()))

    def pull(*inputs: Any) -> Any:
        def of_moving(moving: Any) -> Any:
            return function(*(moving.get(i, fixed) for i, fixed in enumerate(inputs)))

        outputs, back = jax.vjp(of_moving, {i: v for i, v in enumerate(inputs) if moves[i]})
        return back(outputs)

    return jax.make_jaxpr(pull)(*(v.aval for v in jaxpr.invars))


# Fingerprints.

_fingerprints: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()
"""Those of the programs inside others. A jitted function gives the same one at each trace, and it
may hold a whole data set."""


def fingerprint(value: Any) -> Any:
    """A key that is equal only for values that act alike: programs, arrays, options."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if (found := _fingerprints.get(value)) is None:
            found = _fingerprints[value] = tuple(_operations(value))
        return found
    if isinstance(value, list | tuple):
        return type(value), *map(fingerprint, value)
    if isinstance(value, float | complex | np.generic):
        return type(value), np.asarray(value).tobytes()  # NaN is itself, and -0.0 is not 0.0
    if hasattr(value, "__array__") and not isinstance(value, jax.Array | type):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _operations(program: Any) -> Iterator[Hashable]:
    """With each variable as its number. The text of a program would leave out its constants."""
    jaxpr = getattr(program, "jaxpr", program)
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Any) -> Hashable:
        return (atom.aval, fingerprint(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    yield fingerprint(getattr(program, "consts", ())), *(var.aval for var in numbers)
    for eqn in jaxpr.eqns:
        params = [(k, fingerprint(value)) for k, value in eqn.params.items() if k not in RULES]
        yield eqn.primitive, eqn.ctx, *map(operand, eqn.invars), *params
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    yield tuple(map(operand, jaxpr.outvars))


class _Identity:
    """For what has no hash. It keeps the object alive, so that no other can take its `id`."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value


# Compiled solves.

_compiled: collections.OrderedDict[Hashable, tuple[Any, Any]] = collections.OrderedDict()
"""Each jitted solve, oldest first, with a weak reference to the last function that used it."""
_lock = threading.Lock()


def jitted(solve: Callable[..., Any], key: Callable[[], Hashable], fun: Any) -> Any:
    """`jax.jit(solve)`, or the one that an earlier call with that key got.

    A program can hold data of the user's, so those whose function `fun` is gone are dropped here.
    """
    if isinstance(jax.device_put(0), jax.core.Tracer):  # the caller's own `jit` will keep it
        return jax.jit(solve)
    owner, found = getattr(fun, "__self__", fun), key()
    is_alive = weakref.ref(owner if type(owner).__weakrefoffset__ else type(owner))
    with _lock:
        compiled = _compiled.pop(found)[0] if found in _compiled else jax.jit(solve)
        _compiled[found] = compiled, is_alive
        for age, (old, (_, is_alive)) in enumerate(reversed(list(_compiled.items()))):
            if age >= CAPACITY or is_alive() is None:
                del _compiled[old]
    return compiled
