"""The adaptive median filter."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import finite_kernel, inlined
from ...engine.declare import OptionValues, declare
from ...engine.frames import Frame, Plan
from ...engine.layouts import Shape
from ...engine.monitor import share
from ...engine.options import Number
from ...engine.runner import run
from ...engine.tiles import map_tiles
from .footprints import check_window
from .median import median_volume

_LARGEST_SIZE = 99
_CHUNK = 128  # Pixels that grow their windows together: enough to vectorise, few enough to stop early.

Tallies = tuple[NDArray, NDArray]  # A chunk's least and greatest values, and how often each occurs.


def _check_options(options: OptionValues, _: Shape) -> None:
    check_window("max_size", options["max_size"], options["axes"])


@declare("Adaptive median", denoises=True, local=True, check_together=_check_options)
def adaptive_median(
    image: ImageLike,
    max_size: Annotated[int, Number(3, _LARGEST_SIZE, "px", odd=True, label="Largest window")] = 7,
    *,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Replace only impulses, by the median of a window that grows as far as the noise demands.

    Of the windows 3, 5, ... `max_size`, take the first with min < median < max. There, keep the pixel
    if min < pixel < max, else use the median. If no window qualifies, use the largest one's median.

    Parameters
    ----------
    {image}
    max_size : int
        Width of the largest window; odd. Raise it for noise denser than about 50 %.
    {axes}
    {mask}

    {returns}

    References
    ----------
    He, Li and Wang 2014, doi:10.3969/j.issn.1673-629X.2014.08.038
    Hwang and Haddad 1995, doi:10.1109/83.370679

    Examples
    --------
    >>> mf.adaptive_median(np.array([[1, 2, 3], [4, 99, 6], [7, 8, 9]]))[1]
    array([4, 6, 6])
    """
    radius = check_window("max_size", max_size, axes)
    plan = Plan(partial(_adaptive_median, radius), reach=radius)
    return run(plan, image, axes, mask, of=adaptive_median)


def _adaptive_median(radius: int, frame: Frame) -> None:
    with share(0.3):
        median_volume(frame.image, frame.out, frame.radii(1))
    largest_window = (2 * radius + 1) ** frame.ndim  # In pixels.
    planes = (0, 0, 0) if frame.ndim == 3 else (0,)  # A tuple's length is a constant to the kernel.

    def filter_tile(tile: NDArray, out: NDArray) -> None:
        tallies = np.empty((2, _CHUNK), tile.dtype), np.empty((2, _CHUNK), np.int16)
        pending = np.empty(out.shape[1], np.uint8)
        scratch = np.empty(largest_window, tile.dtype)
        _adapt(planes, tile, out, pending, tallies, scratch)

    # The cost is that of a tile where every window grows to the full, so that cancelling stays quick.
    map_tiles(filter_tile, frame.image, frame.out, frame.radii(radius), cost=largest_window / 8)


@finite_kernel
def _adapt(
    planes: tuple[int, ...], tile: NDArray, out: NDArray, pending: NDArray, tallies: Tallies, scratch: NDArray
) -> None:
    """On entry, `out` holds the medians of the smallest windows, which span `len(planes)` planes."""
    width, middle = out.shape[1], len(tile) // 2
    reach = (tile.shape[2] - width) // 2
    first_plane, corner = np.uint64(middle - len(planes) // 2), np.uint64(reach - 1)
    for y in range(len(out)):
        centres, top = tile[middle, y + reach, reach:], np.uint64(y) + corner
        for x in range(width):
            pixel = low = high = centres[x]
            for dz in range(len(planes)):
                for dy in range(3):
                    for dx in range(3):  # Unsigned indices need no test for wrapping round.
                        value = tile[
                            first_plane + np.uint64(dz), top + np.uint64(dy), corner + np.uint64(x + dx)
                        ]
                        low, high = min(low, value), max(high, value)
            median = out[y, x]
            qualifies = (low < median) & (median < high)
            out[y, x] = pixel if qualifies & (low < pixel) & (pixel < high) else median
            pending[x] = not qualifies
        for start in range(0, width if reach > 1 else 0, _CHUNK):
            stop = min(start + _CHUNK, width)
            if _any(pending[start:stop]):
                while not pending[start]:  # Among light noise, this leaves a single pixel.
                    start += 1
                while not pending[stop - 1]:
                    stop -= 1
                _grow_windows(tile, y, start, reach, pending[start:stop], out[y, start:], tallies, scratch)


@inlined
def _any(flags: NDArray) -> bool:
    found = np.uint8(0)
    for index in range(len(flags)):  # No early exit, so that it vectorises.
        found = np.uint8(found | flags[index])
    return bool(found)


@inlined
def _recounted(count: int, is_beyond: bool, is_equal: bool) -> np.int16:
    """How many values equal the extreme, after one more has been seen."""
    return np.int16(1 if is_beyond else count + 1 if is_equal else count)


@inlined
def _grow_windows(
    tile: NDArray,
    y: int,
    start: int,
    reach: int,
    pending: NDArray,
    out: NDArray,
    tallies: Tallies,
    scratch: NDArray,
) -> None:
    """Add ring after ring to a chunk's windows, counting how often each extreme occurs.

    The median equals an extreme exactly when that extreme fills over half of the window. So flat areas,
    which reach the largest window, never need sorting.
    """
    middle, (extremes, counts) = len(tile) // 2, tallies
    centres = tile[middle, y + reach, start + reach :]
    lows, highs, low_counts, high_counts = extremes[0], extremes[1], counts[0], counts[1]
    for x in range(len(pending)):
        lows[x] = highs[x] = centres[x]
        low_counts[x] = high_counts[x] = 1
    for radius in range(1, reach + 1):
        depth = min(radius, middle)
        for dz in range(-depth, depth + 1):
            for dy in range(-radius, radius + 1):
                on_face = max(abs(dz), abs(dy)) == radius
                for dx in range(-radius, radius + 1, 1 if on_face else 2 * radius):
                    values = tile[middle + dz, y + reach + dy, start + reach + dx :]
                    for x in range(len(pending)):
                        value, low, high = values[x], lows[x], highs[x]
                        low_counts[x] = _recounted(low_counts[x], value < low, value == low)
                        high_counts[x] = _recounted(high_counts[x], value > high, value == high)
                        lows[x], highs[x] = min(low, value), max(high, value)
        if radius == 1:
            continue
        half = (2 * depth + 1) * (2 * radius + 1) ** 2 // 2
        for x in range(len(pending)):
            if not pending[x]:
                continue
            if max(low_counts[x], high_counts[x]) > half:
                out[x] = lows[x] if low_counts[x] > half else highs[x]
                continue
            pending[x] = False
            if lows[x] < centres[x] < highs[x]:
                out[x] = centres[x]
            else:
                count = _gather(tile, y + reach, start + x + reach, radius, scratch)
                out[x] = _select_median(scratch[:count])
        if not _any(pending):
            return


@inlined
def _gather(tile: NDArray, y: int, x: int, radius: int, scratch: NDArray) -> int:
    middle, count = len(tile) // 2, 0
    for z in range(max(0, middle - radius), min(len(tile), middle + radius + 1)):
        for row in range(y - radius, y + radius + 1):
            for column in range(x - radius, x + radius + 1):
                scratch[count] = tile[z, row, column]
                count += 1
    return count


@inlined
def _select_median(values: NDArray) -> float:
    """Quickselect that copies instead of branching, since noise makes every branch unpredictable."""
    count, rank = len(values), len(values) // 2
    while True:
        pivot = values[count // 2]
        below = above = 0
        for index in range(count):
            below += 1 if values[index] < pivot else 0
            above += 1 if values[index] > pivot else 0
        if below <= rank < count - above:
            return pivot
        keep_low, kept = rank < below, 0
        for index in range(count):
            value = values[index]
            values[kept] = value
            kept += value < pivot if keep_low else value > pivot
        rank -= 0 if keep_low else count - above
        count = kept
