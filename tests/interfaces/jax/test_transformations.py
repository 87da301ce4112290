"""Under jit, vmap, scan and threads: no wrong member, no deadlock, no leak and no retrace."""

import functools
import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmbroyden
from lmbroyden._solver.driver import Driver
from tests.interfaces.jax.problems import floor_of_valley, jax, jnp, valley

minimize = lmbroyden.jax.minimize


def solve(a, x0=0.0, high=None):
    return minimize(valley, jnp.full(3, x0), a, bounds=(None, high), rtol=1e-10)


def test_nested_vmaps_that_each_map_something_else():
    a, starts, highs = jnp.array([0.5, 0.9]), jnp.array([0.0, 0.1, 0.2]), jnp.array([9, 0.3])
    mapped = jax.vmap(jax.vmap(solve, (0, None, None)), (None, 0, None))
    batch = jax.jit(jax.vmap(mapped, (None, None, 0)))(a, starts, highs)
    assert batch.success.all() and batch.nit.shape == batch.reason.shape == (2, 3, 2)
    assert_allclose(batch.x[0], [floor_of_valley(a)] * 3, atol=1e-7)
    assert_allclose(batch.x[1], [[floor_of_valley(0.3)] * 2] * 3, atol=1e-7)


def test_a_mapped_axis_that_is_not_the_first_and_one_that_is_empty():
    starts = jnp.arange(6.0).reshape(3, 2) / 9
    batch = jax.vmap(functools.partial(minimize, valley, maxiter=0), 1, -1)(starts)
    assert_array_equal(batch.x, starts)
    assert jax.vmap(solve)(jnp.zeros(0)).x.shape == (0, 3)


@pytest.mark.parametrize("spoiled", range(3), ids=["argument", "start", "bound"])
def test_nan_fails_its_own_member_alone(spoiled):
    inputs = np.array([[0.5, 0.7, 0.9], [0, 0, 0], [2, 2, 2]])
    clean = jax.vmap(solve)(*inputs)
    inputs[spoiled, 1] = np.nan
    batch = jax.vmap(solve)(*inputs)
    assert batch.success.tolist() == [True, False, True] and batch.reason[1] == "non_finite_start"
    assert_array_equal(batch.x[::2], clean.x[::2])


def test_a_batch_makes_one_call_to_the_host_in_each_round(monkeypatch):
    from lmbroyden._interfaces.jax.runs import Runs

    calls, call = [], Runs.__call__
    monkeypatch.setattr(Runs, "__call__", lambda *args: calls.append(1) or call(*args))
    batch = jax.vmap(jax.vmap(solve))(jnp.linspace(0.1, 1, 12).reshape(3, 4))
    assert batch.nfev.max() + 1 == len(calls)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.checkpoint], ids=["plain", "checkpoint"])
def test_a_scan_of_solves_from_one_start_and_its_gradient(wrap):
    """Each step squares a. The start does not depend on the step, so it invites hoisting."""

    def last(a):
        return jax.lax.scan(wrap(lambda a, _: (solve(a).x[1], None)), a, length=3)[0]

    assert_allclose(jax.jit(jax.value_and_grad(last))(0.9), (0.9**8, 8 * 0.9**7), rtol=1e-6)


def test_equal_solves_in_one_program_and_in_a_loop_do_not_share_a_run():
    def program(a):
        repeated = jax.lax.scan(lambda *_: (None, solve(a).x), None, length=3)[1]
        return jnp.vstack([solve(a).x, solve(a).x, repeated])

    assert_allclose(jax.jit(program)(0.5), [floor_of_valley(0.5)] * 5, atol=1e-7)


def test_inside_a_batched_loop_and_a_batched_branch():
    def squared_until_small(a):
        a = jax.lax.while_loop(lambda a: a > 0.3, lambda a: solve(a).x[1], a)
        return jax.lax.cond(a > 0.22, lambda: solve(a).x[1], lambda: a)

    found = jax.vmap(squared_until_small)(jnp.array([0.2, 0.5, 0.9]))
    assert_allclose(found, [0.2, 0.5**4, 0.9**16], atol=1e-7)


def test_threads_share_one_compiled_solve_of_many_variables():
    """At this size, XLA's own threads are at work too, and `jax.pure_callback` deadlocks."""
    curvatures = jnp.linspace(1, 3, 200_000, dtype="float32")

    @jax.jit
    def error(c):
        x = minimize(lambda x: curvatures @ (x - c) ** 2, jnp.zeros_like(curvatures)).x
        return abs(x / c - 1).max()

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(lambda c: float(error(np.float32(c))), range(1, 9))) < 1e-3


@pytest.mark.slow
def test_on_several_devices():
    flags = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    command = [sys.executable, "-W", "error", "-m", "tests.interfaces.jax.several_devices"]
    done = subprocess.run(command, env=os.environ | flags, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-3000:]


# Leaks.


def drivers():
    gc.collect()
    return sum(type(each) is Driver for each in gc.get_objects())


def test_no_run_outlives_its_solve():
    before = drivers()
    jax.block_until_ready(jax.vmap(jax.grad(lambda a: solve(a).x[1]))(jnp.array([0.5, jnp.nan])))
    jax.block_until_ready(jax.jit(lambda a: (solve(a), a)[1])(0.5))
    assert drivers() == before


def test_a_run_whose_policy_raises_is_freed():
    def policy(pair):
        raise ArithmeticError("no phi")

    before = drivers()
    with pytest.raises(Exception, match="no phi"):
        jax.block_until_ready(minimize(valley, jnp.zeros(3), phi_policy=policy))
    assert drivers() == before


def test_runs_whose_objective_raises_do_not_pile_up(caplog):
    from lmbroyden._interfaces.jax.runs import OPEN_RUNS_PER_DEVICE

    def check(a):
        if a < 0:
            raise ArithmeticError("a is negative")
        return a

    def fun(x, a):
        depends_on_x = jax.lax.stop_gradient(a + 0 * x[0])
        return valley(x, jax.pure_callback(check, jax.ShapeDtypeStruct((), float), depends_on_x))

    before = drivers()
    limit = jax.local_device_count() * (OPEN_RUNS_PER_DEVICE + threading.active_count() + 8)
    for _ in range(2 * limit):
        with pytest.raises(Exception, match="a is negative"):
            jax.block_until_ready(minimize(fun, jnp.zeros(3), -1.0))
    assert drivers() - before <= limit and minimize(fun, jnp.zeros(3), 1.0).success
