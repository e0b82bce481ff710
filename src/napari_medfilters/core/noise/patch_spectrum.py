"""A noise spectrum, and what follows from one. It is 8x8 variances of cosine coefficients, with a mean of 1."""

import numpy as np
from numpy.typing import NDArray

from .patch_sampling import SIDE, cosine_basis

WHITE = np.ones((SIDE, SIDE), np.float32)
MEDIAN_SQUARE = 0.455  # Derived: the median of a squared standard normal variable, 0.6745².

DOWN, ACROSS = np.mgrid[:SIDE, :SIDE].reshape(2, -1)
RADIUS = np.hypot(DOWN, ACROSS)
OFF_AXIS = (DOWN > 0) & (ACROSS > 0)  # Shading, straight edges and their ringing lie on the two axes.
# Choosing patches by one half of the coefficients and measuring the other avoids a bias towards low noise.
HALVES = [parity == (DOWN + ACROSS) % 2 for parity in (0, 1)]

_FINEST_COARSE = 3.3  # Tuned: the radius up to which a frequency is coarse.
COARSE = (RADIUS > 1) & (RADIUS < _FINEST_COARSE)
FINE = OFF_AXIS * np.clip(
    RADIUS - _FINEST_COARSE + 1, 0, _FINEST_COARSE
)  # Weights: anatomy reaches these least.

_NO_STREAKS = np.zeros(1, complex)
_WAVE_COUNT = 24  # Budget: along an axis. With three times a patch's side, no lag wraps around.
_WAVES = 2 * np.pi * np.fft.fftfreq(_WAVE_COUNT)  # The frequencies at which a covariance is put together.
_DOUBLE_ANGLES = np.where(
    np.hypot(_WAVES[:, None], _WAVES) > 0, np.exp(2j * np.arctan2(_WAVES[:, None], _WAVES)), 0
)


def _waves_by_power() -> NDArray:
    """Along one axis: from the power of a patch's cosines, by way of lags, to that of `_WAVES`."""
    lags, basis = np.arange(SIDE), cosine_basis(SIDE).astype(float)
    power_by_lag = np.einsum("ui,uj,ijl->ul", basis, basis, abs(lags[:, None] - lags)[..., None] == lags)
    taper = np.cos(np.pi / 2 * lags / (SIDE + 1))  # A patch says little of long lags.
    return (np.cos(np.outer(_WAVES, lags)) * np.where(lags, 2, 1) * taper) @ np.linalg.inv(power_by_lag)


_WAVES_BY_POWER = _waves_by_power()


def normalised(power: NDArray) -> NDArray:
    return np.maximum(power / power.mean(), 1e-9).astype(np.float32).reshape(SIDE, SIDE)


def energy(power: NDArray, spectrum: NDArray, band: NDArray = FINE) -> NDArray:
    """Each patch's noise variance, as told by a band. On noise alone, all bands agree."""
    weights = (band / np.sum(band * spectrum.ravel())).astype(np.float32)
    return np.einsum("nk,k->n", power, weights) + np.float32(1e-30)


def energy_scatter(spectrum: NDArray) -> float:
    """The relative deviation that chance gives `energy`: a squared normal variable has a variance of 2."""
    shares = FINE * spectrum.ravel()
    return float(np.sqrt(2 * np.sum(shares**2)) / shares.sum())


def grain_size(spectrum: NDArray) -> float:
    """The width of the noise's grain in pixels: white noise's root mean square frequency, over this one's."""
    down, across = (np.average(axis**2, weights=spectrum.ravel()) for axis in (DOWN, ACROSS))
    return float(np.sqrt(np.mean(DOWN**2) / np.sqrt(down * across)))


def covariance(spectrum: NDArray, height: int, width: int, streaks: NDArray = _NO_STREAKS) -> NDArray:
    """The noise covariance of a patch of at most 8x8 pixels: one matrix for each of `streaks`.

    A streak is a complex number. Its angle is twice the direction of the frequencies that it favours, and its
    size the logarithm of how much. The variance stays the same.
    """
    power = np.maximum(_WAVES_BY_POWER @ spectrum @ _WAVES_BY_POWER.T, 0)  # A measurement can imply less.
    turned = power * np.exp((streaks[:, None, None].conj() * _DOUBLE_ANGLES).real)
    turned *= power.sum() / turned.sum(axis=(1, 2), keepdims=True)
    rows, columns = np.mgrid[:height, :width].reshape(2, -1)
    return np.fft.ifft2(turned).real[:, rows[:, None] - rows, columns[:, None] - columns]


def halved(spectrum: NDArray) -> NDArray:
    """The variances at each frequency after averaging 2x2 pixels: the lower half, stretched."""
    stretch = np.maximum(1 - abs(np.subtract.outer(np.arange(SIDE) / 2, np.arange(SIDE))), 0) / 2
    return (stretch @ spectrum @ stretch.T).astype(np.float32)


def repeated(spectrum: NDArray, down: int, across: int) -> NDArray:
    """The spectrum after each row is repeated `down` times, and each column `across` times."""

    def transfer(times: int) -> NDArray:
        basis = cosine_basis(SIDE)
        shifted = [basis @ basis.T[(np.arange(SIDE) + shift) // times] for shift in range(times)]
        return np.mean(np.square(shifted), axis=0)

    return normalised(transfer(down) @ spectrum @ transfer(across).T)
