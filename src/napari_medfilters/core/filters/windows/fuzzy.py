"""The fuzzy weighted median of Ouyang and Huang."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import finite_kernel, inlined
from ...engine.declare import declare
from ...engine.dtypes import store
from ...engine.frames import Frame, Image, Plan
from ...engine.geometry import Axes
from ...engine.monitor import share
from ...engine.options import Number
from ...engine.runner import run
from ...engine.tiles import map_tiles
from .median import median_volume

_REACH = 2  # A 3x3 window of values that each come from a 3x3 window.
_JUST_OVER_ONE = float(np.nextafter(1, 2))

Thresholds = tuple[float, float, float, float]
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
    image: Image,
    *,
    g1: Multiple = 0.25,
    g2: Multiple = 0.75,
    q1: Multiple = 2.0,
    q2: Multiple = 2.4,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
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
    image: Image,
    passes: Annotated[int, Number(1, 50, whole=True)] = 2,
    *,
    g1: Multiple = 0.25,
    g2: Multiple = 0.75,
    q1: Multiple = 2.0,
    q2: Multiple = 2.4,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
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
    map_tiles(partial(_detect, thresholds), frame.image, frame.out, frame.radii(_REACH), 3, np.float64)


def _fuzzy_median(passes: int, thresholds: Thresholds, frame: Frame) -> None:
    def filter_tile(tile: NDArray, out: NDArray) -> None:
        noisy, values = np.empty(out.shape, np.uint8), out.astype(np.float64)
        _detect(thresholds, tile, noisy)
        _replace(tile[0], noisy, values)
        store(values, out)

    source, spare = frame.image, np.empty_like(frame.out)
    for left in range(passes, 0, -1):
        target = frame.out if left % 2 else spare
        with share(1 / left):
            with share(0.05):
                median_volume(source, target, frame.radii(1))
            map_tiles(filter_tile, source, target, frame.radii(_REACH), 5, np.float64)
        source = target


@inlined
def _votes(c: float, a: float, b: float, small: float, large: float) -> tuple[float, float]:
    """One direction's votes for noise and for clean, without a branch."""
    c, lesser, greater = abs(c), min(abs(a), abs(b)), max(abs(a), abs(b))
    sides_small, sides_large = greater <= small, lesser >= large
    sides_differ = (lesser <= small) & (greater >= large)
    noise = ((c <= small) & sides_large) | ((c >= large) & (sides_small | sides_differ))
    clean = ((c <= small) & sides_small) | ((c >= large) & sides_large)
    return 1.0 if noise else 0.0, 1.0 if clean else 0.0


def _detect(thresholds: Thresholds, tile: NDArray, noisy: NDArray) -> None:
    _vote(thresholds, tile[0], np.empty((tile.shape[1] - 2, tile.shape[2] - 2)), noisy)


@finite_kernel
def _vote(thresholds: Thresholds, f: NDArray, activity: NDArray, noisy: NDArray) -> None:
    g1, g2, q1, q2 = thresholds
    for y in range(len(activity)):
        for x in range(activity.shape[1]):
            total = 0.0
            for dy in range(3):
                for dx in range(3):
                    total += abs(f[y + dy, x + dx] - f[y + 1, x + 1])
            activity[y, x] = total / 8
    for y in range(len(noisy)):
        up, row, down = f[y + 1, 1:], f[y + 2, 1:], f[y + 3, 1:]
        for x in range(noisy.shape[1]):
            total, p = 0.0, np.inf
            for dy in range(3):
                for dx in range(3):
                    total += activity[y + dy, x + dx]
                    p = min(p, activity[y + dy, x + dx])
            d, clean_below, suspect_above = abs(activity[y + 1, x + 1] - total / 9), g1 * p, g2 * p
            xi = (d - clean_below) / (suspect_above - clean_below)
            xi = 0.0 if d <= clean_below else 1.0 if d >= suspect_above else xi
            n, w, c, e, s = up[x + 1], row[x], row[x + 1], row[x + 2], down[x + 1]
            small = q1 * p
            large = max(q2 * p, small * _JUST_OVER_ONE + 1e-300)  # What is small is never large.
            east = _votes(e - c, up[x + 2] - n, down[x + 2] - s, small, large)
            west = _votes(w - c, up[x] - n, down[x] - s, small, large)
            south = _votes(s - c, down[x] - w, down[x + 2] - e, small, large)
            north = _votes(n - c, up[x] - w, up[x + 2] - e, small, large)
            for_noise = xi * (east[0] + west[0] + south[0] + north[0])
            for_clean = (1 - xi) * (east[1] + west[1] + south[1] + north[1])
            noisy[y, x] = (for_noise > for_clean) | ((for_noise == for_clean) & (xi > 0))


@inlined
def _weight(distance: float, r: float, slope: float) -> float:
    return 1.0 if distance <= r else max(0.0, (1.1 * r - distance) * slope)


@finite_kernel
def _replace(f: NDArray, noisy: NDArray, values: NDArray) -> None:
    """`values` holds the medians on entry. Every pixel is computed: vectors beat skipping clean ones."""
    for y in range(len(values)):
        for x in range(values.shape[1]):
            median = low = high = values[y, x]
            for dy in range(1, 4):
                for dx in range(1, 4):
                    low, high = min(low, f[y + dy, x + dx]), max(high, f[y + dy, x + dx])
            r = min(high - median, median - low) / 2
            slope = 1 / (0.1 * r) if r > 0 else 0.0
            weights = total = 0.0
            for dy in range(1, 4):
                for dx in range(1, 4):
                    offset = f[y + dy, x + dx] - median
                    weight = _weight(abs(offset), r, slope)
                    weights += weight
                    total += weight * offset
            centre = f[y + 2, x + 2]
            own = _weight(abs(centre - median), r, slope)
            replaced = own * centre + (1 - own) * (median + total / weights)
            values[y, x] = replaced if noisy[y, x] else centre
