"""Sigma from the Haar differences in cells of 2x2 pixels, for subjects that hold no flat 8x8 patch.

References
----------
Donoho and Johnstone (1994), Ideal spatial adaptation by wavelet shrinkage. Biometrika 81, 425.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.axes_and_masks import bounding_box
from ..engine.unit_scale import UnitScale
from .impulse_density import Impulse, impulse_pixels
from .patch_sampling import is_bright

_MOST_CELLS = 16384
_FEWEST_CELLS = 4
_EDGE_SIGMAS = 2.5
_WHITE = 1.25  # Steps between neighbours, over the diagonal difference: 1 for white noise.


class HaarSigma(NamedTuple):
    sigma: float = 0.0  # In the image's units. Too low, unless the noise is white.
    white: bool = False


def haar_sigma(plane: NDArray, known: NDArray | None, impulses: tuple[Impulse, ...]) -> HaarSigma:
    """A cell has three independent differences. Each is measured where the other two show no edge."""
    box = bounding_box(plane != plane[0, 0], 1)  # A small subject in a wide background gets all the samples.
    if box is None:
        return HaarSigma()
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
    if raw.shape[1] < max(_FEWEST_CELLS, varying / 3):  # What varies is the outlines of drawn shapes.
        return HaarSigma()
    scale = UnitScale(raw)
    values = scale.of(raw)
    a, b, c, d = values[:, is_bright(values.mean(axis=0))]
    sizes = abs(np.array([a - b - c + d, a + b - c - d, a - b + c - d])) / 2
    sigmas = np.median(sizes, axis=1) / 0.6745
    for _ in range(4):
        calm = sizes <= _EDGE_SIGMAS * sigmas[0]
        for index in range(3):
            chosen = sizes[index, calm[index - 1] & calm[index - 2]]
            if len(chosen) >= _FEWEST_CELLS:
                chosen = chosen[chosen <= 3.5 * np.median(chosen) / 0.6745]
                sigmas[index] = np.sqrt(np.mean(chosen**2))
    white = bool(sigmas[1:].mean() < (_WHITE + 2 / np.sqrt(len(a))) * sigmas[0])
    return HaarSigma(float(sigmas.mean() if white else sigmas[0]) * scale.span, white)
