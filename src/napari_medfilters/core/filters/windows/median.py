"""The median filter: sorting networks for small windows, a sliding histogram for large ones."""

from functools import cache, partial
from itertools import groupby
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import inlined, kernel
from ...engine.declare import declare
from ...engine.frames import Frame, Image, Plan
from ...engine.geometry import Axes
from ...engine.networks import Offset
from ...engine.options import Choice, Number
from ...engine.runner import run
from ...engine.simd import map_network
from ...engine.tiles import Radii, map_tiles
from .footprints import FOOTPRINTS, LARGEST_WINDOW, check_window, footprint_offsets

_LARGEST_NETWORK = 125  # Pixels. Beyond this, a network takes too long to compile.
_BLOCK_BITS = 5  # The histogram's coarse level counts 32 bins at a time.


@declare("Median", denoises=True, local=True)
def median_filter(
    image: Image,
    size: Annotated[int, Number(1, LARGEST_WINDOW, "px", odd=True)] = 3,
    footprint: Annotated[str, Choice(FOOTPRINTS)] = "square",
    *,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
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

    Examples
    --------
    >>> mf.median_filter(np.array([[80, 90, 200, 110, 120]]), 5)
    array([[ 90,  90, 110, 120, 120]])
    """
    radius = check_window("size", size, axes)
    return run(Plan(partial(_median, radius, footprint), radius), image, axes, mask, of=median_filter)


def _median(radius: int, footprint: str, frame: Frame) -> None:
    median_volume(frame.image, frame.out, frame.radii(radius), footprint)


def median_volume(source: NDArray, out: NDArray, radii: Radii, footprint: str = "square") -> NDArray:
    """The median filter on a finite, contiguous 3-D array."""
    offsets = footprint_offsets(footprint, radii)
    if len(offsets) <= _LARGEST_NETWORK:
        cost = (0.04 + len(offsets) ** 1.4 / 400) * source.itemsize
        map_network("median", offsets, source, out, radii, cost)
    else:
        runs = _runs(offsets)
        map_tiles(partial(_histogram_median, runs), source, out, radii, cost=40 + 3 * len(runs))
    return out


@cache
def _runs(offsets: tuple[Offset, ...]) -> NDArray:
    """Each row of a footprint as (z, y, first x, x after the last)."""
    rows = (list(row) for _, row in groupby(offsets, key=lambda at: at[:2]))
    return np.array([(*row[0], row[-1][2] + 1) for row in rows])


def _histogram_median(runs: NDArray, tile: NDArray, out: NDArray) -> None:
    """Works on bin numbers, so one exact kernel serves every type."""
    if tile.itemsize <= 2:
        lowest = int(tile.min())
        levels = np.arange(lowest, int(tile.max()) + 1).astype(tile.dtype)
        bins = np.subtract(tile, lowest, dtype=np.int32)
    else:
        levels, inverse = np.unique(tile, return_inverse=True)
        bins = inverse.astype(np.int32).reshape(tile.shape)
    medians = np.empty(out.shape, np.int32)
    coarse = np.zeros((len(levels) >> _BLOCK_BITS) + 1, np.int32)
    fine, rank = np.zeros(len(coarse) << _BLOCK_BITS, np.int32), (runs[:, 3] - runs[:, 2]).sum() // 2
    starts = (runs[:, 0] * tile.shape[1] + runs[:, 1]) * tile.shape[2]
    ends = (starts + runs[:, 2:].T).astype(
        np.uint32, order="C"
    )  # Unsigned indices need no test for wrapping.
    _slide_histogram(bins.view(np.uint32).reshape(-1), tile.shape[2], ends, rank, fine, coarse, medians)
    np.take(levels, medians, out=out)


@inlined
def _count(fine: NDArray, coarse: NDArray, level: int, change: int, block: int) -> int:
    """Returns the change in the number of values before `block`."""
    fine[level] += change
    coarse[np.uint32(level >> _BLOCK_BITS)] += change
    return change * (level < block << _BLOCK_BITS)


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
                passed += seen <= rank
            out[y, x] = (block << _BLOCK_BITS) + passed
        for n in range(len(firsts)):
            for at in range(firsts[n], afters[n]):
                below += _count(fine, coarse, window[at], -1, block)
