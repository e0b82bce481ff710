"""Walk folders, and write files and folders atomically and durably."""

import filecmp
import os
import shutil
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...core.engine.monitor import checkpoint
from ...scan.problems import Problem
from .errors import FormatError, Unreadable

PathLike = str | os.PathLike[str]
HIDDEN = "a hidden name"
LINKED_TWICE = "a second link to a file or folder, or one that leads upwards"

_UNFINISHED = ".medfilters-*.partial"
# File managers put these in a folder that a user only looks at, and macOS also files that start with "._".
_FOLDER_SETTINGS = (".ds_store", ".localized", ".directory", "thumbs.db", "desktop.ini")


def as_paths(given: Any, kind: type[FormatError] = FormatError) -> list[Path]:
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    paths = list(given) if several else [given]
    for path in paths:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"path_or_paths must be a path or a list of paths, got {type(path).__name__}")
    if not paths or "" in paths:  # Path("") would be the current folder.
        raise kind("path_or_paths is empty; give a file, a folder or a list of them")
    return [Path(os.fsdecode(path)).absolute() for path in paths]


def data_file(header: Path, name: str) -> Path:
    """The file that a detached header names for its data."""
    # Otherwise a header could have any file of this computer copied into a batch's output.
    if Path(name).anchor or ".." in Path(name).parts:
        raise Unreadable("its data file lies outside its own folder; put the two together")
    return header.parent / name


def walk(
    folder: Path,
    problems: list[Problem],
    pass_over: Callable[[Path, str], object] = lambda path, why: None,
    without: Path | None = None,
) -> Iterator[Path]:
    """Yield the files below `folder`, but none below `without`. What cannot be read joins `problems`.

    Links are followed last, so that a folder which can be reached both ways keeps its own name.
    """
    root = Path(os.path.realpath(folder))
    excluded = None if without is None else Path(os.path.realpath(without))
    visited: set[Path] = set()
    pending = deque([folder])
    while pending:
        checkpoint()
        current = pending.popleft()
        real = Path(os.path.realpath(current))
        if real in visited or real in root.parents:  # A link upwards would take in every neighbour.
            pass_over(current, LINKED_TWICE)
            continue
        if excluded and real.is_relative_to(excluded) and not root.is_relative_to(excluded):
            continue
        visited.add(real)
        subfolders = []
        for entry in _entries(current, problems):
            path = current / entry.name
            try:
                if entry.name.startswith("."):  # An unfinished write has such a name.
                    pass_over(path, HIDDEN)
                elif entry.is_file():
                    yield path
                elif entry.is_dir() and entry.is_symlink():
                    pending.append(path)
                elif entry.is_dir():
                    subfolders.append(path)
                elif not path.exists():
                    problems.append(Problem(path, "the link leads to no file"))
                else:
                    pass_over(path, "a pipe, socket or device")
            except OSError as error:
                problems.append(Problem(path, str(error.strerror)))
        pending.extendleft(reversed(subfolders))


def _entries(folder: Path, problems: list[Problem]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as listing:
            return sorted(listing, key=lambda entry: entry.name)
    except OSError as error:
        problems.append(Problem(folder, str(error.strerror)))
        return []


def _taken(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} already exists, and nothing is ever overwritten; choose a new name or an empty folder"
    )


def require_free(path: Path, may_be_folder: bool = True) -> None:
    """Refuse any path but a new one or an empty folder."""
    if not os.path.lexists(path):
        return
    if may_be_folder and path.is_dir() and all(map(_is_ignorable, path.iterdir())):
        return
    raise _taken(path)


def _is_ignorable(path: Path) -> bool:
    return path.match(_UNFINISHED) or path.name.lower() in _FOLDER_SETTINGS or path.name.startswith("._")


def _unfinished_in(folder: Path) -> Path:
    return folder / _UNFINISHED.replace("*", uuid.uuid4().hex)


def remove_unfinished(folder: Path) -> None:
    """Delete the staging folders that a killed process has left."""
    for leftover in folder.glob(_UNFINISHED):
        shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def staging_folder(path: Path) -> Iterator[Path]:
    """A hidden folder on the file system of `path`. What is left in it is removed.

    It lies inside `path` if that is a folder already, which may be a mount, or hand its group to new files.
    """
    home = path if path.is_dir() else path.parent
    new = [parent for parent in (home, *home.parents) if not parent.exists()]
    home.mkdir(parents=True, exist_ok=True)
    for parent in new:
        _sync(parent.parent)
    folder = _unfinished_in(home)
    folder.mkdir()  # Not `mkdtemp`, whose private permissions would stay with the result.
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged_with_sidecars(path: Path) -> Iterator[Path]:
    """Where to write a new file. It appears at `path` if the block succeeds, after all written beside it."""
    with staging_folder(path) as staging:
        image = staging / path.name
        yield image
        sidecars = sorted(file for file in staging.iterdir() if file != image)
        publish_files([*sidecars, image], path.parent)


def publish_folder(staged: Path, path: Path) -> None:
    """Rename a staged folder to `path`. If that is an empty folder, keep it and move the files into it."""
    require_free(path)
    files = sorted(staged.iterdir())
    if path.is_dir():
        publish_files(files, path)
        return
    for file in files:
        checkpoint()
        _sync(file)
    _sync(staged)
    try:
        staged.rename(path)
    except OSError:
        require_free(path)  # The system refuses if `path` has been filled meanwhile.
        raise
    _sync(path.parent)


def publish_files(staged: list[Path], folder: Path) -> None:
    """Move files into a folder under their names, all or none. The last is moved last, to mark completion.

    The others may already exist with the same bytes, as sidecars do after a kill or beside their source.
    """
    for file in staged:
        checkpoint()
        _sync(file)
    *others, last = staged
    moved = []
    try:
        for file in others:
            target = folder / file.name
            is_there = target.is_file() and filecmp.cmp(file, target, shallow=False)
            if not is_there:
                _move(file, target)
                moved.append(target)
        if moved:
            _sync(folder)
        _move(last, folder / last.name)
    except BaseException:
        if not os.path.lexists(folder / last.name):  # Else a concurrent run has finished, and needs them.
            for target in moved:
                target.unlink(missing_ok=True)
        raise
    _sync(folder)


def _move(staged: Path, path: Path) -> None:
    """Move a file without overwriting: by a hard link, which unlike a rename fails if the name is taken."""
    try:
        path.hardlink_to(staged)
    except OSError:
        if os.path.lexists(path):
            raise _taken(path) from None
        staged.rename(path)  # FAT and many network shares have no hard links.


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place and its permissions if the block succeeds."""
    temporary = _unfinished_in(path.parent)
    try:
        yield temporary
        _sync(temporary)
        with suppress(OSError):
            shutil.copymode(path, temporary)
        temporary.replace(path)
        _sync(path.parent)
    except OSError as error:
        raise type(error)(f"{path} cannot be written: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _sync(path: Path) -> None:
    """Flush a file or folder to the disk, or a power cut could leave an empty file under its final name."""
    if path.is_dir():
        with suppress(OSError):  # Windows and some network shares cannot sync a folder.
            _fsync(path, os.O_RDONLY)
    elif os.name == "nt":
        _fsync(path, os.O_RDWR)
    else:
        _fsync(path, os.O_RDONLY)


def _fsync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
