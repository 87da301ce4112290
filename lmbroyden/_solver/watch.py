"""Watches the scalars of a run: the precision and noise of f, progress, and runaway."""

from __future__ import annotations

import math

from lmbroyden._solver.reasons import Reason

SINGLE_EPS = 2.0**-23
TOLERANCE = 1e-8
"""The relative change of x that the default test counts as negligible, in float64."""
LONG_RUN, LOOSE_TOLERANCE = 10_000, 1e-3
"""At a flat minimum x may never meet the tolerance. A run that reaches `maxiter` after this many
iterations, with f levelled off, is judged by the looser one."""


class Watch:
    STATE = (
        *(
            "single",
            "noise",
            "peak",
            "first_f",
            "first_gnorm",
            "first_extent",
            "extent",
            "mark_f",
            "mark_g",
        ),
        *("idle", "setbacks", "quiet_until", "patience", "wall", "wrong"),
    )

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self.single = 0
        """How many values of f have all fitted in a float32, or -1 once one has not."""
        self.peak = 0.0
        """The largest gradient norm seen."""
        self.first_extent = math.nan
        self.begin(math.nan, 0.0, math.nan)

    def begin(self, f: float, gnorm: float, extent: float) -> None:
        """Start on an objective. `extent` is max|x|."""
        if math.isnan(self.first_extent):
            self.first_f, self.first_gnorm, self.first_extent = f, gnorm, max(extent, 1.0)
        self.extent, self.peak = extent, max(self.peak, gnorm)
        self.mark_f, self.mark_g = f, gnorm
        self.idle = self.setbacks = self.quiet_until = 0
        self.patience = 1
        self.noise = self.wall = 0.0
        self.wrong = False

    def observe(self, f: float) -> None:
        """A float32 computation shows in the bits of its results, whatever type they come in."""
        if self.single >= 0 and math.isfinite(f):
            self.single = self.single + 1 if (math.frexp(f)[0] * 2**24).is_integer() else -1

    @property
    def eps(self) -> float:
        """The precision that the objective is computed in."""
        return max(self._eps, SINGLE_EPS) if self.single >= 3 else self._eps

    @property
    def tolerance(self) -> float:
        """The relative change of x that counts as negligible."""
        return max(TOLERANCE, 30 * self.eps)

    def rounding(self, f: float) -> float:
        """A change of f that its last few bits can hide."""
        return 4 * self.eps * abs(f) + 1e-300

    def allowance(self, f: float) -> float:
        """A change of f that the rounding of a long sum, or noise, can hide."""
        return float(self.eps**0.8 * abs(f) + 8 * self.noise)

    def allow(self, noise: float, f: float) -> bool:
        """Make room for a measured noise. Returns whether that changes anything."""
        if noise <= self.allowance(f) / 2:
            return False
        self.noise, self.idle = noise, 0
        return True

    def stepped(self, f: float, gnorm: float) -> None:
        if gnorm > self.peak:
            self.peak = gnorm
        if f < self.mark_f - 1e4 * self.noise:  # noise is local: it is measured again if need be
            self.noise = 0.0
        if f < self.mark_f - self.eps**0.8 * abs(f) or gnorm < 0.9 * self.mark_g:
            self.mark_f, self.mark_g = min(f, self.mark_f), gnorm
            self.idle = self.setbacks = 0
        else:
            self.idle += 1

    def idle_too_long(self, nit: int) -> bool:
        return self.idle > 10 + nit // 8

    def setback(self) -> int:
        """How many setbacks there have been since the last progress, this one included."""
        self.setbacks, self.idle = self.setbacks + 1, 0
        return self.setbacks

    def gradient_is_small(self, gnorm: float, nit: int) -> bool:
        return gnorm <= max(1e-6, 1e3 * self.eps) * self.peak and nit >= self.quiet_until

    def started_flat(self, gnorm: float, trial_gmax: float) -> bool:
        """Whether the first search, alone in showing a gradient of ordinary size, dwarfs x0's."""
        if not trial_gmax < math.inf:
            return False
        peak, self.peak = self.peak, max(self.peak, trial_gmax)
        if self.gradient_is_small(gnorm, 0):
            self.quiet_until = 1
            return True
        self.peak = peak
        return False

    def postpone(self, nit: int) -> None:
        """After a probe that failed, wait longer before the next."""
        self.quiet_until, self.patience = nit + self.patience, 2 * self.patience

    def levelled_off(self, history: list[tuple[float, ...]]) -> bool:
        """Whether the second half of a long run gained next to nothing.

        A far start makes any gain look small, so the first few iterations are left out too.
        """
        if len(history) < LONG_RUN:
            return False
        early, half, last = (history[k][0] for k in (16, len(history) // 2, -1))
        return half - last <= min(1e-6 * (self.first_f - last), 1e-3 * (early - last))

    def escaped(self) -> bool:
        return self.extent * self._eps**2 > self.first_extent

    def ran_away(self, gnorm: float) -> bool:
        """Far enough out, rounding x explains any gradient, so a slope can pass for a minimum."""
        far = self.extent * self.tolerance > 0.01 * self.first_extent
        return self.escaped() or (far and gnorm > 1e-3 * self.first_gnorm)

    def failure(self, f: float) -> Reason:
        if self.wrong:
            return Reason.WRONG_GRADIENT
        if not math.isfinite(self.wall):
            return Reason.NON_FINITE
        return Reason.NOISE if self.noise > 1e3 * self.rounding(f) else Reason.STALLED
