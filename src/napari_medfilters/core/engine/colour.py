"""Colour images, whose last axis holds red, green, blue and perhaps alpha."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Image, ImageLike, as_image, is_lazy
from .axes_and_masks import Axes, check_mask, filter_axes
from .dtypes import convert
from .layouts import MOST_CHANNELS, is_colour

RGB_DOCS = """
    rgb : bool, optional
        Whether the last axis is colour, of which only the brightness changes. By default it is, if it
        holds 3 or 4 values of type uint8 and is not among `axes`."""


def without_alpha(function: Callable[[Image], Image], image: Image) -> Image:
    """Apply `function` to all but an alpha channel, which is rescaled if the result runs from 0 to 1."""
    if image.shape[-1] not in (2, 4):
        return function(image)
    result = function(image[..., :-1])
    if result.dtype == bool:
        return result
    alpha = image[..., -1:]
    if result.dtype != image.dtype:
        opaque = np.iinfo(image.dtype).max if image.dtype.kind in "ui" else 1
        alpha = (alpha / opaque).astype(result.dtype)
    return np.concatenate([result, alpha], axis=-1)


def by_brightness(
    function: Callable[[Image, tuple[int, ...], ImageLike | None], Image],
    image: ImageLike,
    axes: Axes | None,
    mask: ImageLike | None,
    rgb: bool | None,
) -> Image:
    """Apply `function(image, axes, mask)`. In colour, map the brightest channel and scale the others."""
    image = as_image(image)
    axes = filter_axes(axes, image.shape)
    spans_last_axis = image.ndim - 1 in axes
    if rgb and (spans_last_axis or image.shape[-1] > MOST_CHANNELS):
        raise ValueError(
            f"with rgb=True, the last axis must be colour, and not among axes; got {image.shape}"
        )
    if rgb is None:
        rgb = not spans_last_axis and is_colour(image.shape, image.dtype)
    if not rgb:
        return function(image, axes, mask)
    region = None if mask is None else check_mask(mask, image.shape).any(axis=-1)

    def recolour(colour: Image) -> Image:
        brightness = colour.max(axis=-1)
        new: Any = function(brightness, axes, region)[..., None]
        if not is_lazy(colour):
            return _at_brightness(colour, new)
        colour = colour.rechunk((*new.chunks[:-1], -1))
        return colour.map_blocks(_at_brightness, new, meta=np.empty((0,) * new.ndim, new.dtype))

    return without_alpha(recolour, image)


def _at_brightness(colour: NDArray, new: NDArray) -> NDArray:
    """Scale each colour to a `new` brightness, which keeps hue and saturation. Black becomes grey."""
    old = colour.max(axis=-1, keepdims=True).astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = np.where(old > 0, colour / old * new, colour - old + new)
    return convert(np.where(np.isfinite(old), scaled, colour), new.dtype)
