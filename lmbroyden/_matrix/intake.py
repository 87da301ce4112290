"""Taking a pair into a window: propose, check, then commit."""

from __future__ import annotations

import copy
import enum
import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._matrix.compact import CompactForm
from lmbroyden._matrix.diagonal import DiagonalEstimate
from lmbroyden._matrix.initial import Diagonal
from lmbroyden._matrix.recursion import KIND, SR1_TOLERANCE, UNDEFINED
from lmbroyden._matrix.window import Window
from lmbroyden._policies import Rule

CURVATURE_TOLERANCE = 1e-12
"""B0 learns from a pair only if the cosine of s and y, in B0's metric, exceeds this."""


class Outcome(enum.StrEnum):
    """What became of a pair: a string that is true only if the pair was kept."""

    KEPT = "kept"
    ZERO_STEP = "zero step"
    NOT_FINITE = "not finite"
    """s or y holds NaN or inf, or their inner products overflow."""
    UNDEFINED = "undefined update"
    """A denominator of the update vanishes, or the policy's phi or tau is unusable."""
    BREAKDOWN = "breakdown"
    """The update leaves the range of floating point, even with no other pair in the window."""

    def __bool__(self) -> bool:
        return self is Outcome.KEPT


def settle(window: Window) -> None:
    """Rebuild, shedding the oldest pairs for as long as the recursion breaks down."""
    while not window.rebuild():
        window.drop(1)


def propose(window: Window, *, own_rows: bool) -> Window:
    """A copy of `window` to try a pair on. It shares the rows and B0, unless it must own them."""
    trial = copy.copy(window)
    if trial.margin:
        trial.margin = 0.0
        trial = copy.copy(trial)  # the recursion reads the margin when it is made
    if own_rows:
        trial.rows = window.rows.copy()
        if isinstance(window.initial, Diagonal):
            trial.initial = Diagonal(window.space, window.initial.inverse_diagonal.copy())
    return trial


def push(
    trial: Window, s: Array, y: Array, rule: Rule, arrival: int, learn: bool | DiagonalEstimate
) -> Outcome:
    """Add a pair to `trial`. Unless it is kept, the rows it overwrote are put back.

    `learn` is False for a fixed B0, True for a learned scalar, or the estimate of a diagonal.
    """
    if not (np.isfinite(s).all() and np.isfinite(y).all()):
        return Outcome.NOT_FINITE
    if not s.any():
        return Outcome.ZERO_STEP
    slot = trial.vacate()
    rows = trial.rows[2 * slot : 2 * slot + 2]
    evicted, outcome = rows.copy(), None
    try:
        trial.admit(slot, rule, arrival)
        learned = _write(trial, slot, s, y, learn)
        outcome = _judge(trial, s, y, learned)
    finally:  # a policy or an operator B0 may raise
        if not outcome:
            rows[:] = evicted
    return outcome


def _write(trial: Window, slot: int, s: Array, y: Array, learn: bool | DiagonalEstimate) -> bool:
    """Store the pair and its inner products. Returns whether B0 learned from it."""
    i, j, work = 2 * slot, 2 * slot + 1, trial.space.zeros()
    trial.rows[i] = s
    trial.rows[j] = trial.initial.solve(y, work)
    trial.measure(i, work)
    trial.set_products(j, trial.project(y))

    gram = trial.gram
    sy = float(gram[i, j])
    if not (learn and sy > CURVATURE_TOLERANCE * np.sqrt(gram[i, i]) * np.sqrt(gram[j, j]) > 0):
        return False
    if isinstance(learn, DiagonalEstimate):
        learn.add(trial.rows[i], np.ascontiguousarray(y), sy)
        learn.install(trial, [work, trial.space.zeros()])
    trial.gamma = float(gram[j, j]) / sy
    return True


def _judge(trial: Window, s: Array, y: Array, learned: bool) -> Outcome:
    live = [2 * slot + side for slot in trial.slots for side in (0, 1)]
    if not (np.isfinite(trial.gram[np.ix_(live, live)]).all() and 0 < trial.gamma < math.inf):
        return Outcome.NOT_FINITE
    settle(trial)
    if not trial.count:
        return Outcome.BREAKDOWN
    if trial.recursion.record[trial.count - 1, KIND] != UNDEFINED:
        return Outcome.KEPT
    # When y is parallel to s, the B0 learned from them already maps s to y, and SR1 is 0 / 0.
    # Refusing that pair would unlearn B0 as well, every time.
    if learned:
        miss = CompactForm(trial).times(s[None])[0] - y
        if abs(miss).max() <= math.sqrt(SR1_TOLERANCE) * abs(y).max():
            return Outcome.KEPT
    return Outcome.UNDEFINED
