"""A solver's own time per evaluation and its peak memory, with the objective excluded."""

from __future__ import annotations

import math
import tracemalloc
from time import perf_counter

import numpy as np

from problems.problem import Array, Problem
from scripts.benchmark import solvers
from scripts.benchmark.referee import Stop

FLOOR = "two BLAS sweeps"


def springs(n: int) -> Problem:
    """A chain of springs of very unequal stiffness, in a weak quartic well.

    No solver nears its minimum within the evaluations that are timed, so all keep a full window
    and search as they usually do. An evaluation allocates only the gradient.
    """
    rng = np.random.default_rng(0)
    stiffness = 10 ** rng.uniform(0, 4, n - 1)
    stretch, force = np.empty(n - 1), np.empty(n - 1)

    def fun(x: Array) -> tuple[float, Array]:
        np.subtract(x[1:], x[:-1], out=stretch)
        np.multiply(stiffness, stretch, out=force)
        g = x * x
        g *= x
        g *= 1e-2
        # einsum, unlike a BLAS dot, wakes no threads that would then compete with the solver's.
        f = np.einsum("i,i", g, x) / 4 + np.einsum("i,i", force, stretch) / 2
        g[1:] += force
        g[:-1] -= force
        return float(f), g

    return Problem("springs", fun, rng.standard_normal(n))


def half_bound_springs(n: int) -> Problem:
    """Springs on a random half of the variables; a constant force holds the rest at a bound."""
    free = np.sort(np.random.default_rng(1).permutation(n)[: n // 2])
    chain = springs(free.size)
    x0, lower, push = np.zeros(n), np.zeros(n), np.ones(n)
    x0[free], lower[free], push[free] = chain.x0, -100.0, 0.0

    def fun(x: Array) -> tuple[float, Array]:
        g = push.copy()
        f, g[free] = chain.fun(x[free])
        return f + float(np.einsum("i,i", push, x)), g

    return Problem("half-bound springs", fun, x0, lower, np.full(n, 100.0))


def seconds_per_evaluation(spec: str, problem: Problem, memory: int) -> float:
    """The mean gap between evaluations once the window is full; NaN if the run ends first."""
    skipped, timed = memory + memory // 5 + 8, 20 if problem.n > 10**5 else 60
    if spec == FLOOR:
        return _sweeps(problem.x0, memory, timed)
    calls, total, left = 0, 0.0, 0.0

    def fun(x: Array) -> tuple[float, Array]:
        nonlocal calls, total, left
        if calls >= skipped:
            total += perf_counter() - left
        calls += 1
        if calls == skipped + timed:
            raise Stop
        value = problem.fun(x)
        left = perf_counter()
        return value

    try:
        solvers.build(spec)(fun, problem)
    except Stop:
        return total / timed
    return math.nan


def _sweeps(g: Array, memory: int, count: int) -> float:
    """What no limited-memory method avoids: W g, and one combination of the rows of W."""
    window = np.tile(g, (2 * memory, 1))
    direction = g.copy()
    start = perf_counter()
    for _ in range(count):
        np.dot(window @ g, window, out=direction)
    return (perf_counter() - start) / count


def floats_per_variable(spec: str, problem: Problem, memory: int) -> float:
    """The peak of what tracemalloc sees over a run, the objective's gradients included."""
    tracemalloc.start()
    try:
        seconds_per_evaluation(spec, problem, memory)
        return tracemalloc.get_traced_memory()[1] / (8 * problem.n)
    finally:
        tracemalloc.stop()
