"""What the physicist's measures share: pixel sizes, a stack's slices, and where tissue is plain."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..engine.arrays import Image, ImageLike, as_image
from ..engine.axes_and_masks import check_axes, check_mask, spacing_along
from ..engine.layouts import Shape
from ..engine.monitor import checkpoint
from ..engine.options import is_sequence
from ..engine.padding import blank_areas, padding_limit

PixelSize = tuple[float, float]  # Down and across.

RAYLEIGH_QUARTILE = 0.7585  # The slope's lower quartile in Gaussian noise, over the deviation of one part.
_SMOOTHING = 2.0  # Pixels.
_AIR_SHARE = 0.15  # Of the way from the darkest level to the brightest.
_AIR_CONTRAST = 4  # Times the smoothed noise. With less between those levels, the image shows no air.


def pixel_size(spacing: Any) -> PixelSize:
    """The pixel size along the last two axes. Without a spacing, lengths are in pixels."""
    down, across = voxel_size(spacing, axes=(-2, -1), shape=(1, 1))
    return down, across


def voxel_size(spacing: Any, axes: Sequence[int], shape: Shape) -> tuple[float, ...]:
    """The spacing along `axes`, as filters take it. A measure also takes one number for all."""
    if spacing is not None:
        if not is_sequence(spacing):
            spacing = [spacing] * len(axes)
        spacing = spacing[-len(shape) :]  # A slice may come with the spacing of its volume.
    return spacing_along(spacing, axes, shape)


def as_stack(image: ImageLike) -> Image:
    image = as_image(image)
    check_axes((-2, -1), image.ndim)
    return image


def slices_of(image: ImageLike, mask: ImageLike | None = None) -> Iterator[tuple[NDArray, NDArray]]:
    """Each slice that the mask touches, as float64, with its finite pixels in the mask."""
    image = as_stack(image)
    region = check_mask(True if mask is None else mask, image.shape)
    for at in np.ndindex(image.shape[:-2]):
        checkpoint()
        inside = np.asarray(region[at])
        if inside.any():
            plane = np.asarray(image[at], np.float64)
            yield plane, inside & np.isfinite(plane)


def smoothed(planes: NDArray, width: float = _SMOOTHING) -> NDArray:
    return ndimage.gaussian_filter(planes, width, axes=(-2, -1), truncate=3)


def slope(planes: NDArray) -> NDArray:
    return np.hypot(*np.gradient(planes, axis=(-2, -1)))


def filled(planes: NDArray, known: NDArray) -> NDArray:
    """Replace unknown pixels by the median, because smoothing would spread NaN."""
    if known.all():
        return planes
    median = np.median(planes[known]) if known.any() else 0
    return np.where(known, planes, median)


def scanned(plane: NDArray) -> NDArray:
    """The pixels that are not NaN, padding or blank background. In a noiseless image, all finite ones."""
    known = np.isfinite(plane)
    plane = filled(plane, known)
    noisy = known & ~blank_areas(plane, padding_limit(plane))
    has_noise = ndimage.binary_erosion(noisy, iterations=3).any()  # Not only along the edges of drawn shapes.
    return noisy if has_noise else known


def without_air(smooth: NDArray, where: NDArray) -> NDArray:
    """`where`, less the darkest level of a smoothed image, if that stands apart from its noise."""
    if not where.any():
        return where
    darkest, brightest = np.percentile(smooth[where], (1, 95))
    # Smoothed white noise varies twice its smoothing's width as much as each part of its slope does.
    noise = 2 * _SMOOTHING * np.percentile(slope(smooth)[where], 25) / RAYLEIGH_QUARTILE
    if brightest - darkest <= _AIR_CONTRAST * noise:
        return where
    return where & (smooth > darkest + _AIR_SHARE * (brightest - darkest))


def fitting_windows(region: NDArray, shape: tuple[int, int]) -> NDArray:
    """Whether a window of this shape, with its first corner at each place, lies wholly in the region."""
    height, width = shape
    sums = np.pad(region, ((1, 0), (1, 0))).cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32)
    counts = sums[height:, width:] - sums[:-height, width:] - sums[height:, :-width] + sums[:-height, :-width]
    return counts == height * width
