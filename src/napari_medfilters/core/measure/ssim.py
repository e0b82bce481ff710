"""The structural similarity index."""

import itertools

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import ImageLike
from ..engine.axes_and_masks import Axes, along_zyx, check_axes
from ..engine.compile import summing_kernel
from ..engine.dtypes import kernel_dtype
from ..engine.layouts import spatial_axes
from ..engine.threads import parallel_map
from ..engine.tiles import read_only
from .metrics import check_data_range, check_pair, scored_pixels

_RADIUS = 5
_TAPS = 2 * _RADIUS + 1
_WEIGHTS = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / 1.5) ** 2)
_WEIGHTS /= _WEIGHTS.sum()
_BAND_ROWS = 128


def ssim(
    reference: ImageLike,
    image: ImageLike,
    *,
    data_range: float | None = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> float:
    """Mean structural similarity, with a Gaussian window of sigma 1.5. Identical images score 1.

    It equals scikit-image's with ``gaussian_weights=True, use_sample_covariance=False``.

    Parameters
    ----------
    reference, image : array
        At least 11 pixels along each of `axes`. Windows that hold a NaN are left out.
    data_range : float, optional
        By default 255 for a uint8 reference, else its maximum minus its minimum.
    axes : tuple of int, optional
        What the window spans. By default all three axes of a volume that is thick enough, or else
        the plane of the slices.
    mask : array of bool, optional
        The window centres to average over. A CT's padding is left out.

    References
    ----------
    Wang, Bovik, Sheikh and Simoncelli 2004, doi:10.1109/TIP.2003.819861

    Examples
    --------
    >>> round(mf.ssim(image, image), 9)
    1.0
    """
    reference, image = check_pair(reference, image)
    if axes is None:
        axes = _default_axes(image.shape)
    axes = check_axes(axes, image.ndim)
    if any(image.shape[axis] < _TAPS for axis in axes):
        raise ValueError(
            f"SSIM needs at least {_TAPS} pixels along each of axes {axes}, got shape {image.shape}"
        )
    identical = data_range is None and np.array_equal(reference, image)
    span = check_data_range(data_range, reference, identical)

    dtype = kernel_dtype(np.promote_types(reference.dtype, image.dtype))
    first = _as_volumes(reference, axes, dtype)
    second = _as_volumes(image, axes, dtype)
    inside = scored_pixels(reference, mask)
    if inside is not None:
        inside = _as_volumes(inside, axes, np.dtype(bool))
    plane_weights = _WEIGHTS if len(axes) == 3 else np.ones(1)
    return _mean_score(first, second, inside, plane_weights=plane_weights, span=span)


def _default_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) == 3 and min(shape) >= _TAPS:
        return 0, 1, 2
    return spatial_axes(shape)[-2:]


def _as_volumes(array: NDArray, axes: Axes, dtype: np.dtype) -> NDArray:
    """A stack of contiguous volumes that span `axes`. A slice becomes a volume of one plane."""
    moved = np.ascontiguousarray(np.moveaxis(array, axes, range(-len(axes), 0)), dtype)
    volume_shape = along_zyx(moved.shape[-len(axes) :], 1)
    return read_only(moved.reshape(-1, *volume_shape))


def _mean_score(
    first: NDArray, second: NDArray, inside: NDArray | None, plane_weights: NDArray, span: float
) -> float:
    """The mean over all finite windows of two stacks of volumes whose centres are `inside`."""
    count, depth, height, width = first.shape
    window_planes = depth - len(plane_weights) + 1
    window_rows = height - _TAPS + 1
    window_columns = width - _TAPS + 1

    def score_band(at: tuple[int, int, int]) -> tuple[float, int]:
        volume, z, y = at
        scores = np.empty((min(_BAND_ROWS, window_rows - y), window_columns))
        scratch = np.empty((4, _TAPS, width)), np.empty((5, width)), np.empty(_TAPS)
        _similarity(first[volume, z:], second[volume, z:], y, plane_weights, span, scratch, scores)
        if inside is not None:
            centres = inside[volume, z + len(plane_weights) // 2, y + _RADIUS :, _RADIUS:-_RADIUS]
            scores = scores[centres[: len(scores)]]
        total = scores.sum()
        if not np.isfinite(total):
            scores = scores[np.isfinite(scores)]
            total = scores.sum()
        return total, scores.size

    bands = list(itertools.product(range(count), range(window_planes), range(0, window_rows, _BAND_ROWS)))
    total, windows = np.reshape(parallel_map(score_band, bands), (-1, 2)).sum(axis=0)
    if not windows:
        raise ValueError("there is no window to compare: the mask is empty, or every window holds a NaN")
    return float(total / windows)


@summing_kernel
def _similarity(
    first: NDArray,
    second: NDArray,
    top: int,
    plane_weights: NDArray,
    span: float,
    scratch: tuple[NDArray, ...],
    scores: NDArray,
) -> None:
    """Smooths four moments, not five: the two variances only ever appear as their sum."""
    width = first.shape[2]
    ring, means, rolled = scratch  # The ring has the last 11 rows of each moment; nothing leaves the cache.
    columns = means[4]
    c1, c2 = (0.01 * span) ** 2, (0.03 * span) ** 2
    for y in range(len(scores) + _TAPS - 1):
        slot = y % _TAPS
        sum_a, sum_b, squares, products = ring[0, slot], ring[1, slot], ring[2, slot], ring[3, slot]
        for z in range(len(plane_weights)):
            row_a, row_b, weight = first[z, top + y], second[z, top + y], plane_weights[z]
            for x in range(width):
                a, b = np.float64(row_a[x]), np.float64(row_b[x])
                sum_a[x] = weight * a + (sum_a[x] if z else 0.0)
                sum_b[x] = weight * b + (sum_b[x] if z else 0.0)
                squares[x] = weight * (a * a + b * b) + (squares[x] if z else 0.0)
                products[x] = weight * a * b + (products[x] if z else 0.0)
        if y < _TAPS - 1:
            continue
        for tap in range(_TAPS):
            rolled[(y + 1 + tap) % _TAPS] = _WEIGHTS[tap]
        for moment in range(4):
            for x in range(width):
                total = 0.0
                for tap in range(_TAPS):
                    total += rolled[tap] * ring[moment, tap, x]
                columns[x] = total
            for x in range(scores.shape[1]):
                total = 0.0
                for tap in range(_TAPS):
                    total += _WEIGHTS[tap] * columns[x + tap]
                means[moment, x] = total
        row = scores[y - _TAPS + 1]
        for x in range(len(row)):
            product, energy = means[0, x] * means[1, x], means[0, x] ** 2 + means[1, x] ** 2
            numerator = (2 * product + c1) * (2 * (means[3, x] - product) + c2)
            row[x] = numerator / ((energy + c1) * (means[2, x] - energy + c2))
