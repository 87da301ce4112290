"""The directions along which a convergence check probes: irregular ones, and those of twins."""

from __future__ import annotations

import functools

import numpy as np

from lmbroyden._checks import Array
from lmbroyden._vectors.space import Space, Vector

BLOCK = 4093
"""Each block of this many weights is cut from one table, since a sine takes longer than a whole
iteration does for one variable. It is prime, so that no two blocks are cut alike in two probes."""
VARIANTS = 16
"""How many different directions there are."""
PROPORTIONAL = 1e-2
"""Twins' gradient entries are proportional to within this, or among many variables to within
1 / (5n), so that chance seldom makes twins."""


def write_weights(space: Space, out: Vector, seed: int = 0) -> None:
    """Irregular numbers of size 1/2 to 1 and either sign, the same on any sharding."""
    variant, first, last = seed % VARIANTS, space.offset, space.offset + space.size
    for block in range(first // BLOCK, (last + BLOCK - 1) // BLOCK):
        start, stop = max(block * BLOCK, first), min((block + 1) * BLOCK, last)
        cut = (variant + block * (variant + 1) * VARIANTS) % BLOCK + start % BLOCK
        weights = _table()[cut : cut + stop - start]
        if not space.try_assign(out, weights):
            part = weights if space.xp is np else space.adopt("weights", weights)
            out[start - first : stop - first] = part


@functools.cache
def _table() -> Array:
    index = np.arange(1.0, 2 * BLOCK)
    wave = np.sin(5 * index * index)
    weights: Array = (np.sign(wave) + wave) / 2
    return weights


def twins(space: Space, roots: Vector, first: Vector, second: Vector) -> Vector:
    """Ones for the variables that respond to the probes in the same proportions as another.

    Their columns of the Hessian are nearly parallel, as those of an intercept and a timestamp are.
    The responses to the last two probes are overwritten.
    """
    first /= roots
    second /= roots
    a, b = space.host(first), space.host(second)
    order = np.argsort(np.abs(a, out=a))
    for row in a, b:
        np.log(np.abs(row, out=row), out=row)
        row[:] = row[order]
        row[:-1] -= row[1:]
        row *= row
    close = np.flatnonzero(np.add(a, b, out=a)[:-1] < min(PROPORTIONAL, 0.2 / space.n) ** 2)
    marks = np.zeros(space.size)
    marks[order[close]] = marks[order[close + 1]] = 1
    return space.adopt("twins", marks)
