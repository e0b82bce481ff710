"""Estimate each patch from a group of similar ones: the second step of NL-Bayes.

Patches are matched in a pilot estimate, whose group gives a mean m and a covariance S. With N the noise's
covariance, a noisy patch y becomes y - N (S + N)^-1 (y - m). A pixel is the mean of all its estimates.

In the kernels, a patch is named by the position of its first pixel in the flattened volume. `rows` holds the
distance from there to each of its rows, and `run` is a tuple as long as a row, which makes that length a
constant.

References
----------
Lebrun, Buades and Morel 2013, doi:10.5201/ipol.2013.16
"""

from functools import cache, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import helper, inlined, summing_kernel
from ...engine.matrices import BLOCK, multiply, scatter_matrix, solve
from ...engine.monitor import checkpoint, share
from ...engine.threads import parallel_map
from ...engine.tiles import grid_positions, scratch_rows
from ...engine.vectors import LANES, add_run, copy_run, fill, load, load_one, store, total

CELL = 8

_ALIKE = 0.5  # The mean squared difference between pilot patches that are alike, in variances of the noise.
_TAPER = 2.0  # Beta of the Kaiser window that weights a patch's estimate, which is worst at its rim.
_PILOT_WEIGHT = np.float32(2**-24)  # Derived: it vanishes in rounding beside any group's estimate.
_ROUNDING = 1e-6  # Of a matrix's trace: added to its diagonal, so that float32 can solve it.
_BISECTIONS = 24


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
    depth, height, width = noisy.shape
    done = np.zeros(noisy.shape, bool) if skip is None else skip.copy()
    lacking = _lacking_room(noisy.shape, grouping)
    if np.any(lacking):
        noisy = np.pad(noisy, lacking, "symmetric")
        pilot = np.pad(pilot, lacking, "symmetric")
        variance = np.pad(variance, lacking, "symmetric")
        cells = np.pad(cells, lacking, "symmetric")
        done = np.pad(done, lacking, "symmetric")
    sums = np.multiply(pilot, _PILOT_WEIGHT, order="C")
    weights = np.full(pilot.shape, _PILOT_WEIGHT)
    volumes = _Volumes(
        noisy=noisy.ravel(),
        pilot=pilot.ravel(),
        variance=variance.ravel(),
        sums=sums.ravel(),
        weights=weights.ravel(),
        done=done.ravel(),
    )
    planes, rows, columns = map(grid_positions, noisy.shape, grouping.patch, grouping.step)
    filter_band = partial(
        _filter_band,
        planes=planes,
        columns=columns,
        volumes=volumes,
        shape=noisy.shape,
        cells=cells,
        patch=_patch_layout(grouping, noisy.shape, covariances),
        grouping=grouping,
    )

    # Groups write beyond their band. Every other band is far enough to run alongside, with no locks.
    band_height = 2 * grouping.reach[1] + grouping.patch[1]
    band_tops = np.arange(band_height, rows[-1] + 1, band_height)
    bands = np.split(rows, np.searchsorted(rows, band_tops))
    with share(0.5):
        parallel_map(filter_band, bands[0::2])
    with share(1):
        parallel_map(filter_band, bands[1::2])
    sums /= weights
    return np.ascontiguousarray(sums[:depth, :height, :width])


def _lacking_room(shape: tuple[int, ...], grouping: Grouping) -> list[tuple[int, int]]:
    """The padding that a volume needs to hold a patch, and a whole search window along its rows."""
    depth, height, width = grouping.patch
    smallest = depth, height, width - 1 + 2 * grouping.reach[2]
    return [(0, max(0, least - length)) for least, length in zip(smallest, shape, strict=True)]


@cache
def _taper(patch: tuple[int, ...]) -> NDArray:
    weights = reduce(np.multiply.outer, [np.kaiser(length, _TAPER) for length in patch]).ravel()
    return np.pad(weights, (0, -len(weights) % LANES)).astype(np.float32)


def _patch_layout(grouping: Grouping, shape: tuple[int, ...], covariances: NDArray) -> _Patch:
    depth, height, width = grouping.patch
    rows = np.add.outer(np.arange(depth) * shape[1], np.arange(height)).ravel() * shape[2]
    centre = int(np.ravel_multi_index((depth // 2, height // 2, width // 2), shape))
    near = np.arange(-grouping.spread, grouping.spread + 1)
    spared = centre + np.add.outer(near * shape[2], near).ravel()
    size = depth * height * width
    taper = _taper(grouping.patch)
    noise = np.zeros((len(covariances), size, len(taper)), np.float32)
    noise[..., :size] = covariances
    return _Patch(
        rows=rows, centre=centre, spared=spared, size=size, noise=noise.reshape(len(noise), -1), taper=taper
    )


def _filter_band(
    rows: NDArray,
    *,
    planes: NDArray,
    columns: NDArray,
    volumes: _Volumes,
    shape: tuple[int, ...],
    cells: NDArray,
    patch: _Patch,
    grouping: Grouping,
) -> None:
    """Give a group to each patch that starts in one of these rows, planes and columns."""
    depth, height, width = grouping.patch
    reach_z, reach_y, reach_x = grouping.reach
    pitch = len(patch.taper)
    candidates = (2 * reach_z + 1) * (2 * reach_y + 1) * 2 * reach_x
    largest_matrix = (max(grouping.most, pitch) + BLOCK) * pitch
    scratch = scratch_rows(8, max(candidates + LANES, largest_matrix))
    members = np.empty(grouping.most + 1, np.intp)
    run = (0,) * width
    # At the sides the search window shifts; elsewhere it is cut.
    lefts = np.clip(columns - reach_x, 0, shape[2] - width + 1 - 2 * reach_x)
    kinds = cells[..., (columns + width // 2) // CELL]
    for z, y in product(planes.tolist(), rows.tolist()):
        checkpoint()
        firsts = (z * shape[1] + y) * shape[2] + columns
        own_kinds = np.ascontiguousarray(kinds[z + depth // 2, (y + height // 2) // CELL])
        window = _search_window(z, y, shape, grouping)
        most = min(grouping.most, len(window) * LANES)
        _filter_row(
            run, volumes, patch, firsts, own_kinds, window, lefts, grouping.fewest, most, members, scratch
        )


def _search_window(z: int, y: int, shape: tuple[int, ...], grouping: Grouping) -> NDArray:
    """Where each vector of candidates starts, for a window at the left side of the volume."""
    depth, height, _ = grouping.patch
    reach_z, reach_y, reach_x = grouping.reach
    planes = range(max(0, z - reach_z), min(shape[0] - depth, z + reach_z) + 1)
    rows = range(max(0, y - reach_y), min(shape[1] - height, y + reach_y) + 1)
    columns = range(0, 2 * reach_x, LANES)
    starts = [
        (plane * shape[1] + row) * shape[2] + column for plane, row, column in product(planes, rows, columns)
    ]
    return np.array(starts)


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
def measure_distances(
    run: tuple[int, ...], rows: NDArray, image: NDArray, patch: int, starts: NDArray, left: int, out: NDArray
) -> None:
    """Summed squared differences to 16 patches side by side, from `left` beyond each of `starts`."""
    for index in range(0, len(starts), 2):  # Two at a time, which hides the latency of adding.
        first, second = left + starts[index], left + starts[np.minimum(index + 1, len(starts) - 1)]
        a = b = fill(0)
        for row in rows:
            for column in range(len(run)):
                own = load_one(image, patch + row + column)
                difference = load(image, first + row + column) - own
                a += difference * difference
                difference = load(image, second + row + column) - own
                b += difference * difference
        store(out, index * LANES, a)
        store(out, (index + 1) * LANES, b)


@inlined
def _count_under(distances: NDArray, vectors: int, limit: float) -> Any:
    counts = fill(0)
    for index in range(vectors):
        counts += load(distances, index * LANES) < limit
    return np.intp(total(counts))


@helper
def choose_nearest(
    distances: NDArray, starts: NDArray, left: int, patch: int, alike: float, fewest: int, most: int,
    members: NDArray,
) -> int:  # fmt: skip
    """List `patch` and its nearest: those within `alike`, but from `fewest` to `most`. Returns how many.

    Bisecting for the distance that admits just enough only counts, which unlike sorting has no branches.
    """
    count = _count_under(distances, len(starts), alike)
    wanted, limit = np.minimum(np.maximum(count, fewest), most), alike
    low: Any = np.float32(0)
    high: Any = np.float32(np.inf)
    for _ in range(_BISECTIONS):
        if count == wanted:
            high = limit
            break
        low, high = (low, limit) if count > wanted else (limit, high)
        limit = np.float32(4) * low if high == np.inf else (low + high) / np.float32(2)
        count = _count_under(distances, len(starts), limit)
    members[0], found = patch, 1
    for index in range(len(starts)):
        if total(load(distances, index * LANES) < high):
            for lane in range(LANES):
                members[found] = other = left + starts[index] + lane
                is_member = (distances[index * LANES + lane] < high) & (other != patch) & (found < wanted)
                found += 1 if is_member else 0
    return found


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
