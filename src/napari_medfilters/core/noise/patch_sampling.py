"""A bounded sample of a slice's 8x8 patches and their cosine transforms: all that the noise model sees."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.arrays import part_of, probe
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

    def thinned(self, down: int, across: int) -> "NoisySlice":
        """With only every so many rows and columns."""
        kept = np.s_[::down, ::across]
        return self._replace(
            pixels=self.pixels[kept],
            known=part_of(self.known, kept),
            region=part_of(self.region, kept),
            neighbour=part_of(self.neighbour, kept),
        )

    def subject(self, margin: int) -> tuple[slice, ...] | None:
        """The box around all that differs from the corners, so that a small subject gets all the samples."""
        corner_values = self.pixels[np.ix_([0, -1], [0, -1])]
        background = np.sort(corner_values, axis=None)[1]
        return bounding_box(self.pixels != background, margin)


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

    def only(self, kept: NDArray) -> "Patches":
        return replace(
            self,
            raw=self.raw[kept],
            power=self.power[kept],
            level=self.level[kept],
            in_tissue=self.in_tissue[kept],
            rows=self.rows[kept],
            columns=self.columns[kept],
        )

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
    is_one_slice = image.size == math.prod(image.shape[-2:])
    grid = probe(image, _PROBES if is_one_slice else _PROBES // 2)
    known = np.isfinite(grid)
    rim = np.ones(grid.shape, bool)
    rim[..., 1:-1, 1:-1] = False
    if not known[rim].any():
        return 1
    low, high = quantiles(grid[known], RARE, 1 - RARE)
    values = np.clip(grid[known], low, high)
    rim_is_bright = values[rim[known]].mean() > values.mean()
    return -1 if rim_is_bright else 1


def is_tissue(levels: NDArray, direction: int) -> NDArray:
    heights = direction * levels
    lowest, highest = quantiles(heights, RARE, 1 - RARE)
    return heights >= lowest + _AIR * (highest - lowest)


def corners(shape: tuple[int, ...], most: int) -> tuple[NDArray, NDArray, int]:
    """The rows and columns of an even grid of at most about `most` patches, and its step."""
    height = shape[0] - SIDE + 1
    width = shape[1] - SIDE + 1
    step = math.ceil(math.sqrt(height * width / most))
    step = max(1, step, height // most, width // most)  # A narrow strip has patches along one axis only.
    top = (height - 1) % step // 2  # The grid is centred.
    left = (width - 1) % step // 2
    rows, columns = np.mgrid[top:height:step, left:width:step]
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
    rows = rows + box[0].start
    columns = columns + box[1].start
    raw, holes, live = _noisy_patches(source, rows, columns)
    if not live.any():
        return None

    raw = raw[live]
    rows = rows[live]
    columns = columns[live]
    scale = UnitScale(raw)
    values = scale.of(raw)
    if holes is not None:
        holes = holes[live]
        values = _fill(values, holes)
    level = np.einsum("nk->n", values) / SIDE**2
    values -= level[:, None]
    power = np.square(coefficients(values), out=values)
    if holes is not None:
        power /= _fill_response(holes)

    # Where noise spans the whole range, as in the air of a ratio image, there is no signal to go with it.
    fine_power = power.reshape(-1, SIDE, SIDE)[:, 2:, 2:].mean(axis=(1, 2))
    useful = fine_power < _LOUDEST**2
    kept = useful if RARE < useful.mean() < 1 else slice(None)
    return Patches(
        raw=raw[kept],
        power=power[kept],
        level=level[kept],
        source=source,
        in_tissue=is_tissue(level[kept], source.direction),
        rows=rows[kept] + SIDE // 2,
        columns=columns[kept] + SIDE // 2,
        scale=scale,
        step=step,
    )


def _noisy_patches(
    source: NoisySlice, rows: NDArray, columns: NDArray
) -> tuple[NDArray, NDArray | None, NDArray]:
    """The patches' pixels, which of those are impulses or missing, and which patches can show noise."""
    raw = cut(source.pixels, rows, columns)
    flags = []
    for impulse in source.impulses:
        if impulse.density:
            hits = impulse.matches(raw)
            # Where a patch has far more of its value, that is anatomy.
            are_impulses = count_flags(hits) < (impulse.density + _MOST_HOLES) * SIDE**2
            flags.append(hits & are_impulses[:, None])
    usable = np.ones(len(raw), bool)
    if source.known is not None:
        missing = ~cut(source.known, rows, columns)
        flags.append(missing)
        usable = count_flags(missing) < _MOST_HOLES * SIDE**2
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
    white = _white_patches()
    picks = np.linspace(0, len(holes) - 1, _WHITE_PATCHES).astype(int)
    filled = _fill(white, holes[picks])
    return np.mean(coefficients(filled) ** 2, axis=0) / np.mean(coefficients(white) ** 2, axis=0)
