"""Run a filter on a dask array, block by block, with the result that it has in memory."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from .arrays import Image
from .frames import Plan
from .in_memory import run_block
from .threads import single_threaded

# A missing pixel in a window's corner is filled from up to sqrt(3) times the reach further out.
_FLOAT_OVERLAP = 3


def run_lazily(
    plan: Plan,
    image: da.Array,
    axes: tuple[int, ...],
    mask: Image | None,
    companion: Image | None,
    is_local: bool,
) -> da.Array:
    if any(np.isnan(image.shape)):
        raise ValueError("image must have known chunk sizes; call its compute_chunk_sizes() first")
    overlap = plan.reach * (_FLOAT_OVERLAP if image.dtype.kind == "f" else 1)
    whole = [axis for axis in axes if not is_local or overlap >= image.shape[axis]]
    if any(image.numblocks[axis] > 1 for axis in whole):
        # Joining blocks one way must not make them huge the other way.
        image = image.rechunk({axis: -1 if axis in whole else "auto" for axis in range(image.ndim)})
    given = {name: array for name, array in [("mask", mask), ("companion", companion)] if array is not None}
    arrays = [image, *(_chunked_like(array, image) for array in given.values())]
    dtype = np.dtype(plan.dtype or image.dtype)
    options: dict[str, Any] = {"dtype": dtype, "meta": np.empty((0,) * image.ndim, dtype)}
    task = partial(_run_block, plan, axes, tuple(given))
    depth = {axis: overlap for axis in axes if image.numblocks[axis] > 1}
    if any(depth.values()):
        # No padding at the image's own border: the filter reflects there by itself.
        return da.map_overlap(task, *arrays, depth=depth, boundary="none", **options)
    return da.map_blocks(task, *arrays, **options)


def _chunked_like(array: Image, image: da.Array) -> da.Array:
    if isinstance(array, da.Array):
        return array.rechunk(image.chunks)
    # Undo the broadcast first: one slice's mask must not be copied for a whole stack.
    compact = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
    return da.broadcast_to(da.from_array(compact.copy(), chunks=-1), image.shape).rechunk(image.chunks)


def _run_block(
    plan: Plan,
    axes: tuple[int, ...],
    names: tuple[str, ...],
    image: NDArray,
    *arrays: NDArray,
    block_info: Any = None,
) -> NDArray:
    starts = [start for start, _ in block_info[0]["array-location"]]
    origin = tuple(start for axis, start in enumerate(starts) if axis not in axes)
    with single_threaded():
        given = dict(zip(names, arrays, strict=True))
        return run_block(plan, np.asarray(image), axes, given.get("mask"), given.get("companion"), origin)
