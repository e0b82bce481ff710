"""A file's pixels as an array: read now, or a few planes at a time when they are needed."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import Image
from ...core.engine.monitor import share
from ..storage import size_limits
from ..storage.errors import Unreadable, errors_naming
from ..storage.streams import Stream, open_stream
from ..storage.zip_archives import FileSignature, file_signature
from .lossless_types import Scaled

CHUNK_BYTES = 512 << 10  # Small, because the viewer filters a whole chunk to show one slice of it.
_MOST_CHUNKS = 16384
_SLAB_BYTES = 16 << 20
_MAX_TRAILING_BYTES = 64 << 20  # More than a block of bzip2 holds.
_TRAILING_STEP = 64 << 10
_DAMAGED = "its pixels cannot be decoded"

ReadPlanes = Callable[[Stream, int, int], NDArray]  # The planes from `start` up to `stop`.


@dataclass(frozen=True)
class Pixels:
    """A file's pixel data and how to read it. Shapes are in the file's own axis order."""

    path: Path
    leading: tuple[int, ...]
    plane: tuple[int, ...]  # The last axes, which are only read whole.
    dtype: np.dtype
    read: ReadPlanes  # It counts planes over `leading`.

    @property
    def plane_bytes(self) -> int:
        return math.prod(self.plane) * self.dtype.itemsize


@dataclass(frozen=True)
class RawValues:
    """A reader of uncompressed planes that are stored contiguously from `offset`."""

    offset: int
    dtype: np.dtype
    plane_values: int
    planes: int

    def __call__(self, stream: Stream, start: int, stop: int) -> NDArray:
        return self.read(stream.file, start, stop)

    def read(self, file: BinaryIO, start: int, stop: int) -> NDArray:
        values = np.empty((stop - start) * self.plane_values, self.dtype)
        file.seek(self.offset + start * self.plane_values * self.dtype.itemsize)
        if file.readinto(values.view(np.uint8)) < values.nbytes:  # type: ignore[attr-defined]
            raise Unreadable("it is truncated: it holds fewer pixels than it declares")
        if stop == self.planes:
            _read_to_checksum(file)
        return values


def _read_to_checksum(file: BinaryIO) -> None:
    """A checksum comes at the end of compressed data, and damage can make that longer."""
    for _ in range(_MAX_TRAILING_BYTES // _TRAILING_STEP):
        if not file.read(_TRAILING_STEP):
            break


@dataclass(frozen=True)
class RealValues:
    """A reader that applies a slope and an intercept to the planes of another."""

    read_stored: ReadPlanes
    scaled: Scaled

    def __call__(self, stream: Stream, start: int, stop: int) -> NDArray:
        return self.scaled.real(self.read_stored(stream, start, stop))


@dataclass(frozen=True)
class AxisOrder:
    """The transposition and flips between a file's axes (`stored`) and its scan's (`shown`)."""

    order: tuple[int, ...]  # The file's axis for each of the scan's.
    flipped: tuple[int, ...] = ()  # The scan's axes that are reversed.

    def shown(self, stored: Image) -> Image:
        return self._flip(stored.transpose(self.order))

    def stored(self, shown: Image) -> Image:
        return self._flip(shown).transpose(np.argsort(self.order).tolist())

    def _flip(self, array: Image) -> Image:
        index = [slice(None)] * array.ndim
        for axis in self.flipped:
            index[axis] = slice(None, None, -1)
        return array[tuple(index)]


class Loader:
    """Loads pixels as a NumPy or dask array. By default, lazily once one call's memory budget is used."""

    def __init__(self, lazy: bool | None, chunk_bytes: int | None = None) -> None:
        if lazy not in (None, True, False):
            raise TypeError(f"lazy must be True, False or None, got {lazy!r}")
        self.lazy = lazy
        self.room = size_limits.MAX_EAGER_BYTES
        self._chunk_bytes = chunk_bytes or CHUNK_BYTES

    def __call__(self, pixels: Pixels) -> Image:
        size = math.prod(pixels.leading) * pixels.plane_bytes
        if self.lazy or (self.lazy is None and size > self.room):
            return _on_demand(pixels, self._chunk_bytes)
        data = _now(pixels)
        self.room -= size
        return data


def without_pixels(pixels: Pixels) -> Image:
    """In place of a `Loader`, where only a header is wanted: zeros that take no memory."""
    return np.broadcast_to(np.zeros((), pixels.dtype), pixels.leading + pixels.plane)


def _now(pixels: Pixels) -> NDArray:
    count = math.prod(pixels.leading)
    step = max(1, _SLAB_BYTES // pixels.plane_bytes)
    with errors_naming(pixels.path, _DAMAGED), open_stream(pixels.path) as stream:
        data = np.empty((count, *pixels.plane), pixels.dtype)
        for start in range(0, count, step):
            stop = min(start + step, count)
            with share((stop - start) / (count - start)):
                data[start:stop] = pixels.read(stream, start, stop).reshape(-1, *pixels.plane)
    return data.reshape(pixels.leading + pixels.plane)


def _on_demand(pixels: Pixels, chunk_bytes: int) -> Image:
    """A dask array in which each chunk is a run of consecutive planes."""
    leading = pixels.leading
    planes_per_chunk = max(1, chunk_bytes // pixels.plane_bytes, math.prod(leading) // _MOST_CHUNKS)
    strides = [math.prod(leading[axis + 1 :]) for axis in range(len(leading))]  # In planes.
    steps = [max(1, planes_per_chunk // stride) for stride in strides]
    chunks = [_chunk_lengths(length, step) for length, step in zip(leading, steps, strict=True)]

    name = f"read-{uuid.uuid4().hex}"
    opened = file_signature(pixels.path)
    plane_index = (0,) * len(pixels.plane)
    graph = {}
    for index in np.ndindex(*map(len, chunks)):
        first = sum(at * steps[axis] * strides[axis] for axis, at in enumerate(index))
        shape = tuple(chunks[axis][at] for axis, at in enumerate(index))
        task = partial(_read_chunk, pixels, opened, first, shape)
        graph[(name, *index, *plane_index)] = (task,)
    whole_plane = [(length,) for length in pixels.plane]
    return lazy_array(graph, name, chunks + whole_plane, pixels.dtype)


def _chunk_lengths(length: int, step: int) -> tuple[int, ...]:
    return tuple(min(step, length - start) for start in range(0, length, step))


def lazy_array(graph: dict, name: str, chunks: Sequence[tuple[int, ...]], dtype: np.dtype) -> Image:
    """A dask array from one task for each chunk."""
    import dask.array

    meta = np.empty((0,) * len(chunks), dtype)
    return cast(Image, dask.array.Array(graph, name, tuple(chunks), meta=meta))


def _read_chunk(pixels: Pixels, opened: FileSignature, first: int, leading: tuple[int, ...]) -> NDArray:
    with errors_naming(pixels.path, _DAMAGED), open_stream(pixels.path) as stream:
        now = file_signature(pixels.path)
        # Not the inode, which another machine's mount may number differently.
        if now.size != opened.size or now.modified_ns != opened.modified_ns:
            raise Unreadable("it has changed since it was opened; open it again")
        values = pixels.read(stream, first, first + math.prod(leading))
        return values.astype(pixels.dtype, copy=False).reshape(leading + pixels.plane)
