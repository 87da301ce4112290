"""Turn each stopping rule off in turn, and count what changes.

    python -m scripts.ablate_stopping [--rules NAME ...] [--sample 40] [--write]

A rule is a method of `lmbroyden._termination`, and it is off when it
always gives the answer that `RULES` lists. A first pass notes the cases in which it gave another.
Only those can change, so only those are run again, or a sample of them. The cases are the tuning
half of the posed problems, small CUTEst problems, NIST's fits, and tests/termination.
"""

from __future__ import annotations

import argparse
import functools
import importlib
import math
import pkgutil
import random
import signal
import sys
from collections.abc import Callable
from importlib import machinery
from pathlib import Path
from typing import Any, NamedTuple

from scripts.benchmark import environment
from scripts.benchmark.markdown import number, paragraph, table

ROOT = Path(__file__).parents[1]
CUTEST_SIZE = 12
MAX_CALLS = 3000
SECONDS = 3
"""A run that a missing rule has made endless is cut off after this long."""

RULES: dict[str, Any] = {
    "CurvatureTest._shows_saddle": False,
    "CurvatureTest._needs_more": False,
    "CurvatureTest._resize": False,
    "CurvatureTest._has_slope": False,
    "CurvatureTest.is_unresolved": False,
    "CurvatureTest.stranded": None,
    "Stationarity.shrink_sizes": False,
    "Stationarity.is_solved_already": False,
    "Criteria.widen_sizes": False,
    "Criteria._would_meet_valley": False,
    "Criteria.is_stopped_by_rounding": False,
    "Criteria.has_vanished": False,
    "Criteria.is_on_slope": False,
    "Criteria.is_far_out": False,
    "Criteria.is_noise_harmful": False,
    "ConvergenceCheck._has_settled": False,
    "GradientCheck.gradient_is_noise": False,
    "GradientCheck.gradient_is_wrong": False,
    "Termination.after_overshoot": None,
    "Termination.is_overturned": False,
    "Progress.crosses_kinks": False,
    "Progress.has_turned_rough": False,
    "Progress.is_flat": False,
    "Progress.is_idle": False,
    "Estimates.may_be_a_dip": False,
}


class Outcome(NamedTuple):
    right: bool
    """Whether the point and the verdict on it both are."""
    calls: float = math.nan


Suite = dict[str, Callable[[], Outcome]]


class SourceOnly:
    """Imports lmbroyden uncompiled, since the methods of a compiled class cannot be replaced."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        if not name.startswith("lmbroyden."):
            return None
        spec = machinery.FileFinder(path[0], (machinery.SourceFileLoader, [".py"])).find_spec(name)
        if spec is None:
            raise ModuleNotFoundError(name, name=name)
        return spec


class Switchboard:
    """Stands between each rule and its callers."""

    def __init__(self, rules: list[str]) -> None:
        self.off: str | None = None
        self.fired: set[str] = set()
        package = importlib.import_module("lmbroyden._termination")
        names = [f"_termination.{each.name}" for each in pkgutil.iter_modules(package.__path__)]
        members: dict[str, Any] = {}
        for name in [*names, "_solver.estimates"]:
            members |= vars(importlib.import_module(f"lmbroyden.{name}"))
        for rule in rules:
            owner, method = rule.split(".")
            setattr(members[owner], method, self._switched(rule, getattr(members[owner], method)))

    def _switched(self, rule: str, method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*args: Any) -> Any:
            if self.off == rule:
                return RULES[rule]
            answer = method(*args)
            if answer is not None if RULES[rule] is None else answer != RULES[rule]:
                self.fired.add(rule)
            return answer

        return call


def posed_suite() -> Suite:
    from problems import posed

    def run(case: posed.Case) -> Outcome:
        outcome = case.run(posed.ours)
        return Outcome(outcome.right and outcome.success, outcome.calls)

    return {case.name: functools.partial(run, case) for case in posed.cases("tuning")}


def cutest_suite() -> Suite:
    """The tuning half of those in NumPy. A run is right if it succeeds and no restart lowers f."""
    from problems import cutest
    from problems.problem import Problem
    from scripts.benchmark import runs
    from scripts.benchmark.catalogue import half
    from scripts.benchmark.referee import Budget

    def run(problem: Problem) -> Outcome:
        protocol = runs.Protocol("own", Budget(MAX_CALLS, math.inf))
        row = runs.run(problem, "lmbroyden", protocol)
        return Outcome(row.outcome == "true success", row.evaluations)

    def load(name: str) -> Problem:
        try:
            return cutest.load(name, CUTEST_SIZE)
        except ValueError:  # its size is fixed
            return cutest.load(name)

    names = [name for name in cutest.names() if half(name) == "tuning"]
    return {name: functools.partial(run, load(name)) for name in names}


def nist_suite() -> Suite:
    import lmbroyden
    from problems import nist

    def run(name: str) -> Outcome:
        data, x0 = nist.datasets()[name.rpartition("-")[0]], nist.load(name).x0
        result = lmbroyden.minimize(data.fun, x0, maxfun=MAX_CALLS)
        return Outcome(result.success and data.right(result.x), result.nfev)

    return {name: functools.partial(run, name) for name in nist.names()}


class WithTests:
    """A pytest plugin that hands the collected tests to `work`, as a suite."""

    def __init__(self, work: Callable[[Suite], None]) -> None:
        self._work, self._passed = work, True

    def pytest_runtest_logreport(self, report: Any) -> None:
        self._passed &= not report.failed

    def pytest_runtestloop(self, session: Any) -> bool:
        def run(item: Any) -> Outcome:
            self._passed = True
            item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
            return Outcome(self._passed)

        self._work({item.name: functools.partial(run, item) for item in session.items})
        return True


def within_time(run: Callable[[], Outcome]) -> Outcome:
    """A run that is cut off has gone wrong."""

    def interrupt(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, interrupt)
    signal.alarm(SECONDS)
    try:
        return run()
    except TimeoutError:
        return Outcome(False)
    finally:
        signal.alarm(0)


class Effect(NamedTuple):
    """What turning one rule off does to one suite."""

    acts: int
    tried: int
    wrong: int
    right: int
    calls: float


def ablate(suite: Suite, board: Switchboard, rules: list[str], sample: int) -> dict[str, Effect]:
    baseline, fired = {}, {}
    for name, run in suite.items():
        board.off, board.fired = None, set()
        baseline[name], fired[name] = run(), board.fired
    effects = {}
    for board.off in rules:
        names = [name for name in suite if board.off in fired[name]]
        tried = random.Random(0).sample(names, min(sample, len(names)))
        lost, won, logs = [], 0, []
        for name in tried:
            before, after = baseline[name], within_time(suite[name])
            lost += [name] * (before.right > after.right)
            won += after.right > before.right
            if before.right and after.right:
                logs.append(math.log(after.calls / before.calls))
        calls = math.exp(sum(logs) / len(logs)) if logs else math.nan
        effects[board.off] = Effect(len(names), len(tried), len(lost), won, calls)
        print(board.off, effects[board.off], *lost[:4], file=sys.stderr, flush=True)
    return effects


def report(suites: dict[str, dict[str, Effect]], sample: int, release: str) -> str:
    legend = (
        f"Measured by `python -m scripts.ablate_stopping --sample {sample} --write`, with "
        f"{release}. Each rule is a method of the stopping test. Of the cases in which it acts, "
        f"up to {sample} are run again without it. A rule earns its place if some then go wrong, "
        "or take more calls. Calls are those without the rule over those with it, where both runs "
        "are right. A table leaves out the rules that never act on its cases."
    )
    header = ["Rule", "Acts in", "Run without it", "Then go wrong", "Then come right", "Calls"]
    parts = ["# What each stopping rule is worth", paragraph(legend)]
    for title, effects in suites.items():
        acting = {rule: effect for rule, effect in effects.items() if effect.acts}
        rows = [[f"`{rule}`", *each[:-1], number(each.calls)] for rule, each in acting.items()]
        parts += [f"## {title}", table(header, rows)]
    return "\n\n".join(parts) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES), metavar="NAME")
    parser.add_argument("--sample", type=int, default=40, help="the most cases to run again")
    parser.add_argument("--write", action="store_true", help="write results/stopping-rules.md")
    given = parser.parse_args()
    sys.meta_path.insert(0, SourceOnly)
    import pytest

    board, suites = Switchboard(given.rules), {}

    def measure(title: str, suite: Suite) -> None:
        suites[f"{len(suite):,} {title}"] = ablate(suite, board, given.rules, given.sample)

    measure("badly posed problems", posed_suite())
    measure("CUTEst problems", cutest_suite())
    measure("of NIST's fits", nist_suite())
    files = [str(path) for path in (ROOT / "tests" / "termination").glob("test_*.py")]
    options = ["-p", "no:terminal", "-p", "no:cacheprovider", "-o", "addopts=", "--capture=no"]
    # The hard cases run under every policy, and the default stands for them all.
    others = "not (bfgs or dfp or sr1 or negative- or davidon or hoshino or ssbroyden or textbook)"
    plugin = WithTests(functools.partial(measure, "tests of the library"))
    pytest.main([*sorted(files), *options, "-k", others], [plugin])
    text = report(suites, given.sample, environment.release())
    print(text)
    if given.write:
        (ROOT / "results" / "stopping-rules.md").write_text(text)


if __name__ == "__main__":
    main()
