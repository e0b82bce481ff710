"""From DICOM files to scans: read the headers, stack the frames, and fill each stack's array."""

import math
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from ....core.engine.arrays import Image
from ....core.engine.monitor import checkpoint, share
from ....core.engine.threads import parallel_map, single_threaded
from ....scan.model import Scan
from ....scan.problems import Problem
from ...arrays.pixel_loading import Loader, lazy_array
from ...storage.errors import Unreadable
from ..errors import DicomError, NoImages
from ..grouping import group_by
from .frame_headers import DicomFrame, NotAnImage, NotDicom, read_frames
from .real_values import real_types
from .recognition import named_like_slices
from .scan_description import describe, frames_of, unpacked
from .stacking import FrameStack, find_stacks

MAX_EAGER_FRAMES = 1000  # In one scan.
HEADER_SHARE = 0.3  # Of the progress.

_Arrays = dict[tuple[DicomFrame, ...], Image]  # By their stacks' frames.
_Targets = list[tuple[DicomFrame, np.ndarray]]  # Frames of one file, each with the plane that it is to fill.


class _TypeTooSmall(DicomError):
    """The values need the next of the stack's types."""


def read_series(origin: Path, files: list[Path], load: Loader, skipped: list[Problem]) -> list[Scan]:
    """The scans in these files, which were found in `origin`. Damaged files are added to `skipped`."""
    frames = _read_headers(origin, files, skipped)
    return _scans_of(frames, load, skipped)


def reload_scan(scan: Scan, load: Loader, skipped: list[Problem]) -> list[Scan]:
    """Reload one scan that was read lazily, without parsing its headers again. Damaged files may split it."""
    return _scans_of(list(frames_of(scan).frames), load, skipped)


def _read_headers(origin: Path, files: list[Path], skipped: list[Problem]) -> list[DicomFrame]:
    def attempt(file: Path) -> list[DicomFrame] | DicomError:
        try:
            return read_frames(file)
        except DicomError as error:
            return type(error).of(*error.problems)  # Without its traceback, which keeps the header alive.

    with share(HEADER_SHARE), single_threaded():  # Parsing holds the GIL, so threads only slow it.
        outcomes = parallel_map(attempt, files)
    images: dict[Path, list[DicomFrame]] = {}
    errors: dict[Path, DicomError] = {}
    for file, outcome in zip(files, outcomes, strict=True):
        if isinstance(outcome, DicomError):
            errors[file] = outcome
        else:
            images[file] = outcome

    damaged = [file for file, error in errors.items() if not isinstance(error, NotDicom | NotAnImage)]
    strays = [file for file, error in errors.items() if isinstance(error, NotDicom)]
    for file in damaged + named_like_slices(strays, images):
        skipped += errors[file].problems
    if not images and not skipped:
        raise _no_images(origin, errors)
    return [frame for frames in images.values() for frame in frames]


def _no_images(origin: Path, errors: dict[Path, DicomError]) -> NoImages:
    """Say what the files are instead. A stray is named only if it is all that was asked for."""
    is_only_origin = list(errors) == [origin]
    reasons: list[Problem] = []
    for error in errors.values():
        if is_only_origin or isinstance(error, NotAnImage):
            reasons += error.problems
    if not reasons:
        reasons.append(Problem(origin, "no DICOM images were found"))
    return NoImages.of(*reasons)


def _scans_of(frames: list[DicomFrame], load: Loader, skipped: list[Problem]) -> list[Scan]:
    arrays: _Arrays = {}
    while True:
        if not frames:
            raise DicomError.of(*skipped)
        stacks = find_stacks(frames)
        damaged: dict[Path, Problem] = {}
        arrays = _load_stacks(stacks, load, earlier=arrays, damaged=damaged)
        if not damaged:
            break
        # Without these files, the others may well stack differently.
        skipped += [damaged[path] for path in sorted(damaged)]
        frames = [frame for frame in frames if frame.instance.pixels.path not in damaged]
    load.room -= sum(data.nbytes for data in arrays.values() if isinstance(data, np.ndarray))
    scans = []
    for stack in stacks:
        # Popped, so that a mosaic's packed array is freed before the next is unpacked.
        stack, data = unpacked(stack, arrays.pop(stack.frames))
        scans.append(describe(stack, data))
    return scans


def _load_stacks(
    stacks: list[FrameStack], load: Loader, earlier: _Arrays, damaged: dict[Path, Problem]
) -> _Arrays:
    """Each stack's array, reusing those in `earlier`. Files that fail are entered in `damaged`."""
    arrays = {}
    room = load.room
    frames_left = sum(len(stack.frames) for stack in stacks)
    for stack in stacks:
        size = math.prod(stack.shape) * _safe_type(stack).itemsize
        is_lazy = load.lazy
        if is_lazy is None:
            is_lazy = len(stack.frames) > MAX_EAGER_FRAMES or size > room
        if not is_lazy:
            room -= size
        with share(len(stack.frames) / frames_left):
            if stack.frames in earlier:
                arrays[stack.frames] = earlier[stack.frames]
            elif _first_frame_decodes(stack, damaged):
                if is_lazy:
                    arrays[stack.frames] = _load_on_demand(stack)
                else:
                    arrays[stack.frames] = _load_now(stack, damaged)
        frames_left -= len(stack.frames)
    return arrays


def _safe_type(stack: FrameStack) -> np.dtype:
    """The data type that holds every real value that the stack's headers allow."""
    return real_types(frame.values for frame in stack.frames)[-1]


def _first_frame_decodes(stack: FrameStack, damaged: dict[Path, Problem]) -> bool:
    """Whether the first frame decodes, so that a missing decoder or a wrong size is reported at once.

    If it does not, the files up to the first that does are entered in `damaged`.
    """
    first = stack.frames[0]
    if not first.instance.pixels.syntax.is_compressed:
        return True  # `locate_frames` has checked the file's length.
    dtype = _safe_type(stack)
    for frame in stack.frames:
        path = frame.instance.pixels.path
        if path in damaged:
            continue
        try:
            load_frame(frame, dtype)
        except DicomError as error:
            damaged[path] = error.problems[0]
        else:
            return frame is first
    return False


def _load_now(stack: FrameStack, damaged: dict[Path, Problem]) -> np.ndarray:
    """Decode all frames. Files that fail are entered in `damaged`, and their planes left unfilled."""

    def fill_or_record(targets: _Targets, may_widen: bool) -> None:
        try:
            _fill(targets)
        except DicomError as error:
            if may_widen and isinstance(error, _TypeTooSmall):
                raise
            frame, _ = targets[0]
            damaged[frame.instance.pixels.path] = error.problems[0]

    def load_as(dtype: np.dtype, may_widen: bool) -> np.ndarray:
        data = np.empty((len(stack.frames), *stack.frames[0].shape), dtype)
        targets = zip(stack.frames, data, strict=True)
        by_file = group_by(targets, lambda target: id(target[0].instance))
        parallel_map(partial(fill_or_record, may_widen=may_widen), list(by_file.values()))
        return data.reshape(stack.shape)

    *narrow, safe = real_types(frame.values for frame in stack.frames)
    for dtype in narrow:
        with suppress(_TypeTooSmall):
            return load_as(dtype, may_widen=True)
    return load_as(safe, may_widen=False)


def _load_on_demand(stack: FrameStack) -> Image:
    """A dask array with one chunk per frame. Each task carries only its own frame's description."""
    name = f"read-dicom-{uuid.uuid4().hex}"
    dtype = _safe_type(stack)
    plane_shape = stack.frames[0].shape
    plane_index = (0,) * len(plane_shape)
    graph = {}
    for index, frame in zip(np.ndindex(stack.leading_shape), stack.frames, strict=True):
        task = partial(load_frame, frame, dtype, leading_axes=len(index))
        graph[name, *index, *plane_index] = (task,)
    chunks = [(1,) * size for size in stack.leading_shape]
    chunks += [(size,) for size in plane_shape]
    return lazy_array(graph, name, chunks, dtype)


def load_frame(frame: DicomFrame, dtype: np.dtype, leading_axes: int = 0) -> np.ndarray:
    """Decode one frame, with this many axes of length 1 before it."""
    plane = np.empty(frame.shape, dtype)
    _fill([(frame, plane)])
    return plane[(np.newaxis,) * leading_axes]


def _fill(targets: _Targets) -> None:
    """Decode frames of one file, each into its plane."""
    first, _ = targets[0]
    pixels = first.instance.pixels
    with pixels.open() as stream:
        for frame, out in targets:
            checkpoint()
            stored = pixels.decode(stream, frame.index, frame.fragment)
            if stored.shape[:2] != out.shape[:2]:
                raise Unreadable("its pixel data does not have the size that its header declares")
            if not frame.values.apply(stored, out):
                raise _TypeTooSmall.of(Problem(pixels.path, "its values exceed its Bits Stored"))
