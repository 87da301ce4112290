"""When a run measures B0, and when it goes back to the learned diagonal.

Every choice rests on counts and sizes. What a first estimate may cost is set by the *horizon*: the
evaluations that the run is expected to need without it. Once a measured B0 is in use, the pairs
judge it: they show when it has gone stale, and whether it is any better than a diagonal.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._curvature import probing
from lmbroyden._curvature.probes import TOO_FULL, Budget, NoHessian
from lmbroyden._curvature.probing import Probing, Site
from lmbroyden._curvature.sparse_hessian import Hessian, Situation, Uneven
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries, require
from lmbroyden._matrix.initial import option, shift
from lmbroyden._matrix.initial.nondiagonal import Factored, Multigrid
from lmbroyden._matrix.initial.sources import Measured
from lmbroyden._matrix.sparse import multigrid, pattern
from lmbroyden._matrix.sparse.cholesky import Cholesky
from lmbroyden._matrix.window_storage import WindowStorage
from lmbroyden._solver.options import Options
from lmbroyden._step.probe import Probe
from lmbroyden._step.step import Step
from lmbroyden._termination.reasons import LIMIT
from lmbroyden._vectors import ranks
from lmbroyden._vectors.space import Box, Point, Space, Vector

HESSIAN_PROBE = "hessian"
"""The name of its probes."""

FIRST_ATTEMPT = 10
"""By this many evaluations the steps show the variables' scales, and how fast f is settling."""
LEAST_VARIABLES = 20
"""With fewer, the pairs soon hold as much as a measurement would."""
LEAST_HORIZON = 50
"""Even a stencil's estimate, and the steps after it, take 25 evaluations and the time of 100 cheap
iterations. A run that expects to be over in fewer than this would save too few to repay that."""
ASKED_HORIZON = 25
"""The same for a user who asks for a measured B0, and so cares only for the evaluations."""
STEPS_PER_VARIABLE = 2
"""The pairs learn a quadratic in n steps, and most others in this many times n. So until then, a
slow start does not show a long run."""
FARTHEST = 10.0
"""The horizon is at most this many times the evaluations so far, which bounds a wrong guess."""
PROBE_SHARE = 0.7
"""A first estimate may take this share of the horizon in probes. The run needs the rest."""
BOLDEST = 80
"""It takes at most this many probes more than the run has had, as a young horizon is a guess."""
WORK_SHARE = 2.0
"""Its factor may take this multiple of the horizon's work, as most objectives cost more than is
counted for them."""
ITERATIONS_PER_EVALUATION = 100.0
"""A factor that takes the work of this many cheap iterations is as dear as one evaluation."""
CYCLE_SHARE = 1 / 3
"""A poor multigrid cycle takes about this share of the iterations that a diagonal would."""
EXACT = 1e-3
"""A B0 whose mean `misfit` is below this is not measured again: f is quadratic."""
ROUGH = 0.1
"""The same for a multigrid cycle, which is itself further off than that."""
LEAST_ADVANTAGE = 0.5
"""One whose mean `advantage` is below this does not repay its probes."""
NOISY_SERVICE = 0.5
"""A B0 that lacks a dense term serves for this share of the run so far: the pairs must learn it."""
USELESS_SHIFT = 0
"""A matrix that needs a shift of this power, as great as its rows, is nearly diagonal after it."""
NEW_SCALES = 1.5
"""It is then used only for its units: if the logarithms of its diagonal over the learned one have
this standard deviation. Otherwise it would cost the pairs, and tell the run nothing new."""
DENSE_RETRY = 300
"""A stencil stands out from a dense term only once the units are learned. So a run that has taken
this many evaluations spends one more on a Hessian that seemed dense."""
HEAVY_SHIFT = -2
"""A shift of this power, a twentieth of each row, hides the soft directions of a stiff matrix."""
MOST_SHIFTED = 10
"""A run that has needed more such shifts is not just passing a ridge, and gains nothing by them."""
PATIENCE = 4.0
"""After a failure, the run waits this many times as long as the attempt took. That doubles."""

FINDINGS = (
    *("not looked for", "sparse", "dense", "too large", "not worth its cost", "indefinite"),
    *("no better than a diagonal", "inconsistent", "not finite", "zero"),
)
NOT_LOOKED_FOR = {"finding": FINDINGS[0], "in_use": False, "nonzeros": 0, "count": 0, "nfev": 0}


def first_attempt(space: Space, options: Options) -> float:
    """After how many evaluations a run first thinks of measuring B0."""
    if not option.is_measured(options.initial):
        return math.inf
    if options.initial == "measured":
        return 2  # one step gives the probes their scale
    if options.hess_sparsity is not None:
        return FIRST_ATTEMPT
    if space.n < LEAST_VARIABLES:
        return math.inf
    # Measuring works on the host, and on whole vectors.
    is_on_host = str(getattr(space, "device", "cpu")) == "cpu" and not ranks.sharded(space)
    return FIRST_ATTEMPT if is_on_host else math.inf


def advice(measurement: dict[str, Any] | None, status: int) -> str:
    """What the message of a run that has reached a limit should add, after a space."""
    if status != LIMIT or not measurement or measurement["finding"] != "indefinite":
        return ""
    return (
        " The Hessian is sparse, but too indefinite to use: give initial a function of x that "
        "returns a Gauss-Newton matrix."
    )


def _is_asked(options: Options) -> bool:
    is_named = isinstance(options.initial, str) and options.initial == "measured"
    return is_named or options.hess_sparsity is not None


def refuse_differences(options: Options) -> None:
    """For a gradient from differences of f, whose own differences would be mostly rounding."""
    if _is_asked(options):
        name = 'initial="measured"' if options.initial == "measured" else "hess_sparsity"
        raise ValueError(
            f"{name} needs an exact gradient, and this run has only finite differences. "
            f'Give jac, or jac="cs", or leave {name} out'
        )


class Measuring:
    STORED = schema.Fields(
        "measuring",
        due=schema.NUMBER,
        finding=schema.one_of(*FINDINGS),
        **dict.fromkeys(("attempts", "count", "probes", "colours", "began", "since"), schema.COUNT),
        **dict.fromkeys(("failures", "pairs", "shifted"), schema.COUNT),
        price=schema.numbers(2),
        metric=schema.Small(),
        is_noisy=schema.flag,
        stretch=schema.POSITIVE,
        power=schema.whole(shift.LEAST, shift.MOST),
        **dict.fromkeys(("rounding", "misfit", "advantage", "rescaling", "faces"), schema.NUMBER),
    )

    def __init__(self, space: Space, box: Box | None, step: Step, options: Options) -> None:
        self._space, self._box, self._step, self._options = space, box, step, options
        assert isinstance(step.matrix, WindowStorage)  # `matrix_choice.settle` sees to that
        self._matrix: WindowStorage = step.matrix
        self._cholesky = options.hess_sparsity and Cholesky(options.hess_sparsity)
        """The pattern as far as it is known."""
        self._probing: Probing | None = None
        self.due = 0.0
        """The count of evaluations from which on `consult` may have something to do."""
        self.finding = FINDINGS[0]
        self.attempts = self.count = self.probes = self.failures = 0
        """Estimates begun; matrices put to use; their evaluations; and attempts that failed."""
        self.began = self.since = 0
        """The count of evaluations when the last estimate began, and at its latest probe."""
        self.price: tuple[float, float] = 0.0, 0.0
        """The budget that the last estimate lacked."""
        self.metric: Array | None = None
        """The diagonal for the next estimate's steps, if the last one had a bad one."""
        self.is_noisy = False
        """Whether the pattern is only what stands out from noise, or from a weak dense term."""
        self.colours = 0
        """The probes that it takes to measure again."""
        self.stretch, self.rounding = 1.0, math.nan
        """See `probing.step_lengths`."""
        self.shifted = 0
        """How many matrices have needed a `HEAVY_SHIFT`."""
        self.power = shift.LEAST
        """That of the last shift."""
        self._clear_scores()

    def _clear_scores(self) -> None:
        self.pairs, self.misfit, self.advantage, self.rescaling, self.faces = 0, 0.0, 0.0, 0.0, 0.0
        """The pairs since the last measurement, and sums over them: see `_score`."""

    def report(self) -> dict[str, Any]:
        size = self._cholesky.pattern.size if self._cholesky else 0
        values = self.finding, self._matrix.measured() is not None, size, self.count, self.probes
        return dict(zip(NOT_LOOKED_FOR, values, strict=True))

    # Whether to measure.

    def consult(self, nfev: int, values: Array, longest: Vector, eps: float) -> Probe | None:
        """The first probe of an estimate, if one is due. B0 may change even if none is.

        It is told the evaluations so far, f after each iteration, each variable's longest step, and
        the precision that the objective is computed in.
        """
        budget: Budget | None
        if self.metric is not None:
            budget = Budget(FARTHEST * nfev, math.inf)
        elif (source := self._matrix.measured()) is not None:
            budget = self._budget_to_renew(source, nfev, values)
        else:
            budget = self._budget_to_begin(nfev, values)
        return None if budget is None else self._start(budget, nfev, longest, eps)

    def _iteration_cost(self) -> float:
        """The passes of an iteration with a diagonal B0, and of a cheap objective."""
        return 40.0 * self._space.n + 20_000

    def _budget_to_begin(self, nfev: int, values: Array) -> Budget | None:
        left = _iterations_left(values, len(values) // 3)
        is_asked = _is_asked(self._options)
        if not is_asked:
            left = min(left, STEPS_PER_VARIABLE * self._space.n - nfev)
        horizon = min(max(left, nfev / 2), FARTHEST * nfev)
        self.due = nfev + max(nfev // 4, 4)
        if self._options.initial == "measured" and not self.attempts:
            return Budget(math.inf, math.inf)
        if horizon < (ASKED_HORIZON if is_asked else LEAST_HORIZON):
            return None
        probes = min(PROBE_SHARE * horizon, BOLDEST + nfev)
        budget = Budget(probes, WORK_SHARE * horizon * self._iteration_cost())
        is_affordable = self.price[0] <= budget.probes and self.price[1] <= budget.passes
        return budget if is_affordable else None

    def _budget_to_renew(self, source: Measured, nfev: int, values: Array) -> Budget | None:
        """A measurement serves at least as long as it took. A tenth of its factor's work counts."""
        self.due = nfev + 1
        self._score(source)
        cost = self.colours + source.hessian.cost() / self._iteration_cost() / 10
        if self.is_noisy:
            cost = max(cost, NOISY_SERVICE * self.since)
        if nfev - self.since + self.faces < cost or self.pairs < 2:
            return None
        # A dense term spoils every pair's score, though the pairs soon learn it.
        if not self.advantage >= (0.0 if self.is_noisy else LEAST_ADVANTAGE) * self.pairs:
            is_shifted = self.power >= HEAVY_SHIFT
            self._give_up("indefinite" if is_shifted else "no better than a diagonal", nfev)
            return None
        left = _iterations_left(values, max(self.pairs // 3, 1))
        is_cycling = self._kind(source.hessian.cholesky) is Multigrid
        allowed = ROUGH if is_cycling else EXACT * source.hessian.has_product()
        if self.misfit < allowed * self.pairs or left < 1.5 * self.colours:
            return None
        return Budget(2 * self.colours + 10 + nfev / 4, math.inf)

    def _score(self, source: Measured) -> None:
        """Judge B0 by the newest pair.

        For a matrix A, (s'A s)(y'inv(A) y) / (s'y)^2 is 1 if A s is parallel to y, and grows with
        the condition number of the Hessian against A. `misfit` sums its logarithm for B0, and that
        of the error in scale. `advantage` sums how much greater it is for a diagonal: B0's own or
        the learned one, whichever is better. `rescaling` sums by how much B0's own is.
        """
        window, B0, space = self._matrix.window, source.hessian, self._space
        self.pairs += 1
        # With bounds, each new face takes a factor. What those cost is set against the advantage.
        work = self._matrix.faces().factorizations * B0.cost()
        faces = work / self._iteration_cost() / ITERATIONS_PER_EVALUATION
        self.faces, self.advantage = self.faces + faces, self.advantage - math.log1p(faces)
        if not (window.count and self._matrix.adjacent):  # f was not convex along the step
            self.misfit += 1
            return
        row = window.newest_row()
        s, y, sy = window.rows[row], window.change(row // 2), window.gram[row, row + 1]
        scale = space.host(s) @ (B0.array @ space.host(s)) / sy
        own = abs(np.log(scale * window.gram[row + 1, row + 1] / sy))
        if self._step.active is not None:
            y = y * self._step.active.face.free
        # A cycle's own error is no reason to measure again.
        self.misfit += float(own * B0.has_product() + abs(np.log(scale)))
        learned, measured = (
            float(np.log(space.scaled_square(s, h) / sy * (space.dot(y, y * h) / sy)))
            for h in (source.learned.h, source.h)
        )
        self.advantage += min(learned, measured) - float(own)
        self.rescaling += learned - measured

    # An estimate.

    def _diagonal(self) -> Array:
        return np.asarray(self._matrix.window.source.gamma / self._space.host(self._matrix.h))

    def _site(self, point: Point) -> Site:
        where = self._space, point, self._box, self._options.max_step
        is_fresh = self.metric is None and self._matrix.measured() is None
        situation = Situation(
            self._cholesky, None if is_fresh else self.is_noisy, self.metric is None
        )
        return Site(*where, situation, seed=self.attempts)

    def _start(self, budget: Budget, nfev: int, longest: Vector, eps: float) -> Probe | None:
        host, point = self._space.host, self._step.point
        x, g = host(point.x), host(point.g)
        diagonal = self._diagonal() if self.metric is None else self.metric
        lengths, self.rounding = probing.step_lengths(
            x, g, host(longest), diagonal, eps, self.stretch
        )
        self.attempts, self.began, self.since = self.attempts + 1, nfev, nfev
        self.due = 2 * nfev  # in case the objective changes, and the estimate is dropped
        self._probing = Probing(self._site(point), lengths, budget)
        return self._go_on()

    def _record(self, probe: Point) -> Probe | None:
        assert self._probing is not None
        self.probes, self.since = self.probes + 1, self.since + 1
        self._probing.record(probe)
        return self._go_on()

    def _go_on(self) -> Probe | None:
        assert self._probing is not None
        outcome = self._probing.outcome
        if outcome is None:
            return Probe(HESSIAN_PROBE, self._probing.place, self._record)
        self._probing = self.metric = None
        if isinstance(outcome, Uneven):
            self._cholesky, self.is_noisy, self.due = outcome.cholesky, outcome.is_noisy, self.since
            self.metric = np.where(
                np.isfinite(outcome.diagonal), outcome.diagonal, self._diagonal()
            )
        elif isinstance(outcome, NoHessian):
            self._fail(outcome)
        else:
            self._adopt(outcome)
        return None

    def _adopt(self, hessian: Hessian) -> None:
        self._cholesky, self.colours = hessian.cholesky, hessian.colours
        self.is_noisy = hessian.is_noisy
        if not self.is_noisy:
            self.stretch = probing.adapted(self.stretch, self.rounding, hessian.error)
        cholesky, kind = hessian.cholesky, self._kind(hessian.cholesky)
        factors = self._affordable_factors(cholesky) if kind is Factored else math.inf
        made = shift.make_definite(
            self._space, cholesky, hessian.entries, self._diagonal(), self.power, kind, factors
        )
        self.shifted += made is not None and made[1] >= HEAVY_SHIFT
        if made is None or self._adds_nothing(*made):
            self._give_up("not finite" if made is None else "indefinite", self.since)
            return
        self.power, self.finding, self.price = made[1], "sparse", (0.0, 0.0)
        self.count, self.due = self.count + 1, self.since + 1
        source, surplus = self._matrix.window.source, self.advantage - LEAST_ADVANTAGE * self.pairs
        self._clear_scores()
        if isinstance(source, Measured):  # a B0 that has served well is forgiven one poor spell
            self.advantage = max(surplus, 0.0) / 2
        learned = source.learned if isinstance(source, Measured) else source
        self._matrix.use(Measured(made[0], learned), False)
        self._step.give_gradient()

    def _kind(self, cholesky: Cholesky) -> type[Factored]:
        is_too_full = self._affordable_factors(cholesky) < 1
        return Multigrid if is_too_full and self._box is None else Factored

    def _affordable_factors(self, cholesky: Cholesky) -> float:
        """Of a factor that is too full, as many as cost no more than cycles would."""
        size, source = cholesky.pattern.size, self._matrix.measured()
        if cholesky.cost <= TOO_FULL * size:
            return math.inf
        cycles = CYCLE_SHARE * self.since
        if source is not None and isinstance(source.hessian, Multigrid):
            cycles += FARTHEST * self.pairs
        spent = (
            WORK_SHARE * self.since * self._iteration_cost() + cycles * multigrid.ITERATION * size
        )
        if source is not None and not isinstance(source.hessian, Multigrid):
            spent += 2 * source.hessian.cost()  # one that has served is made again
        return spent / cholesky.cost

    def _adds_nothing(self, B0: Factored, power: int) -> bool:
        if power >= HEAVY_SHIFT and (self.is_noisy or self.shifted > MOST_SHIFTED):
            return True  # with noise, it shows that the dense part is not the weaker one
        scales = np.log(B0.diagonal() / self._diagonal())
        return power >= USELESS_SHIFT and bool(np.std(scales) < NEW_SCALES)

    def _fail(self, failure: NoHessian) -> None:
        finding, had_pattern = failure.finding, self._cholesky is not None
        self._give_up(finding, self.since)
        if failure.price is not None:
            self.price, self.failures, self.due = failure.price, self.failures - 1, self.since + 4
        elif finding == "not finite" or (finding == "inconsistent" and self.count):
            # A pattern that has served is not at fault: the steps were too long.
            self.stretch = probing.adapted(self.stretch, 0.0, math.inf)
        elif finding != "zero":  # that says nothing of the pattern, which may be the user's
            self._cholesky = None
            if finding in ("dense", "too large", "not worth its cost") and not had_pattern:
                self.due = (
                    max(DENSE_RETRY, FARTHEST * self.since) if finding == "dense" else math.inf
                )

    def _give_up(self, finding: str, nfev: int) -> None:
        """Go on with the learned diagonal, and try again when that has had its turn."""
        self.finding, self.price = finding, (0.0, 0.0)
        self.due = nfev + PATIENCE * 2.0 ** min(self.failures, 30) * max(nfev - self.began, 4)
        self.failures += 1
        if (source := self._matrix.measured()) is not None:
            h = source.h if self.rescaling > 0 else source.learned.h
            self._matrix.reset(self._space.copy(h))
            self._step.give_gradient()

    def abandon(self) -> bool:
        """Memory has run out, so never measure again. Returns whether that can free any."""
        if self.due == math.inf:
            return False
        self._probing = self.metric = self._cholesky = None
        self.finding, self.due = "too large", math.inf
        return True

    # Storing.

    def save(self, is_probing: bool) -> dict[str, Any]:
        known = self._cholesky.pattern if self._cholesky else None
        pending = self._probing.save() if is_probing and self._probing else {}
        return schema.collect(self) | pattern.save("measuring.pattern", known) | pending

    def load(self, entries: Entries) -> None:
        entries.fill(self)
        fits = self.metric is None or len(self.metric) == self._space.n
        require(fits, "measuring.metric has another length")
        known = pattern.load("measuring.pattern", entries, self._space.n)
        self._cholesky = known and Cholesky(known)

    def pending_probe(self, entries: Entries, point: Point) -> Probe:
        """The one that a stored run was waiting for, at that point."""
        self._probing = Probing.load(entries, self._site(point))
        return Probe(HESSIAN_PROBE, self._probing.place, self._record)


def _iterations_left(values: Array, k: int) -> float:
    """Until f is settled to twelve digits, if it goes on as over the last two spans of k."""
    if k < 1 or len(values) <= 2 * k:
        return math.inf
    first, a, b, c = (values.item(i) for i in (0, -1 - 2 * k, -1 - k, -1))
    goal, rate = 1e-12 * max(first - c, a - c), (b - c) / (a - b) if a > b else 1.0
    if not b - c > goal > 0:
        return 0.0
    return k * math.log(goal / (b - c)) / math.log(rate) if 0 < rate < 1 else math.inf
