"""How strong the noise is at each place: a curve over grey levels, times a smooth map over the slice.

The curve follows photon noise, and the step between air and tissue. The map follows a body's thickness
in CT, and coils and parallel imaging in MR.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from .flat_patches import FlatPatches, soft_step
from .patch_sampling import Patches

_LEVELS = 12
_SMALLEST_CELL = 8  # Pixels.
_PATCHES_ACROSS_CELL = 2
_SMOOTHING = 1.5  # Cells.
_OUTLIER_ENERGY = 1.6  # A patch with this many times the expected energy counts half.
_TRIMMED_MEAN = 0.965  # What that leaves of the mean energy of noise.
_TEXTURE = 0.5  # The logarithm of the ratio of variances that is as likely texture as noise.
_PRIOR = 3  # Flat patches that it takes for a place to go halfway from its surroundings to its own value.


@dataclass(frozen=True)
class SigmaField:
    levels: NDArray = field(default_factory=lambda: np.array([0.0, 1.0]))  # In the image's units.
    sigmas: NDArray = field(default_factory=lambda: np.zeros(2))  # At those levels.
    factors: NDArray = field(default_factory=lambda: np.ones((1, 1)))  # Of the variance, for each cell.
    cell: int = 1  # Its width in pixels.

    @classmethod
    def uniform(cls, sigma: float, level: float) -> "SigmaField":
        return cls(np.array([level, level + sigma]), np.full(2, sigma))

    def at(self, patches: Patches) -> NDArray:
        """Each patch's sigma."""
        cells = np.minimum(
            [patches.rows // self.cell, patches.columns // self.cell], np.c_[[*self.factors.shape]] - 1
        )
        by_level = np.interp(patches.scale.back(patches.level), self.levels, self.sigmas)
        return by_level * np.sqrt(self.factors[tuple(cells)])

    def factor_map(self, shape: tuple[int, ...]) -> NDArray:
        """The factors for every pixel of a slice, linear between the cells' centres."""
        factors = self.factors.astype(np.float32)
        for length in shape[::-1]:
            factors = factors.T
            position = np.clip((np.arange(length) + 0.5) / self.cell - 0.5, 0, len(factors) - 1)
            below, beyond = position.astype(np.intp), (position % 1).astype(np.float32)[:, None]
            rise = np.diff(factors, axis=0, append=factors[-1:])[below]
            rise *= beyond
            factors = np.add(factors[below], rise, out=rise)
        return factors


def fit_field(patches: Patches, flat: FlatPatches, bound: float, shape: tuple[int, ...]) -> SigmaField:
    """Fit the field to the flat patches. As their certainty falls, it tends to a uniform sigma of `bound`."""
    energy, flatness, certainty = flat.energy, flat.flatness, flat.certainty
    floor = (bound / patches.scale.span) ** 2
    darkest, brightest = np.quantile(patches.level, [0.005, 0.995]).astype(float)
    # Bins are narrower at the dark end, where noise changes fastest.
    height = np.clip((patches.level - darkest) / (brightest - darkest + 1e-30), 0, 0.999)
    bins = (_LEVELS * np.sqrt(height)).astype(np.intp)
    levels = darkest + (brightest - darkest) * ((np.arange(_LEVELS) + 0.5) / _LEVELS) ** 2
    cell = max(_SMALLEST_CELL, _PATCHES_ACROSS_CELL * patches.step)
    factors = np.ones([math.ceil(length / cell) for length in shape])
    cells = patches.rows // cell * factors.shape[1] + patches.columns // cell
    order = np.argsort(energy)
    order = order[np.argsort(bins[order].astype(np.uint8), kind="stable")]
    sizes = np.bincount(bins, minlength=_LEVELS) * patches.independence

    # Curve and map are fitted in turn, and from below, so that they settle on the quietest patches nearby.
    curve = _smoothed_across_levels(
        _quantiles(energy, flatness, bins, order, 0.3), np.bincount(bins, flatness, _LEVELS), sizes
    )
    for _ in range(2):
        relative = energy / np.interp(patches.level, levels, curve)
        factors = _fit_spatial_map(relative, flatness, cells, factors)
        factors /= np.median(factors.ravel()[cells])
        relative /= factors.ravel()[cells]
        weights = flatness * soft_step(relative / _OUTLIER_ENERGY)
        totals = np.bincount(bins, weights, _LEVELS)
        excess = np.bincount(bins, weights * relative, _LEVELS) / (totals + 1e-30) / _TRIMMED_MEAN
        curve = _smoothed_across_levels(curve * excess, totals, sizes)

    if flat.white:
        variances = curve[bins] * factors.ravel()[cells]
        curve, factors = _uniform_unless_significant(curve, factors, variances, flatness, patches.tolerance)
    quietest = 2 * _quantiles(energy, np.ones(len(energy)), bins, order, 0.2)
    even = np.where(sizes > 0, np.minimum(quietest, floor), floor)  # Masked air can be quieter still.
    curve = curve**certainty * even ** (1 - certainty)
    return SigmaField(
        patches.scale.back(levels), np.sqrt(curve) * patches.scale.span, factors**certainty, cell
    )


def _uniform_unless_significant(
    curve: NDArray, factors: NDArray, variances: NDArray, flatness: NDArray, tolerance: float
) -> tuple[NDArray, NDArray]:
    """Flatten a field that varies no more than faint texture explains, which looks like white noise."""
    low, high = np.quantile(
        variances, [0.2 * tolerance, 0.95], weights=flatness + 1e-30, method="inverted_cdf"
    )
    real = soft_step((_TEXTURE * tolerance / (np.log(high / low) + 1e-9)) ** 2)
    return low * (curve / low) ** real, factors**real


def _quantiles(energy: NDArray, weights: NDArray, bins: NDArray, order: NDArray, share: float) -> NDArray:
    """The weighted quantile of the energy in each bin. `order` sorts by bin, and then by energy."""
    totals = np.bincount(bins, weights, _LEVELS)
    at = np.searchsorted(np.cumsum(weights[order], dtype=float), np.cumsum(totals) - (1 - share) * totals)
    return energy[order[np.minimum(at, len(order) - 1)]].astype(float)


def _smoothed_across_levels(variances: NDArray, counts: NDArray, sizes: NDArray) -> NDArray:
    """The curve, with levels that have few flat patches filled in from the nearest that have more."""
    distance = abs(np.subtract.outer(np.arange(_LEVELS), np.arange(_LEVELS)))
    weights = counts / (counts + 8) * soft_step(0.08 * sizes / (counts + 1e-30)) + 1e-60
    weights = weights * np.where(distance, 0.1 / np.maximum(distance, 1) ** 3, 1)
    return np.exp((weights * np.log(np.maximum(variances, 1e-20))).sum(axis=1) / weights.sum(axis=1))


def _fit_spatial_map(relative: NDArray, flatness: NDArray, cells: NDArray, before: NDArray) -> NDArray:
    """Each cell's variance factor, shrunk towards a wider average where flat patches are few."""
    weights = flatness * soft_step(relative / (_OUTLIER_ENERGY * before.ravel()[cells]))
    sums = np.array([np.bincount(cells, w, before.size) for w in (weights * relative, weights)])
    sums, factors = sums.reshape(2, *before.shape), np.ones(before.shape)
    for sigma in 3 * _SMOOTHING, _SMOOTHING:
        total, counts = gaussian_filter(sums, (0, sigma, sigma), truncate=2.5) * (4 * np.pi * sigma**2)
        factors = (total / _TRIMMED_MEAN + _PRIOR * factors) / (counts + _PRIOR)
    return factors
