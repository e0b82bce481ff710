"""What an array's shape and spacing tell: which axes are space and colour, and how its slices lie."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

Shape = Sequence[int]

MOST_CHANNELS = 4  # A last axis up to this long holds channels, and no columns.
_LEAST_SIDE = 32  # Chosen: a shorter axis may well be a few slices or volumes.
_THICKER = 1.05  # Chosen: an axis this many times as coarse as both others runs across the slices.


def is_colour(shape: Shape, dtype: DTypeLike) -> bool:
    """Whether the last axis holds red, green, blue and perhaps alpha, where no header says."""
    return len(shape) > 2 and shape[-1] in (3, 4) and np.dtype(dtype) == np.uint8


def ends_in_channels(shape: Shape) -> bool:
    """Whether the last axis is too short for columns, and follows a plane."""
    if len(shape) < 3:
        return False
    rows, columns, last = shape[-3:]
    return last <= MOST_CHANNELS < min(rows, columns)


def spatial_axes(shape: Shape) -> tuple[int, ...]:
    """A bare array's two or three axes of space. The last two of them are the plane of its slices.

    They are the array's last axes, unless its shape shows channels, or nibabel's order (x, y, z, t).
    """
    if ends_in_channels(shape):
        shape = shape[:-1]
    if _has_rows_first(shape):
        return 2, 0, 1
    return tuple(range(len(shape))[-3:])


def _has_rows_first(shape: Shape) -> bool:
    if len(shape) == 3:
        return _is_long_beside(shape[:2], shape[2])
    if len(shape) != 4 or not _may_end_in_volumes(shape):
        return False
    if shape[0] == shape[1] and shape[2] != shape[3]:
        return True
    raise ValueError(
        f"an array of shape {tuple(shape)} may be (t, z, y, x), or (x, y, z, t) as nibabel gives it. "
        "Name its axes of space, as in axes=(2, 3) or axes=(0, 1), or pass the scan or nibabel image itself"
    )


def _is_long_beside(sides: Shape, other: int) -> bool:
    """Whether two sides make a likelier plane than one of them with `other`."""
    if min(sides) < _LEAST_SIDE:
        return False
    if sides[0] == sides[1]:
        return sides[0] > other
    return min(sides) >= 4 * other


def _may_end_in_volumes(shape: Shape) -> bool:
    """Whether a 4-D shape is no likelier to be (t, z, y, x) than (x, y, z, t)."""
    first = min(shape[:2])
    last = min(shape[2:])
    if shape[2] == shape[3]:
        return _is_long_beside(shape[:2], last) or first >= max(_LEAST_SIDE, 2 * last)
    if shape[0] == shape[1] and first >= _LEAST_SIDE // 2 and first > last:
        return True
    is_sagittal = shape[1] == shape[2] and _is_long_beside(shape[1:3], 2 * shape[3])
    return is_sagittal or first >= max(last, _LEAST_SIDE)


def slice_axis(shape: Shape, spacing: Sequence[float]) -> int | None:
    """Which of a volume's three axes runs across its slices: one of length 1, or a coarser one.

    None if neither tells.
    """
    if 1 in shape:
        return list(shape).index(1)
    coarsest = list(spacing).index(max(spacing))
    is_thicker = max(spacing) > _THICKER * sorted(spacing)[1]
    is_slab = shape[0] < min(_LEAST_SIDE, shape[coarsest])  # A few slices, whose pixels may be oblong.
    if is_thicker and not is_slab:
        return coarsest
    return None
