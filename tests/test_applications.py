"""The application problems, against differences, scikit-learn's fits and exact solutions."""

import numpy as np
import pytest

from problems import inverse
from scripts.benchmark import stopwatch


def check_gradient(problem, spread, step):
    """Compare slopes along random directions with fourth-order differences of f."""
    rng = np.random.default_rng(0)
    x = problem.x0 + spread * rng.standard_normal(problem.n)
    g = problem.fun(x)[1]
    assert g.dtype == np.float64
    for d in rng.standard_normal((3, problem.n)):
        f = [problem.fun(x + k * step * d)[0] for k in (-2, -1, 1, 2)]
        slope = np.dot([1, -8, 8, -1], f) / (12 * step)
        assert g @ d == pytest.approx(slope, abs=1e-7 * np.linalg.norm(g))


@pytest.fixture
def regressions():
    pytest.importorskip("sklearn")
    from problems import regressions

    return regressions


@pytest.fixture
def pinn():
    pytest.importorskip("jax", minversion="0.8")
    from problems import pinn

    return pinn


def test_regression_gradients(regressions):
    assert len(regressions.names()) >= 6
    for name in regressions.names():
        check_gradient(regressions.load(name), spread=1e-3, step=1e-7)


@pytest.mark.parametrize("name", ["logistic-cancer", "poisson-diabetes", "squares-diabetes"])
def test_scikit_learns_fit_is_stationary(regressions, name):
    from sklearn import datasets, linear_model

    newton = {"solver": "newton-cholesky", "tol": 1e-10}
    diabetes = datasets.load_diabetes(return_X_y=True, scaled=False)
    model, data = {
        "logistic-cancer": (
            linear_model.LogisticRegression(**newton),
            datasets.load_breast_cancer(return_X_y=True),
        ),
        "poisson-diabetes": (linear_model.PoissonRegressor(alpha=1 / 442, **newton), diabetes),
        "squares-diabetes": (linear_model.Ridge(), diabetes),
    }[name]
    model.fit(*data)
    g = regressions.load(name).fun(np.append(model.coef_, model.intercept_))[1]
    assert np.abs(g).max() < 1e-6


@pytest.mark.parametrize(
    "make",
    [inverse.deblurring, inverse.conductivity, stopwatch.springs, stopwatch.half_bound_springs],
)
def test_gradients_on_small_grids(make):
    check_gradient(make(11), spread=0.3, step=1e-5)


@pytest.mark.parametrize("equation", ["poisson", "helmholtz", "burgers"])
def test_network_gradients(pinn, equation):
    check_gradient(pinn.load(f"{equation}-1"), spread=0.1, step=1e-4)


def test_seeds_give_different_starts(pinn):
    first, again, other = (pinn.load(f"poisson-{seed}").x0 for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("equation", ["poisson", "helmholtz", "burgers"])
def test_exact_solutions_have_no_residual(pinn, equation):
    import jax
    from jax.numpy import cos, exp, pi, sin

    def cole_hopf(x, t):
        decay = exp(-pinn.VISCOSITY * pi**2 * t)
        return 2 * pinn.VISCOSITY * pi * decay * sin(pi * x) / (2 + decay * cos(pi * x))

    u = {
        "poisson": lambda x: sin(2 * pi * x),
        "helmholtz": lambda x, y: sin(pi * x) * sin(pi * y),
        "burgers": cole_hopf,
    }[equation]
    definition = pinn.EQUATIONS[equation]
    points = np.random.default_rng(0).uniform(0, 1, (len(definition.axes), 20))
    with jax.enable_x64(True):
        residual = np.array(jax.jit(lambda *point: definition.residual(u, *point))(*points))
    assert np.abs(residual).max() < 1e-12
