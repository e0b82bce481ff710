"""Rows and columns that a detector reads out too dark or too bright.

Such a line is exactly straight, is not blurred, and runs to the edge of the image. Wires and vessels are
blurred, and the lines of a grid repeat.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from ..engine.arrays import probe
from ..engine.fast_numpy import quantiles

_SHORTEST = 96  # Tuned: in a smaller image, anatomy can be straight from edge to edge.
_REACH = 3  # Budget: the columns to either side that a column is compared with.
_WIDEST = 2  # Tuned: in columns. A wider band may be the edge of a collimator.
_CONTEXT = 12  # Tuned: the columns to either side that tell how much columns usually differ.
_STANDS_OUT = 8  # Tuned: times that difference.
_SEGMENTS = 16  # Budget: a line may begin in any of these.
_FEWEST_SEGMENTS = 3  # Tuned.
_PRESENT = 0.25  # Tuned: the share of its usual height that a line has in a segment.
_CONSISTENT = 0.8  # Tuned: the share of its segments, and of their rows, in which it shows.
_MOST_BLUR = 0.1  # Tuned: the share of its height that the columns beside it may have.
_RINGING = 0.2  # Tuned: a straight edge may overshoot by this share of its step.
_MOST_EQUAL = 0.7  # Tuned: a line on a more even background is an annotation.
_BLACK = 0.05  # Tuned: the share of the range in which a dark line cannot be seen.
_PROBES = 48  # Budget: pixels along each axis, for that range.
_FEWEST_GAPS = 3  # Tuned: equal ones, that make lines a grid.
_MOST_LINES = 0.05  # Tuned: a larger share of all columns is a pattern.


def dead_lines(plane: NDArray) -> NDArray | None:
    """A mask of the faulty rows and columns, or None if there are none."""
    if min(plane.shape) < _SHORTEST:
        return None
    columns = _dead_columns(plane)
    rows = _dead_columns(plane.T)
    if not columns and not rows:
        return None
    marks = np.zeros(plane.shape, bool)
    for box in columns:
        marks[box] = True
    for box in rows:
        marks.T[box] = True
    return marks


def _dead_columns(plane: NDArray) -> list[tuple[slice, slice]]:
    """The rows and columns of each fault that runs down the plane."""
    profile = plane.mean(axis=0, dtype=float)
    excess = profile - _running_median(profile, _REACH)
    # Not from the excess itself, which is 0 wherever the profile rises or falls.
    curvature = abs(np.diff(profile, n=2, prepend=profile[:1], append=profile[-1:])) / 2
    usual = _running_median(curvature, _CONTEXT)
    stands_out = abs(excess) > _STANDS_OUT * usual
    stands_out &= usual > 0  # Without any noise, it is a drawing.
    stands_out[[0, -1]] = False  # Many scanners leave the outermost column blank.
    if not stands_out.any():
        return []
    # On a slope, a line also moves the medians of the columns around it a little.
    stands_out &= abs(excess) > _PRESENT * scipy.ndimage.maximum_filter(abs(excess), 2 * _REACH + 1)
    found = np.flatnonzero(stands_out)
    if not found.size or len(found) > _MOST_LINES * len(profile):
        return []

    groups = np.split(found, np.flatnonzero(np.diff(found) > 1) + 1)
    if _is_grid([group[0] for group in groups]):
        return []
    low, high = quantiles(probe(plane, _PROBES).astype(float), 0.01, 0.99)
    black = low + _BLACK * (high - low)
    sound = np.flatnonzero(~stands_out)
    boxes = []
    for group in groups:
        if len(group) > _WIDEST:
            continue
        columns = slice(group[0], group[-1] + 1)
        around = sound.take(np.searchsorted(sound, group[0]) + np.arange(-2, 2), mode="clip")
        rows = _faulty_rows(
            plane[:, columns], plane[:, around].astype(float), np.sign(excess[group[0]]), black
        )
        if rows is not None:
            boxes.append((rows, columns))
    return boxes


def _is_grid(places: list[int]) -> bool:
    """Whether most lines are equally far apart. Some of a grid's may be hidden."""
    gaps = np.diff(places)
    if len(gaps) < _FEWEST_GAPS:
        return False
    usual_count = int(np.count_nonzero(abs(gaps - np.median(gaps)) <= 1))
    return usual_count >= max(_FEWEST_GAPS, len(gaps) / 2)


def _faulty_rows(columns: NDArray, around: NDArray, sign: float, black: float) -> slice | None:
    """The rows in which these columns are a fault of the detector. None if they show something real.

    `around` has the two nearest sound columns on each side. Below `black`, a dark line cannot be seen.
    """
    line = columns.mean(axis=1, dtype=float)
    sides = sign * around[:, 1:3]
    left, right = sides.T
    to_beat = np.maximum(left, right) + _RINGING * abs(left - right)
    beats_both_sides = _segments(sign * line > to_beat).mean(axis=1)
    if np.count_nonzero(beats_both_sides >= _CONSISTENT) < _FEWEST_SEGMENTS:  # Most anatomy ends here.
        return None

    beside = around[:, [1, 2]].mean(axis=1)
    beyond = around[:, [0, 3]].mean(axis=1)
    heights = _segment_medians(sign * (line - beyond))
    usual_height = np.sort(heights)[-_FEWEST_SEGMENTS]
    is_present = heights > _PRESENT * usual_height
    is_drawn = np.mean(beyond[1:] == beyond[:-1]) > _MOST_EQUAL
    if usual_height <= 0 or is_drawn or is_present.mean() * len(line) < _SHORTEST / 3:
        return None
    blur = _segment_medians(sign * (beside - beyond))[is_present].mean()
    if abs(blur) > _MOST_BLUR * heights[is_present].mean():
        return None
    if beats_both_sides[is_present].mean() < _CONSISTENT:
        return None

    if sign < 0:
        is_present |= _segment_medians(beyond) < black
    segments = np.flatnonzero(is_present)
    first = segments[0]
    last = segments[-1]
    edges_reached = int(first == 0) + int(last == _SEGMENTS - 1)
    # One column can fail from any pixel on. Two side by side that end are rather a needle.
    if edges_reached < columns.shape[1] or is_present[first : last + 1].mean() < _CONSISTENT:
        return None
    # It may begin or end within the next segment.
    length = len(line) // _SEGMENTS
    stop = None if last == _SEGMENTS - 1 else (last + 2) * length
    return slice(max(first - 1, 0) * length, stop)


def _segments(values: NDArray) -> NDArray:
    """One to a row. A few values at the end are left out."""
    length = len(values) // _SEGMENTS
    return values[: length * _SEGMENTS].reshape(_SEGMENTS, length)


def _segment_medians(values: NDArray) -> NDArray:
    return np.median(_segments(values), axis=1)


def _running_median(values: NDArray, reach: int) -> NDArray:
    return scipy.ndimage.median_filter(values, 2 * reach + 1, mode="mirror")
