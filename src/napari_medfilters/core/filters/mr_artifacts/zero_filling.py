"""Find from an image's spectrum how many samples the scanner acquired, before it filled k-space with zeros."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

MOST_ZERO_FILLING = 5  # Chosen: scanners seldom exceed 4.
_SHORTEST = 32  # Tuned: a shorter axis has too few frequencies to tell an edge of the spectrum from a dip.
_BAND = 0.06  # Tuned: the width of the bands that are compared, as a share of all frequencies.
_LEAST_STEP_DB = 3  # Tuned: between adjacent bands. The spectrum of smooth anatomy falls more slowly.
_LEAST_DROP_DB = 10  # Tuned: to all higher frequencies. Partial Fourier alone gives 6 dB.
_INTERIOR_PIXELS = 7  # Tuned: the width over which the weight of bright interiors fades out.
_MOST_LINES = 256  # Budget.
_FLOOR = 1e-7  # Of the peak power. Derived: far below any scan's noise, and above the rounding of float32.


def acquired_samples(image: NDArray, axis: int) -> int:
    """The length that a non-negative image had along `axis` before zero filling."""
    length = image.shape[axis]
    if length < _SHORTEST:
        return length
    lines = np.moveaxis(image, axis, -1).reshape(-1, length)
    lines = lines[:: -(-len(lines) // _MOST_LINES) | 1]  # An odd step does not follow the columns.
    slopes = lines - np.roll(lines, 1, axis=1)  # An edge then has a flat spectrum.
    # Taking the magnitude spreads power past the cutoff, but only from where the signal is near zero. So
    # bright interiors show the depth of the drop, and whole lines its exact place.
    interior = ndimage.minimum_filter1d(lines, 3, mode="wrap")
    interior = ndimage.uniform_filter1d(interior, _INTERIOR_PIXELS, mode="wrap") ** 2
    step, drop = _falls(slopes)
    drop = np.maximum(drop, _falls(slopes * interior)[1])
    samples = 2 * np.arange(len(step))
    is_cutoff = (step >= _LEAST_STEP_DB) & (drop >= _LEAST_DROP_DB) & (samples * MOST_ZERO_FILLING >= length)
    return int(samples[np.argmax(step * is_cutoff)]) if is_cutoff.any() else length


def _falls(lines: NDArray) -> tuple[NDArray, NDArray]:
    """At each frequency, the dB from the band below it to the band above, and to all beyond that band."""
    power = np.mean(np.abs(fft.rfft(lines)) ** 2, axis=0, dtype=np.float64)
    count, band = len(power), max(2, round(_BAND * len(power)))
    total = np.append(0, np.cumsum(power / (power.max() or 1) + _FLOOR))

    def level(start: NDArray, stop: NDArray | int) -> NDArray:
        return 10 * np.log10((total[stop] - total[start]) / (stop - start))

    at = np.arange(band, count - band - 1)
    below = level(at - band, at)
    step, drop = below - level(at + 1, at + 1 + band), below - level(at + 1 + band, count)
    return np.pad(step, (band, 0)), np.pad(drop, (band, 0))
