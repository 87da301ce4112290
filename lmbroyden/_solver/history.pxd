cimport cython
from lmbroyden._matrix cimport dense

cdef tuple COUNTS

cdef class Log:
    cdef object _table
    cdef Py_ssize_t _count

    cpdef append(self, dense.ten_numbers row)
    @cython.locals(twin=Log)
    cpdef Log copy(self)
