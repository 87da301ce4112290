cimport cython
from lmbroyden._constraints cimport arrays, factors, lu
from lmbroyden._constraints.metric cimport Metric

cdef class Move:
    cdef public object d, multipliers, Bd

@cython.final
cdef class Systems:
    cdef readonly Metric metric
    cdef readonly object J, least_softness, orderings
    cdef readonly Py_ssize_t m, n
    cdef System _last
    cpdef System holding(self, pinned, active)
    cpdef release(self)

@cython.final
cdef class System:
    cdef Metric _metric
    cdef object _J, _pinned, _active, _added, _softness
    cdef factors.Factor factor
    cdef lu.DenseLU _middle
    cdef bint holds(self, pinned, active) except -1
    cdef _middle_matrix(self)
    cpdef Move solve(self, r, b, given=*, int refinements=*)
    cdef tuple _improve(self, r, b, d, multipliers)
