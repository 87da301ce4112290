"""Where the Hessian has entries.

1. *Sample* a few columns by unit probes. If they are full, the Hessian is dense. A row that several
   of them touch is a shared parameter's, or a hub's, and gets a unit probe too.
2. *Guess* that all rows have the offsets that the sample shares: a stencil.
3. If it shares none, *search* by group testing: see `groups.py`.
"""

from __future__ import annotations

import math

import numpy as np

from lmbroyden._curvature import groups
from lmbroyden._curvature.probes import NoHessian, Prober, Probes, spread
from lmbroyden._matrix.sparse.pattern import Indices, Mask, Sparsity, quantile

LEAST_SAMPLE = 3
"""The unit probes before a guess: the fewest that tell a shared offset from a shared row."""
MOST_SAMPLE = 8
"""Their limit while the guess is in doubt. Many more would cost as much as a search."""
UNSEEN = 0.1
"""A stencil is guessed if it would miss at most this share of the entries, which a repair adds."""
HOPELESS = 0.7
"""If it would miss more than this, further unit probes would not change that."""
WIDESPREAD = 0.1
"""If more than this share of the rows are wrong, it is the stencil itself that lacks something."""
HUB_PROBE = 0.2
"""The share of ordinary rows that respond to a probe for hubs. A hub has 20 times their degree."""
LEAST_HUB_DEGREE = 8
"""Where ordinary rows are shorter than this, a whole round costs little more than those probes."""


class PatternSearch:
    def __init__(self, prober: Prober) -> None:
        self._prober = prober
        self.has_searched = False
        self.stencils: list[tuple[Indices, Indices]] = []
        """The places that were guessed. Unlike a search's, they stay if they measure zero."""

    def extend(
        self, pattern: Sparsity | None, suspects: Indices, may_guess: bool
    ) -> Probes[Sparsity]:
        """The pattern with what it lacks among the `suspects`, or itself if that is nothing."""
        prober = self._prober
        is_suspect = np.zeros(prober.n, bool)
        is_suspect[suspects] = True
        offsets, shared = yield from self._sample(is_suspect, may_guess, pattern is None)
        seen = {column: prober.rows(column) for column in prober.columns}
        places = [(rows, np.full(len(rows), column)) for column, rows in seen.items()]
        if pattern is not None and not shared and pattern.has(*_merged(places)):
            return pattern
        is_suspect[list(seen)] = False
        if is_suspect.sum() > 1 and offsets:
            if may_guess and _unseen_share(offsets) <= UNSEEN:
                # What a few rows lack is theirs alone, as at a periodic edge. What many lack was
                # zero where it was first looked for, and will soon be needed everywhere.
                is_wide = len(suspects) > WIDESPREAD * prober.n
                stencil = np.flatnonzero(_sightings(offsets))
                places.append(self._repeat(stencil, prober.movable if is_wide else is_suspect))
                self.stencils.append(places[-1])
            else:
                among = np.flatnonzero(is_suspect)
                places.append((yield from self._search(among, _degree(offsets), len(shared))))
        for row in shared:  # last, since a search may yet be given up
            yield from prober.unit_probe(row)
            places.append((rows := prober.rows(row), np.full(len(rows), row)))
        rows, columns = _merged(places)
        return (
            Sparsity(prober.n, rows, columns) if pattern is None else pattern.joined(rows, columns)
        )

    def _sample(
        self, is_suspect: Mask, may_guess: bool, is_first: bool
    ) -> Probes[tuple[list[Indices], list[int]]]:
        """Give unit probes to some of the suspects. Returns the offsets of each to the others.

        It also returns the shared parameters that it has met, which are then no suspects.
        """
        prober = self._prober
        suspects, probed = np.flatnonzero(is_suspect), []
        offsets: list[Indices] = []
        shared: list[int] = []
        for k in range(MOST_SAMPLE):
            column = spread(suspects, k)
            yield from prober.unit_probe(column)
            probed += [column] * (column not in probed)
            if is_first:
                prober.detect_noise(probed)
            sample = {
                j: rows for j in probed if len(rows := prober.rows(j)) <= prober.dense_entries
            }
            if is_first and 2 * len(sample) < len(probed):
                raise NoHessian("dense")
            if k + 1 < LEAST_SAMPLE:
                continue
            touched = np.concatenate([suspects[:0], *sample.values()])
            touches = np.bincount(touched, minlength=prober.n)
            is_shared = (touches >= LEAST_SAMPLE) & is_suspect
            shared += dict.fromkeys(touched[is_shared[touched]].tolist())
            is_suspect[shared] = False
            offsets = _offsets(sample, is_suspect)
            if k + 1 == LEAST_SAMPLE and _unseen_share(offsets) > UNSEEN:
                twice = int(np.count_nonzero(touches > 1))
                shared += yield from self._hubs(is_suspect, _degree(offsets), twice)
                is_suspect[shared] = False
                offsets = _offsets(sample, is_suspect)
            is_in_doubt = may_guess and UNSEEN < _unseen_share(offsets) < HOPELESS
            if not is_in_doubt or _degree(offsets) > prober.budget.probes:  # then none would do
                break
        prober.afford(len(shared), 0)
        return offsets, shared

    def _hubs(self, is_suspect: Mask, degree: float, twice: int) -> Probes[list[int]]:
        """The rows that respond to each of a few small groups: each is worth a unit probe.

        They are looked for if the sample touched rows `twice` far more often than chance would.
        """
        prober = self._prober
        among = np.flatnonzero(is_suspect)
        m, size = len(among), int(HUB_PROBE * len(among) / degree)
        is_chance = twice <= max(10 * degree**2 / m, 1)
        if is_chance or prober.is_noisy or size < 2 or degree < LEAST_HUB_DEGREE:
            return []
        count, hubs = math.ceil(-math.log(m) / math.log(HUB_PROBE)), among
        prober.afford(count + twice, 0)
        for _ in range(count):
            change = yield from prober.group_probe(prober.random.choice(among, size, replace=False))
            hubs = hubs[change[hubs] != 0]
        return list(hubs.tolist())

    def _repeat(self, stencil: Indices, among: Mask) -> tuple[Indices, Indices]:
        """The places that those positive offsets lead to, from each of those rows to another."""
        prober = self._prober
        entries = (2 * len(stencil) + 1) * int(among.sum())
        prober.afford(2 * len(stencil) + 2, prober.rough_cost(entries, stencil.max(initial=0)))
        rows = [np.flatnonzero(among[:-offset] & among[offset:]) for offset in stencil]
        columns = [each + offset for each, offset in zip(rows, stencil, strict=True)]
        return np.concatenate([stencil[:0], *rows]), np.concatenate([stencil[:0], *columns])

    def _search(
        self, among: Indices, degree: float, besides: int = 0
    ) -> Probes[tuple[Indices, Indices]]:
        prober = self._prober
        m = len(among)
        self._afford_search(m, degree, besides)
        if m <= groups.expected_cost(m, degree, prober.is_noisy)[0]:
            return np.repeat(among, m), np.tile(among, m)
        yield from prober.sample_noise(among, MOST_SAMPLE)
        rounds, self.has_searched = groups.Rounds(m, degree), True
        while not (len(rounds) and rounds.are_enough(prober.random)):
            if len(rounds) == groups.MOST_ROUNDS:
                raise NoHessian("inconsistent")
            # The rounds so far show the degrees better than the sample did.
            prober.afford(rounds.probes_left(prober.is_noisy), 0)
            dealt = prober.random.permutation(m) % rounds.width
            changes = np.empty((rounds.width, m))
            for group in range(rounds.width):
                changes[group] = (yield from prober.group_probe(among[dealt == group]))[among]
            rounds.add(dealt, changes)
        rows, columns = rounds.candidates()
        places = [(among[rows], among[columns])]
        if rounds.is_hub.any():
            hubs = among[rounds.is_hub]
            yield from prober.unit_probe(hub := spread(hubs, 0))
            degree = 1 + len(np.intersect1d(prober.rows(hub), hubs))
            places.append((yield from self._search(hubs, degree)))
        return _merged(places)

    def _afford_search(self, m: int, degree: float, besides: int = 0) -> None:
        prober = self._prober
        probes, passes = groups.expected_cost(m, degree, prober.is_noisy)
        if m <= probes:
            prober.afford(m + besides, 0)
        else:
            prober.afford(probes + degree + besides, passes + prober.rough_cost(degree * m, m))


def _offsets(sample: dict[int, Indices], is_suspect: Mask) -> list[Indices]:
    return [rows[is_suspect[rows]] - column for column, rows in sample.items()]


def _degree(offsets: list[Indices]) -> float:
    """The entries in a typical row. One that is far longer than the others is a hub's."""
    lengths = np.array([np.count_nonzero(each) + 1 for each in offsets])
    return float(np.mean(lengths[lengths <= 4 * quantile(lengths, 0.5)]))


def _unseen_share(offsets: list[Indices]) -> float:
    """The share of all entries that a stencil of those offsets would miss.

    Good and Turing's estimate of that is the share of the sample that was seen only once.
    """
    counts = _sightings(offsets)
    return int(np.count_nonzero(counts == 1)) / max(int(counts.sum()), 1)


def _sightings(offsets: list[Indices]) -> Indices:
    """Entry k is the number of columns that have a neighbour k places away, for k > 0."""
    distances = [abs(each) for each in offsets]
    counts = np.zeros(max((each.max(initial=0) for each in distances), default=0) + 1, int)
    for each in distances:
        counts[each] += 1  # once, even for a neighbour on each side
    counts[0] = 0
    return counts


def _merged(places: list[tuple[Indices, Indices]]) -> tuple[Indices, Indices]:
    rows, columns = zip(*places, strict=True)
    return np.concatenate(rows), np.concatenate(columns)
