"""`Objective`: the user's function at a flat point, with the gradient from wherever `jac` says."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmbroyden import _checks
from lmbroyden._objective import autodiff
from lmbroyden._objective.audit import check
from lmbroyden._objective.differences import SCHEMES
from lmbroyden._variables.variables import Variables
from lmbroyden._vectors import ranks
from lmbroyden._vectors.space import Box, Point, Vector

Mapper = Callable[..., Iterable[Any]]
AUTOMATIC = object()
"""In the place of `jac`, while the function is differentiated by its own library."""


def read_jac(fun: Any, jac: Any) -> Any:
    """`jac` as a callable, True, the name of a scheme, or None for whatever `fun` returns."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r:.60}")
    if jac is None or callable(jac):
        return jac
    if isinstance(jac, _checks.FLAGS):
        return True if jac else "2-point"
    if not isinstance(jac, str):
        raise TypeError(f'jac must be callable, True, None or like "3-point", not {jac!r:.60}')
    if jac.lower() not in SCHEMES:
        raise ValueError(_checks.unknown("jac", jac, SCHEMES))
    return jac.lower()


def read_args(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def read_has_aux(has_aux: Any) -> bool:
    if not isinstance(has_aux, _checks.FLAGS):
        raise TypeError(f"has_aux must be True or False, not {has_aux!r:.60}")
    return bool(has_aux)


def is_pair(out: Any) -> bool:
    return isinstance(out, (tuple, list)) and len(out) == 2


class Objective:
    """`fun` returns f, (f, g) or ((f, aux), g), and with `has_aux` (f, aux) in the place of f."""

    def __init__(
        self, fun: Any, jac: Any, args: Any, variables: Variables, has_aux: bool = False
    ) -> None:
        self._jac = autodiff.at_full_precision(variables.library, read_jac(fun, jac))
        self._fun, self._args = autodiff.at_full_precision(variables.library, fun), read_args(args)
        self.variables, self._space, self._is_flat = variables, variables.space, variables.is_flat
        self._expects_aux = self.has_aux = read_has_aux(has_aux)
        self.may_call_again: Callable[[], bool] = _always
        """Whether the limits allow `evaluate` a second call of `fun`."""
        self._is_first, self._has_rows = True, False
        self._is_real_array = variables.is_real_array

        # What the last `evaluate` found.
        self.has_gradient = False
        self.aux: Any = None
        self.repeats = 0
        """1 if it called `fun` twice, to find out whether that can be differentiated."""
        self.point: Any = None
        """What `fun` was given. Were that freed along with the gradient, the allocator would hand
        both back to the system, and the next copy would pay for its pages again: a fifth of an
        iteration at n = 1e5."""

        if self._jac == "cs" and variables.library != "numpy":
            raise ValueError('jac="cs" needs a NumPy x0. Leave jac out, to differentiate fun')
        if self._jac == "cs" and any(kind.is_complex for kind in variables.kinds):
            raise ValueError('jac="cs" needs real variables: use "2-point" or "3-point"')

    def scheme(self) -> str | None:
        """That of the differences, once it is known that they are needed."""
        return self._jac if isinstance(self._jac, str) else None

    def is_automatic(self) -> bool:
        return self._jac is AUTOMATIC

    def evaluate(self, x: Vector, g: Vector) -> Any:
        """f at x, which is left alone. If `has_gradient` then holds, the gradient is in `g`."""
        self.repeats = 0
        if self._jac is AUTOMATIC:
            return self._differentiate(x, g, math.nan)
        self.point = self._export(x)
        value, gradient, paired = self._take_apart(self._call(self._fun, self.point))
        f = float(value) if isinstance(value, float) and not self._has_rows else self._read(value)
        if self._is_first and self._settle(f, gradient, paired):
            self.repeats = 1
            return self._differentiate(x, g, f)
        self.has_gradient = False
        if self._jac is True:
            if not paired and self._needs_gradient(f):
                raise TypeError(f"fun must return {self._form()} when jac=True, or once it has")
        elif isinstance(self._jac, str) or not self._needs_gradient(f):
            return f
        else:
            gradient = self._call(self._jac, self._export(x))
        try:
            self._load(f, gradient, g)
        except (TypeError, ValueError) as error:
            if self._jac is True and not self.has_aux:
                error.add_note("lmbroyden: if fun returns (f, aux), pass has_aux=True.")
            if self._jac is True or not (self.has_aux and is_pair(gradient)):
                raise
            self._load(f, gradient[0], g)  # as from jax.grad(fun, has_aux=True)
        self.has_gradient = True
        return f

    def value(self, x: Vector) -> float:
        """f alone, with its `aux`. The caller gives x up."""
        self.point = self.variables.export(x)
        return self._read(self._take_apart(self._call(self._fun, self.point))[0])  # type: ignore[no-any-return]

    def values(
        self, points: Iterable[Vector], mapper: Mapper = map, imaginary: bool = False
    ) -> Callable[[], float]:
        """Maps f over `points`, which the caller gives up. Each call gives the next value."""
        outputs = iter(mapper(_Value(self._fun, self._args), self._exported(points)))

        def next_value() -> float:
            try:
                value = next(outputs)
            except _Exhausted as carrier:
                raise carrier.args[0] from None
            return self.variables.value(imaginary_part(value) if imaginary else value)

        return next_value

    def _exported(self, points: Iterable[Vector]) -> Iterator[Any]:
        for x in points:
            self.point = self.variables.export(x)
            yield self.point

    def repeat(self, x: Vector) -> None:
        """Call `fun`, and any `jac`, for their side effects alone."""
        self._call(self._fun, self._export(x))
        if callable(self._jac):
            self._call(self._jac, self._export(x))

    # The steps, which a batch takes in its own way.

    def _export(self, x: Vector) -> Any:
        x = self._space.copy(x)
        return x if self._is_flat else self.variables.export(x)

    def _call(self, function: Any, point: Any) -> Any:
        return function(point, *self._args) if self._args else function(point)

    def _is_pair(self, out: Any) -> bool:
        return is_pair(out)

    def _read(self, value: Any) -> Any:
        return self.variables.value(value)

    def _form(self) -> str:
        return "(f, gradient)"

    def _needs_gradient(self, f: Any) -> bool:
        return math.isfinite(f) or ranks.sharded(self._space)  # jac may hold a collective

    def _load(self, f: Any, gradient: Any, g: Vector) -> None:
        if not (self._is_real_array and self._space.try_assign(g, gradient)):
            self.variables.load_gradient(f, gradient, g)

    def _take_apart(self, out: Any) -> tuple[Any, Any, bool]:
        """The value, the gradient or None, and whether one came with it. It sets `aux`."""
        self.aux = None
        if not self._is_pair(out):
            if self._expects_aux and self._needs_gradient(self._read(out)):
                raise TypeError(
                    "With has_aux=True, fun must return (f, aux) or ((f, aux), gradient)"
                )
            return out, None, False
        first, second = out
        if not isinstance(first, float) and self._is_pair(first):
            self.has_aux, self.aux = True, first[1]
            return first[0], second, True
        if self._expects_aux:
            self.aux = second
            return first, None, False
        return first, second, True

    def _settle(self, f: Any, gradient: Any, paired: bool) -> bool:
        """Decide from the first value what `jac=None` means. Returns whether to differentiate."""
        self._is_first = False
        if self._jac is None and paired:
            self._jac = True
        elif self._jac is None:
            can = self.variables.library != "numpy" and not ranks.sharded(self._space)
            worth = can and self._needs_gradient(f) and self.may_call_again()
            self._jac = AUTOMATIC if worth else "2-point"
        is_number = not isinstance(gradient, np.ndarray) and np.isscalar(gradient)
        if self._jac is True and self._space.n > 1 and is_number:
            raise ValueError(
                "fun returned two numbers. It must return one, or (f, gradient) with a gradient in "
                "the form of x. For (f, aux), pass has_aux=True"
            )
        return self._jac is AUTOMATIC

    # Automatic differentiation.

    def audit(self, x: Vector, f: float, g: Vector, box: Box | None) -> int:
        """Check an automatic gradient near x, and give it up if it fails. Returns the calls."""
        point = Point(x, g)
        point.f = f
        is_single = abs(f) < 1e38 and float(np.float32(f)) == f
        eps = 2.0**-23 if is_single else self._space.eps
        requests = check(self._space, point, eps, np.zeros(self._space.size), box, None)
        values, calls = None, 0
        while True:
            try:
                x = requests.send(values)
            except StopIteration as end:
                if end.value is not None and self._jac is AUTOMATIC:
                    self.fall_back(end.value)
                return calls
            f = self.evaluate(x, g := self._space.zeros())
            calls += 1 + self.repeats
            values = (f, g) if self.has_gradient else None

    def fall_back(self, cause: str) -> None:
        """Give up automatic differentiation, with a warning."""
        self._jac = "2-point"
        autodiff.warn(self.variables.library, cause)

    def _differentiate(self, x: Vector, g: Vector, known: Any) -> Any:
        """`known` is f at x, if a plain call has just given it."""
        variables, is_first, aux = self.variables, bool(self.repeats), self.aux
        try:
            parts = variables.export_arrays(self._space.copy(x) if x.ndim == 1 else x.copy())
            value, self.aux, gradients = autodiff.trace(variables.library, self._traced, parts)
        except Exception as error:
            if not autodiff.is_refusal(error, is_first):
                raise
            cause = autodiff.cause_of(error)
        else:
            if gradients is not None or not is_first:
                # A later value with no graph is a constant, such as inf outside the domain of f.
                g[:] = 0
                if gradients is not None:
                    variables.load_arrays(gradients, g)
                self.has_gradient = True
                return self._read(value)
            cause = "its value is not connected to x"
        self.has_gradient, self.aux = False, aux
        if not is_first and self.may_call_again():
            self.repeats = 1
            value = self._take_apart(self._call(self._fun, self._export(x)))[0]
            known = self._read(value)  # an error that has nothing to do with tracing recurs here
        self.fall_back(cause)
        return known

    def _traced(self, parts: list[Any]) -> tuple[Any, Any]:
        value = self._take_apart(self._call(self._fun, self.variables.assemble(parts)))[0]
        return value, self.aux


def _always() -> bool:
    return True


def imaginary_part(f: Any) -> Any:
    if not np.iscomplexobj(f):
        raise TypeError('jac="cs" needs fun to carry complex numbers through to its value')
    return np.imag(f)


class _Exhausted(Exception):
    """Carries a StopIteration from `fun` through `map`, which would take it for its own end."""


@dataclass(frozen=True)
class _Value:
    """f alone. It is a class so that worker processes can unpickle it."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        try:
            out = self.fun(x, *self.args)
        except StopIteration as error:
            raise _Exhausted(error) from None
        while is_pair(out):
            out = out[0]
        return out
