"""Which values salt and pepper have, and how dense they are, from a bounded sample of small blocks."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.dtypes import has_few_levels
from ..engine.fast_numpy import median, quantile

FEWEST_IMPULSES = 0.0002  # Chosen: sparser salt and pepper may be the extremes that any image has.
MOST_BLOCKS = 1024  # Budget: all of a 512x512 slice.
_SIDE = 16  # Budget: of a block, in pixels.
BLOCK_PIXELS = _SIDE**2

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


@dataclass(frozen=True)
class BlockSample:
    """`values[y, x, block]` from 0 to 1, so that no estimate depends on the units; NaN where not valid."""

    values: NDArray
    raw: NDArray
    low: float
    span: float

    def scaled(self, value: float) -> float:
        return (value - self.low) / self.span


def find_impulses(
    volume: NDArray, valid: NDArray | None, most_blocks: int = MOST_BLOCKS
) -> tuple[Impulse, Impulse]:
    """Pepper and salt.

    Black or saturated regions share their values, so what counts is that impulses fall evenly: the
    density is the share in the blocks that have the fewest.
    """
    blocks = _sample_blocks(volume, valid, most_blocks)
    if blocks is None:
        return Impulse(-np.inf, -np.inf), Impulse(np.inf, np.inf)
    roughness = _roughness(blocks.values)
    pepper = _impulse_values(blocks, -1, roughness)
    salt = _impulse_values(blocks, 1, roughness)
    pepper_density, salt_density = _densities(blocks, pepper, salt, roughness)
    return replace(pepper, density=pepper_density), replace(salt, density=salt_density)


def _sample_blocks(volume: NDArray, valid: NDArray | None, most: int) -> BlockSample | None:
    """Evenly spread blocks, or None if they are too small or too uniform to hold any noise."""
    height = min(_SIDE, volume.shape[1])
    width = min(_SIDE, volume.shape[2])
    if min(height, width) <= 2:
        return None

    def grid(array: NDArray) -> NDArray:
        return sliding_window_view(array, (height, width), axis=(1, 2))[:, ::height, ::width]

    cells = grid(volume)
    grid_shape = cells.shape[:-2]
    if valid is None:
        candidates = np.arange(np.prod(grid_shape))
    else:
        candidates = np.flatnonzero(grid(valid).any(axis=(-2, -1)))
    if not len(candidates):
        return None
    picks = np.linspace(0, len(candidates) - 1, min(len(candidates), most)).astype(int)
    at = np.unravel_index(candidates[picks], grid_shape)

    # With the block number last, every NumPy operation runs along long rows.
    raw = np.ascontiguousarray(cells[at].transpose(1, 2, 0))
    seen = raw
    if valid is not None:
        inside = grid(valid)[at].transpose(1, 2, 0)
        seen = raw[inside]
    low = float(seen.min())
    span = float(seen.max()) - low
    if span == 0:
        return None
    values = np.clip((raw.astype(np.float64) - low) / span, 0, 1).astype(np.float32)
    if valid is not None:
        values[~inside] = np.nan
    return BlockSample(values, raw, low, span)


def _roughness(values: NDArray) -> float:
    """The median step between pixels that are not at an end of the range. About sigma, for Gaussian noise."""
    between = np.where((values > 0) & (values < 1), values, np.nan)
    steps = np.abs(between[1:, ::2] - between[:-1, ::2])
    steps = steps[~np.isnan(steps)]
    return float(median(steps)) if steps.size else 0.0


def _impulse_values(blocks: BlockSample, sign: int, roughness: float) -> Impulse:
    """The lowest or highest value, unless the spikes show that later noise has hidden or smeared it."""
    signed = sign * blocks.values
    height = signed[1:-1, 1:-1] - reduce(np.maximum, _neighbours(signed))
    raw = blocks.raw[1:-1, 1:-1]
    seen = blocks.raw[~np.isnan(signed)]
    extreme = float(seen.max() if sign > 0 else seen.min())

    def is_near_end(value: float) -> bool:
        return abs(value - extreme) < _NEAR_END * blocks.span

    spikes = raw[height > _SPIKE]
    if len(spikes) >= _FEWEST_SPIKES:
        typical = float(np.sort(spikes)[len(spikes) // 2])
        if np.mean(spikes == typical) > 0.5 and is_near_end(typical):
            return Impulse(typical, typical)

    spikes = raw[height > max(_SPIKE, 2 * _SIGMAS * roughness)].astype(np.float64)
    if len(spikes) >= max(_FEWEST_SPIKES, _SPARSEST * height.size / 2):
        inner = sign * quantile(sign * spikes, _ONE_SIGMA_BELOW)
        typical = sign * median(sign * spikes)
        if abs(typical - inner) < _SMEARED * blocks.span and is_near_end(typical):
            edge = typical + _SIGMAS * (inner - typical)
            return Impulse(edge, np.inf) if sign > 0 else Impulse(-np.inf, edge)
    return Impulse(extreme, extreme)


def _densities(blocks: BlockSample, pepper: Impulse, salt: Impulse, roughness: float) -> list[float]:
    """The densities of pepper and of salt. One that cannot be told from clipped noise gets the lesser."""
    known = ~np.isnan(blocks.values)
    sizes = _count_in_blocks(known)
    pepper_hits = pepper.matches(blocks.raw) & known
    salt_hits = salt.matches(blocks.raw) & known
    all_hits = pepper_hits | salt_hits
    plain = _evenly_hit(_count_in_blocks(all_hits), sizes)
    ordinary = np.where(all_hits, np.nan, blocks.values)
    level = np.nansum(ordinary, axis=(0, 1)) / np.maximum(np.sum(~np.isnan(ordinary), axis=(0, 1)), 1)
    margin = _SIGMAS * roughness + _APART

    densities = []
    are_sure = []
    for impulse, hits, nearest in (pepper, pepper_hits, np.fmin), (salt, salt_hits, np.fmax):
        # Beside values close to its own, an impulse cannot be told from clipped noise.
        low = blocks.scaled(impulse.low) - margin
        high = blocks.scaled(impulse.high) + margin
        nearest_neighbour = reduce(nearest, _neighbours(ordinary))
        apart = plain & known[1:-1, 1:-1]
        for around in nearest_neighbour, level:
            apart &= (around > high) | (around < low)
        is_sure = np.count_nonzero(apart) > _SPARSEST * apart.size
        if is_sure:
            used = plain
            density = np.count_nonzero(hits[1:-1, 1:-1] & apart) / np.count_nonzero(apart)
        else:
            counts = _count_in_blocks(hits)
            used = _evenly_hit(counts, sizes)
            density = counts[used].sum() / sizes[used].sum()
        densities.append(float(density) if _scattered(hits[..., used], density) else 0.0)
        are_sure.append(is_sure)

    lesser, greater = sorted(densities)
    if greater > _DENSEST_ALONE and lesser < _DENSEST_ALONE * greater / 2:
        return [0.0, 0.0]
    return [density if is_sure else lesser for density, is_sure in zip(densities, are_sure, strict=True)]


def _count_in_blocks(flags: NDArray) -> NDArray:
    return flags.sum(axis=(0, 1), dtype=np.int16)


def _neighbours(values: NDArray) -> tuple[NDArray, ...]:
    return values[:-2, 1:-1], values[2:, 1:-1], values[1:-1, :-2], values[1:-1, 2:]


def _evenly_hit(counts: NDArray, sizes: NDArray) -> NDArray:
    """The blocks whose counts one low density explains, within the binomial deviations of chance."""
    density = float(quantile(counts / sizes, _SPARSE_BLOCKS))
    for _ in range(_ROUNDS):
        expected = sizes * density
        deviation = np.sqrt(expected * (1 - density))
        chosen = counts <= expected + _SIGMAS * deviation + 1
        density = counts[chosen].sum() / sizes[chosen].sum()
    return chosen


def _scattered(hit: NDArray, density: float) -> bool:
    """Whether hits are about as often alone as chance has it. Lines and regions are not."""
    inner = hit[1:-1, 1:-1]
    around = _neighbours(hit)
    alone = inner & ~reduce(np.logical_or, around)
    alone_by_chance = np.count_nonzero(inner) * (1 - density) ** len(around)
    return bool(np.count_nonzero(alone) > 0.5 * alone_by_chance)
