"""Sigma from the Haar differences in cells of 2x2 pixels, for subjects that hold no flat 8x8 patch.

References
----------
Donoho and Johnstone (1994), Ideal spatial adaptation by wavelet shrinkage. Biometrika 81, 425.
"""

import numpy as np
from numpy.typing import NDArray

from ..engine.value_ranges import UnitScale
from .impulse_density import impulse_pixels
from .patch_sampling import NoisySlice, is_tissue
from .spectrum_estimation import FEWEST_PATCHES, MEDIAN_SQUARE

_MOST_CELLS = 16384  # Budget.
_WHITE = 1.4  # Tuned: straight over diagonal differences, up to which all three count as noise.
_ROUNDS = 4  # Budget.
_EDGE_SIGMAS = 2.5  # Tuned: a larger difference shows an edge.


def haar_sigma(source: NoisySlice) -> float:
    """A cell has three independent differences. Each is measured where the other two show no edge."""
    box = source.subject(1)
    if box is None:
        return 0.0
    step = max(1, round((source.pixels[box].size / _MOST_CELLS) ** 0.5))
    halves = slice(None, -1, step), slice(1, None, step)

    def cells(array: NDArray) -> NDArray:
        return np.array([array[box][rows, columns].ravel() for rows in halves for columns in halves])

    raw = cells(source.pixels)
    usable = ~impulse_pixels(raw, source.impulses) & (source.known is None or cells(source.known))
    raw = raw[:, usable.all(axis=0)]
    ties = raw == raw[[1, -1, 0, 2]]
    drawn = ties.any(axis=0) | (raw == raw[::-1]).all(axis=0)  # The last is a diagonal line.
    varying, raw = np.count_nonzero(~ties.all(axis=0)), raw[:, ~drawn]
    if raw.shape[1] < max(FEWEST_PATCHES, varying / 2):  # What varies is the outlines of drawn shapes.
        return 0.0
    scale = UnitScale(raw)
    values = scale.of(raw)
    a, b, c, d = values[:, is_tissue(values.mean(axis=0), source.direction)]
    sizes = abs(np.array([a - b - c + d, a + b - c - d, a - b + c - d])) / 2
    sigmas = np.median(sizes, axis=1) / MEDIAN_SQUARE**0.5
    for index in list(range(len(sizes))) * _ROUNDS:
        chosen = sizes[index, (np.delete(sizes, index, 0) <= _EDGE_SIGMAS * sigmas[0]).all(axis=0)]
        if len(chosen) >= FEWEST_PATCHES:
            sigmas[index] = np.sqrt(np.mean(chosen[chosen <= 2 * _EDGE_SIGMAS * np.median(chosen)] ** 2))
    return float(sigmas.mean() if sigmas[1:].mean() < _WHITE * sigmas[0] else sigmas[0]) * scale.span
