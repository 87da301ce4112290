"""Two inverse problems on synthetic, noisy data: one for an image, one for a PDE coefficient."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.linalg import cho_solve_banded, cholesky_banded

from problems.problem import Array, Problem


def deblurring(side: int = 96) -> Problem:
    """Recover an image in [0, 1] from a periodic Gaussian blur of it with 1% noise.

    The objective is |K u - data|^2 / 2 + weight sum sqrt(|grad u|^2 + smoothing^2).
    """
    weight, smoothing, blur_pixels = 2e-3, 1e-2, 2.0
    frequency = fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2
    transfer = np.exp(-2 * (np.pi * blur_pixels) ** 2 * frequency)

    def blur(image: Array) -> Array:
        return np.asarray(fft.irfft2(transfer * fft.rfft2(image), image.shape))

    data = blur(_phantom(side)) + 0.01 * np.random.default_rng(0).standard_normal((side, side))

    def fun(x: Array) -> tuple[float, Array]:
        u = x.reshape(side, side)
        residual = blur(u) - data
        down, across = np.roll(u, -1, 0) - u, np.roll(u, -1, 1) - u
        length = np.sqrt(down**2 + across**2 + smoothing**2)
        down, across = down / length, across / length
        variation_slope = np.roll(down, 1, 0) - down + np.roll(across, 1, 1) - across
        f = np.sum(residual**2) / 2 + weight * length.sum()
        return float(f), (blur(residual) + weight * variation_slope).ravel()

    n = side * side
    return Problem("deblurring", fun, np.clip(data, 0, 1).ravel(), np.zeros(n), np.ones(n))


def _phantom(side: int) -> Array:
    """A bright ring on black, around two discs and a bar."""
    y, x = np.meshgrid(*2 * [np.linspace(-1, 1, side)], indexing="ij")
    image = np.zeros((side, side))
    image[np.hypot(x / 0.7, y / 0.9) < 1] = 1.0
    image[np.hypot(x / 0.6, y / 0.8) < 1] = 0.3
    image[np.hypot(x + 0.25, y + 0.2) < 0.2] = 0.0
    image[np.hypot(x - 0.25, y + 0.25) < 0.12] = 0.7
    image[(abs(x) < 0.3) & (abs(y - 0.4) < 0.08)] = 0.9
    return image


def conductivity(side: int = 24) -> Problem:
    """Recover m in -div(exp(m) grad u) = source from noisy u, for four sources.

    Finite volumes on the unit square, with u = 0 outside and the geometric mean of exp(m) on each
    face. The objective is the squared misfit in units of the noise, plus a penalty on grad m.
    The gradient takes one adjoint solve.
    """
    noise, weight = 0.02, 10.0
    y, x = np.meshgrid(*2 * [(np.arange(side) + 0.5) / side], indexing="ij")

    def bump(a: float, b: float) -> Array:
        return np.asarray(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.03))

    sources = np.stack([bump(a, b) for a in (0.25, 0.75) for b in (0.25, 0.75)]) * 100 / side**2
    truth = 1.5 * bump(0.35, 0.6) - bump(0.7, 0.3)
    data = _solve(_factor(*_faces(truth)), sources)
    data += noise * np.random.default_rng(0).standard_normal(data.shape)

    def fun(flat: Array) -> tuple[float, Array]:
        m = flat.reshape(side, side)
        faces = _faces(m)
        try:
            factor = _factor(*faces)
        except np.linalg.LinAlgError:  # exp(m) spans more than the precision at a wild trial point.
            return np.inf, np.full_like(flat, np.nan)
        u = _solve(factor, sources)
        misfit = (u - data) / noise
        adjoint = _solve(factor, misfit / noise)
        f, g = np.sum(misfit**2) / 2, np.zeros_like(m)
        for axis, face in enumerate(faces):
            slope = -face * np.sum(_jumps(u, axis + 1) * _jumps(adjoint, axis + 1), axis=0)
            slope, total = np.moveaxis(slope, axis, 0), np.moveaxis(g, axis, 0)
            total += (slope[:-1] + slope[1:]) / 2
            total[[0, -1]] += slope[[0, -1]] / 2  # An outer face depends on one cell alone.
            roughness = np.diff(m, axis=axis)
            f += weight * np.sum(roughness**2) / 2
            g -= weight * _jumps(roughness, axis)
        return float(f), g.ravel()

    return Problem("conductivity", fun, np.zeros(side * side))


def _jumps(field: Array, axis: int) -> Array:
    return np.diff(field, axis=axis, prepend=0, append=0)


def _faces(m: Array) -> tuple[Array, Array]:
    """The conductivity on the faces between rows, and on those between columns."""
    m = np.pad(m, 1, mode="edge")
    return np.exp((m[:-1, 1:-1] + m[1:, 1:-1]) / 2), np.exp((m[1:-1, :-1] + m[1:-1, 1:]) / 2)


def _factor(rows: Array, columns: Array) -> Array:
    """The Cholesky factor of the five-point operator, in LAPACK's lower band storage."""
    side = len(columns)
    bands = np.zeros((side + 1, side, side))
    bands[0] = rows[:-1] + rows[1:] + columns[:, :-1] + columns[:, 1:]
    bands[1, :, :-1] = -columns[:, 1:-1]
    bands[side, :-1] = -rows[1:-1]
    return np.asarray(cholesky_banded(bands.reshape(side + 1, -1), lower=True, check_finite=False))


def _solve(factor: Array, fields: Array) -> Array:
    columns = fields.reshape(len(fields), -1).T
    solution = cho_solve_banded((factor, True), columns, check_finite=False)
    return np.asarray(solution.T.reshape(fields.shape))


_PROBLEMS = {"deblurring": deblurring, "conductivity": conductivity}


def names() -> list[str]:
    return list(_PROBLEMS)


def load(name: str) -> Problem:
    return _PROBLEMS[name]()
