"""The most that the noise can be, for slices whose tissue shows too little of it alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .clipping import AirNoise
from .flat_patches import FlatPatches
from .patch_sampling import Patches
from .patch_spectrum import fine_halves, fine_scatter, quiet_spectrum

UNSURE_TRUST = 0.95

_CERTAIN = 0.99  # From here on, a bound has no say.
_WITNESSES = 3.5  # Independent patches. In a small subject, the quietest few all overlap, and prove nothing.
_FEWEST_IN_AIR = 4  # Independent patches.
_EVEN_AIR = 2.5  # If the quietest fifth of the air has more times the variance of its quietest, it is ghosts.
_OPEN_AIR = 1.5  # Noise in tissue over that in air, where a magnitude has folded it.
_MUTED_AIR = 6.0  # The most that this is taken to be where weighting the coils has muted the air.
_LOWEST_HEIGHT = 1.9  # Noise lies at least this many of its deviations above the darkest value.


class Bound(NamedTuple):
    sigma: float  # In the image's units.
    spectrum: NDArray
    trust: float = UNSURE_TRUST  # The share of sigma that a filter can safely remove.


def lowest_bound(patches: Patches, evidence: FlatPatches, background: AirNoise) -> Bound:
    tissue = _tissue_bound(patches, evidence)
    air = _air_bound(patches, background) if evidence.certainty < _CERTAIN else None
    return air if air and air.sigma < tissue.sigma else tissue


def _tissue_bound(patches: Patches, evidence: FlatPatches) -> Bound:
    """The quietest tissue. Unless more of it is nearly as quiet, that is still far from pure noise."""
    spectrum = evidence.spectrum
    more = _WITNESSES / (np.count_nonzero(patches.bright) * patches.independence)
    lowest, low = _quiet_variances(patches, spectrum, patches.bright, [0.01, min(max(0.05, more), 1)])
    trust = UNSURE_TRUST * min(1, lowest / low) * _without_edges(patches, evidence) ** 2
    return Bound(lowest**0.5 * patches.scale.span, spectrum, trust)


def _without_edges(patches: Patches, evidence: FlatPatches) -> float:
    """1, or less if even the quietest tissue is full of edges, as in a stripped phantom of bars."""
    tissue = np.flatnonzero(patches.bright)
    count = min(len(tissue), max(5, len(tissue) // 20))
    quiet = tissue[np.argpartition(evidence.energy[tissue], count - 1)[:count]]
    heights = patches.level[quiet] / (np.sqrt(patches.power[quiet].mean(axis=1)) + 1e-30)
    return min(1.0, float(np.median(heights)) / _LOWEST_HEIGHT)


def _air_bound(patches: Patches, background: AirNoise) -> Bound | None:
    """None if there is too little air, or if it is masked or full of ghosts."""
    air = ~patches.bright
    if np.count_nonzero(air) < max(patches.blank, _FEWEST_IN_AIR / patches.independence):
        return None
    spectrum = quiet_spectrum(patches, air)
    lowest, usual = _quiet_variances(patches, spectrum, air, [0.01, 0.2])
    if usual > _EVEN_AIR * lowest:
        return None
    factor = _OPEN_AIR if background.is_open_air else _MUTED_AIR
    return Bound(factor * usual**0.5 * patches.scale.span, spectrum)


def _quiet_variances(patches: Patches, spectrum: NDArray, among: NDArray, shares: list[float]) -> list[float]:
    """In each of these quietest shares. One half of a patch's coefficients chooses, the other is measured."""
    first, second = (half[among] + 1e-30 for half in fine_halves(patches.power, spectrum))
    logs = np.log([second[np.argsort(first)], first[np.argsort(second)]])
    fewest = round(0.3 / patches.independence) + 3
    means = [logs[:, : max(fewest, round(share * len(first)))].mean() for share in shares]
    return np.exp(np.add(means, fine_scatter(spectrum) ** 2)).tolist()  # Geometric means fall this short.
