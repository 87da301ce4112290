from lmbroyden._objective.stencil cimport Stencil
from lmbroyden._solver.driver cimport Driver
from lmbroyden._solver.summary cimport Summary
from lmbroyden._vectors.space cimport Box, Point, Space

cdef class Problem:
    cdef readonly Driver driver
    cdef readonly Stencil stencil
    cdef public Space space
    cdef public Box box
    cdef public object report, settings, audit
    cdef public bint has_aux

    cpdef bint is_done(self) except -1
    cpdef next_x(self)
    cpdef trial_x(self)
    cpdef trial_g(self)
    cpdef bint tell(self, double f) except -1
    cpdef bint tell_value(self, f, scheme) except -1
    cpdef bint _tell_driver(self, double f) except -1
    cdef bint _reported(self, bint moved) except -1
    cdef _prepare(self)
    cdef bint _is_auditing(self) except -1
    cpdef Point in_x(self, Point point)
    cpdef Summary final_summary(self)
    cdef Summary _summary(self, reason, Point point, bint final)
    cpdef retire(self)
