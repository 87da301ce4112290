"""The result of a run."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmbroyden import _checks, _policies
from lmbroyden._matrix import initial
from lmbroyden._matrix.operator import BroydenMatrix
from lmbroyden._matrix.recursion import RANK_ONE
from lmbroyden._matrix.space import Space, Vector
from lmbroyden._solver import ranks
from lmbroyden._solver.history import History
from lmbroyden._solver.loop import Solver
from lmbroyden._solver.reasons import OUTCOMES, SUCCESS, Reason

SHOWN = ("message", "success", "reason", "fun", "x", "nit", "nfev")


class Result(OptimizeResult):  # type: ignore[misc]
    """A `scipy.optimize.OptimizeResult` that prints short."""

    def __repr__(self) -> str:
        lines = [f"{name:>8}: {_brief(self[name])}" for name in SHOWN if name in self]
        return "\n".join([*lines, "    also: " + ", ".join(n for n in self if n not in SHOWN)])


def _brief(value: Any) -> str:
    if not np.ndim(value):
        return f"{value}"
    array = _checks.as_numpy(value)
    with np.errstate(all="ignore"):
        entries = np.array2string(array.ravel(), 200, precision=6, threshold=8, edgeitems=3)
    return entries if array.ndim == 1 else f"{entries}, shape {array.shape}"


def message(solver: Solver, reason: Reason) -> str:
    return OUTCOMES[reason][1].format(f=solver.f, gnorm=solver.gnorm, noise=solver.watch.noise)


def build(
    solver: Solver,
    reason: Reason,
    point: tuple[Vector, float, Vector],
    export: Callable[[Vector], Any],
    *,
    final: bool,
) -> Result:
    """The result at `point`, a copy of x, f and g. If `final`, its matrix may share the window."""
    x, f, g = point
    status = OUTCOMES[reason][0]
    hess = _matrix(solver, final)
    active = np.zeros(solver.space.size, dtype=np.int8)
    if solver.box is not None:
        low, high = x <= solver.box.lower, x >= solver.box.upper
        active[solver.space.host(low) > 0] = -1
        active[solver.space.host(high & (~low | (g < 0))) > 0] = 1
    x = export(x)
    return Result(
        x=x,
        fun=f,
        jac=export(g),
        success=status == SUCCESS,
        status=status,
        reason=reason,
        message=message(solver, reason),
        nit=solver.nit,
        nfev=solver.nfev,
        njev=solver.njev,
        hess=hess,
        hess_inv=None if hess is None else hess.inverse,
        active_mask=active.reshape(x.shape),
        history=History(solver.history),
    )


def _matrix(solver: Solver, final: bool) -> BroydenMatrix | None:
    """The solver's matrix on the host, with each rule frozen to what it chose."""
    space, live = solver.space, solver.model.window
    if ranks.sharded(space):
        return None
    window = copy.copy(live)
    window.space = Space(space.size)
    window.rows = space.host(live.rows if final else space.copy(live.rows))
    if isinstance(live.initial, initial.Diagonal):
        inverse = space.host(live.initial.inverse_diagonal).copy()
        window.initial = initial.Diagonal(window.space, inverse)
    elif isinstance(live.initial, initial.Operator):
        window.initial = initial.Operator(window.space, live.initial.operator, native=space)
    window.rules = [0.0] * live.memory
    for slot, (phi, tau, kind, _) in zip(live.slots, live.recursion.record.tolist(), strict=False):
        window.rules[slot] = _policies.sr1 if kind == RANK_ONE else (phi, tau)
    rules = solver.options.rules
    return BroydenMatrix._from_window(
        window, rules if _policies.describe(rules) else (0.0,), solver.nit
    )
