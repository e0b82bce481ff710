"""The median filter: sorting networks for small windows, sliding histograms for large ones."""

from functools import cache, partial
from itertools import groupby
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import inlined, kernel
from ...engine.declare import declare
from ...engine.frames import Frame, Plan
from ...engine.options import Choice, Number
from ...engine.runner import run
from ...engine.simd import map_network
from ...engine.sorting_networks import Offset
from ...engine.tiles import Radii, map_tiles
from .footprints import FOOTPRINTS, LARGEST_WINDOW, check_size_option, check_window, footprint_offsets

_LARGEST_NETWORK = 125  # Pixels. Beyond this, a network takes too long to compile.
_BYTE_LEVELS = 256
_STRIP_COLUMNS = 1024  # Whose counts fit the L2 cache.
_BLOCK_BITS = 5  # The histogram's coarse level counts 32 bins at a time.


@declare("Median", denoises=True, local=True, check_together=check_size_option)
def median_filter(
    image: ImageLike,
    size: Annotated[int, Number(1, LARGEST_WINDOW, "px", odd=True)] = 3,
    footprint: Annotated[str, Choice(FOOTPRINTS)] = "square",
    *,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Replace each pixel by the median of its window. Removes impulses, and keeps straight edges.

    Parameters
    ----------
    {image}
    size : int
        Width of the window; odd.
    footprint : str
        Shape of the window. A disk or cross rounds corners less than a square; horizontal and
        vertical are lines along the last axis and the one before it.
    {axes}
    {mask}

    {returns}

    References
    ----------
    He, Li and Wang 2014, doi:10.3969/j.issn.1673-629X.2014.08.038
    Huang, Yang and Tang 1979, doi:10.1109/TASSP.1979.1163188 (the sliding histogram)
    Perreault and Hébert 2007, doi:10.1109/TIP.2007.902329 (histograms of columns)

    Examples
    --------
    >>> mf.median_filter(np.array([[80, 90, 200, 110, 120]]), 5)
    array([[ 90,  90, 110, 120, 120]])
    """
    radius = check_window("size", size, axes)
    plan = Plan(partial(_median, radius, footprint), reach=radius)
    return run(plan, image, axes, mask, of=median_filter)


def _median(radius: int, footprint: str, frame: Frame) -> None:
    median_volume(frame.image, frame.out, frame.radii(radius), footprint)


def median_volume(source: NDArray, out: NDArray, radii: Radii, footprint: str = "square") -> NDArray:
    """The median filter on a finite, contiguous 3-D array."""
    offsets = footprint_offsets(footprint, radii)
    if len(offsets) <= _LARGEST_NETWORK:
        cost = (0.04 + len(offsets) ** 1.4 / 400) * source.itemsize
        map_network("median", offsets, source, out, radii, cost)
    elif source.itemsize == 1 and footprint == "square" and radii[0] == 0:
        map_tiles(_byte_median, source, out, radii, cost=12)
    else:
        runs = _runs(offsets)
        map_tiles(partial(_histogram_median, runs), source, out, radii, cost=40 + 3 * len(runs))
    return out


@cache
def _runs(offsets: tuple[Offset, ...]) -> NDArray:
    """Each row of a footprint as (z, y, first x, x after the last)."""
    runs = []
    for (z, y), row in groupby(offsets, key=lambda at: at[:2]):
        columns = [x for _, _, x in row]
        runs.append((z, y, columns[0], columns[-1] + 1))
    return np.array(runs)


def _byte_median(tile: NDArray, out: NDArray) -> None:
    size = tile.shape[1] - len(out) + 1
    lowest = np.iinfo(tile.dtype).min
    levels = np.arange(lowest, lowest + _BYTE_LEVELS).astype(tile.dtype)
    window = np.empty(_BYTE_LEVELS, np.uint8 if size * size < 256 else np.uint16)
    for left in range(0, out.shape[1], _STRIP_COLUMNS):
        part = np.ascontiguousarray(tile[0, :, left : left + _STRIP_COLUMNS + size - 1])
        columns = np.zeros((part.shape[1] + 1, _BYTE_LEVELS), np.uint8)
        _slide_columns(part, size, levels, columns, window, left, out)


@kernel
def _slide_columns(
    tile: NDArray, size: int, levels: NDArray, columns: NDArray, window: NDArray, left: int, out: NDArray
) -> None:
    """Each column counts its values up to every level, and the window is the sum of its columns.

    So a step costs a few vectors whatever the size, and the median is how many counts are under half.
    """
    count, byte = window.dtype.type, np.uint8
    half = count(size * size // 2)
    for y in range(len(tile)):
        for x in range(tile.shape[1]):
            column, new = columns[x + 1], tile[y, x]
            if y < size:
                for level in range(_BYTE_LEVELS):
                    column[level] = byte(column[level] + byte(levels[level] >= new))
            else:
                old = tile[y - size, x]
                for level in range(_BYTE_LEVELS):
                    column[level] = byte(
                        column[level] + byte(levels[level] >= new) - byte(levels[level] >= old)
                    )
        if y < size - 1:
            continue
        window[:] = 0
        for x in range(tile.shape[1]):
            coming, going, below = columns[x + 1], columns[max(0, x + 1 - size)], byte(0)
            for level in range(_BYTE_LEVELS):
                window[level] = total = count(window[level] + coming[level] - going[level])
                below = byte(below + byte(total <= half))
            if x >= size - 1:
                out[y - size + 1, left + x - size + 1] = levels[below]


def _histogram_median(runs: NDArray, tile: NDArray, out: NDArray) -> None:
    """Works on bin numbers, so one exact kernel serves every type."""
    if tile.itemsize <= 2:
        lowest = int(tile.min())
        levels = np.arange(lowest, int(tile.max()) + 1).astype(tile.dtype)
        bins = np.subtract(tile, lowest, dtype=np.int32)
    else:
        levels, inverse = np.unique(tile, return_inverse=True)
        bins = inverse.astype(np.int32)
    coarse = np.zeros((len(levels) >> _BLOCK_BITS) + 1, np.int32)
    fine = np.zeros(len(coarse) << _BLOCK_BITS, np.int32)

    _, height, width = tile.shape
    z, y, firsts, afters = runs.T
    rank = (afters - firsts).sum() // 2
    row_starts = (z * height + y) * width
    # Unsigned indices need no test for wrapping.
    ends = np.array([row_starts + firsts, row_starts + afters], np.uint32)
    medians = np.empty(out.shape, np.int32)
    _slide_histogram(bins.view(np.uint32).reshape(-1), width, ends, rank, fine, coarse, medians)
    np.take(levels, medians, out=out)


@inlined
def _count(fine: NDArray, coarse: NDArray, level: int, change: int, block: int) -> int:
    """Returns the change in the number of values before `block`."""
    fine[level] += change
    coarse[np.uint32(level >> _BLOCK_BITS)] += change
    return change if level < block << _BLOCK_BITS else 0


@kernel
def _slide_histogram(
    bins: NDArray, stride: int, ends: NDArray, rank: int, fine: NDArray, coarse: NDArray, out: NDArray
) -> None:
    """Huang's method: a step right changes only the ends of each run, and moves the median a little."""
    firsts, afters = ends[0], ends[1]
    block = below = 0
    for y in range(len(out)):
        window = bins[y * stride :]
        for n in range(len(firsts)):
            for at in range(firsts[n], afters[n]):
                below += _count(fine, coarse, window[at], 1, block)
        for x in range(out.shape[1]):
            for n in range(len(firsts) if x else 0):
                below += _count(fine, coarse, window[firsts[n]], -1, block)
                below += _count(fine, coarse, window[afters[n]], 1, block)
            window = bins[y * stride + x :]
            while below > rank:
                block -= 1
                below -= coarse[block]
            while below + coarse[block] <= rank:
                below += coarse[block]
                block += 1
            counts, seen, passed = fine[block << _BLOCK_BITS :], below, 0
            for level in range(1 << _BLOCK_BITS):  # Without a branch, which noise would make unpredictable.
                seen += counts[level]
                passed += 1 if seen <= rank else 0
            out[y, x] = (block << _BLOCK_BITS) + passed
        for n in range(len(firsts)):
            for at in range(firsts[n], afters[n]):
                below += _count(fine, coarse, window[at], -1, block)
