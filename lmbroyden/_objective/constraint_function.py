"""A nonlinear constraint of the user's, with its Jacobian: given, automatic or by differences."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._constraints import arrays
from lmbroyden._constraints.arrays import Matrix
from lmbroyden._matrix.sparse.pattern import as_sparse
from lmbroyden._objective import autodiff
from lmbroyden._objective.differences import SCHEMES
from lmbroyden._objective.jacobian_differences import JacobianDifferences
from lmbroyden._variables import trees
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors.space import Box

METHODS = ("given", "automatic", *SCHEMES)
PLAIN = np.ndarray, np.float64, float
"""The usual types of a value, which need no conversion."""


class ConstraintFunction:
    def __init__(
        self,
        name: str,
        fun: Any,
        jac: Any,
        args: tuple[Any, ...],
        variables: Variables,
        x: Array,
        box: Box,
        relative_step: Any = None,
        sparsity: Any = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun of {name} must be callable, not {fun!r:.60}")
        self.name, self._args = name, args
        self._fun, self._jac = (
            autodiff.at_full_precision(variables.library, f) for f in (fun, jac)
        )
        self._variables, self.method = variables, _method(name, jac, variables, sparsity)
        self._is_plain = variables.space.xp is np and variables.space.dtype == np.float64
        """Whether the run's vectors are like the host's."""
        first = self._call(x)
        self.shape, self._first = first.shape, (x, first.flatten())
        shape, eps = (first.size, len(x)), variables.space.eps
        self._differences = JacobianDifferences(name, shape, box, eps, relative_step, sparsity)

    def _export(self, x: Array) -> Any:
        space = self._variables.space
        if x.dtype.kind != "c":
            x = x.copy() if self._is_plain else space.copy(space.adopt("x", x))
        return self._variables.export(x)

    def _call(self, x: Array) -> Array:
        out = self._fun(self._export(x), *self._args)
        if type(out) in PLAIN and (plain := np.asarray(out)).dtype is x.dtype:
            return plain
        is_list = isinstance(out, list | tuple)  # of numbers, tensors or arrays of any lengths
        pieces = [_checks.as_numpy(each).ravel() for each in (out if is_list else [out])]
        if any(each.dtype == bool for each in pieces):
            raise TypeError(f"{self.name} returned True or False. For a >= b, return a - b")
        if is_list:
            out = np.concatenate(pieces or [np.zeros(0)])
        if x.dtype != complex:
            return _checks.real_array(f"The value of {self.name}", out)
        if not np.iscomplexobj(out):
            raise TypeError(f'jac="cs" needs {self.name} to carry complex numbers to its value')
        return np.asarray(out)

    def values(self, x: Array) -> Array:
        if x.dtype.kind != "c" and arrays.are_equal(x, self._first[0]):
            return self._first[1].copy()
        c = self._call(x).flatten()
        if len(c) != len(self._first[1]):
            raise ValueError(
                f"{self.name} returned {c.size} values, but {math.prod(self.shape)} at the start"
            )
        return c

    def is_code(self) -> bool:
        return self.method not in SCHEMES

    def accuracy(self) -> float:
        """The relative error of the Jacobian."""
        power = {"2-point": 1 / 2, "3-point": 2 / 3}.get(self.method, 1.0)
        return float(self._variables.space.eps**power)

    def refine(self) -> bool:
        """Take central differences from now on. Returns whether they were forward ones."""
        was_rough = self.method == "2-point"
        self.method = "3-point" if was_rough else self.method
        return was_rough

    def distrust(self, cause: str = "that does not match its values") -> bool:
        """Give up an automatic Jacobian, with a warning. False if it is the user's own."""
        if self.method != "automatic":
            return False
        self.method = "2-point"
        _checks.warn(
            f"{self.name} cannot be differentiated automatically, since {cause}. Finite "
            'differences take its place. Mend it, give its jac, or choose jac="3-point"'
        )
        return True

    def jacobian(self, x: Array, c: Array, widths: Array) -> Matrix:
        if self.method == "given":
            return self._read(self._jac(self._export(x), *self._args), len(c))
        if self.method == "automatic":
            try:
                return self._automatic(x, len(c))
            except autodiff.REFUSALS as error:  # a plain call has just succeeded
                self.distrust(autodiff.cause_of(error))
        return self._differences.estimate(self.values, x, c, widths, self.method)

    def _automatic(self, x: Array, m: int) -> Array:
        variables, space = self._variables, self._variables.space

        def traced(parts: list[Any]) -> Any:
            return self._fun(variables.assemble(parts), *self._args)

        parts = variables.export_arrays(space.copy(space.adopt("x", x)))
        blocks = autodiff.jacobian(variables.library, traced, parts, m)
        return np.hstack([_checks.real_array(self.name, b).reshape(m, -1) for b in blocks])

    def _read(self, given: Any, m: int) -> Matrix:
        """A matrix over the flat x, or x's own form with a first axis for the rows."""
        variables, n = self._variables, len(self._first[0])
        if type(given) is np.ndarray and given.shape == (m, n) and given.dtype == float:
            return given
        what, first = f"The Jacobian of {self.name}", variables.kinds[0]
        if isinstance(given, LinearOperator):
            raise TypeError(f"{what} must be a dense or sparse matrix, not an operator")
        if (sparse := as_sparse(what, given)) is not None:
            if sparse.shape == (m, n):
                return scipy.sparse.csr_array(sparse, dtype=float, copy=True)
            given = sparse.toarray()
        if variables.structure is not None and trees.open_node(given) is not None:
            pairs = zip(variables.kinds, variables.match(what, given), strict=True)
            return np.hstack([self._block(f"{what} at x{k.path}", b, m, k.shape) for k, b in pairs])
        return self._block(what, given, m, first.shape if variables.structure is None else (n,))

    def _block(self, what: str, given: Any, m: int, shape: tuple[int, ...]) -> Array:
        block, size = _checks.real_array(what, given), math.prod(shape)
        if m == 1 and block.shape == shape:
            return block.reshape(m, size)
        long = [
            [k for k in each if k != 1] for each in ((m, size), (m, *shape), self.shape + shape)
        ]
        if [k for k in block.shape if k != 1] not in long:
            raise ValueError(
                f"{what} has shape {block.shape}, but needs {(m, size)}: a row for each value, "
                "and a column for each variable"
            )
        return block.reshape(m, size)


def _method(name: str, jac: Any, variables: Variables, sparsity: Any) -> str:
    """SciPy's default is "2-point", so that stands for no choice."""
    is_complex = any(kind.is_complex for kind in variables.kinds)
    if callable(jac):
        if is_complex:
            raise ValueError(f"With complex variables, leave out the jac of {name}")
        return "given"
    scheme = "2-point" if jac is None or jac is False else jac
    if not isinstance(scheme, str):
        raise TypeError(f'jac of {name} must be callable, or like "3-point", not {jac!r:.60}')
    if (scheme := scheme.lower()) not in SCHEMES:
        raise ValueError(_checks.unknown(f"jac of {name},", scheme, SCHEMES))
    if scheme == "cs" and (is_complex or variables.library != "numpy"):
        raise ValueError(f'jac="cs" of {name} needs real NumPy variables')
    can_trace = variables.library != "numpy" and not is_complex and sparsity is None
    return "automatic" if scheme == "2-point" and can_trace else scheme
