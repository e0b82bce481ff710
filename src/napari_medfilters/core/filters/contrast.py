"""Histogram equalisation and contrast stretching."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ..engine.compile import kernel
from ..engine.declare import declare
from ..engine.dtypes import convert, store
from ..engine.geometry import Axes
from ..engine.monitor import share
from ..engine.options import Interval, Number
from ..engine.runner import Frame, Image, Plan, Report, run
from ..engine.threads import parallel_map
from ..engine.tiles import map_bands, read_only
from ..measure.padding import padding_limit

Limits = tuple[float, float]

_HISTOGRAM_BLOCK = 1 << 20  # Pixels per partial histogram: large, as each has up to 65536 bins to merge.
_SORTED_BLOCK = 1 << 17
_SEARCH_BUCKETS = 1 << 16


@declare("Equalise histogram", keeps_units=False)
def equalize_histogram(
    image: Image,
    window: Annotated[Limits | None, Interval(unset="All values")] = None,
    *,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
) -> Image:
    """Spread the grey levels so that each is about equally common. Scanner padding is left alone.

    A pixel becomes lo + (hi - lo) * the share of pixels <= it, where lo and hi are the least and greatest
    value. Nothing is binned. The result keeps its type and range, but its values are no longer physical.

    Parameters
    ----------
    {image}
    window : (float, float), optional
        Equalise only the values in this range, onto this range. Other pixels keep their values.
    {axes}
    {mask}

    {returns}

    References
    ----------
    Sun and Zhang 2005, "The study on methods of CT image enhancement"

    Examples
    --------
    >>> mf.equalize_histogram(np.array([[0, 1, 2, 100]]))
    array([[ 25,  50,  75, 100]])
    """
    return run(Plan(partial(_equalize, window), reach=0), image, axes, mask)


@declare("Stretch contrast", keeps_units=False)
def stretch_contrast(
    image: Image,
    percentiles: Annotated[
        Limits | None, Interval(Number(0, 100, "%"), unset="Min to max", applies=lambda o: not o["window"])
    ] = None,
    *,
    window: Annotated[Limits | None, Interval(unset="None")] = None,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
) -> Image:
    """Map a range of values linearly onto 0..1: (f - min) / (max - min). Scanner padding becomes 0.

    Parameters
    ----------
    {image}
    percentiles : (float, float), optional
        Use these percentiles, such as 1 and 99, for min and max, and clip beyond them.
    window : (float, float), optional
        Use these values for min and max, such as a CT window, and clip beyond them.
    {axes}
    {mask}

    Returns
    -------
    array of float32
        A constant image has no range to stretch, and keeps its value.

    Examples
    --------
    >>> mf.stretch_contrast(np.array([[-1000, 0, 3000]])).tolist()
    [[0.0, 0.25, 1.0]]
    """
    if percentiles and window:
        raise ValueError(f"give percentiles or window, not both; got {percentiles} and {window}")
    return run(Plan(partial(_stretch, percentiles, window), reach=0, dtype=np.float32), image, axes, mask)


def _population(frame: Frame) -> tuple[NDArray, float]:
    """The values that count, and the limit at or below which they are padding."""
    values = frame.image.reshape(-1) if frame.valid is None else frame.image[frame.valid]
    limit = padding_limit(frame.whole)
    return values, -np.inf if limit is None or values.max() <= limit else limit


def _stretch(percentiles: Limits | None, window: Limits | None, frame: Frame) -> Report:
    if window is None:
        values, padding = _population(frame)
        values = values if padding == -np.inf else values[values > padding]
        limits = np.percentile(values.astype(float), percentiles) if percentiles else (0, 0)
        # In a mostly flat image both percentiles can be the same value.
        window = (limits[0], limits[1]) if limits[0] < limits[1] else (values.min(), values.max())
    low, high = map(float, window)

    def stretch_band(z: int, start: int, stop: int) -> None:
        band = frame.image[z, start:stop].astype(np.float64)
        store(np.clip((band - low) / (high - low), 0, 1) if high > low else band, frame.out[z, start:stop])

    map_bands(stretch_band, frame.image.shape, cost=2)
    return {"low": low, "high": high}


def _equalize(window: Limits | None, frame: Frame) -> Report | None:
    values, padding = _population(frame)
    source = read_only(frame.image)
    by_table = values.dtype.kind != "f" and values.itemsize <= 2
    with share(0.5):
        levels, counts = _count_levels(values) if by_table else _sort_levels(values)
    counted = levels > np.float64(padding)
    if window:
        counted &= (levels >= np.float64(window[0])) & (levels <= np.float64(window[1]))
    levels, below = levels[counted], np.cumsum(counts[counted])
    if len(levels) < 2:
        frame.out[...] = source
        return None
    low, high = window or (float(levels[0]), float(levels[-1]))
    mapped = convert(low + (high - low) * (below / below[-1]), source.dtype)
    if by_table:
        bits = np.dtype(f"u{values.itemsize}")
        table = np.arange(256**values.itemsize, dtype=bits)
        table[levels.view(bits)] = mapped.view(bits)
        source, out, remap, cost = source.view(bits), frame.out.view(bits), partial(_look_up, table), 0.3
    else:
        out, remap, cost = frame.out, partial(_search, levels, _bucket_starts(levels), mapped), 10
    map_bands(lambda z, a, b: remap(source[z, a:b].reshape(-1), out[z, a:b].reshape(-1)), out.shape, cost)
    return {"low": low, "high": high}


def _sort_levels(values: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` with counts, in blocks that threads share and that are then merged."""
    blocks = np.array_split(values, -(-len(values) // _SORTED_BLOCK))
    levels, counts = map(
        np.concatenate, zip(*parallel_map(partial(np.unique, return_counts=True), blocks), strict=True)
    )
    order = np.argsort(levels, kind="stable")  # Timsort, which only has to merge sorted runs.
    levels = levels[order]
    starts = np.flatnonzero(np.r_[True, levels[1:] != levels[:-1]])
    return levels[starts], np.add.reduceat(counts[order], starts)


def _count_levels(values: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` with counts for types of up to 16 bits, by histogram instead of sorting."""
    bits = read_only(values.view(f"u{values.itemsize}"))
    blocks = np.array_split(bits, -(-len(bits) // _HISTOGRAM_BLOCK))
    partial_counts = np.zeros((len(blocks), 256**values.itemsize), np.int32)
    parallel_map(lambda n: _histogram(blocks[n], partial_counts[n]), range(len(blocks)))
    counts = partial_counts.sum(axis=0)
    lowest = np.iinfo(values.dtype).min
    counts = np.roll(counts, -lowest)  # Negative values were counted in the upper half.
    present = np.flatnonzero(counts)
    return (present + lowest).astype(values.dtype), counts[present]


@kernel
def _histogram(values: NDArray, counts: NDArray) -> None:
    for index in range(len(values)):
        counts[values[index]] += 1


@kernel
def _look_up(table: NDArray, values: NDArray, out: NDArray) -> None:
    for index in range(len(values)):
        out[index] = table[values[index]]


def _bucket_starts(levels: NDArray) -> NDArray:
    """Where each of many equal slices of the range begins in `levels`, to shorten the searches."""
    edges = np.linspace(float(levels[0]), float(levels[-1]), _SEARCH_BUCKETS + 1)
    return np.searchsorted(levels.astype(np.float64), edges).astype(np.int32)


@kernel
def _search(levels: NDArray, starts: NDArray, mapped: NDArray, values: NDArray, out: NDArray) -> None:
    lowest, highest = levels[0], levels[-1]
    scale = _SEARCH_BUCKETS / max(np.float64(highest) - np.float64(lowest), 1e-300)
    for index in range(len(values)):
        value = values[index]
        if not lowest <= value <= highest:
            out[index] = value
            continue
        bucket = max(0, min(int((np.float64(value) - np.float64(lowest)) * scale), _SEARCH_BUCKETS - 1))
        low, high = starts[bucket], starts[bucket + 1]
        if levels[low] > value or levels[high] < value:  # Rounding put it in the wrong bucket.
            low, high = 0, len(levels) - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if levels[middle] < value else (low, middle)
        out[index] = mapped[low]
