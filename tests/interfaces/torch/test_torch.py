"""`LMBroyden` as a replacement for `torch.optim.LBFGS`."""

import copy
import functools
import inspect
import io
import math
import re

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der

import lmbroyden

torch = pytest.importorskip("torch")
LMBroyden = lmbroyden.torch.LMBroyden
DTYPES = [torch.float32, torch.float64]
AMPLE = 10_000
pytestmark = pytest.mark.usefixtures("default_device")


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def start(n=10, dtype=torch.float64):
    return torch.tensor([-1.2, 1.0] * (n // 2), dtype=dtype, requires_grad=True)


class Closure:
    """The usual closure, which also keeps the points that it was called at."""

    def __init__(self, optimizer, loss):
        self.optimizer, self.loss, self.points = optimizer, loss, []

    def __call__(self):
        self.points.append(self.optimizer.param_groups[0]["params"][0].detach().clone())
        self.optimizer.zero_grad()
        loss = self.loss()
        loss.backward()
        return loss


def on_valley(n=10, dtype=torch.float64, kind=LMBroyden, **options):
    x = start(n, dtype)
    optimizer = kind([x], **options)
    return x, optimizer, Closure(optimizer, lambda: valley(x))


def seeded(seed):
    return torch.Generator(torch.get_default_device()).manual_seed(seed)


def network(dtype=torch.float64):
    with torch.random.fork_rng(), torch.device("cpu"):
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 12), torch.nn.Linear(12, 12), torch.nn.Linear(12, 1)
    tanh = torch.nn.Tanh()
    return torch.nn.Sequential(layers[0], tanh, layers[1], tanh, layers[2]).to(
        torch.get_default_device(), dtype
    )


def residual(net, points=None):
    """The mean squared residual of u' = 3 cos 3x, with u(0) = 0."""
    x = torch.linspace(-1, 1, 32)[:, None] if points is None else points
    x = x.to(net[-1].weight.dtype).clone().requires_grad_()
    (slope,) = torch.autograd.grad((x * net(x)).sum(), x, create_graph=True)
    return ((slope - 3 * torch.cos(3 * x)) ** 2).mean()


def test_it_takes_the_arguments_of_lbfgs_in_their_order():
    theirs = inspect.signature(torch.optim.LBFGS).parameters
    assert list(inspect.signature(LMBroyden).parameters)[: len(theirs)] == list(theirs)
    defaults = {name: p.default for name, p in theirs.items() if name != "params"}
    x, optimizer, closure = on_valley(**defaults)
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert optimizer.param_groups[0].keys() >= defaults.keys()
    for _ in range(15):
        optimizer.step(closure)
    assert (x - 1).abs().max() < 1e-3


def test_step_returns_the_first_loss_and_counts_as_lbfgs_does():
    for kind in (torch.optim.LBFGS, LMBroyden):
        options = {"max_iter": 5, "max_eval": AMPLE, "line_search_fn": "strong_wolfe"}
        x, optimizer, closure = on_valley(kind=kind, **options)
        for _ in range(2):
            before = valley(x).item()
            with torch.no_grad():
                assert optimizer.step(closure).item() == before > valley(x).item()
        assert optimizer.state[x]["n_iter"] == 10
        assert optimizer.state[x]["func_evals"] == len(closure.points)


@pytest.mark.parametrize("policy", ["bfgs", "sr1", "ssbroyden"])
def test_it_is_the_loop_of_minimize(policy):
    options = {"phi_policy": policy, "memory": 5, "maxiter": 15, "bounds": (-2, 0.9)}
    x, optimizer, closure = on_valley(max_eval=AMPLE, **options)
    optimizer.step(closure)
    expected = lmbroyden.minimize(rosen, start().tolist(), jac=rosen_der, **options)
    np.testing.assert_allclose(x.tolist(), expected.x, atol=1e-7)
    np.testing.assert_allclose(optimizer.result().history.fun, expected.history.fun, rtol=1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("options", [{"phi_policy": "ssbroyden"}, {"bounds": (-2, 1.5)}])
def test_ten_steps_of_20_are_one_of_200(dtype, options):
    def run(steps, **limits):
        x, optimizer, closure = on_valley(60, dtype, history_size=8, **options, **limits)
        for _ in range(steps):
            optimizer.step(closure)
        return x, optimizer.result().history.fun

    long_x, long_path = run(1, max_iter=200, max_eval=AMPLE)
    short_x, short_path = run(10, max_iter=20, max_eval=AMPLE)
    assert len(long_path) == 200 and torch.equal(long_x, short_x)
    np.testing.assert_array_equal(short_path, long_path)
    _, paused = run(60, max_eval=2)  # even a pause in mid-search changes nothing
    assert 10 < len(paused) < 60
    np.testing.assert_array_equal(paused, long_path[: len(paused)])


@pytest.mark.parametrize("max_eval", [1, 2, 3, 7, None])
def test_max_eval_is_never_overrun_and_the_parameters_stay_accepted(max_eval):
    x, optimizer, closure = on_valley(max_eval=max_eval, line_search=lmbroyden.LineSearch(c2=0.01))
    for _ in range(5):
        before, closure.points = valley(x).item(), []
        optimizer.step(closure)
        result = optimizer.result()
        assert len(closure.points) == (max_eval or 25) and optimizer.reason == "maxfun"
        assert torch.equal(result.x, x) and result.fun == valley(x).item() <= before
    assert "Raise max_eval" in optimizer.message == result.message


def test_the_default_max_eval_leaves_room_for_one_iteration():
    x, optimizer, closure = on_valley(max_iter=1)
    for count in range(1, 6):
        optimizer.step(closure)
        assert optimizer.state[x]["n_iter"] == count


def stop(x):
    raise StopIteration


@pytest.mark.parametrize(
    ("options", "reason", "word"),
    [
        ({"max_iter": 3}, "maxiter", "max_iter"),
        ({"max_iter": 0}, "maxiter", "max_iter"),
        ({"tolerance_grad": 1e-3}, "gtol", "tolerance_grad"),
        ({"tolerance_change": 1e-3}, "ftol", "tolerance_change"),
        ({"max_time": 0}, "max_time", "max_time"),
        ({"ftarget": 1.0}, "ftarget", "ftarget"),
        ({"callback": stop}, "callback", "StopIteration"),
    ],
)
def test_it_says_why_a_step_ended(options, reason, word):
    _, optimizer, closure = on_valley(**{"max_iter": 500, "max_eval": AMPLE} | options)
    assert optimizer.reason == "unfinished"
    optimizer.step(closure)
    assert optimizer.reason == reason and word in optimizer.message


def test_tolerance_change_ends_only_the_step():
    x, optimizer, closure = on_valley(max_iter=500, tolerance_change=1e-2)
    optimizer.step(closure)
    first = optimizer.result()
    assert (-np.diff(first.history.fun)[:-1] >= 1e-2).all()
    optimizer.param_groups[0]["tolerance_change"] = -1
    optimizer.step(closure)
    assert optimizer.result().success and valley(x) < first.fun
    closure.points.clear()
    optimizer.step(closure)
    assert len(closure.points) == 1


def test_a_callback_sees_the_model_at_the_iterate(capsys):
    seen = []

    def callback(intermediate_result):
        (gradient,) = torch.autograd.grad(valley(x), x)
        seen.append(torch.equal(gradient, intermediate_result.jac))

    x, optimizer, closure = on_valley(callback=callback, progress=True, max_eval=AMPLE)
    optimizer.step(closure)
    assert seen == [True] * 20 and capsys.readouterr().err.endswith("maxiter\n")


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_float32_converges_whatever_the_units_of_the_loss(scale):
    x = torch.zeros(20, requires_grad=True)
    weights, target = torch.logspace(0, 3, 20), torch.linspace(1, 2, 20)
    optimizer = LMBroyden([x], max_iter=500)
    optimizer.step(Closure(optimizer, lambda: scale * weights @ (x - target) ** 2))
    result = optimizer.result()
    assert result.success and result.x.dtype == torch.float32
    assert (x - target).abs().max() < 1e-4


@pytest.mark.parametrize(("policy", "tolerance"), [("auto", 0), ("ssbroyden", None)])
def test_float32_training_keeps_making_progress(policy, tolerance):
    net = network(torch.float32)
    optimizer = LMBroyden(
        net.parameters(), max_iter=100, tolerance_grad=tolerance, phi_policy=policy
    )
    closure = Closure(optimizer, lambda: residual(net))
    losses = [optimizer.step(closure).item() for _ in range(4)] + [residual(net).item()]
    assert (np.diff(losses) < 0).all() or (tolerance is None and optimizer.result().success)
    assert losses[-1] < min(1e-5, losses[1] / 3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_trial_is_within_bounds_that_the_dtype_cannot_hold(dtype):
    low, high = np.array([-0.7, -0.7, 0.1, -0.7]), np.array([0.3, 0.1, 0.1, 1e300])
    x, optimizer, closure = on_valley(4, dtype, max_iter=200, bounds=Bounds(low, high))
    optimizer.step(closure)
    points = torch.stack(closure.points).double().numpy(force=True)
    assert ((low <= points) & (points <= high))[:, [0, 1, 3]].all()
    assert (points[:, 2] == torch.tensor(0.1, dtype=dtype).item()).all()
    expected = lmbroyden.minimize(rosen, start(4).tolist(), jac=rosen_der, bounds=Bounds(low, high))
    assert optimizer.result().success
    np.testing.assert_allclose(x.tolist(), expected.x, atol=1e-4)


def test_frozen_unused_repeated_and_thawed_parameters():
    x, frozen, unused = start(2), start(2).requires_grad_(False), start(2)
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = LMBroyden([frozen, x, unused, x], max_iter=200)
    closure = Closure(optimizer, lambda: valley(x) + valley(frozen))
    optimizer.step(closure)
    assert optimizer.result().success and (x - 1).abs().max() < 1e-5
    assert torch.equal(frozen, start(2)) and torch.equal(unused, start(2))
    frozen.requires_grad_()
    optimizer.step(closure)
    assert (frozen - 1).abs().max() < 1e-5


def test_complex_and_non_contiguous_parameters_beside_real_ones():
    z = torch.zeros(2, 3, dtype=torch.complex128).T.requires_grad_()
    x = torch.zeros(2, 3, dtype=torch.float64).T.requires_grad_()
    target = torch.arange(6.0).reshape(3, 2)
    optimizer = LMBroyden([z, x], max_iter=100)

    def loss():
        return ((z.conj() - target * (1 + 2j)).abs() ** 2).sum() + ((x - target) ** 2).sum()

    optimizer.step(Closure(optimizer, loss))
    assert (z - target * (1 - 2j)).abs().max() < 1e-6 and (x - target).abs().max() < 1e-6


def test_sparse_gradients():
    table = torch.nn.Embedding.from_pretrained(torch.ones(5, 2).double(), freeze=False, sparse=True)
    optimizer, rows = LMBroyden(table.parameters()), torch.tensor([1, 3, 3])
    optimizer.step(Closure(optimizer, lambda: ((table(rows) - rows[:, None] * 2) ** 2).sum()))
    np.testing.assert_allclose(table.weight[:, 0].tolist(), [1, 2, 1, 6, 1], rtol=1e-6)


@pytest.mark.parametrize("dtypes", [DTYPES, DTYPES[::-1], [torch.complex64, torch.complex128]])
def test_parameters_cast_after_the_optimizer_was_made(dtypes):
    x = torch.zeros(4, dtype=dtypes[0], requires_grad=True)
    optimizer = LMBroyden([x], max_iter=2, bounds=iter([(-5, 5)]), rtol=1e-8)
    closure = Closure(optimizer, lambda: torch.cosh((x - torch.arange(1, 5)).abs()).sum())
    optimizer.step(closure)
    x.data, x.grad = x.data.to(dtypes[1]), None  # as `Module.to` does
    optimizer.param_groups[0]["max_iter"] = 100
    optimizer.step(closure)
    assert optimizer.result().x.dtype == x.real.dtype and x.dtype == dtypes[1]
    assert (x - torch.arange(1, 5)).abs().max() < 100 * torch.finfo(x.dtype).eps ** 0.6


def test_a_change_of_history_size_or_of_the_parameters_is_seen():
    x, optimizer, closure = on_valley(history_size=10)
    optimizer.step(closure)
    optimizer.param_groups[0]["history_size"] = 2
    optimizer.step(closure)
    assert optimizer.result().history.pairs.max() == 2
    with torch.no_grad():
        x.fill_(1.0)
    assert optimizer.step(closure) == 0 and (x == 1).all()


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_closure_that_raises_costs_nothing(error):
    x, optimizer, closure = on_valley(max_iter=100, max_eval=AMPLE)

    def failing(allowed):
        if len(closure.points) == allowed:
            raise error
        return closure()

    for allowed in range(6):
        closure.points.clear()
        with pytest.raises(error):
            optimizer.step(functools.partial(failing, allowed))
        accepted = [valley(start()).item(), *optimizer.result().history.fun]
        assert valley(x).item() == accepted[-1] and optimizer.reason == "unfinished"
    _, unbroken, closure = on_valley(max_iter=len(accepted) - 1, max_eval=AMPLE)
    unbroken.step(closure)
    assert accepted[1:] == unbroken.result().history.fun.tolist()


def test_nan_outside_the_domain_is_backed_away_from():
    x = torch.tensor([0.5, 0.25], dtype=torch.float64, requires_grad=True)
    optimizer = LMBroyden([x], max_iter=200, line_search=lmbroyden.LineSearch(first_step=10))
    closure = Closure(optimizer, lambda: (50 * x - x.log()).sum())
    optimizer.step(closure)
    assert torch.stack(closure.points).min() < 0 and (x - 0.02).abs().max() < 1e-7


@pytest.mark.parametrize("sound_calls", [0, 1, 4])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_training_goes_on_after_a_step_that_met_only_non_finite_losses(sound_calls, bad):
    x, optimizer, closure = on_valley(max_iter=5, max_eval=AMPLE)
    optimizer.step(closure)
    before = valley(x).item()
    spoiled = Closure(optimizer, lambda: valley(x) * (bad if spoiled.points[sound_calls:] else 1))
    optimizer.step(spoiled)
    after = valley(x).item()
    assert after <= before and not optimizer.result().success
    optimizer.step(closure)
    assert valley(x).item() < after and optimizer.reason == "maxiter"


def test_no_pair_spans_two_objectives():
    """Shifting a quadratic keeps its Hessian, so every true pair has y = 3 s."""
    ratios = []

    def policy(pair):
        ratios.append(pair.yHy * pair.sBs / pair.sy**2)
        return 0.0

    x, generator = start(), seeded(0)
    optimizer = LMBroyden([x], max_iter=1, phi_policy=policy, initial=5.0, history_size=1)
    for _ in range(8):
        center = torch.randn(10, generator=generator)
        optimizer.step(Closure(optimizer, lambda c=center: 1.5 * ((x - c) ** 2).sum()))
    assert len(ratios) >= 8
    np.testing.assert_allclose(ratios, 1, rtol=1e-9)


def test_resampled_points_keep_the_pairs_and_train():
    net, generator = network(), seeded(0)
    optimizer = LMBroyden(net.parameters(), phi_policy="ssbroyden")
    for _ in range(10):
        points = 2 * torch.rand(64, 1, generator=generator) - 1
        optimizer.step(Closure(optimizer, lambda points=points: residual(net, points)))
    assert residual(net) < 1e-3 and optimizer.result().history.pairs.max() > 20


def counts(optimizer, x):
    return optimizer.state[x]["n_iter"], optimizer.state[x]["func_evals"]


def stored_arrays(state_dict):
    return state_dict["state"][0]["run"][1]


def assert_same_run(first, second):
    """Two state dicts agree in all but the clock."""
    assert first["param_groups"] == second["param_groups"]
    first, second = dict(first["state"][0]), dict(second["state"][0])
    (text, arrays), (other_text, other_arrays) = first.pop("run"), second.pop("run")
    assert first == second
    torch.testing.assert_close(arrays, other_arrays, rtol=0, atol=0, equal_nan=True)
    clock = r'elapsed": [^,}]*'
    assert re.sub(clock, "", text) == re.sub(clock, "", other_text)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize(
    ("n", "dtype", "options"),
    [
        (2, torch.float32, {}),
        (4, torch.float64, {"phi_policy": ["sr1", 0.3], "bounds": (-2, 0.8)}),
        (4, torch.float32, {"phi_policy": lambda pair: pair.phi_sr1, "initial": [1, 2, 3, 4]}),
        (4, torch.float64, {"initial": np.eye(4) + 1, "tolerance_grad": np.float64(1e-3)}),
        (4000, torch.float64, {"phi_policy": "ssbroyden"}),
    ],
)
def test_a_state_dict_resumes_bit_for_bit_after_every_evaluation(n, dtype, options):
    options = options | {"history_size": np.int64(5), "max_eval": 2}
    x, whole, closure = on_valley(n, dtype, **options)
    code = {"phi_policy": options["phi_policy"]} if callable(options.get("phi_policy")) else {}
    y, pieces, _ = on_valley(n, dtype, **options)
    for _ in range(60 if n == 2 else 20):
        state, y = through_a_file(pieces.state_dict()), y.detach().clone().requires_grad_()
        pieces = LMBroyden([y], **code)
        pieces.load_state_dict(state)
        assert pieces.reason == whole.reason
        pieces.step(Closure(pieces, lambda y=y: valley(y)))
        whole.step(closure)
        assert torch.equal(x, y) and counts(whole, x) == counts(pieces, y)


def test_a_state_dict_is_a_snapshot_that_can_be_loaded_twice():
    x, optimizer, closure = on_valley()
    optimizer.step(closure)
    state, then, ends = optimizer.state_dict(), x.tolist(), []
    for _ in range(3):
        optimizer.step(closure)
        ends.append((x.tolist(), counts(optimizer, x)))
        x.data = torch.tensor(then, dtype=x.dtype)
        optimizer.load_state_dict(state)
    assert ends[0] == ends[1] == ends[2]


def test_a_wrong_state_dict_is_refused_and_changes_nothing():
    x, optimizer, closure = on_valley()
    optimizer.step(closure)
    good = optimizer.state_dict()
    for state, words in (
        (torch.optim.LBFGS([x]).state_dict(), "not written by lmbroyden"),
        (good | {"lmbroyden": {"version": 99}}, "version 99.*Upgrade"),
        (good | {"lmbroyden": {"version": 1}}, "damaged"),
        (LMBroyden([start(4)]).state_dict(), "other parameters"),
        (LMBroyden([x], phi_policy=lambda pair: 0).state_dict(), "pass phi_policy"),
    ):
        with pytest.raises(ValueError, match=words):
            optimizer.load_state_dict(state)
    assert torch.equal(optimizer.result().x, x)
    assert_same_run(optimizer.state_dict(), good)


def test_a_deep_copy_goes_on_alone():
    x, optimizer, closure = on_valley(bounds=(-2, 0.9))
    optimizer.step(closure)
    y, twin = copy.deepcopy((x, optimizer))
    optimizer.step(closure)
    assert not torch.equal(x, y)
    twin.step(Closure(twin, lambda: valley(y)))
    assert torch.equal(x, y)


def test_schedulers_and_hooks_work():
    _, optimizer, closure = on_valley(lr=torch.tensor(1.0))
    scheduler, steps = torch.optim.lr_scheduler.StepLR(optimizer, 1), []
    optimizer.register_step_post_hook(lambda optimizer, *_: steps.append(optimizer.reason))
    optimizer.step(closure=closure)
    scheduler.step()
    assert steps == [optimizer.reason] and optimizer.param_groups[0]["lr"] < 1


@pytest.mark.parametrize("memory", [5, 20])
@pytest.mark.parametrize("options", [{"initial": "scalar"}, {"initial": "diagonal"}])
def test_only_a_few_numbers_cross_to_the_host(memory, options, monkeypatch):
    monkeypatch.setattr("lmbroyden._vectors.tensors.NUMPY_DEVICES", ())  # as on a GPU
    crossed = []

    class Customs(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            exits = ("tolist", "item", "numpy", "cpu", "__array__", "__float__", "__bool__")
            if func.__name__ in exits:
                crossed.append(args[0].numel())
            return func(*args, **(kwargs or {}))

    _, optimizer, closure = on_valley(
        4000, torch.float32, history_size=memory, max_iter=40, max_eval=AMPLE, **options
    )
    with Customs():
        optimizer.step(closure)
    small = [count for count in crossed if count <= max(2 * memory, 8)]
    assert 40 < sum(small) <= 40 * (8 * memory + 40)
    assert max(crossed) <= (2 * memory) ** (1 if options["initial"] == "scalar" else 2)
    assert stored_arrays(optimizer.state_dict())["window.pairs"].dtype == torch.float32


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: LMBroyden([{"params": [start()]}, {"params": [start()]}]), "one parameter group"),
        (lambda: LMBroyden([start(), start(2, torch.float16)]), "use float32 or float64"),
        (lambda: LMBroyden([start(2, torch.bfloat16)]), "use float32 or float64"),
        (lambda: LMBroyden([torch.ones(2)]).step(lambda: 1.0), "No parameter requires"),
        (lambda: LMBroyden([start()], lr=-1), "lr must be"),
        (lambda: LMBroyden([start()], lr=torch.ones(2)), "lr must be"),
        (lambda: LMBroyden([start()], line_search_fn="armijo"), "line_search_fn"),
        (lambda: LMBroyden([start()], history_size=0), "history_size must be"),
        (lambda: LMBroyden([start()], max_eval=0), "max_eval must be"),
        (lambda: LMBroyden([start()], histroy_size=5), "Did you mean 'history_size'"),
        (lambda: LMBroyden([start()], bounds=[(0, 1)] * 3), "bounds has 3"),
        (lambda: LMBroyden([start()]).step(None), "needs a closure"),
        (lambda: LMBroyden([start()]).step(lambda: None), "closure returned None"),
        (lambda: LMBroyden([start()]).step(start), "closure must return one number"),
        (lambda: LMBroyden([(start() / 0).detach().requires_grad_()]).step(start), "NaN or inf"),
    ],
)
def test_refusals(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_a_missing_backward_is_not_a_success():
    x, optimizer, _ = on_valley()
    optimizer.step(lambda: valley(x))
    assert optimizer.reason == "wrong_gradient" and torch.equal(x, start())


def test_mixed_dtypes_are_never_copied_in_one_call(monkeypatch):
    """Some releases of PyTorch get that wrong on CUDA."""
    copy_all = torch._foreach_copy_

    def checked(targets, sources):
        assert len({t.dtype for t in targets}) == len({t.dtype for t in sources}) == 1
        copy_all(targets, sources)

    monkeypatch.setattr(torch, "_foreach_copy_", checked)
    u, v = (torch.zeros(3, dtype=dtype, requires_grad=True) for dtype in DTYPES)
    optimizer = LMBroyden([u, v])
    optimizer.step(Closure(optimizer, lambda: ((u - 1) ** 2).sum() + ((v - 2) ** 2).sum()))
    assert torch.cat([u, v]).tolist() == pytest.approx([1, 1, 1, 2, 2, 2], rel=1e-5)
