"""Go through an array piece by piece to write it. A lazy one is computed once, and never held whole."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import Image
from ...core.engine.monitor import checkpoint, share
from ...core.engine.threads import thread_count
from ...scan.problems import setting

if TYPE_CHECKING:  # Dask is slow to import.
    import dask.array as da

Compute = Callable[[Sequence[Any]], Sequence[NDArray]]

BATCH_BYTES = 32 << 20
_MOST_LARGE_CHUNKS = 4  # Computed together even if they exceed a batch, to keep the cores busy.


def compute_by_default(chunks: Sequence[Any], **options: Any) -> Sequence[NDArray]:
    """Compute dask chunks on the user's dask scheduler, checking for cancellation between tasks."""
    import dask

    if not threading.main_thread().is_alive():  # Python then starts no more pools.
        options["scheduler"] = "synchronous"
    # The local schedulers call this on our thread, so Cancel acts between any two tasks.
    # Dask's order is: start, start_state, pretask, posttask, finish.
    before_each_task = (None, None, lambda *_: checkpoint(), None, None)
    return dask.compute(*chunks, callbacks=[before_each_task], **options)


_compute: ContextVar[Compute] = ContextVar("compute", default=compute_by_default)


def computing_with(compute: Compute) -> AbstractContextManager[Compute]:
    """Compute chunks with this function, on this thread only. Dask's setting would also affect the viewer."""
    return setting(_compute, compute)


def compute(chunks: Sequence[Any]) -> Sequence[NDArray]:
    return _compute.get()(chunks)


def computed_chunks(data: "da.Array") -> Iterator[NDArray]:
    """Yield the chunks of a dask array in row-major order, computing a batch at a time."""
    chunks = list(data.to_delayed().ravel())
    chunk_bytes = max(1, math.prod(data.chunksize) * data.dtype.itemsize)
    batch = max(BATCH_BYTES // chunk_bytes, min(thread_count(), _MOST_LARGE_CHUNKS))
    for start in range(0, len(chunks), batch):
        with share(min(1.0, batch / (len(chunks) - start))):
            blocks = list(compute(chunks[start : start + batch]))
        while blocks:  # Each is freed as soon as it is written.
            yield np.asarray(blocks.pop(0))


def slabs(data: Image, whole_axes: int = 0) -> Iterator[NDArray]:
    """Yield consecutive parts of an array in row-major order, never cut along the last `whole_axes`."""
    if isinstance(data, np.ndarray):
        parts = list(_cut(data, whole_axes))
        for done, part in enumerate(parts):
            with share(1 / (len(parts) - done)):
                pass  # Leaving the block reports progress.
            yield part
        return
    # A chunk is consecutive if it is whole along every axis after its first one that is longer than 1.
    first_long = next((axis for axis, sizes in enumerate(data.chunks) if max(sizes) > 1), data.ndim)
    first_whole = min(first_long + 1, data.ndim - whole_axes)
    consecutive = data.rechunk(dict.fromkeys(range(first_whole, data.ndim), -1))
    for chunk in computed_chunks(consecutive):
        yield from _cut(chunk, whole_axes)


def _cut(array: NDArray, whole_axes: int) -> Iterator[NDArray]:
    """Split an array into small parts, because converting one copies it and cannot be cancelled."""
    most = BATCH_BYTES // 8
    if array.nbytes <= most or array.ndim <= max(whole_axes, 1):
        yield array
    elif array[0].nbytes <= most:
        step = most // array[0].nbytes
        for start in range(0, len(array), step):
            yield array[start : start + step]
    else:
        for part in array:
            yield from _cut(part, whole_axes)
