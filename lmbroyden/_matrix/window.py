"""The rolling window of pairs and its Gram matrix, with the one way to add a pair."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries, require
from lmbroyden._matrix import dense
from lmbroyden._matrix.initial.interface import Diagonal
from lmbroyden._matrix.initial.sources import Source
from lmbroyden._matrix.recursion import INVERSE, Recursion
from lmbroyden._policies import Rule
from lmbroyden._vectors.space import Space, Vector

MAX_MEMORY = 1000
"""The recursion costs O(M^3) at each full rebuild: beyond this, compressed storage is the tool."""

KEPT, CORRECTED, SKIPPED = range(3)
"""What became of a pair."""

SYMMETRY = 1e-2
"""A pair is made conjugate to the last one if the two look this much like one quadratic's."""
LEAST_CURVATURE_LEFT = 1e-4
"""A correction must leave this much of y's, or the corrected pair would be mostly rounding."""
TOLERATED_ERROR = 0.1
"""Up to this (b - 1)^2 / b, the unit step gains nine tenths of what the best one would. Whatever
B0 alone would do, the pairs then do no harm that is worth a product with B0 to find out."""
ERROR_RATIO = 3.0
"""Pairs mislead if B's error is this many times B0's. At 1, useful pairs of fits were dropped. At
10, stale ones still held back the policies with phi > 0 where the curvature keeps falling."""


class KnownProducts:
    """A new pair's products with the stored rows, when the caller has them without a sweep."""

    def __init__(self, with_g: Array) -> None:
        self.with_s, self.with_y = dense.zeros(len(with_g)), dense.zeros(len(with_g))
        """W B0 s and W y. A window that is `bfgs_only` reads just the second."""
        self.ss = math.nan
        """The s'B0 s that goes with `with_s`, by which the window checks it."""
        self.g: Vector = None
        self.with_g = with_g
        """W g, for the gradient after the pair. The window keeps it right as it changes W."""


class RollingWindow:
    """A ring of `memory` slots. Slot i holds s in row 2i and H0 y in row 2i + 1.

    `gram` is W B0 W' for the rows W, with B0 at unit scale: it holds the paper's S'B0 S, Y'H0 Y
    and, as in its equation (4), S'Y. Small arrays have one entry per row of the ring, in its
    order. A *sweep* is one pass over all the rows.

    With a positive `margin` the matrix is kept positive definite. A window that is `bfgs_only`
    has no recursion, and keeps only the part of `gram` that `dense.apply_bfgs` reads.
    """

    STORED = schema.Fields(
        "window", first=schema.COUNT, count=schema.COUNT, used=schema.COUNT, drift=schema.NUMBER
    )

    def __init__(
        self,
        source: Source,
        memory: int,
        margin: float = 0.0,
        bfgs_only: bool = False,
        rows: Vector | None = None,
    ) -> None:
        self.space = space = source.matrix.space
        self.source, self.memory, self.margin, self.bfgs_only = source, memory, margin, bfgs_only
        self.rows = allocate(space, 2 * memory, memory) if rows is None else rows
        self.changes: Vector | None = None
        """Each slot's y, if B0 is not diagonal: to get it back from H0 y would take a product."""
        if rows is None and not source.matrix.is_diagonal:
            self.changes = allocate(space, memory, memory)
        self.gram = dense.zeros(2 * memory, 2 * memory)
        self.first = self.count = 0
        self.used = 0
        """How many rows the sweeps cover."""
        self.rules: tuple[Rule, ...] = (0.0,) * memory
        self.iterations = (0,) * memory
        """That in which each slot's pair came. Only the recursion needs these two."""
        if not bfgs_only:
            self.recursion = Recursion(self.gram, space.n, 4 * space.eps, margin)
        self.drift = 1.0
        """How much conjugation has amplified the error of the newest rows of `gram`."""
        self.misleads = False
        """Whether the newest pair showed that the older ones make B0 worse."""
        self.sweep = dense.zeros(2 * memory)
        """Room for the products of the rows with a vector."""

    def slots(self) -> list[int]:
        """The slots in use, oldest first."""
        return [(self.first + j) % self.memory for j in range(self.count)]

    def set_rules(self, rules: Sequence[Rule]) -> None:
        """One for each pair, oldest first."""
        self.rules = _with((0.0,) * self.memory, self.slots(), rules)

    def live_rows(self) -> list[int]:
        """Their rows."""
        return [2 * slot + side for slot in self.slots() for side in (0, 1)]

    def newest_row(self) -> int:
        return 2 * ((self.first + self.count + self.memory - 1) % self.memory)

    def change(self, slot: int) -> Vector:
        """The y of that slot. It must not be written to."""
        if self.changes is None:
            return self.source.matrix.times(self.rows[2 * slot + 1])
        return self.changes[slot]

    def add(
        self,
        s: Vector,
        y: Vector,
        rule: Rule,
        iteration: int,
        conjugate: bool = False,
        known: KnownProducts | None = None,
        sBs: float = math.nan,
    ) -> int:
        """Store a pair in place of the oldest, and let B0 learn from it. `rebuild` must follow.

        With `conjugate` it is made conjugate to the newest pair, if the two fit one quadratic.
        Given the s'Bs of the matrix so far, it sets `misleads`.
        s and y serve as work space. Returns what became of the pair.
        """
        space, source, changes, h = self.space, self.source, self.changes, self.source.matrix.h
        last = self.newest_row() if conjugate and self.count else -1
        # The passes multiply by a diagonal H0 as they go. Any other is applied beforehand.
        if changes is None:
            Hy = y
            ss, sy, yy, s_y_last, s_last_y = space.pair_products(s, y, h, self.rows, last)
            terms = math.sqrt(abs(ss)) * math.sqrt(abs(yy))
        else:
            Hy, ss, row = source.matrix.solve(y), self._square(s, known), max(last, 0)
            terms, sy, yy, s_y_last, s_last_y = space.dots(
                (abs(s), abs(y)), (s, y), (y, Hy), (s, changes[row // 2]), (y, self.rows[row])
            )
        convex = 8 * space.eps * terms < sy < math.inf and 0 < yy < math.inf and not ss <= 0
        if self.margin and not convex:
            return SKIPPED
        self.misleads = sBs > 0 and self._b0_fits_better(s, ss, sy, yy, sBs)

        # Vlček and Lukšan's correction: (s - p s-, y - q y-) is conjugate to the last pair.
        p = q = sy_last = 0.0
        if last >= 0:
            sy_last = dense.get(self.gram, last, last + 1)
            p, q = s_y_last / sy_last, s_last_y / sy_last
            symmetric = p * q > 0 and (p - q) * (p - q) * sy_last < SYMMETRY * sy
            if not (symmetric and sy - p * q * sy_last > LEAST_CURVATURE_LEFT * sy):
                last, p, q = -1, 0.0, 0.0

        squares = source.count_pair(sy, self.margin > 0) if convex else None
        row, g = self._take_slot(rule, iteration), None if known is None else known.g
        s_g, y_g = space.store_pair(s, Hy, h, self.rows, row, last, p, q, squares, g)
        if changes is not None:
            changes[row // 2] = y if last < 0 else y - q * changes[last // 2]
        if known is not None:
            known.with_g[row], known.with_g[row + 1] = s_g, y_g
        if known is None or not self._derive(known, row, last, p, q, ss, sy - p * q * sy_last, yy):
            if not self.bfgs_only:
                self._measure(row, s)
            self._measure(row + 1, s)  # last, since y gives y's exactly, and a product may not
            self.drift = 1.0
        if convex and source.learns_scale:
            self._learn(row, iteration, s, known)
        return CORRECTED if last >= 0 else KEPT

    def _b0_fits_better(self, s: Vector, ss: float, sy: float, yy: float, sBs: float) -> bool:
        """Whether a multiple of B0 predicts all of y much better than B predicts even s'y.

        Both errors are relative, and squared. B0's is the a = bh - 1 that it has alone.
        """
        error, B0 = (sBs - sy) / sy * ((sBs - sy) / sBs), self.source.matrix
        if not (error > TOLERATED_ERROR and B0.has_product()):
            return False
        if math.isnan(ss):
            ss = self.space.dot(s, B0.times(s))
        return error > ERROR_RATIO * ((ss / sy) * (yy / sy) - 1)

    def _square(self, s: Vector, known: KnownProducts | None) -> float:
        """s'B0 s, if `_derive` will need it. A B0 with no product cannot check the known one."""
        if known is None or self.bfgs_only:
            return math.nan
        B0 = self.source.matrix
        return self.space.dot(s, B0.times(s)) if B0.has_product() else abs(known.ss)

    def _take_slot(self, rule: Rule, iteration: int) -> int:
        """Count in one more pair. Returns its first row."""
        if self.count == self.memory:
            self.drop(1)
        slot = (self.first + self.count) % self.memory
        if not self.bfgs_only:
            self.rules = _with(self.rules, [slot], [rule])
            self.iterations = _with(self.iterations, [slot], [iteration])
        self.count, self.used = self.count + 1, max(self.used, 2 * slot + 2)
        return 2 * slot

    def _derive(
        self,
        known: KnownProducts,
        row: int,
        last: int,
        p: float,
        q: float,
        ss: float,
        sy: float,
        yy: float,
    ) -> bool:
        """Fill the new pair's rows of `gram` from `known`. False if they cannot be trusted."""
        tolerance: float = self.space.eps**0.6
        growth = self._derive_row(known.with_y, row + 1, last + 1 if last >= 0 else -1, q, yy)
        if not self.bfgs_only:
            # s is the step that was meant only up to the rounding of x.
            if not abs(known.ss - ss) < tolerance * ss:
                return False
            growth = max(growth, self._derive_row(known.with_s, row, last, p, ss))
        dense.put(self.gram, row, row + 1, sy)
        dense.put(self.gram, row + 1, row, sy)
        self.drift = growth
        return growth * self.space.eps < 0.01 * tolerance

    def _derive_row(self, products: Array, row: int, last: int, p: float, square: float) -> float:
        """The row is v - p rows[last]. Returns how far cancellation has amplified its error."""
        gram, terms = self.gram, square
        if last >= 0:
            last_square = dense.get(gram, last, last)
            terms += p * p * last_square * self.drift
            square += p * (p * last_square - 2 * dense.entry(products, last))
        dense.set_products(gram, row, products, self.used, last, p)
        dense.put(gram, row, row, square)
        return terms / square if square > 0 else math.inf

    def _measure(self, row: int, work: Vector) -> None:
        """Fill one row and column of `gram` by a sweep."""
        B0, rows = self.source.matrix, self.rows
        if self.changes is None:
            self.space.measure_row(rows, self.used, row, B0.h, work, self.sweep)
        else:
            self.project(self.changes[row // 2] if row % 2 else B0.times(rows[row]), self.sweep)
        dense.set_products(self.gram, row, self.sweep, self.used, -1, 0.0)

    def fits_one_quadratic(self) -> bool:
        """Whether s'y_j is nearly y's_j for the newest pair and each pair j. B0 is diagonal."""
        gram, products, row = self.gram, self.sweep, self.newest_row()
        work = self.space.zeros()
        self.space.measure_row(self.rows, self.used, row, self.source.matrix.h, work, products)
        for slot in self.slots():
            miss = dense.entry(products, 2 * slot + 1) - dense.get(gram, row + 1, 2 * slot)
            sy, sy_j = dense.get(gram, row, row + 1), dense.get(gram, 2 * slot, 2 * slot + 1)
            if not (miss / sy) * (miss / sy_j) < SYMMETRY:
                return False
        return True

    def measure_all(self) -> None:
        used, live = self.used, self.live_rows()
        if not self.bfgs_only:
            self.recursion.gamma = math.nan
        if self.changes is not None:
            for row in live[1::2] if self.bfgs_only else live[::2] + live[1::2]:
                self._measure(row, None)
        elif used:
            self.gram[:used, :used] = self.space.gram(self.rows[:used], self.source.matrix.h)

    def _learn(self, row: int, iteration: float, work: Vector, known: KnownProducts | None) -> None:
        """Take up any new diagonal, and let the source scale B0 to the newest pair."""
        space, source, gram = self.space, self.source, self.gram
        if source.refresh(self.count, iteration, self.margin > 0, work):
            # The products s'y do not depend on B0.
            g, with_g = (None, None) if known is None else (known.g, known.with_g)
            space.rescale(self.rows, self.used, source.h, work, gram, g, with_g)
            if not self.bfgs_only:
                space.measure_steps(self.rows, self.used, source.h, gram)
                self.recursion.gamma = math.nan
        source.fit_scale(dense.get(gram, row, row + 1), dense.get(gram, row + 1, row + 1))

    def fit_scale_to_step(self) -> None:
        """Scale B0 so that s'B0 s = y's for the newest pair, which holds on any face of the box.

        y'H0 y would count the soft modes of a coupled B0 that the bounds have shut out, and so
        make B0 far too stiff for the others.
        """
        row = self.newest_row()
        ss = self.space.dot(self.rows[row], self.source.matrix.times(self.rows[row]))
        self.source.gamma = dense.get(self.gram, row, row + 1) / ss

    def rebuild(self) -> None:
        """Run the recursion, shedding the oldest pairs for as long as it breaks down."""
        while not self.recursion.rebuild(
            self.first, self.count, self.rules, self.iterations, self.source.gamma
        ):
            self.drop(1 + self.count // 8)

    def drop(self, count: int) -> None:
        """Forget the oldest `count` pairs."""
        self.first = (self.first + count) % self.memory
        self.count -= count

    def project(self, v: Vector, out: Array) -> None:
        """out = W v."""
        if self.used:
            self.space.project(self.rows, self.used, v, out)

    def combine(self, coefficients: Array, out: Vector) -> None:
        """out = W' coefficients."""
        self.space.combine(self.rows, self.used, coefficients, out)

    def scale(self) -> float:
        """gamma times every tau."""
        return self.source.gamma if self.bfgs_only else self.recursion.scale

    def apply_inverse(self, products: Array, weight: float, out: Array) -> None:
        """out = weight K~ products, for a vector or for each row of a stack."""
        if self.bfgs_only:
            gamma = self.source.gamma
            dense.apply_bfgs(self.gram, self.first, self.count, gamma, products, weight, out)
        else:
            self.recursion.apply(INVERSE, products, weight, out)

    def rebase(self, source: Source) -> None:
        """Put the pairs on another B0. `rebuild` must follow."""
        B0, changes = source.matrix, self.changes
        if changes is None and not B0.is_diagonal:
            changes = allocate(self.space, self.memory, self.memory)
        for slot in self.slots():
            self.rows[2 * slot + 1] = B0.solve(y := self.change(slot))
            if changes is not None:
                changes[slot] = y
        self.source, self.changes, self.drift = source, None if B0.is_diagonal else changes, 1.0
        self.measure_all()

    def enlarged(self, memory: int, small: tuple[Array, ...]) -> RollingWindow:
        """The pairs of a full ring in a larger one, oldest first. `small` arrays follow suit."""
        twin = RollingWindow(self.source, memory, self.margin, self.bfgs_only)
        used, count, first = self.used, self.count, self.first
        rows, gram, live = self.rows, self.gram, self.live_rows() if first else None
        if live is not None:
            rows, gram = rows[live], gram[live][:, live]
        twin.count, twin.used, twin.drift = count, used, self.drift
        self.space.assign(twin.rows, rows)
        twin.gram[: len(gram), : len(gram)] = gram
        if twin.changes is not None and self.changes is not None:
            twin.changes[:count] = self.changes[self.slots()]
        if not self.bfgs_only:
            twin.set_rules([self.rules[slot] for slot in self.slots()])
            iterations = [self.iterations[slot] for slot in self.slots()]
            twin.iterations = _with(twin.iterations, twin.slots(), iterations)
        for array in () if live is None else small:
            array[:] = array[live]
        return twin

    def clone(
        self,
        source: Source,
        margin: float,
        convert: Callable[[Vector], Vector] = np.asarray,
        bfgs_only: bool = False,
    ) -> RollingWindow:
        """A window whose stacks `convert` makes of these, or else shares. It needs a `rebuild`."""
        twin = RollingWindow(source, self.memory, margin, bfgs_only, convert(self.rows))
        twin.changes = None if self.changes is None else convert(self.changes)
        if self.gram is not None:
            twin.gram[:] = self.gram
        return self._fill_slots_of(twin)

    def pairs_alone(self) -> RollingWindow:
        """The pairs and B0 of a run that is over, fit only for `clone` and then `measure_all`.

        It shares their vectors, but not those that are views of a batch's slab.
        """
        twin: RollingWindow = RollingWindow.__new__(RollingWindow)
        space, B0 = self.space, self.source.matrix
        if B0.is_diagonal:
            B0 = Diagonal(space, space.unshared(B0.h))
        twin.space, twin.source = space, Source(B0, self.source.gamma)
        twin.memory, twin.margin, twin.gram = self.memory, self.margin, None  # type: ignore[assignment]
        twin.rows, twin.changes = space.unshared(self.rows), self.changes
        return self._fill_slots_of(twin)

    def _fill_slots_of(self, twin: RollingWindow) -> RollingWindow:
        """Tell a window with the same rows which of them hold pairs, and under which rules."""
        twin.first, twin.count, twin.used = self.first, self.count, self.used
        twin.rules, twin.iterations = self.rules, self.iterations
        return twin

    def save(self) -> dict[str, Any]:
        """Only the pairs that are in use, and not their rules, nor B0."""
        live, slots = self.live_rows(), self.slots()
        return schema.collect(self) | {
            "window.memory": self.memory,
            "window.pairs": self.rows[live],
            "window.changes": None if self.changes is None else self.changes[slots],
            "window.gram": self.gram[np.ix_(live, live)],
            "window.iterations": [self.iterations[slot] for slot in slots],
        }

    def load(self, entries: Entries) -> None:
        """Put the pairs back in their slots. A null for their y has it found from H0 y."""
        entries.fill(self)
        memory, count = self.memory, self.count
        require(self.first < memory and count <= memory, "the pairs do not fit the window")
        live, slots = self.live_rows(), self.slots()
        require(max(live, default=-1) < self.used <= 2 * memory, "window.used is out of range")
        require(self.used % 2 == 0, "window.used is odd")
        self.rows[live] = entries.vector("window.pairs", 2 * count, finite=True)
        self.gram[np.ix_(live, live)] = entries.array("window.gram", 2 * count, 2 * count)
        if not entries.is_null("window.changes"):
            require(self.changes is not None, "window.changes is there, though B0 is diagonal")
            self.changes[slots] = entries.vector("window.changes", count, finite=True)  # type: ignore[index]
        elif self.changes is not None:
            for slot in slots:
                self.changes[slot] = self.source.matrix.times(self.rows[2 * slot + 1])
        iterations = entries.value("window.iterations", schema.tuple_of(*[schema.COUNT] * count))
        self.iterations = _with(self.iterations, slots, iterations)


def _with(items: tuple[Any, ...], slots: Sequence[int], values: Sequence[Any]) -> tuple[Any, ...]:
    changed = list(items)
    for slot, value in zip(slots, values, strict=True):
        changed[slot] = value
    return tuple(changed)


def allocate(space: Space, count: int, memory: int) -> Vector:
    """A stack of `count` zero vectors, which `memory` asked for."""
    try:
        return space.zeros(count)
    except (MemoryError, RuntimeError, ValueError):  # PyTorch raises RuntimeError
        size = int(count) * int(space.size) * space.xp.finfo(space.dtype).bits // 8
        raise MemoryError(
            f"memory={memory} needs {size:,} bytes for {space.size:,} variables, "
            "which could not be allocated. Lower memory"
        ) from None
