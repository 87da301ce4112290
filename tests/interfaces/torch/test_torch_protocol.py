"""`LMBroyden` does what PyTorch and its users expect of any `torch.optim.Optimizer`."""

import copy
import json
import math
import pickle
import time
import tracemalloc
from unittest import mock

import numpy as np
import pytest

import lmbroyden
from tests.interfaces.torch.test_torch import (
    AMPLE,
    Closure,
    LMBroyden,
    assert_same_run,
    counts,
    network,
    on_valley,
    residual,
    seeded,
    start,
    stop,
    stored_arrays,
    through_a_file,
    torch,
    valley,
)

dcp = pytest.importorskip("torch.distributed.checkpoint")
dcp_state = pytest.importorskip("torch.distributed.checkpoint.state_dict")
pytestmark = pytest.mark.usefixtures("default_device")


# Before the first step.


def test_the_constructor_builds_no_run():
    x = torch.zeros(100_000, dtype=torch.float64, requires_grad=True)
    LMBroyden([start()])  # PyTorch imports much at its first optimizer
    tracemalloc.start()
    optimizer = LMBroyden([x])
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert not optimizer.state and kept < x.nbytes / 4 and peak < 4 * x.nbytes


def test_its_members_answer_before_the_first_step():
    x, optimizer, _ = on_valley(bounds=(-2, 0.5))
    result = optimizer.result()
    assert optimizer.reason == result.reason == "unfinished"
    assert optimizer.message == result.message
    assert result.nfev == 0 and torch.equal(result.x, x.clamp(max=0.5))
    twin = LMBroyden([x])
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    twin.step(Closure(twin, lambda: valley(x)))
    assert x.max() <= 0.5 and not optimizer.state


@pytest.mark.parametrize("run_first", [True, False])
@pytest.mark.parametrize("bounds", [None, (-5, 5)])
def test_a_lazy_module(run_first, bounds):
    model, points = torch.nn.LazyLinear(1), torch.eye(3)
    optimizer = LMBroyden(model.parameters(), bounds=bounds)
    optimizer.load_state_dict(optimizer.state_dict())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        if run_first:
            model(points)
        optimizer.step(closure_of(optimizer, lambda: ((model(points) - 1) ** 2).sum()))
    assert (model(points) - 1).abs().max() < 1e-4


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return closure


@pytest.mark.parametrize("options", [{"phi_policy": "bfsg"}, {"rtol": 2}, {"callback": 1}])
def test_a_bad_option_is_refused_at_once_though_the_parameters_are_not_ready(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        LMBroyden(torch.nn.LazyLinear(1).parameters(), **options)


def test_a_model_that_is_thawed_later():
    x, frozen = (start(2).requires_grad_(False) for _ in range(2))
    optimizer = LMBroyden([frozen, x], max_iter=200, bounds=[(-2, 0.5), (-2, 2)])
    x.requires_grad_()
    optimizer.step(Closure(optimizer, lambda: valley(x) + valley(frozen)))
    np.testing.assert_allclose(x.tolist(), [0.5, 0.25], atol=1e-6)


# Which tensors are the variables.


def by_hand(x):
    def closure():
        x.grad = torch.sinh(x - 1)
        return torch.cosh(x - 1).sum()

    return closure


@pytest.mark.parametrize("numpy_devices", [("cpu",), ()])
def test_gradients_set_by_hand_in_and_out_of_inference_mode(numpy_devices, monkeypatch):
    monkeypatch.setattr("lmbroyden._vectors.tensors.NUMPY_DEVICES", numpy_devices)
    x = torch.arange(3.0).double() * 2
    with torch.inference_mode():
        optimizer = LMBroyden([x], max_iter=3)
        optimizer.step(by_hand(x))
    for _ in range(10):
        optimizer.step(by_hand(x))
    assert (x - 1).abs().max() < 1e-6


def test_a_frozen_parameter_stays_whatever_its_grad():
    x, frozen = start(2), start(2).requires_grad_(False)
    frozen.grad = torch.ones_like(frozen)
    LMBroyden([frozen, x]).step(by_hand(x))
    assert torch.equal(frozen, start(2)) and (x - 1).abs().max() < 1e-5


@pytest.mark.parametrize("stepped", [False, True])
def test_a_parameter_replaced_in_the_group(stepped):
    _, optimizer, closure = on_valley()
    if stepped:
        optimizer.step(closure)
    new = optimizer.param_groups[0]["params"][0] = start()
    optimizer.param_groups[0]["max_iter"] = 500
    optimizer.step(Closure(optimizer, lambda: valley(new)))
    assert (new - 1).abs().max() < 1e-5 and list(optimizer.state_dict()["state"]) == [0]


def test_a_closure_may_give_a_parameter_other_storage():
    x, optimizer, closure = on_valley(max_iter=500)

    def moving():
        x.data = x.data.clone()
        return closure()

    optimizer.step(moving)
    assert (x - 1).abs().max() < 1e-5


def test_a_gradient_with_a_graph():
    x = start(2)
    optimizer = LMBroyden([x], max_iter=200)

    def closure():
        loss = valley(x)
        (x.grad,) = torch.autograd.grad(loss, x, create_graph=True)
        return loss

    optimizer.step(closure)
    assert (x - 1).abs().max() < 1e-5


@pytest.mark.parametrize("order", [1, -1])
def test_mixed_dtypes(order):
    w, c = torch.zeros(3, dtype=torch.float64, requires_grad=True), torch.zeros(2).requires_grad_()
    optimizer = LMBroyden([w, c][::order], max_iter=4)
    closure = Closure(optimizer, lambda: valley(1.1 * torch.cat([w, c.double()])))
    for _ in range(40):
        optimizer.step(closure)
        optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        assert torch.equal(optimizer.result().x, torch.cat([w, c.double()][::order]))
    assert optimizer.result().success and c.grad.dtype == c.dtype == torch.float32
    assert (1.1 * w - 1).abs().max() < 1e-6 and (1.1 * c - 1).abs().max() < 1e-6


def test_mixed_dtypes_keep_within_bounds_that_only_one_can_hold():
    w, c = torch.zeros(1, dtype=torch.float64, requires_grad=True), torch.zeros(1).requires_grad_()
    optimizer = LMBroyden([c, w], bounds=(-1, 0.1))
    optimizer.step(closure := Closure(optimizer, lambda: ((w - 1) ** 2 + (c - 2) ** 2).sum()))
    assert 0.1 - 1e-8 < max(point.item() for point in closure.points) == c.item() <= 0.1 == w.item()
    assert optimizer.result().success and optimizer.result().active_mask.tolist() == [1, 1]


# A step.


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 500},
        {"max_iter": 500, "bounds": (-2, 0.5)},
        {"max_iter": 3},
        {"max_eval": 2, "line_search": lmbroyden.LineSearch(c2=0.01)},
        {"callback": stop},
    ],
)
def test_grad_belongs_to_the_parameters_when_a_step_ends(dtype, options):
    x, optimizer, closure = on_valley(4, dtype, **options)
    for _ in range(6):
        optimizer.step(closure)
        assert torch.equal(x.grad, *torch.autograd.grad(valley(x), x))
    assert len(closure.points) == optimizer.result().nfev


def test_grad_is_put_back_after_an_error_and_an_unused_parameter_gets_none():
    x, unused = start(), start()
    optimizer = LMBroyden([x, unused])
    closure = Closure(optimizer, lambda: valley(x) if len(closure.points) < 5 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(closure)
    assert torch.equal(x.grad, *torch.autograd.grad(valley(x), x)) and unused.grad is None


@pytest.mark.parametrize("seed", range(4))
def test_noise_never_leaves_a_step_above_its_start(seed):
    target = torch.randn(30, generator=seeded(seed))
    x, weights = torch.zeros(30, requires_grad=True), torch.logspace(0, 3, 30)
    optimizer = LMBroyden([x], max_iter=1, tolerance_grad=0, history_size=3, initial="scalar")
    closure = Closure(optimizer, lambda: (weights * (x * x - 2 * x * target)).sum())
    losses = [optimizer.step(closure).item() for _ in range(250)]
    assert (np.diff(losses) <= 0).all() and (x - target).abs().max() < 0.1


def test_max_time_counts_the_callback():
    _, optimizer, closure = on_valley(max_time=0.2, callback=lambda x: time.sleep(0.2))
    optimizer.step(closure)
    assert optimizer.reason == "max_time" and optimizer.result().nit <= 1


@pytest.mark.parametrize("option", [{"rtol": 1e-2}, {"ftol": 1e-2}])
def test_rtol_and_ftol_are_those_of_minimize(option):
    def fun(x):
        return valley(x.requires_grad_()).item(), *torch.autograd.grad(valley(x), x)

    _, optimizer, closure = on_valley(max_iter=500, **option)
    optimizer.step(closure)
    expected = lmbroyden.minimize(fun, start().detach(), memory=100, **option)
    assert (optimizer.result().nit, optimizer.message) == (expected.nit, expected.message)


def test_tolerance_change_ends_a_step_that_barely_moves_the_parameters():
    x, optimizer, _ = on_valley(max_iter=500, tolerance_change=1e-2, callback=(path := []).append)
    optimizer.step(Closure(optimizer, lambda: 1e20 * valley(x)))
    moves = torch.stack([start(), *path]).diff(dim=0).abs().amax(dim=1)
    assert optimizer.reason == "ftol" and moves[-1] <= 1e-2 < moves[:-1].min()


def test_a_lower_max_iter_in_the_group_leaves_max_eval_alone():
    x = start(2)
    optimizer = LMBroyden([{"params": [x], "max_iter": 3}])
    optimizer.step(closure := Closure(optimizer, lambda: valley(x)))
    optimizer.param_groups[0]["max_iter"] = 2
    optimizer.step(closure)
    assert optimizer.state[x]["n_iter"] == 5


def test_a_step_that_cannot_move_counts_as_one_iteration_as_in_lbfgs():
    x, optimizer, closure = on_valley(max_iter=500)
    optimizer.step(closure)
    for idle in (1, 2):
        optimizer.load_state_dict(optimizer.state_dict())
        optimizer.step(closure)
        assert optimizer.state[x]["n_iter"] == optimizer.result().nit + idle


def test_any_history_size_is_taken():
    x, optimizer, closure = on_valley(2, history_size=50_000)
    for _ in range(2):
        optimizer.step(closure)
    assert optimizer.param_groups[0]["history_size"] == 50_000 and counts(optimizer, x)[0] > 20


def test_under_autocast_the_model_sees_each_new_point(device):
    model, points = network(torch.float32), torch.linspace(-1, 1, 32)[:, None]
    optimizer = LMBroyden(model.parameters(), max_iter=50)
    closure = Closure(optimizer, lambda: ((model(points).float() - 2 * points) ** 2).mean())
    with torch.autocast(device):
        first = optimizer.step(closure)
        assert closure().item() == optimizer.result().fun < first / 100


@pytest.mark.parametrize("storage", ["window", "compressed"])
@pytest.mark.parametrize("as_on_a_device", [False, True])
def test_autocast_leaves_the_products_of_the_solver_alone(
    storage, as_on_a_device, device, monkeypatch
):
    """PyTorch makes the sweeps on a device. On the CPU they run on NumPy's memory."""
    if as_on_a_device:
        monkeypatch.setattr("lmbroyden._vectors.tensors.NUMPY_DEVICES", ())

    def train():
        x = torch.linspace(-1, 2, 20_000).requires_grad_()
        weights = torch.logspace(0, 2, len(x))
        optimizer = LMBroyden([x], storage=storage, history_size=3, max_iter=12)
        optimizer.step(Closure(optimizer, lambda: (weights * x**2).sum()))
        return x

    with mock.patch("torch.mv", wraps=torch.mv) as mv, torch.autocast(device):
        x = train()
    assert torch.equal(x, train())
    assert mv.called == (as_on_a_device or device != "cpu")
    assert all("out" in call.kwargs for call in mv.call_args_list)  # as CUDA needs


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")  # Dynamo's
def test_compile_traces_the_loss_and_not_the_solver():
    x, optimizer, _ = on_valley(2, max_iter=200)
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    loss = torch.compile(valley, backend=backend)
    closure = Closure(optimizer, lambda: loss(x))
    torch.compile(lambda: optimizer.step(closure), backend=backend)()
    assert len(graphs) == 1 and (x - 1).abs().max() < 1e-5


# The state.


@pytest.mark.parametrize("clear", [lambda o, x: o.state.clear(), lambda o, x: o.state[x].clear()])
def test_clearing_the_state_begins_a_new_run(clear):
    x, optimizer, closure = on_valley(max_iter=3, max_eval=AMPLE)
    optimizer.step(closure)
    clear(optimizer, x)
    assert optimizer.reason == "unfinished"
    y = x.detach().clone().requires_grad_()
    fresh = LMBroyden([y], max_iter=3, max_eval=AMPLE)
    optimizer.step(closure)
    fresh.step(Closure(fresh, lambda: valley(y)))
    assert torch.equal(x, y) and counts(optimizer, x) == counts(fresh, y)


def test_a_copy_of_the_state_rolls_the_run_back():
    x, optimizer, closure = on_valley(phi_policy=lambda pair: 0.25)
    optimizer.step(closure)
    kept, then = copy.deepcopy(optimizer.state[x]), x.detach().clone()
    optimizer.step(closure)
    end, x.data, optimizer.state[x] = x.tolist(), then, kept
    optimizer.step(closure)
    assert x.tolist() == end


def test_a_step_does_not_serialise_the_run():
    _, optimizer, closure = on_valley()
    with mock.patch("lmbroyden._stored.state.collect") as collect:
        optimizer.step(closure)
    assert not collect.called


@pytest.mark.parametrize("steps", [0, 1])
def test_a_pickle_goes_on_alone(steps):
    x, optimizer, closure = on_valley(bounds=(-2, 0.9))
    for _ in range(steps):
        optimizer.step(closure)
    y, twin = pickle.loads(pickle.dumps((x, optimizer)))
    optimizer.step(closure)
    twin.step(Closure(twin, lambda: valley(y)))
    assert torch.equal(x, y) and y.max() <= 0.9


def test_hooks_see_the_whole_state_dict_and_other_values_stay():
    x, optimizer, closure = on_valley()
    optimizer.step(closure)
    optimizer.state["epoch"], optimizer.state[x]["note"] = 7, 8
    plain, seen = optimizer.state_dict(), []
    assert plain.keys() == {"state", "param_groups"}
    optimizer.register_state_dict_post_hook(lambda _, d: {"inner": through_a_file(d)}, prepend=True)
    twin = LMBroyden([x])
    twin.register_load_state_dict_pre_hook(lambda _, wrapped: wrapped["inner"])
    twin.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.result().nit))
    twin.load_state_dict(optimizer.state_dict())
    assert_same_run(twin.state_dict(), plain)
    assert seen == [20] and (twin.state["epoch"], twin.state[x]["note"]) == (7, 8)


def test_a_state_dict_holds_only_the_pairs_in_use():
    x, optimizer, closure = on_valley(2000, max_iter=2)
    optimizer.step(closure)
    arrays = stored_arrays(optimizer.state_dict()).values()
    assert sum(array.untyped_storage().nbytes() for array in arrays) < 20 * x.nbytes


def test_a_state_dict_with_an_empty_state_resets():
    _, optimizer, closure = on_valley()
    optimizer.step(closure)
    optimizer.load_state_dict(optimizer.state_dict() | {"state": {}})
    assert optimizer.result().nfev == 0


@pytest.mark.parametrize("change", ["history_size", "clear", "thaw"])
def test_loaded_options_outlive_the_loaded_run(change):
    x, frozen = start(), start(2).requires_grad_(False)
    source = LMBroyden([frozen, x], bounds=(-2, 0.5), phi_policy=0.25, max_step=0.125)
    source.step(Closure(source, lambda: valley(x)))
    optimizer = LMBroyden([frozen, x])
    optimizer.load_state_dict(through_a_file(source.state_dict()))
    if change == "history_size":
        optimizer.param_groups[0]["history_size"] = 3
    elif change == "clear":
        optimizer.state.clear()
    else:
        frozen.requires_grad_()
    x.data, points = torch.zeros_like(x), []
    optimizer.step(Closure(optimizer, lambda: points.append(x.tolist()) or valley(x)))
    result = optimizer.result()
    assert result.nit <= 20 and result.history.phi[-1] == 0.25
    assert np.max(points) == 0.5 and np.abs(points[1]).max() <= 0.125


def damaged_copies(good):
    """One for each stored value, with that value spoiled."""
    (group,), entry = good["param_groups"], good["state"][0]
    text, arrays = entry["run"]
    scalars = json.loads(text)
    runs = [None, text, (text,), ("{", arrays), ("[]", arrays), (text, {})]
    present = [key for key, value in scalars.items() if value is not None]
    runs += [(json.dumps(scalars | {key: {"a": 1}}), arrays) for key in present]
    runs += [(text, arrays | {key: bad}) for key in arrays for bad in ("a", torch.ones(1, 1, 1))]
    for run in runs:
        yield good | {"state": {0: entry | {"run": run}}}
    for bad in (-1, "a", math.nan):
        for key in ("n_iter", "func_evals"):
            yield good | {"state": {0: entry | {key: bad}}}
        for key in group:
            if not (key.startswith("tolerance") and bad == -1):
                yield good | {"param_groups": [group | {key: bad}]}
    yield from (good | {key: bad} for key in good for bad in (None, [], {0: 1}))
    yield good | {"state": {0: {"n_iter": 1}}}
    yield good | {"param_groups": [group | {"params": [0, 1]}]}


def test_a_stored_value_of_the_wrong_type_or_range_is_refused_and_changes_nothing():
    _, source, closure = on_valley(bounds=(-2, 0.9), max_iter=5)
    source.step(closure)
    x, optimizer, closure = on_valley()
    optimizer.step(closure)
    before = optimizer.state_dict()
    for damaged in damaged_copies(source.state_dict()):
        with pytest.raises(ValueError):
            optimizer.load_state_dict(damaged)
    assert_same_run(optimizer.state_dict(), before)
    optimizer.param_groups[0].update(history_size=7, max_iter=500)
    optimizer.step(closure)
    assert (x - 1).abs().max() < 1e-5


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("route", ["by name", "as an object", "full"])
def test_a_distributed_checkpoint_resumes_a_new_optimizer_bit_for_bit(route, tmp_path):
    def make(**options):
        net = network(torch.float32)
        net[0].weight.requires_grad_(False)
        optimizer = LMBroyden(net.parameters(), **options)
        return net, optimizer, Closure(optimizer, lambda: residual(net))

    def parts(net, optimizer):
        if route == "as an object":
            return {"model": net, "optimizer": optimizer}
        return {"model": net, "optimizer": dcp_state.get_optimizer_state_dict(net, optimizer)}

    net, optimizer, closure = make(max_iter=7, phi_policy="ssbroyden", bounds=(-1, 1))
    optimizer.step(closure)
    dcp.save(parts(net, optimizer), checkpoint_id=tmp_path)
    other, twin, other_closure = make()
    dcp.load(loaded := parts(other, twin), checkpoint_id=tmp_path)
    if route != "as an object":
        options = dcp_state.StateDictOptions(full_state_dict=route == "full")
        dcp_state.set_optimizer_state_dict(other, twin, loaded["optimizer"], options=options)
    optimizer.step(closure)
    twin.step(other_closure)
    assert all(map(torch.equal, net.parameters(), other.parameters()))
    assert twin.result().nit == optimizer.result().nit > 7
