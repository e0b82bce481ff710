"""Remove the bias of Rician and clipped noise.

A denoiser estimates the local mean, which near a floor or ceiling differs from the true signal.

References
----------
Gudbjartsson and Patz 1995, doi:10.1002/mrm.1910340618
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...engine.fast_numpy import apply_curve
from ...engine.smoothing import blurred
from ...engine.value_ranges import UnitScale
from ...noise.clipping import ValueLimit
from ...noise.noise_model import NoiseModel
from ...noise.patch_spectrum import soft_step

_SMOOTHING_SIGMA = 2.0  # Pixels.
_SMOOTHING_HEIGHTS = np.array([1.5, 2.0])  # In sigmas. Air has a mean of 1.25.
_FAINT = 0.55  # Sigmas.
_ENOUGH_SLICES = 1 / 3  # Not every slice of a volume has the air that shows a Rician floor.


def biasing_limits(models: Sequence[NoiseModel]) -> list[tuple[ValueLimit, ...]]:
    """Each slice's limits that need correcting. A CT's clipped air does not, so CT numbers are kept."""
    floors = [limit for model in models for limit in model.limits if limit.rician]
    is_rician = bool(floors) and len(floors) >= _ENOUGH_SLICES * sum(model.sigma > 0 for model in models)

    def limits_of(model: NoiseModel) -> tuple[ValueLimit, ...]:
        clipped = [limit for limit in model.limits if not limit.rician and not model.correlated]
        if not is_rician:
            return tuple(clipped)
        ceilings = [limit for limit in clipped if limit.direction < 0]
        return min(floors, key=lambda limit: limit.value), *ceilings

    return [limits_of(model) for model in models]


def remove_bias(
    values: NDArray,
    variance: NDArray,
    limits: Sequence[tuple[ValueLimit, ...]],
    scale: UnitScale,
    amount: float,
) -> None:
    """Subtract the bias in place, on the unit scale. `variance` is that of the noise before the limits."""
    for z, found in enumerate(limits):
        for limit in found:
            plane, sigma = values[z : z + 1], np.sqrt(variance[z : z + 1]) * np.float32(limit.direction)
            height = (plane - scale.of(limit.value)) / sigma
            signal, mean, _ = limit.moments
            if limit.rician:
                height, signal = _smoothed_near_floor(height, amount), _faint_signal_to_zero(signal)
            bias = np.r_[0, (mean - signal)[:-1], 0] * amount
            corrected = height - apply_curve(height, np.r_[0, mean], bias)
            plane[...] = scale.of(limit.value) + sigma * corrected


def _smoothed_near_floor(height: NDArray, amount: float) -> NDArray:
    """Smooth values near the floor, where the correction is so steep that it amplifies remaining noise."""
    around = blurred(height, (_SMOOTHING_SIGMA, _SMOOTHING_SIGMA))
    return height + (around - height) * apply_curve(around, _SMOOTHING_HEIGHTS, np.array([amount, 0]))


def _faint_signal_to_zero(signal: NDArray) -> NDArray:
    """Shrink faint signals to 0. All have nearly the mean of air, which is by far the most likely."""
    return signal * (1 - soft_step(signal / _FAINT))
