"""Progress, cancelling and reports. They travel in a context variable, so filters need no argument."""

import inspect
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, Token
from dataclasses import dataclass
from typing import Self, TypedDict


class Report(TypedDict, total=False):
    """The automatic values of one slice or volume. docs/scripting.md says which filter gives which."""

    index: tuple[int, ...]
    noise: str
    sigma: float
    impulse_density: float
    unsure: bool
    steps: tuple[str, ...]
    alone: tuple[int, ...]
    kappa: float
    iterations: int
    rsnr: Sequence[float]
    time_step: float
    weights: Sequence[float]
    patch_size: int
    patch_distance: int
    split: float
    merge: float
    threshold: float
    low: float
    high: float
    spline_distance: float
    shrink: int
    field_ratio: float
    zero_filled: tuple[float, ...]


class Cancelled(Exception):
    """Raised inside work whose `Monitor` was cancelled."""


class Monitor:
    """Watch the filters that run inside a ``with`` block.

    Attributes
    ----------
    progress : float
        From 0 to 1, for the first call in the block. Any thread may read it.
    reports : list of dict
        The automatic values of each filtered slice or volume, such as a diffusion's ``kappa``,
        ``iterations`` and ``rsnr``. ``index`` says which slice. A lazy result reports nothing.

    Examples
    --------
    >>> with mf.Monitor() as monitor:
    ...     smooth = mf.perona_malik(image, iterations=5)
    >>> len(monitor.reports[0]["rsnr"])
    5
    """

    def __init__(self) -> None:
        self.progress = 0.0
        self.reports: list[Report] = []
        self._cancelled = False
        self._tokens: list[Token[Budget | None]] = []

    def cancel(self) -> None:
        """Make the work raise `Cancelled` at its next check. Any thread may call this."""
        self._cancelled = True

    def __enter__(self) -> Self:
        self._tokens.append(_budget.set(Budget(self, 1.0)))
        return self

    def __exit__(self, *_: object) -> None:
        _budget.reset(self._tokens.pop())


@dataclass(slots=True)
class Budget:
    """The part of a monitor's progress that the running code has yet to report."""

    monitor: Monitor
    left: float

    def take(self, fraction: float) -> float:
        taken = self.left * fraction
        self.left -= taken
        return taken

    @contextmanager
    def spend(self, amount: float) -> Iterator[None]:
        """Run a block, on any thread, that has added `amount` to the progress by the time it ends."""
        part = Budget(self.monitor, amount)
        token = _budget.set(part)
        try:
            checkpoint()
            yield
        finally:
            _budget.reset(token)
        with _progress_lock:
            self.monitor.progress = min(1.0, self.monitor.progress + part.left)


UNSURE_WARNING = (
    "the noise estimate is unsure, so check the result. Take the standard deviation of a region of uniform "
    "tissue and give it as sigma"
)

_progress_lock = threading.Lock()  # Threads report at the same time.
_budget: ContextVar[Budget | None] = ContextVar("budget", default=None)
current_budget = _budget.get


def warn_if_unsure(reports: Sequence[Report]) -> None:
    """Tell a caller who has no monitor, and so sees no reports."""
    unsure_count = sum(report.get("unsure", False) for report in reports)
    if current_budget() is None and 2 * unsure_count > len(reports):
        warnings.warn(UNSURE_WARNING, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    """The `stacklevel` of the user's call. Python 3.11 lacks `skip_file_prefixes`."""
    level = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("napari_medfilters."):
        frame = frame.f_back
        level += 1
    return level


def checkpoint() -> None:
    """Raise `Cancelled` if the user has asked for it."""
    budget = current_budget()
    if budget and budget.monitor._cancelled:
        raise Cancelled


@contextmanager
def share(fraction: float) -> Iterator[None]:
    """Give a block this fraction of the progress that remains."""
    budget = current_budget()
    if budget is None:
        yield
    else:
        with budget.spend(budget.take(fraction)):
            yield
