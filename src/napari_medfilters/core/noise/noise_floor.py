"""The floor that noise puts under the patches' fine energy.

Anatomy adds any amount of energy, so it spreads patches upwards, and they pile up on the noise. Below that
pile lie only regions that were blurred, filled or compressed, which say nothing of the tissue's noise.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..engine.fast_numpy import median
from ..engine.sampling import evenly_spaced
from ..engine.value_ranges import least_step
from .patch_sampling import Patches
from .patch_spectrum import OFF_AXIS, RADIUS, WHITE, energy, soft_step

_LOW = (RADIUS > 0) & (RADIUS < 2.3)
_MIDDLE = OFF_AXIS & (RADIUS > 2.3) & (RADIUS < 4.3)  # Twofold zero filling still passes these.
_STEEP_TILT = 10  # Tuned: with this much more power at low than at middle frequencies, a patch counts half.
_LEVEL_TILT = 2  # Tuned: with less, a patch shows noise, however quiet it is.
_SHADED = 0.08  # Tuned: the share of tissue that shaded noise must cover to set the floor.
_ROUNDING = 4 / 12  # Tuned: four times the variance of rounding, in squared steps between grey levels.
_STEP_PATCHES = 32  # Budget.

# In natural logarithms of the energy:
_BIN = 0.05  # Budget.
_SPAN = 12  # Budget: to either side of the median.
_SCATTER = 0.25  # Derived: what chance gives the fine energy of white noise.
_PILE = 4 * _SCATTER  # Derived: two deviations to either side.

_FIRST_RISE = 0.4  # Tuned: a rise counts if it is this share of the steepest.
_SHARPNESS = 200  # Tuned: times the fourth power of its width, the patches that make a rise half clear.
_BELOW = 2.5  # Tuned: so many widths under the rise, a patch is too quiet to hold the noise.
_FAINTEST = 0.1  # Tuned: a floor that is less clear may be anatomy, so noise may lie below it...
_BLURRED = 8  # Tuned: ...but not with this much more power at middle than at fine frequencies.

_FEWEST = 14  # Tuned: the patches in a pile that anatomy can gather by chance.
_OF_CONTRAST = 0.72  # Tuned: the pile's deviation over that of the tissue's levels, from which it is edges.


class NoiseFloor(NamedTuple):
    energy: float  # In the fine band, as `energy` gives it for white noise.
    width: float  # Of the rise to it, in natural logarithms. Chance gives it some, and anatomy more.
    clarity: float  # From 0 to 1. Anatomy alone rises more slowly than a pile of noise does.
    is_below: NDArray  # For each patch, whether it is tissue that holds no noise.


def find_floor(patches: Patches) -> NoiseFloor:
    """Find where the tissue's patches begin to pile up."""
    tissue = patches.in_tissue
    fine = energy(patches.power, WHITE)
    logs = np.log(fine)
    low = energy(patches.power, WHITE, _LOW)
    middle = energy(patches.power, WHITE, _MIDDLE)
    # A blurred region can pile up too, on the noise of rounding. But its spectra are steep.
    steepness = np.minimum(low / (_STEEP_TILT * middle), 1e9)
    weights = 1 / (1 + steepness**2)
    rise, width = _first_rise(logs[tissue], weights[tissue])

    # Noise on strong shading is steep too. But it is level off the axes, and stronger than rounding.
    shaded = tissue & (logs < rise - _BELOW * width) & (middle < _LEVEL_TILT * fine)
    if shaded.any():
        step = least_step(evenly_spaced(patches.raw, _STEP_PATCHES)) / patches.scale.span
        shaded &= fine > _ROUNDING * step**2
    if np.count_nonzero(shaded) > _SHADED * np.count_nonzero(tissue):
        rise, width = _first_rise(logs[shaded], np.ones(np.count_nonzero(shaded)))

    centre = rise + _SCATTER
    in_pile = tissue & (abs(logs - centre) < _PILE / 2)
    count = np.count_nonzero(in_pile) * patches.independence + 1e-9
    is_sharp = soft_step((_SHARPNESS * width**4 / count) ** 2)
    # Anatomy piles up too, if it has edges everywhere. Those then make up most of the subject's contrast.
    pile_deviation = math.sqrt(median(middle[in_pile])) if in_pile.any() else 0.0
    contrast = float(patches.level[tissue].std()) + 1e-30
    is_faint = soft_step((pile_deviation / (_OF_CONTRAST * contrast)) ** 3)
    is_large = soft_step((_FEWEST / count) ** 3)
    clarity = float(is_sharp * is_faint * is_large)

    is_below = tissue & (logs < rise - _BELOW * width) & (low > _LEVEL_TILT * middle)
    if clarity < _FAINTEST:
        is_below &= middle > _BLURRED * fine
    return NoiseFloor(math.exp(centre), width, clarity, is_below)


def _first_rise(logs: NDArray, weights: NDArray) -> tuple[float, float]:
    """Where the density of `logs` first rises steeply, and the width of that rise."""
    start = median(logs) - _SPAN
    count = round(2 * _SPAN / _BIN)
    bins = np.clip((logs - start) / _BIN, 0, count - 1).astype(np.intp)
    histogram = np.bincount(bins, weights, count)
    density = scipy.ndimage.gaussian_filter1d(histogram, _SCATTER / _BIN, mode="constant")
    slopes = np.gradient(density, _BIN)
    is_steep = slopes >= _FIRST_RISE * slopes.max()
    is_easing = slopes >= np.roll(slopes, -1)
    first = np.argmax(is_steep & is_easing)
    return float(start + (first + 0.5) * _BIN), float(density[first] / slopes[first])
