"""A pickle of a matrix: the entries that a stored run has for it, and the user's code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries
from lmbroyden._matrix.initial import option
from lmbroyden._matrix.initial.nondiagonal import Factored, Operator
from lmbroyden._matrix.initial.sources import Source
from lmbroyden._matrix.window import RollingWindow
from lmbroyden._vectors.space import Space

migrations: list[Callable[[Mapping[str, Any]], Mapping[str, Any]]] = []
"""They bring an older release's pickle up to date. `_stored/`, which knows those, enters them."""


def migrated(state: Mapping[str, Any]) -> Mapping[str, Any]:
    for migrate in migrations:
        state = migrate(state)
    return state


def save_source(source: Source) -> dict[str, Any]:
    B0 = source.matrix
    code = (B0.given, B0.native) if isinstance(B0, Operator) else None
    return {"version": schema.VERSION, "n": B0.space.n, "operator": code, **source.save()}


def load_source(state: Mapping[str, Any]) -> Source:
    space = Space(state["n"])
    entries, code = Entries(state, space), state["operator"] and Operator(space, *state["operator"])
    value = option.stored(entries, space, code)
    if getattr(value, "ndim", 0) == 2:  # from a run in float32, it is symmetric only to that
        return Source(Factored.of(space, value)).load(entries)
    return option.resolve(space, value).load(entries)


def save_window(window: RollingWindow) -> dict[str, Any]:
    rules = [window.rules[slot] for slot in window.slots()]
    return save_source(window.source) | window.save() | {"rules": rules, "margin": window.margin}


def load_window(state: Mapping[str, Any]) -> RollingWindow:
    """It needs a `rebuild`."""
    window = RollingWindow(load_source(state), state["window.memory"], state["margin"])
    window.load(Entries(state, window.space))
    window.set_rules(state["rules"])
    return window
