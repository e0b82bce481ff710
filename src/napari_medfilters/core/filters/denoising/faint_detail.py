"""Add the low frequencies of a denoiser's residual back, so that faint lesions stay detectable.

Shrinkage removes whatever it cannot tell from noise, which includes faint lesions. An observer detects those
by their low frequencies, so these are restored in full, with a share of the others that keeps the noise
texture. Faint detail is thus filtered linearly, which hardly lowers its detectability, while strong edges
stay as sharp as the denoiser left them.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.smoothing import blurred, gaussian_weights
from ...noise.patch_spectrum import grain_size

# All constants here are tuned, on the scans of docs/quality.md.
_WIDTH = 1.45  # The low-pass filter's sigma, in grains. Less keeps more contrast, and more noise.
_FINEST_GRAIN = 1.4  # Pixels. A sharp kernel makes the noise finer than this, but not the lesions.
_NARROWER_IN_3D = 0.7  # Smoothing across slices takes over a part of the work.
_PASSES = 3  # More make the pass band flatter, and give a lesion a halo.


class Passband(NamedTuple):
    floor: float  # The gain at high frequencies.
    across: float  # The sigma across slices, as a share of that within them in 2-D.


FOR_IMAGES = Passband(floor=0.25, across=0.6)
FOR_SERIES = Passband(floor=0.0, across=0.4)  # A series is fitted, not read, so grain would only add error.


def faint_detail(
    residual: NDArray,
    spectra: Sequence[NDArray],
    strength: float,
    slice_distance: float | None,
    passband: Passband = FOR_IMAGES,
) -> NDArray:
    """What to add to denoised slices, given the float32 `residual` that was removed and its `spectra`.

    `slice_distance` is in pixels. It is None unless a lesion can be expected to go on in the next slice.
    """
    more = max(strength, 1)  # Under 1, the residual itself shrinks to nothing.
    widths = [more * _WIDTH * max(grain_size(spectrum), _FINEST_GRAIN) for spectrum in spectra]
    across = 0.0
    if slice_distance is not None:
        width = float(np.median(widths))
        widths, across = [_NARROWER_IN_3D * width] * len(widths), passband.across * width / slice_distance
    low, start = np.empty_like(residual), 0
    for width, alike in groupby(widths):
        stop = start + len(list(alike))
        low[start:stop], start = _low_pass(residual[start:stop], width), stop
    if across:
        low = blurred(low, (across, 0, 0))
    # Smoothing across slices lowers the coarse noise. The fine noise follows, so the texture is that of 2-D.
    floor = np.float32(passband.floor / more * np.linalg.norm(gaussian_weights(across)))
    low *= 1 - floor
    low += floor * residual
    return low


def _low_pass(planes: NDArray, width: float) -> NDArray:
    """1 - (1 - G)ⁿ for a Gaussian G, which is Tukey's twicing, repeated. It keeps more of a disk than G."""
    high = planes.copy()
    for _ in range(_PASSES):
        high -= blurred(high, (width, width))
    return np.subtract(planes, high, out=high)
