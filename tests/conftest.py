"""Says at the end what was skipped. With `--no-skips`, a missing library fails the run.

With `--device cuda`, JAX computes on the GPU, as do the tests of PyTorch that ask for a `device`.
"""

import os
import re
from collections import defaultdict

import pytest


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")
    parser.addoption("--device", choices=["cpu", "cuda"], default="cpu", help="where arrays lie")


def pytest_configure(config):
    """JAX reads these when it is imported. The first platform is its default, and must exist."""
    os.environ["JAX_PLATFORMS"] = "cuda,cpu" if config.getoption("--device") == "cuda" else "cpu"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or it leaves PyTorch no memory


@pytest.fixture(scope="session")
def device(request):
    return request.config.getoption("--device")


@pytest.fixture
def default_device(device, monkeypatch):
    """On a GPU, the test makes its tensors there, and even a short run keeps its vectors there."""
    if device == "cpu":
        yield
        return
    monkeypatch.setattr("lmbroyden._vectors.tensors.SHORT_RUNS", {})
    with pytest.importorskip("torch").device(device):
        yield


def skipped(config):
    """The test files in which something was skipped, by the reason."""
    files = defaultdict(set)
    for report in config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped", []):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        reason = re.sub(r"^could not import '(\w+).*", r"\1 is not installed", reason, flags=re.S)
        files[reason].add(report.nodeid.split("::")[0].removeprefix("tests/"))
    return files


def pytest_sessionfinish(session):
    if session.config.getoption("--no-skips") and skipped(session.config):
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


@pytest.hookimpl(wrapper=True, tryfirst=True)  # outermost, so that it follows the other summaries
def pytest_terminal_summary(terminalreporter, config):
    yield
    if not (files := skipped(config)):
        return
    refused = config.getoption("--no-skips")
    title = "skipped, which --no-skips refuses" if refused else "skipped"
    terminalreporter.section(title, red=refused, yellow=not refused)
    for reason, names in sorted(files.items()):
        terminalreporter.line(f"{reason}: in {', '.join(sorted(names))}")
    terminalreporter.line(
        "To run everything: make test-all. It installs PyTorch, JAX, ASE and the peer solvers, "
        "and needs a C compiler."
    )
