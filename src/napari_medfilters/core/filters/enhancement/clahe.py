"""Contrast-limited adaptive histogram equalisation, on OpenCV's grid of tiles."""

import math
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.colour import RGB_DOCS, by_brightness
from ...engine.compile import finite_kernel, kernel
from ...engine.declare import declare
from ...engine.dtypes import float_dtype
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report, share
from ...engine.options import Number
from ...engine.runner import run
from ...engine.threads import parallel_map
from ...engine.tiles import map_bands, read_only
from ...engine.value_ranges import value_range
from .background import Background, background_of
from .equalise_and_stretch import Limits, Window

_BINS = 256
_ENTRIES = _BINS + 1  # A curve has the bins' edges. A histogram has a spare bin.
_ZERO, _LAST_EDGE = np.float32(0), np.float32(_BINS)
_ALL = read_only(np.empty((0, 0, 0), bool))  # For kernels, in place of None.


@declare("CLAHE", keeps_units=False, docs={"rgb": RGB_DOCS})
def clahe(
    image: ImageLike,
    clip_limit: Annotated[float, Number(0, _BINS)] = 2.0,
    *,
    tiles: Annotated[int | tuple[int, ...], Number(1, 64, whole=True, several=True)] = 8,
    window: Window = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
    rgb: bool | None = None,
) -> Image:
    """Equalise each part of the image by its own histogram, with a limit to the gain in contrast.

    The result keeps its type, range and bit depth, but its values are no longer physical. Scanner padding
    and a noiseless background are left alone.

    Parameters
    ----------
    {image}
    clip_limit : float
        How many times its even share a bin of 256 may hold, as in OpenCV. More gives more contrast, and
        more noise. 0 is no limit.
    tiles : int or sequence of int
        How many parts each of `axes` is cut into.
    window : (float, float), optional
        Equalise only the values in this range, onto this range. Other pixels keep their values.
    {axes}
    {mask}
    {rgb}

    {returns}

    References
    ----------
    Zuiderveld 1994, "Contrast limited adaptive histogram equalization", in Graphics Gems IV

    Examples
    --------
    >>> soft = mf.clahe(image, window=(-160, 240))
    >>> np.array_equal(soft[image > 240], image[image > 240])
    True
    """

    def enhance(grey: Image, axes: tuple[int, ...], mask: ImageLike | None) -> Image:
        counts = tiles if isinstance(tiles, tuple) else (tiles,) * len(axes)
        if len(counts) != len(axes):
            raise ValueError(
                f"tiles must be one number, or one for each of the {len(axes)} axes, got {tiles}"
            )
        process = partial(_clahe, clip_limit, (1, *counts)[-3:], window)
        return run(Plan(process, reach=0, clips_outliers=window is None), grey, axes, mask)

    return by_brightness(enhance, image, axes, mask, rgb)


class _Bins(NamedTuple):
    """A value's place among the bins is (value - low) * density. A whole number fills the step above it."""

    low: Any
    high: Any
    density: Any
    step: Any
    number: int

    @classmethod
    def over(cls, low: float, high: float, dtype: np.dtype) -> "_Bins":
        number = float_dtype(dtype).type
        if dtype.kind == "f":
            return cls(number(low), number(high), number(_BINS / (high - low)), number(0), _BINS)
        width = math.ceil((high - low + 1) / _BINS)  # Equally many levels to each bin.
        return cls(
            number(low), number(high), number(1 / width), number(1), math.ceil((high - low + 1) / width)
        )


def _clahe(clip_limit: float, tiles: tuple[int, ...], window: Limits | None, frame: Frame) -> Report | None:
    image, background, valid = read_only(frame.image), background_of(frame.whole), frame.valid
    if background != Background():
        subject = background.counts(image) if valid is None else background.counts(image) & valid
        valid, background = (subject, background) if subject.any() else (valid, Background())
    least, most = value_range(image, valid)
    low, high = _limits(window, image.dtype) or (least, most)
    if least == most or low >= high:
        frame.out[...] = image
        return None
    bins, tiles = _Bins.over(low, high, image.dtype), tuple(map(min, tiles, image.shape))
    sides = _tile_sides(image.shape, tiles)
    with share(0.4):
        histograms = _histograms(image, valid, bins, tiles, sides)
    curves = _curves(histograms, clip_limit, bins, as_opencv=image.dtype == np.uint8 and not window)
    _apply(image, curves, bins, sides, window is not None or valid is not None, frame.out)
    if (kept := background.pixels(image, least, most)) is not None:
        np.copyto(frame.out, image, where=kept)
    return {"low": low, "high": high}


def _limits(window: Limits | None, dtype: np.dtype) -> Limits | None:
    if dtype.kind == "f" or (window is None and dtype != np.uint8):
        return window
    low, high = window or (0, 255)
    return max(math.ceil(low), np.iinfo(dtype).min), min(math.floor(high), np.iinfo(dtype).max)


def _tile_sides(shape: tuple[int, ...], tiles: tuple[int, ...]) -> tuple[int, ...]:
    """If rows or columns do not divide evenly, OpenCV adds a pixel to both sides of a tile."""
    extra = 1 if shape[1] % tiles[1] or shape[2] % tiles[2] else 0
    return math.ceil(shape[0] / tiles[0]), shape[1] // tiles[1] + extra, shape[2] // tiles[2] + extra


def _histograms(
    image: NDArray, valid: NDArray | None, bins: _Bins, tiles: tuple[int, ...], sides: tuple[int, ...]
) -> NDArray:
    """Each tile's histogram. Tiles that reach beyond the image see its mirror image."""
    planes, rows, columns = (
        np.pad(np.arange(length), (0, count * side - length), "reflect").reshape(count, side)
        for length, count, side in zip(image.shape, tiles, sides, strict=True)
    )
    counts = np.zeros((*tiles, 2, _ENTRIES), np.int64)
    flags = _ALL if valid is None else read_only(np.ascontiguousarray(valid))

    def count_row_of_tiles(at: tuple[int, ...]) -> None:
        places = np.empty(columns.size, np.uint16)
        for z in planes[at[0]]:
            _count(image, flags, z, rows[at[1]], columns.reshape(-1), *bins[:4], places, counts[at])

    parallel_map(count_row_of_tiles, list(np.ndindex(tiles[:2])))
    return counts.sum(axis=-2)[..., : bins.number]


def _curves(histograms: NDArray, clip_limit: float, bins: _Bins, as_opencv: bool) -> NDArray:
    """For each tile, the height above `bins.low` that each bin's edge is mapped to."""
    histograms = np.where(histograms.any(axis=-1, keepdims=True), histograms, 1)  # Empty ones change nothing.
    totals, span = histograms.sum(axis=-1, keepdims=True), bins.high - bins.low
    limit = (clip_limit or bins.number) * totals / bins.number
    clipped = np.minimum(histograms, np.maximum(np.floor(limit), 1) if as_opencv else limit)
    excess = totals - clipped.sum(axis=-1, keepdims=True)
    if as_opencv:  # It hands out whole pixels, and rounds its curves.
        each, left = np.divmod(excess, _BINS)
        turn, is_off_step = np.divmod(np.arange(_BINS), _BINS // np.maximum(left, 1))
        below = np.cumsum(clipped + each + ((turn < left) & (is_off_step == 0)), axis=-1)
        heights = np.rint(below.astype(np.float32) * (span / totals.astype(np.float32)))
    else:
        heights = np.cumsum(clipped + excess / bins.number, axis=-1) / totals * span
    curves = np.full((*histograms.shape[:-1], _ENTRIES), span)
    curves[..., 0], curves[..., 1 : bins.number + 1] = 0, heights
    return curves


def _neighbours(length: int, count: int, side: int, dtype: np.dtype) -> tuple[NDArray, NDArray, NDArray]:
    """For each pixel of an axis: the tiles whose centres it lies between, and the weight of the second."""
    position = np.arange(length, dtype=dtype) * dtype.type(1 / side) - dtype.type(0.5)
    first = np.floor(position).astype(np.intp)
    return np.maximum(first, 0), np.minimum(first + 1, count - 1), (position - first).astype(dtype)


def _apply(
    image: NDArray, curves: NDArray, bins: _Bins, sides: tuple[int, ...], is_partial: bool, out: NDArray
) -> None:
    """Map each pixel by the curves of its nearest tiles. `is_partial` if values may lie outside the bins."""
    planes, rows, (left, right, weights) = (
        _neighbours(*along, curves.dtype) for along in zip(image.shape, curves.shape, sides, strict=False)
    )
    starts = np.flatnonzero(np.diff(left + right, prepend=-1))
    runs = np.c_[starts, np.r_[starts[1:], len(left)], left[starts], right[starts]]

    rises = np.diff(curves, append=curves[..., -1:])
    entries, width = np.stack([curves, rises], axis=-1).reshape(*curves.shape[:2], -1), image.shape[2]
    # A height and the rise to the next are fetched in one load, as a number of twice their size.
    pair = np.uint64 if curves.itemsize == 4 else np.complex128

    def map_band(z: int, start: int, stop: int) -> None:
        front, back = entries[planes[0][z]], entries[planes[1][z]]
        in_plane, band = front + planes[2][z] * (back - front), np.s_[z, start:stop]
        blended, fetched = np.empty(curves.shape[2:], pair), np.empty((2, width), pair)
        pairs = blended, fetched, np.empty(width, np.uint16)
        numbers = blended.view(curves.dtype).reshape(-1), fetched.view(curves.dtype), np.empty_like(weights)
        between = tuple(along[start:stop] for along in rows)
        _map_rows(image[band], in_plane, between, runs, weights, bins[:4], pairs, numbers, out[band])
        if is_partial:
            _restore_outside(image[band].reshape(-1), bins[:4], out[band].reshape(-1))

    map_bands(map_band, image.shape, cost=2, any_size=True)


@finite_kernel
def _count(
    image: NDArray, valid: NDArray, z: int, rows: NDArray, columns: NDArray, low: float, high: float,
    density: float, step: float, places: NDArray, counts: NDArray,
) -> None:  # fmt: skip
    """Count into two histograms in turn, so that increments of one bin do not wait for each other."""
    width, side, half = image.shape[2], len(columns) // len(counts), step * np.float32(0.5)
    for y in rows:
        row = image[z, y]
        for x in range(width):
            value = type(low)(row[x])
            place = np.int32(min(max((value - low + half) * density, _ZERO), np.float32(_BINS - 1)))
            places[x] = place if (low <= value) & (value <= high) else _BINS
        if valid.size:
            flags = valid[z, y]
            for x in range(width):
                places[x] = places[x] if flags[x] else _BINS
        for x in range(width, len(columns)):
            places[x] = places[columns[x]]
        for tile in range(len(counts)):
            run, even, odd = places[tile * side :], counts[tile, 0], counts[tile, 1]
            for x in range(side // 2):
                even[run[2 * x]] += 1
                odd[run[2 * x + 1]] += 1
            if side % 2:
                even[run[side - 1]] += 1


@kernel
def _map_rows(
    band: NDArray, curves: NDArray, between: tuple[NDArray, ...], runs: NDArray, weights: NDArray,
    ends: tuple[Any, ...], pairs: tuple[NDArray, ...], numbers: tuple[NDArray, ...], out: NDArray,
) -> None:  # fmt: skip
    """Map a band's pixels. The curves are blended once for each row, so that a pixel needs only two.

    Looking up has a loop to itself, for the other loops then vectorise.
    """
    (above, below, lower), (blended, looked_up, edges) = between, pairs
    blended_numbers, found, beyond = numbers
    for y in range(len(band)):
        _blend(curves[above[y]], curves[below[y]], lower[y], blended_numbers)
        _locate(band[y], ends, edges, beyond)
        for number in range(len(runs)):
            start, stop = runs[number, 0], runs[number, 1]
            left, right, at = blended[runs[number, 2]], blended[runs[number, 3]], edges[start:stop]
            of_left, of_right = looked_up[0, start:stop], looked_up[1, start:stop]
            for x in range(len(at)):
                of_left[x], of_right[x] = left[at[x]], right[at[x]]
        _combine(found[0], found[1], beyond, weights, ends, out[y])


@kernel
def _blend(first: NDArray, second: NDArray, weight: float, out: NDArray) -> None:
    for at in range(len(out)):
        out[at] = first[at] + weight * (second[at] - first[at])


@finite_kernel
def _locate(row: NDArray, ends: tuple[Any, ...], edges: NDArray, beyond: NDArray) -> None:
    low, _, density, step = ends
    for x in range(len(row)):
        place: Any = min(max((type(low)(row[x]) - low + step) * density, _ZERO), _LAST_EDGE)
        edges[x], beyond[x] = np.int32(place), place - np.floor(place)


@finite_kernel
def _combine(
    left: NDArray, right: NDArray, beyond: NDArray, across: NDArray, ends: tuple[Any, ...], out: NDArray
) -> None:
    low, high, _, step = ends
    for x in range(len(out)):
        a, b = left[2 * x] + beyond[x] * left[2 * x + 1], right[2 * x] + beyond[x] * right[2 * x + 1]
        mapped = min(low + (a + across[x] * (b - a)), high)
        out[x] = np.rint(mapped) if step else mapped


@finite_kernel
def _restore_outside(row: NDArray, ends: tuple[Any, ...], out: NDArray) -> None:
    low, high, _, _ = ends
    for x in range(len(out)):
        own, mapped = row[x], out[x]
        out[x] = mapped if (low <= type(low)(own)) & (type(low)(own) <= high) else own
