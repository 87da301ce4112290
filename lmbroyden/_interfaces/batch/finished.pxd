from lmbroyden._matrix cimport dense
from lmbroyden._objective.problem cimport Problem

cdef class Finished:
    cdef readonly object x, g
    cdef readonly list reasons, summaries, builders
    cdef object _numbers

    cpdef take(self, Py_ssize_t i, Problem problem)
