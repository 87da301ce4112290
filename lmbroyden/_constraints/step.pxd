cimport lmbroyden._cmath as math
from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.merit cimport Merit
from lmbroyden._constraints.rows cimport Rows, Values

cdef arrays.Raw raw
cdef double DAMPING, LONGEST_EXTENSION, AT_LIMIT, HOLDS, LANDS, CANCELLED

cdef _row_sizes(Values at, longest_steps, Merit merit)
cdef _tolerance(Rows rows, Values at, sizes, double share, double roundings)
cdef _change(Rows rows, Values old, Values new, multipliers)
cdef double _room(Rows rows, Merit merit, Values at, box, move) except? -1
