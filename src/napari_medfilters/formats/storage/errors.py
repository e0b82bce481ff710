"""The errors of reading, and suppression of other libraries' messages, which may quote patient data."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Self, cast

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


class _AnyMessageWhileQuiet:
    """A warning filter's message pattern that matches everything on a thread inside `quiet`."""

    pattern = "(?!)"  # Matches nothing. scikit-learn rebuilds the filters from this in its workers.

    def match(self, message: str) -> bool:
        return _quiet.get()


# A filter by module would also hide the warnings of the user's own calls to pydicom, on any thread.
_QUIET_FILTER = ("ignore", _AnyMessageWhileQuiet(), Warning, None, 0)

logging.getLogger("pydicom").addFilter(lambda record: not _quiet.get())


def quiet() -> AbstractContextManager[bool]:
    """Drop this thread's warnings and pydicom's log records.

    `warnings.catch_warnings` would swap the filters of every thread. Our one filter stays
    installed instead, and matches nothing outside this block.
    """
    filters = cast(list[tuple], warnings.filters)
    # The first filter that matches counts, and the user may have added or reset some since.
    if not filters or filters[0] is not _QUIET_FILTER:
        with suppress(ValueError):
            filters.remove(_QUIET_FILTER)
        filters.insert(0, _QUIET_FILTER)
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
        if isinstance(error, OSError) and error.strerror:
            raise kind.of(Problem(path, error.strerror)) from None
        raise kind.of(Problem(path, f"{cause} ({type(error).__name__})")) from None
