"""Upper bounds on sigma, from the quietest tissue and from air, for slices with too few flat patches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .clipping import AirNoise
from .flat_patches import FlatPatches
from .patch_sampling import Patches
from .patch_spectrum import fine_halves, fine_scatter, quiet_spectrum

UNSURE_SAFETY_FACTOR = 0.95

_CERTAIN = 0.99  # From this certainty up, the bound from air is not needed.
_FEWEST_QUIET_PATCHES = 3.5  # Independent ones. In a small subject, the quietest few all overlap.
_FEWEST_IN_AIR = 4  # Independent patches.
_EVEN_AIR = 2.5  # Variance of its quietest fifth over its quietest hundredth. More means ghosting.
_OPEN_AIR = 1.5  # Noise in tissue over that in air, where a magnitude image has Rayleigh noise.
_MUTED_AIR = 6.0  # The same ratio at most, where combining the coils has suppressed the air.
_LOWEST_HEIGHT = 1.9  # Noise lies at least this many of its deviations above the darkest value.


class UpperBound(NamedTuple):
    sigma: float  # In the image's units.
    spectrum: NDArray
    safety_factor: float = UNSURE_SAFETY_FACTOR  # The share of sigma that a filter can safely remove.


def lowest_bound(patches: Patches, flat: FlatPatches, background: AirNoise) -> UpperBound:
    tissue = _tissue_bound(patches, flat)
    air = _air_bound(patches, background) if flat.certainty < _CERTAIN else None
    return air if air and air.sigma < tissue.sigma else tissue


def _tissue_bound(patches: Patches, flat: FlatPatches) -> UpperBound:
    """Sigma in the quietest tissue. The safety factor falls if little other tissue is as quiet."""
    spectrum = flat.spectrum
    more = _FEWEST_QUIET_PATCHES / (np.count_nonzero(patches.in_tissue) * patches.independence)
    lowest, low = _quiet_variances(patches, spectrum, patches.in_tissue, [0.01, min(max(0.05, more), 1)])
    safety_factor = UNSURE_SAFETY_FACTOR * min(1, lowest / low) * _edge_penalty(patches, flat) ** 2
    return UpperBound(lowest**0.5 * patches.scale.span, spectrum, safety_factor)


def _edge_penalty(patches: Patches, flat: FlatPatches) -> float:
    """A factor of 1, or less if even the quietest tissue is full of edges, as in a bar phantom."""
    tissue = np.flatnonzero(patches.in_tissue)
    count = min(len(tissue), max(5, len(tissue) // 20))
    quiet = tissue[np.argpartition(flat.energy[tissue], count - 1)[:count]]
    heights = patches.level[quiet] / (np.sqrt(patches.power[quiet].mean(axis=1)) + 1e-30)
    return min(1.0, float(np.median(heights)) / _LOWEST_HEIGHT)


def _air_bound(patches: Patches, background: AirNoise) -> UpperBound | None:
    """None if there is too little air, or if it is masked or full of ghosts."""
    air = ~patches.in_tissue
    if np.count_nonzero(air) < max(patches.blank, _FEWEST_IN_AIR / patches.independence):
        return None
    spectrum = quiet_spectrum(patches, air)
    lowest, usual = _quiet_variances(patches, spectrum, air, [0.01, 0.2])
    if usual > _EVEN_AIR * lowest:
        return None
    factor = _OPEN_AIR if background.is_open_air else _MUTED_AIR
    return UpperBound(factor * usual**0.5 * patches.scale.span, spectrum)


def _quiet_variances(patches: Patches, spectrum: NDArray, among: NDArray, shares: list[float]) -> list[float]:
    """The variance in each quietest share. To avoid bias, half of the coefficients rank and half measure."""
    first, second = (half[among] + 1e-30 for half in fine_halves(patches.power, spectrum))
    logs = np.log([second[np.argsort(first)], first[np.argsort(second)]])
    fewest = round(0.3 / patches.independence) + 3
    means = [logs[:, : max(fewest, round(share * len(first)))].mean() for share in shares]
    return np.exp(np.add(means, fine_scatter(spectrum) ** 2)).tolist()  # Geometric means fall this short.
