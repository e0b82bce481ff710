"""Rotate a series to its principal components, and back. Arrays are float32, with volumes first."""

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import checkpoint

_CHUNK = 1 << 15  # Voxels.


def principal_axes(series: NDArray, live: NDArray) -> tuple[NDArray, NDArray]:
    """The components as rows, the strongest first, and their variances, over the `live` voxels."""
    flat, chosen = series.reshape(len(series), -1), live.reshape(-1)
    products, sums = np.zeros((len(flat),) * 2), np.zeros(len(flat))
    for start in range(0, len(chosen), _CHUNK):
        checkpoint()
        values = flat[:, start : start + _CHUNK][:, chosen[start : start + _CHUNK]].astype(np.float64)
        products += values @ values.T
        sums += values.sum(axis=1)
    count = np.count_nonzero(chosen)
    variances, axes = np.linalg.eigh(products / count - np.outer(sums, sums) / count**2)
    axes = axes.T[::-1]
    largest = np.take_along_axis(axes, abs(axes).argmax(axis=1)[:, None], axis=1)
    return (axes * np.sign(largest)).astype(np.float32), np.maximum(variances[::-1], 0)


def rotate(series: NDArray, matrix: NDArray) -> None:
    """Multiply the series by `matrix` in place, because it may be too large to copy."""
    flat = series.reshape(len(series), -1)
    for start in range(0, flat.shape[1], _CHUNK):
        checkpoint()
        flat[:, start : start + _CHUNK] = matrix @ flat[:, start : start + _CHUNK]
