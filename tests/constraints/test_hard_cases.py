"""Degenerate constraints, conflicts, wrong derivatives and limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lmbroyden import minimize
from tests.constraints.cases import (
    HS71_START,
    HS71_X,
    INF,
    Recorded,
    distance_to,
    hs71,
    hs71_options,
    linear,
    product,
    product_jac,
    sphere,
    square,
    square_jac,
    total,
)


def disc(centre, exact=True):
    fun = distance_to(centre)
    jac = (lambda x: fun(x)[1]) if exact else "2-point"
    return NonlinearConstraint(lambda x: fun(x)[0], -INF, 1, jac)


@pytest.mark.parametrize("exact", [True, False])
def test_repeated_constraints_share_their_multiplier(exact):
    options = hs71_options(exact)
    once = minimize(hs71, HS71_START, **options)
    thrice = minimize(hs71, HS71_START, **options | {"constraints": 3 * options["constraints"]})
    assert thrice.success and thrice.nfev <= once.nfev + 3
    assert_allclose(thrice.x, HS71_X, rtol=1e-6)
    shares = np.reshape(thrice.multipliers, (3, 2)).sum(axis=0)
    assert_allclose(shares, np.ravel(once.multipliers), rtol=1e-4)


@pytest.mark.parametrize(("n", "rank", "m"), [(3, 3, 8), (5, 2, 12), (150, 40, 60), (60, 30, 200)])
def test_dependent_equalities_even_more_than_variables(n, rank, m):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    b, target = A @ rng.normal(size=n), rng.normal(size=n)
    result = minimize(distance_to(target), np.zeros(n), constraints=LinearConstraint(A, b, b))
    assert result.success and result.nfev < 15
    assert_allclose(result.x, target + np.linalg.pinv(A, 1e-10) @ (b - A @ target), atol=1e-6)


def test_a_polygon_of_many_sides():
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    sides = LinearConstraint(np.column_stack([np.cos(angles), np.sin(angles)]), -INF, 1)
    result = minimize(distance_to([3, 4]), [-9.0, 2.0], constraints=sides)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=1e-3)


@pytest.mark.parametrize("fun", [linear([3, 4]), distance_to([-6, -8])])
def test_a_start_at_a_zero_jacobian(fun):
    result = minimize(fun, [0.0, 0.0], constraints=sphere())
    assert result.success
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-5)


def test_rows_that_say_nothing():
    rows = LinearConstraint([[0, 0], [1, 1], [1, 0]], [-1, -INF, 2], [1, INF, INF])
    result = minimize(distance_to([0, 1]), [0.0, 0.0], constraints=rows)
    assert result.success
    assert_allclose([*result.x, *result.multipliers[0]], [2, 1, 0, 0, -4], atol=1e-6)


@pytest.mark.parametrize("exact", [True, False])
def test_an_objective_that_is_zero_asks_for_any_feasible_point(exact):
    rows = [disc([0, 0], exact), disc([1.9, 0], exact), sphere(0.97)]
    result = minimize(linear([0, 0]), [5.0, 7.0], constraints=rows)
    assert result.success and result.constr_violation < 1e-8 and result.nfev < 40


def test_nan_at_a_trial_point_in_the_objective_or_a_constraint():
    def fun(x):
        return (-np.log(x[1]) + x[0], [1, -1 / x[1]]) if x[1] > 0 else (np.nan, None)

    def root(x):
        return np.sqrt(x[0]) - x[1] if x[0] >= 0 else np.nan

    rows = NonlinearConstraint(root, 0, INF, lambda x: [0.5 / np.sqrt(x[0]), -1])
    result = minimize(fun, [30.0, 40.0], constraints=rows)
    assert result.success
    assert_allclose(result.x, [0.5, np.sqrt(0.5)], rtol=1e-5)


def test_a_constraint_that_is_not_finite_at_the_start_is_named():
    rows = [total(2), {"type": "ineq", "fun": lambda x: [1.0, np.nan]}]
    result = minimize(distance_to([1, 1]), [0.0, 0.0], constraints=rows)
    assert result.reason == "non_finite_start" and "constraints[1] (row 1)" in result.message


def test_linear_constraints_in_conflict():
    rows = [
        LinearConstraint([[1, 1, 0], [0, 0, 1]], [3, -5], INF),
        LinearConstraint([1, -1, 0], -9, 9),
        LinearConstraint([1, 1, 0], -INF, 1),
    ]
    result = minimize(distance_to([0, 0, 0]), np.zeros(3), constraints=rows)
    assert result.reason == "infeasible" and not result.success and result.nfev < 12
    assert "constraints[0] (row 0) and constraints[2]." in result.message
    assert result.constr_violation == pytest.approx(1, rel=1e-4)
    assert result.fun == pytest.approx(result.x @ result.x)


def test_a_constraint_in_conflict_with_the_bounds():
    result = minimize(distance_to([0, 0]), [0.1, 0.2], bounds=(0, 0.3), constraints=total(2))
    assert result.reason == "infeasible" and "constraints[0] and the bounds" in result.message
    assert result.x.tolist() == [0.3, 0.3]


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("start", [[0.0, 0.0], [5.0, 4.0], [1.5, 0.0], [-2.0, 30.0]])
def test_two_discs_that_do_not_meet(exact, start):
    rows = [disc([0, 0], exact), disc([3, 0], exact)]
    result = minimize(linear([1, 2]), start, constraints=rows)
    assert result.reason == "infeasible" and result.nfev < 50
    assert "constraints[0] and constraints[1]" in result.message
    assert_allclose(result.x, [1.5, 0], atol=0.05)


@pytest.mark.parametrize("start", [0.0, 0.3, 10.0])
def test_a_constraint_that_nothing_satisfies(start):
    rows = NonlinearConstraint(square, -INF, -1, square_jac)
    result = minimize(distance_to([1, 2]), [start, start], constraints=rows)
    assert result.reason == "infeasible" and result.nfev < 50
    assert result.constr_violation == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "rows", [total(2), NonlinearConstraint(lambda x: x[1] - np.tanh(x[0]), 0, 0)]
)
def test_an_objective_that_is_unbounded_on_the_constraints(rows):
    result = minimize(linear([-1, 0]), [0.5, 0.5], constraints=rows)
    assert result.reason == "unbounded"


@pytest.mark.parametrize("start", [[1e-12, -3e-15, -3e-15], [0, 2e-16, -1e-15], [1e-9, 0, -1e-14]])
def test_a_jacobian_is_not_blamed_for_moves_that_cancelling_terms_round_away(start):
    def gaps(x):
        circle = x[0] ** 2 + (x[1] - 1) ** 2
        return [x[2] - circle - x[1] + 1, x[2] + circle - x[1] - 1]

    def slopes(x):
        return [[-2 * x[0], 1 - 2 * x[1], 1], [2 * x[0], 2 * x[1] - 3, 1]]

    rows = NonlinearConstraint(gaps, 0, INF, slopes)
    result = minimize(linear([0, 0, 1]), start, constraints=rows)
    assert result.reason != "wrong_gradient" and result.nfev < 1000
    assert_allclose(result.x, 0, atol=1e-7)


def test_a_jacobian_is_blamed_if_its_constraint_never_changes():
    rows = NonlinearConstraint(lambda x: 0.5, 1, INF, lambda x: [1.0, 1.0])
    assert minimize(distance_to([1, 1]), [1e-9, 0], constraints=rows).reason == "wrong_gradient"


@pytest.mark.parametrize(
    "wrong", [lambda x: x, lambda x: -2 * x, lambda x: 2 * x[::-1], lambda x: 2 * x * [1, 1, 1, 0]]
)
def test_a_wrong_jacobian_is_named(wrong):
    rows = [
        NonlinearConstraint(product, 25, INF, product_jac),
        NonlinearConstraint(square, 40, 40, wrong),
    ]
    result = minimize(hs71, [1.0, 5.0, 4.0, 2.0], bounds=(1, 5), constraints=rows)
    assert result.reason == "wrong_gradient" and result.nfev < 20
    assert result.message.startswith("The Jacobian of constraints[1] does not")


def test_a_wrong_gradient_is_not_blamed_on_the_constraints():
    def fun(x):
        return distance_to([1, 2, 3])(x)[0], distance_to([3, 1, 0])(x)[1]

    result = minimize(fun, np.zeros(3), constraints=total(3))
    assert result.reason == "wrong_gradient" and result.message.startswith("The gradient")


def test_a_kink_is_no_wrong_jacobian():
    rows = NonlinearConstraint(lambda x: abs(x).sum(), -INF, 1, np.sign)
    result = minimize(distance_to([2, -1.6, 0]), np.zeros(3), constraints=rows, maxfun=300)
    assert result.reason != "wrong_gradient"
    assert_allclose(result.x, [0.7, -0.3, 0], atol=1e-3)


def test_a_constraint_with_noise():
    rng = np.random.default_rng(0)
    rows = NonlinearConstraint(lambda x: x @ x + 1e-8 * rng.normal(), 1, 1, square_jac)
    result = minimize(linear([3, 4]), [1.0, 0.2], constraints=rows)
    assert result.reason not in ("infeasible", "wrong_gradient") and result.nfev < 150
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-3)


def test_a_row_that_bends_sharply_beside_x_is_no_wrong_jacobian():
    rows = NonlinearConstraint(lambda x: np.log(x).sum(), 0, INF, lambda x: 1 / x)
    result = minimize(linear([1, 4]), [1e-12, 30.0], bounds=(1e-12, None), constraints=rows)
    assert result.success
    assert_allclose(result.x, [2, 0.5], rtol=1e-5)


def test_a_pendulum_swings_up_though_its_linearization_cannot():
    nodes, limit, half_step = 31, 4.0, 5 / 60
    change = np.diff(np.eye(nodes), axis=0)
    mean, cost = half_step * abs(change), np.repeat([0.0, 0.0, 1.0], nodes)

    def motion(x):
        angle, speed, torque = x.reshape(3, nodes)
        turning = change @ speed - mean @ (torque - 9.81 * np.sin(angle))
        return np.append(change @ angle - mean @ speed, turning)

    def jacobian(x):
        by_angle = mean * 9.81 * np.cos(x[:nodes])
        return np.block([[change, -mean, 0 * mean], [by_angle, change, -mean]])

    bounds = np.repeat([[-INF, INF], [-INF, INF], [-limit, limit]], nodes, axis=0)
    bounds[[0, nodes, 2 * nodes - 1]], bounds[nodes - 1] = 0, np.pi
    start, rows = (
        np.append(np.linspace(0, np.pi, nodes), np.zeros(2 * nodes)),
        (motion, 0, 0, jacobian),
    )
    result = minimize(
        lambda x: (cost @ x**2, 2 * cost * x),
        start,
        bounds=bounds,
        constraints=NonlinearConstraint(*rows),
    )
    assert result.success and abs(motion(result.x)).max() < 1e-9


@pytest.mark.parametrize("maxfun", [1, 2, 3, 5])
def test_a_run_that_is_cut_off_returns_the_best_feasible_point(maxfun):
    fun = Recorded(distance_to([3, 4]))
    result = minimize(fun, [-0.5, 0.1], constraints=sphere(low=-INF), maxfun=maxfun)
    feasible = [fun.fun(x)[0] for x in fun.points if x @ x <= 1 + 1e-10]
    assert result.reason == "maxfun" and result.nfev == maxfun and result.constr_violation < 1e-8
    assert result.fun == fun.fun(result.x)[0] <= min(feasible)


@pytest.mark.parametrize("limit", [{"ftarget": 17.1}, {"ftol": 1e-2}, {"gtol": 1e-2}])
def test_no_tolerance_passes_an_infeasible_point(limit):
    result = minimize(hs71, HS71_START, **hs71_options(), **limit)
    assert result.success and result.constr_violation < 1e-8


def test_max_step_caps_every_call():
    fun, accepted = Recorded(distance_to([0, 0, 0])), [np.zeros(3)]
    result = minimize(
        fun, np.zeros(3), constraints=sphere(2), max_step=0.25, callback=accepted.append
    )
    assert result.success and result.fun == pytest.approx(4)
    points = np.array(fun.points)
    for k in range(1, len(points)):
        assert abs(points[:k] - points[k]).max(axis=1).min() <= 0.25


@pytest.mark.parametrize("angle", [0.01, 0.1])
@pytest.mark.parametrize("weight", [2, 10, 100])
def test_whole_steps_are_taken_along_a_circle_though_they_raise_f_and_leave_it(angle, weight):
    """That is the Maratos effect, which the second-order correction is for."""

    def fun(x):
        return weight * (x @ x - 1) - x[0], 2 * weight * x - [1, 0]

    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    result = minimize(fun, [np.cos(angle), np.sin(angle)], constraints=circle)
    assert result.success and (result.history.step == 1).all()
    assert_allclose(result.x, [1, 0], atol=1e-6)
