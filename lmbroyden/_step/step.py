"""The step from the current point: its direction, its first length, and the pair that it gives."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries
from lmbroyden._matrix.storage import Secant, Storage
from lmbroyden._matrix.window import SKIPPED
from lmbroyden._matrix.window_storage import WindowStorage
from lmbroyden._step.active_set import ActiveSet
from lmbroyden._step.line_search import WolfeSearch
from lmbroyden._vectors.space import Box, Point, Space, Vector

FIRST_MOVE = 1.0
"""With no curvature to go by, the first trial moves no variable by more than this."""
FIRST_FRACTION = 1.0
"""That trial changes f by no more than would moving each variable by this share of its value."""
OVERSHOOT = 0.25
"""If the best step is usually less than this much of the model's, the matrix may shrink H."""
WITHIN = 1 - 1e-6
"""A move keeps to this share of `max_step`, so that rounding cannot carry x past it."""


class Step:
    STORED = schema.Fields(
        "step",
        slope=schema.NUMBER,
        is_model_step=schema.flag,
        is_matrix_step=schema.flag,
        d=schema.Long(),
        unit=schema.POSITIVE,
    )

    def __init__(
        self,
        space: Space,
        box: Box | None,
        matrix: Storage,
        search: WolfeSearch,
        max_step: float,
        active: ActiveSet | None = None,
    ) -> None:
        self._space, self._box, self.matrix, self._max_step = space, box, matrix, max_step
        self.search, self.active = search, active
        self.point = Point(None, None)
        self.g: Vector = None
        """The projected gradient at the current point."""
        self.gnorm = math.nan
        """Its max norm."""
        self.d = space.zeros()
        self.slope = math.nan
        """g'd."""
        self.is_model_step = False
        """Whether d minimizes a model whose scale has been learned or given."""
        self.is_matrix_step = False
        """Whether d is exactly -H g, so that the matrix can reuse its work on it."""
        self.move_norm: Callable[[Vector], float] | None = None
        """The norm in which `max_step` caps a search, if not the max norm. It is not stored.

        Probes move each variable by up to half of `max_step`, so they keep to any norm that is at
        most twice the max norm, such as the longest Euclidean move of a group of three.
        """
        self._secant = Secant()
        self.unit = 1.0
        """The power of two that the matrix's gradients are multiplied by: see `choose_unit`."""
        self._scaled_g: Vector = None

    def choose_unit(self, gmax: float) -> None:
        """Before the first point. The matrix multiplies gradients by gradients, which in float32
        underflows from 1e-19 down. So one that starts within nine digits of that is rescaled."""
        safe, most = (1e-10, 120) if self._space.eps > 1e-10 else (1e-140, 1000)
        if self.matrix.learns and not self.matrix.count and gmax > 0:
            is_safe = safe < gmax < 1e3 / safe
            self.unit = 1.0 if is_safe else 2.0 ** -int(np.clip(np.log2(gmax), -most, most))

    def set_point(self, point: Point, secant: Secant | None = None) -> None:
        """A pair that is given becomes one on the point's face of the box."""
        self.point = point
        if self.active is None:
            self.g, self.gnorm = point.g, point.gmax
        else:
            self.g, self.gnorm = self.active.face.gradient, self.active.set_point(point, secant)
        self._scaled_g = self.g
        if self.unit != 1 and self.active is None:
            self._scaled_g = self.g * self.unit
        elif self.unit != 1:  # the matrix reads the face's own vector
            self.g = self._space.copy(self.g)
            self._scaled_g *= self.unit

    def give_gradient(self) -> None:
        """Let the matrix take up a gradient that no step led to."""
        self.matrix.set_gradient(self._scaled_g)

    def update(
        self, point: Point, old: Point, t: float, iteration: int, longest_steps: Vector
    ) -> int:
        """Stand at `point`, t d from `old`, and give the matrix that pair. Returns its outcome.

        The vectors of `old` are overwritten, and `longest_steps` is raised to the step's size.
        """
        secant = self._secant
        self._space.subtract(point, old, longest_steps)
        secant.s, secant.y, secant.t = old.x, old.g, t if self.is_matrix_step else math.nan
        secant.whole_change = True
        self.set_point(point, secant)
        if not self.matrix.move_to(point.x, secant):
            self.give_gradient()
            return SKIPPED
        return self._give(secant, iteration)

    def _give(self, secant: Secant, iteration: int) -> int:
        if self.unit != 1:
            secant.y *= self.unit
        outcome = self.matrix.update(secant, self._scaled_g, iteration)
        if self.active is not None and outcome != SKIPPED:
            self.active.face.stored += 1
        return outcome

    def remember_search(self) -> None:
        """Let the length of the model's step that was just accepted guide later ones."""
        search = self.search
        search.remember()
        t = search.usual_step()
        if t < OVERSHOOT and self.matrix.damp_overshoots(t):
            search.mean_log_step = 0.0

    def find_direction(self, work: Vector) -> None:
        self.is_model_step = self.matrix.is_scaled()
        if self.active is None:
            self.slope = self.matrix.direction(self._scaled_g, self.d) / self.unit
            self.is_matrix_step = True
        else:
            self.slope, self.is_matrix_step = self.active.direction(self.d, work)

    def adopt_direction(self) -> None:
        """Take what someone else has written into d as the step."""
        if self.active is not None:
            self.active.adopt(self.d)
        self.slope = self._space.dot(self.g, self.d)
        self.is_model_step = self.is_matrix_step = False

    def first_trial(self, steps: int, first_step: float | None) -> float:
        """The first t along d, after that many steps. `first_step` is the user's, if it applies."""
        if first_step is not None:
            return first_step / self._space.largest(self.d)
        if self.is_model_step:
            return self.search.usual_step()
        if not self.slope < 0:  # there will be no search
            return 1.0
        t = self.first_length()
        # With no pair after a step, f has shown no convexity, and falls until bounds stop it.
        return max(t, self.corner_length(t)) if steps else t

    def trapezoid_miss(self, t: float, gain: float, last_slope: float) -> float:
        """How far the step's gain is from the slopes' estimate, over the curvature term."""
        curvature = t * abs(last_slope - self.slope)
        miss = abs(gain + t * (self.slope + last_slope) / 2)
        return miss / curvature if miss < curvature and self.is_matrix_step else 0.0

    def first_length(self) -> float:
        """The first t along a direction whose length means nothing.

        Too short costs an evaluation or two, and too long can overflow or land on a plateau. So it
        is the least of three guesses, but long enough to rise above the rounding of x.
        """
        t, relative = FIRST_MOVE / self._space.largest(self.d), self.point.sensitivity / -self.slope
        if relative > 0:
            t = min(t, FIRST_FRACTION * relative)
        return max(min(t, self.length_to_zero()), 16 * self._space.eps * relative)

    def length_to_zero(self) -> float:
        """The minimizer of the parabola that touches f = 0, which a sum of squares cannot pass."""
        return 2 * self.point.f / -self.slope if self.point.f > 0 > self.slope else math.inf

    def corner_length(self, t: float) -> float:
        """The t at which every variable has met its bound, or 0 if one has none.

        It is at most 1e5 times the given t, so that an entry of d that is next to zero does not
        set a length that no search can undo.
        """
        space, box, d = self._space, self._box, self.d
        if box is None:
            return 0.0
        with np.errstate(all="ignore"):
            lengths = (space.xp.where(d > 0, box.upper, box.lower) - self.point.x) / d
        lengths[d == 0] = 0
        longest = space.largest(lengths) * (1 + 8 * space.eps)
        return min(longest, 1e5 * t) if longest < math.inf else 0.0

    def solve(self, v: Vector, out: Vector) -> None:
        """out = H v."""
        self.matrix.solve(v if self.unit == 1 else v * self.unit, out)

    def has_measured_matrix(self) -> bool:
        return isinstance(self.matrix, WindowStorage) and self.matrix.measured() is not None

    def restart_matrix(self, h: Vector) -> None:
        """Forget the pairs. A learned diagonal starts again from 1 / h, which is overwritten."""
        h /= self.unit
        self.matrix.reset(h)
        self.give_gradient()

    def add_pair(self, s: Vector, y: Vector, iteration: int) -> None:
        """Give the matrix a probe's pair, and find the direction anew. It overwrites the pair."""
        secant = self._secant
        secant.s, secant.y, secant.t = s, y, math.nan
        self.set_point(self.point, secant)
        secant.whole_change = False
        self._give(secant, iteration)
        self.find_direction(s)

    def start_line_search(self, t: float, noise: float) -> None:
        space, t_max = self._space, math.inf
        if self._max_step < math.inf:
            rounding = 2 * space.eps * (space.largest(self.point.x) + self._max_step)
            length = space.largest(self.d) if self.move_norm is None else self.move_norm(self.d)
            t_max = max(self._max_step - rounding, self._max_step / 2) / length
        resolution = 0.1 * space.eps * self.point.sensitivity / -self.slope
        if not self.is_model_step:  # on a plateau, the slope says nothing of how far d moves x
            resolution = min(resolution, t / 100)
        self.search.start(self.slope, t, t_max, noise, resolution)

    def keep_feasible(self, x: Vector) -> None:
        """Bring x inside the bounds, and within `max_step` of the current point."""
        if self._max_step < math.inf:
            limit = self._max_step * WITHIN
            self._space.clip(Box(self.point.x - limit, self.point.x + limit), x)
        if self._box is not None:
            self._space.clip(self._box, x)

    def place_trial(self, out: Vector) -> None:
        self._space.move(self.point.x, self.search.t, self.d, self._box, out)

    def save(self) -> dict[str, Any]:
        face = {} if self.active is None else self.active.save()
        return schema.collect(self, self.search) | face | self.matrix.save()

    def load(self, entries: Entries) -> None:
        """`set_point` must follow."""
        entries.fill(self, self.search)
        if self.active is not None:
            self.active.load(entries)
        self.matrix.load(entries)
