"""Benchmark lmbroyden against SciPy's L-BFGS-B, PyTorch's LBFGS, liblbfgs and NLopt.

With no arguments, run every suite and write the tables, figures and CSV files to results/.
With a selection, print its tables, and write files only if --out is given.

Finished runs are kept in .cache/, so a second command pays only for what is new. A change to
lmbroyden's source discards lmbroyden's runs and keeps those of the peers.

examples:
  python -m scripts.benchmark --fresh
  python -m scripts.benchmark bounded --problems 'TORSION*' HS38 --each
  python -m scripts.benchmark unconstrained --quick --half tuning --solvers scipy \\
      "lmbroyden:memory=10,initial='scalar',conjugate=False" \\
      "lmbroyden:memory=10,line_search=LineSearch(c2=0.5)"
"""

from __future__ import annotations

import argparse
import os
import sys
from contextlib import closing
from pathlib import Path

from scripts.benchmark import campaign, environment, tables
from scripts.benchmark.store import Store
from scripts.benchmark.suites import SUITES
from scripts.benchmark.workers import SetupError

NAMES = (*SUITES,)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m scripts.benchmark",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"{', '.join(NAMES)} (default: all)")
    add("--problems", nargs="+", default=[], metavar="NAME", help="names or shell patterns")
    add(
        "--solvers",
        nargs="+",
        default=[],
        metavar="SOLVER",
        help="scipy, torch, liblbfgs, nlopt or lmbroyden, each with an optional "
        "':option=value,...'; the first is the baseline",
    )
    add("--half", choices=("tuning", "held-out"), help="only this half of the problems")
    add("--quick", action="store_true", help="leave out large and slow CUTEst problems")
    add("--each", action="store_true", help="also print the evaluations on each problem")
    add("--out", type=Path, metavar="DIR", help="where to write the files")
    add("--jobs", type=int, default=2, metavar="N", help="processes (default: 2)")
    add("--fresh", action="store_true", help="measure the selection again, keeping nothing")
    return parser


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    if unknown := [name for name in args.suites if name not in NAMES]:
        parser.error(f"unknown suite {unknown[0]!r}; choose from {', '.join(NAMES)}")
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    selection = campaign.Selection(args.problems, args.solvers, args.half, args.quick)
    names = [name for name in NAMES if name in (args.suites or NAMES)]
    try:
        plans = {name: campaign.plan(SUITES[name], selection) for name in names}
    except ValueError as error:
        parser.error(str(error))
    plans = {name: plan for name, plan in plans.items() if plan}
    if not plans:
        parser.error("no problem matches the selection")

    os.environ.update(environment.ONE_THREAD)
    try:
        with closing(Store(environment.ROOT / ".cache" / "benchmark.sqlite")) as store:
            results = campaign.carry_out(plans, store, args.jobs, args.fresh)
    except SetupError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("\nInterrupted. The same command without --fresh resumes.")
    for name, found in results.items():
        if args.each:
            print(tables.each_problem(found), end="\n\n")
        print(*tables.section(name, found, args.quick), sep="\n\n", end="\n\n")
