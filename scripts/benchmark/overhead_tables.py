"""The tables of the overhead suite."""

from __future__ import annotations

from collections.abc import Iterator

from scripts.benchmark import solvers
from scripts.benchmark.markdown import paragraph, table
from scripts.benchmark.overhead import ITERATIONS, PARTS, Figures
from scripts.benchmark.stopwatch import MIN_ROUNDS, Reading, Row, per_evaluation
from scripts.benchmark.whole_runs import FLOOR

METHOD = (
    f"Whole runs on a chain of springs, of {ITERATIONS} iterations unless the solver ends sooner, "
    "with one thread and default options, but for those named. Set-up and the result are included "
    "and the objective is not. On all but the shortest chains the defaults measure B0, which costs "
    "time in each evaluation and saves most of them in a run that goes to its end. "
    f"Each time is the best of {MIN_ROUNDS} or more rounds in which the solvers take turns."
)


def section(figures: dict[str, Figures]) -> Iterator[str]:
    if figures:
        yield "## Overhead"
        yield paragraph(
            f"{METHOD} Ten million variables get one round. The first row of a table is a "
            "solver's time per evaluation, and the others are ratios to it. "
            "The sweeps are the two products with a full window of 10 pairs that an "
            "iteration cannot avoid; liblbfgs keeps 10 pairs too. `torch.optim.LBFGS` has its "
            'strong Wolfe search. "Scalar, plain" is `initial="scalar", conjugate=False`.'
        )
    for name in figures:
        yield f"### {PARTS[name].title}"
        yield (_peaks if name == "memory" else _times)(figures[name])


def ratio(row: Row, label: str, quantity: str | None = None) -> float:
    """A quantity over the baseline's: by default, the solver's time per evaluation."""
    pair = row[label], next(iter(row.values()))
    value, baseline = (one[quantity] if quantity else per_evaluation(one) for one in pair)
    return value / baseline


def _by_size(corner: str, by_size: Figures, cells: dict[str, list[str]]) -> str:
    header = [corner, *(f"n = {n:,}" for n in by_size)]
    return table(header, [[label, *row] for label, row in cells.items()])


def _labels(by_size: Figures) -> list[str]:
    return list(next(iter(by_size.values())))


def _times(by_size: Figures) -> str:
    labels, rows = _labels(by_size), by_size.values()
    cells = {f"{labels[0]}, in microseconds": [_microseconds(row[labels[0]]) for row in rows]}
    cells |= {label: [f"{ratio(row, label):.2f}" for row in rows] for label in labels[1:]}
    for label in filter(solvers.is_ours, labels) if FLOOR in labels[1:] else ():
        over = [ratio(row, label) / ratio(row, FLOOR) for row in rows]
        cells[f"{label}, over the sweeps"] = [f"{value:.2f}" for value in over]
    return _by_size("Solver", by_size, cells)


def _microseconds(reading: Reading) -> str:
    seconds = per_evaluation(reading)
    return f"{seconds * 1e6:,.{int(seconds < 1e-4)}f}"


def _peaks(by_size: Figures) -> str:
    cells = {
        label: [f"{row[label]['floats per variable']:.1f}" for row in by_size.values()]
        for label in _labels(by_size)
    }
    return _by_size("Floats per variable, by tracemalloc", by_size, cells)
