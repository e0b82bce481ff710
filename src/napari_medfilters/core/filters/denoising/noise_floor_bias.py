"""Denoising finds the mean of what was seen. Near a floor or ceiling, that mean is not the signal."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...engine.lookup_curve import through_curve
from ...engine.monitor import share
from ...engine.smoothing import smooth
from ...engine.unit_scale import UnitScale
from ...noise.clipping import ValueLimit
from ...noise.flat_patches import fading
from ...noise.noise_model import NoiseModel

_CALM_SIGMA = 2.0  # Pixels.
_CALM_HEIGHTS = np.array([1.5, 2.0])  # In sigmas. Air has a mean of 1.25.
_FAINT = 0.55  # Sigmas.
_ENOUGH_SLICES = 1 / 3  # Not every slice of a volume has the air that shows a Rician floor.


def biasing_limits(models: Sequence[NoiseModel]) -> list[tuple[ValueLimit, ...]]:
    """For each slice. A reconstruction's clipped air is left alone, so that CT numbers stay as they are."""
    floors = [limit for model in models for limit in model.limits if limit.rician]
    is_rician = bool(floors) and len(floors) >= _ENOUGH_SLICES * sum(model.sigma > 0 for model in models)

    def limits_of(model: NoiseModel) -> tuple[ValueLimit, ...]:
        clipped = [limit for limit in model.limits if not limit.rician and not model.correlated]
        if not is_rician:
            return tuple(clipped)
        return min(floors, key=lambda limit: limit.value), *(
            limit for limit in clipped if limit.direction < 0
        )

    return [limits_of(model) for model in models]


def remove_bias(
    values: NDArray,
    variance: NDArray,
    limits: Sequence[tuple[ValueLimit, ...]],
    scale: UnitScale,
    amount: float,
) -> None:
    """In place, on the unit scale. `variance` is that of the noise before it met the limits."""
    for z, found in enumerate(limits):
        for limit in found:
            plane, sigma = values[z : z + 1], np.sqrt(variance[z : z + 1]) * np.float32(limit.direction)
            height = (plane - scale.of(limit.value)) / sigma
            signal, mean, _ = limit.moments
            if limit.rician:
                height, signal = _calmed(height, amount), _towards_air(signal)
            lift = np.r_[0, (mean - signal)[:-1], 0] * amount
            plane[...] = scale.of(limit.value) + sigma * (
                height - through_curve(height, np.r_[0, mean], lift)
            )


def _calmed(height: NDArray, amount: float) -> NDArray:
    """Near the floor, the correction is so steep that it would blow up what noise is left."""
    with share(0):
        around = smooth(height, np.empty_like(height), (_CALM_SIGMA, _CALM_SIGMA))
    return height + (around - height) * through_curve(around, _CALM_HEIGHTS, np.array([amount, 0]))


def _towards_air(signal: NDArray) -> NDArray:
    """Faint signals all have nearly the mean of air, and air is by far the most likely of them."""
    return signal * (1 - fading(signal / _FAINT))
