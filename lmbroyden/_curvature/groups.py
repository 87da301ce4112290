"""The pattern of a Hessian by group testing, for meshes and graphs in any numbering.

In each round the variables are dealt at random into groups, and one group moves at a time. Three
facts rule out a candidate j for row i:

- If gradient entry i does not change, it has no neighbour in that group. Griewank and Mitev probe
  to the same end.
- If it changes alike, bit for bit, in two rounds, the same neighbours have moved, since a variable
  always takes the same step. So j is in both of those groups, or in neither.
- The pattern is symmetric, so i must pass as a candidate for row j too.

A *hub* has so many neighbours that it responds to nearly every group. Its couplings to ordinary
variables are found from their end. Those between hubs take another search, among the hubs alone.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._matrix.sparse.pattern import Indices, Mask

GROUPS_PER_ENTRY = 1.3
"""A row then responds to about half the groups, which is when a probe tells most about it."""
FALSE_ENTRIES = 1.0
"""How many false candidates a row may keep. Measuring them is then cheaper than another round."""
MOST_ROUNDS = 16
"""Each takes one bit of a uint16 in `Rounds`."""
HUB_SHARE = 0.85
"""A hub responds to more than this share of the groups, so a round rules out almost nothing."""
HUB_PRICE = 40
"""The price rises by this times the share of hubs. It is fitted to crossed random effects."""
MOST_TWINS = 2
"""Variables that were in the same group in every round cannot rule each other out."""
CHUNK = 200_000
"""About how many candidates are held at a time."""


def width_for(degree: float) -> int:
    """How many groups a round has, if rows have about that many entries."""
    return max(math.ceil(GROUPS_PER_ENTRY * degree), 3)


def expected_cost(m: int, degree: float, is_noisy: bool) -> tuple[float, float]:
    """The probes of all the rounds among m variables, and the passes of the search.

    With noise no two changes are alike, so a round rules out less, and gives no entries. And each
    move takes a projection.
    """
    if is_noisy:
        probes = math.ceil(math.log(m, 3) + 2) * width_for(degree)
        return probes, 40 * m**1.72 + 150 * m * probes
    rounds = 1 + math.log(m, 30) if degree > 3 else math.log(m, 5)
    return math.ceil(rounds) * width_for(degree), 200 * degree * m * m**0.25


class Rounds:
    """The rounds so far, among m variables."""

    def __init__(self, m: int, degree: float) -> None:
        self.m, self.width = m, width_for(degree)
        """The width is that of the next round."""
        self._groups: list[Indices] = []
        self._changes: list[Array] = []
        """With a row for each group."""
        self._responses: list[Mask] = []
        self._echoes: list[Indices] = []
        """For each change, the other rounds in which that row had the same one, as bits."""
        self._has_echoes = False
        self._pass_rates = np.ones(m)
        """For each row, the product over the rounds of the share of groups that it responded to."""
        self.is_hub: Mask = np.zeros(m, bool)

    def __len__(self) -> int:
        return len(self._groups)

    def add(self, groups: Indices, changes: Array) -> None:
        """`changes[k, i]` is that of gradient entry i when group k moved."""
        # Numbers of few digits, as float32 gives, are often equal by chance.
        digits = np.frexp(changes)[0] * 2.0**14
        telling = np.where(digits != np.rint(digits), changes, np.nan)
        echoes = np.zeros(changes.shape, np.uint16)
        for earlier, old in enumerate(self._changes):
            for group in range(self.width):
                if (equal := old == telling[group]).any():
                    self._echoes[earlier] |= equal * np.uint16(1 << len(self))
                    echoes[group] |= equal.any(axis=0) * np.uint16(1 << earlier)
        self._groups.append(groups)
        self._changes.append(changes)
        self._echoes.append(echoes)
        self._has_echoes |= bool(echoes.any())
        self._responses.append(np.ascontiguousarray(changes.T != 0))
        shares = (changes != 0).mean(axis=0)
        self._pass_rates *= shares
        self.is_hub = self._pass_rates > HUB_SHARE ** len(self)
        # A few hubs may all be candidates for each other. If most rows seem so, groups are too big.
        self.is_hub &= self.width < self.is_hub.sum() < self.m / 2
        # The share of groups that a row responds to shows its degree better than the sample did.
        share = min(float(np.mean(shares)), 0.95)
        self.width = width_for(math.log1p(-share) / math.log1p(-1 / self.width))

    def probes_left(self, is_noisy: bool) -> float:
        """As the first rounds show it. After those, only the next round is weighed."""
        if not 0 < len(self) <= 2:
            return self.width
        whole = expected_cost(self.m, self.width / GROUPS_PER_ENTRY, is_noisy)[0]
        by_chance = math.prod(each.mean() ** each.shape[1] for each in self._responses)
        hubs = max(np.mean(self._pass_rates == 1) - by_chance, 0.0)
        return float(whole * (1 + HUB_PRICE * hubs) - len(self) * self.width)

    def _allows(self, rows: Indices, groups: list[Indices], first: int = 0) -> Mask:
        """Whether a variable in those groups, one for each round, may be a neighbour of each row.

        The rounds before `first` are known to allow it.
        """
        places = [each * self.m + rows for each in groups]
        changes = [self._changes[k].take(at) for k, at in enumerate(places)]
        echoes = [self._echoes[k].take(at) for k, at in enumerate(places)]
        passes = np.ones(len(rows), bool)
        for k in range(first, len(groups)):
            passes &= changes[k] != 0
            for earlier in range(k * self._has_echoes):
                is_tied = (echoes[k] & 1 << earlier) | (echoes[earlier] & 1 << k)
                passes &= (is_tied == 0) | (changes[k] == changes[earlier])
        return passes

    def _bits(self) -> tuple[Indices, Indices]:
        """For each variable, the probes that moved it, and those that it did not respond to.

        A row holds 64 probes, the latest first.
        """
        rounds = zip(self._groups, self._changes, strict=True)
        moved = np.hstack([groups[:, None] == np.arange(len(each)) for groups, each in rounds])
        return _words(moved[:, ::-1]), _words(~np.hstack(self._responses)[:, ::-1])

    def _mutual(
        self, i: Indices, j: Indices, moved: Indices, silent: Indices
    ) -> tuple[Indices, Indices]:
        """The pairs that pass from both ends. Most fall to the first fact, which is cheap."""
        for moves, silences in zip(moved, silent, strict=True):
            for _ in range(2):
                kept = np.flatnonzero(silences.take(j) & moves.take(i) == 0)
                i, j = j.take(kept), i.take(kept)
        for _ in range(2 * self._has_echoes):
            kept = np.flatnonzero(self._allows(i, [groups[j] for groups in self._groups]))
            i, j = j[kept], i[kept]
        return i, j

    def are_enough(self, random: np.random.Generator) -> bool:
        """Judged by how often a row allows a variable whose groups are made up."""
        widths = [len(changes) for changes in self._changes]
        if self.m > MOST_TWINS * math.prod(widths):
            return False
        ordinary = np.flatnonzero(~self.is_hub)
        rows = random.choice(ordinary, 2000 + 50 * math.isqrt(self.m))
        rate = self._allows(rows, [random.integers(k, size=len(rows)) for k in widths]).mean()
        false = len(ordinary) * rate * (len(ordinary) * rate + 2 * self.is_hub.sum())
        return bool(false <= FALSE_ENTRIES * self.m)

    def candidates(self) -> tuple[Indices, Indices]:
        """The pairs that no probe has ruled out, each once, but for those of two hubs.

        The first rounds sort the variables into cells, one for each sequence of groups. A row's
        candidates are in the cells that pass, which are found a round at a time.
        """
        m, widths = self.m, [len(changes) for changes in self._changes]
        widths = widths[: max(int(np.sum(np.cumprod(np.array(widths, float)) <= 4 * m)), 1)]
        cell = np.ravel_multi_index(tuple(self._groups[: len(widths)]), widths)
        members, counts = np.argsort(cell), np.bincount(cell, minlength=math.prod(widths))
        starts = np.cumsum(counts) - counts
        responded = self._responses[: len(widths)]
        # Each pair is sought from its end that responded less.
        rank = np.argsort(np.argsort(self._pass_rates, kind="stable"))
        ordinary, bits, found = np.flatnonzero(~self.is_hub), self._bits(), []
        loads = m * np.prod([each.mean(axis=1) for each in responded], axis=0)[ordinary]
        for rows in np.split(ordinary, np.flatnonzero(np.diff(np.cumsum(loads) // CHUNK)) + 1):
            cells, groups = np.zeros(len(rows), int), list[Indices]()
            for k, width in enumerate(widths):
                parents, group = np.divmod(np.flatnonzero(responded[k].take(rows, axis=0)), width)
                rows, cells = rows[parents], cells[parents] * width + group
                if self._has_echoes:
                    groups = [*(each[parents] for each in groups), group]
                    kept = np.flatnonzero(self._allows(rows, groups, k))
                    rows, cells, groups = rows[kept], cells[kept], [each[kept] for each in groups]
            sizes = counts[cells]
            places = np.repeat(starts[cells] - np.cumsum(sizes) + sizes, sizes)
            i, j = np.repeat(rows, sizes), members[places + np.arange(len(places))]
            kept = np.flatnonzero(rank[i] < rank[j])
            found.append(self._mutual(i[kept], j[kept], *bits))
        first, second = map(np.concatenate, zip(*found, strict=True))
        return first, second


def _words(flags: Mask) -> Indices:
    """Column i has the flags of row i as the bits of its entries."""
    padded = np.zeros((len(flags), 64 * math.ceil(flags.shape[1] / 64)), bool)
    padded[:, : flags.shape[1]] = flags
    return np.ascontiguousarray(np.packbits(padded, axis=1).view(np.uint64).T)
