# `_matrix/passes.py` in C. Each function reads its vectors once, a cache-sized block at a time.

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_CheckBuffer, PyObject_GetBuffer

cdef enum:
    BLOCK = 256
    LANES = 8

ctypedef fused real:
    float
    double


cdef void* address(v, Py_ssize_t nbytes) except? NULL:
    """The memory of a contiguous array or CPU tensor; NULL for None."""
    cdef Py_buffer view
    if v is None:
        return NULL
    if PyObject_CheckBuffer(v):
        PyObject_GetBuffer(v, &view, PyBUF_SIMPLE)
        PyBuffer_Release(&view)
        if view.len == nbytes:
            return view.buf
    elif v.nbytes == nbytes and v.is_contiguous():
        return <void*> <size_t> v.data_ptr()
    raise ValueError(f"expected {nbytes} contiguous bytes")


cdef inline Py_ssize_t blocks(Py_ssize_t n) noexcept:
    return (n + BLOCK - 1) // BLOCK


cdef inline double dot(real* u, real* v, Py_ssize_t n) noexcept:
    """Independent lanes let the compiler vectorize without reordering any sum."""
    cdef real lanes[LANES]
    cdef double total = 0
    cdef Py_ssize_t i, k, whole = n // LANES
    for k in range(LANES):
        lanes[k] = 0
    for i in range(whole):
        for k in range(LANES):
            lanes[k] += u[LANES * i + k] * v[LANES * i + k]
    for i in range(whole * LANES, n):
        total += u[i] * v[i]
    for k in range(LANES):
        total += lanes[k]
    return total


cdef double add_scaled_in(real a, real* x, real* w, real* y, real* out, bint slope, Py_ssize_t n):
    cdef Py_ssize_t i, block, start, end
    cdef double total = 0
    for block in range(blocks(n)):
        start = block * BLOCK
        end = min(start + BLOCK, n)
        if w:
            for i in range(start, end):
                out[i] = a * (x[i] * w[i]) + y[i]
        else:
            for i in range(start, end):
                out[i] = a * x[i] + y[i]
        if slope:
            total += dot(x + start, out + start, end - start)
    return total


def add_scaled(double a, x, weights, y, out, bint slope):
    """out = a x weights + y. Returns x'out if `slope`."""
    cdef Py_ssize_t size = out.nbytes
    cdef void* p[4]
    p = [address(x, size), address(weights, size), address(y, size), address(out, size)]
    if out.itemsize == 8:
        return add_scaled_in[double](
            a, <double*> p[0], <double*> p[1], <double*> p[2], <double*> p[3], slope, size // 8
        )
    return add_scaled_in[float](
        a, <float*> p[0], <float*> p[1], <float*> p[2], <float*> p[3], slope, size // 4
    )


cdef (double, double) survey_in(real* g, real* d, Py_ssize_t n) noexcept:
    cdef real peaks[BLOCK]
    cdef real size
    cdef double slope = 0, largest = 0
    cdef Py_ssize_t i, block, at, m
    for i in range(BLOCK):
        peaks[i] = 0
    for block in range(blocks(n)):
        at = block * BLOCK
        m = min(BLOCK, n - at)
        slope += dot(g + at, d + at, m)
        for i in range(m):
            size = max(g[at + i], -g[at + i])
            peaks[i] = max(size, peaks[i])
    for i in range(min(BLOCK, n)):
        largest = max(peaks[i], largest)
    return slope, largest


def survey(g, d):
    """g'd and max|g|. The maximum may pass over a NaN, but the product does not."""
    cdef Py_ssize_t size = g.nbytes
    cdef void* p[2]
    p = [address(g, size), address(d, size)]
    if g.itemsize == 8:
        return survey_in[double](<double*> p[0], <double*> p[1], size // 8)
    return survey_in[float](<float*> p[0], <float*> p[1], size // 4)


cdef list pair_in(real** p, Py_ssize_t n):
    cdef real scratch[BLOCK]
    cdef real* x
    cdef real* old_x
    cdef real* g
    cdef real* old_g
    cdef real* h
    cdef real* s
    cdef real* y
    cdef real* z
    cdef real* Bs
    cdef double ss = 0, sy = 0, yy = 0, s_y_last = 0, s_last_y = 0
    cdef Py_ssize_t i, block, at, m
    for block in range(blocks(n)):
        at = block * BLOCK
        m = min(BLOCK, n - at)
        x, old_x, s, y, z = p[0] + at, p[1] + at, p[5] + at, p[6] + at, p[7] + at
        if p[2]:
            g, old_g = p[2] + at, p[3] + at
            for i in range(m):
                s[i], y[i] = x[i] - old_x[i], g[i] - old_g[i]
        else:
            for i in range(m):
                s[i] = x[i] - old_x[i]
        Bs = s
        if p[4]:
            h, Bs = p[4] + at, scratch
            for i in range(m):
                z[i] = y[i] * h[i]
                scratch[i] = s[i] / h[i]
        ss += dot(s, Bs, m)
        sy += dot(s, y, m)
        yy += dot(z, y, m)
        if p[8]:
            s_last_y += dot(y, p[8] + at, m)
            s_y_last += dot(Bs, p[9] + at, m)
    return [ss, sy, yy, s_y_last, s_last_y][: 5 if p[8] else 3]


def pair(*vectors):
    """The vectors are x, old x, g, old g, the diagonal of H0, s, y, H0 y, and the last two rows."""
    cdef Py_ssize_t k, size = vectors[0].nbytes
    cdef void* p[10]
    for k in range(10):
        p[k] = address(vectors[k], size)
    if vectors[0].itemsize == 8:
        return pair_in(<double**> p, size // 8)
    return pair_in(<float**> p, size // 4)


cdef void add_squares_in(real a, real* v, real* out, Py_ssize_t n) noexcept:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += a * v[i] * v[i]


def add_squares(double a, v, out):
    cdef Py_ssize_t size = out.nbytes
    cdef void* source = address(v, size)
    cdef void* target = address(out, size)
    if out.itemsize == 8:
        add_squares_in[double](a, <double*> source, <double*> target, size // 8)
    else:
        add_squares_in[float](a, <float*> source, <float*> target, size // 4)


cdef void rescale_in(
    real* rows, real* h, real* b, double[:, ::1] gram, Py_ssize_t used, Py_ssize_t slot, Py_ssize_t n
) noexcept:
    cdef real scratch[BLOCK]
    cdef real* row
    cdef Py_ssize_t i, j, k, block, at, m
    for block in range(blocks(n)):
        at = block * BLOCK
        m = min(BLOCK, n - at)
        for k in range(m):
            scratch[k] = 1 / (h[at + k] * b[at + k])
            h[at + k] *= scratch[k]
        for i in range(1, used, 2):
            row = rows + i * n + at
            for k in range(m):
                row[k] *= scratch[k]
        for i in range(used):
            row = rows + i * n + at
            for k in range(m):
                scratch[k] = row[k] * b[at + k]
            for j in range(i + 1):
                if (i - j) % 2 == 0 or slot == i // 2 or slot == j // 2:
                    gram[i, j] = dot(&scratch[0], rows + j * n + at, m) + (gram[i, j] if at else 0)
                    gram[j, i] = gram[i, j]


def rescale(rows, h, b, double[:, ::1] gram, Py_ssize_t used, Py_ssize_t slot):
    cdef Py_ssize_t size = h.nbytes
    cdef void* p[3]
    p = [address(rows, len(gram) * size), address(h, size), address(b, size)]
    if used > len(gram):
        raise ValueError("the rows do not fit the window")
    if h.itemsize == 8:
        rescale_in(<double*> p[0], <double*> p[1], <double*> p[2], gram, used, slot, size // 8)
    else:
        rescale_in(<float*> p[0], <float*> p[1], <float*> p[2], gram, used, slot, size // 4)
