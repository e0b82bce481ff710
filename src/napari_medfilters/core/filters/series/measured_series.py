"""A series with its noise measured: scaled to equal noise, and rotated to its principal components.

The noise is estimated from the weakest components. Motion and anatomy show in those too, so the noise model
of one volume serves as an upper bound.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...engine.fast_numpy import apply_curve
from ...engine.frames import Frame
from ...engine.monitor import checkpoint, share
from ...engine.padding import blank_areas, padding_limit
from ...engine.sampling import evenly_spaced
from ...engine.smoothing import blurred
from ...engine.threads import parallel_map
from ...engine.value_ranges import UnitScale
from ...noise.clipping import ValueLimit
from ...noise.estimate import map_noise
from ...noise.impulse_density import FEWEST_IMPULSES
from ...noise.patch_sampling import SIDE, air_direction, coefficients, corners, cut, is_tissue
from ...noise.patch_spectrum import MEDIAN_SQUARE, WHITE
from ...noise.variance_map import (
    LEAST_VARIANCE,
    given_sigma,
    local_levels,
    mean_spectrum,
    modelled_variance,
    observed_variance,
)
from ...noise.volume_noise import VolumeNoise, model_volume_noise
from ..denoising.shrinkage_stages import KnownNoise
from ..denoising.slab_denoising import biasing_limits
from .principal_components import Components, fill_missing, held_out_variances, principal_axes, rotate

_SAMPLED_SLICES = 3  # Budget: of each volume...
_SAMPLED_IN_ALL = 24  # Budget: ...and fewer once a series has this many.
_MOST_LEVELS = 6  # Budget: volumes sampled to find how much a Rician floor reduces the variance.
_FEWEST_VOXELS = 4  # Tuned: for each volume. With fewer, chance would set the components.
# Tuned: volumes that differ by less than this share of one volume's noise variance share their noise.
_SURELY_SHARED = 0.005
_PROBABLY_SHARED = 0.35

_MOST_COMPONENTS = 8
_MOST_PLANES = 8
_MOST_PATCHES = 2048  # Of each component.
_COMPUTED = 0.3  # A component with under this share of the others' variance comes from a derived volume.
_ALIKE = 1.2  # Volumes whose noise is within this factor of the usual count as equally noisy.
# How far the weak components' variances differ, and by how much they may then exceed one volume's model.
_SLOPES = 1.1, 1.35
_CEILINGS = 3.0, 1.0
# Unless the first component is this much stronger, the others may be as many different subjects.
_DOMINANT = 4
# The smoothing of the map, in pixels.
_WIDEST = 4.0
_NARROWEST = 1.5
_CHANCE = 6  # Over the number of patches: the variance of a spectrum's logarithm that chance explains.
_NEARLY_WHITE = 0.01
_USUAL_SLICES = 0.75  # Tuned: a quantile over the slices.


def with_valid_pixels(volume: Frame) -> Frame:
    """The volume, without its region if that is empty: it still helps to denoise the others."""
    if volume.valid is None or volume.valid.any():
        return volume
    return replace(volume, valid=volume.known)


def known_volumes(frame: Frame) -> dict[int, Frame]:
    """The volumes that have any finite pixel, by their numbers."""
    volumes = {}
    for number in range(len(frame.image)):
        volume = frame.volume(number)
        if volume.known is None or volume.known.any():
            volumes[number] = volume
    return volumes


def map_series_noise(frame: Frame) -> None:
    """Fill the frame's output with sigma. A volume that is not a repeat of the others gets its own model."""
    frame.out[...] = 0
    volumes = known_volumes(frame)
    series = MeasuredSeries.of(volumes, sigma=None)
    components = series.components() if series else None
    if series and components:
        sigmas = np.sqrt(series.variance_before_floor(components.noise.variance)) * series.scale.span
        for number, factor in zip(series.numbers, series.factors, strict=True):
            volume = volumes.pop(number)
            volume.out[...] = sigmas * factor * components.live
    for done, volume in enumerate(volumes.values()):
        with share(1 / (len(volumes) - done)):
            map_noise(with_valid_pixels(volume))


class MeasuredSeries:
    """Those volumes of a series that have noise and no impulses."""

    def __init__(
        self,
        volumes: dict[int, Frame],
        estimates: list[VolumeNoise],
        own_sigmas: NDArray,
        sigma: float | None,
    ) -> None:
        self.numbers = list(volumes)
        self.volumes = list(volumes.values())
        self.estimates = estimates
        self.own_sigmas = own_sigmas
        extremes = [(volume.image.min(), volume.image.max()) for volume in self.volumes]
        self.scale = UnitScale(np.array(extremes))
        of_median_sigma = np.argsort(own_sigmas)[(len(volumes) - 1) // 2]
        self.typical = with_valid_pixels(self.volumes[of_median_sigma])
        self.given = given_sigma(sigma, self.typical)
        self.padding = padding_limit(self.typical.whole)
        self.factors = np.ones(len(volumes), np.float32)  # Each volume's sigma over the median.

    @classmethod
    def of(cls, volumes: dict[int, Frame], sigma: float | None) -> "MeasuredSeries | None":
        """None if there are fewer than two such volumes."""
        slices = min(_SAMPLED_SLICES, math.ceil(_SAMPLED_IN_ALL / len(volumes)))

        def measure(volume: Frame) -> tuple[float, VolumeNoise]:
            volume = with_valid_pixels(volume)
            estimate = model_volume_noise(volume, rough=True, most_slices=slices)
            given = given_sigma(sigma, volume)
            own_sigma = given.typical if given else estimate.sigma
            return own_sigma, estimate

        with share(0.03):
            measured = parallel_map(measure, list(volumes.values()))
        chosen = {}
        estimates = []
        own_sigmas = []
        for number, (own_sigma, estimate) in zip(volumes, measured, strict=True):
            if own_sigma and estimate.impulse_density <= FEWEST_IMPULSES:
                chosen[number] = volumes[number]
                estimates.append(estimate)
                own_sigmas.append(own_sigma)
        if len(chosen) < 2:
            return None
        return cls(chosen, estimates, np.array(own_sigmas), sigma)

    @cached_property
    def typical_noise(self) -> VolumeNoise:
        return model_volume_noise(self.typical, every_slice=True, rough=True)

    @cached_property
    def floor(self) -> ValueLimit | None:
        """The Rician floor found in any volume, because not all have the air that shows it."""
        models = [model for estimate in self.estimates for model in estimate.models]
        for limits in biasing_limits(models):
            for limit in limits:
                if limit.rician:
                    return limit
        return None

    def scaled(self, number: int, planes: int | slice = slice(None)) -> NDArray:
        checkpoint()
        return self.scale.of(self.volumes[number].image[planes]) / self.factors[number]

    def components(self) -> Components | None:
        """None if the repeats cannot measure the noise: there are too few voxels, or they share it."""
        values = np.empty((len(self.volumes), *self.typical.image.shape), np.float32)
        for number in range(len(values)):
            values[number] = self.scaled(number)
        live = ~np.array([blank_areas(plane, self.padding) for plane in self.typical.image])
        if self.typical.known is not None:
            known = np.array([volume.known for volume in self.volumes])
            live &= known.mean(axis=0) > 0.5
            fill_missing(values, known, live)
        if np.count_nonzero(live) < _FEWEST_VOXELS * len(values):
            return None
        level = values.mean(axis=0)
        tissue = live & is_tissue(local_levels(level), air_direction(level))
        if not tissue.any():
            tissue = live

        if self.given:
            factors = self.own_sigmas / self.given.typical
        else:
            factors = _relative_sigmas(values, tissue, self.own_sigmas)
        self.factors = factors.astype(np.float32)
        values /= self.factors[:, None, None, None]
        axes, variances = principal_axes(values, live)
        rotate(values, axes)

        with share(0.02):
            bound = self._single_volume_noise()
        ceiling = _variance_ceiling(variances, voxels=int(live.sum()))
        noise = measure_noise(_quiet_components(values, variances, live), live, tissue, bound, most=ceiling)
        least = _SURELY_SHARED
        if ceiling == 1 and not self.typical_noise.unsure:
            least = _PROBABLY_SHARED
        if np.median((noise.variance / bound.variance)[tissue]) < least:
            return None
        if self.given:
            noise = replace(noise, variance=bound.variance)
        return Components(values, axes, variances, noise=noise, live=live, tissue=tissue, pure=ceiling > 1)

    def variance_before_floor(self, observed: NDArray) -> NDArray:
        """The noise variance before a Rician floor reduced it."""
        if not self.floor:
            return observed
        if self.given:
            return self.given.variance(self.scale)
        zero = self.scale.of(self.floor.value)
        sampled = evenly_spaced(np.arange(len(self.volumes)), _MOST_LEVELS)
        heights = [local_levels(self.scaled(number)) - zero / self.factors[number] for number in sampled]
        _, means, deviations = self.floor.moments
        variance = observed
        for _ in range(4):  # The correction and the variance depend on each other.
            sigmas = np.sqrt(variance)
            kept = sum(apply_curve(np.minimum(each / sigmas, 1e3), means, deviations**2) for each in heights)
            variance = observed * len(heights) / kept
        return variance

    def _single_volume_noise(self) -> KnownNoise:
        models = self.typical_noise.models
        levels = local_levels(self.scale.of(self.typical.image))
        if self.given:
            variance = self.given.variance(self.scale)
        else:
            variance = modelled_variance(models, levels, self.scale, safe=False)
        return KnownNoise(observed_variance(variance, models, levels, self.scale), mean_spectrum(models))


def _relative_sigmas(series: NDArray, live: NDArray, own: NDArray) -> NDArray:
    """Each volume's sigma relative to the median, given the sigma of its `own` noise model.

    The finest detail that the other volumes cannot predict is another upper bound.
    """
    count = len(series)
    planes = evenly_spaced(np.flatnonzero(live.any(axis=(1, 2))), _MOST_PLANES)
    inside = live[planes, 1:, 1:] & live[planes, :-1, :-1]
    detail = np.diff(np.diff(series[:, planes], axis=2), axis=3)[:, inside]
    sigmas = own / np.median(own)
    if detail.shape[1] > 10 * count:
        step = detail.shape[1] // (1 << 15) + 1
        detail = detail[:, ::step].astype(np.float64)
        products = detail @ detail.T
        ridge = 1e-9 * np.trace(products) * np.eye(count) / count
        precision = np.linalg.pinv(products + ridge)
        unpredicted = np.median(abs(precision @ detail), axis=1) / (precision.diagonal() + 1e-300) + 1e-30
        # The nearer to the usual of the two, and the usual if they disagree.
        sigmas = np.median([unpredicted / np.median(unpredicted), sigmas, np.ones(count)], axis=0)
    is_usual = abs(np.log(sigmas)) < np.log(_ALIKE)
    return np.where(is_usual, 1, sigmas)


def _measured(variances: NDArray) -> NDArray:
    """The numbers of the components, without those that a computed volume, such as a mean, leaves empty."""
    numbers = np.arange(len(variances))
    if len(numbers) < 4:
        return numbers
    lower_quartile = variances[-1 - len(numbers) // 4]
    return numbers[variances >= _COMPUTED * lower_quartile]


def _variance_ceiling(variances: NDArray, voxels: int) -> float:
    """The factor by which the measured noise variance may exceed one volume's model.

    It is high if the weak components are equally strong, as pure noise is, and 1 if motion makes them differ.
    """
    real = variances[_measured(variances)]
    weak = real[-max(2, len(real) // 3) :]
    if len(real) < 3 or real[0] < _DOMINANT * weak[0]:
        return 1.0
    by_chance = 1 + 2 * np.sqrt(len(real) / voxels)
    slope = weak[0] / max(weak[-1], 1e-300) / by_chance
    return float(np.interp(slope, _SLOPES, _CEILINGS))


def _quiet_components(components: NDArray, variances: NDArray, live: NDArray) -> list[NDArray]:
    """A sample of the weakest third of the components, each scaled to its variance when held out."""
    real = _measured(variances)
    weakest = real[-max(1, len(real) // 3) :]
    gains = np.sqrt(held_out_variances(components, live), dtype=np.float32)
    return [components[number] * gains[number] for number in evenly_spaced(weakest, _MOST_COMPONENTS)]


def measure_noise(
    quiet: list[NDArray], live: NDArray, tissue: NDArray, bound: KnownNoise, most: float
) -> KnownNoise:
    """The variance map of the `quiet` components over the `live` voxels, and their spectrum in `tissue`.

    At no place or frequency is it more than `most` times the `bound`.
    """
    measured = _local_variance(quiet, live)
    highest = bound.variance
    if most > 1:
        # Some slices' models can be far too low. With components of pure noise, the others count too.
        usual = np.quantile(bound.variance, _USUAL_SLICES, axis=0, method="nearest")
        highest = np.maximum(highest, usual)
    ceiling = most * highest

    spectrum = bound.spectrum
    powers = _powers(quiet, measured, tissue)
    if len(powers) >= SIDE:
        headroom = np.median((ceiling / measured)[tissue])
        spectrum = _spectrum(powers, ceiling=bound.spectrum * headroom)
        measured *= np.float32(min(spectrum.mean(), 1))
        is_white = np.log(spectrum).var() < _NEARLY_WHITE + _CHANCE / len(powers)
        spectrum = WHITE if is_white else (spectrum / spectrum.mean()).astype(np.float32)
    return KnownNoise(np.minimum(measured, ceiling), spectrum)


def _local_variance(quiet: list[NDArray], live: NDArray) -> NDArray:
    """The components' mean square around each voxel. The more there are, the less it needs smoothing."""
    squares = np.zeros_like(quiet[0])
    for component in quiet:
        squares += (component - component[live].mean()) ** 2
    width = max(_NARROWEST, _WIDEST / len(quiet) ** 0.5)
    sigmas = 0.6, width, width
    weights = live.astype(np.float32)
    counts = len(quiet) * blurred(weights, sigmas) + np.float32(1e-6)
    return np.maximum(blurred(squares * weights, sigmas) / counts, np.float32(LEAST_VARIANCE))


def _powers(quiet: list[NDArray], variance: NDArray, tissue: NDArray) -> NDArray:
    """The squared cosine coefficients of patches in tissue, over their variance."""
    powers = [np.empty((0, SIDE**2), np.float32)]
    if min(tissue.shape[1:]) < SIDE:
        return powers[0]
    planes = evenly_spaced(np.flatnonzero(tissue.any(axis=(1, 2))), _MOST_PLANES)
    for z in planes:
        most_patches = min(_MOST_PATCHES // len(planes), tissue[z].size // 32)
        rows, columns, _ = corners(tissue.shape[1:], most_patches)
        inside = cut(tissue[z], rows, columns).mean(axis=1) > 0.9
        if not inside.any():
            continue
        for component in quiet:
            patches = cut(component[z] / np.sqrt(variance[z]), rows[inside], columns[inside])
            powers.append(coefficients(patches) ** 2)
    return np.concatenate(powers)


def _spectrum(powers: NDArray, ceiling: NDArray) -> NDArray:
    spectrum = np.median(powers, axis=0).reshape(SIDE, SIDE) / MEDIAN_SQUARE
    spectrum[0, 0] = (spectrum[0, 1] + spectrum[1, 0]) / 2
    ceiling = np.maximum(ceiling, 0.1 * spectrum.mean())
    return np.maximum(np.minimum(spectrum, ceiling), 1e-6)
