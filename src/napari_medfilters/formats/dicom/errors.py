"""Our error and warning, and the wall that keeps pydicom's from the user: they quote header values."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ...core.engine.monitor import Cancelled


class DicomError(ValueError):
    """A file cannot be read. The message names the file and the cause."""


class DicomWarning(UserWarning):
    """A scan was read or written, but something about it deserves a look."""


class Unreadable(Exception):
    """A cause in our own words, to which `blame` adds the file's name."""


_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


class _MatchesWhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _quiet.get()


class _Silenced(Warning, metaclass=_MatchesWhileQuiet):
    """In a warning filter, matches every warning on a thread inside `quiet`, and no other."""


logging.getLogger("pydicom").addFilter(lambda record: not _quiet.get())


@contextmanager
def quiet() -> Iterator[None]:
    """Drop this thread's warnings and pydicom's log records.

    `warnings.catch_warnings` would swap the filters of every thread. Our one filter stays
    installed instead, and matches nothing outside this block.
    """
    if not warnings.filters or warnings.filters[0][2] is not _Silenced:
        warnings.simplefilter("ignore", _Silenced)
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


@contextmanager
def blame(path: Path, cause: str) -> Iterator[None]:
    """Run quietly, and turn any failure into a `DicomError` about `path`.

    On damaged input, parsers and decoders raise nearly every kind of exception. `cause` stands in
    for their words, which may hold patient details.
    """
    try:
        with quiet():
            yield
    except (Cancelled, DicomError):
        raise
    except Unreadable as error:
        raise DicomError(f"{path}: {error}") from None
    except Exception as error:
        system_message = error.strerror if isinstance(error, OSError) else None
        raise DicomError(f"{path}: {system_message or f'{cause} ({type(error).__name__})'}") from None
