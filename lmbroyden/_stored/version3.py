"""Reads format version 3, which release 0.3.0 wrote."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmbroyden._fields import schema
from lmbroyden._matrix.initial.option import LEARNED, MEASURED
from lmbroyden._stored import version1
from lmbroyden._stored.version2 import drop_probe

_RENAMED = {
    "stationarity.reach": "stationarity.longest_steps",
    "progress.setbacks": "progress.retries",
    "step.is_plain": "step.is_matrix_step",
}


def migrate(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of version 4."""
    new = {**stored, **schema.fresh("curvature", "convergence", "stationarity.found_valley")}
    if str(new["run.probe"]) in ("stationarity", "check", "curvature", "escape"):
        drop_probe(new)
    _convert_b0(new)
    new["constraints.limits"] = None
    new["stationarity.start"] = stored["point.x"]
    new |= {name: stored[old] for old, name in _RENAMED.items()}
    _drop_hessian_estimate(new)
    return new


_FRESH_B0 = {"initial.is_measured": False, "initial.learns_scale": False, "window.changes": None}


def _convert_b0(entries: dict[str, Any]) -> None:
    """B0's source now stores its scale, and the window its y, which it finds if they are null."""
    entries |= _FRESH_B0 | entries
    # A run keeps the scale of a B0 that was given when scales were taken as exact.
    entries["initial.learns_scale"] = str(entries["options.initial"]) in (*LEARNED, *MEASURED)
    if "window.gamma" in entries:
        entries["initial.gamma"] = entries["window.gamma"]
        entries["window.iterations"] = entries["window.arrivals"]
    else:
        number = entries["initial.number"]
        entries["initial.gamma"] = 1.0 if number is None else number
    for key in [key for key in entries if key.startswith("survey.")]:
        name = key.removeprefix("survey.")
        entries["measuring." + ("attempts" if name == "surveys" else name)] = entries[key]


def _drop_hessian_estimate(entries: dict[str, Any]) -> None:
    """An estimate now asks for other probes, so one that was under way begins anew."""
    entries |= {"initial.is_multigrid": False, "measuring.is_noisy": False, "measuring.shifted": 0}
    if str(entries["run.probe"]) == "survey":
        drop_probe(entries)
        entries["measuring.due"] = 0.0


def migrate_matrix(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """A pickle of a `BroydenMatrix`, or of its `base`, up to version 3: as version 4 has it."""
    if "_base" in state:
        base = vars(state["_base"])
        description = base["_initial"].describe() if "_initial" in base else base
        return _matrix_b0(description, base["n"], base["scale"])
    old = state if "version" in state else version1.migrate_matrix(state)
    new, count = _matrix_b0(old, old["n"], old["gamma"]), len(old["rules"])
    if old["learns"]:
        new["initial.learns_scale"] = True
        new["options.initial"] = "diagonal" if old["diagonal"] else "scalar"
    new |= {f"diagonal.{name}": value for name, value in (old["diagonal"] or {}).items()}
    return {
        **new,
        **schema.fresh("diagonal.seen", "diagonal.stiffest", "diagonal.peak", "diagonal.pending"),
        **{name: old[name] for name in ("policy", "rules", "margin")},
        **{f"window.{name}": old[name] for name in ("memory", "first", "used", "pairs")},
        "iteration": old["arrived"],
        "has_gram": old["gram"] is not None,
        "window.gram": np.zeros((2 * count, 2 * count)) if old["gram"] is None else old["gram"],
        "window.count": count,
        "window.drift": 1.0,
        "window.iterations": old["arrivals"],
    }


def _matrix_b0(description: Mapping[str, Any], n: int, gamma: float) -> dict[str, Any]:
    entries = version1.initial_entries(description)
    if (h := description["inverse_diagonal"]) is not None:  # as `Diagonal.on_host` now does
        entries["initial.inverse_diagonal"] = np.maximum(h, 2.0**-1022)
    code = description["operator"] if entries["options.initial"] == "operator" else None
    return _FRESH_B0 | entries | {"version": 4, "n": n, "operator": code, "initial.gamma": gamma}
