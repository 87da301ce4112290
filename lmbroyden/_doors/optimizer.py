"""The ask-and-tell door, which `minimize` and `scipy_method` also go through."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, Self

from scipy.optimize import OptimizeResult

from lmbroyden import _checks
from lmbroyden._doors import arrays
from lmbroyden._doors.reporter import Reporter
from lmbroyden._solver import box, checkpoint, result, state
from lmbroyden._solver import options as solver_options
from lmbroyden._solver.loop import Solver
from lmbroyden._solver.reasons import Reason

LIMITS = ("maxiter", "maxfun", "max_time")


class Optimizer:
    """The minimizer as a state machine, for when you own the loop.

    It takes the options of `minimize`, apart from `jac` and `args`.

    >>> import numpy as np, lmbroyden
    >>> opt = lmbroyden.Optimizer(np.zeros(3))
    >>> while not opt.done:
    ...     x = opt.ask()
    ...     opt.tell(np.sum((x - 2) ** 2), 2 * (x - 2))
    >>> opt.result().x.round(6)
    array([2., 2., 2.])
    """

    def __init__(
        self,
        x0: Any,
        *,
        callback: Callable[..., Any] | None = None,
        progress: bool = False,
        process_group: Any = None,
        **options: Any,
    ) -> None:
        for name in options.keys() & {"jac", "args"}:
            raise TypeError(f"Optimizer calls no function, so it takes no {name}: use minimize")
        self._arrays = arrays.for_start(x0, process_group)
        space = self._arrays.space
        settled = solver_options.resolve(space.n, options, ("jac", "args", "callback", "progress"))
        bounds = box.read(space, options.get("bounds"), self._arrays.shape)
        self._reporter = Reporter(callback, progress)
        self._solver = Solver(space, self._arrays.start(x0), bounds, settled)
        self._asked: bool | None = False  # None after `load`, when either call may come first

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._solver.reason is not None

    def ask(self) -> Any:
        """The next point to evaluate. The array is yours to keep or overwrite."""
        if self._solver.reason is not None:
            raise RuntimeError(
                f"ask() after the run is done ({self._solver.reason}): call result()"
            )
        if self._asked:
            raise RuntimeError("ask() was called twice: tell() the values at the first point")
        self._asked = True
        return self._arrays.export(self._solver.space.copy(self._solver.trial))

    def tell(self, f: Any, g: Any) -> None:
        """Give f and its gradient at the point from `ask`. NaN or inf makes the search back off.

        If f or g is malformed, the error leaves the run as it was, and you can tell again.
        """
        solver = self._solver
        if solver.reason is not None:
            raise RuntimeError(f"tell() after the run is done ({solver.reason}): call result()")
        if self._asked is False:
            raise RuntimeError("tell() has no point to go with: call ask() first, once for each")
        f = arrays.value(f)
        if g is not None or f - f == 0:  # outside its domain, f needs no gradient
            self._arrays.load_gradient(g, solver.trial_g)
        self._asked, nit = False, solver.nit
        solver.tell(f)
        self._report(nit)

    def _stop(self, reason: Reason) -> None:
        nit = self._solver.nit
        self._solver.stop(reason)
        self._report(nit)

    def _report(self, nit: int) -> None:
        solver = self._solver
        if solver.nit > nit and self._reporter.iterated(solver, self._arrays.export):
            solver.stop(Reason.CALLBACK)
        if solver.reason is not None:
            self._reporter.ended(solver, solver.reason)

    def result(self) -> OptimizeResult:
        """The result, as `minimize` returns it. Before the end, it holds the best point so far."""
        reason = self._solver.reason or Reason.UNFINISHED
        return result.build(self._solver, reason, self._arrays.export, final=self.done)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to `path`, atomically, as an `.npz` file with no pickle in it."""
        stored = {key: self._arrays.storable(v) for key, v in state.collect(self._solver).items()}
        checkpoint.write(path, stored | self._arrays.describe())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        phi_policy: Any = None,
        initial: Any = None,
        callback: Callable[..., Any] | None = None,
        progress: bool = False,
        process_group: Any = None,
        **limits: Any,
    ) -> Self:
        """Continue a saved run, bit for bit, with `ask` or with a `tell` that was still owed.

        Code is not stored: pass a callable `phi_policy` or an operator `initial` again. New values
        of `maxiter`, `maxfun` and `max_time` replace the old, and reopen a run that reached one.
        """
        for name in limits.keys() - LIMITS:
            known = ("phi_policy", "initial", "callback", "progress", *LIMITS)
            raise TypeError(_checks.unknown("option of load", name, known))
        stored = checkpoint.read(path)
        self = cls.__new__(cls)
        try:
            self._arrays = arrays.for_start(arrays.template(stored), process_group)
            self._solver = state.restore(stored, self._arrays.space, phi_policy, initial)
        except KeyError as error:
            raise ValueError(f"The checkpoint {path} is damaged: it lacks {error}") from None
        self._reporter, self._asked = Reporter(callback, progress), None
        if limits:
            settled = solver_options.resolve(1, limits)
            for name in limits:
                setattr(self._solver.options, name, getattr(settled, name))
            self._solver.reopen()
        return self
