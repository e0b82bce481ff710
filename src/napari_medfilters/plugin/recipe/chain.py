"""The steps in the Recipe editor, and the list that shows them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from magicgui.widgets import Container
from napari.layers import Image, Layer
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from ...pipeline.fitting import fit
from ...pipeline.steps import Step
from ...scan.model import Scan
from ..layers.history import history_of
from ..layers.lineage import ancestors_of
from ..layers.snapshot import LayerSnapshot
from ..parts.small_widgets import TICK_STYLE, TICKED, UNTICKED, as_tooltip

_ROW_HEIGHT = 22  # Pixels.
_FRAME = 6  # Pixels.
_FEWEST_ROWS = 3
_MOST_ROWS = 6
_STYLE = f"{TICK_STYLE} QListWidget::item {{ height: {_ROW_HEIGHT}px; }}"


class ChainLink(NamedTuple):
    step: Step
    is_on: bool = True


@dataclass(frozen=True)
class Chain:
    """The steps as a value: each edit gives a new one, and so can be undone."""

    links: tuple[ChainLink, ...] = ()
    selected: int = 0
    # The steps as they were loaded, and as they were applied. A layer that ends with these is the chain's
    # own result, and so is not its input.
    versions: tuple[tuple[Step, ...], ...] = ()
    is_from_layer: bool = True  # A layer holds these very steps, so replacing them loses nothing.

    @classmethod
    def of(cls, steps: Sequence[Step], is_from_layer: bool) -> "Chain":
        links = tuple(ChainLink(step.seeded()) for step in steps)
        return cls(links, selected=len(links) - 1, versions=(tuple(steps),), is_from_layer=is_from_layer)

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that are switched on."""
        return tuple(link.step for link in self.links if link.is_on)

    def added(self, step: Step) -> "Chain":
        """Insert a step after the selected one."""
        links = list(self.links)
        at = min(self.selected + 1, len(links))
        links.insert(at, ChainLink(step))
        return self._edited(links, selected=at)

    def removed(self) -> "Chain":
        """Remove the selected step."""
        links = list(self.links)
        del links[self.selected]
        last = max(0, len(links) - 1)
        return self._edited(links, selected=min(self.selected, last))

    def moved(self, by: int) -> "Chain":
        """Move the selected step."""
        links = list(self.links)
        link = links.pop(self.selected)
        links.insert(self.selected + by, link)
        return self._edited(links, selected=self.selected + by)

    def with_link(self, at: int, link: ChainLink) -> "Chain":
        links = list(self.links)
        links[at] = link
        return self._edited(links, selected=self.selected)

    def applied(self) -> "Chain":
        return replace(self, versions=(*self.versions, self.steps))

    def _edited(self, links: Sequence[ChainLink], selected: int) -> "Chain":
        return replace(self, links=tuple(links), selected=selected, is_from_layer=not links)

    def start_from(self, layer: Image, open_layers: Collection[Layer]) -> tuple[Image, tuple[Step, ...]]:
        """Return the input for the chosen layer, and the steps to run on that.

        For the chain's own result, the input is the earliest open layer that it can be made from again.
        """
        if not self.steps:
            raise ValueError("Add a step or switch one on, or choose the recipe file.")
        scan = LayerSnapshot.of(layer).scan
        earlier = self._before_own_steps(history_of(layer.metadata).steps, scan)
        wanted = (*earlier, *self.steps)
        for start in reversed([layer, *ancestors_of(layer)]):
            done = history_of(start.metadata).steps
            to_do = wanted[len(done) :]
            if start not in open_layers or len(done) < len(earlier) or not to_do:
                continue
            is_on_the_way = done == _as_run(wanted[: len(done)], scan)
            if is_on_the_way and not any(step.used_region for step in to_do):
                return start, to_do

        for number, link in enumerate(self.links, 1):
            if link.is_on and link.step.used_region:
                raise ValueError(
                    f"Step {number} used a drawn region, which a recipe cannot hold. "
                    "Switch it off, or edit it so that it runs on the whole image."
                )
        raise ValueError(
            f"{layer.name} is a result of this recipe, and its source is not open. "
            "Open the source or another scan, and choose that as the Image."
        )

    def _before_own_steps(self, history: tuple[Step, ...], scan: Scan) -> tuple[Step, ...]:
        """Return a layer's steps without the longest version of this chain that they end with."""
        own_count = 0
        for version in self.versions:
            if history[-len(version) :] == _as_run(version, scan):
                own_count = max(own_count, len(version))
        return history[: len(history) - own_count]


def _as_run(steps: Sequence[Step], scan: Scan) -> tuple[Step, ...]:
    """The steps as a layer's history would hold them."""
    try:
        return tuple(fit(step, scan) for step in steps)
    except ValueError:  # They cannot have been run on it.
        return tuple(steps)


class StepList(Container):
    """Lists a chain's steps, each with a box that switches it off."""

    def __init__(self, on_select: Callable[[int], None], on_switch: Callable[[int, bool], None]) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self.view = QListWidget()
        self.view.setStyleSheet(_STYLE)
        self.view.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.native.layout().addWidget(self.view)

        def on_tick(item: QListWidgetItem) -> None:
            on_switch(self.view.row(item), item.checkState() == TICKED)

        self.view.currentRowChanged.connect(on_select)
        self.view.itemChanged.connect(on_tick)

    @property
    def lines(self) -> list[str]:
        return [self.view.item(row).text() for row in range(self.view.count())]

    def show_chain(self, chain: Chain) -> None:
        """Update the rows in place, because one of them may be in the middle of a click."""
        view = self.view
        with QSignalBlocker(view):
            while view.count() > len(chain.links):
                view.takeItem(view.count() - 1)
            while view.count() < len(chain.links):
                view.addItem("")
            for row, (step, is_on) in enumerate(chain.links):
                item = view.item(row)
                item.setText(f"{row + 1}. {step.summary()}")
                item.setToolTip(as_tooltip(step.summary()))
                item.setCheckState(TICKED if is_on else UNTICKED)
            view.setCurrentRow(chain.selected)
        shown_rows = min(max(view.count(), _FEWEST_ROWS), _MOST_ROWS)
        view.setFixedHeight(shown_rows * _ROW_HEIGHT + _FRAME)
