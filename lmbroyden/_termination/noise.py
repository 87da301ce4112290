"""How much of a change in f may be rounding or noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import comb, hypot

import numpy as np

from lmbroyden._fields import schema
from lmbroyden._termination.thresholds import HARMLESS, NOISE_BAND

SINGLE_EPS = 2.0**-23
"""The precision of float32."""
SUM_ROUNDING = 0.8
"""eps to this power, times |f|, is the rounding of a long sum."""
CANCELLATION = 0.65
"""The same for a sum whose terms cancel."""


def scatter(values: Sequence[float], order: int) -> float:
    """The noise in values of f at evenly spaced points, by Moré and Wild's table of differences.

    Differences of order k cancel a polynomial of lower degree, and multiply the variance of noise
    by the binomial coefficient (2k, k). The result is not finite if a value is not.
    """
    with np.errstate(all="ignore"):
        differences = np.diff(np.subtract(values, values[0]), order)
    return hypot(*differences) / math.sqrt(len(differences) * comb(2 * order, order))


class Noise:
    STORED = schema.Fields("noise", single=schema.whole(-1), level=schema.SIZE)

    def __init__(self, eps: float) -> None:
        self._dtype_eps = eps
        self.single = 0
        """How many values of f have all fitted in a float32, or -1 once one has not."""
        self.level = 0.0
        """The measured noise."""
        self.terms = 0.0
        """The size of any terms that are known to cancel in f, as those of constraints do."""
        self.update_eps()

    def observe(self, f: float) -> None:
        """A float32 computation shows in the bits of its results, whatever type they come in."""
        if self.single >= 0 and math.isfinite(f):
            self.single = self.single + 1 if (math.frexp(f)[0] * 2**24).is_integer() else -1
            self.update_eps()

    def update_eps(self) -> None:
        """Derive `eps`, the precision that the objective is computed in."""
        self.eps = max(self._dtype_eps, SINGLE_EPS) if self.single >= 3 else self._dtype_eps
        self._sum_eps: float = self.eps**SUM_ROUNDING

    def is_single(self) -> bool:
        return self.eps >= SINGLE_EPS

    def error(self, f: float) -> float:
        """The usual error of one value."""
        return self.eps * (abs(f) + self.terms) + self.level

    def rounding(self, f: float) -> float:
        """A change of f that its last few bits can hide."""
        return 4 * self.eps * (abs(f) + self.terms) + 1e-300

    def allowance(self, f: float) -> float:
        """A change of f that the rounding of a long sum, or measured noise, can hide."""
        return self._sum_eps * abs(f) + NOISE_BAND * (self.level + self.eps * self.terms)

    def harmless_gain(self, f: float, decrease: float) -> float:
        """The gain that noise may hide from a run that succeeds. Rounding alone never fails one."""
        rounding: float = max(1e3 * self.rounding(f), self.eps**CANCELLATION * abs(f))
        return max(self.slight_gain(f, decrease), rounding)

    def slight_gain(self, f: float, decrease: float) -> float:
        """`harmless_gain` without its allowance for rounding."""
        return HARMLESS * min(decrease, max(abs(f), 1.0))

    def record(self, level: float, f: float) -> bool:
        """Take a measurement. Returns whether it is more than was allowed for."""
        more = level > self.allowance(f) / 2
        self.level = level
        return more
