from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.rows cimport Rows, Values

cdef arrays.Raw raw
cdef arrays.Flags flags
cdef double BENT, INEXACT, ROUNDINGS

cpdef bint is_suspect(Rows rows, Values old, Values new) except -1
