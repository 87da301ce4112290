"""A `.grad` that the closure sets by hand, beside parameters that require a gradient."""

import copy

import pytest

import lmbroyden

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.usefixtures("default_device")


def model(in_place=False, **options):
    a, b, frozen = (torch.zeros(2, dtype=torch.float64) for _ in range(3))
    frozen.grad = torch.ones_like(frozen)  # left from before it was frozen
    b.grad = torch.zeros_like(b) if in_place else None
    parameters = [b, a.requires_grad_(), frozen]
    optimizer = lmbroyden.torch.LMBroyden(parameters, **options)

    def closure():
        a.grad = None
        loss = (a - 1 - frozen).cosh().sum() + (b - a - 2).cosh().sum()
        loss.backward()
        slope = (b - a - 2).sinh().detach()
        b.grad = b.grad.copy_(slope) if in_place else slope
        return loss

    return parameters, optimizer, closure


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("options", [{}, {"bounds": (-5, 5)}])
def test_it_is_a_variable_and_an_old_grad_is_not(in_place, options):
    (b, a, frozen), optimizer, closure = model(in_place, max_iter=100, **options)
    assert optimizer.step(closure) > 10 and optimizer.reason == "converged"
    assert a.tolist() == pytest.approx([1, 1], abs=1e-5)
    assert b.tolist() == pytest.approx([3, 3], abs=1e-5) and not frozen.any()


@pytest.mark.parametrize("in_place", [False, True])
def test_it_is_found_though_it_starts_at_zero_or_was_set_before(in_place):
    for start in (0, 2):
        (b, _, _), optimizer, closure = model(in_place, max_iter=100)
        b += start
        closure()
        optimizer.step(closure)
        assert b.tolist() == pytest.approx([3, 3], abs=1e-5)


def test_zeros_by_hand_leave_a_tensor_frozen():
    (_, _, frozen), optimizer, closure = model(max_iter=100)

    def padded():
        frozen.grad = torch.zeros_like(frozen)
        return closure()

    optimizer.step(padded)
    assert optimizer.reason == "converged" and len(optimizer.result().x) == 4


def test_such_a_run_resumes_bit_for_bit():
    (first, optimizer, closure), (second, twin, other) = model(max_iter=3), model(max_iter=3)
    optimizer.step(closure)
    twin.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for p, q in zip(first, second, strict=True):
        q.data.copy_(p)
    optimizer.step(closure)
    twin.step(other)
    assert twin.result().nit > 3 and torch.equal(twin.result().x, optimizer.result().x)
