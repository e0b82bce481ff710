"""Histogram equalisation and contrast stretching."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...engine.arrays import Image, ImageLike, is_lazy
from ...engine.axes_and_masks import Axes, check_mask
from ...engine.colour import RGB_DOCS, by_brightness
from ...engine.compile import inlined, kernel
from ...engine.declare import OptionValues, declare
from ...engine.dtypes import has_few_levels, store
from ...engine.frames import Frame, Plan
from ...engine.layouts import Shape
from ...engine.monitor import Report, share
from ...engine.options import Choice, Interval, Number
from ...engine.runner import run
from ...engine.tiles import map_bands, read_only
from ...engine.value_ranges import value_range
from .background import Background, background_of
from .grey_levels import Levels, StackLevels, frame_levels

_FEWEST_BUCKETS = 1 << 16
_BATCH = 256

Limits = tuple[float, float]
LevelsOf = Callable[[Frame], Levels]
Scope = Annotated[str | None, Choice(("stack", "slice"))]
Window = Annotated[Limits | None, Interval(unset="All values", bounds_result=True)]


def _has_no_window(options: OptionValues) -> bool:
    return not options["window"]


Percentiles = Annotated[
    Limits | None, Interval(Number(0, 100, "%"), unset="Min to max", applies=_has_no_window)
]

_SCOPE_DOCS = """
    scope : {"stack", "slice"}, optional
        Whether each slice or volume gets its own mapping, or all get one, which keeps equal values equal.
        By default the stack for a scan or layer, and the slice for a bare array."""
_DOCS = {"rgb": RGB_DOCS, "scope": _SCOPE_DOCS}


@declare("Equalise histogram", keeps_units=False, docs=_DOCS)
def equalize_histogram(
    image: ImageLike,
    window: Window = None,
    *,
    scope: Scope = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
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
    remap = partial(_remap, process=_equalize, window=window, scope=scope)
    return by_brightness(remap, image, axes, mask, rgb)


def _check_stretch_options(options: OptionValues, _: Shape) -> None:
    _check_one_range(options["percentiles"], options["window"])


@declare(
    "Stretch contrast", keeps_units=False, unit_range=True, check_together=_check_stretch_options, docs=_DOCS
)
def stretch_contrast(
    image: ImageLike,
    percentiles: Percentiles = None,
    *,
    window: Annotated[Limits | None, Interval(unset="None")] = None,
    scope: Scope = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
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
    _check_one_range(percentiles, window)
    if window:
        scope = "slice"  # The stack's levels are not needed.
    remap = partial(
        _remap, process=partial(_stretch, percentiles), window=window, scope=scope, dtype=np.float32
    )
    return by_brightness(remap, image, axes, mask, rgb)


def _check_one_range(percentiles: Limits | None, window: Limits | None) -> None:
    if percentiles and window:
        raise ValueError(f"give percentiles or window, not both; got {percentiles} and {window}")


def _remap(
    image: Image,
    axes: tuple[int, ...],
    mask: ImageLike | None,
    *,
    process: Callable[[Limits | None, LevelsOf, Frame], Report | None],
    window: Limits | None,
    scope: str | None,
    dtype: DTypeLike | None = None,
) -> Image:
    """Run `process` on each frame, with the levels of that frame or of the whole stack."""
    levels_of: LevelsOf = frame_levels
    if scope == "stack" and image.size:
        region = None if mask is None else check_mask(mask, image.shape)
        stack_levels = StackLevels(image, axes, region)
        if not is_lazy(image):
            stack_levels()  # Counted now, while all threads are free.
        levels_of = stack_levels
    plan = Plan(partial(process, window, levels_of), reach=0, dtype=dtype, clips_outliers=window is None)
    return run(plan, image, axes, mask)


def _stretch(percentiles: Limits | None, window: Limits | None, levels_of: LevelsOf, frame: Frame) -> Report:
    frame.outliers = None  # They become 0 or 1.
    background = Background()
    if window is None:
        window, background = _stretch_limits(percentiles, levels_of, frame)
    low, high = map(float, window)

    def stretch_band(z: int, start: int, stop: int) -> None:
        band = frame.image[z, start:stop].astype(np.float64)
        if high > low:
            band = np.clip((band - low) / (high - low), 0, 1)
        store(band, frame.out[z, start:stop])

    map_bands(stretch_band, frame.image.shape, cost=2)
    if background.value is not None and background.value > low:
        frame.out[background.pixels(frame.image, low, high)] = 0
    return {"low": low, "high": high}


def _stretch_limits(
    percentiles: Limits | None, levels_of: LevelsOf, frame: Frame
) -> tuple[Limits, Background]:
    if levels_of is frame_levels and not percentiles and background_of(frame.whole) == Background():
        return value_range(frame.image, frame.valid), Background()  # Without counting or sorting.
    with share(0.5):
        levels = levels_of(frame)
    if percentiles:
        low, high = levels.percentiles(percentiles)
        if low < high:  # In a mostly flat image both percentiles can be the same value.
            return (low, high), levels.background
    return (levels.values[0], levels.values[-1]), levels.background


def _equalize(window: Limits | None, levels_of: LevelsOf, frame: Frame) -> Report | None:
    with share(0.5):
        levels = levels_of(frame)
    if window:
        low, high = np.array(window, np.float64)
        levels = levels.where((levels.values >= low) & (levels.values <= high))
    values = levels.values
    source = read_only(frame.image)
    if len(values) < 2:
        frame.out[...] = source
        return None
    least = float(values[0])
    most = float(values[-1])
    low, high = window or (least, most)
    spread = np.empty(len(values))
    _cumulative_levels(levels.counts, float(low), float(high), spread)
    mapped = np.empty(len(values), source.dtype)
    store(spread, mapped)
    _look_up_all(source, values, mapped, frame.out)
    if levels.background.value is not None and least < levels.background.value < most:
        np.copyto(frame.out, source, where=levels.background.pixels(source, least, most))
    return {"low": low, "high": high}


@kernel
def _cumulative_levels(counts: NDArray, low: float, high: float, out: NDArray) -> None:
    total, below = counts.sum(), 0
    for index in range(len(counts)):
        below += counts[index]
        out[index] = low + (high - low) * (below / total)


def _look_up_all(source: NDArray, levels: NDArray, mapped: NDArray, out: NDArray) -> None:
    """Replace each of `levels` by `mapped`. Values beyond them stay; one between two takes the upper."""
    if has_few_levels(source.dtype):
        _look_up_in_table(source, levels, mapped, out)
        return
    starts = np.zeros(max(_FEWEST_BUCKETS, len(levels) // 2) + 1, np.uint32)
    _find_bucket_starts(levels, starts)

    def search_band(z: int, start: int, stop: int) -> None:
        ends = np.empty((2, _BATCH), np.uint32)
        _search(
            levels, starts, mapped, source[z, start:stop].reshape(-1), ends, out[z, start:stop].reshape(-1)
        )

    map_bands(search_band, out.shape, cost=5)


def _look_up_in_table(source: NDArray, levels: NDArray, mapped: NDArray, out: NDArray) -> None:
    """A table has an entry for each pattern of a short integer's bits."""
    bits = np.dtype(f"u{source.itemsize}")
    table = np.arange(256**source.itemsize, dtype=bits)
    spanned = np.arange(int(levels[0]), int(levels[-1]) + 1)
    gaps = np.diff(levels.astype(int), prepend=spanned[0] - 1)
    table[spanned] = np.repeat(mapped.view(bits), gaps)
    source = source.view(bits)
    out = out.view(bits)

    def look_up_band(z: int, start: int, stop: int) -> None:
        _look_up(table, source[z, start:stop].reshape(-1), out[z, start:stop].reshape(-1))

    map_bands(look_up_band, out.shape, cost=0.3)


@kernel
def _look_up(table: NDArray, values: NDArray, out: NDArray) -> None:
    for index in range(len(values)):
        out[index] = table[values[index]]


@inlined
def _buckets(levels: NDArray, starts: NDArray) -> tuple[float, float, float]:
    """Equal slices of the range, in halved values, whose differences cannot overflow."""
    lowest, last = 0.5 * np.float64(levels[0]), len(starts) - 2.0
    return lowest, last / max(0.5 * np.float64(levels[-1]) - lowest, 1e-290), last


@inlined
def _bucket(value: float, buckets: tuple[float, float, float]) -> np.uint32:
    lowest, scale, last = buckets
    return np.uint32(min((0.5 * np.float64(value) - lowest) * scale, last))


@kernel
def _find_bucket_starts(levels: NDArray, starts: NDArray) -> None:
    """How many levels lie before each bucket, which shortens the searches."""
    buckets = _buckets(levels, starts)
    for index in range(len(levels)):
        starts[_bucket(levels[index], buckets) + np.uint32(1)] = index + 1
    for bucket in range(1, len(starts)):
        starts[bucket] = max(starts[bucket], starts[bucket - 1])


@kernel
def _search(
    levels: NDArray, starts: NDArray, mapped: NDArray, values: NDArray, ends: NDArray, out: NDArray
) -> None:
    """Many bisections side by side and without branches, so that their cache misses overlap."""
    lowest, highest, buckets, one = levels[0], levels[-1], _buckets(levels, starts), np.uint32(1)
    lows, highs, last = ends[0], ends[1], np.uint32(len(levels) - 1)
    for first in range(0, len(values), _BATCH):
        batch, results, widest = values[first : first + _BATCH], out[first:], np.uint32(0)
        for n in range(len(batch)):
            lows[n] = _bucket(min(max(batch[n], lowest), highest), buckets)
        for n in range(len(batch)):
            low, high = starts[lows[n]], min(starts[lows[n] + one], last)
            is_found = levels[low] >= batch[n]
            lows[n], highs[n] = low, high
            widest = max(widest, np.uint32(0 if is_found else high - low))
        while widest:
            widest = np.uint32(widest >> one)
            for n in range(len(batch)):
                low, high = np.int64(lows[n]), np.int64(highs[n])
                middle = (low + high) >> 1
                above = -np.int64((levels[np.uint64(middle)] < batch[n]) & (low < high))
                lows[n], highs[n] = low + (above & (middle + 1 - low)), middle + (above & (high - middle))
        for n in range(len(batch)):
            results[n] = mapped[lows[n]] if lowest <= batch[n] <= highest else batch[n]
