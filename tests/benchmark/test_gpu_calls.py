"""The script that times calls on a GPU, as far as a CPU can run it."""

import pytest

for library in ("torch", "optax", "optimistix"):
    pytest.importorskip(library)

from scripts import gpu_calls  # noqa: E402
from scripts.benchmark.stopwatch import Clock  # noqa: E402


@pytest.mark.parametrize(
    ("loss", "bounds"), [(gpu_calls.logistic, None), (gpu_calls.denoising, (-0.8, 0.8))]
)
def test_both_solvers_are_given_one_problem(loss, bounds):
    ours, peer = (
        call(Clock())[0] for call in gpu_calls.on_tensors("cpu", loss, 8, bounds).values()
    )
    assert ours == pytest.approx(peer, rel=1e-6)


def test_each_round_on_a_network_starts_from_the_same_weights(monkeypatch):
    monkeypatch.setattr(gpu_calls, "ITERATIONS", 3)
    for call in gpu_calls.network("cpu", 4, history_size=2).values():
        assert call(Clock()) == call(Clock())
