"""Tells the user of each iteration: the callback and the progress line."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from lmbroyden._matrix.space import Space, Vector
from lmbroyden._solver import ranks
from lmbroyden._solver.loop import Solver
from lmbroyden._solver.reasons import Reason

TERMINAL_SECONDS, LOG_SECONDS = 0.1, 10.0


class Reporter:
    def __init__(self, space: Space, callback: Callable[..., Any] | None, progress: bool) -> None:
        with ranks.checking(space, "callback"):
            if callback is not None and not callable(callback):
                raise TypeError(f"callback must be callable or None, not {callback!r}")
        self._callback, self._progress = callback, progress
        self._wants_result = callback is not None and _wants_result(callback)
        self.calls_back = ranks.anywhere(space, callback is not None)
        """Whether any rank has a callback, and so may ask all of them to stop."""
        self._shown = -LOG_SECONDS

    def iterated(self, solver: Solver, export: Callable[[Vector], Any]) -> bool:
        """Report an iteration. Returns whether a callback asks to stop."""
        if self._progress:
            self._show(solver)
        return self.calls_back and ranks.anywhere(solver.space, self._call(solver, export))

    def _call(self, solver: Solver, export: Callable[[Vector], Any]) -> bool:
        if self._callback is None:
            return False
        x = export(solver.space.copy(solver.x))
        try:
            if self._wants_result:
                jac = export(solver.space.copy(solver.g))
                state = OptimizeResult(x=x, fun=solver.f, jac=jac, nit=solver.nit, nfev=solver.nfev)
                self._callback(intermediate_result=state)
            else:
                self._callback(x)
        except StopIteration:
            return True
        return False

    def ended(self, solver: Solver, reason: Reason) -> None:
        if self._progress:
            self._write(solver, f"  {reason}\n")

    def _show(self, solver: Solver) -> None:
        """A terminal's line is rewritten. A log gains one at each power of two, and in between."""
        live, waited = sys.stderr.isatty(), solver.elapsed - self._shown
        milestone = not live and solver.nit.bit_count() == 1
        if milestone or waited >= (TERMINAL_SECONDS if live else LOG_SECONDS):
            self._shown = solver.elapsed
            self._write(solver, "" if live else "\n")

    def _write(self, solver: Solver, end: str) -> None:
        start = "\r" if sys.stderr.isatty() else ""
        sys.stderr.write(
            f"{start}iter {solver.nit:<5} nfev {solver.nfev:<5} f {solver.f:< 14.7e} "
            f"max|g| {solver.gnorm:<8.1e} {solver.elapsed:5.1f} s{end}"
        )
        sys.stderr.flush()


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # some built-ins have no signature
        return False
