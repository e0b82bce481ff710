"""From DICOM files to scans."""

import math
from pathlib import Path

import numpy as np

from ....core.engine.arrays import Image
from ....core.engine.monitor import share
from ....core.engine.threads import parallel_map, single_threaded
from ....scan.model import Scan
from ....scan.problems import Problem
from ...arrays.pixel_loading import Loader
from ..errors import DicomError, NoImages
from .array_filling import load_frame, load_now, load_on_demand, safe_type
from .frame_headers import DicomFrame, NotAnImage, NotDicom, read_frames
from .recognition import named_like_slices
from .scan_description import describe, frames_of, unpacked
from .stacking import FrameStack, find_stacks

MAX_EAGER_FRAMES = 1000  # In one scan.
HEADER_SHARE = 0.3  # Of the progress.
_Loaded = dict[tuple[DicomFrame, ...], Image]


def read_series(origin: Path, files: list[Path], load: Loader, skipped: list[Problem]) -> list[Scan]:
    """The scans in these files, which were found in `origin`. Damaged files are added to `skipped`."""
    return _read_frames(_read_headers(origin, files, skipped), load, skipped)


def reload_scan(scan: Scan, load: Loader, skipped: list[Problem]) -> list[Scan]:
    """Reload one scan that was read lazily, without parsing its headers again. Damaged files may split it."""
    return _read_frames(list(frames_of(scan).frames), load, skipped)


def _read_frames(frames: list[DicomFrame], load: Loader, problems: list[Problem]) -> list[Scan]:
    loaded: _Loaded = {}
    while True:
        if not frames:
            raise DicomError.of(*problems)
        stacks, damaged = find_stacks(frames), dict[Path, Problem]()
        loaded = _load(stacks, load, loaded, damaged)
        if not damaged:
            break
        # Without these files, the others may well stack differently.
        problems += [damaged[path] for path in sorted(damaged)]
        frames = [frame for frame in frames if frame.instance.pixels.path not in damaged]
    load.room -= sum(data.nbytes for data in loaded.values() if isinstance(data, np.ndarray))
    filled = ((stack, loaded.pop(stack.frames)) for stack in stacks)
    return [describe(*unpacked(*pair)) for pair in filled]


def _read_headers(origin: Path, files: list[Path], problems: list[Problem]) -> list[DicomFrame]:
    def attempt(file: Path) -> list[DicomFrame] | DicomError:
        try:
            return read_frames(file)
        except DicomError as error:
            return type(error).of(*error.problems)  # Without its traceback, which keeps the header alive.

    with share(HEADER_SHARE), single_threaded():  # Parsing holds the GIL, so threads only slow it.
        outcomes = dict(zip(files, parallel_map(attempt, files), strict=True))
    images = {file: outcome for file, outcome in outcomes.items() if isinstance(outcome, list)}
    strays = [file for file, outcome in outcomes.items() if isinstance(outcome, NotDicom)]
    errors = {file: outcome for file, outcome in outcomes.items() if isinstance(outcome, DicomError)}
    damaged = [file for file, error in errors.items() if type(error) is DicomError]
    for file in *damaged, *named_like_slices(strays, images):
        problems += errors[file].problems
    if not images and not problems:
        telling = [error for error in errors.values() if isinstance(error, NotAnImage) or files == [origin]]
        reasons = [problem for error in telling for problem in error.problems]
        raise NoImages.of(*reasons or [Problem(origin, "no DICOM images were found")])
    return [frame for frames in images.values() for frame in frames]


def _load(stacks: list[FrameStack], load: Loader, earlier: _Loaded, damaged: dict[Path, Problem]) -> _Loaded:
    loaded, room, lazy = {}, load.room, load.lazy
    frames_left = sum(len(stack.frames) for stack in stacks)
    for stack in stacks:
        size = math.prod(stack.shape) * safe_type(stack).itemsize
        on_demand = lazy if lazy is not None else len(stack.frames) > MAX_EAGER_FRAMES or size > room
        room -= 0 if on_demand else size
        with share(len(stack.frames) / frames_left):
            if stack.frames in earlier:
                loaded[stack.frames] = earlier[stack.frames]
            elif _first_frame_decodes(stack, damaged):
                loaded[stack.frames] = load_on_demand(stack) if on_demand else load_now(stack, damaged)
        frames_left -= len(stack.frames)
    return loaded


def _first_frame_decodes(stack: FrameStack, damaged: dict[Path, Problem]) -> bool:
    """Whether the first frame decodes, so that a missing decoder or a wrong size is reported at once."""
    if not stack.frames[0].instance.pixels.syntax.is_compressed:
        return True  # `locate_frames` has checked the file's length.
    dtype, sound = safe_type(stack), True
    for frame in stack.frames:
        path = frame.instance.pixels.path
        if path not in damaged:
            try:
                load_frame(frame, dtype)
                return sound
            except DicomError as error:
                damaged[path] = error.problems[0]
        sound = False
    return False
