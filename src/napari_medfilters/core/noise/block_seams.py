"""The noise of a JPEG, from the seams between its blocks.

Each block of 8x8 pixels is compressed alone. So its error is smooth within the block, and independent of the
next block's. Anatomy has the same steps everywhere, and what the seams have beyond those is that error.
"""

import numpy as np
from numpy.typing import NDArray

from ..engine.fast_numpy import quantile
from ..engine.sampling import evenly_spaced

_BLOCK = 8
_FEWEST_BLOCKS = 14  # Derived: along each axis. Among fewer, chance too often puts the largest steps in line.
_MOST_LINES = 96  # Budget.
_USUAL_STEPS = 0.97  # Tuned: the quantile of the steps...
_EDGE = 1.5  # Tuned: ...so many times which a step is an edge, and is clipped.
_STANDS_OUT = 0.5  # Tuned: the share of blocks whose largest step is at the seam. Chance gives an eighth.
_SMOOTHNESS = 0.8  # Tuned: the correlation of the error between neighbours within a block.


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
    squares = np.minimum(steps, _EDGE * quantile(steps, _USUAL_STEPS)) ** 2
    whole_blocks = squares.shape[1] // _BLOCK
    by_column = squares[:, : whole_blocks * _BLOCK].mean(axis=0).reshape(whole_blocks, _BLOCK)
    by_column = by_column[by_column.any(axis=1)]
    if len(by_column) < _FEWEST_BLOCKS:
        return 0.0
    by_place = np.median(by_column, axis=0)
    seam = np.argmax(by_place)
    if np.mean(by_column.argmax(axis=1) == seam) < _STANDS_OUT:
        return 0.0
    return float(by_place[seam] - np.median(by_place))
