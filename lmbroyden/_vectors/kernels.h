/* The passes of `space.py` in C, for float and for double. The comments on each are there.
 *
 * This file includes itself once for each type. `PASS` names a pass and lists its operands. Its
 * body finds them in `a`, does the entries `from` to `to`, and adds its reductions to `sums`, which
 * start at zero. `runner.h` cuts a long pass into such chunks. The rows of a stack are n apart.
 * With no box, `lower` and `upper` are NULL, as h is for the identity. */

#ifndef real
#include "elementary.h"
#include "runner.h"

#define BODY(name) \
    INLINE void TYPED(name##_body)(const TYPED(name##_operands) a, extent from, extent to, double *sums)
/* The body is compiled twice. Told that there are `FEW` entries, the compiler leaves out the
 * set-up of its vector loops, which is a tenth of the time of a batch of small fits. */
#define PASS(name, ...)                                                                  \
    typedef struct { __VA_ARGS__; } TYPED(name##_operands);                              \
    BODY(name);                                                                          \
    WIDE static void TYPED(name)(const void *a, extent from, extent to, double *sums) {  \
        const TYPED(name##_operands) *operands = a;                                      \
        if (to <= FEW) TYPED(name##_body)(*operands, 0, to, sums);                       \
        else TYPED(name##_body)(*operands, from, to, sums);                              \
    }                                                                                    \
    BODY(name)
#define ENTRIES(i) SPAN(i, from, to)
#define FROM(v, at) ((v) ? (v) + (at) : NULL)

#define real float
#define TYPED(name) name##_f
#define MATH(name) name##f
#include "kernels.h"
#undef real
#undef TYPED
#undef MATH
#define real double
#define TYPED(name) name##_d
#define MATH(name) name
#include "kernels.h"
#undef real

#else

/* Entry by entry. `out` may be an operand. */

PASS(copy, const real *v; real *out) {
    memmove(a.out + from, a.v + from, (to - from) * sizeof(real));
}

PASS(fill, real value, *out) { ENTRIES(i) a.out[i] = a.value; }

PASS(scale, real a, *v) { ENTRIES(i) a.v[i] *= a.a; }

PASS(plus, const real *u; real sign; const real *v; real *out) {
    ENTRIES(i) a.out[i] = a.u[i] + a.sign * a.v[i];
}

PASS(multiply, const real *v; real *out) { ENTRIES(i) a.out[i] *= a.v[i]; }

PASS(divide, const real *v; real *out) { ENTRIES(i) a.out[i] /= a.v[i]; }

PASS(raise_to, real a; const real *v; real *out) {
    ENTRIES(i) a.out[i] = higher(a.out[i], a.a * MATH(fabs)(a.v[i]));
}

PASS(clear_where_zero, const real *key; real *v) { ENTRIES(i) a.v[i] = a.key[i] == 0 ? 0 : a.v[i]; }

/* Reductions and sweeps. A flag is a sum that is not zero. */

PASS(any_at_most, const real *v; real limit) {
    flag any = 0;
    ENTRIES(i) any |= a.v[i] <= a.limit;
    sums[0] = any;
}

PASS(dot, const real *u, *v) {
    sums[0] = TYPED(long_dot)(a.u + from, a.v + from, to - from);
}

PASS(total, const real *v) {
    BLOCKS(at, m, from, to) sums[0] += TYPED(block_total)(a.v + at, m);
}

PASS(largest, const real *v) {
    sums[0] = TYPED(long_largest)(a.v + from, to - from);
}

/* rows v; or with an h, rows (v / h), by way of `work`. */
PASS(project, const real *rows; extent n, used; const real *v, *h; real *work) {
    if (a.h) ENTRIES(i) a.work[i] = a.v[i] / a.h[i];
    const real *v = a.h ? a.work : a.v;
    TYPED(long_project)(a.rows + from, a.n, a.used, v + from, to - from, sums);
}

PASS(combine, const real *rows; extent n, used; const double *k; real *out) {
    ENTRIES(i) a.out[i] = 0;
    TYPED(long_accumulate)(a.rows + from, a.n, a.used, a.k, to - from, a.out + from);
}

/* The lower triangle for k rows, `stride` apart. */
PASS(gram, const real *rows; extent stride, k; const real *h) {
    TYPED(long_gram)(a.rows + from, a.stride, a.k, FROM(a.h, from), to - from, sums);
}

/* The passes of an iteration. */

PASS(move, const real *x; real t; const real *d, *lower, *upper; real *out) {
    if (!a.lower) ENTRIES(i) a.out[i] = a.t * a.d[i] + a.x[i];
    else ENTRIES(i) {
        const real v = a.t * a.d[i] + a.x[i], raised = a.lower[i] > v ? a.lower[i] : v;
        a.out[i] = a.upper[i] < raised ? a.upper[i] : raised;
    }
}

/* The slope, the sensitivity and max|g|. */
PASS(summarize, const real *x, *g, *d, *lower, *upper) {
    real peaks[BLOCK], slopes[BLOCK], terms[BLOCK];
    EACH(i, MIN(to - from, BLOCK)) peaks[i] = 0;
    BLOCKS(at, m, from, to) {
        const real *x = a.x + at, *g = a.g + at, *d = a.d + at;
        if (a.lower) EACH(i, m) {
            const real inside = ((x[i] > a.lower[at + i]) & (x[i] < a.upper[at + i])) ? 1 : 0;
            slopes[i] = g[i] * inside * d[i], terms[i] = MATH(fabs)(g[i] * inside * x[i]);
        }
        else EACH(i, m) slopes[i] = g[i] * d[i], terms[i] = MATH(fabs)(g[i] * x[i]);
        TYPED(block_peaks)(g, m, peaks);
        sums[0] += TYPED(block_total)(slopes, m), sums[1] += TYPED(block_total)(terms, m);
    }
    sums[2] = isnan(sums[1]) ? TYPED(long_largest)(a.g + from, to - from)
                             : TYPED(highest)(peaks, MIN(to - from, BLOCK));
}

PASS(subtract, const real *x, *g; real *s, *y, *steps) {
    ENTRIES(i) {
        const real s = a.x[i] - a.s[i];
        a.s[i] = s, a.y[i] = a.g[i] - a.y[i], a.steps[i] = MAX(MATH(fabs)(s), a.steps[i]);
    }
}

INLINE void TYPED(block_pair_products)(const real *s, const real *y, const real *h,
                                       const real *last, extent stride, extent n, double *out) {
    TYPED(pack) packs[5] = {0};
    real rest[5] = {0};
    extent i = 0;
#define ADD_TERMS(type, AT, sums)                                                     \
    {                                                                                 \
        type u = AT(s[i]), v = AT(y[i]), Bs = u, Hy = v;                              \
        if (h) Bs /= AT(h[i]), Hy *= AT(h[i]);                                        \
        sums[0] += u * Bs, sums[1] += u * v, sums[2] += v * Hy;                       \
        if (last) sums[3] += Bs * AT(last[stride + i]), sums[4] += AT(last[i]) * v;   \
    }
    for (; i + WIDTH <= n; i += WIDTH) ADD_TERMS(TYPED(pack), PACK, packs)
    for (; i < n; i++) ADD_TERMS(real, ENTRY, rest)
#undef ADD_TERMS
    EACH(k, 5) out[k] += TYPED(sum_pack)(packs + k) + rest[k];
}

PASS(pair_products, const real *s, *y, *h, *last; extent n) {
    BLOCKS(at, m, from, to) TYPED(block_pair_products)(
        a.s + at, a.y + at, FROM(a.h, at), FROM(a.last, at), a.n, m, sums);
}

/* In a window of one pair, `last` is `out`. */
PASS(store_pair, const real *s, *y, *h, *last; real *out; extent n; real p, q, factor;
     real *steps, *changes; const real *g) {
    BLOCKS(at, m, from, to) {
        TYPED(pack) packs[2] = {0};
        real rest[2] = {0};
        extent i = at;
#define STORE(type, AT, sums)                                                         \
    {                                                                                 \
        type u = AT(a.s[i]), v = AT(a.y[i]);                                          \
        if (a.steps) AT(a.steps[i]) += a.factor * u * u, AT(a.changes[i]) += a.factor * v * v; \
        if (a.h) v *= AT(a.h[i]);                                                     \
        if (a.last) u -= a.p * AT(a.last[i]), v -= a.q * AT(a.last[a.n + i]);         \
        if (a.g) sums[0] += u * AT(a.g[i]), sums[1] += v * AT(a.g[i]);                \
        AT(a.out[i]) = u, AT(a.out[a.n + i]) = v;                                     \
    }
        for (; i + WIDTH <= at + m; i += WIDTH) STORE(TYPED(pack), PACK, packs)
        for (; i < at + m; i++) STORE(real, ENTRY, rest)
#undef STORE
        EACH(k, 2) sums[k] += TYPED(sum_pack)(packs + k) + rest[k];
    }
}

PASS(add_gradient, real c; const real *g, *h; real *d) {
    BLOCKS(at, m, from, to) {
        if (a.h) SPAN(i, at, at + m) a.d[i] += a.c * (a.g[i] * a.h[i]);
        else SPAN(i, at, at + m) a.d[i] += a.c * a.g[i];
        sums[0] += TYPED(block_dot)(a.g + at, a.d + at, m);
    }
}

PASS(direction, const real *rows; extent n, used; const double *k; real c; const real *g, *h;
     real *d) {
    if (a.h) ENTRIES(i) a.d[i] = a.c * (a.g[i] * a.h[i]);
    else ENTRIES(i) a.d[i] = a.c * a.g[i];
    TYPED(long_accumulate)(a.rows + from, a.n, a.used, a.k, to - from, a.d + from);
    sums[0] = TYPED(long_dot)(a.g + from, a.d + from, to - from);
}

/* The passes of a learned diagonal. Ratios of squares are in double, whose range holds them. */

/* The sum of the logarithms, and the overlap. */
PASS(log_ratios, real *changes, *steps; const real *h; real decay; double inertia, scale;
     real *out) {
    double logs[BLOCK], roots[BLOCK];
    const real of_changes = a.inertia * a.scale, of_steps = a.inertia / a.scale;
    const double inverse = 1 / a.scale;
    BLOCKS(at, m, from, to) {
        real *changes = a.changes + at, *steps = a.steps + at;
        SPAN(i, 0, m) {
            changes[i] = a.decay * changes[i] + of_changes / a.h[at + i];
            steps[i] = a.decay * steps[i] + of_steps * a.h[at + i];
            const double top = changes[i] * inverse, bottom = steps[i] * a.scale;
            logs[i] = top / bottom, roots[i] = sqrt(top * bottom);
        }
        block_log(logs, m);
        EACH(i, m) a.out[at + i] = logs[i] / 2;
        sums[0] += block_total_d(logs, m) / 2, sums[1] += block_total_d(roots, m);
    }
}

/* Takes the mean off, and sums the squares. */
PASS(centre, real *v, mean) {
    ENTRIES(i) a.v[i] -= a.mean;
    sums[0] = TYPED(long_dot)(a.v + from, a.v + from, to - from);
}

PASS(shrink, real *logs, a, b) {
    double shrunk[BLOCK];
    BLOCKS(at, m, from, to) {
        real *r = a.logs + at;
        EACH(i, m) {
            const real v = r[i] * r[i] * a.b + a.a;
            shrunk[i] = r[i] - r[i] / (v * v + 1);
        }
        block_exp(shrunk, m);
        EACH(i, m) r[i] = shrunk[i];
    }
    sums[0] = TYPED(long_largest)(a.logs + from, to - from);
}

/* `rows` are the k that hold H0 y. The sums are their Gram matrix, then their products with g. */
PASS(rescale, real *rows; extent stride, k; real *h, *ratio; const real *g) {
    ENTRIES(i) a.ratio[i] = 1 / (a.h[i] * a.ratio[i]), a.h[i] *= a.ratio[i];
    extent j = 0;
    for (real *p = a.rows; j + 2 <= a.k; j += 2, p += 2 * a.stride)
        ENTRIES(i) p[i] *= a.ratio[i], p[a.stride + i] *= a.ratio[i];
    if (j < a.k) ENTRIES(i) a.rows[j * a.stride + i] *= a.ratio[i];
    TYPED(long_gram)(a.rows + from, a.stride, a.k, a.h + from, to - from, sums);
    if (a.g)
        TYPED(long_project)(a.rows + from, a.stride, a.k, a.g + from, to - from, sums + a.k * a.k);
}

/* The passes of the convergence check. */

PASS(sizes, const real *x, *steps; real factor, k, *out) {
    ENTRIES(i) {
        const real size = MATH(fabs)(a.x[i]), cap = MAX(size, 1);
        a.out[i] = MAX(a.factor * (a.steps ? MIN(a.steps[i], cap) : cap), a.k * size);
    }
}

PASS(scaled_square, const real *v, *h) {
    real scaled[BLOCK];
    BLOCKS(at, m, from, to) {
        if (a.h) EACH(i, m) scaled[i] = a.v[at + i] / a.h[at + i];
        sums[0] += TYPED(block_dot)(a.v + at, a.h ? scaled : a.v + at, m);
    }
}

PASS(absolute_dot, const real *u, *v) {
    real terms[BLOCK];
    BLOCKS(at, m, from, to) {
        EACH(i, m) terms[i] = MATH(fabs)(a.u[at + i] * a.v[at + i]);
        sums[0] += TYPED(block_total)(terms, m);
    }
}

PASS(largest_ratio, const real *u, *v) {
    real ratios[BLOCK];
    BLOCKS(at, m, from, to) {
        EACH(i, m) ratios[i] = a.u[at + i] / (a.u[at + i] == 0 ? 1 : a.v[at + i]);
        sums[0] = higher(sums[0], TYPED(long_largest)(ratios, m));
    }
}

PASS(largest_product, const real *u, *v) {
    real products[BLOCK];
    BLOCKS(at, m, from, to) {
        EACH(i, m) products[i] = a.u[at + i] * a.v[at + i];
        sums[0] = higher(sums[0], TYPED(long_largest)(products, m));
    }
}

PASS(any_small_product, const real *u, *v; real a, limit) {
    flag any = 0;
    ENTRIES(i) {
        const real product = a.a * MATH(fabs)(a.u[i] * a.v[i]);
        any |= (product > 0) & (product < a.limit);
    }
    sums[0] = any;
}

PASS(clear_held, real *sizes, a, least; const real *g, *projected; real limit;
     const real *lower, *upper) {
    ENTRIES(i) {
        const real size = a.sizes[i], move = MAX(a.least, size / a.a);
        const flag is_pressed = MATH(fabs)(a.g[i] - a.projected[i]) * move > a.limit;
        a.sizes[i] = is_pressed | (a.lower[i] == a.upper[i]) ? 0 : size;
    }
}

PASS(displace, const real *x, *moves, *g; real longest; const real *lower, *upper; real *out) {
    if (a.g) ENTRIES(i) a.out[i] *= a.g[i] > 0 ? -1 : 1;
    ENTRIES(i) a.out[i] = MIN(a.longest, MAX(-a.longest, a.moves[i] * a.out[i]));
    if (!a.lower) ENTRIES(i) a.out[i] += a.x[i];
    else ENTRIES(i) {
        const real x = a.x[i], move = a.out[i], low = a.lower[i], high = a.upper[i];
        const real ahead = x + move, end = (move < 0) == (high - x > x - low) ? x - move : ahead;
        a.out[i] = (ahead < low) | (ahead > high) ? MIN(MAX(end, low), high) : ahead;
    }
}

PASS(compare, const real *x, *g; real *s, *y) {
    BLOCKS(at, m, from, to) {
        real *u = a.s + at, *v = a.y + at;
        SPAN(i, 0, m) u[i] -= a.x[at + i], v[i] -= a.g[at + i];
        sums[0] += TYPED(block_dot)(u, a.g + at, m), sums[1] += TYPED(block_dot)(u, v, m);
        SPAN(i, 0, m) u[i] = MATH(fabs)(u[i]), v[i] = MATH(fabs)(v[i]);
        sums[2] += TYPED(block_dot)(u, v, m);
    }
}

/* The passes of bounds. */

PASS(clip, const real *lower, *upper; real *x) {
    ENTRIES(i) {
        const real raised = a.lower[i] > a.x[i] ? a.lower[i] : a.x[i];
        a.x[i] = a.upper[i] < raised ? a.upper[i] : raised;
    }
}

/* Whether `free` has changed, and max|out|. */
PASS(project_gradient, const real *x, *g, *lower, *upper; flag *free; real *out) {
    flag changed = 0;
    ENTRIES(i) {
        const real x = a.x[i], g = a.g[i];
        const flag held = ((x <= a.lower[i]) & (g >= 0)) | ((x >= a.upper[i]) & (g <= 0));
        changed |= a.free[i] == held;
        a.free[i] = !held, a.out[i] = g * (real)!held;
    }
    sums[0] = changed, sums[1] = TYPED(long_largest)(a.out + from, to - from);
}

PASS(restrict_pair, const real *s; real *y; const real *x, *lower, *upper; const flag *free;
     real *moved_in, pair) {
    flag stopped = 0, differs = 0;
    ENTRIES(i) {
        const flag moved = (a.s[i] != 0) | ((a.x[i] > a.lower[i]) & (a.x[i] < a.upper[i]));
        const real before = a.moved_in[i];
        stopped |= (before >= a.pair - 1) & !moved, differs |= moved != a.free[i];
        a.y[i] *= (real)moved, a.moved_in[i] = moved ? a.pair : before;
    }
    sums[0] = stopped, sums[1] = differs;
}

PASS(mark_pinned, const flag *free; const real *moved_in; real oldest; flag *pinned) {
    flag any = 0;
    ENTRIES(i) any |= a.pinned[i] = (a.moved_in[i] >= a.oldest) & !a.free[i];
    sums[0] = any;
}

/* The first half of `confine`. */
PASS(find_crossings, const real *x; real *d; const real *lower, *upper; const flag *free;
     flag *pinned) {
    flag any = 0;
    ENTRIES(i) {
        a.d[i] *= (real)a.free[i];
        const real end = a.x[i] + a.d[i];
        const flag crossing = ((end < a.lower[i]) | (end > a.upper[i])) & !a.pinned[i];
        any |= crossing, a.pinned[i] |= crossing;
    }
    sums[0] = any;
}

PASS(cut, const real *x; real *d; const real *lower, *upper; real beyond) {
    ENTRIES(i) {
        const real low = (a.lower[i] - a.x[i]) * a.beyond, high = (a.upper[i] - a.x[i]) * a.beyond;
        const real raised = low > a.d[i] ? low : a.d[i];
        a.d[i] = high < raised ? high : raised;
    }
}

/* It runs over `index`, which lists the k pinned variables. `columns` is `used` by k. */
PASS(gather_pinned, const real *rows; extent n, used; const extent *index; extent k;
     const real *h, *g; real c; const real *d; real *columns, *pull) {
    real weight[BLOCK];
    BLOCKS(at, m, from, to) {
        const extent *where = a.index + at;
        SPAN(i, 0, m) {
            const real root = a.h ? MATH(sqrt)(a.h[where[i]]) : 1;
            weight[i] = 1 / root;
            a.pull[at + i] = a.g[where[i]] * root + a.c * a.d[where[i]] / root;
        }
        EACH(j, a.used) {
            SPAN(i, 0, m) a.columns[j * a.k + at + i] = a.rows[j * a.n + where[i]] * weight[i];
        }
    }
}

PASS(merge, real *d; const flag *pinned; const real *other) {
    ENTRIES(i) {
        const real kept = a.d[i], taken = a.other[i];
        a.d[i] = a.pinned[i] ? kept : taken;
    }
}

#endif
