"""The solution as a differentiable function of whatever the problem depends on.

At a solution x of f(x, p), each variable is either *held* or *free*. A held one rests on a bound,
which it follows, or on the kink of its L1 term, where it stays 0. The free ones keep g(x, p) = 0,
so by the implicit function theorem their tangents solve

    H[free, free] dx[free] = -(dg/dp dp + H[free, held] dx[held])[free]

The value needs no such solve, since g[free] = 0:  df = df/dp dp + g[held] dx[held].
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from lmbroyden._interfaces.jax import loop, newton
from lmbroyden._interfaces.jax.runs import is_among
from lmbroyden._objective.autodiff import full_precision
from lmbroyden._termination.reasons import SUCCESSES, Reason

STATIONARY = SUCCESSES - {Reason.FTARGET} | {Reason.GTOL_UNREACHABLE}
"""The endings at which g[free] = 0 holds, to the accuracy that was asked for or can be had."""

FlatFunction = Callable[[Any, list[Any]], Any]
"""f or B0, from the flat x and the parameters p. It closes over no traced value."""


def solver(
    objective: FlatFunction, f_dtype: Any, options: dict[str, Any], initial: FlatFunction | None
) -> Callable[..., Any]:
    """The function from `(x0, settings, parameters)` to an `Ending` whose f has the L1 term.

    If B0 follows x, `initial` gives it, and the setting of that name holds its parameters.
    """

    @jax.custom_jvp
    def solve(x0: Any, settings: dict[str, Any], parameters: list[Any]) -> loop.Ending:
        def evaluate(x: Any, _: None) -> tuple[Any, Any, None]:
            f, g = jax.value_and_grad(objective)(x, parameters)
            return f, g, None

        live = {"initial": lambda x: initial(x, settings["initial"])} if initial else {}
        ending, _ = loop.run(evaluate, x0, f_dtype, options, settings | live)
        if "l1" in settings:
            return ending._replace(f=ending.f + (settings["l1"] @ abs(ending.x)).astype(f_dtype))
        return ending

    def differentiate(primals: Any, tangents: Any) -> tuple[loop.Ending, loop.Ending]:
        # Through `solve`, and not the loop, so that this rule can be differentiated in turn.
        ending = solve(*primals)
        _, settings, parameters = primals
        if initial:  # still as a function, since then it need not be positive definite
            last = initial(*jax.lax.stop_gradient((ending.x, settings["initial"])))
            settings = settings | {"initial": lambda _: last}
        dx, df = _tangents(objective, options, ending, settings, parameters, *tangents[1:])
        return ending, loop.Ending(dx, df, zero_from_primal(ending.report, symbolic_zeros=True))

    def precisely(primals: Any, tangents: Any) -> tuple[loop.Ending, loop.Ending]:
        with full_precision():  # JAX calls this once `minimize` has returned
            return differentiate(primals, tangents)

    solve.defjvp(precisely, symbolic_zeros=True)
    return solve


def _tangents(
    objective: FlatFunction,
    options: dict[str, Any],
    ending: loop.Ending,
    settings: dict[str, Any],
    parameters: list[Any],
    d_settings: dict[str, Any],
    d_parameters: list[Any],
) -> tuple[Any, Any]:
    """dx and df. The start, the tolerances and B0 do not move a solution."""
    x, weights = ending.x, settings.get("l1")
    signs = jnp.sign(x)

    def total(x: Any, weights: Any, *parameters: Any) -> Any:
        """f with its L1 term, which is linear near x while the held variables stay held."""
        f = objective(x, list(parameters))
        return f if weights is None else f + (weights @ (signs * x)).astype(f.dtype)

    g, hessian_times = jax.vjp(lambda x: jax.grad(total)(x, weights, *parameters), x)
    held, dx_held = _held(x, g, settings, d_settings.get("bounds"))
    moves = [dx_held, d_settings.get("l1"), *d_parameters]
    if not any(map(_moves, moves)):
        return tuple(zero_from_primal(each, symbolic_zeros=True) for each in ending[:2])
    df, dg = _partial_jvp(jax.value_and_grad(total), [x, weights, *parameters], moves)

    is_stationary = is_among(ending.report[0], STATIONARY)
    dx = newton.solve(lambda v: hessian_times(v)[0], -dg, held, is_stationary, options, settings)
    if _moves(dx_held):
        dx = dx + dx_held
    return _nan_unless(is_stationary, dx), _nan_unless(is_stationary, df)


def _held(x: Any, g: Any, settings: dict[str, Any], d_bounds: Any) -> tuple[Any, Any]:
    """Which variables are held, and their tangents: None if they stay where they are."""
    held = (x == 0) & (settings["l1"] > 0) if "l1" in settings else jnp.zeros_like(x, bool)
    if "bounds" not in settings:
        return held, None
    at_low, at_high = x <= settings["bounds"][0], x >= settings["bounds"][1]
    held = held | at_low | at_high
    if not _moves(d_bounds):
        return held, None
    at_high &= ~at_low | (g < 0)  # where the two bounds meet, x follows the one that it presses on
    return held, jnp.where(at_high, d_bounds[1], jnp.where(at_low, d_bounds[0], 0))


def _moves(tangent: Any) -> bool:
    return tangent is not None and not isinstance(tangent, SymbolicZero)


def _partial_jvp(function: Callable[..., Any], primals: list[Any], tangents: list[Any]) -> Any:
    """The tangent of the output. An input that does not move is left out, not given zeros: they
    would cost work, and make NaN of an infinite partial derivative that nobody asked for."""
    moving = [i for i, tangent in enumerate(tangents) if _moves(tangent)]

    def restricted(*values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(*(replaced.get(i, primal) for i, primal in enumerate(primals)))

    return jax.jvp(restricted, [primals[i] for i in moving], [tangents[i] for i in moving])[1]


def _nan_unless(is_valid: Any, tangent: Any) -> Any:
    """`tangent`, or NaN where the formulas do not hold, so that no wrong number passes in silence.

    Zero stays zero, in both modes, so a loss that masks a failed member is not spoiled by it. A
    product with NaN would not allow that, and a solve is the linear map that may look at its input.
    """

    def mark(_: Any, value: Any) -> Any:
        return jnp.where(is_valid | (value == 0).all(), value, jnp.nan)

    return jax.lax.custom_linear_solve(lambda value: value, tangent, mark, symmetric=True)
