cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._step.step cimport Step
from lmbroyden._termination.criteria cimport Criteria
from lmbroyden._vectors.space cimport Box, Point, Space

cdef double SLACK, SLIGHT, SPACINGS, PROBE_GAIN, LONGEST_PROBE
cdef double UNDERSIZED, CONTRACTED, FLATTEST, NARROW
cdef Py_ssize_t ATTEMPTS, PRODUCTS

cdef class CurvatureTest:
    cdef Space _space
    cdef Box _box
    cdef Step _step
    cdef Criteria _criteria
    cdef double _longest
    cdef bint _is_aimed
    cdef public object widths, roots, second, z, residual, together
    cdef public Py_ssize_t products, resizings, repeats, descents
    cdef public double energy, measured
    cdef public bint tried_slope, seeks_twins, among_twins
    cpdef reset(self, widths=*)
    cpdef double fraction(self)
    cpdef start(self)
    cpdef tuple take(self, Point probe, bint in_place=*)
    @cython.locals(free_slope=double, slope=double, energy=double, gain=double)
    cpdef judge(self, s, y)
    cpdef bint is_unresolved(self) except -1
    cpdef stranded(self)
    cpdef bint aims_downhill(self) except -1
    cdef bint _has_slope(self, double margin=*) except -1
    cdef _farthest(self)
    cdef _ask(self, direction, double t)
    cdef _after_lanczos(self)
    cdef double _rescaling(self, s, double slope, double energy) except? -1
    cdef double _rounding(self) except? -1
    cdef bint _uses_matrix(self) except -1
    cdef bint _is_near_zero(self) except -1
    cdef _note_valley(self, s, double energy)
    cdef double _extent(self, v) except? -1
    cdef _on_face(self, v)
    cdef _z_plus(self, move)
    cdef bint _resize(self, s, y, double energy) except -1
    cdef bint _advance(self, s, y, double energy) except -1
    cdef bint _needs_more(self, double energy) except -1
