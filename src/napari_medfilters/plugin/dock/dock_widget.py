"""What all our dock widgets share: layer choosers, help, a job bar, a status line, and a clean end."""

import weakref
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import CheckBox, ComboBox, Container, Label, PushButton, Widget
from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from ..files.opening import foreign_layers, reopen
from ..files.saving import save_as
from ..layers.drawing import add_region_layer
from ..layers.history import history_of
from ..layers.regions import Region
from ..layers.snapshot import LayerSnapshot
from ..parts.elements import as_tooltip, button, group, listen, narrow, notifying, paragraph
from ..parts.job_bar import JobBar
from ..parts.manual import address_of, show_manual
from ..viewer.napari_internals import main_window, unwrapped
from ..viewer.swipe import PEEK_KEY
from ..viewer.viewer_extensions import extensions_of
from .tabbing import Docking

Accepts = Callable[[Any], object]

NO_IMAGE = "No image is open. Drop a scan or its folder here, or try File > Open Sample > napari-medfilters."
_NOT_OUR_READER = (
    "napari's own reader opened {}. It may show another file's pixels under that name, "
    "and it drops the spacing."
)


def _any_layer(_: Layer) -> bool:
    return True


class DockWidget(Container):
    """Subclasses fill it, then call `finish`."""

    def __init__(self, napari_viewer: napari.Viewer, about: str, page: str) -> None:
        """`page` is in the manual, such as "viewer.md#measure"."""
        super().__init__(labels=False)
        self._viewer = unwrapped(napari_viewer)
        self._companion, self._docking = extensions_of(self._viewer), Docking(self.native, self._stop)
        self._choosers: list[Any] = []
        self._checks: list[Callable[[], None]] = []
        self._needs_image: list[Widget] = []
        self._hint, self._status, self._job = paragraph(), paragraph(), JobBar()
        self._job.on_busy = lambda busy: self._refresh()
        self.reopen_button = button(
            "Reopen with napari-medfilters",
            "Replace that layer by the file's own.",
            lambda: reopen(self._viewer),
        )
        self._help = self._help_link(page)
        self.extend(
            [group(paragraph(about), self._help, layout="horizontal"), self._hint, self.reopen_button]
        )
        self._adding = False
        self._last_result: Callable[[], Image | None] = lambda: None
        self._save_as: PushButton | None = None

    def finish(
        self,
        *widgets: Widget,
        needs_image: Sequence[Widget] = (),
        last: Sequence[Widget] = (),
        fills: Widget | None = None,
    ) -> None:
        """`last` come after the status line, and `fills` takes the height that is left."""
        self.extend([*widgets, self._job, self._status, *last])
        layout: Any = self._docking.body.layout()
        if fills is None:
            layout.addStretch(1)
        else:
            layout.setStretchFactor(fills.native, 1)
        self._docking.let_wheel_scroll()
        self._needs_image = list(needs_image)
        events = self._viewer.layers.events
        for emitter in events.inserted, events.removed, events.reordered, events.renamed:
            self._listen(emitter, self._on_layers)
        self._listen(self._viewer.layers.selection.events.active, self._refresh_saving)
        self._on_layers()

    def _listen(self, emitter: Any, callback: Callable[[], object], only: Collection[str] = ()) -> None:
        listen(self.native, emitter, callback, only)

    def _help_link(self, page: str) -> Label:
        address = address_of(page)
        href = bytes(address.toEncoded().data()).decode()
        link = Label(value=f'<a href="{href}" style="color: #3d9bff">Help</a>', gui_only=True)
        link.native.setAlignment(Qt.AlignmentFlag.AlignTop | Qt.AlignmentFlag.AlignRight)
        link.native.setMaximumWidth(50)
        link.native.linkActivated.connect(lambda _: show_manual(main_window(self._viewer), address))
        return link

    def _layers(self, kinds: Any = Image) -> list[Layer]:
        layers = reversed(self._viewer.layers)
        return [
            layer for layer in layers if isinstance(layer, kinds) and not history_of(layer.metadata).is_aid
        ]

    def _layer_chooser(
        self, name: str, tooltip: str, kinds: Any = Image, nothing: str = "", accepts: Accepts = _any_layer
    ) -> ComboBox:
        def choices(_: Any) -> list[tuple[str, Any]]:
            layers = [(layer.name, layer) for layer in self._layers(kinds) if accepts(layer)]
            return [(nothing, None), *layers] if nothing else layers

        chooser = narrow(ComboBox(name=name, label=name.capitalize(), tooltip=tooltip, choices=choices))
        if not nothing and self._viewer.layers.selection.active in chooser.choices:
            chooser.value = self._viewer.layers.selection.active
        self._choosers.append(chooser)
        return chooser

    def _image_chooser(self, tooltip: str, accepts: Accepts = _any_layer) -> ComboBox:
        """Follows the selection, but not onto this widget's own result: the next try is on the same input."""
        chooser = self._layer_chooser("image", tooltip, accepts=accepts)

        def follow() -> None:
            active = self._viewer.layers.selection.active
            is_by_us = self._adding or self._companion.is_adding_quietly
            if not is_by_us and self._follows_selection() and active in self._layers() and accepts(active):
                chooser.reset_choices()
                chooser.value = active

        self._listen(self._viewer.layers.selection.events.active, follow)
        self._forget_with(chooser)
        return chooser

    def _follows_selection(self) -> bool:
        return True

    def _forget_with(self, chooser: ComboBox) -> None:
        """Findings are of one image: they go when another is chosen, or it is given other data."""

        def identity() -> tuple[int, ...]:
            return () if chooser.value is None else (id(chooser.value), id(chooser.value.data))

        known = identity()

        def check() -> None:
            nonlocal known
            if known != identity():
                known = identity()
                self._forget_findings()

        chooser.changed.connect(check)
        self._listen(self._viewer.layers.events, check, only=("data",))
        self._checks.append(check)  # A chooser that loses its last entry tells no one.

    def _forget_findings(self) -> None:
        self._say("")

    def _add(self, result: LayerSnapshot, select: bool = True) -> Image:
        selection, self._adding = self._viewer.layers.selection, True
        selected, self._companion.is_adding_quietly = set(selection), not select
        try:
            layer = result.add_to(self._viewer)
            if select:
                self._last_result = weakref.ref(layer)
            else:
                selection.clear()
                selection.update(selected)
        finally:
            self._adding = self._companion.is_adding_quietly = False
        self._refresh_saving()
        return layer

    def _region_chooser(self, name: str, tooltip: str, nothing: str = "Whole image") -> ComboBox:
        return self._layer_chooser(name, f"{tooltip} A Shapes or Labels layer.", (Shapes, Labels), nothing)

    def _with_drawing(self, chooser: ComboBox, image: Callable[[], Image | None]) -> Container:
        """A form's row: the chooser, and a button that makes a layer for it."""

        @notifying
        def draw() -> None:
            if (layer := image()) is None:
                raise ValueError(NO_IMAGE)
            chooser.value = add_region_layer(self._viewer, layer, chooser.label)

        tooltip = "Add a layer for this, then drag on the image to draw an ellipse."
        row = group(chooser, button(f"Draw {chooser.label.lower()}", tooltip, draw), layout="horizontal")
        row.native.layout().setStretch(0, 1)
        chooser.native.setMinimumContentsLength(4)
        row.label = chooser.label
        return row

    def _swipe_box(self) -> CheckBox:
        swipe = self._companion.swipe
        tooltip = f"Show the source left of a line that you can drag. Or hold {PEEK_KEY} to see all of it."
        box = CheckBox(text="Swipe", value=swipe.is_on, tooltip=tooltip)
        box.changed.connect(swipe.switch)
        swipe.toggled.connect(box.native.setChecked)
        return box

    def _save_button(self) -> PushButton:
        self._save_as = button("Save as…", "", lambda: save_as(self._viewer, self._result(), self._say))
        return self._save_as

    def _result(self) -> Image | None:
        """The selected layer if it is a result, or else the last that was made here."""
        results = [layer for layer in self._layers() if history_of(layer.metadata).steps]
        candidates = self._viewer.layers.selection.active, self._last_result()
        return next((layer for layer in candidates if layer in results), None)

    def _refresh_saving(self) -> None:
        if self._save_as is not None:
            result = self._result()
            self._save_as.enabled = result is not None
            self._save_as.tooltip = as_tooltip(f"Save {'the result' if result is None else result.name}.")

    def _source(self, chooser: ComboBox) -> LayerSnapshot:
        if chooser.value is None:
            raise ValueError(NO_IMAGE)
        return LayerSnapshot.of(chooser.value).among(self._viewer)

    def _region(self, chooser: ComboBox) -> Region:
        return Region.of(chooser.value, self._viewer)

    def _say(self, text: str) -> None:
        self._status.value = text
        self._status.visible = bool(text)

    def _ask_save_path(self, title: str, name: str) -> Path | None:
        suffix = Path(name).suffix
        dialog = QFileDialog(self.native, title, name, f"{suffix[1:].upper()} (*{suffix})")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(suffix)  # Before the dialog asks about overwriting, not after.
        return Path(dialog.selectedFiles()[0]) if dialog.exec() else None

    def _on_layers(self) -> None:
        for chooser in self._choosers:
            chooser.reset_choices()
        for check in self._checks:
            check()
        self._refresh()

    def _refresh(self) -> None:
        """Bring the controls' states up to date."""
        images, foreign = self._layers(), foreign_layers(self._viewer)
        hint = NO_IMAGE if self._needs_image and not images else ""
        if foreign:
            hint = _NOT_OUR_READER.format(foreign[0].name if len(foreign) == 1 else f"{len(foreign)} scans")
        self._hint.value, self._hint.visible, self.reopen_button.visible = hint, bool(hint), bool(foreign)
        self._status.visible = bool(self._status.value)
        for control in self._needs_image:
            control.enabled = bool(images) and not self._job.busy
        self._refresh_saving()

    def _stop(self) -> None:
        """The dock or the viewer is closing."""
        self._job.cancel()
