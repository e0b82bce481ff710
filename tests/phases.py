"""A complex image whose phase wraps every dozen pixels or so."""

import numpy as np

_Y, _X = np.mgrid[:96, :96] - 48
INSIDE = np.hypot(_Y, _X) < 40
CLEAN = (INSIDE * (500 + 300 * (np.hypot(_Y - 9, _X) < 15)) * np.exp(1j * (0.4 * _X + 0.006 * _Y**2))).astype(
    "c8"
)
NOISY = CLEAN + np.random.default_rng(0).normal(0, 60, (4, 96, 96, 2)).astype("f4").view("c8")[..., 0]


def phase_error(radians):
    """The root mean square within the subject, the short way round."""
    return np.sqrt(np.mean(np.angle(np.exp(1j * radians) * CLEAN.conj())[..., INSIDE] ** 2))
