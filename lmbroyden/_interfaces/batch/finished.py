"""`Finished`: what is left of a batch's problems once they have ended, with no drivers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmbroyden._matrix import dense
from lmbroyden._objective.problem import Problem
from lmbroyden._vectors.space import Space


class Finished:
    def __init__(self, count: int, space: Space) -> None:
        self.x, self.g = space.zeros(count), space.zeros(count)
        self._numbers = dense.zeros(count, 3)
        self.reasons: list[Any] = [None] * count
        self.summaries: list[Any] = [None] * count
        """None for a problem that has not been taken."""
        self.builders: list[Any] = [None] * count
        """Each makes the result from its summary."""

    def take(self, i: int, problem: Problem) -> None:
        """Retire problem i. Right after its last evaluation, its memory is still in the cache."""
        summary = problem.final_summary()
        point = problem.in_x(summary.point)
        problem.space.write_row(point.x, self.x, i)
        problem.space.write_row(point.g, self.g, i)
        dense.put(self._numbers, i, 0, point.f)
        dense.put(self._numbers, i, 1, summary.nit)
        dense.put(self._numbers, i, 2, summary.nfev)
        self.reasons[i] = summary.reason
        self.builders[i] = problem.flat_result
        self.summaries[i] = summary
        problem.retire()  # last, so that after an interruption it can be taken again

    def take_the_rest(self, problems: Sequence[Problem]) -> None:
        for i, summary in enumerate(self.summaries):
            if summary is None:
                self.take(i, problems[i])

    def numbers(self) -> tuple[Any, Any, Any]:
        """f, and the counts of iterations and of evaluations."""
        f, nit, nfev = self._numbers.T
        with np.errstate(over="ignore"):
            return f.astype(self.x.dtype), nit.astype(int), nfev.astype(int)
