"""The ISODATA median of Sun and Zhang.

Every step of its kernels is free of branches and runs along a row, one window to a vector lane. A window's
clusters are runs of its sorted values, so two counts describe them: of the first, and of the first two. Most
windows plainly settle in the first round. Only the others are gathered, and go through the rest.
"""

from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import finite_kernel, inlined, kernel
from ...engine.declare import declare
from ...engine.dtypes import float_dtype, store
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report
from ...engine.options import IMAGE_UNITS, Number
from ...engine.runner import run
from ...engine.sorting_networks import PITCH, WIDEST, at, sort_windows
from ...engine.tiles import map_tiles
from ...noise.volume_noise import SURROUNDINGS, model_volume_noise

_SPLIT_SIGMAS = 2.0
_MERGE_SIGMAS = 4.0
_ROUNDS = 5
_UNUSED = 1e305  # Not infinity, whose differences would be NaN.
_MARGIN = 1e-3  # By which a window must clear each threshold to count as settled; far above rounding.
# The scratch of the later rounds has nine rows of values, then three of centres, then seven of sums.
_CENTRES = 9
_SUMS = 12
_SCRATCH_ROWS = 19

Threshold = Annotated[float | None, Number(unit=IMAGE_UNITS, suggested=20)]


@declare("ISODATA median", denoises=True, planar=True)
def isodata_median(
    image: ImageLike,
    split: Threshold = None,
    merge: Threshold = None,
    *,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """A median that keeps one-pixel lines and corners, by clustering each 3x3 window first.

    The window's values form up to three clusters. A pixel becomes its own cluster's median, unless that
    cluster is isolated noise (at most two pixels, or three that are no straight line through the
    centre): then it becomes the whole window's median.

    Parameters
    ----------
    {image}
    split : float, optional
        A cluster whose standard deviation exceeds this is split. By default twice the estimated noise.
    merge : float, optional
        Clusters whose means are nearer than this are merged. By default four times the estimated noise.
    {axes}
    {mask}

    {returns}

    References
    ----------
    Sun and Zhang 2005, "The study on methods of CT image enhancement"
    Ball and Hall 1965, "ISODATA, a novel method of data analysis and pattern classification"

    Examples
    --------
    >>> line = np.pad(np.full((1, 5), 9), ((2, 2), (0, 0)))
    >>> np.array_equal(mf.isodata_median(line), line)
    True
    """
    is_automatic = split is None or merge is None
    reach = SURROUNDINGS if is_automatic else 1
    plan = Plan(partial(_isodata_median, split, merge), reach, clips_outliers=is_automatic)
    return run(plan, image, axes, mask)


def _isodata_median(split: float | None, merge: float | None, frame: Frame) -> Report:
    if split is None or merge is None:
        sigma = model_volume_noise(frame, rough=True).sigma
        if split is None:
            split = _SPLIT_SIGMAS * sigma
        if merge is None:
            merge = _MERGE_SIGMAS * sigma

    def filter_tile(tile: NDArray, out: NDArray) -> None:
        _cluster_tile(tile[0], split, merge, out)

    fits_float32 = float_dtype(frame.image.dtype) == np.float32
    dtype = frame.image.dtype if fits_float32 else np.float64
    map_tiles(filter_tile, frame.image, frame.out, frame.radii(1), cost=10, dtype=dtype)
    frame.accept_changed_outliers()
    return {"split": split, "merge": merge}


def _cluster_tile(tile: NDArray, split: float, merge: float, out: NDArray) -> None:
    """The ISODATA median of a tile that has a margin of one pixel."""
    real = float_dtype(tile.dtype)
    values = np.empty(out.shape, np.float64 if tile.dtype.kind == "f" else real)
    with np.errstate(all="ignore"):  # Where these are not finite, no window counts as settled.
        unit = real.type(1 / np.float64(split))
        scaled_merge = real.type(merge * np.float64(unit))
    ordered = np.empty(11 * PITCH, tile.dtype)
    counts = np.empty((4, PITCH), np.int16)
    places = np.empty(PITCH, np.uint32)
    heights = np.zeros(_SCRATCH_ROWS * PITCH)
    _filter_rows(tile, split, merge, (unit, scaled_merge), ordered, counts, places, heights, values)
    store(values, out)


@kernel
def _filter_rows(
    f: NDArray, split: float, merge: float, scaled: tuple[float, float], ordered: NDArray, counts: NDArray,
    places: NDArray, heights: NDArray, out: NDArray,
) -> None:  # fmt: skip
    picks = ordered[9 * PITCH : 10 * PITCH], ordered[10 * PITCH :]
    for y in range(len(out)):
        for left in range(0, out.shape[1], WIDEST):
            up, row, down = f[y, left:], f[y + 1, left:], f[y + 2, left:]
            width = min(WIDEST, out.shape[1] - left)
            sort_windows(up, row, down, width, ordered)
            _settle_at_once(ordered, scaled[0], scaled[1], counts[0, :width], counts[1])
            found: Any = np.int64(0)  # Not a literal, for which Numba would compile the callee once more.
            for x in range(width):
                places[found] = x
                found += 1 if counts[0, x] == 0 else 0
            _settle_in_rounds(ordered, places, found, split, merge, heights, counts)
            _choose(up, row, down, ordered, counts, picks, out[y, left : left + width])


@kernel
def _settle_at_once(ordered: NDArray, unit: float, merge: float, firsts: NDArray, seconds: NDArray) -> None:
    """The cluster sizes of windows that converge in the first round, and 0 for the others.

    Values are multiplied by `unit`, so that a variance of 1 would split; `merge` already is.
    """
    real = type(unit)
    zero, one, under, over = real(0), real(1), real(1 - _MARGIN), real(1 + _MARGIN)
    for x in range(len(firsts)):
        low = real(ordered[x])
        span = (real(ordered[at(8, x)]) - low) * unit
        size, lower, upper, squares_a, squares_b, top, bottom = one, zero, zero, zero, zero, zero, span
        for rank in range(1, 8):
            height = (real(ordered[at(rank, x)]) - low) * unit
            is_low = height + height <= span
            a, b = height if is_low else zero, zero if is_low else span - height
            size, lower, upper = size + (one if is_low else zero), lower + a, upper + b
            squares_a, squares_b = squares_a + a * a, squares_b + b * b
            top = a if a > top else top
            bottom = span - b if span - b < bottom else bottom
        rest = real(9) - size
        mean_a, mean_b = lower / size, upper / rest
        scatter_a, scatter_b = squares_a - lower * mean_a, squares_b - upper * mean_b
        gap, cut, slack = span - mean_a - mean_b, (span + mean_a - mean_b) * real(0.5), real(1e-5) * span
        halved = real(0.5) * span
        # A value on the halving line may have gone to either side.
        is_unsplit = (scatter_a < under * size) & (scatter_b < under * rest) & (span < real(1e4))
        is_unsplit &= (top < halved - slack) & (bottom > halved + slack)
        scatter = scatter_a + scatter_b + size * rest * gap * gap * real(1 / 9)
        is_one = is_unsplit & (gap < under * merge) & (scatter < under * real(9))
        is_one |= (span < under * merge) & (span < under * real(2))  # However it is halved.
        is_two = is_unsplit & (gap > over * merge) & (top < cut - slack) & (bottom > cut + slack)
        firsts[x], seconds[x] = np.int32(real(9) if is_one else size if is_two else zero), 9


@finite_kernel
def _settle_in_rounds(
    ordered: NDArray,
    places: NDArray,
    count: int,
    split: float,
    merge: float,
    heights: NDArray,
    counts: NDArray,
) -> None:
    """Iterate ISODATA on the other windows. Centres ascend from the minimum, and are huge when unused."""
    a, b, c = _CENTRES, _CENTRES + 1, _CENTRES + 2
    for n in range(count):
        window = ordered[places[n] :]
        for rank in range(9):
            heights[at(rank, n)] = np.float64(window[at(rank, 0)]) - np.float64(window[0])
        heights[at(a, n)], heights[at(b, n)], heights[at(c, n)] = 0.0, heights[at(8, n)], _UNUSED
    padded = -(-count // 8) * 8  # Stale windows cost less than a scalar tail.
    for _ in range(_ROUNDS if count else 0):
        # Two loops, because in one the divisions would wait for the sums.
        for n in range(padded):
            sums = _assign(heights, n, heights[at(a, n)], heights[at(b, n)], heights[at(c, n)])
            for index in range(len(sums)):
                heights[at(_SUMS + index, n)] = sums[index]
        for n in range(padded):
            centres = _next_centres(heights, n, split, merge)
            heights[at(a, n)], heights[at(b, n)], heights[at(c, n)] = centres
    for n in range(padded):
        first_cut = (heights[at(a, n)] + heights[at(b, n)]) / 2
        second_cut = (heights[at(b, n)] + heights[at(c, n)]) / 2
        first = second = 0.0
        for rank in range(9):
            first += 1.0 if heights[at(rank, n)] <= first_cut else 0.0
            second += 1.0 if heights[at(rank, n)] <= second_cut else 0.0
        heights[at(a, n)], heights[at(b, n)] = first, max(first, second)
    for n in range(count):
        counts[0, places[n]], counts[1, places[n]] = heights[at(a, n)], heights[at(b, n)]


@inlined
def _assign(heights: NDArray, x: int, a: float, b: float, c: float) -> tuple[float, ...]:
    """Assign values to the nearest centre. Suffix 1 sums the first cluster, and 2 the first two."""
    n1 = n2 = sum1 = sum2 = total = squares1 = squares2 = squares = 0.0
    for index in range(9):
        value = heights[at(index, x)]
        total, squares = total + value, squares + value * value
        n1, sum1, squares1 = (index + 1.0, total, squares) if value <= (a + b) / 2 else (n1, sum1, squares1)
        n2, sum2, squares2 = (index + 1.0, total, squares) if value <= (b + c) / 2 else (n2, sum2, squares2)
    if (n1 == 0) | (n1 == n2):  # An empty cluster is dropped.
        n1, sum1, squares1, n2, sum2 = n2, sum2, squares2, 9.0, total
    return n1, n2, sum1, sum2, total, squares1, squares


@inlined
def _next_centres(sums: NDArray, x: int, split: float, merge: float) -> tuple[float, float, float]:
    """Update the means, then split or merge."""
    n1, n2 = sums[at(_SUMS, x)], sums[at(_SUMS + 1, x)]
    sum1, sum2, total = sums[at(_SUMS + 2, x)], sums[at(_SUMS + 3, x)], sums[at(_SUMS + 4, x)]
    squares1, squares = sums[at(_SUMS + 5, x)], sums[at(_SUMS + 6, x)]
    size_a, size_b, size_c = max(n1, 1.0), max(n2 - n1, 1.0), max(9 - n2, 1.0)
    a = sum1 / size_a
    b = (sum2 - sum1) / size_b if n2 > n1 else _UNUSED
    c = (total - sum2) / size_c if n2 < 9 else 2 * _UNUSED
    variance_a = (n1 * squares1 - sum1 * sum1) / (size_a * size_a)
    variance_b = ((9 - n1) * (squares - squares1) - (total - sum1) ** 2) / (size_b * size_b)
    step = np.sqrt(max(variance_a, variance_b, 0.0))
    splits, lower_pair = (n2 == 9) & (step > split), b - a <= c - b
    merges = min(b - a, c - b) < merge
    merged = (sum2 if lower_pair else total - sum1) / (n2 if lower_pair else 9 - n1)
    halves = (a - step, a + step, b) if variance_a >= variance_b else (a, b - step, b + step)
    joined = (merged, c, 2 * _UNUSED) if lower_pair else (a, merged, 2 * _UNUSED)
    return halves if splits else joined if merges else (a, b, c)


@inlined
def _are_within(one: float, other: float, floor: float, ceiling: float) -> bool:
    return (min(one, other) >= floor) & (max(one, other) <= ceiling)


@finite_kernel
def _choose(
    up: NDArray, row: NDArray, down: NDArray, ordered: NDArray, counts: NDArray, picks: tuple, out: NDArray
) -> None:
    """The median of each pixel's own cluster, or of its window if that cluster is isolated."""
    short, real, width = np.int16, out.dtype.type, len(out)
    starts, seconds, lasts, lines = counts[0, :width], counts[1], counts[2, :width], counts[3]
    lows, highs = picks
    for x in range(width):
        rank = short(0)
        for index in range(8):
            rank = short(rank + short(ordered[at(index, x)] < row[x + 1]))
        first, second = starts[x], seconds[x]
        starts[x] = short(0) if rank < first else first if rank < second else second
        lasts[x] = (first if rank < first else second if rank < second else short(9)) - 1
    _pick(ordered, starts, lows)
    _pick(ordered, lasts, highs)
    for x in range(width):
        low, high = lows[x], highs[x]
        lines[x] = (
            _are_within(up[x], down[x + 2], low, high)
            | _are_within(up[x + 1], down[x + 1], low, high)
            | _are_within(up[x + 2], down[x], low, high)
            | _are_within(row[x], row[x + 2], low, high)
        )
    for x in range(width):  # A cluster counts from four pixels, or from three in a line through the centre.
        first, last = starts[x], lasts[x]
        twice_middle = short(first + last) if short(last - first + lines[x]) > short(2) else short(8)
        starts[x], lasts[x] = twice_middle >> 1, short(twice_middle + 1) >> 1
    _pick(ordered, starts, lows)
    _pick(ordered, lasts, highs)
    for x in range(width):
        out[x] = (real(lows[x]) + real(highs[x])) * real(0.5)


@finite_kernel
def _pick(ordered: NDArray, ranks: NDArray, out: NDArray) -> None:
    """Each window's value of that rank. A pass for each, or LLVM would branch."""
    for x in range(len(ranks)):
        out[x] = ordered[x]
    for rank in range(1, 9):
        values = ordered[rank * PITCH :]
        for x in range(len(ranks)):
            value, kept, least = values[x], out[x], ordered[x]
            out[x] = max(kept, value if ranks[x] >= np.int16(rank) else least)
