"""What the minimizer asks of its matrix. To add a kind of storage, subclass `Storage`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from lmbroyden._fields.entries import Entries
from lmbroyden._matrix.initial.sources import Source
from lmbroyden._matrix.window import RollingWindow
from lmbroyden._policies import Rule
from lmbroyden._vectors.space import Vector

DEFINITE_MARGIN = 1e-8
"""The least 1 + a phi, which is 0 at the critical phi and 1 for BFGS. Half the digits of the
update's inverse survive a division by it."""


class Secant:
    """The pair that a step gave, and what the matrix may reuse of that step."""

    def __init__(self) -> None:
        self.s: Vector = None
        self.y: Vector = None
        self.t = math.nan
        """s = t d for the matrix's own last direction d; NaN if the step was any other."""
        self.whole_change = True
        """Whether y is the new gradient, as the matrix is given it, less the last one."""
        self.same_face = True
        """Whether every variable that moved in the pair before has moved in this one."""
        self.at_bounds = False
        """Whether some variable is held at a bound, at either end of the step."""


class Storage:
    """A positive definite approximation H of the inverse Hessian, and the gradient it acts on."""

    def __init__(self, source: Source, rules: tuple[Rule, ...]) -> None:
        self.space, self.rules = source.matrix.space, rules
        self.learns = not source.has_scale
        """Whether B0 takes its scale from the pairs, so has none before the first."""
        self.runs_in_kernels = False
        """Whether all its arithmetic is that of the passes of `space` and of `dense`."""
        self.count = 0
        """How many pairs are stored."""
        self.h: Vector | None = None
        """`Source.h`."""
        self.phi = self.tau = math.nan
        """What the newest pair was given."""
        self.held = 0
        """How many pairs had their phi replaced by BFGS's."""

    def is_scaled(self) -> bool:
        """Whether the length of a direction means anything."""
        return self.count > 0 or not self.learns

    def damp_overshoots(self, t: float) -> bool:
        """Hear that the best step has lately been about t d. Returns whether that changed H."""
        return False

    def move_to(self, x: Vector, secant: Secant | None) -> bool:
        """Hear of a new point, and of any step to it. Returns whether that pair is still wanted."""
        return True

    def set_gradient(self, g: Vector) -> None:
        """Take up a gradient that no step led to."""
        raise NotImplementedError

    def update(self, secant: Secant, g: Vector, iteration: int) -> int:
        """Take a pair, which it may overwrite, and the gradient after it.

        Returns `KEPT`, `CORRECTED` or `SKIPPED`.
        """
        raise NotImplementedError

    def direction(self, g: Vector, d: Vector) -> float:
        """Write d = -H g for the gradient last given, and return g'd."""
        raise NotImplementedError

    def solve(self, v: Vector, out: Vector) -> None:
        """Write out = H v, and leave the matrix and its last direction as they are."""
        raise NotImplementedError

    def reset(self, h: Vector | None = None) -> None:
        """Forget all that was learned. `set_gradient` must follow.

        If B0 is a learned diagonal, it starts again from the inverse of `h`, which is overwritten.
        """
        raise NotImplementedError

    def snapshot(self, final: bool) -> Callable[[], RollingWindow]:
        """Makes, on demand, the matrix as it is now as a window on the host, with no Gram matrix.

        If `final`, the run is over and nothing need be copied.
        """
        raise NotImplementedError

    def release(self) -> None:
        """Free the memory. No other method may follow."""

    def learn_scale(self) -> None:
        """Let a fixed B0 keep its shape only, and take its scale from each pair."""
        raise NotImplementedError

    def save(self) -> dict[str, Any]:
        """The stored entries, with `options.initial`. The arrays may be the matrix's own."""
        raise NotImplementedError

    def load(self, entries: Entries) -> None:
        raise NotImplementedError
