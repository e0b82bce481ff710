"""The fuzzy weighted median of Ouyang and Huang.

Its kernels take a tile with a margin of two pixels. A tile is float64, or of short integers. Those go through
narrower, faster types, with the same result.
"""

from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import finite_kernel, fusing_kernel, inlined
from ...engine.declare import OptionValues, declare
from ...engine.dtypes import has_few_levels, store
from ...engine.frames import Frame, Plan
from ...engine.layouts import Shape
from ...engine.monitor import share
from ...engine.options import Number
from ...engine.runner import run
from ...engine.sorting_networks import PITCH, WIDEST, at, sort_windows
from ...engine.tiles import map_tiles
from .median import median_volume

_REACH = 2  # A 3x3 window of values that each come from a 3x3 window.
_JUST_OVER_ONE = float(np.nextafter(1, 2))

Multiple = Annotated[float, Number(0, 100, "x p", advanced=True)]
Thresholds = tuple[float, float, float, float]

_DOCS = {
    "thresholds": """
    g1 : float
        Deviation from the local activity below which a pixel is surely clean. Like the other three
        thresholds it is a multiple of p, the lowest activity nearby, so it suits any bit depth.
    g2 : float
        Deviation from the local activity above which a pixel is surely suspect.
    q1 : float
        A difference between neighbours up to this is small.
    q2 : float
        A difference between neighbours from this up is large."""
}


def _check_options(options: OptionValues, _: Shape) -> None:
    _check_thresholds(options["g1"], options["g2"], options["q1"], options["q2"])


@declare(
    "Fuzzy noise mask", local=True, planar=True, keeps_units=False, check_together=_check_options, docs=_DOCS
)
def fuzzy_noise_mask(
    image: ImageLike,
    *,
    g1: Multiple = 0.25,
    g2: Multiple = 0.75,
    q1: Multiple = 2.0,
    q2: Multiple = 2.4,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Mark the pixels that the first pass of `fuzzy_median` takes for noise.

    Parameters
    ----------
    {image}
    {thresholds}
    {axes}
    {mask}

    Returns
    -------
    array of bool
        False outside `mask` and where the image is not finite.

    References
    ----------
    Ouyang and Huang 2010, doi:10.3788/gzxb20103908.1372

    Examples
    --------
    >>> noisy = mf.fuzzy_noise_mask(np.pad([[99]], 3, constant_values=5))
    >>> bool(noisy[3, 3]), bool(noisy[0, 0])
    (True, False)
    """
    thresholds = _check_thresholds(g1, g2, q1, q2)
    plan = Plan(partial(_noise_mask, thresholds), reach=_REACH, dtype=bool, measures=True)
    return run(plan, image, axes, mask, of=fuzzy_noise_mask)


@declare(
    "Fuzzy median",
    denoises=True,
    local=True,
    planar=True,
    detector=fuzzy_noise_mask,
    check_together=_check_options,
    docs=_DOCS,
)
def fuzzy_median(
    image: ImageLike,
    passes: Annotated[int, Number(1, 50, whole=True)] = 2,
    *,
    g1: Multiple = 0.25,
    g2: Multiple = 0.75,
    q1: Multiple = 2.0,
    q2: Multiple = 2.4,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Find noisy pixels by fuzzy rules, and replace only those, by a weighted median.

    With m the 3x3 median and r = min(max - m, m - min) / 2, a value weighs 1 within r of m and 0 beyond
    1.1 r. A noisy pixel of weight w becomes w * pixel + (1 - w) * the window's weighted mean.

    Parameters
    ----------
    {image}
    passes : int
        How often to detect and replace. A second pass catches clumps.
    {thresholds}
    {axes}
    {mask}

    {returns}

    References
    ----------
    Ouyang and Huang 2010, doi:10.3788/gzxb20103908.1372

    Examples
    --------
    >>> int(mf.fuzzy_median(np.pad([[99]], 3, constant_values=5)).max())
    5
    """
    thresholds = _check_thresholds(g1, g2, q1, q2)
    plan = Plan(partial(_fuzzy_median, passes, thresholds), reach=_REACH * passes)
    return run(plan, image, axes, mask, of=fuzzy_median)


def _check_thresholds(g1: float, g2: float, q1: float, q2: float) -> Thresholds:
    if g1 > g2:
        raise ValueError(f"g1 must be at most g2, got {g1:g} and {g2:g}")
    if q1 > q2:
        raise ValueError(f"q1 must be at most q2, got {q1:g} and {q2:g}")
    return g1, g2, q1, q2


def _noise_mask(thresholds: Thresholds, frame: Frame) -> None:
    def mark_tile(tile: NDArray, out: NDArray) -> None:
        out[...] = _detect(thresholds, tile[0])

    map_tiles(mark_tile, frame.image, frame.out, frame.radii(_REACH), cost=3, dtype=_tile_type(frame))


def _fuzzy_median(passes: int, thresholds: Thresholds, frame: Frame) -> None:
    def filter_tile(tile: NDArray, out: NDArray) -> None:
        noisy = _detect(thresholds, tile[0])
        _replace_noisy(tile[0], noisy, out)

    source = frame.image
    spare = np.empty_like(frame.out)
    for left in range(passes, 0, -1):
        target = frame.out if left % 2 else spare  # In turn, so that the last pass writes the output.
        with share(1 / left):
            if not has_few_levels(source.dtype):
                with share(0.05):
                    median_volume(source, target, frame.radii(1))
            map_tiles(filter_tile, source, target, frame.radii(_REACH), cost=5, dtype=_tile_type(frame))
        source = target


def _tile_type(frame: Frame) -> DTypeLike:
    return frame.image.dtype if has_few_levels(frame.image.dtype) else np.float64


def _detect(thresholds: Thresholds, tile: NDArray) -> NDArray:
    """1 for each pixel that is noise."""
    height = tile.shape[0] - 2 * _REACH
    width = tile.shape[1] - 2 * _REACH
    sum_type = np.float32 if has_few_levels(tile.dtype) else np.float64
    gap_type = np.uint16 if has_few_levels(tile.dtype) else np.float64
    activity = np.empty((height + 2, width + 2), sum_type)
    _measure_activity(tile, activity)
    sums = np.empty((2, width), sum_type)
    gaps = np.empty((4, width), gap_type)
    noisy = np.empty((height, width), np.uint8)
    _vote(thresholds, tile, activity, sums, gaps, np.empty(width), noisy)
    return noisy


def _replace_noisy(tile: NDArray, noisy: NDArray, out: NDArray) -> None:
    """Replace the noisy pixels by their weighted medians. For a float64 tile, `out` starts as the medians."""
    if has_few_levels(tile.dtype):
        doubtful = np.empty(out.shape, bool)
        _replace_integers(tile, noisy, np.empty(9 * PITCH, tile.dtype), doubtful, out)
        _replace_exactly(tile, np.flatnonzero(doubtful), out)
    else:
        values = out.astype(np.float64)
        _replace(tile, noisy, values)
        store(values, out)


@finite_kernel
def _measure_activity(f: NDArray, activity: NDArray) -> None:
    real = activity.dtype.type
    for y in range(len(activity)):
        for x in range(activity.shape[1]):
            total = real(0)
            for dy in range(3):
                for dx in range(3):
                    total += abs(real(f[y + dy, x + dx]) - real(f[y + 1, x + 1]))
            activity[y, x] = total * real(1 / 8)


@inlined
def _votes(gaps: tuple[float, float, float], small: float, medium: float) -> tuple[bool, bool]:
    """One direction's votes for noise and for clean, without a branch. What is above `medium` is large."""
    c, lesser, greater = gaps[0], min(gaps[1], gaps[2]), max(gaps[1], gaps[2])
    sides_small, sides_large = greater <= small, lesser > medium
    sides_differ = (lesser <= small) & (greater > medium)
    noise = ((c <= small) & sides_large) | ((c > medium) & (sides_small | sides_differ))
    clean = ((c <= small) & sides_small) | ((c > medium) & sides_large)
    return noise, clean


@finite_kernel
def _vote(
    thresholds: Thresholds, f: NDArray, activity: NDArray, sums: NDArray, gaps: NDArray, xis: NDArray,
    noisy: NDArray,
) -> None:  # fmt: skip
    """Mark noise by the fuzzy rules. Separate short loops let each use the narrowest type that it can."""
    (g1, g2, q1, q2), gap = thresholds, gaps.dtype.type
    is_integer = gap(0.5) == 0  # Known when compiling.
    totals, leasts = sums[0], sums[1]
    smalls, mediums, for_noise, for_clean = gaps[0], gaps[1], gaps[2], gaps[3]

    def apart(a: float, b: float) -> float:
        return gap(max(a, b) - min(a, b)) if is_integer else gap(abs(a - b))

    for y in range(len(noisy)):
        for x in range(len(xis)):
            total, least = sums.dtype.type(0), activity[y, x]
            for dy in range(3):
                for dx in range(3):
                    total += activity[y + dy, x + dx]
                    least = min(least, activity[y + dy, x + dx])
            totals[x], leasts[x] = total, least
        for x in range(len(xis)):
            p, d = np.float64(leasts[x]), abs(activity[y + 1, x + 1] - np.float64(totals[x]) / 9)
            clean_below, suspect_above = g1 * p, g2 * p
            xi = (d - clean_below) / (suspect_above - clean_below)
            xis[x] = 0.0 if d <= clean_below else 1.0 if d >= suspect_above else xi
            small = q1 * p
            large = max(q2 * p, small * _JUST_OVER_ONE + 1e-300)  # What is small is never large.
            medium = np.int64(np.float64(large).view(np.int64) - 1).view(np.float64)
            if is_integer:
                smalls[x], mediums[x] = np.int32(min(small, 65535.0)), np.int32(min(medium, 65535.0))
            else:
                smalls[x], mediums[x] = small, medium
        up, row, down = f[y + 1, 1:], f[y + 2, 1:], f[y + 3, 1:]
        for x in range(len(xis)):
            n, w, c, e, s = up[x + 1], row[x], row[x + 1], row[x + 2], down[x + 1]
            ends = smalls[x], mediums[x]
            east = _votes((apart(e, c), apart(up[x + 2], n), apart(down[x + 2], s)), *ends)
            west = _votes((apart(w, c), apart(up[x], n), apart(down[x], s)), *ends)
            south = _votes((apart(s, c), apart(down[x], w), apart(down[x + 2], e)), *ends)
            north = _votes((apart(n, c), apart(up[x], w), apart(up[x + 2], e)), *ends)
            for_noise[x] = gap(east[0]) + gap(west[0]) + gap(south[0]) + gap(north[0])
            for_clean[x] = gap(east[1]) + gap(west[1]) + gap(south[1]) + gap(north[1])
        for x in range(len(xis)):
            noise, clean = xis[x] * for_noise[x], (1 - xis[x]) * for_clean[x]
            noisy[y, x] = (noise > clean) | ((noise == clean) & (xis[x] > 0))


@inlined
def _weight(distance: float, r: float, slope: float) -> float:
    return 1.0 if distance <= r else max(0.0, (1.1 * r - distance) * slope)


@inlined
def _replacement(f: NDArray, y: int, x: int, median: float) -> float:
    low = high = median
    for dy in range(1, 4):
        for dx in range(1, 4):
            low, high = min(low, f[y + dy, x + dx]), max(high, f[y + dy, x + dx])
    r = min(high - median, median - low) / 2
    slope = 1 / (0.1 * r) if r > 0 else 0.0
    weights = total = 0.0
    for dy in range(1, 4):
        for dx in range(1, 4):
            offset = f[y + dy, x + dx] - median
            weight = _weight(abs(offset), r, slope)
            weights += weight
            total += weight * offset
    centre = f[y + 2, x + 2]
    own = _weight(abs(centre - median), r, slope)
    return own * centre + (1 - own) * (median + total / weights)


@finite_kernel
def _replace(f: NDArray, noisy: NDArray, values: NDArray) -> None:
    """Replace in float64. Clean pixels are computed too, because vectorising is faster than skipping."""
    for y in range(len(values)):
        for x in range(values.shape[1]):
            replaced, centre = _replacement(f, y, x, values[y, x]), f[y + 2, x + 2]
            values[y, x] = replaced if noisy[y, x] else centre


@finite_kernel
def _replace_exactly(f: NDArray, places: NDArray, out: NDArray) -> None:
    for place in places:
        y, x = divmod(place, out.shape[1])
        out[y, x] = np.rint(_replacement(f, y, x, np.float64(out[y, x])))


@inlined
def _scaled_weight(distance: float, full: float) -> tuple[Any, Any]:
    """The weight times `full` = 2r, which is an integer, and its distance from the middle of its ramp."""
    line = np.float32(11) * full - np.float32(20) * distance
    return min(max(line, np.float32(0)), full), abs(line - np.float32(0.5) * full)


@fusing_kernel
def _replace_integers(f: NDArray, noisy: NDArray, ordered: NDArray, doubtful: NDArray, out: NDArray) -> None:
    """Replace in float32. A pixel that might round wrongly is marked `doubtful`, and left at its median."""
    real = np.float32
    for y in range(len(out)):
        for left in range(0, out.shape[1], WIDEST):
            results, doubts = out[y, left:], doubtful[y, left:]
            flags, centres = noisy[y, left:], f[y + 2, left + 2 :]
            count = min(WIDEST, len(results))
            sort_windows(f[y + 1, left + 1 :], f[y + 2, left + 1 :], f[y + 3, left + 1 :], count, ordered)
            for x in range(count):
                median, centre = real(ordered[at(4, x)]), real(centres[x])
                full = max(min(real(ordered[at(8, x)]) - median, median - real(ordered[x])), real(1))
                own, nearest = _scaled_weight(abs(centre - median), full)
                weights, total = full, real(0)
                for step in range(1, 4):  # The least and the greatest are too far off to count.
                    below = median - real(ordered[at(4 - step, x)])
                    above = real(ordered[at(4 + step, x)]) - median
                    lower, upper = _scaled_weight(below, full), _scaled_weight(above, full)
                    weights += lower[0] + upper[0]
                    total = total + upper[0] * above - lower[0] * below
                    nearest = min(nearest, min(lower[1], upper[1]))
                change = (own * (centre - median) * weights + (full - own) * total) / (full * weights)
                half = np.floor(change) + real(0.5)
                is_near_half = abs(change - half) < real(5e-7) * (full + real(16))
                # Without a value on the slope, that is a true half, and goes to the even neighbour.
                doubt = (flags[x] != 0) & is_near_half & (nearest <= real(0.5) * full)
                rounded = np.rint(median + (half if is_near_half else np.rint(change)))
                results[x], doubts[x] = np.int32(median if doubt else rounded if flags[x] else centre), doubt
