"""Detect clipping at black or white, and the Rician floor of an MR magnitude.

Near such a limit, the observed deviation is smaller than the noise's, and the mean is biased.

References
----------
Gudbjartsson and Patz (1995), The Rician distribution of noisy MRI data. Magn. Reson. Med. 34, 910.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .flat_patches import FlatPatches
from .impulse_density import Impulse, impulse_pixels
from .patch_sampling import SIDE, Patches, count_flags

_CLIPPED_PIXELS = 0.1  # Of a patch.
_CLIPPED_PATCHES = 0.01  # Of those that show pure noise.
_MOST_DARK_PATCHES = 256
_RICIAN_TRANSITION = 1.4, 2.8  # The means, in sigmas, between which Rayleigh noise turns Gaussian.
_PURE_AIR = 0.6  # With less excess than this, a signal has lifted the mean: it is dark tissue.
_LEAST_EXCESS = 0.85  # What the energies of pure air fall short by, at most.
_LEAST_DEVIATION_RATIO = 0.55  # About what is left of the deviation at the limit itself.


class Moments(NamedTuple):
    """In sigmas above the limit: signals, and the mean and deviation that are seen of them."""

    signal: NDArray
    mean: NDArray
    deviation: NDArray


@dataclass(frozen=True)
class ValueLimit:
    value: float  # In the image's units.
    direction: int  # 1 for a floor, -1 for a ceiling.
    rician: bool = False

    @property
    def moments(self) -> Moments:
        return _rician_moments() if self.rician else _clipped_moments()


def deviation_ratio(limits: tuple[ValueLimit, ...], levels: NDArray, sigma: float) -> NDArray:
    """The deviation that is seen at these grey levels, over the noise's own."""
    factor = np.ones(len(levels))
    for limit in limits:
        height = limit.direction * (levels - limit.value) / sigma
        factor *= np.interp(height, limit.moments.mean, limit.moments.deviation, right=1)
    return np.maximum(factor, _LEAST_DEVIATION_RATIO)


@dataclass(frozen=True)
class AirNoise:
    """Statistics of the darkest patches, measured from zero, or from the lowest value if that is negative."""

    zero: float
    height: float  # Their mean, in deviations.
    skewness: float
    # A few counts look like clipped or Rician noise, but have no bias. Their steps are as large as the noise.
    counted: bool

    @property
    def is_rayleigh(self) -> bool:
        """Whether they fit Rayleigh noise, which has a height of 1.91 and a skewness of 0.63.

        A second coil raises the height. So does measuring any noise from its own lowest value.
        """
        return 1.6 < self.height < (2.1 if self.zero else 2.5) and 0.25 < self.skewness < 1

    @property
    def is_open_air(self) -> bool:
        """Whether this is the noise of a few coils, which the scanner neither suppressed nor rounded."""
        return 1.6 < self.height < 3.5 and not self.counted


def measure_air(patches: Patches, impulses: tuple[Impulse, ...]) -> AirNoise:
    count = min(_MOST_DARK_PATCHES, len(patches) // 10 + 1)
    raw = patches.raw[np.argpartition(patches.level, count - 1)[:count]]
    zero, usable = min(patches.scale.low, 0), ~impulse_pixels(raw, impulses)
    heights = patches.scale.of(raw).astype(float) - patches.scale.of(zero)
    weights = usable / np.maximum(usable.sum(axis=1, keepdims=True), 1)
    mean = np.sum(weights * heights, axis=1)
    offsets = heights - mean[:, None]
    deviation = np.sqrt(np.sum(weights * offsets * offsets, axis=1)) + 1e-30
    skewness = np.sum(weights * offsets * offsets * offsets, axis=1) / deviation**3
    step = np.min(np.diff(np.unique(heights[usable])), initial=np.inf)
    counted = bool(step > 0.35 * np.median(deviation))
    return AirNoise(zero, float(np.median(mean / deviation)), float(np.median(skewness)), counted)


def find_limits(
    patches: Patches, flat: FlatPatches, impulses: tuple[Impulse, ...], background: AirNoise
) -> tuple[ValueLimit, ...]:
    """The floor and ceiling, if any. Only flat patches count, so a masked background is no clipping."""
    floor, ceiling = (
        _clipping(patches, flat.flatness, value, direction, impulse.density)
        for value, direction, impulse in zip(
            (patches.raw.min(), patches.raw.max()), (1, -1), impulses, strict=True
        )
    )
    if background.counted:
        floor = None
    elif not floor and background.is_rayleigh:
        folding = ValueLimit(background.zero, 1, rician=True)
        # Negative values call for more proof: a CT's air, or dark anatomy, can look like this too.
        if not background.zero or (flat.white and _rician_air(patches, flat, folding)):
            floor = folding
    return tuple(limit for limit in (floor, ceiling) if limit)


def _clipping(
    patches: Patches, flatness: NDArray, value: float, direction: int, impulses: float
) -> ValueLimit | None:
    clipped = count_flags(patches.raw == value) > (_CLIPPED_PIXELS + 1.3 * impulses) * SIDE**2
    if flatness[clipped].sum() > _CLIPPED_PATCHES * flatness.sum() + 0.5:
        return ValueLimit(float(value), direction)
    return None


def unclipped_energy(
    patches: Patches, flat: FlatPatches, limits: tuple[ValueLimit, ...], bound: float
) -> tuple[NDArray, float]:
    """The patches' noise variances before the limits reduced them, and the sigma used for that."""
    levels, span = patches.scale.back(patches.level), patches.scale.span
    if limits and limits[0].rician and (air := _rician_air(patches, flat, limits[0])):
        energy = flat.energy / deviation_ratio(limits, levels, air.sigma) ** 2
        nearness = np.interp((levels - limits[0].value) / air.sigma, _RICIAN_TRANSITION, [1, 0])
        return energy / max(air.excess, _LEAST_EXCESS) ** nearness, air.sigma
    energy, sigma = flat.energy, bound
    for _ in range(3 if limits else 0):  # The correction and sigma depend on each other.
        energy = flat.energy / deviation_ratio(limits, levels, sigma) ** 2
        if not flat.unsure:
            sigma = float(np.exp(np.average(np.log(energy), weights=flat.flatness + 1e-30) / 2) * span)
    return energy, sigma


class _RicianAir(NamedTuple):
    sigma: float  # From the Rayleigh mean.
    # Its energy over what that sigma predicts. Folding spreads correlated noise over more frequencies.
    excess: float


def _rician_air(patches: Patches, flat: FlatPatches, floor: ValueLimit) -> _RicianAir | None:
    """Sigma from the mean of the darkest patches. None if they hold signal."""
    heights = patches.scale.back(patches.level) - floor.value
    mean = np.quantile(heights, 0.05)
    for _ in range(3):
        darkest = heights <= 1.3 * mean
        mean = np.median(heights[darkest])
    sigma = float(mean / floor.moments.mean[0])
    expected = deviation_ratio((floor,), heights[darkest] + floor.value, sigma) * sigma / patches.scale.span
    excess = float(np.median(flat.energy[darkest] / expected**2))
    return _RicianAir(sigma, excess) if excess > _PURE_AIR else None


def _moments(signal: NDArray, observed: NDArray, weights: NDArray) -> Moments:
    mean = (observed * weights).sum(axis=1) / weights.sum()
    return Moments(signal, mean, np.sqrt((observed**2 * weights).sum(axis=1) / weights.sum() - mean**2))


@cache
def _clipped_moments() -> Moments:
    signal, noise = np.linspace(0, 4, 41), np.linspace(-5, 5, 201)
    return _moments(signal, np.maximum(signal[:, None] + noise, 0), np.exp(-(noise**2) / 2))


@cache
def _rician_moments() -> Moments:
    signal, grid = np.r_[np.linspace(0, 8, 41), 10, 13, 18, 30], np.linspace(-4.5, 4.5, 36)
    noise = (grid[:, None] + 1j * grid).ravel()
    return _moments(signal, abs(signal[:, None] + noise), np.exp(-(abs(noise) ** 2) / 2))
