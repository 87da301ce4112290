cimport lmbroyden._cmath as math

ctypedef (double, double, double, double, double) five_numbers
ctypedef (double, double, double) three_numbers
ctypedef (double, double) two_numbers
ctypedef (double, bint) number_and_flag
ctypedef (bint, bint) two_flags
ctypedef (double, bint, bint, bint) number_and_flags

cdef class Point:
    cdef public object x, g, curvature, aux, values
    cdef public double f, gmax, slope, sensitivity
    cpdef bint is_finite(self)

cdef class Box:
    cdef public object lower, upper

cdef class Squares:
    cdef public object changes, steps
    cdef public double factor

cdef class Space:
    cdef public Py_ssize_t size, n, offset
    cdef public object dtype, xp, lender
    cdef public double eps
    cdef public bint silent

    cpdef zeros(self, Py_ssize_t stack=*)
    cpdef ones(self)
    cpdef mask(self)
    cpdef copy(self, v)
    cpdef unshared(self, v)
    cpdef bint try_assign(self, out, v) except -1
    cpdef assign(self, out, v)
    cpdef read_row(self, rows, Py_ssize_t row, out)
    cpdef write_row(self, v, rows, Py_ssize_t row)
    cpdef host(self, v)
    cpdef fill(self, out, double value)
    cpdef scale(self, v, double a)
    cpdef plus(self, u, v, out)
    cpdef minus(self, u, v, out)
    cpdef add_multiple(self, out, double a, v)
    cpdef multiply(self, out, v)
    cpdef divide(self, out, v)
    cpdef raise_to(self, out, double a, v)
    cpdef clear_where_zero(self, v, key)
    cpdef bint any_at_most(self, v, double limit) except -1
    cpdef double dot(self, u, v) except? -1
    cpdef double total(self, v) except? -1
    cpdef double largest(self, v) except? -1
    cpdef bint anywhere(self, bint flag) except -1
    cpdef project(self, rows, Py_ssize_t used, v, out)
    cpdef combine(self, rows, Py_ssize_t used, coefficients, out)
    cpdef gram(self, rows, h)
    cpdef move(self, x, double t, d, Box box, out)
    cpdef summarize(self, Point point, d, Box box)
    cpdef subtract(self, Point new, Point old, longest_steps)
    cpdef five_numbers pair_products(self, s, y, h, rows, Py_ssize_t last)
    cpdef two_numbers store_pair(
        self, s, y, h, rows, Py_ssize_t row, Py_ssize_t last, double p, double q, Squares squares, g
    )
    cpdef double add_gradient(self, double a, g, h, d) except? -1
    cpdef double direction(self, rows, Py_ssize_t used, coefficients, double a, g, h, d) except? -1
    cpdef three_numbers log_ratios(
        self, Squares squares, h, double decay, double inertia, double scale, out
    )
    cpdef double shrink(self, logs, double a, double b) except? -1
    cpdef rescale(self, rows, Py_ssize_t used, h, diagonal, matrix, g, products)
    cpdef measure_steps(self, rows, Py_ssize_t used, h, matrix)
    cpdef measure_row(self, rows, Py_ssize_t used, Py_ssize_t row, h, work, out)
    cpdef clip(self, Box box, x)
    cpdef sizes(self, x, longest_steps, double factor, double k)
    cpdef double scaled_square(self, v, h) except? -1
    cpdef double absolute_dot(self, u, v) except? -1
    cpdef double largest_ratio(self, u, v) except? -1
    cpdef double largest_product(self, u, v) except? -1
    cpdef bint any_small_product(self, u, v, double a, double limit) except -1
    cpdef clear_held(self, sizes, double a, double least, g, projected, double limit, Box box)
    cpdef displace(self, x, moves, g, double longest, Box box, out)
    cpdef three_numbers compare(self, Point point, Point probe)
    cpdef number_and_flag project_gradient(self, Point point, Box box, free, out)
    cpdef two_flags restrict_pair(self, s, y, x, Box box, free, moved_in, double pair)
    cpdef bint mark_pinned(self, free, moved_in, double oldest, pinned) except -1
    cpdef bint confine(self, x, d, Box box, free, pinned) except -1
    cpdef tuple gather_pinned(self, rows, Py_ssize_t used, pinned, h, g, double c, d)
    cpdef merge(self, d, pinned, other)
    cpdef number_and_flags enter_face(
        self, Point point, s, y, Box box, free, gradient, moved_in, double pair, double oldest,
        pinned
    )
    cpdef pinned_products(self, columns, pull, bint square, out)
    cpdef fill_unpinned(self, double a, g, h, v, pinned, d)
    cpdef number_and_flag confine_step(self, Point point, d, Box box, free, pinned, bint final)
