"""The one model of a slice's noise: a spectrum, a field of sigma, and limits. See docs/methods.md.

Every blind measurement is noise plus some anatomy, and so an upper bound. Where tissue has many flat patches,
they give the estimate. Elsewhere the lowest upper bound is taken.

References
----------
Colom and Buades (2013), Analysis and extension of the Ponomarenko et al. method, estimating a noise curve
from a single image. doi:10.5201/ipol.2013.45. It covers white noise; the spectrum and the map are ours.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .clipping import ValueLimit, find_limits, unclipped_energy
from .flat_patches import find_flat_patches, soft_step
from .haar_sigma import haar_sigma
from .patch_sampling import SIDE, NoisySlice, Patches, sample_patches
from .patch_spectrum import WHITE, repeated
from .sigma_field import SigmaField, fit_field
from .spectrum_estimation import measure_spectrum, without_shared_anatomy
from .upper_bounds import SAFE, lowest_bound

Kind = Literal["gaussian", "rician", "signal-dependent"]

MOST_PATCHES = 8192  # Budget: a 512x512 slice then takes a few hundredths of a second.

_SIGNAL_DEPENDENT = 1.4  # Derived: √2, the sigma of photon noise at twice the signal.
_SHARE_BY_GRAIN = 0.035  # Tuned: times the grain's area, the flat share of tissue that is half trusted.
_FEW = 12  # Tuned: among fewer independent patches, no flat one is to be expected.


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
        if any(limit.rician for limit in self.limits):
            return "rician"
        darker, brighter = map(np.median, np.array_split(self.sigma_field.sigmas, 2))
        return "signal-dependent" if brighter > _SIGNAL_DEPENDENT * darker else "gaussian"


def model_noise(source: NoisySlice, most_patches: int = MOST_PATCHES) -> NoiseModel:
    """Model all known pixels of a slice, and give the sigma of its region."""
    down, across = _repeats(source.pixels), _repeats(source.pixels.T)
    if down * across > 1:
        once = (part[::down, ::across] if isinstance(part, np.ndarray) else part for part in source)
        small = model_noise(NoisySlice._make(once), most_patches)
        factors = small.sigma_field.factors.repeat(down, axis=0).repeat(across, axis=1)
        wider = replace(small.sigma_field, factors=factors)
        return replace(small, spectrum=repeated(small.spectrum, down, across), sigma_field=wider)
    patches = sample_patches(source, most_patches)
    model = None if patches is None else _model_patches(patches)
    if model and patches and len(patches) * patches.independence >= _FEW:
        return model
    sigma = haar_sigma(source)
    if model and model.sigma <= sigma:
        return model
    uniform = SigmaField(float(source.pixels.flat[0]) + np.array([0, sigma]), np.full(2, sigma))
    return NoiseModel(sigma, WHITE, uniform, unsure=True, safety_factor=SAFE) if sigma else NoiseModel()


def _repeats(pixels: NDArray) -> int:
    """How often each row occurs: more than once in an image that was enlarged without interpolation."""
    rows = pixels[:, :: pixels.shape[1] // SIDE**2 + 1]
    starts = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1))
    return int(np.diff(starts).min()) if len(starts) > SIDE else 1


def _model_patches(patches: Patches) -> NoiseModel:
    if patches.source.neighbour is not None:
        patches = without_shared_anatomy(patches, patches.source.neighbour)
    tissue, region = patches.in_tissue, patches.source.region
    spectrum, grain = measure_spectrum(patches, tissue)
    flat = find_flat_patches(patches, spectrum, tissue)
    bound = lowest_bound(patches, flat)
    # The coarser the grain, the more anatomy can pass for it, and the more of the tissue has to be flat.
    trust = flat.certainty * float(soft_step(_SHARE_BY_GRAIN * grain**2 / flat.share))
    unsure = trust < 0.5 and (flat.are_enough or not bound.confirmed)
    # A patch holds few grains of more than two pixels, so even the bound says little then.
    safety_factor = trust + (1 - trust) * bound.safety_factor * min(1, 2 / grain) ** 2
    if bound.spectrum is not flat.spectrum:
        flat = replace(find_flat_patches(patches, bound.spectrum, tissue), certainty=0.0)
    limits = find_limits(patches, flat)
    energy, limit_sigma = unclipped_energy(patches, flat, limits, bound.sigma)
    fitted, sigmas = fit_field(patches, replace(flat, energy=energy), bound.sigma)
    inside = tissue if region is None else region[patches.rows, patches.columns]
    sigma = float(np.median(sigmas[next(each for each in (inside & tissue, inside, tissue) if each.any())]))
    if region is not None and inside.any() and find_flat_patches(patches, spectrum, inside).are_enough:
        # Measured directly, for the field is smooth, and misses a step in the noise.
        weights = flat.flatness[inside] + 1e-30
        variance = np.quantile(energy[inside], 0.5, weights=weights, method="inverted_cdf")
        sigma = float(np.sqrt(variance)) * patches.scale.span
    return NoiseModel(sigma, flat.spectrum, fitted, limits, limit_sigma, unsure, safety_factor)
