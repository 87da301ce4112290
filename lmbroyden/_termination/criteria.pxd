cimport lmbroyden._cmath as math
from lmbroyden._step.step cimport Step
from lmbroyden._termination.noise cimport Noise
from lmbroyden._termination.progress cimport Progress
from lmbroyden._vectors.space cimport Box, Space

cdef double FAR, FLAT_SHARE, LARGEST_SCALE, RTOL, RTOL_EPS, SLOWEST, VANISHING
cdef double SLACK, SLIGHT, SPACINGS

cdef class Criteria:
    cdef Space _space
    cdef Box _box
    cdef Step _step
    cdef bint _spans, _relaxes
    cdef double _rtol, _rtol_eps
    cdef readonly Noise noise
    cdef readonly Progress progress
    cdef readonly bint default_test
    cdef public object longest_steps, start
    cdef public double first_extent
    cdef public bint estimated, found_valley
    cpdef set_rtol(self, rtol, bint default_test)
    cpdef double rtol(self)
    cpdef sizes(self, double factor, double rtol)
    cpdef double no_move(self) except? -1
    cpdef double default_size(self) except? -1
    cpdef double scale(self) except? -1
    cdef double _model_scale(self) except? -1
    cpdef double floor(self) except? -1
    cdef double _flat_share(self) except? -1
    cpdef double least_gain(self) except? -1
    cpdef double notable_gain(self) except? -1
    cpdef double escape_gain(self) except? -1
    cpdef double warm_start_gain(self) except? -1
    cpdef double warm_start_move(self) except? -1
    cpdef bint trusts_model(self)
    cpdef bint is_step_negligible(self) except -1
    cdef bint _would_meet_valley(self, double gain) except -1
    cpdef bint is_stopped_by_rounding(self) except -1
    cpdef bint needs_refinement(self)
    cpdef bint has_vanished(self) except -1
    cpdef bint is_on_slope(self, double scale) except -1
    cpdef bint has_stepped(self, double factor) except -1
    cpdef bint is_far_out(self) except -1
