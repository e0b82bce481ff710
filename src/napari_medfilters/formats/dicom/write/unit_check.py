"""Judge whether a result is still in its source's units, by comparing a few slices."""

from collections.abc import Sequence

import numpy as np

from ..read.array_filling import load_frame
from ..read.frame_headers import DicomFrame
from .spool import Planes

SHIFT_TOLERANCE = 0.05  # As a share of the source's range.
REMAP_TOLERANCE = 0.01  # As a share of the result's range.
MAX_SHIFTED_AREA = 0.25
BLANK_TOLERANCE = 0.5  # In real units, for a source that has no range.
MAX_CANDIDATES = 32
TILES_PER_SIDE = 16
MIN_TILE_COVER = 0.75
MIN_TILE_SIDE = 8
MAX_SAMPLES_PER_SIDE = 256
# The median of n values errs by about 1.86 median absolute deviations / sqrt(n). Allow thrice that.
_MEDIAN_ERROR = 3 * 1.86


def has_same_units(planes: Planes, frames: Sequence[DicomFrame]) -> bool:
    """Whether the result keeps the source's units, by a vote of up to three slices that are not blank."""
    candidates = range(0, len(frames), -(-len(frames) // MAX_CANDIDATES))
    shown = [number for number in candidates if (plane := planes[number]).min() != plane.max()] or candidates
    votes, blank_votes = [], []
    for number in {shown[len(shown) * quarter // 4] for quarter in (1, 2, 3)}:
        frame = frames[number]
        sample = tuple(slice(None, None, -(-size // MAX_SAMPLES_PER_SIDE)) for size in frame.shape)
        # From the file, because the scan's own array may have been edited in place.
        source = load_frame(frame, np.dtype(np.float64))[sample]
        result = planes[number][sample].astype(np.float64)
        valid = np.isfinite(source) & np.isfinite(result) & (source != frame.padding)
        if not valid.any():
            continue
        low, high = np.percentile(source[valid], [1, 99])
        if spread := high - low or np.ptp(source[valid]):
            tolerance = SHIFT_TOLERANCE * spread
            # A background of zeros stays in place under any stretch, so the rest is also judged alone.
            foreground = valid & (source > source[valid].min())
            votes.append(
                not _is_remapped(source[valid], result[valid], tolerance)
                and not any(_is_shifted(result - source, area, tolerance) for area in (valid, foreground))
            )
        else:
            blank_votes.append(not _is_shifted(result - source, valid, BLANK_TOLERANCE))
    votes = votes or blank_votes
    return not votes or 2 * sum(votes) > len(votes)


def _is_remapped(source: np.ndarray, result: np.ndarray, tolerance: float) -> bool:
    """Whether the result is a rising function of the source's values that does more than clip them."""
    order = np.lexsort((result, source))
    source, result = source[order], result[order]
    rises = np.diff(result)
    if (rises < 0).any() or rises[np.diff(source) == 0].any():
        return False
    span = result[-1] - result[0]
    outside = result[0] < source[0] - tolerance or result[-1] > source[-1] + tolerance
    # Where values recur, no spatial filter maps them all alike, so even a slight change is a remapping.
    recurring = 4 * np.count_nonzero(np.diff(source)) < source.size
    allowed = min(tolerance, (REMAP_TOLERANCE if recurring else SHIFT_TOLERANCE) * span)
    moved = abs(result - np.clip(source, result[0], result[-1])) > allowed
    return bool(outside or 0 < span < tolerance or moved[source > source[0]].mean() > MAX_SHIFTED_AREA)


def _is_shifted(difference: np.ndarray, area: np.ndarray, tolerance: float) -> bool:
    """Whether whole tiles have changed level. Noise and smoothing leave their median difference near 0."""
    rows, columns = (
        np.array_split(np.arange(size), np.clip(size // MIN_TILE_SIDE, 1, TILES_PER_SIDE))
        for size in area.shape
    )
    shifted = []
    for tile in (np.ix_(row, column) for row in rows for column in columns):
        if area[tile].mean() >= MIN_TILE_COVER:
            values = difference[tile][area[tile]]
            level = np.median(values)
            chance = _MEDIAN_ERROR * np.median(abs(values - level)) / np.sqrt(values.size)
            shifted.append(abs(level) > tolerance + chance)
    return sum(shifted) > MAX_SHIFTED_AREA * len(shifted)
