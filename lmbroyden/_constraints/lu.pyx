"""`lu.py` in C, where the comments are."""

from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Realloc
from libc.math cimport fabs, sqrt

from lmbroyden._constraints cimport arrays
from lmbroyden._constraints.arrays cimport places, raw, short_places, width

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

cdef enum:
    FEW_PRODUCTS = 20_000  # so many take as long here as in LAPACK, through SciPy's wrappers

cdef struct Search:
    Py_ssize_t* position  # of each row among the pivots, or -1
    Py_ssize_t* seen  # the last column whose search met each row
    Py_ssize_t* ends  # where the search of each column of L ends
    Py_ssize_t* path  # the rows from the search's start to where it stands
    Py_ssize_t* next  # for each of those, the entry of L that it goes on with
    Py_ssize_t* found
    Py_ssize_t top, below

cdef struct Columns:
    int* starts
    int* rows
    double* entries
    double* units


cdef inline void subtract(double a, const double* u, Py_ssize_t k, double* out) noexcept:
    for j in range(k):
        out[j] -= a * u[j]


cdef inline void swap(double* u, double* v, Py_ssize_t k, Py_ssize_t stride) noexcept:
    for j in range(k):
        u[j * stride], v[j * stride] = v[j * stride], u[j * stride]


cdef class DenseLU:
    # As in LAPACK, each column of the factor is contiguous: here it is a row of `_factor`.

    def __init__(self, A):
        cdef Py_ssize_t n = len(A), best
        if n * n * n > FEW_PRODUCTS:
            factor, pivots, failure = dgetrf(A)
            self._factor, self._swaps = factor.T, pivots.astype(np.intp)
            if failure:
                raise np.linalg.LinAlgError
            return
        self._factor, self._swaps = A, arrays.indices(n)
        entries, swaps = raw(A), places(self._swaps)
        for j in range(n):
            for i in range(j):
                entries[i * n + j], entries[j * n + i] = entries[j * n + i], entries[i * n + j]
        for j in range(n):
            column, best = entries + j * n, j
            for i in range(j + 1, n):
                if fabs(column[i]) > fabs(column[best]):
                    best = i
            if column[best] == 0:
                raise np.linalg.LinAlgError
            swaps[j] = best
            swap(entries + j, entries + best, n, n)
            for i in range(j + 1, n):
                column[i] /= column[j]
            for i in range(j + 1, n):
                subtract(entries[i * n + j], column + j + 1, n - j - 1, entries + i * n + j + 1)

    cpdef solve(self, block):
        n, k = len(self._swaps), width(block)
        if k > 1 and n * n * k > FEW_PRODUCTS:
            return np.ascontiguousarray(dgetrs(self._factor.T, self._swaps, block)[0])
        entries, swaps, z = raw(self._factor), places(self._swaps), raw(block)
        for j in range(n):
            swap(z + j * k, z + swaps[j] * k, k, 1)
        if k == 1:
            for j in range(n):
                subtract(z[j], entries + j * n + j + 1, n - j - 1, z + j + 1)
            for j in reversed(range(n)):
                z[j] /= entries[j * n + j]
                subtract(z[j], entries + j * n, j, z)
            return block
        for j in range(n):
            for i in range(j + 1, n):
                subtract(entries[j * n + i], z + j * k, k, z + i * k)
        for j in reversed(range(n)):
            for i in range(k):
                z[j * k + i] /= entries[j * n + j]
            for i in range(j):
                subtract(entries[j * n + i], z + j * k, k, z + i * k)
        return block


cdef int make_room(Triangle* T, Py_ssize_t needed) except -1:
    if needed <= T.room:
        return 0
    entries = <double*> PyMem_Realloc(T.entries, 2 * needed * sizeof(double))
    T.entries = entries if entries else T.entries
    rows = <int*> PyMem_Realloc(T.rows, 2 * needed * sizeof(int))
    T.rows = rows if rows else T.rows
    if not entries or not rows:
        raise MemoryError("There is not enough memory to factor the constraints' Jacobian")
    T.room = 2 * needed
    return 0


cdef int begin(Triangle* T, Py_ssize_t n, Py_ssize_t room) except -1:
    T.starts = <Py_ssize_t*> PyMem_Calloc(n + 1, sizeof(Py_ssize_t))
    if not T.starts:
        raise MemoryError
    return make_room(T, room)


cdef void release(Triangle* T) noexcept:
    PyMem_Free(T.starts)
    PyMem_Free(T.rows)
    PyMem_Free(T.entries)


cdef inline void subtract_column(Triangle* T, Py_ssize_t j, double a, double* x) noexcept:
    # Four rows are read before any is written, since the compiler cannot know that they differ.
    cdef Py_ssize_t count = T.starts[j + 1] - T.starts[j], at
    rows, entries = T.rows + T.starts[j], T.entries + T.starts[j]
    for at in range(0, count - 3, 4):
        p, q, r, s = x + rows[at], x + rows[at + 1], x + rows[at + 2], x + rows[at + 3]
        p[0], q[0], r[0], s[0] = (
            p[0] - a * entries[at], q[0] - a * entries[at + 1],
            r[0] - a * entries[at + 2], s[0] - a * entries[at + 3],
        )
    for at in range(count & ~3, count):
        x[rows[at]] -= a * entries[at]


cdef class SparseLU:
    # Gilbert and Peierls's method. Each column is solved with the columns of L before it, in an
    # order that a depth-first search finds. `_positions` has the column at which each row became the
    # pivot. The diagonals are not in the triangles: L's is ones, and U's is `_pivots`.

    def __init__(self, columns, double pivot_share):
        cdef Py_ssize_t n = len(columns[2]) - 1, j, k, at, top, below, above, best
        entries, rows, starts = raw(columns[0]), short_places(columns[1]), short_places(columns[2])
        begin(&self.L, n, starts[n])
        begin(&self.U, n, starts[n])
        work, marks = arrays.zeros(n), np.empty((6, n), np.intp)
        marks[:2] = -1
        self._pivots, self._positions = arrays.zeros(n), np.full(n, -1, np.intp)
        x, pivot, position = raw(work), raw(self._pivots), places(self._positions)
        cdef Search search
        search.position, search.seen, is_pruned = position, places(marks), places(marks) + n
        search.path, search.next = places(marks) + 2 * n, places(marks) + 3 * n
        search.found, search.ends = places(marks) + 4 * n, places(marks) + 5 * n
        L, U = &self.L, &self.U
        for j in range(n):
            make_room(L, L.starts[j] + n - j)
            search.top, search.below = n, L.starts[j]
            for at in range(starts[j], starts[j + 1]):
                x[rows[at]] += entries[at]
                if search.seen[rows[at]] != j:
                    visit(&search, L, rows[at], j)
            make_room(U, U.starts[j] + n - search.top)
            above, below = U.starts[j], search.below
            for top in range(search.top, n):
                k, known = position[search.found[top]], x[search.found[top]]
                U.rows[above], U.entries[above], x[search.found[top]] = <int> k, known, 0
                above += 1
                subtract_column(L, k, known, x)
            U.starts[j + 1], best, most = above, -1, 0.0
            for at in range(L.starts[j], below):
                if fabs(x[L.rows[at]]) > most:
                    best, most = at, fabs(x[L.rows[at]])
            if best < 0:
                raise np.linalg.LinAlgError
            for at in range(L.starts[j], below):
                if L.rows[at] == j and fabs(x[j]) >= pivot_share * most:
                    best = at
            k = L.rows[best]
            position[k], pivot[j], x[k], L.rows[best] = j, x[k], 0, L.rows[below - 1]
            L.starts[j + 1] = search.ends[j] = below - 1
            for at in range(L.starts[j], below - 1):
                L.entries[at], x[L.rows[at]] = x[L.rows[at]] / pivot[j], 0
            for at in range(U.starts[j], above):
                if is_pruned[U.rows[at]] < 0 and prune(&search, L, U.rows[at], k):
                    is_pruned[U.rows[at]] = j
        for at in range(L.starts[n]):
            L.rows[at] = <int> position[L.rows[at]]

    def __dealloc__(self):
        release(&self.L)
        release(&self.U)

    cpdef solve(self, block):
        cdef Py_ssize_t n = len(self._pivots), k = width(block), j, at
        out = arrays.zero_block(n, block)
        x, z, pivot, position = raw(block), raw(out), raw(self._pivots), places(self._positions)
        L, U = &self.L, &self.U
        for j in range(n):
            for at in range(k):
                z[position[j] * k + at] = x[j * k + at]
        if k == 1:
            for j in range(n):
                subtract_column(L, j, z[j], z)
            for j in reversed(range(n)):
                z[j] /= pivot[j]
                subtract_column(U, j, z[j], z)
            return out
        for j in range(n):
            for at in range(L.starts[j], L.starts[j + 1]):
                subtract(L.entries[at], z + j * k, k, z + L.rows[at] * k)
        for j in reversed(range(n)):
            for at in range(j * k, j * k + k):
                z[at] /= pivot[j]
            for at in range(U.starts[j], U.starts[j + 1]):
                subtract(U.entries[at], z + j * k, k, z + U.rows[at] * k)
        return out


cdef void visit(Search* s, Triangle* L, Py_ssize_t row, Py_ssize_t j) noexcept:
    """Find the rows that this one reaches through L. Those that have been pivots go before
    `found[top]`, each ahead of all that it changes. The others are appended to column j of L."""
    cdef Py_ssize_t depth = -1
    while True:
        if s.seen[row] != j:
            s.seen[row] = j
            if s.position[row] < 0:
                L.rows[s.below], s.below = <int> row, s.below + 1
            else:
                depth += 1
                s.path[depth], s.next[depth] = row, L.starts[s.position[row]]
        while depth >= 0 and s.next[depth] == s.ends[s.position[s.path[depth]]]:
            s.top -= 1
            s.found[s.top], depth = s.path[depth], depth - 1
        if depth < 0:
            return
        row = L.rows[s.next[depth]]
        s.next[depth] += 1


cdef bint prune(Search* s, Triangle* L, Py_ssize_t k, Py_ssize_t pivot) noexcept:
    """Eisenstat and Liu's shortcut. If column k has the new pivot's row, a search reaches its rows
    that have not been pivots through the new column. They go past the end that is searched."""
    cdef Py_ssize_t at, end = L.starts[k]
    for at in range(L.starts[k], L.starts[k + 1]):
        if L.rows[at] == pivot:
            break
    else:
        return False
    for at in range(L.starts[k], L.starts[k + 1]):
        if s.position[L.rows[at]] >= 0:
            L.rows[at], L.rows[end] = L.rows[end], L.rows[at]
            L.entries[at], L.entries[end] = L.entries[end], L.entries[at]
            end += 1
    s.ends[k] = end
    return True


cdef Py_ssize_t count_kept(place) except -1:
    cdef Py_ssize_t count = 0
    position = places(place)
    for i in range(len(place)):
        count += position[i] >= 0
    return count


cpdef tuple dense_bordered(B, J, diagonal, place):
    n, order = width(J), count_kept(place)
    K, units = arrays.square(order), arrays.zeros(order)
    z, unit, position, own = raw(K), raw(units), places(place), raw(diagonal)
    for i in range(len(place)):
        if position[i] < 0:
            continue
        if i >= n or B is not None:
            row = raw(J) + (i - n) * n if i >= n else raw(B) + i * n
            for j in range(n):
                if position[j] >= 0:
                    z[position[j] * order + position[i]] = row[j]
                    z[position[i] * order + position[j]] = row[j]
        z[position[i] * (order + 1)] += own[i]
        unit[position[i]] = 1 / sqrt(max(fabs(z[position[i] * (order + 1)]), 1.0))
    for i in range(order):
        for j in range(order):
            z[i * order + j] = z[i * order + j] * unit[j] * unit[i]
    return K, units


cpdef tuple sparse_bordered(B, J, diagonal, place):
    # The first sweep counts the entries of each column, and the second puts them in from its end.
    cdef Py_ssize_t n = J.shape[1], order = count_kept(place), i, j, at
    cdef Columns K
    starts, units = np.zeros(order + 1, np.int32), arrays.zeros(order)
    K.starts, K.units, K.entries = short_places(starts), raw(units), NULL
    position, own = places(place), raw(diagonal)
    for sweep in range(2):
        for i in range(len(place)):
            if position[i] >= 0:
                enter(&K, position[i], position[i], own[i], fabs(own[i]))
        for block, first in (J, n), (B, 0):
            if block is None:
                continue
            entries, columns = raw(block.data), short_places(block.indices)
            ends, row = short_places(block.indptr), position + <Py_ssize_t> first
            for i in range(len(block.indptr) - 1):
                for at in range(ends[i], ends[i + 1] if row[i] >= 0 else 0):
                    j, entry = position[columns[at]], entries[at]
                    if j >= 0:
                        enter(&K, row[i], j, entry, fabs(entry) if row[i] == j else entry * entry)
                    if j >= 0 and block is J:
                        enter(&K, j, row[i], entry, 0)
        if not sweep:
            for j in range(order):
                K.starts[j + 1] += K.starts[j]
                K.units[j] = 1 / sqrt(max(K.units[j], 1.0))
            data, rows = np.empty(K.starts[order]), np.empty(K.starts[order], np.int32)
            K.entries, K.rows = raw(data), short_places(rows)
    return (data, rows, starts), units


cdef inline void enter(Columns* K, Py_ssize_t i, Py_ssize_t j, double entry, double size) noexcept:
    if not K.entries:
        K.starts[j] += 1
        K.units[j] += size
        return
    K.starts[j] -= 1
    K.rows[K.starts[j]], K.entries[K.starts[j]] = <int> i, entry * K.units[i] * K.units[j]


cdef void transfer(
    const Py_ssize_t* position, const double* unit, Py_ssize_t count, Py_ssize_t k, double* given,
    double* z, bint is_back,
) noexcept:
    """Between `count` rows of a block and their positions in z."""
    for i in range(count):
        if position[i] >= 0:
            ours, theirs, factor = z + position[i] * k, given + i * k, unit[position[i]]
            source, target = (ours, theirs) if is_back else (theirs, ours)
            for j in range(k):
                target[j] = source[j] * factor


cpdef tuple solve_bordered(factor, place, units, r, b):
    n, m, k, position, unit = len(r), len(place) - len(r), width(r), places(place), raw(units)
    z = arrays.zero_block(len(units), r)
    transfer(position, unit, n, k, raw(r), raw(z), False)
    if b is not None:
        transfer(position + n, unit, m, k, raw(b), raw(z), False)
    z, d, multipliers = factor.solve(z), arrays.zero_block(n, r), arrays.zero_block(m, r)
    transfer(position, unit, n, k, raw(d), raw(z), True)
    transfer(position + n, unit, m, k, raw(multipliers), raw(z), True)
    return d, multipliers
