"""The dialog for choosing which of a study's series to open."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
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

from ...core.engine.monitor import share
from ...core.engine.sampling import middle_plane
from ...formats.header_listing import Identity, identity_of
from ...formats.metadata.conversion import leading_axes
from ...formats.storage.errors import FormatError
from ...scan.model import Scan, steps_in_patient
from ...scan.pictures import WHITE, grey_levels, thumbnail
from ..layers.contrast_limits import fitting_limits
from ..parts.small_widgets import TICK_STYLE, TICKED, UNTICKED, as_tooltip, paragraph

_THUMBNAIL_SIDE = 56  # Pixels.
_COLUMNS = "", "Patient", "Date", "Description", "Size"


@dataclass(frozen=True)
class ListedScan:
    scan: Scan  # Lazy.
    identity: Identity
    thumbnail: NDArray | None  # Bytes of red, green and blue.


def list_entries(scans: Sequence[Scan]) -> list[ListedScan]:
    """Read what the dialog shows of each scan. This is the slow part, and is safe on any thread."""
    entries = []
    for done, scan in enumerate(scans):
        identity = Identity()
        picture = None
        with share(1 / (len(scans) - done)), suppress(FormatError):  # Opening it will say what is wrong.
            identity = identity_of(scan)
            picture = _thumbnail(scan)
        entries.append(ListedScan(scan, identity, picture))
    return entries


def _thumbnail(scan: Scan) -> NDArray:
    plane = middle_plane(scan.data, scan.rgb, first_of=leading_axes(scan))
    directions = steps_in_patient(scan)[-2:] if scan.affine is not None else []
    small = thumbnail(plane, scan.spacing[-2:], directions, _THUMBNAIL_SIDE)
    limits = scan.window or fitting_limits(small, scan.rgb)
    shades = grey_levels(small, limits)
    if scan.inverted:
        shades = WHITE - shades
    if not scan.rgb:
        shades = np.dstack([shades] * 3)
    return np.ascontiguousarray(shades[..., :3])


class SeriesChooser(QDialog):
    """Lists series by patient. The first entry, the largest, starts ticked and its patient is on top."""

    def __init__(self, window: QWidget, entries: Sequence[ListedScan]) -> None:
        super().__init__(window)
        self.setWindowTitle("Choose the series to open")
        self.resize(820, 540)
        self._entries = _by_patient(entries)
        self._rows = [_row(entry, is_ticked=entry is entries[0]) for entry in self._entries]
        self.list = _table_of(self._rows)
        self._note = paragraph()

        buttons = QDialogButtonBox(
            QDialogButtonBox.StandardButton.Open | QDialogButtonBox.StandardButton.Cancel
        )
        self.open_button = buttons.button(QDialogButtonBox.StandardButton.Open)
        tick_all = buttons.addButton("Tick all", QDialogButtonBox.ButtonRole.ResetRole)
        tick_all.clicked.connect(lambda: self._set_all(TICKED))
        tick_none = buttons.addButton("Tick none", QDialogButtonBox.ButtonRole.ResetRole)
        tick_none.clicked.connect(lambda: self._set_all(UNTICKED))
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
        pairs = zip(self._entries, self._rows, strict=True)
        return [entry for entry, row in pairs if row.checkState(0) == TICKED]

    def _set_all(self, state: Qt.CheckState) -> None:
        for row in self._rows:
            row.setCheckState(0, state)

    def _on_click(self, row: QTreeWidgetItem, column: int) -> None:
        if column == 0:  # A click on the checkbox has toggled it already.
            return
        was_ticked = row.checkState(0) == TICKED
        row.setCheckState(0, UNTICKED if was_ticked else TICKED)

    def _on_ticks(self) -> None:
        ticked = self._ticked_entries()
        patients = {entry.identity.patient for entry in ticked} - {""}
        note = f"{len(ticked)} of {len(self._entries)} ticked."
        if len(patients) > 1:
            note += f" They are of {len(patients)} different patients."
        self._note.value = note
        self.open_button.setEnabled(bool(ticked))


def _by_patient(entries: Sequence[ListedScan]) -> list[ListedScan]:
    """Group the entries by patient and then by date, each in the order of first appearance."""
    identities = [entry.identity for entry in entries]
    patients = [identity.patient for identity in identities]

    def first_appearance(entry: ListedScan) -> tuple[int, int]:
        return patients.index(entry.identity.patient), identities.index(entry.identity)

    return sorted(entries, key=first_appearance)


def _table_of(rows: list[QTreeWidgetItem]) -> QTreeWidget:
    table = QTreeWidget()
    table.setRootIsDecorated(False)
    table.setIconSize(QSize(_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    table.setStyleSheet(TICK_STYLE)
    table.setHeaderLabels(_COLUMNS)
    table.addTopLevelItems(rows)
    header = table.header()
    header.setStretchLastSection(False)
    header.setMaximumSectionSize(260)
    header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
    header.setSectionResizeMode(_COLUMNS.index("Description"), QHeaderView.ResizeMode.Stretch)
    for heading in "Patient", "Date":
        column = _COLUMNS.index(heading)
        is_empty = not any(row.text(column) for row in rows)
        table.setColumnHidden(column, is_empty)
    return table


def _row(entry: ListedScan, is_ticked: bool) -> QTreeWidgetItem:
    scan = entry.scan
    shape = scan.data.shape[: len(scan.axis_labels)]
    size = " \u00d7 ".join(map(str, shape))
    row = QTreeWidgetItem(["", entry.identity.patient, entry.identity.date, scan.name, size])
    row.setCheckState(0, TICKED if is_ticked else UNTICKED)
    for column in range(1, len(_COLUMNS)):
        row.setToolTip(column, as_tooltip(row.text(column)))
    picture = entry.thumbnail
    if picture is not None:
        height, width, _ = picture.shape
        image = QImage(picture.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888).copy()
        row.setIcon(0, QIcon(QPixmap.fromImage(image)))
    return row
