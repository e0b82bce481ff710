"""Filter only the slice on screen."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ..core.engine.dtypes import is_lazy
from ..recipes.steps import Step
from .history import History
from .sources import Source, works_in_chunks

_SLAB_REACH = 4  # Slices on each side, for filters that would need the whole volume.


def preview(source: Source, step: Step, index: tuple[Any, ...], mask: NDArray | None) -> tuple[Source, bool]:
    """The slice at `index`, repeated into the source's shape; and whether Apply would give just that."""
    ndim = len(source.shape)
    depth = next((axis + ndim for axis in step.options["axes"] if isinstance(index[axis], int)), None)
    box = [slice(at, at + 1) if isinstance(at, int) else at for at in index]
    shown, data, exact = [slice(None)] * ndim, source.data, depth is None or works_in_chunks(step)
    if depth is not None:
        at = index[depth]
        start, stop = (0, source.shape[depth]) if exact else (max(0, at - _SLAB_REACH), at + _SLAB_REACH + 1)
        box[depth], shown[depth] = slice(start, stop), slice(at - start, at - start + 1)
        if exact:  # Dask then computes the slice from just the neighbours that it needs.
            chunks = tuple(1 if axis == depth else -1 for axis in range(data.ndim))
            data = data[tuple(box)]
            data = data.rechunk(chunks) if is_lazy(data) else da.from_array(data, chunks, name=False)
        else:
            data = np.asarray(data[tuple(box)])
            exact = data.shape[depth] == source.shape[depth]
    else:
        data = np.asarray(data[tuple(box)])
    plane = step.apply(data, source.spacing, source.rgb, None if mask is None else mask[tuple(box)])[
        tuple(shown)
    ]
    plane = plane.compute(scheduler="synchronous") if is_lazy(plane) else plane
    result = source.holding(plane, [step], f"Preview of {step.declaration.title}")
    # A broadcast view costs no memory, and lets the layer share its source's transform.
    return replace(
        result, data=np.broadcast_to(plane, source.data.shape), history=History(is_aid=True)
    ), exact
