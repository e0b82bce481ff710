"""The mean filter."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ..engine.compile import kernel
from ..engine.declare import declare
from ..engine.geometry import Axes
from ..engine.options import Number
from ..engine.runner import Frame, Image, Plan, run
from ..engine.tiles import map_tiles
from .windows import LARGEST_WINDOW, check_window


@declare("Mean")
def mean_filter(
    image: Image,
    size: Annotated[int, Number(1, LARGEST_WINDOW, "px", odd=True)] = 3,
    *,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
) -> Image:
    """Replace each pixel by the mean of its window. Smooths mild noise, and blurs edges.

    Parameters
    ----------
    {image}
    size : int
        Width of the window; odd.
    {axes}
    {mask}

    {returns}

    References
    ----------
    He, Li and Wang 2014, doi:10.3969/j.issn.1673-629X.2014.08.038

    Examples
    --------
    >>> mf.mean_filter(np.array([[0, 0, 10, 0, 0]]), 3)
    array([[0, 3, 3, 3, 0]])
    """
    radius = check_window("size", size, axes)
    return run(Plan(partial(_mean, radius), radius, local=True), image, axes, mask)


def _mean(radius: int, frame: Frame) -> None:
    dtype, size = frame.image.dtype, 2 * radius + 1
    if dtype.kind != "f" and dtype.itemsize <= 2 and size**frame.ndim <= 49:
        # Tuples carry their length in their type, so these short loops are unrolled.
        task, cost = partial(_small_integer_mean, (0,) * size), 0.05 * size
    else:
        task, cost = partial(_any_mean, dtype.kind != "f"), 0.2 * size ** (frame.ndim - 1)
    map_tiles(task, frame.image, frame.out, frame.radii(radius), cost)


@kernel
def _small_integer_mean(window: tuple[int, ...], tile: NDArray, out: NDArray) -> None:
    """With up to 49 values of 16 bits, float32 holds the sum exactly and rounds the mean correctly."""
    size = len(window)
    scale = np.float32(1 / (len(tile) * size * size))
    columns = np.empty(tile.shape[2], np.int32)
    for y in range(len(out)):
        for z in range(len(tile)):
            rows = tile[z, y:]
            for x in range(len(columns)):
                total = columns[x] if z else np.int32(0)
                for dy in range(size):
                    total = np.int32(total + rows[dy, x])
                columns[x] = total
        for x in range(out.shape[1]):
            total = np.int32(0)
            for dx in range(size):
                total = np.int32(total + columns[x + dx])
            out[y, x] = np.int32(np.rint(np.float32(total) * scale))


@kernel
def _any_mean(whole: bool, tile: NDArray, out: NDArray) -> None:
    """Sums differences from the centre, so a constant stays exactly constant.

    No running sum: its rounding would depend on where a chunk starts.
    """
    depth, radius = len(tile), (tile.shape[2] - out.shape[1]) // 2
    size = 2 * radius + 1
    columns, sums = np.empty(tile.shape[2]), np.empty(out.shape[1])
    for y in range(len(out)):
        centre = tile[depth // 2, y + radius]
        columns[:] = 0
        for pair in range(depth * size // 2):  # Opposite rows together: half as many passes.
            z, dy = divmod(pair, size)
            above, below = tile[z, y + dy], tile[depth - 1 - z, y + size - 1 - dy]
            for x in range(len(columns)):
                middle = np.float64(centre[x])
                columns[x] += (above[x] - middle) + (below[x] - middle)
        for x in range(len(columns)):
            columns[x] = centre[x] + columns[x] * (1 / (depth * size))
        middles = columns[radius:]
        sums[:] = 0
        for dx in range(radius):
            left, right = columns[dx:], columns[size - 1 - dx :]
            for x in range(len(sums)):
                sums[x] += (left[x] - middles[x]) + (right[x] - middles[x])
        centre = centre[radius:]
        for x in range(len(sums)):
            mean = middles[x] + sums[x] * (1 / size)
            mean = np.rint(mean) if whole else mean
            out[y, x] = mean
            if mean == centre[x]:  # The largest 64-bit integers do not survive float64.
                out[y, x] = centre[x]
