"""The bias field of one slice or volume: sample it, find the tissue, fit a spline, and evaluate that."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ...engine.axes_and_masks import bounding_box
from ...engine.frames import Frame
from ...engine.monitor import Report, share
from ...engine.tiles import map_bands
from .field_fit import along_axes, fit_log_field, noise_of, spline_basis

_MOST_SAMPLES = 60_000  # Budget.
_MOST_LOG_GAIN = 3.0  # Chosen: 20 times, beyond any coil. A fit to a few samples of noise can run away.
_LITTLE_NOISE = 0.025  # Tuned: up to this, as `noise_of` measures it, wider blocks are not tried.
_NOISE_DROP = 0.6  # Tuned: they lower that measure so much only where it comes from noise, not anatomy.
# Tuned, in knot distances:
_BLOCK = 0.045  # A sample is the mean of a block this wide: 2 mm of a head. Wider ones mix tissues.
_SURROUNDINGS = 0.45  # The standard deviation of the Gaussian that gives the local brightness.
# Tuned, for what counts as tissue:
_OF_LOCAL_BRIGHTNESS = 0.6
_AIR_PERCENTILE = 10
_BRIGHT_PERCENTILE = 99
_TIMES_AIR = 3
_AIR_LIMITS = 0.02, 0.1  # Of the bright level. Air may be blanked, or there may be none.

_blas_lock = threading.Lock()


@dataclass(frozen=True)
class FieldSettings:
    spacing: tuple[float, ...]  # Of three axes, in mm.
    spline_distance: float
    iterations: int
    shrink: int | None


class _Samples(NamedTuple):
    values: NDArray
    places: list[NDArray]  # Along each axis, in pixels.
    body: NDArray  # Those above the air.
    tissue: NDArray  # Those of the body that the fit uses.
    logs: NDArray

    def cut_to(self, box: tuple[slice, ...]) -> "_Samples":
        places = [along[part] for along, part in zip(self.places, box, strict=True)]
        return _Samples(self.values[box], places, self.body[box], self.tissue[box], self.logs[box])


def estimate_field(settings: FieldSettings, frame: Frame) -> Report | None:
    """Write the field into the frame's output. Pixels of 0 or less are not used."""
    image = frame.image
    if frame.outliers is not None:
        image = np.where(frame.outliers, 0, image)
        frame.outliers = None  # They get the field too, instead of their own values back.
    box = bounding_box(image > 0, margin=0)
    if box is None:
        frame.out[...] = 1
        return None
    pixel = np.divide(settings.spacing, settings.spline_distance)
    strides = _strides(image[box].shape, pixel, settings.shrink)
    samples = _sample_tissue(image[box], strides, pixel)
    tissue_box = bounding_box(samples.tissue, margin=0)
    if tissue_box is None:
        frame.out[...] = 1
        return None
    samples = samples.cut_to(tissue_box)

    sample_bases = []
    pixel_bases = []
    for axis, size in enumerate(pixel):  # The spline spans the tissue, so air around it changes nothing.
        places = box[axis].start + samples.places[axis]
        margin = strides[axis] if len(places) > 1 else 0
        start = places[0] - margin
        length = (places[-1] - places[0] + 2 * margin) * size
        sample_bases.append(spline_basis((places - start) * size, length))
        pixel_bases.append(spline_basis((np.arange(image.shape[axis]) - start) * size, length))

    with _one_blas_thread():
        with share(0.8):
            coefficients = fit_log_field(
                samples.logs,
                samples.tissue,
                sample_bases,
                steps=pixel * strides,
                iterations=settings.iterations,
            )
        low, high, level = _range_and_level(along_axes(sample_bases, coefficients), samples)
        _evaluate(coefficients + level, pixel_bases, low + level, high + level, out=frame.out)
    ratio = float(np.exp(high - low))
    return {"spline_distance": settings.spline_distance, "shrink": int(strides.max()), "field_ratio": ratio}


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS's threads wait for each other in a loop, which on a busy machine makes a fit 100 times slower.

    The limit holds for the whole process, and only the thread that set it can lift it. So fits take turns.
    """
    with _blas_lock, _blas_libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # It brings a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController()


def _strides(shape: Sequence[int], pixel: NDArray, shrink: int | None) -> NDArray:
    """Samples are about equally far apart on all axes: `shrink` of the finest pixels."""
    shrink_by = shrink or 1
    while True:
        strides = np.clip(np.rint(shrink_by * pixel.min() / pixel), 1, shape).astype(int)
        if shrink or np.prod(shape // strides) <= _MOST_SAMPLES:
            return strides
        shrink_by += 1


def _sample_tissue(image: NDArray, strides: NDArray, pixel: NDArray) -> _Samples:
    """From narrow blocks; or from the widest, if noise matters more than the mixing of tissues."""

    def from_blocks(block: NDArray) -> _Samples:
        values, places = _block_means(image, strides, block)
        body = _above_air(values)
        tissue = body & _locally_bright(values, _SURROUNDINGS / (pixel * strides))
        logs = np.log(values, where=tissue, out=np.zeros_like(values)).astype(np.float32)
        return _Samples(values, places, body, tissue, logs)

    narrow = from_blocks(np.clip(np.rint(_BLOCK / pixel), 1, strides).astype(int))
    noise = noise_of(narrow.logs, narrow.tissue)
    if noise <= _LITTLE_NOISE:
        return narrow
    wide = from_blocks(strides)
    if noise_of(wide.logs, wide.tissue) < _NOISE_DROP * noise:
        return wide
    return narrow


def _block_means(image: NDArray, strides: NDArray, block: NDArray) -> tuple[NDArray, list[NDArray]]:
    """The mean of the positive pixels in a block at every stride, on a scale up to 1; and the centres."""
    counts = image.shape // strides
    starts = (image.shape - (counts - 1) * strides - block) // 2
    lasts = starts + (counts - 1) * strides
    total = np.zeros(counts)
    used = np.zeros(counts)
    for offset in np.ndindex(*block):  # The pixel at this offset in every block.
        part = image[tuple(map(slice, starts + offset, lasts + offset + 1, strides))]
        total += np.maximum(part, 0)
        used += part > 0
    means = total / np.maximum(used, 1) / (total.max() or 1)
    to_centre = (block - 1) / 2
    centres = list(map(np.linspace, starts + to_centre, lasts + to_centre, counts))
    return means, centres


def _above_air(samples: NDArray) -> NDArray:
    if not samples.any():
        return samples > 0
    bright = np.percentile(samples[samples > 0], _BRIGHT_PERCENTILE)
    smooth = scipy.ndimage.uniform_filter(samples, 3)
    air = np.percentile(smooth, _AIR_PERCENTILE)
    lowest, highest = np.multiply(_AIR_LIMITS, bright)
    threshold = np.clip(_TIMES_AIR * air, lowest, highest)
    return np.minimum(samples, smooth) > threshold


def _locally_bright(samples: NDArray, sigmas: NDArray) -> NDArray:
    """One threshold for the whole image, such as Otsu's, would lose the dim side of a strongly shaded one."""
    # The local mean is weighted by the samples themselves, so that air does not lower it.
    weighted_sum = scipy.ndimage.gaussian_filter(samples**2, sigmas)
    weight = scipy.ndimage.gaussian_filter(samples, sigmas)
    return samples * weight > _OF_LOCAL_BRIGHTNESS * weighted_sum


def _range_and_level(log_field: NDArray, samples: _Samples) -> tuple[float, float, float]:
    """The limits of the field's logarithm, and what to add to it so that the body's mean stays as it is."""
    low, middle, high = np.percentile(log_field[samples.tissue], (0, 50, 100)).tolist()
    low = max(low, middle - _MOST_LOG_GAIN)
    high = min(high, middle + _MOST_LOG_GAIN)
    gains = np.exp(-log_field[samples.body].clip(low, high))
    level = float(np.log(np.average(gains, weights=samples.values[samples.body])))
    return low, high, level


def _evaluate(coefficients: NDArray, bases: Sequence[NDArray], low: float, high: float, out: NDArray) -> None:
    """The field stays within the range that it has in the tissue, so air is never amplified more."""
    along_z, along_y, along_x = bases
    unchanged = np.eye(coefficients.shape[1], dtype=np.float32)  # The rows are left to each band.
    planes = along_axes([along_z, unchanged, along_x], coefficients)

    def evaluate_band(z: int, start: int, stop: int) -> None:
        logs = along_y[start:stop] @ planes[z]
        np.clip(logs, low, high, out=logs)
        np.exp(logs, out=out[z, start:stop])

    map_bands(evaluate_band, out.shape, cost=1.5)
