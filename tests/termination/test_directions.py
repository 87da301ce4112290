"""The irregular directions of the convergence check."""

import numpy as np
from numpy.testing import assert_array_equal

from lmbroyden._termination.directions import BLOCK, VARIANTS, twins, write_weights
from lmbroyden._vectors.space import Space

N = 5 * BLOCK + 17


def weights(start, stop, seed):
    shard = Space(stop - start)
    shard.offset = start
    write_weights(shard, out := np.zeros(stop - start), seed)
    return out


def test_the_weights_are_the_same_on_any_sharding():
    cuts = [0, 5, BLOCK, BLOCK, 3 * BLOCK - 1, N]
    whole = weights(0, N, 7)
    assert_array_equal(np.concatenate(list(map(weights, cuts, cuts[1:], [7] * 5))), whole)
    assert ((abs(whole) >= 0.5) & (abs(whole) <= 1)).all() and abs(whole.mean()) < 0.05


def test_the_weights_make_no_twins_of_variables_that_are_alike_and_uncoupled():
    space = Space(N)
    for seed in range(VARIANTS):
        found = twins(space, np.ones(N), weights(0, N, seed), weights(0, N, seed + 1))
        assert found.sum() <= 10
