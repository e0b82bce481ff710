"""The figures of a lesion test: the contrast that is kept, and a channelised Hotelling observer's d′.

References
----------
Gallas and Barrett 2003, doi:10.1364/JOSAA.20.001725
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from .tissue import PixelSize

ConfidenceInterval = tuple[float, float]

_CHANNELS = 5
_CHANNEL_WIDTH = 1.3  # Diameters.
_RESAMPLES = 1000
_ROUNDING = 1e-9  # Of the signal. Less variation than this is no noise.


@dataclass(frozen=True)
class LesionResult:
    """What `lesion_test` found. Each interval is at 95 % confidence.

    Attributes
    ----------
    kept, kept_interval : float, (float, float)
        The share of a lesion's contrast that the function keeps; 1 is all.
    detectability_before, detectability_before_interval : float, (float, float)
        d′ in the image: how far a lesion moves a channelised Hotelling observer's score, over that score's
        deviation. At 1, an observer picks the right one of two places 76 times in 100; at 2, 92 times.
    detectability_after, detectability_after_interval : float, (float, float)
        The same in the function's result.
    count : int
        How many lesions were planted.
    detectability_ratio, detectability_ratio_interval : float, (float, float)
        d′ after over d′ before. Both see the same noise, so it is known better than either. NaN if the image
        has no noise.
    """

    kept: float
    detectability_before: float
    detectability_after: float
    kept_interval: ConfidenceInterval
    detectability_before_interval: ConfidenceInterval
    detectability_after_interval: ConfidenceInterval
    count: int
    detectability_ratio: float = math.nan
    detectability_ratio_interval: ConfidenceInterval = (math.nan, math.nan)


class Responses(NamedTuple):
    """The channels' outputs, as (place, channel)."""

    absent: NDArray  # Where the lesions are planted, without them...
    present: NDArray  # ...and with them.
    background: NDArray  # At many more places in the same tissue, which the observer is trained on.


def laguerre_gauss_channels(shape: tuple[int, ...], diameter: float, size: PixelSize) -> NDArray:
    """An orthonormal basis of the channels, as (pixel, channel). A small window may span fewer of them."""
    height, width = shape
    y = (np.arange(height) - height // 2) * size[0]
    x = (np.arange(width) - width // 2) * size[1]
    squared_radii = (y[:, None] ** 2 + x**2).reshape(-1, 1)
    radial = 2 * np.pi * squared_radii / (_CHANNEL_WIDTH * diameter) ** 2
    channels = np.exp(-radial / 2) * special.eval_laguerre(np.arange(_CHANNELS), radial)
    return linalg.orth(channels, rcond=1e-6)


def contrast_in(window: NDArray, cover: NDArray) -> float:
    """The height at which a lesion of this shape fits the window best."""
    return float(np.sum(window * cover) / np.sum(cover * cover))


def summarise(
    seen: NDArray, planted: NDArray, before: Responses, after: Responses, rng: np.random.Generator
) -> LesionResult:
    """The figures and their bootstrap intervals, from each lesion's contrast as `planted` and as `seen`."""
    count = len(planted)
    # The first row is the sample itself, and the others are the bootstrap's.
    picks = np.vstack([np.arange(count), rng.integers(count, size=(_RESAMPLES, count))])
    kept = seen[picks].sum(axis=1) / planted[picks].sum(axis=1)
    d_before = _detectability(before, picks)
    d_after = _detectability(after, picks)
    has_ratio = np.isfinite(d_before) & (d_before > 0)
    ratios = np.divide(d_after, d_before, out=np.full_like(d_before, np.nan), where=has_ratio)
    return LesionResult(
        kept=float(kept[0]),
        kept_interval=_interval(kept),
        detectability_before=float(d_before[0]),
        detectability_before_interval=_interval(d_before),
        detectability_after=float(d_after[0]),
        detectability_after_interval=_interval(d_after),
        detectability_ratio=float(ratios[0]),
        detectability_ratio_interval=_interval(ratios),
        count=count,
    )


def _detectability(responses: Responses, picks: NDArray) -> NDArray:
    template = _hotelling_template(responses)
    absent = responses.absent @ template
    present = responses.present @ template
    signal = np.maximum((present - absent)[picks].mean(axis=1), 0)
    noise = np.sqrt((absent[picks].var(axis=1, ddof=1) + present[picks].var(axis=1, ddof=1)) / 2)
    without_noise = np.where(signal > 0, np.inf, 0.0)
    return np.divide(signal, noise, out=without_noise, where=noise > _ROUNDING * signal)


def _hotelling_template(responses: Responses) -> NDArray:
    """The inverse covariance times the mean signal.

    A few dozen lesions are too few to learn a covariance from, so it is the background's. A non-linear filter
    also makes the lesions differ from each other, which adds to it in half of the cases.
    """
    signals = responses.present - responses.absent
    signal = signals.mean(axis=0)
    covariance = np.atleast_2d(np.cov(responses.background.T) + np.cov(signals.T) / 2)
    ridge = _ROUNDING * (np.trace(covariance) + signal @ signal)
    if ridge == 0:  # Neither noise nor signal, so any template will do.
        ridge = 1.0
    return np.linalg.solve(covariance + ridge * np.eye(len(signal)), signal)


def _interval(figures: NDArray) -> ConfidenceInterval:
    """The interval of the bootstrap's figures, widened to hold the sample's own, which comes first."""
    value = float(figures[0])
    resampled = figures[1:]
    resampled = resampled[~np.isnan(resampled)]
    if math.isnan(value) or not resampled.size:
        return value, value
    low, high = np.percentile(resampled, (2.5, 97.5), method="nearest")
    return min(float(low), value), max(float(high), value)
