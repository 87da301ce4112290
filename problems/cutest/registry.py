"""Each problem's objective, standard start and admissible sizes, looked up by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from problems.cutest import banded, chained, coupled, small
from problems.problem import Array, Objective, Problem

DEFAULT_SIZE = 1000

Start = Callable[[int], Array]


@dataclass(frozen=True)
class _Entry:
    """A problem that admits the multiples of `step` from `smallest` up, or only it if `fixed`."""

    fun: Objective
    start: Start
    smallest: int = 2
    step: int = 1
    fixed: bool = False


def _repeat(*pattern: float) -> Start:
    """The start that cycles through `pattern`."""
    return lambda n: np.tile(np.array(pattern, dtype=float), n // len(pattern) + 1)[:n]


def _lead(*head: float, rest: float) -> Start:
    """The start that opens with `head` and holds `rest` everywhere else."""
    return lambda n: np.append(head, np.full(n - len(head), rest, dtype=float))


def _fixed(fun: Objective, *x0: float) -> _Entry:
    return _Entry(fun, _repeat(*x0), smallest=len(x0), fixed=True)


def _indices(n: int) -> Array:
    return np.arange(1, n + 1, dtype=np.float64)


def _grid(n: int) -> Array:
    """The n interior points of a uniform grid on [0, 1]."""
    return _indices(n) / (n + 1)


_ENTRIES = {
    "ARWHEAD": _Entry(coupled.arwhead, _repeat(1)),
    "BDQRTIC": _Entry(coupled.bdqrtic, _repeat(1), smallest=5),
    "BEALE": _fixed(small.beale, 1, 1),
    "BOX3": _fixed(small.box3, 0, 10, 1),
    "BROWNBS": _fixed(small.brownbs, 1, 1),
    "BROYDN3DLS": _Entry(banded.broydn3dls, _repeat(-1)),
    "COSINE": _Entry(chained.cosine, _repeat(1)),
    "CRAGGLVY": _Entry(chained.cragglvy, _lead(1, rest=2), smallest=4, step=2),
    "CURLY10": _Entry(banded.curly10, lambda n: 1e-4 * _grid(n), smallest=10),
    "DIXMAANA1": _Entry(banded.dixmaana1, _repeat(2), smallest=3, step=3),
    "DIXMAANE1": _Entry(banded.dixmaane1, _repeat(2), smallest=3, step=3),
    "DIXMAANI1": _Entry(banded.dixmaani1, _repeat(2), smallest=3, step=3),
    "DIXON3DQ": _Entry(chained.dixon3dq, _repeat(-1)),
    "DQRTIC": _Entry(banded.dqrtic, _repeat(2), smallest=1),
    "EDENSCH": _Entry(chained.edensch, _repeat(8)),
    "ENGVAL1": _Entry(chained.engval1, _repeat(2)),
    "EXTROSNB": _Entry(chained.extrosnb, _repeat(-1)),
    "FLETCHCR": _Entry(chained.fletchcr, _repeat(0)),
    "FREUROTH": _Entry(chained.freuroth, _lead(0.5, -2, rest=0)),
    "GENROSE": _Entry(chained.genrose, _grid),
    "LIARWHD": _Entry(coupled.liarwhd, _repeat(4)),
    "MOREBV": _Entry(banded.morebv, lambda n: _grid(n) * (_grid(n) - 1)),
    "NONDQUAR": _Entry(coupled.nondquar, _repeat(1, -1), step=2),
    "PENALTY1": _Entry(coupled.penalty1, _indices, smallest=1),
    "POWELLSG": _Entry(banded.powellsg, _repeat(3, -1, 0, 1), smallest=4, step=4),
    "POWER": _Entry(coupled.power, _repeat(1), smallest=1),
    "ROSENBR": _fixed(small.rosenbr, -1.2, 1),
    "TRIDIA": _Entry(chained.tridia, _repeat(1)),
    "VARDIM": _Entry(coupled.vardim, lambda n: 1 - _indices(n) / n, smallest=1),
    "WOODS": _Entry(banded.woods, _repeat(-3, -1), smallest=4, step=4),
}


def names() -> list[str]:
    """The names of all the problems, sorted."""
    return sorted(_ENTRIES)


def load(name: str, n: int | None = None) -> Problem:
    """The problem called `name`, in any letter case, with `n` variables.

    By default a scalable problem has the admissible size nearest to 1000. An unknown name,
    or a size that the problem does not admit, raises ValueError.
    """
    key = name.upper()
    if key not in _ENTRIES:
        nearest = ", ".join(get_close_matches(key, names(), n=3, cutoff=0))
        raise ValueError(f"unknown problem {name!r}; the nearest names are {nearest}")
    entry = _ENTRIES[key]
    if n is None:
        n = _nearest_size(entry, DEFAULT_SIZE)
    _check_size(key, entry, n)
    return Problem(key, entry.fun, entry.start(n))


def _nearest_size(entry: _Entry, n: int) -> int:
    if entry.fixed:
        return entry.smallest
    return max(entry.smallest, entry.step * round(n / entry.step))


def _check_size(name: str, entry: _Entry, n: int) -> None:
    if isinstance(n, bool) or not isinstance(n, int | np.integer):
        raise ValueError(f"n must be an integer or None, not {n!r}")
    nearest = _nearest_size(entry, n)
    if n == nearest:
        return
    if entry.fixed:
        raise ValueError(f"{name} has a fixed size; use n={nearest} or leave n out, not n={n}")
    multiple = f" and a multiple of {entry.step}" if entry.step > 1 else ""
    raise ValueError(
        f"{name} needs n to be at least {entry.smallest}{multiple}, not {n}; try n={nearest}"
    )
