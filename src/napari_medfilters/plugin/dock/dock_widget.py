"""The base class of the dock widgets: layer choosers, help, a job bar, a status line, and clean-up."""

import weakref
from collections.abc import Callable, Collection, Sequence
from typing import cast

import napari
from magicgui.widgets import CheckBox, ComboBox, Container, Label, PushButton, Widget
from napari.layers import Image, Labels, Layer, Shapes
from napari.utils.events import EventEmitter
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QBoxLayout

from ..files.opening import foreign_layers, reopen
from ..files.saving import save_as
from ..layers.drawing import add_region_layer
from ..layers.history import history_of
from ..layers.noise_sources import clean_source
from ..layers.regions import Region
from ..layers.result_names import tell_apart
from ..layers.snapshot import LayerSnapshot
from ..parts.checklist import Checklist
from ..parts.help_window import address_of, show_manual
from ..parts.job_bar import JobBar
from ..parts.small_widgets import as_tooltip, button, group, listen, narrow, notifying, paragraph
from ..viewer.napari_internals import main_window, unwrapped
from ..viewer.swipe import PEEK_KEY
from ..viewer.viewer_extensions import extensions_of
from .tabbing import Docking

LayerTest = Callable[[Layer], object] | None  # None accepts every layer.
LayerTypes = type[Layer] | tuple[type[Layer], ...]

NO_IMAGE = "No image is open. Drop a scan or its folder here, or try File > Open Sample > napari-medfilters."
_NOT_OUR_READER = (
    "napari's own reader opened {}. It may show another file's pixels under that name, "
    "and it drops the spacing."
)


class DockWidget(Container):
    """A subclass creates its controls, and then passes them to `finish`."""

    def __init__(self, napari_viewer: napari.Viewer, about: str, page: str) -> None:
        """`about` heads the dock. Help opens the manual at `page`, such as "viewer.md#measure"."""
        super().__init__(labels=False)
        self._viewer = unwrapped(napari_viewer)
        self._extensions, self._docking = extensions_of(self._viewer), Docking(self.native, self._stop)
        self._choosers: list[ComboBox | Checklist] = []
        self._timers: list[QTimer] = []
        self._checks: list[Callable[[], None]] = []
        self._needs_image: list[Widget] = []
        self._hint, self._status, self._job = paragraph(), paragraph(), JobBar()
        self._job.on_busy = self._refresh
        self.reopen_button = button(
            "Reopen with napari-medfilters",
            "Replace that layer by the file's own.",
            lambda: reopen(self._viewer),
        )
        self._help = self._help_link(page)
        heading = group(paragraph(about), self._help, layout="horizontal")
        self.extend([heading, self._hint, self.reopen_button])
        self._adding = False
        self._last_result: Callable[[], Image | None] = lambda: None
        self.save_as_button: PushButton | None = None

    def finish(
        self,
        *widgets: Widget,
        needs_image: Sequence[Widget] = (),
        last: Sequence[Widget] = (),
        fills: Widget | None = None,
    ) -> None:
        """Lay out the controls. `last` go below the status line, and `fills` takes the spare height."""
        self.extend([*widgets, self._job, self._status, *last])
        layout = cast(QBoxLayout, self._docking.body.layout())
        if fills is None:
            layout.addStretch(1)
        else:
            layout.setStretchFactor(fills.native, 1)
        self._docking.adopt_controls()
        self._docking.raised.connect(self._on_front)
        self._docking.hidden.connect(self._on_hidden)
        self._needs_image = list(needs_image)
        events = self._viewer.layers.events
        for emitter in events.inserted, events.removed, events.reordered, events.renamed:
            self._listen(emitter, self._on_layers)
        self._listen(self._viewer.layers.selection.events.active, self._refresh_saving)
        self._on_layers()

    def _listen(
        self, emitter: EventEmitter, callback: Callable[[], object], only: Collection[str] = ()
    ) -> None:
        listen(self.native, emitter, callback, only)

    def _debounce(self, callback: Callable[[], None], delay_ms: int = 0) -> QTimer:
        """Return a timer that runs `callback` once after a burst of `start` calls."""
        self._timers.append(timer := QTimer(self.native, singleShot=True, interval=delay_ms))
        timer.timeout.connect(callback)
        return timer

    def _help_link(self, page: str) -> Label:
        address = address_of(page)
        href = bytes(address.toEncoded().data()).decode()  # PyQt6 has no QByteArray.toStdString.
        link = Label(value=f'<a href="{href}" style="color: #3d9bff">Help</a>', gui_only=True)
        link.native.setAlignment(Qt.AlignmentFlag.AlignTop | Qt.AlignmentFlag.AlignRight)
        link.native.setMaximumWidth(50)
        link.native.linkActivated.connect(lambda _: show_manual(main_window(self._viewer), address))
        return link

    def _layers(self, kinds: LayerTypes = Image) -> list[Layer]:
        layers = [layer for layer in reversed(self._viewer.layers) if isinstance(layer, kinds)]
        return [layer for layer in layers if not history_of(layer.metadata).is_view_only]

    def _layers_shaped_like(self, image: Image | None) -> list[Image]:
        others = [layer for layer in self._layers() if layer is not image]
        return [layer for layer in others if image is not None and layer.data.shape == image.data.shape]

    def _layer_checklist(
        self, layers: Callable[[], list[Image]], tooltip: str, ticked: Callable[[Image], bool]
    ) -> Checklist:
        """Return a checklist of `layers()`, in which a new layer starts ticked if it passes `ticked`."""
        checklist = Checklist(
            lambda: [(layer.name, layer) for layer in layers()], ticked, label="Layers", tooltip=tooltip
        )
        self._choosers.append(checklist)
        return checklist

    def _layer_chooser(
        self, name: str, tooltip: str, kinds: LayerTypes = Image, nothing: str = "", only: LayerTest = None
    ) -> ComboBox:
        def choices(_: Widget) -> list[tuple[str, Layer | None]]:
            layers = [(layer.name, layer) for layer in filter(only, self._layers(kinds))]
            return [(nothing, None), *layers] if nothing else layers

        chooser = narrow(ComboBox(name=name, label=name.capitalize(), tooltip=tooltip, choices=choices))
        if not nothing:
            self._choose_shown(chooser, self._viewer.layers.selection.active)
        self._choosers.append(chooser)
        return chooser

    def _choose_shown(self, chooser: ComboBox, preferred: Layer | None = None) -> None:
        """Choose `preferred` if it is offered, or else the topmost visible layer that is."""
        shown = [
            layer for layer in reversed(self._viewer.layers) if layer.visible and layer in chooser.choices
        ]
        if preferred in chooser.choices or shown:
            chooser.value = preferred if preferred in chooser.choices else shown[0]

    def _reference_chooser(self, image: ComboBox) -> ComboBox:
        """Return a chooser of a clean image. A layer with added noise brings its own."""
        chooser = self._layer_chooser("reference", "A clean image, for PSNR and SSIM.", nothing="None")
        is_automatic = False

        def follow() -> None:
            nonlocal is_automatic
            chooser.reset_choices()
            clean = None if image.value is None else clean_source(image.value)
            if clean is not None and clean in chooser.choices:
                chooser.value, is_automatic = clean, True
            elif is_automatic:
                chooser.value = None

        def note_choice() -> None:
            nonlocal is_automatic
            is_automatic = False

        chooser.changed.connect(note_choice)
        image.changed.connect(follow)
        follow()
        return chooser

    def _image_chooser(self, tooltip: str, only: LayerTest = None) -> ComboBox:
        """Return a chooser that follows the selection, except onto this widget's own new result.

        That way, applying again with other options filters the same input.
        """
        chooser = self._layer_chooser("image", tooltip, only=only)

        def follow() -> None:
            active = self._viewer.layers.selection.active
            is_our_result = self._adding or self._extensions.is_adding_quietly
            if not is_our_result and self._follows_selection() and active in filter(only, self._layers()):
                chooser.reset_choices()
                chooser.value = active

        self._listen(self._viewer.layers.selection.events.active, follow)
        self._forget_findings_on_change(chooser)
        return chooser

    def _follows_selection(self) -> bool:
        return True

    def _forget_findings_on_change(self, chooser: ComboBox) -> None:
        """Clear the displayed results when another layer is chosen, or the chosen one's data change."""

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
        self._checks.append(check)  # A chooser emits no signal when it loses its last entry.

    def _forget_findings(self) -> None:
        self._say("")

    def _add(self, result: LayerSnapshot, select: bool = True) -> Image:
        selection, self._adding = self._viewer.layers.selection, True
        selected, self._extensions.is_adding_quietly = set(selection), not select
        try:
            layer = result.add_to(self._viewer)
            if select:
                self._last_result = weakref.ref(layer)
                self._extensions.front_dock = self  # Another dock's preview would cover the result.
                tell_apart(layer, self._viewer.layers)
            else:
                selection.clear()
                selection.update(selected)
        finally:
            self._adding = self._extensions.is_adding_quietly = False
        self._refresh_saving()
        return layer

    def _region_chooser(self, name: str, tooltip: str, nothing: str = "Whole image") -> ComboBox:
        return self._layer_chooser(name, f"{tooltip} A Shapes or Labels layer.", (Shapes, Labels), nothing)

    def _with_draw_button(
        self, chooser: ComboBox, image: Callable[[], Image | None] | None = None
    ) -> Container:
        """Return a row with the chooser, and a button that adds a Shapes layer on `image` or `self.image`."""

        @notifying
        def draw() -> None:
            if (layer := image() if image else self.image.value) is None:
                raise ValueError(NO_IMAGE)
            chooser.value = add_region_layer(self._viewer, layer, chooser.label)

        tooltip = "Add a layer for this, then drag on the image to draw an ellipse."
        row = group(chooser, button(f"Draw {chooser.label.lower()}", tooltip, draw), layout="horizontal")
        row.native.layout().setStretch(0, 1)
        chooser.native.setMinimumContentsLength(4)
        row.label = chooser.label
        return row

    def _swipe_box(self) -> CheckBox:
        swipe = self._extensions.swipe
        tooltip = f"Show the source left of a line that you can drag. Or hold {PEEK_KEY} to see all of it."
        box = CheckBox(text="Swipe", value=swipe.is_on, tooltip=tooltip)
        box.changed.connect(swipe.switch)
        swipe.toggled.connect(box.native.setChecked)
        return box

    def _with_save_button(self, apply_button: PushButton) -> Container:
        self.save_as_button = button("Save as…", "", lambda: save_as(self._viewer, self._result(), self._say))
        return group(apply_button, self.save_as_button, layout="horizontal")

    def _result(self) -> Image | None:
        """Return the layer to save: the selected one if it is a result, else this widget's last result."""
        results = [layer for layer in self._layers() if history_of(layer.metadata).steps]
        candidates = self._viewer.layers.selection.active, self._last_result()
        return next((layer for layer in candidates if layer in results), None)

    def _refresh_saving(self) -> None:
        if self.save_as_button is not None:
            result = self._result()
            self.save_as_button.enabled = result is not None
            self.save_as_button.tooltip = as_tooltip(
                f"Save {'the result' if result is None else result.name}."
            )

    def _snapshot(self, chooser: ComboBox) -> LayerSnapshot | None:
        return None if chooser.value is None else LayerSnapshot.of(chooser.value)

    def _source(self, chooser: ComboBox) -> LayerSnapshot:
        if chooser.value is None:
            raise ValueError(NO_IMAGE)
        return LayerSnapshot.of(chooser.value).with_magnitude(self._viewer)

    def _region(self, chooser: ComboBox) -> Region:
        return self._region_of(chooser.value)

    def _region_of(self, layer: Layer | None) -> Region:
        return Region.of(layer, self._viewer)

    def _say(self, text: str) -> None:
        self._status.value = text
        self._status.visible = bool(text)

    def _on_front(self) -> None:
        """Called when the dock's tab is brought to the front."""

    def _on_hidden(self) -> None:
        """Called when the dock's tab is hidden. It may be shown again."""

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
        """Stop all timers and jobs. Called when the dock or the viewer closes."""
        for timer in self._timers:
            timer.stop()
        for widget in self:
            if isinstance(widget, JobBar):
                widget.cancel()
