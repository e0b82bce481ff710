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
from ...noise.variance_map import local_levels, mean_spectrum, modelled_variance, observed_variance
from ...noise.volume_noise import VolumeNoise, evenly_spaced, model_volume_noise
from ..denoising.auto_denoise import denoise_frame
from ..denoising.faint_detail import FOR_SERIES, faint_detail
from ..denoising.noise_floor_bias import biasing_limits, remove_bias
from ..denoising.shrinkage_stages import KnownNoise
from ..denoising.slab_denoising import FEWEST_IMPULSES, DenoiseSettings
from .activation_recovery import recover_activation
from .component_filtering import component_strengths, expected_errors, filter_components
from .local_pca import MOST_COMPONENTS, shrink_local_components
from .principal_components import principal_axes, rotate
from .series_noise import before_floor, measure_noise, quiet_components, relative_sigmas, variance_ceiling

_SAMPLED_SLICES = 3  # Of each volume.
_FEWEST_VOXELS = 4  # For each volume. With fewer, chance would set the components.
# Volumes that differ by less than this share of one volume's noise variance have the same noise in them.
_SURELY_SHARED, _PROBABLY_SHARED = 0.005, 0.35
# A volume's expected error if filtered jointly, over that if alone; and the weight of its result alone.
_ERROR_RATIOS, _SHARES_ALONE = (0.8, 0.9, 1.3), (0.0, 0.5, 1.0)
_CAUTIOUS_RATIOS = 0.7, 0.8, 0.92  # The same, if the repeats cannot improve on one volume's model.
_MOST_LEVELS = 6  # Volumes sampled to find how much a Rician floor reduces the variance.


def denoise_series_frame(settings: DenoiseSettings, frame: Frame) -> Report:
    frame.out[...] = frame.image
    volumes = {number: frame.volume(number) for number in range(len(frame.image))}
    volumes = {number: each for number, each in volumes.items() if each.known is None or each.known.any()}
    with share(0.03):
        estimates = dict(zip(volumes, parallel_map(_rough_noise, list(volumes.values())), strict=True))
    sigmas = {n: _own_sigma(settings.sigma, volumes[n], estimate) for n, estimate in estimates.items()}
    members = [n for n in volumes if sigmas[n] and estimates[n].impulse_density <= FEWEST_IMPULSES]
    alone, reports = dict.fromkeys(volumes, 1.0), []
    if settings.strength and len(members) > 1:
        own = np.array([sigmas[number] for number in members])
        joint = _JointDenoiser([volumes[n] for n in members], [estimates[n] for n in members], own, settings)
        with share(0.9 * len(members) / len(volumes)):
            if outcome := joint.run():
                alone |= zip(members, outcome[0], strict=True)
                reports.append(outcome[1])
    alone = {number: weight for number, weight in alone.items() if weight}
    for done, (number, weight) in enumerate(alone.items()):
        with share(1 / (len(alone) - done)):
            reports.append(_blend_in_alone(settings, volumes[number], weight))
    with share(1):
        return reports[0] | {"alone": tuple(number for number, weight in alone.items() if weight > 0.5)}


def _with_valid_pixels(volume: Frame) -> Frame:
    """The volume, without its region if that is empty: it still helps to denoise the others."""
    return volume if volume.valid is None or volume.valid.any() else replace(volume, valid=volume.known)


def _rough_noise(volume: Frame) -> VolumeNoise:
    return model_volume_noise(_with_valid_pixels(volume), rough=True, most_slices=_SAMPLED_SLICES)


def _own_sigma(sigma: float | None, volume: Frame, estimate: VolumeNoise) -> float:
    given = given_sigma(sigma, _with_valid_pixels(volume))
    return given.typical if given else estimate.sigma


def _blend_in_alone(settings: DenoiseSettings, volume: Frame, weight: float) -> Report:
    own = replace(_with_valid_pixels(volume), out=np.empty_like(volume.out))
    report = denoise_frame(settings, own)
    mixed = own.out if weight == 1 else weight * own.out.astype(float) + (1 - weight) * volume.out
    volume.out[...] = mixed if weight == 1 or volume.out.dtype.kind == "f" else np.rint(mixed)
    return report


class _JointDenoiser:
    def __init__(
        self, volumes: list[Frame], estimates: list[VolumeNoise], own: NDArray, settings: DenoiseSettings
    ) -> None:
        self.volumes, self.estimates, self.own, self.settings = volumes, estimates, own, settings
        self.scale = UnitScale(np.array([(volume.image.min(), volume.image.max()) for volume in volumes]))
        self.typical = _with_valid_pixels(volumes[np.argsort(own)[(len(own) - 1) // 2]])
        self.given = given_sigma(settings.sigma, self.typical)
        self.padding = padding_limit(self.typical.whole)
        self.factors = np.ones(len(own), np.float32)  # Each volume's sigma over the median.

    @cached_property
    def typical_noise(self) -> VolumeNoise:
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
            bound = self._single_volume_noise()
        quiet, ceiling = quiet_components(variances), variance_ceiling(variances, int(live.sum()))
        noise = measure_noise([work[at] for at in quiet], live, tissue, bound, ceiling)
        least = _PROBABLY_SHARED if ceiling == 1 and not self.typical_noise.unsure else _SURELY_SHARED
        if np.median((noise.variance / bound.variance)[tissue]) < least:
            return None
        if self.given:
            noise = replace(noise, variance=bound.variance)
        ratios = _ERROR_RATIOS if ceiling > 1 else _CAUTIOUS_RATIOS
        alone = np.interp(self._error_ratios(work, axes, noise, tissue), ratios, _SHARES_ALONE).tolist()
        if min(alone) == 1:
            return None
        self._filter(work, variances / noise.variance[live].mean(), noise, live, tissue)
        rotate(work, axes.T)
        work *= self.factors[:, None, None, None]
        return alone, self._finish(work, noise, tissue)

    def _filter(
        self, work: NDArray, variances: NDArray, noise: KnownNoise, live: NDArray, tissue: NDArray
    ) -> None:
        """Denoise the components in place: each in space, then together in small blocks."""
        source, strength, keep_faint = work.copy(), self.settings.strength, self.settings.keep_faint
        factors = component_strengths(source, variances, tissue) if keep_faint else np.ones(len(variances))
        with share(0.85):
            filter_components(work, source, variances, noise, strength * factors)
        with share(0.9):
            variance = noise.variance * min(strength, 1) ** 2
            shrink_local_components(work[:MOST_COMPONENTS], source[:MOST_COMPONENTS], variance, live)
        recover_activation(work, source, noise.variance, tissue)

    def _scaled(self, number: int, planes: int | slice = slice(None)) -> NDArray:
        checkpoint()
        return self.scale.of(self.volumes[number].image[planes]) / self.factors[number]

    def _live(self) -> NDArray:
        """The voxels that have noise."""
        live = ~np.array([blank_areas(plane, self.padding) for plane in self.typical.image])
        known = [volume.known for volume in self.volumes if volume.known is not None]
        return live & np.logical_and.reduce(known) if known else live

    def _single_volume_noise(self) -> KnownNoise:
        models, levels = self.typical_noise.models, local_levels(self.scale.of(self.typical.image))
        if self.given:
            variance = self.given.variance(self.scale)
        else:
            variance = modelled_variance(models, levels, self.scale)
        return KnownNoise(observed_variance(variance, models, levels, self.scale), mean_spectrum(models))

    def _error_ratios(self, work: NDArray, axes: NDArray, noise: KnownNoise, tissue: NDArray) -> NDArray:
        """Each volume's expected error, joint over alone. One that has moved would get the others' edges."""
        joint = axes.T**2 @ expected_errors(lambda number, z: work[number, z], len(work), noise, tissue)
        separate = expected_errors(self._scaled, len(work), noise, tissue)
        return joint / np.maximum(separate, 1e-300)

    def _rician_floor(self) -> ValueLimit | None:
        """The Rician floor found in any volume, because not all have the air that shows it."""
        limits = biasing_limits([model for estimate in self.estimates for model in estimate.models])
        return next((limit for found in limits for limit in found if limit.rician), None)

    def _finish(self, work: NDArray, noise: KnownNoise, tissue: NDArray) -> Report:
        variance, floor, lowest = noise.variance, self._rician_floor(), self.scale.low
        strength, spectra = self.settings.strength, [noise.spectrum] * work.shape[1]
        distance = self.settings.slice_distance if work.shape[1] > 1 else None
        if floor and self.given:
            variance = self.given.variance(self.scale)
        elif floor:
            some = evenly_spaced(np.arange(len(work)), _MOST_LEVELS)
            heights = [(work[at] - self.scale.of(floor.value)) / self.factors[at] for at in some]
            variance = before_floor(variance, heights, floor)
        for values, volume, factor in zip(work, self.volumes, self.factors, strict=True):
            residual = self.scale.of(volume.image) - values if self.settings.keep_faint else None
            if floor:
                limits = [(floor,)] * len(values)
                remove_bias(values, variance * factor**2, limits, self.scale, min(strength, 1))
                lowest = min(lowest, floor.value)
            if residual is not None:
                values += faint_detail(residual, spectra, strength, distance, FOR_SERIES)
            with share(0):
                self.scale.store(np.clip(values, self.scale.of(lowest), 1), volume.out)
            for plane, out in zip(volume.image, volume.out, strict=True):
                np.copyto(out, plane, where=blank_areas(plane, self.padding))
        kind = "rician" if floor else self.typical_noise.kind
        return {
            "noise": f"correlated {kind}" if np.ptp(noise.spectrum) else kind,
            "sigma": float(np.sqrt(np.median(variance[tissue])) * self.scale.span),
            "impulse_density": 0.0,
            "unsure": False,
            "steps": ("principal components", "bias removal") if floor else ("principal components",),
        }
