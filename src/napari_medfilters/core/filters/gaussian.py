"""Gaussian smoothing of float volumes, as a step of other filters."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..engine.compile import summing_kernel
from ..engine.tiles import map_tiles


def gaussian_radius(sigma: float) -> int:
    return int(4 * sigma + 0.5)


def smooth(image: NDArray, out: NDArray, sigmas: Sequence[float]) -> NDArray:
    """`sigmas` are in pixels, for the last two or three axes. Agrees with SciPy's `gaussian_filter`."""
    weights = [gaussian_weights(sigma).astype(out.dtype) for sigma in (0, *sigmas)[-3:]]
    depth, height, width = (len(axis) // 2 for axis in weights)
    cost = 0.05 * sum(map(len, weights)) * len(weights[0])

    def smooth_tile(tile: NDArray, rows: NDArray) -> None:
        _smooth(*weights, tile, np.empty(tile.shape[2], tile.dtype), rows)

    map_tiles(smooth_tile, image, out, (depth, height, width), cost, out.dtype)
    return out


def gaussian_weights(sigma: float) -> NDArray:
    radius = gaussian_radius(sigma)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
    return weights / weights.sum()


@summing_kernel
def _smooth(
    along_z: NDArray, along_y: NDArray, along_x: NDArray, tile: NDArray, columns: NDArray, out: NDArray
) -> None:
    plane = tile[len(tile) // 2]
    for y in range(len(plane) if len(tile) > 1 else 0):
        _weighted_sum(along_z, tile.reshape(-1)[y * len(columns) :], plane.size, columns)
        for x in range(len(columns)):
            plane[y, x] = columns[x]
    for y in range(len(out)):
        _weighted_sum(along_y, plane[y:].reshape(-1), len(columns), columns)
        _weighted_sum(along_x, columns, 1, out[y])


@summing_kernel
def _weighted_sum(weights: NDArray, values: NDArray, stride: int, out: NDArray) -> None:
    """Of runs that start `stride` apart. The weights are symmetric, so runs are taken in pairs."""
    radius = len(weights) // 2
    middle, weight = values[radius * stride :], weights[radius]
    for x in range(len(out)):
        out[x] = weight * middle[x]
    for tap in range(0, radius - 1, 2):  # Four runs a pass, which saves loads and stores of the sum.
        a, b, first = values[tap * stride :], values[(2 * radius - tap) * stride :], weights[tap]
        c, d, second = (
            values[(tap + 1) * stride :],
            values[(2 * radius - tap - 1) * stride :],
            weights[tap + 1],
        )
        for x in range(len(out)):
            out[x] += first * (a[x] + b[x]) + second * (c[x] + d[x])
    if radius % 2:
        a, b, first = values[(radius - 1) * stride :], values[(radius + 1) * stride :], weights[radius - 1]
        for x in range(len(out)):
            out[x] += first * (a[x] + b[x])
