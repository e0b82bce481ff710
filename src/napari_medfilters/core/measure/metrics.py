"""Scores against a clean reference. They leave out a CT's padding, and pixels that are not finite."""

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Image, ImageLike, as_image
from ..engine.axes_and_masks import POSITIVE, check_mask
from ..engine.padding import padding_value
from ..engine.threads import parallel_map
from ..engine.value_ranges import decibels, default_range

_BLOCK = 1 << 15  # Pixels summed at a time: their float64 copies stay in the cache.


def mse(reference: ImageLike, image: ImageLike, *, mask: ImageLike | None = None) -> float:
    """Mean squared error, in the image's units squared, over `mask` if there is one.

    Examples
    --------
    >>> mf.mse(np.array([[0, 0]], np.uint8), np.array([[0, 200]], np.uint8))
    20000.0
    """
    _, error = _mean_squares(reference, image, mask)
    return error


def snr(reference: ImageLike, image: ImageLike, *, mask: ImageLike | None = None) -> float:
    """Signal-to-noise ratio in dB: 10 log10(sum(reference^2) / sum((reference - image)^2)).

    Examples
    --------
    >>> mf.snr(np.array([[10, 10]]), np.array([[9, 11]]))
    20.0
    """
    signal, error = _mean_squares(reference, image, mask)
    return decibels(signal, error)


def psnr(
    reference: ImageLike, image: ImageLike, *, data_range: float | None = None, mask: ImageLike | None = None
) -> float:
    """Peak signal-to-noise ratio in dB: 10 log10(data_range^2 / MSE).

    `data_range` defaults to 255 for a uint8 reference, else to its maximum minus its minimum. As in all
    scores, a CT's padding is left out.

    Examples
    --------
    >>> mf.psnr(np.array([[0, 100]]), np.array([[1, 99]]))
    40.0
    """
    error = mse(reference, image, mask=mask)
    peak = check_data_range(data_range, as_image(reference), identical=error == 0)
    return decibels(peak**2, error)


def rsnr(previous: ImageLike, current: ImageLike) -> float:
    """How little an iteration changed, in dB: 10 log10(sum(current^2) / sum((current - previous)^2)).

    It depends on the grey offset. The diffusions subtract their input's minimum from both images first.

    References
    ----------
    Wu and Chen 2008, doi:10.3778/j.issn.1002-8331.2008.23.066

    Examples
    --------
    >>> mf.rsnr(np.array([[9, 11]]), np.array([[10, 10]]))
    20.0
    """
    return snr(current, previous)


def check_pair(reference: ImageLike, image: ImageLike) -> tuple[NDArray, NDArray]:
    reference = as_image(reference, "reference")
    image = as_image(image)
    if reference.shape != image.shape:
        raise ValueError(f"image must have the reference's shape {reference.shape}, got {image.shape}")
    return np.asarray(reference), np.asarray(image)


def check_data_range(data_range: float | None, reference: Image, identical: bool) -> float:
    if data_range is not None:
        return POSITIVE.check("data_range", data_range)
    low, high = default_range(reference)
    if low != high:
        return high - low
    if not identical:
        raise ValueError("the reference is constant, so data_range must be given, as a number above 0")
    return 1.0  # Identical images score the same with any range.


def scored_pixels(reference: NDArray, mask: ImageLike | None) -> NDArray | None:
    """The pixels in the mask that are not the reference's padding. None stands for all."""
    inside = None if mask is None else np.asarray(check_mask(mask, reference.shape))
    padding = padding_value(reference)
    if padding is None:
        return inside
    scored = reference != padding
    if inside is not None:
        scored &= inside
    return scored


def _mean_squares(reference: ImageLike, image: ImageLike, mask: ImageLike | None) -> tuple[float, float]:
    """The mean square of the reference, and that of the difference."""
    reference, image = check_pair(reference, image)
    inside = scored_pixels(reference, mask)
    if inside is not None:
        reference = reference[inside]
        image = image[inside]
    reference = reference.reshape(-1)
    image = image.reshape(-1)

    def sums(start: int) -> tuple[float, float, int]:
        block = slice(start, start + _BLOCK)
        finite = np.isfinite(reference[block]) & np.isfinite(image[block])
        clean = reference[block][finite].astype(np.float64)
        difference = clean - image[block][finite]
        return np.square(clean).sum(), np.square(difference).sum(), clean.size

    block_sums = parallel_map(sums, range(0, image.size, _BLOCK))
    signal, error, count = np.reshape(block_sums, (-1, 3)).sum(axis=0)
    if not count:
        raise ValueError("there is no pixel to compare: the images or the mask are empty, or all NaN")
    return float(signal / count), float(error / count)
