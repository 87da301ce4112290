"""The learned diagonal does no great harm where a scalar B0 would do."""

import numpy as np
import pytest
import scipy.optimize

from lmbroyden import minimize


@pytest.mark.parametrize("initial", ["auto", "diagonal"])
def test_a_visit_to_a_pole_is_soon_forgotten(initial):
    """Poisson deblurring from too bright a start: the first step lands where a mean is zero."""
    A, calls = np.exp(-(np.subtract.outer(np.arange(40), np.arange(40)) ** 2) / 2), np.zeros(2)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(A @ (rng.exponential(15, 40) * (rng.random(40) < 0.2)))

        def fun(x, counts=counts):
            means = A @ x + 1e-10
            return np.sum(means - counts * np.log(means)), A.T @ (1 - counts / means)

        start, box = np.full(40, 100.0), [(0, None)] * 40
        ours = minimize(fun, start, bounds=box, initial=initial)
        peer = scipy.optimize.minimize(fun, start, jac=True, bounds=box)
        assert ours.fun < peer.fun + 1e-3
        calls += ours.nfev, peer.nfev
    assert calls[0] < 3 * calls[1]


def survey_network(seed, dense_rows, n=300):
    """Levels from differences whose errors span two decades. Returns f and its least value."""
    rng, rows = np.random.default_rng(seed), np.eye(n)
    far = rng.integers(0, n - 20, n // 4)
    pairs = np.vstack([np.diff(rows, axis=0), rows[far + rng.integers(2, 20, n // 4)] - rows[far]])
    weighted = pairs * 10 ** rng.uniform(0, 2, (len(pairs), 1))
    A = np.vstack([weighted, rows[:1], 0.3 * rng.normal(size=(dense_rows, n))])
    b = A @ (3 * rng.normal(size=n)) + rng.normal(size=len(A))

    def fun(x):
        residual = A @ x - b
        return residual @ residual / 2, residual @ A

    return fun, fun(np.linalg.lstsq(A, b, rcond=None)[0])[0]


@pytest.mark.parametrize("dense_rows", [0, 3])
def test_a_weighted_graph_is_solved_with_the_defaults(dense_rows):
    fun, least = survey_network(1, dense_rows)
    result = minimize(fun, np.zeros(300))
    assert result.success and result.fun < least + 0.02 and result.nfev < 1000


def test_with_a_short_memory_it_is_not_far_behind_a_scalar():
    calls = np.zeros(2)
    for seed in range(3):
        fun, least = survey_network(seed, 3)
        options = {"memory": 10, "ftarget": least + 0.02, "gtol": 0}
        calls += [
            minimize(fun, np.zeros(300), initial=B0, **options).nfev
            for B0 in ("diagonal", "scalar")
        ]
    assert calls[0] < 2 * calls[1]


@pytest.mark.parametrize("seed", range(2))
def test_a_long_run_with_a_short_memory_still_finds_units_over_eight_decades(seed):
    rng = np.random.default_rng(seed)
    Z, units = rng.normal(size=(470, 150)) + 1, 10 ** rng.uniform(-4, 4, 150)
    X, y = Z * units, Z @ rng.normal(size=150) + rng.normal(size=470)
    result = minimize(
        lambda w: ((X @ w - y) @ (X @ w - y), 2 * (X @ w - y) @ X),
        np.zeros(150),
        memory=10,
        maxfun=3000,
    )
    assert result.success and result.fun == pytest.approx(np.linalg.lstsq(Z, y, rcond=None)[1][0])
