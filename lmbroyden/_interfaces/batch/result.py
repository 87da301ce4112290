"""The result of a batch."""

import collections
import operator
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, SupportsIndex, overload

import numpy as np
from numpy.typing import NDArray

from lmbroyden._interfaces.batch.finished import Finished
from lmbroyden._objective.problem import Builder, Problem, in_form
from lmbroyden._solver import printing
from lmbroyden._solver.result import Result
from lmbroyden._solver.summary import Summary
from lmbroyden._stored import migration
from lmbroyden._termination.reasons import SUCCESSES
from lmbroyden._variables import arrays, trees
from lmbroyden._variables.variables import Variables

ARRAYS = ("x", "fun", "jac", "success", "reason", "nit", "nfev", "aux")


class BatchResult(Sequence[Result]):
    """What `minimize_batch` found: arrays with a row or an entry for each problem.

    It is also a sequence. `len(batch)` is the number of problems, and `batch[i]` is problem i's own
    [`Result`][lmbroyden.Result], with its `message`, `history` and the rest. It pickles.
    """

    x: Any
    """The best points, in the form of `x0`."""
    fun: Any
    """The values there, as an array of the same library as `x0`."""
    jac: Any
    """The gradients there, in the form of `x0`."""
    success: NDArray[np.bool_]
    """Whether each problem converged."""
    reason: NDArray[np.object_]
    """The [`Reason`][lmbroyden.Reason] for which each problem ended."""
    nit: NDArray[np.int_]
    """The iterations of each problem."""
    nfev: NDArray[np.int_]
    """The evaluations of each problem."""
    aux: Any
    """With `has_aux`, each problem's own `aux`, stacked. Otherwise `None`."""

    def __init__(
        self, problems: Sequence[Problem], finished: Finished, variables: Variables
    ) -> None:
        finished.take_the_rest(problems)
        self._runs: list[Builder | Result] = finished.builders
        self._summaries: list[Summary] = finished.summaries
        self._variables: Variables | None = variables
        f, self.nit, self.nfev = finished.numbers()
        self.x, self.jac = variables.export(finished.x), variables.export_gradient(finished.g)
        self.fun, self.aux = variables.put(f), None
        if any(summary.has_aux for summary in self._summaries):
            self.aux = _stack(list(map(_own_aux, self._summaries)))
        self.reason = np.fromiter(finished.reasons, object, len(problems))
        self.success = np.fromiter(
            map(SUCCESSES.__contains__, finished.reasons), bool, len(problems)
        )

    def __len__(self) -> int:
        return len(self._runs)

    @overload
    def __getitem__(self, index: SupportsIndex) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: SupportsIndex | slice) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        i = operator.index(index)
        if not isinstance(make := self._runs[i], Result):  # most results are never asked for
            assert self._variables is not None
            self._runs[i] = built = in_form(make, self._summaries[i], self._variables)
            if "aux" in built:
                built["aux"] = _own_aux(self._summaries[i])
        return self._runs[i]

    def __getstate__(self) -> dict[str, Any]:
        return {"results": self[:], **{name: getattr(self, name) for name in ARRAYS}}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        stored = migration.batch_pickle(pickled)
        self._runs, self._variables = stored["results"], None
        vars(self).update({name: stored[name] for name in ARRAYS})

    def __repr__(self) -> str:
        heading = textwrap.fill(tally(self.reason), printing.COLUMNS, subsequent_indent=" ")
        shown: dict[str, Any] = {"success": f"{np.count_nonzero(self.success):,} of {len(self):,}"}
        if not self.success.all():
            shown["failed"] = np.flatnonzero(~self.success)
        shown |= {name: getattr(self, name) for name in ("fun", "x", "nit", "nfev")}
        others = ("jac", "reason", "aux", "and each problem's own result by its index")
        return f"{heading}\n{printing.table(shown, others)}"


def tally(reasons: Any) -> str:
    """How many problems of a batch ended for each reason."""
    counts = collections.Counter(reasons.tolist()).most_common()
    listed = ", ".join(f"{count:,} {reason}" for reason, count in counts)
    return f"<batch of {len(reasons):,} problems: {listed or 'none'}>"


def _own_aux(summary: Summary) -> Any:
    """Its row of each array that has one for every running problem, and the other leaves whole."""
    if (kept := summary.point.aux) is None:
        return None
    aux, row, count = kept
    return trees.map_leaves(
        lambda leaf: leaf[row] if getattr(leaf, "shape", ())[:1] == (count,) else leaf, aux
    )


def _stack(own: list[Any]) -> Any:
    """One tree for all the problems. If they do not all have the same, it is a list of theirs."""
    structures, leaves = zip(*map(trees.flatten, own), strict=True)
    if any(structure != structures[0] for structure in structures):
        return own
    return trees.unflatten(structures[0], map(_stack_leaves, zip(*leaves, strict=True)))


def _stack_leaves(leaves: tuple[Any, ...]) -> Any:
    if len({(type(leaf), getattr(leaf, "shape", None)) for leaf in leaves}) > 1:
        return list(leaves)
    if not hasattr(leaves[0], "shape"):
        return np.array(leaves) if isinstance(leaves[0], float | int) else list(leaves)
    if (library := arrays.library_of(leaves[0])) == "torch":
        return sys.modules["torch"].stack(leaves)
    stacked = np.stack(leaves)  # JAX would compile a program with an argument for each problem
    return sys.modules["jax"].numpy.asarray(stacked) if library == "jax" else stacked
