"""Dock the widgets as scrolling tabs, so that opening one never enlarges napari's window."""

from collections.abc import Callable
from typing import cast

from qtpy.QtCore import QEvent, QObject, Qt, QTimer, Signal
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

from ..viewer.napari_internals import PLUGIN

_NARROWEST = 390  # Pixels. napari would otherwise shrink the dock until values are cut off.


class Docking(QObject):
    """Moves a widget's content into a scroll area, and calls `on_close` when its dock or window goes."""

    raised = Signal()  # Its tab was brought to the front.
    hidden = Signal()  # Its tab is gone, and not just behind another.

    def __init__(self, native: QWidget, on_close: Callable[[], None]) -> None:
        super().__init__(native)
        self._native, self._on_close, self._is_placed = native, on_close, False
        self.body, self.area = QWidget(), QScrollArea(widgetResizable=True)
        self.area.setFrameShape(QFrame.Shape.NoFrame)
        self.body.setLayout(cast(QLayout, native.layout()))
        self.area.setWidget(self.body)
        outer = QVBoxLayout(native)
        outer.setContentsMargins(0, 0, 0, 0)
        outer.addWidget(self.area)
        native.setMinimumWidth(_NARROWEST)
        native.installEventFilter(self)
        self._placing = QTimer(self, singleShot=True, interval=0)  # Fires after napari has docked it.
        self._placing.timeout.connect(self._join_tabs)

    def adopt_controls(self) -> None:
        """Align the labels, and make the wheel scroll the dock rather than change an unfocused control."""
        self._align_labels()
        for control in *self.body.findChildren(QAbstractSpinBox), *self.body.findChildren(QComboBox):
            control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            control.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        kind = event.type()
        if isinstance(watched, QAbstractSpinBox | QComboBox):
            is_passing = kind == QEvent.Type.Wheel and not watched.hasFocus()
            if is_passing:
                event.ignore()
            return is_passing
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and self._native.parent() is None):
            self._on_close()
        elif watched is self._native and kind in (QEvent.Type.ParentChange, QEvent.Type.Show):
            self._align_labels()
            self._placing.start()
            ancestor = self._native.parent()
            while ancestor is not None:
                ancestor.installEventFilter(self)
                ancestor = ancestor.parent()
        elif kind == QEvent.Type.ParentChange and watched is self._native.parent():
            self._hide_until_placed(cast(QWidget, watched))
        return False

    def _hide_until_placed(self, dock: QWidget) -> None:
        """Hide a new dock until it is a tab. Docks would otherwise stack, and stretch the window."""
        if not self._is_placed:
            dock.hide()
            self._placing.start()

    def _join_tabs(self) -> None:
        dock = self._native.parent()
        window = dock and dock.parent()
        if self._is_placed or not isinstance(dock, QDockWidget) or not isinstance(window, QMainWindow):
            return
        self._is_placed = True  # From now on, the user decides where it goes.
        dock.setWindowTitle(dock.windowTitle().removesuffix(f" ({PLUGIN})"))  # Its tab shows this.
        for other in window.findChildren(Docking):
            beside = other._native.parent()
            if other is self or not other._is_placed or not isinstance(beside, QDockWidget):
                continue
            is_in_same_area = window.dockWidgetArea(beside) == window.dockWidgetArea(dock)
            if is_in_same_area and not (beside.isHidden() or beside.isFloating()):
                window.tabifyDockWidget(beside, dock)
                break
        dock.show()
        dock.raise_()
        dock.visibilityChanged.connect(self._on_visibility)
        for tabs in window.findChildren(QTabBar, options=Qt.FindChildOption.FindDirectChildrenOnly):
            tabs.setElideMode(Qt.TextElideMode.ElideNone)
            tabs.setUsesScrollButtons(True)

    def give_way_to(self, other: "Docking") -> None:
        """Hide this dock, and put the other in its place."""
        dock, successor = self._native.parent(), other._native.parent()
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
