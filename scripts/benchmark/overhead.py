"""The overhead suite: what each solver costs between evaluations, in time and in memory."""

from __future__ import annotations

import math
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic

from problems.problem import Problem
from scripts.benchmark import environment, solvers, stopwatch
from scripts.benchmark.campaign import Progress
from scripts.benchmark.markdown import number, paragraph, table
from scripts.benchmark.stopwatch import FLOOR
from scripts.benchmark.store import Store
from scripts.benchmark.suites import OURS, OURS_10, PEERS, SCIPY, TRAINERS

MIN_ROUNDS, MAX_ROUNDS = 3, 30
ROUNDS_SECONDS = 1.5  # Beyond the minimum, rounds go on for this long.

PLAIN = "lmbroyden, plain SR1"
BOTH = {
    PLAIN: "lmbroyden:memory=10,phi_policy='sr1',initial='scalar',conjugate=False",
    OURS_10: OURS[OURS_10],
}
SWEEPS = {FLOOR: FLOOR}
SIZES = (10**2, 10**3, 10**4, 10**5, 10**6)

Figures = dict[int, dict[str, float]]  # By n, then by solver label.


@dataclass(frozen=True)
class Part:
    title: str
    solvers: dict[str, str]
    sizes: Sequence[int]
    problem: Callable[[int], Problem] = stopwatch.springs
    memory: int = 10
    one_thread: bool = True


PARTS = {
    "time": Part("M = 10, one thread", SCIPY | BOTH | PEERS | SWEEPS, SIZES),
    "threads": Part("M = 10, default threads", SCIPY | BOTH | SWEEPS, SIZES, one_thread=False),
    "window": Part("M = 100", TRAINERS | SWEEPS, [1000], memory=100),
    "bounds": Part(
        "Half of the variables at a bound", SCIPY | BOTH, [10**6], stopwatch.half_bound_springs
    ),
    "growth": Part("Growth to ten million variables", SWEEPS | BOTH, [10**6, 10**7]),
    "torch": Part(
        "PyTorch optimizers, history_size = 10, float64 on the CPU",
        {
            "PyTorch": "torch",
            "LMBroyden": "lmbroyden.torch:history_size=10",
            "LMBroyden, scalar, plain": "lmbroyden.torch:history_size=10,initial='scalar',"
            "conjugate=False",
        },
        SIZES[1:],
    ),
    "memory": Part("Peak memory, M = 10", SCIPY | BOTH, [10**5]),
}


def measure(
    names: Sequence[str], sizes: Sequence[int], specs: Sequence[str], store: Store, fresh: bool
) -> dict[str, Figures]:
    """Run the named parts, one process at a time. `sizes` and `specs` replace the parts' own."""
    chosen = {spec: spec for spec in specs}
    parts = {name: replace(PARTS[name], solvers=chosen or PARTS[name].solvers) for name in names}
    source = environment.digest([Path(__file__), Path(stopwatch.__file__)])
    keys = {
        (name, n): f"{name} {n} {part.solvers} {source} {store.library}"
        for name, part in parts.items()
        for n in sizes or part.sizes
    }
    if fresh:
        store.forget(keys.values())
    figures: dict[str, Figures] = {name: {} for name in names}
    progress = Progress(len(keys), f"{len(keys)} measurements of overhead")
    for (name, n), key in keys.items():
        row = store.get(key)
        if row is None:
            row = _in_a_new_process(name, parts[name], n, store.library)
            store.put(key, row)
        figures[name][n] = row
        progress.advance(f"{name}, n = {n:,}")
    return figures


def _in_a_new_process(name: str, part: Part, n: int, library: str) -> dict[str, float]:
    """A process of its own has its own thread settings, and a heap that no other size shaped."""
    environment.limit_threads(to_one=part.one_thread)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, name, part, n, library).result()


def _measure(name: str, part: Part, n: int, library: str) -> dict[str, float]:
    for spec in set(part.solvers.values()) - {FLOOR}:
        solvers.warm_up(solvers.build(spec))
    if any(map(solvers.is_ours, part.solvers.values())):
        environment.require_library(library)
    return (_peaks if name == "memory" else _times)(part, part.problem(n))


def _peaks(part: Part, problem: Problem) -> dict[str, float]:
    return {
        label: stopwatch.floats_per_variable(spec, problem, part.memory)
        for label, spec in part.solvers.items()
    }


def _times(part: Part, problem: Problem) -> dict[str, float]:
    """The best of several rounds. The solvers take turns, so a slow spell falls on all alike."""
    best = dict.fromkeys(part.solvers, math.inf)
    start = monotonic()
    for finished in range(MAX_ROUNDS if problem.n <= SIZES[-1] else 1):
        if finished >= MIN_ROUNDS and monotonic() - start > ROUNDS_SECONDS:
            break
        for label, spec in part.solvers.items():
            seconds = stopwatch.seconds_per_evaluation(spec, problem, part.memory)
            best[label] = min(seconds, best[label])  # In this order, NaN comes through.
    return best


def section(figures: dict[str, Figures]) -> Iterator[str]:
    yield "## Overhead"
    yield paragraph(
        "Solver time per evaluation in microseconds, with the window full and the objective "
        f"excluded: the best of at least {MIN_ROUNDS} interleaved rounds (one round above "
        f"n = {SIZES[-1]:,}). In brackets is the ratio to the first row. Plain SR1 is "
        f"`{BOTH[PLAIN].partition(':')[2]}`; "
        '"scalar, plain" is the last two of those, and other rows of lmbroyden have the defaults.'
    )
    for name, by_size in figures.items():
        yield f"### {PARTS[name].title}"
        labels = list(next(iter(by_size.values())))
        header = [f"n = {n:,}" for n in by_size]
        rows = by_size.values()
        if name == "memory":
            peaks = [[label, *(f"{row[label]:.1f}" for row in rows)] for label in labels]
            yield table(["Floats per variable, by tracemalloc", *header], peaks)
            continue
        cells = [[label, *(_cell(row[label], row[labels[0]]) for row in rows)] for label in labels]
        if FLOOR in labels[1:]:
            cells += [
                [f"{label}, over the sweeps", *(number(row[label] / row[FLOOR]) for row in rows)]
                for label in labels
                if solvers.is_ours(PARTS[name].solvers[label])
            ]
        yield table(["Solver", *header], cells)


def _cell(seconds: float, baseline: float) -> str:
    if math.isnan(seconds):
        return "stopped early"
    return f"{seconds * 1e6:,.{int(seconds < 1e-4)}f} ({number(seconds / baseline)})"
