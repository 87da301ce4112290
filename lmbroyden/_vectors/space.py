"""The operations on vectors of length n: the seam between the algorithm and an array library.

Elementwise work goes through `xp`, with the names and `out=` that NumPy and PyTorch share.
Whatever reduces a vector to numbers is a method, so that shards can sum it. Those numbers are
float64, on the host.

The methods from `move` on are the passes of an ordinary iteration. `native.pyx` has a twin of
each in C, which reads its vectors once where array calls read them several times, and shares long
ones out among threads. Long vectors do not fit the cache, so steps that read the same ones are one
pass.

Throughout, h is the diagonal of H0, or None for the identity, and `rows` is a stack of vectors.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from lmbroyden import _checks
from lmbroyden._checks import Array

Vector: TypeAlias = Any
"""A one-dimensional array of a `Space`, or a stack of them."""

GRAM_BLOCK = 40_000
"""How many numbers of a stack `gram` takes at a time, so as to stay in the cache."""


class Point:
    """A point x with the values there. `Space.summarize` fills in the numbers after f."""

    def __init__(self, x: Vector, g: Vector) -> None:
        self.x, self.g, self.f = x, g, math.nan
        self.gmax = math.nan
        """max|g|, or NaN if g has one."""
        self.slope = math.nan
        """The derivative along the path of the search that reached x."""
        self.sensitivity = 0.0
        """The sum of |g x| inside the box. Rounding x moves f by eps times this."""
        self.curvature: Vector | None = None
        """The second differences, if g comes from differences that are accurate enough to judge."""
        self.aux: Any = None
        """Whatever else came with f. It travels with the point, and the solver never reads it."""
        self.values: Any = None
        """With constraints f and g are the merit function's, and these are what was evaluated."""

    def is_finite(self) -> bool:
        return math.isfinite(self.f) and self.gmax < math.inf


class Box:
    """The bounds, with infinities for the open sides."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper = lower, upper

    def inside(self, x: Vector) -> Vector:
        return (x > self.lower) & (x < self.upper)

    def outside(self, x: Vector) -> Vector:
        return (x < self.lower) | (x > self.upper)


class Squares:
    """Running sums of y^2 and s^2 over the pairs, entry by entry."""

    def __init__(self, changes: Vector, steps: Vector) -> None:
        self.changes, self.steps = changes, steps
        self.factor = 0.0
        """What `Space.store_pair` multiplies the next pair's squares by."""


class Space:
    """NumPy vectors of `size` numbers. Subclasses compile them, move them or shard them."""

    def __init__(self, size: int, dtype: Any = np.float64, xp: Any = np) -> None:
        self.size = size
        """The length of a vector here."""
        self.n = size
        """The length of a vector over all shards."""
        self.offset = 0
        """Where this shard starts."""
        self.dtype, self.xp = dtype, xp
        self.eps = 2.0**-52 if dtype is xp.float64 else 2.0**-23
        self.silent = False
        """Whether the passes overflow without a warning, so that they need no `np.errstate`."""
        self.lender: Space | None = None
        """The space of the user's own arrays, if these vectors only stand in for them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Space, (self.size, self.dtype)

    # Making and moving vectors.

    def zeros(self, stack: int = -1) -> Vector:
        """A vector, or a stack of that many."""
        return np.zeros([self.size] if stack < 0 else [stack, self.size], self.dtype)

    def ones(self) -> Vector:
        return self.zeros() + 1

    def mask(self) -> Vector:
        """A vector of flags, none of them set."""
        return self.zeros() > 0

    def copy(self, v: Vector) -> Vector:
        return v.copy()

    def unshared(self, v: Vector) -> Vector:
        """v itself, or a copy if it is a view, which would keep a batch's whole slab alive."""
        return self.copy(v) if isinstance(v, np.ndarray) and v.base is not None else v

    def try_assign(self, out: Vector, v: Any) -> bool:
        """Copy v into `out` if it is a vector of this space already. Returns whether it was."""
        fits = type(v) is type(out) and v.dtype == out.dtype and v.shape == out.shape
        if fits and self.xp is np:
            out[:] = v
        return bool(fits and self.xp is np)

    def assign(self, out: Vector, v: Vector) -> None:
        """Copy a vector into `out`, or a stack into its leading rows."""
        out[: len(v)] = v

    def read_row(self, rows: Vector, row: int, out: Vector) -> None:
        out[:] = rows[row]

    def write_row(self, v: Vector, rows: Vector, row: int) -> None:
        rows[row] = v

    def adopt(self, name: str, values: Any) -> Vector:
        """The user's `values` in this space's type, in their shape. It may share their memory."""
        return _checks.real_array(name, values).astype(self.dtype, copy=False)

    def host(self, v: Vector) -> Array:
        """`v` as float64 NumPy. It may share its memory."""
        return np.asarray(v, dtype=np.float64)

    # Entry by entry. On a short vector, an operator of NumPy's costs as much as ten of these.

    def fill(self, out: Vector, value: float) -> None:
        out[:] = value

    def scale(self, v: Vector, a: float) -> None:
        v *= a

    def plus(self, u: Vector, v: Vector, out: Vector) -> None:
        self.xp.add(u, v, out=out)

    def minus(self, u: Vector, v: Vector, out: Vector) -> None:
        self.xp.subtract(u, v, out=out)

    def add_multiple(self, out: Vector, a: float, v: Vector) -> None:
        out += a * v

    def multiply(self, out: Vector, v: Vector) -> None:
        out *= v

    def divide(self, out: Vector, v: Vector) -> None:
        out /= v

    def raise_to(self, out: Vector, a: float, v: Vector) -> None:
        """out = max(out, a |v|)."""
        self.xp.maximum(out, a * abs(v), out=out)

    def clear_where_zero(self, v: Vector, key: Vector) -> None:
        v[key == 0] = 0

    # Reductions.

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        return [float(u.dot(v)) for u, v in pairs]

    def dot(self, u: Vector, v: Vector) -> float:
        return self.dots((u, v))[0]

    def total(self, v: Vector) -> float:
        return float(v.sum())

    def largest(self, v: Vector) -> float:
        """max|v|, or NaN if v has one."""
        return float(max(v.item(v.argmax()), -v.item(v.argmin())))

    def any(self, mask: Vector) -> bool:
        return bool(mask.any())

    def any_at_most(self, v: Vector, limit: float) -> bool:
        return self.any(v <= limit)

    def anywhere(self, flag: bool) -> bool:
        """Whether `flag` is set on any shard."""
        return flag

    def summed(self, sums: Array) -> Array:
        """Numbers on the host, added up over the shards."""
        return sums

    # Sweeps: passes over the first `used` rows of a stack.

    def project(self, rows: Vector, used: int, v: Vector, out: Array) -> None:
        """out = rows v."""
        out[:used] = rows[:used].dot(v)

    def combine(self, rows: Vector, used: int, coefficients: Array, out: Vector) -> None:
        """out = rows' coefficients."""
        coefficients[:used].astype(self.dtype, copy=False).dot(rows[:used], out)

    def gram(self, rows: Vector, h: Vector | None) -> Array:
        """rows B0 rows'."""
        if h is None:
            return self.host(rows @ rows.T)
        root, width = np.sqrt(1 / h), max(GRAM_BLOCK // len(rows), 256)
        total = np.zeros((len(rows), len(rows)))
        for start in range(0, len(root), width):
            block = rows[:, start : start + width] * root[start : start + width]
            total += block.dot(block.T)
        return total

    def rotate(self, rows: Vector, matrix: Array) -> None:
        """Replace the leading rows with `matrix` times them, a block of columns at a time."""
        kept, used = matrix.shape
        matrix, width = self.adopt("matrix", matrix), max(8 * GRAM_BLOCK // used, 256)
        for start in range(0, self.size, width):
            block = rows[:, start : start + width]
            out = self.xp.empty_like(block[:kept])
            block[:kept] = self.xp.matmul(matrix, block[:used], out=out)

    # The passes of an iteration.

    def move(self, x: Vector, t: float, d: Vector, box: Box | None, out: Vector) -> None:
        """out = x + t d, projected onto the box. `out` is not x."""
        self.xp.add(self.xp.multiply(d, t, out=out), x, out=out)
        if box is not None:
            self.clip(box, out)

    def clip(self, box: Box, x: Vector) -> None:
        self.xp.minimum(self.xp.maximum(x, box.lower, out=x), box.upper, out=x)

    def summarize(self, point: Point, d: Vector, box: Box | None) -> None:
        """Fill in the point's `gmax`, `sensitivity`, and `slope` along the projected path of d."""
        g = point.g if box is None else point.g * box.inside(point.x)
        terms = g * point.x
        point.slope, point.gmax = float(g.dot(d)), self.largest(point.g)
        point.sensitivity = float(np.abs(terms, out=terms).sum())

    def subtract(self, new: Point, old: Point, longest_steps: Vector) -> None:
        """Overwrite the old x and g with the pair s and y, and raise `longest_steps` to |s|."""
        self.xp.subtract(new.x, old.x, out=old.x)
        self.xp.subtract(new.g, old.g, out=old.g)
        self.xp.maximum(longest_steps, abs(old.x), out=longest_steps)

    def pair_products(
        self, s: Vector, y: Vector, h: Vector | None, rows: Vector, last: int
    ) -> tuple[float, float, float, float, float]:
        """s'B0 s, s'y and y'H0 y; then s'y- and s-'y for the pair from row `last`, unless -1."""
        Bs, Hy = (s, y) if h is None else (s / h, y * h)
        if last < 0:
            ss, sy, yy = self.dots((s, Bs), (s, y), (y, Hy))
            return ss, sy, yy, 0.0, 0.0
        ss, sy, yy, p, q = self.dots(
            (s, Bs), (s, y), (y, Hy), (Bs, rows[last + 1]), (rows[last], y)
        )
        return ss, sy, yy, p, q

    def store_pair(
        self,
        s: Vector,
        y: Vector,
        h: Vector | None,
        rows: Vector,
        row: int,
        last: int,
        p: float,
        q: float,
        squares: Squares | None,
        g: Vector | None,
    ) -> tuple[float, float]:
        """Write s and H0 y from `row` on, less p and q times the rows from `last`, unless -1.

        While the pair is at hand, add it to any `squares`, and return the products of the two new
        rows with g, or zeros for no g.
        """
        if squares is not None:
            squares.changes += squares.factor * y * y
            squares.steps += squares.factor * s * s
        for side, v, weight in ((0, s, p), (1, y if h is None else y * h, q)):
            if last < 0:
                rows[row + side] = v
            else:
                self.xp.subtract(v, weight * rows[last + side], out=rows[row + side])
        if g is None:
            return 0.0, 0.0
        with_s, with_y = self.dots((rows[row], g), (rows[row + 1], g))
        return with_s, with_y

    def add_gradient(self, a: float, g: Vector, h: Vector | None, d: Vector) -> float:
        """d += a H0 g. Returns g'd."""
        d += a * (g if h is None else g * h)
        return self.dot(g, d)

    def direction(
        self,
        rows: Vector,
        used: int,
        coefficients: Array,
        a: float,
        g: Vector,
        h: Vector | None,
        d: Vector,
    ) -> float:
        """d = rows' coefficients + a H0 g. Returns g'd."""
        self.combine(rows, used, coefficients, d)
        return self.add_gradient(a, g, h, d)

    # The passes of a learned diagonal.

    def log_ratios(
        self, squares: Squares, h: Vector, decay: float, inertia: float, scale: float, out: Vector
    ) -> tuple[float, float, float]:
        """out = log(sqrt(changes / steps) / scale), less its mean.

        First both sums are multiplied by `decay`, and gain `inertia` times the squares of a pair
        that would give the diagonal scale / h. Returns the mean, the variance, and the sum of
        sqrt(changes steps).
        """
        changes, steps = squares.changes, squares.steps
        changes *= decay
        changes += inertia * scale / h
        steps *= decay
        steps += inertia / scale * h
        roots = self.xp.sqrt(steps)
        overlap = self.dot(self.xp.sqrt(changes, out=out), roots)
        out /= roots
        out /= scale
        mean = self.total(self.xp.log(out, out=out)) / self.n
        out -= mean
        return mean, self.dot(out, out) / self.n, overlap

    def shrink(self, logs: Vector, a: float, b: float) -> float:
        """Replace each r with exp(r v^2 / (v^2 + 1)), for v = a + b r^2. Returns the largest."""
        v = logs * logs * b + a
        logs -= logs / (v * v + 1)
        return self.largest(self.xp.exp(logs, out=logs))

    def rescale(
        self,
        rows: Vector,
        used: int,
        h: Vector,
        diagonal: Vector,
        matrix: Array,
        g: Vector | None,
        products: Array | None,
    ) -> None:
        """Make 1 / `diagonal` the new h, also in the odd rows, which hold H0 y.

        Their entries of the Gram `matrix` are measured again, as are their `products` with any g.
        `diagonal` is overwritten.
        """
        diagonal *= h
        h *= self.xp.reciprocal(diagonal, out=diagonal)
        rows[1:used:2] *= diagonal
        matrix[1:used:2, 1:used:2] = self.gram(rows[1:used:2], h)
        if g is not None and products is not None:
            self.project(rows[1::2], used // 2, g, products[1::2])

    def measure_steps(self, rows: Vector, used: int, h: Vector, matrix: Array) -> None:
        """Measure the Gram `matrix` among the even rows, which hold s."""
        matrix[:used:2, :used:2] = self.gram(rows[:used:2], h)

    def measure_row(
        self, rows: Vector, used: int, row: int, h: Vector | None, work: Vector, out: Array
    ) -> None:
        """out = rows B0 rows[row]."""
        v = rows[row] if h is None else self.xp.divide(rows[row], h, out=work)
        self.project(rows, used, v, out)

    # The passes of the convergence check.

    def sizes(self, x: Vector, longest_steps: Vector | None, factor: float, k: float) -> Vector:
        """max(factor min(longest_steps, max(|x|, 1)), k |x|), for k > 0. None is infinite steps."""
        xp = self.xp
        sizes = abs(x)
        xp.clip(sizes, 1.0, None, out=sizes)
        if longest_steps is not None:
            xp.minimum(sizes, longest_steps, out=sizes)
        # The maximum with |x| is taken without a second vector: the test sets the peak of memory.
        sizes *= factor / k
        xp.negative(xp.maximum(sizes, x, out=sizes), out=sizes)
        xp.minimum(sizes, x, out=sizes)
        sizes *= -k
        return sizes

    def scaled_square(self, v: Vector, h: Vector | None) -> float:
        """v'B0 v."""
        return self.dot(v, v if h is None else v / h)

    def absolute_dot(self, u: Vector, v: Vector) -> float:
        """|u|'|v|. It may overwrite u."""
        u *= v
        return self.total(self.xp.abs(u, out=u))

    def largest_ratio(self, u: Vector, v: Vector) -> float:
        """max|u / v|, over the entries where u is not zero."""
        ratios = u / v
        ratios[u == 0] = 0
        return self.largest(ratios)

    def largest_product(self, u: Vector, v: Vector) -> float:
        """max|u v|."""
        return self.largest(u * v)

    def any_small_product(self, u: Vector, v: Vector, a: float, limit: float) -> bool:
        """Whether 0 < a |u v| < limit in any entry."""
        products = a * abs(u * v)
        return self.any((products > 0) & (products < limit))

    def clear_held(
        self,
        sizes: Vector,
        a: float,
        least: float,
        g: Vector,
        projected: Vector,
        limit: float,
        box: Box,
    ) -> None:
        """Zero `sizes` for the variables that the box fixes, or that g presses on a bound.

        It does so if the part of g that is not `projected` is worth more than `limit` over a move
        of max(sizes / a, least).
        """
        is_pressed = abs(g - projected) * self.xp.clip(sizes / a, least, None) > limit
        sizes[is_pressed | (box.lower == box.upper)] = 0

    def displace(
        self,
        x: Vector,
        moves: Vector,
        g: Vector | None,
        longest: float,
        box: Box | None,
        out: Vector,
    ) -> None:
        """out = x + moves out, against the sign of any g, with no move above `longest`.

        A variable that would leave the box turns round, if there is more room behind it.
        """
        moves = moves * out
        if g is not None:
            moves[g > 0] *= -1
        self.xp.add(x, self.xp.clip(moves, -longest, longest, out=moves), out=out)
        if box is not None:
            turn = box.outside(out) & ((moves < 0) == (box.upper - x > x - box.lower))
            out[turn] = (x - moves)[turn]
            self.clip(box, out)

    def compare(self, point: Point, probe: Point) -> tuple[float, float, float]:
        """For the pair between them: g's, y's and |y|'|s|. The probe is left holding |s|, |y|."""
        s, y = probe.x, probe.g
        s -= point.x
        y -= point.g
        gs, ys = self.dots((s, point.g), (s, y))
        return gs, ys, self.dot(self.xp.abs(s, out=s), self.xp.abs(y, out=y))

    # The passes of bounds.

    def project_gradient(
        self, point: Point, box: Box, free: Vector, out: Vector
    ) -> tuple[float, bool]:
        """Mark as `free` all but the variables that g holds at a bound, and write g on those.

        Returns the max norm of that projected gradient, and whether `free` has changed.
        """
        changed = self.any(self._project_gradient(point, box, free, out))
        return self.largest(out), changed

    def _project_gradient(self, point: Point, box: Box, free: Vector, out: Vector) -> Vector:
        """Its elementwise part, which returns the mask behind the flag. So do the next two."""
        x, g = point.x, point.g
        now = ~(((x <= box.lower) & (g >= 0)) | ((x >= box.upper) & (g <= 0)))
        changed = now != free
        free[:] = now
        self.xp.multiply(g, free, out=out)
        return changed

    def restrict_pair(
        self, s: Vector, y: Vector, x: Vector, box: Box, free: Vector, moved_in: Vector, pair: float
    ) -> tuple[bool, bool]:
        """Zero y where x stayed at a bound. Elsewhere, set `moved_in` to this `pair`'s number.

        Returns whether a variable that stayed had moved in the pair before, and whether the
        variables that moved are other than the free ones.
        """
        stopped, differs = self._restrict_pair(s, y, x, box, free, moved_in, pair)
        return self.any(stopped), self.any(differs)

    def _restrict_pair(
        self, s: Vector, y: Vector, x: Vector, box: Box, free: Vector, moved_in: Vector, pair: float
    ) -> tuple[Vector, Vector]:
        moved = (s != 0) | box.inside(x)
        y *= moved
        stopped = (moved_in >= pair - 1) & ~moved
        moved_in[:] = self.xp.where(moved, pair, moved_in)
        return stopped, moved != free

    def mark_pinned(self, free: Vector, moved_in: Vector, oldest: float, pinned: Vector) -> bool:
        """Mark the variables that are not free, yet have moved since `oldest`. Are there any?"""
        return self.any(self._mark_pinned(free, moved_in, oldest, pinned))

    def _mark_pinned(self, free: Vector, moved_in: Vector, oldest: float, pinned: Vector) -> Vector:
        return self.xp.logical_and(~free, moved_in >= oldest, out=pinned)

    def confine(self, x: Vector, d: Vector, box: Box, free: Vector, pinned: Vector) -> bool:
        """Zero d off the free variables, and cut it where it leaves the box. Does it anywhere?

        Those variables join `pinned`. The cut is a hair beyond the bound, so that projecting the
        rounded x + d lands on it.
        """
        crossed = self.any(self._pin_crossing(x, d, box, free, pinned))
        if crossed:
            self._cut(x, box, d)
        return crossed

    def _pin_crossing(self, x: Vector, d: Vector, box: Box, free: Vector, pinned: Vector) -> Vector:
        d *= free
        crossing = box.outside(x + d) & ~pinned
        pinned |= crossing
        return crossing

    def _cut(self, x: Vector, box: Box, d: Vector) -> Vector:
        beyond = 1 + 4 * self.eps
        self.xp.maximum(d, (box.lower - x) * beyond, out=d)
        return self.xp.minimum(d, (box.upper - x) * beyond, out=d)

    def gather_pinned(
        self,
        rows: Vector,
        used: int,
        pinned: Vector,
        h: Vector | None,
        g: Vector,
        c: float,
        d: Vector,
    ) -> tuple[Vector, Vector]:
        """On the pinned variables: the rows times sqrt(B0), and sqrt(H0) (g + c B0 d)."""
        at = self._positions(pinned)
        root = 1.0 if h is None else self.xp.sqrt(h[at])
        return rows[:used, at] / root, g[at] * root + c * d[at] / root

    def _positions(self, pinned: Vector) -> Vector:
        return np.flatnonzero(pinned)

    def merge(self, d: Vector, pinned: Vector, other: Vector) -> None:
        """Take d from `other`, but for the pinned variables."""
        d[:] = self.xp.where(pinned, d, other)

    # Runs of those passes with no decision between them. A device, or a group of shards, is
    # asked once for all the numbers of a run.

    def enter_face(
        self,
        point: Point,
        s: Vector,
        y: Vector,
        box: Box,
        free: Vector,
        gradient: Vector,
        moved_in: Vector,
        pair: float,
        oldest: float,
        pinned: Vector,
    ) -> tuple[float, bool, bool, bool]:
        """`project_gradient`, `restrict_pair` and `mark_pinned`, at the end of the step s.

        Returns the norm; whether a variable stopped; whether the free ones have changed, or are
        other than those that moved; and whether any is pinned.
        """
        norm, changed = self.project_gradient(point, box, free, gradient)
        stopped, differs = self.restrict_pair(s, y, point.x, box, free, moved_in, pair)
        return norm, stopped, changed or differs, self.mark_pinned(free, moved_in, oldest, pinned)

    def pinned_products(self, columns: Vector, pull: Vector, square: bool, out: Array) -> Array:
        """out = columns pull. Returns the columns on the host, or if `square` their `gram`."""
        self.project(columns, len(columns), pull, out)
        return self.gram(columns, None) if square else self.host(columns)

    def fill_unpinned(
        self, a: float, g: Vector, h: Vector | None, v: Vector, pinned: Vector, d: Vector
    ) -> None:
        """d = v + a H0 g, but for the pinned variables. v is overwritten."""
        self.add_gradient(a, g, h, v)
        self.merge(d, pinned, v)

    def confine_step(
        self, point: Point, d: Vector, box: Box, free: Vector, pinned: Vector, final: bool
    ) -> tuple[float, bool]:
        """g'd after `confine`, and its flag. A d that is cut and not `final` gets no slope."""
        crossed = self.confine(point.x, d, box, free, pinned)
        return self.dot(point.g, d) if final or not crossed else math.nan, crossed
