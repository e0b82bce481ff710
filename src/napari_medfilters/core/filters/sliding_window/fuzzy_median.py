"""The fuzzy weighted median of Ouyang and Huang."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.declare import declare
from ...engine.dtypes import has_few_levels
from ...engine.frames import Frame, Plan
from ...engine.monitor import share
from ...engine.options import Number
from ...engine.runner import run
from ...engine.tiles import map_tiles
from .fuzzy_rules import Thresholds, detect, replace_noisy
from .median import median_volume

_REACH = 2  # A 3x3 window of values that each come from a 3x3 window.

Multiple = Annotated[float, Number(0, 100, "x p", advanced=True)]

_DOCS = {
    "thresholds": """
    g1 : float
        Deviation from the local activity below which a pixel is surely clean. Like the other three
        thresholds it is a multiple of p, the lowest activity nearby, so it suits any bit depth.
    g2 : float
        Deviation from the local activity above which a pixel is surely suspect.
    q1 : float
        A difference between neighbours up to this is small.
    q2 : float
        A difference between neighbours from this up is large."""
}


@declare("Fuzzy noise mask", local=True, planar=True, keeps_units=False, docs=_DOCS)
def fuzzy_noise_mask(
    image: ImageLike,
    *,
    g1: Multiple = 0.25,
    g2: Multiple = 0.75,
    q1: Multiple = 2.0,
    q2: Multiple = 2.4,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Mark the pixels that the first pass of `fuzzy_median` takes for noise.

    Parameters
    ----------
    {image}
    {thresholds}
    {axes}
    {mask}

    Returns
    -------
    array of bool
        False outside `mask` and where the image is not finite.

    References
    ----------
    Ouyang and Huang 2010, doi:10.3788/gzxb20103908.1372

    Examples
    --------
    >>> noisy = mf.fuzzy_noise_mask(np.pad([[99]], 3, constant_values=5))
    >>> bool(noisy[3, 3]), bool(noisy[0, 0])
    (True, False)
    """
    process = partial(_noise_mask, _check_thresholds(g1, g2, q1, q2))
    return run(Plan(process, _REACH, dtype=bool, measures=True), image, axes, mask, of=fuzzy_noise_mask)


@declare("Fuzzy median", denoises=True, local=True, planar=True, detector=fuzzy_noise_mask, docs=_DOCS)
def fuzzy_median(
    image: ImageLike,
    passes: Annotated[int, Number(1, 50, whole=True)] = 2,
    *,
    g1: Multiple = 0.25,
    g2: Multiple = 0.75,
    q1: Multiple = 2.0,
    q2: Multiple = 2.4,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Find noisy pixels by fuzzy rules, and replace only those, by a weighted median.

    With m the 3x3 median and r = min(max - m, m - min) / 2, a value weighs 1 within r of m and 0 beyond
    1.1 r. A noisy pixel of weight w becomes w * pixel + (1 - w) * the window's weighted mean.

    Parameters
    ----------
    {image}
    passes : int
        How often to detect and replace. A second pass catches clumps.
    {thresholds}
    {axes}
    {mask}

    {returns}

    References
    ----------
    Ouyang and Huang 2010, doi:10.3788/gzxb20103908.1372

    Examples
    --------
    >>> int(mf.fuzzy_median(np.pad([[99]], 3, constant_values=5)).max())
    5
    """
    process = partial(_fuzzy_median, passes, _check_thresholds(g1, g2, q1, q2))
    return run(Plan(process, _REACH * passes), image, axes, mask, of=fuzzy_median)


def _check_thresholds(g1: float, g2: float, q1: float, q2: float) -> Thresholds:
    for name, first, second in ("g", g1, g2), ("q", q1, q2):
        if first > second:
            raise ValueError(f"{name}1 must be at most {name}2, got {first:g} and {second:g}")
    return g1, g2, q1, q2


def _noise_mask(thresholds: Thresholds, frame: Frame) -> None:
    def mark_tile(tile: NDArray, out: NDArray) -> None:
        out[...] = detect(thresholds, tile[0])

    map_tiles(mark_tile, frame.image, frame.out, frame.radii(_REACH), 3, _tile_type(frame))


def _fuzzy_median(passes: int, thresholds: Thresholds, frame: Frame) -> None:
    def filter_tile(tile: NDArray, out: NDArray) -> None:
        replace_noisy(tile[0], detect(thresholds, tile[0]), out)

    source, spare = frame.image, np.empty_like(frame.out)
    for left in range(passes, 0, -1):
        target = frame.out if left % 2 else spare
        with share(1 / left):
            if not has_few_levels(source.dtype):
                with share(0.05):
                    median_volume(source, target, frame.radii(1))
            map_tiles(filter_tile, source, target, frame.radii(_REACH), 5, _tile_type(frame))
        source = target


def _tile_type(frame: Frame) -> DTypeLike:
    return frame.image.dtype if has_few_levels(frame.image.dtype) else np.float64
