cimport cython
from lmbroyden._constraints cimport arrays, lu
from lmbroyden._constraints.metric cimport Metric

cdef arrays.Raw raw
cdef arrays.Flags flags
cdef arrays.Places places

cdef class Factor:
    cdef bint is_bound_to_thread(self) except -1
    cdef tuple solve(self, r, b)
    cdef forces(self, multipliers)

cdef class SchurFactor(Factor):
    cdef object _inner, _rows, _J, _solved, _cholesky
    cdef Py_ssize_t _m
    cdef tuple solve(self, r, b)
    cdef forces(self, multipliers)

cdef class WholeFactor(Factor):
    cdef object _J, _stiffness, _place, _units, _lu
    cdef bint is_bound_to_thread(self) except -1
    cdef tuple solve(self, r, b)
    cdef forces(self, multipliers)

cdef Factor choose(Metric metric, J, pinned, active, added, soft, orderings)
@cython.locals(count=Py_ssize_t, i=Py_ssize_t)
cdef _number(pinned, active, order)
