"""Separable Gaussian smoothing, as a step of the noise model and of filters."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .axes_and_masks import along_zyx
from .compile import helper, kernel
from .dtypes import float_dtype
from .monitor import share
from .tiles import map_bands, read_only

_FEWEST_PIXELS = 1 << 16  # Budget: smaller slices share a call, which would cost more than their pixels.
_PAIRS = 4  # Pairs of taps summed in one pass, which saves loads and stores of the sum.


def gaussian_radius(sigma: float) -> int:
    return int(4 * sigma + 0.5)


def gaussian_weights(sigma: float) -> NDArray:
    radius = gaussian_radius(sigma)
    if radius == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return weights / weights.sum()


@lru_cache(maxsize=64)
def _side_weights(sigma: float, dtype: np.dtype) -> NDArray:
    """One side of the Gaussian, from the first neighbour outwards, padded with zeros to whole passes."""
    side = gaussian_weights(sigma)[gaussian_radius(sigma) + 1 :]
    passes = max(1, math.ceil(len(side) / _PAIRS))
    return np.pad(side, (0, passes * _PAIRS - len(side))).astype(dtype)


@lru_cache(maxsize=64)
def _reflected(length: int, margin: int, stride: int = 1) -> NDArray:
    """Where each position along an axis starts, with `margin` reflected positions before and after."""
    return np.pad(np.arange(length, dtype=np.uint64) * np.uint64(stride), margin, "symmetric")


def smooth(image: NDArray, out: NDArray, sigmas: Sequence[float]) -> NDArray:
    """SciPy's `gaussian_filter`, into `out`. `sigmas` are in pixels, for the last two or three axes."""
    depth, height, width = image.shape
    source = read_only(image)
    dtype = float_dtype(out.dtype)
    is_integer = out.dtype.kind != "f"
    sigmas = along_zyx(sigmas, 0)
    along_z, along_y, along_x = (_side_weights(float(sigma), dtype) for sigma in sigmas)
    has_depth = gaussian_radius(sigmas[0]) > 0
    row_starts = _reflected(height, len(along_y), stride=width)
    columns = _reflected(width, len(along_x))
    in_row = _reflected(2 * len(along_x) + 1, 0)
    planes_together = max(1, _FEWEST_PIXELS // (height * width))

    def smooth_band(group: int, start: int, stop: int) -> None:
        z = group * planes_together
        planes = source[z : z + planes_together]
        target = out[z : z + planes_together, start:stop]
        rows = row_starts[start:]
        if has_depth:  # The band and its margins are smoothed across the slices first, into a copy.
            top = max(0, start - len(along_y))
            bottom = min(height, stop + len(along_y))
            planes = np.empty((len(target), bottom - top, width), dtype)
            plane_starts = _reflected(depth, len(along_z), stride=height * width)[z:]
            _across_slices(source.reshape(-1)[top * width :], plane_starts, along_z, planes)
            rows = rows - np.uint64(top * width)
        flat_planes = read_only(planes).reshape(len(target), -1)
        padded = np.empty(len(columns), dtype)
        padded_to_read = read_only(padded)
        sums = np.empty(width, dtype)
        _within_slices(
            flat_planes,
            rows,
            along_y,
            columns,
            in_row,
            along_x,
            padded,
            padded_to_read,
            sums,
            is_integer,
            target,
        )

    taps = len(along_y) + len(along_x)
    fewest_rows = 16
    if has_depth:
        taps += 2 * len(along_z)
        fewest_rows = 8 * len(along_y)
    if planes_together > 1:
        fewest_rows = height
    groups = math.ceil(depth / planes_together)
    map_bands(smooth_band, (groups, height, width), cost=0.04 * taps, fewest_rows=fewest_rows, any_size=True)
    return out


def blurred(volume: NDArray, sigmas: Sequence[float]) -> NDArray:
    """`smooth` into a new array, as a minor step that reports no progress."""
    with share(0):
        return smooth(volume, np.empty_like(volume), sigmas)


@helper
def _weighted_sum(values: NDArray, starts: NDArray, first: int, weights: NDArray, out: NDArray) -> None:
    """Convolve across the runs of `values` that begin at `starts[first:]`, one run to each tap.

    Differences from the middle run are summed, so that a constant comes back exactly. Positions are unsigned,
    which spares the test for negative indices.
    """
    at, number, count = first + len(weights), out.dtype.type, np.uint64(len(out))
    middle = starts[at]
    for tap in range(0, len(weights), _PAIRS):
        before, after = at - tap, at + tap
        a, b, c, d = starts[before - 1], starts[after + 1], starts[before - 2], starts[after + 2]
        e, f, g, h = starts[before - 3], starts[after + 3], starts[before - 4], starts[after + 4]
        p, q, r, s = weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3]
        for x in range(count):
            centre = number(values[middle + x])
            twice = centre + centre
            near = p * (number(values[a + x]) + number(values[b + x]) - twice)
            near += q * (number(values[c + x]) + number(values[d + x]) - twice)
            far = r * (number(values[e + x]) + number(values[f + x]) - twice)
            far += s * (number(values[g + x]) + number(values[h + x]) - twice)
            out[x] = (out[x] if tap else centre) + (near + far)


@kernel
def _across_slices(volume: NDArray, starts: NDArray, weights: NDArray, out: NDArray) -> None:
    depth, height, width = out.shape
    for z in range(depth):
        for y in range(height):
            _weighted_sum(volume[y * width :], starts, z, weights, out[z, y])


@kernel
def _within_slices(
    planes: NDArray, rows: NDArray, along_y: NDArray, columns: NDArray, in_row: NDArray, along_x: NDArray,
    padded: NDArray, padded_to_read: NDArray, sums: NDArray, is_integer: bool, out: NDArray,
) -> None:  # fmt: skip
    """`padded_to_read` is a read-only view, like `planes`, so that both passes share their compiled code."""
    (depth, height, width), margin = out.shape, len(along_x)
    inside = padded[margin:-margin]
    for z in range(depth):
        for y in range(height):
            _weighted_sum(planes[z], rows, y, along_y, inside)
            for x in range(margin):
                padded[x], padded[-1 - x] = inside[columns[x]], inside[columns[-1 - x]]
            _weighted_sum(padded_to_read, in_row, 0, along_x, sums)
            for x in range(width):  # A mean cannot leave its type's range.
                out[z, y, x] = np.rint(sums[x]) if is_integer else sums[x]
