# A module gives `raw`, `flags` and `places` their short names through variables of these types.
ctypedef double* (*Raw)(object) except NULL
ctypedef unsigned char* (*Flags)(object) except NULL
ctypedef Py_ssize_t* (*Places)(object) except NULL

cdef double* raw(v) except NULL
cdef unsigned char* flags(marks) except NULL
cdef Py_ssize_t* places(indices) except NULL
cdef int* short_places(indices) except NULL
cdef Py_ssize_t width(block) except -1

cpdef zeros(Py_ssize_t n)
cpdef mask(Py_ssize_t n)
cpdef indices(Py_ssize_t n)
cpdef square(Py_ssize_t n)
cpdef add(out, v, double a=*)
cpdef plus(u, v, double a=*)
cpdef multiple(double a, v)
cpdef quotient(u, v)
cpdef weighted(block, weights)
cpdef masked(v, kept)
cpdef copy_rows(block, marks, out)
cpdef zero_block(Py_ssize_t n, like)
cpdef double dot(u, v) except? -1
cpdef double largest(v) except? -1
cpdef bint has_any(v) except -1
cpdef Py_ssize_t count(marks) except -1
cpdef bint is_finite(A) except -1
cpdef bint are_equal(u, v) except -1
cpdef times(A, block)
cpdef transposed_times(A, block)
cpdef absolute_times(A, v)
cpdef absolute_transposed_times(A, v)
cpdef norms(A, units)
cpdef scaled(A, rows, columns)
cpdef scaled_transpose(A, Py_ssize_t first, rows, columns)
