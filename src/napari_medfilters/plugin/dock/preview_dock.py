"""The base class of the docks that preview steps, or their residual, on the slice on screen."""

from collections.abc import Sequence
from typing import NamedTuple

import napari
from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image, Layer
from napari.utils.events import Event, EventEmitter

from ...core.engine.declare import Declaration
from ...core.engine.image_kinds import Kind
from ...core.filter_catalog import NOISES
from ...pipeline.fitting import why_unsuited
from ...pipeline.steps import Step, keeps_units
from ..layers.layer_scans import chosen_kinds
from ..layers.regions import Region
from ..layers.snapshot import LayerSnapshot
from ..parts.job_bar import JobBar
from ..parts.preview import SlicePreview, filter_slice
from ..parts.small_widgets import group, narrow, paragraph
from .dock_widget import DockWidget

_EDITS = "data", "paint", "contrast_limits", "scale", "translate", "affine", "units"  # Layer events.
KIND_CHOICES = [
    ("MR", "mr"),
    ("CT", "ct"),
    ("PET or SPECT", "emission"),
    ("X-ray", "xray"),
    ("Ultrasound", "ultrasound"),
    ("MR phase", "phase"),
    ("Quantitative map", "map"),
    ("Screenshot", "screenshot"),
    ("Labels", "labels"),
    ("Unknown", "unknown"),
]
_APPROXIMATE = "Approximate: this preview sees only the nearest slices, and Apply the whole volume."
_OTHER_UNITS = "The result has other units, so the residual is not noise."


class Task(NamedTuple):
    """What a dock would run."""

    layer: Image
    steps: Sequence[Step]
    region: Layer | None = None


class PreviewDock(DockWidget):
    """A viewer shows one preview: that of the dock which was last brought to the front or edited.

    A subclass has an `image` chooser and an `apply_button`, and gives its `_task` and `_declarations`.
    """

    def __init__(self, napari_viewer: napari.Viewer, about: str, page: str) -> None:
        super().__init__(napari_viewer, about, page)
        self.preview = CheckBox(
            text="Preview", tooltip="Filter the slice on screen, and follow the controls and slider."
        )
        self.residual = CheckBox(
            text="Residual", tooltip="Show input minus result. Noise belongs there, anatomy does not."
        )
        self.swipe = self._swipe_box()
        self._preview_row = group(self.preview, self.residual, self.swipe, layout="horizontal")
        about_kind = "What the image shows, which decides the filters that suit it. Change it if it is wrong."
        self.kind = narrow(ComboBox(label="Kind", choices=KIND_CHOICES, value="unknown", tooltip=about_kind))
        self.kind.changed.connect(self._on_kind)
        self._refusal = paragraph()

        self._preview_job = JobBar()
        self._preview_layer: Image | None = None
        self._start_preview_soon = self._debounce(self._start_preview)
        self._fixed_settings: tuple[object, ...] = ()  # What that layer cannot change once it is made.
        self._watched: list[EventEmitter] = []
        self._latest: SlicePreview | None = None  # Its stages spare the next preview some steps.
        for box in self.preview, self.residual:
            box.changed.connect(self._request_preview)
        dims = self._viewer.dims.events
        for emitter in dims.point, dims.order, dims.ndisplay:
            self._listen(emitter, self._on_slider)
        self._listen(self._extensions.events.front_dock, self._update_preview)
        self._extensions.front_dock = self

    def _task(self) -> Task:
        """Return what to preview, or raise a ValueError that says what is missing."""
        raise NotImplementedError

    def _declarations(self) -> Sequence[Declaration]:
        """The filters that Apply would run."""
        raise NotImplementedError

    def _input_layer(self) -> Image | None:
        return self.image.value

    def _on_kind(self, kind: Kind) -> None:
        layer = self._input_layer()
        if layer is not None:
            chosen_kinds[layer] = kind
        self._latest = None
        self._refresh()
        self._update_preview()

    def _refresh(self) -> None:
        """Also show the image's kind, and keep Apply from running a filter that does not suit it."""
        super()._refresh()
        layer = self._input_layer()
        kind = "unknown" if layer is None else LayerSnapshot.of(layer).scan.kind
        with self.kind.changed.blocked():
            self.kind.value = kind
        self.kind.enabled = layer is not None

        refusal = _refusal(self._declarations(), kind)
        self._refusal.value = refusal
        self._refusal.visible = bool(refusal)
        if refusal:
            self.apply_button.enabled = False
            for control in self._needs_image:
                control.enabled = False
            self._untick_preview()

    @property
    def _needs_kind(self) -> bool:
        """For a dock that has room for the Kind only where it matters."""
        layer = self._input_layer()
        is_overruled = layer is not None and layer in chosen_kinds
        return is_overruled or bool(self._refusal.value)

    def _on_previewed(self, source: LayerSnapshot, preview: SlicePreview, note: str) -> None:
        self._say(note)

    @property
    def _is_previewing(self) -> bool:
        return self.preview.value or self.residual.value

    def _follows_selection(self) -> bool:
        return not self._is_previewing

    def _untick_preview(self) -> None:
        self.preview.value = False
        self.residual.value = False

    def _on_layers(self) -> None:
        super()._on_layers()
        was_deleted = self._preview_layer is not None and self._preview_layer not in self._viewer.layers
        if was_deleted or self.image.value is None:
            self._untick_preview()

    def _on_front(self) -> None:
        self._refresh()  # Another dock may have changed the kind.
        self._extensions.front_dock = self

    def _on_hidden(self) -> None:
        if self._extensions.front_dock is self:
            self._extensions.front_dock = None

    def _on_slider(self) -> None:
        if self._preview_layer is not None:
            self._preview_layer.visible = False  # It holds another slice's pixels.
        self._update_preview()

    def _request_preview(self) -> None:
        """Call this after the user has changed what there is to preview."""
        if self._is_previewing:
            self._extensions.front_dock = self
        self._update_preview()

    def _update_preview(self) -> None:
        self._preview_job.cancel()
        has_to_clear_up = bool(self._watched) or self._preview_layer is not None
        if self._is_previewing or has_to_clear_up:
            self._start_preview_soon()

    def _start_preview(self) -> None:
        if not self._is_previewing or self._extensions.front_dock is not self:
            self._end_preview()
            return
        if self._viewer.dims.ndisplay == 3:
            self._preview_failed("it shows one slice, so switch to the 2-D view.")
            return
        try:
            task = self._task()
        except (ValueError, TypeError) as error:
            self._preview_failed(str(error))
            return
        self._watch_edits(task.layer, task.region)
        source = LayerSnapshot.of(task.layer).with_magnitude(self._viewer)
        index = source.shown_index(self._viewer)
        region = Region.of(task.region, self._viewer)
        earlier = self._latest
        as_residual = self.residual.value

        def work() -> tuple[SlicePreview, LayerSnapshot]:
            preview = filter_slice(source, task.steps, index, mask=region.mask(source), earlier=earlier)
            if as_residual:
                return preview, preview.as_residual(source)
            return preview, preview.as_layer(source)

        def done(outcome: tuple[SlicePreview, LayerSnapshot], _: object) -> None:
            preview, image = outcome
            self._latest = preview
            self._show_preview(image)
            notes = []
            if not preview.is_exact:
                notes.append(_APPROXIMATE)
            if as_residual and not keeps_units(task.steps):
                notes.append(_OTHER_UNITS)
            self._on_previewed(source, preview, " ".join(notes))

        self._preview_job.start(work, done, self._preview_failed)

    def _preview_failed(self, message: str) -> None:
        self._say(f"No preview: {message}")
        if self._preview_layer is not None:
            self._preview_layer.visible = False

    def _show_preview(self, result: LayerSnapshot) -> None:
        is_residual = self.residual.value
        placement = repr(result.placement)  # It holds an array, which == would not compare as a whole.
        settings = (result.data.shape, result.rgb, placement, result.display["colormap"], is_residual)
        if self._preview_layer is not None and settings == self._fixed_settings:
            result.show_in(self._preview_layer)
            return

        self._remove_preview_layer()
        layer = self._add(result, select=False)  # So that the user's drawing tools stay on their layer.
        self._preview_layer = layer
        self._fixed_settings = settings
        if is_residual:  # napari's colour bar has no label, so the layer's name gives the units.
            layer.name_overlay.font_size = 8
            layer.name_overlay.visible = True
            layer.colorbar.visible = True

        # It belongs over all images, but under the regions that are drawn on them.
        layers = self._viewer.layers
        image_positions = [at for at, each in enumerate(layers) if isinstance(each, Image)]
        *_, top_other_image, preview_position = image_positions
        layers.move(preview_position, top_other_image + 1)

    def _watch_edits(self, *layers: Layer | None) -> None:
        """Update the preview when these layers are edited, and stop watching the previous ones."""
        emitters = []
        for layer in layers:
            if layer is not None:
                emitters += [layer.events[name] for name in _EDITS if name in layer.events]
        if emitters == self._watched:
            return
        for emitter in self._watched:
            emitter.disconnect(self._on_layer_edit)
        for emitter in emitters:
            emitter.connect(self._on_layer_edit)
        self._watched = emitters
        self._latest = None

    def _on_layer_edit(self, event: Event) -> None:
        if event.type != "contrast_limits":
            self._latest = None
        self._update_preview()

    def _remove_preview_layer(self) -> None:
        layer = self._preview_layer
        self._preview_layer = None  # First, or `_on_layers` would think that the user deleted it.
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _end_preview(self) -> None:
        self._preview_job.cancel()
        self._watch_edits()
        self._remove_preview_layer()

    def _stop(self) -> None:
        self._untick_preview()
        super()._stop()
        self._end_preview()


def _refusal(declarations: Sequence[Declaration], kind: Kind) -> str:
    """Return why one of these filters cannot be run on this kind of image, or nothing if all can."""
    for declaration in declarations:
        reason = why_unsuited(declaration, kind)
        if reason:
            return (
                f"{declaration.title} does not suit this image: {reason}. If that is wrong, change its Kind."
            )
        if declaration.name in NOISES and kind == "labels":  # They are no labels after that.
            return ""
    return ""
