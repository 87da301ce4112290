"""The quadratic program whose solution is the step:

    minimize   g'd + d'B d / 2 + sum(price * violation of lower <= J d <= upper)
    with       low <= d <= high

A row with a finite price is *elastic*, so that there is a solution whatever the rows are. One with
an infinite price is *hard*.
"""

from __future__ import annotations

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.kkt import Move, Systems

VIOLATED = 2
"""The state of a row beyond its upper limit. That of a row or a variable at that limit is 1, and
of a free one 0. The lower side has the negatives."""
ROUNDING = 1e-14
"""That of a solve. Rows count as dependent if they are so to its square root."""
EXACT = 1e-12
"""If a row is hard, all limits hold to this share of the step's length."""


class Program:
    """It is scaled as its `systems` are, which hold B and J."""

    def __init__(
        self, systems: Systems, low: Array, high: Array, shares: Array, rounding: Array
    ) -> None:
        """A row may miss by its share of the step's length, and by its rounding."""
        self.systems, self.low, self.high = systems, low, high
        self.shares, self.rounding = shares, rounding

    def pose(self, g: Array, lower: Array, upper: Array, price: Array) -> None:
        """Set what changes from one solve to the next."""
        self.g, self.lower, self.upper, self.price = g, lower, upper, price


class Solution(Move):
    def __init__(
        self, d: Array, multipliers: Array, Bd: Array, variables: Array, rows: Array
    ) -> None:
        """The last two have the state of each."""
        self.d, self.multipliers, self.Bd = d, multipliers, Bd
        self.variables, self.rows = variables, rows


def no_guess(n: int, m: int) -> Solution:
    zeros = [arrays.zeros(length) for length in (n, m, n, n, m)]
    return Solution(*zeros)
