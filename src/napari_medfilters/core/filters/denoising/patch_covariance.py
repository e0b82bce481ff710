"""The covariance between a patch's pixels, which NL-Bayes needs: from the noise's spectrum and its streaks.

In CT, streaks run along the most attenuated rays, so their direction is found for each place.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...engine.monitor import checkpoint
from ...noise.patch_sampling import SIDE, cosine_basis
from .nl_bayes import CELL

_NO_STREAKS = np.zeros(1, complex)
_WAVE_COUNT = 24  # Budget: along an axis. With three times a patch's side, no lag wraps around.
_WAVES = 2 * np.pi * np.fft.fftfreq(_WAVE_COUNT)  # The frequencies at which a covariance is put together.
_DOUBLE_ANGLES = np.exp(2j * np.arctan2(_WAVES[:, None], _WAVES))
_DOUBLE_ANGLES[0, 0] = 0  # The mean has no direction.

_SMOOTHING = 2.5  # Cells.
_GAIN = 3.0  # From the gradients' coherence to a streak's size. A pilot's residual understates it.
_STRONGEST = 2.5
_STEP = 0.5  # Streaks are rounded to this, so that a few dozen covariances serve a whole scan.
_MOST_SIGMAS = 4  # A larger residual is no noise, but a place where sigma is next to 0.
_NO_NOISE = 0.05  # Added to the squared gradients, where noise alone gives a few units.


def _waves_by_power() -> NDArray:
    """Along one axis: from the power of a patch's cosines, by way of lags, to that of `_WAVES`."""
    lags = np.arange(SIDE)
    basis = cosine_basis(SIDE).astype(float)
    pair_has_lag = abs(lags[:, None] - lags)[..., None] == lags
    power_by_lag = np.einsum("ui,uj,ijl->ul", basis, basis, pair_has_lag)
    both_signs = np.where(lags == 0, 1, 2)
    taper = np.cos(np.pi / 2 * lags / (SIDE + 1))  # A patch says little of long lags.
    waves_by_lag = np.cos(np.outer(_WAVES, lags)) * both_signs * taper
    return waves_by_lag @ np.linalg.inv(power_by_lag)


_WAVES_BY_POWER = _waves_by_power()


def covariance(spectrum: NDArray, height: int, width: int, streaks: NDArray = _NO_STREAKS) -> NDArray:
    """The noise covariance of a patch of at most 8x8 pixels: one matrix for each of `streaks`.

    A streak is a complex number. Its angle is twice the direction of the frequencies that it favours, and its
    size the logarithm of how much. The variance stays the same.
    """
    power = np.maximum(_WAVES_BY_POWER @ spectrum @ _WAVES_BY_POWER.T, 0)  # A measurement can imply less.
    turned = power * np.exp((streaks[:, None, None].conj() * _DOUBLE_ANGLES).real)
    turned *= power.sum() / turned.sum(axis=(1, 2), keepdims=True)
    by_lag = np.fft.ifft2(turned).real
    rows, columns = np.mgrid[:height, :width].reshape(2, -1)
    return by_lag[:, rows[:, None] - rows, columns[:, None] - columns]


class Streaks(NamedTuple):
    kinds: NDArray  # As `covariance` takes them.
    cells: NDArray  # Which kind each cell has.


def find_streaks(values: NDArray, pilot: NDArray, variance: NDArray, spectrum: NDArray) -> Streaks:
    """Estimate streaks from the gradients of the pilot's residual, beyond what `spectrum` explains."""
    depth, height, width = values.shape
    shape = depth, math.ceil(height / CELL), math.ceil(width / CELL)
    if not np.ptp(spectrum):  # White noise has no streaks, so any direction would be the anatomy's.
        return Streaks(np.zeros(1, complex), np.zeros(shape, np.uint8))
    coherence = np.empty(shape, complex)
    for z in range(depth):
        checkpoint()
        residual = (values[z] - pilot[z]) / np.sqrt(variance[z])
        coherence[z] = _coherence(np.clip(residual, -_MOST_SIGMAS, _MOST_SIGMAS))
    streaks = _GAIN * (coherence - _explained_coherence(spectrum))
    size = abs(streaks) + 1e-9
    streaks *= np.minimum(1 + size**2 / 6, _STRONGEST / size)  # Coherence saturates as streaks grow.
    kinds, cells = np.unique(np.round(streaks / _STEP), return_inverse=True)
    return Streaks(kinds * _STEP, cells.reshape(shape).astype(np.uint8))


def _coherence(noise: NDArray) -> NDArray:
    """For each cell, the mean square of the gradient as a complex number, over that of its size."""
    # To whole cells, and one pixel more for the differences.
    padded = np.pad(noise, [(0, -length % CELL + 1) for length in noise.shape], "edge")
    in_cells = -1, CELL, (padded.shape[1] - 1) // CELL, CELL
    rising = (padded[1:, 1:] - padded[:-1, :-1]).reshape(in_cells)
    falling = (padded[:-1, 1:] - padded[1:, :-1]).reshape(in_cells)
    pairs = (rising, rising), (falling, falling), (rising, falling)
    mean_products = np.array([np.einsum("ijkl,ijkl->ik", a, b) for a, b in pairs]) / CELL**2
    first, second, both = scipy.ndimage.gaussian_filter(mean_products, (0, _SMOOTHING, _SMOOTHING))
    return (2 * both + 1j * (first - second)) / (first + second + _NO_NOISE / 2)


def _explained_coherence(spectrum: NDArray) -> float:
    """The coherence that noise of this spectrum has without any streaks."""
    square = covariance(spectrum, height=2, width=2)[0]
    gradient_x = np.array([-1, 1, -1, 1])
    gradient_y = np.array([-1, -1, 1, 1])
    along_x = gradient_x @ square @ gradient_x
    along_y = gradient_y @ square @ gradient_y
    return (along_x - along_y) / (along_x + along_y)
