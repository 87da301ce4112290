"""`Problem`: a driver, as every interface sees it. `tell` is the body of every loop.

    while not problem.is_done():
        f = ...  # at problem.next_x(), with the gradient written into problem.trial_g()
        problem.tell(f)

A function that gives f alone is answered with `tell_value`, and the problem then asks for the
points of its finite differences. The driver's own variables are x itself, unless an L1 term has
split them: see `l1.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from lmbroyden._objective.audit import Audit
from lmbroyden._objective.differences import Differences, Settings
from lmbroyden._objective.split import Unsplit
from lmbroyden._objective.stencil import Stencil
from lmbroyden._solver.driver import Driver
from lmbroyden._solver.result import Result, bounds, build
from lmbroyden._solver.summary import Summary
from lmbroyden._step.settings import LineSearch
from lmbroyden._stored import state
from lmbroyden._termination.reasons import Reason
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Point, Vector

NO_SETTINGS = Settings()

Builder: TypeAlias = Callable[[Summary, Callable[[int], str]], Result]
"""`build`, or what a problem with an L1 term or constraints has in its place."""


class Problem:
    def __init__(self, driver: Driver) -> None:
        self.driver, self.space, self.box = driver, driver.space, driver.box
        """`space` and `box` are those of x."""
        self.has_aux = False
        self.report: Callable[[Problem], bool] | None = None
        """Is told of each iteration, and returns whether to stop the run."""
        self.stencil: Stencil | None = None
        """The points that finite differences are waiting for, if the gradient comes from those."""
        self.settings = NO_SETTINGS
        self.audit: Audit | None = None
        """Checks a gradient that comes from automatic differentiation."""

    # The loop. The vectors are lent until the values are told.

    def is_done(self) -> bool:
        return self.driver.reason is not None and not self._is_auditing()

    def next_x(self) -> Vector:
        """Where to evaluate. With a `stencil`, that is still to be moved as the stencil says."""
        return self.audit.probe if self._is_auditing() else self.trial_x()  # type: ignore[union-attr]

    def trial_x(self) -> Vector:
        return self.driver.trial.x

    def trial_g(self) -> Vector:
        """Where the gradient of the user's function goes."""
        return self.driver.trial.g

    def keep_aux(self, aux: Any) -> None:
        """What came with the value that is about to be told."""
        self.has_aux = True
        if self.stencil is None or self.stencil.is_at_centre():
            self.driver.trial.aux = aux

    def tell(self, f: float) -> bool:
        """Take f, with its gradient. Returns whether that ended an iteration."""
        moved = False
        if self.audit is None:
            moved = self._reported(self._tell_driver(f))
        elif self._is_auditing():
            self.audit.advance((f, self.trial_g()))
        else:
            self.audit.observe(f, self.space.largest(self.trial_g()))
            moved = self._reported(self._tell_driver(f))
            if self.audit.is_due():
                self.audit.start(self.smooth_part(self.driver.current), self.confine)
        self._prepare()
        return moved

    def tell_value(self, f: Any, scheme: str | None) -> bool:
        """`tell`, for f alone. With no `scheme` of differences, f is not finite, and needs none."""
        if self._is_auditing():  # the function can no longer be differentiated
            self.driver.count_value(f)
            self._start_again()
            moved = False
        elif self.stencil is None and scheme is None:
            self.driver.count_value(f)
            moved = self.driver.tell_value(f)
        else:
            if self.stencil is None:
                self.stencil, self.audit = Stencil(self._differences(str(scheme))), None
                self.stencil.ask(self.penalty())
            moved = self.stencil.tell(f)
        self._reported(moved)
        self._prepare()
        return moved

    def _tell_driver(self, f: float) -> bool:
        return self.driver.tell(f)

    def _reported(self, moved: bool) -> bool:
        if moved and self.report is not None and self.report(self):
            self.driver.stop(Reason.CALLBACK)
        return moved

    def _prepare(self) -> None:
        """Find the next point. The clock is read last, so that the callback's time counts."""
        driver = self.driver
        if self.stencil is None and self.audit is not None and self.audit.fault is not None:
            self._start_again()
        while self.stencil is not None and not self.stencil.moves and driver.reason is None:
            self._reported(self.stencil.ask(self.penalty()))
        if driver.reason is None and driver.is_late():
            self.interrupt(Reason.MAX_TIME)

    def interrupt(self, reason: Reason) -> None:
        """End the run, with whatever part of a gradient has been estimated."""
        if self.audit is not None:
            self.audit.probe = None
        if self.stencil is None:
            self.driver.stop(reason)
        else:
            self.stencil.differences.interrupt(reason)

    # Where the gradient comes from.

    def start_audit(self) -> None:
        """Before the first `tell`, if the gradients are automatic."""
        self.audit = Audit(self.driver, self.space, self.box, self.trial_x())

    def _is_auditing(self) -> bool:
        return self.audit is not None and self.audit.probe is not None

    def _start_again(self) -> None:
        """The automatic gradient was wrong: go on from the best point, by differences."""
        assert self.audit is not None
        driver, point, self.audit.probe = self.driver, self.driver.answer(), None
        f, driver.trial.aux = point.f, point.aux
        driver.restart(point.x)
        driver.forget_pairs()
        self.stencil = Stencil(self._differences("2-point"))
        self.stencil.ask(self.penalty(), f)

    def _differences(self, scheme: str) -> Differences:
        return Differences(self.driver, scheme, self.settings, Unsplit(self.space, self.box))

    def penalty(self) -> float:
        """What is added to the user's f at the trial point."""
        return 0.0

    def confine(self, x: Vector) -> None:
        """Bring x, which is near the current point, inside the linear constraints that hold."""

    def restart(self, x: Vector) -> None:
        self.driver.restart(x)

    def has_spare_call(self) -> bool:
        """Whether the limits allow a second call, after one that is not counted yet."""
        return self.driver.has_calls_left(2) and not self.driver.is_late()

    # The driver's points.

    def points(self) -> dict[str, Point | None]:
        """Those that a result may yet be made from, by their stored names."""
        return {"point": self.driver.current, "best": self.driver.best}

    def violation(self) -> float | None:
        """That of the constraints at x, if there are any."""
        return None

    def x_of(self, point: Point) -> Vector:
        return point.x

    def is_known(self, f: float) -> bool:
        """Whether f, and the gradient in `trial_g`, are what the driver holds for its x."""
        current = self.driver.current
        return f == current.f and bool((self.trial_g() == current.g).all())

    def in_x(self, point: Point) -> Point:
        """x, with the value and the gradient of all that is minimized. It may be `point` itself."""
        return point

    def smooth_part(self, point: Point) -> Point:
        """x, with the value and the gradient of the user's function. It may be `point` itself."""
        return point

    # The result.

    flat_result = staticmethod(build)
    """Makes one in flat vectors from a summary. Here that needs nothing of the problem."""

    def result(self, variables: Variables, reason: Reason, point: Point, final: bool) -> Result:
        """The result at that point of the driver's. If `final`, it may share the matrix."""
        return in_form(self.flat_result, self._summary(reason, point, final), variables)

    def final_summary(self) -> Summary:
        """It shares nothing with the driver, which may go on to another run of a batch."""
        driver = self.driver
        summary = self._summary(driver.reason or Reason.UNFINISHED, driver.answer(), True)
        summary.detach()
        return summary

    def _summary(self, reason: Reason, point: Point, final: bool) -> Summary:
        summary = Summary(self.driver, reason, point, final)
        summary.has_aux = self.has_aux
        return summary

    def retire(self) -> None:
        """Free the driver."""
        self.driver.release()
        self.driver = self.stencil = self.audit = None  # type: ignore[assignment]

    # Storing.

    def save(self) -> dict[str, Any]:
        """The arrays may be the driver's own."""
        return state.collect(self.driver) | {"l1.weights": None, "constraints.limits": None}

    def as_arguments(self) -> dict[str, Any]:
        """The arguments that would begin another run like this one, but for memory and limits."""
        options = self.driver.options
        sparsity, c2 = options.hess_sparsity, options.c2 if options.strong_wolfe else None
        search = LineSearch(
            c1=options.c1, c2=c2, max_trials=options.max_trials, first_step=options.first_step
        )
        same = "storage", "initial", "conjugate", "rtol", "ftol", "ftarget", "max_step"
        return {name: getattr(options, name) for name in same} | {
            "phi_policy": options.rules,
            "bounds": bounds(self.space, self.box),
            "line_search": search,
            "hess_sparsity": sparsity and sparsity.matrix(np.ones(sparsity.size, bool)),
        }


def in_form(make: Builder, run: Summary, variables: Variables) -> Result:
    """The result that `make` builds, with its vectors in the form of the user's x."""
    built = make(run, variables.name)
    if not variables.is_flat:
        built["x"] = variables.export(built["x"])
        built["jac"] = variables.export_gradient(built["jac"])
        built["active_mask"] = variables.on_host(built["active_mask"])
    if run.has_aux:
        built["aux"] = run.point.aux
    return built
