"""The task transfer function of a round insert."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize, special

from ..engine.arrays import Image, ImageLike
from ..engine.axes_and_masks import Spacing
from ..engine.options import Number, is_sequence
from .tissue import as_stack, pixel_size, slices_of

_RADIUS = Number(3, unit="px")
_BIN = 0.125  # Pixels of distance from the centre.
_SAMPLES = 4096  # Of the transform, which is padded so that f50 needs little interpolation.
_NARROWEST_WINDOW = 4  # Pixels to each side of the edge.
_WINDOW_WIDTHS = 6  # The same, in standard deviations of the edge's blur.
_LEAST_CONTRAST = 15  # Times the noise of the mean of one pixel's ring.
# Of the radius: between these distances from the edge, the step has its final height.
_PLATEAU_START = 0.5
_PLATEAU_END = 0.8
_SETTLED = 0.01  # Of that height.
_RING_ERRORS = 6  # Tuned: neighbours share their noise, so a ring's median varies more than its count says.
_TAIL = 1.5  # Tuned: an overshoot goes on this much further than it can be told from noise.
_MAD_TO_SIGMA = 1.48  # From the median absolute deviation of Gaussian noise to its standard deviation.
_SECTORS = 16
_MOST_UNEVEN = 0.15  # Of the contrast: how far a sector may differ from the others, beyond its noise.


@dataclass(frozen=True, eq=False)
class EdgeResponse:
    """What `edge_response` found. Without a spacing, read pixels for mm.

    Attributes
    ----------
    frequency : array
        In 1/mm, from 0 to twice the Nyquist frequency: a round edge is sampled finer than the pixels.
    transfer : array
        The share of each frequency that the edge holds; 1 at frequency 0.
    f50, f10 : float
        Where `transfer` first falls to 0.5 and to 0.1. NaN if it does not.
    center : (float, float)
        The insert's refined row and column.
    """

    frequency: NDArray
    transfer: NDArray
    f50: float
    f10: float
    center: tuple[float, float]


@dataclass(frozen=True)
class _Disk:
    """A blurred disk on a sloping background. Lengths are in pixels of the finer axis."""

    y: float
    x: float
    radius: float
    blur: float
    contrast: float = 0.0
    slope_y: float = 0.0
    slope_x: float = 0.0

    def distance_to_edge(self, y: NDArray, x: NDArray) -> NDArray:
        """It is negative inside."""
        return np.hypot(y - self.y, x - self.x) - self.radius


def edge_response(
    image: ImageLike, center: Sequence[float], radius: float, *, spacing: Spacing = None
) -> EdgeResponse:
    """The task transfer function of a round insert: how sharp an edge of that contrast is.

    The centre and radius need only be roughly right. An insert that is too small or too faint, or whose
    surroundings are not uniform, is refused.

    Parameters
    ----------
    image : array
        A slice, or a stack of them along the first axes, which are averaged.
    center : (float, float)
        The insert's row and column, in pixels.
    radius : float
        In pixels, at least 3. If pixels are not square, in those of the finer axis.
    spacing : sequence of float, optional
        Pixel size in mm along the image's last axes.

    References
    ----------
    Samei et al. 2019, doi:10.1002/mp.13763 (AAPM TG-233)
    Richard et al. 2012, doi:10.1118/1.4725171 (the circular edge method)

    Examples
    --------
    >>> insert = 100.0 * (np.hypot(*np.ogrid[-40:41, -40:41]) < 20)
    >>> blurred = mf.gaussian_filter(insert, 2)
    >>> round(mf.edge_response(blurred, (42, 39), 19, spacing=(0.5, 0.5)).f50, 2)
    0.19
    """
    image = as_stack(image)
    size = np.array(pixel_size(spacing))
    radius = _RADIUS.check("radius", radius)
    stretch = size / size.min()
    start = _checked_center(center, radius / stretch, image.shape[-2:]) * stretch
    y, x, values = _pixels_around(image, start, reach=3 * radius, stretch=stretch)
    disk = _find_insert(start, radius, y, x, values)

    level = values - disk.slope_y * y - disk.slope_x * x
    distance = disk.distance_to_edge(y, x)
    # The taper is flat over the window's middle half, which must hold all of an overshoot.
    window = max(_window(disk), 2 * _settling_distance(distance, level, disk.radius))
    frequency, transfer = _transfer(distance, level, window=min(window, disk.radius), checked=_window(disk))
    frequency /= size.min()
    return EdgeResponse(
        frequency=frequency,
        transfer=transfer,
        f50=_first_crossing(frequency, transfer, 0.5),
        f10=_first_crossing(frequency, transfer, 0.1),
        center=(float(disk.y / stretch[0]), float(disk.x / stretch[1])),
    )


def _checked_center(center: Sequence[float], radii: NDArray, shape: tuple[int, ...]) -> NDArray:
    if not is_sequence(center) or len(center) != 2:
        raise TypeError(f"center must be a pair (row, column), got {center!r}")
    point = np.array([Number(-math.inf).check("each part of center", part) for part in center])
    if (point - radii < 0).any() or (point + radii > np.subtract(shape, 1)).any():
        raise ValueError(f"the insert must lie wholly inside the image of {shape[0]}x{shape[1]} pixels")
    return point


def _pixels_around(
    image: Image, center: NDArray, reach: float, stretch: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The places and values of the finite pixels in a box, averaged over the slices."""
    top, left = np.maximum((center - reach) / stretch, 0).astype(int)
    bottom, right = ((center + reach) / stretch).astype(int) + 1
    box = image[..., top:bottom, left:right]
    sums = np.zeros(box.shape[-2:])
    counts = np.zeros(box.shape[-2:])
    for plane, known in slices_of(box):
        sums += np.where(known, plane, 0)
        counts += known
    rows, columns = np.nonzero(counts)
    means = sums[rows, columns] / counts[rows, columns]
    return (rows + top) * stretch[0], (columns + left) * stretch[1], means


def _find_insert(center: NDArray, radius: float, y: NDArray, x: NDArray, values: NDArray) -> _Disk:
    """Fit a disk three times: to a wide ring around the given circle, and then to its own edge."""
    disk = _Disk(center[0], center[1], radius, blur=radius / 4)
    reach = 0.7 * radius
    for _ in range(3):
        near = abs(disk.distance_to_edge(y, x)) <= reach
        disk, residual = _fitted(disk, y[near], x[near], values[near])
        if math.dist((disk.y, disk.x), center) > radius or not 0.5 < disk.radius / radius < 2:
            raise ValueError("there is no round insert of about that radius near that centre")
        reach = _window(disk)
    _check_insert(disk, y[near], x[near], residual)
    return disk


def _window(disk: _Disk) -> float:
    """The half-width of the edge profile. More would add noise, and less would cut off its tails."""
    return min(disk.radius, max(_NARROWEST_WINDOW, _WINDOW_WIDTHS * disk.blur))


def _settling_distance(distance: NDArray, values: NDArray, radius: float) -> float:
    """How far from the edge the step across it still differs from its final height, as after sharpening.

    Each ring counts by its median, so that a neighbouring insert does not.
    """
    middles = np.arange(int(_PLATEAU_END * radius)) + 0.5
    inner_rings = [values[abs(distance + middle) <= 0.5] for middle in middles]
    outer_rings = [values[abs(distance - middle) <= 0.5] for middle in middles]
    if len(middles) < 3 or any(len(ring) == 0 for ring in inner_rings + outer_rings):
        return 0.0
    pairs = list(zip(inner_rings, outer_rings, strict=True))
    steps = np.array([np.median(inner) - np.median(outer) for inner, outer in pairs])
    deviations = np.concatenate([abs(ring - np.median(ring)) for ring in inner_rings])
    noise = _MAD_TO_SIGMA * np.median(deviations)
    errors = noise * np.sqrt([1 / len(inner) + 1 / len(outer) for inner, outer in pairs])

    plateau = int(_PLATEAU_START * radius)
    height = np.median(steps[plateau:])
    tolerance = np.maximum(_SETTLED * abs(height), _RING_ERRORS * errors)
    is_unsettled = abs(steps - height) > tolerance
    unsettled = np.flatnonzero(is_unsettled[:plateau])
    if not len(unsettled):
        return 0.0
    return _TAIL * (unsettled[-1] + 1.0)


def _fitted(start: _Disk, y: NDArray, x: NDArray, values: NDArray) -> tuple[_Disk, NDArray]:
    """The disk that fits best by least squares, and the residual."""
    if len(values) < 4 * start.radius or np.ptp(values) == 0:
        raise ValueError("there is no insert there: the image is blank or NaN around that circle")
    scale = np.ptp(values)
    values = (values - values.mean()) / scale

    def solve(geometry: NDArray) -> tuple[NDArray, NDArray]:
        """The best contrast, slopes and level for a centre, radius and blur; and the residual."""
        disk = _Disk(*geometry)
        inside = special.ndtr(-disk.distance_to_edge(y, x) / disk.blur)
        terms = np.stack([inside, y - start.y, x - start.x, np.ones_like(x)], axis=1)
        weights = np.linalg.lstsq(terms, values)[0]
        return weights, values - terms @ weights

    guess = np.array([start.y, start.x, start.radius, start.blur])
    bounds = [-np.inf, -np.inf, 1, 0.2], np.inf  # A sharper edge would give the fit no slope to follow.
    fit = optimize.least_squares(lambda geometry: solve(geometry)[1], guess, bounds=bounds, max_nfev=50)
    weights, residual = solve(fit.x)
    centre_y, centre_x, radius, blur = fit.x
    contrast, slope_y, slope_x, _level = scale * weights
    disk = _Disk(centre_y, centre_x, radius, blur, contrast=contrast, slope_y=slope_y, slope_x=slope_x)
    return disk, scale * residual


def _check_insert(disk: _Disk, y: NDArray, x: NDArray, residual: NDArray) -> None:
    noise = _MAD_TO_SIGMA * np.median(abs(residual))
    contrast = abs(disk.contrast)
    if contrast * math.sqrt(2 * math.pi * disk.radius) < _LEAST_CONTRAST * noise:
        raise ValueError(
            f"the insert is too faint for its noise: a contrast of {contrast:.3g} against {noise:.3g}. "
            "Average more slices, or take a stronger insert"
        )
    if disk.radius < 3 * disk.blur:
        raise ValueError("the insert is too small for so blurred an edge: it never reaches its own level")
    if _unevenness(disk, y, x, residual) > _MOST_UNEVEN * contrast:
        raise ValueError("the insert is not round, or it or its surroundings are not uniform")


def _unevenness(disk: _Disk, y: NDArray, x: NDArray, residual: NDArray) -> float:
    """The largest mean residual, beyond its noise, of a sector's inside, edge or outside."""
    sector = (np.arctan2(y - disk.y, x - disk.x) / (2 * np.pi) * _SECTORS % _SECTORS).astype(int)
    rim = max(1.0, disk.blur)
    zone = np.digitize(disk.distance_to_edge(y, x), (-rim, rim))
    cell = 3 * sector + zone
    counts = np.maximum(np.bincount(cell), 1)
    means = np.bincount(cell, residual) / counts
    noise = _MAD_TO_SIGMA * np.median(abs(residual - means[cell]))
    for each in range(3):  # What all sectors share is the edge's own shape, such as an overshoot.
        means[each::3] -= np.median(means[each::3])
    # Neighbours share their noise, so a cell's mean varies several times as much as its count says.
    return float(np.max(abs(means) - 12 * noise / np.sqrt(counts)))


def _transfer(distance: NDArray, values: NDArray, window: float, checked: float) -> tuple[NDArray, NDArray]:
    """The Fourier transform of the line spread function, over cycles per pixel, from distances to the edge.

    Beyond the distance that was `checked` to be uniform, a neighbour may intrude, so medians are taken.
    """
    near = abs(distance) <= window + 1
    distance = distance[near]
    values = values[near]
    _, bins = np.unique(np.rint(distance / _BIN), return_inverse=True)
    counts = np.bincount(bins)
    places = np.bincount(bins, distance) / counts
    means = np.bincount(bins, values) / counts
    medians = ndimage.median(values, bins, np.arange(len(places)))
    levels = np.where(abs(places) > checked + 1, medians, means)

    steps = int(window / _BIN)
    profile = np.interp(np.arange(-steps, steps + 1) * _BIN, places, levels)
    away = abs(np.arange(-steps, steps) + 0.5) / steps
    taper = np.sin(np.pi * np.minimum(1 - away, 0.5)) ** 2  # Flat over the middle half.
    line_spread = np.diff(profile) * taper

    count = max(_SAMPLES, 2 * steps)
    spectrum = abs(fft.rfft(line_spread, count))
    frequency = fft.rfftfreq(count, _BIN)
    shown = frequency <= 1
    own_blur = np.sinc(frequency[shown] * _BIN) ** 2  # Binning and differencing each blur by one bin.
    return frequency[shown], spectrum[shown] / spectrum[0] / own_blur


def _first_crossing(frequency: NDArray, transfer: NDArray, share: float) -> float:
    below = np.flatnonzero(transfer <= share)
    if not len(below):
        return math.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(share, transfer[pair], frequency[pair]))
