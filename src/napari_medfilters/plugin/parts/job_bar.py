"""The one way that widgets run work: in a thread worker, with progress, Cancel and plain errors."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from magicgui.widgets import Container, ProgressBar, PushButton
from napari.qt import get_qapp
from napari.qt.threading import FunctionWorker
from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import QTimer

from ...core.engine.compile import compiler
from ...core.engine.monitor import Cancelled, Monitor

T = TypeVar("T")
Work = Callable[[], T]
Done = Callable[[T, Monitor], object]

# A job that ends sooner shows no bar, so previews do not make the widget jump. And with software OpenGL,
# each repaint takes a core from the work.
_POLL_MS = 250
_STEPS = 1000


def error_message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory for this. Try slice by slice, or a region."
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    logging.getLogger("napari_medfilters").error("Unexpected error", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}"


class JobBar(Container):
    """Runs one job at a time. Starting another drops the first, so a stale result never arrives."""

    def __init__(self) -> None:
        self._bar = ProgressBar(min=0, max=_STEPS)
        self.cancel_button = PushButton(text="Cancel", tooltip="Stop, and add nothing.")
        super().__init__(
            widgets=[self._bar, self.cancel_button], layout="horizontal", labels=False, visible=False
        )
        self.margins = (0, 0, 0, 0)
        self.on_busy: Callable[[], None] = lambda: None  # Called when `busy` changes.
        self._monitor: Monitor | None = None
        # However the window goes, the work must not outlive it.
        self._endings = get_qapp().aboutToQuit, self.native.destroyed
        self._timer = QTimer(self.native, interval=_POLL_MS)  # Polling, because many quick signals recurse.
        self._timer.timeout.connect(self._poll)
        self.cancel_button.clicked.connect(self.cancel)

    @property
    def busy(self) -> bool:
        return self._monitor is not None

    def start(self, work: Work[T], done: Done[T], failed: Callable[[str], None] = show_error) -> None:
        """Run `work` on a worker thread. Then `done` or `failed` is called on the main thread."""
        self.cancel()
        monitor = Monitor()
        self._monitor = monitor
        worker = FunctionWorker(partial(_attempt, work, monitor))
        worker.returned.connect(partial(self._finish, monitor, done, failed))
        worker.warned.connect(_relay_warning)
        for ending in self._endings:
            ending.connect(monitor.cancel)
        self._timer.start()
        self.on_busy()
        worker.start()

    def cancel(self) -> None:
        """Frees the widget at once. The worker stops at its next check, and its result is dropped."""
        if self._monitor is not None:
            self._monitor.cancel()
            self._end(self._monitor)

    def _end(self, monitor: Monitor) -> None:
        for ending in self._endings:
            ending.disconnect(monitor.cancel)
        self._monitor = None
        self._timer.stop()
        self.visible = False
        self.on_busy()

    def _poll(self) -> None:
        if self._monitor is not None:
            self._bar.value = int(self._monitor.progress * _STEPS)
            self._bar.native.setFormat("Compiling for first use…" if compiler.busy else "%p %")
            self.visible = True

    def _finish(
        self, monitor: Monitor, done: Done[T], failed: Callable[[str], None], outcome: tuple[T, str]
    ) -> None:
        if monitor is not self._monitor or monitor._cancelled:
            return
        self._end(monitor)
        result, error = outcome
        if error:
            failed(error)
        else:
            done(result, monitor)


def _attempt(work: Work[T], monitor: Monitor) -> tuple[T | None, str]:
    """Return the result and an error message. A raised RuntimeError would end the worker with no signal."""
    try:
        with monitor:
            return work(), ""
    except Cancelled:
        return None, "Cancelled"
    except Exception as error:
        message = error_message(error)
        if not message:  # An empty one would pass for success.
            message = type(error).__name__
        return None, message


def _relay_warning(details: tuple[Any, ...]) -> None:
    message, category, *_ = details
    if issubclass(category, UserWarning | RuntimeWarning):
        show_warning(str(message))
