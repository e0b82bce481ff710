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
from .flat_patches import FlatPatches, certainty_of, find_flat_patches, soft_step
from .haar_sigma import haar_sigma
from .impulse_density import Impulse
from .patch_sampling import Patches, row_repeats, sample_patches
from .patch_spectrum import WHITE, repeated
from .sigma_field import SigmaField, fit_field
from .spectrum_estimation import measure_spectrum, without_shared_anatomy
from .upper_bounds import SAFE, lowest_bound

Kind = Literal["gaussian", "rician", "signal-dependent"]

MOST_PATCHES = 8192  # Budget: a 512x512 slice then takes a few hundredths of a second.

_SIGNAL_DEPENDENT = 1.4  # Derived: √2, the sigma of photon noise at twice the signal.
_SHARE_BY_GRAIN = 0.04  # Tuned: times the grain's area, the flat share of tissue that is half trusted.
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
        darker, brighter = np.array_split(self.sigma_field.sigmas, 2)
        return "signal-dependent" if brighter.mean() > _SIGNAL_DEPENDENT * darker[0] else "gaussian"


def model_noise(
    plane: NDArray,
    known: NDArray | None,
    region: NDArray | None,
    impulses: tuple[Impulse, ...],
    direction: int,
    most_patches: int = MOST_PATCHES,
    neighbour: NDArray | None = None,
) -> NoiseModel:
    """Model all `known` pixels of a slice, and give the sigma of `region`. None stands for everywhere.

    `direction` is 1 if air is dark, and -1 if it is bright. `neighbour` is the next slice of a volume.
    """
    down, across = row_repeats(plane), row_repeats(plane.T)
    if down * across > 1:
        known, region, neighbour = (
            a if a is None else a[::down, ::across] for a in (known, region, neighbour)
        )
        model = model_noise(
            plane[::down, ::across], known, region, impulses, direction, most_patches, neighbour
        )
        spectrum, sigma_field = (
            repeated(model.spectrum, down, across),
            model.sigma_field.repeated(down, across),
        )
        return replace(model, spectrum=spectrum, sigma_field=sigma_field)
    patches = sample_patches(plane, known, impulses, direction, most_patches)
    if patches is None:
        return _uniform_white_model(haar_sigma(plane, known, impulses, direction), float(plane.flat[0]))
    if neighbour is not None:
        patches = without_shared_anatomy(patches, neighbour)
    spectrum, grain = measure_spectrum(patches, patches.in_tissue)
    flat = find_flat_patches(patches, spectrum)
    # The coarser the grain, the more anatomy can pass for it, and the more of the tissue has to be flat.
    flat_share = flat.flatness[patches.in_tissue].mean() / patches.independence
    trust = flat.certainty * float(soft_step(_SHARE_BY_GRAIN * grain**2 / (flat_share + 1e-30)))
    bound = lowest_bound(patches, flat, impulses)
    if (
        len(patches) * patches.independence < _FEW
        and (sigma := haar_sigma(plane, known, impulses, direction)) < bound.sigma
    ):
        return _uniform_white_model(sigma, patches.scale.low)
    if bound.spectrum is not flat.spectrum:
        flat = replace(find_flat_patches(patches, bound.spectrum), certainty=0.0)
    limits = find_limits(patches, flat, impulses)
    energy, limit_sigma = unclipped_energy(patches, flat, limits, bound.sigma)
    flat = replace(flat, energy=energy)
    fitted = fit_field(patches, flat, bound.sigma, plane.shape)
    # A patch holds few grains of more than two pixels, so even the bound says little then.
    safety_factor = trust + (1 - trust) * bound.safety_factor * min(1, 2 / grain) ** 2
    unsure = trust < 0.5 and (flat.are_enough or not bound.confirmed)
    sigma = _typical_sigma(fitted, patches, flat, region)
    return NoiseModel(sigma, flat.spectrum, fitted, limits, limit_sigma, unsure, safety_factor)


def _uniform_white_model(sigma: float, level: float) -> NoiseModel:
    return (
        NoiseModel(sigma, WHITE, SigmaField.uniform(sigma, level), unsure=True, safety_factor=SAFE)
        if sigma
        else NoiseModel()
    )


def _typical_sigma(fitted: SigmaField, patches: Patches, flat: FlatPatches, region: NDArray | None) -> float:
    """The median sigma of tissue, or of a region. A region with enough flat patches is measured directly."""
    sigmas = fitted.at(patches)
    inside = None if region is None else region[patches.rows, patches.columns]
    if inside is None or not inside.any():
        return float(np.median(sigmas[patches.in_tissue]))
    flatness = flat.flatness[inside]
    if flat.are_enough and certainty_of(flatness, patches.independence) > 0.5:
        variance = np.quantile(flat.energy[inside], 0.5, weights=flatness, method="inverted_cdf")
        return float(np.sqrt(variance) * patches.scale.span)
    tissue = inside & patches.in_tissue
    return float(np.median(sigmas[tissue if tissue.any() else inside]))
