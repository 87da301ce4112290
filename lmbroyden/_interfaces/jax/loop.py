"""The compiled loop: the device evaluates f and g, and the solver on the host chooses each x."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmbroyden._interfaces.jax.exchange import REPORT, exchange
from lmbroyden._interfaces.jax.meshes import vary, varying_axes
from lmbroyden._interfaces.jax.runs import CLOSED, NEW, Runs


class Ending(NamedTuple):
    x: Any
    f: Any
    report: Any
    """The entries of `REPORT`."""


def run(
    evaluate: Callable[[Any, Any], tuple[Any, Any, Any]],
    x0: Any,
    f_dtype: Any,
    options: dict[str, Any],
    settings: dict[str, Any],
    notes: Any = None,
) -> tuple[Ending, Any]:
    """Minimize from the vector `x0`. `settings` are the options that are arrays on the device.

    The setting `initial` may instead be a function of x, which is called in each round.
    `evaluate(x, notes)` returns f, g and new notes. The last ones are returned with the ending.

    One exchange in the loop opens the run, advances it and frees it. A separate call before the
    loop would depend on x0 alone, so JAX could hoist it out of a `scan` or merge two of them.
    The last exchange gives the answer, which is evaluated like any other x: that yields its f
    with no second copy of the objective to compile.
    """
    follows = callable(settings.get("initial"))
    host = Runs(x0.dtype, options, list(settings), follows, jax.local_device_count())
    if follows and "bounds" in settings:
        x0 = jnp.clip(x0, *settings["bounds"])
    wide, axes = np.promote_types(f_dtype, x0.dtype), varying_axes(x0)

    def advance(state: Any) -> Any:
        ticket, told, x, _, notes = state
        values = [value(x) if callable(value) else value for value in settings.values()]
        ticket, x, report = exchange(host, ticket, told, x0.dtype, *values)
        f, g, notes = evaluate(x, notes)
        return ticket, jnp.append(f.astype(wide), g.astype(wide)), x, report, notes

    ticket, told = jnp.int32(NEW), jnp.pad(x0.astype(wide), (1, 0))
    report = jnp.zeros(len(REPORT), jnp.int32)
    start = vary((ticket, told, x0, report, notes), axes)
    with jax.disable_jit(False):  # a loop in Python would open the run before it saw f's batch
        _, told, x, report, notes = jax.lax.while_loop(lambda s: s[0] != CLOSED, advance, start)
    return Ending(x, told[0].astype(f_dtype), report), notes
