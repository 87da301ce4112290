cimport lmbroyden._cmath as math

cdef double HARMLESS, NONLINEAR

cdef class Progress:
    cdef public double decrease, roughness, pending_gain, last_gain, peak_gain, mark_f, mark_gnorm
    cdef public Py_ssize_t steps, flat, idle, retries
    cpdef begin(self, double f, double gnorm)
    cpdef bint has_turned_rough(self) except -1
    cpdef bint crosses_kinks(self) except -1
    cpdef record(self, double f, double gnorm, double gain, double miss, double least, double rounding)
    cpdef bint is_flat(self) except -1
    cpdef bint is_idle(self) except -1
