"""From the models of slices to the noise of every pixel. All volumes here are float32, on a unit scale."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..engine.fast_numpy import apply_curve
from ..engine.monitor import checkpoint
from ..engine.smoothing import blurred
from ..engine.value_ranges import UnitScale
from .clipping import deviation_ratio
from .noise_model import NoiseModel
from .patch_spectrum import WHITE

LEAST_VARIANCE = 1e-18  # Derived: kernels divide by it, and its square must be a float32.

_LEVEL_SIGMA = 2.0  # Derived: about 8 / √12, the spread of the patch means that the curve was fitted to.
_SQUEEZE_POINTS = 256  # Budget.


def local_levels(values: NDArray, holes: NDArray | None = None) -> NDArray:
    """The grey level around each pixel, without the `holes` that impulses made."""
    sigmas = _LEVEL_SIGMA, _LEVEL_SIGMA
    if holes is None or not holes.any():
        return blurred(values, sigmas)
    weights = np.where(holes, np.float32(1e-9), np.float32(1))  # Not 0, for a black region is all pepper.
    return blurred(values * weights, sigmas) / blurred(weights, sigmas)


def modelled_variance(
    models: Sequence[NoiseModel], levels: NDArray, scale: UnitScale, safe: bool = True
) -> NDArray:
    """Each pixel's noise variance before any clipping. If `safe`, reduced by the models' safety factors."""
    variance = np.empty_like(levels)
    for z, model in enumerate(models):
        checkpoint()
        sigmas = model.sigma_field.sigmas / (scale.span or 1) * (model.safety_factor if safe else 1)
        by_level = apply_curve(levels[z : z + 1], scale.of(model.sigma_field.levels), sigmas**2)
        np.multiply(by_level[0], model.sigma_field.factor_map(levels.shape[1:]), out=variance[z])
    return np.maximum(variance, np.float32(LEAST_VARIANCE), out=variance)


def observed_variance(
    variance: NDArray, models: Sequence[NoiseModel], levels: NDArray, scale: UnitScale
) -> NDArray:
    """The observed variance, which clipping or a Rician floor reduces."""
    seen = variance.copy() if any(model.limits for model in models) else variance
    for z, model in enumerate(models):
        if model.limits:
            points = np.linspace(levels[z].min(), levels[z].max(), _SQUEEZE_POINTS, dtype=float)
            factors = deviation_ratio(model.limits, scale.back(points), model.limit_sigma) ** 2
            seen[z] *= apply_curve(levels[z : z + 1], points, factors)[0]
    return seen


def mean_spectrum(models: Sequence[NoiseModel]) -> NDArray:
    return np.mean([model.spectrum for model in models if model.sigma] or [WHITE], axis=0)
