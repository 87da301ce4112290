"""One array of the user's, of any library, as a stretch of the flat vector.

A complex entry is two real ones, side by side. No library is imported that x0 is not from.
"""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from lmbroyden import _checks
from lmbroyden._variables import jax_placement
from lmbroyden._vectors.backend import memory_space
from lmbroyden._vectors.space import Space, Vector

DOUBLE = np.dtype(np.float64)
PRECISIONS = {
    "float32": "float32",
    "float64": "float64",
    "complex64": "float32",
    "complex128": "float64",
}


def library_of(value: Any) -> str:
    if (torch := sys.modules.get("torch")) is not None and isinstance(value, torch.Tensor):
        return "torch"
    if (jax := sys.modules.get("jax")) is not None and isinstance(value, jax.Array):
        return "jax"
    return "numpy"


class NumpyArray:
    """NumPy's, and whatever NumPy can read. The run is in float64."""

    library = "numpy"
    device = "cpu"
    conjugates = False
    """Whether the library's gradient is df/dRe - i df/dIm, rather than df/dRe + i df/dIm."""

    def __init__(
        self, path: str, shape: tuple[int, ...], dtype: str, is_number: bool = False
    ) -> None:
        """`path` leads to it from x0. In a batch, `shape` is that of one problem's part."""
        if dtype not in PRECISIONS:
            raise TypeError(
                f"x0{path} is {dtype}, too coarse for curvature pairs: use float32 or float64"
            )
        self.path, self.shape, self.precision = path, shape, PRECISIONS[dtype]
        self.is_complex, self._is_number = dtype != self.precision, is_number
        self.size = math.prod(shape) * (2 if self.is_complex else 1)
        """How many real variables it stands for."""

    def space(self, size: int, precision: str, process_group: Any) -> Space:
        return memory_space(size, np.float64 if precision == "float64" else np.float32)

    def export(self, v: Vector) -> Any:
        """`v`, or each row of it, as such an array. It may share v's memory."""
        if v.ndim == 1 and not self.is_complex:
            return v[0] if self._is_number else v.reshape(self.shape)
        array = self.shaped(v)
        return array[()] if self._is_number else array

    def shaped(self, v: Any) -> Any:
        if self.is_complex and v.dtype.kind == "f":
            v = np.ascontiguousarray(v).view(np.result_type(v.dtype, np.complex64))
        elif self.is_complex:  # flags, which the two parts share
            v = v[..., ::2]
        return v.reshape(v.shape[:-1] + self.shape)

    def put(self, values: Any) -> Any:
        """Any NumPy array, in this library and on this device."""
        return values

    def flat_view(self, values: Any) -> Any:
        """An array just like this one as a flat NumPy one, at little cost. Others pass."""
        return (
            values.ravel() if type(values) is np.ndarray and values.shape == self.shape else values
        )

    def entries(self, values: Any, dtype: Any) -> Any:
        """Those of `values`, if it is just like this array, and real with that dtype. Else None."""
        if self.is_complex:
            return None
        if isinstance(values, float):
            return values if not self.shape and dtype == DOUBLE else None
        flat = self.flat_view(values)
        fits = type(flat) is np.ndarray and flat.dtype == dtype and flat.shape == (self.size,)
        return flat if fits else None

    def adopt(self, name: str, values: Any, space: Space) -> Vector:
        """`values` in the type of `space`. Complex ones get a last axis for their two parts."""
        if self.is_complex:
            array = _checks.as_numpy(values)
            if array.dtype.kind != "c":
                array = _checks.real_array(name, array)
            values = np.stack([array.real, array.imag], axis=-1)
        return space.adopt(name, values)


class JaxArray(NumpyArray):
    """JAX arrays cannot be written in place, so the run's vectors are NumPy's."""

    library, conjugates = "jax", True

    def __init__(self, path: str, shape: tuple[int, ...], like: Any, in_batch: bool) -> None:
        jax = sys.modules["jax"]
        if isinstance(like, jax.core.Tracer):
            raise TypeError(
                "x0 is being traced, but this minimizer runs in Python. Call it outside jit, vmap "
                "and grad, or use lmbroyden.jax.minimize"
            )
        is_inexact = jax.numpy.issubdtype(like.dtype, np.inexact)
        super().__init__(path, shape, str(like.dtype if is_inexact else (like * 1.0).dtype))
        self._dtype = np.dtype(self.precision)
        # A sharding of b rows does not fit the k that still run, so a batch keeps only one device.
        is_placed = not in_batch or len(like.sharding.device_set) == 1
        self._placement = jax_placement.Placement(like) if is_placed else None

    @property
    def device(self) -> str:  # type: ignore[override]
        assert self._placement is not None
        return self._placement.describe()

    def export(self, v: Vector) -> Any:
        return self.put(self.shaped(v if v.dtype == self._dtype else v.astype(self._dtype)))

    def put(self, values: Any) -> Any:
        if self._placement is None:
            return sys.modules["jax"].numpy.asarray(values)
        return self._placement.put(values)


class TorchTensor(NumpyArray):
    library = "torch"

    def __init__(self, path: str, shape: tuple[int, ...], like: Any) -> None:
        from lmbroyden._vectors import tensors

        self._torch, self._tensors = sys.modules["torch"], tensors
        is_inexact = like.is_floating_point() or like.is_complex()
        dtype = like.dtype if is_inexact else self._torch.get_default_dtype()
        super().__init__(path, shape, str(dtype).removeprefix("torch."))
        self._device, self._dtype = like.device, getattr(self._torch, self.precision)
        self.device, self._is_cpu, self._is_vector = str(like.device), like.is_cpu, len(shape) == 1

    def space(self, size: int, precision: str, process_group: Any) -> Space:
        dtype = getattr(self._torch, precision)
        like = self._torch.empty(0, size, dtype=dtype, device=self._device)
        return self._tensors.tensor_space(size, like, process_group)

    def export(self, v: Vector) -> Any:
        tensor = self._tensors.as_tensor(v)
        if tensor.dtype is not self._dtype or not (self._is_cpu or tensor.device == self._device):
            tensor = self._tensors.convert(tensor, self._device, self._dtype)
        if self.is_complex:
            pairs = tensor.reshape(*v.shape[:-1], *self.shape, 2)
            return self._torch.complex(pairs[..., 0], pairs[..., 1])
        return tensor if self._is_vector else tensor.reshape((*v.shape[:-1], *self.shape))

    def put(self, values: Any) -> Any:
        return self._torch.from_numpy(values).to(self._device)

    def flat_view(self, values: Any) -> Any:
        is_plain = self._is_cpu and type(values) is self._torch.Tensor and values.is_cpu
        if is_plain and values.dtype is self._dtype and values.layout is self._torch.strided:
            values = values.numpy(force=True)
        return super().flat_view(values)

    def adopt(self, name: str, values: Any, space: Space) -> Vector:
        if not isinstance(values, self._torch.Tensor):
            return super().adopt(name, values, space)
        if self.is_complex:
            z = values.detach().to_dense()
            parts = (z.real, z.imag) if z.is_complex() else (z, self._torch.zeros_like(z))
            values = self._torch.stack(parts, dim=-1)
        if space.lender is None:
            return space.adopt(name, values)
        return space.lender.adopt(name, values).numpy(force=True)


def kind_of(path: str, value: Any, in_batch: bool, is_number: bool = False) -> NumpyArray:
    """What stands for `value`: a NumPy array, a tensor or a JAX array."""
    library, shape = library_of(value), tuple(value.shape[in_batch:])
    if library == "torch":
        return TorchTensor(path, shape, value)
    if library == "jax":
        return JaxArray(path, shape, value, in_batch)
    dtype = "complex128" if value.dtype.kind == "c" else "float64"
    return NumpyArray(path, shape, dtype, is_number)


def read(name: str, values: Any) -> Any:
    """A tensor or a JAX array as it is, and anything else as a float64 or complex NumPy array."""
    if library_of(values) != "numpy":
        return values
    try:
        if (array := _checks.as_numpy(values)).dtype.kind == "c":
            return array
    except (TypeError, ValueError):
        pass  # `real_array` words the error
    return _checks.real_array(name, values)


def place(values: Any, library: str, device: str) -> Any:
    """A NumPy array in that library, on the device that a stored run names."""
    if library == "torch":
        import torch

        try:
            return torch.from_numpy(values).to(device)
        except (RuntimeError, AssertionError) as error:  # PyTorch raises either
            raise ValueError(f"The run was on the device {device!r}: {error}") from None
    if library == "jax":
        import jax

        if jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype:
            raise ValueError("The run was in float64: enable jax_enable_x64 before loading it")
        return jax_placement.restore(values, device)
    return values


def value(f: Any, source: str = "fun") -> float:
    """The objective's value as a float."""
    if hasattr(f, "numel") and f.numel() == 1:
        f = f.item()
    if isinstance(f, float):
        return float(f)
    if f is None:
        raise TypeError(f"{source} returned None; it must return a number. Is a `return` missing?")
    if isinstance(f, complex) or getattr(getattr(f, "dtype", None), "kind", "") == "c":
        raise TypeError(
            f"{source} returned a complex value; it must return a real one, as abs does"
        )
    array = _checks.real_array(f"The value of {source}", f)
    if array.size != 1:
        raise ValueError(
            f"{source} must return one number, but its value has shape {array.shape}. "
            "Reduce it to a scalar, such as a sum of squares"
        )
    return float(array.item())
