"""What follows from a noise spectrum: the 8x8 variances of cosine coefficients, with a mean of 1."""

import numpy as np
from numpy.typing import NDArray

from .patch_sampling import SIDE, cosine_basis

WHITE = np.ones((SIDE, SIDE), np.float32)

DOWN, ACROSS = np.mgrid[:SIDE, :SIDE].reshape(2, -1)
RADIUS = np.hypot(DOWN, ACROSS)
OFF_AXIS = (DOWN > 0) & (ACROSS > 0)  # Shading, straight edges and their ringing lie on the two axes.
# Choosing patches by one half of the coefficients and measuring the other avoids a bias towards low noise.
HALVES = [parity == (DOWN + ACROSS) % 2 for parity in (0, 1)]

_FINEST_COARSE = 3.3  # Tuned: the radius up to which a frequency is coarse.
COARSE = (RADIUS > 1) & (RADIUS < _FINEST_COARSE)
# Weights that rise from there, because anatomy reaches the finest frequencies least.
FINE = OFF_AXIS * np.clip(RADIUS - _FINEST_COARSE + 1, 0, _FINEST_COARSE)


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


def repeated(spectrum: NDArray, down: int, across: int) -> NDArray:
    """The spectrum after each row is repeated `down` times, and each column `across` times."""

    def transfer(times: int) -> NDArray:
        basis = cosine_basis(SIDE)
        shifted = [basis @ basis.T[(np.arange(SIDE) + shift) // times] for shift in range(times)]
        return np.mean(np.square(shifted), axis=0)

    return normalised(transfer(down) @ spectrum @ transfer(across).T)
