"""The ISODATA median of Sun and Zhang."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ..engine.compile import inlined, kernel
from ..engine.declare import declare
from ..engine.dtypes import store
from ..engine.geometry import Axes
from ..engine.options import IMAGE_UNITS, Number
from ..engine.runner import Frame, Image, Plan, Report, run
from ..engine.tiles import map_tiles
from ..measure.noise_level import model_noise

_SPLIT_SIGMAS = 2.0
_MERGE_SIGMAS = 4.0
_ROUNDS = 5

Threshold = Annotated[float | None, Number(unit=IMAGE_UNITS, suggested=20)]


@declare("ISODATA median", planar=True)
def isodata_median(
    image: Image,
    split: Threshold = None,
    merge: Threshold = None,
    *,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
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

    Examples
    --------
    >>> line = np.pad(np.full((1, 5), 9), ((2, 2), (0, 0)))
    >>> np.array_equal(mf.isodata_median(line), line)
    True
    """
    return run(Plan(partial(_isodata_median, split, merge), reach=1, planar=True), image, axes, mask)


def _isodata_median(split: float | None, merge: float | None, frame: Frame) -> Report:
    sigma = model_noise(frame.image, frame.valid).sigma if split is None or merge is None else 0.0
    split = _SPLIT_SIGMAS * sigma if split is None else split
    merge = _MERGE_SIGMAS * sigma if merge is None else merge

    def filter_tile(tile: NDArray, out: NDArray) -> None:
        values = np.empty(out.shape)
        _filter_rows(tile[0], split, merge, values)
        store(values, out)

    map_tiles(filter_tile, frame.image, frame.out, frame.radii(1), 30, np.float64)
    return {"split": split, "merge": merge}


@kernel
def _filter_rows(f: NDArray, split: float, merge: float, out: NDArray) -> None:
    """Once a window is sorted, a cluster is a run of it, and clustering only moves the cuts between runs."""
    width = out.shape[1]
    rows, window = np.empty((9, width)), np.empty(9)
    sums, squares = np.zeros(10), np.zeros(10)
    for y in range(len(out)):
        for index in range(9):
            source = f[y + index // 3, index % 3 :]
            for x in range(width):
                rows[index, x] = source[x]
        for turn in range(9):  # Odd-even transposition: sorts the whole row's windows at once, in vectors.
            for index in range(turn % 2, 8, 2):
                lower, upper = rows[index], rows[index + 1]
                for x in range(width):
                    lower[x], upper[x] = min(lower[x], upper[x]), max(lower[x], upper[x])
        for x in range(width):
            lowest, spread = rows[0, x], rows[8, x] - rows[0, x]
            out[y, x] = rows[4, x]
            if spread == 0 or (spread < merge and spread <= 2 * split):  # It must end as one cluster.
                continue
            for index in range(9):
                window[index] = rows[index, x] - lowest  # Small numbers keep the variances accurate.
                sums[index + 1] = sums[index] + window[index]
                squares[index + 1] = squares[index] + window[index] ** 2
            first_cut, second_cut = _cluster(window, sums, squares, split, merge)
            centre = f[y + 1, x + 1] - lowest
            start, stop = (0, first_cut) if centre <= window[first_cut - 1] else (first_cut, second_cut)
            if centre > window[second_cut - 1]:
                start, stop = second_cut, 9
            if stop - start > 3 or (
                stop - start == 3 and _is_line(f, y, x, rows[start, x], rows[stop - 1, x])
            ):
                out[y, x] = (rows[(start + stop - 1) // 2, x] + rows[(start + stop) // 2, x]) / 2


@inlined
def _is_line(f: NDArray, y: int, x: int, low: float, high: float) -> bool:
    found = False
    for index in range(4):
        dy, dx = divmod(index, 3)
        found |= (low <= f[y + dy, x + dx] <= high) & (low <= f[y + 2 - dy, x + 2 - dx] <= high)
    return found


@inlined
def _assign(window: NDArray, a: float, b: float, c: float) -> tuple[int, int]:
    """Cut a sorted window between ascending centres (infinite if unused). Empty clusters go last."""
    first = second = 0
    for index in range(9):
        first += window[index] <= (a + b) / 2
        second += window[index] <= (b + c) / 2
    return (second or 9, 9) if first == 0 or first == second else (first, second)


@inlined
def _moments(sums: NDArray, squares: NDArray, start: int, stop: int) -> tuple[float, float]:
    """A run's mean and variance."""
    if start == stop:
        return np.inf, 0.0
    total, count = sums[stop] - sums[start], stop - start
    return total / count, (count * (squares[stop] - squares[start]) - total * total) / (count * count)


@inlined
def _cluster(window: NDArray, sums: NDArray, squares: NDArray, split: float, merge: float) -> tuple[int, int]:
    first, second = _assign(window, 0.0, window[8], np.inf)
    for _ in range(_ROUNDS):
        a, variance_a = _moments(sums, squares, 0, first)
        b, variance_b = _moments(sums, squares, first, second)
        c = _moments(sums, squares, second, 9)[0]
        widest = max(variance_a, variance_b)
        if second == 9 and widest > split * split:
            step = np.sqrt(widest)
            a, b, c = (a - step, a + step, b) if variance_a >= variance_b else (a, b - step, b + step)
        elif b - a < merge and b - a <= c - b:
            a, b, c = sums[second] / second, c, np.inf
        elif c - b < merge:
            b, c = (sums[9] - sums[first]) / (9 - first), np.inf
        cuts = _assign(window, a, b, c)
        if cuts == (first, second):
            break
        first, second = cuts
    return first, second
