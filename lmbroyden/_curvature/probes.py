"""The probes of one Hessian estimate: how they move, what they have shown, and their budget.

A *unit probe* moves one variable, and a *group probe* many. The methods that evaluate are
generators: they yield a move from x, and are sent the change of the gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._curvature import noise_floor
from lmbroyden._matrix.sparse import cholesky as factors
from lmbroyden._matrix.sparse import graphs, multigrid
from lmbroyden._matrix.sparse.cholesky import Cholesky
from lmbroyden._matrix.sparse.pattern import Indices, Mask

T = TypeVar("T")
Probes: TypeAlias = Generator[Array, Array, T]

LONG_COLUMN = 100
"""Each entry costs a probe or two, so in a longer column only those that stand out are wanted."""
DENSE_SHARE = 1 / 3
"""A column is dense with this share of the variables: hardly any two could then share a probe."""
MOST_NUMBERS = 2**25
"""The most that the changes of one estimate may hold: 256 MiB."""
LEAST_ROOM = 100
"""However large n is, there is room for this many changes, as a search on a large mesh takes."""
TOO_FULL = 2000
"""A factor that takes more passes than this for each entry is a solid's, or a random graph's."""
FEW_PROBES = 8
"""However small n is, this many may be worth their cost."""


class Budget(NamedTuple):
    """What an estimate may spend."""

    probes: float
    passes: float
    """On sparse algebra, in the unit of `cholesky.py`."""


class NoHessian(Exception):
    """Why there is none. If it is only too dear for now, `price` is the budget that it needs."""

    def __init__(self, finding: str, price: Budget | None = None) -> None:
        self.finding, self.price = finding, price


class Prober:
    def __init__(
        self,
        lengths: Array,
        fit: Callable[[Array], Array],
        budget: Budget,
        may_cycle: bool,
        random: np.random.Generator,
    ) -> None:
        """Variable i moves by about `lengths[i]`. `fit` gives the nearest move that can be made.

        With `may_cycle`, multigrid stands in for a factor that is too full.
        """
        self.n, self.fit, self.random = len(lengths), fit, random
        self.budget, self._may_cycle, self._spent = budget, may_cycle, 0
        # Irregular lengths, so that the responses to two neighbours never cancel exactly.
        self.steps = fit(lengths * random.uniform(0.75, 1, self.n))
        self.movable: Mask = self.steps != 0
        """A variable that has no room to move is left uncoupled."""
        self.dense_entries = max(int(DENSE_SHARE * self.n), 5)
        self.is_noisy = False
        """Whether only the changes above a floor count: see `noise_floor.py`."""
        self.floor = 0.0
        """The highest of any group probe. A candidate that measures less is a false one."""
        self.readings: list[tuple[Indices, Array, Array]] = []
        """Of each probe that entries may be read from: what moved, how far, and the change."""
        self.columns: dict[int, tuple[Array, float]] = {}
        """The change in each unit probe, and the floor in it."""
        self._dense: Array | None = None
        """Some columns of the dense term, in the unit of `noise_floor.py`."""

    def ask(self, move: Array) -> Probes[Array]:
        change = yield move
        self._spent += 1
        if not np.isfinite(change).all():
            raise NoHessian("not finite")
        return change

    def probe(self, move: Array) -> Probes[Array]:
        """One that entries may be read from."""
        change, moved = (yield from self.ask(move)), np.flatnonzero(move)
        self.readings.append((moved, move[moved], change))
        return change

    def unit_probe(self, column: int) -> Probes[None]:
        if column not in self.columns:
            change = yield from self.probe(self.steps * (np.arange(self.n) == column))
            sizes, most = abs(change * self.steps), min(LONG_COLUMN, self.dense_entries)
            is_long = np.count_nonzero(sizes) > most
            floor = noise_floor.of_column(sizes, column, most) if is_long else 0.0
            self.columns[column] = change, floor

    def rows(self, column: int) -> Indices:
        """Those that its unit probe has shown. If none stood out, it takes the others' floor."""
        change, floor = self.columns[column]
        floor = floor or max(floor for _, floor in self.columns.values())
        return np.flatnonzero(abs(change * self.steps) > self.is_noisy * floor)

    def group_probe(self, group: Indices) -> Probes[Array]:
        """The change, where it is above the noise. That is too loud here to read entries by."""
        move = np.zeros(self.n)
        move[group] = self.steps[group]
        if not self.is_noisy:
            return (yield from self.probe(move))
        # Moves of both signs and like lengths would often cancel in a row, to within the floor.
        move[group] *= self.random.uniform(0.3, 1.5, len(group))
        change = yield from self.ask(self.balanced(move))
        sizes = abs(change * self.steps)
        floor = noise_floor.of_group(sizes[self.movable], [f for _, f in self.columns.values()])
        self.floor = max(self.floor, floor)
        return np.asarray(change * (sizes > floor))

    # With noise.

    def detect_noise(self, sample: list[int]) -> None:
        """There is noise if it shows in the unit probes of half those columns."""
        self.is_noisy = 2 * sum(self.columns[j][1] > 0 for j in sample) >= len(sample)

    def sample_noise(self, among: Indices, count: int) -> Probes[None]:
        """Each unit probe shows one more shape of the dense term, for `balanced` to avoid."""
        for k in range(count if self.is_noisy and self._dense is None else 0):
            yield from self.unit_probe(spread(among, k))

    def measurable(self) -> Mask:
        """With noise, a variable at a bound is left out: its sign could not alternate."""
        if not self.is_noisy:
            return self.movable
        is_free: Mask = self.fit(-self.steps) * np.sign(self.steps) < 0
        if not is_free.any():
            raise NoHessian("zero")
        return is_free

    def balanced(self, move: Array, order: Indices | None = None) -> Array:
        """With noise, a move that a dense term hardly feels.

        Its signs alternate in that order, which cancels what is smooth. And it is orthogonal to the
        columns that were sampled, which cancels what has a low rank.
        """
        if not self.is_noisy:
            return move
        move, order = move.copy(), np.arange(self.n) if order is None else order
        graphs.balance_signs(move, order.astype(np.int32))
        if self._dense is None:
            shown = [j for j, (_, floor) in self.columns.items() if floor]
            columns = np.reshape([self.columns[j][0] * self.steps for j in shown], (-1, self.n))
            floors = np.array([self.columns[j][1] for j in shown])
            self._dense = noise_floor.dense_part(columns, abs(columns) > floors[:, None])
        moved = np.flatnonzero(move)
        steps = self.steps[moved]
        move[moved] = steps * noise_floor.unnoticed(move[moved] / steps, self._dense[:, moved])
        return self.fit(move)

    # The budget.

    def solving_cost(self, cholesky: Cholesky) -> float:
        size = cholesky.pattern.size
        is_cycled = self._may_cycle and cholesky.cost > TOO_FULL * size
        return multigrid.SET_UP * size if is_cycled else cholesky.cost

    def rough_cost(self, entries: float, width: float) -> float:
        """The same, for a pattern that is not built yet."""
        cost = factors.rough_cost(self.n, entries, width)
        return multigrid.SET_UP * entries if self._may_cycle and cost == math.inf else cost

    def afford(self, probes: float, passes: float) -> None:
        """Give up unless that much more fits the budget. What is spent is gone, so counts less."""
        spent = self._spent
        if probes > max(self.n / 2, FEW_PROBES) and self.budget.probes < math.inf:
            raise NoHessian("not worth its cost")  # the pairs learn as much from as many steps
        if math.isinf(passes) or spent + probes > max(MOST_NUMBERS / self.n, LEAST_ROOM):
            raise NoHessian("too large")
        if probes + spent / 3 > self.budget.probes or passes > self.budget.passes:
            raise NoHessian("not worth its cost", Budget(spent + probes, passes))


def spread(among: Indices, k: int) -> int:
    """The k-th of a sample. Golden ratio steps spread evenly. They start well inside, since shared
    parameters tend to stand at either end, as a grid's boundaries do."""
    return int(among[int((0.4142 + 0.618034 * k) % 1 * len(among))])
