"""Many runs that begin alike. `records.pyx`, its twin, keeps them far more compactly."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from lmbroyden._objective.problem import Problem


def alike(make: Callable[[], Problem], count: int, shared: Sequence[object]) -> Sequence[Problem]:
    """That many runs, each as `make` begins it. No run changes the `shared` objects.

    An item, and every part and vector of it, is valid only until another item is taken.
    """
    return [make() for _ in range(count)]
