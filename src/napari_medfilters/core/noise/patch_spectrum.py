"""How noise is spread over the frequencies of an 8x8 patch. White noise is the flat case.

A spectrum is 8x8 variances with a mean of 1. Whatever is measured is noise plus some anatomy, so these
steps look for the lowest spectrum that is credible.
"""

import numpy as np
from numpy.typing import NDArray

from .patch_sampling import SIDE, Patches, cosine_basis

WHITE = np.ones((SIDE, SIDE), np.float32)
MEDIAN_SQUARE = 0.455  # Of a normal variable.

_DOWN, _ACROSS = np.mgrid[:SIDE, :SIDE].reshape(2, -1)
_RADIUS = np.hypot(_DOWN, _ACROSS)
# Shading, straight edges and their ringing lie on the two axes of the transform.
_OFF_AXIS = (_DOWN > 0) & (_ACROSS > 0)
_COARSE = (_RADIUS > 1) & (_RADIUS < 3.3)
_FINE = _OFF_AXIS * np.clip((_RADIUS - 2.5) / 3, 0, 1)
_HALVES = [parity == (_DOWN + _ACROSS) % 2 for parity in (0, 1)]
_RINGS = [_OFF_AXIS & (np.minimum(np.rint(_RADIUS), 8) == ring) for ring in range(2, 9)]
_RING_SQUARES = np.array([np.mean(_RADIUS[ring] ** 2) for ring in _RINGS])

_QUIET = 0.1  # The share of patches that a spectrum is taken from...
_FEWEST = 4  # ...but at least this many independent ones.
_CLIP = 2.0  # A coefficient's power counts up to this many times the mean, so that rare edges do not.
_CLIPPED_MEAN = 0.7421  # What that leaves of the power of Gaussian noise.
_CEILING_MARGIN = 1.15  # The lowest of several measured ceilings is too low by chance.
_STOP_BAND = 30.0  # Power this far under that of the low frequencies is leakage and rounding.
_NEARLY_WHITE = 0.028  # The variance of a spectrum's logarithm that faint anatomy explains...
_CHANCE = 4  # ...and, divided by the number of independent patches, that chance does.

_NO_STREAKS = np.zeros(1, complex)
_WAVES = 2 * np.pi * np.fft.fftfreq(3 * SIDE)  # The frequencies at which a covariance is put together.
_DOUBLE_ANGLES = np.where(
    np.hypot(_WAVES[:, None], _WAVES) > 0, np.exp(2j * np.arctan2(_WAVES[:, None], _WAVES)), 0
)


def _waves_by_power() -> NDArray:
    """Along one axis: from the power of a patch's cosines, by way of lags, to that of `_WAVES`."""
    lags, basis = np.arange(SIDE), cosine_basis(SIDE).astype(float)
    power_by_lag = np.einsum("ui,uj,ijl->ul", basis, basis, abs(lags[:, None] - lags)[..., None] == lags)
    taper = np.cos(lags * np.pi / 18)  # A patch says little of long lags.
    return (np.cos(np.outer(_WAVES, lags)) * np.where(lags, 2, 1) * taper) @ np.linalg.inv(power_by_lag)


_WAVES_BY_POWER = _waves_by_power()


def fine_energy(power: NDArray, spectrum: NDArray) -> NDArray:
    """Each patch's noise variance, as told by the frequencies that anatomy reaches least."""
    return _energy(power, spectrum, _FINE)


def coarse_energy(power: NDArray, spectrum: NDArray) -> NDArray:
    """The same from low frequencies. On noise alone the two agree; anatomy raises this one far more."""
    return _energy(power, spectrum, _COARSE)


def fine_halves(power: NDArray, spectrum: NDArray) -> list[NDArray]:
    """Two independent values of `fine_energy`."""
    return [_energy(power, spectrum, _FINE * half) for half in _HALVES]


def fine_scatter(spectrum: NDArray) -> float:
    """The relative deviation that chance gives `fine_energy`."""
    return float(np.sqrt(2 * np.sum((_weights(spectrum, _FINE) * spectrum.ravel()) ** 2)))


def _energy(power: NDArray, spectrum: NDArray, band: NDArray) -> NDArray:
    return np.einsum("nk,k->n", power, _weights(spectrum, band))


def _weights(spectrum: NDArray, band: NDArray) -> NDArray:
    # Where the spectrum has hardly any noise, it also has the least to say.
    weights = band / np.maximum(spectrum.ravel(), 0.5)
    return (weights / np.sum(weights * spectrum.ravel())).astype(np.float32)


def grain_size(spectrum: NDArray) -> float:
    """The width of the noise's grain in pixels: white noise's root mean square frequency, over this one's."""
    down, across = (np.average(axis**2, weights=spectrum.ravel()) for axis in (_DOWN, _ACROSS))
    return float(np.sqrt(np.mean(_DOWN**2) / np.sqrt(down * across)))


def quiet_spectrum(patches: Patches, among: NDArray) -> NDArray:
    """The spectrum of the quietest of these patches.

    Half of the coefficients choose, and the other half are measured: choosing by what is measured would
    favour patches whose noise happens to be low.
    """
    power = patches.power[among]
    count = min(len(power), round(max(_FEWEST / patches.independence, _QUIET * len(power))))
    measured = np.empty(SIDE * SIDE)
    for half in _HALVES:
        energy = _energy(power, WHITE, half & (_RADIUS > 1))
        quiet = power[np.argpartition(energy, count - 1)[:count]]
        measured[~half] = _robust_mean(quiet[:, ~half])
    # Patches that were picked here and there overlap less than all do.
    overlap = min(1, patches.independence * np.sqrt(len(power) / count))
    return _noise_part(measured, count * overlap, patches.tolerance)


def with_directions(spectrum: NDArray, power: NDArray) -> NDArray:
    """Keep the radial profile, but take the directions from the `power` of flat patches from all over.

    A CT is quietest at its rim, where the grain points elsewhere than in the body.
    """
    directions = _noise_part(_robust_mean(power), len(power)).ravel()
    ratios = np.log(_profile(spectrum.ravel()) / _profile(directions))
    return _normalised(directions * np.exp(np.interp(_RADIUS**2, _RING_SQUARES, ratios)))


def _profile(power: NDArray) -> NDArray:
    return np.array([power[ring].mean() for ring in _RINGS])


def without_rise(spectrum: NDArray) -> NDArray:
    """Cap power that rises with frequency, which may be the ringing of edges rather than noise."""
    if spectrum is WHITE:
        return WHITE
    inner = _RADIUS[:, None] - 1 > _RING_SQUARES**0.5
    ceiling = np.where(inner, _profile(spectrum.ravel()), np.inf).min(axis=1)
    return _normalised(np.minimum(spectrum.ravel(), 0.85 * ceiling))


def _normalised(power: NDArray) -> NDArray:
    return (power / power.mean()).astype(np.float32).reshape(SIDE, SIDE)


def _noise_part(measured: NDArray, count: float, tolerance: float = 1) -> NDArray:
    if not measured[_FINE > 0].any():
        return WHITE
    measured = np.maximum(measured / measured[_FINE > 0].mean(), 1e-6)
    spectrum = _without_anatomy(_without_ringing(measured))
    is_white = np.log(spectrum).var() < _NEARLY_WHITE * tolerance**2 + _CHANCE / count
    return WHITE if is_white else _normalised(spectrum)


def _robust_mean(power: NDArray) -> NDArray:
    mean = np.sort(power, axis=0)[len(power) // 2] / MEDIAN_SQUARE
    for _ in range(2):
        mean = np.minimum(power, _CLIP * mean).mean(axis=0) / _CLIPPED_MEAN
    return mean


def _without_ringing(measured: NDArray) -> NDArray:
    """Cap the frequencies on the two axes by their neighbours, for a noise spectrum is smooth."""
    grid = measured.reshape(SIDE, SIDE).copy()
    grid[0, 1:] = np.minimum(grid[0, 1:], 1.3 * grid[1, 1:])
    grid[1:, 0] = np.minimum(grid[1:, 0], 1.3 * grid[1:, 1])
    grid[0, 0] = (grid[0, 1] + grid[1, 0]) / 2
    return grid.ravel()


def _without_anatomy(measured: NDArray) -> NDArray:
    """Take away what rises towards low frequencies faster than noise can.

    A scanner's noise is white noise after a reconstruction filter, which is flat at first and then falls
    ever faster. Anatomy falls fastest at first. So the slope of the power at any radius, carried inwards as
    a Gaussian, is a ceiling for the noise.
    """
    profile = _profile(measured)
    logs, ceiling = np.log(profile), np.full(SIDE * SIDE, np.inf)
    for ring in range(1, len(_RINGS) - 1):
        inner, outer = ring - 1, ring + 1
        slope = max(0, logs[inner] - logs[outer]) / (_RING_SQUARES[outer] - _RING_SQUARES[inner])
        ahead = max(0, logs[ring] - logs[outer]) / (_RING_SQUARES[outer] - _RING_SQUARES[ring])
        slope = min(slope, ahead + 0.005)
        tangent = profile[ring] * np.exp(slope * (_RING_SQUARES[ring] - _RADIUS**2))
        leakage = max(1, profile[:2].min() / (_STOP_BAND * profile[outer])) ** 4
        ceiling = np.minimum(ceiling, np.where(_RING_SQUARES[ring] > _RADIUS**2, tangent * leakage, np.inf))
    radial = np.exp(np.interp(_RADIUS**2, _RING_SQUARES, logs))
    kept = np.minimum(_CEILING_MARGIN * ceiling / radial, 1)
    # Where anatomy dominates, the directions that were measured are its own.
    direction = np.minimum(measured / radial, np.where(_RADIUS < 2, 1, np.inf))
    return radial * kept * direction**kept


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
    stretch = np.maximum(1 - abs(np.subtract.outer(np.arange(SIDE) / 2, np.arange(SIDE))), 0)
    return (stretch @ spectrum @ stretch.T / 4).astype(np.float32)
