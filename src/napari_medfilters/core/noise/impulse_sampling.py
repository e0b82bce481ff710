"""A bounded sample of small blocks, from which impulses are counted at any image size."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_SIDE = 16  # Budget.
BLOCK_PIXELS = _SIDE**2


@dataclass(frozen=True)
class BlockSample:
    """`values[y, x, block]` from 0 to 1, so that no estimate depends on the units; NaN where not valid."""

    values: NDArray
    raw: NDArray
    low: float
    span: float

    def scaled(self, value: float) -> float:
        return (value - self.low) / self.span


def sample_blocks(volume: NDArray, valid: NDArray | None, most: int) -> BlockSample | None:
    """Evenly spread blocks, or None if they are too small or too uniform to hold any noise."""
    shape = min(_SIDE, volume.shape[1]), min(_SIDE, volume.shape[2])
    if min(shape) <= 2:
        return None

    def grid(array: NDArray) -> NDArray:
        return sliding_window_view(array, shape, axis=(1, 2))[:, :: shape[0], :: shape[1]]

    cells = grid(volume)
    chosen = np.arange(np.prod(cells.shape[:3]))
    if valid is not None:
        chosen = np.flatnonzero(grid(valid).any(axis=(-2, -1)))
    if not len(chosen):
        return None
    at = np.unravel_index(
        chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), most)).astype(int)], cells.shape[:3]
    )
    # With the block number last, every NumPy operation runs along long rows.
    raw = np.ascontiguousarray(cells[at].transpose(1, 2, 0))
    inside = None if valid is None else grid(valid)[at].transpose(1, 2, 0)
    seen = raw if inside is None else raw[inside]
    low, high = float(seen.min()), float(seen.max())
    if low == high:
        return None
    values = np.clip((raw.astype(np.float64) - low) / (high - low), 0, 1).astype(np.float32)
    if inside is not None:
        values[~inside] = np.nan
    return BlockSample(values, raw, low, high - low)


def block_means(values: NDArray) -> NDArray:
    """Each block's mean over its finite values, or 0 if it has none."""
    finite = values == values
    counts = finite.sum(axis=(0, 1), dtype=np.int16)
    return np.where(finite, values, 0).sum(axis=(0, 1)) / np.maximum(counts, 1)
