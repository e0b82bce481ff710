"""The range of an image's values: find it, clip what lies far outside it, and scale it to 0..1."""

import math

import numpy as np
from numpy.typing import NDArray

from .arrays import Image, is_lazy
from .dtypes import float_dtype, store_volume
from .monitor import share
from .padding import padding_value
from .tiles import map_bands

_GAP = 3  # Tuned: how many times the range of the other values lies empty between them and an outlier.
_DWARFING = 100  # Chosen: times a region's range. Metal lies less far from a region of soft tissue.
_SAMPLE = 2048  # Budget.
_TRIMMED = 2  # Tuned: so many distinct values at each end of the sample may be outliers.
_FEWEST_LEVELS = 12  # Tuned: with fewer, an image is a mask or a drawing, in which gaps are usual.


def finite_range(image: Image) -> tuple[float, float]:
    """The least and greatest finite values; (0, 0) if there are none."""
    if image.size == 0:
        return 0.0, 0.0
    low, high = _as_floats(image.min(), image.max())
    if np.isfinite([low, high]).all():
        return low, high
    finite = np.isfinite(image)
    least = np.where(finite, image, np.inf).min()
    most = np.where(finite, image, -np.inf).max()
    low, high = _as_floats(least, most)
    if low > high:
        return 0.0, 0.0
    return low, high


def _as_floats(low: Image, high: Image) -> tuple[float, float]:
    if is_lazy(low):
        import dask

        low, high = dask.compute(low, high)  # One pass over the files for both.
    return float(low), float(high)


def value_range(volume: NDArray, valid: NDArray | None = None) -> tuple[float, float]:
    """The least and greatest of a finite volume's valid pixels, found on all threads."""

    def band_range(z: int, start: int, stop: int) -> tuple[float, float]:
        band = volume[z, start:stop]
        if valid is not None:
            band = band[valid[z, start:stop]]
        if not band.size:
            return np.inf, -np.inf
        return float(band.min()), float(band.max())

    with share(0):
        ranges = map_bands(band_range, volume.shape, cost=0.2)
    lows, highs = zip(*ranges, strict=True)
    return min(lows), max(highs)


def default_range(image: Image) -> tuple[float, float]:
    """0..255 for uint8, else the image's own without padding. A 16-bit range would swamp 12-bit data."""
    if image.dtype == np.uint8:
        return 0.0, 255.0
    padding = padding_value(image)
    if padding is not None:
        image = np.where(image == padding, np.float32(np.nan), image)
    return finite_range(image)


def without_outliers(image: NDArray) -> tuple[NDArray, NDArray | None]:
    """A finite image, clipped to the range of its other values; and where it was clipped, or None.

    Outliers are values far from all others, such as a no-data marker or a saturated detector element.
    """
    flat = image.reshape(-1)
    step = (flat.size // _SAMPLE) | 1  # An odd step does not follow the columns.
    levels = np.unique(flat[::step])
    if len(levels) < _FEWEST_LEVELS:
        return image, None
    low = levels[_TRIMMED]
    high = levels[-1 - _TRIMMED]
    least, most = value_range(image.reshape(-1, *image.shape[-2:]))
    while True:  # The range grows until it holds all values, or meets a gap.
        reach = _GAP * (float(high) - float(low))
        lowest = np.float64(float(low) - reach)
        highest = np.float64(float(high) + reach)
        if lowest <= least and most <= highest:
            return image, None
        near = (image >= lowest) & (image <= highest)
        new_low = image.min(where=near, initial=low)
        new_high = image.max(where=near, initial=high)
        if new_low == low and new_high == high:
            return np.clip(image, low, high), ~near
        low = new_low
        high = new_high


def least_step(values: NDArray) -> float:
    """The smallest step between grey levels, or 0 if there is only one."""
    steps = np.diff(np.unique(values).astype(float))
    return float(steps.min()) if steps.size else 0.0


def beyond_region(image: NDArray, region: NDArray) -> NDArray | None:
    """Where values outside a region dwarf those inside it, as in the air of a ratio map. None if nowhere."""
    if not region.any():
        return None
    inside = image[region]
    low = float(inside.min())
    high = float(inside.max())
    reach = _DWARFING * (high - low)
    beyond = (image < np.float64(low - reach)) | (image > np.float64(high + reach))
    if reach == 0 or not beyond.any():
        return None
    return beyond


class UnitScale:
    """For work in float32 on a scale from 0 to 1, whatever the image's type and units."""

    def __init__(self, image: NDArray) -> None:
        self.low = float(image.min())
        self.span = float(image.max()) - self.low

    def of(self, values: NDArray | float) -> NDArray:
        values = np.asarray(values)
        scaled = values.astype(float_dtype(values.dtype))
        scaled -= self.low
        scaled /= self.span or 1
        return scaled.astype(np.float32, copy=False)

    def back(self, values: NDArray) -> NDArray:
        return values * np.float64(self.span) + self.low

    def store(self, values: NDArray, out: NDArray) -> None:
        dtype = float_dtype(out.dtype)
        store_volume(values.astype(dtype, copy=False) * self.span + self.low, out)


def decibels(signal: float, noise: float) -> float:
    """The ratio of two powers."""
    if noise == 0:
        return math.inf
    if signal == 0:
        return -math.inf
    return 10 * math.log10(signal / noise)
