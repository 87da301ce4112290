"""`lmbroyden.jax.minimize`: from the user's pytrees to one compiled solve, and back."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from lmbroyden._interfaces.arguments import (
    Bounds,
    Conjugate,
    Function,
    Initial,
    NoMore,
    Pattern,
    Policy,
    StorageName,
    Tree,
    given_options,
)
from lmbroyden._interfaces.jax import arguments, implicit, programs
from lmbroyden._interfaces.jax.layout import Layout, cut, is_array, join
from lmbroyden._interfaces.jax.meshes import axes_left_to_xla, gathered, vary, varying_axes
from lmbroyden._interfaces.jax.programs import Program
from lmbroyden._interfaces.jax.result import Reasons, Result
from lmbroyden._interfaces.jax.runs import BY_ROW, is_among
from lmbroyden._matrix.initial.option import is_function
from lmbroyden._objective.autodiff import full_precision
from lmbroyden._objective.objective import read_args
from lmbroyden._step.settings import LineSearch
from lmbroyden._termination.reasons import SUCCESSES


def minimize(
    fun: Function,
    x0: Tree,
    args: Any = (),
    *,
    has_aux: bool = False,
    phi_policy: Policy | jax.Array = "auto",
    memory: int | jax.Array | None = None,
    storage: StorageName = "auto",
    bounds: Bounds | None = None,
    l1: Tree | None = None,
    initial: Initial = "auto",
    hess_sparsity: Pattern | None = None,
    conjugate: Conjugate = "auto",
    rtol: float | jax.Array | None = None,
    gtol: float | jax.Array | None = None,
    ftol: float | jax.Array | None = None,
    ftarget: float | jax.Array | None = None,
    maxiter: float | jax.Array | None = None,
    maxfun: float | jax.Array | None = None,
    max_time: float | jax.Array | None = None,
    max_step: float | jax.Array | None = None,
    line_search: LineSearch | None = None,
    **unknown: Unpack[NoMore],
) -> Result:
    """Minimize a function under `jit`, `vmap`, `scan`, `shard_map`, `grad`, or none of them.

    [JAX](jax.md) has examples, and the rules of the derivatives.

    The options are those of [`lmbroyden.minimize`][lmbroyden.minimize], apart from `jac`,
    `callback`, `progress` and `process_group`. One that is a number or an array may be traced, and
    mapped by `vmap`. A vector or a matrix follows the order of `jax.tree.leaves`, with a complex
    number as two neighbouring entries. Listed here is what differs.

    Args:
        fun: `fun(x, *args)` returns one real number. JAX must be able to trace it and to
            differentiate it. It may be a callable pytree, such as an Equinox module.
        x0: Any pytree. Its float and complex leaves are the variables, and the others
            [stay fixed](models.md#trees). If any array is float32, so is the run.
        args: More arguments of `fun`. Arrays and Python floats are traced. All else is part of the
            compiled program, so a new value may compile again.
        bounds: [As usual](models.md#bounds), but a dictionary takes only `(low, high)`. A complex
            leaf takes `None`.
        l1: A number, or a prefix of `x0`'s tree.
        initial: It may be a diagonal in the form of `x0`, or a function `initial(x, *args)`. The
            function is traced, and runs at each evaluation, so it returns a dense array or such a
            diagonal. A sparse matrix or an operator must be fixed, and must not call JAX.

    Returns:
        A pytree. Its `x`, `fun` and `aux` can be differentiated with respect to `args`, the values
            that `fun` closes over, `bounds` and `l1`. If the run has not converged, that gives NaN.

    Examples:
        >>> import jax, jax.numpy as jnp, lmbroyden
        >>> def nearest(target):
        ...     def fun(x):
        ...         return jnp.sum(jnp.cosh(x - target))
        ...     return lmbroyden.jax.minimize(fun, jnp.zeros(2), bounds=(None, 1.0)).x
        >>> print(jax.jit(jax.jacobian(nearest))(jnp.array([0.5, 3.0])).round(3).tolist())
        [[1.0, 0.0], [0.0, 0.0]]
    """
    given = given_options(locals())
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}")
    layout, args = Layout(x0), read_args(args)
    options, settings = arguments.read(given, l1, layout)
    start, objective, parameters, with_outputs = _trace(fun, layout, args, has_aux, settings)
    summed_over = varying_axes(*parameters) - varying_axes(*start)
    if max_time is not None and (summed_over or axes_left_to_xla()):
        raise ValueError(
            "max_time cannot be used where several devices share one fit: their clocks differ, so "
            "one would stop while the others wait for it. Use maxfun"
        )
    B0 = None
    if is_function(follow := given.get("initial", "auto")):
        B0, settings["initial"], _ = programs.trace(
            lambda x, *args: _checked_B0(follow(layout.tree(x), *args), layout), start, args
        )

    def key() -> Any:
        of_B0 = B0 and B0.fingerprint(start, settings["initial"], slopes=False)
        of_f = objective.fingerprint(start, parameters, slopes=True)
        return of_f, of_B0, bool(has_aux), programs.fingerprint(list(options.items()))

    solve = functools.partial(_solve, objective, B0, options, bool(has_aux))
    with full_precision():  # for rules of differentiation, which are traced only now
        found, outputs = programs.jitted(solve, key, fun)(start, parameters, settings)
    aux = with_outputs(outputs)[1] if has_aux else None
    result: Result = found._replace(x=layout.tree(found.x), aux=aux)
    return result


def _trace(
    fun: Any, layout: Layout, args: Any, has_aux: bool, settings: dict[str, Any]
) -> tuple[list[Any], Program, list[Any], Callable[[Any], Any]]:
    """The arrays of x0, and what `programs.trace` gives for the function.

    Under `shard_map`, x must differ from device to device exactly where f does. If it did not, JAX
    would sum the gradients of the devices, which would wait for ever on the first to finish.
    """
    if inspect.ismethod(fun):  # the floats in a model are then arguments, and not constants
        fun = jax.tree_util.Partial(fun.__func__, fun.__self__)

    def call(x: list[Any], fun: Any, *args: Any) -> tuple[Any, Any]:
        return _checked(fun(layout.tree(x), *args), has_aux)

    axes = varying_axes(*layout.start, *settings.values())
    traced = programs.trace(call, start := vary(layout.start, axes), (fun, *args))
    f_axes = traced[0].first_type.manual_axis_type.varying
    if shared := axes - f_axes:
        raise ValueError(
            f"x0 or an option differs along the mesh axes {sorted(shared)}, but f does not. Each "
            "device runs its own solver, so it must hold all the variables that f depends on"
        )
    if f_axes != axes:
        traced = programs.trace(call, start := vary(start, f_axes), (fun, *args))
    return start, *traced


def _solve(
    objective: Program,
    B0: Program | None,
    options: dict[str, Any],
    has_aux: bool,
    start: list[Any],
    parameters: list[Any],
    settings: dict[str, Any],
) -> tuple[Result, list[Any]]:
    """What is compiled. It gives x as a list of arrays, and with `has_aux` all of fun's outputs."""
    x0, types = join(start), [jax.typeof(each) for each in start]
    settings = jax.tree.map(gathered, settings)
    for name in settings.keys() & BY_ROW:
        shape = (*settings[name].shape[:-1], x0.size)
        settings[name] = jnp.broadcast_to(settings[name].astype(x0.dtype), shape)

    def of_flat_x(program: Program) -> implicit.FlatFunction:
        return lambda x, parameters: program(cut(x, types), parameters)[0]

    initial = None if B0 is None else of_flat_x(B0)
    solve = implicit.solver(of_flat_x(objective), objective.first_type.dtype, options, initial)
    x, f, (reason, nit, nfev) = solve(x0, settings, parameters)
    arrays = cut(x, types)
    result = Result(arrays, f, is_among(reason, SUCCESSES), Reasons(reason), nit, nfev, None)
    return result, objective(arrays, parameters) if has_aux else []


def _checked(returned: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError("With has_aux=True, fun must return (f, aux)")
    f, aux = returned if has_aux else (returned, None)
    if isinstance(f, tuple | list):
        raise TypeError(
            "fun must return f alone, since JAX finds the gradient. For (f, aux), set has_aux=True"
        )
    if not (is_array(f) and jnp.size(f) == 1 and jnp.issubdtype(jnp.result_type(f), jnp.floating)):
        found = jax.typeof(f).str_short() if is_array(f) else repr(f)
        raise TypeError(f"fun must return one real, floating-point number, not {found}")
    f = jnp.reshape(f, ())
    return f.astype(np.promote_types(f.dtype, jnp.float32)), aux


def _checked_B0(returned: Any, layout: Layout) -> Any:
    if not is_array(B0 := arguments.flat_diagonal(returned, layout.variables)):
        raise TypeError(
            "initial is traced here, so it must return a number, an array or a tree like x0, not "
            f"{type(B0).__name__}. Give a sparse matrix or an operator itself, not a function"
        )
    return gathered(jnp.asarray(B0, float))
