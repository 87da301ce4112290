cimport lmbroyden._cmath as math
from lmbroyden._solver.history cimport Log
from lmbroyden._solver.counters cimport Counters
from lmbroyden._matrix.storage cimport Storage
from lmbroyden._step.active_set cimport ActiveSet
from lmbroyden._step.line_search cimport WolfeSearch
from lmbroyden._step.step cimport Step
from lmbroyden._termination.termination cimport Termination
from lmbroyden._vectors.space cimport Box, Point, Space

cdef class Driver(Counters):
    cdef readonly Box box
    cdef readonly Storage matrix
    cdef readonly Step step
    cdef readonly Termination termination
    cdef public Point current, trial, best
    cdef public object phase, probe, measuring, excess
    cdef readonly Log log
    cdef public double first_f, measure_due

    cpdef place_start(self)
    cpdef bint tell(self, double f) except -1
    cpdef count_value(self, double f)
    cpdef bint tell_gradient(self, double f) except -1
    cdef _advance(self)
    cpdef _search(self)
    cpdef _update(self, double t, double gain)
    cpdef _count_iteration(self, double t, int outcome)
    cpdef _next_direction(self, double previous_f)
    cpdef _decide(self, double previous_f)
    cpdef double objective(self) except? -1
    cpdef _carry_out(self, decision)
    cpdef _make_step(self, Storage matrix)
    cpdef _make_termination(self, bint spans)
    cdef _apply_options(self)
    cdef _evaluated(self)
    cpdef _set_point(self)
    cdef _start_probe(self, probe)
    cpdef _conclude(self, reason)
    cpdef Point answer(self)
    cpdef release(self)
    cpdef _start_line_search(self, double t)
    cdef bint _may_be_noise(self, double f)
    cpdef _rejected(self, outcome)
    cpdef _keep_if_best(self, Point point)
    cdef bint _best_is_lower(self) except -1
