"""Separable Gaussian smoothing, as a step of the noise model and of filters."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .compile import inlined, kernel
from .dtypes import float_dtype
from .monitor import share
from .tiles import map_bands, read_only, reflect

_PAIRS = 4  # Pairs of taps summed in one pass, which saves loads and stores of the sum.


def gaussian_radius(sigma: float) -> int:
    return int(4 * sigma + 0.5)


def gaussian_weights(sigma: float) -> NDArray:
    radius = gaussian_radius(sigma)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
    return weights / weights.sum()


@lru_cache(maxsize=64)
def _side_weights(sigma: float, dtype: np.dtype) -> NDArray:
    """One side of the Gaussian, from the first neighbour outwards, padded with zeros to whole passes."""
    side = gaussian_weights(sigma)[gaussian_radius(sigma) + 1 :]
    return np.pad(side, (0, -len(side) % _PAIRS if len(side) else _PAIRS)).astype(dtype)


def smooth(image: NDArray, out: NDArray, sigmas: Sequence[float]) -> NDArray:
    """SciPy's `gaussian_filter`, into `out`. `sigmas` are in pixels, for the last two or three axes."""
    dtype, sigmas, (depth, height, width) = float_dtype(out.dtype), (0, *sigmas)[-3:], image.shape
    along_z, along_y, along_x = (_side_weights(float(sigma), dtype) for sigma in sigmas)
    source, is_integer, has_depth = read_only(image), out.dtype.kind != "f", gaussian_radius(sigmas[0]) > 0

    def smooth_band(z: int, start: int, stop: int) -> None:
        plane, top = source[z], 0
        if has_depth:
            top, bottom = max(0, start - len(along_y)), min(height, stop + len(along_y))
            plane = np.empty((bottom - top, width), dtype)
            _across_slices(source.reshape(-1), depth, height, z, top, along_z, plane)
        rows = np.empty((2, width + 2 * len(along_x)), dtype)
        _within_slice(read_only(plane), start - top, along_y, along_x, rows, is_integer, out[z, start:stop])

    cost = 0.04 * (len(along_y) + len(along_x) + (2 * len(along_z) if has_depth else 0))
    fewest_rows = 8 * len(along_y) if has_depth else 16
    map_bands(smooth_band, image.shape, cost, fewest_rows, any_size=True)
    return out


def blurred(volume: NDArray, sigmas: Sequence[float]) -> NDArray:
    """`smooth` into a new array, as a minor step that reports no progress."""
    with share(0):
        return smooth(volume, np.empty_like(volume), sigmas)


@inlined
def _weighted_sum(
    values: NDArray, first: int, stride: int, at: int, length: int, weights: NDArray, out: NDArray
) -> None:
    """Convolve across `length` runs that start `stride` apart, at run `at`, with reflection at the ends.

    Differences from the middle run are summed, so that a constant comes back exactly.
    """
    middle, number = values[first + at * stride :], out.dtype.type
    for tap in range(0, len(weights), _PAIRS):
        a = values[first + reflect(at - tap - 1, length) * stride :]
        b = values[first + reflect(at + tap + 1, length) * stride :]
        c = values[first + reflect(at - tap - 2, length) * stride :]
        d = values[first + reflect(at + tap + 2, length) * stride :]
        e = values[first + reflect(at - tap - 3, length) * stride :]
        f = values[first + reflect(at + tap + 3, length) * stride :]
        g = values[first + reflect(at - tap - 4, length) * stride :]
        h = values[first + reflect(at + tap + 4, length) * stride :]
        p, q, r, s = weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3]
        for x in range(len(out)):
            centre = number(middle[x])
            twice = centre + centre
            near = p * (number(a[x]) + number(b[x]) - twice) + q * (number(c[x]) + number(d[x]) - twice)
            far = r * (number(e[x]) + number(f[x]) - twice) + s * (number(g[x]) + number(h[x]) - twice)
            out[x] = (out[x] if tap else centre) + (near + far)


@kernel
def _across_slices(
    volume: NDArray, depth: int, height: int, z: int, top: int, weights: NDArray, out: NDArray
) -> None:
    width = out.shape[1]
    for y in range(len(out)):
        _weighted_sum(volume, (top + y) * width, height * width, z, depth, weights, out[y])


@kernel
def _within_slice(
    plane: NDArray,
    start: int,
    along_y: NDArray,
    along_x: NDArray,
    rows: NDArray,
    is_integer: bool,
    out: NDArray,
) -> None:
    (height, width), margin = plane.shape, len(along_x)
    padded, sums = rows[0], rows[1, :width]
    inside = padded[margin : margin + width]
    for y in range(len(out)):
        _weighted_sum(plane.reshape(-1), 0, width, start + y, height, along_y, inside)
        for x in range(margin):
            padded[x] = inside[reflect(x - margin, width)]
            padded[margin + width + x] = inside[reflect(width + x, width)]
        _weighted_sum(padded, 0, 1, margin, 2 * margin + 1, along_x, sums)
        target = out[y]
        for x in range(width):  # A mean cannot leave its type's range.
            target[x] = np.rint(sums[x]) if is_integer else sums[x]
