"""The stages that remove noise of a known variance and spectrum from a slab, and which of them suit it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from ...engine.smoothing import blurred, smooth
from ...engine.threads import parallel_map
from ...noise.noise_model import NoiseModel
from ...noise.patch_sampling import SIDE, cosine_basis
from ...noise.slice_correlation import SliceCorrelation, measure_slice_correlation
from ...noise.variance_map import mean_spectrum
from .dct_shrinkage import shrink, shrink_volume
from .nl_bayes import Grouping, filter_groups
from .patch_covariance import covariance, find_streaks

# Where patch groups are spent: nowhere, only where there is detail, or everywhere.
Effort = Literal["quick", "at detail", "everywhere"]

_FLAT_SIGMA = 3.5  # Tuned: pixels. Where smoothing the pilot estimate by this much...
_FLAT_CHANGE = 0.06  # Tuned: ...changes it by less than this share of the noise variance, it is flat.
_PATCH_SIGMA = 1.5  # Derived: about 5 / √12, so that the change is a mean over one patch.
_WEAKEST = 1e-3  # Under this strength, the variances would leave the range of float32.
_DOUBLING_SIGMA = 1.3  # Pixels.

# Limits on the error of 3-D blocks over that of 2-D patches, as Stein's risk estimate predicts it.
_3D_BEATS_ACROSS = 0.97
_3D_BEATS_WITHIN = 1.03
_ACROSS_BEATS_WITHIN = 1.3


class Stages(NamedTuple):
    """`threshold` and each of `rounds` give the share of the noise variance that a stage assumes. Tuned.

    Early stages assume less, because no later stage can restore detail that the pilot estimate has lost.
    """

    threshold: float
    rounds: tuple[tuple[float, Grouping], ...]


class GroupingMethod(NamedTuple):
    name: str
    quick_name: str
    everywhere: Stages  # For the lowest error.
    at_detail: Stages  # If the coarse residual is given back. Small patches then do, and a single round.


_FLAT = Grouping(patch=(1, 6, 6), step=(1, 4, 4), reach=(0, 8, 8), most=32, fewest=32)
_WIDE = _FLAT._replace(reach=(0, 15, 16), most=56, fewest=24)
_CUBE = Grouping(patch=(4, 4, 4), step=(4, 4, 4), reach=(3, 4, 8), most=48, fewest=40)
_SMALL_FLAT = Grouping(patch=(1, 5, 5), step=(1, 4, 4), reach=(0, 6, 8), most=32, fewest=20, spread=1)
_SMALL_CUBE = Grouping(patch=(3, 4, 4), step=(3, 4, 4), reach=(2, 2, 8), most=40, fewest=32, spread=1)

WITHIN_SLICES = GroupingMethod(
    name="patch groups",
    quick_name="cosine shrinkage",
    everywhere=Stages(threshold=0.75, rounds=((0.65, _FLAT), (0.95, _WIDE))),
    at_detail=Stages(threshold=1.0, rounds=((1.0, _SMALL_FLAT),)),
)
ACROSS_SLICES = GroupingMethod(
    name="patch groups across slices",
    quick_name=WITHIN_SLICES.quick_name,
    everywhere=Stages(
        threshold=0.85,
        rounds=((0.75, _FLAT._replace(reach=(2, 6, 8))), (1.0, _WIDE._replace(reach=(1, 15, 16)))),
    ),
    at_detail=Stages(threshold=1.0, rounds=((1.0, _SMALL_FLAT._replace(reach=(1, 4, 8))),)),
)
BLOCKS_3D = GroupingMethod(
    name="3-D patch groups",
    quick_name="3-D cosine shrinkage",
    everywhere=Stages(threshold=0.85, rounds=((0.9, _CUBE), (1.0, _CUBE._replace(step=(3, 4, 4), most=64)))),
    at_detail=Stages(threshold=1.1, rounds=((1.4, _SMALL_CUBE),)),
)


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
        depth, height, width = patch
        within = covariance(self.spectrum, height, width, streaks)
        if self.across is None:
            return within
        basis = cosine_basis(len(self.across))[:, :depth]
        between_slices = (basis.T * self.across) @ basis
        return np.kron(between_slices[None], within)


def remove_noise(
    values: NDArray, variance: NDArray, models: Sequence[NoiseModel], strength: float, effort: Effort
) -> tuple[NDArray, GroupingMethod]:
    """Denoise by the method that suits these slices. Returns the result, and that method."""
    spectrum = mean_spectrum(models)
    correlation = measure_slice_correlation(values, variance, spectrum)
    method = _choose_method(correlation, quick=effort == "quick")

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
        planes = parallel_map(remove_from_plane, range(len(values)))
        return np.concatenate(planes), method
    across = None
    if correlation and method is BLOCKS_3D:
        across = correlation.across
    return remove(values, KnownNoise(variance, spectrum, across)), method


def _choose_method(correlation: SliceCorrelation | None, quick: bool) -> GroupingMethod:
    if correlation is None:
        return WITHIN_SLICES
    if correlation.error_ratio < _3D_BEATS_ACROSS:
        return BLOCKS_3D
    if quick:
        return WITHIN_SLICES
    if correlation.shared:  # Flat patches from neighbouring slices would be matched by their noise.
        if correlation.error_ratio < _3D_BEATS_WITHIN:
            return BLOCKS_3D
    elif correlation.error_ratio < _ACROSS_BEATS_WITHIN:
        return ACROSS_SLICES
    return WITHIN_SLICES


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
    detail = pilot - blurred(pilot, (_FLAT_SIGMA, _FLAT_SIGMA))
    patch_ndim = 2 if noise.across is None else 3
    change = blurred(np.square(detail), [_PATCH_SIGMA] * patch_ndim)
    change /= _FLAT_CHANGE * float(noise.spectrum.mean())
    flat = change < noise.variance
    detail *= flat
    pilot -= detail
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
    coarse_noise = KnownNoise(_halved(noise.variance), _halved_spectrum(noise.spectrum), noise.across)
    with share(0.9):
        correction = _threshold_then_wiener(_halved(values), coarse_noise) - _halved(result)
    result += _doubled(correction, result.shape)
    return result


def _halved(volume: NDArray) -> NDArray:
    """Means of 2x2 pixels."""
    _, height, width = volume.shape
    if height % 2 or width % 2:
        volume = np.pad(volume, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
    rows = volume[:, ::2] + volume[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _doubled(volume: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Smoothly enlarged to the `shape` that it was halved from."""
    _, height, width = shape
    blocks = volume.repeat(2, axis=2).repeat(2, axis=1)
    blocks = np.ascontiguousarray(blocks[:, :height, :width])
    return smooth(blocks, np.empty_like(blocks), (_DOUBLING_SIGMA, _DOUBLING_SIGMA))


def _halved_spectrum(spectrum: NDArray) -> NDArray:
    """The variances at each frequency after averaging 2x2 pixels: the lower half, stretched."""
    distance = abs(np.subtract.outer(np.arange(SIDE) / 2, np.arange(SIDE)))
    stretch = np.maximum(1 - distance, 0) / 2
    return (stretch @ spectrum @ stretch.T).astype(np.float32)
