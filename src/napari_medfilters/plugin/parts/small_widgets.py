"""The small parts that docks and dialogs are made of."""

import html
import math
from collections.abc import Callable, Collection, Sequence
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.types import FileDialogMode
from magicgui.widgets import ComboBox, Container, FileEdit, Label, PushButton, Widget
from napari.utils.events import Event, EventEmitter
from napari.utils.notifications import show_error
from qtpy.QtCore import QObject, QPointF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPalette, QPen, QPolygonF
from qtpy.QtWidgets import QComboBox, QFileDialog, QLabel, QSizePolicy
from superqt import QCollapsible

from ..layers.history import open_scans
from .job_bar import error_message

TICKED = Qt.CheckState.Checked
UNTICKED = Qt.CheckState.Unchecked
# napari's themes draw no box for an unticked item.
TICK_STYLE = "QAbstractItemView::indicator:unchecked { border: 1px solid gray; }"
_FOLD_STYLE = "QPushButton { text-align: left; } QPushButton:checked { background: rgba(128, 128, 128, 70); }"
_MOST_CURVE_POINTS = 400
_UNLIMITED = 2**24 - 1  # Qt's QWIDGETSIZE_MAX, which PySide6 lacks.


def notifying(action: Callable[..., None]) -> Callable[..., None]:
    """Decorate a button's action, so that bad input shows a notification rather than a traceback."""

    @wraps(action)
    def guarded(*args: object, **kwargs: object) -> None:
        try:
            action(*args, **kwargs)
        except (ValueError, TypeError, OSError) as error:
            show_error(error_message(error))

    return guarded


def paragraph(text: str = "") -> Label:
    """Return a label that wraps rather than widen the dock, and never treats its text as markup."""
    label = Label(value=text, gui_only=True)
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
    label.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def as_tooltip(text: str) -> str:
    """Escape text for a tooltip, where Qt would take some names for markup."""
    return f"<qt>{html.escape(text)}</qt>"


def button(text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
    control = PushButton(text=text, tooltip=tooltip)
    control.clicked.connect(lambda: action())
    return control


def save_button(text: str, tooltip: str, title: str, name: str, save: Callable[[Path], None]) -> PushButton:
    """Return a button that asks for a path, in a dialog with this title and file name, and calls `save`."""

    def ask() -> None:
        suffix = Path(name).suffix
        file_type = suffix.removeprefix(".").upper()
        dialog = QFileDialog(control.native, title, name, f"{file_type} (*{suffix})")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(suffix)  # Before the dialog asks about overwriting, not after.
        if not dialog.exec():
            return
        path = Path(dialog.selectedFiles()[0])
        if _is_file_of_open_scan(path):
            show_error(f"Not saved: {path.name} is the file of an open scan. Choose another name.")
        else:
            save(path)

    control = button(text, tooltip, ask)
    return control


def _is_file_of_open_scan(path: Path) -> bool:
    if not path.exists():
        return False
    open_files = [file for scan in open_scans() for file in scan.files]
    return any(file.exists() and path.samefile(file) for file in open_files)


def path_chooser(label: str, tooltip: str, pattern: str | None = None) -> FileEdit:
    """Return a chooser for a file that matches `pattern`, or without one for a folder."""
    mode = FileDialogMode.EXISTING_FILE if pattern else FileDialogMode.EXISTING_DIRECTORY
    chooser = FileEdit(label=label, tooltip=tooltip, mode=mode, filter=pattern, nullable=True, value=None)
    chooser.choose_btn.text = "Browse…"
    chooser.line_edit.native.setMinimumWidth(80)
    return chooser


def group(*widgets: Widget, layout: str = "vertical", labels: bool = False) -> Container:
    container: Container = Container(layout=layout, labels=labels)
    container.extend(widgets)
    container.margins = (0, 0, 0, 0)
    return container


def narrow(combo: ComboBox) -> ComboBox:
    """Stop a combo box's long entries from widening the dock."""
    combo.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    combo.native.setMinimumContentsLength(10)
    return combo


def listen(
    owner: QObject, emitter: EventEmitter, callback: Callable[[], object], only: Collection[str] = ()
) -> None:
    """Call `callback` on a napari event until `owner` is destroyed. `only` limits the event types."""

    def relay(event: Event) -> None:
        if not only or event.type in only:
            callback()

    emitter.connect(relay)
    owner.destroyed.connect(lambda: emitter.disconnect(relay))


class Fold(Container):
    """Rarely needed controls, which a click on a title shows or hides. It starts folded."""

    def __init__(self, title: str, tooltip: str, content: Container) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self._content = content  # Qt keeps only its native widget alive.
        frame: Any = QCollapsible(title)
        frame.setDuration(0)
        frame.setStyleSheet("QCollapsible { padding: 0; }")
        frame.layout().setContentsMargins(0, 0, 0, 0)
        frame.content().layout().setContentsMargins(0, 0, 0, 0)
        frame.content().layout().addWidget(content.native)
        frame.toggled.connect(self._on_toggled)
        self.native.layout().addWidget(frame)
        self.frame = frame
        self._on_toggled(False)

        self.title_button = frame.toggleButton()
        self.title_button.setToolTip(tooltip)
        # An arrow is painted only once. Grey shows in both themes, but not on a checked button's blue.
        self.title_button.setStyleSheet(_FOLD_STYLE)
        palette = self.title_button.palette()
        palette.setColor(QPalette.ColorRole.WindowText, QColor("#909090"))
        self.title_button.setPalette(palette)
        frame.setCollapsedIcon("▶")
        frame.setExpandedIcon("▼")

    def _on_toggled(self, is_open: bool) -> None:
        # superqt only limits the height. Folded controls would still take the focus, and open ones
        # would be squeezed when more appear among them.
        self.frame.content().setVisible(is_open)
        self.frame.content().setMaximumHeight(_UNLIMITED)


class Curve(Container):
    """A small line plot in the theme's own colours. Matplotlib would take longer to draw than a preview."""

    def __init__(self, quantity: str, unit: str) -> None:
        super().__init__(labels=False, visible=False)
        self.margins = (0, 0, 0, 0)
        self._quantity = quantity
        self._unit = unit
        self._canvas = _CurveCanvas()
        self._canvas.setFixedHeight(84)
        self.native.layout().addWidget(self._canvas)

    def show_values(self, values: Sequence[float]) -> None:
        finite = np.array([value for value in values if np.isfinite(value)])
        has_line = len(finite) > 1
        self.visible = has_line
        if not has_line:
            return
        stride = math.ceil(len(finite) / _MOST_CURVE_POINTS)
        self._canvas.values = finite[::stride]
        self._canvas.caption = f"{self._quantity} by step: {finite[0]:.1f} to {finite[-1]:.1f} {self._unit}"
        self._canvas.update()


class _CurveCanvas(QLabel):
    values = np.empty(0)
    caption = ""

    def paintEvent(self, _: QPaintEvent) -> None:
        area = self.rect().adjusted(4, self.fontMetrics().height() + 6, -4, -4)
        heights = self.values - self.values.min()
        if heights.any():
            heights = heights / heights.max()
        xs = np.linspace(area.left(), area.right(), len(heights))
        ys = area.bottom() - area.height() * heights

        colour = self.palette().color(QPalette.ColorRole.WindowText)
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(QPen(colour, 1.5))
        painter.drawText(self.rect(), Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignTop, self.caption)
        painter.drawPolyline(QPolygonF([QPointF(x, y) for x, y in zip(xs, ys, strict=True)]))
        colour.setAlpha(70)
        painter.setPen(QPen(colour, 1))
        painter.drawRect(area)
        painter.end()
