"""`covariance`: the user's function and result, as the flat problem that `_covariance` measures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._covariance.elimination import Elimination
from lmbroyden._covariance.measure import LOSSES, Fit, measure, require_memory
from lmbroyden._covariance.result import Covariance, Loss
from lmbroyden._covariance.surface import Indices
from lmbroyden._interfaces import arguments
from lmbroyden._interfaces.arguments import Bounds, Constraints, Function, Gradient
from lmbroyden._objective.constraints import ConstraintRows, as_list
from lmbroyden._objective.objective import Objective
from lmbroyden._stored import migration
from lmbroyden._variables import usual
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Box


def covariance(
    fun: Function,
    result: Any,
    jac: Gradient | None = None,
    indices: int | slice | Sequence[int] | arguments.Array | None = None,
    *,
    args: Any = (),
    loss: Loss = "nll",
    nobs: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
) -> Covariance:
    """Measure the standard errors of fitted parameters, from the inverse Hessian at `result.x`.

    The errors depend on what `fun` is, so give `loss` unless it is a negative log-likelihood.
    [Standard errors](errors.md) has examples.

    Args:
        fun: The function that was minimized, as for `minimize`. It is called only inside the
            bounds.
        result: What `minimize` returned.
        jac: As for `minimize`. With a gradient, about 2n calls are made; with f alone, n^2.
        indices: Positions in the flattened x, to measure those parameters alone. For large n that
            takes a few dozen calls for each, and O(n) memory.
        args: More arguments for `fun` and `jac`.
        loss: `"nll"` for a negative log-likelihood, `"chi2"` for chi-squared or -2 log L, or
            `"squares"` for any multiple of a sum of squared residuals whose variance is unknown.
        nobs: The number of residuals, with `loss="squares"`.
        bounds: As for `minimize`, if the result does not record them, as SciPy's own do not.
        constraints: Those of the run, if its result has been pickled, which drops their functions.
            The errors hold with the active ones kept at their limits.

    Returns:
        The errors as `stderr`, with the covariance `matrix` and a `status`.

    Raises:
        MemoryError: If the matrix cannot fit. Give `indices`.

    Warns:
        RuntimeWarning: If the status is not `"ok"`, or the result is no success.

    Examples:
        >>> import lmbroyden
        >>> def nll(p):
        ...     return ((p[0] - 1.5) / 0.2) ** 2 / 2 + ((p[1] - 300) / 7) ** 2 / 2
        >>> print(lmbroyden.covariance(nll, lmbroyden.minimize(nll, [0.0, 0.0])))
               value  error
        x[0]   1.500  0.200
        x[1]  300.00   7.00
        ok: The errors assume that f is a negative log-likelihood.
    """
    if not hasattr(result, "x"):
        raise TypeError(f"result must be what minimize returned, not {result!r:.60}")
    if np.ndim(getattr(result, "success", True)):
        raise TypeError("result is a batch: pass one of its members, with that member's function")
    nobs = _read_nobs(loss, nobs)
    variables, x = usual.read(result.x)
    chosen = _read_indices(indices, variables.space.size)
    require_memory(variables.space.size if chosen is None else len(chosen))
    box = variables.box(migration.bounds_of_result(result) if bounds is None else bounds)
    fit = _read_fit(result, variables, variables.space.host(x), box, loss, nobs)
    function = _Function(Objective(fun, jac, args, variables, _has_aux(result)), box)
    elimination = _read_constraints(result, constraints, variables, fit, chosen)
    errors = measure(function, fit, chosen, variables, elimination)
    errors.nfev = function.nfev
    if not getattr(result, "success", True):
        reason = getattr(result, "reason", "no success")
        _checks.warn(f"The run did not converge ({reason}). {errors.message}")
    elif errors.status != "ok":
        _checks.warn(errors.message)
    return errors


class _Function:
    """f and any gradient, on float64 vectors on the host."""

    def __init__(self, objective: Objective, box: Box | None) -> None:
        self._objective, self._box, self.nfev = objective, box, 0

    def __call__(self, point: Array) -> tuple[float, Array | None]:
        objective, variables = self._objective, self._objective.variables
        x, g, is_first = variables.space.zeros(), variables.space.zeros(), not self.nfev
        x[:] = variables.space.adopt("x", point)
        f = objective.evaluate(x, g)
        self.nfev += 1 + objective.repeats
        if is_first and objective.is_automatic() and math.isfinite(f):
            self.nfev += objective.audit(x, f, g, self._box)
        has_gradient = objective.has_gradient and objective.scheme() is None
        return f, variables.space.host(g) if has_gradient else None


def _has_aux(result: Any) -> bool:
    """The named tuple of `lmbroyden.jax` has that field in any case."""
    return "aux" in result if isinstance(result, dict) else getattr(result, "aux", None) is not None


def _read_nobs(loss: Any, nobs: Any) -> int | None:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(_checks.unknown("loss", str(loss), LOSSES))
    if (loss == "squares") != (nobs is not None):
        raise ValueError(
            'loss="squares" needs nobs, the number of residuals, and no other loss does'
        )
    return None if nobs is None else _checks.integer("nobs", nobs, 1)


def _read_indices(indices: Any, n: int) -> Indices | None:
    if indices is None:
        return None
    chosen = np.arange(n)[indices] if isinstance(indices, slice) else _checks.as_numpy(indices)
    if chosen.dtype == bool and chosen.size == n:
        chosen = np.flatnonzero(chosen)
    if not chosen.size or chosen.ndim > 1 or chosen.dtype.kind not in "iu":
        raise ValueError(f"indices must be one or more whole numbers, not {indices!r:.60}")
    if not ((-n <= chosen) & (chosen < n)).all():
        raise ValueError(f"indices must lie among the {n} variables, and {indices!r:.60} do not")
    return np.asarray(chosen.ravel().astype(np.int64) % n)


def _read_constraints(
    result: Any, given: Any, variables: Variables, fit: Fit, chosen: Indices | None
) -> Elimination | None:
    recorded = getattr(result, "constraints", None)
    if recorded is None and as_list(given):
        raise ValueError("constraints needs the result of an lmbroyden run that had them")
    if recorded is None:
        return None
    if None in (given := as_list(given) or recorded):
        raise ValueError("The result was pickled without its constraints: pass constraints")
    box = Box(fit.lower.copy(), fit.upper.copy())
    rows = ConstraintRows(given, variables, fit.x, box)
    if rows.sizes != [len(each) for each in result.multipliers]:
        raise ValueError("constraints are not those of the run: their sizes differ")
    sizes = 1 / np.sqrt(fit.hess.base.diagonal())
    wanted = np.zeros(0, int) if chosen is None else chosen
    return Elimination(rows, fit.x, np.concatenate(result.multipliers), box, sizes, wanted)


def _read_fit(
    result: Any, variables: Variables, x: Array, box: Box | None, loss: Loss, nobs: int | None
) -> Fit:
    space = variables.space
    flat_g = space.zeros()
    if getattr(result, "jac", None) is not None:
        variables.load_gradient(0.0, result.jac, flat_g)
    g, penalty = space.host(flat_g), np.zeros_like(x)
    lower, upper = np.full((2, space.size), math.inf) * [[-1], [1]]
    if box is not None:
        lower, upper = space.host(box.lower).copy(), space.host(box.upper).copy()
    for bound in lower, upper:  # another solver may have rounded it the other way
        np.copyto(bound, x, where=abs(bound - x) <= space.eps * abs(x))
    if ((x < lower) | (x > upper)).any():
        raise ValueError("result.x lies outside the bounds: pass those of the run")
    if getattr(result, "l1", None) is not None:
        # The penalty holds a zero as a bound would. It could leave only on the side where f falls.
        penalty = result.l1 * np.where(x == 0, np.where(g > 0, -1.0, 1.0), np.sign(x))
        lower[(x == 0) & (penalty > 0)] = upper[(x == 0) & (penalty < 0)] = 0
    least_f = float(getattr(result, "fun", math.nan)) if getattr(result, "success", 0) else math.nan
    return Fit(x, g, lower, upper, penalty, getattr(result, "hess", None), least_f, loss, nobs)
