"""Physics-informed networks in float64: the mean squared residual of a PDE on a regular grid.

Each network has two hidden layers of 16 tanh units and a Glorot start. Boundary and initial
conditions are built into the trial solution. A problem is named equation-seed, as in "burgers-0".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from problems.problem import Array, Problem

HIDDEN = (16, 16)
SEEDS = range(3)
VISCOSITY = 0.1

# A function of one array per coordinate, which acts on each point separately.
Field = Callable[..., jax.Array]


def _derivative(u: Field, axis: int) -> Field:
    def derivative(*point: jax.Array) -> jax.Array:
        def along(z: jax.Array) -> jax.Array:
            return u(*point[:axis], z, *point[axis + 1 :])

        slope: jax.Array = jax.jvp(along, (point[axis],), (jnp.ones_like(point[axis]),))[1]
        return slope

    return derivative


def _second(u: Field, axis: int) -> Field:
    return _derivative(_derivative(u, axis), axis)


def _poisson(u: Field, x: jax.Array) -> jax.Array:
    """u'' = -4 pi^2 sin(2 pi x) on [-1, 1], with u = 0 at the ends."""
    return _second(u, 0)(x) + 4 * jnp.pi**2 * jnp.sin(2 * jnp.pi * x)


def _helmholtz(u: Field, x: jax.Array, y: jax.Array) -> jax.Array:
    """u_xx + u_yy + u = (1 - 2 pi^2) sin(pi x) sin(pi y) on [-1, 1]^2, with u = 0 on the edge."""
    source = (1 - 2 * jnp.pi**2) * jnp.sin(jnp.pi * x) * jnp.sin(jnp.pi * y)
    return _second(u, 0)(x, y) + _second(u, 1)(x, y) + u(x, y) - source


def _burgers(u: Field, x: jax.Array, t: jax.Array) -> jax.Array:
    """u_t + u u_x = 0.1 u_xx on [-1, 1] x [0, 1], from -sin(pi x), with u = 0 at the ends."""
    transport = _derivative(u, 1)(x, t) + u(x, t) * _derivative(u, 0)(x, t)
    return transport - VISCOSITY * _second(u, 0)(x, t)


@dataclass(frozen=True)
class Equation:
    residual: Callable[..., jax.Array]
    trial: Field  # The solution, from the network's output and the coordinates.
    axes: tuple[Array, ...]


EQUATIONS = {
    "poisson": Equation(_poisson, lambda net, x: (1 - x**2) * net, (np.linspace(-1, 1, 64),)),
    "helmholtz": Equation(
        _helmholtz,
        lambda net, x, y: (1 - x**2) * (1 - y**2) * net,
        (np.linspace(-1, 1, 16), np.linspace(-1, 1, 16)),
    ),
    "burgers": Equation(
        _burgers,
        lambda net, x, t: t * (1 - x**2) * net - jnp.sin(jnp.pi * x),
        (np.linspace(-1, 1, 32), np.linspace(0, 1, 10)),
    ),
}


def names() -> list[str]:
    return [f"{equation}-{seed}" for equation in EQUATIONS for seed in SEEDS]


def load(name: str) -> Problem:
    equation, _, seed = name.partition("-")
    compiled = _loss_and_gradient(equation)

    def fun(x: Array) -> tuple[float, Array]:
        with jax.enable_x64(True):
            f, g = compiled(x)
            return float(f), np.array(g)

    rng = np.random.default_rng(int(seed))
    start = []
    for inputs, outputs in _layers(len(EQUATIONS[equation].axes)):
        limit = np.sqrt(6 / (inputs + outputs))
        start += [rng.uniform(-limit, limit, inputs * outputs), np.zeros(outputs)]
    return Problem(name, fun, np.concatenate(start))


def _layers(dimension: int) -> list[tuple[int, int]]:
    return list(pairwise((dimension, *HIDDEN, 1)))


def _network(parameters: jax.Array, *point: jax.Array) -> jax.Array:
    z = jnp.stack(point, axis=1)
    for depth, (inputs, outputs) in enumerate(_layers(len(point))):
        weights, bias, parameters = jnp.split(
            parameters, [inputs * outputs, (inputs + 1) * outputs]
        )
        z = (jnp.tanh(z) if depth else z) @ weights.reshape(inputs, outputs) + bias
    return z[:, 0]


@cache
def _loss_and_gradient(name: str) -> Callable[[Array], tuple[jax.Array, jax.Array]]:
    equation = EQUATIONS[name]

    def loss(parameters: jax.Array) -> jax.Array:
        def u(*point: jax.Array) -> jax.Array:
            return equation.trial(_network(parameters, *point), *point)

        grid = [jnp.asarray(axis.ravel()) for axis in np.meshgrid(*equation.axes)]
        return jnp.mean(equation.residual(u, *grid) ** 2)

    return jax.jit(jax.value_and_grad(loss))
