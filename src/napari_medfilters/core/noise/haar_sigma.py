"""Sigma from the Haar differences in cells of 2x2 pixels, for subjects that hold no flat 8x8 patch.

References
----------
Donoho and Johnstone (1994), Ideal spatial adaptation by wavelet shrinkage. Biometrika 81, 425.
"""

import numpy as np
from numpy.typing import NDArray

from ..engine.axes_and_masks import bounding_box
from ..engine.unit_scale import UnitScale
from .impulse_density import Impulse, impulse_pixels
from .patch_sampling import is_tissue
from .patch_spectrum import MEDIAN_SQUARE
from .spectrum_estimation import FEWEST_PATCHES

_MOST_CELLS = 16384  # Budget.
_EDGE_SIGMAS = 1.8  # Tuned: a larger difference shows an edge.


def haar_sigma(plane: NDArray, known: NDArray | None, impulses: tuple[Impulse, ...], direction: int) -> float:
    """A cell has three independent differences. Each is measured where the other two show no edge."""
    box = bounding_box(plane != plane[0, 0], 1)  # A small subject in a wide background gets all the samples.
    if box is None:
        return 0.0
    plane, known = plane[box], None if known is None else known[box]
    step = max(1, round((plane.size / _MOST_CELLS) ** 0.5))

    def cells(array: NDArray) -> NDArray:
        halves = slice(None, -1, step), slice(1, None, step)
        return np.array([array[rows, columns].ravel() for rows in halves for columns in halves])

    raw = cells(plane)
    usable = ~impulse_pixels(raw, impulses)
    if known is not None:
        usable &= cells(known)
    raw = raw[:, usable.all(axis=0)]
    ties = raw == raw[[1, 3, 0, 2]]
    drawn = ties.any(axis=0) | (raw == raw[::-1]).all(axis=0)  # The last is a diagonal line.
    varying, raw = np.count_nonzero(~ties.all(axis=0)), raw[:, ~drawn]
    if raw.shape[1] < max(FEWEST_PATCHES, varying / 2):  # What varies is the outlines of drawn shapes.
        return 0.0
    scale = UnitScale(raw)
    values = scale.of(raw)
    a, b, c, d = values[:, is_tissue(values.mean(axis=0), direction)]
    sizes = abs(np.array([a - b - c + d, a + b - c - d, a - b + c - d])) / 2
    sigma = np.inf
    for _ in range(2):
        calm = sizes[0, (sizes[1:] <= _EDGE_SIGMAS * sigma).all(axis=0)]
        sigma = np.median(calm if len(calm) else sizes[0]) / MEDIAN_SQUARE**0.5
    return float(sigma) * scale.span
