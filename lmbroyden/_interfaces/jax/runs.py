"""The host's side of a compiled loop: the runs that are open, each named by a ticket.

Nothing here may call JAX. It runs inside a computation, which a second one could wait on for ever.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
import threading
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from lmbroyden._interfaces.batch.members import begin_members
from lmbroyden._interfaces.batch.rounds import Rounds
from lmbroyden._interfaces.jax.exchange import REPORT, as_words
from lmbroyden._objective.problem import Problem
from lmbroyden._termination.reasons import Reason
from lmbroyden._variables.arrays import NumpyArray
from lmbroyden._variables.bounds import TWO_MEANINGS
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.backend import memory_space

NEW = -1
"""The ticket before the first exchange."""
CLOSED = 0
"""The ticket after the last. In between it is positive."""

REASONS = tuple(Reason)
"""On the device, a reason is its index here."""
_CODES = {reason: code for code, reason in enumerate(REASONS)}

BY_ROW = ("bounds", "l1")
"""The settings with a value for each variable. `bounds` holds the lower side and then the upper."""

IS_AMBIGUOUS = "bounds_are_ambiguous"
"""The setting that says so, if traced bounds have two readings: only their values can tell."""

OPEN_RUNS_PER_DEVICE = 32
"""If the objective raises, the loop ends and the host is not told, so the run stays open. XLA has
at most this many computations in flight on a device, beside one for each of Python's threads. With
more runs open than that, the one that has waited longest has been abandoned."""


def is_among(code: Any, reasons: Iterable[Reason]) -> Any:
    """For arrays of codes, traced or not."""
    return functools.reduce(operator.or_, [code == _CODES[reason] for reason in sorted(reasons)])


def begin(x0: Any, given: dict[str, Any]) -> Sequence[Problem]:
    """A problem for each row of x0. `bounds` and `l1` have a row for each, if they are given."""
    given, variables = dict(given), _variables(*x0.shape, x0.dtype)
    if "bounds" in given:
        given["bounds"] = Bounds(given["bounds"][:, 0], given["bounds"][:, 1])
    return begin_members(variables, x0, given.pop("l1", None), given, False, ())


@functools.lru_cache(maxsize=16)
def _variables(count: int, n: int, dtype: Any) -> Variables:
    """Runs can share them, since they never change."""
    kind = NumpyArray("x0", (n,), dtype.name)
    return Variables(memory_space(n, dtype.type), [kind], rows=(count,))


class Runs:
    """The host of one loop. It may be executed many times at once, by threads or by devices."""

    def __init__(
        self, dtype: Any, options: dict[str, Any], names: list[str], follows: bool, devices: int
    ) -> None:
        """`names` are those of the settings: the options whose values come from the device. If B0
        `follows` x, the setting `initial` is its value at the x that was last evaluated."""
        self._options, self._names, self._follows, self._devices = options, names, follows, devices
        self._dtype = dtype
        self._open: dict[int, _Execution] = {}
        self._tickets, self._lock = itertools.count(), threading.Lock()

    def __call__(self, ticket: Any, told: Any, *settings: Any) -> tuple[Any, Any, Any]:
        # A run is out of the table while it works. So one that raises is freed, and the table is
        # in the order of last use.
        if (number := ticket.item()) == NEW:
            named = dict(zip(self._names, settings, strict=True))
            run = _Execution(
                told[..., 1:].astype(self._dtype, order="C"), self._options, named, self._follows
            )
            number = self._admit()
            ticket = np.array(number, np.int32)
        elif (found := self._open.pop(number, None)) is None:
            raise RuntimeError("lmbroyden.jax freed a run that it took for abandoned")
        else:
            run = found
            if self._follows:
                run.renew_initial(settings[self._names.index("initial")])
            run.advance(told)
        if not run.rounds.running:
            run.conclude()
            return np.array(CLOSED, np.int32), run.words, run.report
        self._open[number] = run
        return ticket, run.words, run.report

    def _admit(self) -> int:
        with self._lock:
            limit = self._devices * (OPEN_RUNS_PER_DEVICE + threading.active_count())
            for abandoned in list(self._open)[:-limit]:
                self._open.pop(abandoned, None)
            return 1 + next(self._tickets) % (2**31 - 1)


class _Execution:
    """One execution of the loop: a problem for each member of the batch."""

    def __init__(
        self, x: Any, options: dict[str, Any], settings: dict[str, Any], follows: bool
    ) -> None:
        """It takes x over, which holds the starts."""
        batch, n = x.shape[:-1], x.shape[-1]
        self.report = np.zeros((*batch, len(REPORT)), np.int32)
        self._rows, self.words = x.reshape(-1, n), as_words(x)
        if follows:
            given = settings["initial"]
            self._initial = np.broadcast_to(given, batch + given.shape[len(batch) :]).copy()
            settings = settings | {"initial": self._initial}
        self.rounds = Rounds(_members(self._rows, batch, options, settings, follows), n, x.dtype)
        self._place(self.rounds.first_points())

    def renew_initial(self, initial: Any) -> None:
        """A member whose new B0 is not finite keeps its last one, rather than stop the batch."""
        own_axes = tuple(range(self.report.ndim - 1, initial.ndim))
        np.copyto(self._initial, initial, where=np.isfinite(initial).all(own_axes, keepdims=True))

    def advance(self, told: Any) -> None:
        """`told` holds f and then g, for every member. Those that have ended are ignored."""
        running, told = self.rounds.running, told.reshape(len(self._rows), -1)
        if len(running) < len(told):
            told = told[running]
        G = np.ascontiguousarray(told[:, 1:], self._rows.dtype)
        self._place(self.rounds.advance(told[:, 0].tolist(), G))

    def _place(self, X: Any) -> None:
        self._rows[self.rounds.running if len(X) < len(self._rows) else ...] = X

    def conclude(self) -> None:
        report = self.report.reshape(-1, len(REPORT))
        for i, problem in enumerate(self.rounds.problems):
            driver = problem.driver
            self._rows[i] = problem.x_of(driver.answer())
            report[i] = _CODES[driver.reason or Reason.UNFINISHED], driver.nit, driver.nfev


def _members(
    x0: Any,
    batch: tuple[int, ...],
    options: dict[str, Any],
    settings: dict[str, Any],
    follows: bool,
) -> Sequence[Problem]:
    """x0 has a row for each member. A setting has the axes of the batch, or axes of length 1."""
    if not len(x0):
        return []
    if not settings:
        return begin(x0, options)
    if (settings := dict(settings)).pop(IS_AMBIGUOUS, np.False_).any():
        raise ValueError(TWO_MEANINGS)
    rows, is_shared = {}, True
    for name, value in settings.items():
        shape = value.shape[len(batch) :]
        # A copy, since XLA only lends its buffers for this call.
        rows[name] = np.broadcast_to(value.copy(), batch + shape).reshape(len(x0), *shape)
        is_shared &= name in BY_ROW or value.size == math.prod(shape)
    # NaN in a setting fails its member as NaN in the start does, and must not stop the others.
    spoiled = [np.isnan(value).reshape(len(x0), -1).any(axis=1) for value in rows.values()]
    is_spoiled = np.any(spoiled, axis=0)

    def group(i: int, stop: int) -> Sequence[Problem]:
        if is_spoiled[i]:
            return begin(np.full_like(x0[i:stop], math.nan), {})
        own = {name: value[i:stop] if name in BY_ROW else value[i] for name, value in rows.items()}
        if follows:
            latest = settings["initial"].reshape(rows["initial"].shape)[i, ...]
            own["initial"] = lambda _: latest.copy()
        return begin(x0[i:stop], options | own)

    if is_shared and not is_spoiled.any():
        return group(0, len(x0))
    return [group(i, i + 1)[0] for i in range(len(x0))]
