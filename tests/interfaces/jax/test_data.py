"""Outside `jit`, each fit reads its data anew, yet the same program is not compiled twice."""

import gc
import types
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmbroyden
from tests.interfaces.jax.problems import jax, jnp

minimize = lmbroyden.jax.minimize


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("x64", [False, True])
def test_new_arrays_are_read_however_they_are_held_and_compile_nothing(x64, compilations):
    with jax.enable_x64(x64):
        in_place, box, ref = np.zeros(3), {}, jax.new_ref(jnp.zeros(3))
        model = types.SimpleNamespace()

        def fun(x, model, shift):
            r = x - in_place - box["y"][0] - ref[...] - model.y - shift
            return jnp.sum(jax.nn.softplus(2 * r) - r)

        for k in range(3):
            in_place[:], box["y"], model.y = k, [jnp.full(3, 2.0 * k)], np.full(3, 3.0 * k)
            ref[...] = jnp.full(3, 4.0 * k)
            options = {"bounds": (-k - 1, np.full(3, 99 + k)), "initial": np.ones(3) + k}
            compilations.clear()
            result = minimize(
                fun, np.full(3, k / 2), (model, k / 1), phi_policy=["bfgs"], **options
            )
            in_place[:] = np.nan  # the fit has taken what it needs
            assert_allclose(result.x, 11 * k, atol=1e-2)
            assert bool(compilations) == (k == 0)


def test_a_new_function_with_the_same_program_compiles_nothing(compilations):
    for k in range(3):
        y = np.full(5, k / 1)
        compilations.clear()
        assert_allclose(minimize(lambda x, y=y: jnp.cosh(x - y).sum(), np.ones(5)).x, k, atol=1e-6)
        assert bool(compilations) == (k == 0)


def test_repeated_gradients_compile_nothing(compilations):
    def fun(x, p):
        return jax.nn.softplus(x) - p * x

    for p in (0.25, 0.5):
        compilations.clear()
        gradient = jax.grad(lambda p: minimize(fun, 0.0, p).x)(p)
        assert gradient == pytest.approx(1 / (p * (1 - p)), rel=1e-5)
        assert bool(compilations) == (p == 0.25)


def reads(held):
    """Ways to read `held` that put its value in the program itself."""
    like = jax.ShapeDtypeStruct((), float)
    return {
        "number": lambda: jax.vmap(lambda one: one * float(held[0]))(jnp.ones(1))[0],
        "inner jit": lambda: jax.jit(lambda i: jnp.asarray(held)[i])(0),
        "branch": lambda: jnp.sqrt(1.0) if held[0] == 1 else jnp.sqrt(4.0),
        "callback": lambda: jax.pure_callback(lambda now=held[0]: now, like),
    }


@pytest.mark.parametrize("way", reads(None))
def test_a_change_of_the_program_is_noticed(way):
    held = np.zeros(2)
    read = reads(held)[way]

    def fun(x):
        return (x - read()) ** 2

    for held[0] in (1, 2):
        assert minimize(fun, 0.0).x == pytest.approx(held[0])


@pytest.mark.slow
@pytest.mark.parametrize("applies_to", ["x", "the parameter"])
def test_the_data_of_a_rule_of_differentiation_is_read_anew(applies_to):
    gains = np.ones(2)

    @jax.custom_jvp
    def amplified(z):
        return gains * z

    amplified.defjvp(lambda z, dz: (amplified(*z), gains * dz[0]))

    def fitted(p):
        if applies_to == "x":
            return minimize(lambda x: jnp.sum((amplified(x) - p) ** 2), jnp.zeros(2)).x.sum()
        return minimize(lambda x: jnp.sum((x - amplified(p)) ** 2), jnp.zeros(2)).x.sum()

    for gains in (np.array([1.0, 2.0]), np.array([-4.0, 0.5])):
        expected = 1 / gains if applies_to == "x" else gains
        assert fitted(jnp.ones(2)) == pytest.approx(expected.sum(), rel=1e-5)
        assert_allclose(jax.grad(fitted)(jnp.ones(2)), expected, rtol=1e-5)


def test_a_function_may_have_a_ref_of_its_own():
    def fun(x):
        total = jax.new_ref(x)
        total[...] -= 3
        return total[...] ** 2

    assert minimize(fun, 0.0).x == pytest.approx(3)


def test_a_function_that_writes_to_a_ref_is_refused():
    last = jax.new_ref(jnp.zeros(()))

    def fun(x):
        last[...] = x
        return x**2

    with pytest.raises(TypeError, match="fun writes to a"):
        minimize(fun, 1.0)


@pytest.mark.slow
def test_no_tracer_is_kept():
    def fitted(c):
        return minimize(
            lambda x: jnp.sum(jnp.cosh(x - c) + jax.nn.relu(x - 9)), jnp.zeros(2)
        ).x.sum()

    with jax.checking_leaks():
        assert_allclose(jax.grad(fitted)(jnp.ones(2)), 1, rtol=1e-5)


@pytest.mark.parametrize("is_jitted", [False, True])
def test_the_data_of_a_function_goes_when_the_function_does(is_jitted):
    """If the user's `jit` has made it part of the program, it stays until the next fit."""

    def fit():
        data = jnp.arange(3.0) + 1
        fun = (jax.jit if is_jitted else lambda f: f)(lambda x: jnp.sum((x - data) ** 2))
        assert minimize(fun, jnp.zeros(3)).success
        return weakref.ref(data)

    data = fit()
    if is_jitted:
        fit()
    gc.collect()
    assert data() is None


@pytest.mark.parametrize("place", ["alone", "in a scan", "in a new jit"])
def test_a_backward_rule_is_read_anew_wherever_it_stands(place, compilations):
    """The values stay the same, so the rule alone decides where the gradient is zero."""

    @jax.custom_vjp
    def bowl(z):
        return z**2

    bowl.defvjp(lambda z: (z**2, z), lambda z, dz: (2 * (z - offset) * dz,))
    fun = {
        "alone": bowl,
        "in a scan": lambda x: jax.lax.map(lambda z: bowl(z), x[None])[0],
        "in a new jit": lambda x: jax.jit(lambda z: bowl(z))(x),
    }[place]
    for offset, is_new in ((1.0, True), (1.0, False), (2.0, True)):
        compilations.clear()
        assert minimize(fun, 1.0, gtol=1e-9, maxiter=0).success == (offset == 1)
        assert bool(compilations) == is_new


def test_a_repeated_fit_traces_no_rule_that_jax_has_traced_for_good(monkeypatch):
    def fun(x):
        return jax.nn.softplus(x) + jnp.logaddexp(x, 0) - x

    minimize(fun, 1.0)
    monkeypatch.setattr("lmbroyden._interfaces.jax.programs._pullback", pytest.fail)
    assert minimize(fun, 2.0).x == pytest.approx(0, abs=1e-6)


def test_an_operation_with_no_derivative_may_stand_behind_stop_gradient():
    def fun(x):
        settled = jax.lax.while_loop(lambda z: z > 1, lambda z: jax.nn.relu(z - 9), x)
        return (x - 3) ** 2 + jax.lax.stop_gradient(settled)

    assert minimize(fun, 2.0).x == pytest.approx(3)
