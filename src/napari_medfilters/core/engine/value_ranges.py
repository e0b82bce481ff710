"""The range of an image's values, and ratios of powers in decibels."""

import math

import numpy as np
from numpy.typing import NDArray

from .arrays import Image, is_lazy
from .monitor import share
from .padding import padding_value
from .tiles import map_bands


def finite_range(image: Image) -> tuple[float, float]:
    """The least and greatest finite values; (0, 0) if there are none."""
    if image.size == 0:
        return 0.0, 0.0
    low, high = _as_floats(image.min(), image.max())
    if not np.isfinite([low, high]).all():
        finite = np.isfinite(image)
        low, high = _as_floats(np.where(finite, image, np.inf).min(), np.where(finite, image, -np.inf).max())
    return (low, high) if low <= high else (0.0, 0.0)


def value_range(volume: NDArray, valid: NDArray | None = None) -> tuple[float, float]:
    """The least and greatest of a finite volume's valid pixels, found on all threads."""

    def band_range(z: int, start: int, stop: int) -> tuple[float, float]:
        band = volume[z, start:stop] if valid is None else volume[z, start:stop][valid[z, start:stop]]
        return (float(band.min()), float(band.max())) if band.size else (np.inf, -np.inf)

    with share(0):
        lows, highs = zip(*map_bands(band_range, volume.shape, cost=0.2), strict=True)
    return min(lows), max(highs)


def default_range(image: Image) -> tuple[float, float]:
    """0..255 for uint8, else the image's own without padding. A 16-bit range would swamp 12-bit data."""
    if image.dtype == np.uint8:
        return 0.0, 255.0
    padding = padding_value(image)
    return finite_range(image if padding is None else np.where(image == padding, np.float32(np.nan), image))


def decibels(signal: float, noise: float) -> float:
    if noise == 0:
        return math.inf
    return 10 * math.log10(signal / noise) if signal else -math.inf


def _as_floats(low: Image, high: Image) -> tuple[float, float]:
    if is_lazy(low):
        import dask

        low, high = dask.compute(low, high)  # One pass over the files for both.
    return float(low), float(high)
