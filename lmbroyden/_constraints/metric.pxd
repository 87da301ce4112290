cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays

cdef arrays.Raw raw

cdef class Metric:
    cdef readonly object units, W, BW, N, B0, entries
    cdef readonly Py_ssize_t rank
    cpdef times(self, block)

cdef class WindowMetric(Metric):
    cdef object _host, _roots

cdef double _root(double square) noexcept
@cython.locals(
    rank=Py_ssize_t, first=Py_ssize_t, order=Py_ssize_t, y=Py_ssize_t, i=Py_ssize_t, scale=double
)
cdef tuple inverse_middle(window)
