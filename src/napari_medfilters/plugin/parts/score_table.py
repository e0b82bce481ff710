"""A sortable table of scores that can be copied or saved. It needs no scrolling sideways."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QHeaderView, QTableWidget, QTableWidgetItem

from ...formats.storage.csv_tables import save_csv, table_text
from .findings_text import number
from .small_widgets import as_tooltip, button, group, notifying, save_button

ScoreRow = dict[str, Any]  # By the heading of each column.

_ROW_HEIGHT, _PADDING, _MOST_ROWS = 22, 10, 14  # The first two in pixels.


class _Cell(QTableWidgetItem):
    """Shows a rounded number, but sorts and exports the full one."""

    def __init__(self, value: str | float | None, decimals: int | None) -> None:
        if value is None or isinstance(value, str):
            super().__init__(value or "")
        else:
            super().__init__(number(value) if decimals is None else f"{value:.{decimals}f}")
            self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.value = value
        self.setToolTip(as_tooltip(self.text()))

    def __lt__(self, other: Any) -> bool:
        return other.value is not None and (self.value is None or self.value < other.value)


class ScoreTable(Container):
    _DECIMALS = (("(dB)", 2), ("SSIM", 4))

    def __init__(self, name_column: int = 0, unshown: Sequence[str] = ()) -> None:
        """`name_column` takes the spare width. `unshown` columns are hidden, but copied and saved."""
        super().__init__(labels=False, visible=False)
        self._name_column, self._unshown, self._columns = name_column, unshown, list[str]()
        self.margins = (0, 0, 0, 0)
        self.view: Any = QTableWidget()
        self.view.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.view.setWordWrap(False)
        self.view.verticalHeader().hide()
        self.view.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.view.setTextElideMode(Qt.TextElideMode.ElideRight)
        self.view.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self.view.horizontalHeader().setMinimumSectionSize(_ROW_HEIGHT)
        self.view.setStyleSheet("QHeaderView::section { padding: 1px; }")
        self.native.layout().addWidget(self.view)
        self.buttons = group(
            button("Copy", "Copy the table, to paste into a spreadsheet.", self.copy),
            save_button("Save CSV…", "Save the table.", "Save the table", "scores.csv", self.save),
            layout="horizontal",
        )
        self.native.layout().addWidget(self.buttons.native)

    def fill(self, rows: Sequence[ScoreRow]) -> None:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        self.view.setSortingEnabled(False)
        self.view.setColumnCount(len(columns))
        self.view.setRowCount(len(rows))
        self.view.setHorizontalHeaderLabels([column.replace(" ", "\n") for column in columns])
        for x, column in enumerate(columns):
            decimals = next((count for ending, count in self._DECIMALS if column.endswith(ending)), None)
            for y, row in enumerate(rows):
                self.view.setItem(y, x, _Cell(row.get(column), decimals))
            self.view.setColumnHidden(
                x, column in self._unshown or all(row.get(column) is None for row in rows)
            )
        self._columns, self.visible = columns, bool(rows)
        self.view.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.view.setSortingEnabled(True)
        self.view.horizontalHeader().setSortIndicatorShown(False)  # It would widen every column.
        self._fit()

    def _fit(self) -> None:
        self.view.ensurePolished()
        header, metrics = self.view.horizontalHeader(), self.view.fontMetrics()
        for x, column in enumerate(self._columns):
            texts = [*column.split(), *(self.view.item(y, x).text() for y in range(self.view.rowCount()))]
            is_name = x == self._name_column
            header.setSectionResizeMode(
                x, QHeaderView.ResizeMode.Stretch if is_name else QHeaderView.ResizeMode.Fixed
            )
            header.resizeSection(x, max(map(metrics.horizontalAdvance, texts)) + _PADDING)
        rows = min(self.view.rowCount(), _MOST_ROWS) * self.view.verticalHeader().defaultSectionSize()
        self.view.setFixedHeight(header.sizeHint().height() + rows + _PADDING)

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
    def save(self, path: Path) -> None:
        save_csv(Path(path), self.rows())
