"""A sortable table of scores that can be copied or saved. It needs no scrolling sideways."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QHeaderView, QTableWidget, QTableWidgetItem

from ...formats.storage.text_files import save_csv, table_text
from .findings_text import number
from .small_widgets import as_tooltip, button, group, notifying, save_button

ScoreRow = dict[str, Any]  # By the heading of each column.

_ROW_HEIGHT = 22  # Pixels.
_PADDING = 10  # Pixels.
_MOST_ROWS = 14
_DECIMALS = {"(dB)": 2, "SSIM": 4}  # By the end of a column's heading.


def score_text(value: float, column: str) -> str:
    """Round a score as is usual for its column."""
    for ending, decimals in _DECIMALS.items():
        if column.endswith(ending):
            return f"{value:.{decimals}f}"
    return number(value)


class _Cell(QTableWidgetItem):
    """Shows a rounded number, but sorts and exports the full one."""

    def __init__(self, value: str | float | None, column: str) -> None:
        if value is None or isinstance(value, str):
            super().__init__(value or "")
        else:
            super().__init__(score_text(value, column))
            self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.value = value
        self.setToolTip(as_tooltip(self.text()))

    def __lt__(self, other: Any) -> bool:
        """Empty cells come first."""
        if other.value is None:
            return False
        return self.value is None or self.value < other.value


class ScoreTable(Container):
    def __init__(self, name_column: int = 0, unshown: Sequence[str] = ()) -> None:
        """`name_column` takes the spare width. `unshown` columns are hidden, but copied and saved."""
        super().__init__(labels=False, visible=False)
        self._name_column = name_column
        self._unshown = unshown
        self._columns: list[str] = []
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
            save_button(
                "Save CSV…", "Save the table.", title="Save the table", name="scores.csv", save=self.save
            ),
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
            values = [row.get(column) for row in rows]
            for y, value in enumerate(values):
                self.view.setItem(y, x, _Cell(value, column))
            is_empty = all(value is None for value in values)
            self.view.setColumnHidden(x, is_empty or column in self._unshown)
        self._columns = columns
        self.visible = bool(rows)
        self.view.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.view.setSortingEnabled(True)
        self.view.horizontalHeader().setSortIndicatorShown(False)  # It would widen every column.
        self._fit()

    def _fit(self) -> None:
        self.view.ensurePolished()
        header = self.view.horizontalHeader()
        metrics = self.view.fontMetrics()
        row_count = self.view.rowCount()
        for x, column in enumerate(self._columns):
            if x == self._name_column:
                header.setSectionResizeMode(x, QHeaderView.ResizeMode.Stretch)
            else:
                header.setSectionResizeMode(x, QHeaderView.ResizeMode.Fixed)
            heading_lines = column.split()
            cell_texts = [self.view.item(y, x).text() for y in range(row_count)]
            widest = max(metrics.horizontalAdvance(text) for text in heading_lines + cell_texts)
            header.resizeSection(x, widest + _PADDING)
        rows_height = min(row_count, _MOST_ROWS) * self.view.verticalHeader().defaultSectionSize()
        self.view.setFixedHeight(header.sizeHint().height() + rows_height + _PADDING)

    def rows(self) -> list[list[Any]]:
        """The header, then the rows in the order shown."""
        rows: list[list[Any]] = [self._columns]
        for y in range(self.view.rowCount()):
            rows.append([self.view.item(y, x).value for x in range(self.view.columnCount())])
        return rows

    def copy(self) -> None:
        QApplication.clipboard().setText(table_text(self.rows(), "\t"))

    @notifying
    def save(self, path: Path) -> None:
        save_csv(Path(path), self.rows())
