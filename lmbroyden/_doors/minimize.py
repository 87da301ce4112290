"""`minimize`: calls the user's function for an `Optimizer` until it is done."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmbroyden import _checks
from lmbroyden._doors import arrays, differences
from lmbroyden._doors.optimizer import Optimizer
from lmbroyden._policies import Policy
from lmbroyden._solver import ranks
from lmbroyden._solver.line_search import LineSearch
from lmbroyden._solver.reasons import Reason


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    args: Any = (),
    phi_policy: Policy = "auto",
    memory: int | None = None,
    bounds: Any = None,
    initial: Any = "auto",
    conjugate: bool | str = "auto",
    gtol: float | None = None,
    ftarget: float | None = None,
    maxiter: float | None = None,
    maxfun: float | None = None,
    max_time: float | None = None,
    max_step: float | None = None,
    line_search: LineSearch | None = None,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    **more: Any,
) -> OptimizeResult:
    """Minimize a smooth function with a limited-memory method of the Broyden class.

    >>> import lmbroyden
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = lmbroyden.minimize(rosen, [-1.2, 1.0], jac=rosen_der, phi_policy="sr1")
    >>> result.success, result.x.round(6)
    (True, array([1., 1.]))

    Args:
        fun: `fun(x, *args)` returns f, or (f, gradient).
        x0: The start: an array of any shape, a torch tensor or a JAX array. It is not modified.
        jac: A function for the gradient; True if `fun` returns it; or "2-point", "3-point" or
            "cs" to estimate it. None uses the gradient if `fun` returns one, else "2-point".
        args: More arguments for `fun` and `jac`.
        phi_policy: "auto", "bfgs", "dfp", "sr1", "negative", "davidon", "hoshino", "ssbroyden",
            a number, a callable that takes a `Pair`, or a sequence of these to cycle through.
        memory: How many pairs to keep, up to 1000. None: chosen from n and the policy.
        bounds: `scipy.optimize.Bounds`, or a (low, high) pair per variable, None for open.
        initial: B0. Learned: "scalar" or "diagonal". Fixed: a positive number or vector, a
            positive definite matrix, or an object with `@` and `solve`.
        conjugate: Whether to make each pair conjugate to the one before.
        gtol: Stop when max|projected gradient| <= gtol, and on no other test of convergence.
            None: a test that does not depend on the units of f or x.
        ftarget: Stop when f is at most this.
        maxiter: The most iterations. None: 15,000, unless `maxfun` or `max_time` is given.
        maxfun: The most calls of `fun`, finite differences included.
        max_time: No call of `fun` starts after this many seconds, except the first.
        max_step: A cap on max|x_new - x| for every trial point.
        line_search: A `LineSearch`.
        callback: Called after each iteration as `callback(x)`, or with a result if its one
            parameter is named `intermediate_result`. Raise StopIteration to stop.
        progress: Whether to show progress on standard error.
        **more: `process_group`, when x0 is this rank's shard of the variables.

    Returns:
        A `scipy.optimize.OptimizeResult` with SciPy's fields, and `reason`, `hess`, `history` and
        `active_mask`. An exception that interrupts the run carries one as `partial_result`.
    """
    optimizer = Optimizer(
        x0,
        phi_policy=phi_policy,
        memory=memory,
        bounds=bounds,
        initial=initial,
        conjugate=conjugate,
        gtol=gtol,
        ftarget=ftarget,
        maxiter=maxiter,
        maxfun=maxfun,
        max_time=max_time,
        max_step=max_step,
        line_search=line_search,
        callback=callback,
        progress=progress,
        **more,
    )
    return drive(optimizer, fun, jac, args, differences.Settings())


def drive(
    optimizer: Optimizer, fun: Any, jac: Any, args: Any, settings: differences.Settings
) -> OptimizeResult:
    """Evaluate for `optimizer` until it is done."""
    evaluate = _Evaluator(optimizer, fun, jac, args, settings)
    solver = optimizer._solver
    try:
        while solver.reason is None:
            evaluate()
    except BaseException as error:
        if math.isfinite(solver.f):
            optimizer._reporter.ended(solver, Reason.UNFINISHED)
            solver.reason = solver.reason or Reason.UNFINISHED
            vars(error)["partial_result"] = partial = optimizer.result()
            error.add_note(
                f"lmbroyden: the best point so far, with f = {partial.fun:.8g} after "
                f"{partial.nfev} evaluations, is in this exception's `partial_result`."
            )
        raise
    return optimizer.result()


class _Exhausted(Exception):
    """Carries a StopIteration from `fun` through `map`, which would take it for its own end."""


@dataclass(frozen=True)
class _Value:
    """f alone. It is a class so that worker processes can unpickle it."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        try:
            out = self.fun(x, *self.args)
        except StopIteration as error:
            raise _Exhausted(error) from None
        return out[0] if _is_pair(out) else out


class _Evaluator:
    """One ask and one tell, with the gradient from wherever `jac` says."""

    def __init__(
        self, optimizer: Optimizer, fun: Any, jac: Any, args: Any, settings: differences.Settings
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, not {fun!r:.60}")
        if isinstance(jac, bool | np.bool_):
            jac = True if jac else "2-point"
        elif isinstance(jac, str):
            if jac.lower() not in differences.SCHEMES:
                raise ValueError(_checks.unknown("jac", jac, differences.SCHEMES))
            jac = jac.lower()
        elif not (jac is None or callable(jac)):
            raise TypeError(f'jac must be callable, True, None or like "3-point", not {jac!r:.60}')
        self._optimizer, self._fun, self._jac, self._settings = optimizer, fun, jac, settings
        self._args = args if isinstance(args, tuple) else (args,)
        self._differences: differences.Differences | None = None

    def __call__(self) -> None:
        optimizer, solver = self._optimizer, self._optimizer._solver
        # Were x freed along with the gradient, the allocator would hand both back to the system,
        # and the next copy would pay for its pages again: a fifth of an iteration at n = 1e5.
        self._x = optimizer.ask()
        out = self._fun(self._x, *self._args)
        paired = _is_pair(out)
        if self._jac is None:
            self._jac = True if paired else "2-point"
        if self._jac is True:
            if not paired and math.isfinite(arrays.value(out)):
                raise TypeError("fun must return (f, gradient) when jac=True, or once it has")
            f, g = out if paired else (out, None)
            if not solver.nfev and solver.space.n > 1 and np.isscalar(g):
                raise ValueError(
                    "fun returned two numbers. It must return one, or (f, gradient) with a "
                    f"gradient of shape {optimizer._arrays.shape}"
                )
            optimizer.tell(f, g)
            return
        f = arrays.value(out[0] if paired else out)
        # Shards call jac together or not at all, since it may hold a collective.
        if callable(self._jac) and (math.isfinite(f) or ranks.sharded(solver.space)):
            x = optimizer._arrays.export(solver.space.copy(solver.trial))
            optimizer.tell(f, self._jac(x, *self._args))
        elif math.isfinite(f):
            self._estimate(f)
        else:
            solver.njev -= 1  # `tell` counts a gradient, and none was computed
            optimizer.tell(f, None)

    def _estimate(self, f: float) -> None:
        optimizer, solver = self._optimizer, self._optimizer._solver
        if self._differences is None:
            value = _Value(self._fun, self._args)
            self._differences = differences.Differences(
                value, self._jac, solver, optimizer._arrays, self._settings
            )
        try:
            g = self._differences.gradient(f)
        except _Exhausted as carrier:
            raise carrier.args[0] from None
        except differences.CapReached as cap:
            solver.nfev += 1
            if math.isnan(solver.f):  # not even x0 has a gradient yet
                solver.f = f
                optimizer._arrays.load_gradient(np.nan_to_num(self._differences.latest), solver.g)
            optimizer._stop(cap.reason)
        else:
            optimizer.tell(f, g)


def _is_pair(out: Any) -> bool:
    return isinstance(out, tuple | list) and len(out) == 2
