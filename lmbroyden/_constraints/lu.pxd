cdef class DenseLU:
    cdef object _factor, _swaps
    cpdef solve(self, block)

cdef struct Triangle:
    Py_ssize_t* starts
    int* rows
    double* entries
    Py_ssize_t room

cdef class SparseLU:
    cdef Triangle L, U
    cdef object _pivots, _positions
    cpdef solve(self, block)

cpdef tuple dense_bordered(B, J, diagonal, place)
cpdef tuple sparse_bordered(B, J, diagonal, place)
cpdef tuple solve_bordered(factor, place, units, r, b)
