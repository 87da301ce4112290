"""`dense.py` in C, where the comments are. Every array is C-contiguous float64: none is checked."""

cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy, memset

cnp.import_array()

cdef extern from "small.h":
    double vector_dot(const double* u, const double* v, Py_ssize_t n) noexcept
    void project(
        const double* rows, Py_ssize_t stride, Py_ssize_t used, const double* v, Py_ssize_t n,
        double* out,
    ) noexcept
    void bfgs_middle(
        const double* gram, Py_ssize_t order, Py_ssize_t first, Py_ssize_t count, double c,
        const double* products, double weight, double* work, double* k,
    ) noexcept
    void axpy(double a, const double* u, Py_ssize_t n, double* out) noexcept
    void axpy2(
        double a, const double* u, double b, const double* v, Py_ssize_t n, double* out
    ) noexcept
    void update_panel(
        double* own, const double* other, Py_ssize_t stride, const double* blocks, Py_ssize_t j,
        Py_ssize_t count,
    ) noexcept
    void update_column(
        const double* block, const double* p, const double* q, double x, double y, Py_ssize_t n,
        double* column,
    ) noexcept
    enum:
        PANEL

cdef enum:
    OWN, OTHER


cdef inline double* at(a) noexcept:
    return <double*> cnp.PyArray_DATA(<cnp.ndarray> a)


cdef inline Py_ssize_t width(a) noexcept:
    return cnp.PyArray_DIM(<cnp.ndarray> a, cnp.PyArray_NDIM(<cnp.ndarray> a) - 1)


cdef inline Py_ssize_t height(a) noexcept:
    """How many vectors there are in a stack, or 1 for a vector."""
    return cnp.PyArray_DIM(<cnp.ndarray> a, 0) if cnp.PyArray_NDIM(<cnp.ndarray> a) > 1 else 1


cdef inline object scratch(cnp.npy_intp size):
    return cnp.PyArray_SimpleNew(1, &size, cnp.NPY_DOUBLE)


cdef inline Py_ssize_t s_row(Py_ssize_t first, Py_ssize_t j, Py_ssize_t memory) noexcept:
    return 2 * (first + j if first + j < memory else first + j - memory)


cdef inline double* layer(factors, int side, int which) noexcept:
    return at(factors) + (2 * side + which) * width(factors) * width(factors)


cpdef zeros(Py_ssize_t rows, Py_ssize_t columns=-1):
    cdef cnp.npy_intp shape[2]
    shape[0], shape[1] = rows, columns
    return cnp.PyArray_ZEROS(1 + (columns >= 0), shape, cnp.NPY_DOUBLE, 0)


cpdef padded(a, Py_ssize_t rows, Py_ssize_t columns=-1):
    out = zeros(rows, columns)
    for i in range(min(height(a), height(out))):
        memcpy(at(out) + i * width(out), at(a) + i * width(a), width(a) * sizeof(double))
    return out


cpdef column(a, Py_ssize_t j, Py_ssize_t count, bint whole):
    cdef cnp.npy_intp size = count
    out = cnp.PyArray_SimpleNew(1, &size, cnp.NPY_INT64 if whole else cnp.NPY_DOUBLE)
    for i in range(count):
        if whole:
            (<cnp.int64_t*> at(out))[i] = <cnp.int64_t> get(a, i, j)
        else:
            at(out)[i] = get(a, i, j)
    return out


cpdef double get(a, Py_ssize_t i, Py_ssize_t j) noexcept:
    return at(a)[i * width(a) + j]


cpdef double entry(v, Py_ssize_t i) noexcept:
    return at(v)[i]


cpdef void put(a, Py_ssize_t i, Py_ssize_t j, double value) noexcept:
    at(a)[i * width(a) + j] = value


cpdef void put_row(a, Py_ssize_t i, ten_numbers row) noexcept:
    memcpy(at(a) + i * width(a), &row, sizeof(row))


cpdef double dot(u, v, Py_ssize_t used) noexcept:
    return vector_dot(at(u), at(v), used)


cpdef void mix(double a, u, double b, v, Py_ssize_t used) noexcept:
    cdef double* source = at(u)
    cdef double* target = at(v)
    for i in range(used):
        target[i] = a * source[i] + b * target[i] if b else a * source[i]


cpdef void times(matrix, v, Py_ssize_t used, out) noexcept:
    project(at(matrix), width(matrix), used, at(v), used, at(out))


cpdef void add_rank_two(matrix, Py_ssize_t used, u, p, v, q) noexcept:
    for i in range(used):
        axpy2(at(u)[i], at(p), at(v)[i], at(q), used, at(matrix) + i * width(matrix))


cpdef void set_products(
    gram, Py_ssize_t row, products, Py_ssize_t used, Py_ssize_t last, double p
) noexcept:
    cdef Py_ssize_t order = width(gram)
    cdef double* G = at(gram)
    cdef double* new = at(products)
    for i in range(used):
        G[row * order + i] = new[i] - p * G[last * order + i] if last >= 0 else new[i]
    for i in range(used):
        G[i * order + row] = G[row * order + i]


cpdef void load_factors(
    gram, Py_ssize_t first, Py_ssize_t start, Py_ssize_t count, factors
) noexcept:
    cdef Py_ssize_t memory = width(gram) // 2, stride = width(factors), row, column
    cdef double* G = at(gram)
    cdef double* own
    cdef double* other
    for j in range(count):
        row = s_row(first, j, memory)
        for side in range(2):
            own, other = layer(factors, side, OWN), layer(factors, side, OTHER)
            for i in range(max(j, start), count):
                column = s_row(first, i, memory) + side
                own[j * stride + i] = G[(row + side) * 2 * memory + column]
                other[j * stride + i] = G[(row + 1 - side) * 2 * memory + column]


cpdef double pivot(factors, int side, Py_ssize_t j) noexcept:
    return layer(factors, side, OWN)[j * width(factors) + j]


cpdef void eliminate(
    factors, blocks, int side, Py_ssize_t j, Py_ssize_t count, double a, double b, double c
) noexcept:
    # The rows of j's own panel get its update now, and each later panel when its turn comes.
    cdef Py_ssize_t stride = width(factors), end = min(j - j % PANEL + PANEL, count)
    cdef double* block = at(blocks) + 3 * (side * stride + j)
    cdef double* later = layer(factors, side, OWN)
    cdef double* own = later + j * stride
    cdef double* other = layer(factors, side, OTHER) + j * stride
    cdef double u, v
    block[0], block[1], block[2] = a, b, c
    for i in range(j + 1, end):
        u, v = a * own[i] + b * other[i], b * own[i] + c * other[i]
        axpy2(u, own + i, v, other + i, count - i, later + i * stride + i)
    if j + 1 == end < count:
        update_panel(later, layer(factors, side, OTHER), stride, block - 3 * j, end, count)


cpdef extend_factors(factors, blocks, int side, Py_ssize_t new):
    cdef Py_ssize_t stride = width(factors), j, rest
    cdef double* own = layer(factors, side, OWN)
    cdef double* other = layer(factors, side, OTHER)
    work = scratch(new + 1)
    cdef double* column = at(work)
    for j in range(new + 1):
        column[j] = own[j * stride + new]
    for j in range(new):
        own[j * stride + new], rest = column[j], j * stride + j + 1
        update_column(
            at(blocks) + 3 * (side * stride + j), own + rest, other + rest, column[j],
            other[j * stride + new], new - j, column + j + 1,
        )
    own[new * stride + new] = column[new]


cpdef apply_factors(
    factors, blocks, int side, Py_ssize_t first, Py_ssize_t count, products, double weight, out
):
    cdef Py_ssize_t memory = width(products) // 2, stride = width(factors), start, j, row, rest
    work = scratch(2 * memory)
    cdef double* p = at(work)
    cdef double* q = p + memory
    cdef double* own = layer(factors, side, OWN)
    cdef double* other = layer(factors, side, OTHER)
    cdef double* block
    cdef double u, v
    memset(at(out), 0, cnp.PyArray_NBYTES(out))
    for start in range(height(products)):
        source, target = at(products) + 2 * memory * start, at(out) + 2 * memory * start
        for j in range(count):
            row = s_row(first, j, memory)
            p[j], q[j] = source[row + side], source[row + 1 - side]
        for j in range(count):
            block, rest = at(blocks) + 3 * (side * stride + j), j * stride + j + 1
            u, v = block[0] * p[j] + block[1] * q[j], block[1] * p[j] + block[2] * q[j]
            axpy2(u, own + rest, v, other + rest, count - j - 1, p + j + 1)
        for j in range(count - 1, -1, -1):
            block, rest = at(blocks) + 3 * (side * stride + j), j * stride + j + 1
            u = p[j] + vector_dot(own + rest, p + j + 1, count - j - 1)
            v = q[j] + vector_dot(other + rest, p + j + 1, count - j - 1)
            p[j], row = block[0] * u + block[1] * v, s_row(first, j, memory)
            target[row + side] = weight * p[j]
            target[row + 1 - side] = weight * (block[1] * u + block[2] * v)


cpdef apply_bfgs(gram, Py_ssize_t first, Py_ssize_t count, double c, products, double weight, out):
    cdef Py_ssize_t order = width(gram), row, start
    cdef double small[256]
    cdef double* work = small
    if order > 128:
        work = <double*> PyMem_Malloc(2 * order * sizeof(double))
    if not work:
        raise MemoryError
    for row in range(height(products)):
        start = order * row
        bfgs_middle(
            at(gram), order, first, count, c, at(products) + start, weight, work, at(out) + start
        )
    if work != small:
        PyMem_Free(work)


cpdef cholesky(G):
    # Each step takes the row that has kept the greatest fraction of its diagonal entry.
    cdef Py_ssize_t order = len(G), rank = 0, i, best
    work = scratch(order * (order + 1))
    cdef double* left = at(work)  # the diagonal of what is still to be factored
    cdef double* columns = left + order
    cdef double* A = at(G)
    cdef double most
    for i in range(order):
        left[i] = A[i * order + i]
    while rank < order:
        most, best = order * 1.1e-16, -1
        for i in range(order):
            if left[i] > most * A[i * order + i]:
                most, best = left[i] / A[i * order + i], i
        if best < 0:
            break
        column, root = columns + rank * order, sqrt(left[best])
        memcpy(column, A + best * order, order * sizeof(double))
        for i in range(rank):
            axpy(-columns[i * order + best], columns + i * order, order, column)
        for i in range(order):
            column[i] = column[i] / root if left[i] else 0
            left[i] -= column[i] * column[i]
        left[best], rank = 0, rank + 1
    L = zeros(order, rank)
    for i in range(order):
        for best in range(rank):
            at(L)[i * rank + best] = columns[best * order + i]
    return L


cpdef woodbury(U, KU, Py_ssize_t used, k):
    # The system is symmetric and positive definite, short of rounding, so it needs no pivoting.
    cdef Py_ssize_t r = len(U), order = width(U), i, j
    cdef double small[512]
    cdef double* A = small
    if r * r + r >= 512:
        work = scratch(r * r + r + 1)
        A = at(work)
    cdef double* b = A + r * r
    cdef double factor
    project(at(U), order, r, at(k), order, b)
    for i in range(r):
        project(at(KU) + i * order, order, r - i, at(U) + i * order, order, A + i * r + i)
        A[i * r + i] += 1
    for i in range(r):
        for j in range(i + 1, r):
            factor = A[i * r + j] / A[i * r + i]
            axpy(-factor, A + i * r + j, r - j, A + j * r + j)
            b[j] -= factor * b[i]
    for i in range(r - 1, -1, -1):
        b[i] = (b[i] - vector_dot(A + i * r + i + 1, b + i + 1, r - i - 1)) / A[i * r + i]
        axpy(-b[i], at(KU) + i * order, used, at(k))
    if r and not isfinite(b[0]):
        memset(at(k), 0, width(k) * sizeof(double))


cpdef padded_transpose(a, Py_ssize_t columns):
    a = cnp.PyArray_GETCONTIGUOUS(a)
    cdef Py_ssize_t rows = width(a), i, j
    out = zeros(rows, columns)
    for i in range(len(a)):
        for j in range(rows):
            at(out)[j * columns + i] = at(a)[i * rows + j]
    return out
