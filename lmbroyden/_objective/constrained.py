"""`ConstrainedProblem`: a `ConstrainedDriver`, in terms of the user's objective and constraints."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lmbroyden._constraints import saving
from lmbroyden._constraints.driver import ConstrainedDriver, objective_at
from lmbroyden._constraints.tangent import within_linear_rows
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries
from lmbroyden._objective.constraint_function import METHODS
from lmbroyden._objective.constraints import ConstraintRows, Recorded
from lmbroyden._objective.problem import Problem
from lmbroyden._solver import result
from lmbroyden._solver.driver import Driver
from lmbroyden._solver.options import Options
from lmbroyden._solver.summary import Summary
from lmbroyden._stored import state
from lmbroyden._termination.reasons import OUTCOMES, Reason
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors import ranks
from lmbroyden._vectors.space import Box, Point, Space, Vector

SAME = 1e-4
"""At `load`, a constraint must repeat its value to this share of its terms, as a noisy one does."""
MESSAGES = {
    Reason.INFEASIBLE: "There is a conflict in {}. " + OUTCOMES[Reason.INFEASIBLE][1],
    Reason.WRONG_GRADIENT: (
        "The Jacobian of {} does not match the values: they change at another rate than it "
        "predicts. Check it, or leave it out for finite differences."
    ),
    Reason.NON_FINITE_START: (
        "The start is not finite: {} has NaN or inf at x0, in its values or its Jacobian. Start "
        "inside its domain."
    ),
}
KINKS = " A constraint with abs, min or max in it has a kink: write it as several smooth ones."
"""What the message adds where f may not be to blame."""


class ConstrainedProblem(Problem):
    driver: ConstrainedDriver

    def __init__(
        self, driver: ConstrainedDriver, constraints: ConstraintRows, box: Box | None
    ) -> None:
        super().__init__(driver)
        self.constraints, self.box = constraints, box

    def _tell_driver(self, f: float) -> bool:
        return self.driver.tell_objective(f)

    def tell_value(self, f: Any, scheme: str | None) -> bool:
        if self.stencil is None or self.stencil.is_at_centre():
            self.penalty()
            self.driver.trial.values.f = f.real
            self.driver.note_penalty()
        return super().tell_value(f, scheme)

    def penalty(self) -> float:
        return self.driver.penalty()

    def violation(self) -> float | None:
        values = self.driver.current.values
        return math.nan if values is None else self.constraints.violation(values.c)

    def in_x(self, point: Point) -> Point:
        return point if point.values is None else objective_at(self.space, point.values, point.aux)

    smooth_part = in_x

    def flat_result(self, summary: Summary, name: Callable[[int], str]) -> result.Result:
        built, driver, constraints = result.build(summary, name), self.driver, self.constraints
        point = self.in_x(summary.point)
        x = self.space.host(point.x)
        c = constraints.values(x) if point.values is None else point.values.c
        built.update(fun=point.f, jac=self.space.copy(point.g))
        built["bounds"] = result.bounds(self.space, self.box)
        with np.errstate(all="ignore"):
            built["constr_violation"] = constraints.violation(c)
        built["constraints"] = Recorded(constraints.given)
        built["multipliers"] = constraints.split(driver.step.multipliers)
        built["history"]["constr_violation"] = np.array(driver.violations)
        if summary.reason in (Reason.STALLED, Reason.NONSMOOTH) and constraints.functions:
            built["message"] += KINKS
        if names := self._blamed(summary.reason, point):
            listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
            built["message"] = MESSAGES[summary.reason].format(listed)
        return built

    def _blamed(self, reason: Reason, point: Point) -> list[str]:
        if reason is Reason.NON_FINITE_START and point.values is not None:
            at = point.values
            with np.errstate(all="ignore"):
                return self.constraints.names(~np.isfinite(at.c if at.J is None else at.terms()))
        if self.driver.blamed is None or reason not in MESSAGES:
            return []
        marks = self.driver.blamed > 0
        return self.constraints.names(marks[:-1]) + ["the bounds"] * int(marks[-1])

    def confine(self, x: Vector) -> None:
        step, space = self.driver.step, self.space
        if step.at.J is not None and self.constraints.is_linear.any():
            with np.errstate(all="ignore"):
                sizes = self.driver.termination.sizes()
                allowed = within_linear_rows(step.rows, step.hard_rows(), step.at, step.box, sizes)
                move = allowed.nearest(space.host(x) - step.at.x)
            x[:] = space.adopt("x", step.at.x + move)

    def points(self) -> dict[str, Point | None]:
        return super().points() | {"feasible": self.driver.feasible}

    def save(self) -> dict[str, Any]:
        constraints, stored = self.constraints, super().save()
        stored["constraints.limits"] = np.array([constraints.lower, constraints.upper])
        stored["constraints.methods"] = [part.method for part, _ in constraints.functions]
        stored["constraints.has_box"] = self.box is not None
        return stored | {key: state.plain(value) for key, value in saving.save(self.driver).items()}


def refuse_others(space: Space, weights: Any, options: Mapping[str, Any]) -> None:
    """Raise if an option cannot go with constraints."""
    if weights is not None:
        raise ValueError(
            "l1 cannot be combined with constraints. Write x as u - v with u, v >= 0, and add "
            "sum(w * (u + v)) to f"
        )
    if str(options.get("storage")).lower() == "compressed":
        raise ValueError('storage="compressed" does not take constraints: use "window"')
    if ranks.sharded(space):
        raise ValueError("A sharded run takes no constraints: leave out process_group")


def begin(
    variables: Variables, x: Vector, box: Box | None, options: Options, given: list[Any]
) -> Problem:
    """The problem takes x over."""
    space = variables.space
    if box is not None:
        space.clip(box, x)
    constraints = ConstraintRows(given, variables, x, box)
    if not len(constraints.lower):
        return Problem(Driver(space, x, box, options))
    return ConstrainedProblem(
        ConstrainedDriver(space, x, box, options, constraints), constraints, box
    )


def restore(
    stored: Mapping[str, Any],
    what: str,
    variables: Variables,
    phi_policy: Any,
    initial: Any,
    given: list[Any],
) -> Problem:
    """`state.restore`, for what `ConstrainedProblem.save` gave."""
    if not given:
        raise ValueError("The run has constraints, which are not stored: pass constraints")
    space, entries = variables.space, Entries(stored, variables.space)

    def make_driver(space: Space, x: Vector, box: Box | None, options: Options) -> Driver:
        return ConstrainedDriver(space, x, box, options, ConstraintRows(given, variables, x, box))

    driver: Any = state.restore(stored, what, space, phi_policy, initial, make_driver)
    constraints: ConstraintRows = driver.rows
    with state.reporting_damage(what):
        limits = entries.array("constraints.limits", 2, -1)
        methods = entries.value("constraints.methods", schema.list_of(schema.one_of(*METHODS)))
        if not constraints.resume(limits, methods):
            raise ValueError("constraints are not those of the run: their limits or kinds differ")
        with np.errstate(all="ignore"):
            saving.load(driver, entries)
        has_box = entries.value("constraints.has_box", schema.flag)
    if (at := driver.current.values) is not None and at.J is not None:
        c = constraints.values(at.x)
        for name in constraints.names(abs(c - at.c) > SAME * at.terms() + 10 * constraints.noise):
            raise ValueError(f"constraints are not those of the run: {name} has other values")
    return ConstrainedProblem(driver, constraints, driver.box if has_box else None)
