"""Areas of one value, which hold no noise: scanner padding, a stripped background, saturation.

Padding is the constant, impossibly low value outside a CT's scan circle.
"""

import numpy as np
from numpy.typing import NDArray

from .arrays import Image
from .frames import Frame
from .sampling import middle_plane

_GRID = 48  # Padding is a fifth of a slice, so a coarse grid finds it.
_AIR_HU = -1100  # No real Hounsfield value is lower, noise included.
_LEAST_GAP = 0.08  # Between padding and the darkest real values, as a share of their range.
_CONSTANT_SIDE = 7  # Budget: wide enough that no noise leaves a square constant.
_GROWTH = 9  # Budget: steps from a square's centre through equal pixels, into the area's corners.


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

    rows = np.linspace(0, height - 1, _GRID).astype(int)
    columns = np.linspace(0, width - 1, _GRID).astype(int)
    grid = plane[np.ix_(rows, columns)].astype(np.float64)
    real = np.sort(grid[(grid > value) & np.isfinite(grid)])
    if len(real) < _GRID or grid.min() < value:
        return None
    darkest = real[len(real) // 33]
    brightest = real[len(real) * 4 // 5]
    gap = darkest - float(value)
    if gap <= _LEAST_GAP * (brightest - darkest):
        return None

    radius = np.hypot((rows[:, None] + 0.5) / height - 0.5, (columns + 0.5) / width - 0.5)
    padded = grid == value
    outside_circle = padded[radius > 0.52]
    just_inside = padded[(radius > 0.44) & (radius < 0.48)]
    stops_at_circle = outside_circle.mean() > 0.6 and just_inside.mean() < 0.3
    is_darker_than_air = value < _AIR_HU < darkest
    if stops_at_circle or is_darker_than_air:
        return darkest - 0.2 * gap
    return None


def padding_value(image: Image) -> float | None:
    """The value of an image's padding, judged by its middle slice. None if it has none."""
    if image.ndim < 2 or image.size == 0:
        return None
    plane = middle_plane(image)
    if padding_limit(plane) is None:
        return None
    return float(np.nanmin(plane))


def unpadded_pixels(frame: Frame) -> NDArray | None:
    """The pixels that automatic values come from: valid, and not padding. None stands for all."""
    limit = padding_limit(frame.whole)
    if limit is None:
        return frame.valid
    scanned = frame.image > limit
    if frame.valid is not None:
        scanned &= frame.valid
    return scanned if scanned.any() else frame.valid


def blank_areas(plane: NDArray, padding: float | None) -> NDArray:
    """A mask of the constant areas, and of all below the `padding` limit, which also covers thin slivers."""
    blank = _constant_areas(plane)
    if padding is not None:
        blank |= plane < padding
    return blank


def _constant_areas(plane: NDArray) -> NDArray:
    """Find the constant squares, and grow their centres through equal pixels."""
    down = plane[1:] == plane[:-1]
    across = plane[:, 1:] == plane[:, :-1]
    constant = down[:, 1:] & down[:, :-1] & across[1:]  # Squares of 2x2, which each round widens by one.
    for _ in range(_CONSTANT_SIDE - 2):
        constant = constant[1:] & constant[:-1]
        constant = constant[:, 1:] & constant[:, :-1]
    if not constant.any():
        return np.zeros(plane.shape, bool)
    blank = np.pad(constant, _CONSTANT_SIDE // 2)
    for _ in range(_GROWTH):
        blank[1:] |= blank[:-1] & down
        blank[:-1] |= blank[1:] & down
        blank[:, 1:] |= blank[:, :-1] & across
        blank[:, :-1] |= blank[:, 1:] & across
    return blank
