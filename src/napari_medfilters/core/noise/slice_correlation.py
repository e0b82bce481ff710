"""How far neighbouring slices share their noise and their anatomy, which decides how 3-D filters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.sampling import evenly_spaced
from .patch_sampling import (
    SIDE,
    air_direction,
    coefficients,
    corners,
    cosine_basis,
    cut,
    is_constant,
    is_tissue,
)
from .patch_spectrum import FINE, HALVES, energy

DEPTH = 4  # Derived: the slices in a patch of the 3-D filter.

_MOST_STARTS = 8  # Budget.
_MOST_BLOCKS = 2048  # Budget.
_VOXELS_FOR_A_BLOCK = 128  # Budget: half a block. In a small volume, more blocks would only overlap.
_QUIET = 0.3  # Tuned: the share of blocks that is measured.
_INDEPENDENT = 0.92  # Tuned: noise is the slices' own if this much of it differs between them.
_MOST_ACROSS = 1.2  # Tuned: no blur across slices leaves more than this at a frequency other than 0.
_GARROTE = 2.0  # Tuned: the threshold of the filter whose error is predicted, in deviations.


class SliceCorrelation(NamedTuple):
    across: NDArray  # The noise's variance at each frequency across slices, where a slice's own is 1.
    shared: bool  # Whether the slices share their noise.
    error_ratio: float  # The error to expect of filtering blocks, over that of filtering slices.


def measure_slice_correlation(
    values: NDArray, variance: NDArray, spectrum: NDArray
) -> SliceCorrelation | None:
    """Measure it in a sample of blocks of 4x8x8. None if too few of them hold noise."""
    if len(values) < DEPTH or min(values.shape[1:]) < SIDE:
        return None
    blocks, noise = _sample_blocks(values, variance)
    if blocks.shape[1] < SIDE:
        return None
    in_plane = coefficients(blocks.reshape(-1, SIDE**2)).reshape(DEPTH, -1, SIDE**2)
    block_power = np.einsum("fz,znk->fnk", cosine_basis(DEPTH), in_plane) ** 2
    block_noise = noise.mean(axis=0)

    across = _quiet_across(block_power / block_noise, spectrum).astype(np.float32)
    shared = bool(across[1:].mean() < _INDEPENDENT or across[-1] < _INDEPENDENT**2)
    if not shared:
        across = np.ones(DEPTH, np.float32)
    error_apart = garrote_error(in_plane**2, noise * spectrum.ravel(), means=slice(None))
    noise_together = across[:, None, None] * block_noise * spectrum.ravel()
    error_together = garrote_error(block_power, noise_together, means=slice(1))
    return SliceCorrelation(across, shared, error_ratio=error_together / error_apart)


def _sample_blocks(values: NDArray, variance: NDArray) -> tuple[NDArray, NDArray]:
    """Blocks of noisy tissue as (slice, block, pixel), and the variance at the centre of each patch."""
    starts = evenly_spaced(np.arange(len(values) - DEPTH + 1), _MOST_STARTS)
    count = min(_MOST_BLOCKS, values.size // _VOXELS_FOR_A_BLOCK)
    rows, columns, _ = corners(values.shape[1:], max(1, count // len(starts)))
    planes = starts + np.arange(DEPTH)[:, None]
    blocks = np.array([cut(values[z], rows, columns) for z in planes.ravel()]).reshape(DEPTH, -1, SIDE**2)
    noise = variance[planes[..., None], rows + SIDE // 2, columns + SIDE // 2].reshape(DEPTH, -1, 1)
    live = ~np.any([is_constant(plane) for plane in blocks], axis=0)
    live &= is_tissue(blocks.mean(axis=(0, 2)), air_direction(values))
    return blocks[:, live], noise[:, live]


def _quiet_across(power: NDArray, spectrum: NDArray) -> NDArray:
    """The spectrum across slices in the quietest blocks. Half of the coefficients rank, and half measure."""

    def energies(half: NDArray) -> NDArray:
        """As (frequency across slices, block)."""
        return np.array([energy(part, spectrum, FINE * half) for part in power])

    first, second = map(energies, HALVES)
    count = max(SIDE, round(_QUIET * power.shape[1]))
    chosen = []
    for judge, measured in (first, second), (second, first):
        quietest = np.argsort(judge.sum(axis=0))[:count]
        chosen.append(measured[:, quietest])
    across = np.maximum(np.mean(chosen, axis=(0, 2)), 1e-9)
    if across.sum() > DEPTH:  # More than the slices' own noise: the excess is anatomy, which they share.
        across[1:] = np.minimum(across[1:], _MOST_ACROSS)
        across[0] = max(DEPTH - across[1:].sum(), across[1:].max())
    if across.mean() > _INDEPENDENT**2:
        across /= across.mean()
    return across


def garrote_error(power: NDArray, noise: NDArray, means: slice) -> float:
    """Stein's unbiased estimate of a garrote's squared error. The patch means at `means` are kept whole."""
    ratio = power / noise
    limit = _GARROTE**2
    errors = np.where(ratio < limit, ratio - 1, 1 + (limit**2 + 2 * limit) / np.maximum(ratio, limit))
    errors[means, :, 0] = 1
    return max(float(np.sum(errors * noise)), float(noise.sum()) / SIDE**2)
