"""Whether a slice has detector hits.

Anatomy passes through the detector's blur, and lies in some places only. Hits do neither. So a slice has hits
if unblurred spikes lie all over it.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.compile import finite_kernel
from ..engine.fast_numpy import median, quantile
from ..engine.sampling import evenly_spaced, middles
from ..engine.tiles import read_only
from .impulse_density import FEWEST_IMPULSES, find_impulses, impulse_pixels, total_density
from .patch_sampling import is_tissue

_REACH = 3  # Budget: of the window in which a spike is judged, in pixels.
_MOST_JUDGED = 512  # Budget.
_LOW_STEP = 0.45  # Derived: the lower quartile of the steps between pixels of white noise, in sigmas.
_GRID = 10  # Budget: windows along each axis, from which the noise of tissue is taken.
_OF_TISSUE = 0.8  # Tuned: no window counts as quieter than this share of that.
_SPIKE = 8  # Tuned: in those sigmas.
_TYPICAL_SPIKE = 10.5  # Tuned: hits reach far beyond that limit, while the tail of a noise ends just over it.
_IF_FEW = 120  # Tuned: over their number, how much higher they must be. A few may be glints or marks.
_MOST_BLUR = 0.2  # Tuned: the share of a spike's height that its four neighbours may have.
_LEAST_BLUR = 0.06  # Tuned: a quarter of all spikes must have less. Beads all have a little.
_FEWEST_SPIKES = 6  # Tuned.
_SPARSEST = 1e-5  # Tuned: as a share of all pixels.
_CELLS = 4  # Tuned: along each axis, in which spikes must be spread...
_EVEN = 0.6  # Tuned: ...at least this evenly, compared with chance.
_NOT_EXTREME = 0.2  # Tuned: with less than this share of other values, spikes are salt and pepper.
_DENSE_EXTREMES = 0.15  # Tuned: so they are if this share of all pixels is.


class Densities(NamedTuple):
    """Of the spikes, as shares of all pixels."""

    bright: float
    dark: float


class Spikes(NamedTuple):
    rows: NDArray
    columns: NDArray
    heights: NDArray  # Signed, in sigmas of their surroundings.
    blurs: NDArray  # The share of its height that the four neighbours of each have.
    density: float  # As a share of all pixels.


def spike_densities(plane: NDArray) -> Densities | None:
    """None unless the slice has hits. Salt and pepper alone do not count."""
    if min(plane.shape) <= 4 * _REACH:
        return None
    marks = np.zeros(plane.shape, bool)
    _mark_lone_pixels(read_only(plane), marks)
    candidates = np.flatnonzero(marks[_REACH:-_REACH, _REACH:-_REACH])
    if len(candidates) < _FEWEST_SPIKES:
        return None
    spikes = _spikes_among(candidates, plane)
    if len(spikes.heights) < _FEWEST_SPIKES or spikes.density < _SPARSEST:
        return None
    if quantile(spikes.blurs, 0.25) > _LEAST_BLUR:
        return None
    needed_height = _TYPICAL_SPIKE + _IF_FEW / len(spikes.heights)
    if np.median(abs(spikes.heights)) < needed_height or not _lie_evenly(spikes, plane):
        return None
    values = plane[spikes.rows, spikes.columns]
    extremes = find_impulses(plane[None], None)
    extreme_density = total_density(extremes)
    are_mostly_extreme = np.mean(~impulse_pixels(values, extremes)) < _NOT_EXTREME
    # Sparser salt is not repaired as such, so it counts as hot pixels.
    if extreme_density > _DENSE_EXTREMES or (are_mostly_extreme and extreme_density > FEWEST_IMPULSES):
        return None
    bright_share = float(np.mean(spikes.heights > 0))
    return Densities(bright=bright_share * spikes.density, dark=(1 - bright_share) * spikes.density)


def _spikes_among(candidates: NDArray, plane: NDArray) -> Spikes:
    """A sample of those that lie far from their surroundings, and have not been blurred.

    `candidates` are flat indices into the plane without its margin.
    """
    judged = evenly_spaced(candidates, _MOST_JUDGED)
    tops, lefts = np.divmod(judged, plane.shape[1] - 2 * _REACH)
    side = 2 * _REACH + 1
    all_windows = sliding_window_view(plane, (side, side))
    windows = all_windows[tops, lefts].astype(float)

    around = np.sort(windows[:, 1:-1, 1:-1].reshape(-1, (side - 2) ** 2), axis=1)
    level = around[:, around.shape[1] // 2]
    heights = windows[:, _REACH, _REACH] - level
    beside = windows[:, _REACH, [_REACH - 1, _REACH + 1]] + windows[:, [_REACH - 1, _REACH + 1], _REACH]
    with np.errstate(all="ignore"):  # In a cluster, a candidate may have no height.
        blurs = (beside.sum(axis=1) / 4 - level) / heights
    is_sharp = blurs < _MOST_BLUR
    sigmas = _window_sigmas(windows)
    if np.count_nonzero(is_sharp & (abs(heights) > _SPIKE * sigmas)) >= _FEWEST_SPIKES:
        # Suppressed air is all spikes by its own measure, but they are far too low to be hits.
        sigmas = np.maximum(sigmas, _OF_TISSUE * _tissue_sigma(all_windows))
    heights /= sigmas
    is_spike = is_sharp & (abs(heights) > _SPIKE)
    density = np.count_nonzero(is_spike) / len(judged) * len(candidates) / plane.size
    return Spikes(
        tops[is_spike] + _REACH, lefts[is_spike] + _REACH, heights[is_spike], blurs[is_spike], density
    )


@finite_kernel
def _mark_lone_pixels(plane: NDArray, marks: NDArray) -> None:
    """Mark the pixels that lie further beyond their eight neighbours than those lie apart."""
    for y in range(1, len(plane) - 1):
        up, row, down, marked = plane[y - 1], plane[y], plane[y + 1], marks[y, 1:]
        for x in range(len(row) - 2):
            high = low = row[x]
            for value in up[x], up[x + 1], up[x + 2], row[x + 2], down[x], down[x + 1], down[x + 2]:
                high = np.maximum(high, value)
                low = np.minimum(low, value)
            above = np.float64(row[x + 1]) - np.float64(high)
            below = np.float64(low) - np.float64(row[x + 1])
            marked[x] = np.maximum(above, below) > np.float64(high) - np.float64(low)


def _window_sigmas(windows: NDArray) -> NDArray:
    """Each window's noise, from its small steps. Steps of 0 are left out, so low counts show no spikes."""
    down = np.diff(windows, axis=1)
    across = np.diff(windows, axis=2).transpose(0, 2, 1)
    steps = abs(np.concatenate([down, across], axis=1)).reshape(len(windows), -1)
    steps.sort(axis=1)
    zeros = np.count_nonzero(steps == 0, axis=1)
    quartiles = np.minimum(zeros + (steps.shape[1] - zeros) // 4, steps.shape[1] - 1)
    return steps[np.arange(len(steps)), quartiles] / _LOW_STEP


def _tissue_sigma(all_windows: NDArray) -> float:
    """That of the brighter windows in an even grid."""
    rows, columns = (middles(length, _GRID) for length in all_windows.shape[:2])
    grid = all_windows[np.ix_(rows, columns)]
    windows = grid.reshape(-1, *grid.shape[2:]).astype(float)
    levels = windows.mean(axis=(1, 2))
    return float(median(_window_sigmas(windows[is_tissue(levels, direction=1)])))


def _lie_evenly(spikes: Spikes, plane: NDArray) -> bool:
    """Whether they are in nearly as many cells as chance has it. Blank cells can show none."""
    height, width = plane.shape
    cells = spikes.rows * _CELLS // height * _CELLS + spikes.columns * _CELLS // width
    bands = np.array_split(plane, _CELLS)
    parts = [part for band in bands for part in np.array_split(band, _CELLS, axis=1)]
    live_count = max(1, sum(np.mean(part[1:] != part[:-1]) > 0.5 for part in parts))
    by_chance = live_count * (1 - (1 - 1 / live_count) ** len(cells))
    return len(np.unique(cells)) >= _EVEN * by_chance
