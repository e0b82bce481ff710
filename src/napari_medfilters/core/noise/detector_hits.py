"""Impulses of any value: direct hits with their clusters and tracks, and hot and dead pixels.

Anatomy passes through the detector's blur, and lies in some places only. Hits do neither. So a slice has hits
if unblurred spikes lie all over it. Only then are pixels that differ from their neighbours marked.

References
----------
Dong, Chan and Xu (2007), A detection statistic for random-valued impulse noise. doi:10.1109/TIP.2006.891348.
It detects and fills in turn, as we do. The test of whether a slice has any impulses is ours.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.compile import finite_kernel
from ..engine.dtypes import convert
from ..engine.fast_numpy import median
from ..engine.frames import Frame
from ..engine.monitor import share
from ..engine.sampling import evenly_spaced, middles
from ..engine.smoothing import blurred
from ..engine.sorting_networks import sorted_three
from ..engine.threads import parallel_map
from ..engine.tiles import map_tiles, read_only
from ..engine.value_ranges import UnitScale
from .dead_lines import dead_lines
from .impulse_density import find_impulses, impulse_pixels, total_density
from .patch_sampling import is_tissue

# For telling whether a slice has hits:
_REACH = 3  # Budget: of the window in which a spike is judged, in pixels.
_MOST_JUDGED = 512  # Budget.
_LOW_STEP = 0.45  # Derived: the lower quartile of the steps between pixels of white noise, in sigmas.
_GRID = 10  # Budget: windows along each axis, from which the noise of tissue is taken.
_OF_TISSUE = 0.8  # Tuned: no window counts as quieter than this share of that.
_SPIKE = 8  # Tuned: in those sigmas.
_TYPICAL_SPIKE = 10.5  # Tuned: hits reach far beyond that limit, while the tail of a noise ends just over it.
_IF_FEW = 120  # Tuned: over their number, how much higher they must be. A few may be glints or marks.
_MOST_BLUR = 0.2  # Tuned: the share of a spike's height that its four neighbours may have.
_FEWEST_SPIKES = 6  # Tuned.
_SPARSEST = 1e-5  # Tuned: as a share of all pixels.
_CELLS = 4  # Tuned: along each axis, in which spikes must be spread...
_EVEN = 0.6  # Tuned: ...at least this evenly, compared with chance.
_NOT_EXTREME = 0.2  # Tuned: with less than this share of other values, spikes are salt and pepper.
_DENSE_EXTREMES = 0.15  # Tuned: so they are if this share of all pixels is.

# For marking them:
_ROUNDS = 4  # Budget.
_HEIGHT_BY_DENSITY = (-6, -4, -2.5), (10, 6, 3.5)  # Tuned: log₁₀ of the spikes' density, and deviations.
_SURROUNDINGS = 2.5  # Tuned: the sigma of the Gaussian that gives the local level and deviation, in pixels.
_PER_MEAN_SIZE = 1.4  # Tuned: the deviation over the mean size. It is 1.25 if no values are left out.
_GUESS_SIGMA = 0.9  # Tuned: of the Gaussian that fills the holes, in pixels.
_SHARP = 0.7  # Tuned: the share of its height that a hit has over a neighbour. A blurred spot has less.
_RIM = 2.5  # Tuned: in deviations, from which a pixel beside a hit belongs to it.
_CLUSTERED = 0.02  # Tuned: hits have rims if their neighbours are this much more often high than others.
_LINE_SHARE = 0.15  # Tuned: with this share more holes than usual, a row or column may be dead.
_GROWTH = 3  # Budget: pixels in each round.


Inpaint = Callable[[NDArray, NDArray], NDArray]


class Densities(NamedTuple):
    """Of the spikes, as shares of all pixels."""

    bright: float
    dark: float


class Spikes(NamedTuple):
    rows: NDArray
    columns: NDArray
    heights: NDArray  # Signed, in sigmas of their surroundings.
    density: float  # As a share of all pixels.


def without_hits(frame: Frame, inpaint: Inpaint | None = None) -> tuple[Frame, float]:
    """The frame with its hits and dead lines filled in, and their share of all pixels.

    `inpaint` improves the first guess in the holes of one plane.
    """

    def inspect_plane(plane: NDArray) -> tuple[Densities | None, bool]:
        found = spike_densities(plane)
        return found, found is not None or dead_lines(plane) is not None

    with share(0):
        densities, are_faulty = zip(*parallel_map(inspect_plane, list(frame.image)), strict=True)
    planes = np.flatnonzero(are_faulty).tolist()
    if not planes:
        return frame, 0.0
    image = frame.image.copy()

    def fill_plane(z: int) -> int:
        plane = image[z : z + 1]
        holes, guess = _holes_and_guess(plane, densities[z])
        if inpaint is not None:
            guess = inpaint(guess, holes)
        np.copyto(plane, convert(guess, plane.dtype), where=holes)
        if frame.outliers is not None:
            frame.outliers[z] &= ~holes[0]
        return int(np.count_nonzero(holes))

    with share(0.3):
        counts = parallel_map(fill_plane, planes)
    return replace(frame, image=image), sum(counts) / image.size


def _holes_and_guess(plane: NDArray, densities: Densities | None) -> tuple[NDArray, NDArray]:
    scale = UnitScale(plane)
    values = scale.of(plane)
    holes = np.zeros(values.shape, bool)
    with_lines = values
    if densities is not None:
        with share(0.3):
            holes, filled = mark_hits(values, densities)
        # Hits would hide faint lines. But a line's own pixels may have been taken for hits.
        with_lines = np.where(_in_long_runs(holes), values, filled)
    lines = dead_lines(with_lines[0])
    if lines is not None:
        holes |= lines
    return holes, np.where(holes, scale.back(_guess_from_others(values, holes)), plane)


def _in_long_runs(holes: NDArray) -> NDArray:
    """The rows and columns in which holes are far more common than in others."""
    limit = holes.mean() + _LINE_SHARE
    return (holes.mean(axis=1, keepdims=True) > limit) | (holes.mean(axis=2, keepdims=True) > limit)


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
    needed_height = _TYPICAL_SPIKE + _IF_FEW / len(spikes.heights)
    if np.median(abs(spikes.heights)) < needed_height or not _lie_evenly(spikes, plane):
        return None
    values = plane[spikes.rows, spikes.columns]
    extremes = find_impulses(plane[None], None)
    if total_density(extremes) > _DENSE_EXTREMES or np.mean(~impulse_pixels(values, extremes)) < _NOT_EXTREME:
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
    is_sharp = (beside.sum(axis=1) / 4 - level) * np.sign(heights) < _MOST_BLUR * abs(heights)
    sigmas = _window_sigmas(windows)
    if np.count_nonzero(is_sharp & (abs(heights) > _SPIKE * sigmas)) >= _FEWEST_SPIKES:
        # Suppressed air is all spikes by its own measure, but they are far too low to be hits.
        sigmas = np.maximum(sigmas, _OF_TISSUE * _tissue_sigma(all_windows))
    heights /= sigmas
    is_spike = is_sharp & (abs(heights) > _SPIKE)
    density = np.count_nonzero(is_spike) / len(judged) * len(candidates) / plane.size
    return Spikes(tops[is_spike] + _REACH, lefts[is_spike] + _REACH, heights[is_spike], density)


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
            above = np.float32(row[x + 1]) - np.float32(high)
            below = np.float32(low) - np.float32(row[x + 1])
            marked[x] = np.maximum(above, below) > np.float32(high) - np.float32(low)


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


def mark_hits(values: NDArray, densities: Densities) -> tuple[NDArray, NDArray]:
    """The hits in a volume of one float32 plane, and the plane with a first guess in their place."""
    above, below = map(_least_height, densities)
    least_deviation = _least_step(values) / 2
    lowest, highest = _extremes_beside(values)
    rise = values - lowest
    fall = highest - values
    # The first round must stand dense hits, so it trusts only the pixels that are near their median.
    filled = _median_3x3(values)
    residual = abs(values - filled)
    trusted = residual <= _local_mean(residual, np.ones(values.shape, bool))
    holes = np.zeros(values.shape, bool)
    for done in range(_ROUNDS):
        with share(1 / (_ROUNDS - done)):
            guess = _median_3x3(filled)
            residual = values - guess
            deviation = np.maximum(_local_deviation(residual, trusted), least_deviation)
            height = values - _local_mean(filled, trusted)
            is_bright = residual > above * deviation
            is_dark = residual < -below * deviation
            is_high = height > _RIM * _local_deviation(height, trusted)
            is_sharp = rise > _SHARP * height
            blurred_tops = is_high & ~is_sharp & (fall <= 0)
            blurred_spots = _grown(blurred_tops, into=is_high)
            bright_hits = is_bright & is_sharp & ~blurred_spots
            holes = bright_hits | (is_dark & (fall > -_SHARP * height))
            # Large spots look blurred, so they count only in a slice whose hits have rims.
            if _come_in_clusters(bright_hits, is_high):
                holes |= _grown(is_bright & (residual > height / 2), into=is_high)
            trusted = ~holes
            filled = np.where(holes, _guess_from_others(values, holes), values)
    return holes, filled


def _least_height(density: float) -> float:
    """The deviations from which a hit is likelier than noise. The fewer hits there are, the more."""
    return float(np.interp(np.log10(density + 1e-12), *_HEIGHT_BY_DENSITY))


def _least_step(values: NDArray) -> float:
    """Between grey levels. Rounding alone must not make a hit."""
    levels = np.unique(evenly_spaced(values.reshape(-1), 4096))
    return float(np.diff(levels).min(initial=1))


def _local_mean(values: NDArray, among: NDArray, sigma: float = _SURROUNDINGS) -> NDArray:
    weights = np.maximum(among, np.float32(1e-12))  # Not 0, for a hole may be wider than the Gaussian.
    with share(0):
        return blurred(values * weights, (sigma, sigma)) / blurred(weights, (sigma, sigma))


def _local_deviation(differences: NDArray, among: NDArray) -> NDArray:
    return _PER_MEAN_SIZE * _local_mean(abs(differences), among)


def _guess_from_others(values: NDArray, holes: NDArray) -> NDArray:
    return _local_mean(values, ~holes, _GUESS_SIGMA)


def _come_in_clusters(hits: NDArray, is_high: NDArray) -> bool:
    """Whether the pixels beside hits are high more often than others."""
    beside = _beside(hits) & ~hits
    elsewhere = ~(beside | hits)
    if not beside.any() or not elsewhere.any():
        return False
    return bool(is_high[beside].mean() > is_high[elsewhere].mean() + _CLUSTERED)


def _grown(hits: NDArray, into: NDArray) -> NDArray:
    for _ in range(_GROWTH):
        hits = hits | (_beside(hits) & into)
    return hits


def _extremes_beside(values: NDArray) -> tuple[NDArray, NDArray]:
    """The lowest and the highest of each pixel's four neighbours."""
    padded = np.pad(values, ((0, 0), (1, 1), (1, 1)), mode="reflect")
    neighbours = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
    return reduce(np.minimum, neighbours), reduce(np.maximum, neighbours)


def _beside(marks: NDArray) -> NDArray:
    """The four neighbours of each marked pixel."""
    beside = np.zeros_like(marks)
    beside[:, 1:] |= marks[:, :-1]
    beside[:, :-1] |= marks[:, 1:]
    beside[:, :, 1:] |= marks[:, :, :-1]
    beside[:, :, :-1] |= marks[:, :, 1:]
    return beside


def _median_3x3(values: NDArray) -> NDArray:
    def filter_tile(tile: NDArray, rows: NDArray) -> None:
        _middle_of_nine(tile[0], rows)

    out = np.empty_like(values)
    with share(0):
        map_tiles(filter_tile, values, out, (0, 1, 1), cost=1)
    return out


@finite_kernel
def _middle_of_nine(tile: NDArray, out: NDArray) -> None:
    for y in range(len(out)):
        up, row, down = tile[y], tile[y + 1], tile[y + 2]
        for x in range(out.shape[1]):
            a, b, c = sorted_three(up[x], up[x + 1], up[x + 2])
            d, e, f = sorted_three(row[x], row[x + 1], row[x + 2])
            g, h, i = sorted_three(down[x], down[x + 1], down[x + 2])
            out[y, x] = sorted_three(max(a, d, g), sorted_three(b, e, h)[1], min(c, f, i))[1]
