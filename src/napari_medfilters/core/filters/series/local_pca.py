"""Shrink a denoised series along the principal axes of small blocks, which have low rank."""

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from ...engine.threads import parallel_map
from ...engine.tiles import grid_positions

MOST_COMPONENTS = 32  # Budget.

_BLOCK, _FLAT_BLOCK = (4, 4, 4), (1, 8, 8)
_BLOCKS_AT_ONCE = 256
_PLANES_AT_ONCE = 2


def shrink_local_components(estimate: NDArray, source: NDArray, variance: NDArray, live: NDArray) -> None:
    """Shrink `estimate` in place, in half-overlapping blocks. `source` has the noisy components."""
    shape = variance.shape
    block = tuple(map(min, _BLOCK if shape[0] > 2 else _FLAT_BLOCK, shape))
    planes, rows, columns = (
        grid_positions(length, side, max(1, side // 2))[:, None] + np.arange(side)
        for length, side in zip(shape, block, strict=True)
    )
    bands = np.array_split(rows, max(1, min(len(rows), len(rows) * len(columns) // _BLOCKS_AT_ONCE)))
    change = np.zeros_like(estimate)

    def in_band(task: tuple[NDArray, NDArray]) -> NDArray:
        slab, band = task

        def blocks(volumes: NDArray) -> NDArray:
            cut = volumes[:, slab[0] : slab[-1] + 1, band][..., columns]
            return cut.transpose(2, 4, 0, 1, 3, 5).reshape(len(band) * len(columns), len(volumes), -1)

        whole = np.asarray(blocks(live[None]).all(axis=(1, 2)))
        noise = blocks(variance[None])[whole].mean(axis=2, keepdims=True)
        excess = np.zeros((len(whole), len(estimate), np.prod(block)), np.float32)
        excess[whole] = _excess_over_signal(blocks(estimate)[whole], blocks(source)[whole], noise)
        excess = excess.reshape(len(band), len(columns), len(estimate), *block).transpose(4, 5, 2, 3, 0, 1)
        sums = np.zeros((len(estimate), block[0], band[-1, -1] + 1 - band[0, 0], shape[2]), np.float32)
        for y, x in np.ndindex(block[1:]):
            sums[:, :, band[:, y, None] - band[0, 0], columns[:, x]] += excess[y, x]
        return sums

    for start in range(0, len(planes), _PLANES_AT_ONCE):
        tasks = [(slab, band) for slab in planes[start : start + _PLANES_AT_ONCE] for band in bands]
        with share(min(1, _PLANES_AT_ONCE / (len(planes) - start))):
            for (slab, band), sums in zip(tasks, parallel_map(in_band, tasks), strict=True):
                change[:, slab[0] : slab[-1] + 1, band[0, 0] : band[-1, -1] + 1] += sums
    along_z, along_y, along_x = (
        np.bincount(axis.ravel()).astype(np.float32) for axis in (planes, rows, columns)
    )
    change /= along_z[:, None, None] * along_y[:, None] * along_x
    estimate -= change


def _excess_over_signal(estimate: NDArray, source: NDArray, noise: NDArray) -> NDArray:
    """The part of `estimate` to subtract, for blocks of (components, voxels).

    Along each of its principal axes, it may keep only the power that `source` has above the noise.
    """
    mean = estimate.mean(axis=2, keepdims=True)
    estimate, source = estimate - mean, source - mean
    _, axes = np.linalg.eigh(estimate @ estimate.transpose(0, 2, 1))
    projected, noisy = (axes.transpose(0, 2, 1) @ blocks for blocks in (estimate, source))
    power, noisy_power = (np.mean(values * values, axis=2, keepdims=True) for values in (projected, noisy))
    kept = np.clip((noisy_power - noise) / (power + np.float32(1e-6) * noise), 0, 1)
    return axes @ (projected * (1 - kept))
