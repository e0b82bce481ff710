"""The automatic K: the contrast between neighbours above which an edge is kept."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...engine.frames import Frame
from ...engine.padding import padding_limit

_MOST_PIXELS = 1 << 17  # Larger images give evenly spaced rows.
_RIM = 4  # Pixels by which a guide smears the scan circle's rim inwards.


def gradient_percentile(
    guide: NDArray, frame: Frame, valid: NDArray | None, spacing: Sequence[float], percentile: float
) -> float:
    """A percentile of the guide's gradient magnitude, by forward differences. Flat pixels do not count."""
    depth, height, width = guide.shape
    rows = np.arange(depth * height) if valid is None else np.flatnonzero(valid.any(axis=2))
    z, y = np.divmod(rows[:: -(-len(rows) * width // _MOST_PIXELS)], height)

    def shifted(volume: NDArray, axis: int, by: int) -> NDArray:
        if axis == 0:
            return volume[np.clip(z + by, 0, depth - 1), y]
        if axis == 1:
            return volume[z, np.clip(y + by, 0, height - 1)]
        return volume[z, y].take(np.arange(width) + by, axis=1, mode="clip")

    axes = range(3 - len(spacing), 3)
    counts = np.any([shifted(frame.image, axis, 1) != frame.image[z, y] for axis in axes], axis=0)
    if valid is not None:
        counts &= valid[z, y]
    if (limit := padding_limit(frame.whole)) is not None:
        counts &= np.all(
            [shifted(frame.image, axis, by) > limit for axis in (1, 2) for by in (-_RIM, _RIM)], axis=0
        )
    if not counts.any():
        return 0.0
    differences = (shifted(guide, axis, 1)[counts].astype(float) - guide[z, y][counts] for axis in axes)
    squares = sum((difference / step) ** 2 for difference, step in zip(differences, spacing, strict=True))
    return float(np.sqrt(np.percentile(squares, percentile)))
