"""The named policies against their formulas and the properties that define them."""

import math

import numpy as np
import pytest
import scipy.linalg

from lmbroyden import _policies
from lmbroyden._policies import NAMED, Pair
from tests import dense

N = 6


class Step:
    """A positive definite B and a pair, with b = s'Bs / y's from about 0.1 to 10."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.B = dense.positive_definite(rng, N) * 10 ** rng.uniform(-1, 1)
        ((self.s, self.y),) = dense.random_pairs(rng, N, 1)
        self.pair = pair = Pair(**vars(dense.describe(self.B, self.s, self.y)))
        self.b, self.h = pair.sBs / pair.sy, pair.yHy / pair.sy
        self.a = self.b * self.h - 1

    def updated(self, phi, tau=1.0):
        return dense.update(self.B, self.s, self.y, phi, tau)

    def ratios(self, phi, tau=1.0):
        """The eigenvalues of H B+, ascending."""
        return scipy.linalg.eigvalsh(self.updated(phi, tau), self.B)


STEPS = [Step(seed) for seed in range(30)]
each_step = pytest.mark.parametrize("step", STEPS)


def test_the_steps_reach_every_branch():
    assert {step.b + step.h <= 2 * step.b * step.h for step in STEPS} == {True, False}
    assert {_policies.ssbroyden(step.pair)[0] <= 0 for step in STEPS} == {True, False}
    assert {step.b < 1 or step.h < 1 for step in STEPS} == {True, False}


def test_bfgs_and_dfp_are_the_textbook_updates():
    step = STEPS[0]
    s, y, H = step.s, step.y, np.linalg.inv(step.B)
    V = np.eye(N) - np.outer(y, s) / (y @ s)
    bfgs_inverse = V.T @ H @ V + np.outer(s, s) / (y @ s)
    dfp = V @ step.B @ V.T + np.outer(y, y) / (y @ s)
    assert dense.error(np.linalg.inv(step.updated(NAMED["bfgs"])), bfgs_inverse) < 1e-13
    assert dense.error(step.updated(NAMED["dfp"]), dfp) < 1e-13


@each_step
def test_sr1_is_rank_one(step):
    phi = _policies.sr1(step.pair)
    assert dense.error(step.updated(phi), dense.sr1_update(step.B, step.s, step.y)) < 1e-12
    assert (step.ratios(phi)[0] > 0) == (step.b < 1 or step.h < 1)


@each_step
def test_negative_stays_between_the_critical_value_and_bfgs(step):
    phi = _policies.negative(step.pair)
    assert -1 / step.a < phi < 0
    assert step.ratios(phi)[0] > 0


@each_step
def test_davidon_minimizes_the_condition_number(step):
    a, b, h = step.a, step.b, step.h
    phi = _policies.davidon(step.pair)
    assert phi == pytest.approx((h - 1) / a if b + h <= 2 * b * h else 1 / (1 - b))
    rivals = [phi - 1e-3, phi + 1e-3, *(np.geomspace(1e-2, 1e2, 20) - 1) / a]
    best, *others = (r[-1] / r[0] for r in map(step.ratios, [phi, *rivals]))
    assert 1 <= best <= min(others) * (1 + 1e-12)


@each_step
def test_hoshino_is_its_own_dual(step):
    phi = _policies.hoshino(step.pair)
    assert phi == pytest.approx(1 / (1 + step.b))
    H = np.linalg.inv(step.B)
    psi = _policies.hoshino(Pair(**vars(dense.describe(H, step.y, step.s))))
    assert dense.error(dense.update(H, step.y, step.s, psi) @ step.updated(phi), np.eye(N)) < 1e-12


@each_step
def test_ssbroyden_follows_its_formula(step):
    a, b = step.a, step.b
    r = min(1, 1 / (b * (1 + math.sqrt(a / (1 + a)))))
    phi = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma, q = 1 + a * phi, min(1, 1 / b)
    p = sigma ** (1 / (1 - N))
    tau = min(q * p, sigma) if phi <= 0 else q * min(p, 1 / phi)
    assert _policies.ssbroyden(step.pair) == pytest.approx((phi, tau))
    assert step.ratios(phi, tau)[0] > 0


@pytest.mark.parametrize("name", ["negative", "davidon", "hoshino", "ssbroyden"])
@pytest.mark.parametrize(
    "pair",
    [
        Pair(0, N, 1.0, 2.0, 0.5, -1.0, -math.inf),  # a = 0
        Pair(0, 1, 1.0, 2.0, 0.5 + 1e-9, -1.0, -5e8),  # n = 1, where a is rounding
        Pair(0, N, 1.0, 2.0, math.nan, -1.0, math.nan),  # B is singular
        Pair(0, N, 1.0, 2.0, -1.0, -1.0, 1 / 3),  # B is indefinite
        Pair(0, N, -1.0, 2.0, 1.0, 1 / 3, -1.0),  # y's < 0
        Pair(0, N, 0.0, 2.0, 1.0, -0.0, -0.0),  # y's = 0
    ],
)
def test_degenerate_pairs_get_a_usable_answer(name, pair):
    phi, tau = _policies.unpack(NAMED[name](pair))
    assert math.isfinite(phi)
    assert 0 < tau < math.inf


def test_every_form_of_a_policy_resolves():
    assert _policies.resolve("DFP") == (1.0,)
    assert _policies.resolve(np.int64(2)) == (2.0,)
    assert _policies.resolve(np.array([0.5, -1])) == (0.5, -1.0)
    assert _policies.resolve(("sr1", 0, abs)) == (_policies.sr1, 0.0, abs)


@pytest.mark.parametrize(
    ("policy", "exception", "message"),
    [
        ("davidson", ValueError, "Did you mean 'davidon'"),
        ([], ValueError, "phi_policy is an empty sequence"),
        (math.inf, ValueError, "phi_policy must be finite"),
        (math.nan, ValueError, "phi_policy.* not NaN"),
        (None, TypeError, "phi_policy.* must be a real number"),
        ([[0.0]], TypeError, "phi_policy.* must be a real number"),
    ],
)
def test_a_bad_policy_is_refused(policy, exception, message):
    with pytest.raises(exception, match=message):
        _policies.resolve(policy)
