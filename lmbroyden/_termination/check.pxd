cimport lmbroyden._cmath as math
from lmbroyden._step.step cimport Step
from lmbroyden._termination.criteria cimport Criteria
from lmbroyden._termination.curvature cimport CurvatureTest
from lmbroyden._termination.stationarity cimport Stationarity
from lmbroyden._vectors.space cimport Box, Point, Space

cdef double SLACK, SLIGHT

cdef class ConvergenceCheck:
    cdef Space _space
    cdef Step _step
    cdef Criteria _criteria
    cdef Box _box
    cdef double _max_step
    cdef object _gradient_check
    cdef readonly CurvatureTest curvature
    cdef public object trigger, success
    cdef public bint checked
    cdef public double restarted_at, left_plateau_at, flat_until, stride, last_nonfinite
    cpdef probe(self, name)
    cpdef start(self, trigger)
    cpdef bint has_inexact_gradient(self) except -1
    cdef _judge(self, response, shape)
    cdef _blame_gradient(self, Stationarity test, shape)
    cdef _first_order(self, Stationarity test, shape)
    cdef bint _may_restart(self) except -1
    cdef _follow(self, finding, shape)
    cdef _conclude(self)
    cpdef _after_displacement(self, Point probe)
    cpdef _after_product(self, Point probe)
