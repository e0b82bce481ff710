"""Outliers: values far from all others, such as a no-data marker or a saturated detector element."""

import numpy as np
from numpy.typing import NDArray

from .value_ranges import value_range

_GAP = 3  # Tuned: how many times the range of the other values lies empty between them and an outlier.
_SAMPLE = 2048  # Budget.
_TRIMMED = 2  # Tuned: so many distinct values at each end of the sample may be outliers.
_FEWEST_LEVELS = 12  # Tuned: with fewer, an image is a mask or a drawing, in which gaps are usual.


def without_outliers(image: NDArray) -> tuple[NDArray, NDArray | None]:
    """A finite image, clipped to the range of its other values; and where it was clipped, or None."""
    flat = image.reshape(-1)
    levels = np.unique(flat[:: flat.size // _SAMPLE | 1])  # An odd step does not follow the columns.
    if len(levels) < _FEWEST_LEVELS:
        return image, None
    low, high = levels[_TRIMMED], levels[-1 - _TRIMMED]
    least, most = value_range(image.reshape(-1, *image.shape[-2:]))
    while True:
        reach = _GAP * (float(high) - float(low))
        lowest, highest = np.float64(float(low) - reach), np.float64(float(high) + reach)
        if lowest <= least and most <= highest:
            return image, None
        near = (image >= lowest) & (image <= highest)
        ends = image.min(where=near, initial=low), image.max(where=near, initial=high)
        if ends == (low, high):
            return np.clip(image, low, high), ~near
        low, high = ends
