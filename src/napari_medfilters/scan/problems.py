"""What can be wrong with a file or a scan, and how the user hears of it."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

Value = TypeVar("Value")

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class Problem(NamedTuple):
    """Why a file or folder cannot be used. The cause does not name it, so a report can show it alone."""

    path: Path
    cause: str

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


def problems_text(problems: Iterable[Problem]) -> str:
    """A line for each cause, with its paths. A missing decoder fails every file of a series alike."""
    paths_by_cause: dict[str, list[str]] = {}
    for problem in problems:
        paths_by_cause.setdefault(problem.cause, []).append(str(problem.path))
    return "\n".join(f"{', '.join(paths)}: {cause}" for cause, paths in paths_by_cause.items())


class ScanWarning(UserWarning):
    """A scan was read or written, but something about it deserves a look."""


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
