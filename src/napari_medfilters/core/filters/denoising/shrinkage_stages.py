"""The stages that remove noise of a known variance and spectrum, from a slice or a slab."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from ...engine.threads import parallel_map
from ...noise.noise_model import NoiseModel
from ...noise.patch_sampling import cosine_basis
from ...noise.patch_spectrum import covariance, halved
from ...noise.slice_correlation import measure_slice_correlation
from ...noise.variance_map import mean_spectrum
from .dct_shrinkage import shrink, shrink_volume
from .grouping_methods import CUBES, SLICES, GroupingMethod, choose_method
from .nl_bayes import filter_groups
from .pyramid import doubled, halve
from .streak_direction import find_streaks

_WEAKEST = 1e-3  # Under this strength, the variances would leave the range of float32.


@dataclass(frozen=True)
class _Noise:
    variance: NDArray  # For each pixel.
    spectrum: NDArray  # Within slices.
    across: NDArray | None = None  # The spectrum across them, if patches are to span slices.

    def times(self, factor: float) -> "_Noise":
        return replace(self, spectrum=self.spectrum * np.float32(factor))

    def shrink(self, values: NDArray, pilot: NDArray | None = None) -> NDArray:
        if self.across is None:
            return shrink(values, self.variance, self.spectrum, pilot)
        return shrink_volume(values, self.variance, self.spectrum, self.across, pilot)

    def covariances(self, patch: tuple[int, ...], streaks: NDArray) -> NDArray:
        within = covariance(self.spectrum, patch[1], patch[2], streaks)
        if self.across is None:
            return within
        basis = cosine_basis(patch[0])
        return np.kron((basis.T * self.across @ basis)[None], within)


def remove_noise(
    values: NDArray, variance: NDArray, models: Sequence[NoiseModel], strength: float, quick: bool
) -> tuple[NDArray, GroupingMethod]:
    """By the method that suits these slices. Returns the result, and that method."""
    spectrum = mean_spectrum(models)
    kinship = measure_slice_correlation(values, variance, spectrum)
    method = choose_method(kinship, quick)

    def remove(part: NDArray, noise: _Noise) -> NDArray:
        noise = noise.times(max(strength, _WEAKEST) ** 2)
        return _remove_quickly(part, noise) if quick else _remove_by_groups(part, noise, method)

    def remove_from_plane(z: int) -> NDArray:
        return remove(values[z : z + 1], _Noise(variance[z : z + 1], models[z].spectrum))

    if method is SLICES:
        result = np.concatenate(parallel_map(remove_from_plane, range(len(values))))
    else:
        result = remove(
            values, _Noise(variance, spectrum, kinship.across if kinship and method is CUBES else None)
        )
    return result, method


def _remove_quickly(values: NDArray, noise: _Noise) -> NDArray:
    with share(0.8):
        result = _threshold_then_wiener(values, noise)
    return _without_blotches(result, values, noise)


def _remove_by_groups(values: NDArray, noise: _Noise, method: GroupingMethod) -> NDArray:
    with share(0.06):
        pilot = noise.times(method.threshold).shrink(values)
    with share(0.04):
        pilot = _without_blotches(pilot, values, noise)
    streaks = find_streaks(values, pilot, noise.variance, noise.spectrum)
    for done, (factor, grouping) in enumerate(method.rounds):
        covariances = noise.times(factor).covariances(grouping.patch, streaks.kinds)
        with share(1 / (len(method.rounds) - done)):
            pilot = filter_groups(values, pilot, noise.variance, covariances, streaks.cells, grouping)
    return pilot


def _threshold_then_wiener(values: NDArray, noise: _Noise) -> NDArray:
    with share(0.4):
        pilot = noise.shrink(values)
    return noise.shrink(values, pilot)


def _without_blotches(result: NDArray, values: NDArray, noise: _Noise) -> NDArray:
    """Noise wider than a patch survives. At half the size it fits, so low frequencies come from there."""
    coarse = _Noise(halve(noise.variance), halved(noise.spectrum), noise.across)
    with share(0.9):
        correction = _threshold_then_wiener(halve(values), coarse) - halve(result)
    result += doubled(correction, result.shape)
    return result
