"""Test whether a denoiser's residual looks like noise, or follows the image's edges."""

import numpy as np
from numpy.typing import NDArray

from .tissue import filled, scanned, slope, smoothed, without_air

_EDGE_PERCENT = 5  # Of the tissue, the steepest.
_FEWEST_PIXELS = 400
FOLLOWS_EDGES = 1.3  # From this `edge_ratio` up, anatomy shows in the removed part.


def edge_ratio(before: NDArray, after: NDArray, region: NDArray) -> float:
    """The residual's RMS on edges over that in flat tissue. Noise gives about 1, and 0 means unknown.

    The arrays are stacks of slices. The denominator is at least the flat tissue's own noise, or a filter that
    changes next to nothing could get a high ratio.
    """
    if min(before.shape[-2:]) < 2:
        return 0.0
    known = np.isfinite(before) & np.isfinite(after)
    inside = region & known & np.array([scanned(plane) for plane in before])
    before = filled(before, known)
    after = filled(after, known)
    tissue = without_air(smoothed(after), inside)
    if tissue.sum() < _FEWEST_PIXELS:
        return 0.0

    steepness = slope(smoothed(after, 1))
    gentle, steep = np.percentile(steepness[tissue], (50, 100 - _EDGE_PERCENT))
    plain = tissue & (steepness <= gentle)
    edges = tissue & (steepness > steep)
    if not edges.any():
        return 0.0

    residual = before - after
    noise = before - smoothed(before, 1)
    on_edges = _rms(residual[edges])
    elsewhere = max(_rms(residual[plain]), _rms(noise[plain]))
    if elsewhere == 0:
        return np.inf if on_edges else 0.0
    return on_edges / elsewhere


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
