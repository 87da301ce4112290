"""The CUTEst problems of the sif2jax package, at their standard sizes.

Importing sif2jax takes minutes, so each objective is exported once with `jax.export`
into `.cache/`, and later runs load the exports alone.
"""

from __future__ import annotations

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export
from jax.flatten_util import ravel_pytree

from problems.problem import Array, Problem

CACHE = Path(__file__).parents[1] / ".cache" / f"sif2jax-{version('sif2jax')}-jax-{jax.__version__}"

jax.config.update("jax_enable_x64", True)
# The caller waits for every value, so handing the work to another thread only adds latency.
jax.config.update("jax_cpu_enable_async_dispatch", False)
jax.config.update("jax_compilation_cache_dir", str(CACHE / "compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def names(kind: str) -> list[str]:
    """The problems of one kind, "unconstrained" or "bounded"."""
    index = CACHE / "index.json"
    if not index.exists():
        index.write_text(json.dumps(_export_all()))
    return list(json.loads(index.read_text())[kind])


def size(name: str) -> int:
    with np.load(CACHE / f"{name}.npz") as data:
        return int(data["x0"].size)


def load(name: str) -> Problem:
    compiled = jax.jit(export.deserialize(bytearray((CACHE / f"{name}.jax").read_bytes())).call)

    def fun(x: Array) -> tuple[float, Array]:
        f, g = compiled(x)
        return float(f), np.array(g)

    with np.load(CACHE / f"{name}.npz") as data:
        return Problem(name, fun, data["x0"], data.get("lower"), data.get("upper"))


def _export_all() -> dict[str, list[str]]:
    print("Exporting the sif2jax problems; this takes some minutes, once.", flush=True)
    import sif2jax

    CACHE.mkdir(parents=True, exist_ok=True)
    kinds = {
        "unconstrained": sif2jax.unconstrained_minimisation_problems,
        "bounded": sif2jax.bounded_minimisation_problems,
    }
    index = {}
    for kind, problems in kinds.items():
        unique = {problem.name: problem for problem in problems}
        for problem in unique.values():
            _export(problem, bounded=kind == "bounded")
        index[kind] = sorted(unique)
    return index


def _export(problem: Any, bounded: bool) -> None:
    start, unravel = ravel_pytree(problem.y0)
    arrays = {"x0": np.asarray(start, dtype=float)}
    if bounded:
        for key, bound in zip(("lower", "upper"), problem.bounds, strict=True):
            arrays[key] = np.asarray(ravel_pytree(bound)[0], dtype=float)
    args = problem.args
    fun = jax.jit(jax.value_and_grad(lambda x: problem.objective(unravel(x), args)))
    (CACHE / f"{problem.name}.jax").write_bytes(export.export(fun)(arrays["x0"]).serialize())
    np.savez(CACHE / f"{problem.name}.npz", allow_pickle=False, **arrays)
