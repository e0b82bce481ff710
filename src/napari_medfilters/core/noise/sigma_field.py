"""How strong the noise is at each place: a curve over grey levels, times a smooth map over the slice.

The curve follows photon noise, and the step between air and tissue. The map follows a body's thickness
in CT, and coils and parallel imaging in MR.

References
----------
Foi et al. (2008), Practical Poissonian-Gaussian noise modeling and fitting for single-image raw-data.
doi:10.1109/TIP.2008.2001399
"""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import NDArray

from ..engine.fast_numpy import median, quantile
from .flat_patches import ENOUGH_SHARE, FlatPatches, soft_step
from .patch_sampling import RARE, SIDE, Patches
from .patch_spectrum import WHITE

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


def fit_field(patches: Patches, flat: FlatPatches, bound: float) -> tuple[SigmaField, NDArray]:
    """The field, and each patch's sigma. As certainty falls, it tends to a uniform sigma of `bound`."""
    energy, flatness, certainty = flat.energy, flat.flatness + 1e-30, flat.certainty
    cell = max(SIDE, 2 * patches.step)
    factors = np.ones([math.ceil(length / cell) for length in patches.source.pixels.shape])
    cells = patches.rows // cell * factors.shape[1] + patches.columns // cell
    levels = _LevelBins(patches, energy)

    # Curve and map are fitted in turn, and from below, so that they settle on the quietest patches nearby.
    curve = levels.curve(levels.quantiles(flatness, _QUIET), flatness)
    for _ in range(2):
        relative = energy / np.interp(patches.height, levels.heights, curve)
        factors = _fit_spatial_map(relative, flatness, cells, factors)
        factors /= median(factors.ravel()[cells])
        relative /= factors.ravel()[cells]
        weights = flatness * soft_step(relative / _OUTLIER_ENERGY)
        excess = levels.sums(weights * relative) / (levels.sums(weights) + 1e-60) / _TRIMMED_MEAN
        curve = levels.curve(curve * excess, weights)

    if flat.spectrum is WHITE:  # Faint texture looks white too, so a nearly uniform field is made uniform.
        variances = np.interp(patches.height, levels.heights, curve) * factors.ravel()[cells]
        low, high = np.quantile(variances, [_QUIET, 1 - RARE], weights=flatness, method="inverted_cdf")
        real = soft_step((_TEXTURE / (np.log(high / low) + 1e-9)) ** 2)
        curve, factors = low * (curve / low) ** real, factors**real
    curve = np.maximum(curve, _photon_trend(curve, levels.heights, patches, energy))
    ceiling = _OUTLIER_ENERGY * levels.quantiles(np.ones(len(energy)), 0.5)  # All patches, flat or not.
    np.minimum(curve, ceiling, out=curve, where=levels.sizes > 0)
    sigmas = (np.sqrt(curve) * patches.scale.span) ** certainty * bound ** (1 - certainty)
    factors, rising = factors**certainty, slice(None, None, patches.source.direction)
    values = patches.scale.back(levels.heights if patches.source.direction > 0 else 1 - levels.heights)
    each = np.interp(patches.height, levels.heights, sigmas) * np.sqrt(factors.ravel()[cells])
    return SigmaField(values[rising], sigmas[rising], factors, cell), each


class _LevelBins:
    """The patches, binned by their height above air."""

    def __init__(self, patches: Patches, energy: NDArray) -> None:
        height = patches.height
        lowest, highest = float(height.min()), float(height.max())
        # Bins are narrower near air, where noise changes fastest.
        position = np.sqrt((height - height.min()) / (highest - lowest + 1e-30))
        self._bins = np.minimum(_LEVELS * position, _LEVELS - 1).astype(np.uint8)
        self.heights = lowest + (highest - lowest) * ((np.arange(_LEVELS) + 0.5) / _LEVELS) ** 2
        order = np.argsort(energy)
        self._order = order[np.argsort(self._bins[order], kind="stable")]
        self._energy, self.sizes = energy, self.sums(np.full(len(energy), patches.independence))

    def sums(self, values: NDArray) -> NDArray:
        return np.bincount(self._bins, values, _LEVELS)

    def quantiles(self, weights: NDArray, share: float) -> NDArray:
        """A weighted quantile of the energy in each bin."""
        totals, order = self.sums(weights), self._order
        at = np.searchsorted(np.cumsum(weights[order], dtype=float), np.cumsum(totals) - (1 - share) * totals)
        return self._energy[order[np.minimum(at, len(order) - 1)]].astype(float)

    def curve(self, variances: NDArray, flatness: NDArray) -> NDArray:
        """Fill in the levels that have few flat patches from the nearest that have more."""
        counts, distance = self.sums(flatness), abs(np.subtract.outer(np.arange(_LEVELS), np.arange(_LEVELS)))
        weights = counts / (counts + _PRIOR) * soft_step(ENOUGH_SHARE * self.sizes / (counts + 1e-30)) + 1e-60
        weights = weights * _NEXT_LEVEL**distance
        return np.exp(weights @ np.log(variances + 1e-20) / weights.sum(axis=1))


def _photon_trend(curve: NDArray, heights: NDArray, patches: Patches, energy: NDArray) -> NDArray:
    """The variance to expect in bright spots, which are often too small to hold a flat patch.

    It goes on rising as it does from half of the usual height to all of it: in proportion for photon noise,
    and not at all for additive noise. Half the height occurs at least at the subject's rim, whose edges add
    energy and so err towards no rise.
    """
    usual = median(patches.height[patches.in_tissue]) + 1e-30
    half, whole = (energy[np.rint(2 * patches.height / usual) == halves] for halves in (1, 2))
    if not (len(half) and len(whole)):
        return 0 * curve
    exponent = np.clip(np.log2(quantile(whole, _QUIET) / quantile(half, _QUIET)), 0, 1)
    return np.interp(usual, heights, curve) * (heights / usual) ** exponent * (heights > usual)


def _fit_spatial_map(relative: NDArray, flatness: NDArray, cells: NDArray, before: NDArray) -> NDArray:
    """Each cell's variance factor, shrunk towards a wider average where flat patches are few."""
    weights = flatness * soft_step(relative / (_OUTLIER_ENERGY * before.ravel()[cells]))
    sums = np.array([np.bincount(cells, w, before.size) for w in (weights * relative, weights)])
    sums, factors = sums.reshape(2, *before.shape), np.ones(before.shape)
    for sigma in _WIDER, 1:
        total, counts = (
            scipy.ndimage.gaussian_filter(sums, (0, sigma, sigma)) * np.pi * (2 * sigma) ** 2
        )  # Its area.
        factors = (total + _PRIOR * factors) / (counts + _PRIOR)
    return factors
