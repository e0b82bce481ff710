"""The steps of denoising a series, in order. Volumes are worked on in float32, scaled to equal noise."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...engine.frames import Frame
from ...engine.monitor import Report, checkpoint, share
from ...engine.padding import padding_limit
from ...engine.threads import parallel_map
from ...engine.unit_scale import UnitScale
from ...noise.blank_areas import blank_areas
from ...noise.clipping import ValueLimit
from ...noise.given_sigma import given_sigma
from ...noise.patch_sampling import is_bright
from ...noise.variance_map import local_levels, mean_spectrum, modelled_variance, squeezed
from ...noise.volume_noise import VolumeNoise, evenly_spaced, model_volume_noise
from ..denoising.auto_denoise import denoise_frame
from ..denoising.faint_detail import FOR_SERIES, faint_detail
from ..denoising.noise_floor_bias import biasing_limits, remove_bias
from ..denoising.slab_denoising import FEWEST_IMPULSES, DenoiseSettings
from .activation_recovery import recover
from .component_filtering import expected_errors, filter_components, sparing_weak_signal
from .local_pca import MOST_COMPONENTS, prune
from .principal_components import principal_axes, rotate
from .series_noise import (
    SeriesNoise,
    before_floor,
    ceiling_for,
    measure_noise,
    quiet_components,
    relative_sigmas,
)

_SURVEYED_SLICES = 3  # Of each volume.
_FEWEST_VOXELS = 4  # For each volume. With fewer, chance would set the components.
# Repeats that differ by less than this share of one volume's noise have it in common: surely, and probably.
_COPIES, _SHARED = 0.005, 0.35
# A volume's expected error among the others, over that by itself; and how far it is then filtered by itself.
_ERROR_RATIOS, _SHARES_ALONE = (0.8, 0.9, 1.3), (0.0, 0.5, 1.0)
_WARY_RATIOS = 0.7, 0.8, 0.92  # Where the repeats tell nothing new of the noise, which is half their worth.
_MOST_LEVELS = 6  # Volumes that show how far a floor squeezes the noise.


def denoise_series_frame(settings: DenoiseSettings, frame: Frame) -> Report:
    frame.out[...] = frame.image
    volumes = {number: frame.volume(number) for number in range(len(frame.image))}
    volumes = {number: each for number, each in volumes.items() if each.known is None or each.known.any()}
    with share(0.03):
        surveys = dict(zip(volumes, parallel_map(_glance, list(volumes.values())), strict=True))
    sigmas = {
        number: _own_sigma(settings.sigma, volumes[number], survey) for number, survey in surveys.items()
    }
    members = [n for n, survey in surveys.items() if sigmas[n] and survey.impulse_density <= FEWEST_IMPULSES]
    alone, reports = dict.fromkeys(volumes, 1.0), []
    if settings.strength and len(members) > 1:
        own = np.array([sigmas[number] for number in members])
        together = _JointDenoiser([volumes[n] for n in members], [surveys[n] for n in members], own, settings)
        with share(0.9 * len(members) / len(volumes)):
            if outcome := together.run():
                alone |= zip(members, outcome[0], strict=True)
                reports.append(outcome[1])
    alone = {number: weight for number, weight in alone.items() if weight}
    for done, (number, weight) in enumerate(alone.items()):
        with share(1 / (len(alone) - done)):
            reports.append(_blend_in_alone(settings, volumes[number], weight))
    with share(1):
        return reports[0] | {"alone": tuple(number for number, weight in alone.items() if weight > 0.5)}


def _in_full(volume: Frame) -> Frame:
    """A volume outside the region still tells of the others."""
    return volume if volume.valid is None or volume.valid.any() else replace(volume, valid=volume.known)


def _glance(volume: Frame) -> VolumeNoise:
    return model_volume_noise(_in_full(volume), rough=True, most_slices=_SURVEYED_SLICES)


def _own_sigma(sigma: float | None, volume: Frame, survey: VolumeNoise) -> float:
    given = given_sigma(sigma, _in_full(volume))
    return given.typical if given else survey.sigma


def _blend_in_alone(settings: DenoiseSettings, volume: Frame, weight: float) -> Report:
    own = replace(_in_full(volume), out=np.empty_like(volume.out))
    report = denoise_frame(settings, own)
    mixed = own.out if weight == 1 else weight * own.out.astype(float) + (1 - weight) * volume.out
    volume.out[...] = mixed if weight == 1 or volume.out.dtype.kind == "f" else np.rint(mixed)
    return report


def _filter(
    components: NDArray,
    variances: NDArray,
    noise: SeriesNoise,
    settings: DenoiseSettings,
    live: NDArray,
    tissue: NDArray,
) -> None:
    source, strength = components.copy(), settings.strength
    factors = (
        sparing_weak_signal(source, variances, tissue) if settings.keep_faint else np.ones(len(variances))
    )
    with share(0.85):
        filter_components(components, source, variances, noise, strength * factors)
    with share(0.9):
        prune(
            components[:MOST_COMPONENTS],
            source[:MOST_COMPONENTS],
            noise.variance * min(strength, 1) ** 2,
            live,
        )
    recover(components, source, noise.variance, tissue)


class _JointDenoiser:
    def __init__(
        self, volumes: list[Frame], surveys: list[VolumeNoise], own: NDArray, settings: DenoiseSettings
    ) -> None:
        self.volumes, self.surveys, self.own, self.settings = volumes, surveys, own, settings
        self.scale = UnitScale(np.array([(volume.image.min(), volume.image.max()) for volume in volumes]))
        self.typical = _in_full(volumes[np.argsort(own)[(len(own) - 1) // 2]])
        self.given = given_sigma(settings.sigma, self.typical)
        self.padding = padding_limit(self.typical.whole)
        self.factors = np.ones(len(own), np.float32)  # Each volume's noise over the usual.

    @cached_property
    def survey(self) -> VolumeNoise:
        return model_volume_noise(self.typical, every_slice=True)

    def run(self) -> tuple[list[float], Report] | None:
        """Fill the outputs. Returns how far each volume is better filtered by itself; None if all are."""
        work = np.empty((len(self.volumes), *self.typical.image.shape), np.float32)
        for number in range(len(work)):
            work[number] = self._scaled(number)
        level, live = work.mean(axis=0), self._live()
        if np.count_nonzero(live) < _FEWEST_VOXELS * len(work):
            return None
        tissue = live & is_bright(local_levels(level))
        tissue = tissue if tissue.any() else live
        factors = self.own / self.given.typical if self.given else relative_sigmas(work, tissue, self.own)
        self.factors = factors.astype(np.float32)
        work /= self.factors[:, None, None, None]
        axes, variances = principal_axes(work, live)
        rotate(work, axes)
        with share(0.02):
            bound = self._noise_of_one()
        quiet, ceiling = quiet_components(variances), ceiling_for(variances, int(live.sum()))
        noise = measure_noise([work[at] for at in quiet], live, tissue, bound, ceiling)
        least = _SHARED if ceiling == 1 and not self.survey.unsure else _COPIES
        if np.median((noise.variance / bound.variance)[tissue]) < least:
            return None
        if self.given:
            noise = replace(noise, variance=bound.variance)
        ratios = _ERROR_RATIOS if ceiling > 1 else _WARY_RATIOS
        alone = np.interp(self._error_ratios(work, axes, noise, tissue), ratios, _SHARES_ALONE).tolist()
        if min(alone) == 1:
            return None
        _filter(work, variances / noise.variance[live].mean(), noise, self.settings, live, tissue)
        rotate(work, axes.T)
        work *= self.factors[:, None, None, None]
        return alone, self._finish(work, noise, tissue)

    def _scaled(self, number: int, planes: int | slice = slice(None)) -> NDArray:
        checkpoint()
        return self.scale.of(self.volumes[number].image[planes]) / self.factors[number]

    def _live(self) -> NDArray:
        """The voxels that have noise."""
        live = ~np.array([blank_areas(plane, self.padding) for plane in self.typical.image])
        known = [volume.known for volume in self.volumes if volume.known is not None]
        return live & np.logical_and.reduce(known) if known else live

    def _noise_of_one(self) -> SeriesNoise:
        models, levels = self.survey.models, local_levels(self.scale.of(self.typical.image))
        if self.given:
            variance = self.given.variance(self.scale)
        else:
            variance = modelled_variance(models, levels, self.scale)
        return SeriesNoise(squeezed(variance, models, levels, self.scale), mean_spectrum(models))

    def _error_ratios(self, work: NDArray, axes: NDArray, noise: SeriesNoise, tissue: NDArray) -> NDArray:
        """A volume that has moved, or shows something else, would get the edges of the others."""
        together = axes.T**2 @ expected_errors(lambda number, z: work[number, z], len(work), noise, tissue)
        apart = expected_errors(self._scaled, len(work), noise, tissue)
        return together / np.maximum(apart, 1e-300)

    def _floor(self) -> ValueLimit | None:
        """Not every volume has the air that shows a Rician one."""
        limits = biasing_limits([model for survey in self.surveys for model in survey.models])
        return next((limit for found in limits for limit in found if limit.rician), None)

    def _finish(self, work: NDArray, noise: SeriesNoise, tissue: NDArray) -> Report:
        variance, floor, lowest = noise.variance, self._floor(), self.scale.low
        strength, distance = self.settings.strength, self.settings.slice_distance
        if floor and self.given:
            variance = self.given.variance(self.scale)
        elif floor:
            some = evenly_spaced(np.arange(len(work)), _MOST_LEVELS)
            heights = [(work[at] - self.scale.of(floor.value)) / self.factors[at] for at in some]
            variance = before_floor(variance, heights, floor)
        for values, volume, factor in zip(work, self.volumes, self.factors, strict=True):
            residual = self.scale.of(volume.image) - values
            if floor:
                remove_bias(
                    values, variance * factor**2, [(floor,)] * len(values), self.scale, min(strength, 1)
                )
                lowest = min(lowest, floor.value)
            if self.settings.keep_faint:
                spectra = [noise.spectrum] * len(values)
                values += faint_detail(
                    residual, spectra, strength, distance if len(values) > 1 else None, FOR_SERIES
                )
            with share(0):
                self.scale.store(np.clip(values, self.scale.of(lowest), 1), volume.out)
            for plane, out in zip(volume.image, volume.out, strict=True):
                np.copyto(out, plane, where=blank_areas(plane, self.padding))
        kind = "rician" if floor else self.survey.kind
        return {
            "noise": f"correlated {kind}" if np.ptp(noise.spectrum) else kind,
            "sigma": float(np.sqrt(np.median(variance[tissue])) * self.scale.span),
            "impulse_density": 0.0,
            "unsure": False,
            "steps": ("principal components", "bias removal") if floor else ("principal components",),
        }
