"""A bounded sample of a slice's 8x8 patches and their cosine transforms: all that the noise model sees."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.matrices import transformed
from ..engine.unit_scale import UnitScale
from .impulse_density import Impulse

SIDE = 8

_BLANK_TIES = 0.55  # With more equal neighbours than this share, a patch is padding, masked or drawn.
_ANATOMY_EXCESS = 0.25  # In a patch, a value that exceeds the impulses' density by this much is anatomy.
_UNCERTAIN_FILL = 0.08
_FEW = 12
_FILL_SIGMA = 0.7


def cosine_basis(length: int) -> NDArray:
    """The orthonormal DCT-II, with one frequency to a row."""
    basis = np.cos(np.pi * np.outer(np.arange(length), np.arange(length) + 0.5) / length)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)


_TRANSFORM = np.kron(cosine_basis(SIDE), cosine_basis(SIDE)).T
_NEARNESS = np.exp(-0.5 * (np.subtract.outer(np.arange(SIDE), np.arange(SIDE)) / _FILL_SIGMA) ** 2)
_FILL = np.maximum(np.kron(_NEARNESS, _NEARNESS), 1e-9).astype(np.float32)


@dataclass(frozen=True)
class Patches:
    """One patch to a row. All but `raw` are on a `scale` from 0 to 1, so no step depends on the units."""

    raw: NDArray  # 64 pixels.
    power: NDArray  # 64 squared cosine coefficients, without the mean's.
    level: NDArray  # The mean.
    in_tissue: NDArray  # Whether it lies in tissue rather than in air.
    rows: NDArray  # Of the centres.
    columns: NDArray
    scale: UnitScale
    step: int  # Between patches.
    blank: int  # How many more there were, which held no noise.
    filled: float  # The share of pixels that were impulses.

    def __len__(self) -> int:
        return len(self.level)

    @property
    def independence(self) -> float:
        """The share of a patch's pixels that is its own, given the overlap with its neighbours."""
        return min(1.0, (self.step / SIDE) ** 2)

    @property
    def tolerance(self) -> float:
        """A factor from 1 to 2 on tolerances, for interpolated impulses make anatomy look like noise."""
        return 1 + min(1.0, self.filled / _UNCERTAIN_FILL)

    @property
    def are_few(self) -> bool:
        """Whether there are too few to expect a flat one among them."""
        return len(self) * self.independence < _FEW


def is_bright(levels: NDArray) -> NDArray:
    darkest, brightest = np.quantile(levels, [0.02, 0.95])
    return levels >= darkest + 0.15 * (brightest - darkest)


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


def sample_patches(
    plane: NDArray, known: NDArray | None, impulses: tuple[Impulse, ...], most: int
) -> Patches | None:
    """Sample the patches that are wholly `known` and not blank, or None if there are none."""
    if min(plane.shape) < SIDE:
        return None
    rows, columns, step = corners(plane.shape, most)
    raw, holes, live = _noisy_patches(plane, known, impulses, rows, columns)
    if step > 1 and 0 < np.count_nonzero(live) < len(live) / 4:  # A small subject deserves a closer look.
        top, left = (max(0, at[live].min() - step) for at in (rows, columns))
        box = plane[top : rows[live].max() + step + SIDE, left : columns[live].max() + step + SIDE]
        rows, columns, step = corners(box.shape, most)
        rows, columns = rows + top, columns + left
        raw, holes, live = _noisy_patches(plane, known, impulses, rows, columns)
    if not live.any():
        return None
    raw, blank = raw[live], int(np.count_nonzero(~live))
    scale = UnitScale(raw)
    values = scale.of(raw) if holes is None else _fill(scale.of(raw), holes[live])
    level = np.einsum("nk->n", values) / SIDE**2
    values -= level[:, None]
    power = np.square(coefficients(values), out=values)
    filled = 0.0 if holes is None else float(holes[live].mean())
    if holes is not None:
        power /= _fill_response(holes[live])
    centres = rows[live] + SIDE // 2, columns[live] + SIDE // 2
    return Patches(raw, power, level, is_bright(level), *centres, scale, step, blank, filled)


def _noisy_patches(
    plane: NDArray, known: NDArray | None, impulses: tuple[Impulse, ...], rows: NDArray, columns: NDArray
) -> tuple[NDArray, NDArray | None, NDArray]:
    """The patches' pixels, which of those are impulses, and which patches can show noise."""
    raw = cut(plane, rows, columns)
    holes = _impulse_flags(raw, impulses)
    ties = raw[:, SIDE:] == raw[:, :-SIDE]
    pairs: NDArray | int = ties.shape[1]
    if holes is not None:
        both = ~(holes[:, SIDE:] | holes[:, :-SIDE])
        ties, pairs = ties & both, count_flags(both)
    live = count_flags(ties) < _BLANK_TIES * pairs
    if known is not None:
        live &= cut(known, rows, columns).all(axis=1)
    return raw, holes, live


def count_flags(flags: NDArray) -> NDArray:
    return np.einsum("nk->n", flags.view(np.uint8))


def _impulse_flags(raw: NDArray, impulses: tuple[Impulse, ...]) -> NDArray | None:
    holes = None
    for impulse in impulses:
        if impulse.density:
            hits = impulse.matches(raw)
            hits &= (count_flags(hits) < (impulse.density + _ANATOMY_EXCESS) * SIDE**2)[:, None]
            holes = hits if holes is None else holes | hits
    return holes


def _fill(values: NDArray, holes: NDArray) -> NDArray:
    """Each hole becomes a mean of the nearest other pixels."""
    others = (~holes).astype(np.float32)
    return np.where(holes, transformed(values * others, _FILL) / transformed(others, _FILL), values)


@cache
def _white_patches() -> tuple[NDArray, NDArray]:
    """Patches of white noise, and their mean power at each frequency."""
    white = np.random.default_rng(0).standard_normal((2048, SIDE**2), np.float32)
    return white, np.mean(coefficients(white) ** 2, 0)


def _fill_response(holes: NDArray) -> NDArray:
    """What filling such holes does to the power of white noise at each frequency."""
    white, power = _white_patches()
    holes = holes[np.linspace(0, len(holes) - 1, len(white)).astype(int)]
    return np.mean(coefficients(_fill(white, holes)) ** 2, 0) / power
