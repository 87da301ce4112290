cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays

cdef arrays.Raw raw
cdef double SMALL, FAINT

cdef _sizes(point, widths, box)
cdef _second_sizes(J, values, sizes, widths)
cdef tuple _fitted(point, steps, box, int reach)
