"""A series with its noise measured: scaled to equal noise, and rotated to its principal components."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...engine.frames import Frame
from ...engine.monitor import checkpoint, share
from ...engine.padding import blank_areas, padding_limit
from ...engine.sampling import evenly_spaced
from ...engine.threads import parallel_map
from ...engine.value_ranges import UnitScale
from ...noise.clipping import ValueLimit
from ...noise.estimate import map_noise
from ...noise.noise_model import VolumeNoise, model_volume_noise
from ...noise.patch_sampling import air_direction, is_tissue
from ...noise.variance_map import (
    given_sigma,
    local_levels,
    mean_spectrum,
    modelled_variance,
    observed_variance,
)
from ..denoising.shrinkage_stages import KnownNoise
from ..denoising.slab_denoising import FEWEST_IMPULSES, biasing_limits
from .principal_components import fill_missing, held_out_variances, principal_axes, rotate
from .series_noise import before_floor, measure_noise, quiet_components, relative_sigmas, variance_ceiling

_SAMPLED_SLICES, _SAMPLED_IN_ALL = 3, 24  # Budget: of each volume, and fewer once a series has this many.
_MOST_LEVELS = 6  # Budget: volumes sampled to find how much a Rician floor reduces the variance.
_FEWEST_VOXELS = 4  # Tuned: for each volume. With fewer, chance would set the components.
# Tuned: volumes that differ by less than this share of one volume's noise variance share their noise.
_SURELY_SHARED, _PROBABLY_SHARED = 0.005, 0.35


@dataclass(frozen=True)
class Components:
    values: NDArray  # The strongest first.
    axes: NDArray
    variances: NDArray
    noise: KnownNoise
    live: NDArray  # The voxels that have noise.
    tissue: NDArray
    pure: bool  # Whether the weak components look like noise alone.


def with_valid_pixels(volume: Frame) -> Frame:
    """The volume, without its region if that is empty: it still helps to denoise the others."""
    return volume if volume.valid is None or volume.valid.any() else replace(volume, valid=volume.known)


def known_volumes(frame: Frame) -> dict[int, Frame]:
    volumes = {number: frame.volume(number) for number in range(len(frame.image))}
    return {number: each for number, each in volumes.items() if each.known is None or each.known.any()}


def map_series_noise(frame: Frame) -> None:
    """Fill the frame's output with sigma. A volume that is not a repeat of the others gets its own model."""
    frame.out[...] = 0
    volumes = known_volumes(frame)
    series = MeasuredSeries.of(volumes, None)
    if series and (components := series.components()):
        sigmas = np.sqrt(series.variance_before_floor(components.noise.variance)) * series.scale.span
        for number, factor in zip(series.numbers, series.factors, strict=True):
            volumes.pop(number).out[...] = sigmas * factor * components.live
    for done, volume in enumerate(volumes.values()):
        with share(1 / (len(volumes) - done)):
            map_noise(with_valid_pixels(volume))


class MeasuredSeries:
    """Those volumes of a series that have noise and no impulses."""

    def __init__(
        self, volumes: dict[int, Frame], estimates: list[VolumeNoise], own: NDArray, sigma: float | None
    ) -> None:
        self.numbers, self.volumes, self.estimates, self.own = (
            list(volumes),
            list(volumes.values()),
            estimates,
            own,
        )
        self.scale = UnitScale(
            np.array([(volume.image.min(), volume.image.max()) for volume in self.volumes])
        )
        self.typical = with_valid_pixels(self.volumes[np.argsort(own)[(len(own) - 1) // 2]])
        self.given = given_sigma(sigma, self.typical)
        self.padding = padding_limit(self.typical.whole)
        self.factors = np.ones(len(own), np.float32)  # Each volume's sigma over the median.

    @classmethod
    def of(cls, volumes: dict[int, Frame], sigma: float | None) -> "MeasuredSeries | None":
        """None if there are fewer than two such volumes."""
        slices = min(_SAMPLED_SLICES, math.ceil(_SAMPLED_IN_ALL / len(volumes)))

        def measure(volume: Frame) -> tuple[float, VolumeNoise]:
            estimate = model_volume_noise(with_valid_pixels(volume), rough=True, most_slices=slices)
            given = given_sigma(sigma, with_valid_pixels(volume))
            return given.typical if given else estimate.sigma, estimate

        with share(0.03):
            found = dict(zip(volumes, parallel_map(measure, list(volumes.values())), strict=True))
        found = {
            n: each for n, each in found.items() if each[0] and each[1].impulse_density <= FEWEST_IMPULSES
        }
        if len(found) < 2:
            return None
        own, estimates = zip(*found.values(), strict=True)
        return cls({number: volumes[number] for number in found}, list(estimates), np.array(own), sigma)

    @cached_property
    def typical_noise(self) -> VolumeNoise:
        return model_volume_noise(self.typical, every_slice=True, rough=True)

    @cached_property
    def floor(self) -> ValueLimit | None:
        """The Rician floor found in any volume, because not all have the air that shows it."""
        limits = biasing_limits([model for estimate in self.estimates for model in estimate.models])
        return next((limit for found in limits for limit in found if limit.rician), None)

    def scaled(self, number: int, planes: int | slice = slice(None)) -> NDArray:
        checkpoint()
        return self.scale.of(self.volumes[number].image[planes]) / self.factors[number]

    def components(self) -> Components | None:
        """None if the repeats cannot measure the noise: there are too few voxels, or they share it."""
        work = np.empty((len(self.volumes), *self.typical.image.shape), np.float32)
        for number in range(len(work)):
            work[number] = self.scaled(number)
        live = ~np.array([blank_areas(plane, self.padding) for plane in self.typical.image])
        if self.typical.known is not None:
            known = np.array([volume.known for volume in self.volumes])
            live &= known.mean(axis=0) > 0.5
            fill_missing(work, known, live)
        if np.count_nonzero(live) < _FEWEST_VOXELS * len(work):
            return None
        level = work.mean(axis=0)
        tissue = live & is_tissue(local_levels(level), air_direction(level))
        tissue = tissue if tissue.any() else live
        factors = self.own / self.given.typical if self.given else relative_sigmas(work, tissue, self.own)
        self.factors = factors.astype(np.float32)
        work /= self.factors[:, None, None, None]
        axes, variances = principal_axes(work, live)
        rotate(work, axes)
        with share(0.02):
            bound = self._single_volume_noise()
        quiet, ceiling = quiet_components(variances), variance_ceiling(variances, int(live.sum()))
        gains = np.sqrt(held_out_variances(work, live)[quiet], dtype=np.float32)
        noise = measure_noise(
            [work[at] * gain for at, gain in zip(quiet, gains, strict=True)], live, tissue, bound, ceiling
        )
        least = _PROBABLY_SHARED if ceiling == 1 and not self.typical_noise.unsure else _SURELY_SHARED
        if np.median((noise.variance / bound.variance)[tissue]) < least:
            return None
        noise = replace(noise, variance=bound.variance) if self.given else noise
        return Components(work, axes, variances, noise, live, tissue, ceiling > 1)

    def variance_before_floor(self, observed: NDArray) -> NDArray:
        if not self.floor:
            return observed
        if self.given:
            return self.given.variance(self.scale)
        some, zero = (
            evenly_spaced(np.arange(len(self.volumes)), _MOST_LEVELS),
            self.scale.of(self.floor.value),
        )
        heights = [local_levels(self.scaled(at)) - zero / self.factors[at] for at in some]
        return before_floor(observed, heights, self.floor)

    def _single_volume_noise(self) -> KnownNoise:
        models, levels = self.typical_noise.models, local_levels(self.scale.of(self.typical.image))
        if self.given:
            variance = self.given.variance(self.scale)
        else:
            variance = modelled_variance(models, levels, self.scale, safe=False)
        return KnownNoise(observed_variance(variance, models, levels, self.scale), mean_spectrum(models))
