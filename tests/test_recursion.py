"""The 2M-by-2M recursion: against the dense one, and its two implementations against each other."""

import math

import numpy as np
import pytest

from lmbroyden import _backend, _policies
from lmbroyden._matrix import recursion
from lmbroyden._matrix.recursion import DIRECT, HELD, INVERSE, KIND, RANK_ONE, RANK_TWO, UNDEFINED
from tests import dense
from tests.dense import error

N, MEMORY, GAMMA = 9, 5, 1.3
ARRIVALS = list(range(MEMORY))
RULES = [
    *_policies.NAMED.values(),
    -40.0,
    2.5,
    (0.3, 0.7),
    lambda pair: [np.float64(0.1 * pair.iteration), 2],
    lambda pair: pair.phi_sr1 * (1 + 1e-15),
    lambda pair: math.nan,
    lambda pair: (0.0, 1e-60),
]
needs_compiled = pytest.mark.skipif(not _backend.compiled, reason="the module is not compiled")


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=needs_compiled)])
def implementation(request):
    return (_backend.compiled if request.param == "compiled" else recursion).Recursion


def start(implementation, pairs, margin=0.0):
    rows = np.reshape(pairs, (2 * MEMORY, N))
    return rows, implementation(rows @ rows.T, N, 1e-15, margin)


def middle(engine, side):
    return np.array([engine.apply(side, unit, 1.0) for unit in np.eye(2 * MEMORY)])


def matrices(engine, rows):
    """B and H."""
    B, H = (np.eye(N) + rows.T @ middle(engine, side) @ rows for side in (DIRECT, INVERSE))
    return engine.scale * B, H / engine.scale


@pytest.fixture
def pairs():
    return dense.random_pairs(np.random.default_rng(0), N, MEMORY)


@pytest.mark.parametrize("first", range(MEMORY))
@pytest.mark.parametrize("count", [0, 2, MEMORY])
def test_both_sides_match_the_dense_recursion(implementation, pairs, first, count):
    rules = [-0.2, _policies.sr1, (0.5, 0.6), 1.0, 1.7]
    rows, engine = start(implementation, pairs)
    assert engine.rebuild(first, count, rules, ARRIVALS, GAMMA)
    slots = [(first + j) % MEMORY for j in range(count)]
    expected = dense.matrix(GAMMA * np.eye(N), [pairs[i] for i in slots], [rules[i] for i in slots])
    B, H = matrices(engine, rows)
    assert error(B, expected) < 1e-12
    assert error(H, np.linalg.inv(expected)) < 1e-11
    assert list(engine.record[:count, KIND]) == [RANK_ONE if i == 1 else RANK_TWO for i in slots]


def test_a_policy_is_told_of_the_matrix_it_updates(implementation, pairs):
    seen = []

    def policy(pair):
        seen.append(pair)
        return 0.4, 0.8

    _, engine = start(implementation, pairs)
    assert engine.rebuild(0, MEMORY, [policy] * MEMORY, ARRIVALS, GAMMA)
    assert len(seen) == MEMORY
    for j, pair in enumerate(seen):
        B = dense.matrix(GAMMA * np.eye(N), pairs[:j], [(0.4, 0.8)] * j)
        assert pair._asdict() == pytest.approx(vars(dense.describe(B, *pairs[j], j)), rel=1e-11)


@pytest.mark.parametrize("rule", [-1e3, math.nan, (0.0, -1.0), lambda pair: pair.phi_critical])
def test_a_margin_replaces_an_unsafe_phi_by_bfgs(implementation, pairs, rule):
    rows, engine = start(implementation, pairs, margin=0.01)
    assert engine.rebuild(0, MEMORY, [rule] * MEMORY, ARRIVALS, GAMMA)
    assert engine.held == MEMORY
    assert (engine.record[:, KIND] == HELD).all()
    expected = dense.matrix(GAMMA * np.eye(N), pairs, [0.0] * MEMORY)
    assert error(matrices(engine, rows)[0], expected) < 1e-13


@pytest.mark.parametrize("phi", [math.inf, -math.inf])
@pytest.mark.parametrize(("margin", "kind"), [(0.0, UNDEFINED), (1e-8, HELD)])
def test_an_infinite_phi_is_not_taken_for_sr1(implementation, pairs, phi, margin, kind):
    state = start(implementation, pairs, margin)[1]
    assert state.rebuild(0, MEMORY, [lambda pair: phi] * MEMORY, ARRIVALS, GAMMA)
    assert (np.asarray(state.record)[:, KIND] == kind).all()


def test_a_margin_makes_negative_curvature_a_breakdown(implementation, pairs):
    _, engine = start(implementation, [(s, -y) for s, y in pairs], margin=0.01)
    assert not engine.rebuild(0, 1, [0.0] * MEMORY, ARRIVALS, GAMMA)


@pytest.mark.parametrize(("gap", "invertible"), [(0.0, False), (1e-6, True)])
def test_a_cancelled_pivot_is_reported(implementation, pairs, gap, invertible):
    rules = [0.0, lambda pair: (1 - gap) * pair.phi_critical, 0.0, 0.0, 0.0]
    _, engine = start(implementation, pairs)
    assert engine.rebuild(0, MEMORY, rules, ARRIVALS, GAMMA)
    assert engine.invertible == invertible
    assert not invertible or engine.pivot < gap
    assert engine.rebuild(2, 3, rules, ARRIVALS, GAMMA)
    assert engine.invertible
    assert engine.pivot == 1


@needs_compiled
@pytest.mark.parametrize("margin", [0.0, 0.05])
def test_the_two_implementations_agree(margin):
    rng, kinds, outcomes = np.random.default_rng(0), set(), set()
    for _ in range(150):
        signs = rng.choice([1, -1, 0], MEMORY, p=[0.9, 0.05, 0.05])
        drawn = zip(dense.random_pairs(rng, N, MEMORY), signs, strict=True)
        pairs = [(s, sign * y) for (s, y), sign in drawn]
        # The last rule is drawn twice or not at all: once would leave only rounding to compare.
        rules = [RULES[i] for i in rng.integers(len(RULES) - 1, size=MEMORY)]
        first, count = int(rng.integers(MEMORY)), int(rng.integers(MEMORY + 1))
        if count > 1 and signs.all() and rng.random() < 0.1:
            rules[first] = rules[(first + 1) % MEMORY] = RULES[-1]
        plain, compiled = (
            start(module.Recursion, pairs, margin)[1] for module in (recursion, _backend.compiled)
        )
        finished = plain.rebuild(first, count, rules, ARRIVALS, GAMMA)
        assert compiled.rebuild(first, count, rules, ARRIVALS, GAMMA) == finished
        outcomes.add(finished)
        if not finished:
            continue
        kinds.update(plain.record[:count, KIND])
        assert (compiled.invertible, compiled.held) == (plain.invertible, plain.held)
        assert (compiled.scale, compiled.pivot) == pytest.approx((plain.scale, plain.pivot))
        np.testing.assert_allclose(compiled.record[:count], plain.record[:count], rtol=1e-9)
        for side in (DIRECT, INVERSE) if plain.invertible else (DIRECT,):
            expected = middle(plain, side)
            assert abs(middle(compiled, side) - expected).max() <= 1e-9 * abs(expected).max()
    assert outcomes == {True, False}
    assert kinds == {RANK_TWO, RANK_ONE, HELD if margin else UNDEFINED}
