"""Removal of Gibbs ringing: give each axis its share of the spectrum, and unring that share along it.

Kellner's unringing samples each pixel's surroundings where the ripple crosses zero. So it must know how many
samples were acquired, before k-space was filled with zeros, which the spectrum shows.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np
import scipy
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike, as_image
from ...engine.axes_and_masks import Axes, filter_axes
from ...engine.compile import finite_kernel, inlined
from ...engine.declare import OptionValues, declare
from ...engine.frames import Frame, Plan
from ...engine.image_kinds import MR_MAGNITUDES
from ...engine.layouts import Shape
from ...engine.monitor import Report, checkpoint, share
from ...engine.options import Number
from ...engine.runner import run
from ...engine.threads import parallel_map
from ...engine.value_ranges import UnitScale

SHIFTS = 16  # Tuned: for each acquired sample. More hardly lower the ripple.
WINDOW = 2  # Tuned: so many differences between neighbours, on one side, measure the oscillation.
_LINES = 32  # Budget: so many interpolated lines stay in the cache.
_FEWEST_SAMPLES = 2 * WINDOW + 2  # Derived: on a shorter line, the windows on both sides would overlap.
_NEARLY_ZERO = 1e-6  # Where all axes are at their cutoff, they get equal shares instead of 0 / 0.

# For finding the zero filling:
_MOST_ZERO_FILLING = 5  # Chosen: scanners seldom exceed 4.
_SHORTEST = 32  # Tuned: a shorter axis has too few frequencies to tell an edge of the spectrum from a dip.
_BAND = 0.1  # Tuned: the width of the bands that are compared, as a share of the frequency between them.
_NARROWEST_BAND = 2  # Tuned, in frequencies.
_HIGHEST_CUTOFF = 0.85  # Derived: of all frequencies, so that a band and more lie above it.
_LEAST_STEP_DB = 5  # Tuned: between adjacent bands. The spectrum of smooth anatomy falls more slowly.
_LEAST_DROP_DB = 10  # Tuned: to all higher frequencies. Partial Fourier alone gives 6 dB.
_MOST_FADED_DB = 11  # Tuned: below the strongest band. A spectrum that has faded by its cutoff hardly rings.
_INTERIOR_PIXELS = 7  # Tuned: the width over which the weight of bright interiors fades out.
_MOST_LINES = 256  # Budget.

ZeroFilling = Annotated[
    float | Sequence[float] | None, Number(1, _MOST_ZERO_FILLING, several=True, suggested=2)
]


def _check_options(options: OptionValues, shape: Shape) -> None:
    _factors(options["zero_filling"], options["axes"], shape)


@declare("Remove ringing", suits=MR_MAGNITUDES, check_together=_check_options)
def remove_ringing(
    image: ImageLike,
    *,
    zero_filling: ZeroFilling = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Remove the ripples beside sharp edges in an MR image (Gibbs ringing), by sub-voxel shifts.

    Use it before any cropping, resampling or motion correction. The wider ripples that partial Fourier
    adds are not removed.

    Parameters
    ----------
    {image}
    zero_filling : float or sequence of float, optional
        The image's size over the acquired matrix, for all axes or for each: 1 if the scanner did not
        interpolate, 2 if it doubled the size. By default it is found from the spectrum.
    axes : tuple of int, optional
        The axes that were Fourier encoded: by default the plane of the slices. Give all three for a 3-D
        acquisition.
    {mask}

    {returns}

    Notes
    -----
    Borders wrap around, as they do in MR. A `Monitor` receives the factor for each axis as ``zero_filled``.

    References
    ----------
    Kellner et al. 2016, doi:10.1002/mrm.26054 (sub-voxel shifts)

    Examples
    --------
    >>> line = np.fft.irfft(np.fft.rfft(np.repeat([0, 100, 0], [203, 400, 197]))[:32], 64) * 64 / 800
    >>> ringing = np.tile(line, (64, 1))
    >>> round(float(ringing.max())), round(float(mf.remove_ringing(ringing).max()))
    (107, 101)
    """
    image = as_image(image)
    factors = _factors(zero_filling, axes, image.shape)
    plan = Plan(partial(_unring, factors), reach=max(image.shape), clips_outliers=True)
    return run(plan, image, axes, mask)


def _factors(zero_filling: ZeroFilling, axes: Axes | None, shape: Shape) -> tuple[float, ...] | None:
    """The zero filling that was given, for each of the axes."""
    count = len(filter_axes(axes, shape))
    if zero_filling is None:
        return None
    if not isinstance(zero_filling, Sequence):
        return (zero_filling,) * count
    if len(zero_filling) != count:
        raise ValueError(
            f"zero_filling must be one number, or one for each of the {count} axes, got {zero_filling}"
        )
    return tuple(zero_filling)


def _unring(factors: Sequence[float] | None, frame: Frame) -> Report:
    image = frame.image
    if frame.outliers is not None:  # Even a clipped one would ring along its whole row and column.
        image = np.where(frame.outliers, scipy.ndimage.median_filter(image, (1, 3, 3)), image)
    scale = UnitScale(image)
    values = scale.of(image)
    axes = range(3 - frame.ndim, 3)
    if factors is None:
        acquired = {axis: _acquired_samples(values, axis) for axis in axes}
    else:
        acquired = {
            axis: round(image.shape[axis] / factor) for axis, factor in zip(axes, factors, strict=True)
        }
    long_enough = {axis: count for axis, count in acquired.items() if count >= _FEWEST_SAMPLES}
    if long_enough:
        values = _unring_axes(values, long_enough)
    scale.store(values, frame.out)
    if scale.low >= 0:  # A magnitude image stays free of negative values.
        np.maximum(frame.out, 0, out=frame.out)
    return {"zero_filled": tuple(image.shape[axis] / max(acquired[axis], 1) for axis in axes)}


def _acquired_samples(image: NDArray, axis: int) -> int:
    """The length that a non-negative image had along `axis` before zero filling."""
    length = image.shape[axis]
    if length < _SHORTEST:
        return length
    lines = np.moveaxis(image, axis, -1).reshape(-1, length)
    line_step = math.ceil(len(lines) / _MOST_LINES) | 1  # An odd step does not follow the columns.
    lines = lines[::line_step]
    slopes = lines - np.roll(lines, 1, axis=1)  # An edge then has a flat spectrum.
    # Taking the magnitude spreads power past the cutoff, but only from where the signal is near zero. So
    # bright interiors show the depth of the drop, and whole lines its exact place.
    interior = scipy.ndimage.minimum_filter1d(lines, 3, mode="wrap")
    interior = scipy.ndimage.uniform_filter1d(interior, _INTERIOR_PIXELS, mode="wrap") ** 2

    cutoffs = np.arange(math.ceil(length / 2 / _MOST_ZERO_FILLING), int(length / 2 * _HIGHEST_CUTOFF))
    below, above, drops = _levels(slopes, cutoffs)
    _, _, drops_in_interior = _levels(slopes * interior, cutoffs)
    is_steep = below >= above * 10 ** (_LEAST_STEP_DB / 10)
    is_cutoff = (drops | drops_in_interior) & is_steep
    if not is_cutoff.any():
        return length
    step = np.sqrt(below) - np.sqrt(above)
    return 2 * int(cutoffs[np.argmax(step * is_cutoff)])


def _levels(lines: NDArray, cutoffs: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The power in the bands below and above each cutoff, and whether it drops there for good."""
    power = np.mean(np.abs(scipy.fft.rfft(lines)) ** 2, axis=0, dtype=np.float64)
    total = np.append(0, np.cumsum(power))

    def mean_power(start: NDArray, stop: NDArray | int) -> NDArray:
        return (total[stop] - total[start]) / (stop - start)

    band = np.maximum(np.rint(_BAND * cutoffs), _NARROWEST_BAND).astype(int)
    below = mean_power(cutoffs - band, cutoffs)
    above = mean_power(cutoffs + 1, cutoffs + 1 + band)
    beyond = mean_power(cutoffs + 1 + band, len(total) - 1)
    is_strong = below * 10 ** (_MOST_FADED_DB / 10) > below.max()
    stays_low = below > beyond * 10 ** (_LEAST_DROP_DB / 10)
    return below, above, is_strong & stays_low


def _unring_axes(values: NDArray, acquired: dict[int, int]) -> NDArray:
    """Kellner's weighting filters, for any number of axes: each gets the frequencies near its own cutoff."""
    axes = list(acquired)
    lengths = [values.shape[axis] for axis in axes]
    spectrum = scipy.fft.rfftn(values, axes=axes)
    nearness = {}
    for axis, length in zip(axes, lengths, strict=True):
        cycles = scipy.fft.fftfreq(length, 1 / length)[: spectrum.shape[axis]]
        weights = 1 / (1 + np.cos(2 * np.pi * cycles / acquired[axis]) + _NEARLY_ZERO)
        along_axis = [1, 1, 1]
        along_axis[axis] = spectrum.shape[axis]
        nearness[axis] = weights.astype(np.float32).reshape(along_axis)
    spectrum /= sum(nearness.values())
    result = np.zeros_like(values)
    for done, axis in enumerate(axes):
        checkpoint()
        part = scipy.fft.irfftn(spectrum * nearness[axis], lengths, axes)
        with share(1 / (len(axes) - done)):
            result += unring_axis(part, axis, acquired[axis])
    return result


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
        points = np.empty(shape, np.int32)
        _choose_shifts(fine, np.empty_like(fine), np.empty_like(fine[0]), points)
        result = np.empty(shape, np.float32)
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
