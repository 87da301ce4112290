"""The minimizer's matrix as a rolling window: d = -H g from the compact form of equation (49).

An iteration sweeps the window twice, once for W g and once to form d. The new rows of the Gram
matrix need no more: W y is the change in W g, and W B0 s follows from the coefficients of d.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from lmbroyden import _policies
from lmbroyden._checks import Array
from lmbroyden._fields import schema
from lmbroyden._fields.entries import Entries, require
from lmbroyden._matrix import dense
from lmbroyden._matrix.face import Face, FaceSolver
from lmbroyden._matrix.initial import option
from lmbroyden._matrix.initial.interface import Diagonal
from lmbroyden._matrix.initial.nondiagonal import Multigrid, NonDiagonal
from lmbroyden._matrix.initial.sources import Measured, Source
from lmbroyden._matrix.nondiagonal_face import NonDiagonalFaceSolver
from lmbroyden._matrix.recursion import PHI, RANK_ONE, TAU
from lmbroyden._matrix.storage import DEFINITE_MARGIN, Secant, Storage
from lmbroyden._matrix.window import SKIPPED, KnownProducts, RollingWindow
from lmbroyden._policies import Rule
from lmbroyden._vectors.space import Space, Vector

SMALL_WINDOW = 10_000
"""Up to this many numbers in the window a sweep costs next to nothing, and is more accurate."""
FIRST_MEMORY = 12
"""The Gram matrix of 50 slots takes 80 kB, which a short run, or each of a batch, can be spared.
With a multiple of 4, the sums over a ring's rows fall into the same lanes at every size."""


class WindowStorage(Storage):
    STORED = schema.Fields("window", slope=schema.NUMBER, adjacent=schema.flag)

    def __init__(
        self,
        space: Space,
        rules: tuple[Rule, ...],
        memory: int,
        B0: Any,
        conjugate: bool,
        most_memory: int = 0,
    ) -> None:
        """`B0` is the option `initial`. With a `most_memory`, a window that is full doubles.

        It then starts from at most `FIRST_MEMORY` slots, and passes through `memory` on its way.
        And it sheds pairs that make B0 worse.
        """
        self._usual_memory, self._most_memory = memory, most_memory
        if most_memory:
            memory = min(memory, FIRST_MEMORY)
        source = option.resolve(space, B0)
        source.learns_scale |= not source.is_number()
        Storage.__init__(self, source, rules)
        self.window = RollingWindow(source, memory, DEFINITE_MARGIN, rules == (0.0,))
        self._conjugate = conjugate
        self._note_source()
        self.products = dense.zeros(2 * memory)
        """W g at the current point."""
        self.coefficients = dense.zeros(2 * memory)
        """The last direction was W' coefficients - H0 g / scale."""
        self._known: KnownProducts | None = None
        self.slope = math.nan
        """g'd for the last direction."""
        self.scale = source.gamma
        """gamma times every tau."""
        self.adjacent = False
        """Whether the newest pair ends at the current point, with the current gradient."""
        self.rebuild()

    def _note_source(self) -> None:
        source = self.window.source
        self.h, self.learns = source.h, not source.has_scale
        self.runs_in_kernels = source.runs_in_kernels
        self._faces: FaceSolver | None = None

    def _enlarge(self, memory: int) -> None:
        self.window = self.window.enlarged(memory, (self.products, self.coefficients))
        self.products, self._known = dense.padded(self.products, 2 * memory), None
        self.coefficients = dense.padded(self.coefficients, 2 * memory)

    def set_gradient(self, g: Vector) -> None:
        self.window.project(g, self.products)
        self.adjacent = False

    def update(self, secant: Secant, g: Vector, iteration: int) -> int:
        window = self.window
        if window.source.is_outdated() and window.count and window.fits_one_quadratic():
            window.source.excuse_fall(window.count)
        if window.source.is_outdated():
            self.reset()
            secant.whole_change = False
        elif window.count == window.memory < self._most_memory:
            limit = self._usual_memory if window.memory < self._usual_memory else self._most_memory
            try:
                self._enlarge(min(2 * window.memory, limit))
            except MemoryError:  # it then rolls on at the size that it has
                self._most_memory = window.memory
        window, known = self.window, self._known_products(secant, g)
        conjugate = self._conjugate and self.adjacent and secant.same_face
        rule = self.rules[iteration % len(self.rules)]
        may_shed = self._most_memory > 0 and window.source.learns_scale
        sBs = -secant.t * secant.t * self.slope if may_shed else math.nan  # since B d = -g
        outcome = window.add(secant.s, secant.y, rule, iteration, conjugate, known, sBs)
        self.adjacent = outcome != SKIPPED
        if known is None:
            window.project(g, self.products)
        if self.adjacent:
            if secant.at_bounds and window.source.learns_scale and window.changes is not None:
                window.fit_scale_to_step()
            # A learned B0 was fitted to the latest pairs, so it is no witness against those.
            kept = self._usual_memory if self.learns else 1
            self.rebuild(max(window.count - kept, 0) if window.misleads else 0)
        return outcome

    def _known_products(self, secant: Secant, g: Vector) -> KnownProducts | None:
        """The pair's products with the stored rows, if the sweep for W g can yield them."""
        window, t = self.window, secant.t
        if not (secant.whole_change and (window.bfgs_only or t > 0)):
            return None
        is_small = 2 * window.memory * self.space.n <= SMALL_WINDOW
        if is_small and (window.bfgs_only or window.source.matrix.has_product()):
            return None
        if self._known is None:
            self._known = KnownProducts(self.products)
        known, used, share = self._known, window.used, -t / self.scale
        if not window.bfgs_only:
            dense.times(window.gram, self.coefficients, used, known.with_s)
            dense.mix(share, self.products, t, known.with_s, used)
            known.ss = t * (dense.dot(known.with_s, self.coefficients, used) + share * self.slope)
        dense.mix(-1.0, self.products, 0.0, known.with_y, used)
        window.project(g, self.products)
        dense.mix(1.0, self.products, 1.0, known.with_y, used)
        known.g = g
        return known

    def rebuild(self, shed: int = 0) -> None:
        """Form the compact representation without the `shed` oldest pairs, or more if it must."""
        window, count = self.window, self.window.count
        window.drop(shed)
        if not 0 < window.source.gamma < math.inf:
            window.drop(count)
        elif not window.bfgs_only:
            window.rebuild()
        if count and not window.count:
            self.reset()
            return
        for j in range(window.count - count, 0):  # a shed pair is not saved, so leaves no trace
            slot = (window.first + j + window.memory) % window.memory
            window.rows[2 * slot : 2 * slot + 2] = 0
        self.count, self.scale = window.count, window.scale()
        self.phi, self.tau = (0.0, 1.0) if self.count else (math.nan, math.nan)
        if not window.bfgs_only:
            recursion = window.recursion
            self.held = recursion.held
            if self.count:
                self.phi = dense.get(recursion.record, self.count - 1, PHI)
                self.tau = dense.get(recursion.record, self.count - 1, TAU)

    # A change of B0. Its source decides on that.

    def move_to(self, x: Vector, secant: Secant | None) -> bool:
        old = self.window.source
        new = old.at(x)
        if new is old:
            return True
        keeps_pairs = secant is None or not new.outdates(old, secant.s, secant.y)
        if keeps_pairs and old.learns_scale and new.learns_scale:
            new.gamma = old.gamma
        if secant is not None:
            secant.whole_change = False  # `products` is of the rows as they were
        self.use(new, keeps_pairs)
        return keeps_pairs

    def reset(self, h: Vector | None = None) -> None:
        self.use(self.window.source.restarted(h), False)

    def use(self, source: Source, keeps_pairs: bool) -> None:
        """Go on from that source's B0. `set_gradient` or `update` must follow."""
        window = self.window
        if not keeps_pairs:
            window.first = window.count = window.used = 0
            window.gram[:] = self.products[:] = 0
            self.adjacent = False
        if source is not window.source:
            window.rebase(source)
            self._note_source()
        self.rebuild()

    def measured(self) -> Measured | None:
        """The source of B0, if it is that."""
        source = self.window.source
        return source if isinstance(source, Measured) else None

    def balance_scale(self) -> None:
        """Move a learned scale halfway to the one with s'B0 s = y's, for the newest pair.

        y'H0 y counts the change of the gradient across the constraints, where no step goes.
        """
        source, fitted = self.window.source, self.window.source.gamma
        if source.learns_scale and self.count and source.matrix.has_product():
            self.window.fit_scale_to_step()
            source.gamma = math.sqrt(fitted) * math.sqrt(source.gamma)
            self.rebuild()

    def learn_scale(self) -> None:
        self.window.source.learns_scale = True

    def direction(self, g: Vector, d: Vector) -> float:
        self.window.apply_inverse(self.products, -1 / self.scale, self.coefficients)
        self.slope = self._assemble(self.coefficients, g, d)
        return self.slope

    def solve(self, v: Vector, out: Vector) -> None:
        products, coefficients = self.window.sweep, dense.zeros(2 * self.window.memory)
        self.window.project(v, products)
        self.window.apply_inverse(products, -1 / self.scale, coefficients)
        self._assemble(coefficients, v, out)
        self.space.scale(out, -1.0)

    def _assemble(self, coefficients: Array, g: Vector, d: Vector) -> float:
        """d = W' coefficients - H0 g / scale, the last line of Algorithm 2. Returns g'd."""
        space, window, B0 = self.space, self.window, self.window.source.matrix
        if B0.is_diagonal:
            weight = -1 / self.scale
            return space.direction(window.rows, window.used, coefficients, weight, g, B0.h, d)
        window.combine(coefficients, d)
        d -= B0.solve(g) / self.scale
        return space.dot(g, d)

    # With bounds. `FaceSolver` has the comments.

    def faces(self) -> FaceSolver:
        if self._faces is None:
            B0 = self.window.source.matrix
            self._faces = (
                NonDiagonalFaceSolver(B0)
                if isinstance(B0, NonDiagonal)
                else FaceSolver(self.space, B0.h)
            )
        return self._faces

    def restrict_pair(self, face: Face, secant: Secant) -> None:
        pairs = min(self.count + 1, self.window.memory)
        flags = self.faces().restrict_pair(face, secant.s, secant.y, pairs)
        secant.same_face, secant.whole_change = flags
        secant.at_bounds = not secant.whole_change

    def choose_face(self, face: Face, d: Vector) -> bool:
        return self.faces().choose(face, self.scale, self.count, d)

    def downhill(self, face: Face, d: Vector) -> None:
        self.faces().downhill(face, self.scale, d)

    def pinned_direction(self, face: Face, d: Vector, work: Vector) -> None:
        """Keep the moves that d has on the pinned variables A, and minimize over the others.

        That turns d = -H g into d = -H v, where v is g off A and a multiplier on A. Eliminating
        the multiplier leaves a system for the coefficients k of the rows W. With u the step that
        B0 alone would take on the face, and S the Schur complement of B0 on A,

            (I + K~ G) k = K~ W B0 u,        G = W_A S W_A'

        So the compact form serves every policy. With G = U'U, Woodbury's formula solves it in the
        order of the rank of G, which is at most the smaller of |A| and 2M.
        """
        window, used, k = self.window, self.window.used, self.coefficients
        if used:
            right = dense.zeros(2 * window.memory)
            root = self.faces().system(face, self.scale, window.rows, used, self.products, d, right)
            U = dense.padded_transpose(root, 2 * window.memory)
            self.window.apply_inverse(right, 1 / self.scale, k)
            KU = dense.zeros(len(U), 2 * window.memory)
            self.window.apply_inverse(U, 1.0, KU)
            dense.woodbury(U, KU, used, k)
        window.combine(k, work)
        self.faces().solve(face, self.scale, work, d)

    def snapshot(self, final: bool) -> Callable[[], RollingWindow]:
        live = self.window
        choices = None if live.bfgs_only else live.recursion.record[: live.count].copy()
        if final:
            return partial(_on_host, live.pairs_alone(), choices, True)
        window = _on_host(live, choices, False)
        return lambda: window

    def release(self) -> None:
        self.window = self._known = self._faces = None  # type: ignore[assignment]

    def save(self) -> dict[str, Any]:
        window, live = self.window, self.window.live_rows()
        state = schema.collect(self) | window.source.save() | window.save()
        state["window.products"] = self.products[live]
        return state | {"window.coefficients": self.coefficients[live]}

    def load(self, entries: Entries) -> None:
        least = self.window.memory
        memory = entries.value("window.memory", schema.whole(least, max(least, self._most_memory)))
        if memory > least:
            self._enlarge(memory)
        window = self.window
        window.rebase(window.source.load(entries))
        self._note_source()
        entries.fill(self)
        window.load(entries)
        count, live = window.count, window.live_rows()
        require((window.gram[live[::2], live[1::2]] > 0).all(), "window.gram has a y's <= 0")
        iterations = [window.iterations[slot] for slot in window.slots()]
        window.set_rules([self.rules[iteration % len(self.rules)] for iteration in iterations])
        self.products[live] = entries.array("window.products", 2 * count)
        self.coefficients[live] = entries.array("window.coefficients", 2 * count)
        self.rebuild()
        if window.count != count:
            raise ValueError("phi_policy is not the one the run used: its matrix cannot be rebuilt")


def _on_host(live: RollingWindow, choices: Array | None, share: bool) -> RollingWindow:
    """The window in float64 NumPy, with B0 fixed, and each rule frozen to what it chose.

    `choices` is the recursion's record of that, unless every update was BFGS.
    """
    space, B0 = live.space, live.source.matrix
    share = share and not isinstance(B0, Multigrid)
    source = Source(B0.on_host(Space(space.size)), live.source.gamma)
    window = live.clone(source, live.margin, lambda v: space.host(v if share else space.copy(v)))
    window.rules = (0.0,) * live.memory
    if isinstance(B0, Multigrid):
        # A cycle has no product, diagonal or determinant, so the pairs go on the diagonal.
        window.rebase(Source(Diagonal(window.space, 1 / B0.diagonal())))
    elif choices is not None:
        rows = choices.tolist()
        window.set_rules(
            [_policies.sr1 if kind == RANK_ONE else (phi, tau) for phi, tau, kind, _ in rows]
        )
    return window
