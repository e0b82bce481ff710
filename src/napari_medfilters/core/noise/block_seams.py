"""The noise of a JPEG, from the seams between its blocks.

Each block of 8x8 pixels is compressed alone. So its error is smooth within the block, and independent of the
next block's. Anatomy has the same steps everywhere, and what the seams have beyond those is that error.

References
----------
Wang, Sheikh and Bovik (2002), No-reference perceptual quality assessment of JPEG compressed images.
doi:10.1109/ICIP.2002.1038064
"""

import numpy as np
from numpy.typing import NDArray

from ..engine.fast_numpy import quantile
from ..engine.sampling import evenly_spaced

_BLOCK = 8
_FEWEST_BLOCKS = 8  # Budget: along each axis.
_MOST_LINES = 48  # Budget.
_USUAL_STEPS = 0.97  # Tuned: larger steps than this share are edges, and are clipped.
_STANDS_OUT = 1.2  # Tuned: the seams' mean squared step over that within blocks, which chance does not reach.
_SMOOTHNESS = 0.7  # Tuned: the correlation of the error between neighbours within a block.


def seam_sigma(pixels: NDArray) -> float:
    """The error's standard deviation, or 0 unless both axes have seams."""
    if min(pixels.shape) <= _BLOCK * _FEWEST_BLOCKS:
        return 0.0
    across = _excess_at_seams(pixels)
    down = _excess_at_seams(pixels.T) if across else 0.0
    if not down:
        return 0.0
    return float(np.sqrt((across + down) / (4 * _SMOOTHNESS)))


def _excess_at_seams(pixels: NDArray) -> float:
    """How much more the mean squared step along rows is at every eighth column. A crop may start anywhere."""
    rows = pixels[evenly_spaced(np.arange(len(pixels)), _MOST_LINES)]
    steps = abs(np.diff(rows.astype(float)))
    squares = np.minimum(steps, quantile(steps, _USUAL_STEPS) + 1) ** 2
    whole_blocks = squares.shape[1] // _BLOCK
    by_column = squares[:, : whole_blocks * _BLOCK].mean(axis=0).reshape(whole_blocks, _BLOCK)
    by_place = np.sort(np.median(by_column, axis=0))
    at_seams = by_place[-1]
    if at_seams <= _STANDS_OUT * by_place[-2]:
        return 0.0
    return float(at_seams - np.median(by_place))
