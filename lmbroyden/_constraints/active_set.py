"""A `Program` by active sets, from the set of the last step.

Each round solves with the limits of the set held as equations. At first it then frees all that pull
away from their limit and holds all that have crossed one, which is the primal-dual method of
Hintermüller, Ito and Kunisch. That mostly ends in a round or two, but can cycle, or hold limits
that contradict each other. From then on the rounds are *monotone*, as Goldfarb and Idnani's are:
the multipliers move only until the first of them reaches zero or its price, and no limit is added
until they have arrived. So the dual objective never falls.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._constraints import arrays, program
from lmbroyden._constraints.kkt import Move
from lmbroyden._constraints.program import Program, Solution

raw, flags = arrays.raw, arrays.flags
VIOLATED, ROUNDING, EXACT = program.VIOLATED, program.ROUNDING, program.EXACT

INEXACT = 1e-7
"""Unless a row is hard, limits hold to this share of the step's length. So do the multipliers'
signs. The next step makes up for it."""
EXCESS = 12
"""No more limits than variables can be independent. A first guess may hold twice as many and this
number, since most often they are redundant. Thousands would only make a huge system."""


class ActiveSets:
    def __init__(self, posed: Program, guess: Solution, known: Array) -> None:
        """It takes the states of the `guess`, and `known` multipliers of the rows."""
        self._program, self._n, self._m = posed, posed.systems.n, posed.systems.m
        self._variables = _possible(guess.variables, posed.low, posed.high)
        self._rows = _possible(guess.rows, posed.lower, posed.upper)
        self._known = known
        """Where active limits depend on each other, their multipliers stay near these."""
        self._pulls, self._multipliers = arrays.zeros(self._n), arrays.zeros(self._m)
        """Those of the bounds and of the rows, as far as they have come. Their signs are right."""
        self._share = EXACT if arrays.largest(posed.price) == math.inf else INEXACT
        self.nearest: Move | None = None
        """That of the round which kept to its rows and called for the fewest changes."""

    def solve(self, rounds: int) -> Solution | None:
        """None if it would take more rounds than that."""
        n = self._n
        is_monotone, last, before_last, fewest = False, math.inf, math.inf, math.inf
        for done in range(rounds):
            try:
                move = self._minimize()
            except np.linalg.LinAlgError:
                return None
            pulls, Jd = self._pulls_at(move), arrays.times(self._program.systems.J, move.d)
            tolerances = self._tolerances(move)
            is_met = self._meets_rows(Jd, tolerances)
            is_monotone = is_monotone or not is_met
            reaches = self._reaches(move, pulls)
            blocked, reach = _blocked(reaches)
            if not (is_met or blocked):
                return None
            changes = blocked
            if not (is_monotone and blocked):
                changes += self._hold_crossed(
                    move, Jd, tolerances, n if is_monotone else 2 * n + EXCESS
                )
            if not changes:
                return Solution(move.d, move.multipliers, move.Bd, self._variables, self._rows)
            if is_met and changes < fewest:
                self.nearest, fewest = move, changes
            if is_monotone and blocked > rounds - done:
                return None
            self._advance(move, pulls, reaches, reach if is_monotone else 1.0)
            is_monotone = is_monotone or changes >= before_last
            last, before_last = changes, last
            if is_monotone:
                self._known = self._multipliers
        return None

    def _minimize(self) -> Move:
        posed = self._program
        pinned, given = arrays.mask(self._n), arrays.zeros(self._n)
        is_pinned, end, state = flags(pinned), raw(given), raw(self._variables)
        low, high = raw(posed.low), raw(posed.high)
        for j in range(self._n):
            if state[j]:
                is_pinned[j], end[j] = True, low[j] if state[j] < 0 else high[j]

        active, b, base = arrays.mask(self._m), arrays.zeros(self._m), arrays.zeros(self._m)
        is_active, end, multiplier, state = flags(active), raw(b), raw(base), raw(self._rows)
        lower, upper, price = raw(posed.lower), raw(posed.upper), raw(posed.price)
        known = raw(self._known)
        for i in range(self._m):
            if abs(state[i]) == VIOLATED:
                multiplier[i] = _sign(state[i]) * price[i]
            elif state[i]:
                is_active[i], multiplier[i] = True, known[i]
                end[i] = lower[i] if state[i] < 0 else upper[i]

        slope = arrays.plus(posed.g, arrays.transposed_times(posed.systems.J, base))
        system, r = posed.systems.holding(pinned, active), arrays.multiple(-1, slope)
        move = system.solve(r, b, given if arrays.has_any(given) else None, 1)
        move.multipliers = arrays.plus(move.multipliers, base)
        return move

    def _pulls_at(self, move: Move) -> Array:
        """The multipliers of the bounds that are held. One within its error of zero is zero."""
        pulls = arrays.transposed_times(self._program.systems.J, move.multipliers)
        pull, g, Bd, state = raw(pulls), raw(self._program.g), raw(move.Bd), raw(self._variables)
        least = INEXACT * arrays.largest(move.Bd)
        for j in range(self._n):
            error = least + ROUNDING * (abs(g[j]) + abs(pull[j]))
            pull[j] = -state[j] * (g[j] + Bd[j] + pull[j])
            if -error <= pull[j] < 0:
                pull[j] = 0
        return pulls

    def _tolerances(self, move: Move) -> Array:
        """By how much each row may miss."""
        tolerances, length = arrays.zeros(self._m), arrays.largest(move.d)
        tolerance, share = raw(tolerances), raw(self._program.shares)
        rounding = raw(self._program.rounding)
        for i in range(self._m):
            tolerance[i] = max(share[i], self._share) * length + rounding[i] / 2
        return tolerances

    def _meets_rows(self, products: Array, tolerances: Array) -> bool:
        Jd, tolerance, state = raw(products), raw(tolerances), raw(self._rows)
        lower, upper = raw(self._program.lower), raw(self._program.upper)
        for i in range(self._m):
            miss = Jd[i] - (lower[i] if state[i] < 0 else upper[i])
            if abs(state[i]) == 1 and not abs(miss) <= tolerance[i]:
                return False
        return True

    def _reaches(self, move: Move, pulls: Array) -> Array:
        """For each variable and then each row, the share of the way to its new multiplier at which
        that leaves its range. It is infinite if that stays inside."""
        posed, n, reaches = self._program, self._n, arrays.zeros(self._n + self._m)
        reach, old, new = raw(reaches), raw(self._pulls), raw(pulls)
        lower, upper = raw(posed.low), raw(posed.high)
        for j in range(n):
            is_wrong = new[j] < 0 and lower[j] != upper[j]
            reach[j] = old[j] / (old[j] - new[j]) if is_wrong else math.inf
        old, new, state = raw(self._multipliers), raw(move.multipliers), raw(self._rows)
        lower, upper, price = raw(posed.lower), raw(posed.upper), raw(posed.price)
        least = INEXACT * arrays.largest(move.Bd) + ROUNDING * arrays.largest(move.multipliers)
        for i in range(self._m):
            reach[n + i] = math.inf
            if abs(state[i]) != 1:
                continue
            if lower[i] != upper[i] and state[i] * new[i] < -least:
                reach[n + i] = old[i] / (old[i] - new[i])
            elif abs(new[i]) > price[i]:
                reach[n + i] = (_sign(new[i]) * price[i] - old[i]) / (new[i] - old[i])
        return reaches

    def _advance(self, move: Move, pulls: Array, reaches: Array, t: float) -> None:
        """Move the multipliers that share of the way, and let go what leaves its range by then."""
        posed, n, reach = self._program, self._n, raw(reaches)
        pull, new, state = raw(self._pulls), raw(pulls), raw(self._variables)
        for j in range(n):
            pull[j] = max(pull[j] + t * (new[j] - pull[j]), 0.0)
            if reach[j] <= t:
                state[j] = pull[j] = 0
        multiplier, new, state = raw(self._multipliers), raw(move.multipliers), raw(self._rows)
        lower, upper, price = raw(posed.lower), raw(posed.upper), raw(posed.price)
        for i in range(self._m):
            is_wrong = lower[i] != upper[i] and state[i] * new[i] < 0
            multiplier[i] += t * (new[i] - multiplier[i])
            if reach[n + i] <= t:
                state[i] = 0.0 if is_wrong else VIOLATED * _sign(new[i])
                multiplier[i] = 0.0 if is_wrong else _sign(new[i]) * price[i]
            elif lower[i] != upper[i] and state[i] * multiplier[i] < 0:
                multiplier[i] = 0

    def _hold_crossed(self, move: Move, products: Array, tolerances: Array, most: int) -> int:
        """Hold what has crossed a limit, from either side. Returns how many have.

        If more than `most` would then be held, it holds only the worst.
        """
        posed, n, held = self._program, self._n, 0
        depths, tolerance = arrays.zeros(n + self._m), raw(tolerances)
        depth, d, Jd = raw(depths), raw(move.d), raw(products)
        variable, low, high = raw(self._variables), raw(posed.low), raw(posed.high)
        row, lower, upper = raw(self._rows), raw(posed.lower), raw(posed.upper)
        least = self._share * arrays.largest(move.d)
        for j in range(n):
            held += variable[j] != 0
            if not variable[j]:
                depth[j] = _beyond(d[j], low[j], high[j], least)
        for i in range(self._m):
            held += abs(row[i]) == 1
            if not row[i]:
                depth[n + i] = _beyond(Jd[i], lower[i], upper[i], tolerance[i])
            elif abs(row[i]) == VIOLATED:
                miss = Jd[i] - (lower[i] if row[i] < 0 else upper[i])
                depth[n + i] = -miss if row[i] * miss < -tolerance[i] else 0.0
        crossed = 0
        for j in range(n + self._m):
            crossed += depth[j] != 0
        worst = arrays.largest(depths) if held + crossed > most else 0.0
        for j in range(n):
            if depth[j] and abs(depth[j]) >= worst:
                variable[j] = _sign(depth[j])
        for i in range(self._m):
            if depth[n + i] and abs(depth[n + i]) >= worst:
                row[i] = 1.0 if lower[i] == upper[i] else _sign(depth[n + i])
        return crossed


def _blocked(reaches: Array) -> tuple[int, float]:
    """How many multipliers would leave their range; and the share of the way that all can go."""
    reach, count, nearest = raw(reaches), 0, 1.0
    for i in range(len(reaches)):
        if reach[i] <= 1:
            count, nearest = count + 1, min(nearest, reach[i])
    return count, nearest


def _sign(value: float) -> float:
    return 1.0 if value > 0 else -1.0 if value < 0 else 0.0


def _beyond(value: float, lower: float, upper: float, tolerance: float) -> float:
    """How far it is above the one limit, or if negative below the other; 0 within the tolerance."""
    if value > upper + tolerance:
        return value - upper
    return value - lower if value < lower - tolerance else 0.0


def _possible(states: Array, low: Array, high: Array) -> Array:
    """The sides of those states, but nothing is held at an open side, and an equality always is."""
    sides = arrays.zeros(len(low))
    side, state, lower, upper = raw(sides), raw(states), raw(low), raw(high)
    for i in range(len(low)):
        if lower[i] == upper[i]:
            side[i] = 1
        elif lower[i] > -math.inf if state[i] < 0 else upper[i] < math.inf:
            side[i] = _sign(state[i])
    return sides
