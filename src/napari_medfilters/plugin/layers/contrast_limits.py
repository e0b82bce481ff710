"""Contrast limits that are computed from one slice."""

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import Image


def middle_plane(data: Image, rgb: bool, first_of: int = 0) -> NDArray:
    """Return the middle slice. Along the first `first_of` axes, index 0 is taken instead."""
    leading = data.shape[:-3] if rgb else data.shape[:-2]
    return np.asarray(data[tuple(0 if axis < first_of else size // 2 for axis, size in enumerate(leading))])


def fitting_limits(data: Image, rgb: bool) -> tuple[float, float]:
    """Contrast limits from the middle slice, so that a lazy stack is not read whole."""
    values = middle_plane(data, rgb).astype(np.float64)
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    return low, high if high > low else low + max(1.0, abs(low))
