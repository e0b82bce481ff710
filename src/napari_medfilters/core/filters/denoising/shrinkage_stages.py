"""The stages that remove noise of a known variance and spectrum, from a slice or a slab."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from ...engine.smoothing import blurred
from ...engine.threads import parallel_map
from ...noise.noise_model import NoiseModel
from ...noise.patch_sampling import cosine_basis
from ...noise.slice_correlation import measure_slice_correlation
from ...noise.variance_map import mean_spectrum
from .dct_shrinkage import shrink, shrink_volume
from .grouping_methods import BLOCKS_3D, WITHIN_SLICES, GroupingMethod, Stages, choose_method
from .nl_bayes import filter_groups
from .patch_covariance import covariance
from .pyramid import doubled, halve, halved_spectrum
from .streak_direction import find_streaks

# Where patch groups are spent: nowhere, only where there is detail, or everywhere.
Effort = Literal["quick", "at detail", "everywhere"]

_FLAT_SIGMA = 3.5  # Tuned: pixels. Where smoothing the pilot estimate by this much...
_FLAT_CHANGE = 0.06  # Tuned: ...changes it by less than this share of the noise variance, it is flat.
_PATCH_SIGMA = 1.5  # Derived: about 5 / √12, so that the change is a mean over one patch.
_WEAKEST = 1e-3  # Under this strength, the variances would leave the range of float32.


@dataclass(frozen=True)
class KnownNoise:
    """Noise as a map of its variance and a power spectrum."""

    variance: NDArray  # For each pixel.
    spectrum: NDArray  # Within slices.
    across: NDArray | None = None  # The spectrum across them, if patches are to span slices.

    def times(self, factor: float) -> "KnownNoise":
        return replace(self, spectrum=self.spectrum * np.float32(factor))

    def shrink(self, values: NDArray, pilot: NDArray | None = None) -> NDArray:
        if self.across is None:
            return shrink(values, self.variance, self.spectrum, pilot)
        return shrink_volume(values, self.variance, self.spectrum, self.across, pilot)

    def covariances(self, patch: tuple[int, ...], streaks: NDArray) -> NDArray:
        within = covariance(self.spectrum, patch[1], patch[2], streaks)
        if self.across is None:
            return within
        basis = cosine_basis(len(self.across))[:, : patch[0]]
        return np.kron((basis.T * self.across @ basis)[None], within)


def remove_noise(
    values: NDArray, variance: NDArray, models: Sequence[NoiseModel], strength: float, effort: Effort
) -> tuple[NDArray, GroupingMethod]:
    """Denoise by the method that suits these slices. Returns the result, and that method."""
    spectrum = mean_spectrum(models)
    correlation = measure_slice_correlation(values, variance, spectrum)
    method = choose_method(correlation, effort == "quick")

    def remove(part: NDArray, noise: KnownNoise) -> NDArray:
        noise = noise.times(max(strength, _WEAKEST) ** 2)
        if effort == "quick":
            return _remove_quickly(part, noise)
        if effort == "at detail":
            return _remove_at_detail(part, noise, method.at_detail)
        return _remove_everywhere(part, noise, method.everywhere)

    def remove_from_plane(z: int) -> NDArray:
        return remove(values[z : z + 1], KnownNoise(variance[z : z + 1], models[z].spectrum))

    if method is WITHIN_SLICES:
        result = np.concatenate(parallel_map(remove_from_plane, range(len(values))))
    else:
        across = correlation.across if correlation and method is BLOCKS_3D else None
        result = remove(values, KnownNoise(variance, spectrum, across))
    return result, method


def _remove_quickly(values: NDArray, noise: KnownNoise) -> NDArray:
    with share(0.8):
        result = _threshold_then_wiener(values, noise)
    return _with_coarse_scale(result, values, noise)


def _remove_everywhere(values: NDArray, noise: KnownNoise, stages: Stages) -> NDArray:
    with share(0.06):
        pilot = noise.times(stages.threshold).shrink(values)
    with share(0.04):
        pilot = _with_coarse_scale(pilot, values, noise)
    return _group_patches(values, pilot, noise, stages)


def _remove_at_detail(values: NDArray, noise: KnownNoise, stages: Stages) -> NDArray:
    """Group patches only where the pilot estimate has detail. Air and flat tissue get it smoothed instead.

    This leaves coarse noise, so it is meant for a result that gets its coarse residual back anyway.
    """
    with share(0.25):
        pilot = noise.times(stages.threshold).shrink(values)
    flat = _smooth_where_flat(pilot, noise)
    return _group_patches(values, pilot, noise, stages, skip=flat)


def _smooth_where_flat(pilot: NDArray, noise: KnownNoise) -> NDArray:
    """Smooth the pilot in place wherever that changes it by far less than the noise. Returns where."""
    detail = pilot - blurred(pilot, (_FLAT_SIGMA,) * 2)
    change = blurred(np.square(detail), (_PATCH_SIGMA,) * (2 if noise.across is None else 3))
    change /= _FLAT_CHANGE * float(noise.spectrum.mean())
    flat = change < noise.variance
    pilot -= np.multiply(detail, flat, out=detail)
    return flat


def _group_patches(
    values: NDArray, pilot: NDArray, noise: KnownNoise, stages: Stages, skip: NDArray | None = None
) -> NDArray:
    streaks = find_streaks(values, pilot, noise.variance, noise.spectrum)
    for done, (factor, grouping) in enumerate(stages.rounds):
        covariances = noise.times(factor).covariances(grouping.patch, streaks.kinds)
        with share(1 / (len(stages.rounds) - done)):
            pilot = filter_groups(values, pilot, noise.variance, covariances, streaks.cells, grouping, skip)
    return pilot


def _threshold_then_wiener(values: NDArray, noise: KnownNoise) -> NDArray:
    with share(0.4):
        pilot = noise.shrink(values)
    return noise.shrink(values, pilot)


def _with_coarse_scale(result: NDArray, values: NDArray, noise: KnownNoise) -> NDArray:
    """Take the low frequencies from a half-size result, because noise wider than a patch survives."""
    coarse = KnownNoise(halve(noise.variance), halved_spectrum(noise.spectrum), noise.across)
    with share(0.9):
        correction = _threshold_then_wiener(halve(values), coarse) - halve(result)
    result += doubled(correction, result.shape)
    return result
