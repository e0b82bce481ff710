"""From windows with and without a lesion: the contrast that is kept, and a matched filter's d′."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Interval = tuple[float, float]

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
        d′ in the image: how far a lesion moves a matched filter's score, over that score's deviation.
        At 1, an observer picks the right one of two places 76 times in 100; at 2, 92 times.
    detectability_after, detectability_after_interval : float, (float, float)
        The same in the function's result.
    count : int
        How many lesions were planted.
    """

    kept: float
    detectability_before: float
    detectability_after: float
    kept_interval: Interval
    detectability_before_interval: Interval
    detectability_after_interval: Interval
    count: int


def judge(
    seen: NDArray, planted: NDArray, before: NDArray, after: NDArray, rng: np.random.Generator
) -> LesionResult:
    """From contrasts, and from windows `before` and `after` as (absent or present, lesion, row, column)."""
    count = len(planted)
    # The first row is the sample itself, and the others are the bootstrap's.
    picks = np.vstack([np.arange(count), rng.integers(count, size=(_RESAMPLES, count))])
    kept = seen[picks].sum(axis=1) / planted[picks].sum(axis=1)
    figures = kept, _detectability(before, picks), _detectability(after, picks)
    value, low, high = zip(*map(_with_interval, figures), strict=True)
    return LesionResult(
        value[0], value[1], value[2], (low[0], high[0]), (low[1], high[1]), (low[2], high[2]), count
    )


def contrast_in(windows: NDArray, cover: NDArray) -> NDArray:
    """The height of the disk that fits each window best."""
    return (windows * cover).sum(axis=(-2, -1)) / (cover * cover).sum(axis=(-2, -1))


def _detectability(windows: NDArray, picks: NDArray) -> NDArray:
    """The template is the lesion's mean look, less its own mean, so that the tissue's level does not count.

    It is learnt from the other lesions only, or it would know this one's noise.
    """
    signals = windows[1] - windows[0]
    templates = signals.sum(axis=0) - signals
    templates = templates + templates[:, ::-1, ::-1]  # So that a slope does not count either.
    templates -= templates.mean(axis=(1, 2), keepdims=True)
    levels = windows[0].mean(axis=(1, 2), keepdims=True)
    absent, present = ((windows - levels) * templates).sum(axis=(2, 3))
    signal = np.maximum((present - absent)[picks].mean(axis=1), 0)
    noise = np.sqrt((absent[picks].var(axis=1, ddof=1) + present[picks].var(axis=1, ddof=1)) / 2)
    without_noise = np.where(signal > 0, np.inf, 0.0)
    return np.divide(signal, noise, out=without_noise, where=noise > _ROUNDING * signal)


def _with_interval(figures: NDArray) -> tuple[float, float, float]:
    value, (low, high) = figures[0], np.percentile(figures[1:], (2.5, 97.5), method="nearest")
    return float(value), float(min(low, value)), float(max(high, value))
