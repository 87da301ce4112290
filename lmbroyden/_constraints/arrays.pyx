"""`arrays.py` in C, where the comments are. An array of another type, layout or length raises."""

cimport numpy as cnp
from libc.math cimport NAN, fabs, isfinite, isnan, sqrt
from libc.string cimport memcmp, memcpy

from copy import copy

cnp.import_array()

Matrix = object

cdef enum:
    FEW_PRODUCTS = 3000  # so many take as long as a call of BLAS through NumPy


cdef void* data(a, int kind) except NULL:
    if not cnp.PyArray_Check(a) or cnp.PyArray_TYPE(<cnp.ndarray> a) != kind:
        raise TypeError("A kernel got an array of another type")
    if not cnp.PyArray_ISCARRAY_RO(<cnp.ndarray> a):
        raise TypeError("A kernel got an array that is not contiguous")
    return cnp.PyArray_DATA(<cnp.ndarray> a)


cdef double* raw(v) except NULL:
    return <double*> data(v, cnp.NPY_DOUBLE)


cdef unsigned char* flags(marks) except NULL:
    return <unsigned char*> data(marks, cnp.NPY_BOOL)


cdef Py_ssize_t* places(indices) except NULL:
    return <Py_ssize_t*> data(indices, cnp.NPY_INTP)


cdef int* short_places(indices) except NULL:
    return <int*> data(indices, cnp.NPY_INT32)


cdef Py_ssize_t width(block) except -1:
    raw(block)
    return cnp.PyArray_DIM(<cnp.ndarray> block, 1) if is_matrix(block) else 1


cdef inline bint is_matrix(block) noexcept:
    return cnp.PyArray_NDIM(<cnp.ndarray> block) > 1


cdef int require(bint fits) except -1:
    if not fits:
        raise ValueError("A kernel got arrays whose shapes do not match")
    return 0


cdef double* vector(v, Py_ssize_t n) except NULL:
    require(width(v) == 1 and len(v) == n)
    return raw(v)


cdef empty(cnp.npy_intp n):
    return cnp.PyArray_EMPTY(1, &n, cnp.NPY_DOUBLE, 0)


cdef empty_like(a):
    return cnp.PyArray_EMPTY(
        cnp.PyArray_NDIM(<cnp.ndarray> a), cnp.PyArray_DIMS(<cnp.ndarray> a), cnp.NPY_DOUBLE, 0
    )


cpdef zeros(Py_ssize_t n):
    return cnp.PyArray_ZEROS(1, <cnp.npy_intp*> &n, cnp.NPY_DOUBLE, 0)


cpdef mask(Py_ssize_t n):
    return cnp.PyArray_ZEROS(1, <cnp.npy_intp*> &n, cnp.NPY_BOOL, 0)


cpdef indices(Py_ssize_t n):
    return cnp.PyArray_ZEROS(1, <cnp.npy_intp*> &n, cnp.NPY_INTP, 0)


cpdef square(Py_ssize_t n):
    cdef cnp.npy_intp shape[2]
    shape[0] = shape[1] = n
    return cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)


cpdef add(out, v, double a=1.0):
    require(len(out) == len(v) and width(out) == width(v))
    add_terms(PLAIN, a, raw(v), len(v) * width(v), raw(out))


cpdef plus(u, v, double a=1.0):
    n = len(u)
    out = empty(n)
    x, y, z = vector(u, n), vector(v, n), raw(out)
    for i in range(n):
        z[i] = x[i] + a * y[i]
    return out


cpdef multiple(double a, v):
    n = len(v)
    out = empty(n)
    x, z = vector(v, n), raw(out)
    for i in range(n):
        z[i] = a * x[i]
    return out


cpdef quotient(u, v):
    n = len(u)
    out = empty(n)
    x, y, z = vector(u, n), vector(v, n), raw(out)
    for i in range(n):
        z[i] = x[i] / y[i]
    return out


cpdef weighted(block, weights):
    n, k = len(block), width(block)
    out = empty_like(block)
    x, w, z = raw(block), vector(weights, n), raw(out)
    if k == 1:
        for i in range(n):
            z[i] = x[i] * w[i]
        return out
    for i in range(n):
        for j in range(i * k, i * k + k):
            z[j] = x[j] * w[i]
    return out


cpdef masked(v, kept):
    n = len(kept)
    out = empty(n)
    x, z = vector(v, n), raw(out)
    if is_mask(kept):
        is_kept = flags(kept)
        for i in range(n):
            z[i] = x[i] if is_kept[i] else 0.0
    else:
        key = raw(kept)
        for i in range(n):
            z[i] = x[i] if key[i] else 0.0
    return out


cpdef copy_rows(block, marks, out):
    k, x, is_marked, z = width(block), raw(block), flags(marks), raw(out)
    require(width(out) == k and len(block) == len(marks) == len(out))
    for i in range(len(marks)):
        if is_marked[i]:
            memcpy(z + i * k, x + i * k, k * sizeof(double))


cpdef zero_block(Py_ssize_t n, like):
    cdef cnp.npy_intp shape[2]
    shape[0], shape[1] = n, width(like)
    return cnp.PyArray_ZEROS(1 + is_matrix(like), shape, cnp.NPY_DOUBLE, 0)


cdef enum Terms:
    PLAIN, ABSOLUTE, SQUARED


cdef inline double term(Terms terms, double product) noexcept:
    return product if terms == PLAIN else fabs(product) if terms == ABSOLUTE else product * product


cdef inline double summed(Terms terms, const double* u, const double* v, Py_ssize_t n) noexcept:
    # Four sums, so that no addition waits for the one before.
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t i
    for i in range(0, n - 3, 4):
        a, b = a + term(terms, u[i] * v[i]), b + term(terms, u[i + 1] * v[i + 1])
        c, d = c + term(terms, u[i + 2] * v[i + 2]), d + term(terms, u[i + 3] * v[i + 3])
    for i in range(n - n % 4, n):
        a += term(terms, u[i] * v[i])
    return (a + c) + (b + d)


cpdef double dot(u, v) except? -1:
    return summed(PLAIN, raw(u), vector(v, len(u)), len(u))


cpdef double largest(v) except? -1:
    x, most = raw(v), 0.0
    for i in range(len(v)):
        if isnan(x[i]):
            return NAN
        most = max(most, fabs(x[i]))
    return most


cdef inline bint is_mask(v) noexcept:
    return cnp.PyArray_Check(v) and cnp.PyArray_TYPE(<cnp.ndarray> v) == cnp.NPY_BOOL


cpdef bint has_any(v) except -1:
    return count(v) > 0 if is_mask(v) else largest(v) != 0


cpdef Py_ssize_t count(marks) except -1:
    cdef Py_ssize_t total = 0
    is_marked = flags(marks)
    for i in range(len(marks)):
        total += is_marked[i] != 0
    return total


cpdef bint is_finite(A) except -1:
    entries = A if cnp.PyArray_Check(A) else A.data
    x = raw(entries)
    for i in range(len(entries) * width(entries)):
        if not isfinite(x[i]):
            return False
    return True


cpdef bint are_equal(u, v) except -1:
    if len(u) != len(v):
        return False
    if is_mask(u):
        return not memcmp(flags(u), flags(v), len(u))
    x, y = raw(u), raw(v)
    for i in range(len(u)):
        if x[i] != y[i]:
            return False
    return True


cdef inline row_sums(Terms terms, A, v):
    """For each row of A, the sum of the terms of its products with v."""
    cdef Py_ssize_t m, n, at
    if cnp.PyArray_Check(A):
        m, n = len(A), width(A)
        out = empty(m)
        entries, x, z = raw(A), vector(v, n), raw(out)
        for i in range(m):
            z[i] = summed(terms, entries + i * n, x, n)
        return out
    m, n = A.shape
    out = empty(m)
    entries, x, z = raw(A.data), vector(v, n), raw(out)
    starts, columns = short_places(A.indptr), short_places(A.indices)
    for i in range(m):
        total = 0.0
        for at in range(starts[i], starts[i + 1]):
            total += term(terms, entries[at] * x[columns[at]])
        z[i] = total
    return out


cdef inline void add_terms(
    Terms terms, double a, const double* u, Py_ssize_t k, double* out
) noexcept:
    for j in range(k):
        out[j] += term(terms, a * u[j])


cdef inline column_sums(Terms terms, A, block):
    """The same for each column, and for each vector of a block."""
    cdef Py_ssize_t m, n, at
    m, n = (len(A), width(A)) if cnp.PyArray_Check(A) else A.shape
    require(len(block) == m)
    out = zero_block(n, block)
    k, x, z = width(block), raw(block), raw(out)
    if cnp.PyArray_Check(A):
        entries = raw(A)
        for i in range(m):
            if k == 1:
                add_terms(terms, x[i], entries + i * n, n, z)
            else:
                for j in range(n):
                    add_terms(terms, entries[i * n + j], x + i * k, k, z + j * k)
        return out
    entries, starts, columns = raw(A.data), short_places(A.indptr), short_places(A.indices)
    for i in range(m):
        if k == 1:
            for at in range(starts[i], starts[i + 1]):
                z[columns[at]] += term(terms, entries[at] * x[i])
        else:
            for at in range(starts[i], starts[i + 1]):
                add_terms(terms, entries[at], x + i * k, k, z + columns[at] * k)
    return out


cdef bint is_for_blas(A, block) except -1:
    return cnp.PyArray_Check(A) and len(A) * width(A) * width(block) > FEW_PRODUCTS


cpdef times(A, block):
    if is_matrix(block) or is_for_blas(A, block):
        return cnp.PyArray_GETCONTIGUOUS(A @ block)
    return row_sums(PLAIN, A, block)


cpdef transposed_times(A, block):
    return A.T.dot(block) if is_for_blas(A, block) else column_sums(PLAIN, A, block)


cpdef absolute_times(A, v):
    return row_sums(ABSOLUTE, A, v)


cpdef absolute_transposed_times(A, v):
    return column_sums(ABSOLUTE, A, v)


cpdef norms(A, units):
    out = row_sums(SQUARED, A, units)
    z = raw(out)
    for i in range(len(out)):
        z[i] = sqrt(z[i])
    return out


cpdef scaled(A, rows, columns):
    cdef Py_ssize_t m, n, at
    m, n = (len(A), width(A)) if cnp.PyArray_Check(A) else A.shape
    entries = A if cnp.PyArray_Check(A) else A.data
    r, c, x = vector(rows, m), vector(columns, n), raw(entries)
    out = empty_like(entries)
    z = raw(out)
    if entries is A:
        for i in range(m):
            for j in range(n):
                z[i * n + j] = x[i * n + j] * c[j] * r[i]
        return out
    starts, column = short_places(A.indptr), short_places(A.indices)
    for i in range(m):
        for at in range(starts[i], starts[i + 1]):
            z[at] = x[at] * c[column[at]] * r[i]
    twin = copy(A)
    twin.data = out
    return twin


cpdef scaled_transpose(A, Py_ssize_t first, rows, columns):
    cdef cnp.npy_intp shape[2]
    m, n, ring = len(rows), width(A), len(A)
    require(0 <= first < ring and m <= ring)
    shape[0], shape[1] = n, m
    out = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    r, c, x, z = vector(rows, m), vector(columns, n), raw(A), raw(out)
    for j in range(n):
        for i in range(m):
            row = first + i if first + i < ring else first + i - ring
            z[j * m + i] = x[row * n + j] * c[j] * r[i]
    return out
