"""Checks of the arguments that say where a filter works: axes, mask and spacing."""

import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .arrays import Image, ImageLike, as_image, is_lazy, is_masked
from .options import Number, is_sequence

Axes = Sequence[int]
Spacing = Sequence[float] | None

POSITIVE = Number(above_low=True)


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
    is_partial = is_masked(mask)
    mask = as_image(mask, name)
    if is_partial:
        mask = np.nan_to_num(mask)
    return check_shape(mask.astype(bool) if is_lazy(mask) else mask.astype(bool, copy=False), shape, name)


def check_shape(array: Image, shape: tuple[int, ...], name: str) -> Image:
    """A view of the array in the image's shape."""
    if array.ndim > len(shape) or any(
        m not in (1, n) for m, n in zip(array.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} must have the image's shape {shape} or broadcast to it, got {array.shape}")
    return np.broadcast_to(array, shape)


def bounding_box(region: NDArray, margin: int, align: int = 1) -> tuple[slice, ...] | None:
    """The region's box, with a margin and starting on a multiple of `align`. None if it is empty."""
    box: tuple[slice, ...] = ()
    for axis in range(region.ndim):
        hits = np.flatnonzero(region[box].any(axis=tuple(a for a in range(region.ndim) if a != axis)))
        if not hits.size:
            return None
        start = max(0, hits[0] - margin)
        box += (slice(start - start % align, hits[-1] + 1 + margin),)
    return box


def relative_spacing(spacing: Spacing, axes: Axes, image: ImageLike) -> tuple[float, ...]:
    """The spacing of each of `axes`, in units of the finest."""
    steps = spacing_along(spacing, axes, image)
    return tuple(step / min(steps) for step in steps)


def spacing_along(spacing: Spacing, axes: Axes, image: ImageLike) -> list[float]:
    """The spacing of each of `axes`, or ones if there is none.

    `spacing` has one value for each of `axes`, or else one for each of the image's last axes.
    """
    ndim = as_image(image).ndim
    axes = check_axes(axes, ndim)
    if spacing is None:
        return [1.0] * len(axes)
    if not is_sequence(spacing):
        raise TypeError(f"spacing must be a sequence with one number for each of the axes, got {spacing!r}")
    steps = [POSITIVE.check("each spacing", step) for step in spacing]
    if len(steps) != len(axes):
        if not ndim - min(axes) <= len(steps) <= ndim:
            raise ValueError(
                f"spacing must have one number for each of the {len(axes)} axes, got {spacing!r}"
            )
        steps = [steps[axis - ndim] for axis in axes]
    return steps
