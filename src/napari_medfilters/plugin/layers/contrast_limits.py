"""Contrast limits that are computed from one slice."""

import numpy as np

from ...core.engine.arrays import Image
from ...core.engine.sampling import middle_plane


def fitting_limits(data: Image, rgb: bool) -> tuple[float, float]:
    """Contrast limits from the middle slice, so that a lazy stack is not read whole."""
    values = middle_plane(data, rgb).astype(np.float64)
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    return low, high if high > low else low + max(1.0, abs(low))
