"""Noise as a reader measures it: the standard deviation in small, uniform regions of tissue."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.axes_and_masks import Axes
from ..engine.sampling import evenly_spaced, sampled_places
from .tissue import filled, scanned, smoothed, without_air

UniformRegion = tuple[Any, ...]  # An index into an image whose slices' axes are last.

# Pixels. Between them, a sixteenth of the slice.
_SIDE = 16
_SMALLEST_SIDE = 6
_FLATTEST = 0.1  # Tuned: the share of the tissue's patches that is used.
_MOST_SLICES = 8  # Budget.
_MOST_PATCHES = 512  # Budget.


def uniform_regions(image: NDArray, axes: Axes) -> list[UniformRegion]:
    """The flattest squares of tissue. Ranked on the smoothed image, or low noise would be selected for."""
    image = np.moveaxis(image, axes, (-2, -1))
    shortest = min(image.shape[-2:])
    side = int(np.clip(shortest // _SIDE, _SMALLEST_SIDE, _SIDE))
    side = min(side, shortest)

    def squares(plane: NDArray) -> NDArray:
        return sliding_window_view(plane, (side, side))[::side, ::side]

    spreads = []
    regions = []
    for at in sampled_places(image.shape[:-2], _MOST_SLICES):
        plane = image[at].astype(np.float32)
        known = np.isfinite(plane)
        smooth = smoothed(filled(plane, known))
        tissue = without_air(smooth, scanned(plane)) if side > 1 else known
        in_tissue = squares(tissue).all(axis=(2, 3))
        spreads += squares(smooth)[in_tissue].std(axis=(1, 2)).tolist()
        for y, x in np.argwhere(in_tissue) * side:
            regions.append((*at, slice(y, y + side), slice(x, x + side)))
    count = int(np.ceil(_FLATTEST * len(regions)))
    flattest = np.argsort(spreads, kind="stable")[:count]
    return [regions[number] for number in evenly_spaced(flattest, _MOST_PATCHES)]


def deviation_in(image: NDArray, axes: Axes, patches: list[UniformRegion]) -> float | None:
    """The median standard deviation of the patches. None if there is no finite one."""
    image = np.moveaxis(image, axes, (-2, -1))
    deviations = [image[patch].std(dtype=float) for patch in patches if np.isfinite(image[patch]).all()]
    return float(np.median(deviations)) if deviations else None
