"""Problems with more variables than the pairs can span, whose steps are judged as a whole."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.fft import dct, idct
from scipy.sparse.linalg import spsolve

from lmbroyden import minimize


def laplacian(side):
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))


@pytest.mark.parametrize(
    "L", [laplacian(2000), scipy.sparse.kronsum(laplacian(45), laplacian(45))], ids=["line", "grid"]
)
def test_a_field_that_dies_away_from_its_source_needs_no_digits_far_from_it(L):
    n = L.shape[0]
    A, source = (L + scipy.sparse.eye(n)).tocsr(), np.eye(1, n, n // 2)[0]

    def energy(x):
        g = A @ x - source
        return x @ (g - source) / 2, g

    result = minimize(energy, np.zeros(n))
    assert result.reason == "converged"
    assert_allclose(result.x, spsolve(A, source), atol=1e-6)


def test_a_slow_fall_to_zero_is_not_checked_again_after_every_few_steps():
    curvatures = 3e4 * np.linspace(1e-3, 1, 1000) ** 2
    solution = np.random.default_rng(0).normal(size=1000)

    def squares(x):
        error = dct(x - solution, norm="ortho")
        return curvatures @ error**2 / 2, idct(curvatures * error, norm="ortho")

    result = minimize(squares, np.zeros(1000), memory=10)
    assert result.success and result.fun < 1e-6
    assert result.nfev < 1.06 * result.nit
