"""Run a filter with the rules that all share: axes, types, masks, missing pixels and laziness.

A filter gives `run` a function of one `Frame`, and needs to handle none of them. Dask is imported only for a
lazy array, because that is slow.
"""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Image, ImageLike, as_image, is_lazy, part_of
from .axes_and_masks import Axes, bounding_box, check_mask, filter_axes
from .declare import declaration_of
from .dtypes import all_finite, convert, kernel_dtype
from .frames import Frame, Plan
from .monitor import Monitor, Report, checkpoint, current_budget, share, warn_if_unsure
from .threads import parallel_map, single_threaded
from .value_ranges import beyond_region, without_outliers

_FRAMES_TO_SPREAD = 8  # With fewer, threads share each frame instead of taking one each.
# A missing pixel in a window's corner is filled from up to sqrt(3) times the reach further out.
_FLOAT_OVERLAP = 3


def run(
    plan: Plan,
    image: ImageLike,
    axes: Axes | None,
    mask: ImageLike | None,
    companion: Image | None = None,
    *,
    of: Callable[..., Any] | None = None,
) -> Image:
    """Apply `plan` to every slice or volume. `companion` has the image's shape, and is cut up alike.

    Dask's chunks are joined along `axes`, unless this is the plan `of` a function that is declared local.
    """
    image = as_image(image)
    axes = filter_axes(axes, image.shape)
    if plan.series_axis is not None:
        axes = (plan.series_axis, *axes)
    region = None if mask is None else check_mask(mask, image.shape)
    if is_lazy(image):
        is_local = of is not None and declaration_of(of).local
        return _run_lazily(plan, image, axes, region, companion, is_local=is_local)
    if region is not None:
        region = np.asarray(region)
    if companion is not None:
        companion = np.asarray(companion)
    return _run_in_memory(plan, image, axes, region, companion)


def _run_in_memory(
    plan: Plan,
    image: NDArray,
    axes: tuple[int, ...],
    mask: NDArray | None,
    companion: NDArray | None,
    origin: tuple[int, ...] = (),
) -> NDArray:
    """Filter frame by frame. `origin` is the array's place in a larger one, along the looped axes."""
    result = np.empty(image.shape, plan.dtype or image.dtype)
    if image.size == 0:
        return result
    if mask is None and axes == tuple(range(image.ndim)):
        # A small filter takes less time than the loop's setup.
        report = _filter_frame(plan, image, result, companion=companion)
        if report:
            _record_reports([report], [()])
        return result

    looped = [axis for axis in range(image.ndim) if axis not in axes]
    order = (*looped, *axes)
    source = image.transpose(order)
    target = result.transpose(order)
    if mask is not None:
        mask = mask.transpose(order)
    if companion is not None:
        companion = companion.transpose(order)

    def index_of(at: tuple[int, ...]) -> tuple[int, ...]:
        if not origin:
            return at
        return tuple(start + offset for start, offset in zip(origin, at, strict=True))

    def run_frame(at: tuple[int, ...]) -> Report | None:
        beside = part_of(companion, at)
        if mask is None:
            return _filter_frame(plan, source[at], target[at], companion=beside, index=index_of(at))
        return _filter_region(plan, source[at], target[at], mask[at], companion=beside, index=index_of(at))

    frames = list(product(*(range(image.shape[axis]) for axis in looped)))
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
    budget = current_budget()
    if budget is None:
        warn_if_unsure([report for report in reports if report])
        return
    for index, report in zip(indices, reports, strict=True):
        if report:
            budget.monitor.reports.append({"index": index} | report)


def _filter_region(
    plan: Plan,
    source: NDArray,
    target: NDArray,
    region: NDArray,
    *,
    companion: NDArray | None,
    index: tuple[int, ...],
) -> Report | None:
    """Filter only the region's bounding box, so that the cost follows its area."""
    target[...] = _unfiltered(plan, source)
    box = bounding_box(region, plan.reach, plan.align)
    if box is None:
        return None
    inside = region[box]
    filtered = np.empty(inside.shape, target.dtype)
    report = _filter_frame(plan, source, filtered, box=box, valid=inside, companion=companion, index=index)
    np.copyto(target[box], filtered, where=inside)
    return report


def _filter_frame(
    plan: Plan,
    whole: NDArray,
    target: NDArray,
    *,
    box: tuple[slice, ...] = (),
    valid: NDArray | None = None,
    companion: NDArray | None = None,
    index: tuple[int, ...] = (),
) -> Report | None:
    """Filter a slice or volume, or its `box`, into `target`. The plan gets it in the form of a `Frame`."""
    source = whole[box] if box else whole
    shape = source.shape
    spatial_ndim = source.ndim if plan.series_axis is None else source.ndim - 1
    if spatial_ndim == 2:  # A slice becomes a volume of one plane.
        shape = (*shape[:-2], 1, *shape[-2:])
    image = np.ascontiguousarray(source, kernel_dtype(source.dtype)).reshape(shape)
    if valid is not None:
        valid = valid.reshape(shape)
    if companion is not None:
        companion = companion[box].reshape(shape)

    out_dtype = kernel_dtype(target.dtype)
    writes_to_target = target.flags.c_contiguous and target.dtype == out_dtype
    out = target.reshape(shape) if writes_to_target else np.empty(shape, out_dtype)

    missing = _missing(image) if image.dtype.kind == "f" else None
    if valid is not None and plan.clips_outliers:
        missing = _with_dwarfing_values(missing, image, valid)
    known = None
    if missing is not None:
        known = ~missing
        valid = known if valid is None else valid & known

    report = None
    outliers = None
    if valid is None or valid.any():
        if missing is not None:
            image = _fill_from_nearest(image, missing)
        if plan.clips_outliers:
            image, outliers = without_outliers(image)
        # By position, because keywords would add to the time of a small filter.
        frame = Frame(image, out, source.ndim, valid, index, whole, known, companion, outliers)
        report = plan.process(frame)
        outliers = frame.outliers
    else:
        out[...] = 0  # Never seen: every pixel is missing or outside the region.

    if not writes_to_target:
        target[...] = convert(out, target.dtype).reshape(target.shape)
    for kept in missing, outliers:
        if kept is not None:
            np.copyto(target, _unfiltered(plan, source), where=kept.reshape(source.shape))
    return report


def _unfiltered(plan: Plan, source: NDArray) -> NDArray | bool:
    """What the result holds where the filter did not look."""
    return False if plan.measures else source


def _missing(image: NDArray) -> NDArray | None:
    """Where the image is NaN or infinite. None if it is nowhere."""
    with share(0):
        if all_finite(image.reshape(-1, *image.shape[-2:])):
            return None
    return ~np.isfinite(image)


def _with_dwarfing_values(missing: NDArray | None, image: NDArray, region: NDArray) -> NDArray | None:
    """Count huge values outside the region as missing too, for they would leave it no precision."""
    if missing is None:
        return beyond_region(image, region)
    beyond = beyond_region(image, region & ~missing)
    return missing if beyond is None else missing | beyond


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


def _run_lazily(
    plan: Plan, image: Any, axes: tuple[int, ...], mask: Image | None, companion: Image | None, is_local: bool
) -> Image:
    """Filter a dask array block by block, with the result that it has in memory."""
    import dask.array as da

    if any(np.isnan(image.shape)):
        raise ValueError("image must have known chunk sizes; call its compute_chunk_sizes() first")
    overlap = plan.reach
    if image.dtype.kind == "f":
        overlap *= _FLOAT_OVERLAP
    joined = [axis for axis in axes if not is_local or overlap >= image.shape[axis]]
    if any(image.numblocks[axis] > 1 for axis in joined):
        # Joining blocks one way must not make them huge the other way.
        image = image.rechunk({axis: -1 if axis in joined else "auto" for axis in range(image.ndim)})

    extras = {}
    if mask is not None:
        extras["mask"] = _chunked_like(mask, image)
    if companion is not None:
        extras["companion"] = _chunked_like(companion, image)
    task = partial(_run_block, plan, axes, tuple(extras), current_budget() is not None)
    arrays = [image, *extras.values()]
    dtype = np.dtype(plan.dtype or image.dtype)
    meta = np.empty((0,) * image.ndim, dtype)
    depth = {axis: overlap for axis in axes if image.numblocks[axis] > 1}
    if any(depth.values()):
        # No padding at the image's own border: the filter reflects there by itself.
        return da.map_overlap(task, *arrays, depth=depth, boundary="none", dtype=dtype, meta=meta)
    return da.map_blocks(task, *arrays, dtype=dtype, meta=meta)


def _chunked_like(array: Image, image: Any) -> Image:
    import dask.array as da

    if is_lazy(array):
        return array.rechunk(image.chunks)
    # Undo the broadcast first: one slice's mask must not be copied for a whole stack.
    once = tuple(slice(None) if stride else slice(1) for stride in array.strides)
    compact = da.from_array(array[once].copy(), chunks=-1)
    return da.broadcast_to(compact, image.shape).rechunk(image.chunks)


def _run_block(
    plan: Plan,
    axes: tuple[int, ...],
    names: tuple[str, ...],
    was_monitored: bool,
    image: NDArray,
    *arrays: NDArray,
    block_info: Any = None,
) -> NDArray:
    """A dask task. `names` says which of `arrays` is the mask, and which the companion."""
    starts = [start for start, _ in block_info[0]["array-location"]]
    origin = tuple(start for axis, start in enumerate(starts) if axis not in axes)
    extras = dict(zip(names, arrays, strict=True))
    # A caller who had a monitor gets no warning, although dask's threads do not have that monitor.
    monitor = Monitor() if was_monitored and current_budget() is None else nullcontext()
    with single_threaded(), monitor:
        return _run_in_memory(
            plan,
            np.asarray(image),
            axes,
            mask=extras.get("mask"),
            companion=extras.get("companion"),
            origin=origin,
        )
