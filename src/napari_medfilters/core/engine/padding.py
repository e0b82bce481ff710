"""Scanner padding: the constant, impossibly low value outside a CT's scan circle."""

import numpy as np
from numpy.typing import NDArray

from .arrays import Image
from .frames import Frame
from .sampling import middle_plane

_GRID = 48  # Padding is a fifth of a slice, so a coarse grid finds it.
_AIR_HU = -1100  # No real Hounsfield value is lower, noise included.
_LEAST_GAP = 0.08  # Between padding and the darkest real values, as a share of their range.


def padding_limit(image: NDArray) -> float | None:
    """A value below which pixels are padding, or None if there is no padding.

    Padding fills the corners with the lowest value, well below all others. So does a phantom's black
    background; the difference is that padding is darker than air, or stops at the inscribed circle.
    """
    plane = image[len(image) // 2] if image.ndim == 3 else image
    height, width = plane.shape
    if min(height, width) < 16:
        return None
    corners = np.sort([plane[:3, :3], plane[:3, -3:], plane[-3:, :3], plane[-3:, -3:]], axis=None)
    value = corners[len(corners) // 3]
    if corners[0] != value:
        return None
    rows, columns = (np.linspace(0, length - 1, _GRID).astype(int) for length in (height, width))
    grid = plane[np.ix_(rows, columns)].astype(np.float64)
    real = np.sort(grid[(grid > value) & np.isfinite(grid)])
    if len(real) < _GRID or grid.min() < value:
        return None
    darkest, brightest = real[len(real) // 33], real[len(real) * 4 // 5]
    gap = darkest - float(value)
    if gap <= _LEAST_GAP * (brightest - darkest):
        return None
    radius = np.hypot((rows[:, None] + 0.5) / height - 0.5, (columns + 0.5) / width - 0.5)
    padded = grid == value
    circular = padded[radius > 0.52].mean() > 0.6 and padded[(radius > 0.44) & (radius < 0.48)].mean() < 0.3
    return darkest - 0.2 * gap if circular or value < _AIR_HU < darkest else None


def padding_value(image: Image) -> float | None:
    """The value of an image's padding, judged by its middle slice. None if it has none."""
    if image.ndim < 2 or image.size == 0:
        return None
    plane = middle_plane(image)
    return None if padding_limit(plane) is None else float(np.nanmin(plane))


def unpadded_pixels(frame: Frame) -> NDArray | None:
    """The pixels that automatic values come from: valid, and not padding. None stands for all."""
    limit = padding_limit(frame.whole)
    if limit is None:
        return frame.valid
    scanned = frame.image > limit
    if frame.valid is not None:
        scanned &= frame.valid
    return scanned if scanned.any() else frame.valid
