"""An estimate of the Hessian at one point, as a sparse matrix, from gradients alone.

1. *Find* the pattern, unless it is known: see `pattern_search.py`.
2. *Measure*, with one probe for each colour of the columns. Earlier probes serve where they can.
3. *Check* each row against a probe in which every variable moves. A missing entry shows in both
   of its rows, so go back to 1 among the wrong rows alone.

A weak dense term counts as noise, and is left to the pairs: see `noise_floor.py`.

An estimate depends on nothing but its arguments and the changes of the gradient. So a run that is
saved in the middle of one stores the changes, and replays them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._curvature.pattern_search import LEAST_SAMPLE, WIDESPREAD, PatternSearch
from lmbroyden._curvature.probes import NoHessian, Prober, Probes, spread
from lmbroyden._matrix.sparse.cholesky import Cholesky
from lmbroyden._matrix.sparse.pattern import Indices, Sparsity, quantile

UNEVEN = 1e4
"""The steps are taken again if the energies of a tenth of them are this far above another tenth."""
LEAST_TOLERANCE = 1e-6
"""A row is wrong if it misses the check by 100 times what most rows do. But not by less than this,
or the rounding of a quadratic's rows would start repairs."""
MOST_TOLERANCE = 1e-2
"""A row that misses by more than this is wrong, or a pattern wrong in most rows would pass."""
NOISY_TOLERANCE = 10.0
"""With noise, a row is wrong if it misses by this many times what most rows do."""
LEAST_NOISY_TOLERANCE = 3e-3
"""With noise a smaller miss passes, since a search could not tell so weak an entry from that."""
LOUDEST_ERROR = 0.05
"""If most rows miss by more than this, the dense part is not the weaker one."""
GROSS_MISS = 0.05
"""With noise a repair is dear. It needs a miss this great, and a last repair that halved them."""
STIFFENING = 10.0
"""A miss is one sample of a row's error, against all its entries. The diagonal takes this many."""
REPAIRS = 5
"""How often the pattern is extended in one estimate, at most."""
STUBBORN = 0.9
"""If a repair leaves this share of the wrong rows wrong, it was the last."""
WRONG_ROWS = 0.25
"""The share of rows that may stay wrong, as those at a kink do. The pairs make up for them."""


class Hessian(NamedTuple):
    """What an estimate found."""

    cholesky: Cholesky
    entries: Array
    colours: int
    """How many probes it takes to measure again, with the check."""
    error: float
    """The relative error of a typical row; infinite if some stayed wrong, as across a kink."""
    is_noisy: bool


class Uneven(NoHessian):
    """The steps did not suit the `diagonal` that was measured. Another estimate should follow."""

    def __init__(self, cholesky: Cholesky, diagonal: Array, is_noisy: bool) -> None:
        super().__init__("inconsistent")
        self.cholesky, self.diagonal, self.is_noisy = cholesky, diagonal, is_noisy


class Situation(NamedTuple):
    """What an estimate is told by the run."""

    known: Cholesky | None = None
    """It has a pattern to start from."""
    is_noisy: bool | None = None
    """Whether that pattern leaves noise. None if that is not known."""
    may_rescale: bool = False
    """Whether the estimate may end as `Uneven`."""


class Estimator:
    def __init__(self, prober: Prober, situation: Situation) -> None:
        self._prober, self._situation, self._search = prober, situation, PatternSearch(prober)
        shares = prober.random.uniform(0.3, 1, prober.n)
        signs = 2 * prober.random.integers(2, size=prober.n) - 1
        self._check = prober.steps * shares * signs

    def run(self) -> Probes[Hessian]:
        prober = self._prober
        cholesky, entries = yield from self._measure((yield from self._first_pattern()))
        if (diagonal := self._evener_diagonal(cholesky.pattern, entries)) is not None:
            raise Uneven(cholesky, diagonal, prober.is_noisy)
        move = prober.fit(self._check) * prober.measurable()
        self._check = prober.balanced(move, cholesky.band_order)
        check, before = (yield from prober.ask(self._check)), int(prober.movable.sum())
        misses, error = self._misses(cholesky.pattern, entries, check)
        for repair in range(REPAIRS):
            wrong = np.flatnonzero(misses)
            has_halved, is_gross = len(wrong) < before / 2, misses.max() > GROSS_MISS
            is_stubborn = STUBBORN * before < len(wrong) < WIDESPREAD * prober.n
            is_too_dear = prober.is_noisy and not (is_gross and (has_halved or not repair))
            if not len(wrong) or is_stubborn or is_too_dear:
                break
            repaired = yield from self._repair(cholesky, wrong, repair < 2 or has_halved)
            if not repaired:
                break
            (cholesky, entries), before = repaired, len(wrong)
            misses, error = self._misses(cholesky.pattern, entries, check)
        if np.count_nonzero(misses) > WRONG_ROWS * prober.n:
            raise NoHessian("inconsistent")
        if math.isinf(prober.solving_cost(cholesky)):  # any other is worth paying, after a search
            raise NoHessian("too large")
        if prober.is_noisy:
            _stiffen(cholesky.pattern, entries, misses)
        colours = int(cholesky.pattern.colour(np.ones(len(entries), bool)).max()) + 2
        error = math.inf if misses.any() else error
        return Hessian(cholesky, entries, colours, error, prober.is_noisy)

    def _first_pattern(self) -> Probes[Cholesky]:
        prober, (cholesky, is_noisy, _) = self._prober, self._situation
        if not len(movable := np.flatnonzero(prober.movable)):
            raise NoHessian("zero")
        if cholesky is None:
            cholesky = Cholesky((yield from self._search.extend(None, movable, True)))
        else:
            prober.is_noisy = bool(is_noisy)
            if is_noisy is None:
                yield from prober.unit_probe(column := spread(movable, 0))
                prober.detect_noise([column])
            yield from prober.sample_noise(movable, LEAST_SAMPLE)
        if not self._search.has_searched:  # false candidates would fill the factor
            prober.afford(0, prober.solving_cost(cholesky))
        return cholesky

    def _repair(
        self, cholesky: Cholesky, wrong: Indices, may_guess: bool
    ) -> Probes[tuple[Cholesky, Array] | None]:
        """A wider pattern and its entries. None if the rows lack nothing, or are few and dear."""
        prober = self._prober
        try:
            pattern = yield from self._search.extend(cholesky.pattern, wrong, may_guess)
            if pattern is cholesky.pattern:
                return None
            wider, entries = yield from self._measure(Cholesky(pattern))
            cost = prober.solving_cost(wider)
            prober.afford(0, cost if cost > 2 * prober.solving_cost(cholesky) else 0)
            return wider, entries
        except NoHessian:
            if len(wrong) > WRONG_ROWS * prober.n:
                raise
            return None

    def _evener_diagonal(self, pattern: Sparsity, entries: Array) -> Array | None:
        """The diagonal to take steps by, if those that were taken are too uneven.

        Beside much longer steps, short ones are lost in rounding, or the long ones are not
        linear. That happens in raw units, before the learned diagonal has caught up with them.
        """
        prober = self._prober
        energies = abs(entries[pattern.diagonal]) * prober.steps**2
        measured = energies[prober.measurable()]
        low, high = quantile(measured, 0.1), quantile(measured, 0.9)
        if not (self._situation.may_rescale and high > UNEVEN * low):
            return None
        least = np.min(energies, where=energies > 0, initial=high) / 100
        return np.asarray(np.maximum(energies, least) / prober.steps**2)

    def _measure(self, cholesky: Cholesky) -> Probes[tuple[Cholesky, Array]]:
        """Entry (i, j), or its mirror image, is read from a probe that moved j alone in row i."""
        prober = self._prober
        pattern = cholesky.pattern
        rows, columns, mirror = pattern.rows, pattern.columns, pattern.mirror
        entries, is_read = np.zeros(pattern.size), np.zeros(pattern.size, bool)

        def read(moved: Indices, lengths: Array, change: Array) -> None:
            move = np.zeros(prober.n)
            move[moved] = lengths
            hits = np.flatnonzero((move != 0).take(columns))
            hits = hits[np.bincount(rows[hits])[rows[hits]] == 1]
            entries[hits], is_read[hits] = change[rows[hits]] / move[columns[hits]], True

        for reading in prober.readings:
            read(*reading)
        is_measured = prober.measurable()
        is_wanted = is_measured[rows] & is_measured[columns]
        colours = pattern.colour(is_wanted & ~(is_read | is_read[mirror]))
        prober.afford(colours.max() + 1, 0)
        for colour in range(colours.max() + 1):
            move = prober.steps * (is_measured & (colours == colour))
            yield from prober.probe(prober.balanced(move, cholesky.band_order))
            read(*prober.readings[-1])
        is_read &= is_wanted
        entries *= is_read
        readings = np.maximum(1.0 * is_read + is_read[mirror], 1.0)
        return self._pruned(cholesky, (entries + entries[mirror]) / readings)

    def _pruned(self, cholesky: Cholesky, entries: Array) -> tuple[Cholesky, Array]:
        """Without the false candidates, which measure zero. A few would fill the factor."""
        prober = self._prober
        if cholesky is (known := self._situation.known):
            return cholesky, entries
        pattern, steps = cholesky.pattern, prober.steps
        kept = abs(entries * steps[pattern.rows] * steps[pattern.columns]) > prober.floor / 2
        kept[pattern.diagonal] = True
        if not kept.all():
            given = [(known.pattern.rows, known.pattern.columns)] if known else []
            for rows, columns in given + self._search.stencils:
                kept[pattern.find(rows, columns)] = True
            kept |= kept[pattern.mirror]
        if kept.all():
            return cholesky, entries
        pruned = Sparsity(prober.n, pattern.rows[kept], pattern.columns[kept])
        return Cholesky(pruned), entries[kept]

    def _misses(self, pattern: Sparsity, entries: Array, change: Array) -> tuple[Array, float]:
        """By how much each wrong row misses the check, with 0 for the rest; and a typical row."""
        prober = self._prober
        terms = entries * self._check[pattern.columns]
        sizes = pattern.row_sums(abs(terms)) + abs(change)
        rows = np.flatnonzero(prober.measurable() & (sizes > 0))
        if not len(rows):
            raise NoHessian("zero")
        errors = abs(change - pattern.row_sums(terms))[rows] / sizes[rows]
        typical = quantile(errors, 0.5)
        tolerance = min(max(100 * typical, LEAST_TOLERANCE), MOST_TOLERANCE)
        if prober.is_noisy and typical < LOUDEST_ERROR:
            tolerance = max(LEAST_NOISY_TOLERANCE, NOISY_TOLERANCE * typical)
        misses = np.zeros(prober.n)
        misses[rows] = errors * (errors > tolerance)
        return misses, typical


def _stiffen(pattern: Sparsity, entries: Array, misses: Array) -> None:
    """Raise the diagonal of the wrong rows, lest those few need a shift of the whole matrix."""
    nearby = np.maximum.reduceat(misses[pattern.columns], pattern.indptr[:-1]) * (misses > 0)
    entries[pattern.diagonal] += np.minimum(STIFFENING * nearby, 2) * abs(entries[pattern.diagonal])
