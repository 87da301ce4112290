# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""`_matrix/recursion.py` in C, where the comments are. No BLAS call here wakes a thread pool."""

from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

import numpy as np

from lmbroyden._matrix import recursion
from lmbroyden._policies import Pair, unpack

include "_passes.pxi"

cdef enum:
    DIRECT, INVERSE

cdef enum:
    RANK_TWO, RANK_ONE, HELD, UNDEFINED

cdef double SR1_TOLERANCE = recursion.SR1_TOLERANCE
cdef double PIVOT_TOLERANCE = recursion.PIVOT_TOLERANCE
cdef double SCALE_RANGE = recursion.SCALE_RANGE
cdef object new_tuple = tuple.__new__, zeros = np.zeros

cdef struct Step:
    double sy, sBs, yHy, noise_sy, noise_sBs, phi, tau
    int kind


cdef class Recursion:
    cdef double[:, ::1] gram, log
    cdef double[:, :, ::1] own, other, blocks
    cdef double[::1] p, q
    cdef Py_ssize_t[::1] slots
    cdef Py_ssize_t memory, count
    cdef double tiny, margin, sr1_margin
    cdef object n
    cdef readonly object record
    cdef readonly double scale, pivot
    cdef readonly bint invertible
    cdef readonly int held

    def __init__(self, gram, n, tiny, margin):
        self.gram, self.n, self.tiny, self.margin = gram, n, tiny, margin
        self.memory = memory = len(gram) // 2
        self.sr1_margin = recursion.SR1_MARGIN if n > 2 * memory else margin
        self.own, self.other = zeros((2, 2, memory, memory))
        self.blocks = zeros((2, memory, 3))
        self.p, self.q = zeros((2, memory))
        self.slots = zeros(memory, dtype=np.intp)
        self.log = self.record = zeros((memory, 4))
        self.scale, self.pivot, self.invertible = 1.0, 1.0, True

    def rebuild(self, Py_ssize_t first, Py_ssize_t count, rules, arrivals, double gamma):
        cdef Py_ssize_t i, j, side, row
        cdef double c = gamma, ss, yy
        cdef Step step
        if not (0 <= count <= self.memory and first >= 0):
            raise ValueError("the pairs do not fit the window")
        self.count, self.invertible, self.held, self.scale = count, True, 0, gamma
        self.pivot = 1
        for j in range(count):
            self.slots[j] = (first + j) % self.memory
        for side in range(2):
            for j in range(count):
                row = 2 * self.slots[j]
                for i in range(j, count):
                    self.own[side, j, i] = self.gram[row + side, 2 * self.slots[i] + side]
                    self.other[side, j, i] = self.gram[row + 1 - side, 2 * self.slots[i] + side]

        for j in range(count):
            row = 2 * self.slots[j]
            ss, yy = self.gram[row, row], self.gram[row + 1, row + 1]
            step.sy, step.sBs = self.other[DIRECT, j, j], c * self.own[DIRECT, j, j]
            step.yHy = self.own[INVERSE, j, j] / c if self.invertible else NAN
            step.noise_sy, step.noise_sBs = self.tiny * sqrt(ss) * sqrt(yy), self.tiny * c * ss
            if not isfinite(step.sBs):
                return False
            if self.margin and not (
                step.sy > step.noise_sy
                and step.sBs > step.noise_sBs
                and step.yHy > self.tiny * yy / c
            ):
                return False
            if fabs(step.yHy) <= self.tiny * yy / c:
                step.yHy = 0

            self.choose(rules[row // 2], arrivals[row // 2], &step)
            self.log[j, 0], self.log[j, 1] = step.phi, step.tau
            self.log[j, 2], self.log[j, 3] = step.kind, c
            self.held += step.kind == HELD
            self.update(&step, &self.blocks[DIRECT, j, 0], &self.blocks[INVERSE, j, 0])
            if not (
                self.eliminate(DIRECT, j, c, step.tau)
                and self.eliminate(INVERSE, j, 1 / c, 1 / step.tau)
            ):
                return False
            self.scale = c = c * step.tau
            if not 1 / SCALE_RANGE < c / gamma < SCALE_RANGE:
                return False
        return True

    cdef int choose(self, rule, arrival, Step* step) except -1:
        cdef double sy = step.sy, sBs = step.sBs, phi, tau = 1, floor
        cdef double a = (sBs / sy) * (step.yHy / sy) - 1, phi_sr1 = sy / (sy - sBs)
        cdef bint asked = False
        if self.margin and a < 0:
            a = 0
        choice = rule
        if callable(rule):
            offered = <object> phi_sr1
            fields = arrival, self.n, sy, sBs, step.yHy, offered, -1 / a if a else -INFINITY
            choice = rule(new_tuple(Pair, fields))
            asked = choice is offered
        if type(choice) is float:
            phi = choice
        else:
            phi, tau = unpack(choice)

        if asked or (
            tau == 1 and phi != 0 and phi != 1 and fabs(phi - phi_sr1) < 1e-13 * fabs(phi)
        ):
            floor = SR1_TOLERANCE * (fabs(sy) + fabs(sBs)) + step.noise_sy + step.noise_sBs
            step.kind = RANK_ONE if fabs(sy - sBs) > floor else UNDEFINED
        elif isfinite(phi) and 0 < tau < INFINITY:
            step.kind = (
                RANK_TWO if fabs(sy) > step.noise_sy and fabs(sBs) > step.noise_sBs else UNDEFINED
            )
        else:
            step.kind = UNDEFINED

        floor = self.sr1_margin if step.kind == RANK_ONE else self.margin
        if self.margin and (step.kind == UNDEFINED or not 1 + a * phi >= floor):
            phi, tau, step.kind = 0, 1, HELD
        step.phi, step.tau = phi, 1 if step.kind == UNDEFINED else tau
        return 0

    cdef void update(self, Step* step, double* direct, double* inverse) noexcept:
        cdef double sy = step.sy, phi = step.phi, tau = step.tau, left, right, psi, pivot
        cdef double b = step.sBs / sy, h = step.yHy / sy
        if step.kind == UNDEFINED:
            direct[0] = direct[1] = direct[2] = inverse[0] = inverse[1] = inverse[2] = 0
            return
        if step.kind == RANK_ONE:
            left, right = sy, -step.yHy
            direct[0] = direct[2] = 1 / (sy - step.sBs)
            inverse[0] = inverse[2] = 1 / (sy - step.yHy)
            direct[1], inverse[1] = -direct[0], -inverse[0]
        else:
            left, right = 1 - phi, phi * b * h
            psi = (1 - phi) / (left + right)
            direct[0], direct[1] = -tau * (1 - phi) / step.sBs, -tau * phi / sy
            direct[2] = (1 + tau * phi * b) / sy
            inverse[0], inverse[1] = -phi * b / ((left + right) * tau * sy), -psi / (tau * sy)
            inverse[2] = (1 + psi * h / tau) / sy
        pivot = fabs(left + right) / (fabs(left) + fabs(right))
        if not pivot > PIVOT_TOLERANCE:
            self.invertible = False
        elif pivot < self.pivot:
            self.pivot = pivot
        if not self.invertible:
            inverse[0] = inverse[1] = inverse[2] = 0

    cdef bint eliminate(self, int side, Py_ssize_t j, double weight, double growth) noexcept:
        cdef double* block = &self.blocks[side, j, 0]
        cdef double* own = &self.own[side, j, 0]
        cdef double* other = &self.other[side, j, 0]
        cdef double* later
        cdef double u, v
        cdef Py_ssize_t i, k, count = self.count
        block[0], block[1] = block[0] * weight / growth, block[1] / growth
        block[2] = block[2] / weight / growth
        for i in range(j + 1, count):
            u, v = block[0] * own[i] + block[1] * other[i], block[1] * own[i] + block[2] * other[i]
            later = &self.own[side, i, 0]
            for k in range(i, count):
                later[k] += u * own[k] + v * other[k]
        return isfinite(block[0]) and isfinite(block[1]) and isfinite(block[2])

    def apply(self, int side, products, double factor):
        result = zeros(2 * self.memory)
        cdef double* source = <double*> address(products, 16 * self.memory)
        cdef double* target = <double*> address(result, 16 * self.memory)
        cdef double* p = &self.p[0]
        cdef double* q = &self.q[0]
        cdef double* block
        cdef double* own
        cdef double* other
        cdef double u, v
        cdef Py_ssize_t i, j, count = self.count
        for j in range(count):
            p[j], q[j] = source[2 * self.slots[j] + side], source[2 * self.slots[j] + 1 - side]
        for j in range(count):
            block, own = &self.blocks[side, j, 0], &self.own[side, j, 0]
            other = &self.other[side, j, 0]
            u, v = block[0] * p[j] + block[1] * q[j], block[1] * p[j] + block[2] * q[j]
            for i in range(j + 1, count):
                p[i] += u * own[i] + v * other[i]
        for j in range(count - 1, -1, -1):
            block, own = &self.blocks[side, j, 0], &self.own[side, j, 0]
            other = &self.other[side, j, 0]
            u, v = p[j], q[j]
            for i in range(j + 1, count):
                u += own[i] * p[i]
                v += other[i] * p[i]
            p[j] = block[0] * u + block[1] * v
            target[2 * self.slots[j] + side] = factor * p[j]
            target[2 * self.slots[j] + 1 - side] = factor * (block[1] * u + block[2] * v)
        return result
