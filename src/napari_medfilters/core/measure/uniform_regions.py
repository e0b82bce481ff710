"""Noise as a reader measures it: the standard deviation in small, uniform regions of tissue."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..engine.axes_and_masks import Axes
from ..engine.sampling import evenly_spaced, sampled_places
from .tissue import filled, scanned, smoothed, without_air

UniformRegion = tuple[Any, ...]  # An index into an image whose slices' axes are last.

_SIDE, _SMALLEST_SIDE = 16, 6  # Pixels. Between them, a sixteenth of the slice.
_FLATTEST = 0.1  # Tuned: the share of the tissue's patches that is used.
_MOST_SLICES, _MOST_PATCHES = 8, 512  # Budgets.


def uniform_regions(image: NDArray, axes: Axes) -> list[UniformRegion]:
    """The flattest squares of tissue. Ranked on the smoothed image, or low noise would be selected for."""
    image = np.moveaxis(image, axes, (-2, -1))
    side = min(int(np.clip(min(image.shape[-2:]) // _SIDE, _SMALLEST_SIDE, _SIDE)), *image.shape[-2:])
    found = []
    for at in sampled_places(image.shape[:-2], _MOST_SLICES):
        plane = image[at].astype(np.float32)
        smooth = smoothed(filled(plane, np.isfinite(plane)))
        tissue = without_air(smooth, scanned(plane)) if side > 1 else np.isfinite(plane)
        inside, windows = (
            sliding_window_view(each, (side, side))[::side, ::side] for each in (tissue, smooth)
        )
        places = np.argwhere(inside.all(axis=(2, 3)))
        for (y, x), spread in zip(places * side, windows[tuple(places.T)].std(axis=(1, 2)), strict=True):
            found.append((spread, (*at, slice(y, y + side), slice(x, x + side))))
    found.sort(key=lambda pair: pair[0])
    count = int(np.ceil(_FLATTEST * len(found)))
    return [found[number][1] for number in evenly_spaced(np.arange(count), _MOST_PATCHES)]


def deviation_in(image: NDArray, axes: Axes, patches: list[UniformRegion]) -> float | None:
    """The median standard deviation of the patches. None if there is no finite one."""
    image = np.moveaxis(image, axes, (-2, -1))
    deviations = [image[patch].std(dtype=float) for patch in patches if np.isfinite(image[patch]).all()]
    return float(np.median(deviations)) if deviations else None
