cimport cython

from lmbroyden._interfaces.batch.finished cimport Finished
from lmbroyden._objective.problem cimport Problem

cdef class Rounds:
    cdef readonly list running
    cdef readonly dict causes
    cdef readonly object problems, n, dtype
    cdef Finished _finished

    @cython.locals(problem=Problem, row=Py_ssize_t, i=Py_ssize_t)
    cpdef advance(self, list f, G, scheme=*)
    cdef _end(self, i, Problem problem)
    cdef place(self, Problem problem, X, Py_ssize_t row)
