"""The rounds of a batch: each running problem gives one row, and is told that row's values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmbroyden._interfaces.batch.finished import Finished
from lmbroyden._objective.problem import Problem
from lmbroyden._termination.reasons import Reason


class Rounds:
    """The arrays are NumPy's, with a row of x, or of its gradient, for each running problem."""

    def __init__(
        self, problems: Sequence[Problem], n: int, dtype: Any, finished: Finished | None = None
    ) -> None:
        """`finished` takes each problem as it ends. Without it, the problems keep their drivers."""
        self.problems, self.n, self.dtype, self._finished = problems, n, dtype, finished
        self.running = [i for i, problem in enumerate(problems) if problem.driver.reason is None]
        self.causes: dict[int, str] = {}
        """Why the problems that have ended gave up their automatic gradients, if any did."""

    def first_points(self) -> Any:
        X = np.empty((len(self.running), self.n), self.dtype)
        for row, i in enumerate(self.running):
            self.place(self.problems[i], X, row)
        return X

    def advance(self, f: list[Any], G: Any, scheme: str | None = None) -> Any:
        """Tell each problem its row, and return the next points of those that still run.

        Without gradients, the problems take differences by that `scheme`. It is one loop because
        a large batch does not fit in the cache: each visit is a miss.
        """
        X = np.empty((len(self.running), self.n), self.dtype)
        running: list[int] = []
        for row, i in enumerate(self.running):
            problem: Problem = self.problems[i]
            if G is None or problem.stencil is not None:
                problem.tell_value(f[row], scheme)
            else:
                problem.space.read_row(G, row, problem.trial_g())
                problem.tell(f[row])
            if problem.is_done():
                self._end(i, problem)
            else:
                self.place(problem, X, len(running))
                running.append(i)
        self.running = running
        return X[: len(running)]

    def _end(self, i: int, problem: Problem) -> None:
        if problem.audit is not None and problem.audit.fault is not None:
            self.causes[i] = problem.audit.fault
        if self._finished is not None:
            self._finished.take(i, problem)

    def place(self, problem: Problem, X: Any, row: int) -> None:
        if problem.stencil is None and self.dtype is not complex:
            problem.space.write_row(problem.next_x(), X, row)
            return
        X[row] = problem.next_x()
        if problem.stencil is not None:
            index, value = problem.stencil.next_move()
            X[row, index] = value

    def interrupt_all(self) -> None:
        """After an exception, which may have come in the middle of `advance`."""
        for i in self.running:
            problem = self.problems[i]
            if problem.driver is not None:
                problem.interrupt(problem.driver.reason or Reason.UNFINISHED)
