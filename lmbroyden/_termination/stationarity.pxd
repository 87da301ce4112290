cimport lmbroyden._cmath as math
from lmbroyden._step.step cimport Step
from lmbroyden._termination.criteria cimport Criteria
from lmbroyden._termination.noise cimport Noise
from lmbroyden._vectors.space cimport Box, Point, Space

cdef double SLACK, SLIGHT, SPACINGS, LONGEST_PROBE, NONLINEAR

cpdef shape_over(Space space, Box box, Point point, Point probe, Noise noise)

cdef class Stationarity:
    cdef Space _space
    cdef Step _step
    cdef Criteria _criteria
    cdef object _response
    cdef double _ratio, _energy
    cdef _negligible_move(self)
    cdef _moves(self)
    cpdef bint holds(self, double slack) except -1
    cpdef bint is_stationary(self, double slack) except -1
    cpdef bint shrink_sizes(self) except -1
    cpdef double newton_gain(self) except? -1
