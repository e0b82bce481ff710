"""Find the flat patches: those that hold noise and no anatomy."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from .patch_sampling import Patches
from .patch_spectrum import COARSE, WHITE, energy, energy_scatter

_FLAT_RATIO = 2.2  # Tuned: at this ratio of coarse to fine energy, a patch counts half.
_NEIGHBOUR = 6  # Tuned: the distance to the eight neighbours, in pixels.
_ALIKE = 7  # Tuned: with this many neighbours of its own energy, a patch counts in full...
_ALIKE_IF_WHITE = 5  # Tuned: ...or with this many, for anatomy is never white.
_ENOUGH = 10  # Tuned: the independent flat patches that make an estimate half certain...
ENOUGH_SHARE = 0.06  # Tuned: ...if they are also this share of all.


@dataclass(frozen=True)
class FlatPatches:
    spectrum: NDArray  # The noise spectrum that the other fields assume.
    energy: NDArray  # Each patch's noise variance.
    flatness: NDArray  # How flat each patch is, from 0 to 1, times its share of independent pixels.
    certainty: float  # From 0 to 1: whether tissue has enough flat patches for an estimate.

    @property
    def are_enough(self) -> bool:
        return self.certainty >= 0.5


def soft_step(ratio: NDArray | float) -> NDArray:
    """A soft threshold, 1 / (1 + ratio⁴): 1 for small ratios, a half at 1, and soon 0."""
    square = np.minimum(ratio, 1 / 1e-9) ** 2
    return 1 / (1 + square * square)


def find_flat_patches(patches: Patches, spectrum: NDArray) -> FlatPatches:
    """Weigh each patch by how well it fits the spectrum, and by how many neighbours have its variance.

    The second test rejects thin structures and ringing, which can have the spectrum of noise.
    """
    fine = energy(patches.power, spectrum)
    smooth = soft_step(energy(patches.power, spectrum, COARSE) / (_FLAT_RATIO * fine))
    needed = _ALIKE_IF_WHITE if spectrum is WHITE else _ALIKE
    even = np.clip((_alike_neighbours(patches, fine, energy_scatter(spectrum)) - needed) / 2 + 1, 0, 1) ** 2
    flatness = smooth * even * patches.independence
    certainty = certainty_of(flatness[patches.in_tissue], patches.independence)
    return FlatPatches(spectrum, fine, flatness, certainty)


def certainty_of(flatness: NDArray, independence: float) -> float:
    total = float(flatness.sum(dtype=float)) + 1e-9
    return float(soft_step(_ENOUGH / total) * soft_step(ENOUGH_SHARE * independence * len(flatness) / total))


def _alike_neighbours(patches: Patches, energies: NDArray, scatter: float) -> NDArray:
    """How many of the eight patches around each have its energy, within two deviations of chance."""
    apart = max(1, round(_NEIGHBOUR / patches.step))
    rows, columns = (at // patches.step + apart for at in (patches.rows, patches.columns))
    width, logs = columns.max() + apart + 1, np.log(energies)
    grid = np.full((rows.max() + apart + 1) * width, np.inf, np.float32)
    at = rows * width + columns
    grid[at] = logs
    alike = np.full(len(patches), -1, np.float32)  # The patch itself is counted below.
    for down, across in product((-apart, 0, apart), repeat=2):
        alike += abs(grid[at + down * width + across] - logs) < 2 * scatter
    return alike
