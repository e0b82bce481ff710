"""The base class of the dock widgets: layer choosers, help, a job bar, a status line, and clean-up."""

import weakref
from collections.abc import Callable, Collection, Sequence
from typing import cast

import napari
from magicgui.widgets import CheckBox, ComboBox, Container, Label, PushButton, Widget
from napari.layers import Image, Labels, Layer, Shapes
from napari.utils.events import EventEmitter
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QBoxLayout
from superqt.utils import QSignalDebouncer, QSignalThrottler

from ..files.opening import foreign_layers, reopen
from ..files.saving import save_as
from ..layers.history import history_of
from ..layers.noise_sources import clean_source
from ..layers.regions import Region, add_region_layer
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
        self._extensions = extensions_of(self._viewer)
        self._docking = Docking(self.native, on_close=self._stop)
        self._choosers: list[ComboBox | Checklist] = []
        self._delays: list[QSignalDebouncer | QSignalThrottler] = []
        self._input_checks: list[Callable[[], None]] = []
        self._needs_image: list[Widget] = []
        self._adding = False  # Whether this dock is adding or removing a layer just now.
        self._last_result: Callable[[], Image | None] = lambda: None  # A weak reference.
        self.save_as_button: PushButton | None = None

        self._hint = paragraph()
        self._status = paragraph()
        self._job = JobBar()
        self._job.on_busy = self._refresh
        self.reopen_button = button(
            "Reopen with napari-medfilters",
            "Replace that layer by the file's own.",
            lambda: reopen(self._viewer),
        )
        self._help = self._help_link(page)
        heading = group(paragraph(about), self._help, layout="horizontal")
        self.extend([heading, self._hint, self.reopen_button])

    def finish(
        self,
        *widgets: Widget,
        needs_image: Sequence[Widget] = (),
        last: Sequence[Widget] = (),
        fills: Widget | None = None,
    ) -> None:
        """Lay out the controls, and start following the viewer's layers.

        `needs_image` are disabled without an image and during a job. `last` go below the status line, and
        `fills` takes the spare height.
        """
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

    def _debounce(self, callback: Callable[[], None], delay_ms: int = 0) -> Callable[[], None]:
        """Return a function that runs `callback` once, when a burst of calls to it has ended."""
        debouncer = QSignalDebouncer(parent=self.native)
        return self._delayed(callback, debouncer, delay_ms)

    def _throttle(self, callback: Callable[[], None], delay_ms: int) -> Callable[[], None]:
        """As `_debounce`, but `callback` also runs at this interval during a long burst, such as a drag."""
        throttler = QSignalThrottler(QSignalThrottler.EmissionPolicy.Trailing, parent=self.native)
        return self._delayed(callback, throttler, delay_ms)

    def _delayed(
        self, callback: Callable[[], None], delay: QSignalDebouncer | QSignalThrottler, delay_ms: int
    ) -> Callable[[], None]:
        def run_unless_closed() -> None:
            if not self._docking.is_closed:  # A closed dock still hears the viewer's events.
                callback()

        delay.setTimeout(delay_ms)
        delay.triggered.connect(run_unless_closed)
        self._delays.append(delay)
        return delay.throttle

    def _help_link(self, page: str) -> Label:
        address = address_of(page)
        href = bytes(address.toEncoded().data()).decode()  # PyQt6 has no QByteArray.toStdString.
        link = Label(value=f'<a href="{href}" style="color: #3d9bff">Help</a>', gui_only=True)
        link.native.setAlignment(Qt.AlignmentFlag.AlignTop | Qt.AlignmentFlag.AlignRight)
        link.native.setMaximumWidth(50)
        link.native.linkActivated.connect(lambda _: show_manual(main_window(self._viewer), address))
        return link

    # Choosing layers.

    def _layers(self, kinds: LayerTypes = Image, only: LayerTest = None) -> list[Layer]:
        """Return the layers that can be an input, from the top down."""
        layers = [layer for layer in reversed(self._viewer.layers) if isinstance(layer, kinds)]
        layers = [layer for layer in layers if not history_of(layer.metadata).is_view_only]
        if only is None:
            return layers
        return [layer for layer in layers if only(layer)]

    def _layers_shaped_like(self, image: Image | None) -> list[Image]:
        if image is None:
            return []
        others = [layer for layer in self._layers() if layer is not image]
        return [layer for layer in others if layer.data.shape == image.data.shape]

    def _layer_checklist(
        self, layers: Callable[[], list[Image]], tooltip: str, ticked: Callable[[Image], bool]
    ) -> Checklist:
        """Return a checklist of `layers()`, in which a new layer starts ticked if it passes `ticked`."""

        def choices() -> list[tuple[str, Image]]:
            return [(layer.name, layer) for layer in layers()]

        checklist = Checklist(choices, ticked_when_new=ticked, label="Layers", tooltip=tooltip)
        self._choosers.append(checklist)
        return checklist

    def _layer_chooser(
        self, name: str, tooltip: str, kinds: LayerTypes = Image, nothing: str = "", only: LayerTest = None
    ) -> ComboBox:
        """Return a chooser of a layer. If choosing none is allowed, `nothing` is the text for that."""

        def choices(_: Widget) -> list[tuple[str, Layer | None]]:
            entries = [(layer.name, layer) for layer in self._layers(kinds, only)]
            if nothing:
                entries.insert(0, (nothing, None))
            return entries

        chooser = narrow(ComboBox(name=name, label=name.capitalize(), tooltip=tooltip, choices=choices))
        if not nothing:
            self._choose_shown(chooser, preferred=self._viewer.layers.selection.active)
        self._choosers.append(chooser)
        return chooser

    def _choose_shown(self, chooser: ComboBox, preferred: Layer | None = None) -> None:
        """Choose `preferred` if it is offered, or else the topmost visible layer that is."""
        if preferred in chooser.choices:
            chooser.value = preferred
            return
        for layer in reversed(self._viewer.layers):
            if layer.visible and layer in chooser.choices:
                chooser.value = layer
                return

    def _reference_chooser(self, image: ComboBox) -> ComboBox:
        """Return a chooser of a clean image. A layer with added noise brings its own."""
        chooser = self._layer_chooser("reference", "A clean image, for PSNR and SSIM.", nothing="None")
        is_automatic = False

        def follow_image() -> None:
            nonlocal is_automatic
            chooser.reset_choices()
            clean = None if image.value is None else clean_source(image.value)
            if clean is not None and clean in chooser.choices:
                chooser.value = clean
                is_automatic = True  # Only now, as setting the value calls `note_choice`.
            elif is_automatic:
                chooser.value = None

        def note_choice() -> None:
            nonlocal is_automatic
            is_automatic = False

        chooser.changed.connect(note_choice)
        image.changed.connect(follow_image)
        follow_image()
        return chooser

    def _image_chooser(self, tooltip: str, only: LayerTest = None) -> ComboBox:
        """Return a chooser that follows the selection, except onto this widget's own new result.

        That way, applying again with other options filters the same input.
        """
        chooser = self._layer_chooser("image", tooltip, only=only)

        def follow_selection() -> None:
            is_our_result = self._adding or self._extensions.is_adding_quietly
            if is_our_result or not self._follows_selection():
                return
            active = self._viewer.layers.selection.active
            if active in self._layers(only=only):
                chooser.reset_choices()
                chooser.value = active

        self._listen(self._viewer.layers.selection.events.active, follow_selection)
        self._forget_findings_on_change(chooser)
        return chooser

    def _follows_selection(self) -> bool:
        return True

    def _forget_findings_on_change(self, chooser: ComboBox) -> None:
        """Clear the displayed results when another layer is chosen, or the chosen one's data change."""

        def identity() -> tuple[int, ...]:
            layer = chooser.value
            if layer is None:
                return ()
            return id(layer), id(layer.data)

        known = identity()

        def check() -> None:
            nonlocal known
            if known != identity():
                known = identity()
                self._forget_findings()

        chooser.changed.connect(check)
        self._listen(self._viewer.layers.events, check, only=("data",))
        self._input_checks.append(check)  # A chooser emits no signal when it loses its last entry.

    def _forget_findings(self) -> None:
        self._say("")

    def _region_chooser(self, name: str, tooltip: str, nothing: str = "Whole image") -> ComboBox:
        tooltip = f"{tooltip} A Shapes or Labels layer."
        return self._layer_chooser(name, tooltip, kinds=(Shapes, Labels), nothing=nothing)

    def _with_draw_button(
        self, chooser: ComboBox, image: Callable[[], Image | None] | None = None
    ) -> Container:
        """Return a row with the chooser, and a button that adds a Shapes layer on `image` or `self.image`."""

        @notifying
        def draw() -> None:
            layer = self.image.value if image is None else image()
            if layer is None:
                raise ValueError(NO_IMAGE)
            chooser.value = add_region_layer(self._viewer, layer, chooser.label)

        tooltip = "Add a layer for this, then drag on the image to draw an ellipse."
        draw_button = button(f"Draw {chooser.label.lower()}", tooltip, draw)
        row = group(chooser, draw_button, layout="horizontal")
        row.native.layout().setStretch(0, 1)
        chooser.native.setMinimumContentsLength(4)
        row.label = chooser.label
        return row

    # Copying the chosen layers for a job.

    def _snapshot(self, chooser: ComboBox) -> LayerSnapshot | None:
        if chooser.value is None:
            return None
        return LayerSnapshot.of(chooser.value)

    def _source(self, chooser: ComboBox) -> LayerSnapshot:
        """Return the chosen image, ready to be filtered. It is an error if there is none."""
        if chooser.value is None:
            raise ValueError(NO_IMAGE)
        return LayerSnapshot.of(chooser.value).with_magnitude(self._viewer)

    def _region(self, chooser: ComboBox) -> Region:
        return Region.of(chooser.value, self._viewer)

    # Showing and saving results.

    def _add(self, result: LayerSnapshot, select: bool = True) -> Image:
        selection = self._viewer.layers.selection
        selected_before = set(selection)
        self._adding = True
        self._extensions.is_adding_quietly = not select
        try:
            layer = result.add_to(self._viewer)
            if select:
                self._last_result = weakref.ref(layer)
                self._extensions.front_dock = self  # Another dock's preview would cover the result.
                tell_apart(layer, self._viewer.layers)
            else:
                selection.clear()
                selection.update(selected_before)
        finally:
            self._adding = False
            self._extensions.is_adding_quietly = False
        self._refresh_saving()
        return layer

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
        for layer in self._viewer.layers.selection.active, self._last_result():
            if layer in results:
                return layer
        return None

    def _refresh_saving(self) -> None:
        if self.save_as_button is None:
            return
        result = self._result()
        name = "the result" if result is None else result.name
        self.save_as_button.enabled = result is not None
        self.save_as_button.tooltip = as_tooltip(f"Save {name}.")

    def _say(self, text: str) -> None:
        self._status.value = text
        self._status.visible = bool(text)

    # Following the viewer.

    def _on_front(self) -> None:
        """Called when the dock's tab is brought to the front."""

    def _on_hidden(self) -> None:
        """Called when the dock's tab is hidden. It may be shown again."""

    def _on_layers(self) -> None:
        for chooser in self._choosers:
            chooser.reset_choices()
        for check in self._input_checks:
            check()
        self._refresh()

    def _refresh(self) -> None:
        """Bring the controls' states up to date."""
        has_image = bool(self._layers())
        foreign = foreign_layers(self._viewer)
        if len(foreign) == 1:
            hint = _NOT_OUR_READER.format(foreign[0].name)
        elif foreign:
            hint = _NOT_OUR_READER.format(f"{len(foreign)} scans")
        elif self._needs_image and not has_image:
            hint = NO_IMAGE
        else:
            hint = ""
        self._hint.value = hint
        self._hint.visible = bool(hint)
        self.reopen_button.visible = bool(foreign)
        self._status.visible = bool(self._status.value)
        for control in self._needs_image:
            control.enabled = has_image and not self._job.busy
        self._refresh_saving()

    def _stop(self) -> None:
        """Drop all delayed calls and jobs. Called when the dock or the viewer closes."""
        for delay in self._delays:
            delay.cancel()
        for widget in self:
            if isinstance(widget, JobBar):
                widget.cancel()
