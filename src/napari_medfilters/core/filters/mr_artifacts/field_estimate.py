"""The bias field of one slice or volume: sample it, find the tissue, fit a spline, and evaluate that."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...engine.axes_and_masks import bounding_box
from ...engine.frames import Frame
from ...engine.monitor import Report, share
from ...engine.tiles import map_bands
from .field_fit import fit_log_field, noise_of
from .linear_algebra import multiply
from .splines import along_axes, spline_basis

_MOST_SAMPLES = 60_000  # Budget.
_MOST_LOG_GAIN = 3.0  # Chosen: 20 times, beyond any coil. A fit to a few samples of noise can run away.
_LITTLE_NOISE = 0.025  # Tuned: up to this, as `noise_of` measures it, wider blocks are not tried.
_NOISE_DROP = 0.6  # Tuned: they lower that measure so much only where it comes from noise, not anatomy.
# Tuned, in knot distances:
_BLOCK = 0.045  # A sample is the mean of a block this wide: 2 mm of a head. Wider ones mix tissues.
_SURROUNDINGS = 0.45  # The standard deviation of the Gaussian that gives the local brightness.
# Tuned, for what counts as tissue:
_OF_LOCAL_BRIGHTNESS = 0.6
_AIR_PERCENTILE, _BRIGHT_PERCENTILE = 10, 99
_TIMES_AIR = 3
_AIR_LIMITS = 0.02, 0.1  # Of the bright level. Air may be blanked, or there may be none.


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


def estimate_field(settings: FieldSettings, frame: Frame) -> Report | None:
    """Write the field into the frame's output. Pixels of 0 or less are not used."""
    image = frame.image if frame.outliers is None else np.where(frame.outliers, 0, frame.image)
    frame.outliers = None  # They get the field too, instead of their own values back.
    box = bounding_box(image > 0, 0)
    if box is None:
        frame.out[...] = 1
        return None
    pixel = np.divide(settings.spacing, settings.spline_distance)
    strides = _strides(image[box].shape, pixel, settings.shrink)
    samples, places, body, tissue, logs = _sample_tissue(image[box], strides, pixel)
    if (inner := bounding_box(tissue, 0)) is None:
        frame.out[...] = 1
        return None
    samples, body, tissue, coarse, fine = samples[inner], body[inner], tissue[inner], [], []
    for axis, size in enumerate(pixel):  # The spline spans the tissue, so air around it changes nothing.
        at = box[axis].start + places[axis][inner[axis]]
        margin = strides[axis] if len(at) > 1 else 0
        start, length = at[0] - margin, (at[-1] - at[0] + 2 * margin) * size
        coarse.append(spline_basis((at - start) * size, length))
        fine.append(spline_basis((np.arange(image.shape[axis]) - start) * size, length))
    with share(0.8):
        coefficients = fit_log_field(logs[inner], tissue, coarse, pixel * strides, settings.iterations)
    field = along_axes(coarse, coefficients)
    low, middle, high = map(float, np.percentile(field[tissue], (0, 50, 100)))
    low, high = max(low, middle - _MOST_LOG_GAIN), min(high, middle + _MOST_LOG_GAIN)
    # The level at which the body's mean stays as it is.
    level = float(np.log(np.average(np.exp(-field[body].clip(low, high)), weights=samples[body])))
    _evaluate(coefficients + level, fine, low + level, high + level, frame.out)
    ratio = float(np.exp(high - low))
    return {"spline_distance": settings.spline_distance, "shrink": int(strides.max()), "field_ratio": ratio}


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
    if (noise := noise_of(narrow.logs, narrow.tissue)) <= _LITTLE_NOISE:
        return narrow
    wide = from_blocks(strides)
    return wide if noise_of(wide.logs, wide.tissue) < _NOISE_DROP * noise else narrow


def _block_means(image: NDArray, strides: NDArray, block: NDArray) -> tuple[NDArray, list[NDArray]]:
    """The mean of the positive pixels in a block at every stride, on a scale up to 1; and the centres."""
    counts = image.shape // strides
    starts = (image.shape - (counts - 1) * strides - block) // 2
    lasts = starts + (counts - 1) * strides
    total, used = np.zeros((2, *counts))
    for offset in product(*map(range, block)):
        part = image[tuple(map(slice, starts + offset, lasts + offset + 1, strides))]
        total += np.maximum(part, 0)
        used += part > 0
    places = list(map(np.linspace, starts + (block - 1) / 2, lasts + (block - 1) / 2, counts))
    return total / np.maximum(used, 1) / (total.max() or 1), places


def _above_air(samples: NDArray) -> NDArray:
    if not samples.any():
        return samples > 0
    bright = np.percentile(samples[samples > 0], _BRIGHT_PERCENTILE)
    smooth = scipy.ndimage.uniform_filter(samples, 3)
    air = np.percentile(smooth, _AIR_PERCENTILE)
    return np.minimum(samples, smooth) > np.clip(_TIMES_AIR * air, *np.multiply(_AIR_LIMITS, bright))


def _locally_bright(samples: NDArray, sigmas: NDArray) -> NDArray:
    """One threshold for the whole image, such as Otsu's, would lose the dim side of a strongly shaded one."""
    # The local mean is weighted by the samples themselves, so that air does not lower it.
    squares, values = (scipy.ndimage.gaussian_filter(each, sigmas) for each in (samples**2, samples))
    return samples * values > _OF_LOCAL_BRIGHTNESS * squares


def _evaluate(coefficients: NDArray, bases: Sequence[NDArray], low: float, high: float, out: NDArray) -> None:
    """The field stays within the range that it has in the tissue, so air is never amplified more."""
    planes = along_axes([bases[0], np.eye(coefficients.shape[1]), bases[2]], coefficients)

    def band(z: int, start: int, stop: int) -> None:
        rows = multiply(bases[1][start:stop], planes[z])
        np.exp(np.clip(rows, low, high, out=rows), out=out[z, start:stop])

    map_bands(band, out.shape, cost=1.5)
