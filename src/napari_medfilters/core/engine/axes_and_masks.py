"""Checks of the arguments that say where a filter works: axes, mask and spacing."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Image, ImageLike, as_image, is_masked
from .layouts import Shape, spatial_axes
from .options import Number, is_sequence

Axes = Sequence[int]
Spacing = Sequence[float] | None

POSITIVE = Number(above_low=True)


def filter_axes(axes: Axes | None, shape: Shape) -> tuple[int, ...]:
    """The axes that a filter spans, counted from 0: those given, or else the plane of the slices."""
    if axes is None:
        axes = spatial_axes(shape)[-2:]
    return check_axes(axes, len(shape))


def check_axes(axes: Axes, ndim: int) -> tuple[int, ...]:
    """Validate `axes`, and return them counted from 0."""
    if ndim < 2:
        raise ValueError(f"image must have at least 2 dimensions, got {ndim}")
    try:
        numbers = tuple(map(operator.index, axes))
    except TypeError:
        raise TypeError(f"axes must be two or three whole numbers, got {axes!r}") from None
    if numbers in ((-2, -1), (ndim - 2, ndim - 1)):
        return ndim - 2, ndim - 1
    checked = tuple(axis % ndim for axis in numbers if -ndim <= axis < ndim)
    if len(numbers) not in (2, 3) or len(set(checked)) != len(numbers):
        raise ValueError(f"axes must be two or three different axes of a {ndim}-D image, got {axes!r}")
    return checked


def check_mask(mask: ImageLike, shape: tuple[int, ...], name: str = "mask") -> Image:
    """A boolean view of the mask in the image's shape."""
    has_masked_pixels = is_masked(mask)
    mask = as_image(mask, name)
    if has_masked_pixels:  # They are NaN by now, which would count as true.
        mask = np.nan_to_num(mask)
    if mask.dtype != bool:
        mask = mask.astype(bool)
    return check_shape(mask, shape, name)


def check_shape(array: Image, shape: tuple[int, ...], name: str) -> Image:
    """A view of the array in the image's shape. It may lack the first axes, or else a last one."""
    if not _broadcasts(array.shape, shape) and array.shape == shape[:-1]:
        array = array[..., None]
    if not _broadcasts(array.shape, shape):
        raise ValueError(f"{name} must have the image's shape {shape} or broadcast to it, got {array.shape}")
    return np.broadcast_to(array, shape)


def _broadcasts(part: Shape, whole: Shape) -> bool:
    pairs = zip(part[::-1], whole[::-1], strict=False)
    return len(part) <= len(whole) and all(length in (1, wanted) for length, wanted in pairs)


def bounding_box(region: NDArray, margin: int, align: int = 1) -> tuple[slice, ...] | None:
    """The region's box, with a margin and starting on a multiple of `align`. None if it is empty."""
    box: tuple[slice, ...] = ()
    for axis in range(region.ndim):
        other_axes = tuple(other for other in range(region.ndim) if other != axis)
        hits = np.flatnonzero(region[box].any(axis=other_axes))
        if not hits.size:
            return None
        start = max(0, hits[0] - margin)
        stop = hits[-1] + 1 + margin
        box += (slice(start - start % align, stop),)
    return box


def relative_spacing(spacing: Spacing, axes: Axes | None, shape: Shape) -> tuple[float, ...]:
    """The spacing of each of `axes`, in units of the finest."""
    steps = spacing_along(spacing, axes, shape)
    return tuple(step / min(steps) for step in steps)


def spacing_along(spacing: Spacing, axes: Axes | None, shape: Shape) -> tuple[float, ...]:
    """The spacing of each of `axes`, or ones if there is none.

    `spacing` has a value for each of `axes`, or else for each of the image's last axes. Without `axes`,
    three values are those of the three axes of space.
    """
    spanned = filter_axes(axes, shape)
    if spacing is None:
        return (1.0,) * len(spanned)
    steps = check_spacing(spacing)
    described: Sequence[int] = range(len(shape))[-len(steps) :]
    if len(steps) == len(spanned):
        described = spanned
    elif axes is None and len(steps) == 3:
        described = sorted(spatial_axes(shape))
    if len(described) != len(steps) or not set(spanned) <= set(described):
        raise ValueError(f"spacing must have one number for each of the {len(spanned)} axes, got {spacing!r}")
    return tuple(steps[described.index(axis)] for axis in spanned)


def check_spacing(spacing: Any) -> tuple[float, ...]:
    if not is_sequence(spacing):
        raise TypeError(f"spacing must be a sequence with one number for each of the axes, got {spacing!r}")
    return tuple(POSITIVE.check("each spacing", step) for step in spacing)


def along_zyx(values: Sequence[Any], along_z: Any) -> tuple[Any, ...]:
    """A value for each of a frame's three axes. A slice has only two, and gets `along_z` before them."""
    if len(values) == 2:
        return along_z, *values
    return tuple(values)
