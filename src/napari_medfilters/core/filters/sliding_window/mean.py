"""The mean filter."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import kernel
from ...engine.declare import declare
from ...engine.dtypes import float_dtype
from ...engine.frames import Frame, Plan
from ...engine.options import Number
from ...engine.runner import run
from ...engine.simd import map_network
from ...engine.tiles import map_tiles
from .footprints import LARGEST_WINDOW, check_size_option, check_window, footprint_offsets

_LARGEST_NETWORK = 49  # Pixels. The sum of so many values of 16 bits is exact in float32.


@declare("Mean", denoises=True, local=True, check_together=check_size_option)
def mean_filter(
    image: ImageLike,
    size: Annotated[int, Number(1, LARGEST_WINDOW, "px", odd=True)] = 3,
    *,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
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
    plan = Plan(partial(_mean, radius), reach=radius)
    return run(plan, image, axes, mask, of=mean_filter)


def _mean(radius: int, frame: Frame) -> None:
    dtype = frame.image.dtype
    size = 2 * radius + 1
    radii = frame.radii(radius)
    if size**frame.ndim <= _LARGEST_NETWORK and float_dtype(dtype) == np.float32:
        offsets = footprint_offsets("square", radii)
        map_network("mean", offsets, frame.image, frame.out, radii, cost=0.1 * dtype.itemsize)
        return
    is_integer = dtype.kind != "f"

    def filter_tile(tile: NDArray, out: NDArray) -> None:
        scratch = np.empty((2, tile.shape[2]))
        _box_mean(is_integer, tile, scratch, out)

    map_tiles(filter_tile, frame.image, frame.out, radii, cost=0.3 * size ** (frame.ndim - 1))


@kernel
def _box_mean(is_integer: bool, tile: NDArray, scratch: NDArray, out: NDArray) -> None:
    """Sums differences from the centre, so a constant stays exactly constant.

    No running sum: its rounding would depend on where a chunk starts.
    """
    depth, radius = len(tile), (tile.shape[2] - out.shape[1]) // 2
    size = 2 * radius + 1
    columns, sums = scratch[0], scratch[1, : out.shape[1]]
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
            mean = np.rint(mean) if is_integer else mean
            out[y, x] = mean
            if mean == centre[x]:  # The largest 64-bit integers do not survive float64.
                out[y, x] = centre[x]
