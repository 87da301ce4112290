cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.rows cimport Rows, Values

cdef arrays.Raw raw
cdef double SAFETY_FACTOR, KEPT_EXCESS

@cython.final
cdef class Merit:
    cdef Rows _rows
    cdef Py_ssize_t _m
    cdef public object weights, rounding, largest_terms
    cdef object _recent
    cpdef stand_at(self, Values at)
    cpdef violations(self, c)
    cpdef double penalty(self, c) except? -1
    cpdef double slope(self, Values at, direction) except? -1
    cpdef bint has_kink(self, c, prices) except -1
    cpdef follow(self, multipliers, gained)
    @cython.locals(kept=Py_ssize_t, end=Py_ssize_t)
    cpdef remember(self, Values at)
    @cython.locals(start=Py_ssize_t)
    cpdef double worst_recent(self) except? -1
