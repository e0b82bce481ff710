"""Denoising in the cosine transform of every 8x8 patch (Yu and Sapiro 2011, doi:10.5201/ipol.2011.ys-dct).

Each frequency has a noise level of its own, which is what correlated noise needs.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.compile import summing_kernel
from ..engine.tiles import load_tile, map_bands, scratch_rows

SIDE = 8
WHITE = np.ones((SIDE, SIDE), np.float32)

_FREQUENCIES = np.arange(SIDE)
_BASIS = np.cos(np.pi * np.outer(_FREQUENCIES, _FREQUENCIES + 0.5) / SIDE).astype(np.float32)
_BASIS /= np.linalg.norm(_BASIS, axis=1, keepdims=True)
_RINGS = np.rint(np.hypot(_FREQUENCIES[:, None], _FREQUENCIES)).astype(int)
_THRESHOLD = 2.7  # In deviations of the noise.
_STRIP = 521  # Columns whose coefficients fit the cache. With the 7 extra patches, a whole number of vectors.
_SPECTRUM_PATCHES = 8192


def shrink(
    image: NDArray, variance: NDArray, spectrum: NDArray = WHITE, pilot: NDArray | None = None
) -> NDArray:
    """Drop the coefficients that noise explains; or, given a `pilot` estimate, scale them as Wiener did.

    All are float32. The noise of a coefficient is `variance` at its patch times `spectrum` at its frequency.
    """
    out, margin = np.empty_like(image), (0, SIDE - 1, SIDE - 1)

    def shrink_band(*band: int) -> None:
        z, start, stop = band
        tile, noise, guide = (
            load_tile(array, (z, start, stop), margin, np.float32)[0]
            for array in (image, variance, image if pilot is None else pilot)
        )
        coefficients = scratch_rows(2 * SIDE * SIDE, _STRIP + SIDE).reshape(2, SIDE, SIDE, -1)
        rows = scratch_rows(3, _STRIP + 2 * SIDE)
        for left in range(0, image.shape[2], _STRIP):
            target = out[z, start:stop, left : left + _STRIP]
            strips = [
                np.ascontiguousarray(a[:, left : left + _STRIP + 2 * SIDE - 2]) for a in (tile, guide, noise)
            ]
            sums = np.zeros((2, *target.shape), np.float32)
            _shrink(*strips, spectrum, pilot is not None, coefficients, rows, sums)
            np.divide(sums[0], sums[1], out=target)

    map_bands(shrink_band, image.shape, cost=30, fewest_rows=64)
    return out


def grain_spectrum(volume: NDArray, usable: NDArray) -> NDArray | None:
    """The noise variance at each frequency, from the plainest patches that are wholly `usable`."""
    patches, inside = (
        sliding_window_view(a, (SIDE, SIDE), axis=(1, 2))[:, ::4, ::4] for a in (volume, usable)
    )
    chosen = np.flatnonzero(inside[..., :: SIDE - 1, :: SIDE - 1].all(axis=(3, 4)))
    if len(chosen) < 16:
        return None
    chosen = chosen[:: -(-len(chosen) // _SPECTRUM_PATCHES)]
    power = (_BASIS @ patches[np.unravel_index(chosen, patches.shape[:3])] @ _BASIS.T) ** 2
    energy = power[:, _RINGS > 0].sum(axis=1)
    spectrum = power[energy <= np.quantile(energy, 0.35)].mean(axis=0)
    # Even plain patches hold anatomy at their lowest frequencies, so those are not believed.
    return np.minimum(spectrum, spectrum[_RINGS == 3].mean()).astype(np.float32)


@summing_kernel
def _transform(tile: NDArray, y: int, columns: NDArray, out: NDArray) -> None:
    """Every patch of a row at once, one to a vector lane. The vertical pass is shared by all of them."""
    rows = tile[y:]
    for u in range(SIDE):
        for x in range(len(columns)):
            total = np.float32(0)
            for k in range(SIDE):
                total += _BASIS[u, k] * rows[k, x]
            columns[x] = total
        for v in range(SIDE):
            target = out[u, v]
            for x in range(len(columns) - SIDE + 1):
                total = np.float32(0)
                for k in range(SIDE):
                    total += _BASIS[v, k] * columns[x + k]
                target[x] = total


@summing_kernel
def _shrink(
    tile: NDArray,
    guide: NDArray,
    variance: NDArray,
    spectrum: NDArray,
    wiener: bool,
    transforms: NDArray,
    rows: NDArray,
    totals: NDArray,
) -> None:
    """Add every patch's weighted estimate, and its weight, to `totals`."""
    _, height, width = totals.shape
    count, zero, one = width + SIDE - 1, np.float32(0), np.float32(1)
    coefficients, guides, sums, weights = transforms[0], transforms[1], totals[0], totals[1]
    columns, kept, row = rows[0, : tile.shape[1]], rows[1], rows[2]
    for y in range(height + SIDE - 1):
        _transform(tile, y, columns, coefficients)
        if wiener:
            _transform(guide, y, columns, guides)
        noise = variance[y + SIDE // 2, SIDE // 2 :]
        kept[:] = 1  # The mean always stays.
        for frequency in range(1, SIDE * SIDE):
            u, v = divmod(frequency, SIDE)
            values, pilots, level = coefficients[u, v], guides[u, v], spectrum[u, v]
            if wiener:
                for x in range(count):
                    power = pilots[x] * pilots[x] + np.float32(1e-20)
                    gain = power / (power + level * noise[x])
                    values[x] *= gain
                    kept[x] += gain * gain
            else:
                level *= np.float32(_THRESHOLD**2)
                for x in range(count):
                    gain = one if values[x] * values[x] > level * noise[x] else zero
                    values[x] *= gain
                    kept[x] += gain
        for x in range(count):  # A patch that kept few coefficients kept little noise, and counts for more.
            kept[x] = one / kept[x]
        first, last = max(0, SIDE - 1 - y), min(SIDE, height + SIDE - 1 - y)
        for u in range(SIDE):
            row[:] = 0
            for v in range(SIDE):
                values = coefficients[u, v]
                for x in range(count):
                    columns[x] = values[x] * kept[x]
                for x in range(width):
                    total = row[x]
                    for k in range(SIDE):
                        total += _BASIS[v, SIDE - 1 - k] * columns[x + k]
                    row[x] = total
            for k in range(first, last):
                target, factor = sums[y + k - SIDE + 1], _BASIS[u, k]
                for x in range(width):
                    target[x] += factor * row[x]
        for x in range(width):
            total = zero
            for k in range(SIDE):
                total += kept[x + k]
            row[x] = total
        for k in range(first, last):
            target = weights[y + k - SIDE + 1]
            for x in range(width):
                target[x] += row[x]
