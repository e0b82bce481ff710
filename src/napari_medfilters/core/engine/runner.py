"""The contract of every filter, kept in one place: axes, types, masks, missing pixels and laziness.

A filter hands `run` a function of one `Frame`, and sees none of that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .arrays import as_image, is_lazy
from .dtypes import all_finite, convert, kernel_dtype
from .geometry import bounding_box, check_axes, check_mask
from .monitor import checkpoint, current_budget, share
from .threads import parallel_map
from .tiles import Radii

Image = Any  # Whatever NumPy takes for an array, or a dask array.
Report = dict[str, Any]

_FRAMES_TO_SPREAD = 8  # With fewer, threads share each frame instead of taking one each.


@dataclass(slots=True)
class Frame:
    """One slice or volume: 3-D, contiguous, finite, of a type that Numba accepts. Or a 4-D series of such."""

    image: NDArray
    out: NDArray
    ndim: int  # 2 for a slice, which has one plane.
    valid: NDArray | None  # The pixels that automatic values may come from; None for all.
    index: tuple[int, ...]  # Along the looped axes.
    whole: NDArray  # The caller's slice or volume, of which `image` may be a region's cut-out.
    known: NDArray | None = None  # The pixels that are not stand-ins for NaN, also outside a region.
    companion: NDArray | None = None  # The matching part of a second array that was given to `run`.

    def plane(self, z: int) -> "Frame":
        """One slice of a volume, with an output of its own."""
        image = self.image[z : z + 1]
        valid, known, companion = (
            None if array is None else array[z : z + 1] for array in (self.valid, self.known, self.companion)
        )
        return Frame(image, np.empty_like(image), 2, valid, self.index, self.whole, known, companion)

    def volume(self, number: int) -> "Frame":
        """One of a series, which writes into that series' output."""
        valid, known, companion = (
            None if array is None else array[number] for array in (self.valid, self.known, self.companion)
        )
        valid = known if self.valid is self.known else valid
        whole = self.whole[len(self.whole) // 2]
        return Frame(
            self.image[number], self.out[number], self.ndim - 1, valid, self.index, whole, known, companion
        )

    def radii(self, radius: int) -> Radii:
        return (radius if self.ndim == 3 else 0, radius, radius)


@dataclass(slots=True)
class Plan:
    """A filter with its settings. It is sent to dask workers, so `process` must pickle by name."""

    process: Callable[[Frame], Report | None]
    reach: int  # How far an input pixel acts; a region is cut out with this margin.
    local: bool = False  # No automatic values, so any block with that margin gives the same result.
    planar: bool = False
    align: int = 1  # A region's cut-out starts on a multiple of this.
    dtype: DTypeLike | None = None  # Of the result, if not the input's.
    measures: bool = False  # The result is no image but a finding, which is 0 where nothing was seen.
    series_axis: int | None = None  # A frame then holds all volumes along it.


def run(plan: Plan, image: Image, axes: Any, mask: Image | None, companion: Image | None = None) -> Image:
    """`companion` has the image's shape, and is cut up in the same way."""
    image = as_image(image)
    axes = check_axes(axes, image.ndim, plan.planar)
    if plan.series_axis is not None:
        axes = (plan.series_axis, *axes)
    if mask is not None:
        mask = check_mask(mask, image.shape)
    if is_lazy(image):
        from .lazy import run_lazily

        return run_lazily(plan, image, axes, mask, companion)
    mask, companion = (np.asarray(array) if is_lazy(array) else array for array in (mask, companion))
    return run_block(plan, image, axes, mask, companion)


def run_block(
    plan: Plan,
    image: NDArray,
    axes: tuple[int, ...],
    mask: NDArray | None,
    companion: NDArray | None = None,
    origin: tuple[int, ...] = (),
) -> NDArray:
    """Filter an array in memory. `origin` is its place in a larger one, along the looped axes."""
    result = np.empty(image.shape, plan.dtype or image.dtype)
    if image.size == 0:
        return result
    order = (*(axis for axis in range(image.ndim) if axis not in axes), *axes)
    source, target = image.transpose(order), result.transpose(order)
    region = None if mask is None else mask.transpose(order)
    companion = None if companion is None else companion.transpose(order)

    def run_frame(at: tuple[int, ...]) -> Report | None:
        index = tuple(map(sum, zip(at, origin, strict=True))) if origin else at
        beside = None if companion is None else companion[at]
        if region is None:
            report = _filter(plan, source[at], (), target[at], None, beside, index)
        else:
            report = _filter_region(plan, source[at], target[at], region[at], beside, index)
        return report and {"index": index} | report

    frames = list(product(*map(range, source.shape[: -len(axes)])))
    if len(frames) == 1:
        reports = [run_frame(frames[0])]
    elif len(frames) >= _FRAMES_TO_SPREAD:
        reports = parallel_map(run_frame, frames)
    else:
        reports = []
        for done, at in enumerate(frames):
            with share(1 / (len(frames) - done)):
                reports.append(run_frame(at))
    if budget := current_budget():
        budget.monitor.reports.extend(filter(None, reports))
    return result


def _filter_region(
    plan: Plan,
    source: NDArray,
    target: NDArray,
    region: NDArray,
    companion: NDArray | None,
    index: tuple[int, ...],
) -> Report | None:
    """Filter only the region's bounding box, so that the cost follows its area."""
    target[...] = False if plan.measures else source
    box = bounding_box(region, plan.reach, plan.align)
    if box is None:
        return None
    filtered = np.empty(region[box].shape, target.dtype)
    report = _filter(plan, source, box, filtered, region[box], companion, index)
    np.copyto(target[box], filtered, where=region[box])
    return report


def _filter(
    plan: Plan,
    whole: NDArray,
    box: tuple[slice, ...],
    target: NDArray,
    valid: NDArray | None,
    companion: NDArray | None,
    index: tuple[int, ...],
) -> Report | None:
    source = whole[box]
    series = source.shape[: int(plan.series_axis is not None)]
    shape = (*series, *(1, *source.shape[len(series) :])[-3:])
    image = np.ascontiguousarray(source, kernel_dtype(source.dtype)).reshape(shape)
    direct = target.flags.c_contiguous and target.dtype == kernel_dtype(target.dtype)
    out = target.reshape(shape) if direct else np.empty(shape, kernel_dtype(target.dtype))
    valid = None if valid is None else valid.reshape(shape)
    missing = _missing(image)
    companion = None if companion is None else companion[box].reshape(shape)
    report, known = None, None if missing is None else ~missing
    if known is not None:
        valid = known if valid is None else valid & known
    if valid is None or valid.any():
        filled = image if missing is None else _fill_from_nearest(image, missing)
        report = plan.process(Frame(filled, out, source.ndim, valid, index, whole, known, companion))
    else:
        out[...] = 0  # Never seen: every pixel is missing or outside the region.
    if not direct:
        target[...] = convert(out, target.dtype).reshape(target.shape)
    if missing is not None:
        np.copyto(target, False if plan.measures else source, where=missing.reshape(source.shape))
    return report


def _missing(image: NDArray) -> NDArray | None:
    if image.dtype.kind != "f":
        return None
    with share(0):
        return None if all_finite(image.reshape(-1, *image.shape[-2:])) else ~np.isfinite(image)


def _fill_from_nearest(image: NDArray, missing: NDArray) -> NDArray:
    """Stand-ins for NaN and infinity, so that no kernel has to think of them."""
    from scipy import ndimage

    if image.ndim > 3:
        filled = np.zeros_like(image)
        for number in np.flatnonzero(~missing.all(axis=(1, 2, 3))):
            checkpoint()
            filled[number] = _fill_from_nearest(image[number], missing[number])
        return filled
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return image[tuple(nearest)]
