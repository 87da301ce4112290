"""`Variables`: the user's x as one flat real vector, and back."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lmbroyden import _checks
from lmbroyden._checks import Array
from lmbroyden._variables import arrays, bounds, per_variable, start, trees
from lmbroyden._variables.arrays import NumpyArray
from lmbroyden._vectors import ranks
from lmbroyden._vectors.space import Box, Space, Vector


class Variables:
    """The form of x: an array, or a tree of them, which lie end to end in the tree's own order.

    In a batch, a flat array has a row for each problem, and so has every one of the user's.
    """

    def __init__(
        self,
        space: Space,
        kinds: Sequence[NumpyArray],
        structure: trees.Structure = None,
        fixed: Mapping[int, Any] | None = None,
        rows: tuple[int, ...] = (),
    ) -> None:
        """`fixed` has the leaves that are no variables, by position. `rows` is (b,) in a batch."""
        self.space, self.kinds, self.structure = space, kinds, structure
        self._fixed, self.rows, self._first = fixed or {}, rows, kinds[0]
        self.library = self._first.library
        end = 0
        self._places = [(kind, slice(end, end := end + kind.size)) for kind in kinds]
        """Each array, with its stretch of the flat vector."""
        self._conjugated = [at for kind, at in self._places if kind.is_complex and kind.conjugates]
        self.is_real_array = structure is None and not self._first.is_complex
        self.is_flat = self.is_real_array and self.library == "numpy" and len(kinds[0].shape) == 1
        """Whether the flat vector is the user's form already."""
        self.export: Callable[[Vector], Any] = np.asarray if self.is_flat else self._first.export
        """A vector, which the caller gives up, in the user's form."""
        if structure is not None:
            self.export = self._export_tree

    @classmethod
    def read(
        cls, x0: Any, process_group: Any = None, *, batch: bool = False, is_stored: bool = False
    ) -> tuple[Variables, Vector]:
        """The variables that x0 has, and a flat copy of it. A batch's are on the host.

        If x0 `is_stored`, its run has already settled that the whole numbers in it stay fixed.
        """
        structure, leaves, found = start.read(x0, batch)
        kinds, values, fixed = [], [], {}
        for i, kind in enumerate(found):
            if kind is None:
                fixed[i] = leaves[i]
            else:
                kinds.append(kind)
                values.append(leaves[i])
        if fixed and not is_stored:
            start.refuse_whole_numbers(structure, fixed)
        if process_group is not None and not (kinds and kinds[0].library == "torch"):
            raise TypeError("process_group needs x0 to be a torch tensor: this rank's shard")
        rows = _count_rows(structure, kinds, values) if batch and kinds else ()
        size, precision = 0, "float64"
        for kind in kinds:
            # A float32 leaf could not follow the steps of a run in float64.
            size, precision = size + kind.size, min(precision, kind.precision)
        if not size and process_group is None:  # shards refuse this together
            raise ValueError("x0 is empty; it needs at least one variable")
        home = NumpyArray("", (size,), precision) if batch else kinds[0]
        self = cls(home.space(size, precision, process_group), kinds, structure, fixed, rows)
        if self.is_real_array and not batch:
            x = self.space.copy(kinds[0].adopt("x0", values[0], self.space).reshape(-1))
        else:
            self.join("x0", values, x := self.space.zeros(*rows))
        if not batch and not self.space.largest(x) < math.inf:
            where = "" if structure is None else f", at {self.name(self._first_non_finite(x))}"
            raise ValueError(f"x0 has NaN or inf in it{where}; every entry must be finite")
        return self, x

    def of_one_row(self) -> Variables:
        """Those of one problem of this batch."""
        return Variables(self.space, self.kinds, self.structure, self._fixed)

    def _first_non_finite(self, x: Vector) -> int:
        return int(np.isfinite(self.space.host(x)).argmin())

    def name(self, index: int) -> str:
        """What the user would call that entry of the flat vector, such as "x['w'][2, 0]"."""
        offsets = [stretch.start for _, stretch in self._places]
        k = bisect.bisect_right(offsets, index) - 1
        kind, index, part = self.kinds[k], index - offsets[k], ""
        if kind.is_complex:
            index, part = index // 2, (".real", ".imag")[index % 2]
        place = ", ".join(map(str, np.unravel_index(index, kind.shape)))
        return f"x{kind.path}" + (f"[{place}]" if place else "") + part

    def name_in_batch(self, index: int) -> str:
        """`name`, for the rows of any batch laid end to end."""
        row, index = divmod(index, self.space.size)
        return self.name(index) + (f" of problem {row}" if self.rows else "")

    # From the flat vector.

    def _export_tree(self, v: Vector) -> Any:
        return self.assemble(self.export_arrays(v))

    def export_arrays(self, v: Vector) -> list[Any]:
        return [kind.export(v[..., stretch]) for kind, stretch in self._places]

    def export_gradient(self, g: Vector) -> Any:
        """`export` for a gradient, which has None in the place of a fixed leaf."""
        if self.is_real_array:
            return self.export(g)
        self._conjugate(g)
        return self.assemble(self.export_arrays(g), keeps_fixed=False)

    def on_host(self, values: Any) -> Any:
        """A NumPy array with an entry for each real variable, as NumPy arrays in x's structure.

        A complex variable gets its two entries as one complex number.
        """
        if self.is_real_array:
            return self._first.shaped(values)
        parts = [k.shaped(part) for k, part in zip(self.kinds, self.cut(values), strict=True)]
        return self.assemble(parts, keeps_fixed=False)

    def put(self, values: Any) -> Any:
        """Any NumPy array, in x's library and on its device."""
        return self._first.put(values)

    def assemble(self, parts: Sequence[Any], *, keeps_fixed: bool = True) -> Any:
        """The tree that has those arrays as its variables."""
        leaves = list(parts)
        for i, leaf in self._fixed.items():
            leaves.insert(i, leaf if keeps_fixed else None)
        return trees.unflatten(self.structure, iter(leaves))

    def cut(self, v: Any) -> list[Any]:
        """A view of each array's stretch of `v`."""
        return [v[..., stretch] for _, stretch in self._places]

    def _conjugate(self, g: Vector) -> None:
        for stretch in self._conjugated:
            g[..., stretch][..., 1::2] *= -1

    # To the flat vector.

    def value(self, f: Any) -> float:
        return float(f) if isinstance(f, float) else arrays.value(f)

    def load_gradient(self, f: float, g: Any, out: Vector) -> None:
        if g is None and not math.isfinite(f):  # outside its domain, f needs no gradient
            out[:] = math.nan
        elif not self.is_real_array:
            self.load_arrays(self.match("The gradient", g), out)
        elif not self.space.try_assign(out, self._first.flat_view(g)):
            out[:] = self._checked("The gradient", g, self._first, ()).reshape(-1)

    def load_arrays(self, gradients: Sequence[Any], out: Vector) -> None:
        """`load_gradient`, from the gradient of each array. `out` may have rows."""
        self.join("The gradient", gradients, out)
        self._conjugate(out)

    def join(self, what: str, values: Sequence[Any], out: Vector) -> None:
        """Write one array for each of x's into `out`."""
        is_plain = type(out) is np.ndarray and out.ndim == 1
        for i, (kind, stretch) in enumerate(self._places):
            given = values[i]
            if is_plain and (entries := kind.entries(given, out.dtype)) is not None:
                out[stretch] = entries
                continue
            label = what if self.structure is None else f"{what} at x{kind.path}"
            part = out[..., stretch]
            part[:] = self._checked(label, given, kind, tuple(out.shape[:-1])).reshape(part.shape)

    def _checked(self, label: str, given: Any, kind: NumpyArray, rows: tuple[int, ...]) -> Vector:
        """An array for `kind` in the run's type. It may be flat, or have more axes of length 1."""
        with np.errstate(all="ignore"):  # a narrower dtype may overflow or underflow
            array = kind.adopt(label, given, self.space)
        found, wanted = array.shape[:-1] if kind.is_complex else array.shape, rows + kind.shape
        if found != wanted and not _is_reshaped(tuple(found), wanted, bool(rows)):
            raise ValueError(
                f"{label} has shape {tuple(found)}, but x{kind.path} has shape "
                f"{wanted}: there must be one entry for each variable"
            )
        return array

    def holds(self, point: Any, x: Vector) -> bool:
        """Whether `point`, in the user's form, is the flat x."""
        if not self.is_real_array:
            return False
        return np.array_equal(_checks.as_numpy(point).ravel(), self.space.host(x))

    def match(self, what: str, tree: Any, *, prefix: bool = False) -> list[Any]:
        """What `tree` has for each of x's arrays."""
        leaves = trees.match(self.structure, tree, what, prefix=prefix)
        return [v for i, v in enumerate(leaves) if i not in self._fixed] if self._fixed else leaves

    def flatten_diagonal(self, B0: Any) -> Any:
        """A diagonal B0 in the form of x as a flat vector. Any other B0 stays as it is."""
        if self.structure is not None and (node := trees.open_node(B0)) is not None:
            is_flat = node.kind is list and self.structure.kind is not list
            return B0 if is_flat else per_variable.spread(self, "initial", B0, math.nan)
        shape = self._first.shape
        is_shaped = self.is_real_array and len(shape) > 1 and hasattr(B0, "__array__")
        return B0.reshape(-1) if is_shaped and np.shape(B0) == shape and B0.ndim else B0

    # Options with a value for each variable. Those of a batch lie row after row.

    def box(self, given: Any) -> Box | None:
        """The `bounds` option as a box, or None if no rank has a finite bound."""
        if given is None and not ranks.sharded(self.space):
            return None
        return bounds.box(self, given)

    def weights(self, given: Any) -> Array | None:
        """The `l1` option as a flat array, or None if no weight is positive."""
        return None if given is None else per_variable.weights(self, given)


def _count_rows(
    structure: trees.Structure, kinds: Sequence[NumpyArray], values: Sequence[Any]
) -> tuple[int, ...]:
    if structure is None and values[0].ndim != 2:
        shape = tuple(values[0].shape)
        raise ValueError(f"x0 must have shape (b, n), a row for each problem, not {shape}")
    rows = tuple(values[0].shape[:1])
    for kind, array in zip(kinds, values, strict=True):
        if not rows or tuple(array.shape[:1]) != rows:
            raise ValueError(
                "Every leaf of x0 must have a first axis with an entry for each problem, but "
                f"x0{kind.path} has shape {tuple(array.shape)}"
            )
    return rows


def _is_reshaped(found: tuple[int, ...], wanted: tuple[int, ...], has_rows: bool) -> bool:
    """Whether the shapes differ only by axes of length 1, or `found` is that of a flat vector."""
    long, sizes = ([size for size in shape if size != 1] for shape in (found, wanted))
    if has_rows:
        return long == sizes and found[:1] == wanted[:1]
    return long in (sizes, [math.prod(wanted)])
