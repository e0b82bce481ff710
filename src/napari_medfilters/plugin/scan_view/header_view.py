"""A header's attributes, with a search box."""

from collections.abc import Sequence

from magicgui.widgets import Container, LineEdit
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from ...formats.header_listing import HeaderRow
from ..parts.small_widgets import as_tooltip

_SEPARATORS = str.maketrans("", "", " ,()")


def _search_key(text: str) -> str:
    """Fold case and drop separators, so that EchoTime finds Echo Time, and 00180081 its tag."""
    return text.casefold().translate(_SEPARATORS)


class HeaderView(Container):
    def __init__(self) -> None:
        self.search = LineEdit(tooltip="By name, tag or value. All of the words must occur.")
        super().__init__(widgets=[self.search], labels=False)
        self.margins = (0, 0, 0, 0)
        self.search.native.setPlaceholderText("Search the header")
        self.search.native.setClearButtonEnabled(True)
        self.view = QTreeWidget()
        self.view.setRootIsDecorated(False)
        self.view.setUniformRowHeights(True)
        self.view.setMinimumHeight(140)
        self.view.setHeaderLabels(["Attribute", "Value", "Tag"])
        header = self.view.header()
        header.setStretchLastSection(False)
        header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        header.setSectionResizeMode(2, QHeaderView.ResizeMode.ResizeToContents)
        self.native.layout().addWidget(self.view)
        self._rows: Sequence[HeaderRow] = ()
        self.search.changed.connect(self._fill)

    def show_rows(self, rows: Sequence[HeaderRow]) -> None:
        """Show new rows at the same scroll position, so that a value can be watched across slices."""
        self._rows, position = rows, self.view.verticalScrollBar().value()
        self._fill()
        self.view.doItemsLayout()
        self.view.verticalScrollBar().setValue(position)

    def _fill(self) -> None:
        words = list(map(_search_key, self.search.value.split()))
        self.view.clear()
        self.view.setColumnHidden(2, not any(row.tag for row in self._rows))
        for row in self._rows:
            text = _search_key("|".join(row[:3]))
            if all(word in text for word in words):
                item = QTreeWidgetItem(self.view, ["· " * row.depth + row.name, row.value, row.tag])
                for column in 0, 1:
                    item.setToolTip(column, as_tooltip(f"{row.name}: {row.value}"))
