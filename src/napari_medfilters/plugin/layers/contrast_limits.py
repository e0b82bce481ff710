"""Contrast limits that are computed from one slice, so that a lazy stack is not read whole."""

import numpy as np

from ...core.engine.arrays import Image
from ...core.engine.sampling import middle_plane

Limits = tuple[float, float]


def fitting_limits(data: Image, rgb: bool) -> Limits:
    """Return limits that span the middle slice's finite values."""
    values = middle_plane(data, rgb).astype(np.float64)
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    low = float(values.min())
    high = float(values.max())
    if high == low:  # napari needs limits that differ.
        high = low + max(1.0, abs(low))
    return low, high
