"""Estimate each patch from a group of similar ones: the second step of NL-Bayes.

Patches are matched in a pilot estimate, whose group gives a mean m and a covariance S. With N the noise's
covariance, a noisy patch y becomes y - N (S + N)^-1 (y - m). A pixel is the mean of all its estimates.

References
----------
Lebrun, Buades and Morel 2013, doi:10.5201/ipol.2013.16
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import summing_kernel
from ...engine.matrices import BLOCK, multiply, scatter_matrix, solve
from ...engine.monitor import checkpoint, share
from ...engine.threads import parallel_map
from ...engine.tiles import grid_positions, scratch_rows
from ...engine.vectors import LANES, add_run, copy_run, fill, load, store
from .patch_matching import choose_nearest, measure_distances

CELL = 8

_ALIKE = 0.5  # The mean squared difference between pilot patches that are alike, in variances of the noise.
_TAPER = 2.0  # Beta of the Kaiser window that weights a patch's estimate, which is worst at its rim.
_ROUNDING = 1e-6  # Of a matrix's trace: added to its diagonal, so that float32 can solve it.


class Grouping(NamedTuple):
    """The geometry of patch groups. Triples are along z, y and x."""

    patch: tuple[int, int, int]
    step: tuple[int, int, int]  # Between the patches that get a group, unless they were in one already.
    reach: tuple[int, int, int]  # Of the search. Twice the last is a whole number of vectors.
    most: int  # Patches in a group.
    fewest: int  # A rare patch gets a group this small, in which it weighs more: that keeps small lesions.


class _Volumes(NamedTuple):
    noisy: NDArray
    pilot: NDArray
    variance: NDArray
    cells: NDArray
    sums: NDArray
    weights: NDArray
    grouped: NDArray


class _Patch(NamedTuple):
    rows: NDArray  # Where each row starts in a volume, from the first.
    noise: NDArray  # Its covariances at a variance of 1, with rows as long as `taper`.
    taper: NDArray  # A weight for each pixel, then zeros up to a whole number of vectors.


def filter_groups(
    noisy: NDArray,
    pilot: NDArray,
    variance: NDArray,
    covariances: NDArray,
    cells: NDArray,
    grouping: Grouping,
) -> NDArray:
    """One pass of NL-Bayes. A patch's N is the `variance` at its centre times one of the `covariances`.

    `cells` says which, for each square of `CELL` pixels. The other volumes are float32.
    """
    shape, (depth, height, width) = noisy.shape, grouping.patch
    smallest = depth, height, width - 1 + 2 * grouping.reach[2]
    lacking = [(0, max(0, least - length)) for least, length in zip(smallest, shape, strict=True)]
    if any(after for _, after in lacking):
        noisy, pilot, variance, cells = (
            np.pad(a, lacking, "symmetric") for a in (noisy, pilot, variance, cells)
        )
    volumes = _Volumes(
        noisy, pilot, variance, cells, np.zeros_like(noisy), np.zeros_like(noisy), np.zeros(noisy.size, bool)
    )
    patch = _patch_layout(grouping.patch, noisy.shape, covariances)
    planes, rows, columns = map(grid_positions, noisy.shape, grouping.patch, grouping.step)
    # Groups write beyond their band. Every other band is far enough to run alongside, with no locks.
    apart = 2 * grouping.reach[1] + height
    bands = np.split(rows, np.searchsorted(rows, np.arange(apart, rows[-1] + 1, apart)))
    filter_band = partial(_filter_band, volumes, patch, grouping, planes, columns)
    for half, fraction in (0, 0.5), (1, 1):
        with share(fraction):
            parallel_map(filter_band, bands[half::2])
    result = np.divide(volumes.sums, volumes.weights, out=volumes.sums)
    return np.ascontiguousarray(result[: shape[0], : shape[1], : shape[2]])


def _patch_layout(patch: tuple[int, ...], shape: tuple[int, ...], covariances: NDArray) -> _Patch:
    rows = np.add.outer(np.arange(patch[0]) * shape[1], np.arange(patch[1])).ravel() * shape[2]
    spare = -math.prod(patch) % LANES
    taper = reduce(np.multiply.outer, [np.kaiser(length, _TAPER) for length in patch])
    noise = np.pad(covariances, ((0, 0), (0, 0), (0, spare)))
    return _Patch(rows, noise.astype(np.float32), np.pad(taper.ravel(), (0, spare)).astype(np.float32))


def _filter_band(
    volumes: _Volumes, patch: _Patch, grouping: Grouping, planes: NDArray, columns: NDArray, rows: NDArray
) -> None:
    pitch, (reach_z, reach_y, reach_x) = len(patch.taper), grouping.reach
    candidates = (2 * reach_z + 1) * (2 * reach_y + 1) * 2 * reach_x
    scratch = scratch_rows(8, max(candidates + LANES, (max(grouping.most, pitch) + BLOCK) * pitch))
    starts, members = np.empty(candidates // LANES, np.intp), np.empty(grouping.most + 1, np.intp)
    run = (0,) * grouping.patch[2]
    for z in planes:
        for y in rows:
            checkpoint()
            _filter_row(run, volumes, patch, grouping, z, y, columns, starts, members, scratch)


@summing_kernel
def _filter_row(
    run: tuple[int, ...],
    volumes: _Volumes,
    patch: _Patch,
    grouping: Grouping,
    z: int,
    y: int,
    columns: NDArray,
    starts: NDArray,
    members: NDArray,
    scratch: NDArray,
) -> None:
    _, height, width = volumes.noisy.shape
    _, size, pitch = patch.noise.shape
    pilots, estimates, distances = scratch[0], scratch[1], scratch[2]
    for x in columns:
        first = (z * height + y) * width + x
        if volumes.grouped[first]:
            continue
        centre = z + grouping.patch[0] // 2, y + grouping.patch[1] // 2, x + grouping.patch[2] // 2
        variance = max(volumes.variance[centre], np.float32(1e-20))
        window = starts[: _list_window(volumes.noisy.shape, grouping, z, y, x, starts)]
        measure_distances(run, patch.rows, volumes.pilot, first, window, distances)
        alike = np.float32(_ALIKE * size * variance)
        count = choose_nearest(distances, window, first, alike, grouping.fewest, grouping.most, members)
        group = members[:count]
        _gather(run, patch.rows, volumes.pilot, group, pitch, pilots)
        _gather(run, patch.rows, volumes.noisy, group, pitch, estimates)
        noise = patch.noise[volumes.cells[centre[0], centre[1] // CELL, centre[2] // CELL]]
        _estimate(pilots, estimates, len(group), noise, variance, patch.taper, scratch[3:])
        for index, member in enumerate(group):
            volumes.grouped[member] = True
            for number, row in enumerate(patch.rows):
                add_run(volumes.sums, member + row, estimates, index * pitch + number * len(run), run)
                add_run(volumes.weights, member + row, patch.taper, number * len(run), run)


@summing_kernel
def _list_window(shape: tuple[int, ...], grouping: Grouping, z: int, y: int, x: int, starts: NDArray) -> int:
    """The first patch of each vector of candidates. At the sides the window shifts; elsewhere it is cut."""
    (depth, height, width), patch, reach = shape, grouping.patch, grouping.reach
    left, count = max(0, min(x - reach[2], width - patch[2] + 1 - 2 * reach[2])), 0
    for plane in range(max(0, z - reach[0]), min(depth - patch[0], z + reach[0]) + 1):
        for row in range(max(0, y - reach[1]), min(height - patch[1], y + reach[1]) + 1):
            for column in range(left, left + 2 * reach[2], LANES):
                starts[count] = (plane * height + row) * width + column
                count += 1
    return count


@summing_kernel
def _gather(
    run: tuple[int, ...], rows: NDArray, image: NDArray, group: NDArray, pitch: int, out: NDArray
) -> None:
    for index, member in enumerate(group):
        for number, row in enumerate(rows):
            copy_run(out, index * pitch + number * len(run), image, member + row, run)


@summing_kernel
def _estimate(
    pilots: NDArray,
    patches: NDArray,
    count: int,
    noise: NDArray,
    variance: float,
    taper: NDArray,
    scratch: NDArray,
) -> None:
    """Replace the noisy `patches`, one to a row, by their tapered estimates."""
    size, pitch = noise.shape
    both, shares, centred, removed, spare = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for column in range(0, pitch, LANES):
        mean = fill(0)
        for at in range(column, count * pitch, pitch):
            mean += load(pilots, at)
        mean = mean / count
        for at in range(column, count * pitch, pitch):
            store(pilots, at, load(pilots, at) - mean)
            store(centred, at, load(patches, at) - mean)
    scatter_matrix(pilots, count, size, pitch, both)  # That is `count` times S, so N is scaled alike.
    for at in range(0, size * pitch, LANES):
        scaled = load(noise, at) * (variance * count)
        store(shares, at, scaled)
        store(both, at, load(both, at) + scaled)
    trace = np.float32(0)
    for index in range(size):
        trace += both[index * pitch + index]
    least = np.float32(_ROUNDING) * trace
    for index in range(size):
        both[index * pitch + index] += least
    solve(both, shares, size, pitch, least, spare)
    multiply(centred, shares, count, size, pitch, removed)
    for column in range(0, pitch, LANES):
        weights = load(taper, column)
        for at in range(column, count * pitch, pitch):
            store(patches, at, (load(patches, at) - load(removed, at)) * weights)
