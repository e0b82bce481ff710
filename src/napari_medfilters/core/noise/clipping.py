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
import scipy
from numpy.typing import NDArray

from ..engine.fast_numpy import median, quantile
from ..engine.value_ranges import least_step
from .impulse_density import Impulse, impulse_pixels
from .patch_sampling import RARE, SIDE, Patches, count_flags
from .patch_spectrum import WHITE, FlatPatches

_CLIPPED_PIXELS = 0.1  # Tuned: the share of a patch that lies at a limit, beyond any impulses...
_CLIPPED_PATCHES = 0.01  # Tuned: ...in this share of the flat patches.
_MOST_AIR_PATCHES = 256  # Budget.
_AIR_SHARE = 0.1  # Tuned: of all patches.
_RAYLEIGH_HEIGHT = 1.91  # Derived: the mean of Rayleigh noise over its deviation, √(π / (4 - π)).
_RAYLEIGH_SKEWNESS = 0.63  # Derived: 2√π (π - 3) / (4 - π)^1.5.
_TOLERANCE = 0.35  # Tuned: of both. A second coil raises the height by more.
_FEW_COILS = 3.5  # Derived: the height for three coils, whose noise has a chi distribution with 6 degrees.
_COUNT_STEP = 0.35  # Tuned: values that lie this many deviations apart are counts.
_AIR_SPREAD = 1.3  # Tuned: how far the mean of a patch of air may lie above the usual.
_REACH = 5.5  # Budget: the sigmas above a limit for which its effect is tabulated...
_POINTS = 48  # Budget: ...and in how many steps.
_PURE_AIR = 0.6  # Tuned: with less than this share of the energy that its mean predicts, it is dark tissue.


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
    return factor


class AirNoise(NamedTuple):
    """Statistics of the patches at one end of the range, from zero, or from that end if it lies beyond."""

    zero: float
    deviation: float  # In the image's units.
    height: float  # Their mean, in deviations.
    skewness: float
    # A few counts look like clipped or Rician noise, but have no bias. Their steps are as large as the noise.
    counted: bool

    @property
    def is_open_air(self) -> bool:
        """Whether this is the noise of a few coils, which the scanner neither suppressed nor rounded."""
        return _RAYLEIGH_HEIGHT - _TOLERANCE < self.height < _FEW_COILS and not self.counted

    @property
    def is_rayleigh(self) -> bool:
        height_fits = abs(self.height - _RAYLEIGH_HEIGHT) < _TOLERANCE
        skewness_fits = abs(self.skewness - _RAYLEIGH_SKEWNESS) < _TOLERANCE
        return height_fits and skewness_fits and not self.counted


def measure_air(patches: Patches, direction: int) -> AirNoise:
    """Measure the darkest patches, or with a `direction` of -1 the brightest."""
    count = min(_MOST_AIR_PATCHES, int(_AIR_SHARE * len(patches)) + 1)
    raw = patches.raw[np.argpartition(direction * patches.level, count - 1)[:count]]
    scale = patches.scale
    zero = min(scale.low, 0) if direction > 0 else max(scale.low + scale.span, 0)
    heights = direction * (raw - np.float64(zero)) / scale.span

    usable = ~impulse_pixels(raw, patches.source.impulses)
    weights = usable / np.maximum(usable.sum(axis=1, keepdims=True), 1)
    mean = np.sum(weights * heights, axis=1)
    offsets = heights - mean[:, None]
    squares = weights * offsets * offsets
    deviation = np.sqrt(np.sum(squares, axis=1)) + 1e-30
    skewness = np.sum(squares * offsets, axis=1) / deviation**2 / deviation
    smallest_step = least_step(heights[usable]) or np.inf  # A single level is a count too.
    return AirNoise(
        zero=zero,
        deviation=float(median(deviation)) * scale.span,
        height=float(median(mean / deviation)),
        skewness=float(median(skewness)),
        counted=bool(smallest_step > _COUNT_STEP * median(deviation)),
    )


def find_limits(patches: Patches, flat: FlatPatches) -> tuple[ValueLimit, ...]:
    """The floor and ceiling, if any. Only flat patches count, so a masked background is no clipping."""

    def clipping(value: float, direction: int, impulse: Impulse) -> ValueLimit | None:
        clipped = count_flags(patches.raw == value) > (_CLIPPED_PIXELS + impulse.density) * SIDE**2
        is_common = flat.flatness[clipped].sum() > _CLIPPED_PATCHES * flat.flatness.sum() + 0.5
        return ValueLimit(float(value), direction) if is_common else None

    pepper, salt = patches.source.impulses
    floor = clipping(patches.raw.min(), direction=1, impulse=pepper)
    ceiling = clipping(patches.raw.max(), direction=-1, impulse=salt)
    dark = measure_air(patches, direction=1)
    if dark.counted:
        floor = None
    elif floor is None and dark.is_rayleigh:
        folding = ValueLimit(dark.zero, direction=1, rician=True)
        # Negative values call for more proof: a CT's air, or dark anatomy, can look like this too.
        if dark.zero == 0 or (flat.spectrum is WHITE and _rician_air(patches, flat, folding)):
            floor = folding
    return tuple(limit for limit in (floor, ceiling) if limit)


def unclipped_energy(
    patches: Patches, flat: FlatPatches, limits: tuple[ValueLimit, ...], bound: float
) -> tuple[NDArray, float]:
    """The patches' noise variances before the limits reduced them, and the sigma used for that."""
    if not limits:
        return flat.energy, bound
    levels = patches.scale.back(patches.level)
    floor = limits[0]
    air = _rician_air(patches, flat, floor) if floor.rician else None
    if air is not None:
        sigma, excess = air
        kept = deviation_ratio(limits, levels, sigma) ** 2
        nearness = (1 - kept) / (1 - floor.moments.deviation[0] ** 2)
        return flat.energy / kept / excess**nearness, sigma

    sigma = bound
    for _ in range(2):  # The correction and sigma depend on each other.
        energy = flat.energy / deviation_ratio(limits, levels, sigma) ** 2
        if flat.are_enough:
            log_variance = np.average(np.log(energy), weights=flat.flatness + 1e-30)
            sigma = float(np.exp(log_variance / 2) * patches.scale.span)
    return energy, sigma


def _rician_air(patches: Patches, flat: FlatPatches, floor: ValueLimit) -> tuple[float, float] | None:
    """Sigma from the Rayleigh mean of the darkest patches, and their energy over what that predicts.

    The two differ because folding spreads correlated noise over more frequencies. None if they hold signal.
    """
    heights = patches.scale.back(patches.level) - floor.value
    mean = quantile(heights, RARE)
    for _ in range(2):
        darkest = heights <= _AIR_SPREAD * mean
        mean = median(heights[darkest])
    sigma = float(mean / floor.moments.mean[0])
    expected = deviation_ratio((floor,), heights[darkest] + floor.value, sigma) * sigma / patches.scale.span
    excess = float(median(flat.energy[darkest] / expected**2))
    return (sigma, excess) if excess > _PURE_AIR else None


@cache
def _clipped_moments() -> Moments:
    signal = np.linspace(0, _REACH, _POINTS)
    mean = signal * scipy.special.ndtr(signal) + np.exp(-(signal**2) / 2) / np.sqrt(2 * np.pi)
    return Moments(signal, mean, np.sqrt(signal * mean + scipy.special.ndtr(signal) - mean**2))


@cache
def _rician_moments() -> Moments:
    signal = np.linspace(0, _REACH, _POINTS) ** 2  # Its bias fades far more slowly.
    mean = np.sqrt(np.pi / 2) * scipy.special.hyp1f1(-0.5, 1, -(signal**2) / 2)
    return Moments(signal, mean, np.sqrt(signal**2 + 2 - mean**2))
