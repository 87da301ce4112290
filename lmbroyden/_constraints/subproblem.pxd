cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.active_set cimport ActiveSets
from lmbroyden._constraints.kkt cimport Move, Systems
from lmbroyden._constraints.metric cimport Metric
from lmbroyden._constraints.program cimport Program, Solution
from lmbroyden._constraints.rows cimport Rows, Values

cdef arrays.Raw raw
cdef double ROUNDING, EXACT, SOFT_ERROR, ROW_ERRORS

@cython.final
cdef class Subproblem:
    cdef readonly object units, norms, weights
    cdef readonly Systems systems
    cdef Program _program
    cpdef Solution solve(self, g, limits, price, Solution guess)
    cdef _pose(self, g, limits, price)
    cdef Solution _unscaled(self, Solution found)
    cdef Solution _from_inside(self, Move start)
