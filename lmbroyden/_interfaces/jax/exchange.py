"""The one operation that leaves the device: it gives the host f and g, and gets the next x.

It is a primitive of our own because `jax.pure_callback` puts its operands back on a device from
inside the callback. That costs eight times as much, and deadlocks when several threads do it.
Every name that the package takes from below the surface of JAX is in this file.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from lmbroyden._interfaces.jax.meshes import on_every_device

try:
    from jax._src.callback import _callback_op_sharding
    from jax._src.state.discharge import discharge_state
except ImportError as error:
    raise ImportError(
        f"lmbroyden.jax cannot run on JAX {jax.__version__}, which is newer than it "
        "knows. Upgrade lmbroyden, or use lmbroyden.minimize outside jit"
    ) from error

Host = Callable[..., tuple[Any, Any, Any]]
"""`host(ticket, told, *settings)` returns `(ticket, as_words(x), report)`, all in NumPy.

The ticket is the number of the run, and the settings are the options that are arrays on the device.
`told` holds f and then g at the last x. At first it has x0 in the place of g, since every operand
is copied from a GPU at every call."""

REPORT = ("reason", "nit", "nfev")

_exchange = Primitive("lmbroyden_exchange")
_exchange.multiple_results = True


def exchange(host: Host, ticket: Any, told: Any, dtype: Any, *settings: Any) -> Sequence[Any]:
    """Call `host`, once for a whole batch. `dtype` is that of x.

    Each `vmap` puts an axis in front of every array but the ticket. In `settings`, the axis has
    length 1 if that `vmap` does not map the setting.
    """
    bind = functools.partial(_exchange.bind, host=host, dtype=dtype)
    ticket, words, report = on_every_device(bind)(ticket, told, *settings)
    return ticket, jax.lax.bitcast_convert_type(words, dtype), report


def as_words(x: Any) -> Any:
    """A view of x in 32-bit words, which is how the host must return it.

    JAX rounds a callback's float64 results to float32 unless x64 is enabled in the thread that
    runs it, and `with jax.enable_x64()` does not reach XLA's threads.
    """
    return x.view(np.uint32).reshape(_in_words(x.shape, x.dtype))


def _in_words(shape: tuple[int, ...], dtype: Any) -> tuple[int, ...]:
    return (*shape, 2) if dtype == np.float64 else shape


def _types(ticket: Any, told: Any, *settings: Any, host: Host, dtype: Any) -> list[Any]:
    like = functools.partial(told.update, weak_type=False)  # it keeps the batch's sharding
    *batch, length = told.shape
    words = like(shape=_in_words((*batch, length - 1), dtype), dtype=np.dtype(np.uint32))
    return [ticket, words, like(shape=(*batch, len(REPORT)), dtype=np.dtype(np.int32))]


def _batch(axis: Any, arrays: Any, dims: Any, **params: Any) -> tuple[Any, Any]:
    """The ticket stays one number, so the loop's condition does too, and needs no reduction."""
    if all(dim is None for dim in dims):
        return _exchange.bind(*arrays, **params), [None] * 3
    assert dims[0] is None
    mapped = [
        array[None]
        if dim is None and k > 1
        else batching.bdim_at_front(array, dim, axis.size, axis.explicit_mesh_axis)
        for k, (array, dim) in enumerate(zip(arrays, dims, strict=True))
        if k > 0
    ]
    return _exchange.bind(arrays[0], *mapped, **params), [None, 0, 0]


def _lower(context: Any, *operands: Any, host: Host, dtype: Any) -> Any:
    # When XLA splits the program over devices, one of them must make the call for all.
    placement = _callback_op_sharding(context.module_context.axis_context, None, context.avals_out)
    return mlir.emit_python_callback(
        context,
        host,
        None,
        operands,
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
        sharding=placement,
    )[0]


_exchange.def_abstract_eval(_types)
batching.fancy_primitive_batchers[_exchange] = _batch
mlir.register_lowering(_exchange, _lower, cacheable=False)


def without_refs(program: Any) -> Any:
    """The program with an array for each `jax.Ref`, which a rule of differentiation cannot take.

    It may have more outputs, after its own.
    """
    effects = {type(effect).__name__ for effect in program.effects}
    if effects & {"WriteEffect", "AccumEffect"}:
        raise TypeError(
            "fun writes to a jax.Ref that it did not make, so it is no function of x alone. "
            "Return that value as aux, with has_aux=True"
        )
    uses_refs = effects & {"ReadEffect", "InternalMutableArrayEffect"}
    return discharge_state(program) if uses_refs else program
