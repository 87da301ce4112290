"""`Estimates`: the driver as finite differences see it."""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._solver.driver import Driver, Phase
from lmbroyden._vectors.space import Vector

LAST_DIGITS = 1e-6
"""A run is near its end once a step gains less than this share of the scale of f. Forward
differences fail at about the square of that, so they have not yet spoiled a pair or a search."""
SUDDEN_FALL = 30.0
"""A fall in f of this many times that of the last two iterations may be a dip in louder noise."""
SLIGHT_FALL = 1e-6
"""So may one by less than this share of the whole decrease, if it took a long move."""


class Estimates:
    """What a gradient from values of f needs to know of the run, and how it is told."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self._termination = driver, driver.termination

    def eps(self) -> float:
        """The precision that the objective is computed in."""
        return self._termination.noise.eps

    def decrease(self) -> float:
        """How far f has fallen since the start."""
        return self._termination.progress.decrease

    def scale(self) -> float:
        """That of f, as the tests of convergence take it."""
        return self._termination.criteria.scale()

    def longest_steps(self) -> Vector:
        """Each variable's longest step."""
        return self._termination.criteria.longest_steps

    def is_refining(self) -> bool:
        """Whether the driver asks for better differences, at a point whose f is in `trial.f`."""
        return self._driver.phase is Phase.REFINE

    def needs_gradient(self, f: float) -> bool:
        """Whether the gradient is worth its cost at the trial point, where the value is f."""
        driver = self._driver
        if driver.phase is not Phase.SEARCH or self._termination.reaches_target(f):
            return math.isfinite(f)
        return driver.step.search.needs_slope(f - driver.current.f)

    def is_failed_escape(self, f: float) -> bool:
        """Whether the trial point was to lead down from a saddle, and f there is no lower."""
        probe = self._driver.probe
        return probe is not None and probe.name == "escape" and f >= self._driver.current.f

    def is_near_the_end(self, f: float) -> bool:
        """Whether the step to f, at the trial point, gains next to nothing, as was predicted."""
        driver, step = self._driver, self._driver.step
        if driver.phase is not Phase.SEARCH or not step.is_model_step:
            return False
        return max(-step.slope, abs(driver.current.f - f)) < LAST_DIGITS * self.scale()

    def is_elsewhere(self) -> bool:
        """Whether the trial point is x0, or on the way back there from a plateau."""
        probe = self._driver.probe
        return self._driver.phase is Phase.START or (probe is not None and probe.name == "return")

    def may_be_a_dip(self, f: float) -> bool:
        """Whether the fall to f, at the trial point, could be one of louder noise.

        With no gradient to check f by, a run would follow such dips for ever further out. They
        show as a fall far greater than of late, or as a slight one over a long move. Without
        this, twice as many negative binomial fits whose dispersion vanishes end with a wrong mean.
        """
        driver = self._driver
        fall, termination = driver.current.f - f, driver.termination
        if driver.phase is not Phase.SEARCH or driver.nit < 3 or not 0 < fall < math.inf:
            return False
        if driver.current.values is not None:  # with constraints, the driver's f is the merit
            return False
        lately = abs(driver.f_before(2) - driver.current.f)
        if fall > SUDDEN_FALL * (lately + driver.step.search.noise):
            return True
        if fall > SLIGHT_FALL * termination.progress.decrease or fall > 1e-3 * abs(f):
            return False
        with np.errstate(all="ignore"):
            move = driver.trial.x - driver.current.x
            return driver.space.largest_ratio(move, termination.criteria.longest_steps) > 0.1

    def tell(self, f: float, curvature: Vector | None) -> bool:
        """`Driver.tell_gradient` for a gradient from differences, with the second differences.

        Without those it is rough, and no verdict will rest on it.
        """
        self._termination.criteria.estimated, self._driver.trial.curvature = True, curvature
        return self._driver.tell_gradient(f)

    def tell_noise(self, level: float) -> None:
        """The noise in f at x, as refining has measured it."""
        termination, f = self._termination, self._driver.current.f
        noise = termination.noise
        if noise.record(level, f) and termination.progress.decrease < noise.allowance(f):
            self._driver.matrix.reset()  # no step has been real, so neither is any pair
