"""Make a file or folder appear whole, or not at all, and never in place of another."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _taken(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} already exists, and nothing is ever overwritten; choose a new name or an empty folder"
    )


def require_free(path: Path) -> None:
    """Refuse any path but a new one or an empty folder."""
    if os.path.lexists(path) and (not path.is_dir() or any(path.iterdir())):
        raise _taken(path)


@contextmanager
def staging_folder(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`, so on the same file system. What is left in it is removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = path.parent / f".medfilters-{uuid.uuid4().hex}.partial"
    folder.mkdir()  # Not `mkdtemp`, whose private permissions would stay with the result.
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def publish_folder(staged: Path, path: Path) -> None:
    """Rename a folder into place. The system refuses if `path` has been filled meanwhile."""
    try:
        if os.name == "nt" and path.is_dir():  # Windows does not rename onto an empty folder.
            path.rmdir()
        staged.rename(path)
    except OSError:
        require_free(path)
        raise


def publish_file(staged: Path, path: Path) -> None:
    """Give a file its name by a hard link, which unlike a rename fails if the name is taken."""
    try:
        path.hardlink_to(staged)
    except OSError:
        if os.path.lexists(path):
            raise _taken(path) from None
        staged.rename(path)  # FAT and many network shares have no hard links.
