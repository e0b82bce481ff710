"""Estimate the noise of an image that has no clean reference."""

import math
from dataclasses import dataclass, field
from functools import cache
from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..engine.dtypes import as_image
from ..engine.geometry import Axes, check_axes, check_mask
from ..engine.runner import Image
from .blocks import Blocks, block_means, sample_blocks
from .impulses import Impulse, find_impulses

Kind = Literal["gaussian", "rician", "signal-dependent"]

_QUIET = 0.3  # Anatomy only adds to a block's roughness, so a low quantile of the blocks is used.
_QUIET_COARSE = 0.1  # Coarse differences let more anatomy through.
_EDGE = 4  # A block this many times rougher than the plainest shows more than noise.
_CORRELATED = 0.68  # Fine over coarse roughness, which is 1 for white noise.
_SIGNAL_DEPENDENT = 1.4  # Noise in bright over dark parts.
_MOST_SLICES = 16
_MOST_BLOCKS = 1024  # All of a 512x512 slice.


@dataclass(frozen=True)
class NoiseEstimate:
    """What `estimate_noise` found.

    Attributes
    ----------
    sigma : float
        Standard deviation in the image's units, apart from impulses.
    impulse_density : float
        Share of pixels hit by salt or pepper.
    kind : {"gaussian", "rician", "signal-dependent"}
        For the last, `sigma` is a typical value.
    correlated : bool
        Whether neighbouring pixels share their noise, as they do in most reconstructed scans.
    """

    sigma: float = 0.0
    impulse_density: float = 0.0
    kind: Kind = "gaussian"
    correlated: bool = False


@dataclass(frozen=True)
class NoiseModel(NoiseEstimate):
    """The estimate, with the detail that filters need."""

    impulses: tuple[Impulse, ...] = ()
    floor: float | None = None  # Where noise was clipped.
    ceiling: float | None = None
    levels: NDArray = field(default_factory=lambda: np.zeros(1))
    relative_sigmas: NDArray = field(default_factory=lambda: np.ones(1))  # At `levels`.


def estimate_noise(image: Image, *, axes: Axes = (-2, -1), mask: Image | None = None) -> NoiseEstimate:
    """Estimate the strength and kind of noise. Black, clipped and padded regions do not mislead it.

    Parameters
    ----------
    image : array
        A stack gives one estimate, from up to 16 evenly spaced slices.
    axes : tuple of int
        The axes of a slice. Of three, the last two are used.
    mask : array of bool, optional
        Where to look.

    Examples
    --------
    >>> noisy = mf.add_gaussian_noise(np.zeros((256, 256)), 5, rng=0)
    >>> found = mf.estimate_noise(mf.add_salt_and_pepper(noisy, 0.1, rng=1))
    >>> round(found.sigma), round(found.impulse_density, 2), found.kind
    (5, 0.1, 'gaussian')
    """
    image = as_image(image)
    plane = check_axes(axes, image.ndim)[-2:]
    region = np.moveaxis(check_mask(True if mask is None else mask, image.shape), plane, (-2, -1))
    image = np.moveaxis(image, plane, (-2, -1))
    slices = np.argwhere(np.ones(image.shape[:-2]) if mask is None else np.asarray(region.any(axis=(-2, -1))))
    count = min(len(slices), _MOST_SLICES)
    chosen = [tuple(slices[(2 * number + 1) * len(slices) // (2 * count)]) for number in range(count)]
    volume = np.array([np.asarray(image[at]) for at in chosen])
    valid = np.array([np.asarray(region[at]) for at in chosen], bool) & np.isfinite(volume)
    if not valid.any():
        raise ValueError("there is no pixel to measure: the image or the mask is empty, or all NaN")
    model = model_noise(np.where(valid, volume, volume.dtype.type(0)), None if valid.all() else valid)
    return NoiseEstimate(model.sigma, model.impulse_density, model.kind, model.correlated)


def model_noise(volume: NDArray, valid: NDArray | None, most_blocks: int = _MOST_BLOCKS) -> NoiseModel:
    blocks = sample_blocks(volume, valid, most_blocks)
    if blocks is None:
        return NoiseModel()
    impulses = find_impulses(blocks)
    density = min(1.0, sum(impulse.density for impulse in impulses))
    values, at_ends = _without_impulses(blocks, impulses)
    level, _ = block_means(values)
    fine, spread = _roughness(values, 1, density)
    ties, _ = block_means(np.where(values[1:] == values[:-1], 1, 0 * (values[1:] + values[:-1])))
    noisy = (ties < 0.6) & (fine > 0)  # Padding, masked backgrounds and drawn shapes hold no noise.
    if noisy.sum() <= 0.01 * len(noisy):
        return NoiseModel(impulse_density=density, impulses=impulses)

    level, fine, spread, values = level[noisy], fine[noisy], spread[noisy], values[..., noisy]
    floor, ceiling = (bool(np.mean(share[noisy] > 0.1) > 0.01) for share in at_ends)
    rician = not floor and _has_rayleigh_background(blocks, values, level)
    if (floor or rician) and _counts_photons(values, level, fine):
        floor = rician = False
    correlated = False
    if density < 0.2 and min(values.shape[:2]) > 12 and len(level) >= 8:
        coarse, coarse_spread = _roughness(values, 3, density)
        correlated = _quiet(fine, spread) < _CORRELATED * _quiet(coarse, coarse_spread)
    if correlated:
        fine, spread = coarse, coarse_spread
        rician &= blocks.low >= 0  # Air and lung in a CT can pass for a Rayleigh background.

    # In a small drawn or padded image, most blocks can lie on an edge.
    plain = fine <= _EDGE * np.quantile(fine, 0.1)
    sigma, corrected = _quiet(fine[plain], spread[plain]), fine
    for _ in range(8 if floor or ceiling or rician else 0):
        squeeze = (
            np.interp((level - blocks.scaled(min(blocks.low, 0))) / sigma, *rician_moments()[1:])
            if rician
            else 1
        )
        for clipped, distance in (floor, level), (ceiling, 1 - level):
            if clipped:
                squeeze = squeeze * np.interp(distance / sigma, *clipped_moments()[1:])
        corrected = fine / np.maximum(squeeze, 0.55)  # Nothing is blacker than black.
        sigma = _quiet(corrected[plain], spread[plain])

    levels, sigmas = _by_level(level, corrected, spread)
    tissue = level >= level.min() + 0.15 * (np.quantile(level, 0.95) - level.min())
    typical, bright = (_quiet(corrected[at], spread[at]) for at in (tissue, level >= np.quantile(level, 0.7)))
    rising = max(typical, bright) > _SIGNAL_DEPENDENT * sigmas[0]
    if correlated or rising:  # Then air says little about tissue.
        sigma = _quiet(corrected[tissue], spread[tissue], _QUIET_COARSE) if correlated else typical
    kind: Kind = (
        "rician" if rician and (correlated or not rising) else "signal-dependent" if rising else "gaussian"
    )
    relative = sigmas / typical if rising else np.ones_like(sigmas)
    return NoiseModel(
        sigma * blocks.span,
        density,
        kind,
        correlated,
        impulses,
        blocks.low if floor else None,
        blocks.low + blocks.span if ceiling else None,
        blocks.low + blocks.span * levels,
        relative,
    )


def _without_impulses(blocks: Blocks, impulses: tuple[Impulse, Impulse]) -> tuple[NDArray, list[NDArray]]:
    """The values with NaN for impulses, and each block's share of pixels clipped at either end."""
    values, at_ends = blocks.values.copy(), []
    for impulse, end in zip(impulses, (0, 1), strict=True):
        at_ends.append((blocks.values == end).mean(axis=(0, 1)) - impulse.density)
        if impulse.density:
            hits = impulse.matches(blocks.raw)
            # Where the value is far more common than impulses are, it is the image's own.
            values[hits & (hits.mean(axis=(0, 1)) < impulse.density + 0.15)] = np.nan
    return values, at_ends


def _roughness(values: NDArray, step: int, density: float) -> tuple[NDArray, NDArray]:
    """Each block's sigma from differences between pixels `step` apart, and its relative sampling error.

    Second differences both ways cancel anatomy best, but need nine pixels free of impulses.
    """
    orders = (2, 2) if density < 0.25 else (1, 1) if density < 0.6 else (1, 0)
    gain = 1
    for order in orders:
        for _ in range(order):
            values = values[step:] - values[:-step]
        values, gain = values.swapaxes(0, 1), gain * math.comb(2 * order, order)
    squares, counts = block_means(values * values)
    overlap = 1 + 0.7 * sum(orders) * np.sqrt(counts / (values.shape[0] * values.shape[1]))
    return np.sqrt(squares / gain), np.minimum(np.sqrt(overlap / (2 * np.maximum(counts, 1))), 0.6)


def _quiet(sigmas: NDArray, spread: NDArray, quantile: float = _QUIET) -> float:
    """A low quantile, corrected for how far sampling error alone would put it under the true value."""
    if len(sigmas) < 4:
        return float(sigmas.mean())
    shortfall = np.exp(NormalDist().inv_cdf(quantile) * spread - spread**2)
    return float(np.quantile(sigmas / shortfall, quantile))


def _has_rayleigh_background(blocks: Blocks, values: NDArray, level: NDArray) -> bool:
    """Pure noise in a magnitude image has a mean of 1.91 times its deviation."""
    dark = level <= np.quantile(level, 0.1)
    variance, _ = block_means((values[..., dark] - level[dark]) ** 2)
    ratio = np.median((level[dark] - blocks.scaled(min(blocks.low, 0))) / np.sqrt(variance + 1e-30))
    return bool(1.6 < ratio < 2.5)


def _counts_photons(values: NDArray, level: NDArray, fine: NDArray) -> bool:
    """A few counts look like clipped or Rician noise, but have no bias. Their steps are as large as it."""
    dark = level <= np.quantile(level, 0.1)
    steps = np.diff(np.unique(values[::2, ::2, dark]))
    return bool(np.min(steps, where=steps > 0, initial=np.inf) > 0.35 * np.median(fine[dark]))


def _by_level(level: NDArray, sigmas: NDArray, spread: NDArray) -> tuple[NDArray, NDArray]:
    """Sigma against grey level, in bins that are narrower at the dark end, where it changes fastest."""
    bins = (8 * np.sqrt((level - level.min()) / (np.ptp(level) * 1.001 + 1e-30))).astype(int)
    groups = [bins == number for number in np.flatnonzero(np.bincount(bins) >= 8)] or [bins >= 0]
    levels, by_level = np.transpose([(np.median(level[at]), _quiet(sigmas[at], spread[at])) for at in groups])
    return levels, by_level


def _moments(signal: NDArray, observed: NDArray, weights: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    mean = observed @ weights / weights.sum()
    return signal, mean, np.sqrt(observed**2 @ weights / weights.sum() - mean**2)


@cache
def clipped_moments() -> tuple[NDArray, NDArray, NDArray]:
    """Signals, and the mean and deviation seen after adding unit noise and clipping at 0."""
    signal, noise = np.linspace(0, 4, 41), np.linspace(-5, 5, 201)
    return _moments(signal, np.maximum(signal[:, None] + noise, 0), np.exp(-(noise**2) / 2))


@cache
def rician_moments() -> tuple[NDArray, NDArray, NDArray]:
    """Signals, and the mean and deviation of their magnitude under unit complex noise."""
    signal, grid = np.linspace(0, 8, 41), np.linspace(-4.5, 4.5, 36)
    noise = (grid[:, None] + 1j * grid).ravel()
    return _moments(signal, abs(signal[:, None] + noise), np.exp(-(abs(noise) ** 2) / 2))
