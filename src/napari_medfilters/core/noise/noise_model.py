"""The one model of a slice's noise: impulses, a spectrum, a field of sigma, and limits.

Every blind measurement is noise plus some anatomy, and so an upper bound. Where tissue has many flat patches,
they give the estimate. Elsewhere the lowest upper bound is taken, and the model says that it is unsure.

References
----------
Colom and Buades (2013), Analysis and extension of the Ponomarenko et al. method, estimating a noise curve
from a single image. doi:10.5201/ipol.2013.45. It covers white noise; the spectrum and the map are ours.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .clipping import ValueLimit, find_limits, measure_air, unclipped_energy
from .flat_patches import SURE, FlatPatches, certainty_of, find_flat_patches
from .haar_sigma import HaarSigma, haar_sigma
from .impulse_density import Impulse
from .patch_sampling import Patches, sample_patches
from .patch_spectrum import WHITE, quiet_spectrum, with_directions, without_rise
from .sigma_field import SigmaField, fit_field
from .upper_bounds import UNSURE_SAFETY_FACTOR, lowest_bound

Kind = Literal["gaussian", "rician", "signal-dependent"]

MOST_PATCHES = 8192

_SIGNAL_DEPENDENT = 1.4  # Noise in bright over dark parts.
_CLEARLY_LOWER = 0.8
_MOST_FLAT_PATCHES = 1024


@dataclass(frozen=True)
class NoiseModel:
    """Sigmas are in the image's units, and are those of the noise before it met any limit."""

    sigma: float = 0.0  # Typical of tissue, or of the region.
    spectrum: NDArray = field(default_factory=lambda: WHITE)
    sigma_field: SigmaField = field(default_factory=SigmaField)
    limits: tuple[ValueLimit, ...] = ()
    limit_sigma: float = 0.0  # The sigma that sets how far from a limit the deviation is reduced.
    unsure: bool = False
    safety_factor: float = 1.0  # The share of sigma that a filter can safely remove.

    @property
    def correlated(self) -> bool:
        return self.spectrum is not WHITE

    @property
    def kind(self) -> Kind:
        sigmas = self.sigma_field.sigmas
        rising = not self.unsure and sigmas[-4:].mean() > _SIGNAL_DEPENDENT * sigmas[0]
        if any(limit.rician for limit in self.limits):
            return "rician"
        return "signal-dependent" if rising else "gaussian"


def model_noise(
    plane: NDArray,
    known: NDArray | None,
    region: NDArray | None,
    impulses: tuple[Impulse, ...],
    most_patches: int = MOST_PATCHES,
) -> NoiseModel:
    """Model all `known` pixels of a slice, and give the sigma of `region`. None stands for everywhere."""
    patches = sample_patches(plane, known, impulses, most_patches)
    if patches is None:
        return _uniform_white_model(haar_sigma(plane, known, impulses), float(plane.flat[0]))
    air = measure_air(patches, impulses)
    flat = _flat_patches_in_tissue(patches)
    bound = lowest_bound(patches, flat, air)
    if flat.unsure:
        haar = haar_sigma(plane, known, impulses)
        if (haar.white or patches.are_few) and haar.sigma < _CLEARLY_LOWER * bound.sigma:
            return _uniform_white_model(haar, patches.scale.low)
        if bound.spectrum is not flat.spectrum:
            flat = replace(find_flat_patches(patches, bound.spectrum), certainty=0.0)
    limits = find_limits(patches, flat, impulses, air)
    energy, limit_sigma = unclipped_energy(patches, flat, limits, bound.sigma)
    flat = replace(flat, energy=energy)
    fitted = fit_field(patches, flat, bound.sigma, plane.shape)
    safety_factor = flat.certainty + (1 - flat.certainty) * bound.safety_factor
    sigma = _typical_sigma(fitted, patches, flat, region)
    return NoiseModel(sigma, flat.spectrum, fitted, limits, limit_sigma, flat.unsure, safety_factor)


def _uniform_white_model(haar: HaarSigma, level: float) -> NoiseModel:
    if not haar.sigma:
        return NoiseModel()
    uniform = SigmaField.uniform(haar.sigma, level)
    return NoiseModel(haar.sigma, WHITE, uniform, unsure=True, safety_factor=UNSURE_SAFETY_FACTOR)


def _flat_patches_in_tissue(patches: Patches) -> FlatPatches:
    """Find them under the spectrum of the quietest tissue, refine that spectrum, and find them again."""
    flat = find_flat_patches(patches, quiet_spectrum(patches, patches.in_tissue))
    if flat.white:
        return flat
    if flat.unsure:
        spectrum = without_rise(flat.spectrum)
    else:
        flattest = np.flatnonzero(
            patches.in_tissue & (flat.flatness >= flat.flatness[patches.in_tissue].max() / 2)
        )
        flattest = flattest[:: len(flattest) // _MOST_FLAT_PATCHES + 1]
        spectrum = with_directions(flat.spectrum, patches.power[flattest] / flat.energy[flattest, None])
    return replace(find_flat_patches(patches, spectrum), certainty=flat.certainty)


def _typical_sigma(fitted: SigmaField, patches: Patches, flat: FlatPatches, region: NDArray | None) -> float:
    """The median sigma of tissue, or of a region. A region with enough flat patches is measured directly."""
    sigmas = fitted.at(patches)
    inside = None if region is None else region[patches.rows, patches.columns]
    if inside is None or not inside.any():
        return float(np.median(sigmas[patches.in_tissue]))
    flatness = flat.flatness[inside]
    if not flat.unsure and certainty_of(flatness, patches.independence) > SURE:
        variance = np.quantile(flat.energy[inside], 0.5, weights=flatness, method="inverted_cdf")
        return float(np.sqrt(variance) * patches.scale.span)
    tissue = inside & patches.in_tissue
    return float(np.median(sigmas[tissue if tissue.any() else inside]))
