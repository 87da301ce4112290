cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.merit cimport Merit
from lmbroyden._constraints.metric cimport Metric
from lmbroyden._constraints.program cimport Solution
from lmbroyden._constraints.rows cimport Rows, Values
from lmbroyden._constraints.subproblem cimport Subproblem

cdef arrays.Raw raw
cdef arrays.Flags flags
cdef double PRICE, LAST_MULTIPLIERS, VIOLATED

@cython.final
cdef class Direction:
    cdef Rows _rows
    cdef Merit _merit
    cdef object _box
    cdef readonly Solution solution
    cdef public object prices, bend
    cdef readonly double removed
    cdef Subproblem _subproblem(self, Metric metric, Values at)
    cdef _limits(self, c)
    cdef _distances(self, limits, c)
    cpdef gaps(self, Values at)
    cpdef double find(self, Metric metric, Values at, hard) except? -1
    cdef double _largest_multiplier(self, norms) except? -1
    cdef _left(self, Values at, Solution found)
    cdef double _slope(self, Values at, gained) except? -1
    cpdef bint correct(self, Metric metric, Values at, missed, double longest) except -1
    cpdef image(self, double t)

cdef _prices(double level, norms, hard)
