"""Contrast-limited adaptive histogram equalisation, on OpenCV's grid of tiles."""

import math
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes, along_zyx, filter_axes
from ...engine.colour import RGB_DOCS, by_brightness
from ...engine.compile import finite_kernel, kernel
from ...engine.declare import OptionValues, declare
from ...engine.dtypes import float_dtype
from ...engine.frames import Frame, Plan
from ...engine.layouts import Shape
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
_ZERO = np.float32(0)
_LAST_EDGE = np.float32(_BINS)
_ALL = read_only(np.empty((0, 0, 0), bool))  # For kernels, in place of None.


def _check_options(options: OptionValues, shape: Shape) -> None:
    _tile_counts(options["tiles"], options["axes"], shape)


@declare("CLAHE", keeps_units=False, check_together=_check_options, docs={"rgb": RGB_DOCS})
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
        counts = along_zyx(_tile_counts(tiles, axes, grey.shape), 1)
        plan = Plan(partial(_clahe, clip_limit, counts, window), reach=0, clips_outliers=window is None)
        return run(plan, grey, axes, mask)

    return by_brightness(enhance, image, axes, mask, rgb)


def _tile_counts(tiles: int | tuple[int, ...], axes: Axes | None, shape: Shape) -> tuple[int, ...]:
    """One for each of the axes."""
    count = len(filter_axes(axes, shape))
    if not isinstance(tiles, tuple):
        return (tiles,) * count
    if len(tiles) != count:
        raise ValueError(f"tiles must be one number, or one for each of the {count} axes, got {tiles}")
    return tiles


class _Bins(NamedTuple):
    """A value's place among the bins is (value - low) * density. A whole number fills the step above it."""

    low: Any
    high: Any
    density: Any
    step: Any
    number: int

    @classmethod
    def over(cls, low: float, high: float, dtype: np.dtype) -> "_Bins":
        real = float_dtype(dtype).type
        if dtype.kind == "f":
            return cls(real(low), real(high), density=real(_BINS / (high - low)), step=real(0), number=_BINS)
        levels = high - low + 1
        width = math.ceil(levels / _BINS)  # Equally many levels to each bin.
        return cls(
            real(low), real(high), density=real(1 / width), step=real(1), number=math.ceil(levels / width)
        )

    @property
    def ends(self) -> tuple[Any, ...]:
        """As the kernels take them."""
        return self.low, self.high, self.density, self.step


def _clahe(clip_limit: float, tiles: tuple[int, ...], window: Limits | None, frame: Frame) -> Report | None:
    image = read_only(frame.image)
    valid, background = _subject(frame)
    least, most = value_range(image, valid)
    low, high = _limits(window, image.dtype) or (least, most)
    if least == most or low >= high:
        frame.out[...] = image
        return None

    bins = _Bins.over(low, high, image.dtype)
    tiles = tuple(min(count, length) for count, length in zip(tiles, image.shape, strict=True))
    sides = _tile_sides(image.shape, tiles)
    with share(0.4):
        histograms = _histograms(image, valid, bins, tiles, sides)
    curves = _curves(histograms, clip_limit, bins, as_opencv=image.dtype == np.uint8 and not window)
    _apply(image, curves, bins, sides, is_partial=window is not None or valid is not None, out=frame.out)
    kept = background.pixels(image, least, most)
    if kept is not None:
        np.copyto(frame.out, image, where=kept)
    return {"low": low, "high": high}


def _subject(frame: Frame) -> tuple[NDArray | None, Background]:
    """The pixels to equalise, and the background that they leave out, unless that would leave none."""
    background = background_of(frame.whole)
    if background != Background():
        subject = background.counts(frame.image)
        if frame.valid is not None:
            subject &= frame.valid
        if subject.any():
            return subject, background
    return frame.valid, Background()


def _limits(window: Limits | None, dtype: np.dtype) -> Limits | None:
    """The range that the bins span. None if it is the image's own."""
    if window is None:
        return (0, 255) if dtype == np.uint8 else None
    if dtype.kind == "f":
        return window
    low, high = window
    return max(math.ceil(low), np.iinfo(dtype).min), min(math.floor(high), np.iinfo(dtype).max)


def _tile_sides(shape: tuple[int, ...], tiles: tuple[int, ...]) -> tuple[int, ...]:
    """If rows or columns do not divide evenly, OpenCV adds a pixel to both sides of a tile."""
    divides_evenly = shape[1] % tiles[1] == 0 and shape[2] % tiles[2] == 0
    extra = 0 if divides_evenly else 1
    return math.ceil(shape[0] / tiles[0]), shape[1] // tiles[1] + extra, shape[2] // tiles[2] + extra


def _histograms(
    image: NDArray, valid: NDArray | None, bins: _Bins, tiles: tuple[int, ...], sides: tuple[int, ...]
) -> NDArray:
    """Each tile's histogram. Tiles that reach beyond the image see its mirror image."""
    planes, rows, columns = map(_tile_indices, image.shape, tiles, sides)
    counts = np.zeros((*tiles, 2, _ENTRIES), np.int64)
    flags = _ALL if valid is None else read_only(np.ascontiguousarray(valid))

    def count_row_of_tiles(at: tuple[int, ...]) -> None:
        tile_z, tile_y = at
        places = np.empty(columns.size, np.uint16)
        for z in planes[tile_z]:
            _count(image, flags, z, rows[tile_y], columns.reshape(-1), *bins.ends, places, counts[at])

    parallel_map(count_row_of_tiles, list(np.ndindex(tiles[:2])))
    return counts.sum(axis=-2)[..., : bins.number]


def _tile_indices(length: int, count: int, side: int) -> NDArray:
    """Along one axis, a row of pixel indices for each tile."""
    return np.pad(np.arange(length), (0, count * side - length), "reflect").reshape(count, side)


def _curves(histograms: NDArray, clip_limit: float, bins: _Bins, as_opencv: bool) -> NDArray:
    """For each tile, the height above `bins.low` that each bin's edge is mapped to."""
    histograms = np.where(histograms.any(axis=-1, keepdims=True), histograms, 1)  # Empty ones change nothing.
    totals = histograms.sum(axis=-1, keepdims=True)
    span = bins.high - bins.low
    if clip_limit == 0:  # No limit, because one bin may then hold all.
        clip_limit = bins.number
    limit = clip_limit * totals / bins.number
    if as_opencv:
        limit = np.maximum(np.floor(limit), 1)
    clipped = np.minimum(histograms, limit)
    excess = totals - clipped.sum(axis=-1, keepdims=True)
    if as_opencv:  # It hands out whole pixels, and rounds its curves.
        to_each, left_over = np.divmod(excess, _BINS)
        stride = _BINS // np.maximum(left_over, 1)
        turn, offset = np.divmod(np.arange(_BINS), stride)
        gets_one_more = (offset == 0) & (turn < left_over)
        below = np.cumsum(clipped + to_each + gets_one_more, axis=-1)
        heights = np.rint(below.astype(np.float32) * (span / totals.astype(np.float32)))
    else:
        heights = np.cumsum(clipped + excess / bins.number, axis=-1) / totals * span
    curves = np.full((*histograms.shape[:-1], _ENTRIES), span)
    curves[..., 0] = 0
    curves[..., 1 : bins.number + 1] = heights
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
    depth, height, width = image.shape
    front, back, back_weights = _neighbours(depth, curves.shape[0], sides[0], curves.dtype)
    above, below, below_weights = _neighbours(height, curves.shape[1], sides[1], curves.dtype)
    left, right, right_weights = _neighbours(width, curves.shape[2], sides[2], curves.dtype)
    # The runs of columns that lie between the same two tiles.
    starts = np.flatnonzero(np.diff(left + right, prepend=-1))
    stops = np.append(starts[1:], width)
    runs = np.column_stack([starts, stops, left[starts], right[starts]])

    rises = np.diff(curves, append=curves[..., -1:])
    entries = np.stack([curves, rises], axis=-1).reshape(*curves.shape[:2], -1)
    # A height and the rise to the next are fetched in one load, as a number of twice their size.
    pair = np.uint64 if curves.itemsize == 4 else np.complex128

    def map_band(z: int, start: int, stop: int) -> None:
        in_front = entries[front[z]]
        in_plane = in_front + back_weights[z] * (entries[back[z]] - in_front)
        between = above[start:stop], below[start:stop], below_weights[start:stop]
        blended = np.empty(curves.shape[2:], pair)
        fetched = np.empty((2, width), pair)
        edges = np.empty(width, np.uint16)
        beyond = np.empty(width, curves.dtype)
        pairs = blended, fetched, edges
        numbers = blended.view(curves.dtype).reshape(-1), fetched.view(curves.dtype), beyond
        band = np.s_[z, start:stop]
        _map_rows(image[band], in_plane, between, runs, right_weights, bins.ends, pairs, numbers, out[band])
        if is_partial:
            _restore_outside(image[band].reshape(-1), bins.ends, out[band].reshape(-1))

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
