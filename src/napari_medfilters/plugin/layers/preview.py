"""Filter only the slice on screen."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...recipes.steps import Step
from .history import History
from .sources import Source, works_in_chunks

_SLAB_REACH = 4  # Slices on each side, for filters that would need the whole volume.
_SERIES_REACH = 2  # Fewer, as each is filtered in every volume.

Box = tuple[slice, ...]


def preview(source: Source, step: Step, index: tuple[Any, ...], mask: NDArray | None) -> tuple[Source, bool]:
    """The slice at `index`, repeated into the source's shape; and whether Apply would give just that."""
    is_of_stack = step.options.get("scope") == "stack"
    by_chunks = is_of_stack or (len(step.options["axes"]) == 3 and works_in_chunks(step))
    box, shown, is_exact = _what_it_sees(source, step, index, is_of_stack, by_chunks)
    data, whole = source.data[box], [axis for axis, part in enumerate(shown) if part != slice(None)]
    if whole and by_chunks:
        # Dask then computes the slice from just the neighbours that it needs.
        chunks = tuple(1 if axis in whole else -1 for axis in range(data.ndim))
        data = data.rechunk(chunks) if is_lazy(data) else da.from_array(data, chunks, name=False)
    else:
        data = np.asarray(data)
    plane = source.filtered(step, data, None if mask is None else mask[box], box)[shown]
    plane = plane.compute(scheduler="synchronous") if is_lazy(plane) else plane
    result = source.holding(plane, [step], f"Preview of {step.declaration.title}")
    # A broadcast view costs no memory, and lets the layer share its source's transform.
    everywhere = np.broadcast_to(plane, source.data.shape)
    return replace(result, data=everywhere, history=History(is_aid=True)), is_exact


def _what_it_sees(
    source: Source, step: Step, index: tuple[Any, ...], is_of_stack: bool, by_chunks: bool
) -> tuple[Box, Box, bool]:
    """The part of the source to filter, the slice on screen within that, and whether the part is enough."""
    ndim, box, shown, is_exact = len(source.shape), [], [], True
    spanned = [axis % ndim for axis in step.options["axes"]]
    series = step.options["series_axis"] % ndim if step.declaration.along_series else None
    for axis, (at, length) in enumerate(zip(index, source.shape, strict=True)):
        if isinstance(at, slice):
            box.append(at)
            shown.append(at)
            continue
        reach = 0
        if axis == series or is_of_stack or (axis in spanned and by_chunks):
            reach = length
        elif axis in spanned:
            reach = _SLAB_REACH if series is None else _SERIES_REACH
            is_exact &= at - reach <= 0 and at + reach + 1 >= length
        start = max(0, at - reach)
        box.append(slice(start, at + reach + 1))
        shown.append(slice(at - start, at - start + 1) if reach else slice(None))
    return tuple(box), tuple(shown), is_exact
