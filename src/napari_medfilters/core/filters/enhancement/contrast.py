"""Histogram equalisation and contrast stretching."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...engine.arrays import is_lazy
from ...engine.colour import RGB_DOCS, by_brightness
from ...engine.compile import kernel
from ...engine.declare import declare
from ...engine.dtypes import convert, store
from ...engine.frames import Frame, Image, Plan, Report
from ...engine.geometry import Axes, check_mask
from ...engine.monitor import share
from ...engine.options import Choice, Interval, Number
from ...engine.runner import run
from ...engine.tiles import map_bands, read_only
from ...measure.ranges import value_range
from .background import Background, background_of
from .levels import Levels, StackLevels, frame_levels, has_few_levels

Limits = tuple[float, float]
LevelsOf = Callable[[Frame], Levels]

_SEARCH_BUCKETS = 1 << 16
_SCOPE = Choice(("slice", "stack"), added_later=True, recommended="stack", reads_stack_at="stack")
_SCOPE_DOCS = """
    scope : {"slice", "stack"}
        Whether each slice or volume gets its own mapping, or all get one, which keeps equal values equal."""
_DOCS = {"rgb": RGB_DOCS, "scope": _SCOPE_DOCS}


@declare("Equalise histogram", keeps_units=False, docs=_DOCS)
def equalize_histogram(
    image: Image,
    window: Annotated[Limits | None, Interval(unset="All values", bounds_result=True)] = None,
    *,
    scope: Annotated[str, _SCOPE] = "slice",
    axes: Axes = (-2, -1),
    mask: Image | None = None,
    rgb: bool | None = None,
) -> Image:
    """Spread the grey levels so that each is about equally common. A blank background is left alone.

    A pixel becomes lo + (hi - lo) * the share of pixels <= it, where lo and hi are the least and greatest
    value. Nothing is binned. The result keeps its type and range, but its values are no longer physical.

    Parameters
    ----------
    {image}
    window : (float, float), optional
        Equalise only the values in this range, onto this range. Other pixels keep their values.
    {scope}
    {axes}
    {mask}
    {rgb}

    {returns}

    References
    ----------
    Sun and Zhang 2005, "The study on methods of CT image enhancement"

    Examples
    --------
    >>> mf.equalize_histogram(np.array([[0, 1, 2, 100]]))
    array([[ 25,  50,  75, 100]])
    """
    return by_brightness(partial(_remap, partial(_equalize, window), scope, None), image, axes, mask, rgb)


@declare("Stretch contrast", keeps_units=False, unit_range=True, docs=_DOCS)
def stretch_contrast(
    image: Image,
    percentiles: Annotated[
        Limits | None, Interval(Number(0, 100, "%"), unset="Min to max", applies=lambda o: not o["window"])
    ] = None,
    *,
    window: Annotated[Limits | None, Interval(unset="None")] = None,
    scope: Annotated[str, _SCOPE] = "slice",
    axes: Axes = (-2, -1),
    mask: Image | None = None,
    rgb: bool | None = None,
) -> Image:
    """Map a range of values linearly onto 0..1: (f - min) / (max - min). A blank background becomes 0.

    Parameters
    ----------
    {image}
    percentiles : (float, float), optional
        Use these percentiles, such as 1 and 99, for min and max, and clip beyond them.
    window : (float, float), optional
        Use these values for min and max, such as a CT window, and clip beyond them.
    {scope}
    {axes}
    {mask}
    {rgb}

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
    remap = partial(_remap, partial(_stretch, percentiles, window), "slice" if window else scope, np.float32)
    return by_brightness(remap, image, axes, mask, rgb)


def _remap(
    process: Callable[[LevelsOf, Frame], Report | None],
    scope: str,
    dtype: DTypeLike | None,
    image: Image,
    axes: tuple[int, ...],
    mask: Image | None,
) -> Image:
    levels_of: LevelsOf = frame_levels
    if scope == "stack" and image.size:
        levels_of = stack = StackLevels(image, axes, None if mask is None else check_mask(mask, image.shape))
        if not is_lazy(image):
            stack()
    return run(Plan(partial(process, levels_of), reach=0, dtype=dtype), image, axes, mask)


def _stretch(percentiles: Limits | None, window: Limits | None, levels_of: LevelsOf, frame: Frame) -> Report:
    background = Background()
    if window is None:
        window, background = _ends(percentiles, levels_of, frame)
    low, high = map(float, window)

    def stretch_band(z: int, start: int, stop: int) -> None:
        band = frame.image[z, start:stop].astype(np.float64)
        store(np.clip((band - low) / (high - low), 0, 1) if high > low else band, frame.out[z, start:stop])

    map_bands(stretch_band, frame.image.shape, cost=2)
    if background.value is not None and background.value > low:
        frame.out[background.pixels(frame.image, low, high)] = 0
    return {"low": low, "high": high}


def _ends(percentiles: Limits | None, levels_of: LevelsOf, frame: Frame) -> tuple[Limits, Background]:
    if levels_of is frame_levels and not percentiles and background_of(frame.whole) == Background():
        return value_range(frame.image, frame.valid), Background()  # Without counting or sorting.
    with share(0.5):
        levels = levels_of(frame)
    low, high = levels.percentiles(percentiles) if percentiles else (0, 0)
    # In a mostly flat image both percentiles can be the same value.
    return (low, high) if low < high else (levels.values[0], levels.values[-1]), levels.background


def _equalize(window: Limits | None, levels_of: LevelsOf, frame: Frame) -> Report | None:
    with share(0.5):
        levels = levels_of(frame)
    if window:
        levels = levels.where(
            (levels.values >= np.float64(window[0])) & (levels.values <= np.float64(window[1]))
        )
    values, below, source = levels.values, np.cumsum(levels.counts), read_only(frame.image)
    if len(values) < 2:
        frame.out[...] = source
        return None
    least, most = float(values[0]), float(values[-1])
    low, high = window or (least, most)
    _look_up_all(source, values, convert(low + (high - low) * (below / below[-1]), source.dtype), frame.out)
    if levels.background.value is not None and least < levels.background.value < most:
        np.copyto(frame.out, source, where=levels.background.pixels(source, least, most))
    return {"low": low, "high": high}


def _look_up_all(source: NDArray, levels: NDArray, mapped: NDArray, out: NDArray) -> None:
    """Values beyond the levels stay. One between two levels goes with the upper."""
    if has_few_levels(source.dtype):
        bits = np.dtype(f"u{source.itemsize}")
        table, spanned = (
            np.arange(256**source.itemsize, dtype=bits),
            np.arange(int(levels[0]), int(levels[-1]) + 1),
        )
        table[spanned] = np.repeat(mapped.view(bits), np.diff(levels.astype(int), prepend=spanned[0] - 1))
        source, out, remap, cost = source.view(bits), out.view(bits), partial(_look_up, table), 0.3
    else:
        remap, cost = partial(_search, levels, _bucket_starts(levels), mapped), 10
    map_bands(lambda z, a, b: remap(source[z, a:b].reshape(-1), out[z, a:b].reshape(-1)), out.shape, cost)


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
