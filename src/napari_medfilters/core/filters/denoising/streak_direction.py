"""The local direction of streaks in the noise. In CT they run along the most attenuated rays."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...engine.monitor import checkpoint
from .nl_bayes import CELL
from .patch_covariance import covariance

_SMOOTHING = 2.5  # Cells.
_GAIN = 3.0  # From the gradients' coherence to a streak's size. A pilot's residual understates it.
_STRONGEST = 2.5
_STEP = 0.5  # Streaks are rounded to this, so that a few dozen covariances serve a whole scan.
_MOST_SIGMAS = 4  # A larger residual is no noise, but a place where sigma is next to 0.
_NO_NOISE = 0.05  # Added to the squared gradients, where noise alone gives a few units.


class Streaks(NamedTuple):
    kinds: NDArray  # As `covariance` takes them.
    cells: NDArray  # Which kind each cell has.


def find_streaks(values: NDArray, pilot: NDArray, variance: NDArray, spectrum: NDArray) -> Streaks:
    """Estimate streaks from the gradients of the pilot's residual, beyond what `spectrum` explains."""
    shape = len(values), -(-values.shape[1] // CELL), -(-values.shape[2] // CELL)
    if not np.ptp(spectrum):  # White noise has no streaks, so any direction would be the anatomy's.
        return Streaks(np.zeros(1, complex), np.zeros(shape, np.uint8))
    square = covariance(spectrum, 2, 2)[0]
    along_x, along_y = (
        gradient @ square @ gradient for gradient in np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]])
    )
    coherence = np.empty(shape, complex)
    for z in range(len(values)):
        checkpoint()
        coherence[z] = _coherence(
            np.clip((values[z] - pilot[z]) / np.sqrt(variance[z]), -_MOST_SIGMAS, _MOST_SIGMAS)
        )
    streaks = _GAIN * (coherence - (along_x - along_y) / (along_x + along_y))
    size = abs(streaks) + 1e-9
    streaks *= np.minimum(1 + size**2 / 6, _STRONGEST / size)  # Coherence saturates as streaks grow.
    kinds, cells = np.unique(np.round(streaks / _STEP), return_inverse=True)
    return Streaks(kinds * _STEP, cells.reshape(shape).astype(np.uint8))


def _coherence(noise: NDArray) -> NDArray:
    """For each cell, the mean square of the gradient as a complex number, over that of its size."""
    padded = np.pad(noise, [(0, -length % CELL + 1) for length in noise.shape], "edge")
    rising, falling = padded[1:, 1:] - padded[:-1, :-1], padded[:-1, 1:] - padded[1:, :-1]
    rising, falling = (part.reshape(-1, CELL, part.shape[1] // CELL, CELL) for part in (rising, falling))
    pairs = (rising, rising), (falling, falling), (rising, falling)
    sums = np.array([np.einsum("ijkl,ijkl->ik", *pair) for pair in pairs]) / CELL**2
    first, second, both = scipy.ndimage.gaussian_filter(sums, (0, _SMOOTHING, _SMOOTHING))
    return (2 * both + 1j * (first - second)) / (first + second + _NO_NOISE / 2)
