"""Runs that share one driver must not share, lose or keep anything that they should not."""

import gc
import re
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lmbroyden
from lmbroyden import Reason
from lmbroyden._interfaces.batch.members import begin_members
from lmbroyden._variables.variables import Variables
from tests.interfaces.batch.test_batch import (
    STARTS,
    B,
    Rowwise,
    alone,
    assert_each_follows_minimize,
    assert_same,
    solve,
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (-1, 1)},
        {"bounds": (STARTS - 1, STARTS + 1)},
        {"phi_policy": "sr1"},
        {"phi_policy": lambda pair: 0.5},
        {"initial": np.arange(1.0, 7)},
    ],
    ids=lambda options: " ".join(options),
)
def test_runs_that_begin_alike_share_a_driver_if_it_is_compiled(options):
    members = begin_members(*Variables.read(STARTS, batch=True), None, options, False, ())
    drivers = [problem.driver for problem in members]
    assert len(set(map(id, drivers))) == (1 if lmbroyden.backend() == "compiled" else B)
    starts = [members[i].next_x().copy() for i in reversed(range(B))]
    assert_array_equal(starts[::-1], np.clip(STARTS, *options.get("bounds", (-9, 9))))


def troubles(x, i):
    """Each kind makes its run build other parts: a measured B0, the gradient check, an escape."""
    n, kind = len(x), i % 5
    if kind == 0:
        pulls = 1e4 * np.diff(x, prepend=0, append=1)
        return pulls @ pulls / 2e4 + (x**4).sum() / 4, x**3 - np.diff(pulls)
    if kind == 1:
        return (x - 1) @ (x - 1), 2 * (x - 2)
    if kind == 2:
        return (x[0] ** 2 - 1) ** 2 + (x[1:] - 1) @ (x[1:] - 1), np.r_[
            4 * x[0] * (x[0] ** 2 - 1), 2 * (x[1:] - 1)
        ]
    if kind == 3:
        return np.abs(x - np.arange(n)).sum(), np.sign(x - np.arange(n))
    return -x.sum(), -np.ones(n)


@pytest.mark.parametrize("bounds", [None, (-3, None)])
def test_what_a_run_builds_later_is_its_own(bounds):
    x0 = np.random.default_rng(0).uniform(0, 1, (10, 200))
    x0[:, 0] = 0
    batch = assert_each_follows_minimize(troubles, x0, bounds=bounds, maxiter=150)
    assert batch[0].measurement["in_use"] and not batch[2].measurement["in_use"]
    assert batch.reason[1] is Reason.WRONG_GRADIENT and batch.reason[4] is Reason.UNBOUNDED
    assert abs(batch.x[2, 0]) > 0.99


def test_results_outlive_the_driver():
    low, high = STARTS - 0.5, STARTS + 0.6
    batch = solve(bounds=(low, high), phi_policy="sr1")
    solve(x0=STARTS + 1)
    for i in (3, 0, 4):
        assert_same(batch[i], alone(i, bounds=(low[i], high[i]), phi_policy="sr1")[0])


class Owner:
    """Keeps its batch, which keeps it: through the `aux` of each run."""

    def __init__(self):
        objective = Rowwise()

        def fun(X, indices):
            f, G = objective(X, indices)
            gc.collect(0)
            return (f, self), G

        self.batch = solve(fun)


def test_a_batch_in_a_cycle_is_collected():
    owner = weakref.ref(Owner())
    gc.collect()
    assert owner() is None


def test_every_reference_is_given_back():
    def policy(pair):
        return 0.25

    watched = policy, Reason.CONVERGED, Reason.MAXITER
    solve(phi_policy=policy)
    gc.collect()
    before = list(map(sys.getrefcount, watched))
    for maxiter in (3, 1000):
        assert solve(phi_policy=policy, maxiter=maxiter)[1].nit > 2
    gc.collect()
    assert list(map(sys.getrefcount, watched)) == before


def test_no_part_has_a_reference_that_the_collector_does_not_see():
    """`records.pyx` finds references as the collector does, from which Cython hides some types."""
    hidden = re.compile(r"^ +cdef (public |readonly )?(str|bytes|bytearray|\w+\[:)[^(]*$", re.M)
    given = {"bounds": (-1, 1), "phi_policy": "sr1"}
    waiting = [begin_members(*Variables.read(STARTS, batch=True), None, given, False, ())[0]]
    seen, declarations = set(), set()
    while waiting:
        part = waiting.pop()
        if type(part).__module__.startswith("lmbroyden._") and id(part) not in seen:
            seen.add(id(part))
            waiting += [*gc.get_referents(part), *getattr(part, "__dict__", {}).values()]
            module = Path(*type(part).__module__.split(".")[1:]).with_suffix(".pxd")
            declarations.add(Path(lmbroyden.__file__).parent / module)
    texts = [path.read_text() for path in declarations if path.exists()]
    assert hidden.search("    cdef public str name") and len(texts) > 12
    assert not any(map(hidden.search, texts))
