"""How strong the noise is at each place: a curve over grey levels, times a smooth map over the slice.

The curve follows photon noise, and the step between air and tissue. The map follows a body's thickness
in CT, and coils and parallel imaging in MR.

References
----------
Foi et al. (2008), Practical Poissonian-Gaussian noise modeling and fitting for single-image raw-data.
doi:10.1109/TIP.2008.2001399
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy
from numpy.typing import NDArray

from ..engine.fast_numpy import median, quantile
from .patch_sampling import RARE, SIDE, Patches
from .patch_spectrum import ENOUGH_SHARE, WHITE, FlatPatches, soft_step

_LEVELS = 16  # Budget: the points of the curve.
_QUIET = 0.25  # Tuned: the quantile of patches' energies from which a fit starts.
_WIDER = 3  # Tuned: the map is smoothed over one cell, and over this many where that has gaps.
_OUTLIER_ENERGY = 2.0  # Tuned: a patch with this many times the expected energy counts half.
_TRIMMED_MEAN = 0.945  # Tuned: what that leaves of the mean energy of noise.
_PRIOR = 3  # Tuned: the flat patches that take a cell or level halfway from its surroundings to its own.
_TEXTURE = 0.7  # Tuned: the logarithm of the ratio of variances that is as likely texture as noise.
_NEXT_LEVEL = 0.25  # Tuned: the weight of the next grey level.


@dataclass(frozen=True)
class SigmaField:
    levels: NDArray = field(default_factory=lambda: np.array([0.0, 1.0]))  # In the image's units.
    sigmas: NDArray = field(default_factory=lambda: np.zeros(2))  # At those levels.
    factors: NDArray = field(default_factory=lambda: np.ones((1, 1)))  # Of the variance, for each cell.
    cell: int = 1  # Its width in pixels.

    def scaled(self, factor: float) -> "SigmaField":
        return replace(self, sigmas=factor * self.sigmas)

    def factor_map(self, shape: tuple[int, ...]) -> NDArray:
        """The factors for every pixel of a slice, linear between the cells' centres."""
        height, width = shape
        factors = self.factors.astype(np.float32)
        widened = self._interpolate_rows(factors.T, width).T
        return self._interpolate_rows(widened, height)

    def _interpolate_rows(self, rows: NDArray, length: int) -> NDArray:
        """From a row for each cell to `length` rows, one for each pixel."""
        position = np.clip((np.arange(length) + 0.5) / self.cell - 0.5, 0, len(rows) - 1)
        below = position.astype(np.intp)
        beyond = (position % 1).astype(np.float32)
        rise = np.diff(rows, axis=0, append=rows[-1:])[below]
        rise *= beyond[:, None]
        return np.add(rows[below], rise, out=rise)


def fit_field(patches: Patches, flat: FlatPatches, bound: float) -> tuple[SigmaField, NDArray]:
    """The field, and each patch's sigma. As certainty falls, it tends to a uniform sigma of `bound`."""
    energy = flat.energy
    flatness = flat.flatness + 1e-30
    cell = max(SIDE, 2 * patches.step)
    factors = np.ones([math.ceil(length / cell) for length in patches.source.pixels.shape])
    cells = (
        patches.rows // cell * factors.shape[1] + patches.columns // cell
    )  # Each patch's, as a flat index.
    levels = _LevelBins(patches, energy)

    # Curve and map are fitted in turn, and from below, so that they settle on the quietest patches nearby.
    curve = levels.curve(levels.quantiles(flatness, _QUIET), flatness)
    for _ in range(2):
        relative = energy / levels.at_patches(curve)
        factors = _fit_spatial_map(relative, flatness, cells, before=factors)
        factors /= median(factors.take(cells))
        relative /= factors.take(cells)
        weights = flatness * soft_step(relative / _OUTLIER_ENERGY)
        excess = levels.sums(weights * relative) / (levels.sums(weights) + 1e-60) / _TRIMMED_MEAN
        curve = levels.curve(curve * excess, weights)

    if flat.spectrum is WHITE:  # Faint texture looks white too, so a nearly uniform field is made uniform.
        variances = levels.at_patches(curve) * factors.take(cells)
        low, high = np.quantile(variances, [_QUIET, 1 - RARE], weights=flatness, method="inverted_cdf")
        spread = np.log(high / low) + 1e-9
        real = soft_step((_TEXTURE / spread) ** 2)
        curve = low * (curve / low) ** real
        factors = factors**real

    curve = np.maximum(curve, _photon_trend(curve, levels.heights, patches, energy))
    ceiling = _OUTLIER_ENERGY * levels.quantiles(np.ones(len(energy)), 0.5)  # All patches, flat or not.
    np.minimum(curve, ceiling, out=curve, where=levels.sizes > 0)

    fitted_sigmas = np.sqrt(curve) * patches.scale.span
    sigmas = fitted_sigmas**flat.certainty * bound ** (1 - flat.certainty)
    factors = factors**flat.certainty
    patch_sigmas = levels.at_patches(sigmas) * np.sqrt(factors.take(cells))
    if patches.source.direction > 0:
        grey_levels = patches.scale.back(levels.heights)
    else:  # Heights count down from bright air, but the field's levels must rise.
        grey_levels = patches.scale.back(1 - levels.heights[::-1])
        sigmas = sigmas[::-1]
    return SigmaField(grey_levels, sigmas, factors, cell), patch_sigmas


class _LevelBins:
    """The patches, binned by their height above air."""

    def __init__(self, patches: Patches, energy: NDArray) -> None:
        height = patches.height
        lowest = float(height.min())
        span = float(height.max()) - lowest
        # Bins are narrower near air, where noise changes fastest.
        position = np.sqrt((height - height.min()) / (span + 1e-30))
        self._bins = np.minimum(_LEVELS * position, _LEVELS - 1).astype(np.uint8)
        self.heights = lowest + span * ((np.arange(_LEVELS) + 0.5) / _LEVELS) ** 2
        self.sizes = self.sums(np.full(len(energy), patches.independence))
        self._patch_heights = height
        self._energy = energy
        by_energy = np.argsort(energy)
        self._order = by_energy[np.argsort(self._bins[by_energy], kind="stable")]  # By bin, then by energy.

    def at_patches(self, curve: NDArray) -> NDArray:
        """From a value for each bin to one for each patch."""
        return np.interp(self._patch_heights, self.heights, curve)

    def sums(self, values: NDArray) -> NDArray:
        return np.bincount(self._bins, values, _LEVELS)

    def quantiles(self, weights: NDArray, share: float) -> NDArray:
        """A weighted quantile of the energy in each bin."""
        totals = self.sums(weights)
        wanted = np.cumsum(totals) - (1 - share) * totals
        ranks = np.searchsorted(np.cumsum(weights[self._order], dtype=float), wanted)
        chosen = self._order.take(ranks, mode="clip")
        return self._energy[chosen].astype(float)

    def curve(self, variances: NDArray, flatness: NDArray) -> NDArray:
        """Fill in the levels that have few flat patches from the nearest that have more."""
        counts = self.sums(flatness)
        enough_by_count = counts / (counts + _PRIOR)
        enough_by_share = soft_step(ENOUGH_SHARE * self.sizes / (counts + 1e-30))
        trust = enough_by_count * enough_by_share + 1e-60
        distance = abs(np.subtract.outer(np.arange(_LEVELS), np.arange(_LEVELS)))
        weights = trust * _NEXT_LEVEL**distance
        return np.exp(weights @ np.log(variances + 1e-20) / weights.sum(axis=1))


def _photon_trend(curve: NDArray, heights: NDArray, patches: Patches, energy: NDArray) -> NDArray:
    """The variance to expect in bright spots, which are often too small to hold a flat patch.

    It goes on rising as it does from half of the usual height to all of it: in proportion for photon noise,
    and not at all for additive noise. Half the height occurs at least at the subject's rim, whose edges add
    energy and so err towards no rise.
    """
    usual = median(patches.height[patches.in_tissue]) + 1e-30
    halves = np.rint(2 * patches.height / usual)
    at_half = energy[halves == 1]
    at_whole = energy[halves == 2]
    if len(at_half) == 0 or len(at_whole) == 0:
        return np.zeros_like(curve)
    rise = quantile(at_whole, _QUIET) / quantile(at_half, _QUIET)
    exponent = np.clip(np.log2(rise), 0, 1)
    trend = np.interp(usual, heights, curve) * (heights / usual) ** exponent
    return np.where(heights > usual, trend, 0)


def _fit_spatial_map(relative: NDArray, flatness: NDArray, cells: NDArray, before: NDArray) -> NDArray:
    """Each cell's variance factor, shrunk towards a wider average where flat patches are few."""
    weights = flatness * soft_step(relative / (_OUTLIER_ENERGY * before.take(cells)))
    cell_totals = np.bincount(cells, weights * relative, before.size)
    cell_counts = np.bincount(cells, weights, before.size)
    sums = np.array([cell_totals, cell_counts]).reshape(2, *before.shape)
    factors = np.ones(before.shape)
    for sigma in _WIDER, 1:
        means = scipy.ndimage.gaussian_filter(sums, (0, sigma, sigma))
        total, counts = means * np.pi * (2 * sigma) ** 2  # Times the Gaussian's area.
        factors = (total + _PRIOR * factors) / (counts + _PRIOR)
    return factors
