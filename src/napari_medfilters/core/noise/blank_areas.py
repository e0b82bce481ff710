"""Areas of one value, which hold no noise: padding, a stripped background, saturation."""

import numpy as np
from numpy.typing import NDArray

_CONSTANT_SIDE = 7  # Budget: wide enough that no noise leaves a square constant.
_GROWTH = 9  # Budget: steps from a square's centre through equal pixels, into the area's corners.


def blank_areas(plane: NDArray, padding: float | None) -> NDArray:
    """A mask of the constant areas, and of all below the `padding` limit, which also covers thin slivers."""
    blank = _constant_areas(plane)
    return blank if padding is None else blank | (plane < padding)


def _constant_areas(plane: NDArray) -> NDArray:
    down, across = plane[1:] == plane[:-1], plane[:, 1:] == plane[:, :-1]
    constant = down[:, 1:] & down[:, :-1] & across[1:]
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
