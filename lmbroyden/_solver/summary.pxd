from lmbroyden._solver.driver cimport Driver
from lmbroyden._solver.history cimport Log
from lmbroyden._vectors.space cimport Box, Point, Space

cdef class Summary:
    cdef readonly Space space
    cdef readonly Box box
    cdef readonly Point point
    cdef readonly Log log
    cdef readonly object together, reason, measurement, rules, window
    cdef readonly Py_ssize_t nit, nfev, njev
    cdef public bint has_aux
    cdef readonly double f, gnorm, noise, unit

    cpdef detach(self)
    cdef _read(self, Driver driver, bint final)
