"""The noise of every pixel: from the models of its slices, or from a sigma that the caller gives.

Levels and variances here are float32 volumes, on a unit scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Image, ImageLike, as_image
from ..engine.axes_and_masks import check_shape
from ..engine.fast_numpy import apply_curve
from ..engine.frames import Frame
from ..engine.monitor import checkpoint
from ..engine.options import is_map
from ..engine.smoothing import blurred
from ..engine.value_ranges import UnitScale
from .clipping import deviation_ratio
from .noise_model import NoiseModel
from .patch_spectrum import WHITE

Sigma = float | ImageLike | None

LEAST_VARIANCE = 1e-18  # Derived: kernels divide by it, and its square must be a float32.

_LEVEL_SIGMA = 2.0  # Derived: about 8 / √12, the spread of the patch means that the curve was fitted to.
_SQUEEZE_POINTS = 256  # Budget.
_MOST_SAMPLES = 65536  # Budget.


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
        field = model.sigma_field
        sigmas = field.sigmas / (scale.span or 1)
        if safe:
            sigmas = sigmas * model.safety_factor
        by_level = apply_curve(levels[z : z + 1], scale.of(field.levels), sigmas**2)
        np.multiply(by_level[0], field.factor_map(levels.shape[1:]), out=variance[z])
    return np.maximum(variance, np.float32(LEAST_VARIANCE), out=variance)


def observed_variance(
    variance: NDArray, models: Sequence[NoiseModel], levels: NDArray, scale: UnitScale
) -> NDArray:
    """The observed variance, which clipping or a Rician floor reduces."""
    if not any(model.limits for model in models):
        return variance
    seen = variance.copy()
    for z, model in enumerate(models):
        if model.limits:
            points = np.linspace(levels[z].min(), levels[z].max(), _SQUEEZE_POINTS, dtype=float)
            factors = deviation_ratio(model.limits, scale.back(points), model.limit_sigma) ** 2
            seen[z] *= apply_curve(levels[z : z + 1], points, factors)[0]
    return seen


def mean_spectrum(models: Sequence[NoiseModel]) -> NDArray:
    spectra = [model.spectrum for model in models if model.sigma]
    if not spectra:
        return WHITE
    return np.mean(spectra, axis=0)


@dataclass(frozen=True)
class GivenSigma:
    sigmas: NDArray  # In the frame's shape.
    typical: float

    def variance(self, scale: UnitScale, planes: slice = slice(None)) -> NDArray:
        relative = np.nan_to_num(self.sigmas[planes] / np.float64(scale.span or 1))
        return np.clip(relative, LEAST_VARIANCE**0.5, LEAST_VARIANCE**-0.5).astype(np.float32) ** 2


def split_sigma(sigma: Sigma, image: ImageLike) -> tuple[float | None, Image | None]:
    """A number for the plan, or a map to go with the image through `run`."""
    if not is_map(sigma):
        return cast(float | None, sigma), None
    return None, check_shape(as_image(sigma, "sigma"), as_image(image).shape, "sigma")


def given_sigma(number: float | None, frame: Frame) -> GivenSigma | None:
    """The map that came with the frame, or else the number. None if the caller gave neither."""
    sigmas = frame.companion
    if sigmas is None:
        if number is None:
            return None
        return GivenSigma(np.broadcast_to(number, frame.image.shape), typical=number)

    seen = sigmas if frame.known is None else sigmas[frame.known]
    if not 0 <= seen.min() <= seen.max() < np.inf:
        raise ValueError("sigma must be finite and at least 0 wherever the image is finite")
    inside = sigmas > 0
    if frame.valid is not None:
        inside &= frame.valid
    sample = sigmas[inside][:: sigmas.size // _MOST_SAMPLES + 1]
    typical = float(np.median(sample)) if sample.size else 0.0
    return GivenSigma(sigmas, typical)
