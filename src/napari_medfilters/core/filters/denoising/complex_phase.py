"""Denoise complex images, and phase images in complex form, where a phase wrap is not an edge.

References
----------
Eichner et al. 2015, doi:10.1016/j.neuroimage.2015.07.074 (removing the smooth phase)
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image
from ...engine.dtypes import convert
from ...engine.monitor import share
from ...engine.value_ranges import finite_range
from ..sliding_window.gaussian import gaussian_filter

_CARRIER_SIGMA = 2.0  # Pixels. It follows a phase that wraps every five.
_COHERENCE_SIGMA = 1.5
_USUAL_PERIODS = 2 * math.pi, 360, 4096, 2000 * math.pi, 8192
_NEARLY_ALL = 0.9  # A phase that spans this share of a usual period is taken to have that period.
_WRAP_STEP = 0.75  # A step between neighbours of this share of the range is a wrap.


def in_complex_form(denoise: Callable[[Image], Image], image: Image, plane: Sequence[int]) -> Image:
    """Apply `denoise` to a real image, or to the real and imaginary parts of a complex one.

    A complex image first has its smooth background phase removed, slice by slice. Its real part then shows
    the anatomy without fringes, and its imaginary part little but noise, so each is easy to denoise.
    """
    if not np.iscomplexobj(image):
        return denoise(image)
    known = np.isfinite(image)
    carrier = _smooth_phase(image, known, plane)
    demodulated = np.where(known, image, np.nan + 1j * np.nan).astype(image.dtype) * carrier.conj()
    with share(0.5):
        change = denoise(demodulated.real) - demodulated.real
    with share(1):
        change = change + 1j * (denoise(demodulated.imag) - demodulated.imag)
    return (image + np.where(known, carrier * change, 0)).astype(image.dtype)


def _smooth_phase(image: Image, known: Image, plane: Sequence[int]) -> Image:
    """The background phase, as complex numbers of size 1."""
    with share(0.02):
        real = gaussian_filter(np.where(known, image.real, 0), _CARRIER_SIGMA, axes=plane)
        imaginary = gaussian_filter(np.where(known, image.imag, 0), _CARRIER_SIGMA, axes=plane)
    return np.exp(1j * np.arctan2(imaginary, real)).astype(image.dtype)


class PhaseScale(NamedTuple):
    low: float
    high: float
    period: float

    @classmethod
    def of(cls, phase: NDArray) -> "PhaseScale":
        """Find the range, and what stands for 2π. Headers omit that, but a wrapping phase spans it."""
        low, high = finite_range(phase)
        span = high - low
        if span == 0:
            return cls(low, high, period=1.0)
        for period in _USUAL_PERIODS:
            if _NEARLY_ALL * period <= span <= 1.001 * period:
                return cls(low, high, period)
        if _wraps(phase, span):
            return cls(low, high, period=span)
        return cls(low, high, period=2 * span)


def _wraps(phase: NDArray, span: float) -> bool:
    with np.errstate(invalid="ignore"):
        for plane in phase.reshape(-1, *phase.shape[-2:]):
            for axis in 0, 1:
                steps = abs(np.diff(plane.astype(float), axis=axis))
                if (steps > _WRAP_STEP * span).any():
                    return True
    return False


def _coherence(signal: NDArray, plane: Sequence[int]) -> NDArray:
    """A stand-in for the magnitude: near 1 where the phase changes steadily, and near 0 in air."""
    steadiness = np.ones(signal.shape, np.float32)
    for axis in plane:
        steps = signal * np.roll(signal, 1, axis).conj()
        with share(0.01):
            real = gaussian_filter(steps.real, _COHERENCE_SIGMA, axes=plane)
            imaginary = gaussian_filter(steps.imag, _COHERENCE_SIGMA, axes=plane)
        steadiness *= np.hypot(real, imaginary)
    return np.maximum(steadiness, np.float32(1e-3))


def denoise_phase(
    denoise: Callable[[NDArray], NDArray], phase: NDArray, magnitude: NDArray | None, plane: Sequence[int]
) -> NDArray:
    """Denoise a phase image, keeping its units, type and range. `denoise` takes a complex image."""
    scale = PhaseScale.of(phase)
    known = np.isfinite(phase)
    radians_per_unit = np.float32(2 * math.pi / scale.period)
    signal = np.exp(1j * (np.where(known, phase, np.nan).astype(np.float32) * radians_per_unit))
    if magnitude is None:
        signal *= _coherence(np.nan_to_num(signal), plane)
    else:
        signal *= abs(magnitude.astype(np.float32))
    shift = np.nan_to_num(np.angle(denoise(signal) * signal.conj())) / radians_per_unit
    start = (scale.low + scale.high - scale.period) / 2
    wrapped = (np.where(known, phase, 0) + shift - start) % scale.period + start
    result = convert(np.clip(wrapped, scale.low, scale.high), phase.dtype)
    return np.where(shift == 0, phase, result)
