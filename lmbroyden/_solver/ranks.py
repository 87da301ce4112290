"""Keeps the ranks of a sharded run in step: one that went its own way would leave the rest waiting.

In a run that is not sharded, these do no more than the obvious.
"""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Iterator

import numpy as np

from lmbroyden import _policies
from lmbroyden._matrix.space import Space
from lmbroyden._solver.options import Options


def sharded(space: Space) -> bool:
    return space.n != space.size


def anywhere(space: Space, flag: bool) -> bool:
    """Whether `flag` is set on any rank."""
    return space.any(np.bool_(flag)) if sharded(space) else flag


@contextlib.contextmanager
def checking(space: Space, what: str) -> Iterator[None]:
    """If the block raises on one rank, raise on all. It must hold no collective itself."""
    try:
        yield
    except Exception:
        anywhere(space, True)
        raise
    if anywhere(space, False):
        raise ValueError(f"Another rank of process_group refused its {what}: see that rank's error")


def require_same(space: Space, what: str, settings: object) -> None:
    """Raise on all ranks unless `settings` prints alike on each."""
    if not sharded(space):
        return
    code = zlib.crc32(repr(settings).encode()) % 2**24  # exact in float32
    if anywhere(space, space.largest(space.adopt(what, [code])) != code):
        raise ValueError(
            f"The {what} must be the same on every rank of process_group. Only bounds, the entries "
            "of initial, max_time, callback and progress may differ"
        )


def require_same_options(space: Space, options: Options) -> None:
    learned = options.initial if isinstance(options.initial, str) else None
    shared = {"rules": _policies.describe(options.rules), "initial": learned, "max_time": None}
    require_same(space, "options", vars(options) | shared)
