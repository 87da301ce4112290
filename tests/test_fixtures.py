"""Files in version 1 of the stored format must load for good. Never write them again.

Both hold Rosenbrock's function from (-1.2, 1) with x1 <= 0.5, in the middle of a line search.
"""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import lmbroyden

FIXTURES = Path(__file__).parent / "fixtures"
SOLUTION = [0.5, 0.25]


def test_a_version_1_checkpoint_finishes():
    optimizer = lmbroyden.Optimizer.load(FIXTURES / "checkpoint-v1.npz")
    stored = optimizer.result()
    assert not optimizer.done and stored.nit > 6 and stored.hess.npairs > 0
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(rosen(x), rosen_der(x))
    result = optimizer.result()
    assert result.success and result.active_mask.tolist() == [1, 0]
    assert result.history.fun[: stored.nit].tolist() == stored.history.fun.tolist()
    assert_allclose(result.x, SOLUTION, rtol=1e-6)


def test_a_version_1_state_dict_finishes():
    torch = pytest.importorskip("torch")
    stored = torch.load(FIXTURES / "state-dict-v1.pt", weights_only=True)
    x = stored["x"].requires_grad_()
    optimizer = lmbroyden.torch.LMBroyden([x])
    optimizer.load_state_dict(stored["optimizer"])
    assert optimizer.result().nit > 6 and optimizer.result().hess.npairs > 0

    def closure():
        optimizer.zero_grad()
        loss = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        loss.backward()
        return loss

    optimizer.step(closure)
    assert optimizer.result().success
    assert_allclose(x.tolist(), SOLUTION, rtol=1e-6)
