"""Time whole calls on a GPU beside their peers, and write results/gpu.md.

python -m scripts.gpu_calls                 # a minute or two. Keep the machine otherwise idle
python -m scripts.gpu_calls --only Network  # only print, and only the rows with that word
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
import torch
from torch import nn

import lmbroyden
from lmbroyden.torch import LMBroyden
from problems.everyday import Logistic
from scripts import jax_peers
from scripts.benchmark import environment
from scripts.benchmark.markdown import paragraph, table
from scripts.benchmark.stopwatch import MIN_ROUNDS, Clock
from scripts.whole_calls.race import OURS, SAME_VALUE, Calls, Ends, race

SAMPLES, ITERATIONS = 1024, 100
WIDTHS = (32, 500, 2000)
JAX_PROBLEMS = ("Rosenbrock", "Logistic", "Poisson", "1,000 decay")
"""Those of `jax_peers` on which optax does not run to its limit of steps."""

HEADER = ("Call", "Problem", "Peer", "Its time", "Our time over it", "Counts: ours, its", "Our f")
Loss = Callable[[torch.Tensor], torch.Tensor]
Measure = Callable[[], list[str]]


def network(device: str, width: int, **options: Any) -> Calls:
    """Two hidden tanh layers of that width. The peer gets the `history_size` of the options."""
    torch.manual_seed(0)
    inputs = torch.randn(SAMPLES, 2).to(device)
    targets = torch.sin(3 * inputs).prod(dim=1, keepdim=True)
    hidden = nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    model = nn.Sequential(*hidden, nn.Linear(width, 1)).to(device)
    start = nn.utils.parameters_to_vector(model.parameters()).detach()

    def loss() -> Any:
        model.zero_grad()
        (value := nn.functional.mse_loss(model(inputs), targets)).backward()
        return value

    def step(kind: Any, options: dict[str, Any], clock: Clock) -> Ends:
        nn.utils.vector_to_parameters(start.clone(), model.parameters())
        kind(model.parameters(), max_iter=ITERATIONS, **options).step(clock.objective(loss))
        return loss().item(), clock.calls

    theirs = {"line_search_fn": "strong_wolfe", "history_size": options.get("history_size", 100)}
    return {
        OURS: partial(step, LMBroyden, options),
        "`LBFGS`": partial(step, torch.optim.LBFGS, theirs),
    }


def logistic(device: str, n: int) -> Loss:
    fit = Logistic(n, correlation=0.9)
    features, labels = (torch.tensor(data, device=device) for data in (fit.features, fit.labels))
    cross_entropy = partial(nn.functional.binary_cross_entropy_with_logits, reduction="sum")
    return lambda x: cross_entropy(features @ x[:-1] + x[-1], labels)


def denoising(device: str, n: int) -> Loss:
    noise = 0.3 * np.random.default_rng(0).standard_normal(n)
    signal = torch.tensor(np.sign(np.sin(np.arange(n) / 7)) + noise, device=device)
    return lambda x: ((x - signal) ** 2).sum() / 2 + 3 * ((1 + x.diff() ** 2).sqrt() - 1).sum()


def on_tensors(device: str, make: Callable[[str, int], Loss], n: int, bounds: Any = None) -> Calls:
    """L-BFGS-B has the same loss on the device, behind copies of x and the gradient."""
    loss = make(device, n)

    def ours(clock: Clock) -> Ends:
        x0 = torch.zeros(n, dtype=torch.float64, device=device)
        return lmbroyden.minimize(clock.objective(loss), x0, bounds=bounds).fun, clock.calls

    def on_host(x: Any) -> tuple[float, Any]:
        point = torch.from_numpy(x).to(device).requires_grad_()
        (gradient,) = torch.autograd.grad(f := loss(point), point)
        return f.item(), gradient.numpy(force=True)

    def peer(clock: Clock) -> Ends:
        box, fun = bounds and scipy.optimize.Bounds(*bounds), clock.objective(on_host)
        found = scipy.optimize.minimize(fun, np.zeros(n), jac=True, method="L-BFGS-B", bounds=box)
        return found.fun, clock.calls

    return {OURS: ours, "L-BFGS-B": peer}


def _raced(make: Callable[[], Calls]) -> list[str]:
    (_, ours), (label, peer) = race(make()).items()
    end = next((side for side in ("lower", "higher") if ours[side]), "same")
    counts = int(ours["evaluations"]), int(peer["evaluations"])
    return _cells(label, (ours["seconds"], peer["seconds"]), counts, end)


def _under_jit(problem: jax_peers.Problem, dtype: str) -> list[str]:
    solvers = jax_peers.by_lmbroyden, jax_peers.by_optax
    ours, peer = (jax_peers.measure(solver, problem, dtype, 0.5) for solver in solvers)
    end = ours.verdict() + (f"; optax: {peer.verdict()}" if peer.verdict() != "right" else "")
    return _cells("optax", (ours.run_seconds, peer.run_seconds), (ours.count, peer.count), end)


def _cells(peer: str, seconds: Sequence[float], counts: Sequence[int], end: str) -> list[str]:
    ratio = f"**{seconds[0] / seconds[1]:.2f}**"
    return [peer, f"{1e3 * seconds[1]:,.1f} ms", ratio, f"{counts[0]:,}; {counts[1]:,}", end]


def rows(device: str) -> Iterator[tuple[str, str, Measure]]:
    """Each row's call and problem, and what measures the rest of it."""
    variants: list[dict[str, Any]] = [
        {},
        {"history_size": 10},
        {"phi_policy": "ssbroyden", "history_size": 20},
    ]
    for options in variants:
        call = ", ".join(["`LMBroyden`", *(f"`{k}={v!r}`" for k, v in options.items())])
        for width in WIDTHS:
            make = partial(network, device, width, **options)
            yield call, f"Network, n = {width * (width + 5) + 1:,}", partial(_raced, make)
    for name, loss, n, bounds in (
        ("Logistic fit", logistic, 50, None),
        ("Logistic fit", logistic, 1000, None),
        ("Denoising", denoising, 30_000, None),
        ("Denoising", denoising, 1_000_000, None),
        ("Bounded denoising", denoising, 100_000, (-0.8, 0.8)),
    ):
        make = partial(on_tensors, device, loss, n, bounds)
        yield "`minimize` on tensors", f"{name}, n = {n:,}", partial(_raced, make)
    for problem in jax_peers.problems():
        if problem.name.startswith(JAX_PROBLEMS):
            yield "`jax.minimize`", problem.name, partial(_under_jit, problem, "float32")


def page(cells: Sequence[list[str]]) -> str:
    facts = environment.platform_facts()
    reading = (
        "How long does one call take when the data lie on a GPU? **Our time over it** is the "
        "answer: below 1, lmbroyden is quicker than the peer that it replaces. The objectives are "
        "cheap, so that the solver's own time shows. **Our f** compares the last values, by "
        f"{SAME_VALUE:g} of the peer's. In JAX it is the verdict of [that comparison](jax.md)."
    )
    method = (
        f"Options are the defaults unless the row names one. A network has {SAMPLES:,} samples, "
        f"in float32, and the call is one `step` of up to {ITERATIONS} iterations. `LBFGS` has a "
        "strong Wolfe search, and the same `history_size`, which is 100 by default. `minimize` "
        "runs in float64 with automatic gradients. L-BFGS-B has the same loss on the GPU, and "
        f"copies x and the gradient. These solvers take turns for at least {MIN_ROUNDS} rounds, "
        "and the best round counts. In JAX each solver is compiled whole by `jit`, in float32, "
        "and the best run of half a second counts. The counts are of evaluations, but optax's "
        "are of iterations. Most of the time is spent on the host, so a ratio can change "
        "twofold with the machine. "
        f"`python -m scripts.gpu_calls` wrote this page, with {environment.release()}, PyTorch "
        f"{facts['torch']}, JAX {facts['jax']}, optax {metadata.version('optax')}, SciPy "
        f"{facts['scipy']} and Python {facts['python']}, on one {jax.devices()[0].device_kind} "
        f"beside {facts['cores']} cores of {facts['processor']}."
    )
    blocks = paragraph(reading), table(HEADER, cells), "## Method", paragraph(method)
    return "\n\n".join(("# Whole calls on a GPU", *blocks)) + "\n"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="", help="a word in the row's call or problem")
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--output", type=Path, default=environment.ROOT / "results/gpu.md")
    options = parser.parse_args(arguments)
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or JAX leaves PyTorch no memory
    jax.config.update("jax_platforms", "cuda,cpu" if options.device == "cuda" else "cpu")
    cells = []
    for call, problem, measure in rows(options.device):
        if options.only.lower() in f"{call} {problem}".lower():
            cells.append([call, problem, *measure()])
            print(*cells[-1], sep=" | ", flush=True)
    if not cells:
        parser.error(f"no row has {options.only!r} in its call or its problem")
    if not options.only and options.device == "cuda":
        options.output.write_text(page(cells), "utf-8")


if __name__ == "__main__":
    main()
