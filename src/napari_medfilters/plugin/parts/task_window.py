"""Work that belongs to no dock, with a small window for its progress and Cancel."""

from collections.abc import Callable

from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QDialog, QVBoxLayout, QWidget

from ...scan.problems import collected_warnings
from .job_bar import JobBar, T, Work
from .small_widgets import paragraph

_SHOW_AFTER_MS = 300  # Work that ends sooner shows no window.


class TaskWindow(QDialog):
    def __init__(
        self,
        window: QWidget,
        title: str,
        work: Work[T],
        done: Callable[[T], None],
        failed: Callable[[str], None] = show_error,
    ) -> None:
        super().__init__(window)
        self.setWindowTitle("napari-medfilters")
        self.setMinimumWidth(380)
        self.job = JobBar()
        self._title = paragraph(title)
        layout = QVBoxLayout(self)
        layout.addWidget(self._title.native)
        layout.addWidget(self.job.native)
        self.rejected.connect(self.job.cancel)

        def noting_warnings() -> tuple[T, list[str]]:
            with collected_warnings() as messages:
                return work(), messages

        def finish(outcome: tuple[T, list[str]], _: object) -> None:
            result, messages = outcome
            done(result)
            for message in messages:
                show_warning(message)

        self._showing = QTimer(self, singleShot=True, interval=_SHOW_AFTER_MS)
        self._showing.timeout.connect(self.show)
        self._showing.start()
        self.job.start(noting_warnings, finish, failed)
        self.job.on_busy = self._end

    def _end(self) -> None:
        self._showing.stop()
        self.hide()
        self.deleteLater()


def is_busy(window: QWidget) -> bool:
    return any(task.job.busy for task in window.findChildren(TaskWindow))
