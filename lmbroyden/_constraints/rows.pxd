cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays

cdef arrays.Raw raw
cdef arrays.Flags flags
cdef double LOUDEST

@cython.final
cdef class Values:
    cdef public object x, c, g, J
    cdef public double f
    cdef object _terms
    cpdef Values again(self)
    cpdef norms(self, units)
    cpdef terms(self)
    cpdef lagrangian_gradient(self, multipliers)

cdef class Rows:
    cdef public object lower, upper, is_linear, is_curved, all, accuracy, is_given, noise, orderings
    cdef readonly Py_ssize_t count
    cdef readonly double eps
    cpdef excess(self, c)
    cpdef double violation(self, c) except? -1
    cpdef bint hold(self, c, tolerance, among) except -1
    cpdef rounding(self, Values at)
