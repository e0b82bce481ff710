"""Upper bounds on sigma, from the quietest tissue and from air, for slices with too few flat patches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .clipping import measure_air
from .flat_patches import ENOUGH_SHARE, FlatPatches
from .impulse_density import Impulse
from .patch_sampling import SIDE, Patches
from .patch_spectrum import FINE, HALVES, energy, energy_scatter
from .spectrum_estimation import FEWEST_PATCHES, measure_spectrum

_QUIETEST = 0.01  # Tuned: the share of tissue that gives its bound.
SAFE = 0.88  # Tuned: a bound is confirmed if this share of it is safe to remove.
_USUAL_AIR = 0.2  # Tuned: the share of air that gives its bound. The rest may hold ghosts.
_LEAST_SKEWNESS = 0.1  # Tuned: with less, the noise of air is not that of a magnitude.
_RAYLEIGH_DEVIATION = 0.655  # Derived: √(2 - π/2) sigmas.
_MUTED_AIR = 0.2  # Tuned: the least share of sigma that is left where combining the coils has suppressed air.


class UpperBound(NamedTuple):
    sigma: float  # In the image's units.
    spectrum: NDArray
    safety_factor: float  # The share of sigma that a filter can safely remove.
    confirmed: bool  # Whether it is likely to be the noise itself, and not only a bound.


def lowest_bound(patches: Patches, flat: FlatPatches, impulses: tuple[Impulse, ...]) -> UpperBound:
    """The tissue's safety factor falls if little other tissue is as quiet, for then even that may be anatomy."""
    tissue, air = patches.in_tissue, ~patches.in_tissue
    fewest = FEWEST_PATCHES / patches.independence
    lowest, low = _quiet_sigmas(
        patches, flat.spectrum, tissue, _QUIETEST, max(ENOUGH_SHARE, fewest / tissue.sum())
    )
    safety = min(1, lowest / low) ** 2
    bound = UpperBound(lowest, flat.spectrum, safety, safety > SAFE)
    if flat.are_enough or np.count_nonzero(air) < max(patches.blank, fewest):
        return bound
    spectrum, _ = measure_spectrum(patches, air)
    (sigma,) = _quiet_sigmas(patches, spectrum, air, _USUAL_AIR)
    noise = measure_air(patches, impulses, patches.direction)
    is_magnitude = not noise.zero or noise.skewness > _LEAST_SKEWNESS
    if is_magnitude:  # Its floor has reduced the deviation.
        sigma /= _RAYLEIGH_DEVIATION if noise.is_open_air else _MUTED_AIR
    return (
        UpperBound(sigma, spectrum, 1, noise.is_open_air or not is_magnitude)
        if sigma < bound.sigma
        else bound
    )


def _quiet_sigmas(patches: Patches, spectrum: NDArray, among: NDArray, *shares: float) -> list[float]:
    """The sigma in each quietest share of these patches."""
    first, second = (energy(patches.power, spectrum, FINE * half)[among] for half in HALVES)
    logs = np.log([second[np.argsort(first)], first[np.argsort(second)]])
    logs += energy_scatter(spectrum) ** 2  # A geometric mean falls this short.
    counts = (max(SIDE, round(share * len(first))) for share in shares)
    return [float(np.exp(logs[:, :count].mean() / 2)) * patches.scale.span for count in counts]
