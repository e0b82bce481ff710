"""Downsample slices by two, and upsample them again."""

import numpy as np
from numpy.typing import NDArray

from ...engine.smoothing import smooth
from ...noise.patch_sampling import SIDE

_DOUBLING_SIGMA = 1.3  # Pixels.


def halve(volume: NDArray) -> NDArray:
    """Means of 2x2 pixels."""
    if volume.shape[1] % 2 or volume.shape[2] % 2:
        volume = np.pad(volume, ((0, 0), (0, volume.shape[1] % 2), (0, volume.shape[2] % 2)), "edge")
    rows = volume[:, ::2] + volume[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def doubled(volume: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Smoothly enlarged to the `shape` that it was halved from."""
    blocks = np.ascontiguousarray(volume.repeat(2, axis=2).repeat(2, axis=1)[:, : shape[1], : shape[2]])
    return smooth(blocks, np.empty_like(blocks), (_DOUBLING_SIGMA, _DOUBLING_SIGMA))


def halved_spectrum(spectrum: NDArray) -> NDArray:
    """The variances at each frequency after averaging 2x2 pixels: the lower half, stretched."""
    stretch = np.maximum(1 - abs(np.subtract.outer(np.arange(SIDE) / 2, np.arange(SIDE))), 0) / 2
    return (stretch @ spectrum @ stretch.T).astype(np.float32)
