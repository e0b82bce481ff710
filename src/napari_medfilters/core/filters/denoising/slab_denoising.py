"""Denoise a frame a slab at a time, so that a large volume needs little more than its output."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...engine.frames import Frame
from ...engine.monitor import checkpoint, share
from ...engine.padding import blank_areas, padding_limit
from ...engine.sampling import evenly_spaced
from ...engine.threads import parallel_map
from ...engine.value_ranges import UnitScale
from ...noise.impulse_density import impulse_pixels
from ...noise.noise_model import VolumeNoise
from ...noise.variance_map import GivenSigma, local_levels, modelled_variance, observed_variance
from .faint_detail import faint_detail
from .grouping_methods import BLOCKS_3D
from .impulse_repair import repair
from .noise_floor_bias import biasing_limits, remove_bias
from .shrinkage_stages import Effort, remove_noise

FEWEST_IMPULSES = 0.0002

_MARGIN = 3  # Slices that a slab reads beyond its own.
_THINNEST, _THICKEST = 16, 64
_SLABS = 4  # Between those depths, a volume is cut into this many.
_SMALL_VOLUME = 1 << 21  # Voxels. Up to here, one slab takes too little memory to matter.
_COMPARED_SLICES = 8
_THIN_ENOUGH = 4  # The roughness across slices up to which they help to repair each other.


def cut_slabs(shape: tuple[int, ...]) -> list[slice]:
    depth = shape[0]
    thickness = depth if math.prod(shape) <= _SMALL_VOLUME else min(max(depth / _SLABS, _THINNEST), _THICKEST)
    count = max(1, round(depth / thickness))
    return [slice(depth * number // count, depth * (number + 1) // count) for number in range(count)]


def with_margin(slab: slice) -> slice:
    return slice(max(0, slab.start - _MARGIN), slab.stop + _MARGIN)


def _roughness_across(values: NDArray, usable: NDArray) -> float:
    """The mean squared step from slice to slice, over that from row to row."""
    starts = evenly_spaced(np.arange(len(values) - 1), _COMPARED_SLICES)
    here, known = values[starts], usable[starts]
    across = (values[starts + 1] - here)[known & usable[starts + 1]]
    within = (here[:, 1:] - here[:, :-1])[known[:, 1:] & known[:, :-1]]
    if not across.size or not within.any():
        return np.inf
    return float(np.mean(across**2) / np.mean(within**2))


@dataclass(frozen=True)
class DenoiseSettings:
    """The options of `denoise` and `denoise_series`, as a frame needs them."""

    strength: float
    sigma: float | None = None
    quick: bool = False
    keep_faint: bool = False
    slice_distance: float = 1.0  # In pixels.

    @property
    def effort(self) -> Effort:
        return "quick" if self.quick else "at detail" if self.keep_faint else "everywhere"


@dataclass(frozen=True)
class SlabDenoiser:
    frame: Frame
    scale: UnitScale
    noise: VolumeNoise
    given: GivenSigma | None
    settings: DenoiseSettings

    @property
    def sigma(self) -> float:
        return self.given.typical if self.given else self.noise.sigma

    @property
    def has_impulses(self) -> bool:
        return self.noise.impulse_density > FEWEST_IMPULSES

    def run(self) -> tuple[str, ...]:
        """Fill the frame's output. Returns the steps that were taken."""
        if not (self.settings.strength and self.scale.span and (self.sigma or self.has_impulses)):
            self.frame.out[...] = self.frame.image
            return ()
        slabs, steps = cut_slabs(self.frame.image.shape), []
        for done, slab in enumerate(slabs):
            with share(1 / (len(slabs) - done)):
                steps += self._filter_slab(slab)
        return tuple(dict.fromkeys(steps))

    def _filter_slab(self, own: slice) -> list[str]:
        planes, strength, quick = with_margin(own), self.settings.strength, self.settings.quick
        raw = self.frame.image[planes]
        values, steps, lowest = self.scale.of(raw), [], self.scale.low
        if self.has_impulses:
            with share(0.5 if self.sigma else 1):
                values = self._repaired(raw, values)
            steps.append("impulse repair")
        if self.sigma:
            models, levels = self.noise.models[planes], local_levels(values)
            if self.given:
                variance = self.given.variance(self.scale, planes)
            else:
                variance = modelled_variance(models, levels, self.scale)
            observed = observed_variance(variance, models, levels, self.scale)
            del levels
            with share(0.97):
                result, method = remove_noise(values, observed, models, strength, self.settings.effort)
            del observed
            steps.append(method.quick_name if quick else method.name)
            residual, values = np.subtract(values, result, out=values), result
            if any(limits := biasing_limits(self.noise.models)[planes]):
                remove_bias(values, variance, limits, self.scale, min(strength, 1))
                steps.append("bias removal")
                lowest = min(lowest, *(limit.value for found in limits for limit in found))
            if self.settings.keep_faint:  # Last, because the bias correction would amplify its noise.
                distance = self.settings.slice_distance if method is BLOCKS_3D else None
                values += faint_detail(residual, [model.spectrum for model in models], strength, distance)
        padding = padding_limit(self.frame.whole)
        for z in range(own.start, own.stop):
            self._store(z, values[z - planes.start], lowest, padding)
        return steps

    def _repaired(self, raw: NDArray, values: NDArray) -> NDArray:
        impulses, refine = self.noise.impulses, not self.settings.quick

        def repair_planes(planes: NDArray) -> NDArray:
            return repair(planes, 3 if len(planes) > 1 else 2, self.scale, impulses, refine=refine)[0]

        if len(raw) > 1 and _roughness_across(values, ~impulse_pixels(raw, impulses)) < _THIN_ENOUGH:
            return repair_planes(raw)
        return np.concatenate(parallel_map(repair_planes, list(raw[:, None])))

    def _store(self, z: int, plane: NDArray, lowest: float, padding: float | None) -> None:
        checkpoint()
        image, out = self.frame.image[z], self.frame.out[z]
        with share(0):
            self.scale.store(np.clip(plane, self.scale.of(lowest), 1)[None], out[None])
        np.copyto(out, image, where=blank_areas(image, padding))
