"""The fuzzy median's kernels, on a tile with a margin of two pixels.

A tile is float64, or of short integers. Those go through narrower, faster types, with the same result.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import finite_kernel, fusing_kernel, inlined
from ...engine.dtypes import has_few_levels, store
from ...engine.sorting_networks import PITCH, WIDEST, at, sort_windows

Thresholds = tuple[float, float, float, float]

_JUST_OVER_ONE = float(np.nextafter(1, 2))


def detect(thresholds: Thresholds, tile: NDArray) -> NDArray:
    """1 for each pixel that is noise."""
    height, width = tile.shape[0] - 4, tile.shape[1] - 4
    real, gap = (np.float32, np.uint16) if has_few_levels(tile.dtype) else (np.float64, np.float64)
    activity, noisy = np.empty((height + 2, width + 2), real), np.empty((height, width), np.uint8)
    _measure_activity(tile, activity)
    sums, gaps = np.empty((2, width), real), np.empty((4, width), gap)
    _vote(thresholds, tile, activity, sums, gaps, np.empty(width), noisy)
    return noisy


def replace_noisy(tile: NDArray, noisy: NDArray, out: NDArray) -> None:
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
