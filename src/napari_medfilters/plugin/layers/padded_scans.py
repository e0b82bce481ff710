"""The window for an equalised CT. One over all values would start at the padding, and show air grey."""

import numpy as np
from numpy.typing import NDArray

from ...core.engine.padding import padding_limit
from ...core.engine.sampling import middle_plane

_DARKEST_PERCENT = 1  # Left out, as a filter may have blurred padding into them.


def limits_above_padding(source: NDArray, result: NDArray) -> tuple[float, float] | None:
    """Return contrast limits for a grey result, or None if its source has no scanner padding."""
    limit = padding_limit(middle_plane(source, rgb=False))
    if limit is None:
        return None
    is_one_slice = sum(side > 1 for side in result.shape) <= 2  # Of a preview, in any plane.
    values = np.asarray(result) if is_one_slice else middle_plane(result, rgb=False)
    values = values[np.isfinite(values) & (values > limit)]
    low, high = map(float, np.percentile(values, (_DARKEST_PERCENT, 100))) if values.size else (0.0, 0.0)
    return (low, high) if low < high else None
