"""Narrow valleys, plateaus, slopes and rough objectives: success must mean the minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import lmbroyden
from lmbroyden import minimize
from problems import nist, posed, raw

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:(problems|numpy|tests)")


def tuning(kind, precision="float64", counts=(0, 4, 25)):
    families = raw.FAMILIES["tuning"]
    return [raw.load(f"{f}/{kind}/{k}/{precision}") for f in families for k in counts]


def in_float32(fun, n):
    pytest.importorskip("torch")
    return posed.ours(posed.Task(fun, np.zeros(n, np.float32), True, None))


@pytest.mark.parametrize("kind", raw.COLUMNS["tuning"])
def test_a_regression_on_a_raw_column_is_solved(kind):
    for problem in tuning(kind):
        result = minimize(problem.fun, problem.x0)
        assert result.success and problem.error(result.x) < 1e-3, problem.name


@pytest.mark.parametrize("options", [{"phi_policy": "sr1"}, {"bounds": (-1e9, 1e9)}, {"memory": 5}])
def test_with_other_options_too(options):
    for problem in tuning("unix-days", counts=(0, 4)):
        result = minimize(problem.fun, problem.x0, **options)
        assert result.success and problem.error(result.x) < 1e-3, problem.name


@pytest.mark.parametrize("kind", ["year-squared", "unix-hours"])
def test_a_start_where_another_solver_gave_up_is_no_solution(kind):
    solved = 0
    for problem in tuning(kind, counts=(0, 1, 4)):
        x = optimize.minimize(problem.fun, problem.x0, (), "L-BFGS-B", True, tol=1e-15).x
        solved += problem.error(minimize(problem.fun, x).x) < 1e-3
    assert solved >= 11


def test_in_float32_a_fit_is_right_or_says_which_variables_move_together():
    problems = tuning("unix-hours", "float32", (0, 4)) + tuning("year-squared", "float32", (0, 4))
    results = [in_float32(problem.fun, problem.n) for problem in problems]
    runs = zip(problems, results, strict=True)
    assert sum(r.success and not p.judge(r.x.numpy()) for p, r in runs) <= 2
    messages = [r.message for r in results if r.reason == "ill_conditioned"]
    assert len(messages) >= 4 and all("x[1]" in each or "x[0]" in each for each in messages)


@pytest.mark.slow
def test_in_float32_a_year_and_its_square_seldom_hide_among_many_columns():
    """Rounding decides each run, so this counts over 60."""
    wrong = 0
    for problem in tuning("year-squared", "float32", (25, 50, 85)):
        results = [minimize(problem.fun, problem.x0, memory=m) for m in (10, 17, 24, 31, 38)]
        wrong += sum(result.success and not problem.judge(result.x) for result in results)
    assert wrong <= 11


def test_the_message_uses_the_names_in_a_tree():
    """Rounding decides which failure a run ends with, so this takes several."""

    def fit(shift):
        t = np.arange(40) + shift
        X, y = np.vander(1.7e9 + 256 * t, 2).astype(np.float32), np.cos(t / 8).astype(np.float32)

        def fun(p):
            r = X @ np.float32([p["slope"], p["level"]]) - y
            return r @ r, dict(zip(("slope", "level"), 2 * r @ X, strict=True))

        return minimize(fun, {"slope": 0.0, "level": 0.0})

    results = [each for each in map(fit, np.arange(9) / 25) if each.reason == "ill_conditioned"]
    assert len(results) > 4 and all("x['level']" in each.message for each in results)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_parameters_that_are_exactly_redundant_are_no_failure(dtype):
    """A softmax with a free score for every class, and an intercept beside all the indicators."""
    successes = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(200), rng.normal(size=(200, 2)), np.eye(2)[rng.integers(2, size=200)]]
        X, Y = X.astype(dtype), np.eye(3, dtype=dtype)[rng.integers(3, size=200)]

        def fun(w, X=X, Y=Y):
            logs = special.log_softmax(X @ w.reshape(5, 3), axis=1)
            return -np.sum(Y * logs), (X.T @ (np.exp(logs) - Y)).ravel()

        result = in_float32(fun, 15) if dtype is np.float32 else minimize(fun, np.zeros(15))
        successes += result.success
    assert successes >= (7 if dtype is np.float32 else 8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson/year-squared/10/float64", "MGH17-1"])
def test_a_check_resumes_bit_for_bit_at_every_evaluation(name, tmp_path):
    problem = (nist if name in nist.names() else raw).load(name)
    whole, resumed = (lmbroyden.Optimizer(problem.x0, maxfun=150) for _ in range(2))
    while not whole.done:
        assert_array_equal(x := whole.ask(), resumed.ask())
        for optimizer in (whole, resumed):
            optimizer.tell(*problem.fun(x))
        resumed.save(tmp_path / "run.npz")
        resumed = lmbroyden.Optimizer.load(tmp_path / "run.npz")
    assert resumed.result().reason == whole.result().reason


def test_variables_that_are_thrown_onto_a_plateau_are_brought_back():
    """From NIST's far start, an early step makes this sigmoid flat, so that f forgets its shape."""
    problem, rng = nist.load("Rat43-1"), np.random.default_rng(0)
    starts = problem.x0 * rng.lognormal(0, 0.3, (8, 4))
    results = [minimize(lambda b: problem.fun(b)[0], x0) for x0 in starts]
    assert sum(result.success and problem.judge(result.x) for result in results) >= 4


def sigmoid(x):
    """A growth curve from a start so poor that a step throws it onto its plateau."""
    t = np.arange(1.0, 10)
    with np.errstate(all="ignore"):
        s = 1 / (1 + np.exp(x[1] - x[2] * t))
    r = x[0] * s - 70 / (1 + np.exp(3 - 0.7 * t))
    u = r * x[0] * s * (1 - s)
    return r @ r, 2 * np.array([r @ s, -u.sum(), u @ t])


@pytest.mark.parametrize("x0", [(1.0, 5.0, 0.1), (5.0, 5.0, 0.1)])
def test_a_plateau_that_the_run_comes_to_twice_is_left_by_its_edge(x0):
    """On the plateau, the curve is a constant, and f is 4420."""
    assert minimize(sigmoid, x0).fun < 4000


def test_a_slope_is_not_hidden_by_a_variable_that_has_collapsed():
    year = np.arange(1990.0, 2025)
    y = 100 * np.exp(0.03 * (year - 2000)) + 100 + np.random.default_rng(0).normal(size=35)

    def fun(p):
        growth = np.exp(p[1] * year)
        r = p[0] * growth + p[2] - y
        return r @ r, 2 * np.array([r @ growth, p[0] * r @ (year * growth), r.sum()])

    for rate in (0.035, 0.04, 0.045):
        result = minimize(fun, [1e-24, rate, 80.0], maxfun=600)
        assert not result.success or result.fun < 21


def test_a_smooth_piece_of_a_rough_objective_is_not_taken_for_the_minimum():
    """Like an adaptive integrator's error, the roughness is smooth between its jumps."""
    wrong = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, u, v = rng.normal(size=(8, 3)), *rng.normal(size=(2, 3))

        def fun(x, A=A, u=u, v=v):
            error = (300 * u @ x % 1 - 0.5) ** 2 + np.sin(1e3 * np.floor(300 * v @ x))
            return 100 + 50 * np.sum((A @ (x - 1)) ** 2) + error

        result = minimize(fun, rng.normal(size=3), maxfun=3000)
        wrong += result.success and result.fun > 100.5
    assert wrong <= 1


def test_a_lasso_in_raw_units_meets_its_optimality_conditions():
    """A long run must not settle while one coefficient is held at zero against a steep slope."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 60))
        y = X[:, 1:4].sum(1) + rng.normal(size=40)
        X *= 10 ** rng.uniform(-3, 3, 60)
        weights = 0.1 * X.std(0)

        def fun(b, X=X, y=y):
            return np.sum((X @ b - y) ** 2) / 2, (X @ b - y) @ X

        result = minimize(fun, np.zeros(60), l1=weights)
        assert result.success and (abs(result.jac) < 0.05 * weights).all()


def test_a_new_loss_is_not_judged_by_the_scale_of_the_last():
    torch = pytest.importorskip("torch")
    x, goal = torch.zeros(4, dtype=torch.float64, requires_grad=True), torch.arange(4.0)
    optimizer = lmbroyden.torch.LMBroyden([x], max_iter=500)
    for scale, centre in ((1e3, -goal), (1e-18, goal)):

        def closure(scale=scale, centre=centre):
            optimizer.zero_grad()
            loss = scale * ((x - centre) ** 2 * 10**goal).sum()
            loss.backward()
            return loss

        optimizer.step(closure)
        assert_allclose(x.detach(), centre, atol=1e-3)
