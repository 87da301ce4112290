"""Evaluations around a point that say whether it is stationary, or why no step from it works.

Both use moves relative to each variable's own size, and compare the gradient with itself or f
with itself, so neither depends on the units of f or of any variable.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._matrix.space import Space, Vector
from lmbroyden._solver.box import Box

SIZE_FLOOR = 1e-3
"""A variable that tends to zero counts as this fraction of the largest it has been, or of 1."""
PATTERN_BLOCK = 4096
"""How many entries of a probe's pattern are made at a time, to spare a whole vector."""
PROBES = 3
PROBE_GAIN = 1e3
"""A probe moves x this many times further than the tolerance, to rise above rounding."""
DIAGNOSIS_MOVES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class Audit:
    STATE = ("reach", "response", "index", "move", "blind", "suspect", "mismatches", "changes")

    def __init__(self, space: Space, box: Box | None, max_step: float, x: Vector) -> None:
        self._space, self._box, self._max_step = space, box, max_step
        self.reach = abs(x)
        """The largest that each variable has been seen to be."""
        self.response: Vector | None = None
        """The largest change of each gradient entry, per relative move of x, over the probes."""
        self.index, self.move = 0, 0.0
        self.blind = False
        """Whether the pending probe moves variables that have no size."""
        self.suspect = False
        """Whether f changed over a probe by more than the gradients explain."""
        self.mismatches: tuple[float, ...] = ()
        self.changes: tuple[float, ...] = ()

    def note(self, x: Vector) -> None:
        self._space.xp.maximum(self.reach, abs(x), out=self.reach)

    def sizes(self, x: Vector, nonzero: bool = False) -> Vector:
        """Each variable's size. One that has always been zero has none, unless `nonzero`."""
        xp = self._space.xp
        sizes = xp.clip(self.reach, None, 1.0)  # a far start must not make the test loose
        sizes *= SIZE_FLOOR
        # This is max(sizes, |x|) with no vector for |x|: an audit sets the peak of memory.
        xp.negative(xp.maximum(sizes, x, out=sizes), out=sizes)
        xp.negative(xp.minimum(sizes, x, out=sizes), out=sizes)
        if nonzero:
            self._lend_size(sizes)
        return sizes

    def _lend_size(self, sizes: Vector) -> None:
        """Give the variables that have no size that of the largest, but at most 1."""
        sizes[sizes == 0] = min(self._space.largest(sizes), 1.0) or 1.0

    def negligible(self, d: Vector, x: Vector, tolerance: float) -> bool:
        """Whether the step d changes no variable by more than `tolerance` of its size."""
        sizes = self.sizes(x)
        sizes += self._space.eps * self._space.largest(sizes) / tolerance
        sizes *= tolerance
        return not self._space.any(self._beyond(d, sizes))

    def start_probe(self, tolerance: float) -> None:
        self.index, self.move, self.suspect = 0, PROBE_GAIN * tolerance, False
        self.response, self.blind = self._space.zeros(), True

    def start_diagnosis(self) -> None:
        self.index, self.mismatches, self.changes = 0, (), ()

    def probe_point(self, x: Vector, g: Vector, out: Vector) -> None:
        """A variable that has always been zero has no size, and its move could excuse anything.

        Yet if its gradient is zero too, that may be a bug. So an extra, `blind` probe moves it,
        only to check f.
        """
        sizes = self.sizes(x)
        self.blind = self.blind and self._space.any((sizes == 0) & (g == 0))
        if self.blind:
            self._lend_size(sizes)
        self._place(x, g, self.index, self.move, sizes, out)

    def diagnosis_point(self, x: Vector, g: Vector, out: Vector) -> None:
        self._place(x, g, 0, DIAGNOSIS_MOVES[len(self.changes)], self.sizes(x, nonzero=True), out)

    def _place(
        self, x: Vector, g: Vector, pattern: int, move: float, sizes: Vector, out: Vector
    ) -> None:
        """Move each variable by half to all of `move` times its size: downhill in pattern 0."""
        space, box = self._space, self._box
        for start in range(0, space.size, PATTERN_BLOCK):
            stop = min(start + PATTERN_BLOCK, space.size)
            index = space.offset + np.arange(start + 1.0, stop + 1)
            # Irregular, yet the same on any sharding and free of any generator's state.
            noise = np.sin((2 + 3 * pattern) * index * index)
            out[start:stop] = space.adopt("noise", noise)
        backward = out > 0 if pattern else g > 0
        space.xp.abs(out, out=out)
        out += 1
        out *= sizes
        sizes[:] = backward  # the signs, in a vector that is already there
        sizes *= -2
        sizes += 1
        out *= sizes
        if box is not None:
            cramped = box.outside(x + out * max(move, DIAGNOSIS_MOVES[0]))
            out[cramped & (backward == (box.upper - x > x - box.lower))] *= -1
        out *= move / 2
        space.xp.clip(out, -self._max_step / 2, self._max_step / 2, out=out)
        out += x
        if box is not None:
            box.clip(out)

    def compare(
        self, x: Vector, g: Vector, there: Vector, g_there: Vector, change: float
    ) -> tuple[float, float]:
        """How far `change` is from the trapezoid rule's, and the size of the curvature term.

        `there` and `g_there` are left holding |s| and |y|.
        """
        xp = self._space.xp
        there -= x
        g_there -= g
        sg, sy = self._space.dots((there, g), (there, g_there))
        (curvature,) = self._space.dots((xp.abs(there, out=there), xp.abs(g_there, out=g_there)))
        return change - sg - sy / 2, curvature

    def record_probe(self, y: Vector | None, excess: float, curvature: float) -> bool:
        """Take one probe, and return whether it was the last.

        y is |y|, or None if it was not finite. `excess` is the mismatch of f beyond its noise.
        """
        if self.blind:  # the move may be far too long for the trapezoid rule to be accurate
            self.blind, self.suspect = False, excess > curvature
            return False
        if y is None:
            self.move /= 30
        else:
            y /= self.move
            self._space.xp.maximum(self.response, y, out=self.response)
            self.suspect |= excess > curvature / 10
        self.index += 1
        return self.index == PROBES

    def stationary(self, g: Vector, tolerance: float) -> bool:
        """Whether a relative change of x by `tolerance` accounts for every entry of g."""
        return not self._space.any(self.moving(g, tolerance))

    def moving(self, g: Vector, tolerance: float) -> Vector:
        """The entries of g that it does not account for."""
        assert self.response is not None
        return self._beyond(g, tolerance * self.response)

    def _beyond(self, v: Vector, limits: Vector) -> Vector:
        """Where |v| > limits, which it overwrites."""
        above = v > limits
        return above | (v < self._space.xp.negative(limits, out=limits))

    def rescue(self, x: Vector, g: Vector, tolerance: float, d: Vector) -> None:
        """Write a Newton step for each variable that is not stationary, as if it were alone."""
        assert self.response is not None
        xp = self._space.xp
        xp.divide(g, xp.maximum(self.response, xp.abs(g, out=d), out=d), out=d)
        d[~self.moving(g, tolerance)] = 0
        d *= self.sizes(x, nonzero=True)
        d *= -1

    def beyond_resolution(self, d: Vector) -> bool:
        """Whether d is lost in the rounding of the values that the variables have had."""
        return not self._space.any(self._beyond(d, 10 * self._space.eps * self.reach))

    def record_diagnosis(self, mismatch: float, change: float) -> bool:
        """Returns whether it was the last point."""
        self.mismatches += (mismatch,)
        self.changes += (change,)
        return len(self.changes) == len(DIAGNOSIS_MOVES)

    def gradient_is_wrong(self, rounding: float, constant: bool) -> bool:
        """A wrong gradient misses f in proportion to the move. Noise misses it by any amount.

        An f too coarsely rounded to respond at all also misses in proportion. That is no fault of
        the gradient, unless f has been `constant` since the start.
        """
        constant = constant and not any(self.changes)
        rates = [e / move for e, move in zip(self.mismatches, DIAGNOSIS_MOVES, strict=False)]
        return any(
            all(
                abs(rate - rates[k]) < 0.25 * abs(rates[k]) for rate in (rates[k - 1], rates[k + 1])
            )
            and abs(self.mismatches[k + 1]) > rounding
            and (self.changes[k + 1] != 0 or constant)
            for k in range(1, len(rates) - 1)
        )

    def noise(self) -> float:
        """The largest mismatch over the short moves, up to where it grows with the move.

        An f that did not change at all is coarsely rounded: its mismatch grows until it does.
        """
        noise, moved = 0.0, False
        for mismatch, change in zip(self.mismatches[:1:-1], self.changes[:1:-1], strict=True):
            if not abs(mismatch) < (5 * noise if moved and noise else math.inf):
                break
            noise, moved = max(noise, abs(mismatch)), change != 0
        return noise
