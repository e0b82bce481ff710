"""The noise spectrum, and the flat patches, which hold noise and no anatomy. Each helps to find the other.

A spectrum is the 8x8 variances of cosine coefficients, with a mean of 1. A scanner's noise is white noise
after a reconstruction filter: its power is level at low frequencies, and then falls ever faster. Anatomy's
falls fastest at first, and differs from place to place.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..engine.fast_numpy import median
from .impulse_density import total_density
from .patch_sampling import RARE, SIDE, Patches, coefficients, cosine_basis, cut

WHITE = np.ones((SIDE, SIDE), np.float32)

DOWN, ACROSS = np.mgrid[:SIDE, :SIDE].reshape(2, -1)
RADIUS = np.hypot(DOWN, ACROSS)
OFF_AXIS = (DOWN > 0) & (ACROSS > 0)  # Shading, straight edges and their ringing lie on the two axes.
# Choosing patches by one half of the coefficients and measuring the other avoids a bias towards low noise.
HALVES = [parity == (DOWN + ACROSS) % 2 for parity in (0, 1)]

_FINEST_COARSE = 3.3  # Tuned: the radius up to which a frequency is coarse.
COARSE = (RADIUS > 1) & (RADIUS < _FINEST_COARSE)
# Weights that rise from there, because anatomy reaches the finest frequencies least.
FINE = OFF_AXIS * np.clip(RADIUS - _FINEST_COARSE + 1, 0, _FINEST_COARSE)
_LOWEST = (RADIUS > 0) & (RADIUS < 2)
_RINGS = [OFF_AXIS & (np.minimum(np.rint(RADIUS), SIDE) == ring) for ring in range(2, SIDE + 1)]
_RING_SQUARES = np.array([np.mean(RADIUS[ring] ** 2) for ring in _RINGS])

_FLAT_RATIO = 2.2  # Tuned: at this ratio of coarse to fine energy, a patch counts half.
_NEIGHBOUR = 6  # Tuned: the distance to the eight neighbours, in pixels.
_ALIKE = 7  # Tuned: with this many neighbours of its own energy, a patch counts in full...
_ALIKE_IF_WHITE = 5  # Tuned: ...or with this many, for anatomy is never white.
_ENOUGH = 10  # Tuned: the independent flat patches that make an estimate half certain...
ENOUGH_SHARE = 0.06  # Tuned: ...if they are also this share of all.

MEDIAN_SQUARE = 0.455  # Derived: the median of a squared standard normal variable, 0.6745².
_QUIET = 0.1  # Tuned: the share of patches that count as the quietest.
FEWEST_PATCHES = 4  # Tuned: the independent ones that any statistic is taken from.
_TYPICAL = 0.6  # Tuned: the share of patches that a plain subject has free of edges.
_MOST_TYPICAL = 4096  # Budget.
_PLAIN = 1.35  # Tuned: with this excess over noise at the lowest frequencies, a subject is half plain.
_STEEP = 4  # Tuned: a power that sharpens the steps at this limit and the next.
_COARSE_NOISE = 8  # Tuned: coarse over fine energy, from which only a neighbour tells noise from anatomy.
_STOP_BAND = 30  # Tuned: power this far under that of the low frequencies is leakage and rounding.
_MARGIN = 1.1  # Tuned: the lowest of several measured ceilings is too low by chance.
_NEARLY_WHITE = 0.035  # Tuned: the variance of a spectrum's logarithm that faint anatomy explains.
_CHANCE = 4  # Tuned: the same for chance, times the number of patches. A plain mean would give 2.
_FILLED = 4  # Tuned: filled impulses blur the noise, and add this times their density to the first.
_COARSE_SHARES = 0.7, 0.3  # Derived: of the two lowest frequencies, in noise that is as wide as a patch.
_CLIPPED_MEAN = 0.7421  # Derived: the mean of min(x², 2), for a standard normal x.


def normalised(power: NDArray) -> NDArray:
    return np.maximum(power / power.mean(), 1e-9).astype(np.float32).reshape(SIDE, SIDE)


def energy(power: NDArray, spectrum: NDArray, band: NDArray = FINE) -> NDArray:
    """Each patch's noise variance, as told by a band. On noise alone, all bands agree."""
    weights = (band / np.sum(band * spectrum.ravel())).astype(np.float32)
    return np.einsum("nk,k->n", power, weights) + np.float32(1e-30)


def fine_share(spectrum: NDArray) -> float:
    """The energy that noise with this spectrum and a variance of 1 shows, if it is taken for white."""
    return float(np.average(spectrum.ravel(), weights=FINE))


def energy_scatter(spectrum: NDArray) -> float:
    """The relative deviation that chance gives `energy`: a squared normal variable has a variance of 2."""
    shares = FINE * spectrum.ravel()
    return float(np.sqrt(2 * np.sum(shares**2)) / shares.sum())


def grain_size(spectrum: NDArray) -> float:
    """The width of the noise's grain in pixels: white noise's root mean square frequency, over this one's."""
    down = np.average(DOWN**2, weights=spectrum.ravel())
    across = np.average(ACROSS**2, weights=spectrum.ravel())
    return float(np.sqrt(np.mean(DOWN**2) / np.sqrt(down * across)))


def repeated(spectrum: NDArray, down: int, across: int) -> NDArray:
    """The spectrum after each row is repeated `down` times, and each column `across` times."""

    def transfer(times: int) -> NDArray:
        basis = cosine_basis(SIDE)
        shifted = [basis @ basis.T[(np.arange(SIDE) + shift) // times] for shift in range(times)]
        return np.mean(np.square(shifted), axis=0)

    return normalised(transfer(down) @ spectrum @ transfer(across).T)


def with_coarse_power(spectrum: NDArray, variance: float) -> NDArray:
    """The spectrum with so much more variance at the lowest frequencies, as a share of what it has."""
    coarse = np.zeros((SIDE, SIDE))
    coarse[:2, :2] = np.outer(_COARSE_SHARES, _COARSE_SHARES)
    return normalised(spectrum + variance * SIDE**2 * coarse)


@dataclass(frozen=True)
class FlatPatches:
    spectrum: NDArray  # The noise spectrum that the other fields assume.
    energy: NDArray  # Each patch's noise variance.
    flatness: NDArray  # How flat each patch is, from 0 to 1, times its share of independent pixels.
    share: float  # Of the patches that were asked about.
    certainty: float  # From 0 to 1: whether there are enough flat patches for an estimate.

    @property
    def are_enough(self) -> bool:
        return self.certainty >= 0.5


def soft_step(ratio: NDArray | float) -> NDArray:
    """A soft threshold, 1 / (1 + ratio⁴): 1 for small ratios, a half at 1, and soon 0."""
    square = np.minimum(ratio, 1e9) ** 2
    return 1 / (1 + square * square)


def find_flat_patches(patches: Patches, spectrum: NDArray, among: NDArray) -> FlatPatches:
    """Weigh each patch by how well it fits the spectrum, and by how many neighbours have its variance.

    The second test rejects thin structures and ringing, which can have the spectrum of noise.
    """
    fine = energy(patches.power, spectrum)
    coarse = energy(patches.power, spectrum, COARSE)
    smoothness = soft_step(coarse / (_FLAT_RATIO * fine))
    alike = _alike_neighbours(patches, fine, energy_scatter(spectrum))
    needed = _ALIKE_IF_WHITE if spectrum is WHITE else _ALIKE
    evenness = np.clip((alike - needed) / 2 + 1, 0, 1) ** 2
    flatness = smoothness * evenness * patches.independence

    total = float(flatness[among].sum(dtype=float)) + 1e-9
    share = total / (patches.independence * np.count_nonzero(among))
    certainty = float(soft_step(_ENOUGH / total) * soft_step(ENOUGH_SHARE / share))
    return FlatPatches(spectrum, energy=fine, flatness=flatness, share=share, certainty=certainty)


def _alike_neighbours(patches: Patches, energies: NDArray, scatter: float) -> NDArray:
    """How many of the eight patches around each have its energy, within two deviations of chance."""
    apart = max(1, round(_NEIGHBOUR / patches.step))
    rows = patches.rows // patches.step + apart
    columns = patches.columns // patches.step + apart
    height = rows.max() + apart + 1
    width = columns.max() + apart + 1
    at = rows * width + columns
    logs = np.log(energies)
    grid = np.full(height * width, np.inf, np.float32)
    grid[at] = logs
    alike = np.full(len(patches), -1, np.float32)  # The patch itself is counted below.
    for down, across in product((-apart, 0, apart), repeat=2):
        alike += abs(grid[at + down * width + across] - logs) < 2 * scatter
    return alike


def without_shared_anatomy(patches: Patches, neighbour: NDArray) -> Patches:
    """For coarse noise, take the power from the difference to the next slice, if anatomy cancels in it.

    Slices may share some noise too, so the difference is scaled to the slice's own finest detail.
    """
    others = cut(neighbour, patches.rows - SIDE // 2, patches.columns - SIDE // 2)
    change = coefficients(patches.scale.of(patches.raw) - patches.scale.of(others)) ** 2

    def share_left(band: NDArray) -> float:
        """Of the tissue's energy in a band, what the difference has."""
        ratios = energy(change, WHITE, band) / energy(patches.power, WHITE, band)
        return median(ratios[patches.in_tissue])

    finest = share_left(_RINGS[-1])
    tilts = energy(change, WHITE, COARSE) / energy(change, WHITE, FINE)
    noise_is_coarse = median(tilts[patches.in_tissue]) > _COARSE_NOISE
    anatomy_cancels = share_left(COARSE) < min(finest, 1) / 2
    noise_remains = finest > RARE  # A copy cancels the noise too.
    if not (noise_is_coarse and anatomy_cancels and noise_remains):
        return patches
    return replace(patches, power=np.where(patches.in_tissue[:, None], change / finest, patches.power))


def measure_spectrum(patches: Patches, among: NDArray) -> tuple[NDArray, float]:
    """The spectrum of the quietest patches, less anatomy. For a plain subject, that of typical ones.

    Also returns the grain size that anatomy could pass for: 1 if the noise is white or the subject plain.
    """
    power = patches.power[among]
    share = min(1, max(_QUIET, FEWEST_PATCHES / (patches.independence * len(power))))
    # Patches that were picked here and there overlap less than all do.
    count = share * len(power) * min(1, patches.independence / np.sqrt(share))
    quiet = _without_ringing(_lowest_power(power, WHITE, band=RADIUS > 1, share=share))

    sample = power[:: len(power) // _MOST_TYPICAL + 1]
    relative = sample / energy(sample, quiet)[:, None]
    typical = _lowest_power(relative, quiet, band=COARSE, share=_TYPICAL)
    noise_trend = _tangent(_profile(typical), inner=0, ring=0, outer=1)
    excess = np.exp(np.mean(np.log(typical / noise_trend)[_LOWEST]))
    typical = _without_ringing(typical)
    plain = soft_step((excess / _PLAIN) ** _STEEP) * find_flat_patches(patches, typical, among).certainty

    spectrum = _without_anatomy(quiet) ** (1 - plain) * typical**plain
    anatomy = 1 - plain + _FILLED * total_density(patches.source.impulses)
    if np.log(spectrum).var() < anatomy * _NEARLY_WHITE + _CHANCE / count:
        return WHITE, 1.0
    grain = max(1, grain_size(spectrum)) ** float(1 - plain)
    return normalised(spectrum), grain


def _lowest_power(power: NDArray, spectrum: NDArray, band: NDArray, share: float) -> NDArray:
    """The normalised mean power of the `share` of patches that has the least in a band."""
    count = max(1, round(share * len(power)))
    measured = np.empty(SIDE * SIDE)
    for half in HALVES:
        lowest = np.argpartition(energy(power, spectrum, half & band), count - 1)[:count]
        chosen = power[lowest][:, ~half]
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
    rise_down = max(1, grid[1, 1:].sum() / grid[2, 1:].sum()) ** 0.5
    rise_across = max(1, grid[1:, 1].sum() / grid[1:, 2].sum()) ** 0.5
    grid[0, 1:] = np.minimum(grid[0, 1:], rise_down * grid[1, 1:])
    grid[1:, 0] = np.minimum(grid[1:, 0], rise_across * grid[1:, 1])
    grid[0, 0] = (grid[0, 1] * rise_across + grid[1, 0] * rise_down) / 2
    return grid.ravel()


def _without_anatomy(measured: NDArray) -> NDArray:
    """Take away what rises towards low frequencies faster than noise can: each tangent is a ceiling."""
    profile = _profile(measured)
    ceiling = np.full(SIDE * SIDE, np.inf)
    for ring in range(1, len(_RINGS) - 1):
        leakage = max(1, profile[:2].min() / (_STOP_BAND * profile[ring + 1])) ** _STEEP
        tangent = _tangent(profile, inner=ring - 1, ring=ring, outer=ring + 1) * leakage
        ceiling = np.where(_RING_SQUARES[ring] > RADIUS**2, np.minimum(ceiling, tangent), ceiling)
    radial = np.exp(np.interp(RADIUS**2, _RING_SQUARES, np.log(profile)))
    kept = np.minimum(_MARGIN * ceiling / radial, 1)
    # Where anatomy dominates, the directions that were measured are its own.
    direction = np.minimum(measured / radial, np.where(RADIUS < 2, 1, np.inf))
    return radial * kept * direction**kept
