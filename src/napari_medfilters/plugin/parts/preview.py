"""Filter only the slice on screen."""

from collections.abc import Sequence
from dataclasses import replace

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...recipes.steps import Step
from ..layers.history import History
from ..layers.snapshot import LayerSnapshot, SliceIndex

_SLAB_REACH = 4  # Slices on each side, for filters that would need the whole volume.
_SERIES_REACH = 2  # Fewer for a series, where each slice is filtered in every volume.

Box = tuple[slice, ...]


def preview(
    source: LayerSnapshot, step: Step, index: SliceIndex, mask: NDArray | None
) -> tuple[LayerSnapshot, bool]:
    """Return the filtered slice, broadcast to the source's shape, and whether it equals Apply's result."""
    in_exact_slab = len(step.options["axes"]) == 3 and step.declaration.local
    by_chunks = step.reads_stack or in_exact_slab
    box, shown, is_exact = slab_for([step], source.shape, index, by_chunks)
    part, whole = source.cropped(box), [axis for axis, at in enumerate(shown) if at != slice(None)]
    if whole and by_chunks:
        # Dask then computes the slice from just the neighbours that it needs.
        chunks = tuple(1 if axis in whole else -1 for axis in range(part.data.ndim))
        data = (
            part.data.rechunk(chunks) if is_lazy(part.data) else da.from_array(part.data, chunks, name=False)
        )
        part = replace(part, data=data)
    else:
        part = part.loaded()
    plane = part.filtered([step], None if mask is None else mask[box])[shown]
    plane = plane.compute(scheduler="synchronous") if is_lazy(plane) else plane
    result = source.as_result(plane, [step], f"Preview of {step.declaration.title}")
    # A broadcast view costs no memory, and lets the layer share its source's transform.
    everywhere = np.broadcast_to(plane, source.data.shape)
    return replace(result, data=everywhere, history=History(is_view_only=True)), is_exact


def slab_for(
    steps: Sequence[Step],
    shape: tuple[int, ...],
    index: SliceIndex,
    by_chunks: bool = False,
    least_reach: int = 0,
) -> tuple[Box, Box, bool]:
    """The part of an image to filter, the slice on screen within that, and whether the part is enough.

    If dask is to pick what it needs `by_chunks`, the part is all that could matter.
    """
    ndim, box, shown, is_exact = len(shape), [], [], True
    spanned = {axis % ndim for step in steps for axis in step.options.get("axes", ())}
    if any(step.reads_stack for step in steps):
        spanned = set(range(ndim))
    series = {step.options["series_axis"] % ndim for step in steps if step.declaration.along_series}
    for axis, (at, length) in enumerate(zip(index, shape, strict=True)):
        if isinstance(at, slice):
            box.append(at)
            shown.append(at)
            continue
        reach = 0
        if axis in series or (axis in spanned and by_chunks):
            reach = length
        elif axis in spanned:
            reach = max(_SERIES_REACH if series else _SLAB_REACH, least_reach)
            is_exact &= at - reach <= 0 and at + reach + 1 >= length
        start = max(0, at - reach)
        box.append(slice(start, at + reach + 1))
        shown.append(slice(at - start, at - start + 1) if reach else slice(None))
    return tuple(box), tuple(shown), is_exact
