"""A bounded sample of a slice's 8x8 patches and their cosine transforms: all that the noise model sees."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.arrays import probe
from ..engine.axes_and_masks import bounding_box
from ..engine.fast_numpy import quantiles
from ..engine.matrices import transformed
from ..engine.value_ranges import UnitScale
from .impulse_density import Impulse

SIDE = 8  # Derived: that of the cosine shrinkage, whose thresholds the spectrum sets.

_MOST_HOLES = 0.18  # Tuned: the share of a patch that may be missing, or exceed the impulses' density.
_LOUDEST = 0.2  # Derived: deviation over range is 0.29 for uniform values, and under 0.15 for Gaussian ones.
_AIR = 0.15  # Tuned: the share of the range of grey levels that lies at the air's end.
RARE = 0.03  # Tuned: this share of the darkest patches, and of the brightest, does not count for that range.
_WHITE_PATCHES = 2048  # Budget: for an error of 3 % at each frequency.
_PROBES = 64  # Budget: the pixels along an axis that stand for all. Half as many do in a volume.


def cosine_basis(length: int) -> NDArray:
    """The orthonormal DCT-II, with one frequency to a row."""
    basis = np.cos(np.pi * np.outer(np.arange(length), np.arange(length) + 0.5) / length)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)


_TRANSFORM = np.kron(cosine_basis(SIDE), cosine_basis(SIDE)).T


class NoisySlice(NamedTuple):
    pixels: NDArray
    known: NDArray | None  # None stands for all.
    region: NDArray | None  # Where sigma is wanted.
    neighbour: NDArray | None  # The next slice of a volume.
    impulses: tuple[Impulse, ...]
    direction: int  # 1 if air is dark, -1 if it is bright.

    def subject(self, margin: int) -> tuple[slice, ...] | None:
        """The box around all that differs from the corners, so that a small subject gets all the samples."""
        corner = np.sort(self.pixels[[0, 0, -1, -1], [0, -1, 0, -1]])[1]
        return bounding_box(self.pixels != corner, margin)


@dataclass(frozen=True)
class Patches:
    """One patch to a row. All but `raw` are on a `scale` from 0 to 1, so no step depends on the units."""

    raw: NDArray  # 64 pixels.
    power: NDArray  # 64 squared cosine coefficients, without the mean's.
    level: NDArray  # The mean.
    source: NoisySlice
    in_tissue: NDArray
    rows: NDArray  # Of the centres.
    columns: NDArray
    scale: UnitScale
    step: int  # Between patches.

    def __len__(self) -> int:
        return len(self.level)

    @property
    def height(self) -> NDArray:
        """The level, measured from the air's end of the scale."""
        return self.level if self.source.direction > 0 else 1 - self.level

    @property
    def independence(self) -> float:
        """The share of a patch's pixels that is its own, given the overlap with its neighbours."""
        return min(1.0, (self.step / SIDE) ** 2)


def air_direction(image: NDArray) -> int:
    """1 if air is dark in these slices, and -1 if it is bright. Air is what lies at their rim."""
    grid = probe(image, _PROBES if image.size == math.prod(image.shape[-2:]) else _PROBES // 2)
    known, rim = np.isfinite(grid), np.ones(grid.shape, bool)
    rim[..., 1:-1, 1:-1] = False
    if not known[rim].any():
        return 1
    values = np.clip(grid[known], *quantiles(grid[known], RARE, 1 - RARE))
    return -1 if values[rim[known]].mean() > values.mean() else 1


def is_tissue(levels: NDArray, direction: int) -> NDArray:
    heights = direction * levels
    lowest, highest = quantiles(heights, RARE, 1 - RARE)
    return heights >= lowest + _AIR * (highest - lowest)


def corners(shape: tuple[int, ...], most: int) -> tuple[NDArray, NDArray, int]:
    """The rows and columns of an even grid of at most about `most` patches, and its step."""
    height, width = (length - SIDE + 1 for length in shape)
    step = max(1, math.ceil(math.sqrt(height * width / most)), height // most, width // most)
    rows, columns = np.mgrid[(height - 1) % step // 2 : height : step, (width - 1) % step // 2 : width : step]
    return rows.ravel(), columns.ravel(), step


def cut(plane: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    return sliding_window_view(plane, (SIDE, SIDE))[rows, columns].reshape(-1, SIDE * SIDE)


def coefficients(patches: NDArray) -> NDArray:
    return transformed(patches, _TRANSFORM)


def count_flags(flags: NDArray) -> NDArray:
    return np.einsum("nk->n", flags.view(np.uint8))


def is_constant(patches: NDArray, holes: NDArray | None = None) -> NDArray:
    """Whether most of a patch is one value: padding, a stripped background, or something drawn."""
    ties = patches[:, SIDE + 1 :] == patches[:, : -SIDE - 1]  # Diagonal, so that neither axis is preferred.
    if holes is None:
        return count_flags(ties) > ties.shape[1] / 2
    both = ~(holes[:, SIDE + 1 :] | holes[:, : -SIDE - 1])
    return count_flags(ties & both) >= count_flags(both) / 2


def sample_patches(source: NoisySlice, most: int) -> Patches | None:
    """Sample the patches that can show noise, or None if there are none."""
    box = source.subject(0)
    if box is None or min(source.pixels[box].shape) < SIDE:
        return None
    rows, columns, step = corners(source.pixels[box].shape, most)
    rows, columns = rows + box[0].start, columns + box[1].start
    raw, holes, live = _noisy_patches(source, rows, columns)
    if not live.any():
        return None
    raw, rows, columns = raw[live], rows[live] + SIDE // 2, columns[live] + SIDE // 2
    scale = UnitScale(raw)
    values = scale.of(raw) if holes is None else _fill(scale.of(raw), holes[live])
    level = np.einsum("nk->n", values) / SIDE**2
    values -= level[:, None]
    power = np.square(coefficients(values), out=values)
    if holes is not None:
        power /= _fill_response(holes[live])
    # Where noise spans the whole range, as in the air of a ratio image, there is no signal to go with it.
    useful = power.reshape(-1, SIDE, SIDE)[:, 2:, 2:].mean(axis=(1, 2)) < _LOUDEST**2
    if RARE < useful.mean() < 1:
        raw, power, level, rows, columns = (each[useful] for each in (raw, power, level, rows, columns))
    tissue = is_tissue(level, source.direction)
    return Patches(raw, power, level, source, tissue, rows, columns, scale, step)


def _noisy_patches(source: NoisySlice, *at: NDArray) -> tuple[NDArray, NDArray | None, NDArray]:
    """The patches' pixels, which of those are impulses or missing, and which patches can show noise."""
    raw, flags, usable = cut(source.pixels, *at), [], np.ones(len(at[0]), bool)
    for impulse in source.impulses:
        if impulse.density:  # Where a patch has far more of its value, that is anatomy.
            hits = impulse.matches(raw)
            flags.append(hits & (count_flags(hits) < (impulse.density + _MOST_HOLES) * SIDE**2)[:, None])
    if source.known is not None:
        flags.append(~cut(source.known, *at))
        usable = count_flags(flags[-1]) < _MOST_HOLES * SIDE**2
    holes = np.logical_or.reduce(flags) if flags else None
    return raw, holes, usable & ~is_constant(raw, holes)


def _fill(values: NDArray, holes: NDArray) -> NDArray:
    """Each hole becomes a mean of the nearest other pixels."""
    nearness = np.exp(-(np.subtract.outer(np.arange(SIDE), np.arange(SIDE)) ** 2))
    weights = np.maximum(np.kron(nearness, nearness), 1e-9).astype(np.float32)
    others = (~holes).astype(np.float32)
    return np.where(holes, transformed(values * others, weights) / transformed(others, weights), values)


@cache
def _white_patches() -> NDArray:
    return np.random.default_rng(0).standard_normal((_WHITE_PATCHES, SIDE**2), np.float32)


def _fill_response(holes: NDArray) -> NDArray:
    """What filling such holes does to the power of white noise at each frequency."""
    white, holes = _white_patches(), holes[np.linspace(0, len(holes) - 1, _WHITE_PATCHES).astype(int)]
    return np.mean(coefficients(_fill(white, holes)) ** 2, 0) / np.mean(coefficients(white) ** 2, 0)
