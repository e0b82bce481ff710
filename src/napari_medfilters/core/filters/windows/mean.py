"""The mean filter."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import kernel
from ...engine.declare import declare
from ...engine.frames import Frame, Image, Plan
from ...engine.geometry import Axes
from ...engine.options import Number
from ...engine.runner import run
from ...engine.tiles import Radii, fill_tile, map_bands, map_tiles, new_tile, read_only
from .footprints import LARGEST_WINDOW, check_window

_STRIP_ROWS = 32


@declare("Mean", denoises=True, local=True)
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
    return run(Plan(partial(_mean, radius), radius), image, axes, mask, of=mean_filter)


def _mean(radius: int, frame: Frame) -> None:
    dtype, size = frame.image.dtype, 2 * radius + 1
    # The sum type must be exact: 49 values of 16 bits fit float32's mantissa, and float32s fit float64's.
    is_small = size**frame.ndim <= 49 and (dtype.itemsize <= 2 or dtype == np.float32)
    total, factor = (np.float64, np.float64) if dtype.kind == "f" else (np.int32, np.float32)
    # Tuples carry their length in their type, so the loops over a small window are unrolled.
    window, radii = (0,) * size, frame.radii(radius)

    def small_band(z: int, start: int, stop: int) -> None:
        tile = new_tile(_STRIP_ROWS, frame.image.shape[2], radii, dtype)
        columns, scale = np.empty(tile.shape[2], total), factor(size**-frame.ndim)
        _small_mean(
            window, scale, read_only(frame.image), z, start, radii, tile, columns, frame.out[z, start:stop]
        )

    def any_tile(tile: NDArray, out: NDArray) -> None:
        _any_mean(dtype.kind != "f", tile, np.empty((2, tile.shape[2])), out)

    if is_small:
        map_bands(small_band, frame.image.shape, 0.1 * dtype.itemsize, any_size=True)
    else:
        map_tiles(any_tile, frame.image, frame.out, radii, 0.3 * size ** (frame.ndim - 1))


@kernel
def _small_mean(
    window: tuple[int, ...],
    scale: float,
    source: NDArray,
    plane: int,
    start: int,
    radii: Radii,
    tile: NDArray,
    columns: NDArray,
    out: NDArray,
) -> None:
    """Sums are cast back at every step, or Numba would widen them to 64 bits and halve the vectors."""
    size, narrow = len(window), columns.dtype.type
    whole = narrow(0.5) == 0  # Integer sums? Known when compiling, so the loop has no branch.
    for y in range(len(out)):
        if y % _STRIP_ROWS == 0:
            fill_tile(source, plane, start + y, min(_STRIP_ROWS, len(out) - y), radii, tile)
        for z in range(len(tile)):
            rows = tile[z, y % _STRIP_ROWS :]
            for x in range(len(columns)):
                total = columns[x] if z else narrow(0)
                for dy in range(size):
                    total = narrow(total + rows[dy, x])
                columns[x] = total
        for x in range(out.shape[1]):
            total = columns[x]
            for dx in range(1, size):
                total = narrow(total + columns[x + dx])
            mean = type(scale)(total) * scale
            out[y, x] = narrow(np.rint(mean) if whole else mean)


@kernel
def _any_mean(whole: bool, tile: NDArray, scratch: NDArray, out: NDArray) -> None:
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
            mean = np.rint(mean) if whole else mean
            out[y, x] = mean
            if mean == centre[x]:  # The largest 64-bit integers do not survive float64.
                out[y, x] = centre[x]
