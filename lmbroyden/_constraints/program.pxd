cimport cython
from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.kkt cimport Move, Systems

@cython.final
cdef class Program:
    cdef readonly Systems systems
    cdef public object g, low, high, lower, upper, price, shares, rounding

@cython.final
cdef class Solution(Move):
    cdef readonly object variables, rows
