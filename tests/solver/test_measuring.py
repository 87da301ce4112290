"""A measured B0, and one that follows x, on stiff problems. Newton's method gives the answers."""

import copy
import functools
import itertools
import pickle
import zlib
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import lmbroyden
from lmbroyden import Optimizer, minimize
from lmbroyden._matrix.sparse import cholesky, multigrid
from lmbroyden._stored import file
from problems import everyday
from tests import dense
from tests.matrix.test_initial import Opaque, string
from tests.matrix.test_sparse import laplacian
from tests.stored.test_stored import damaged, outcome


class Smoother:
    """Poisson counts with a log rate that is smooth over a chain, or over a grid in any order."""

    def __init__(self, n=400, weight=1e7, side=None):
        rng = np.random.default_rng(0)
        self.n = n = side * side if side else n
        self.counts = rng.poisson(np.exp(2 + np.sin(np.linspace(0, 6, n))))
        D = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
        if side:
            one, edges = scipy.sparse.eye(side), np.diff(np.eye(side), axis=0)
            D = scipy.sparse.vstack([scipy.sparse.kron(one, edges), scipy.sparse.kron(edges, one)])
            D = D.tocsc()[:, rng.permutation(n)]
        self.D, self.weight, self.x0 = D.tocsr(), weight, np.log(self.counts + 1.0)
        self.Dt = self.D.T.tocsr()

    def __call__(self, x):
        with np.errstate(over="ignore", invalid="ignore"):
            rate, bends = np.exp(x), self.D @ x
            f = np.sum(rate - self.counts * x) + self.weight * bends @ bends / 2
            return f, rate - self.counts + self.weight * (self.Dt @ bends)

    def hessian(self, x):
        return scipy.sparse.diags(np.exp(x)) + self.weight * self.Dt @ self.D

    @functools.cached_property
    def solution(self):
        x = self.x0
        for _ in range(20):
            x = x - scipy.sparse.linalg.spsolve(self.hessian(x).tocsc(), self(x)[1])
        return x


CHAIN, MESH = Smoother(), Smoother(weight=3e3, side=16)
SMALL = Smoother(60, 1e5)


def assert_solved(result, problem=CHAIN, most=60, x=None):
    assert result.success and result.nfev <= most
    assert_allclose(result.x if x is None else x, problem.solution, atol=1e-4)


def test_the_defaults_solve_in_tens_of_evaluations_what_the_diagonal_does_not_in_hundreds():
    assert_solved(result := minimize(CHAIN, CHAIN.x0))
    report = result.measurement
    assert report["finding"] == "sparse" and report["in_use"] and report["count"] >= 1
    assert report["nonzeros"] == 5 * 400 - 6 and 5 < report["nfev"] < result.nfev - result.nit
    for name in ("diagonal", "scalar"):
        plain = minimize(CHAIN, CHAIN.x0, initial=name, maxfun=300)
        assert plain.reason == "maxfun" and plain.measurement["nfev"] == 0


def test_the_result_holds_the_measured_matrix_and_pickles():
    fun, A, _, _ = string(100, 2)
    result = pickle.loads(pickle.dumps(minimize(fun, np.zeros(100))))
    assert dense.error(result.hess.base.todense(), A) < 1e-8
    assert dense.error(result.hess_inv.todense(), np.linalg.inv(A)) < 1e-2


@pytest.mark.parametrize(
    "policy", ["dfp", "sr1", "negative", "davidon", "hoshino", "ssbroyden", 0.5]
)
def test_every_policy_goes_on_top(policy):
    result = minimize(CHAIN, CHAIN.x0, phi_policy=policy, storage="window")
    assert_solved(result, most=90)


def test_a_mesh_in_any_numbering():
    assert_solved(result := minimize(MESH, MESH.x0, initial="measured"), MESH, 80)
    assert result.measurement["nonzeros"] == MESH.hessian(MESH.x0).nnz


@pytest.mark.parametrize("order", [1, 2])
def test_a_contact_problem_is_never_evaluated_outside_its_bounds_or_beyond_max_step(order):
    fun, _, bounds, least = string(120, order)
    counts = []
    for scale in 1 + 1e-13 * np.arange(8):  # rounding decides which nodes touch first
        accepted = [np.clip(np.zeros(120), bounds.lb, bounds.ub)]
        optimizer = Optimizer(np.zeros(120), bounds=bounds, max_step=0.2, callback=accepted.append)
        while not optimizer.done:
            x = optimizer.ask()
            assert (x <= bounds.ub).all() and abs(x - accepted[-1]).max() <= 0.2
            optimizer.tell(*(scale * value for value in fun(x)))
        result = optimizer.result()
        assert result.success and result.fun == pytest.approx(least, rel=1e-8)
        counts.append(result.nfev)
    assert np.mean(counts) < 60


def test_variables_with_equal_bounds():
    low, high = np.full(400, -np.inf), np.full(400, np.inf)
    low[::37] = high[::37] = CHAIN.solution[::37]
    assert_solved(minimize(CHAIN, CHAIN.x0, bounds=Bounds(low, high)), most=80)


@pytest.mark.parametrize("posing", ["origin", "units", "two units", "unit of f"])
def test_the_origin_and_the_units_do_not_matter(posing):
    origin, factor = 1e5 * (posing == "origin"), 1e-20 if posing == "unit of f" else 1.0
    units = {
        "units": 10 ** np.random.default_rng(0).uniform(-4, 4, 400),
        "two units": np.repeat([1e-4, 1e4], 200),
    }.get(posing, 1.0)

    def fun(z):
        f, g = CHAIN((z - origin) * units)
        return factor * f, factor * units * g

    result = minimize(fun, CHAIN.x0 / units + origin)
    assert_solved(result, most=120, x=(result.x - origin) * units)


@pytest.mark.parametrize("fault", ["float32", "rounding", "noise", "nan"])
def test_a_poor_gradient_is_survived(fault):
    calls = []

    def fun(x):
        calls.append(0)
        (f, g), rng = SMALL(x), np.random.default_rng(zlib.crc32(x.tobytes()))
        if fault == "nan" and len(calls) == 16:
            return np.nan, g * np.nan
        level = {"rounding": 1e-14, "noise": 1e-6}.get(fault, 0.0)
        return f, g.astype("f4") if fault == "float32" else g * (1 + level * rng.normal(size=60))

    assert_solved(minimize(fun, SMALL.x0), SMALL, 1000 if fault == "noise" else 120)


def test_an_indefinite_hessian():
    """A stiff string in a double well, from near the ridge between the wells."""

    def fun(x):
        stretch = np.diff(x)
        force = -np.diff(stretch, prepend=0, append=0)
        return np.sum((x * x - 1) ** 2) + 2e3 * stretch @ stretch, 4 * x * (x * x - 1) + 4e3 * force

    result = minimize(fun, np.linspace(0, 0.02, 100), initial="measured")
    assert result.success and result.nfev < 100 and result.measurement["count"] > 0
    assert_allclose(abs(result.x), 1, atol=1e-5)


def test_a_pattern_that_changes_in_mid_run():
    """Two strings are pushed together, and a penalty couples them where they touch."""
    n, (one, A, _, _) = 100, string(100)

    def fun(x):
        (f, g), (h, k), overlap = one(x[:n]), one(-x[n:]), np.maximum(x[:n] - x[n:] - 1.5, 0)
        return f + h + 500 * overlap @ overlap, np.r_[g + 1e3 * overlap, -k - 1e3 * overlap]

    result = minimize(fun, np.zeros(2 * n))
    peer = scipy.optimize.minimize(fun, np.zeros(2 * n), jac=True, tol=0, method="L-BFGS-B")
    assert result.success and result.fun <= peer.fun + 1e-7 and result.nfev < peer.nfev / 3
    assert result.measurement["nonzeros"] > 2 * np.count_nonzero(A)


def test_a_dense_problem_loses_one_evaluation_and_keeps_a_long_memory():
    rng = np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(120, 120)))[0] * np.geomspace(1, 300, 120)
    A = A @ A.T

    def fun(x):
        return x @ A @ x / 2 - x.sum(), A @ x - 1

    result, short = (minimize(fun, np.zeros(120), memory=m) for m in (None, 10))
    assert (result.measurement["finding"], result.measurement["nfev"]) == ("dense", 1)
    assert_array_equal(result.history.pairs[:80], np.arange(1, 81))
    assert result.success and result.nfev < short.nfev / 3
    assert_allclose(result.x, np.linalg.solve(A, np.ones(120)), atol=1e-4)


@pytest.mark.parametrize("n", [20, 40, 100])
def test_an_easy_sparse_fit_is_not_measured(n):
    fit = everyday.unmixing(n)
    result = minimize(fit.fun, fit.x0, bounds=(0, None))
    assert result.success and result.measurement["finding"] == "not looked for"


def test_a_small_stiff_problem_is_left_to_the_pairs_unless_they_are_slow():
    stiff = Smoother(24, 1e7)
    assert_solved(result := minimize(stiff, stiff.x0), stiff)
    assert result.measurement["finding"] == "not looked for"
    slow = minimize(scipy.optimize.rosen, np.full(28, -1.0), jac=scipy.optimize.rosen_der)
    assert slow.success and slow.measurement["count"] > 0


def test_rows_too_long_to_afford_end_the_sample_at_once():
    fit = everyday.completion(500)
    report = minimize(fit.fun, fit.x0).measurement
    assert report["finding"] == "not worth its cost" and report["nfev"] == 3


def test_a_window_that_grows_is_the_long_window():
    runs = [minimize(MESH, MESH.x0, initial="scalar", memory=m, maxiter=50) for m in (None, 80)]
    assert runs[0].hess.npairs == 50
    assert_allclose(runs[0].history.fun, runs[1].history.fun, rtol=1e-7)


def test_where_it_does_not_pay_the_diagonal_comes_back():
    """Along Rosenbrock's chained valley the Hessian changes at every step."""
    start, options = np.linspace(0.01, 0.99, 60), {"jac": scipy.optimize.rosen_der}
    result, plain = (
        minimize(scipy.optimize.rosen, start, initial=name, **options)
        for name in ("auto", "diagonal")
    )
    assert result.success and result.measurement["nfev"] > 0 and result.nfev < 1.5 * plain.nfev


def test_with_bounds_a_factor_that_cannot_fit_is_done_without(monkeypatch):
    monkeypatch.setattr(cholesky, "MOST_ENTRIES", 100)
    assert_solved(result := minimize(SMALL, SMALL.x0, bounds=(-9, 9)), SMALL, 1000)
    assert (result.measurement["finding"], result.measurement["nfev"]) == ("too large", 3)


FAILED_MALLOCS = [
    RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
    SystemError("gstrf was called with invalid arguments"),
    MemoryError(),
]


def run_out_of_memory(monkeypatch, error, factors):
    """SuperLU makes that many factors, and then fails as it does in SciPy."""
    calls = itertools.count()

    def splu(*args, **options):
        if next(calls) >= factors:
            raise error
        return scipy.sparse.linalg.splu(*args, **options)

    monkeypatch.setattr(cholesky, "WIDEST_BAND", 0)
    monkeypatch.setattr(cholesky, "splu", splu)


@pytest.mark.parametrize("error", FAILED_MALLOCS, ids=repr)
@pytest.mark.parametrize(("factors", "bounds"), [(0, None), (1, None), (1, (1.5, 2.8))])
def test_a_run_goes_on_without_a_factor_that_memory_lacks(error, factors, bounds, monkeypatch):
    """It may be the first, that of a new measurement, or that of a face of the box."""
    plain = minimize(SMALL, 0 * SMALL.x0, bounds=bounds, initial="diagonal")
    run_out_of_memory(monkeypatch, error, factors)
    result = minimize(SMALL, 0 * SMALL.x0, bounds=bounds, initial="measured")
    assert result.success and result.fun == pytest.approx(plain.fun, rel=1e-9)
    assert result.measurement["finding"] == "too large" and not result.measurement["in_use"]
    assert result.measurement["count"] == factors


@pytest.mark.parametrize("error", FAILED_MALLOCS, ids=repr)
@pytest.mark.parametrize("initial", [SMALL.hessian(SMALL.x0), SMALL.hessian])
def test_a_given_matrix_that_memory_lacks_for_is_not_called_indefinite(error, initial, monkeypatch):
    run_out_of_memory(monkeypatch, error, 0)
    with pytest.raises(MemoryError, match="to factor B0"):
        minimize(SMALL, SMALL.x0, initial=initial)


def test_a_default_window_that_cannot_grow_keeps_its_size(monkeypatch):
    expected = minimize(SMALL, SMALL.x0, initial="diagonal", memory=12, maxiter=40)
    optimizer = Optimizer(SMALL.x0, initial="diagonal", maxiter=40)
    monkeypatch.setattr("lmbroyden._matrix.window.allocate", mock.Mock(side_effect=MemoryError))
    assert_allclose(finished(optimizer).history.fun, expected.history.fun, rtol=1e-9)


# Sparse but for a dense term.


class Blurred(Smoother):
    """The same, with readings of a few broad averages."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        distances = np.linspace(0, 1, 12)[:, None] - np.linspace(0, 1, self.n)
        self.kernel = 1 / (1 + (distances / 0.1) ** 2)

    def __call__(self, x):
        (f, g), misfit = super().__call__(x), self.kernel @ (x - 2)
        return f + misfit @ misfit / 2, g + misfit @ self.kernel

    def hessian(self, x):
        return super().hessian(x) + scipy.sparse.csr_matrix(self.kernel.T @ self.kernel)


BLURRED, BLURRED_MESH = Blurred(300, 1e6), Blurred(weight=3e3, side=16)


@pytest.mark.parametrize("policy", ["bfgs", "sr1"])
def test_a_weak_dense_term_does_not_hide_a_stencil(policy):
    assert_solved(result := minimize(BLURRED, BLURRED.x0, phi_policy=policy), BLURRED, 80)
    assert result.measurement["nonzeros"] == 5 * 300 - 6


@pytest.mark.parametrize(("is_given", "most"), [(False, 150), (True, 60)])
def test_nor_a_mesh_in_any_numbering(is_given, most):
    pattern = MESH.hessian(MESH.x0) if is_given else None
    result = minimize(BLURRED_MESH, MESH.x0, initial="measured", hess_sparsity=pattern)
    assert_solved(result, BLURRED_MESH, most)
    assert result.measurement["in_use"]


def test_nor_with_bounds():
    def fun(x):
        assert x.min() >= 1.97 and x.max() <= 2.03
        return BLURRED(x)

    start = np.full(300, 2.0)
    result, newton = (
        minimize(fun, start, bounds=(1.97, 2.03), initial=each)
        for each in ("auto", BLURRED.hessian)
    )
    assert result.success and result.nfev < 150 and result.active_mask.any()
    assert_allclose(result.x, newton.x, atol=1e-4)


# Multigrid.

SOLID = laplacian(9, 9, 9)


def solid(x):
    return x @ (SOLID @ x) / 2 + np.sum(1e-3 * x**4 - x), SOLID @ x + 4e-3 * x**3 - 1


@pytest.fixture
def no_factor_fits(monkeypatch):
    monkeypatch.setattr(cholesky, "MOST_ENTRIES", 1000)
    monkeypatch.setattr(multigrid, "COARSEST", 20)


@pytest.mark.parametrize("policy", ["bfgs", "sr1", "hoshino"])
def test_a_cycle_stands_in_for_a_factor_and_the_result_has_its_algebra(policy, no_factor_fits):
    result = minimize(solid, np.zeros(729), initial="measured", phi_policy=policy)
    assert result.success and result.measurement["in_use"]
    newton = scipy.sparse.linalg.spsolve(
        SOLID + scipy.sparse.diags(0.012 * result.x**2), solid(result.x)[1]
    )
    assert abs(newton).max() < 1e-4 and result.nit < 25
    for each in (result, pickle.loads(pickle.dumps(result))):
        B = each.hess.todense()
        assert dense.error(each.hess_inv @ (B @ result.x), result.x) < 1e-8
        assert each.hess.slogdet()[1] == pytest.approx(np.linalg.slogdet(B)[1])


def test_a_run_on_a_cycle_resumes_bit_for_bit(no_factor_fits, tmp_path):
    whole, resumed = (Optimizer(np.zeros(729), initial="measured") for _ in range(2))
    while not whole.done:
        resumed.save(tmp_path / "run.npz")
        resumed = Optimizer.load(tmp_path / "run.npz")
        assert_array_equal(resumed.ask(), x := whole.ask())
        whole.tell(*solid(x))
        resumed.tell(*solid(x))
    assert file.read(tmp_path / "run.npz")["initial.is_multigrid"]


def test_a_run_that_stays_indefinite_stops_probing_and_says_what_to_give():
    """A chain of stiff rods that must curl up: any step stretches them."""

    def fun(x):
        rods = np.diff(points := x.view(complex), prepend=0)
        stretch = abs(rods) - 1
        pull = 1e6 * stretch * rods / abs(rods)
        g = points - np.diff(pull, append=0)
        return (x @ x + 1e6 * stretch @ stretch) / 2, g.view(float)

    start = np.cumsum(np.exp(0.3j * np.random.default_rng(0).normal(size=100))).view(float)
    result = minimize(fun, start, maxfun=1500)
    assert "Gauss-Newton" in result.message and result.measurement["nfev"] < 400


def test_the_error_for_hess_points_to_initial():
    with pytest.raises(TypeError, match=r"initial.*Gauss-Newton"):
        minimize(SMALL, SMALL.x0, hess=SMALL.hessian)


# hess_sparsity.


def test_a_pattern_outlives_a_place_where_f_is_linear():
    def fun(x):
        beyond = np.maximum(x - 1, 0)
        return beyond @ beyond - x.sum(), 2 * beyond - 1

    options = {"initial": "measured", "hess_sparsity": np.eye(30, k=7), "max_step": 0.1}
    report = minimize(fun, np.full(30, -9.0), maxiter=5, **options).measurement
    assert (report["finding"], report["nonzeros"]) == ("zero", 30 + 2 * 23)


@pytest.mark.parametrize("form", [scipy.sparse.triu, scipy.sparse.tril, lambda A: A.toarray() != 0])
def test_a_pattern_spares_the_search(form):
    options = {"initial": "measured", "hess_sparsity": form(MESH.hessian(MESH.x0))}
    assert_solved(minimize(MESH, MESH.x0, **options), MESH, 45)


@pytest.mark.parametrize("wrong", ["empty", "narrow", "random", "full"])
def test_a_wrong_pattern_costs_evaluations_only(wrong):
    pattern = {
        "empty": np.zeros((60, 60)),
        "narrow": np.eye(60, k=1),
        "random": np.random.default_rng(0).random((60, 60)) < 0.03,
        "full": np.ones((60, 60)),
    }[wrong]
    assert_solved(minimize(SMALL, SMALL.x0, hess_sparsity=pattern), SMALL, 400)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hess_sparsity": np.eye(59)}, r"hess_sparsity has shape \(59, 59\).*60 variables"),
        ({"hess_sparsity": np.ones(60)}, "hess_sparsity has shape"),
        ({"hess_sparsity": "banded"}, "hess_sparsity must be"),
        ({"hess_sparsity": np.eye(60), "initial": "scalar"}, "hess_sparsity is for a measured"),
        ({"hess_sparsity": np.eye(60), "storage": "compressed"}, "not take hess_sparsity"),
        ({"initial": "measured", "storage": "compressed"}, "not take initial='measured'"),
        ({"initial": 1j * scipy.sparse.eye(60)}, "initial is complex"),
        ({"initial": lambda x: (1 + 1j) * scipy.sparse.eye(60)}, "initial is complex"),
        ({"initial": "mesured"}, "Did you mean 'measured'"),
        ({"initial": lambda x: np.eye(3)}, r"initial has shape \(3, 3\)"),
        ({"initial": lambda x: np.full(60, np.nan)}, "initial returned NaN"),
        ({"initial": lambda x: np.tri(60)}, "initial must be a finite, symmetric"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(SMALL, SMALL.x0, **options)


# A B0 that follows x.

FOLLOWING = {
    "hessian": (SMALL.hessian, 15),
    "dense": (lambda x: SMALL.hessian(x).toarray(), 15),
    "operator": (lambda x: Opaque(SMALL.hessian(x).toarray()), 15),
    "stiffness": (lambda x: SMALL.hessian(0 * x), 50),
    "indefinite": (lambda x: SMALL.hessian(x) - 20 * scipy.sparse.eye(60), 200),
    "vector": (lambda x: -SMALL.hessian(x).diagonal(), 3000),
}


@pytest.mark.parametrize("bounds", [None, (-5, 5)])
@pytest.mark.parametrize("kind", FOLLOWING)
def test_a_function_gives_b0(kind, bounds):
    initial, most = FOLLOWING[kind]
    assert_solved(minimize(SMALL, SMALL.x0, initial=initial, bounds=bounds), SMALL, most)


def test_the_function_gets_args_and_accepted_points_and_the_pairs_are_put_on_what_it_gives():
    seen, iterates, weights = [], [SMALL.x0], np.linspace(1, 2, 60)

    def initial(x, scale):
        seen.append(x)
        return scale * weights * (1 + 0.01 * np.sin(x))

    options = {"args": (1e5,), "conjugate": False, "memory": 3, "maxiter": 6}
    result = minimize(
        lambda x, _: SMALL(x), SMALL.x0, initial=initial, callback=iterates.append, **options
    )
    assert_array_equal(seen, iterates)
    steps, changes = np.diff(iterates, axis=0), np.diff([SMALL(x)[1] for x in iterates], axis=0)
    pairs = list(zip(steps, changes, strict=True))[-3:]
    diagonal, (s, y) = initial(result.x, 1e5), pairs[-1]
    expected = dense.matrix(np.diag(diagonal) * (y @ (y / diagonal)) / (s @ y), pairs, [0.0] * 3)
    assert dense.error(result.hess.todense(), expected) < 1e-8


# Saving, and the other interfaces.

TINY_MESH = Smoother(weight=3e3, side=9)
RUNS = {
    "stencil": (SMALL, {}),
    "bounded": (SMALL, {"bounds": (1.5, 2.8), "phi_policy": "sr1"}),
    "search": (TINY_MESH, {"initial": "measured"}),
    "dense term": (Blurred(120, 1e5), {"bounds": (1.9, 2.1)}),
    "given": (SMALL, {"hess_sparsity": np.eye(60, k=2)}),
    "growing": (SMALL, {"initial": "diagonal", "maxiter": 130}),
    "following": (SMALL, {"initial": FOLLOWING["stiffness"][0], "bounds": (1.5, 2.8)}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_bit_for_bit_from_every_evaluation(name, tmp_path):
    fun, options = RUNS[name]
    whole, resumed = (Optimizer(fun.x0, **options) for _ in range(2))
    code = {"initial": options["initial"]} if name == "following" else {}
    while not whole.done:
        if whole.result().nfev % 5:
            resumed = copy.deepcopy(resumed)
        else:
            resumed.save(tmp_path / "run.npz")
            resumed = Optimizer.load(tmp_path / "run.npz", **code)
        assert_array_equal(resumed.ask(), x := whole.ask())
        whole.tell(*fun(x))
        resumed.tell(*fun(x))
    assert resumed.result().measurement == whole.result().measurement
    assert (whole.result().measurement["count"] > 0) == (name not in ("growing", "following"))


def finished(optimizer, fun=SMALL):
    while not optimizer.done:
        optimizer.tell(*fun(optimizer.ask()))
    return optimizer.result()


@pytest.mark.parametrize(("limit", "values"), [("maxiter", range(5, 13)), ("maxfun", range(9, 26))])
def test_a_limit_holds_in_an_estimate_and_a_higher_one_goes_on_as_if_it_had_not(
    limit, values, tmp_path
):
    whole = finished(Optimizer(SMALL.x0))
    for value in values:
        paused = finished(optimizer := Optimizer(SMALL.x0, **{limit: value}))
        assert paused.nfev == (value if limit == "maxfun" else whole.history.nfev[value - 1])
        optimizer.save(path := tmp_path / "run.npz")
        assert_array_equal(finished(Optimizer.load(path, **{limit: 1000})).x, whole.x)


def test_damage_to_an_estimate_is_refused_or_harmless(tmp_path, monkeypatch):
    optimizer, rng = Optimizer(SMALL.x0, hess_sparsity=np.eye(60, k=1)), np.random.default_rng(0)
    driver = optimizer._driver
    while not (
        driver.probe and driver.measuring.count and driver.nfev > driver.measuring.began + 1
    ):
        optimizer.tell(*SMALL(optimizer.ask()))
    optimizer.save(tmp_path / "run.npz")
    stored = file.read(tmp_path / "run.npz")
    keys = [
        k for k in stored if k.startswith(("measuring.", "initial.")) or "meas" in k or "spars" in k
    ]
    for key in [*keys, "window.memory", "options.grows"]:
        values = list(damaged(stored[key]))
        for value in (values[k] for k in rng.permutation(len(values))[:8]):
            changed = {k: v for k, v in (stored | {key: value}).items() if type(v) is not object}
            assert outcome(changed, SMALL, monkeypatch) in ("refused", "ran"), (key, value)


def test_scipy_and_its_clients_get_it():
    assert_solved(scipy.optimize.minimize(CHAIN, CHAIN.x0, jac=True, method=lmbroyden.scipy_method))
    with lmbroyden.replace_lbfgsb(hess_sparsity=CHAIN.hessian(CHAIN.x0)):
        assert_solved(scipy.optimize.minimize(CHAIN, CHAIN.x0, jac=True, method="L-BFGS-B"))


def test_each_problem_of_a_batch_gets_it():
    def fun(X):
        return tuple(map(np.array, zip(*map(SMALL, X), strict=True)))

    for result in lmbroyden.minimize_batch(fun, [SMALL.x0, 0 * SMALL.x0]):
        assert_solved(result, SMALL, 90)


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_float32_arrays_of_other_libraries_get_it(library):
    xp, (fun, A, _, _) = pytest.importorskip(library), string(100)
    result = minimize(lambda x: fun(np.asarray(x, float)), xp.zeros(100))
    assert result.success and result.nfev < 60 and result.measurement["count"] > 0
    assert_allclose(np.asarray(result.x), np.linalg.solve(A, np.full(100, 8.0)), atol=1e-3)


def test_a_torch_optimizer_carries_an_estimate_over_its_steps_and_state_dicts():
    torch = pytest.importorskip("torch")
    x = torch.tensor(SMALL.x0, requires_grad=True)
    optimizer = lmbroyden.torch.LMBroyden([x], max_eval=4)

    def closure():
        f, g = SMALL(x.detach().numpy())
        x.grad = torch.tensor(g)
        return f

    for _ in range(25):
        optimizer.step(closure)
        optimizer.load_state_dict(optimizer.state_dict())
    assert_solved(optimizer.result(), SMALL, 100)


def test_differences_of_f_measure_nothing():
    result = minimize(lambda x: SMALL(x)[0], SMALL.x0, maxiter=15)
    assert result.nit == 15 and result.measurement["finding"] == "not looked for"


@pytest.mark.parametrize("options", [{"initial": "measured"}, {"hess_sparsity": np.eye(60)}])
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_to_ask_for_a_measured_b0_with_differences_is_an_error(options, jac):
    fun = mock.Mock(side_effect=lambda x: SMALL(x)[0])
    with pytest.raises(ValueError, match=f"{next(iter(options))}.* needs an exact gradient"):
        minimize(fun, SMALL.x0, jac=jac, **options)
    assert fun.call_count <= 1


def test_complex_steps_are_exact_enough_to_measure_with():
    result = minimize(lambda x: SMALL(x)[0], SMALL.x0, jac="cs", initial="measured")
    assert result.success and result.measurement["count"] > 0


@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_sparse_tensor_is_read_as_the_sparse_matrix_is(layout, monkeypatch):
    torch, A = pytest.importorskip("torch"), SMALL.hessian(SMALL.x0)
    tensor = torch.tensor(A.toarray()).to_sparse(layout=getattr(torch, f"sparse_{layout}"))
    monkeypatch.setattr(torch.Tensor, "to_dense", None)
    for name in ("hess_sparsity", "initial"):
        result, expected = (minimize(SMALL, SMALL.x0, **{name: each}) for each in (tensor, A))
        assert_array_equal(result.history.fun, expected.history.fun)


@pytest.mark.parametrize("seed", range(4))
def test_false_candidates_do_not_outlive_an_estimate_that_is_begun_again(seed):
    """In raw units the first steps are too uneven. The false places would fill the factor."""
    n, rng = 600, np.random.default_rng(seed)
    order, units = rng.permutation(n), 10 ** rng.uniform(-4, 4, n)

    def chain(x):
        u, g = (x / units)[order] - 1, np.empty(n)
        pull = 1e3 * np.diff(u)
        g[order] = u - np.diff(pull, prepend=0, append=0)
        return (u @ u + pull @ np.diff(u)) / 2, g / units

    result = lmbroyden.minimize(chain, units * rng.normal(size=n), initial="measured")
    assert result.success and result.measurement["nonzeros"] == 3 * n - 2
    assert_allclose(result.x, units, rtol=1e-4)
