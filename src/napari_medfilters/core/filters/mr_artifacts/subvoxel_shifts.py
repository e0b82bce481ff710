"""Kellner's unringing along one axis: sample each pixel's surroundings where the ripple crosses zero."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...engine.compile import finite_kernel
from ...engine.threads import parallel_map

SHIFTS = 16  # Tuned: for each acquired sample. Twice as many leave a tenth less ripple.
WINDOW = 3  # Tuned: so many differences between neighbours, on one side, measure the oscillation.
_LINES = 32  # Budget: so many interpolated lines stay in the cache.


def unring_axis(image: NDArray, axis: int, acquired: int) -> NDArray:
    """Unring a float32 image that had `acquired` samples along `axis`. Lines wrap, as they do in MR."""
    moved = np.moveaxis(image, axis, 0)
    length = len(moved)
    lines = moved.reshape(length, -1)
    out = np.empty(lines.shape, np.float32)

    def unring_lines(start: int) -> None:
        spectrum = fft.rfft(lines[:, start : start + _LINES], axis=0, norm="forward")
        if length % 2 == 0:
            spectrum[-1] /= 2  # The Nyquist term stands for both signs of its frequency.
        fine = np.ascontiguousarray(fft.irfft(spectrum, SHIFTS * acquired, axis=0, norm="forward"))
        result, least = np.empty((2, length, fine.shape[1]), np.float32)
        _resample(fine, np.empty_like(fine), least, result)
        out[:, start : start + _LINES] = result

    parallel_map(unring_lines, range(0, lines.shape[1], _LINES))
    return np.moveaxis(out.reshape(moved.shape), 0, axis)


@finite_kernel
def _resample(fine: NDArray, variation: NDArray, least: NDArray, out: NDArray) -> None:
    """Each column of `fine` is a line with SHIFTS points for each acquired sample."""
    count, lines = fine.shape
    for point in range(count):  # The total variation of the samples that follow each point.
        total = variation[point]
        total[:] = 0
        for sample in range(WINDOW):
            near, far = fine[(point + sample * SHIFTS) % count], fine[(point + (sample + 1) * SHIFTS) % count]
            for x in range(lines):
                total[x] += abs(far[x] - near[x])
    for pixel in range(len(out)):
        place = pixel * count / len(out)
        best, result = least[pixel], out[pixel]
        best[:] = np.inf
        for trial in range(SHIFTS + 1):  # The smallest shifts first, so that they win ties.
            point = round(place) + ((trial + 1) // 2 if trial % 2 else -(trial // 2))
            before, after = variation[(point - WINDOW * SHIFTS) % count], variation[point % count]
            # Back to the pixel's own place, between the two shifted samples around it.
            near, far = fine[point % count], fine[(point + (SHIFTS if point < place else -SHIFTS)) % count]
            weight = np.float32(abs(point - place) / SHIFTS)
            for x in range(lines):
                oscillation, value = min(before[x], after[x]), near[x] + weight * (far[x] - near[x])
                result[x] = value if oscillation < best[x] else result[x]
                best[x] = min(oscillation, best[x])
