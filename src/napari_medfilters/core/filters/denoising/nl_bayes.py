"""Estimate each patch from a group of similar ones: the second step of NL-Bayes.

Patches are matched in a pilot estimate, whose group gives a mean m and a covariance S. With N the noise's
covariance, a noisy patch y becomes y - N (S + N)^-1 (y - m). A pixel is the mean of all its estimates.

References
----------
Lebrun, Buades and Morel 2013, doi:10.5201/ipol.2013.16
"""

import math
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import helper, summing_kernel
from ...engine.matrices import BLOCK, multiply, scatter_matrix, solve
from ...engine.monitor import checkpoint, share
from ...engine.threads import parallel_map
from ...engine.tiles import grid_positions, scratch_rows
from ...engine.vectors import LANES, add_run, copy_run, fill, load, store
from .patch_matching import choose_nearest, measure_distances

CELL = 8

_ALIKE = 0.5  # The mean squared difference between pilot patches that are alike, in variances of the noise.
_TAPER = 2.0  # Beta of the Kaiser window that weights a patch's estimate, which is worst at its rim.
_PILOT_WEIGHT = np.float32(2**-24)  # Derived: it vanishes in rounding beside any group's estimate.
_ROUNDING = 1e-6  # Of a matrix's trace: added to its diagonal, so that float32 can solve it.


class Grouping(NamedTuple):
    """The geometry of patch groups. Triples are along z, y and x."""

    patch: tuple[int, int, int]
    step: tuple[int, int, int]  # Between the patches that get a group, unless they were in one already.
    reach: tuple[int, int, int]  # Of the search. Twice the last is a whole number of vectors.
    most: int  # Patches in a group.
    fewest: int  # A rare patch gets a group this small, in which it weighs more: that keeps small lesions.
    spread: int = 0  # Pixels. A patch this near to a member of a group gets no group of its own either.


class _Volumes(NamedTuple):
    """All are flat."""

    noisy: NDArray
    pilot: NDArray
    variance: NDArray
    sums: NDArray
    weights: NDArray
    done: NDArray  # Whether the patch with this centre needs no group of its own.


class _Patch(NamedTuple):
    rows: NDArray  # Where each row starts in a volume, from the first.
    centre: int  # Likewise.
    spared: NDArray  # Likewise the centres of the patches that a member spares a group of their own.
    size: int  # Pixels.
    noise: NDArray  # Its covariances at a variance of 1, each flat, with rows as long as `taper`.
    taper: NDArray  # A weight for each pixel, then zeros up to a whole number of vectors.


def filter_groups(
    noisy: NDArray,
    pilot: NDArray,
    variance: NDArray,
    covariances: NDArray,
    cells: NDArray,
    grouping: Grouping,
    skip: NDArray | None = None,
) -> NDArray:
    """One pass of NL-Bayes. A patch's N is the `variance` at its centre times one of the `covariances`.

    `cells` says which, for each square of `CELL` pixels. The other volumes are float32. A patch whose centre
    is marked in `skip` gets no group of its own, and a pixel that no group reaches keeps the pilot's value.
    """
    shape, (depth, height, width) = noisy.shape, grouping.patch
    done = np.zeros(shape, bool) if skip is None else skip.copy()
    smallest = depth, height, width - 1 + 2 * grouping.reach[2]
    lacking = [(0, max(0, least - length)) for least, length in zip(smallest, shape, strict=True)]
    if any(after for _, after in lacking):
        noisy, pilot, variance, cells, done = (
            np.pad(a, lacking, "symmetric") for a in (noisy, pilot, variance, cells, done)
        )
    sums, weights = np.multiply(pilot, _PILOT_WEIGHT, order="C"), np.full(pilot.shape, _PILOT_WEIGHT)
    volumes = _Volumes(*(each.ravel() for each in (noisy, pilot, variance, sums, weights, done)))
    patch = _patch_layout(grouping, noisy.shape, covariances)
    planes, rows, columns = map(grid_positions, noisy.shape, grouping.patch, grouping.step)
    # Groups write beyond their band. Every other band is far enough to run alongside, with no locks.
    apart = 2 * grouping.reach[1] + height
    bands = np.split(rows, np.searchsorted(rows, np.arange(apart, rows[-1] + 1, apart)))
    filter_band = partial(_filter_band, volumes, noisy.shape, cells, patch, grouping, planes, columns)
    for half, fraction in (0, 0.5), (1, 1):
        with share(fraction):
            parallel_map(filter_band, bands[half::2])
    result = np.divide(sums, weights, out=sums)
    return np.ascontiguousarray(result[: shape[0], : shape[1], : shape[2]])


@cache
def _taper(patch: tuple[int, ...]) -> NDArray:
    weights = reduce(np.multiply.outer, [np.kaiser(length, _TAPER) for length in patch]).ravel()
    return np.pad(weights, (0, -len(weights) % LANES)).astype(np.float32)


def _patch_layout(grouping: Grouping, shape: tuple[int, ...], covariances: NDArray) -> _Patch:
    patch, near = grouping.patch, np.arange(-grouping.spread, grouping.spread + 1)
    rows = np.add.outer(np.arange(patch[0]) * shape[1], np.arange(patch[1])).ravel() * shape[2]
    centre = int(np.ravel_multi_index([side // 2 for side in patch], shape))
    spared = centre + np.add.outer(near * shape[2], near).ravel()
    size, taper = math.prod(patch), _taper(patch)
    noise = np.zeros((len(covariances), size, len(taper)), np.float32)
    noise[..., :size] = covariances
    return _Patch(rows, centre, spared, size, noise.reshape(len(noise), -1), taper)


def _filter_band(
    volumes: _Volumes, shape: tuple[int, ...], cells: NDArray, patch: _Patch, grouping: Grouping,
    planes: NDArray, columns: NDArray, rows: NDArray,
) -> None:  # fmt: skip
    (depth, height, width), (reach_z, reach_y, reach_x) = grouping.patch, grouping.reach
    pitch, candidates = len(patch.taper), (2 * reach_z + 1) * (2 * reach_y + 1) * 2 * reach_x
    scratch = scratch_rows(8, max(candidates + LANES, (max(grouping.most, pitch) + BLOCK) * pitch))
    members, run = np.empty(grouping.most + 1, np.intp), (0,) * width
    # At the sides the search window shifts; elsewhere it is cut.
    lefts = np.clip(columns - reach_x, 0, shape[2] - width + 1 - 2 * reach_x)
    kinds = cells[..., (columns + width // 2) // CELL]
    for z in planes.tolist():
        for y in rows.tolist():
            checkpoint()
            window = np.array(
                [
                    (plane * shape[1] + row) * shape[2] + column
                    for plane in range(max(0, z - reach_z), min(shape[0] - depth, z + reach_z) + 1)
                    for row in range(max(0, y - reach_y), min(shape[1] - height, y + reach_y) + 1)
                    for column in range(0, 2 * reach_x, LANES)
                ]
            )
            own_kinds = np.ascontiguousarray(kinds[z + depth // 2, (y + height // 2) // CELL])
            _filter_row(
                run, volumes, patch, (z * shape[1] + y) * shape[2] + columns, own_kinds, window, lefts,
                grouping.fewest, min(grouping.most, len(window) * LANES), members, scratch,
            )  # fmt: skip


@summing_kernel
def _filter_row(
    run: tuple[int, ...], volumes: _Volumes, patch: _Patch, firsts: NDArray, kinds: NDArray, window: NDArray,
    lefts: NDArray, fewest: int, most: int, members: NDArray, scratch: NDArray,
) -> None:  # fmt: skip
    """Give each patch at `firsts` a group. Its candidates are `window`, moved by its one of `lefts`."""
    rows, centre, spared, size, noise, taper = patch
    noisy, pilot, variances, sums, weights, done = volumes
    pilots, estimates, distances, pitch = scratch[0], scratch[1], scratch[2], len(taper)
    for index in range(len(firsts)):
        first, left = firsts[index], lefts[index]
        if done[first + centre]:
            continue
        variance = np.maximum(variances[first + centre], np.float32(1e-20))
        measure_distances(run, rows, pilot, first, window, left, distances)
        alike = np.float32(_ALIKE * size * variance)
        count = choose_nearest(distances, window, left, first, alike, fewest, most, members)
        for number in range(count):
            member, at = members[number], number * pitch
            for row in rows:
                copy_run(pilots, at, pilot, member + row, run)
                copy_run(estimates, at, noisy, member + row, run)
                at += len(run)
        _estimate(pilots, estimates, count, size, noise[kinds[index]], variance, taper, scratch)
        for number in range(count):
            member, at = members[number], 0
            for offset in spared:
                done[member + offset] = True
            for row in rows:
                add_run(sums, member + row, estimates, number * pitch + at, run)
                add_run(weights, member + row, taper, at, run)
                at += len(run)


@helper
def _estimate(
    pilots: NDArray, patches: NDArray, count: int, size: int, noise: NDArray, variance: float, taper: NDArray,
    scratch: NDArray,
) -> None:  # fmt: skip
    """Replace the noisy `patches`, one to a row, by their tapered estimates."""
    pitch = len(taper)
    both, shares, centred, removed, spare = scratch[3], scratch[4], scratch[5], scratch[6], scratch[7]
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
