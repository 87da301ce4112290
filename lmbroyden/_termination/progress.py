"""Whether f is still falling, judged from the scalars of each step."""

from __future__ import annotations

import math

from lmbroyden._fields import schema
from lmbroyden._termination.thresholds import HARMLESS, NONLINEAR


class Progress:
    """A step's *gain* is its decrease of f, or the slopes' estimate where rounding hides that."""

    STORED = schema.Fields(
        "progress",
        steps=schema.COUNT,
        decrease=schema.SIZE,
        roughness=schema.NUMBER,
        pending_gain=schema.NUMBER,
        last_gain=schema.NUMBER,
        peak_gain=schema.NUMBER,
        flat=schema.COUNT,
        idle=schema.COUNT,
        mark_f=schema.NUMBER,
        mark_gnorm=schema.NUMBER,
        retries=schema.COUNT,
    )

    def __init__(self) -> None:
        self.steps = 0
        self.decrease = 0.0
        """The sum of all gains. Unlike f(x0) - f, it survives a huge constant in f."""
        self.roughness = 0.0
        """A running mean of how far steps miss the trapezoid rule, over their curvature term."""
        self.begin(math.nan, math.nan)

    def begin(self, f: float, gnorm: float) -> None:
        """Start on an objective, which may be another than before."""
        self.pending_gain = 0.0
        """The gain since it last added up to something."""
        self.last_gain = self.peak_gain = 0.0
        """The last step's gain, and the greatest of those that are pending."""
        self.flat = self.idle = 0
        """The iterations since the gains last added up; and since f or the gradient last fell."""
        self.mark_f, self.mark_gnorm = f, gnorm
        self.retries = 0
        """How many retries the convergence check has ordered since there was progress."""

    def crosses_kinks(self) -> bool:
        return self.roughness > NONLINEAR

    def record(
        self, f: float, gnorm: float, gain: float, miss: float, least: float, rounding: float
    ) -> None:
        """Count a step to f. `miss` is its share of `roughness`.

        Gains count as progress once they add up to more than `least`.
        """
        self.steps += 1
        self.decrease += gain
        self.pending_gain += gain
        self.last_gain = gain
        self.roughness += 0.2 * (miss - self.roughness)
        self.flat += 1
        self.idle += 1
        if f < self.mark_f - rounding or gnorm < 0.9 * self.mark_gnorm:
            self.mark_f, self.mark_gnorm, self.idle = min(f, self.mark_f), gnorm, 0
        if self.pending_gain > least:
            self.pending_gain, self.peak_gain, self.flat = 0.0, 0.0, 0
            if not self.idle:
                self.retries = 0
        elif gain > 2 * self.peak_gain:
            # Gains that grow, however small, are those of a matrix that is learning a valley.
            self.peak_gain, self.flat, self.idle = gain, 1, min(self.idle, 1)

    def has_turned_rough(self) -> bool:
        """Whether to ask if the gradient is noise: late in a run, and ever less often."""
        if not (self.crosses_kinks() and self.last_gain < HARMLESS * self.decrease):
            return False
        interval = 8
        while 8 * interval <= self.steps:
            interval *= 2
        return self.steps % interval == 0

    def is_flat(self) -> bool:
        """A slow run has long pauses, so the wait grows with the run."""
        return self.flat >= 4 + self.steps / 16

    def is_idle(self) -> bool:
        return self.idle > 10 + self.steps / 8

    def count_retry(self, count: int) -> int:
        """Count that many, and give the retry time to work. Returns the total."""
        self.retries, self.flat, self.idle = self.retries + count, 0, 0
        self.pending_gain = self.peak_gain = 0.0
        return self.retries
