"""Upper bounds on sigma, for slices with too few flat patches.

They come from the noise floor, the quietest tissue, and air. For a subject that holds no flat 8x8 patch, they
come from the Haar differences in cells of 2x2 pixels.

References
----------
Donoho and Johnstone (1994), Ideal spatial adaptation by wavelet shrinkage. Biometrika 81, 425.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.fast_numpy import quantile
from ..engine.value_ranges import UnitScale
from .clipping import measure_air
from .impulse_density import impulse_pixels
from .noise_floor import NoiseFloor
from .patch_sampling import SIDE, NoisySlice, Patches, is_tissue
from .patch_spectrum import (
    ENOUGH_SHARE,
    FEWEST_PATCHES,
    FINE,
    HALVES,
    MEDIAN_SQUARE,
    FlatPatches,
    energy,
    energy_scatter,
    fine_share,
    measure_spectrum,
    soft_step,
)

_QUIETEST = 0.01  # Tuned: the share of tissue that gives its bound.
SAFE = 0.88  # Tuned: a bound is confirmed if this share of it is safe to remove.
_UNDER_FLOOR = 2.4  # Tuned: if that tissue is so many times quieter, the floor is not the noise.
_CHANCE_WIDTH = 2.0  # Tuned: times the scatter of noise, the width up to which a floor holds no anatomy.
_PURE = 0.9  # Tuned: the share of its width that chance explains in a floor that overrules open air.
_BLURRED_AIR = 0.25  # Tuned: its quietest part, over the deviation of its darkest, if some was blurred.
_USUAL_AIR = 0.2  # Tuned: the share of air that gives its bound. The rest may hold ghosts.
_EVEN_AIR = 1.6  # Tuned: that bound over the quietest air. With more, air is masked or full of ghosts.
_LEAST_SKEWNESS = 0.1  # Tuned: with less, the noise of air is not that of a magnitude.
_RAYLEIGH_DEVIATION = 0.655  # Derived: √(2 - π/2) sigmas.
_LOUD_AIR = 0.6  # Tuned: air with less than this share of the energy that a floor predicts contradicts it.
_MUTED_AIR = 0.2  # Tuned: the least share of sigma that is left where combining the coils has suppressed air.

_MOST_CELLS = 16384  # Budget.
_WHITE = 1.4  # Tuned: straight over diagonal differences, up to which all three count as noise.
_ROUNDS = 4  # Budget.
_EDGE_SIGMAS = 2.5  # Tuned: a larger difference shows an edge.


class UpperBound(NamedTuple):
    sigma: float  # In the image's units.
    spectrum: NDArray
    safety_factor: float  # The share of sigma that a filter can safely remove.
    confirmed: bool  # Whether it is likely to be the noise itself, and not only a bound.
    on_floor: bool = False  # Whether a clear noise floor vouches for it.
    floor_safety: float = 0.0  # The share of sigma that this makes safe to remove.


def lowest_bound(patches: Patches, flat: FlatPatches, floor: NoiseFloor) -> UpperBound:
    """The safety factor falls if little other tissue is as quiet, for then even that may be anatomy."""
    fewest = FEWEST_PATCHES / patches.independence
    wider_share = max(ENOUGH_SHARE, fewest / patches.in_tissue.sum())
    lowest, low = _quiet_sigmas(patches, flat.spectrum, patches.in_tissue, shares=(_QUIETEST, wider_share))
    safety_factor = min(1, lowest / low) ** 2
    confirmed = safety_factor > SAFE and wider_share < 2 * ENOUGH_SHARE

    # The floor errs upwards by the faint anatomy on it, and the quietest patches downwards by chance.
    floor_sigma = math.sqrt(floor.energy / fine_share(flat.spectrum)) * patches.scale.span
    between = math.sqrt(floor_sigma * low)
    clarity = floor.clarity * float(soft_step((floor_sigma / (_UNDER_FLOOR * lowest)) ** 3))
    sigma = between**clarity * lowest ** (1 - clarity)
    purity = min(1, _CHANCE_WIDTH * energy_scatter(flat.spectrum) / floor.width)
    bound = UpperBound(
        sigma, flat.spectrum, safety_factor, confirmed, on_floor=clarity >= 0.5, floor_safety=clarity * purity
    )
    if flat.are_enough or np.count_nonzero(~patches.in_tissue) < fewest:
        return bound
    if bound.on_floor and _is_air_suppressed(patches, flat, floor, purity):
        return bound
    from_air = _bound_from_air(patches)
    if from_air is not None and from_air.sigma < bound.sigma:
        return from_air
    return bound


def _is_air_suppressed(patches: Patches, flat: FlatPatches, floor: NoiseFloor, purity: float) -> bool:
    """Whether the scanner has left it far quieter than the magnitude of the tissue's noise would be."""
    in_air = quantile(flat.energy[~patches.in_tissue], _USUAL_AIR) * fine_share(flat.spectrum)
    if in_air >= _LOUD_AIR * _RAYLEIGH_DEVIATION**2 * floor.energy:
        return False
    # Or else the floor is anatomy, as in a coarse matrix. Such a floor is wide, and the air is open.
    return purity > _PURE or not measure_air(patches, patches.source.direction).is_open_air


def _bound_from_air(patches: Patches) -> UpperBound | None:
    """None if the air is too uneven to give one."""
    air = ~patches.in_tissue
    spectrum, _ = measure_spectrum(patches, air)
    lowest, sigma = _quiet_sigmas(patches, spectrum, air, shares=(_QUIETEST, _USUAL_AIR))
    if sigma > _EVEN_AIR * lowest:
        return None
    noise = measure_air(patches, patches.source.direction)
    if sigma < _BLURRED_AIR * noise.deviation:
        return None
    is_magnitude = noise.zero == 0 or noise.skewness > _LEAST_SKEWNESS
    if is_magnitude:  # Its floor has reduced the deviation.
        sigma /= _RAYLEIGH_DEVIATION if noise.is_open_air else _MUTED_AIR
    return UpperBound(sigma, spectrum, safety_factor=1, confirmed=noise.is_open_air or not is_magnitude)


def _quiet_sigmas(
    patches: Patches, spectrum: NDArray, among: NDArray, shares: tuple[float, ...]
) -> list[float]:
    """The sigma in each quietest share of these patches. Each half of the coefficients ranks the other."""
    first, second = (energy(patches.power, spectrum, FINE * half)[among] for half in HALVES)
    logs = np.log([second[np.argsort(first)], first[np.argsort(second)]])
    logs += energy_scatter(spectrum) ** 2  # A geometric mean falls this short.
    sigmas = []
    for share in shares:
        count = max(SIDE, round(share * len(first)))
        sigmas.append(float(np.exp(logs[:, :count].mean() / 2)) * patches.scale.span)
    return sigmas


def haar_sigma(source: NoisySlice) -> float:
    """A cell has three independent differences. Each is measured where the other two show no edge."""
    cells = _noisy_cells(source)
    if cells is None:
        return 0.0
    scale = UnitScale(cells)
    values = scale.of(cells)
    a, b, c, d = values[:, is_tissue(values.mean(axis=0), source.direction)]
    diagonal = a - b - c + d
    down = a + b - c - d
    across = a - b + c - d
    sizes = abs(np.array([diagonal, down, across])) / 2

    sigmas = np.median(sizes, axis=1) / MEDIAN_SQUARE**0.5
    for _ in range(_ROUNDS):
        for index in range(len(sizes)):
            other_two = np.delete(sizes, index, axis=0)
            chosen = sizes[index, (other_two <= _EDGE_SIGMAS * sigmas[0]).all(axis=0)]
            if len(chosen) >= FEWEST_PATCHES:
                trimmed = chosen[chosen <= 2 * _EDGE_SIGMAS * np.median(chosen)]
                sigmas[index] = np.sqrt(np.mean(trimmed**2))
    is_white = sigmas[1:].mean() < _WHITE * sigmas[0]
    sigma = sigmas.mean() if is_white else sigmas[0]
    return float(sigma) * scale.span


def _noisy_cells(source: NoisySlice) -> NDArray | None:
    """A sample of the cells that can show noise, each as a column of four pixels. None if there are few."""
    box = source.subject(1)
    if box is None:
        return None
    step = max(1, round((source.pixels[box].size / _MOST_CELLS) ** 0.5))
    halves = slice(None, -1, step), slice(1, None, step)

    def cells_of(array: NDArray) -> NDArray:
        return np.array([array[box][rows, columns].ravel() for rows in halves for columns in halves])

    cells = cells_of(source.pixels)
    usable = ~impulse_pixels(cells, source.impulses)
    if source.known is not None:
        usable &= cells_of(source.known)
    cells = cells[:, usable.all(axis=0)]

    a, b, c, d = cells
    ties = np.array([a == b, b == d, d == c, c == a])
    is_diagonal_line = (a == d) & (b == c)
    is_drawn = ties.any(axis=0) | is_diagonal_line
    varying = np.count_nonzero(~ties.all(axis=0))
    cells = cells[:, ~is_drawn]
    if cells.shape[1] < max(FEWEST_PATCHES, varying / 2):  # What varies is the outlines of drawn shapes.
        return None
    return cells
