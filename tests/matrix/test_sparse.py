"""Patterns, their colourings, and factors whose cost is counted first: against dense algebra."""

import functools
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from lmbroyden._matrix.initial import shift
from lmbroyden._matrix.initial.nondiagonal import Factored
from lmbroyden._matrix.sparse import cholesky, graphs, minimum_degree, multigrid
from lmbroyden._matrix.sparse.pattern import Sparsity, quantile
from lmbroyden._vectors.space import Space
from tests.dense import error


def random_graph(n, edges, seed, hubs=0):
    """A positive definite matrix."""
    rng = np.random.default_rng(seed)
    A = np.zeros((n, n))
    A[rng.integers(n, size=edges), rng.integers(n, size=edges)] = rng.normal(size=edges)
    A[:hubs] = rng.normal(size=(hubs, n))
    A += A.T
    return A + np.diag(2 * abs(A).sum(axis=1) + 1)


@pytest.mark.parametrize("hubs", [0, 3])
@pytest.mark.parametrize("seed", range(4))
def test_every_entry_or_its_mirror_image_is_alone_in_its_row_and_colour(seed, hubs):
    A = random_graph(80, 120, seed, hubs) != 0
    pattern = Sparsity(80, *A.nonzero())
    colours = pattern.colour(np.ones(pattern.size, bool))
    same = colours[:, None] == colours
    is_alone = (A.astype(int) @ same == 1) & (colours >= 0)
    assert (is_alone | is_alone.T)[A].all()
    assert colours.max() < 15 + hubs


@pytest.mark.parametrize("seed", range(4))
def test_the_fill_that_is_counted_is_that_of_the_dense_factor(seed):
    A = random_graph(60, 70, seed)
    pattern = Sparsity(60, *A.nonzero())
    counts = (np.linalg.cholesky(A) != 0).sum(axis=0) - 1
    found = graphs.count_fill(pattern.indptr, pattern.columns, 1e9, *np.empty((3, 60), np.int32))
    assert found == (counts.sum(), (counts * (counts + 1) / 2).sum())


@pytest.mark.parametrize("widest", [0, 1000])
@pytest.mark.parametrize("hubs", [0, 2])
def test_a_factor_solves_and_an_indefinite_matrix_has_none(widest, hubs, monkeypatch):
    monkeypatch.setattr(cholesky, "WIDEST_BAND", widest)
    A, v = random_graph(150, 200, 0, hubs), np.cos(np.arange(150.0))
    plan, entries = cholesky.analyse(scipy.sparse.csr_matrix(A))
    assert error(plan.factor(entries)(v), np.linalg.solve(A, v)) < 1e-12
    least = np.linalg.eigvalsh(A)[0]
    for excess, is_definite in ((0.99, True), (1.01, False)):
        lowered = entries.copy()
        lowered[plan.pattern.diagonal] -= excess * least
        assert (plan.factor(lowered) is not None) == is_definite


def test_the_plain_substitution_solves_as_the_compiled_one_does():
    plain = runpy.run_path(Path(cholesky.__file__).with_name("substitution.py"))["substitute"]
    A, v = random_graph(50, 60, 2), np.cos(np.arange(50.0))
    root = np.linalg.cholesky(A)
    for substitute in (plain, cholesky.substitute):
        substitute(scipy.sparse.csc_matrix(root / root.diagonal()), root.diagonal() ** 2, x := +v)
        assert error(x, np.linalg.solve(A, v)) < 1e-13


def test_a_factor_does_not_keep_superlus_own(monkeypatch):
    """SciPy would never free that, if the last reference went in another thread."""
    made = []

    def splu(*args, **options):
        made.append(scipy.sparse.linalg.splu(*args, **options))
        return made[-1]

    monkeypatch.setattr(cholesky, "WIDEST_BAND", 0)
    monkeypatch.setattr(cholesky, "splu", splu)
    plan, entries = cholesky.analyse(scipy.sparse.csr_matrix(random_graph(150, 200, 0)))
    solve = plan.factor(entries)
    made.append(object())
    assert solve and sys.getrefcount(made[0]) == sys.getrefcount(made[1])


def test_a_factor_that_is_too_full_is_never_made(monkeypatch):
    monkeypatch.setattr(cholesky, "MOST_ENTRIES", 20_000)
    monkeypatch.setattr(cholesky, "splu", None)
    plan, _ = cholesky.analyse(scipy.sparse.csr_matrix(random_graph(600, 1600, 0)))
    assert cholesky.LEAST_FILL * plan.pattern.size < 20_000 and plan.cost == np.inf


def laplacian(*shape):
    """That of a grid, which is held along one edge."""
    steps = [scipy.sparse.csr_matrix(np.diff(np.eye(side), axis=0)) for side in shape]
    chains = [D.T @ D for D in steps]
    held = np.arange(np.prod(shape)) < shape[0]
    return (functools.reduce(scipy.sparse.kronsum, chains) + scipy.sparse.diags(1.0 * held)).tocsr()


ORDERED = {
    "grid": laplacian(25, 25),
    "solid": laplacian(7, 7, 7),
    "two fields": scipy.sparse.kron(laplacian(12, 12), [[2, 1], [1, 2]], "csr"),
    "random": scipy.sparse.csr_matrix(random_graph(400, 700, 0)),
}


@pytest.mark.parametrize("name", ORDERED)
def test_the_order_fills_about_as_little_as_superlus_own(name):
    A, settings = ORDERED[name], {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    graph = A - scipy.sparse.diags(A.diagonal())
    order = minimum_degree.minimum_degree(graph.indptr, graph.indices, np.inf)
    assert sorted(order) == list(range(A.shape[0]))
    ours = scipy.sparse.linalg.splu(A[order][:, order].tocsc(), "NATURAL", **settings)
    assert ours.L.nnz < 1.1 * scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", **settings).L.nnz


def test_an_ordering_ends_at_its_limit_but_a_given_matrix_is_factored_anyway(monkeypatch):
    monkeypatch.setattr(cholesky, "MOST_ORDERING_STEPS", 1)
    plan, entries = cholesky.analyse(A := ORDERED["random"])
    assert plan.cost == np.inf
    assert error(plan.factor(entries)(A @ np.ones(400)), np.ones(400)) < 1e-12


@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("name", ["grid", "solid", "random"])
def test_a_cycle_is_a_symmetric_and_close_inverse_in_any_units(name, spread, monkeypatch):
    monkeypatch.setattr(multigrid, "COARSEST", 20)
    A = ORDERED[name].toarray()
    units = np.diag(10 ** np.random.default_rng(0).uniform(-spread, spread, len(A)))
    cycle = multigrid.make_cycle(scipy.sparse.csr_matrix(units @ A @ units))
    H = units @ np.array([cycle(column) for column in units]).T
    values = np.linalg.eigvals(H @ A).real
    assert error(H, H.T) < 1e-10 and values.min() > 0.25 and values.max() < 1 + 1e-8


def test_a_matrix_whose_smooth_vectors_are_indefinite_has_no_cycle(monkeypatch):
    monkeypatch.setattr(multigrid, "COARSEST", 20)
    assert multigrid.make_cycle(ORDERED["grid"] - 0.05 * scipy.sparse.eye(625)) is None


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("lowered", [0.0, 1.001, 3.0, 1000.0])
def test_a_shift_makes_any_matrix_definite_whatever_the_units(kind, lowered):
    A = random_graph(40, 60, 1)
    A -= lowered * np.linalg.eigvalsh(A)[0] * np.eye(40)

    def shifted(units):
        plan, entries = cholesky.analyse(kind(A * np.outer(units, units)))
        B0, _ = shift.make_definite(Space(40), plan, entries, units**2, shift.LEAST)
        return np.array([B0.times(column) for column in np.eye(40)]) / np.outer(units, units)

    B = shifted(np.ones(40))
    assert np.linalg.eigvalsh(B)[0] > 0 and (B == A).all() == (lowered == 0)
    assert error(shifted(np.geomspace(1e-4, 1e4, 40)), B) < 1e-9


@pytest.mark.parametrize("lowest", [-1e-9, -1e-3])
def test_a_shift_that_can_afford_few_factors_is_the_first_that_works(lowest):
    A = 2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)
    A += (lowest - np.linalg.eigvalsh(A)[0]) * np.eye(40)
    (plan, entries), worked = cholesky.analyse(A), []

    class Noting(Factored):
        @staticmethod
        def make_solve(plan, entries):
            worked.append(np.linalg.eigvalsh(entries)[0] > 0)
            return plan.factor(entries)

    arguments = Space(40), plan, entries, np.ones(40), shift.LEAST, Noting
    B0, power = shift.make_definite(*arguments, factors=1.5)
    assert worked[-1] and not any(worked[:-1]) and np.linalg.eigvalsh(B0.array)[0] > 0
    worked.clear()
    assert shift.make_definite(*arguments)[1] <= power and sum(worked) > 1


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_a_quantile_is_numpys(size):
    values = np.random.default_rng(size).standard_normal(size)
    for share in 0.0, 0.1, 0.5, 0.9, 1.0:
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))


def test_a_pattern_has_its_own_places_and_no_others():
    rows, columns = np.random.default_rng(0).integers(9, size=(2, 12))
    pattern, expected = Sparsity(9, rows, columns), np.eye(9, dtype=bool)
    expected[rows, columns] = expected[columns, rows] = True
    found = [pattern.has(np.array([i]), np.array([j])) for i, j in np.ndindex(9, 9)]
    assert found == expected.ravel().tolist()
