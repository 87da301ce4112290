"""Finite differences, against exact gradients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.optimize import rosen, rosen_der

from lmbroyden import minimize, scipy_method
from lmbroyden._objective import differences
from lmbroyden._objective.axis import Axis
from problems import everyday, posed

X = np.array([-1.2, 0.0, 30.0, 1e-3])


@pytest.mark.parametrize(("jac", "error"), [("2-point", 1e-6), ("3-point", 1e-9), ("cs", 1e-15)])
@pytest.mark.parametrize("side", ["none", "lower", "upper"])
def test_each_scheme_has_its_accuracy(jac, error, side):
    bounds = {"lower": [(x, None) for x in X], "upper": [(None, x) for x in X]}.get(side)
    result = minimize(rosen, X, jac=jac, maxiter=0, bounds=bounds)
    assert_allclose(result.jac, rosen_der(X), atol=error * abs(rosen_der(X)).max())


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_each_scheme_converges_and_counts_its_calls(jac):
    calls = []
    result = minimize(lambda x: calls.append(x) or rosen(x), np.zeros(5), jac=jac)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-6)
    assert result.nfev == len(calls) >= 6 * result.njev


def test_forward_differences_cost_n_calls():
    trials = []

    def fun(x):
        if not any(np.count_nonzero(x - trial) == 1 for trial in trials):
            trials.append(x)
        return rosen(x)

    result = minimize(fun, np.full(5, -1.2), maxiter=20)
    assert result.nfev == len(trials) + 5 * result.njev
    assert result.njev < len(trials), "a trial that f alone rejects needs no gradient"


def logistic_fit(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, n))
    X *= np.sign(X.sum(1) / n**0.5 + rng.logistic(size=200))[:, None]
    return lambda w: (np.logaddexp(0, -X @ w).mean(), -special.expit(-X @ w) @ X / 200)


@pytest.mark.parametrize("n", [10, 30])
def test_a_fit_costs_little_more_than_n_calls_for_each_one_with_a_gradient(n):
    """Neither the error of forward differences nor their refinement may add many iterations."""
    calls = exact_calls = 0
    for fun in (logistic_fit(n, seed) for seed in range(6)):
        exact, result = (minimize(f, np.zeros(n)) for f in (fun, lambda w, f=fun: f(w)[0]))
        assert result.success and result.fun == pytest.approx(exact.fun, rel=1e-11)
        calls, exact_calls = calls + result.nfev, exact_calls + exact.nfev
    assert calls < 1.15 * (n + 1) * exact_calls


def test_the_check_of_an_easy_fit_seeks_no_twins():
    """That would take two gradients more than the four that account for its irregular move."""
    result = minimize(everyday.Logistic(50).value, np.zeros(50))
    assert result.success and result.njev <= 1 + result.nit + 4


def test_an_escape_that_overshoots_gets_no_gradient():
    points = []

    def fun(x):
        points.append(x)
        return 1.1 + x[0] * x[1] + 20 * (x[0] * x[1]) ** 2 + x @ x / 10

    result = minimize(fun, np.zeros(2))
    assert result.success and result.fun == pytest.approx(1.092)
    escape = next(x for x in points if x[0] * x[1] < -0.05)
    assert sum(abs(x - escape).max() < 0.01 for x in points) == 1


def test_a_run_that_begins_again_after_a_plateau_chooses_its_steps_again():
    outcome = posed.case("peak/nograd-units/3").run(posed.ours)
    assert outcome.right and outcome.success


def test_differences_at_the_edge_of_a_domain_use_the_other_side():
    result = minimize(lambda x: np.sum(x**2) if x.max() <= 1 else np.nan, [1.0, 1.0], maxiter=0)
    assert_allclose(result.jac, 2, rtol=1e-5)


def test_complex_steps_need_a_complex_objective():
    with pytest.raises(TypeError, match="complex numbers"):
        minimize(lambda x: np.sum(abs(x) ** 2), [1.0], jac="cs")


@pytest.mark.parametrize("offset", [1, 1e3, 1e6])
@pytest.mark.parametrize("start", [0, 3e-6, -2e-6])
def test_no_verdict_rests_on_a_forward_difference(offset, start):
    # In these units a forward difference vanishes 0.7% short of the minimum.
    result = minimize(lambda x: (x[0] / 1e-6 - 1) ** 2 + offset, [start])
    assert result.success
    assert_allclose(result.x, 1e-6, rtol=1e-4)


@pytest.mark.parametrize("step", [{"eps": 1e-5}, {"finite_diff_rel_step": 1e-6}])
def test_the_callers_own_step_leads_only_to_finite_points(step):
    # On the way to a minimum at infinity, the noise is measured before any step has been chosen.
    for x0 in np.random.default_rng(0).uniform(0.1, 1.8, (20, 3)):

        def fun(x):
            assert np.isfinite(x).all()
            return 2 + 1 / (1 + x[0] ** 2) + np.sum((x[1:] - 1) ** 2)

        result = optimize.minimize(fun, x0, jac="2-point", method=scipy_method, options=step)
        assert result.fun == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("method", ["__init__", "set_point", "set_step", "at"])
def test_max_time_cuts_short_the_choice_of_many_steps(jac, method, monkeypatch):
    """The clock is one that passes the limit when that work on the variables begins."""
    calls, original = [], getattr(Axis, method)
    counted = {method: lambda *args: (calls.append(1), original(*args))[1]}
    monkeypatch.setattr(differences, "Axis", type("Counted", (Axis,), counted))
    monkeypatch.setattr("time.perf_counter", lambda: 2.0 * (len(calls) + len(values) // 2))
    values, x0 = [], np.ones(5 * differences.BLOCK)
    result = minimize(lambda x: (values.append(1), x @ x)[1], x0, jac=jac, max_time=1)
    assert result.reason == "max_time" and result.fun == len(x0) and not result.jac.any()
    assert len(calls) <= 2 * differences.BLOCK
