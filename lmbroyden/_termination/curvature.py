"""The second-order test: is there negative curvature, or a gain that the matrix does not know of?

A *probe* is a short move s from x, and gives a product with the Hessian A: the change y = A s of
the gradient. Its *energy* is s'y. A negative energy shows a saddle. A positive one bounds the
Newton decrement from below, by (g's)^2 / s'y, and so may show a valley that falls further.

The probes follow Lanczos's method. x is displaced by an irregular z, and conjugate gradients,
preconditioned by the quasi-Newton matrix, minimize z'Az. Where that matrix describes A well, z
shrinks at once. What is left of it is flat, or curves downwards. If z stays, and some variables
are twins, a second z among those alone finds their valley in a few probes, however large n is.
"""

from __future__ import annotations

import enum
import math

from lmbroyden._fields import schema
from lmbroyden._step.step import Step
from lmbroyden._termination import directions
from lmbroyden._termination.criteria import Criteria
from lmbroyden._termination.thresholds import LONGEST_PROBE, PROBE_GAIN, SLACK, SLIGHT, SPACINGS
from lmbroyden._vectors.space import Box, Point, Space, Vector

UNDERSIZED = 1e-2
"""A variable's width is too short if its share of the energy is below this over n^2. Chance alone
does that to some variable in about one check of a hundred."""
MOST_GROWTH = 1e4
"""A width grows by at most this factor at a time, unless it stays short beside max(|x|, 1)."""
ATTEMPTS = 3
"""How often the widths grow, a probe is repeated at another length, or a saddle is tried."""
CONTRACTED = 0.03
"""The matrix has accounted for z once this fraction of each width is left of it."""
PRODUCTS = 3
"""So many probes are made unless z contracts, and as many more for each tenfold fall in the
curvature along z, up to a share of the run. In a valley that fall is geometric, and the check goes
on. On a large, ill-conditioned problem it is slow, and the check soon ends."""
UNEXPLORED_PRODUCTS = 30
"""The probes for variables that have never moved, of which the matrix knows nothing."""
FLATTEST = 1e-14
"""The least curvature, over that of a typical direction, at which a valley is looked for."""
NARROW = 1e-4
"""Variables move together along a probe if its energy is below this share of one's alone."""
CLEAR_SLOPE = 100.0
"""A slope fails a run if it is this many times the least that is followed up. Variables that are
exactly redundant, and so hide nothing, stay below that."""


class Finding(enum.Enum):
    NOTHING = "x is a minimum, as far as the products show"
    UNDECIDED = "another product is wanted"
    VALLEY = "the step has been turned down a valley"
    SADDLE = "z is a move of negative curvature, of about the variables' sizes"


# Looked up once, as in the driver.
NOTHING, UNDECIDED, VALLEY, SADDLE = Finding


class CurvatureTest:
    STORED = schema.Fields(
        "curvature",
        **dict.fromkeys(("widths", "roots", "z", "residual"), schema.Long(optional=True)),
        second=schema.Long(optional=True),
        **dict.fromkeys(("products", "resizings", "repeats", "descents"), schema.COUNT),
        energy=schema.SIZE,
        measured=schema.NUMBER,
        **dict.fromkeys(("seeks_twins", "among_twins", "tried_slope"), schema.flag),
        together=schema.list_of(schema.COUNT),
    )

    def __init__(
        self, space: Space, box: Box | None, step: Step, criteria: Criteria, max_step: float
    ) -> None:
        self._space, self._box, self._step, self._criteria = space, box, step, criteria
        self._longest = max_step / 2
        self.together: list[int] = []
        """The variables of the last narrow valley that the run met."""
        self.reset()

    def reset(self, widths: Vector = None) -> None:
        self.widths = widths
        """Each variable's move in the first probe, or twice that. It is 0 for one that is held."""
        self.roots: Vector = None
        """The largest |y| / sqrt(s'y) so far: by Cauchy and Schwarz, at most sqrt(diag A)."""
        self.second: Vector = None
        """y of a second irregular probe, which with a third shows the twins."""
        self.seeks_twins = self.among_twins = self.tried_slope = False
        self.z: Vector = None
        self.residual: Vector = None
        """A z. It is None while the pending probe is along z itself."""
        self.products = self.resizings = self.repeats = self.descents = 0
        self.energy = self.measured = 0.0
        """That of the first probe, which the others aim at; and z'Az when last measured."""
        self._is_aimed = False
        """Whether the next probe's move has been written into the step's d."""

    def fraction(self) -> float:
        """What share of the variables' sizes the first probe moves."""
        rtol = self._criteria.rtol()
        return max(min(PROBE_GAIN * rtol, LONGEST_PROBE), rtol)

    def start(self) -> None:
        space, criteria, step = self._space, self._criteria, self._step
        point, rtol, scale, xp = step.point, criteria.rtol(), criteria.scale(), space.xp
        fraction, default = self.fraction(), criteria.default_size()
        widths = criteria.sizes(fraction, rtol)
        # A slope counts as zero if it is worth less than this over a size.
        level = max(rtol * scale, math.sqrt(criteria.floor() * scale)) / space.n
        if space.any_at_most(criteria.longest_steps, criteria.no_move()):
            # Symmetry holds those that have neither moved nor a slope.
            unmoved = criteria.longest_steps <= criteria.no_move()
            widths[unmoved & (abs(step.g) <= level / default)] += fraction * default
        # With second differences, each variable raises f alike, well above its noise. A run that
        # has gained nothing has no scale for that.
        if point.curvature is not None:
            rise = max(SPACINGS * criteria.noise.error(point.f), fraction * fraction * scale)
            limit = LONGEST_PROBE * xp.clip(widths / fraction, default, None)
            even = xp.maximum((rise / point.curvature) ** 0.5, SPACINGS * space.eps * abs(point.x))
            even = xp.fmin(even, xp.maximum(widths, limit))
            widths = even if scale > criteria.escape_gain() else xp.maximum(widths, even)
        if self._box is not None:  # a bound holds only a variable that its slope presses on it
            space.clear_held(widths, fraction, default, point.g, step.g, level, self._box)
        self.reset(widths)

    def _extent(self, v: Vector) -> float:
        """Its length, in widths."""
        return self._space.largest_ratio(v, self.widths)

    def _farthest(self) -> Vector:
        """No probe moves a variable further, since f may overflow where it has never been."""
        return self._space.sizes(self._step.point.x, None, 0.5, 0.5)

    def _on_face(self, v: Vector) -> Vector:
        if self._box is not None or self.among_twins:
            self._space.clear_where_zero(v, self.widths)
        return v

    # A probe.

    def place(self, out: Vector) -> None:
        space, x, move = self._space, self._step.point.x, self._step.d
        is_aimed, self._is_aimed = self._is_aimed, False
        if not is_aimed:  # another z at each check, since the matrix may have learned the last
            directions.write_weights(space, out, self._criteria.progress.steps + self.products)
            space.displace(x, self.widths, None, self._longest, self._box, out)
        else:
            length = space.largest(move)
            t = self._longest / length if length > self._longest else 1.0
            space.move(x, t, move, self._box, out)

    def _ask(self, direction: Vector, t: float) -> Finding:
        """Whatever follows this test finds d anew, so it serves to hold the move."""
        if ratio := self._space.largest_ratio(direction, self._farthest()):
            t = min(t, 1 / ratio)
        self._space.assign(self._step.d, direction)
        self._space.scale(self._step.d, t)
        self._is_aimed = True
        return UNDECIDED

    def take(self, probe: Point, in_place: bool = False) -> tuple[Vector, Vector]:
        """The probe's s and y, for `judge`. At large n, this test sets the peak of memory."""
        space, point = self._space, self._step.point
        is_kept = not in_place or (self.residual is None and not self.seeks_twins)
        s = space.zeros() if is_kept else probe.x
        y = space.zeros() if is_kept or self.seeks_twins else probe.g
        space.minus(probe.x, point.x, s)
        space.minus(probe.g, point.g, y)
        return s, y

    def judge(self, s: Vector, y: Vector) -> Finding:
        if self.seeks_twins:
            return self._seek_twins(y)
        space, step, criteria = self._space, self._step, self._criteria
        free_slope, slope, energy = space.dots((s, step.g), (s, step.point.g), (s, y))
        # Where f does not curve upwards, the move itself, or its opposite, gains its slope.
        t = -free_slope / energy if energy > 0 else -1.0 if free_slope > 0 else 1.0
        gain = -t * free_slope if energy > -math.inf else 0.0
        notable = criteria.notable_gain()
        falls = gain > max(SLACK * min(-step.slope, notable), SLACK * criteria.floor(), notable)
        if self.products and (energy > 0 or falls):
            self._note_valley(s, abs(energy))
        if falls:
            newton = s * t
            step.add_pair(s, y, criteria.progress.steps)
            if not -step.slope > gain / 2:  # beside its B0, the matrix took the pair for rounding
                step.d[:] = newton
                step.adopt_direction()
            return VALLEY
        if self.products and self.repeats < ATTEMPTS and (t := self._rescaling(s, slope, energy)):
            self.repeats += 1
            return self._ask(s, t)
        if not (math.isfinite(slope + energy) and (energy or slope)):
            return NOTHING
        if energy <= 0:
            return SADDLE if self._shows_saddle(s, slope, energy) else NOTHING
        if not self.products or SLACK * energy > self.energy:  # or rounding may outweigh it
            self.roots = space.zeros() if self.roots is None else self.roots
            space.raise_to(self.roots, 1 / math.sqrt(energy), self._on_face(y))
        if not self.products and self._resize(s, y, energy):
            return UNDECIDED
        if not self.descents and self._advance(s, self._on_face(y), energy):
            return UNDECIDED
        return self._after_lanczos()

    def _after_lanczos(self) -> Finding:
        """Try the gradient, in the scales that the probes have shown, and then look for twins.

        One variable that is far from its best value hardly shows among many that move at random.
        In float32, a z that has grown is mostly error, so its slope rules out no valley.
        """
        space = self._space
        space.divide(pulls := space.copy(self._step.g), self.roots)
        space.clear_where_zero(pulls, self.roots)
        may_gain = space.dot(pulls, pulls) > space.n * self._criteria.notable_gain()
        if may_gain and self.descents < ATTEMPTS and not self._is_near_zero():
            self.descents, t = self.descents + 1, math.sqrt(self.energy) / space.largest(pulls)
            pulls /= -self.roots
            space.clear_where_zero(pulls, self.roots)
            return self._ask(pulls, t)
        extent = self._extent(self.z) if self.products > PRODUCTS and self._uses_matrix() else 0.0
        is_lost = extent > 1 and self._criteria.noise.is_single()
        self.seeks_twins = is_lost or (extent > CONTRACTED and self._has_slope())
        return UNDECIDED if self.seeks_twins else NOTHING

    def _seek_twins(self, y: Vector) -> Finding:
        self.products += 1
        if self.second is None:
            self.second = y
            return UNDECIDED
        space, xp = self._space, self._space.xp
        marks = directions.twins(space, self.roots, self.second, y)
        if not space.any(marks > 0):
            return NOTHING
        widths, most = y, self._farthest()
        most /= SLACK
        space.fill(widths, math.sqrt(self.energy))
        space.divide(widths, self.roots)
        space.clear_where_zero(xp.minimum(widths, most, out=widths), marks)
        self.reset(widths)
        self.among_twins = True
        return UNDECIDED

    def _rescaling(self, s: Vector, slope: float, energy: float) -> float:
        """The factor by which to repeat a probe of the wrong length, or 0 if it will do."""
        if not math.isfinite(slope + energy):
            return LONGEST_PROBE
        if abs(energy) > SPACINGS * max(self.energy, self.measured) and self._extent(s) > 2:
            return math.sqrt(self.energy / abs(energy))
        is_all_slope = abs(energy) < min(abs(slope), self.energy / 10)
        is_all_slope &= SLACK**ATTEMPTS * abs(slope) > self._criteria.notable_gain()
        has_room = is_all_slope and self._space.largest_ratio(s, self._farthest()) < 0.5
        return SLACK if has_room else 0.0

    def _resize(self, s: Vector, y: Vector, energy: float) -> bool:
        """Size the widths by the curvature that a first probe shows. Returns whether they grew.

        The first widths follow the steps of the run. But a variable may have hardly moved only
        because the matrix took it for stiff, as happens to the intercept beside a column of years.
        It then has next to none of the energy, and is widened until it has an average share.
        With finite differences there is no need: their widths follow the second differences.
        """
        space, criteria, xp = self._space, self._criteria, self._space.xp
        if not self.energy:
            self.energy = max(energy, criteria.escape_gain(), PROBE_GAIN**2 * self._rounding())
        per_share, least = space.n / min(energy, self.energy), UNDERSIZED / space.n
        if self.resizings == ATTEMPTS or not (
            SLACK * energy < self.energy or space.any_small_product(s, y, per_share, least)
        ):
            return False
        shares = abs(s * y) * per_share
        is_short = (shares < least) & (shares > 0)
        self.resizings, farthest = self.resizings + 1, self._farthest()
        most = xp.minimum(
            farthest, xp.maximum(MOST_GROWTH * self.widths, self.fraction() * farthest)
        )
        wider = xp.where(is_short, self.widths / shares, self.widths)
        wider = xp.minimum(wider * math.sqrt(max(self.energy / energy, 1.0)), most)
        if criteria.estimated or not space.any(wider > 3 * self.widths):
            return False
        self.widths = xp.maximum(wider, self.widths)
        return True

    def _rounding(self) -> float:
        """The energy of a move by the spacing of floats at x, at least."""
        largest = self._space.largest_product(self._step.point.x, self.roots)
        spacing = self._criteria.noise.eps * largest
        return spacing * spacing

    def _advance(self, s: Vector, y: Vector, energy: float) -> bool:
        """A step of conjugate gradients. Returns whether it has asked for another probe.

        Hestenes and Stiefel's formulas need nothing but the pair, which rounding and bounds part
        from the move that was asked for.
        """
        space, direction, is_z = self._space, self._step.d, self.residual is None
        self.products += 1
        if is_z:
            t = 1.0 if self.z is None else self._extent(self.z) / self._extent(s)
            space.scale(s, t)
            space.scale(y, t)
            self.z, self.residual, self.measured = s, y, energy * t * t
        else:
            t = -space.dot(s, self.residual) / energy
            space.add_multiple(self.z, t, s)
            space.add_multiple(self.residual, t, y)
        if self._uses_matrix():
            self._step.solve(self.residual, direction)
        else:
            direction[:] = self.residual * self.widths * (self.widths / self.energy)
        space.scale(self._on_face(direction), -1.0)
        if not is_z:
            space.add_multiple(direction, -space.dot(direction, y) / energy, s)
        if (ahead := self._extent(self._z_plus(direction))) <= CONTRACTED:
            space.add_multiple(self.z, 1.0, direction)  # or twins would be sought for nothing
        if not (CONTRACTED < ahead < math.inf and space.largest(direction)):
            return False
        # The recurrence holds only to the error of a product. Below that, z is measured again.
        error, left = self.fraction(), abs(space.dot(self.z, self.residual))
        expected = max(left, error * error * self.measured)
        if not self._needs_more(expected):
            return False
        if left < 4 * error * self.measured:
            direction, self.residual = self.z, None
        else:
            expected = -space.dot(direction, self.residual)
        t = math.sqrt(self.energy / expected) if expected > 0 else 0.0
        self._ask(direction, max(t, 1 / self._extent(direction)))
        return True

    def _z_plus(self, move: Vector) -> Vector:
        self._space.plus(self.z, move, total := self._space.zeros())
        return total

    def _uses_matrix(self) -> bool:
        """It has learned little of twins, or in a step or two. The widths then precondition."""
        is_new = self._step.matrix.learns and self._criteria.progress.steps < PRODUCTS
        return not (self.among_twins or is_new)

    def _needs_more(self, energy: float) -> bool:
        """Whether z, which has that energy left, may yet show something."""
        criteria, extent = self._criteria, self._extent(self.z)
        if extent < CONTRACTED or self.products < PRODUCTS:
            return extent >= CONTRACTED
        budget, most = PRODUCTS, PRODUCTS + criteria.progress.steps / 4
        space, steps, no_move = self._space, criteria.longest_steps, criteria.no_move()
        may_explore = not criteria.warm_start_gain() and space.any_at_most(steps, no_move)
        if may_explore and space.any((steps <= no_move) & (self.widths > 0)):
            budget = UNEXPLORED_PRODUCTS
        elif self._is_near_zero() or not self._has_slope():  # only a saddle is left to find
            most = PRODUCTS
        elif self.among_twins:
            budget = 2 * PRODUCTS
        expected = self.energy * extent * extent
        decades = -math.log10(max(energy / expected, FLATTEST)) if expected else 0.0
        return self.products < budget + min(PRODUCTS * decades, most)

    # Valleys.

    def _is_near_zero(self) -> bool:
        """Whether f, if it is a sum of squares, has no room left to fall."""
        criteria = self._criteria
        return criteria.has_vanished() or 0 <= self._step.point.f < SLACK * criteria.notable_gain()

    def _has_slope(self, margin: float = 1.0) -> bool:
        """Whether f slopes along z beyond rounding, and by enough for a valley to hide a gain."""
        criteria, eps = self._criteria, self._criteria.noise.eps
        least = max(FLATTEST * criteria.notable_gain(), eps * eps * criteria.scale() / SPACINGS)
        length = self._space.largest_product(self.z, self.roots)
        return abs(self._space.dot(self.z, self._step.g)) > margin * length * math.sqrt(least)

    def _note_valley(self, s: Vector, energy: float) -> None:
        longest = self._space.largest_product(s, self.roots)
        if energy < NARROW * longest * longest:
            self.together = self._indices(abs(s * self.roots) > longest / SLACK)

    def _indices(self, mask: Vector) -> list[int]:
        """Those on this shard. It is [0] if there are none, so that all shards decide alike."""
        found = self._space.host(mask * 1.0).nonzero()[0] + self._space.offset
        return found.tolist() or [0]

    def is_unresolved(self) -> bool:
        """After `Finding.NOTHING`: whether x lies in a valley that the precision cannot resolve.

        Either the probes among twins have left a slope unexplained, which takes a precision as
        coarse as float32's. Or the valley has grown so narrow that rounding x changes f.
        """
        criteria = self._criteria
        is_coarse = self.among_twins and self.z is not None and criteria.noise.is_single()
        if is_coarse and self._extent(self.z) > 3 * CONTRACTED and self._has_slope(CLEAR_SLOPE):
            self.together = self._indices(self.widths > 0)
            return True
        # In float32, a slope that rounding leaves is ordinary. In float64 it takes a collapse.
        has_collapsed = self.tried_slope and not criteria.noise.is_single()
        if not (self.together or has_collapsed) or self.roots is None:
            return False
        rounding = self._rounding()
        is_zero = 0 <= self._step.point.f < SPACINGS * rounding  # as near as floats can come
        if is_zero or not criteria.is_more_than_slight(rounding):
            return False
        if not self.together:
            effects = abs(self._step.point.x * self.roots)
            self.together = self._indices(SLACK * effects > self._space.largest(effects))
        return True

    # Saddles and slopes.

    def _shows_saddle(self, s: Vector, slope: float, energy: float) -> bool:
        """Whether f would fall notably over a size: downhill, if the bounds allow that."""
        space, criteria, box = self._space, self._criteria, self._box
        sizes = space.xp.clip(criteria.sizes(1.0, criteria.rtol()), criteria.default_size(), None)
        least = self.fraction() if criteria.progress.decrease > criteria.warm_start_gain() else 0
        t = 1 / max(least, space.largest_ratio(s, sizes), 1e-300)
        if slope > 0 and not (box is not None and space.any(box.outside(self._step.point.x - s))):
            t = -t
        if not (fall := -(slope + energy * t / 2) * t) > criteria.escape_gain():
            return False
        # Variables that f hardly feels have grown wide, and so may hold the others to a move whose
        # gain is lost in rounding. Those then stop at their sizes, while the others go on.
        wanted = SLACK * (criteria.noise.allowance(self._step.point.f) + criteria.escape_gain())
        z = s * (t * math.sqrt(max(wanted / fall, 1.0)))
        self.z, self.repeats, self.among_twins = space.xp.clip(z, -sizes, sizes), 0, False
        return True

    def aims_downhill(self) -> bool:
        """Whether one variable still has a clear slope. If so, z is a move of that one alone.

        A huge response to the others can excuse any gradient, as when a scale has collapsed.
        """
        space, criteria, g = self._space, self._criteria, self._step.g
        if self.tried_slope or criteria.warm_start_gain() or self._is_near_zero():
            return False
        space.minus(self._step.point.x, criteria.start, way := space.zeros())
        space.raise_to(sizes := space.copy(criteria.longest_steps), 1.0, way)
        if (most := space.largest_product(g, sizes)) <= SLIGHT * criteria.scale():
            return False
        gains = space.xp.abs(space.xp.multiply(g, sizes, out=way), out=way)
        sizes *= gains >= most
        space.multiply(sizes, space.xp.sign(g, out=way))
        space.scale(sizes, -1.0)
        self.z = sizes
        self.repeats, self.among_twins, self.tried_slope = 0, False, True
        return True

    def place_escape(self, out: Vector) -> None:
        """The next try along z. Each is a tenth as long as the last."""
        t = min(1.0, self._longest / self._space.largest(self.z))
        self._space.move(self._step.point.x, t, self.z, self._box, out)
        self.z *= t / 10
        self.repeats += 1

    def has_escapes_left(self) -> bool:
        return self.repeats < ATTEMPTS

    # Plateaus.

    def stranded(self) -> Vector | None:
        """The variables that have moved to where f no longer feels them, if there are any.

        One that f itself leads towards a minimum at infinity stops while it still matters a little.
        """
        space, criteria, step = self._space, self._criteria, self._step
        if self.roots is None or not (self.resizings or space.any_at_most(self.roots, 0.0)):
            return None
        way = abs(step.point.x - criteria.start)
        curvatures = self.roots * math.sqrt(self.energy) / self.widths
        is_idle = (abs(step.g) + curvatures * way) * way <= SLIGHT * criteria.notable_gain()
        is_stranded = is_idle & (way > criteria.longest_steps / 10)
        return is_stranded if space.any(is_stranded) else None
