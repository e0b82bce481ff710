"""Filter an array in memory, frame by frame: types, regions and missing pixels."""

from collections.abc import Iterable
from itertools import product

import numpy as np
from numpy.typing import NDArray

from .axes_and_masks import bounding_box
from .dtypes import all_finite, convert, kernel_dtype
from .frames import Frame, Plan
from .monitor import Report, checkpoint, current_budget, share
from .outliers import without_outliers
from .threads import parallel_map

_FRAMES_TO_SPREAD = 8  # With fewer, threads share each frame instead of taking one each.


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
    if mask is None and axes == tuple(range(image.ndim)):
        # A small filter takes less time than the loop's setup.
        if report := _filter(plan, image, (), result, None, companion, ()):
            _record_reports([report], [()])
        return result
    order = (*(axis for axis in range(image.ndim) if axis not in axes), *axes)
    source, target = image.transpose(order), result.transpose(order)
    region = None if mask is None else mask.transpose(order)
    companion = None if companion is None else companion.transpose(order)

    def index_of(at: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(map(sum, zip(at, origin, strict=True))) if origin else at

    def run_frame(at: tuple[int, ...]) -> Report | None:
        beside = None if companion is None else companion[at]
        if region is None:
            return _filter(plan, source[at], (), target[at], None, beside, index_of(at))
        return _filter_region(plan, source[at], target[at], region[at], beside, index_of(at))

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
    _record_reports(reports, map(index_of, frames))
    return result


def _record_reports(reports: list[Report | None], indices: Iterable[tuple[int, ...]]) -> None:
    if budget := current_budget():
        pairs = zip(indices, reports, strict=True)
        budget.monitor.reports.extend({"index": index} | report for index, report in pairs if report)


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
    source = whole[box] if box else whole
    shape = source.shape
    if len(shape) == (2 if plan.series_axis is None else 3):  # A slice becomes a volume of one plane.
        shape = *shape[:-2], 1, *shape[-2:]
    image = np.ascontiguousarray(source, kernel_dtype(source.dtype)).reshape(shape)
    direct = target.flags.c_contiguous and target.dtype == kernel_dtype(target.dtype)
    out = target.reshape(shape) if direct else np.empty(shape, kernel_dtype(target.dtype))
    valid = None if valid is None else valid.reshape(shape)
    missing = _missing(image) if image.dtype.kind == "f" else None
    companion = None if companion is None else companion[box].reshape(shape)
    report, outliers, known = None, None, None if missing is None else ~missing
    if known is not None:
        valid = known if valid is None else valid & known
    if valid is None or valid.any():
        filled = image if missing is None else _fill_from_nearest(image, missing)
        filled, outliers = without_outliers(filled) if plan.clips_outliers else (filled, None)
        frame = Frame(filled, out, source.ndim, valid, index, whole, known, companion, outliers)
        report, outliers = plan.process(frame), frame.outliers
    else:
        out[...] = 0  # Never seen: every pixel is missing or outside the region.
    if not direct:
        target[...] = convert(out, target.dtype).reshape(target.shape)
    for kept in missing, outliers:
        if kept is not None:
            np.copyto(target, False if plan.measures else source, where=kept.reshape(source.shape))
    return report


def _missing(image: NDArray) -> NDArray | None:
    with share(0):
        return None if all_finite(image.reshape(-1, *image.shape[-2:])) else ~np.isfinite(image)


def _fill_from_nearest(image: NDArray, missing: NDArray) -> NDArray:
    """Replace NaN and infinity by the nearest finite value, so that no kernel has to handle them."""
    from scipy import ndimage

    if image.ndim > 3:
        filled = np.zeros_like(image)
        for number in np.flatnonzero(~missing.all(axis=(1, 2, 3))):
            checkpoint()
            filled[number] = _fill_from_nearest(image[number], missing[number])
        return filled
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return image[tuple(nearest)]
