"""The kernels and factors against NumPy's dense algebra, both in C and as plain Python."""

import importlib
import importlib.util
import inspect
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import splu

import lmbroyden
from lmbroyden._constraints.ordering import Orderings
from lmbroyden._constraints.rows import as_dense, compact

FORMS = ["source", "installed"] if lmbroyden.backend() == "compiled" else ["installed"]


def load(name, form):
    if form == "installed":
        return importlib.import_module(f"lmbroyden._constraints.{name}")
    path = Path(lmbroyden.__file__).parent / "_constraints" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.fixture(params=FORMS)
def arrays(request):
    return load("arrays", request.param)


@pytest.fixture(params=FORMS)
def lu(request):
    return load("lu", request.param)


def sparse(A):
    return compact(scipy.sparse.csr_array(A))


def scattered(rng, m, n, share=0.3):
    return rng.normal(size=(m, n)) * (rng.random((m, n)) < share)


@pytest.mark.parametrize("name", ["arrays", "lu"])
def test_the_twins_have_the_same_names(name):
    source, installed = load(name, "source"), load(name, "installed")
    own = {
        key
        for key, value in inspect.getmembers(source, callable)
        if getattr(value, "__module__", None) == name and key[0] != "_"
    }
    assert own
    assert own - set(dir(installed)) <= {"raw", "flags", "places"}  # which only C can call


@pytest.mark.parametrize("n", [0, 1, 7, 130])
def test_the_kernels_on_vectors(arrays, n):
    rng = np.random.default_rng(n)
    (u, v), block, marks = rng.normal(size=(2, n)), rng.normal(size=(n, 3)), rng.random(n) < 0.5
    assert_array_equal(arrays.plus(u, v, -2), u - 2 * v)
    assert_array_equal(arrays.multiple(3, v), 3 * v)
    assert_array_equal(arrays.quotient(u, v), u / v)
    assert_array_equal(arrays.weighted(u, v), u * v)
    assert_array_equal(arrays.weighted(block, v), block * v[:, None])
    assert_array_equal(arrays.masked(u, marks), u * marks)
    assert_array_equal(arrays.masked(u, v * marks), u * marks)
    arrays.copy_rows(block, marks, out := arrays.zero_block(n, block))
    arrays.add(out, block, 2)
    assert_array_equal(out, block * marks[:, None] + 2 * block)
    assert_allclose(arrays.dot(u, v), (u * v).sum())
    assert arrays.largest(u) == max(abs(u), default=0)
    assert arrays.count(marks) == marks.sum()
    assert arrays.has_any(marks) == arrays.has_any(u * marks) == marks.any()
    assert arrays.are_equal(u, u.copy())
    assert arrays.are_equal(u, v) == arrays.are_equal(marks, ~marks) == (n == 0)


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_what_is_not_finite_shows(arrays, bad):
    v = np.array([3.0, bad, 5.0])
    assert_array_equal(arrays.largest(v), abs(bad))
    assert not any(map(arrays.is_finite, (v, np.diag(v), sparse(np.diag(v)))))
    assert arrays.is_finite(np.eye(2))


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 5), (9, 1), (70, 61)])
@pytest.mark.parametrize("stored", [np.asarray, sparse])
def test_the_kernels_on_matrices(arrays, m, n, stored):
    rng = np.random.default_rng(m)
    A, v, w = scattered(rng, m, n, 0.6), rng.normal(size=n), rng.normal(size=m)
    for shape in (), (1,), (4,):
        right, left = rng.normal(size=(n, *shape)), rng.normal(size=(m, *shape))
        assert_allclose(arrays.times(stored(A), right), A @ right, atol=1e-13)
        assert_allclose(arrays.transposed_times(stored(A), left), A.T @ left, atol=1e-13)
    assert_allclose(arrays.absolute_times(stored(A), v), abs(A * v).sum(axis=1))
    assert_allclose(arrays.absolute_transposed_times(stored(A), w), abs(A.T * w).sum(axis=1))
    assert_allclose(arrays.norms(stored(A), v), np.linalg.norm(A * v, axis=1))
    assert_allclose(as_dense(arrays.scaled(stored(A), w, v)), np.diag(w) @ A @ np.diag(v))
    assert_allclose(arrays.scaled_transpose(A, m // 2, w, v), (np.roll(A, -(m // 2), 0) * v).T * w)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (4, 9), (40, 25), (60, 150)])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("has_b", [False, True])
def test_a_bordered_system_is_solved(lu, m, n, is_sparse, has_b):
    rng = np.random.default_rng(m)
    J, root = scattered(rng, m, n, 4 / n) * 5, scattered(rng, n, n, 2 / n)
    B = root @ root.T * has_b
    diagonal = np.append(1 + 9 * rng.random(n), -rng.choice([1e-6, 1.0], m))
    K = np.block([[B, J.T], [J, np.zeros((m, m))]]) + np.diag(diagonal)
    kept = rng.permutation(n + m)[: 1 + 3 * (n + m) // 4]
    place = np.full(n + m, -1, np.intp)
    place[kept] = np.arange(len(kept))
    if is_sparse:
        columns, units = lu.sparse_bordered(
            sparse(B) if has_b else None, sparse(J), diagonal, place
        )
        factor = lu.SparseLU(columns, 0.01)
    else:
        matrix, units = lu.dense_bordered(B if has_b else None, J, diagonal, place)
        factor = lu.DenseLU(matrix)
    for shape, has_rows in ((), True), ((1,), True), ((5,), False):
        right, expected = rng.normal(size=(n + m, *shape)), np.zeros((n + m, *shape))
        right[n:] *= has_rows
        expected[kept] = np.linalg.solve(K[np.ix_(kept, kept)], right[kept])
        found = lu.solve_bordered(factor, place, units, right[:n], right[n:] if has_rows else None)
        assert_allclose(np.concatenate(found), expected, atol=1e-7 * abs(expected).max())


def test_a_singular_matrix_is_refused(lu):
    K = scipy.sparse.csc_array(np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 1]]))
    with pytest.raises(np.linalg.LinAlgError):
        lu.DenseLU(K.toarray(order="C"))
    with pytest.raises(np.linalg.LinAlgError):
        lu.SparseLU((K.data, K.indices, K.indptr), 0.01)


def test_the_sums_of_a_table_fill_only_a_block_for_the_rows():
    J = sparse(np.vstack([np.kron(np.eye(20), np.ones(30)), np.kron(np.ones(20), np.eye(30))]))
    turns = Orderings().of(None, J, np.ones(50, bool)).turns
    K = scipy.sparse.bmat(
        [[scipy.sparse.identity(600), J.T], [J, -scipy.sparse.identity(50)]], "csc"
    )
    factor = splu(K[turns][:, turns], "NATURAL", diag_pivot_thresh=0.01)
    assert factor.L.nnz <= K.nnz + 50**2


def test_an_order_does_not_depend_on_those_before_it():
    rng, used = np.random.default_rng(0), Orderings()
    J = sparse(scattered(rng, 40, 30, 0.1))
    for share in 0.2, 0.9, 0.3, 0.7, 0.1, 0.25, 0.9:
        active = rng.random(40) < share
        order = used.of(None, J, active).turns
        assert_array_equal(order, Orderings().of(None, J, active).turns)
        assert_array_equal(np.sort(order), np.arange(70))
