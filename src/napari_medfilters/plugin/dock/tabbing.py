"""Dock the widgets as scrolling tabs, so that opening one never enlarges napari's window."""

from collections.abc import Callable
from typing import cast

from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QDockWidget,
    QFrame,
    QLabel,
    QLayout,
    QMainWindow,
    QScrollArea,
    QTabBar,
    QVBoxLayout,
    QWidget,
)
from superqt.utils import QSignalDebouncer

from ..viewer.napari_internals import PLUGIN

_NARROWEST = 390  # Pixels. napari would otherwise shrink the dock until values are cut off.


class Docking(QObject):
    """Moves a widget's content into a scroll area, and calls `on_close` when its dock or window goes."""

    raised = Signal()  # Its tab was brought to the front.
    hidden = Signal()  # Its tab is gone, and not just behind another.

    def __init__(self, native: QWidget, on_close: Callable[[], None]) -> None:
        super().__init__(native)
        self._native = native
        self._on_close = on_close
        self._is_placed = False
        self._closed: QWidget | None = None  # The widget once it has left its dock, or the closed window.
        self.body = QWidget()
        self.area = QScrollArea(widgetResizable=True)
        self.area.setFrameShape(QFrame.Shape.NoFrame)
        self.body.setLayout(cast(QLayout, native.layout()))
        self.area.setWidget(self.body)
        outer = QVBoxLayout(native)
        outer.setContentsMargins(0, 0, 0, 0)
        outer.addWidget(self.area)
        native.setMinimumWidth(_NARROWEST)
        native.installEventFilter(self)
        self._once_docked = QSignalDebouncer(parent=self)  # It fires after napari has docked the widget.
        self._once_docked.setTimeout(0)
        self._once_docked.triggered.connect(self._join_tabs)

    @property
    def is_closed(self) -> bool:
        """Not for good: the user may decline to quit, and a script may dock the widget again."""
        return self._closed is not None and self._closed.isHidden()

    def adopt_controls(self) -> None:
        """Align the labels, and make the wheel scroll the dock rather than change an unfocused control."""
        self._align_labels()
        spin_boxes = self.body.findChildren(QAbstractSpinBox)
        combo_boxes = self.body.findChildren(QComboBox)
        for control in [*spin_boxes, *combo_boxes]:
            control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            control.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Watch the controls, the widget, and its ancestors up to the window."""
        kind = event.type()
        if isinstance(watched, QAbstractSpinBox | QComboBox):
            is_scrolling_past = kind == QEvent.Type.Wheel and not watched.hasFocus()
            if is_scrolling_past:
                event.ignore()
            return is_scrolling_past

        # The kind is tested first: other events still come when the widget is half destroyed.
        is_reparented = kind == QEvent.Type.ParentChange
        if kind == QEvent.Type.Close:
            if isinstance(watched, QMainWindow):  # A dock that Qt closes is only hidden.
                self._closed = watched
            self._on_close()
        elif is_reparented and self._native.parent() is None:
            self._closed = self._native
            self._on_close()
        elif watched is self._native and (is_reparented or kind == QEvent.Type.Show):
            self._align_labels()
            self._once_docked.throttle()
            self._watch_ancestors()
        elif is_reparented and watched is self._native.parent():
            self._hide_until_placed(cast(QWidget, watched))
        return False

    def _watch_ancestors(self) -> None:
        ancestor = self._native.parent()
        while ancestor is not None:
            ancestor.installEventFilter(self)
            ancestor = ancestor.parent()

    def _hide_until_placed(self, dock: QWidget) -> None:
        """Hide a new dock until it is a tab. Docks would otherwise stack, and stretch the window."""
        if not self._is_placed:
            dock.hide()
            self._once_docked.throttle()

    def _join_tabs(self) -> None:
        dock = self._native.parent()
        if self._is_placed or not isinstance(dock, QDockWidget):
            return
        window = dock.parent()
        if not isinstance(window, QMainWindow):
            return
        neighbour = _placed_dock_in(window, window.dockWidgetArea(dock))
        self._is_placed = True  # From now on, the user decides where it goes.
        dock.setWindowTitle(dock.windowTitle().removesuffix(f" ({PLUGIN})"))  # Its tab shows this.
        if neighbour is not None:
            window.tabifyDockWidget(neighbour, dock)
        dock.show()
        dock.raise_()
        dock.visibilityChanged.connect(self._on_visibility)
        for tabs in window.findChildren(QTabBar, options=Qt.FindChildOption.FindDirectChildrenOnly):
            tabs.setElideMode(Qt.TextElideMode.ElideNone)
            tabs.setUsesScrollButtons(True)

    def give_way_to(self, other: "Docking") -> None:
        """Hide this dock, and put the other in its place."""
        dock = self._native.parent()
        successor = other._native.parent()
        if not isinstance(dock, QDockWidget) or not isinstance(successor, QDockWidget):
            return
        other._join_tabs()
        successor.setFloating(dock.isFloating())
        if dock.isFloating():
            successor.setGeometry(dock.geometry())
        else:
            cast(QMainWindow, dock.parent()).tabifyDockWidget(dock, successor)
        dock.hide()
        successor.show()
        successor.raise_()

    def _on_visibility(self, is_visible: bool) -> None:
        dock = self._native.parentWidget()
        if is_visible:
            self.raised.emit()
        elif dock is not None and dock.isHidden():
            self.hidden.emit()

    def _align_labels(self) -> None:
        """Widen the row labels. magicgui sizes them before napari's larger font applies."""
        labels = [label for label in self.body.findChildren(QLabel) if label.minimumWidth()]
        for label in labels:
            label.ensurePolished()
        widest = max((label.fontMetrics().horizontalAdvance(label.text()) for label in labels), default=0)
        for label in labels:
            label.setFixedWidth(widest + 6)


def _placed_dock_in(window: QMainWindow, area: Qt.DockWidgetArea) -> QDockWidget | None:
    """Return one of our docks that is already shown in this area of the window."""
    for docking in window.findChildren(Docking):
        dock = docking._native.parent()
        if not docking._is_placed or not isinstance(dock, QDockWidget):
            continue
        if window.dockWidgetArea(dock) == area and not dock.isHidden() and not dock.isFloating():
            return dock
    return None
