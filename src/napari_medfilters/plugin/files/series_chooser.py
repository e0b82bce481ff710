"""The dialog for choosing which of a study's series to open."""

from collections.abc import Sequence

from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QHeaderView,
    QTreeWidget,
    QTreeWidgetItem,
    QVBoxLayout,
    QWidget,
)

from ...scan.model import Scan
from ..parts.small_widgets import TICK_STYLE, TICKED, UNTICKED, as_tooltip, paragraph
from .study_listing import THUMBNAIL_SIDE, ListedScan

_COLUMNS = "", "Patient", "Date", "Description", "Size"
_DESCRIPTION = _COLUMNS.index("Description")


class SeriesChooser(QDialog):
    """Lists series by patient. The first entry, the largest, starts ticked and its patient is on top."""

    def __init__(self, window: QWidget, entries: Sequence[ListedScan]) -> None:
        super().__init__(window)
        self.setWindowTitle("Choose the series to open")
        self.resize(820, 540)
        identities = [entry.identity for entry in entries]
        patients = list(dict.fromkeys(identity.patient for identity in identities))
        self._entries = sorted(
            entries, key=lambda e: (patients.index(e.identity.patient), identities.index(e.identity))
        )
        self.list = QTreeWidget()
        self.list.setRootIsDecorated(False)
        self.list.setIconSize(QSize(THUMBNAIL_SIDE, THUMBNAIL_SIDE))
        self.list.setStyleSheet(TICK_STYLE)
        self.list.setHeaderLabels(_COLUMNS)
        self._rows = [_row(entry, is_ticked=entry is entries[0]) for entry in self._entries]
        self.list.addTopLevelItems(self._rows)
        header = self.list.header()
        header.setStretchLastSection(False)
        header.setMaximumSectionSize(260)
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setSectionResizeMode(_DESCRIPTION, QHeaderView.ResizeMode.Stretch)
        for column in 1, 2:
            self.list.setColumnHidden(column, not any(row.text(column) for row in self._rows))
        self._note = paragraph()
        buttons = QDialogButtonBox(
            QDialogButtonBox.StandardButton.Open | QDialogButtonBox.StandardButton.Cancel
        )
        self.open_button = buttons.button(QDialogButtonBox.StandardButton.Open)
        for text, state in ("Tick all", TICKED), ("Tick none", UNTICKED):
            control = buttons.addButton(text, QDialogButtonBox.ButtonRole.ResetRole)
            control.clicked.connect(lambda _=False, state=state: self._tick_all(state))
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        layout = QVBoxLayout(self)
        for widget in self.list, self._note.native, buttons:
            layout.addWidget(widget)
        self.list.itemChanged.connect(self._on_ticks)
        self.list.itemClicked.connect(self._on_click)
        self._on_ticks()

    @property
    def ticked(self) -> list[Scan]:
        return [entry.scan for entry in self._ticked_entries()]

    def _ticked_entries(self) -> list[ListedScan]:
        return [
            entry for entry, row in zip(self._entries, self._rows, strict=True) if row.checkState(0) == TICKED
        ]

    def _tick_all(self, state: Qt.CheckState) -> None:
        for row in self._rows:
            row.setCheckState(0, state)

    def _on_click(self, row: QTreeWidgetItem, column: int) -> None:
        if column:  # A click on the checkbox has toggled it already.
            row.setCheckState(0, UNTICKED if row.checkState(0) == TICKED else TICKED)

    def _on_ticks(self) -> None:
        ticked = self._ticked_entries()
        patients = {entry.identity.patient for entry in ticked} - {""}
        caution = f" They are of {len(patients)} different patients." if len(patients) > 1 else ""
        self._note.value = f"{len(ticked)} of {len(self._entries)} ticked.{caution}"
        self.open_button.setEnabled(bool(ticked))


def _row(entry: ListedScan, is_ticked: bool) -> QTreeWidgetItem:
    scan = entry.scan
    size = " \u00d7 ".join(map(str, scan.data.shape[: len(scan.axis_labels)]))
    row = QTreeWidgetItem(["", *entry.identity, scan.name, size])
    row.setCheckState(0, TICKED if is_ticked else UNTICKED)
    for column in range(1, len(_COLUMNS)):
        row.setToolTip(column, as_tooltip(row.text(column)))
    if (picture := entry.thumbnail) is not None:
        height, width, _ = picture.shape
        image = QImage(picture.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888).copy()
        row.setIcon(0, QIcon(QPixmap.fromImage(image)))
    return row
