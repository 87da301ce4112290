"""The model of f on a face of the box, for a B0 that is not diagonal. `face.py` has the comments.

The work is done in float64 NumPy. Pairs keep all of y, since the entries at a bound say how that
variable is coupled to the others, as B0's own do.
"""

from __future__ import annotations

import numpy as np

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._matrix import dense, interior_point
from lmbroyden._matrix.face import Face, FaceSolver
from lmbroyden._matrix.initial.nondiagonal import NonDiagonal, Operator
from lmbroyden._matrix.sparse.cholesky import Solve
from lmbroyden._matrix.sparse.pattern import Mask
from lmbroyden._vectors.space import Space, Vector

EXCHANGES = 3
"""How often the face is corrected, before and after a fresh guess. Each costs a factorization."""
USABLE = 0.3
"""A step is usable if cutting it at the bounds costs at most this much of its gain."""
FACE_TOLERANCE = 1e-14
"""A face is right if its wrong variables, each alone, would gain this little of the step's gain."""


class NonDiagonalFaceSolver(FaceSolver):
    def __init__(self, B0: NonDiagonal) -> None:
        if isinstance(B0, Operator) and not B0.has_matmul:
            raise ValueError(
                "With bounds, an operator as initial needs `@` as well as `solve`: the product "
                "with the matrix that `solve` inverts, exactly or roughly"
            )
        super().__init__(B0.space, None)
        self._B0 = B0.on_host(Space(B0.space.size))
        self._pinned: Mask | None = None
        """The face that the next two belong to. They only spare work, and change no result."""
        self._face_solve: Solve | None = None
        self._reactions: dict[int, tuple[Array, Array]] = {}
        """For each row of the window: its pinned entries, and S times those."""

    def _from_host(self, v: Array) -> Vector:
        return self.space.adopt("a step", v)

    def _total(self, terms: Array) -> float:
        return interior_point.total(self.space, terms)

    def restrict_pair(self, face: Face, s: Vector, y: Vector, pairs: int) -> tuple[bool, bool]:
        space = self.space
        face.norm, changed = space.project_gradient(face.point, face.box, face.free, face.gradient)
        return True, not (changed or space.any(~face.free))

    def choose(self, face: Face, scale: float, pairs: int, d: Vector) -> bool:
        """The face on which B0's own model is least. A neighbour may pull a held variable free."""
        space = self.space
        x, g = space.host(face.point.x), space.host(face.point.g) / scale
        low, high = space.host(face.box.lower) - x, space.host(face.box.upper) - x
        pinned, moves = self._minimize_in_box(g, low, high, pairs == 0)
        face.pinned[:], face.movable = self._from_host(pinned.astype(float)) > 0, ~space.mask()
        # A hair beyond, so as to land on the bound.
        d[:] = self._from_host(moves * (1 + 4 * space.eps))
        return space.any(face.pinned | ~face.free)

    def _minimize_in_box(
        self, g: Array, low: Array, high: Array, is_new: bool
    ) -> tuple[Mask, Array]:
        """The pinned variables and their moves, where g'd + d'B0 d / 2 is least in [low, high].

        The primal-dual active set method is quick from a face that is nearly right, as the one
        that x is on mostly is. But it frees only the rim of a contact region in each round. So
        if it does not settle, the interior-point method gives it a new start. That is dear, and
        once there are pairs B0's model is not the last word, so a usable step is then enough.
        """
        self.factorizations = 0
        pinned, moves, rough = self._exchange(g, low, high, low >= 0, high <= 0)
        if rough is None:
            return pinned, moves
        beyond = rough - np.clip(rough, low, high)
        diagonal = self._B0.rough_diagonal()
        if is_new or self._total(diagonal * beyond**2) > -USABLE * self._total(g * rough):
            lows, highs, count = interior_point.find_face(self.space, self._B0, g, low, high, rough)
            self.factorizations += count
            pinned, moves, _ = self._exchange(g, low, high, lows, highs)
        return pinned, moves

    def _exchange(
        self, g: Array, low: Array, high: Array, at_low: Mask, at_high: Mask
    ) -> tuple[Mask, Array, Array | None]:
        """Pin what crosses a bound, and free what pulls away. If that does not settle, the last
        step is returned too."""
        diagonal, fixed = self._B0.rough_diagonal(), low >= high
        for _ in range(EXCHANGES):
            pinned, moves = at_low | at_high, np.where(at_low, low, np.where(at_high, high, 0.0))
            d = self._extend(pinned, g, moves)
            force = g + self._B0.times(d)
            pulls = ~fixed & np.where(at_low, force < 0, at_high & (force > 0))
            beyond = d - np.clip(d, low, high)
            gains = pulls * force * force / diagonal + diagonal * beyond * beyond
            if not self._total(gains) > FACE_TOLERANCE * abs(self._total(g * d)):
                return pinned, moves, None
            self.factorizations += 1
            at_low, at_high = (at_low & ~pulls) | (d < low), (at_high & ~pulls) | (d > high)
        return pinned, moves, d

    def _solver_on(self, pinned: Mask) -> Solve:
        """The solve with B0 on the other variables. It is kept for as long as the face is."""
        is_new = self._pinned is None or not np.array_equal(pinned, self._pinned)
        if self.space.anywhere(is_new) or self._face_solve is None:
            self._face_solve, self._reactions = None, {}  # the old factor goes before the new comes
            is_whole = not self.space.anywhere(bool(pinned.any()))
            self._face_solve = self._B0.solve if is_whole else self._B0.restricted(pinned)
            self._pinned = pinned.copy()
        return self._face_solve

    def _extend(self, pinned: Mask, g: Array | float, moves: Array) -> Array:
        """u with those `moves` on A, and g + B0 u zero on F."""
        moves = np.where(pinned, moves, 0.0)
        force = g + self._B0.times(moves) if self.space.anywhere(bool(moves.any())) else g
        return moves - self._solver_on(pinned)(np.where(pinned, 0.0, force))

    def system(
        self,
        face: Face,
        scale: float,
        rows: Vector,
        used: int,
        products: Array,
        d: Vector,
        right: Array,
    ) -> Array:
        space, pinned = self.space, _checks.as_numpy(face.pinned)
        g = space.host(face.point.g)
        force = scale * self._B0.times(self._extend(pinned, g / scale, space.host(d)))
        space.project(rows, used, self._from_host(np.where(pinned, force, -g)), right)
        columns = space.host(rows[:used, face.pinned])
        reactions = np.zeros(columns.shape)
        for j in np.flatnonzero(space.summed(abs(columns).sum(axis=1))).tolist():
            reactions[j] = self._reaction(pinned, j, columns[j])
        gram = space.summed(columns @ reactions.T)
        return dense.cholesky(np.ascontiguousarray(gram + gram.T) / 2)

    def _reaction(self, pinned: Mask, row: int, entries: Array) -> Array:
        """S times the pinned `entries` of a row. It costs a solve, unless they are as before."""
        known = self._reactions.get(row)
        if self.space.anywhere(known is None or not np.array_equal(known[0], entries)) or not known:
            moves = np.zeros(len(pinned))
            moves[pinned] = entries
            known = entries, self._B0.times(self._extend(pinned, 0.0, moves))[pinned]
            self._reactions[row] = known
        return known[1]

    def solve(self, face: Face, scale: float, v: Vector, d: Vector) -> None:
        host, pinned = self.space.host, _checks.as_numpy(face.pinned)
        v += self._from_host(self._extend(pinned, host(face.point.g) / scale, host(d) - host(v)))
        self.space.merge(d, face.pinned, v)

    def downhill(self, face: Face, scale: float, d: Vector) -> None:
        d[:] = self._from_host(
            self.space.host(face.gradient) / (-scale * self._B0.rough_diagonal())
        )
