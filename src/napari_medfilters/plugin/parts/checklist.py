"""A list of things to tick. It grows instead of scrolling, so that no tick is out of sight."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import QSignalBlocker, QSize, Qt
from qtpy.QtGui import QResizeEvent
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from .small_widgets import TICK_STYLE, TICKED, UNTICKED, as_tooltip

# In pixels.
_ROW_HEIGHT = 19
_FRAME = 6


class _Columns(QListWidget):
    def __init__(self, columns: int) -> None:
        super().__init__()
        self.setFlow(QListWidget.Flow.LeftToRight)
        self.setWrapping(True)
        self._columns = columns
        self.setStyleSheet(TICK_STYLE)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def fit(self) -> None:
        size = QSize((self.width() - _FRAME) // self._columns, _ROW_HEIGHT)
        with QSignalBlocker(self):
            for row in range(self.count()):
                self.item(row).setSizeHint(size)
        rows = max(1, math.ceil(self.count() / self._columns))
        self.setFixedHeight(rows * _ROW_HEIGHT + _FRAME)

    def resizeEvent(self, event: QResizeEvent) -> None:
        self.fit()
        super().resizeEvent(event)


class Checklist(Container):
    """`choices()` gives (text, value) pairs; ticks survive when those change."""

    def __init__(
        self,
        choices: Callable[[], list[tuple[str, Any]]],
        ticked_when_new: Callable[[Any], object] = lambda _: False,
        columns: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(labels=False, **options)
        self.margins = (0, 0, 0, 0)
        self._choices = choices
        self._ticked_when_new = ticked_when_new
        self.choices: list[Any] = []
        self._view = _Columns(columns)
        self.ticked = self._view.itemChanged
        self.native.layout().addWidget(self._view)
        self.reset_choices()

    @property
    def value(self) -> list[Any]:
        return [each for row, each in enumerate(self.choices) if self._view.item(row).checkState() == TICKED]

    @value.setter
    def value(self, ticked: Sequence[Any]) -> None:
        for row, value in enumerate(self.choices):
            self._view.item(row).setCheckState(TICKED if value in ticked else UNTICKED)

    def reset_choices(self, *_: object) -> None:
        ticked = self.value
        known = self.choices
        choices = self._choices()
        self.choices = [value for _, value in choices]
        self._view.clear()
        with QSignalBlocker(self._view):  # A listener would find the list half built.
            for text, _ in choices:
                item = QListWidgetItem(text, self._view)
                item.setToolTip(as_tooltip(text))
        for value in self.choices:
            if value not in known and self._ticked_when_new(value):
                ticked.append(value)
        self.value = ticked
        self._view.fit()
