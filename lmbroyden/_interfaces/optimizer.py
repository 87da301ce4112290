"""Ask and tell, which `minimize` and `scipy_method` also go through."""

from __future__ import annotations

import math
import os
from types import EllipsisType
from typing import Any, Self, Unpack

from lmbroyden import _checks, _policies
from lmbroyden._interfaces.arguments import (
    Bounds,
    Conjugate,
    Constraints,
    Function,
    Initial,
    NoMore,
    Pattern,
    Policy,
    ProcessGroup,
    StorageName,
    Tree,
    given_options,
)
from lmbroyden._interfaces.reporter import Reporter
from lmbroyden._matrix.initial.option import is_function, is_operator
from lmbroyden._objective import constrained, factory, stored_aux
from lmbroyden._objective.constraints import as_list
from lmbroyden._objective.objective import is_pair, read_has_aux
from lmbroyden._solver import options as solver_options
from lmbroyden._solver.result import Result
from lmbroyden._step.settings import LineSearch
from lmbroyden._stored import file, migration, state
from lmbroyden._termination.reasons import Reason
from lmbroyden._variables import stored as stored_variables
from lmbroyden._variables import usual
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors import ranks

OWN_OPTIONS = (
    "jac",
    "args",
    "has_aux",
    "constraints",
    "l1",
    "callback",
    "progress",
    "process_group",
)
LIMIT_OPTIONS = ("maxiter", "maxfun", "max_time")


class Optimizer:
    """The run of `minimize`, for when you own the loop: ask for a point, and tell its values.

    Use it when the function cannot be called from Python, as with a job on a cluster, or to save a
    run and resume it. It takes `x0` and the options of [`minimize`][lmbroyden.minimize], apart
    from `jac` and `args`. A function `initial` is called with x alone. It calls the functions of
    `constraints` itself, during `tell`. An `Optimizer` can be copied and pickled, unless it is
    sharded.

    Examples:
        >>> import numpy as np, lmbroyden
        >>> optimizer = lmbroyden.Optimizer(np.zeros(3))
        >>> while not optimizer.done:
        ...     x = optimizer.ask()
        ...     moved = optimizer.tell(np.sum((x - 2) ** 2), 2 * (x - 2))
        >>> optimizer.result().x.round(6)
        array([2., 2., 2.])
    """

    _initial: Any = None

    def __init__(
        self,
        x0: Tree,
        *,
        has_aux: bool = False,
        phi_policy: Policy = "auto",
        memory: int | None = None,
        storage: StorageName = "auto",
        bounds: Bounds | None = None,
        constraints: Constraints | None = None,
        l1: Tree | None = None,
        initial: Initial = "auto",
        hess_sparsity: Pattern | None = None,
        conjugate: Conjugate = "auto",
        rtol: float | None = None,
        gtol: float | None = None,
        ftol: float | None = None,
        ftarget: float | None = None,
        maxiter: float | None = None,
        maxfun: float | None = None,
        max_time: float | None = None,
        max_step: float | None = None,
        line_search: LineSearch | None = None,
        callback: Function | None = None,
        progress: bool = False,
        process_group: ProcessGroup | None = None,
        **unknown: Unpack[NoMore],
    ) -> None:
        options = given_options(locals())
        for name in unknown.keys() & {"jac", "args"}:
            raise TypeError(f"Optimizer calls no function, so it takes no {name}: use minimize")
        variables, x = self._read_start(x0, process_group)
        self._variables, space = variables, variables.space
        timed, initial = options.get("max_time") is not None, options.get("initial", "auto")
        if space.anywhere(timed) and not timed:  # a time limit lifts maxiter on every rank
            options["max_time"] = math.inf
        with ranks.checking(space, "options"):
            self._has_aux, weights = read_has_aux(has_aux), variables.weights(l1)
            self._constraints = as_list(constraints)
            if self._constraints:
                constrained.refuse_others(space, weights, options)
            if not isinstance(initial, str):
                self._take_initial(initial)
                options["initial"] = factory.flat_initial(initial, variables)
            settled = solver_options.resolve(space.n, options, OWN_OPTIONS)
        box = variables.box(options.get("bounds"))
        reporter = Reporter(variables, callback, progress)
        with ranks.checking(space, "initial or memory"):
            if self._constraints:
                self._problem = constrained.begin(variables, x, box, settled, self._constraints)
            else:
                self._problem = factory.begin(space, x, box, weights, settled)
        self._driver = self._problem.driver
        self._report_to(reporter)
        solver_options.require_same_on_all_ranks(space, settled)
        self._asked: bool | None = False  # None after `load`, when either call may come first

    def _report_to(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self._problem.report = reporter.iterated if reporter.is_active() else None

    def _read_start(self, x0: Any, process_group: Any) -> tuple[Variables, Any]:
        return usual.read(x0, process_group)

    def _take_initial(self, initial: Any) -> None:
        """Keep `initial` if it is code, which a pickle holds beside the checkpoint."""
        self._initial = initial if is_function(initial) or is_operator(initial) else None

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._driver.reason is not None

    def ask(self) -> Tree:
        """Get the next point to evaluate.

        Returns:
            The point, in the form of `x0`. It is yours to keep or overwrite.

        Raises:
            RuntimeError: If the run is done, or the last point has not been told.
        """
        if self._driver.reason is not None:
            raise RuntimeError(
                f"ask() after the run is done ({self._driver.reason}): call result()"
            )
        if self._asked:
            raise RuntimeError("ask() was called twice: tell() the values at the first point")
        self._asked = True
        return self._variables.export(self._problem.space.copy(self._problem.trial_x()))

    def tell(self, f: Any, g: Tree | None) -> bool:
        """Give the function's value and gradient at the point from `ask`.

        If they are malformed, the error leaves the run as it was, and you can tell again.

        Args:
            f: The value, or `(f, aux)` with `has_aux`. NaN or inf makes the search back off.
            g: The gradient, in the form of x. It may be `None` if f is not finite.

        Returns:
            Whether that evaluation ended an iteration.

        Raises:
            RuntimeError: If the run is done, or no point has been asked for.
        """
        problem, driver = self._problem, self._problem.driver
        if driver.reason is not None:
            raise RuntimeError(f"tell() after the run is done ({driver.reason}): call result()")
        if self._asked is False:
            raise RuntimeError("tell() has no point to go with: call ask() first, once for each")
        if isinstance(f, float):
            value, paired = float(f), False
        else:
            paired = is_pair(f)
            value = self._variables.value(f[0] if paired else f)
        if self._has_aux and not paired and math.isfinite(value):
            raise TypeError("With has_aux=True, call tell((f, aux), gradient)")
        self._variables.load_gradient(value, g, problem.trial_g())
        if paired or self._has_aux or problem.has_aux:
            problem.keep_aux(f[1] if paired else None)
        nfev = driver.nfev
        try:
            moved = problem.tell(value)
        finally:  # a constraint that raises leaves the values untold
            self._asked = driver.nfev == nfev
        if driver.reason is not None:
            self._reporter.ended(problem, driver.reason)
        return moved

    def result(self) -> Result:
        """Get the result, as `minimize` returns it. Before the end, x is the best point so far."""
        driver = self._driver
        reason = driver.reason or Reason.UNFINISHED
        return self._problem.result(self._variables, reason, driver.answer(), self.done)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to a file, at any moment.

        Args:
            path: Where to put the [checkpoint](stored-format.md), an `.npz` file with no pickle in
                it. The write is atomic, so a crash leaves the earlier file whole.
        """
        file.write(path, self._stored() | stored_aux.save(stored_aux.collect(self._problem)))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        phi_policy: Policy | None = None,
        initial: Initial | None = None,
        constraints: Constraints | None = None,
        like: Tree | None = None,
        callback: Function | None = None,
        progress: bool = False,
        process_group: ProcessGroup | None = None,
        maxiter: float | EllipsisType | None = ...,
        maxfun: float | EllipsisType | None = ...,
        max_time: float | EllipsisType | None = ...,
        **unknown: Unpack[NoMore],
    ) -> Self:
        """Continue a saved run, bit for bit, with `ask` or with a `tell` that was still owed.

        The file holds the options, but no code, so give that again. A new limit counts from the
        run's start, and reopens a run that had reached the old one.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.
            phi_policy: The run's policy, if it is or includes a function.
            initial: The run's `initial`, if it is a function or an operator.
            constraints: The run's `constraints`, if it has any.
            like: `x0`, if its tree holds functions or classes of JAX's.
            callback: As for `minimize`.
            progress: As for `minimize`.
            process_group: As for `minimize`.
            maxiter: A new limit on iterations. Leave it out to keep the stored one.
            maxfun: A new limit on evaluations, likewise.
            max_time: A new limit on seconds, likewise.

        Returns:
            The optimizer, as it was when it was saved.

        Raises:
            ValueError: If the file is damaged, is no checkpoint, or is of a newer format.

        Examples:
            >>> import lmbroyden
            >>> lmbroyden.Optimizer([1.0, 2.0], maxiter=20).save("run.npz")
            >>> lmbroyden.Optimizer.load("run.npz", maxiter=1000).ask()
            array([1., 2.])
        """
        for name in unknown:
            known = Optimizer.load.__kwdefaults__ or {}
            raise TypeError(_checks.unknown("option of load", name, known))
        self, what = cls.__new__(cls), f"The checkpoint {path}"
        stored = migration.run(file.read(path), what)
        self._constraints = as_list(constraints)
        self._restore(stored, what, phi_policy, initial, like, process_group)
        driver = self._driver
        with state.reporting_damage(what):
            stored_aux.restore(self._problem, stored_aux.load(stored, self._problem))
        if phi_policy is not None and _policies.resolve(phi_policy) != driver.options.rules:
            used = _policies.describe(driver.options.rules)
            raise ValueError(
                f"phi_policy cannot change at load: the run used {used}. "
                "Leave it out, or start a new Optimizer from this one's result"
            )
        self._report_to(Reporter(self._variables, callback, progress))
        self._asked = False if self.done else None
        given = zip(LIMIT_OPTIONS, (maxiter, maxfun, max_time), strict=True)
        if limits := {name: value for name, value in given if value is not ...}:
            # What `maxiter=None` means depends on whether the run has another limit.
            kept = {name: getattr(driver.options, name) for name in ("maxfun", "max_time")}
            kept = {name: value for name, value in kept.items() if value < math.inf}
            settled = solver_options.resolve(driver.space.n, kept | limits)
            driver.set_limits(**{name: getattr(settled, name) for name in limits})
        return self

    def _stored(self) -> dict[str, Any]:
        run = self._problem.save()
        on_host = {key: _checks.as_numpy(v) for key, v in run.items() if hasattr(v, "shape")}
        return run | on_host | stored_variables.save(self._variables)

    def _restore(
        self, stored: dict[str, Any], what: str, policy: Any, initial: Any, like: Any, group: Any
    ) -> None:
        with state.reporting_damage(what):
            variables = stored_variables.load(stored, factory.key_of_x(stored), like, group)
        self._variables, self._has_aux = variables, False  # `tell` knows a pair when it sees one
        self._take_initial(initial)
        initial = factory.flat_initial(self._initial, variables)
        if stored.get("constraints.limits") is not None:
            self._problem = constrained.restore(
                stored, what, variables, policy, initial, self._constraints
            )
        elif self._constraints:
            raise ValueError("constraints cannot be added at load: start a new run from its result")
        else:
            self._problem = factory.restore(stored, what, variables.space, policy, initial)
        self._driver = self._problem.driver

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle is a checkpoint with the user's code and objects beside it."""
        variables = self._variables
        is_tree = variables.structure is not None
        return {
            "version": state.VERSION,
            "stored": self._stored(),
            "phi_policy": self._driver.options.rules,
            "initial": self._initial,
            "constraints": [] if self._problem.violation() is None else self._constraints,
            "like": variables.export(variables.space.zeros()) if is_tree else None,
            "aux": stored_aux.collect(self._problem),
            "callback": self._reporter.callback,
            "progress": self._reporter.progress,
            "asked": self._asked,
        }

    def __setstate__(self, kept: dict[str, Any]) -> None:
        kept = migration.optimizer_pickle(kept)
        stored, like, self._constraints = kept["stored"], kept["like"], kept["constraints"]
        self._restore(stored, "The pickle", kept["phi_policy"], kept["initial"], like, None)
        stored_aux.restore(self._problem, kept["aux"] or [])
        self._report_to(Reporter(self._variables, kept["callback"], kept["progress"]))
        self._asked = kept["asked"]
