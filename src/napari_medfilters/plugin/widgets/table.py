"""A sortable table of scores that can be copied or saved, and a list of things to tick."""

import html
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QApplication,
    QHeaderView,
    QListWidget,
    QListWidgetItem,
    QTableWidget,
    QTableWidgetItem,
)

from ...formats.tables import save_csv, table_text
from ..findings import number
from ..scores import Row
from .base import button, group, notifying


class _Cell(QTableWidgetItem):
    """Shows a rounded number, but sorts and exports the full one."""

    def __init__(self, value: Any, decimals: int | None) -> None:
        is_text = value is None or isinstance(value, str)
        super().__init__(
            (value or "") if is_text else number(value) if decimals is None else f"{value:.{decimals}f}"
        )
        self.value = value
        self.setToolTip(f"<qt>{html.escape(self.text())}</qt>")
        if not is_text:
            self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)

    def __lt__(self, other: Any) -> bool:
        return other.value is not None and (self.value is None or self.value < other.value)


class ScoreTable(Container):
    _DECIMALS = (("(dB)", 2), ("SSIM", 4))

    def __init__(self, ask_path: Callable[[str, str], Path | None]) -> None:
        super().__init__(labels=False, visible=False)
        self.margins = (0, 0, 0, 0)
        self.view: Any = QTableWidget()
        self.view.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.view.setWordWrap(False)
        self.view.verticalHeader().hide()
        self.view.setMinimumHeight(110)
        self.native.layout().addWidget(self.view)
        self.buttons = group(
            button("Copy", "Copy the table, to paste into a spreadsheet.", self.copy),
            button(
                "Save CSV…", "Save the table.", lambda: self.save(ask_path("Save the table", "scores.csv"))
            ),
            layout="horizontal",
        )
        self.native.layout().addWidget(self.buttons.native)

    def fill(self, rows: Sequence[Row]) -> None:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        self.view.setSortingEnabled(False)
        self.view.setColumnCount(len(columns))
        self.view.setRowCount(len(rows))
        self.view.setHorizontalHeaderLabels([column.replace(" (", "\n(") for column in columns])
        for x, column in enumerate(columns):
            decimals = next((count for ending, count in self._DECIMALS if column.endswith(ending)), None)
            for y, row in enumerate(rows):
                self.view.setItem(y, x, _Cell(row.get(column), decimals))
        header = self.view.horizontalHeader()
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        header.resizeSections(QHeaderView.ResizeMode.ResizeToContents)
        header.resizeSection(0, min(header.sectionSize(0), 150))
        self.view.setSortingEnabled(True)
        self._columns, self.visible = columns, True

    def rows(self) -> list[list[Any]]:
        """The header, then the rows in the order shown."""
        columns = range(self.view.columnCount())
        return [
            self._columns,
            *([self.view.item(y, x).value for x in columns] for y in range(self.view.rowCount())),
        ]

    def copy(self) -> None:
        QApplication.clipboard().setText(table_text(self.rows(), "\t"))

    @notifying
    def save(self, path: Path | None) -> None:
        if path is not None:
            save_csv(Path(path), self.rows())


class Checklist(Container):
    """`choices()` gives (text, value) pairs; ticks survive when those change."""

    def __init__(
        self,
        choices: Callable[[], list[tuple[str, Any]]],
        ticked_when_new: bool,
        height: int = 96,
        **options: Any,
    ) -> None:
        super().__init__(labels=False, **options)
        self.margins = (0, 0, 0, 0)
        self._choices, self._ticked_when_new = choices, ticked_when_new
        self._values: list[Any] = []
        self._view = QListWidget()
        # napari's themes draw no box for an unticked item.
        self._view.setStyleSheet("QListWidget::indicator:unchecked { border: 1px solid gray; }")
        self._view.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._view.setFixedHeight(height)
        self.native.layout().addWidget(self._view)
        self.reset_choices()

    @property
    def value(self) -> list[Any]:
        return [
            v
            for row, v in enumerate(self._values)
            if self._view.item(row).checkState() == Qt.CheckState.Checked
        ]

    @value.setter
    def value(self, ticked: Sequence[Any]) -> None:
        for row, value in enumerate(self._values):
            self._view.item(row).setCheckState(
                Qt.CheckState.Checked if value in ticked else Qt.CheckState.Unchecked
            )

    def reset_choices(self, *_: Any) -> None:
        ticked, known, choices = self.value, self._values, self._choices()
        self._values = [value for _, value in choices]
        self._view.clear()
        for text, _ in choices:
            self._view.addItem(QListWidgetItem(text))
        self.value = ticked + [
            value for value in self._values if self._ticked_when_new and value not in known
        ]
