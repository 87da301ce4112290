"""The step of sequential quadratic programming, and the function that the driver sees.

Along a search, a point's f is the merit. At a probe it is the Lagrangian, which is smooth, and
equal to the merit at x. Its g is always the Lagrangian's gradient. Each new direction brings new
multipliers and weights, and so restates f and g at the current point.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.direction import Direction
from lmbroyden._constraints.merit import Merit, MeritSearch
from lmbroyden._constraints.metric import WindowMetric
from lmbroyden._constraints.rows import Rows, Values, compact
from lmbroyden._constraints.tangent import Tangent
from lmbroyden._fields import schema
from lmbroyden._matrix.sparse.pattern import Mask
from lmbroyden._matrix.window import SKIPPED
from lmbroyden._matrix.window_storage import WindowStorage
from lmbroyden._step.step import Step
from lmbroyden._vectors.space import Box, Point, Space, Vector

raw = arrays.raw

DAMPING = 0.2
"""Powell's: y is moved towards B s until s'y is this share of s'B s. The Lagrangian need not be
convex, even at the minimum."""
LONGEST_EXTENSION = 10.0
"""With nonlinear rows a step is extended at most this far, since one that is inactive has no
weight in the merit."""
AT_LIMIT = 1e-6
"""A row is at its limit if a move by this share of the variables' sizes would bring it there."""
HOLDS = 1e3
"""A linear row holds to this many times its rounding."""
LANDS = 2e-13
"""A move that ends within this share of itself from a bound was aimed at it. It is 1,000 eps."""
CANCELLED = 8.0
"""An entry of g within this many times its error is all that is left of terms that cancel."""


class ConstrainedStep(Step):
    MORE_STORED = schema.Fields(
        "sqp", gnorm=schema.NUMBER, g=schema.Long(optional=True), multipliers=schema.Small()
    )

    matrix: WindowStorage
    search: MeritSearch
    longest_steps: Vector
    """Each variable's. The driver lends it."""

    def __init__(
        self,
        space: Space,
        box: Box,
        matrix: WindowStorage,
        rows: Rows,
        search: MeritSearch,
        max_step: float,
    ) -> None:
        super().__init__(space, box, matrix, search, max_step)
        self.rows, self.merit = rows, Merit(rows)
        self.box = Box(compact(space.host(box.lower)), compact(space.host(box.upper)))
        self.direction = Direction(rows, self.box, self.merit)
        self.multipliers = arrays.zeros(rows.count)
        """Those that the Lagrangian is formed with. A row that is not at its limit has none."""
        self.tangent: Tangent | None = None
        """Where probes move, during a convergence check."""

    @property
    def at(self) -> Values:
        return self.point.values  # type: ignore[no-any-return]

    def _move(self, t: float = 0.0) -> Array:
        """d + t bend."""
        bend = self.direction.bend
        d = self.direction.solution.d if self.is_model_step else self._space.host(self.d)
        return d if bend is None or not t else arrays.plus(d, bend[0], t)

    def row_sizes(self) -> Array:
        """How much each row changes over the variables' sizes.

        Beside a pole, as of log x at 0, the Jacobian overstates that, and would excuse any
        violation. So it is at most what the row's terms have ever come to.
        """
        return _row_sizes(self.at, self._space.host(self.longest_steps), self.merit)

    def hard_rows(self) -> Mask:
        """The linear ones, once they all hold. No later step violates them."""
        return self._hard_rows(self.row_sizes())

    def _hard_rows(self, sizes: Array) -> Mask:
        rows = self.rows
        tolerances = arrays.plus(self.merit.rounding, sizes, rows.eps)
        if rows.hold(self.at.c, arrays.multiple(HOLDS, tolerances), rows.is_linear):
            return rows.is_linear
        return arrays.mask(len(sizes))

    def tolerance(self, share: float, roundings: float) -> Array:
        """That share of each row's size, and that many times its rounding."""
        return _tolerance(self.rows, self.at, self.row_sizes(), share, roundings)

    # The direction.

    def find_direction(self, work: Vector) -> None:
        at, direction, merit = self.at, self.direction, self.merit
        merit.stand_at(at)
        sizes = self.row_sizes()
        self.slope = direction.find(self._metric(), at, self._hard_rows(sizes))
        self._write(direction.solution.d, self.d)
        self.is_model_step, self.is_matrix_step = True, False
        self.point.f = at.f + merit.penalty(at.c)
        multipliers = direction.solution.multipliers.copy()
        gaps, excesses = direction.gaps(at), self.rows.excess(at.c)
        multiplier, gap, excess = raw(multipliers), raw(gaps), raw(excesses)
        size, rounding = raw(sizes), raw(merit.rounding)
        for i in range(len(sizes)):
            if not (excess[i] or abs(gap[i]) <= AT_LIMIT * size[i] + HOLDS * rounding[i]):
                multiplier[i] = 0
        self._restate(multipliers)

    def _write(self, v: Array, out: Vector) -> None:
        """From the host into a vector of the run's."""
        out[...] = v if isinstance(out, np.ndarray) else self._space.adopt("a vector", v)

    def _metric(self) -> WindowMetric:
        """Before there is a pair, B0 is scaled so that -H g moves no variable by more than
        max(|x|, 1), and changes f by no more than would doubling x."""
        at, matrix, factor = self.at, self.matrix, 1 / self.unit
        if not matrix.is_scaled():
            d = at.g / matrix.window.source.matrix.diagonal()
            gain, relative = arrays.dot(at.g, d), arrays.dot(abs(at.g), abs(at.x))
            factor = arrays.largest(d / np.maximum(abs(at.x), 1.0))
            if relative * factor > HOLDS * self._space.eps * gain:  # or x is 0 but for rounding
                factor = max(factor, gain / relative)
            factor = (factor if 0 < factor < math.inf else abs(at.f) or 1.0) / matrix.scale
        return WindowMetric(matrix.window, factor)

    def _restate(self, multipliers: Array) -> None:
        """Form g at the current point with those multipliers, and the part that no bound holds."""
        at, space, point, self.multipliers = self.at, self._space, self.point, multipliers
        accuracy = arrays.weighted(multipliers, self.rows.accuracy)
        errors = arrays.absolute_transposed_times(
            at.J, arrays.plus(accuracy, multipliers, space.eps)
        )
        whole, projected = at.lagrangian_gradient(multipliers), arrays.zeros(len(errors))
        g, part, error, x = raw(whole), raw(projected), raw(errors), raw(at.x)
        lower, upper = raw(self.box.lower), raw(self.box.upper)
        for j in range(len(errors)):
            if abs(g[j]) <= CANCELLED * error[j]:
                g[j] = 0
            if not ((x[j] <= lower[j] and g[j] >= 0) or (x[j] >= upper[j] and g[j] <= 0)):
                part[j] = g[j]
        self._write(whole, point.g)
        space.summarize(point, self.d, self._box)
        self.g = space.zeros()
        self._write(projected, self.g)
        self.gnorm = space.largest(self.g)

    def write_gradient(self, values: Values, is_probe: bool, out: Vector) -> None:
        """The Lagrangian's. In a check, the rows take up all of its change that they can."""
        if not is_probe:
            self._write(values.lagrangian_gradient(self.multipliers), out)
            return
        change = _change(self.rows, self.at, values, self.multipliers)
        if self.tangent is not None and arrays.is_finite(change):
            change -= arrays.transposed_times(self.at.J, self.tangent.solve(change)[1])
        self._write(self._space.host(self.point.g) + change, out)

    # The search.

    def first_trial(self, steps: int, first_step: float | None) -> float:
        """Only a whole step meets the constraints, so each search starts with one."""
        return super().first_trial(steps, first_step) if first_step else 1.0

    def start_line_search(self, t: float, noise: float) -> None:
        search, merit = self.search, self.merit
        super().start_line_search(t, noise)
        search.t_max = min(search.t_max, _room(self.rows, merit, self.at, self.box, self._move()))
        search.t = min(search.t, search.t_max)
        search.has_penalty = merit.has_kink(self.at.c, self.direction.prices)
        rise = merit.worst_recent() - self.point.f if self.is_model_step else 0.0
        search.allowed_rise = max(rise, 0.0)

    def place_trial(self, out: Vector) -> None:
        t, eps = float(self.search.t), float(self._space.eps)
        moves = arrays.multiple(t, self._move(t))
        ends = arrays.plus(self.at.x, moves)
        x, move, end = raw(self.at.x), raw(moves), raw(ends)
        lower, upper = raw(self.box.lower), raw(self.box.upper)
        for j in range(len(ends)):
            # A variable that the step takes to a bound must land on it, whatever the rounding.
            near = LANDS * abs(move[j]) + 2 * eps * abs(x[j])
            if move[j] < 0 and end[j] <= lower[j] + near:
                end[j] = lower[j]
            elif move[j] > 0 and end[j] >= upper[j] - near:
                end[j] = upper[j]
        self._write(ends, out)

    def slope_at(self, trial: Values) -> float:
        """That of the merit, along the path. A trial that has left the rows is not extended."""
        search, at, t = self.search, self.at, float(self.search.t)
        along, violations = self._move(2 * t), self.merit.violations(trial.c)
        reaches, gaps = arrays.absolute_times(at.J, along), self.direction.gaps(at)
        # g cancels against the rows that the step stays on. Their term is zero, but for rounding.
        staying = arrays.masked(self.multipliers, self.rows.is_linear)
        violation, reach, gap, stays = raw(violations), raw(reaches), raw(gaps), raw(staying)
        has_left, is_model_step = False, bool(self.is_model_step)
        for i in range(len(gaps)):
            has_left = has_left or violation[i] > AT_LIMIT * t * reach[i]
            if gap[i] or not is_model_step:
                stays[i] = 0
        if has_left:
            search.t_max = t
        smooth = arrays.dot(trial.lagrangian_gradient(staying), along)
        return float(smooth + self.merit.slope(trial, along))

    def bend_path(self, trial: Values) -> bool:
        """Try again on a curve, if only the rows' curvature has spoiled a whole first step."""
        at, search, direction = self.at, self.search, self.direction
        if direction.bend is not None or not self.is_model_step or search.t != 1 or search.trials:
            return False
        missed = (trial.c - at.c - arrays.times(at.J, self._move())) * self.rows.is_curved
        hoped = trial.f + arrays.dot(direction.solution.multipliers, missed)
        hoped += self.merit.penalty(trial.c - missed)
        if not (arrays.has_any(missed) and search.is_enough(hoped - self.point.f)):
            return False
        search.t_max = 1.0
        return direction.correct(self._metric(), at, missed, self._max_step)

    # The pair.

    def update(
        self, point: Point, old: Point, t: float, iteration: int, longest_steps: Vector
    ) -> int:
        at, secant, new = self.at, self._secant, point.values
        s = arrays.plus(new.x, at.x, -1)
        y = _change(self.rows, at, new, self.direction.solution.multipliers)
        if self.is_model_step and t > 0:
            y = self._damped(s, y, self.direction.image(t), t)
            self.merit.remember(at)
        else:
            self.merit.forget()
        move, change, x = raw(s), raw(y), raw(new.x)
        lower, upper = raw(self.box.lower), raw(self.box.upper)
        for j in range(len(s)):
            if not (move[j] or lower[j] < x[j] < upper[j]):  # as on a face of the box
                change[j] = 0
        self._space.subtract(point, old, longest_steps)
        self._write(y, old.g)
        secant.s, secant.y, secant.t, secant.whole_change = old.x, old.g, math.nan, False
        self.set_point(point)
        if not self.matrix.move_to(point.x, secant):
            return SKIPPED
        outcome = self._give(secant, iteration)
        if outcome != SKIPPED:
            self.matrix.balance_scale()
        return outcome

    def _damped(self, s: Array, y: Array, Bs: Array, t: float) -> Array:
        """A search that Wolfe's conditions have ended needs none, which lets B fall at once.

        A negative curvature counts by its size, or B would fall just where steps overshoot.
        """
        sy, sBs = arrays.dot(s, y), arrays.dot(s, Bs)
        least = max(DAMPING * sBs / max(t, 1.0), min(-sy, sBs))
        is_needed = sy < (least if self.search.has_penalty else math.sqrt(self._space.eps) * least)
        if is_needed and sBs > 0:
            return arrays.plus(y, arrays.plus(Bs, y, -1), (least - sy) / (sBs - sy))
        return y

    # The convergence check.

    def enter_tangent(self, sizes: Array, notable: float) -> Tangent:
        """A multiplier holds its constraint if it is worth that `notable` gain over the sizes."""
        at, rows, box, g = self.at, self.rows, self.box, self._space.host(self.g)
        pinned = (box.lower == box.upper) | (
            abs(self._space.host(self.point.g) - g) * sizes > notable
        )
        active = (rows.lower == rows.upper) | (abs(self.multipliers) * at.norms(sizes) > notable)
        self.tangent = Tangent(rows, at, box, sizes, pinned, active)
        self._restate(self.multipliers - self.tangent.solve(g)[1])
        return self.tangent

    def keep_feasible(self, x: Vector) -> None:
        if self.tangent is not None:
            move = self.tangent.nearest_on_line(self._space.host(x) - self.at.x)
            move /= max(abs(move).max() / (self._max_step / 2), 1.0)
            x[:] = self._space.adopt("x", self.at.x + move)
        super().keep_feasible(x)

    def solve(self, v: Vector, out: Vector) -> None:
        assert self.tangent is not None
        out[:] = self._space.adopt(
            "H v", self.tangent.solve(self._space.host(v), self._metric())[0]
        )

    def adopt_direction(self) -> None:
        assert self.tangent is not None
        host = self._space.host
        self.d[:] = self._space.adopt("d", self.tangent.downhill(host(self.d), host(self.g)))
        self.direction.bend = None
        super().adopt_direction()


def _row_sizes(at: Values, longest_steps: Array, merit: Merit) -> Array:
    sizes = arrays.zeros(len(longest_steps))
    size, step, x = raw(sizes), raw(longest_steps), raw(at.x)
    for j in range(len(sizes)):
        size[j] = min(step[j], max(abs(x[j]), 1.0))
    norms = at.norms(sizes)
    norm, most = raw(norms), raw(merit.largest_terms)
    for i in range(len(norms)):
        norm[i] = min(norm[i], most[i])
    return norms


def _tolerance(rows: Rows, at: Values, sizes: Array, share: float, roundings: float) -> Array:
    tolerance = arrays.multiple(share, sizes)
    arrays.add(tolerance, rows.rounding(at), roundings)
    return tolerance


def _change(rows: Rows, old: Values, new: Values, multipliers: Array) -> Array:
    """That of the Lagrangian's gradient, in which the linear rows have no part."""
    change, curved = arrays.plus(new.g, old.g, -1), arrays.masked(multipliers, rows.is_curved)
    if not arrays.has_any(curved):
        return change
    after, before = arrays.transposed_times(new.J, curved), arrays.transposed_times(old.J, curved)
    return arrays.plus(change, arrays.plus(after, before, -1))


def _room(rows: Rows, merit: Merit, at: Values, box: Box, move: Array) -> float:
    """How far that step may be extended before it meets a bound or a row, to first order."""
    changes, reaches = arrays.times(at.J, move), arrays.absolute_times(at.J, move)
    violations = merit.violations(at.c)
    change, reach, violation, c = raw(changes), raw(reaches), raw(violations), raw(at.c)
    lower, upper, accuracy = raw(rows.lower), raw(rows.upper), raw(rows.accuracy)
    room = LONGEST_EXTENSION if arrays.has_any(rows.is_curved) else math.inf
    for i in range(rows.count):
        error = HOLDS * (rows.eps + accuracy[i]) * reach[i]
        if violation[i] > error:
            return 1.0
        if abs(change[i]) > error:
            room = min(room, ((upper[i] if change[i] > 0 else lower[i]) - c[i]) / change[i])
    d, x, lower, upper = raw(move), raw(at.x), raw(box.lower), raw(box.upper)
    for j in range(len(move)):
        if d[j]:
            room = min(room, ((upper[j] if d[j] > 0 else lower[j]) - x[j]) / d[j])
    return float(max(room, 1.0))
