"""The compiled passes over vectors, against the array calls that they stand in for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from lmbroyden import _backend
from lmbroyden._matrix import passes
from lmbroyden._matrix.space import Space

pytestmark = pytest.mark.skipif(not _backend.compiled, reason="the module is not compiled")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 7, 256, 777])
@pytest.mark.parametrize("entry", [-9.0, 9.0, np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("along", [0.0, 1.0])
def test_a_survey_finds_the_slope_and_the_largest_entry(dtype, n, entry, along):
    for at in {0, n // 2, n - 1}:
        g, d = np.random.default_rng(n).uniform(-1, 1, (2, n)).astype(dtype)
        g[at], d[at] = entry, along
        with np.errstate(invalid="ignore"):
            *_, slope, gmax = passes.survey(Space(n, dtype), 1.0, False, g, d)
            assert_allclose(slope, g.astype(float) @ d, atol=n * np.finfo(dtype).eps * 10)
        assert_equal(gmax, abs(entry))
