"""Which values salt and pepper have, and how dense they are."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..engine.dtypes import has_few_levels
from ..engine.fast_numpy import median, quantile, quantiles
from .impulse_sampling import BlockSample, sample_blocks

MOST_BLOCKS = 1024  # Budget: all of a 512x512 slice.

_SPIKE = 0.2  # Tuned: how far a spike stands out from all four neighbours, as a share of the range.
_NEAR_END = 0.3  # Tuned: how far from the end of the range impulses may lie, as the same share.
_SMEARED = 0.07  # Tuned: the deviation that later noise may have given them, as the same share.
_APART = 0.02  # Tuned: the least distance of an impulse from its neighbours, as the same share.
_FEWEST_SPIKES = 8  # Tuned.
_SPARSEST = 0.002  # Tuned: a statistic needs at least this share of the pixels.
_SIGMAS = 3.5  # Derived: Gaussian noise exceeds this once in 4,000 pixels.
_ONE_SIGMA_BELOW = 0.16  # Derived: that quantile of a Gaussian.
_DENSEST_ALONE = 0.35  # Tuned: more pepper than this without any salt is the zeros of a low photon count.
_SPARSE_BLOCKS = 0.02  # Tuned: the quantile of the blocks' densities from which the search starts.
_ROUNDS = 6  # Budget.


@dataclass(frozen=True)
class Impulse:
    """Salt or pepper: the values that it takes, in the image's units, and the share of pixels it hit."""

    low: float
    high: float
    density: float = 0.0

    def matches(self, values: NDArray) -> NDArray:
        if has_few_levels(values.dtype) and self.low == self.high and float(self.low).is_integer():
            return values == int(self.low)  # Without converting every pixel.
        return (values >= np.float64(self.low)) & (values <= np.float64(self.high))


def impulse_pixels(values: NDArray, impulses: tuple[Impulse, ...]) -> NDArray:
    """Those with the value of an impulse that the image has."""
    hits = np.zeros(values.shape, bool)
    for impulse in impulses:
        if impulse.density:
            hits |= impulse.matches(values)
    return hits


def total_density(impulses: tuple[Impulse, ...]) -> float:
    return min(1.0, sum(impulse.density for impulse in impulses))


def find_impulses(
    volume: NDArray, valid: NDArray | None, most_blocks: int = MOST_BLOCKS
) -> tuple[Impulse, Impulse]:
    """Pepper and salt.

    Black or saturated regions share their values, so what counts is that impulses fall evenly: the
    density is the share in the blocks that have the fewest.
    """
    blocks = sample_blocks(volume, valid, most_blocks)
    if blocks is None:
        return Impulse(-np.inf, -np.inf), Impulse(np.inf, np.inf)
    values = blocks.values
    known = values == values
    between = np.where((values > 0) & (values < 1), values, np.nan)
    steps = np.abs(between[1:, ::2] - between[:-1, ::2])
    steps = steps[steps == steps]
    roughness = float(median(steps)) if steps.size else 0.0  # About sigma, for Gaussian noise.
    kinds = [_impulse_values(blocks, sign, roughness) for sign in (-1, 1)]
    hits = [kind.matches(blocks.raw) & known for kind in kinds]
    sizes = known.sum(axis=(0, 1), dtype=np.int16)
    ordinary = np.where(hits[0] | hits[1], np.nan, values)
    plain = _evenly_hit((hits[0] | hits[1]).sum(axis=(0, 1), dtype=np.int16), sizes)
    level = np.nansum(ordinary, axis=(0, 1)) / np.maximum(np.sum(ordinary == ordinary, axis=(0, 1)), 1)
    densities, measured = [], []
    for kind, hit, nearest in zip(kinds, hits, (np.fmin, np.fmax), strict=True):
        # Beside values close to its own, an impulse cannot be told from clipped noise.
        low, high, margin = blocks.scaled(kind.low), blocks.scaled(kind.high), _SIGMAS * roughness + _APART
        apart = plain & known[1:-1, 1:-1]
        for around in reduce(nearest, _neighbours(ordinary)), level:
            apart &= (around > high + margin) | (around < low - margin)
        measured.append(np.count_nonzero(apart) > _SPARSEST * apart.size)
        if measured[-1]:
            use, density = plain, np.count_nonzero(hit[1:-1, 1:-1] & apart) / np.count_nonzero(apart)
        else:
            counts = hit.sum(axis=(0, 1), dtype=np.int16)
            use = _evenly_hit(counts, sizes)
            density = counts[use].sum() / sizes[use].sum()
        densities.append(float(density) if _scattered(hit[..., use], density) else 0.0)
    if max(densities) > _DENSEST_ALONE and min(densities) < _DENSEST_ALONE * max(densities) / 2:
        densities = [0.0, 0.0]
    pepper, salt = (
        Impulse(kind.low, kind.high, density if sure else min(densities))
        for kind, density, sure in zip(kinds, densities, measured, strict=True)
    )
    return pepper, salt


def _neighbours(values: NDArray) -> tuple[NDArray, ...]:
    return values[:-2, 1:-1], values[2:, 1:-1], values[1:-1, :-2], values[1:-1, 2:]


def _impulse_values(blocks: BlockSample, sign: int, roughness: float) -> Impulse:
    """The lowest or highest value, unless the spikes show that later noise has hidden or smeared it."""
    signed = sign * blocks.values
    around = reduce(np.maximum, _neighbours(signed))
    height, raw = signed[1:-1, 1:-1] - around, blocks.raw[1:-1, 1:-1]
    seen = blocks.raw[signed == signed]
    extreme = float(seen.max() if sign > 0 else seen.min())
    spikes = raw[height > _SPIKE]
    if len(spikes) >= _FEWEST_SPIKES:
        typical = float(np.sort(spikes)[len(spikes) // 2])
        if np.mean(spikes == typical) > 0.5 and abs(typical - extreme) < _NEAR_END * blocks.span:
            return Impulse(typical, typical)
    spikes = raw[height > max(_SPIKE, 2 * _SIGMAS * roughness)].astype(np.float64)
    if len(spikes) >= max(_FEWEST_SPIKES, _SPARSEST * height.size / 2):
        inner, typical = sign * np.array(quantiles(sign * spikes, _ONE_SIGMA_BELOW, 0.5))
        if abs(typical - inner) < _SMEARED * blocks.span and abs(typical - extreme) < _NEAR_END * blocks.span:
            edge = typical + _SIGMAS * (inner - typical)
            return Impulse(edge, np.inf) if sign > 0 else Impulse(-np.inf, edge)
    return Impulse(extreme, extreme)


def _evenly_hit(counts: NDArray, sizes: NDArray) -> NDArray:
    """The blocks whose counts one low density explains, within the binomial deviations of chance."""
    density = float(quantile(counts / sizes, _SPARSE_BLOCKS))
    for _ in range(_ROUNDS):
        chosen = counts <= sizes * density + _SIGMAS * np.sqrt(sizes * density * (1 - density)) + 1
        density = counts[chosen].sum() / sizes[chosen].sum()
    return chosen


def _scattered(hit: NDArray, density: float) -> bool:
    """Whether hits are about as often alone as chance has it. Lines and regions are not."""
    inner = hit[1:-1, 1:-1]
    around = _neighbours(hit)
    alone = inner & ~reduce(np.logical_or, around)
    return bool(np.count_nonzero(alone) > 0.5 * np.count_nonzero(inner) * (1 - density) ** len(around))
