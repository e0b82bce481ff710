"""Mark and fill impulses of any value: direct hits with their clusters and tracks, and hot and dead pixels.

That is done only in a slice that `spikes.py` finds to have them. Marking and filling take turns, because a
pixel is judged by neighbours that may be hits themselves.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..engine.compile import finite_kernel
from ..engine.dtypes import convert
from ..engine.frames import Frame
from ..engine.monitor import share
from ..engine.sampling import evenly_spaced
from ..engine.smoothing import blurred
from ..engine.sorting_networks import sorted_three
from ..engine.threads import parallel_map
from ..engine.tiles import map_tiles
from ..engine.value_ranges import UnitScale, least_step
from .dead_lines import dead_lines
from .spikes import Densities, spike_densities

_ROUNDS = 4  # Budget.
_HEIGHT_BY_DENSITY = (-6, -4, -2.5), (10, 6, 3.5)  # Tuned: log₁₀ of the spikes' density, and deviations.
_SURROUNDINGS = 2.5  # Tuned: the sigma of the Gaussian that gives the local level and deviation, in pixels.
_PER_MEAN_SIZE = 1.4  # Tuned: the deviation over the mean size. It is 1.25 if no values are left out.
_GUESS_SIGMA = 0.9  # Tuned: of the Gaussian that fills the holes, in pixels.
# Tuned: the share of its height that a hit has over a neighbour. A blurred spot has less, but so may a hit
# among others.
_SHARPNESS_BY_DENSITY = (-2.5, -1.7), (0.85, 0.7)
_RIM = 2.5  # Tuned: in deviations, from which a pixel beside a hit belongs to it.
_CLUSTERED = 0.02  # Tuned: hits have rims if their neighbours are this much more often high than others.
_LINE_SHARE = 0.15  # Tuned: with this share more holes than usual, a row or column may be dead.
_OUTLYING = 7  # Derived: an outlier lies at least so many half ranges from the middle of the other values.
_STEP_PIXELS = 4096  # Budget.
_GROWTH = 3  # Budget: pixels in each round.


Inpaint = Callable[[NDArray, NDArray], NDArray]


def without_hits(frame: Frame, inpaint: Inpaint | None = None) -> tuple[Frame, float]:
    """The frame with its hits and dead lines filled in, and their share of all pixels.

    `inpaint` improves the first guess in the holes of one plane.
    """

    def inspect_plane(z: int) -> tuple[Densities | None, bool]:
        plane = _unclipped(frame, z)[0]
        found = spike_densities(plane)
        return found, found is not None or dead_lines(plane) is not None

    with share(0):
        densities, are_faulty = zip(*parallel_map(inspect_plane, range(len(frame.image))), strict=True)
    planes = np.flatnonzero(are_faulty).tolist()
    if not planes:
        return frame, 0.0
    image = frame.image.copy()

    def fill_plane(z: int) -> int:
        plane = image[z : z + 1]
        holes, guess = _holes_and_guess(_unclipped(frame, z), densities[z])
        if inpaint is not None:
            guess = inpaint(guess, holes)
        np.copyto(plane, convert(guess, plane.dtype), where=holes)
        if frame.outliers is not None:
            frame.outliers[z] &= ~holes[0]
        return int(np.count_nonzero(holes))

    with share(0.3):
        counts = parallel_map(fill_plane, planes)
    return replace(frame, image=image), sum(counts) / image.size


def _unclipped(frame: Frame, z: int) -> NDArray:
    """One plane, in which single outliers stand out again. Areas of outliers mark missing data."""
    plane = frame.image[z : z + 1]
    if frame.outliers is None:
        return plane
    outliers = frame.outliers[z : z + 1]
    single = outliers & ~_beside(outliers)
    middle = float(plane.min()) / 2 + float(plane.max()) / 2
    return np.where(single, middle + _OUTLYING * (plane - np.float64(middle)), plane)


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


def mark_hits(values: NDArray, densities: Densities) -> tuple[NDArray, NDArray]:
    """The hits in a volume of one float32 plane, and the plane with a first guess in their place."""
    above, below = map(_least_height, densities)
    sharpness = np.float32(np.interp(np.log10(sum(densities)), *_SHARPNESS_BY_DENSITY))
    sample = evenly_spaced(values.reshape(-1), _STEP_PIXELS)
    least_deviation = least_step(sample) / 2  # Rounding alone must not make a hit.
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
            is_sharp = rise > sharpness * height
            blurred_tops = is_high & ~is_sharp & (fall <= 0)
            blurred_spots = _grown(blurred_tops, into=is_high)
            bright_hits = is_bright & is_sharp & ~blurred_spots
            holes = bright_hits | (is_dark & (fall > -sharpness * height))
            # Large spots look blurred, so they count only in a slice whose hits have rims.
            if _come_in_clusters(bright_hits, is_high):
                holes |= _grown(is_bright & (residual > height / 2), into=is_high)
            trusted = ~holes
            filled = np.where(holes, _guess_from_others(values, holes), values)
    return holes, filled


def _least_height(density: float) -> float:
    """The deviations from which a hit is likelier than noise. The fewer hits there are, the more."""
    return float(np.interp(np.log10(density + 1e-12), *_HEIGHT_BY_DENSITY))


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
