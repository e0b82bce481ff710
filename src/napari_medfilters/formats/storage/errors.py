"""The errors of reading, and suppression of other libraries' messages, which may quote patient data."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Self

from ...core.engine.monitor import Cancelled
from ...scan.problems import Problem, problems_text, setting


class FormatError(ValueError):
    """Files cannot be read. The message names each, and the cause."""

    problems: tuple[Problem, ...] = ()

    @classmethod
    def of(cls, *problems: Problem) -> Self:
        error = cls(problems_text(problems))
        error.problems = problems
        return error


class Unreadable(Exception):
    """A cause in our own words, to which `errors_naming` adds the file's name."""


_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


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
        raise kind.of(Problem(path, str(error))) from None
    except Exception as error:
        system_message = error.strerror if isinstance(error, OSError) else None
        raise kind.of(Problem(path, system_message or f"{cause} ({type(error).__name__})")) from None
