"""The planes to be written, and their range. A lazy array is computed once, into a temporary file.

One rescale serves a whole series, because many readers take it from the first slice. So all values
must be seen before the first file is written.
"""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

import numpy as np

from ....core.engine.arrays import Image
from ....core.engine.monitor import checkpoint, share
from ...arrays.slab_writing import computed_chunks


@dataclass(slots=True)
class Extent:
    """The range of some values, whether all are whole, and how many are not finite."""

    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    not_finite: int = 0

    @classmethod
    def of_all(cls, parts: Sequence["Extent"]) -> Self:
        return cls(
            low=min(part.low for part in parts),
            high=max(part.high for part in parts),
            whole=all(part.whole for part in parts),
            not_finite=sum(part.not_finite for part in parts),
        )

    @property
    def is_empty(self) -> bool:
        """Whether no value is finite."""
        return self.low > self.high

    def include(self, values: np.ndarray) -> None:
        if values.dtype.kind == "f":
            finite = np.isfinite(values)
            if not finite.all():
                self.not_finite += values.size - int(finite.sum())
                values = values[finite]
            self.whole = self.whole and bool((values == np.rint(values)).all())
        if values.size:
            number = float if values.dtype.kind == "f" else int
            self.low = min(self.low, number(values.min()))
            self.high = max(self.high, number(values.max()))


class Planes:
    """The planes of an array, by their row-major number."""

    def __init__(self, data: Image, leading_axes: int, spool: IO[bytes] | None = None) -> None:
        self.leading_shape: tuple[int, ...] = data.shape[:leading_axes]
        self.shape: tuple[int, ...] = data.shape[leading_axes:]
        self.dtype: np.dtype = data.dtype
        self.extents = [Extent() for _ in range(len(self))]
        self._data = data
        self._spool = spool
        self._plane_bytes = math.prod(self.shape) * self.dtype.itemsize

    def __len__(self) -> int:
        return math.prod(self.leading_shape)

    def __getitem__(self, number: int) -> np.ndarray:
        if self._spool is None:
            return self._data[np.unravel_index(number, self.leading_shape)]
        self._spool.seek(number * self._plane_bytes)
        content = self._spool.read(self._plane_bytes).ljust(self._plane_bytes, b"\0")
        return np.frombuffer(content, self.dtype).reshape(self.shape)

    def store(self, block: np.ndarray, region: tuple[slice, ...]) -> None:
        """Put a chunk of the lazy array into the temporary file."""
        assert self._spool is not None
        leading_axes = len(self.leading_shape)
        plane_region = region[leading_axes:]
        for index in np.ndindex(block.shape[:leading_axes]):
            place = [at + span.start for at, span in zip(index, region, strict=False)]
            number = int(np.ravel_multi_index(place, self.leading_shape)) if leading_axes else 0
            part = block[index].astype(self.dtype, copy=False)
            self.extents[number].include(part)
            if part.shape == self.shape:
                plane = part
            else:
                plane = self[number].copy()
                plane[plane_region] = part
            self._spool.seek(number * self._plane_bytes)
            self._spool.write(plane.tobytes())


@contextmanager
def open_planes(data: Image, leading_axes: int, folder: Path, progress: float) -> Iterator[Planes]:
    """The planes of an array and their ranges. Computing a dask array takes `progress` of the progress."""
    if isinstance(data, np.ndarray):
        planes = Planes(data, leading_axes)
        for number in range(len(planes)):
            checkpoint()
            planes.extents[number].include(planes[number])
        yield planes
        return
    from dask.array.core import slices_from_chunks

    with tempfile.TemporaryFile(dir=folder) as spool:  # Not the system's folder, which may be in memory.
        planes = Planes(data, leading_axes, spool)
        with share(progress):
            for block, region in zip(computed_chunks(data), slices_from_chunks(data.chunks), strict=True):
                planes.store(block, region)
        yield planes
