"""Restore small, local changes in a series, such as an fMRI activation.

Such a change spreads over all components and looks like noise in each. It stands out only in the energy of
the smoothed residual, summed over the components.
"""

import numpy as np
from numpy.typing import NDArray

from ...engine.smoothing import blurred

_SIGMAS = 0.7, 1.0, 1.0  # Voxels.
_RARE = 9.0  # Noise alone exceeds the threshold with a probability of about exp(-9).
_SPREAD = 10.0  # The smoothed flags times this reach 1 at a voxel or two from the nearest.
_ROUNDS = 6  # Each gives back about half of what is still missing.


def recover_activation(result: NDArray, source: NDArray, variance: NDArray, tissue: NDArray) -> None:
    """Update the denoised components in `result` from the noisy ones in `source`, which have `variance`."""
    count, energy = len(result), np.zeros_like(variance)
    for kept, given in zip(result, source, strict=True):
        energy += blurred(given - kept, _SIGMAS) ** 2
    energy /= variance
    # It has a chi-squared distribution. Its scale is taken from the data, which suits any noise spectrum.
    usual = np.median(energy[tissue]) / (count - 2 / 3)
    flags = energy > usual * (count + 2 * np.sqrt(count * _RARE) + 2 * _RARE)
    if not flags.any():
        return
    weights = np.minimum(blurred(flags.astype(np.float32), _SIGMAS) * _SPREAD, 1)
    for kept, given in zip(result, source, strict=True):
        for _ in range(_ROUNDS):
            kept += weights * blurred(given - kept, _SIGMAS)
