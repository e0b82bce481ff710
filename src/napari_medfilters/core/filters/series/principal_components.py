"""Rotate a series to its principal components, and back. Arrays are float32, with volumes first."""

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import checkpoint

_CHUNK = 1 << 15  # Voxels.
_STRIPE = 4  # Tuned: rows. Wider than the grain of the noise, and narrower than its changes in strength.
_FILLING_ROUNDS = 3  # Budget.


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


def held_out_variances(components: NDArray, live: NDArray) -> NDArray:
    """The factor by which each component's variance is higher in voxels that did not choose its axis.

    Weak components are weak partly by chance. Axes are found again in half of the voxels, and tried on the rest.
    With half as many voxels, chance acts √2 times as much.
    """
    stripes = np.arange(live.shape[-2])[:, None] // _STRIPE % 2 == 0
    if min(np.count_nonzero(live & part) for part in (stripes, ~stripes)) < 2 * len(components):
        return np.ones(len(components))
    (axes, chosen), (other_axes, variances) = (
        principal_axes(components, live & part) for part in (stripes, ~stripes)
    )
    tried = (axes @ other_axes.T) ** 2 @ variances
    ratios = (tried + 1e-30) / (chosen + 1e-30)
    return (ratios / np.median(ratios)) ** np.sqrt(0.5)


def fill_missing(series: NDArray, known: NDArray, live: NDArray) -> None:
    """Replace the guesses at missing values by what the stronger components predict from the other volumes."""
    incomplete = live & ~known.all(axis=0)
    if not incomplete.any():
        return
    for _ in range(_FILLING_ROUNDS):
        values, axes = series[:, incomplete], principal_axes(series, live)[0][: 1 + len(series) // 4]
        series[:, incomplete] = np.where(known[:, incomplete], values, axes.T @ (axes @ values))
