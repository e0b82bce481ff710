"""Judge whether a result is still in its source's units, by comparing a few slices."""

import math
from collections.abc import Iterable
from itertools import product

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
    claims_units = like.units or like.window or any(map(is_scale, like.details.parameters))
    if not claims_units:
        return derivation
    places = sampled_places(data.shape[:-2], COMPARED_SLICES)
    planes = [like.data[place] for place in places] + [data[place] for place in places]
    if any(map(is_lazy, planes)):
        with share(0):
            planes = list(compute(planes))
    before = planes[: len(places)]
    after = planes[len(places) :]
    pairs = zip(before, after, strict=True)
    return derivation._replace(same_units=has_same_units(pairs, like.padding))


def has_same_units(pairs: Iterable[tuple[NDArray, NDArray]], padding: float | None) -> bool:
    """Whether a result keeps its source's units, by a vote of some slices before and after."""
    votes = []
    blank_votes = []
    for before, after in pairs:
        steps = [math.ceil(size / MAX_SAMPLES_PER_SIDE) for size in before.shape]
        sample = tuple(slice(None, None, step) for step in steps)
        source = before[sample].astype(np.float64)
        result = after[sample].astype(np.float64)
        valid = np.isfinite(source) & np.isfinite(result) & (source != padding)
        if not valid.any():
            continue
        low, high = np.percentile(source[valid], [1, 99])
        spread = high - low
        if spread == 0:
            spread = np.ptp(source[valid])
        if spread == 0:
            blank_votes.append(not _is_shifted(result - source, valid, BLANK_TOLERANCE))
        else:
            votes.append(_keeps_levels(source, result, valid, tolerance=SHIFT_TOLERANCE * spread))
    if not votes:
        votes = blank_votes
    if not votes:
        return True
    return sum(votes) > len(votes) / 2


def _keeps_levels(source: NDArray, result: NDArray, valid: NDArray, tolerance: float) -> bool:
    if _is_remapped(source[valid], result[valid], tolerance):
        return False
    difference = result - source
    if _is_shifted(difference, valid, tolerance):
        return False
    # A background of zeros stays in place under any stretch, so the rest is also judged alone.
    foreground = valid & (source > source[valid].min())
    return not _is_shifted(difference, foreground, tolerance)


def _is_remapped(source: NDArray, result: NDArray, tolerance: float) -> bool:
    """Whether the result is a rising function of the source's values that does more than clip them."""
    order = np.lexsort((result, source))
    source = source[order]
    result = result[order]
    source_rises = np.diff(source)
    result_rises = np.diff(result)
    if (result_rises < 0).any() or result_rises[source_rises == 0].any():
        return False
    span = result[-1] - result[0]
    is_outside = result[0] < source[0] - tolerance or result[-1] > source[-1] + tolerance
    is_squeezed = 0 < span < tolerance
    if is_outside or is_squeezed:
        return True
    # Where values recur, no spatial filter maps them all alike, so even a slight change is a remapping.
    values_recur = 4 * np.count_nonzero(source_rises) < source.size
    allowed_share = REMAP_TOLERANCE if values_recur else SHIFT_TOLERANCE
    clipped = np.clip(source, result[0], result[-1])
    moved = abs(result - clipped) > min(tolerance, allowed_share * span)
    foreground = source > source[0]
    return bool(moved[foreground].mean() > MAX_SHIFTED_AREA)


def _is_shifted(difference: NDArray, area: NDArray, tolerance: float) -> bool:
    """Whether whole tiles have changed level. Noise and smoothing leave their median difference near 0."""
    height, width = area.shape
    shifted = []
    for rows, columns in product(_tile_indices(height), _tile_indices(width)):
        tile = np.ix_(rows, columns)
        if area[tile].mean() >= MIN_TILE_COVER:
            values = difference[tile][area[tile]]
            level = np.median(values)
            chance = _MEDIAN_ERROR * np.median(abs(values - level)) / np.sqrt(values.size)
            shifted.append(abs(level) > tolerance + chance)
    return sum(shifted) > MAX_SHIFTED_AREA * len(shifted)


def _tile_indices(size: int) -> list[NDArray]:
    count = np.clip(size // MIN_TILE_SIDE, 1, TILES_PER_SIDE)
    return np.array_split(np.arange(size), count)
