"""The ISODATA median of Sun and Zhang."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import finite_kernel, inlined
from ...engine.declare import declare
from ...engine.dtypes import store
from ...engine.frames import Frame, Image, Plan, Report
from ...engine.geometry import Axes
from ...engine.options import IMAGE_UNITS, Number
from ...engine.runner import run
from ...engine.tiles import map_tiles
from ...noise.survey import SURROUNDINGS, survey_frame

_SPLIT_SIGMAS = 2.0
_MERGE_SIGMAS = 4.0
_ROUNDS = 5
_UNUSED = 1e305  # Not infinity, whose differences would be NaN.

Threshold = Annotated[float | None, Number(unit=IMAGE_UNITS, suggested=20)]


@declare("ISODATA median", denoises=True, planar=True)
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
    reach = SURROUNDINGS if split is None or merge is None else 1
    return run(Plan(partial(_isodata_median, split, merge), reach), image, axes, mask)


def _isodata_median(split: float | None, merge: float | None, frame: Frame) -> Report:
    sigma = survey_frame(frame, rough=True).sigma if split is None or merge is None else 0.0
    split = _SPLIT_SIGMAS * sigma if split is None else split
    merge = _MERGE_SIGMAS * sigma if merge is None else merge

    def filter_tile(tile: NDArray, out: NDArray) -> None:
        values, ordered, centres = (
            np.empty(out.shape),
            np.empty((9, out.shape[1])),
            np.empty((3, out.shape[1])),
        )
        _filter_rows(tile[0], split, merge, _ROUNDS, ordered, centres, values)
        store(values, out)

    map_tiles(filter_tile, frame.image, frame.out, frame.radii(1), 15, np.float64)
    return {"split": split, "merge": merge}


@finite_kernel
def _filter_rows(
    f: NDArray, split: float, merge: float, rounds: int, ordered: NDArray, centres: NDArray, out: NDArray
) -> None:
    """Every step is free of branches and runs along a row, one window to a vector lane.

    Centres ascend, are measured from the window's minimum, and are huge when unused.
    """
    width = out.shape[1]
    for y in range(len(out)):
        for index in range(9):
            source = f[y + index // 3, index % 3 :]
            for x in range(width):
                ordered[index, x] = source[x]
        for turn in range(9):  # Odd-even transposition sort.
            for index in range(turn % 2, 8, 2):
                lower, upper = ordered[index], ordered[index + 1]
                for x in range(width):
                    lower[x], upper[x] = min(lower[x], upper[x]), max(lower[x], upper[x])
        a, b, c = centres[0], centres[1], centres[2]
        for x in range(width):
            a[x], b[x], c[x] = 0.0, ordered[8, x] - ordered[0, x], _UNUSED
        for _ in range(rounds):  # An argument, or LLVM would compile five copies.
            for x in range(width):
                a[x], b[x], c[x] = _next_centres(ordered, x, a[x], b[x], c[x], split, merge)
        for x in range(width):
            out[y, x] = _choose(f, y, x, ordered, (a[x] + b[x]) / 2, (b[x] + c[x]) / 2)


@inlined
def _next_centres(
    ordered: NDArray, x: int, a: float, b: float, c: float, split: float, merge: float
) -> tuple[float, float, float]:
    """Assign, update the means, then split or merge. Suffix 1 sums the first cluster, and 2 the first two."""
    n1 = n2 = sum1 = sum2 = total = squares1 = squares2 = squares = 0.0
    for index in range(9):
        value = ordered[index, x] - ordered[0, x]
        total, squares = total + value, squares + value * value
        n1, sum1, squares1 = (index + 1.0, total, squares) if value <= (a + b) / 2 else (n1, sum1, squares1)
        n2, sum2, squares2 = (index + 1.0, total, squares) if value <= (b + c) / 2 else (n2, sum2, squares2)
    if (n1 == 0) | (n1 == n2):  # An empty cluster is dropped.
        n1, sum1, squares1, n2, sum2 = n2, sum2, squares2, 9.0, total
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
def _choose(f: NDArray, y: int, x: int, ordered: NDArray, first_cut: float, second_cut: float) -> float:
    lowest = ordered[0, x]
    own = f[y + 1, x + 1] - lowest
    floor = -1.0 if own <= first_cut else first_cut if own <= second_cut else second_cut
    ceiling = first_cut if own <= first_cut else second_cut if own <= second_cut else np.inf
    start = stop = 0
    for index in range(9):
        start += ordered[index, x] - lowest <= floor
        stop += ordered[index, x] - lowest <= ceiling
    is_line = False
    for index in range(4):
        one, opposite = f[y + index // 3, x + index % 3], f[y + 2 - index // 3, x + 2 - index % 3]
        is_line |= (min(one, opposite) - lowest > floor) & (max(one, opposite) - lowest <= ceiling)
    twice_middle = start + stop - 1 if (stop - start > 3) | ((stop - start == 3) & is_line) else 8
    lower = upper = lowest
    for index in range(9):
        value = ordered[index, x]
        lower = value if 2 * index <= twice_middle else lower
        upper = value if 2 * index <= twice_middle + 1 else upper
    return (lower + upper) / 2
