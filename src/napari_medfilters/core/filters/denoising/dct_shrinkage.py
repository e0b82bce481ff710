"""Shrink the discrete cosine transform (DCT) of every 8x8 patch, and average the overlapping results.

Each frequency has a noise level of its own, which is what correlated noise needs.

References
----------
Yu and Sapiro 2011, doi:10.5201/ipol.2011.ys-dct
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import helper, inlined, summing_kernel
from ...engine.monitor import share
from ...engine.threads import parallel_map
from ...engine.tiles import grid_positions, load_tile, map_bands, scratch_rows
from ...engine.vectors import LANES, fill, load, load_one, store
from ...noise.patch_sampling import SIDE, cosine_basis
from ...noise.patch_spectrum import WHITE

Eight = tuple[Any, ...]  # Vectors.

_THRESHOLD = 2.7  # In deviations of the noise.
_STRIP = 121  # Columns whose coefficients fit the L1 cache. With 7 more patches, a whole number of vectors.
_PITCH = 9 * LANES  # Of the scratch rows: those patches' pixels.
_SPARE_ROWS = 3  # Under a tile, because the last vector of a row reads past its end.
# Where the parts of the scratch begin: 64 rows of coefficients, four parts of eight rows, and one of weights.
_COLUMNS = 64 * _PITCH
_GUIDES = 72 * _PITCH
_SUMS = 80 * _PITCH
_TOTALS = 88 * _PITCH
_WEIGHTS = 96 * _PITCH
_SCRATCH_ROWS = 97
_TINY = np.float32(1e-20)
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (np.cos(np.arange(1, SIDE) * np.pi / 16) / 2).astype(np.float32)


def shrink(
    image: NDArray,
    variance: NDArray,
    spectrum: NDArray = WHITE,
    pilot: NDArray | None = None,
    *,
    keep_mean: bool = True,
    first_row: int = 0,
    row_step: int = 1,
) -> NDArray:
    """Hard-threshold the coefficients, or, given a `pilot` estimate of the clean image, Wiener-filter them.

    All are float32. The noise of a coefficient is `variance` at its patch times `spectrum` at its frequency.
    Of the rows of patches, only every `row_step`th from `first_row` is used: at most every eighth.
    """
    out = np.empty_like(image)
    levels = spectrum * np.float32(_THRESHOLD**2 if pilot is None else 1)
    if keep_mean:
        levels[0, 0] = 0
    spare = np.float32(0 if keep_mean else 1)  # So that a patch that keeps nothing has a finite weight.

    def shrink_band(z: int, start: int, stop: int) -> None:
        def tile_of(array: NDArray) -> NDArray:
            band = z, start, stop + _SPARE_ROWS
            return load_tile(array, band, (0, SIDE - 1, SIDE - 1), np.float32).ravel()

        guide = None if pilot is None else tile_of(pilot)
        used = (first_row - start) % row_step, row_step
        scratch = scratch_rows(_SCRATCH_ROWS, _PITCH).ravel()
        _shrink(tile_of(image), guide, tile_of(variance), levels, spare, used, scratch, out[z, start:stop])

    map_bands(shrink_band, image.shape, cost=10 / row_step, fewest_rows=64)
    return out


def shrink_volume(
    image: NDArray, variance: NDArray, spectrum: NDArray, across: NDArray, pilot: NDArray | None = None
) -> NDArray:
    """`shrink` for blocks of as many slices as `across` has frequencies, which overlap by half.

    After a transform across the slices, each of its frequencies is a picture to be shrunk like any other.
    """
    depth = len(across)
    basis = cosine_basis(depth)
    sums = np.zeros_like(image)
    counts = np.zeros(len(image), np.float32)

    def shrink_block(start: int) -> None:
        block = slice(start, start + depth)
        noise = variance[block].mean(axis=0, keepdims=True)
        for frequency, wave in enumerate(basis):
            picture = np.einsum("z,zyx->yx", wave, image[block])[None]
            guide = None
            if pilot is not None:
                guide = np.einsum("z,zyx->yx", wave, pilot[block])[None]
            with share(1 / (depth - frequency)):
                picture = shrink(
                    picture, noise, spectrum * across[frequency], guide, keep_mean=frequency == 0
                )
            sums[block] += wave[:, None, None] * picture
        counts[block] += 1

    starts = grid_positions(len(image), depth, depth // 2)
    for turn in range(3):  # Every third block, so that no two threads write to one slice.
        with share(1 / (3 - turn)):
            parallel_map(shrink_block, starts[turn::3].tolist())
    return np.divide(sums, counts[:, None, None], out=sums)


@inlined
def _load_eight(array: NDArray, at: int, step: int) -> Eight:
    return (
        load(array, at),
        load(array, at + step),
        load(array, at + 2 * step),
        load(array, at + 3 * step),
        load(array, at + 4 * step),
        load(array, at + 5 * step),
        load(array, at + 6 * step),
        load(array, at + 7 * step),
    )


@inlined
def _store_eight(array: NDArray, at: int, step: int, values: Eight) -> None:
    for index in range(SIDE):
        store(array, at + index * step, values[index])


@inlined
def _odd_part(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, ...]:
    """Map the differences of mirrored pixels to the odd frequencies. The map is its own inverse."""
    return (
        a * _C1 + b * _C3 + c * _C5 + d * _C7,
        a * _C3 - b * _C7 - c * _C1 - d * _C5,
        a * _C5 - b * _C1 + c * _C7 + d * _C3,
        a * _C7 - b * _C5 + c * _C3 - d * _C1,
    )


@inlined
def _forward(x: Eight) -> Eight:
    """The cosine transform of length 8. Mirror symmetry saves half of its products."""
    a, b, c, d = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    f1, f3, f5, f7 = _odd_part(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    f0, f4 = (a + d + (b + c)) * _C4, (a + d - (b + c)) * _C4
    return f0, f1, (a - d) * _C2 + (b - c) * _C6, f3, f4, f5, (a - d) * _C6 - (b - c) * _C2, f7


@inlined
def _inverse(f: Eight) -> Eight:
    outer, inner = (f[0] + f[4]) * _C4, (f[0] - f[4]) * _C4
    first, second = f[2] * _C2 + f[6] * _C6, f[2] * _C6 - f[6] * _C2
    a, b, c, d = outer + first, inner + second, inner - second, outer - first
    p, q, r, s = _odd_part(f[1], f[3], f[5], f[7])
    return a + p, b + q, c + r, d + s, d - s, c - r, b - q, a - p


@helper
def _transform_columns(tile: NDArray, at: int, pitch: int, count: int, scratch: NDArray, to: int) -> None:
    """The vertical pass, which all patches of a row share."""
    for x in range(0, count + LANES, LANES):
        _store_eight(scratch, to + x, _PITCH, _forward(_load_eight(tile, at + x, pitch)))


@helper
def _shrink_patches(
    guide: NDArray | None, levels: NDArray, variances: NDArray, first: int, count: int, spare: float,
    scratch: NDArray,
) -> None:  # fmt: skip
    """Shrink a row of patches, one to a lane. They are left weighted, and still transformed vertically."""
    for x in range(0, count, LANES):
        variance, kept = load(variances, first + x), fill(spare)
        for u in range(SIDE):
            values = pilots = _forward(_load_eight(scratch, _COLUMNS + u * _PITCH + x, 1))
            if guide is not None:
                pilots = _forward(_load_eight(scratch, _GUIDES + u * _PITCH + x, 1))
            for v in range(SIDE):
                power, noise = pilots[v] * pilots[v] + _TINY, load_one(levels, u * SIDE + v) * variance
                gain = noise < power if guide is None else power / (power + noise)
                store(scratch, (u * SIDE + v) * _PITCH + x, values[v] * gain)
                kept += gain * gain
        weight = 1 / kept  # A patch that kept few coefficients kept little noise, and counts for more.
        store(scratch, _WEIGHTS + x, weight)
        for at in range(x, SIDE * SIDE * _PITCH, SIDE * _PITCH):
            pixels = _inverse(_load_eight(scratch, at, _PITCH))
            for k in range(SIDE):
                store(scratch, at + k * _PITCH, pixels[k] * weight)


@inlined
def _overlap(array: NDArray, at: int, step: int) -> Any:
    """The sum over the eight patches of a row that cover a pixel."""
    a, b, c, d, e, f, g, h = _load_eight(array, at, step)
    return ((a + b) + (c + d)) + ((e + f) + (g + h))


@helper
def _add_patches(scratch: NDArray, y: int, count: int) -> None:
    """Add the patches to ring buffers of eight rows. The one at x + k covers pixel x with column 7 - k."""
    for x in range(0, count, LANES):
        for u in range(SIDE):  # The columns have been used, so their rows are free.
            covering = _overlap(scratch, (u * SIDE + SIDE - 1) * _PITCH + x, 1 - _PITCH)
            store(scratch, _COLUMNS + u * _PITCH + x, covering)
        rows = _inverse(_load_eight(scratch, _COLUMNS + x, _PITCH))
        weight = _overlap(scratch, _WEIGHTS + x, 1)
        for k in range(SIDE):
            to = (y + k) % SIDE * _PITCH + x
            store(scratch, _SUMS + to, load(scratch, _SUMS + to) + rows[k])
            store(scratch, _TOTALS + to, load(scratch, _TOTALS + to) + weight)


@summing_kernel
def _shrink(
    tile: NDArray, guide: NDArray | None, variance: NDArray, levels: NDArray, spare: float,
    used: tuple[int, int], scratch: NDArray, out: NDArray,
) -> None:  # fmt: skip
    """The tiles are flat. Without a `guide`, the Wiener filter is not compiled."""
    height, width = out.shape
    pitch = width + 2 * (SIDE - 1)
    for left in range(0, width, _STRIP):
        done = np.minimum(_STRIP, width - left)
        count = done + SIDE - 1
        for y in range(height + 2 * SIDE - 2):  # The last rounds only clear the ring buffers.
            at, row, finished = y * pitch + left, y % SIDE * _PITCH, y - SIDE + 1
            if finished < height and y % used[1] == used[0]:
                _transform_columns(tile, at, pitch, count, scratch, _COLUMNS)
                if guide is not None:
                    _transform_columns(guide, at, pitch, count, scratch, _GUIDES)
                _shrink_patches(guide, levels, variance, at + SIDE // 2 * (pitch + 1), count, spare, scratch)
                _add_patches(scratch, y, done)
            if finished >= 0 and finished < height:  # No later patch reaches this row.
                sums, totals, target = scratch[_SUMS + row :], scratch[_TOTALS + row :], out[finished, left:]
                for x in range(done):
                    target[x] = sums[x] / totals[x]
            for x in range(row, row + _PITCH, LANES):
                store(scratch, _SUMS + x, fill(0))
                store(scratch, _TOTALS + x, fill(0))
