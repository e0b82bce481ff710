"""Kellner's unringing along one axis: sample each pixel's surroundings where the ripple crosses zero."""

import numpy as np
import scipy
from numpy.typing import NDArray

from ...engine.compile import finite_kernel, inlined
from ...engine.threads import parallel_map

SHIFTS = 16  # Tuned: for each acquired sample. More hardly lower the ripple.
WINDOW = 2  # Tuned: so many differences between neighbours, on one side, measure the oscillation.
_LINES = 32  # Budget: so many interpolated lines stay in the cache.


def unring_axis(image: NDArray, axis: int, acquired: int) -> NDArray:
    """Unring a float32 image that had `acquired` samples along `axis`. Lines wrap, as they do in MR."""
    moved = np.moveaxis(image, axis, 0)
    length = len(moved)
    lines = moved.reshape(length, -1)
    out = np.empty(lines.shape, np.float32)

    def unring_lines(start: int) -> None:
        spectrum = scipy.fft.rfft(lines[:, start : start + _LINES], axis=0, norm="forward")
        if length % 2 == 0:
            spectrum[-1] /= 2  # The Nyquist term stands for both signs of its frequency.
        fine = np.ascontiguousarray(scipy.fft.irfft(spectrum, SHIFTS * acquired, axis=0, norm="forward"))
        shape = length, fine.shape[1]
        points, result = np.empty(shape, np.int32), np.empty(shape, np.float32)
        _choose_shifts(fine, np.empty_like(fine), np.empty_like(fine[0]), points)
        _interpolate(fine, points, result)
        out[:, start : start + _LINES] = result

    parallel_map(unring_lines, range(0, lines.shape[1], _LINES))
    return np.moveaxis(out.reshape(moved.shape), 0, axis)


@finite_kernel
def _choose_shifts(fine: NDArray, variation: NDArray, least: NDArray, points: NDArray) -> None:
    """For each pixel, the point within half a sample whose neighbours on one side oscillate least.

    Each column of `fine` is a line with SHIFTS points for each acquired sample.
    """
    count, lines = fine.shape
    for point in range(count):  # The total variation of the samples that follow each point.
        total = variation[point]
        total[:] = 0
        for sample in range(WINDOW):
            near, far = fine[(point + sample * SHIFTS) % count], fine[(point + (sample + 1) * SHIFTS) % count]
            for x in range(lines):
                total[x] += abs(far[x] - near[x])
    for pixel in range(len(points)):
        nearest, best = round(pixel * count / len(points)), points[pixel]
        least[:] = np.inf
        for trial in range(SHIFTS + 1):  # The smallest shifts first, so that they win ties.
            point = nearest + ((trial + 1) // 2 if trial % 2 else -(trial // 2))
            before, after = variation[(point - WINDOW * SHIFTS) % count], variation[point % count]
            for x in range(lines):
                oscillation = min(before[x], after[x])
                best[x] = np.int32(point) if oscillation < least[x] else best[x]
                least[x] = min(oscillation, least[x])


@finite_kernel
def _interpolate(fine: NDArray, points: NDArray, out: NDArray) -> None:
    """Go back from the shifted samples to each pixel's own place.

    A monotone cubic (Fritsch and Butland 1984) cannot ring, and keeps edges steeper than Kellner's line.
    """
    for pixel in range(len(out)):
        place = pixel * len(fine) / len(out)
        for x in range(out.shape[1]):
            point = points[pixel, x]
            step, t = SHIFTS if point < place else -SHIFTS, abs(point - place) / SHIFTS
            near, far = _wrapped(fine, point, x), _wrapped(fine, point + step, x)
            rise = far - near
            first = _slope(near - _wrapped(fine, point - step, x), rise)
            second = _slope(rise, _wrapped(fine, point + 2 * step, x) - far)
            out[pixel, x] = near + t * (rise + (1 - t) * ((1 - t) * (first - rise) - t * (second - rise)))


@inlined
def _wrapped(fine: NDArray, point: int, x: int) -> float:
    return fine[point + len(fine) * ((point < 0) - (point >= len(fine))), x]


@inlined
def _slope(before: float, after: float) -> float:
    """The harmonic mean, or 0 at a peak or trough."""
    return 2 * max(before * after, 0) / (before + after if before + after else 1)
