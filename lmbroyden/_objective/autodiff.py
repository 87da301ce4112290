"""Gradients by PyTorch's and JAX's automatic differentiation."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

from lmbroyden import _checks
from lmbroyden._variables import trees

Function = Callable[[list[Any]], tuple[Any, Any]]
"""From the arrays of x to f and aux."""

REFUSALS = (
    AssertionError,
    AttributeError,
    IndexError,
    RuntimeError,
    TypeError,
    ValueError,
    Warning,
)
"""What the libraries, and code written for plain arrays, raise when they meet a traced array."""


def trace(library: str, function: Function, parts: list[Any]) -> tuple[Any, Any, list[Any] | None]:
    """f, aux, and the gradient of each part, or None if f has no graph.

    A batch's rows are independent, so the gradient of the sum of its f holds that of each row.
    """
    return (_trace_torch if library == "torch" else _trace_jax)(function, parts)


def _trace_torch(function: Function, parts: list[Any]) -> tuple[Any, Any, list[Any] | None]:
    torch = sys.modules["torch"]

    def detached(leaf: Any) -> Any:
        return leaf.detach() if isinstance(leaf, torch.Tensor) else leaf

    with torch.inference_mode(False), torch.enable_grad():
        parts = [(p.clone() if p.is_inference() else p.detach()).requires_grad_() for p in parts]
        value, aux = function(parts)
        aux = None if aux is None else trees.map_leaves(detached, aux)
        if isinstance(value, list | tuple):
            value = torch.stack([torch.as_tensor(each) for each in value])
        if not (isinstance(value, torch.Tensor) and value.requires_grad):
            return value, aux, None
        try:
            total = value.sum() if value.ndim else value
            gradients = torch.autograd.grad(total, parts, allow_unused=True)
        except RuntimeError:
            gradients = [p.grad for p in parts]  # fun may have called `backward`, freeing the graph
            if all(g is None for g in gradients):
                raise
    if all(g is None for g in gradients):
        return value.detach(), aux, None
    pairs = zip(parts, gradients, strict=True)
    return value.detach(), aux, [torch.zeros_like(p) if g is None else g for p, g in pairs]


def _trace_jax(function: Function, parts: list[Any]) -> tuple[Any, Any, list[Any]]:
    jax = sys.modules["jax"]
    kept: list[Any] = []

    def total(parts: list[Any]) -> tuple[Any, Any]:
        value, aux = function(parts)
        value = jax.numpy.asarray(value, float) if not isinstance(value, jax.Array) else value
        # JAX would refuse an aux that holds strings or objects, so only its tracers go through.
        kept[:] = trees.flatten(aux)
        traced = [leaf for leaf in kept[1] if isinstance(leaf, jax.core.Tracer)]
        return value.sum() if value.ndim else value, (value, traced)

    with full_precision():
        gradients, (value, traced) = jax.grad(total, has_aux=True)(parts)
    plain = iter(traced)
    leaves = [next(plain) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in kept[1]]
    return value, trees.unflatten(kept[0], iter(leaves)), gradients


def jacobian(library: str, function: Callable[[list[Any]], Any], parts: list[Any], m: int) -> Any:
    """For each part, the derivatives of the function's m values, along a first axis."""
    xp = sys.modules["torch" if library == "torch" else "jax.numpy"]

    def flat(*parts: Any) -> Any:
        out = function(list(parts))
        pieces = out if isinstance(out, list | tuple) else [out]
        return xp.concatenate([xp.ravel(piece) for piece in pieces])

    if library == "torch":
        with xp.inference_mode(False):
            inputs = tuple(part.clone() for part in parts)
            return xp.autograd.functional.jacobian(flat, inputs, vectorize=m > 1)
    with full_precision():
        return sys.modules["jax"].jacrev(flat, range(len(parts)))(*parts)


def full_precision() -> Any:
    """A context for JAX, in which a product of float32 matrices uses all their digits.

    On a GPU it reads about three by default, and a fit then stalls short of its tolerance. A
    precision that the user has chosen, for all products or for one, stays.
    """
    jax = sys.modules["jax"]
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")


def at_full_precision(library: str, function: Any) -> Any:
    """The user's function, made to run in `full_precision` for JAX. A flag for `jac` stays."""
    is_jax = library == "jax" and callable(function)
    return functools.partial(_call_at_full_precision, function) if is_jax else function


def _call_at_full_precision(function: Any, *args: Any) -> Any:
    with full_precision():
        return function(*args)


def cause_of(error: Exception) -> str:
    words = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
    return f"that raised {type(error).__name__}: {words:.200}"


def is_refusal(error: Exception, is_first: bool) -> bool:
    """Whether tracing, and not the function, is to blame for `error`.

    The first traced call repeats a plain one that succeeded. After that, only an error that speaks
    of tracing counts: it comes from a branch that had not been taken before.
    """
    if is_first:
        return isinstance(error, REFUSALS)
    words = ("grad", "differentia", "derivative", "tracer", "traced", "jvp")
    return isinstance(error, REFUSALS) and any(word in str(error).lower() for word in words)


def warn(library: str, cause: str) -> None:
    _checks.warn(
        f"fun cannot be differentiated by {'PyTorch' if library == 'torch' else 'JAX'}, since "
        f"{cause}. Finite differences take its place, at n calls for each gradient. Mend fun, "
        'return its gradient, or pass jac="2-point" to choose differences'
    )
