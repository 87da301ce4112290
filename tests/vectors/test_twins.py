"""The compiled package and its plain Python source are the same program."""

import importlib.util
import inspect
import itertools
import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmbroyden
from lmbroyden._matrix import dense
from lmbroyden._matrix.recursion import PADDING
from lmbroyden._vectors.backend import memory_space
from lmbroyden._vectors.space import Box, Point, Space, Squares
from tests.fixtures import objectives

pytestmark = pytest.mark.skipif(lmbroyden.backend() != "compiled", reason="nothing is compiled")

PACKAGE = Path(lmbroyden.__file__).parent
SIZES = [1, 2, 7, 33, 511, 512, 513, 1025]
ROWS, USED = 10, 6


def defined_in(source):
    """The functions of a Cython source that Python can call."""
    return set(re.findall(r"^\s*c?p?def (?:\w+ )?(\w+)\(", cdefs_removed(source), re.MULTILINE))


def cdefs_removed(source):
    return re.sub(r"^\s*cdef .*", "", source.read_text(), flags=re.MULTILINE)


# Passes over vectors.


class Operands:
    """Seeded arguments in one space. `spoil` goes into one entry of whatever the user computes."""

    def __init__(self, space, dtype, convert, spoil):
        rng, n = np.random.default_rng(space.size), space.size

        def vector(values):
            return convert(np.array(values, dtype=dtype))

        def spoiled():
            values = rng.normal(size=n)
            if spoil is not None:
                values[[0, n // 2, n - 1][n % 3]] = spoil
            return vector(values)

        lower = rng.choice([-np.inf, -0.5, 0.25], n)
        upper = rng.choice([np.inf, 0.25, 0.75], n)
        self.box = Box(vector(lower), vector(upper))
        self.x = vector(np.clip(rng.normal(size=n), lower, upper))
        self.g, self.y, self.d = spoiled(), spoiled(), spoiled()
        self.s = vector(rng.normal(size=n) * rng.integers(0, 2, n))
        self.h, self.u, self.v = (vector(rng.uniform(0.1, 3, n)) for _ in range(3))
        self.rows, self.out = vector(rng.normal(size=(ROWS, n))), vector(np.full(n, 7.0))
        self.moved_in = vector(rng.integers(0, 6, n))
        self.free = convert(rng.random(n) < 0.7)
        self.pinned = convert(rng.random(n) < 0.3)
        self.movable = vector(lower < upper)
        self.small, self.square = rng.normal(size=ROWS), rng.normal(size=(ROWS, ROWS))
        self.point, self.old = Point(self.x, self.g), Point(self.s, self.y)
        self.squares = Squares(self.u, self.v)
        self.squares.factor = 0.7

    def arrays(self):
        found = {name: value for name, value in vars(self).items() if hasattr(value, "shape")}
        return found | {"summary": [self.point.gmax, self.point.slope, self.point.sensitivity]}


# For each method, the argument lists to try.
PASSES = {
    "zeros": lambda o: [(), (0,), (3,)],
    "ones": lambda o: [()],
    "mask": lambda o: [()],
    "copy": lambda o: [(o.g,), (o.rows,)],
    "try_assign": lambda o: [(o.out, o.g), (o.out, o.rows), (o.out, [1.0]), (o.out, o.free)],
    "host": lambda o: [(o.g,), (o.rows,)],
    "assign": lambda o: [(o.out, o.g), (o.g, o.g), (o.rows, 2 * o.rows[:3])],
    "read_row": lambda o: [(o.rows, row, o.out) for row in (0, ROWS - 1)],
    "write_row": lambda o: [(o.g, o.rows, row) for row in (0, ROWS - 1)],
    "dot": lambda o: [(o.g, o.h)],
    "fill": lambda o: [(o.g, 0.3)],
    "scale": lambda o: [(o.g, -0.7)],
    "plus": lambda o: [(o.g, o.h, out) for out in (o.out, o.g)],
    "minus": lambda o: [(o.g, o.h, out) for out in (o.out, o.g)],
    "add_multiple": lambda o: [(o.u, -0.7, o.g)],
    "multiply": lambda o: [(o.g, o.s)],
    "divide": lambda o: [(o.g, o.s), (o.h, o.g)],
    "raise_to": lambda o: [(o.h, 1.7, o.g), (o.g, 0.7, o.h)],
    "clear_where_zero": lambda o: [(o.g, o.s), (o.h, o.g)],
    "any_at_most": lambda o: [(o.g, -2.5), (o.moved_in, 0.0), (o.h, 0.0)],
    "dots": lambda o: [((o.g, o.h), (o.s, o.u)), ((o.g[::2], o.h[::2]),)],
    "total": lambda o: [(o.g,)],
    "largest": lambda o: [(o.g,), (-o.h,)],
    "project": lambda o: [(o.rows, used, o.g, o.small) for used in (0, 1, 5, ROWS)],
    "combine": lambda o: [(o.rows, used, o.small, o.out) for used in (0, 1, 5, ROWS)],
    "gram": lambda o: [(o.rows[:k], h) for k in (1, 5, ROWS) for h in (None, o.h)],
    "move": lambda o: [(o.x, 0.3, o.d, box, o.out) for box in (None, o.box)],
    "clip": lambda o: [(o.box, o.g), (o.box, o.x)],
    "summarize": lambda o: [(o.point, o.u, box) for box in (None, o.box)],
    "subtract": lambda o: [(o.point, o.old, o.h)],
    "pair_products": lambda o: [(o.s, o.y, h, o.rows, k) for h in (None, o.h) for k in (-1, 2)],
    "store_pair": lambda o: [
        (o.s, o.y, h, o.rows, 4, last, 0.3, -0.7, squares, g)
        for h in (None, o.h)
        for last in (-1, 2, 4)
        for squares, g in ((None, None), (o.squares, o.x))
    ],
    "add_gradient": lambda o: [(-0.7, o.g, h, o.u) for h in (None, o.h)],
    "direction": lambda o: [
        (o.rows, used, o.small, -0.7, o.g, h, o.out) for used in (0, 7) for h in (None, o.h)
    ],
    "log_ratios": lambda o: [
        (squares, o.h, 0.7, 0.2, 1.7, o.out) for squares in (o.squares, Squares(abs(o.g), o.v))
    ],
    "shrink": lambda o: [(o.g, 0.4, 1.3)],
    "rescale": lambda o: [
        (o.rows, used, o.h, (1 + o.u) / o.h, o.square, g, o.small)
        for used in (2, USED)
        for g in (None, o.g)
    ],
    "measure_row": lambda o: [(o.rows, USED, 3, h, o.out, o.small) for h in (None, o.h)],
    "measure_steps": lambda o: [(o.rows, USED, o.h, o.square)],
    "sizes": lambda o: [
        (x, steps, factor, k)
        for x in (3 * o.s, o.g)
        for steps, factor, k in ((o.h, 1.0, 1e-3), (o.moved_in, 0.1, 0.07), (None, 0.5, 1e-9))
    ],
    "scaled_square": lambda o: [(o.g, h) for h in (None, o.h)],
    "absolute_dot": lambda o: [(o.d, o.g), (o.d, o.s)],
    "largest_ratio": lambda o: [(o.g, o.h), (o.s, o.g), (o.s, o.s), (o.h, o.s), (0 * o.h, o.g)],
    "largest_product": lambda o: [(o.g, o.h), (o.s, o.g)],
    "any_small_product": lambda o: [(o.s, o.g, 0.7, limit) for limit in (1e-9, 0.01, 0.5)],
    "clear_held": lambda o: [(o.h, 0.7, 1.5, o.g, o.s, limit, o.box) for limit in (0.0, 2.0)],
    "displace": lambda o: [
        (o.x, o.u, g, longest, box, o.s)
        for g in (None, o.g, o.moved_in)
        for longest in (0.4, np.inf)
        for box in (None, o.box)
    ],
    "compare": lambda o: [(o.point, o.old), (o.old, o.point)],
    "project_gradient": lambda o: [(o.point, o.box, o.free, o.out)],
    "restrict_pair": lambda o: [(o.s, o.y, o.x, o.box, o.free, o.moved_in, k) for k in (6.0, 9.0)],
    "mark_pinned": lambda o: [(o.free, o.moved_in, oldest, o.pinned) for oldest in (3.0, 9.0)],
    "confine": lambda o: [(o.x, d, o.box, o.free, o.pinned) for d in (o.d, 0 * o.h)],
    "gather_pinned": lambda o: [(o.rows, USED, o.pinned, h, o.g, 0.7, o.d) for h in (None, o.h)],
    "merge": lambda o: [(o.d, o.pinned, o.g)],
}
SCRATCH = {"measure_row": "out", "absolute_dot": "d"}
MAKERS = {"zeros", "ones", "mask", "copy", "sizes"}


def effects(space, dtype, convert, name, spoil):
    """For each argument list, what the method returns and what it leaves in every operand."""
    found = {}
    for k in range(len(PASSES[name](Operands(space, dtype, convert, spoil)))):
        operands = Operands(space, dtype, convert, spoil)
        returned = getattr(space, name)(*PASSES[name](operands)[k])
        parts = () if returned is None else returned if type(returned) is tuple else [returned]
        after = operands.arrays() | {f"result {i}": part for i, part in enumerate(parts)}
        after.pop(SCRATCH.get(name), None)
        found |= {f"call {k}, {key}": np.asarray(value) for key, value in after.items()}
    return found


def assert_twins(name, dtype, n, twin, convert, spoil=None):
    with np.errstate(all="ignore"):
        expected = effects(twin, dtype, convert, name, spoil)
        found = effects(memory_space(n, dtype), dtype, np.asarray, name, spoil)
    assert found.keys() == expected.keys()
    tolerance = 30 * np.finfo(dtype).eps
    for key, value in expected.items():
        assert found[key].shape == value.shape, key
        assert found[key].dtype == value.dtype or name not in MAKERS, key
        if not np.array_equal(found[key], value, equal_nan=True):
            is_sum = value.shape[-1:] != (n,)
            spread = tolerance * (n**0.5 if is_sum else 1)
            assert_allclose(found[key], value, tolerance, spread, err_msg=f"n = {n}, {key}")


def test_no_pass_is_left_out():
    assert set(PASSES) == defined_in(PACKAGE / "_vectors" / "native.pyx") - {"__init__"}
    assert type(memory_space(1, np.float64)) is not Space


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", PASSES)
def test_a_pass_equals_numpy(name, dtype):
    for n in SIZES:
        assert_twins(name, dtype, n, Space(n, dtype), np.asarray)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["project", "combine", "gram", "measure_row"])
def test_a_sweep_equals_numpy_over_many_blocks(name, dtype):
    assert_twins(name, dtype, 9000, Space(9000, dtype), np.asarray)


@pytest.mark.parametrize("spoil", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", PASSES)
def test_a_pass_equals_numpy_where_a_value_is_not_finite(name, dtype, spoil):
    for n in (2, 33, 511, 1025):
        assert_twins(name, dtype, n, Space(n, dtype), np.asarray, spoil)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", sorted(PASSES.keys() - {"try_assign"}))
def test_a_pass_equals_torch(name, dtype):
    """`try_assign` is a shortcut that tensors always decline."""
    torch = pytest.importorskip("torch")
    from lmbroyden._vectors.tensors import TensorSpace

    for n, spoil in [(n, None) for n in SIZES] + [(33, np.nan), (513, np.inf)]:
        twin = TensorSpace(n, getattr(torch, dtype.__name__), torch.device("cpu"))
        assert_twins(name, dtype, n, twin, torch.from_numpy, spoil)


# Kernels on small arrays.


class Ring:
    """The small arrays of a window of `count` pairs with y's > 0, from slot `first` on."""

    def __init__(self, source, memory, first, count):
        rng, order = np.random.default_rng([memory, first, count]), 2 * memory
        self.first, self.count, self.used = first, count, min(order, 2 * (first + count))
        rows = rng.normal(size=(order, 3 * order)) / np.sqrt(3 * order)
        rows[1::2] += rows[::2]
        self.gram = rows @ rows.T
        self.u, self.v = rng.normal(size=(2, order))
        self.factors = np.zeros((2, 2, memory + PADDING, memory + PADDING))
        source.load_factors(self.gram, first, 0, count, self.factors)
        self.blocks = 0.3 * rng.normal(size=(2, memory + PADDING, 3))
        self.U = rng.normal(size=(count, order)) * (np.arange(order) < self.used)
        self.KU = self.U @ self.gram / order

    def arrays(self):
        """Only the upper triangles of the factors mean anything."""
        return vars(self) | {"factors": np.triu(self.factors)}


KERNELS = {
    "zeros": lambda r: [(r.count,), (r.count, r.used), (r.used, 0)],
    "get": lambda r: [(r.gram, 1, 0), (r.blocks[1], len(r.blocks[1]) - 1, 2)],
    "padded": lambda r: [(r.u, len(r.u) + 3), (r.U, len(r.U) + 2, len(r.u) + 1)],
    "column": lambda r: [(9 * r.gram, 1, r.used, whole) for whole in (False, True)],
    "entry": lambda r: [(r.u, 1)],
    "put": lambda r: [(r.gram, 1, 0, 0.7), (r.blocks[1], 0, 2, np.nan)],
    "put_row": lambda r: [(np.zeros((3, 10)), i, (*range(9), np.nan)) for i in (0, 2)],
    "dot": lambda r: [(r.u, r.v, r.used)],
    "mix": lambda r: [(0.7, r.u, b, r.v, r.used) for b in (0.0, -0.3)],
    "times": lambda r: [(r.gram, r.u, r.used, r.v)],
    "add_rank_two": lambda r: [
        (r.gram, k, r.u[:k], r.v[:k], r.v[:k] ** 2, r.u[:k] + 1) for k in (r.used, r.used // 2)
    ],
    "set_products": lambda r: [(r.gram, 1, r.u, r.used, last, 0.7) for last in (-1, 0, 1)],
    "load_factors": lambda r: [(r.gram + 1, r.first, j, r.count, r.factors) for j in (0, 2)],
    "pivot": lambda r: [(r.factors, side, j) for side in (0, 1) for j in range(r.count)[-2:]],
    "extend_factors": lambda r: [(r.factors, r.blocks, 1, j) for j in range(r.count)[-1:]],
    "apply_factors": lambda r: [
        (r.factors, r.blocks, side, r.first, r.count, r.u, -0.7, r.v) for side in (0, 1)
    ],
    "apply_bfgs": lambda r: [(r.gram, r.first, r.count, 1.3, r.u, -0.7, r.v)],
    "woodbury": lambda r: [(r.U, r.KU, r.used, r.v)],
    "padded_transpose": lambda r: [(a, len(a) + 3) for a in (r.U, r.gram[:, ::2])],
}
WINDOWS = [(1, 0, 0), (1, 0, 1), (5, 0, 3), (5, 1, 2), (5, 3, 4), (5, 4, 5), (19, 7, 19)]


@pytest.fixture(scope="module")
def source():
    spec = importlib.util.spec_from_file_location("dense", PACKAGE / "_matrix" / "dense.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_no_kernel_is_left_out(source):
    plain = {name for name, _ in inspect.getmembers(source, inspect.isfunction) if name[0] != "_"}
    assert (
        {*KERNELS, "cholesky", "eliminate"}
        == plain
        == defined_in(PACKAGE / "_matrix" / "dense.pyx")
    )
    assert not dense.__file__.endswith(".py")
    twins = {path.stem for path in PACKAGE.rglob("*.pyx")}
    # test_kernels.py, test_records.py and test_sparse.py have the last four.
    assert twins == {"dense", "native", "arrays", "lu", "records", "substitution"}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_equals_numpy(source, name):
    for window in WINDOWS:
        for k in range(len(KERNELS[name](Ring(source, *window)))):
            ours, theirs = Ring(source, *window), Ring(source, *window)
            found = getattr(dense, name)(*KERNELS[name](ours)[k])
            expected = getattr(source, name)(*KERNELS[name](theirs)[k])
            assert (found is None) == (expected is None)
            if expected is not None:
                assert np.shape(found) == np.shape(expected)
                assert_allclose(found, expected, rtol=1e-13)
            for key, value in theirs.arrays().items():
                message = f"{window}, call {k}, {key}"
                assert_allclose(ours.arrays()[key], value, 1e-11, 1e-12, err_msg=message)


@pytest.mark.parametrize("window", [*WINDOWS[1:], (45, 40, 43)])
def test_both_eliminations_agree_and_each_appends_to_the_same_bits(source, window):
    """They do their work in different orders, so only a whole elimination can be compared."""
    count, found = window[2], []
    for module, done in itertools.product((dense, source), (count, count - 1)):
        ring = Ring(source, *window)
        ring.blocks *= 0.3
        for j in range(done):
            module.eliminate(ring.factors, ring.blocks, 1, j, done, *ring.blocks[1, j])
        if done < count:
            module.load_factors(ring.gram, ring.first, done, count, ring.factors)
            module.extend_factors(ring.factors, ring.blocks, 1, done)
        found.append(np.triu(ring.factors[..., :count, :count]))
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[2], found[3])
    assert_allclose(found[0], found[2], 1e-11, 1e-12)


@pytest.mark.parametrize("spread", [0, 8, 100])
@pytest.mark.parametrize(("order", "rank"), [(1, 0), (1, 1), (4, 0), (6, 6), (9, 2), (38, 38)])
def test_both_choleskys_factor_whatever_the_rank_and_the_scales(source, order, rank, spread):
    """Where pivots tie the factor is not unique, so the products are compared."""
    rng = np.random.default_rng([order, rank])
    rows = rng.integers(-9, 10, (order, rank)) + 40.0 * np.eye(order, rank)
    rows[rank + 1 :: 3] = 0
    scales = 2.0 ** rng.integers(-3 * spread, 3 * spread + 1, (order, 1))
    G = (scales * rows) @ (scales * rows).T
    for module in (dense, source):
        L = module.cholesky(given := G.copy()) / scales
        assert_array_equal(given, G)
        assert len(L) == order and np.linalg.matrix_rank(L, 1e-4) == rank <= L.shape[1] <= rank + 1
        assert_allclose(L @ L.T, rows @ rows.T, rtol=0, atol=1e-10)


@pytest.mark.parametrize("spoil", [np.nan, np.inf])
def test_a_value_that_is_not_finite_spreads_alike_and_never_raises(source, spoil):
    u, found = np.array([1.0, spoil, 0.0]), []
    for module in (dense, source):
        with np.errstate(all="ignore"):
            module.add_rank_two(matrix := np.eye(4), 3, u, np.arange(3.0), np.ones(3), u)
            for G in (np.outer(u, u), np.diag(u), np.full((3, 3), spoil)):
                assert module.cholesky(G).shape in [(3, rank) for rank in range(4)]
        found.append(matrix)
    assert_array_equal(*found)


def test_the_edge_cases_that_the_kernels_document(source):
    for module in (dense, source):
        v = np.array([np.nan, np.inf])
        module.mix(2.0, np.ones(2), 0.0, v, 2)
        assert_array_equal(v, [2, 2])
        module.woodbury(np.array([[1.0, 0]]), np.array([[-1.0, 0]]), 2, v)
        assert_array_equal(v, [0, 0])


# The whole package.


def evaluate(uncompiled, function):
    """What a function of this module returns in the uncompiled package, with warnings as errors."""
    code = f"import json, tests.vectors.test_twins as t; print(json.dumps(t.{function.__name__}()))"
    return json.loads(uncompiled("-W", "error", "-c", code).stdout)


def paths():
    return {name: objectives.trajectory(name)[1].tolist() for name in objectives.TRAJECTORIES}


def scaled_bowl(scale, unit=1.0):
    def fun(x):
        f, g = objectives.bowl(x / unit)
        return scale * f, scale * g / unit

    return fun, unit * objectives.START


HARD = {
    "huge f": scaled_bowl(1e150),
    "tiny f": scaled_bowl(1e-150),
    "f whose squares overflow": scaled_bowl(1e300),
    "f whose squares vanish": scaled_bowl(1e-300),
    "huge x": scaled_bowl(1.0, 1e20),
    "tiny x": scaled_bowl(1.0, 1e-100),
    "at the minimum": (objectives.bowl, objectives.CENTRE),
    "constant": (lambda x: (0.0, 0 * x), np.zeros(2)),
    "linear": (lambda x: (x.sum(), 1 + 0 * x), np.zeros(2)),
    "overflowing": (lambda x: (-np.exp(x).sum(), -np.exp(x)), np.ones(2)),
    "vanishing": (lambda x: (np.exp(x).sum(), np.exp(x)), np.ones(2)),
    "quartic": (lambda x: (np.sum(x**4), 4 * x**3), np.array([1.0, -2])),
    "kink": (lambda x: (abs(x).sum(), np.sign(x)), np.array([1.0, -2.3])),
    "edge": (lambda x: (np.sqrt(x).sum(), 0.5 / np.sqrt(x)), np.array([1.0, 2])),
    "barrier": (lambda x: (np.sum(50 * x - np.log(x)), 50 - 1 / x), np.array([1.0, 2])),
    "wrong gradient": (lambda x: (x @ x, -2 * x), np.array([1.0, 2])),
    "staircase": (lambda x: (np.floor(x @ x), 2 * x), np.array([3.0, 2])),
    "not finite": (lambda x: (np.nan, x), np.ones(2)),
}


NOT_SMOOTH = ("kink", "edge", "staircase")
"""Rounding decides on which side of the corner a run lands, and with that its verdict."""


def hard_cases():
    """f at the start and at the end of each, and its verdict: from three starts, with and without
    a gradient and bounds."""

    def quiet(fun, gradient):
        def call(x):
            with np.errstate(all="ignore"):
                return fun(x) if gradient else fun(x)[0]

        return call

    found = {}
    for name, seed, gradient, bounded in product(HARD, range(3), (True, False), (True, False)):
        fun, x0 = HARD[name]
        x0 = x0 * (1 + 0.1 * seed * np.random.default_rng(seed).uniform(-1, 1, x0.shape))
        box = np.column_stack([x0 - 2 * abs(x0) - 1, x0 + 2 * abs(x0) + 1]) if bounded else None
        result = lmbroyden.minimize(quiet(fun, gradient), x0, bounds=box, maxfun=1000)
        key = f"{name}: start {seed}, gradient {gradient}, bounds {bounded}"
        found[key] = quiet(fun, False)(x0), result.fun, result.success
    return found


def test_uncompiled_follows_the_same_paths(uncompiled):
    found = evaluate(uncompiled, paths)
    for name, expected in paths().items():
        assert_allclose(found[name], expected, rtol=0, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_uncompiled_ends_hard_cases_alike_and_without_a_warning(uncompiled):
    """Python's floats raise on overflow and on division by zero, where those of C do not."""
    found = evaluate(uncompiled, hard_cases)
    for key, (start, end, success) in hard_cases().items():
        name, (_, plain_end, plain_success) = key.split(":")[0], found[key]
        assert not end > start and not plain_end > start, key
        if name not in NOT_SMOOTH:
            assert plain_success == success, key
            assert not success or plain_end == pytest.approx(end, 1e-6, 1e-6 * abs(start)), key
        for f, claimed in ((end, success), (plain_end, plain_success)):
            if name == "kink" or (name == "edge" and claimed):  # the minimum of both is 0
                power = 2 if name == "edge" else 1  # `rtol` is a tolerance on x, which is f^2 there
                assert f**power <= 1e-6 * start**power, key
