"""What programs written for SciPy's methods rely on: their options, values and results."""

from __future__ import annotations

import inspect
import math
import warnings
from typing import Any

import numpy as np
import scipy

from lmbroyden import _checks
from lmbroyden._interfaces.optimizer import Optimizer
from lmbroyden._interfaces.reporter import parameters_of
from lmbroyden._solver.result import Result
from lmbroyden._termination.reasons import ABNORMAL, LIMIT, Reason
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Point, Vector

IS_FORTRAN = tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 15)
"""SciPy 1.15 rewrote L-BFGS-B in C. That changed its messages, and ended its printing."""

PHRASES = (
    {
        Reason.GTOL: "CONVERGENCE: NORM_OF_PROJECTED_GRADIENT_<=_PGTOL",
        Reason.FTOL: "CONVERGENCE: REL_REDUCTION_OF_F_<=_FACTR*EPSMCH",
        Reason.MAXITER: "STOP: TOTAL NO. of ITERATIONS REACHED LIMIT",
        Reason.MAXFUN: "STOP: TOTAL NO. of f AND g EVALUATIONS EXCEEDS LIMIT",
    }
    if IS_FORTRAN
    else {
        Reason.GTOL: "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL",
        Reason.FTOL: "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH",
        Reason.MAXITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
        Reason.MAXFUN: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    }
)
"""The installed L-BFGS-B's words for the endings that we share. Callers search for them."""

DEFAULT_FTOL = 1e7 * np.finfo(float).eps
"""That of L-BFGS-B."""

TOLERANCES = "tol", "ftol", "gtol", "xtol", "barrier_tol"
"""Those of SLSQP and trust-constr. Each method gives them another meaning, and passing one shows
no minimum, so with constraints the default test decides."""
INNER_SETTINGS = (
    *("sparse_jacobian", "factorization_method", "initial_tr_radius", "initial_constr_penalty"),
    *("initial_barrier_parameter", "initial_barrier_tolerance"),
)
"""Those of trust-constr, which have no counterpart."""


def for_constraints(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a program that was written for SLSQP or trust-constr, as L-BFGS-B's."""
    unused = *TOLERANCES, *INNER_SETTINGS, "iprint", "verbose"
    shown = {"disp": True} if options.get("verbose") else {}
    return {name: value for name, value in options.items() if name not in unused} | shown


def with_state(callback: Any) -> Any:
    """One of trust-constr's form, `callback(x, state)`, as ours. It returns True to stop."""
    try:
        needed = [p for p in parameters_of(callback).values() if p.default is p.empty]
    except (TypeError, ValueError):  # it is None, or a built-in with no signature
        return callback
    if len(needed) != 2 or needed[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return callback

    def report(intermediate_result: Any) -> None:
        intermediate_result.niter = intermediate_result.nit
        if callback(intermediate_result.x, intermediate_result):
            raise StopIteration

    return report


class LenientVariables(Variables):
    """Takes a gradient of any shape with the right size, and real numbers of a complex dtype."""

    _has_warned = False

    def value(self, f: Any) -> float:
        return float(f) if isinstance(f, float) else super().value(self._real("fun", f))

    def load_gradient(self, f: float, g: Any, out: Vector) -> None:
        if g is not None:
            g = self.space.adopt("The gradient", self._real("jac", g))
            g = g.reshape(-1) if g.size == out.size else g
        super().load_gradient(f, g, out)

    def _real(self, source: str, values: Any) -> Any:
        """The real part. A warning says so, once, if the imaginary part is more than rounding."""
        if hasattr(values, "requires_grad_") and not values.is_complex():
            return values
        array = _checks.as_numpy(values)
        if array.dtype.kind != "c":
            return values
        # The terms that cancel in a value near zero are unknown, so take their size to be 1.
        rounding = math.sqrt(np.finfo(array.dtype).eps) * abs(array.real).max(initial=1.0)
        if abs(array.imag).max(initial=0.0) > rounding and not self._has_warned:
            self._has_warned = True
            message = f"{source} returned a complex value, whose imaginary part is discarded"
            warnings.warn(message, np.exceptions.ComplexWarning, stacklevel=2)
        return array.real


class ScipyOptimizer(Optimizer):
    def __init__(self, x0: Any, estimates: bool, counts_on_ftol: bool, **options: Any) -> None:
        """`estimates` says that the gradient comes from differences.

        `counts_on_ftol` says that the caller left L-BFGS-B's default `ftol` to end the run. Then a
        `gtol` that rounding puts out of reach is no failure. And a run that fails after the point
        where that `ftol` would have ended it has status 1: hosts warn of that, but raise on 2.
        """
        super().__init__(x0, **options)
        self._estimates, self._counts_on_ftol = estimates, counts_on_ftol
        space, box = self._problem.space, self._problem.box
        if box is not None and not space.any(box.lower < box.upper):
            self._driver.change_options(gtol=0.0)  # it holds at x0, so nothing is spent on probes

    def _read_start(self, x0: Any, process_group: Any) -> tuple[Variables, Any]:
        variables, x = super()._read_start(x0, process_group)
        if variables.is_real_array and variables.library == "numpy":
            variables = LenientVariables(variables.space, variables.kinds)
        return variables, x

    def result(self) -> Result:
        driver = self._driver
        if self._counts_on_ftol and driver.reason is Reason.GTOL_UNREACHABLE:
            driver.stop(Reason.PRECISION)
        result = super().result()
        if result.reason in PHRASES:
            result.message = f"{PHRASES[result.reason]}. {result.message}"
        if self._counts_on_ftol and result.status == ABNORMAL and _meets_ftol(result.history.fun):
            result.status = LIMIT
        if self._estimates:
            result.jac = self._variables.export_gradient(self._measured_gradient(driver.answer()))
        if "multipliers" in result:  # under trust-constr's names too
            result.update(v=result.multipliers, niter=result.nit, grad=result.jac)
            result.optimality = driver.gradient_norm()
        return result

    def _measured_gradient(self, point: Point) -> Vector:
        """The gradient, with NaN for the zeros that stand in for differences never taken."""
        problem, box, last_iterate = self._problem, self._problem.box, self._driver.f_before(0)
        whole = problem.in_x(point)
        g = problem.space.copy(whole.g)
        if whole.f != last_iterate and point.curvature is None:  # a trial, or x0 cut short
            g[g == 0] = math.nan
        elif box is not None:
            g[(g == 0) & (box.lower == box.upper)] = math.nan
        return g


def _meets_ftol(f: Any) -> bool:
    """Whether an iteration passed L-BFGS-B's default test on the decrease of f."""
    scale = np.maximum(np.maximum(abs(f[:-1]), abs(f[1:])), 1.0)
    return bool((f[:-1] - f[1:] <= DEFAULT_FTOL * scale).any())
