"""The record of a run, one entry per iteration."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmbroyden._checks import Array
from lmbroyden._fields.entries import Entries, require
from lmbroyden._matrix import dense

COLUMNS = ("fun", "grad_norm", "step", "phi", "tau", "held", "pair", "pairs", "nfev", "time")
COUNTS = ("held", "pair", "pairs", "nfev")
IS_COUNT = tuple([name in COUNTS for name in COLUMNS])
PAIR_NAMES = np.array(["kept", "corrected", "skipped"])


class Log:
    """The history while the run writes it: a row of `COLUMNS` for each iteration."""

    def __init__(self) -> None:
        self._table, self._count = dense.zeros(16, len(COLUMNS)), 0

    def append(self, row: tuple[float, ...]) -> None:
        if self._count == len(self._table):
            self._table = dense.padded(self._table, 2 * self._count + 1, len(COLUMNS))
        dense.put_row(self._table, self._count, row)
        self._count += 1

    def rows(self) -> NDArray[np.float64]:
        return self._table[: self._count]

    def copy(self) -> Log:
        twin: Log = Log.__new__(Log)
        twin._table, twin._count = dense.padded(self._table, self._count, len(COLUMNS)), self._count
        return twin

    def history(self) -> History:
        history = History()
        for j, name in enumerate(COLUMNS):
            history[name] = dense.column(self._table, j, self._count, IS_COUNT[j])
        history["pair"] = PAIR_NAMES.take(history["pair"])
        return history

    def save(self) -> dict[str, Any]:
        return {"run.history": self.rows().copy()}

    def load(self, entries: Entries, count: int) -> None:
        table = entries.array("run.history", count, len(COLUMNS))
        counts = table[:, [COLUMNS.index(name) for name in COUNTS]]
        valid = (counts >= 0) & (counts < 2.0**62) & (counts == counts.round())
        known = counts[:, 1] < len(PAIR_NAMES)
        require(valid.all() and known.all(), "run.history has a bad count")
        self._table, self._count = np.array(table, dtype=float, order="C"), count


class History(dict[str, NDArray[Any]]):
    """Arrays with one entry per iteration, as keys and as attributes."""

    fun: Array
    grad_norm: Array
    constr_violation: Array
    step: Array
    phi: Array
    tau: Array
    held: NDArray[np.int64]
    pair: NDArray[np.str_]
    pairs: NDArray[np.int64]
    nfev: NDArray[np.int64]
    time: Array

    def __getattr__(self, name: str) -> NDArray[Any]:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"history has no {name!r}; it has {', '.join(self)}") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __repr__(self) -> str:
        return f"<{len(self['fun'])} iterations of {', '.join(self)}>"
