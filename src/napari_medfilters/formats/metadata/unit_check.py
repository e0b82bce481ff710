"""Judge whether a result is still in its source's units, by comparing a few slices."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import Image, is_lazy
from ...core.engine.monitor import share
from ...core.engine.sampling import sampled_places
from ...scan.model import Derivation, Scan
from ..arrays.slab_writing import compute
from .bids_fields import is_scale

COMPARED_SLICES = 3
SHIFT_TOLERANCE = 0.05  # As a share of the source's range.
REMAP_TOLERANCE = 0.01  # As a share of the result's range.
MAX_SHIFTED_AREA = 0.25
BLANK_TOLERANCE = 0.5  # In real units, for a source that has no range.
TILES_PER_SIDE = 16
MIN_TILE_COVER = 0.75
MIN_TILE_SIDE = 8
MAX_SAMPLES_PER_SIDE = 256
# The median of n values errs by about 1.86 median absolute deviations / sqrt(n). Allow thrice that.
_MEDIAN_ERROR = 3 * 1.86


def with_judged_units(derivation: Derivation, data: Image, like: Scan | None) -> Derivation:
    """Fill in `same_units` if nobody has said, and `like` claims units that the data might not have."""
    if like is None or like.rgb or data is like.data or derivation.same_units is not None:
        return derivation
    if not (like.units or like.window or any(map(is_scale, like.details.parameters))):
        return derivation
    places = sampled_places(data.shape[:-2], COMPARED_SLICES)
    planes = [array[place] for array in (like.data, data) for place in places]
    if any(map(is_lazy, planes)):
        with share(0):
            planes = list(compute(planes))
    pairs = zip(planes[: len(places)], planes[len(places) :], strict=True)
    return derivation._replace(same_units=has_same_units(pairs, like.padding))


def has_same_units(pairs: Iterable[tuple[NDArray, NDArray]], padding: float | None) -> bool:
    """Whether a result keeps its source's units, by a vote of some slices before and after."""
    votes, blank_votes = [], []
    for before, after in pairs:
        sample = tuple(slice(None, None, -(-size // MAX_SAMPLES_PER_SIDE)) for size in before.shape)
        source = before[sample].astype(np.float64)
        result = after[sample].astype(np.float64)
        valid = np.isfinite(source) & np.isfinite(result) & (source != padding)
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
