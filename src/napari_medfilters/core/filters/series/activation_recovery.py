"""Give back a change in a small place. It is spread over all components, and looks like noise in each.

Smoothed, and summed over the components, it stands out from the rest of what was removed.
"""

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from ...engine.smoothing import smooth

_SIGMAS = 0.7, 1.0, 1.0  # Voxels.
_RARE = 9.0  # Noise exceeds the threshold about e to the minus this often.
_SPREAD = 10.0  # The smoothed flags times this reach 1 at a voxel or two from the nearest.
_ROUNDS = 6  # Each gives back about half of what is still missing.


def recover(result: NDArray, source: NDArray, variance: NDArray, tissue: NDArray) -> None:
    """In place. Both hold components, with noise of this `variance` in `source`."""
    count, energy = len(result), np.zeros_like(variance)
    for kept, given in zip(result, source, strict=True):
        energy += _smoothed(given - kept) ** 2
    energy /= variance
    # It has a chi-squared distribution. Its scale is taken from the data, whatever the noise's grain.
    usual = np.median(energy[tissue]) / (count - 2 / 3)
    flags = energy > usual * (count + 2 * np.sqrt(count * _RARE) + 2 * _RARE)
    if not flags.any():
        return
    weights = np.minimum(_smoothed(flags.astype(np.float32)) * _SPREAD, 1)
    for kept, given in zip(result, source, strict=True):
        for _ in range(_ROUNDS):
            kept += weights * _smoothed(given - kept)


def _smoothed(volume: NDArray) -> NDArray:
    with share(0):
        return smooth(volume, np.empty_like(volume), _SIGMAS)
