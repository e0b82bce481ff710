"""Measurements that need no clean reference, only a uniform region."""

import math
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import ImageLike, as_image
from ..engine.axes_and_masks import check_mask


@dataclass(frozen=True)
class RegionStatistics:
    """`mean` and `std` in the image's units, their ratio `snr`, and the `count` of finite pixels."""

    mean: float
    std: float
    snr: float
    count: int


def region_statistics(image: ImageLike, mask: ImageLike) -> RegionStatistics:
    """Mean, standard deviation and signal-to-noise ratio (mean / deviation) inside `mask`.

    Examples
    --------
    >>> mf.region_statistics(np.array([[9, 11, 99]]), np.array([[True, True, False]]))
    RegionStatistics(mean=10.0, std=1.0, snr=10.0, count=2)
    """
    return _statistics(image, mask, "mask")


def cnr(image: ImageLike, region: ImageLike, background: ImageLike) -> float:
    """Contrast-to-noise ratio: the distance between two regions' means, over the background's deviation.

    Examples
    --------
    >>> image = np.array([[9, 11, 30]])
    >>> mf.cnr(image, region=image > 20, background=image < 20)
    20.0
    """
    inside = _statistics(image, region, "region")
    around = _statistics(image, background, "background")
    return _ratio(abs(inside.mean - around.mean), around.std)


def _statistics(image: ImageLike, mask: ImageLike, name: str) -> RegionStatistics:
    image = as_image(image)
    inside = np.asarray(check_mask(mask, image.shape, name))
    values = np.asarray(image[inside], np.float64)
    values = values[np.isfinite(values)]
    if not values.size:
        raise ValueError(f"{name} must cover at least one finite pixel, but covers none")
    mean = float(values.mean())
    std = float(values.std())
    return RegionStatistics(mean, std, snr=_ratio(mean, std), count=values.size)


def _ratio(signal: float, noise: float) -> float:
    if noise != 0:
        return signal / noise
    if signal == 0:
        return 0.0
    return math.copysign(math.inf, signal)
