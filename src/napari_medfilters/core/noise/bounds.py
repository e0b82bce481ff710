"""The most that the noise can be, for slices whose tissue shows too little of it alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .evidence import Evidence
from .limits import Background
from .patches import Patches
from .spectrum import fine_halves, fine_scatter, quiet_spectrum

UNSURE_TRUST = 0.95

_CERTAIN = 0.99  # From here on, a bound has no say.
_FEWEST_IN_AIR = 4  # Independent patches.
_EVEN_AIR = 2.5  # If the quietest fifth of the air has more times the variance of its quietest, it is ghosts.
_OPEN_AIR = 1.5  # Noise in tissue over that in air, where a magnitude has folded it.
_MUTED_AIR = 6.0  # The most that this is taken to be where weighting the coils has muted the air.


class Bound(NamedTuple):
    sigma: float  # In the image's units.
    spectrum: NDArray
    trust: float = UNSURE_TRUST  # The share of sigma that a filter can safely remove.


def lowest_bound(patches: Patches, evidence: Evidence, background: Background) -> Bound:
    tissue = _tissue_bound(patches, evidence.spectrum)
    air = _air_bound(patches, background) if evidence.certainty < _CERTAIN else None
    return air if air and air.sigma < tissue.sigma else tissue


def _tissue_bound(patches: Patches, spectrum: NDArray) -> Bound:
    """The quietest tissue. Unless more of it is nearly as quiet, that is still far from pure noise."""
    lowest, low = _quiet_variances(patches, spectrum, patches.bright, [0.01, 0.05])
    return Bound(lowest**0.5 * patches.scale.span, spectrum, UNSURE_TRUST * min(1, lowest / low))


def _air_bound(patches: Patches, background: Background) -> Bound | None:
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
