"""SciPy's sparse LU factor, which works through BLAS and so is the faster on long columns."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from lmbroyden._checks import Array
from lmbroyden._matrix.sparse.cholesky import superlu
from lmbroyden._matrix.sparse.pattern import Indices


class SuperLU:
    """It must be freed in the thread that made it."""

    def __init__(self, columns: tuple[Array, Indices, Indices], pivot_share: float) -> None:
        """The compressed columns are eliminated in their order. A pivot is taken on the diagonal
        if it is that share of the largest in its column."""
        K = scipy.sparse.csc_array(columns, (len(columns[2]) - 1,) * 2)
        self._lu = superlu(
            splu, K, permc_spec="NATURAL", diag_pivot_thresh=pivot_share, panel_size=1, relax=1
        )
        if self._lu is None:
            raise np.linalg.LinAlgError

    def solve(self, block: Array) -> Array:
        return np.ascontiguousarray(self._lu.solve(block))
