cimport lmbroyden._cmath as math

cdef double SINGLE_EPS, SUM_ROUNDING, NOISE_BAND

cdef class Noise:
    cdef double _dtype_eps, _sum_eps
    cdef readonly double eps
    cdef public double level, terms
    cdef public Py_ssize_t single
    cpdef observe(self, double f)
    cpdef update_eps(self)
    cpdef bint is_single(self)
    cpdef double error(self, double f)
    cpdef double rounding(self, double f)
    cpdef double allowance(self, double f) except? -1
