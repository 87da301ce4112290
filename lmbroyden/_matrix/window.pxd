cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._matrix cimport dense
from lmbroyden._matrix.initial.interface cimport Diagonal, InitialMatrix
from lmbroyden._matrix.initial.sources cimport Source
from lmbroyden._matrix.recursion cimport Recursion
from lmbroyden._vectors.space cimport Space

cdef double SYMMETRY, LEAST_CURVATURE_LEFT, TOLERATED_ERROR, ERROR_RATIO

cdef class KnownProducts:
    cdef object with_s, with_y, with_g, g
    cdef double ss

cdef class RollingWindow:
    cdef readonly Space space
    cdef public Source source
    cdef public object changes
    cdef readonly object rows, gram, sweep
    cdef readonly Py_ssize_t memory
    cdef readonly double margin
    cdef readonly bint bfgs_only, misleads
    cdef readonly Recursion recursion
    cdef public Py_ssize_t first, count, used
    cdef public double drift
    cdef public tuple rules, iterations

    cpdef Py_ssize_t newest_row(self)
    @cython.locals(
        ss=double, sy=double, yy=double, s_y_last=double, s_last_y=double, terms=double,
        row=Py_ssize_t, last=Py_ssize_t, convex=bint,
    )
    cpdef add(
        self, s, y, rule, Py_ssize_t iteration, bint conjugate=*, KnownProducts known=*, double sBs=*
    )
    cdef bint _b0_fits_better(self, s, double ss, double sy, double yy, double sBs) except -1
    cdef Py_ssize_t _take_slot(self, rule, Py_ssize_t iteration) except -1
    cdef bint _derive(
        self, KnownProducts known, Py_ssize_t row, Py_ssize_t last, double p, double q, double ss,
        double sy, double yy,
    )
    cdef double _derive_row(self, products, Py_ssize_t row, Py_ssize_t last, double p, double square)
    cdef _measure(self, Py_ssize_t row, work)
    cdef _learn(self, Py_ssize_t row, double iteration, work, KnownProducts known)
    cpdef rebuild(self)
    cpdef drop(self, Py_ssize_t count)
    cpdef project(self, v, out)
    cpdef combine(self, coefficients, out)
    cpdef double scale(self)
    @cython.locals(twin=RollingWindow)
    cpdef RollingWindow enlarged(self, Py_ssize_t memory, tuple small)
    @cython.locals(twin=RollingWindow, B0=InitialMatrix)
    cpdef RollingWindow pairs_alone(self)
    cdef RollingWindow _fill_slots_of(self, RollingWindow twin)
    cpdef apply_inverse(self, products, double weight, out)
    cdef double _square(self, s, KnownProducts known) except? -1
