"""The covariance between a patch's pixels that a noise spectrum implies, which NL-Bayes needs."""

import numpy as np
from numpy.typing import NDArray

from ...noise.patch_sampling import SIDE, cosine_basis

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
