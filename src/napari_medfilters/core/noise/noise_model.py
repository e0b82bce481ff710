"""The model of one slice's noise: a spectrum, a field of sigma, and limits.

Every blind measurement is noise plus some anatomy, and so an upper bound. Where tissue has many flat patches,
they give the estimate. Elsewhere the lowest upper bound is taken. See docs/methods.md.

References
----------
Colom and Buades (2013), Analysis and extension of the Ponomarenko et al. method, estimating a noise curve
from a single image. doi:10.5201/ipol.2013.45. It covers white noise; the spectrum and the map are ours.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .block_seams import seam_sigma
from .clipping import ValueLimit, find_limits, unclipped_energy
from .noise_floor import find_floor
from .patch_sampling import SIDE, NoisySlice, Patches, sample_patches
from .patch_spectrum import (
    WHITE,
    FlatPatches,
    find_flat_patches,
    grain_size,
    measure_spectrum,
    repeated,
    soft_step,
    with_coarse_power,
    without_shared_anatomy,
)
from .sigma_field import SigmaField, fit_field
from .upper_bounds import SAFE, haar_sigma, lowest_bound

Kind = Literal["gaussian", "rician", "signal-dependent"]


_SIGNAL_DEPENDENT = 1.4  # Derived: √2, the sigma of photon noise at twice the signal.
_SHARE_BY_GRAIN = 0.035  # Tuned: times the grain's area, the flat share of tissue that is half trusted.
_COARSEST_GRAIN = 2.4  # Tuned: in pixels. A patch misses much of any coarser noise.
_MOST_BLOCK_NOISE = 4  # Tuned: times the sigma of the patches. Stronger seams belong to a drawn pattern.
_FEW = 12  # Tuned: among fewer independent patches, no flat one is to be expected.


@dataclass(frozen=True)
class NoiseModel:
    """One slice's noise. Sigmas are in the image's units, and are those before the noise met any limit."""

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


def model_slice(source: NoisySlice, most_patches: int) -> NoiseModel:
    """Model all known pixels of a slice, and give the sigma of its region."""
    down = _repeats(source.pixels)
    across = _repeats(source.pixels.T)
    if down > 1 or across > 1:
        return _model_enlarged(source, down, across, most_patches)

    model = None
    patches = sample_patches(source, most_patches)
    if patches is not None:
        model = _model_patches(patches)
        if len(patches) * patches.independence >= _FEW:
            if grain_size(model.spectrum) > _COARSEST_GRAIN:
                return _with_coarse_noise(model, source, most_patches)
            return _with_block_noise(model, source)

    sigma = haar_sigma(source)
    if model is not None and model.sigma <= sigma:
        return model
    if sigma == 0:
        return NoiseModel()
    any_level = float(source.pixels.flat[0])
    uniform = SigmaField(levels=any_level + np.array([0, sigma]), sigmas=np.full(2, sigma))
    return NoiseModel(sigma, WHITE, uniform, unsure=True, safety_factor=SAFE)


def _repeats(pixels: NDArray) -> int:
    """How often each row occurs: more than once in an image that was enlarged without interpolation."""
    rows = pixels[:, :: pixels.shape[1] // SIDE**2 + 1]
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1))
    if len(changes) <= SIDE:
        return 1
    return int(np.diff(changes).min())


def _with_coarse_noise(model: NoiseModel, source: NoisySlice, most_patches: int) -> NoiseModel:
    """Add the noise that is too coarse for a patch. Every other pixel has the same sigma in a finer grain."""
    thinned = model_slice(source.thinned(2, 2), most_patches)
    if thinned.unsure or thinned.sigma <= model.sigma:
        return model
    ratio = thinned.sigma / model.sigma
    spectrum = with_coarse_power(model.spectrum, ratio**2 - 1)
    return replace(thinned, spectrum=spectrum, sigma_field=model.sigma_field.scaled(ratio))


def _with_block_noise(model: NoiseModel, source: NoisySlice) -> NoiseModel:
    """Raise sigma to what the seams of a JPEG's blocks show. Its noise is too uneven for patches to tell."""
    ratio = seam_sigma(source.pixels) / model.sigma
    if not 1 < ratio < _MOST_BLOCK_NOISE:
        return model
    sigma_field = model.sigma_field.scaled(ratio)
    return replace(model, sigma=ratio * model.sigma, sigma_field=sigma_field, unsure=False, safety_factor=1)


def _model_enlarged(source: NoisySlice, down: int, across: int, most_patches: int) -> NoiseModel:
    """Model the slice without its repeated rows and columns, and enlarge that model."""
    small = model_slice(source.thinned(down, across), most_patches)
    factors = small.sigma_field.factors.repeat(down, axis=0).repeat(across, axis=1)
    return replace(
        small,
        spectrum=repeated(small.spectrum, down, across),
        sigma_field=replace(small.sigma_field, factors=factors),
    )


def _model_patches(patches: Patches) -> NoiseModel:
    floor = find_floor(patches)
    if floor.is_below.any():
        patches = patches.only(~floor.is_below)
    if patches.source.neighbour is not None:
        patches = without_shared_anatomy(patches, patches.source.neighbour)
    tissue = patches.in_tissue
    spectrum, grain = measure_spectrum(patches, tissue)
    flat = find_flat_patches(patches, spectrum, tissue)
    bound = lowest_bound(patches, flat, floor)

    # The coarser the grain, the more anatomy can pass for it, and the more of the tissue has to be flat.
    trust = flat.certainty * float(soft_step(_SHARE_BY_GRAIN * grain**2 / flat.share))
    unsure = trust < 0.5 and (flat.are_enough or not bound.confirmed) and not bound.on_floor
    # A patch holds few grains of more than two pixels, so even the bound says little then.
    safety_factor = trust + (1 - trust) * bound.safety_factor * min(1, 2 / grain) ** 2
    safety_factor = max(safety_factor, bound.floor_safety)
    if bound.spectrum is not flat.spectrum:  # It comes from the air.
        flat = replace(find_flat_patches(patches, bound.spectrum, tissue), certainty=0.0)

    limits = find_limits(patches, flat)
    energy, limit_sigma = unclipped_energy(patches, flat, limits, bound.sigma)
    flat = replace(flat, energy=energy)
    sigma_field, patch_sigmas = fit_field(patches, flat, bound.sigma)
    return NoiseModel(
        sigma=_typical_sigma(patches, patch_sigmas, flat, spectrum),
        spectrum=flat.spectrum,
        sigma_field=sigma_field,
        limits=limits,
        limit_sigma=limit_sigma,
        unsure=unsure,
        safety_factor=safety_factor,
    )


def _typical_sigma(patches: Patches, sigmas: NDArray, flat: FlatPatches, tissue_spectrum: NDArray) -> float:
    """That of the tissue, or of the region if it holds any patch. `sigmas` are the field's at the patches."""
    among = patches.in_tissue
    if patches.source.region is not None:
        inside = patches.source.region[patches.rows, patches.columns]
        if inside.any() and find_flat_patches(patches, tissue_spectrum, inside).are_enough:
            # Measured directly, for the field is smooth, and misses a step in the noise.
            weights = flat.flatness[inside] + 1e-30
            variance = np.quantile(flat.energy[inside], 0.5, weights=weights, method="inverted_cdf")
            return float(np.sqrt(variance)) * patches.scale.span
        if (inside & among).any():
            among = inside & among
        elif inside.any():
            among = inside
    return float(np.median(sigmas[among]))
