"""Contrast limits that are computed from one slice, so that a lazy stack is not read whole."""

import numpy as np

from ...core.engine.arrays import Image
from ...core.engine.padding import padding_limit
from ...core.engine.sampling import middle_plane

Limits = tuple[float, float]

_DARKEST_PERCENT = 1  # Left out, as a filter may have blurred padding into them.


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


def limits_above_padding(source: Image, result: Image) -> Limits | None:
    """Return limits for a grey result, or None if its source has no scanner padding.

    Limits over all values of an equalised CT would start at the padding, and show air grey.
    """
    padding = padding_limit(middle_plane(source, rgb=False))
    if padding is None:
        return None
    is_one_slice = sum(side > 1 for side in result.shape) <= 2  # Of a preview, in any plane.
    values = np.asarray(result) if is_one_slice else middle_plane(result, rgb=False)
    values = values[np.isfinite(values) & (values > padding)]
    if not values.size:
        return None
    low, high = np.percentile(values, (_DARKEST_PERCENT, 100))
    if low < high:
        return float(low), float(high)
    return None
