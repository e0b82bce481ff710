"""Find from an image's spectrum how many samples were acquired, before k-space was filled with zeros."""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

MOST_ZERO_FILLING = 5  # Chosen: scanners seldom exceed 4.
_SHORTEST = 32  # Tuned: a shorter axis has too few frequencies to tell an edge of the spectrum from a dip.
_BAND = 0.1  # Tuned: the width of the bands that are compared, as a share of the frequency between them.
_NARROWEST_BAND = 2  # Tuned, in frequencies.
_HIGHEST_CUTOFF = 0.85  # Derived: of all frequencies, so that a band and more lie above it.
_LEAST_STEP_DB = 5  # Tuned: between adjacent bands. The spectrum of smooth anatomy falls more slowly.
_LEAST_DROP_DB = 10  # Tuned: to all higher frequencies. Partial Fourier alone gives 6 dB.
_MOST_FADED_DB = 11  # Tuned: below the strongest band. A spectrum that has faded by its cutoff hardly rings.
_INTERIOR_PIXELS = 7  # Tuned: the width over which the weight of bright interiors fades out.
_MOST_LINES = 256  # Budget.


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
    interior = scipy.ndimage.minimum_filter1d(lines, 3, mode="wrap")
    interior = scipy.ndimage.uniform_filter1d(interior, _INTERIOR_PIXELS, mode="wrap") ** 2
    cutoffs = np.arange(math.ceil(length / 2 / MOST_ZERO_FILLING), int(length / 2 * _HIGHEST_CUTOFF))
    below, above, has_dropped = _levels(slopes, cutoffs)
    has_dropped |= _levels(slopes * interior, cutoffs)[2]
    is_cutoff = has_dropped & (below >= above * 10 ** (_LEAST_STEP_DB / 10))
    step = np.sqrt(below) - np.sqrt(above)
    return 2 * int(cutoffs[np.argmax(step * is_cutoff)]) if is_cutoff.any() else length


def _levels(lines: NDArray, cutoffs: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The power in the bands below and above each cutoff, and whether it drops there for good."""
    power = np.mean(np.abs(scipy.fft.rfft(lines)) ** 2, axis=0, dtype=np.float64)
    total = np.append(0, np.cumsum(power))
    band = np.maximum(np.rint(_BAND * cutoffs), _NARROWEST_BAND).astype(int)
    below, above, beyond = (
        (total[stop] - total[start]) / (stop - start)
        for start, stop in [
            (cutoffs - band, cutoffs),
            (cutoffs + 1, cutoffs + 1 + band),
            (cutoffs + 1 + band, len(total) - 1),
        ]
    )
    is_strong = below * 10 ** (_MOST_FADED_DB / 10) > below.max()
    return below, above, is_strong & (below > beyond * 10 ** (_LEAST_DROP_DB / 10))
