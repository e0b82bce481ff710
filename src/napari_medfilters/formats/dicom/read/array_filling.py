"""Fill a stack's array with real values, now or on demand."""

import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from ....core.engine.arrays import Image
from ....core.engine.monitor import checkpoint
from ....core.engine.threads import parallel_map
from ....scan.problems import Problem
from ...arrays.pixel_loading import lazy_array
from ...storage.errors import Unreadable
from ..errors import DicomError
from ..grouping import group_by
from .frame_headers import DicomFrame
from .real_values import real_types
from .stacking import FrameStack


class _TypeTooSmall(DicomError):
    """The values need the next of the stack's types."""


def _fill(planes: list[tuple[DicomFrame, np.ndarray]]) -> None:
    """Decode frames of one file, each into its plane."""
    pixels = planes[0][0].instance.pixels
    with pixels.open() as stream:
        for frame, out in planes:
            checkpoint()
            stored = pixels.decode(stream, frame.index, frame.fragment)
            if stored.shape[:2] != out.shape[:2]:
                raise Unreadable("its pixel data does not have the size that its header declares")
            if not frame.values.apply(stored, out):
                raise _TypeTooSmall.of(Problem(pixels.path, "its values exceed its Bits Stored"))


def load_frame(frame: DicomFrame, dtype: np.dtype, leading_axes: int = 0) -> np.ndarray:
    """Decode one frame, with this many axes of length 1 before it."""
    plane = np.empty(frame.shape, dtype)
    _fill([(frame, plane)])
    return plane[(np.newaxis,) * leading_axes]


def safe_type(stack: FrameStack) -> np.dtype:
    """The data type that holds every real value that the stack's headers allow."""
    return real_types(frame.values for frame in stack.frames)[-1]


def load_now(stack: FrameStack, damaged: dict[Path, Problem]) -> np.ndarray:
    """Decode all frames. Files that fail are entered in `damaged`, and their planes left unfilled."""

    def fill_or_record(planes: list[tuple[DicomFrame, np.ndarray]], may_widen: bool) -> None:
        try:
            _fill(planes)
        except DicomError as error:
            if may_widen and isinstance(error, _TypeTooSmall):
                raise
            damaged[planes[0][0].instance.pixels.path] = error.problems[0]

    def load_as(dtype: np.dtype, may_widen: bool) -> np.ndarray:
        data = np.empty((len(stack.frames), *stack.frames[0].shape), dtype)
        by_file = group_by(zip(stack.frames, data, strict=True), lambda pair: id(pair[0].instance))
        parallel_map(partial(fill_or_record, may_widen=may_widen), list(by_file.values()))
        return data.reshape(stack.shape)

    *narrow, safe = real_types(frame.values for frame in stack.frames)
    for dtype in narrow:
        with suppress(_TypeTooSmall):
            return load_as(dtype, may_widen=True)
    return load_as(safe, may_widen=False)


def load_on_demand(stack: FrameStack) -> Image:
    """A dask array with one chunk per frame. Each task carries only its own frame's description."""
    name, dtype, plane_shape = f"read-dicom-{uuid.uuid4().hex}", safe_type(stack), stack.frames[0].shape
    graph = {
        (name, *index, *[0] * len(plane_shape)): (partial(load_frame, frame, dtype, len(index)),)
        for index, frame in zip(np.ndindex(stack.leading_shape), stack.frames, strict=True)
    }
    chunks = [(1,) * size for size in stack.leading_shape] + [(size,) for size in plane_shape]
    return lazy_array(graph, name, chunks, dtype)
