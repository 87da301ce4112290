"""`Result`: the fields that a run returns, and how they are filled in."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from lmbroyden import _checks, _policies
from lmbroyden._matrix.initial.sources import Source
from lmbroyden._matrix.operator import BroydenMatrix, InverseBroydenMatrix
from lmbroyden._matrix.window import RollingWindow
from lmbroyden._solver import printing
from lmbroyden._solver.driver import Driver
from lmbroyden._solver.history import History
from lmbroyden._solver.measuring import NOT_LOOKED_FOR, advice
from lmbroyden._solver.summary import Summary
from lmbroyden._termination.reasons import OUTCOMES, SUCCESS, Reason
from lmbroyden._vectors.space import Box, Point, Space

MOST_NAMES = 6
"""How many variables or constraints a message names, so that it stays a few lines long."""
SHOWN = ("message", "success", "reason", "fun", "constr_violation", "x", "nit", "nfev")


class Measurement(TypedDict):
    finding: str
    in_use: bool
    nonzeros: int
    count: int
    nfev: int


class Result(OptimizeResult):  # type: ignore[misc]
    """What a run found, and how it ended.

    It is a `scipy.optimize.OptimizeResult`, so each field is both an attribute and a key. Look at
    `success` and `message` first. A result prints within one screen, and it pickles.
    """

    x: Any
    """The [best point](stopping.md#the-point-that-is-returned), in the form of `x0`."""
    fun: float
    """The function's value at `x`."""
    jac: Any
    """The gradient at `x`, in the form of `x0`."""
    success: bool
    """Whether the run converged, or met a tolerance or a target that you set."""
    status: int
    """SciPy's code: 0 for success, 1 for a limit, 99 for the callback, and 2 for the rest."""
    reason: Reason
    """[Why the run ended](stopping.md#reasons), in one word."""
    message: str
    """The same in a sentence, with what to try next if the run failed."""
    nit: int
    """The number of iterations."""
    nfev: int
    """The number of calls of the function, finite differences included."""
    njev: int
    """The number of gradients."""
    hess: BroydenMatrix
    """The approximation of the Hessian that the run ended with. It is `None` if x is sharded.

    It fits the steps that the run took, and can be far from the Hessian in other directions.
    """
    hess_inv: InverseBroydenMatrix
    """The inverse of `hess`, as an operator with `todense()`. It is `None` if x is sharded.

    Do not take standard errors from it: [`covariance`][lmbroyden.covariance] measures them.
    """
    active_mask: Any
    """For each variable: -1 if it is at its lower bound, 1 at its upper bound, and 0 otherwise."""
    bounds: NDArray[np.float64] | None
    """A (low, high) row for each entry of the flattened x, or `None` if there were no bounds."""
    constraints: list[Any]
    """With `constraints` only: a list of them, for `covariance`. A pickle keeps the linear ones."""
    multipliers: list[NDArray[np.float64]]
    """With `constraints` only: [an array for each](constraints.md#the-result), such that
    `jac + sum(J.T @ multipliers)` is zero for the variables that are not at a bound."""
    constr_violation: float
    """With `constraints` only: the most by which one misses its limits at `x`, in its own units."""
    aux: Any
    """With `has_aux` only: the `aux` that the function returned at `x`."""
    l1: NDArray[np.float64]
    """With a positive `l1` only: the weights, over the flattened x."""
    measurement: Measurement
    """[What was found](coupled.md#what-the-result-says) of the Hessian's pattern, and its cost."""
    history: History
    """Arrays with one entry for each iteration, as keys and as attributes.

    A *pair* is a step together with the change of the gradient over it.

    | Column | Meaning |
    |---|---|
    | `fun` | f after the step |
    | `grad_norm` | The largest entry of the projected gradient, after the step |
    | `constr_violation` | With `constraints` only: their violation after the step |
    | `nfev`, `time` | Calls of the function, and seconds, since the start |
    | `step` | The multiple of the search direction taken; NaN for a move off the line |
    | `pair` | What became of this step's pair: `"kept"`, `"corrected"` or `"skipped"` |
    | `pairs` | How many pairs are stored |
    | `phi`, `tau` | What the policy gave the newest stored pair; NaN if there is none |
    | `held` | How many stored pairs had their phi replaced by that of BFGS |

    A run moves off the line when it has found a lower point there. A corrected pair was kept, and
    made conjugate. A pair is skipped if the slope did not rise over the step (y's <= 0), or if a
    function `initial` had made it needless. With compressed storage, `pairs` counts those that
    were taken in, up to `memory`, and `held` counts the newest pair only.
    """

    def __repr__(self) -> str:
        shown = {name: self[name] for name in SHOWN if name in self}
        return printing.table(shown, (name for name in self if name not in SHOWN))


def message(driver: Driver, reason: Reason) -> str:
    noise, together = driver.termination.noise.level, driver.termination.moving_together()
    return _worded(
        reason, driver.current.f, driver.step.gnorm, noise, map("x[{}]".format, together)
    )


def _worded(reason: Reason, f: float, gnorm: float, noise: float, names: Iterable[str]) -> str:
    text = OUTCOMES[reason][1]
    if "{" not in text:
        return text
    shown = list(itertools.islice(names, MOST_NAMES + 1))
    variables = ", ".join(shown[:MOST_NAMES]) + " and others" * (len(shown) > MOST_NAMES)
    return text.format(f=f, gnorm=gnorm, noise=noise, variables=variables)


def build(run: Summary, name: Callable[[int], str]) -> Result:
    """The result, in flat vectors. `name` says what the user calls one of their entries."""
    space, point, status, hess = run.space, run.point, OUTCOMES[run.reason][0], _matrix(run)
    return Result(
        x=space.copy(point.x),
        fun=point.f,
        jac=space.copy(point.g),
        success=status == SUCCESS,
        status=status,
        reason=run.reason,
        message=_worded(run.reason, run.f, run.gnorm, run.noise, map(name, run.together))
        + advice(run.measurement, status),
        nit=run.nit,
        nfev=run.nfev,
        njev=run.njev,
        hess=hess,
        hess_inv=None if hess is None else hess.inverse,
        active_mask=active_mask(space, run.box, point),
        bounds=bounds(space, run.box),
        history=run.log.history(),
        measurement=run.measurement or NOT_LOOKED_FOR.copy(),
    )


def bounds(space: Space, box: Box | None) -> NDArray[np.float64] | None:
    """A (low, high) row for each variable."""
    if box is None:
        return None
    table = np.empty((space.size, 2))
    table[:, 0], table[:, 1] = space.host(box.lower), space.host(box.upper)
    return table


def active_mask(space: Space, box: Box | None, point: Point) -> Any:
    if box is None:
        return np.zeros(space.size, np.int8)
    low, high = _checks.as_numpy(point.x <= box.lower), _checks.as_numpy(point.x >= box.upper)
    mask = high.view(np.int8) - low.view(np.int8)
    if np.count_nonzero(is_fixed := low & high):  # it is at the bound that holds it
        mask[is_fixed] = np.where(_checks.as_numpy(point.g < 0)[is_fixed], 1, -1)
    return mask


def _matrix(run: Summary) -> BroydenMatrix | None:
    if (source := run.window) is None:
        return None
    can_pickle = run.rules == (0.0,) or _policies.describe(run.rules)  # the user's code might not
    if run.unit != 1:
        source = functools.partial(_in_units_of_f, source, run.unit)
    return BroydenMatrix._from_window(
        run.space.n, source, run.rules if can_pickle else (0.0,), run.nit
    )


def _in_units_of_f(make: Callable[[], RollingWindow], unit: float) -> RollingWindow:
    """The window of a run whose gradients were multiplied by `unit`."""
    scaled = make()
    source = Source(scaled.source.matrix, scaled.source.gamma / unit)
    window = scaled.clone(source, scaled.margin, np.copy)
    window.rows[1::2] /= unit
    return window
