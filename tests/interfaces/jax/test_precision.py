"""On a GPU, JAX multiplies float32 matrices to three digits unless it is told otherwise."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import lmbroyden
from tests.interfaces.jax.problems import jax, jnp

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(2, 256, 32)).astype(np.float32)
Y += A @ RNG.normal(size=(32, 32))
SOLUTION = np.linalg.lstsq(A, Y, rcond=None)[0]


def loss(x, y):
    return jnp.mean((jnp.matmul(A, x) - y) ** 2)


@pytest.mark.slow
def test_a_fit_with_a_product_of_matrices_converges_and_has_its_derivative():
    def fit(gain):
        result = lmbroyden.jax.minimize(loss, 0 * SOLUTION, (gain * Y,))
        return result.x, result.success

    x, dx, success = jax.jvp(fit, [np.float32(1)], [np.float32(1)], has_aux=True)
    outside = lmbroyden.minimize(loss, jnp.zeros_like(SOLUTION), args=(Y,))
    assert success and outside.success
    assert_allclose([x, dx, outside.x], [SOLUTION] * 3, atol=2e-4)


def precisions(function, *args):
    """Those of all the products in its program."""
    return set(re.findall(r"precision=\(?([\w.]+)", str(jax.make_jaxpr(function)(*args))))


@pytest.mark.parametrize(
    ("chosen", "expected"), [(None, "Precision.HIGHEST"), ("tensorfloat32", "Precision.HIGH")]
)
def test_products_have_all_their_digits_unless_the_user_has_chosen(chosen, expected):
    def fit(y):
        return lmbroyden.jax.minimize(loss, 0 * SOLUTION[0], (y,), l1=0.1).x.sum()

    def noting(function):
        def noted(x):
            seen.append(precisions(lambda x: loss(x, Y[:, 0]), x))
            return function(x)

        return noted

    seen, square, slope = [], noting(lambda x: x @ x), noting(lambda x: 2 * x)
    sphere = NonlinearConstraint(square, 1, 1, slope)
    with jax.default_matmul_precision(chosen):
        program = str(jax.make_jaxpr(jax.vmap(jax.grad(fit), 1))(Y))
        lmbroyden.minimize(square, jnp.ones(32), maxiter=1)
        lmbroyden.minimize(square, jnp.ones(32), jac=slope, constraints=sphere, maxiter=1)
    assert program.count("dot_general[") == program.count(f"precision=({expected},") > 0
    assert set().union(*seen) == {expected}
