"""The list of a recipe's steps, each with a box that switches it off."""

from collections.abc import Callable

from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from ..parts.small_widgets import TICK_STYLE, TICKED, UNTICKED, as_tooltip
from .chain import Chain

_ROW_HEIGHT, _FRAME = 22, 6  # Pixels.
_FEWEST_ROWS, _MOST_ROWS = 3, 6
_STYLE = f"{TICK_STYLE} QListWidget::item {{ height: {_ROW_HEIGHT}px; }}"


class StepList(Container):
    def __init__(self, on_select: Callable[[int], None], on_switch: Callable[[int, bool], None]) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self.view = QListWidget()
        self.view.setStyleSheet(_STYLE)
        self.view.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.view.currentRowChanged.connect(on_select)
        self.view.itemChanged.connect(
            lambda item: on_switch(self.view.row(item), item.checkState() == TICKED)
        )
        self.native.layout().addWidget(self.view)

    @property
    def lines(self) -> list[str]:
        return [self.view.item(row).text() for row in range(self.view.count())]

    def show_chain(self, chain: Chain) -> None:
        """Update the rows in place, because one of them may be in the middle of a click."""
        view = self.view
        view.blockSignals(True)
        while view.count() > len(chain.links):
            view.takeItem(view.count() - 1)
        for row, (step, is_on) in enumerate(chain.links):
            item = view.item(row) if row < view.count() else QListWidgetItem(view)
            item.setText(f"{row + 1}. {step.summary()}")
            item.setToolTip(as_tooltip(step.summary()))
            item.setCheckState(TICKED if is_on else UNTICKED)
        view.setCurrentRow(chain.selected)
        view.blockSignals(False)
        view.setFixedHeight(min(max(view.count(), _FEWEST_ROWS), _MOST_ROWS) * _ROW_HEIGHT + _FRAME)
