"""Estimate the noise spectrum from patches, which hold noise plus some anatomy.

A scanner's noise is white noise after a reconstruction filter: its power is level at low frequencies, and
then falls ever faster. Anatomy's falls fastest at first, and differs from place to place.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..engine.fast_numpy import median
from .flat_patches import find_flat_patches, soft_step
from .impulse_density import total_density
from .patch_sampling import RARE, SIDE, Patches, coefficients, cut
from .patch_spectrum import COARSE, HALVES, OFF_AXIS, RADIUS, WHITE, energy, grain_size, normalised

MEDIAN_SQUARE = 0.455  # Derived: the median of a squared standard normal variable, 0.6745².
_QUIET = 0.1  # Tuned: the share of patches that count as the quietest.
FEWEST_PATCHES = 4  # Tuned: the independent ones that any statistic is taken from.
_TYPICAL = 0.6  # Tuned: the share of patches that a plain subject has free of edges.
_MOST_TYPICAL = 4096  # Budget.
_PLAIN = 1.35  # Tuned: with this excess over noise at the lowest frequencies, a subject is half plain.
_STEEP = 4  # Tuned: a power that sharpens the steps at this limit and the next.
_COARSE = 8  # Tuned: coarse over fine energy, from which noise needs a neighbour to be told from anatomy.
_STOP_BAND = 30  # Tuned: power this far under that of the low frequencies is leakage and rounding.
_MARGIN = 1.1  # Tuned: the lowest of several measured ceilings is too low by chance.
_NEARLY_WHITE = 0.035  # Tuned: the variance of a spectrum's logarithm that faint anatomy explains.
_CHANCE = 4  # Tuned: the same for chance, times the number of patches. A plain mean would give 2.
_FILLED = 4  # Tuned: filled impulses blur the noise, and add this times their density to the first.
_CLIPPED_MEAN = 0.7421  # Derived: the mean of min(x², 2), for a standard normal x.

_LOWEST = (RADIUS > 0) & (RADIUS < 2)
_RINGS = [OFF_AXIS & (np.minimum(np.rint(RADIUS), SIDE) == ring) for ring in range(2, SIDE + 1)]
_RING_SQUARES = np.array([np.mean(RADIUS[ring] ** 2) for ring in _RINGS])


def without_shared_anatomy(patches: Patches, neighbour: NDArray) -> Patches:
    """For coarse noise, take the power from the difference to the next slice, if anatomy cancels in it.

    Slices may share some noise too, so the difference is scaled to the slice's own finest detail.
    """
    others = cut(neighbour, patches.rows - SIDE // 2, patches.columns - SIDE // 2)
    change = coefficients(patches.scale.of(patches.raw) - patches.scale.of(others)) ** 2
    finest, coarse = (
        median((energy(change, WHITE, band) / energy(patches.power, WHITE, band))[patches.in_tissue])
        for band in (_RINGS[-1], COARSE)
    )
    tilt = median((energy(change, WHITE, COARSE) / energy(change, WHITE))[patches.in_tissue])
    helps = tilt > _COARSE and coarse < min(finest, 1) / 2 and finest > RARE  # A copy cancels the noise too.
    return replace(
        patches, power=np.where(helps & patches.in_tissue[:, None], change / finest, patches.power)
    )


def measure_spectrum(patches: Patches, among: NDArray) -> tuple[NDArray, float]:
    """The spectrum of the quietest patches, less anatomy. For a plain subject, that of typical ones.

    Also returns the grain size that anatomy could pass for: 1 if the noise is white or the subject plain.
    """
    power = patches.power[among]
    share = min(1, max(_QUIET, FEWEST_PATCHES / (patches.independence * len(power))))
    # Patches that were picked here and there overlap less than all do.
    count = share * len(power) * min(1, patches.independence / np.sqrt(share))
    quiet = _without_ringing(_lowest_power(power, WHITE, RADIUS > 1, share))
    power = power[:: len(power) // _MOST_TYPICAL + 1]
    typical = _lowest_power(power / energy(power, quiet)[:, None], quiet, COARSE, _TYPICAL)
    excess = np.exp(np.mean(np.log(typical / _tangent(_profile(typical), 0, 0, 1))[_LOWEST]))
    typical = _without_ringing(typical)
    plain = soft_step((excess / _PLAIN) ** _STEEP) * find_flat_patches(patches, typical, among).certainty
    spectrum = _without_anatomy(quiet) ** (1 - plain) * typical**plain
    anatomy = 1 - plain + _FILLED * total_density(patches.source.impulses)
    if np.log(spectrum).var() < anatomy * _NEARLY_WHITE + _CHANCE / count:
        return WHITE, 1.0
    return normalised(spectrum), max(1, grain_size(spectrum)) ** float(1 - plain)


def _lowest_power(power: NDArray, spectrum: NDArray, band: NDArray, share: float) -> NDArray:
    """The normalised mean power of the `share` of patches that has the least in a band."""
    count, measured = max(1, round(share * len(power))), np.empty(SIDE * SIDE)
    for half in HALVES:
        chosen = power[np.argpartition(energy(power, spectrum, half & band), count - 1)[:count]][:, ~half]
        mean = np.sort(chosen, axis=0)[count // 2] / MEDIAN_SQUARE
        for _ in range(2):  # Clipped, so that rare edges do not count.
            mean = np.minimum(chosen, 2 * mean).mean(axis=0) / _CLIPPED_MEAN
        measured[~half] = mean + 1e-30
    return normalised(measured).ravel().astype(float)


def _profile(power: NDArray) -> NDArray:
    return np.array([power[ring].mean() for ring in _RINGS])


def _tangent(profile: NDArray, inner: int, ring: int, outer: int) -> NDArray:
    """The Gaussian through one ring's power, with the slope between two rings."""
    slope = max(0, np.log(profile[inner] / profile[outer])) / (_RING_SQUARES[outer] - _RING_SQUARES[inner])
    return profile[ring] * np.exp(slope * (_RING_SQUARES[ring] - RADIUS**2))


def _without_ringing(measured: NDArray) -> NDArray:
    """Cap the frequencies on the two axes by the trend of their neighbours, and extend it to the mean."""
    grid = measured.reshape(SIDE, SIDE).copy()
    rises = [max(1, rows[1, 1:].sum() / rows[2, 1:].sum()) ** 0.5 for rows in (grid, grid.T)]
    for rows, rise in zip((grid, grid.T), rises, strict=True):
        rows[0, 1:] = np.minimum(rows[0, 1:], rise * rows[1, 1:])
    grid[0, 0] = (grid[0, 1] * rises[1] + grid[1, 0] * rises[0]) / 2
    return grid.ravel()


def _without_anatomy(measured: NDArray) -> NDArray:
    """Take away what rises towards low frequencies faster than noise can: each tangent is a ceiling."""
    profile, ceiling = _profile(measured), np.full(SIDE * SIDE, np.inf)
    for ring in range(1, len(_RINGS) - 1):
        leakage = max(1, profile[:2].min() / (_STOP_BAND * profile[ring + 1])) ** _STEEP
        tangent = _tangent(profile, ring - 1, ring, ring + 1) * leakage
        ceiling = np.where(_RING_SQUARES[ring] > RADIUS**2, np.minimum(ceiling, tangent), ceiling)
    radial = np.exp(np.interp(RADIUS**2, _RING_SQUARES, np.log(profile)))
    kept = np.minimum(_MARGIN * ceiling / radial, 1)
    # Where anatomy dominates, the directions that were measured are its own.
    direction = np.minimum(measured / radial, np.where(RADIUS < 2, 1, np.inf))
    return radial * kept * direction**kept
