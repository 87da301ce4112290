cimport cython
cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.kkt cimport Move
from lmbroyden._constraints.program cimport Program, Solution

cdef arrays.Raw raw
cdef arrays.Flags flags
cdef double VIOLATED, ROUNDING, EXACT, INEXACT
cdef Py_ssize_t EXCESS

@cython.final
cdef class ActiveSets:
    cdef Program _program
    cdef Py_ssize_t _n, _m
    cdef object _variables, _rows, _known, _pulls, _multipliers
    cdef double _share
    cdef readonly Move nearest
    @cython.locals(
        last=double, before_last=double, fewest=double, blocked=Py_ssize_t, reach=double,
        changes=Py_ssize_t,
    )
    cpdef Solution solve(self, Py_ssize_t rounds)
    cdef Move _minimize(self)
    cdef _pulls_at(self, Move move)
    cdef _tolerances(self, Move move)
    cdef bint _meets_rows(self, products, tolerances) except -1
    cdef _reaches(self, Move move, pulls)
    cdef _advance(self, Move move, pulls, reaches, double t)
    @cython.locals(held=Py_ssize_t, crossed=Py_ssize_t)
    cdef Py_ssize_t _hold_crossed(
        self, Move move, products, tolerances, Py_ssize_t most
    ) except -1

@cython.locals(count=Py_ssize_t)
cdef (Py_ssize_t, double) _blocked(reaches)
cdef double _sign(double value) noexcept
cdef double _beyond(double value, double lower, double upper, double tolerance) noexcept
cdef _possible(states, low, high)
