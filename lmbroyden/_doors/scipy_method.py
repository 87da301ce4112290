"""The method for `scipy.optimize.minimize`, with L-BFGS-B's options."""

from __future__ import annotations

import contextlib
import dataclasses
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._doors import differences
from lmbroyden._doors.minimize import drive
from lmbroyden._doors.optimizer import Optimizer
from lmbroyden._solver.line_search import LineSearch
from lmbroyden._solver.options import DEFAULTS


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    maxcor: int | None = None,
    ftol: float | None = None,
    maxls: int | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    finite_diff_method: str | None = None,
    workers: Any = None,
    disp: Any = None,
    iprint: int | None = None,
    progress: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`, in place of "L-BFGS-B".

    >>> import lmbroyden
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=lmbroyden.scipy_method).success
    True

    `options` may hold L-BFGS-B's options, with their meanings, and those of `lmbroyden.minimize`.
    What is left out takes our default, not L-BFGS-B's. SciPy does not pass `jac="3-point"` or
    `"cs"` on to a custom method: give the scheme as the option `finite_diff_method`.
    """
    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError(
            "lmbroyden takes bounds but no other constraints. "
            'Use method="trust-constr" with hess=lmbroyden.BroydenUpdate()'
        )
    if hess is not None or hessp is not None:
        warnings.warn("lmbroyden does not use hess or hessp", RuntimeWarning, stacklevel=3)
    for name in sorted(options.keys() - DEFAULTS.keys()):
        del options[name]
        known = (*DEFAULTS, *(scipy_method.__kwdefaults__ or ()))
        warnings.warn(_checks.unknown("solver option", name, known), OptimizeWarning, stacklevel=3)

    if maxcor is not None:
        if options.get("memory") not in (None, maxcor):
            raise ValueError("maxcor and memory are the same option: give one")
        options["memory"] = _checks.integer("maxcor", maxcor, 1)
    if maxls is not None:
        search = options.get("line_search") or LineSearch()
        trials = _checks.integer("maxls", maxls, 1)
        options["line_search"] = dataclasses.replace(search, max_trials=trials)
    if options.get("gtol") is None:
        options["gtol"] = tol
    progress = progress or bool(disp) or (disp is None and iprint is not None and iprint >= 0)
    optimizer = Optimizer(x0, callback=callback, progress=progress, **options)
    if (ftol := tol if ftol is None else ftol) is not None:
        optimizer._solver.options.ftol = _checks.positive("ftol", ftol, or_zero=True)

    n = optimizer._solver.space.n
    steps = _step("eps", eps, n), _step("finite_diff_rel_step", finite_diff_rel_step, n)
    with contextlib.ExitStack() as stack:
        if workers is None or workers == 1 or jac is not None:
            workers = map
        elif not callable(workers):
            count = None if workers == -1 else _checks.integer("workers", workers, 1)
            workers = stack.enter_context(multiprocessing.Pool(count)).imap
        jac = finite_diff_method if jac is None else jac
        return drive(optimizer, fun, jac, args, differences.Settings(*steps, workers))


def _step(name: str, value: Any, n: int) -> Array | None:
    if value is None:
        return None
    step = abs(_checks.real_array(name, value)).reshape(-1)
    if step.size not in (1, n) or not (np.isfinite(step) & (step > 0)).all():
        raise ValueError(f"{name} must be a positive number, or {n} of them, not {value!r:.60}")
    return step
