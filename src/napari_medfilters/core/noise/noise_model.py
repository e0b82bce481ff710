"""The one model of noise: impulses, and for each slice a spectrum, a field of sigma, and limits.

Every blind measurement is noise plus some anatomy, and so an upper bound. Where tissue has many flat patches,
they give the estimate. Elsewhere the lowest upper bound is taken. See docs/methods.md.

References
----------
Colom and Buades (2013), Analysis and extension of the Ponomarenko et al. method, estimating a noise curve
from a single image. doi:10.5201/ipol.2013.45. It covers white noise; the spectrum and the map are ours.
"""

import statistics
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import part_of
from ..engine.frames import Frame
from ..engine.monitor import share
from ..engine.sampling import evenly_spaced
from ..engine.threads import parallel_map
from .clipping import ValueLimit, find_limits, unclipped_energy
from .impulse_density import BLOCK_PIXELS, MOST_BLOCKS, Impulse, find_impulses, total_density
from .patch_sampling import SIDE, NoisySlice, Patches, air_direction, sample_patches
from .patch_spectrum import (
    WHITE,
    FlatPatches,
    find_flat_patches,
    measure_spectrum,
    repeated,
    soft_step,
    without_shared_anatomy,
)
from .sigma_field import SigmaField, fit_field
from .upper_bounds import SAFE, haar_sigma, lowest_bound

Kind = Literal["gaussian", "rician", "signal-dependent"]

SURROUNDINGS = 48  # Budget: pixels around a region that help to model its noise.
MOST_SLICES = 16  # Budget.

_MOST_PATCHES = 8192  # Budget: a 512x512 slice then takes a few hundredths of a second.
_ROUGH = 8  # Budget: how many times fewer samples a rough model takes.
_FEWEST_TO_COUNT = 1024  # Budget: in a smaller region, impulses are counted in its surroundings too.
_CHANCE_IMPULSES = 5  # Tuned: so many pixels may share an extreme value by chance.
_SIGNAL_DEPENDENT = 1.4  # Derived: √2, the sigma of photon noise at twice the signal.
_SHARE_BY_GRAIN = 0.035  # Tuned: times the grain's area, the flat share of tissue that is half trusted.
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


@dataclass(frozen=True)
class VolumeNoise:
    """The noise of a slice or volume: its impulses, a model for each slice, and what is typical of them."""

    impulses: tuple[Impulse, ...]
    models: list[NoiseModel]
    measured: list[NoiseModel]  # Those of the slices that have noise, and a part in the region.

    @property
    def impulse_density(self) -> float:
        return total_density(self.impulses)

    @property
    def sigma(self) -> float:
        if not self.measured:
            return 0.0
        return float(np.median([model.sigma for model in self.measured]))

    @property
    def kind(self) -> Kind:
        if not self.measured:
            return "gaussian"
        return statistics.mode(model.kind for model in self.measured)

    @property
    def correlated(self) -> bool:
        return 2 * sum(model.correlated for model in self.measured) > len(self.measured)

    @property
    def unsure(self) -> bool:
        return 2 * sum(model.unsure for model in self.measured) > len(self.measured)


def model_volume_noise(
    frame: Frame, every_slice: bool = False, rough: bool = False, most_slices: int = MOST_SLICES
) -> VolumeNoise:
    """Model a few evenly spaced slices, or `every_slice`. A `rough` model takes fewer samples."""
    fewer = _ROUGH if rough else 1
    most_blocks = MOST_BLOCKS // fewer
    impulses = _beyond_chance(frame_impulses(frame, most_blocks), frame, most_blocks)
    in_region = frame.valid_planes
    planes = np.arange(len(frame.image)) if every_slice else evenly_spaced(in_region, most_slices)
    direction = air_direction(frame.whole)
    compares_slices = frame.ndim > 2 and len(frame.image) > 1 and not total_density(impulses)

    def model_plane(z: int) -> NoiseModel:
        beside = z - 1 if z > 0 else 1
        source = NoisySlice(
            pixels=frame.image[z],
            known=part_of(frame.known, z),
            region=part_of(frame.valid, z) if frame.has_region else None,
            neighbour=frame.image[beside] if compares_slices else None,
            impulses=impulses,
            direction=direction,
        )
        return _model_slice(source, _MOST_PATCHES // fewer)

    with share(0.08):
        models = parallel_map(model_plane, planes.tolist())
    measured = [model for z, model in zip(planes, models, strict=True) if z in in_region and model.sigma]
    return VolumeNoise(impulses, models, measured)


def frame_impulses(frame: Frame, most_blocks: int = MOST_BLOCKS) -> tuple[Impulse, Impulse]:
    counted = frame.valid
    if counted is not None and np.count_nonzero(counted) < _FEWEST_TO_COUNT:
        counted = frame.known
    return find_impulses(frame.image, counted, most_blocks)


def _beyond_chance(impulses: tuple[Impulse, ...], frame: Frame, most_blocks: int) -> tuple[Impulse, ...]:
    """The impulses, with density 0 if they are hardly more than any image's brightest and darkest pixel."""
    pixels = frame.image.size if frame.valid is None else np.count_nonzero(frame.valid)
    if total_density(impulses) * min(pixels, most_blocks * BLOCK_PIXELS) > _CHANCE_IMPULSES:
        return impulses
    return tuple(replace(impulse, density=0.0) for impulse in impulses)


def _model_slice(source: NoisySlice, most_patches: int) -> NoiseModel:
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
            return model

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


def _model_enlarged(source: NoisySlice, down: int, across: int, most_patches: int) -> NoiseModel:
    """Model the slice without its repeated rows and columns, and enlarge that model."""
    once = np.s_[::down, ::across]
    original = source._replace(
        pixels=source.pixels[once],
        known=part_of(source.known, once),
        region=part_of(source.region, once),
        neighbour=part_of(source.neighbour, once),
    )
    small = _model_slice(original, most_patches)
    factors = small.sigma_field.factors.repeat(down, axis=0).repeat(across, axis=1)
    return replace(
        small,
        spectrum=repeated(small.spectrum, down, across),
        sigma_field=replace(small.sigma_field, factors=factors),
    )


def _model_patches(patches: Patches) -> NoiseModel:
    if patches.source.neighbour is not None:
        patches = without_shared_anatomy(patches, patches.source.neighbour)
    tissue = patches.in_tissue
    spectrum, grain = measure_spectrum(patches, tissue)
    flat = find_flat_patches(patches, spectrum, tissue)
    bound = lowest_bound(patches, flat)

    # The coarser the grain, the more anatomy can pass for it, and the more of the tissue has to be flat.
    trust = flat.certainty * float(soft_step(_SHARE_BY_GRAIN * grain**2 / flat.share))
    unsure = trust < 0.5 and (flat.are_enough or not bound.confirmed)
    # A patch holds few grains of more than two pixels, so even the bound says little then.
    safety_factor = trust + (1 - trust) * bound.safety_factor * min(1, 2 / grain) ** 2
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
