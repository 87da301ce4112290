"""`Finished`: the answers of a batch's problems, in a row for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmbroyden._matrix import dense
from lmbroyden._objective.problem import Problem
from lmbroyden._termination.reasons import Reason
from lmbroyden._vectors.space import Space


class Finished:
    def __init__(self, count: int, space: Space) -> None:
        self.x, self.g = space.zeros(count), space.zeros(count)
        self._numbers = dense.zeros(count, 3)
        self.reasons: list[Any] = [None] * count
        """None for a problem that has not been taken."""
        self.aux: list[Any] = [None] * count
        self.has_aux = False

    def take(self, i: int, problem: Problem) -> None:
        """Right after its last evaluation, a problem's memory is still in the cache."""
        driver = problem.driver
        answer = driver.answer()
        point = problem.in_x(answer)
        problem.space.write_row(point.x, self.x, i)
        problem.space.write_row(point.g, self.g, i)
        dense.put(self._numbers, i, 0, point.f)
        dense.put(self._numbers, i, 1, driver.nit)
        dense.put(self._numbers, i, 2, driver.nfev)
        self.aux[i], self.has_aux = answer.aux, self.has_aux or problem.has_aux
        self.reasons[i] = driver.reason or Reason.UNFINISHED
        problem.release()

    def take_the_rest(self, problems: Sequence[Problem]) -> None:
        for i, reason in enumerate(self.reasons):
            if reason is None:
                self.take(i, problems[i])

    def numbers(self) -> tuple[Any, Any, Any]:
        """f, and the counts of iterations and of evaluations."""
        f, nit, nfev = self._numbers.T
        with np.errstate(over="ignore"):
            return f.astype(self.x.dtype), nit.astype(int), nfev.astype(int)
