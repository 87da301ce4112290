"""x0 as a tree, complex variables, and bounds as (low, high)."""

import collections
import copy
import dataclasses
import pickle
from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, rosen, rosen_der

from lmbroyden import Optimizer, minimize, minimize_batch


class Layer(NamedTuple):
    weight: Any
    bias: Any


def tree(v):
    """Eight numbers, in every kind of node."""
    return {"scale": v[0], "layers": [Layer(v[1:5].reshape(2, 2), v[5:7])], (1, "b"): (v[7:], None)}


def flat(p):
    (layer,), last = p["layers"], p[1, "b"][0]
    return np.concatenate([np.ravel(leaf) for leaf in (p["scale"], *layer, last)])


def valley(p):
    return rosen(flat(p)), dict(reversed(tree(rosen_der(flat(p))).items()))


START = np.tile([-1.2, 1.0], 4)


def finish(optimizer, fun, most=np.inf):
    while not optimizer.done and (most := most - 1) >= 0:
        optimizer.tell(*fun(optimizer.ask()))
    return optimizer


def test_parameters_in_a_dictionary_with_no_gradient():
    X = np.random.default_rng(0).normal(size=(30, 2))
    x0 = {"a": 0, "b": np.zeros(2)}
    for jac in (None, "cs"):
        x = minimize(lambda p: np.sum((p["a"] + X @ p["b"] - 1 - X @ [2, -3]) ** 2), x0, jac=jac).x
        assert list(x) == ["a", "b"] and isinstance(x["a"], float)
        assert_allclose([x["a"], *x["b"]], [1, 2, -3], atol=1e-5)
    assert x0["a"] == 0 and not x0["b"].any()


def test_a_tree_takes_the_path_of_its_flat_vector_whatever_the_order_of_its_gradient():
    seen = []
    result = minimize(valley, tree(START), callback=seen.append, initial=tree(np.arange(1.0, 9)))
    expected = minimize(rosen, START, jac=rosen_der, initial=np.arange(1.0, 9))
    assert_array_equal(result.history.fun, expected.history.fun)
    for name in ("x", "jac", "active_mask"):
        assert_array_equal(flat(result[name]), expected[name])
    assert type(seen[0]["layers"][0]) is Layer and result.x[1, "b"][1] is None
    assert result.hess.shape == (8, 8) and len(repr(result)) < 800
    assert_array_equal(flat(pickle.loads(pickle.dumps(result)).x), expected.x)


@pytest.mark.parametrize(
    ("x0", "kind"),
    [
        ((1.0, 2.0), np.ndarray),
        ([[1.0, 2.0], [3.0, 4.0]], np.ndarray),
        ((np.ones(2), np.ones(2)), np.ndarray),
        ((np.ones(2), np.ones(3)), tuple),
        ([1.0, np.ones(3)], list),
        (Layer(1.0, 2.0), Layer),
        (collections.OrderedDict(b=1.0, a=[1, 2]), collections.OrderedDict),
    ],
)
def test_what_numpy_can_stack_stays_an_array(x0, kind):
    assert type(Optimizer(x0).ask()) is kind


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda g: {k: v for k, v in g.items() if k != "scale"}, r"lacks x\['scale'\]"),
        (lambda g: g | {"scael": 1.0}, r"has \['scael'\], which x has not"),
        (lambda g: g | {"layers": []}, r"lacks x\['layers'\]\[0\]"),
        (
            lambda g: g | {"layers": [(np.ones(3), 1)]},
            r"x\['layers'\]\[0\].weight has shape \(2, 2",
        ),
        (lambda g: g | {"layers": np.ones(6)}, r"in the place of x\['layers'\]"),
        (lambda g: g | {"scale": None}, r"at x\['scale'\] must be"),
        (lambda g: g | {"scale": 1j}, r"at x\['scale'\] is complex"),
        (flat, r"structure of x.*x\['scale'\]"),
    ],
)
def test_a_gradient_of_another_structure_is_refused_by_name_and_loses_nothing(spoil, words):
    optimizer = Optimizer(tree(START))
    f, g = valley(optimizer.ask())
    with pytest.raises((TypeError, ValueError), match=words):
        optimizer.tell(f, spoil(g))
    optimizer.tell(f, g)
    assert finish(optimizer, valley).result().nfev == minimize(valley, tree(START)).nfev


@pytest.mark.parametrize("given", [np.asarray, np.asfortranarray, np.ndarray.tolist])
def test_a_flat_dictionary_keeps_its_leaves_and_takes_the_path_of_its_vector(given):
    def named(v):
        return {"a": v[0], "b": v[1:2].reshape(()), "c": v[2:4], "d": v[4:].reshape(2, 3)}

    def fun(p):
        assert type(p["a"]) is np.float64 and type(p["b"]) is np.ndarray
        v = np.concatenate([np.ravel(leaf) for leaf in p.values()])
        g = named(rosen_der(v))
        return rosen(v), dict(reversed(g.items())) | {"d": given(g["d"])}

    x0 = np.linspace(0.5, 1.4, 10)
    result, plain = minimize(fun, named(x0)), minimize(rosen, x0, jac=rosen_der)
    assert result.nfev == plain.nfev
    for key, leaf in named(plain.x).items():
        assert_array_equal(result.x[key], leaf, strict=True)


@pytest.mark.parametrize(
    ("g", "words"),
    [
        ({"w": np.ones(2), "c": 1.0}, "lacks x\\['b'\\]"),
        ({"w": np.ones(2), "b": 1.0, "c": 1.0}, "which x has not"),
        ({"w": 1.0, "b": 1.0}, "has shape"),
        ({"w": np.ones(1), "b": 1.0}, "has shape"),
    ],
)
def test_a_flat_dictionarys_gradient_is_never_broadcast_or_cut_short(g, words):
    with pytest.raises(ValueError, match=words):
        minimize(lambda p: (1.0, g), {"w": np.ones(2), "b": 0.0})


def test_named_tuples_are_matched_by_field():
    Turned = collections.namedtuple("Turned", "bias weight")

    def fun(p):
        return (p.weight - 1) ** 2 + (p.bias - 2) ** 2, Turned(2 * (p.bias - 2), 2 * (p.weight - 1))

    assert_allclose(minimize(fun, Layer(0.0, 0.0)).x, (1, 2), atol=1e-6)


# Bounds.

TARGET = np.array([5, -5, 0.5, 9])
LOW, HIGH = np.array([0, -1, 0, -np.inf]), np.array([1, 2, 3, 4.0])


def nearest(x):
    return np.sum((x - TARGET[: len(x)]) ** 2)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((LOW, HIGH), [1, -1, 0.5, 4]),
        ([LOW.tolist(), [1, None, None, 4]], [1, -1, 0.5, 4]),
        ((0, HIGH), [1, 0, 0.5, 4]),
        ((LOW, None), [5, -1, 0.5, 9]),
    ],
)
def test_bounds_as_low_and_high(bounds, expected):
    result = minimize(nearest, np.full(4, 0.2), bounds=bounds)
    assert_allclose(result.x, expected, atol=1e-5)
    assert_array_equal(minimize(nearest, np.full(4, 0.2), bounds=result.bounds).x, result.x)


def test_a_named_tuple_of_two_numbers_still_takes_two_pairs():
    for bounds, expected in [(((0, 1), (2, 3)), (1, 2)), ([Layer(0, 1), Layer(2, 3)], (2, 1))]:
        result = minimize(lambda p: nearest(np.array(p)), Layer(0.0, 0.0), bounds=bounds)
        assert result.x == expected


def test_the_bounds_of_a_tree_are_two_prefixes_of_it_or_run_over_the_flat_vector():
    low = {"layers": [Layer(-1, [0.2, None])], "scale": None, (1, "b"): 0.1}
    sides = Bounds([-np.inf, -1, -1, -1, -1, 0.2, -np.inf, 0.1], 0.8)
    expected = minimize(rosen, START, jac=rosen_der, bounds=sides)
    for bounds in ((low, 0.8), [low, 0.8], sides, expected.bounds, expected.bounds.tolist()):
        result = minimize(valley, tree(START), bounds=bounds)
        assert_array_equal(flat(result.x), expected.x)
        assert_array_equal(flat(result.active_mask), expected.active_mask)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": ({"a": 0}, None)}, r"lower side of bounds.*lacks x\['b'\]"),
        ({"bounds": (None, {"a": 0, "b": [1, 2], "z": None})}, r"upper side.*x0\['b'\] has 2"),
        (
            {"bounds": ({"a": 0, "b": [0, 2, 0], "z": None}, {"a": 1, "b": 1, "z": None})},
            r"'b'\]\[1",
        ),
        ({"bounds": (0, None)}, r"x0\['z'\] is complex, so bounds"),
        ({"bounds": {"a": (0, 1)}}, r"bounds must be \(low, high\)"),
        ({"l1": 1.0}, r"x0\['z'\] is complex, so l1"),
        ({"l1": {"a": 1, "b": [0, 0, -1], "z": None}}, r"l1.*not negative.*x\['b'\]\[2\]"),
        ({"jac": "cs"}, "needs real variables"),
    ],
)
def test_a_bad_option_names_the_leaf(options, words):
    with pytest.raises(ValueError, match=words):
        minimize(pytest.fail, {"a": 0.0, "b": np.zeros(3), "z": 1j}, **options)


# Complex variables, and other libraries.

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(8, 3, 2)) @ [1, 1j], RNG.normal(size=(8, 2)) @ [1, 1j]
SOLUTION = np.linalg.lstsq(A, B, rcond=None)[0]


def misfit(z):
    r = A @ z - B
    return np.sum(abs(r) ** 2), 2 * A.conj().T @ r


@pytest.mark.parametrize("jac", [True, "2-point"])
def test_a_complex_least_squares_problem(jac):
    result = minimize(misfit, np.zeros(3, complex), jac=jac)
    assert result.success and result.x.dtype == complex and result.active_mask.shape == (3,)
    assert_allclose(result.x, SOLUTION, atol=1e-5)
    assert_allclose(minimize(lambda z: abs(z[0] - 2j) ** 2, 1j + 1).x, [2j], atol=1e-5)
    with pytest.raises(ValueError, match="x0 is complex, so bounds"):
        minimize(misfit, np.zeros(3, complex), bounds=(0, 1))


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_complex_gradient_follows_its_librarys_convention(name):
    library = pytest.importorskip(name)
    convert = library.tensor if name == "torch" else library.numpy.asarray
    a, b, z0 = (convert(np.complex64(each)) for each in (A, B, [0, 1j, 1]))
    grad = library.func.grad if name == "torch" else library.grad

    def loss(z):
        return (abs(a @ z - b) ** 2).sum()

    for jac in (grad(loss), None):
        result = minimize(loss, z0, jac=jac)
        assert result.success and result.x.dtype == z0.dtype
        assert_allclose(np.asarray(result.x), SOLUTION, atol=1e-3)
        start = minimize(loss, z0, jac=jac, maxiter=0)
        assert_allclose(np.asarray(start.jac), np.asarray(grad(loss)(z0)), rtol=1e-5)


def test_tensors_keep_their_dtypes_and_a_number_joins_them():
    torch = pytest.importorskip("torch")
    x0 = (torch.zeros(2), torch.zeros(2, dtype=torch.float64)), {"c": 0}

    def fun(x):
        (a, b), c = x[0], x[1]["c"]
        assert (a.dtype, b.dtype, c.shape) == (torch.float32, torch.float64, ())
        return ((a - 1) ** 2).sum() + ((b - 2) ** 2).sum() + (c - 3) ** 2

    result = minimize(fun, x0, bounds=(None, ((0.1, None), None)))
    (a, b), c = result.x[0], result.x[1]["c"]
    assert result.success and a.max().item() <= 0.1
    assert_allclose([*a, *b, c], [0.1, 0.1, 2, 2, 3], atol=1e-4)
    assert type(Optimizer([(torch.zeros(2), torch.zeros(2))] * 2).ask()[0]) is tuple


@dataclasses.dataclass
class Model:
    weight: Any
    activation: Any
    steps: Any


@pytest.fixture(scope="module")
def model():
    jax = pytest.importorskip("jax")
    jax.tree_util.register_pytree_node(
        Model, lambda m: (tuple(vars(m).values()), None), lambda _, leaves: Model(*leaves)
    )
    return {
        "net": Model(jax.numpy.zeros(2, "float32"), np.square, jax.numpy.arange(2)),
        "bias": 0.0,
    }


def test_any_pytree_of_jaxs_with_leaves_that_are_not_floats(model, tmp_path):
    def loss(p):
        assert p["net"].activation is np.square and p["net"].steps.dtype.kind == "i"
        return ((p["net"].weight - p["net"].steps) ** 2).sum() + (p["bias"] - 3) ** 2

    def fun(p):
        r = p["net"].weight - p["net"].steps
        return loss(p), {"bias": 2 * (p["bias"] - 3), "net": Model(2 * r, None, None)}

    result = minimize(loss, model)
    assert_allclose([*result.x["net"].weight, result.x["bias"]], [0, 1, 3], atol=1e-4)
    assert result.jac["net"].activation is None
    optimizer = finish(Optimizer(model), fun, 2)
    optimizer.save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="like=x0"):
        Optimizer.load(tmp_path / "run.npz")
    with pytest.raises(ValueError, match=r"like must have.*x\['bias'\]"):
        Optimizer.load(tmp_path / "run.npz", like={"net": model["net"]})
    twins = copy.deepcopy(optimizer), Optimizer.load(tmp_path / "run.npz", like=model)
    expected = finish(optimizer, fun).result().history.fun
    for twin in twins:
        assert_array_equal(finish(twin, fun).result().history.fun, expected)


@pytest.mark.parametrize("wrap", [lambda a, b: {"a": a, "b": b}, lambda a, b: [(a,), b]])
def test_a_whole_number_beside_a_jax_array_is_refused(wrap):
    ones = pytest.importorskip("jax").numpy.ones(2)
    with pytest.raises(TypeError, match=r"x0\[.*\] is the whole number 3.*3\.0.*np\.array\(3\)"):
        Optimizer(wrap(3, ones))
    for fixed in (np.array(3), True, Layer(3, 4)):
        assert Optimizer(wrap(fixed, ones)).result().hess.shape == (2, 2)


def test_importing_jax_leaves_a_numpy_run_alone():
    pytest.importorskip("jax")
    x0 = collections.defaultdict(list, b=np.array([1.0, 2]), a=3)
    x = minimize(lambda p: np.sum((p["b"] - 0.1) ** 2) + p["a"] ** 2, x0).x
    assert list(x) == ["b", "a"] and type(x["b"]) is np.ndarray and x["b"].dtype == float
    assert_allclose([*x["b"], x["a"]], [0.1, 0.1, 0], atol=1e-6)


# Saving, and batches.


@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
def test_a_tree_with_a_complex_leaf_resumes_bit_for_bit(library, tmp_path):
    convert = pytest.importorskip(library).asarray
    x0 = {"tree": tree(convert(np.float32(START))), "z": convert(np.zeros(3, np.complex64))}

    def fun(p):
        (f, g), (more, slope) = valley(p["tree"]), misfit(np.asarray(p["z"]))
        return f + more, {"z": slope.conj() if "jax" in library else slope, "tree": g}

    def leaves(x):
        return [x["z"], x["tree"]["scale"], *x["tree"]["layers"][0]]

    optimizer = finish(Optimizer(x0, maxiter=25, bounds=(None, {"tree": 0.9, "z": None})), fun, 7)
    optimizer.save(tmp_path / "run.npz")
    twins = Optimizer.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(optimizer))
    expected = finish(optimizer, fun).result()
    assert expected.fun < expected.history.fun[0] / 2
    for twin in twins:
        result = finish(twin, fun).result()
        assert type(result.x["tree"]["layers"][0]) is Layer
        for ours, theirs in zip(leaves(result.x), leaves(expected.x), strict=True):
            assert type(ours) is type(theirs) and ours.dtype == theirs.dtype
            assert_array_equal(np.asarray(ours), np.asarray(theirs))


def test_a_named_tuple_whose_class_is_out_of_reach_loads_as_one_like_it(tmp_path):
    Local = collections.namedtuple("Local", "a b")
    Optimizer(Local(1.0, 2.0)).save(tmp_path / "run.npz")
    assert Optimizer.load(tmp_path / "run.npz").ask()._asdict() == {"a": 1, "b": 2}
    assert type(Optimizer.load(tmp_path / "run.npz", like=Local(0, 0)).ask()) is Local


@pytest.mark.parametrize("text", ["", "{}", "[1]", '{"structure": ["set", [], []], "leaves": []}'])
def test_a_damaged_tree_is_refused(text, tmp_path, monkeypatch):
    Optimizer(tree(START)).save(path := tmp_path / "run.npz")
    from lmbroyden._stored import file

    file.write(
        path,
        {k: v for k, v in file.read(path).items() if k not in ("format", "scalars")}
        | {"x.tree": text},
    )
    with pytest.raises(ValueError, match="damaged"):
        Optimizer.load(path)


@pytest.mark.parametrize("jac", [True, "2-point"])
def test_a_batch_of_trees_follows_minimize(jac):
    shifts, x0 = np.array([1.0, 2, 3]), {"z": np.zeros((3, 3), complex), "a": np.zeros(3)}

    def one(p, shift):
        f, g = misfit(p["z"])
        return f + (p["a"] - shift) ** 2, {"a": 2 * (p["a"] - shift), "z": g}

    def fun(P, indices):
        rows = [
            one({"z": z, "a": a}, shifts[i])
            for z, a, i in zip(P["z"], P["a"], indices, strict=True)
        ]
        return [f for f, _ in rows], {key: np.array([g[key] for _, g in rows]) for key in P}

    high = {"a": [2.5, 1.5, None], "z": None}
    batch = minimize_batch(fun, x0, pass_indices=True, jac=jac, bounds=(None, high))
    assert_allclose(batch.x["a"], [1, 1.5, 3], atol=1e-5)
    for i, result in enumerate(batch):
        start, bounds = {"z": x0["z"][i], "a": 0.0}, (None, {"a": high["a"][i], "z": None})
        alone = minimize(one, start, jac=jac, args=shifts[i], bounds=bounds)
        assert_array_equal(result.x["z"], alone.x["z"])
        assert_array_equal(batch.x["z"][i], alone.x["z"])
