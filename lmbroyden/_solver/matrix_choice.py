"""Which matrix a run gets: what "auto" means for `storage`, `initial`, `conjugate` and `memory`."""

from __future__ import annotations

import math

from lmbroyden import _checks, _policies
from lmbroyden._matrix.compressed import CompressedStorage
from lmbroyden._matrix.initial import option
from lmbroyden._matrix.sparse import pattern
from lmbroyden._matrix.storage import Storage
from lmbroyden._matrix.window import MAX_MEMORY
from lmbroyden._matrix.window_storage import WindowStorage
from lmbroyden._solver.options import Options
from lmbroyden._vectors import ranks
from lmbroyden._vectors.space import Space

BUDGET = 2**29
"""The bytes that compressed storage may take by default: 512 MiB, which any laptop can spare."""
LEAST_MEMORY = 10
"""It takes more rather than have fewer pairs than L-BFGS-B has."""
MOST_MEMORY = 300
"""The most pairs of any default. Beyond it, networks gain little, and compressions cost more."""

WINDOW_NUMBERS = 2**20
"""A default window grows to this many numbers, 8 MiB, which a processor's cache still holds."""
PER_VARIABLE = 2
"""A default window has at most this many pairs for each variable. More would gain little."""

NAMES = (*option.MEASURED, *option.LEARNED)


def make_matrix(space: Space, options: Options, bounded: bool) -> Storage:
    """It settles the options."""
    settle(space, options, bounded)
    if options.storage == "compressed":
        steps = min(options.maxiter, options.maxfun)
        return CompressedStorage(space, options.rules, options.memory, options.initial, steps)
    B0 = "diagonal" if option.is_measured(options.initial) else options.initial
    memory, most = options.memory, 0
    if options.grows:
        memory, most = min(_window_memory(space.n, False), memory), memory
    return WindowStorage(space, options.rules, memory, B0, bool(options.conjugate), most)


def settle(space: Space, options: Options, bounded: bool) -> None:
    """Give those four options their values. Options that have been settled stay as they are."""
    self_scaling = _policies.ssbroyden in options.rules
    if options.storage != "window" and (self_scaling or options.storage == "compressed"):
        obstacle = obstacle_to_compression(options, bounded)
        if obstacle is None:
            _settle_compressed(space, options)
            return
        if options.storage == "compressed":
            raise ValueError(f'storage="compressed" does not take {obstacle}: use "window"')
    options.storage = "window"
    _check_measuring(space, options)
    if options.conjugate is None:
        options.conjugate = not self_scaling
    if not options.memory:
        options.memory = _window_memory(space.n, self_scaling)
        # A B0 that follows x costs a solve for each stored pair, in every iteration.
        if not (self_scaling or option.is_function(options.initial)):
            # With bounds an iteration can cost n M^2, so it is that which is held to the limit.
            n = space.n
            fits = math.isqrt(WINDOW_NUMBERS // n) if bounded else WINDOW_NUMBERS // (2 * n)
            longest = min(fits, PER_VARIABLE * n, MOST_MEMORY)
            options.memory, options.grows = max(options.memory, longest), True
    if options.memory > MAX_MEMORY:
        raise ValueError(
            f"memory must be a whole number from 1 to {MAX_MEMORY} for a window, not "
            f'{options.memory}. storage="compressed" takes more'
        )


def _check_measuring(space: Space, options: Options) -> None:
    B0, given = options.initial, options.hess_sparsity
    if isinstance(B0, str) and B0 not in NAMES:
        raise ValueError(_checks.unknown("initial", B0, NAMES))
    if given is not None and not option.is_measured(B0):
        raise ValueError(
            'hess_sparsity is for a measured B0: leave initial out, or make it "measured"'
        )
    if (given is not None or (option.is_measured(B0) and B0 != "auto")) and ranks.sharded(space):
        raise ValueError(
            'A sharded run measures no B0: leave out hess_sparsity and initial="measured"'
        )
    if given is not None and not isinstance(given, pattern.Sparsity):
        options.hess_sparsity = pattern.read("hess_sparsity", given, space.n)


def obstacle_to_compression(options: Options, bounded: bool) -> str | None:
    """Each of these would take the steps out of the span of the gradients, or needs the pairs."""
    B0 = options.initial
    if bounded:
        return "bounds"
    if options.hess_sparsity is not None:
        return "hess_sparsity"
    if options.conjugate:
        return "conjugate=True"
    if isinstance(B0, str):
        return None if B0 in ("auto", "scalar") else f"initial={B0!r}"
    is_number = getattr(B0, "ndim", None) == 0 or isinstance(B0, int | float)
    return None if is_number else "an initial that is not a number"


def _settle_compressed(space: Space, options: Options) -> None:
    options.storage, options.conjugate = "compressed", False
    if isinstance(options.initial, str):
        options.initial = "scalar"
    else:
        options.initial = option.resolve(space, _checks.number("initial", options.initial)).gamma
    affordable = BUDGET // (2 * space.n * (8 if space.eps < 1e-10 else 4))
    options.memory = options.memory or min(max(affordable, LEAST_MEMORY), MOST_MEMORY)


def _window_memory(n: int, self_scaling: bool) -> int:
    if self_scaling:
        return 100 if n <= 100_000 else 50
    return min(10 + 2 * n, 50) if n < 100 else 10
