"""`read_dicom`: from paths to scans."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ....core.engine.arrays import Image
from ....core.engine.monitor import share
from ....core.engine.threads import parallel_map, single_threaded
from ...arrays.pixel_loading import Loader
from ...scan.model import Scan
from ...storage.disk import PathLike, as_paths
from ...storage.errors import warn
from ..dicom_errors import DicomError, DicomWarning, NoImages
from .array_filling import load_frame, load_now, load_on_demand, safe_type
from .frame_headers import DicomFrame, NotAnImage, NotDicom, read_frames
from .recognition import find_files, named_like_slices
from .scan_description import describe, frames_of, unpacked
from .stacking import FrameStack, find_stacks

MAX_EAGER_FRAMES = 1000  # In one scan.
HEADER_SHARE = 0.3  # Of the progress.
_Loaded = dict[tuple[DicomFrame, ...], Image]


def read_dicom(path_or_paths: PathLike | Iterable[PathLike], *, lazy: bool | None = None) -> list[Scan]:
    """Read DICOM images, and sort them into scans. Unlike `read`, this leaves mosaics as they are stored.

    Parameters
    ----------
    path_or_paths : str, path-like, or a list of them
        Files, DICOMDIRs, zips, or folders, which are searched at any depth. A single file gives only
        its own pixels. Among several files, reports and other strays are skipped.
    lazy : bool, optional
        True gives dask arrays, which decode a slice when it is needed; False gives NumPy arrays.
        By default a scan is lazy if it has more than 1,000 slices, or would take the pixels in
        memory beyond 1 GiB.

    Returns
    -------
    list of Scan
        At least one. The largest come first, localizers last.

    Raises
    ------
    DicomError
        If a path does not exist, or no image can be read. It names the file and the cause.

    Warns
    -----
    DicomWarning
        For gantry tilt, uneven or guessed spacing, missing slices, and damaged files.
    """
    load, paths, problems = Loader(lazy), as_paths(path_or_paths, DicomError), list[str]()
    scans = read_series(paths[0], find_files(paths, problems), load, problems, unpack=False)
    for message in dict.fromkeys(message for scan in scans for message in scan.warnings):
        warn(message, DicomWarning)
    return scans


def read_series(
    origin: Path, files: list[Path], load: Loader, earlier: Iterable[str] = (), *, unpack: bool = True
) -> list[Scan]:
    """The scans in these files, which were found in `origin` with the `earlier` problems."""
    problems = list(earlier)
    return _read_frames(_read_headers(origin, files, problems), load, problems, unpack)


def reload_scan(scan: Scan, load: Loader) -> list[Scan]:
    """Reload one scan that was read lazily, without parsing its headers again. Damaged files may split it."""
    return _read_frames(list(frames_of(scan).frames), load, [], unpack=True)


def _read_frames(frames: list[DicomFrame], load: Loader, problems: list[str], unpack: bool) -> list[Scan]:
    loaded: _Loaded = {}
    while True:
        if not frames:
            raise DicomError(_summary(problems))
        stacks, damaged = find_stacks(frames), dict[Path, str]()
        loaded = _load(stacks, load, loaded, damaged)
        if not damaged:
            break
        # Without these files, the others may well stack differently.
        problems += [damaged[path] for path in sorted(damaged)]
        frames = [frame for frame in frames if frame.instance.pixels.path not in damaged]
    load.room -= sum(data.nbytes for data in loaded.values() if isinstance(data, np.ndarray))
    skipped = [f"Skipped {_summary(problems)}"] if problems else []
    filled = ((stack, loaded.pop(stack.frames)) for stack in stacks)
    return [describe(*(unpacked(*pair) if unpack else pair), skipped) for pair in filled]


def _read_headers(origin: Path, files: list[Path], problems: list[str]) -> list[DicomFrame]:
    def attempt(file: Path) -> list[DicomFrame] | DicomError:
        try:
            return read_frames(file)
        except DicomError as error:
            return type(error)(str(error))  # Without its traceback, which keeps the header alive.

    with share(HEADER_SHARE), single_threaded():  # Parsing holds the GIL, so threads only slow it.
        outcomes = dict(zip(files, parallel_map(attempt, files), strict=True))
    images = {file: outcome for file, outcome in outcomes.items() if isinstance(outcome, list)}
    strays = [file for file, outcome in outcomes.items() if isinstance(outcome, NotDicom)]
    problems += [str(outcome) for outcome in outcomes.values() if type(outcome) is DicomError]
    problems += [str(outcomes[file]) for file in named_like_slices(strays, images)]
    if not images and not problems:
        reasons = [str(why) for why in outcomes.values() if isinstance(why, NotAnImage) or files == [origin]]
        raise NoImages(_summary(reasons or [f"{origin}: no DICOM images were found"]))
    return [frame for frames in images.values() for frame in frames]


def _summary(problems: list[str]) -> str:
    """Join the problems into one message, giving each cause once: a missing decoder fails every file."""
    files_by_cause: dict[str, list[str]] = {}
    for problem in problems:
        file, _, cause = problem.partition(": ")
        files_by_cause.setdefault(cause, []).append(file)
    return "\n".join(f"{', '.join(files)}: {cause}" for cause, files in files_by_cause.items())


def _load(stacks: list[FrameStack], load: Loader, earlier: _Loaded, damaged: dict[Path, str]) -> _Loaded:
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


def _first_frame_decodes(stack: FrameStack, damaged: dict[Path, str]) -> bool:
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
                damaged[path] = str(error)
        sound = False
    return False
