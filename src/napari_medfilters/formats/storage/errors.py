"""Our error and warning types, and suppression of other libraries' messages, which may quote patient data."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from ...core.engine.monitor import Cancelled


class FormatError(ValueError):
    """A file cannot be read. The message names the file and the cause."""


class ScanWarning(UserWarning):
    """A scan was read or written, but something about it deserves a look."""


class Unreadable(Exception):
    """A cause in our own words, to which `errors_naming` adds the file's name."""


Value = TypeVar("Value")
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def setting(variable: ContextVar[Any], value: Value) -> Iterator[Value]:
    """Set a context variable for the length of the block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def warn(message: str, category: type[Warning] = ScanWarning, stacklevel: int = 2) -> None:
    """`stacklevel` counts from the caller, as it does for `warnings.warn`."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    elif message not in collected:
        collected.append(message)


def collected_warnings() -> AbstractContextManager[list[str]]:
    """Gather this thread's warnings of reading and writing, for a summary or a notification."""
    return setting(_collected, [])


class _MatchesWhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _quiet.get()


class _Silenced(Warning, metaclass=_MatchesWhileQuiet):
    """In a warning filter, matches every warning on a thread inside `quiet`, and no other."""


logging.getLogger("pydicom").addFilter(lambda record: not _quiet.get())


def quiet() -> AbstractContextManager[bool]:
    """Drop this thread's warnings and pydicom's log records.

    `warnings.catch_warnings` would swap the filters of every thread. Our one filter stays
    installed instead, and matches nothing outside this block.
    """
    if not warnings.filters or warnings.filters[0][2] is not _Silenced:
        warnings.simplefilter("ignore", _Silenced)
    return setting(_quiet, True)


@contextmanager
def errors_naming(path: Path, cause: str, kind: type[FormatError] = FormatError) -> Iterator[None]:
    """Run quietly, and turn any failure into an error about `path`.

    On damaged input, parsers and decoders raise nearly every kind of exception. `cause` stands in
    for their words, which may hold patient details.
    """
    try:
        with quiet():
            yield
    except (Cancelled, FormatError):
        raise
    except Unreadable as error:
        raise kind(f"{path}: {error}") from None
    except Exception as error:
        system_message = error.strerror if isinstance(error, OSError) else None
        raise kind(f"{path}: {system_message or f'{cause} ({type(error).__name__})'}") from None
