"""Find the flat patches: those that hold noise and no anatomy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .patch_sampling import Patches
from .patch_spectrum import WHITE, coarse_energy, fine_energy, fine_scatter

SURE = 0.5

_FLAT_ENERGY_RATIO = 3.0  # At this ratio of coarse to fine energy, a patch counts half.
_NEIGHBOUR = 6  # Pixels.
_ENOUGH = 10  # Independent patches of pure noise that make it half certain...
_ENOUGH_SHARE = 0.06  # ...if they are also this share of all.


@dataclass(frozen=True)
class FlatPatches:
    spectrum: NDArray  # The noise spectrum that the other fields assume.
    energy: NDArray  # Each patch's noise variance.
    flatness: NDArray  # How flat each patch is, from 0 to 1, times its share of independent pixels.
    certainty: float  # From 0 to 1: whether tissue has enough flat patches for an estimate.

    @property
    def white(self) -> bool:
        return self.spectrum is WHITE

    @property
    def unsure(self) -> bool:
        return self.certainty < SURE


def soft_step(ratio: NDArray | float) -> NDArray:
    """A soft threshold, 1 / (1 + ratio⁴): 1 for small ratios, a half at 1, and soon 0."""
    square = np.minimum(ratio, 1e6) ** 2
    return 1 / (1 + square * square)


def find_flat_patches(patches: Patches, spectrum: NDArray) -> FlatPatches:
    """Weigh each patch by how well it fits the spectrum, and by how many neighbours have its variance.

    The second test rejects thin structures and ringing, which can have the spectrum of noise.
    """
    energy = fine_energy(patches.power, spectrum) + np.float32(1e-30)
    smooth = soft_step(coarse_energy(patches.power, spectrum) / (_FLAT_ENERGY_RATIO * energy))
    needed = 5 if spectrum is WHITE else 7  # Anatomy is never white, so less proof will do.
    even = np.clip((_alike_neighbours(patches, energy, fine_scatter(spectrum)) - needed) / 3 + 1, 0, 1) ** 2
    flatness = smooth * even * patches.independence
    return FlatPatches(
        spectrum, energy, flatness, certainty_of(flatness[patches.in_tissue], patches.independence)
    )


def certainty_of(flatness: NDArray, independence: float) -> float:
    total = float(flatness.sum(dtype=float)) + 1e-9
    return float(soft_step(_ENOUGH / total) * soft_step(_ENOUGH_SHARE * independence * len(flatness) / total))


def _alike_neighbours(patches: Patches, energy: NDArray, scatter: float) -> NDArray:
    """How many of the eight patches around each have its energy, within chance."""
    apart = max(1, round(_NEIGHBOUR / patches.step))
    rows, columns = (at // patches.step + apart for at in (patches.rows, patches.columns))
    width, logs = columns.max() + apart + 1, np.log(energy)
    grid = np.full((rows.max() + apart + 1) * width, np.inf, np.float32)
    at = rows * width + columns
    grid[at] = logs
    alike = np.zeros(len(patches), np.float32)
    for down in -apart, 0, apart:
        for across in -apart, 0, apart:
            if down or across:
                is_alike = abs(grid[at + down * width + across] - logs) < 1.8 * scatter + 0.05
                alike += is_alike
    return alike
