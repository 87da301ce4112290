"""The step's linear algebra and quadratic program, against dense matrices."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from lmbroyden._constraints import ordering, subproblem
from lmbroyden._constraints.arrays import scaled
from lmbroyden._constraints.kkt import System, Systems
from lmbroyden._constraints.metric import WindowMetric
from lmbroyden._constraints.ordering import Orderings
from lmbroyden._constraints.program import no_guess
from lmbroyden._constraints.rows import Rows, Values, compact
from lmbroyden._matrix.storage import Secant
from lmbroyden._matrix.window_storage import WindowStorage
from lmbroyden._policies import resolve
from lmbroyden._vectors.backend import memory_space
from lmbroyden._vectors.space import Box
from tests.constraints.cases import POLICIES


def window(rng, n, policy="bfgs", initial="diagonal"):
    """A ring that has wrapped round, and its B from the solves of a run without constraints."""
    matrix = WindowStorage(memory_space(n, np.float64), resolve(policy), 4, initial, False)
    curvatures, secant = rng.uniform(0.2, 5, n), Secant()
    for k in range(6):
        secant.s = rng.normal(size=n)
        secant.y, secant.whole_change = curvatures * secant.s + secant.s.sum() / n, False
        matrix.update(secant, np.zeros(n), k)
    H = np.empty((n, n))
    for unit, row in zip(np.eye(n), H, strict=True):
        matrix.solve(unit, row)
    return WindowMetric(matrix.window, 1.0), np.linalg.inv(H)


def check_system(policy, n, m, is_sparse, initial):
    rng = np.random.default_rng(n + m)
    metric, B = window(rng, n, policy, initial)
    B, J = (
        scaled(B, metric.units, metric.units),
        rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.5),
    )
    pinned, added, softness = rng.random(n) < 0.2, rng.random(n), rng.random(m)
    softness[: n // 4] = 0
    r, b, given = rng.normal(size=n), rng.normal(size=m), rng.normal(size=n) * pinned
    stored = compact(scipy.sparse.csr_array(J) if is_sparse else J)
    systems = Systems(metric, stored, np.full(m, 1e-14), Orderings())
    move = System(systems, pinned, np.ones(m, bool), added, softness).solve(r, b, given, 1)
    assert_allclose(move.Bd, B @ move.d, atol=1e-8)
    assert_allclose((move.Bd + added * move.d + move.multipliers @ J - r)[~pinned], 0, atol=1e-8)
    assert_allclose(J @ move.d - softness * move.multipliers, b, atol=1e-8)
    assert (move.d[pinned] == given[pinned]).all()


@pytest.mark.parametrize("policy", [*POLICIES, ["sr1", "dfp", "ssbroyden"]])
def test_the_system_has_the_matrix_of_every_policy(policy):
    check_system(policy, 12, 5, False, "diagonal")


@pytest.mark.parametrize(("n", "m"), [(12, 30), (120, 3), (120, 50), (60, 130)])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("kind", ["diagonal", "sparse", "dense"])
def test_each_way_to_factor(n, m, is_sparse, kind):
    band = scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (n, n))
    check_system("bfgs", n, m, is_sparse, {"sparse": band, "dense": band.toarray()}.get(kind, kind))


def test_the_factor_for_long_columns(monkeypatch):
    monkeypatch.setattr(ordering, "LONG_COLUMN", 0)
    check_system("bfgs", 120, 50, True, "diagonal")


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("method", ["active sets", "interior"])
def test_the_solution_meets_the_conditions_of_the_elastic_program(seed, method, monkeypatch):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 15), rng.integers(1, 25)
    (metric, B), at = window(rng, n), Values(np.zeros(n), np.zeros(m))
    at.J, g = rng.normal(size=(m, n)), 3 * rng.normal(size=n)
    at.J[m // 2] = at.J[0]
    box = Box(-rng.choice([0, 1, np.inf], n), rng.choice([0, 1, np.inf], n))
    lower = rng.normal(size=m)
    limits, prices = Box(lower, lower + rng.choice([0, 1, np.inf], m)), rng.uniform(0.1, 10, m)
    rows = Rows(limits.lower, limits.upper, np.ones(m, bool), 2e-16)
    problem = subproblem.Subproblem(metric, rows, at, box, np.full(m, 1e-15))
    if method == "interior":
        monkeypatch.setattr(subproblem, "ROUNDS", 0)
        monkeypatch.setattr(subproblem, "INTERIOR_OVERHEAD", 0)
    else:
        monkeypatch.delattr(subproblem, "InteriorPoint")
    with np.errstate(all="ignore"):
        found = problem.solve(g, limits, prices, no_guess(n, m))
    d, multipliers = found.d, found.multipliers
    pull, Jd = g + B @ d + multipliers @ at.J, at.J @ d
    assert_allclose(np.clip(d - pull, box.lower, box.upper), d, atol=1e-7)
    shifted = Jd + multipliers
    expected = np.clip(shifted - np.clip(shifted, limits.lower, limits.upper), -prices, prices)
    assert_allclose(multipliers[problem.weights > 0], expected[problem.weights > 0], atol=1e-7)
