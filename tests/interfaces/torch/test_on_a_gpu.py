"""What users do on a GPU. It runs there with `--device cuda`, and otherwise takes the same paths
on the CPU. No default device is set, so a tensor that the library puts on the CPU would show."""

import contextlib
import io
import os
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, lsq_linear

import lmbroyden
from tests import ranks
from tests.interfaces.torch.test_torch import AMPLE, LMBroyden, stored_arrays, torch
from tests.interfaces.torch.test_torch_protocol import closure_of

RNG = np.random.default_rng(0)
A = RNG.normal(size=(200, 12)) + RNG.normal(size=(200, 1))
Y = A @ RNG.normal(size=12) + RNG.normal(size=200)
FREE = np.linalg.lstsq(A, Y, rcond=None)[0]
DTYPES = {torch.float32: 3e-3, torch.float64: 1e-5}
"""With the error that x may have."""
SHORT = 20
"""More than the variables of a fit, and fewer than `l1` makes of them."""


def keep_vectors(side, device, patch):
    patch("lmbroyden._vectors.tensors.NUMPY_DEVICES", ())
    patch("lmbroyden._vectors.tensors.SHORT_RUNS", {device: SHORT} if side == "host" else {})


@pytest.fixture(params=["host", "device"], autouse=True)
def side(request, device, monkeypatch):
    """Where the run keeps its vectors, as short and long runs do."""
    keep_vectors(request.param, device, monkeypatch.setattr)
    return request.param


class Fit:
    """Least squares, in two parameters, with an optimizer for them."""

    def __init__(self, device, dtype=torch.float64, **options):
        self.A, self.y = (torch.tensor(data, dtype=dtype, device=device) for data in (A, Y))
        self.zero = self.A.new_zeros(12)
        self.parts = [self.A.new_zeros(shape).requires_grad_() for shape in ((2, 5), 2)]
        self.optimizer = LMBroyden(self.parts, **options)

    def x(self):
        return torch.cat([part.flatten() for part in self.parts])

    def terms(self, x):
        return ((self.A * x).sum(-1) - self.y) ** 2 / 2

    def loss(self, x):
        return self.terms(x).sum()

    def step(self):
        self.optimizer.step(closure_of(self.optimizer, lambda: self.loss(self.x())))
        return self.x().detach()


def lasso(weight):
    """By coordinate descent."""
    x, squares = np.zeros(12), (A * A).sum(0)
    for i in list(range(12)) * 300:
        pull = A[:, i] @ (Y - A @ x) + squares[i] * x[i]
        x[i] = np.sign(pull) * max(abs(pull) - weight, 0) / squares[i]
    return x


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("options", "solution"),
    [
        ({}, lambda: FREE),
        ({"phi_policy": "ssbroyden", "history_size": 4}, lambda: FREE),
        ({"initial": "measured"}, lambda: FREE),
        ({"bounds": (-0.3, 0.5)}, lambda: lsq_linear(A, Y, (-0.3, 0.5), "bvls").x),
        ({"l1": 60}, lambda: lasso(60)),
    ],
    ids=["default", "compressed", "measured", "bounds", "l1"],
)
def test_the_optimizer_finds_the_minimum(device, side, dtype, options, solution):
    fit = Fit(device, dtype, max_iter=300, **options)
    assert_allclose(fit.step().tolist(), solution(), atol=DTYPES[dtype])
    result = fit.optimizer.result()
    assert result.success and torch.equal(result.x, fit.x())
    gradient = torch.cat([part.grad.flatten() for part in fit.parts])
    assert_allclose(gradient.tolist(), A.T @ (A @ result.x.tolist() - Y), atol=DTYPES[dtype])
    assert isinstance(fit.optimizer._flat.space.zeros(), np.ndarray) == (side == "host")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_iter": 20}, None])
def test_sums_whose_order_changes_at_each_call(device, dtype, limit):
    """As with atomic additions on a GPU, f and g at one x are never quite the same twice."""
    fit, rng = Fit(device, dtype, **limit or {}), np.random.default_rng(1)

    def loss(x):
        order = torch.from_numpy(rng.permutation(len(Y))).to(device)
        terms = ((fit.A[order] * x).sum(-1) - fit.y[order]) ** 2 / 2
        return x.new_zeros(3).index_add(0, order % 3, terms).sum()

    if limit is None:
        result = lmbroyden.minimize(loss, fit.zero)
    else:
        fit.loss = loss
        for _ in range(100):
            fit.step()
            if (result := fit.optimizer.result()).success:
                break
    assert result.success
    assert_allclose(result.x.tolist(), FREE, atol=DTYPES[dtype])


class Coarse(torch.overrides.TorchFunctionMode):
    """What TF32 does on a GPU: a product of float32 matrices reads 10 bits of each factor."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("mm", "matmul", "addmm", "addmm_"):
            *first, u, v = args
            if u.dtype is torch.float32:
                args = *first, *((w.view(torch.int32) & -(2**13)).view(w.dtype) for w in (u, v))
        return function(*args, **kwargs or {})


@contextlib.contextmanager
def tf32(device):
    torch.set_float32_matmul_precision("high")
    try:
        with Coarse() if device == "cpu" else contextlib.nullcontext():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("options", [{}, {"bounds": (0.01, 1.5)}, {"phi_policy": "ssbroyden"}])
def test_tf32_leaves_the_products_of_the_solver_alone(device, options):
    def train():
        x = torch.linspace(-1, 2, 1024, device=device).requires_grad_()
        weights = torch.logspace(0, 2, len(x), device=device)
        optimizer = LMBroyden([x], history_size=8, max_iter=25, max_eval=AMPLE, **options)
        optimizer.step(closure_of(optimizer, lambda: (weights * x**2).sum() + x.diff().norm() ** 2))
        return x

    with tf32(device):
        x = train()
    assert torch.equal(x, train())


@pytest.mark.parametrize("options", [{"bounds": (-0.3, 0.5)}, {"phi_policy": "ssbroyden"}])
def test_a_state_dict_moves_between_the_device_and_the_cpu(device, options, monkeypatch):
    def moved(fit, target):
        torch.save((fit.parts, fit.optimizer.state_dict()), file := io.BytesIO())
        parts, state = torch.load(io.BytesIO(file.getvalue()), target, weights_only=True)
        twin = Fit(target)
        for part, values in zip(twin.parts, parts, strict=True):
            part.data = values.data
        twin.optimizer.load_state_dict(state)
        return twin

    fit = Fit(device, max_iter=2, **options)
    fit.step()
    assert all(array.is_cpu for array in stored_arrays(fit.optimizer.state_dict()).values())
    twin = moved(moved(fit, "cpu"), device)
    assert torch.equal(twin.step(), fit.step())
    with monkeypatch.context() as usual:
        usual.setattr("lmbroyden._vectors.tensors.NUMPY_DEVICES", ("cpu",))
        on_cpu = moved(fit, "cpu").step()
    assert_allclose(on_cpu, fit.step().tolist(), atol=1e-9)


@pytest.mark.parametrize("dtype", DTYPES)
def test_minimize_and_the_errors_of_its_result(device, dtype):
    fit = Fit(device, dtype)

    def loss(p):
        return fit.loss(torch.cat([p["a"], p["b"]]))

    result = lmbroyden.minimize(loss, {"a": fit.zero[:5], "b": fit.zero[5:]})
    x = torch.cat(list(result.x.values()))
    assert result.success and x.device == result.jac["a"].device == fit.zero.device
    assert_allclose(x.tolist(), FREE, atol=DTYPES[dtype])
    assert_allclose(lmbroyden.covariance(loss, result).matrix, np.linalg.inv(A.T @ A), atol=1e-5)
    assert np.linalg.eigvalsh(result.hess.todense()).min() > 0


def test_constraints(device):
    fit = Fit(device)
    plane = LinearConstraint(np.ones(12), 1, 1)
    ball = NonlinearConstraint(lambda x: (x * x).sum(), 0, 1)
    result = lmbroyden.minimize(fit.loss, fit.zero, constraints=[plane, ball])
    assert result.success and result.x.device == fit.zero.device
    x = np.array(result.x.tolist())
    normals, g = np.column_stack([np.ones(12), x]), A.T @ (A @ x - Y)
    multipliers = np.linalg.lstsq(normals, -g, rcond=None)[0]
    assert_allclose([x.sum(), x @ x], 1, atol=1e-7)
    assert multipliers[1] > 0 and abs(g + normals @ multipliers).max() < 1e-4 * abs(g).max()


def test_a_batch(device):
    fit = Fit(device)
    starts = torch.stack([fit.zero, fit.zero + 1, fit.zero - 3])
    batch = lmbroyden.minimize_batch(lambda X: fit.terms(X[:, None]).sum(-1), starts)
    assert batch.success.all() and batch.x.device == starts.device
    assert_allclose(batch.x.tolist(), [FREE] * 3, atol=1e-4)


def test_an_optimizer_goes_on_from_a_file_and_from_a_pickle(device, tmp_path):
    fit = Fit(device)

    def advance(optimizer):
        x = optimizer.ask()
        optimizer.tell(fit.loss(x), fit.A.T @ (fit.A @ x - fit.y))
        return x

    optimizer = lmbroyden.Optimizer(fit.zero, bounds=(fit.zero - 0.3, fit.zero + 0.5))
    for _ in range(5):
        advance(optimizer)
    optimizer.save(path := tmp_path / "run.npz")
    twins = lmbroyden.Optimizer.load(path), pickle.loads(pickle.dumps(optimizer))
    while not optimizer.done:
        x = advance(optimizer)
        assert all(torch.equal(advance(twin), x) for twin in twins)
    assert optimizer.result().success


# Several processes share the one device. NCCL allows that to none, so it gets a process alone.


def distributed(kind, side, rank):
    import torch.distributed as dist
    from torch.distributed.fsdp import fully_shard

    device, count = os.environ["DEVICE"], dist.get_world_size()
    keep_vectors(side, device, pytest.MonkeyPatch().setattr)
    group = dist.new_group(backend="nccl" if device == "cuda" and count == 1 else "gloo")
    data, y = (torch.tensor(each, device=device).chunk(count)[rank] for each in (A, Y))
    if kind == "shards":
        mine = torch.tensor(A.T @ Y, device=device).chunk(count)[rank]

        def fun(x):
            dist.all_reduce(f := torch.cosh(x - mine / 500).sum(), group=group)
            return f, torch.sinh(x - mine / 500)

        result = lmbroyden.minimize(fun, torch.zeros_like(mine), process_group=group)
        return result.success, float((result.x - mine / 500).abs().max())
    model = torch.nn.Linear(11, 1, bias=False, device=device, dtype=torch.float64)
    outside = data.new_zeros(1).requires_grad_()
    if kind == "DDP":
        model = torch.nn.parallel.DistributedDataParallel(model, process_group=group)
    else:
        fully_shard(model, mesh=dist.device_mesh.DeviceMesh.from_group(group, device))
    optimizer = LMBroyden([*model.parameters(), outside], max_iter=200)

    def misses():
        return model(data[:, :11])[:, 0] + outside * data[:, 11] - y

    optimizer.step(closure_of(optimizer, lambda: (misses() ** 2).sum()))
    expected = np.array_split(A @ FREE - Y, count)[rank]
    return optimizer.result().success, abs(misses().tolist() - expected).max()


@pytest.fixture(scope="module")
def outcomes(device, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DEVICE", device)
        patch.setenv("NCCL_SOCKET_IFNAME", "lo")
        counts = (1, 2) if device == "cuda" else (2,)
        return [ranks.launch(__file__, tmp_path_factory.mktemp("ranks"), n) for n in counts]


KINDS = ("DDP", "FSDP2", "shards")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_ranks(outcomes, kind, side):
    for launched in outcomes:
        assert all(success and error < 1e-4 for success, error in launched[kind, side])


if __name__ == "__main__":
    ranks.serve({(k, s): partial(distributed, k, s) for k in KINDS for s in ("host", "device")})
