"""The parts of a verdict without a driver, on quadratics worked out by hand."""

import inspect
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmbroyden import Reason
from lmbroyden._matrix.window_storage import WindowStorage
from lmbroyden._step.active_set import ActiveSet
from lmbroyden._step.line_search import WolfeSearch
from lmbroyden._step.probe import Probe
from lmbroyden._step.step import Step
from lmbroyden._termination.curvature import Finding
from lmbroyden._termination.decisions import Action, Trigger
from lmbroyden._termination.stationarity import Shape, Stationarity, shape_over
from lmbroyden._termination.termination import Termination
from lmbroyden._vectors.backend import memory_space
from lmbroyden._vectors.space import Box, Point
from tests.termination.test_termination import EPS, noisy

CURVATURES, CENTRE = np.array([1.0, 30.0, 900.0]), np.array([2.0, -3.0, 0.5])
AWAY = np.array([1.0, -0.5, 0.25])

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the driver turns those off


def quadratic(x):
    return 1 + CURVATURES @ (x - CENTRE) ** 2 / 2, CURVATURES * (x - CENTRE)


def with_hessian(A, slope=0.0):
    return lambda x: (1e3 + (u := x - CENTRE) @ (A @ u / 2 + slope), A @ u + slope)


class Scene:
    """A run that has come to `distance` from the minimum, from 1, with a fixed diagonal model."""

    def __init__(
        self, distance, fun=quadratic, model=CURVATURES, unit=1.0, shift=0.0, box=None, **options
    ):
        """`unit` multiplies f, and `shift` moves the origin."""
        self.space, self.fun, self.unit, self.shift = memory_space(3, np.float64), fun, unit, shift
        max_step, self.box, self.points = options.pop("max_step", math.inf), box, []
        matrix = WindowStorage(self.space, (0.0,), 5, unit * model, False)
        active = box and ActiveSet(self.space, box, matrix)
        self.step = Step(self.space, box, matrix, WolfeSearch(1e-4, 0.9, 20), max_step, active)
        self.termination = termination = Termination(self.space, box, self.step, max_step, True)
        self.criteria, self.convergence = termination.criteria, termination.check()
        given = {"rtol": None, "gtol": None, "ftol": None, "ftarget": -math.inf} | options
        termination.set_tolerances(**given)
        self.first_f = self.stand_at(shift + CENTRE + AWAY).f
        termination.begin()
        self.point = self.stand_at(shift + CENTRE + distance * AWAY)
        self.criteria.longest_steps[:] = abs(AWAY)
        termination.record_step(abs(self.first_f - self.point.f), 0.0)

    def evaluate(self, x):
        f, g = self.fun(x - self.shift)
        point = Point(x, self.unit * g)
        point.f = self.unit * f
        self.space.summarize(point, self.step.d, self.box)
        return point

    def stand_at(self, x):
        point = self.evaluate(x)
        self.step.set_point(point)
        self.step.find_direction(np.zeros(3))
        return point

    def probe(self, place):
        place(x := np.zeros(3))
        self.points.append(x.copy())
        return self.evaluate(x)

    def decide(self):
        decision = self.termination.after_step(self.first_f)
        return decision.name if isinstance(decision, Probe) else decision

    def examine(self, trigger=Trigger.NEGLIGIBLE_STEP):
        """The decision once the probes that it asks for are made, and their names."""
        decision, asked = self.termination.start_check(trigger), []
        while isinstance(decision, Probe):
            asked.append(decision.name)
            assert len(asked) < 40
            decision = decision.record(self.probe(decision.place))
        return decision, asked

    def first_order(self):
        """The test after its probe, and the shape of f over that."""
        curvature = self.convergence.curvature
        curvature.start()
        probe = self.probe(curvature.place)
        shape = shape_over(self.space, self.box, self.step.point, probe, self.criteria.noise)
        response = probe.g * (self.criteria.rtol() / curvature.fraction())
        return Stationarity(self.space, self.step, self.criteria, response), shape

    def check(self):
        check = self.convergence.gradient_check
        check.start(False)
        assert any(check.record(self.probe(check.place)) for _ in range(10))
        return check


# Criteria.


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e3])
def test_a_step_is_negligible_below_rtol_whatever_the_units(unit):
    assert Scene(1e-7, unit=unit, rtol=1e-5).criteria.is_step_negligible()
    assert not Scene(2e-5, unit=unit, rtol=1e-5).criteria.is_step_negligible()


def test_a_size_is_the_longest_step_within_what_x_allows():
    scene = Scene(0.5)
    scene.criteria.longest_steps[:], scene.point.x[:] = [0.01, 1e6, 1e6], [1e5, -30, 1e-3]
    assert_allclose(scene.criteria.sizes(1.0, 1e-6), [0.01, 30, 1])
    scene.criteria.longest_steps[:], scene.point.x[:] = 0, -1e9
    assert 1 <= 1e-6 * scene.criteria.sizes(1.0, 1e-6)[0] / np.spacing(1e9) <= 4


@pytest.mark.parametrize(
    ("decrease", "f", "least", "most"),
    [(1.75, 1e20, 1.75, 1.75), (1e12, -3, 3, 3), (1e12, 0, 1e-9, 1e-3)],
)
def test_neither_a_constant_nor_a_far_start_raises_the_scale_of_f(decrease, f, least, most):
    scene = Scene(0.5)
    scene.criteria.progress.decrease, scene.point.f = decrease, f
    assert least <= scene.criteria.scale() <= most


def test_the_floor_is_what_rounding_x_does_to_f():
    scene = Scene(0.5)
    change = abs(scene.point.g) @ np.spacing(abs(scene.point.x))
    assert change / 4 < scene.criteria.floor() < 4 * change


def test_a_loose_rtol_asks_for_more_gain_and_gtol_alone_for_none():
    tight, loose = (Scene(0.1, rtol=rtol).criteria.least_gain() for rtol in (1e-8, 1e-3))
    assert 0 == Scene(0.1, gtol=1e-5).criteria.least_gain() < tight < loose < 1e-3


def test_f_has_vanished_only_if_it_tends_to_zero():
    def vanishing(x):
        return CURVATURES @ (x - CENTRE) ** 2 / 2, quadratic(x)[1]

    assert Scene(1e-12, vanishing).criteria.has_vanished()
    assert not Scene(1e-2, vanishing).criteria.has_vanished()
    assert not Scene(1e-12).criteria.has_vanished()


def test_a_slope_is_judged_against_the_scale_that_is_given():
    assert Scene(0.1).criteria.is_on_slope(1.0) and not Scene(1e-12).criteria.is_on_slope(1.0)
    assert not Scene(0.1).criteria.is_on_slope(1e12)


def test_asking_a_question_changes_nothing():
    def vectors():
        return np.r_[scene.point.x, scene.point.g, scene.step.d, scene.criteria.longest_steps]

    scene = Scene(1e-5)
    names = [n for n in dir(scene.criteria) if n.startswith(("is", "has")) or n.endswith("gain")]
    members = [getattr(scene.criteria, name) for name in names]
    questions = [each for each in members if not inspect.signature(each).parameters]
    before, answers = vectors(), [ask() for ask in questions]
    assert len(questions) > 5 and [ask() for ask in questions[::-1]] == answers[::-1]
    assert_array_equal(vectors(), before)


# The first-order test.


@pytest.mark.parametrize("error", [1e-7, 1e-5])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e6, 1), (0, 1e-30), (-1e6, 1e30)])
def test_the_backward_error_is_the_error_over_rtol_in_any_units(shift, unit, error):
    test, shape = Scene(error, unit=unit, shift=shift).first_order()
    assert test.holds(2.01 * error / 1e-6) and not test.holds(0.99 * error / 1e-6)
    assert shape is Shape.QUADRATIC


@pytest.mark.parametrize("unit", [1.0, 1e30])
def test_a_probe_measures_the_diagonal_and_the_gain_of_a_newton_step(unit):
    scene = Scene(1e-3, unit=unit)
    test, _ = scene.first_order()
    assert 1.99 <= test.newton_gain() / (scene.point.f - unit) <= 4.01
    assert 0.99 <= test.write_newton_step()[2] * unit * CURVATURES[2] <= 2.01


def test_a_plateau_is_not_stationary_however_small_its_gradient():
    test, _ = Scene(0.0, lambda x: (np.exp(-200 - x).sum(), -np.exp(-200 - x))).first_order()
    assert not test.holds(1e4)


def test_a_jump_of_the_gradient_is_a_kink_unless_it_is_beside_a_bound():
    def kink(x):
        return abs(x - CENTRE - 1e-9).sum(), np.sign(x - CENTRE - 1e-9)

    assert Scene(0.0, kink).first_order()[1] is Shape.KINKED
    assert Scene(0.0, kink, box=Box(CENTRE - 9, CENTRE + 9)).first_order()[1] is Shape.KINKED
    assert Scene(0.0, kink, box=Box(CENTRE, CENTRE + 9)).first_order()[1] is Shape.STEEP_AT_BOUND


def test_a_gradient_of_zero_is_compared_with_f():
    scene = Scene(0.0, lambda x: (x.sum(), 0 * x))
    scene.criteria.longest_steps[:] = 0
    assert scene.examine()[1][:2] == ["stationarity", "check"]


def test_probes_respect_bounds_and_max_step():
    box = Box(np.subtract(CENTRE, [0, 1, 1e-9]), np.add(CENTRE, [1, 0, 1e-9]))
    scene = Scene(0.0, model=np.ones(3), box=box, max_step=1e-6)
    scene.examine(Trigger.STUCK)
    points = np.array(scene.points)
    assert (points != CENTRE).any(axis=0).all() and abs(points - CENTRE).max() <= 1e-6
    assert (box.lower <= points).all() and (points <= box.upper).all()


def test_a_size_that_is_out_of_date_shrinks():
    stiff = np.array([1e16, 30, 900])
    scene = Scene(0.0, with_hessian(np.diag(stiff)), model=stiff)
    scene.criteria.progress.decrease = 1.0
    assert scene.first_order()[0].shrink_sizes() and not scene.first_order()[0].shrink_sizes()
    assert (
        scene.criteria.longest_steps[0] < 1e-4
        and (scene.criteria.longest_steps[1:] == abs(AWAY[1:])).all()
    )


# The gradient check.


@pytest.mark.parametrize("shift", [0.0, 1e6])
def test_a_right_gradient_passes_and_the_shape_of_f_is_not_taken_for_noise(shift):
    scene = Scene(0.5, shift=shift)
    check = scene.check()
    assert not check.gradient_is_wrong() and check.noise < 100 * EPS * scene.point.f
    assert not check.gradient_is_noise()


@pytest.mark.parametrize("factor", [-1.0, 0.0, 0.5, 2.0])
def test_a_wrong_gradient_is_found(factor):
    assert (
        Scene(0.5, lambda x: (quadratic(x)[0], factor * quadratic(x)[1]))
        .check()
        .gradient_is_wrong()
    )


@pytest.mark.parametrize("size", [1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_noise_is_measured_and_not_blamed_on_the_gradient(size, seed):
    check = Scene(0.5, noisy(quadratic, size, seed=seed)).check()
    assert not check.gradient_is_wrong() and size / 10 < check.noise < 10 * size


def test_noise_in_the_gradient_is_told_from_a_kink():
    found = [Scene(0.0, noisy(quadratic, 0, 1e-3, seed)).check() for seed in range(20)]
    assert sum(check.gradient_is_noise() for check in found) >= 15
    kink = Scene(4e-16, lambda x: (abs(x - CENTRE).sum(), np.sign(x - CENTRE)))
    assert not kink.check().gradient_is_noise()


def test_a_rounded_f_is_noise_of_the_size_of_its_steps():
    check = Scene(0.5, lambda x: (round(quadratic(x)[0], 4), quadratic(x)[1])).check()
    assert not check.gradient_is_wrong() and 1e-6 < check.noise <= 1e-4


# The tests after a step.


@pytest.mark.parametrize(
    ("tolerances", "decision"),
    [
        ({}, Action.SEARCH),
        ({"ftarget": 10.0}, Reason.FTARGET),
        ({"ftarget": 9.0}, Action.SEARCH),
        ({"gtol": 112.5}, Reason.GTOL),
        ({"gtol": 112.4}, Action.SEARCH),
        ({"ftol": 0.73}, Reason.FTOL),
        ({"ftol": 0.72}, Action.SEARCH),
        ({"ftarget": 99.0, "gtol": 999.0, "ftol": 1.0}, Reason.FTARGET),
        ({"gtol": 999.0, "ftol": 1.0}, Reason.GTOL),
    ],
)
def test_each_tolerance_has_its_threshold_and_its_turn(tolerances, decision):
    """f has fallen from 33.375 to 9.09375, where max|g| is 112.5."""
    assert Scene(0.5, **tolerances).decide() is decision


def test_a_negligible_step_calls_for_probes_unless_gtol_is_the_only_test():
    assert Scene(1e-9).decide() == Scene(1e-4, rtol=1e-2).decide() == "stationarity"
    assert Scene(1e-9, gtol=0.0).decide() is Scene(1e-4, rtol=1e-8).decide() is Action.SEARCH


def test_no_tolerance_is_met_by_a_rough_estimate():
    for tolerances in ({"gtol": 999.0}, {"ftol": 1.0}, {"rtol": 0.1}):
        scene = Scene(1e-3, **tolerances)
        scene.criteria.estimated = True
        assert scene.decide() is Action.REFINE


def test_a_search_that_met_minus_infinity_is_unbounded_and_any_other_is_examined():
    for change, decision in ((-math.inf, Reason.UNBOUNDED), (0.0, "check")):
        scene = Scene(0.5)
        scene.step.search.start(-1.0, 1.0, math.inf, 0.0, 0.0)
        scene.step.search.tell(change, -1.0, True)
        found = scene.termination.after_failed_search()
        assert (found.name if isinstance(found, Probe) else found) == decision


def test_only_a_verdict_on_x_is_overturned_and_only_by_a_real_gain():
    scene = Scene(1e-9)
    f, is_overturned = scene.point.f, scene.termination.is_overturned
    assert is_overturned(Reason.CONVERGED, f - 1e-3) and is_overturned(Reason.SETTLED, f - 1e-3)
    assert not is_overturned(Reason.CONVERGED, f - 2e-16)
    assert not is_overturned(Reason.UNBOUNDED, f - 1e-3)


# The convergence.


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_minimum_that_the_matrix_describes_is_confirmed_by_one_probe(unit):
    assert Scene(1e-13, unit=unit).examine() == (Reason.CONVERGED, ["stationarity"])


def rotated(values, seed):
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    return axes * values @ axes.T, axes[:, 0]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("least", [-1.0, -0.01, 0.01, 1.0])
def test_negative_curvature_is_found_if_and_only_if_it_is_there(least, seed):
    A, _ = rotated([least, 2, 5], seed)
    scene = Scene(0.0, with_hessian(A), model=np.ones(3))
    decision, asked = scene.examine()
    assert decision is (Action.MOVE if least < 0 else Reason.CONVERGED) and len(asked) <= 7
    assert (scene.evaluate(scene.points[-1]).f < scene.point.f) == (least < 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_valley_that_the_matrix_does_not_know_is_found_and_taught_to_it(seed):
    A, along = rotated([1e-10, 2, 5], seed)
    scene = Scene(0.0, with_hessian(A, 1e-7 * along), model=np.full(3, 3.0))
    assert scene.decide() == "stationarity" and scene.examine()[0] is Action.NEWTON
    assert -scene.step.slope > 1e4 * (1e-7**2 / 3)  # the decrement itself is 1e-4
    assert abs(scene.step.d @ along) > 0.99 * np.linalg.norm(scene.step.d)


def test_a_model_that_is_far_too_stiff_is_not_believed_and_the_remedy_is_newtons_step():
    scene = Scene(1e-4, model=1e8 * CURVATURES)
    assert scene.decide() == "stationarity" and scene.examine()[0] is Action.NEWTON
    ratios = scene.step.d / (CENTRE - scene.point.x)
    assert (ratios > 0.5).all()  # a variable that responds little may get too long a step
    assert 0.99 < ratios[CURVATURES.argmax()] < 2.01  # a probe moves by a half to one width


@pytest.mark.parametrize(("factor", "is_wrong"), [(1.0, False), (-1.0, True), (3.0, True)])
def test_the_remedies_run_out_and_only_a_wrong_gradient_is_blamed(factor, is_wrong):
    scene = Scene(0.5, lambda x: (quadratic(x)[0], factor * quadratic(x)[1]))
    decision, asked = scene.examine(Trigger.STUCK)
    assert asked[0] == "check" and isinstance(decision, Action)
    later = [scene.examine(Trigger.STUCK) for _ in range(3)]
    assert not any("check" in asked for _, asked in later)
    assert later[-1][0] is (Reason.WRONG_GRADIENT if is_wrong else Reason.STALLED)


def test_a_minimum_short_of_gtol_is_no_success():
    for tolerances, reason in (({}, Reason.PRECISION), ({"gtol": 0.0}, Reason.GTOL_UNREACHABLE)):
        scene = Scene(1e-13, **tolerances)
        assert [scene.examine(Trigger.STUCK)[0] for _ in range(3)][-1] is reason


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("curvature", [0.0, -1e-12])
def test_a_probe_with_a_clear_slope_and_no_curvature_shows_the_way_down(sign, curvature):
    """So it is along a narrow valley, whose own curvature is lost in the error of differences."""
    scene = Scene(1e-3, model=1e12 * CURVATURES)  # the matrix knows of no gain
    test, s = scene.convergence.curvature, sign * AWAY
    test.start()
    assert test.judge(s.copy(), curvature * s) is Finding.VALLEY
    assert_allclose(scene.step.d, -AWAY)
