"""Planes, window and header: how a clinical viewer shows a scan."""

import math
from functools import partial

import napari
from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox
from napari.layers import Image

from ...formats.header_listing import HeaderRow, header_rows
from ...scan.orientation import PLANES, view_of
from ..dock.dock_widget import DockWidget
from ..figure.figure_dialog import save_figure
from ..layers.contrast_limits import fitting_limits
from ..layers.history import history_of
from ..layers.lineage import lineage_of
from ..layers.snapshot import LayerSnapshot
from ..parts.job_bar import JobBar
from ..parts.small_widgets import button, group, narrow, notifying, paragraph
from ..viewer.anatomical_view import directions_of, shown_plane, turn
from ..viewer.window_level import (
    PRESETS,
    WindowDrag,
    WindowLimits,
    level_and_width,
    limits_of,
    may_be_ct,
    share_window,
)
from .header_view import HeaderView

_CUSTOM, _FILE, _WHOLE = "Custom", "As in the file", "All values"
_LARGEST = 1e15
_HEADER_DELAY_MS = 120  # One reading for a burst of slices.


class ScanView(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer, "Turn and window the view. The data never change.", "viewer.md#scan-view"
        )
        self.image = self._image_chooser("The layer to turn to, and to window with its results.")
        self._make_plane_controls()
        self._make_window_controls()
        self.header, self._reading = HeaderView(), JobBar()
        self._header_timer = self._debounce(self._read_header, _HEADER_DELAY_MS)
        self.finish(
            group(self.image, labels=True),
            group(*self.planes.values(), layout="horizontal"),
            self._plane_note,
            group(self.letters, self.swipe, layout="horizontal"),
            group(self.level, self.window, self.preset, labels=True),
            paragraph("Or drag on the image with the right button."),
            button("Save figure…", "Save what is on screen, for print.", partial(save_figure, self._viewer)),
            self.header,
            self._reading,
            needs_image=[self.level, self.window, self.preset],
            fills=self.header,
        )
        self._extensions.refresh()
        self.letters.changed.connect(self._extensions.letters.switch)
        self.image.changed.connect(self._on_image)
        self.preset.changed.connect(self._on_preset)
        for box in self.level, self.window:
            box.changed.connect(self._on_typing)
        self._listen(self._viewer.layers.events, self._on_limits, only=("contrast_limits",))
        self._listen(self._viewer.layers.events.inserted, self._window_newest)
        self._listen(self._viewer.dims.events.point, self._header_timer.start)
        self._extensions.changed.connect(self._plane_timer.start)
        self._on_image()

    def _make_plane_controls(self) -> None:
        self.planes = {
            plane: button(
                plane, f"The {plane.lower()} plane, in radiological convention.", partial(self.turn, plane)
            )
            for plane in PLANES
        }
        for control in self.planes.values():
            control.native.setCheckable(True)
        self._plane_note = paragraph()
        self.letters = CheckBox(
            text="Orientation letters",
            value=self._extensions.letters.enabled,
            tooltip="At the edges of the canvas, with the slice's position and b-value in a corner.",
        )
        self.swipe = self._swipe_box()
        self._plane_timer = self._debounce(self._show_plane)

    def _make_window_controls(self) -> None:
        self.level = _box("Level", "The value shown mid-grey. Or drag up and down with the right button.")
        self.window = _box("Window", "From black to white. Or drag sideways with the right button.")
        self.preset = narrow(ComboBox(label="Preset", choices=lambda _: [_CUSTOM, *self._presets()]))
        self._limits: tuple[int, WindowLimits] | None = None  # The layer's id and limits, as last shown.
        self._drag = WindowDrag(self._viewer, self.native, lambda: self.image.value)

    @notifying
    def turn(self, plane: str) -> None:
        self._viewer.dims.ndisplay = 2
        turn(self._viewer, plane, directions_of(self.image.value, self._viewer))
        self._extensions.refresh()
        self._show_plane()

    def _forget_findings(self) -> None:
        self._header_timer.start()
        self._plane_timer.start()

    def _on_image(self) -> None:
        self._show_plane()
        self._show_window()
        self._read_header()

    def _show_plane(self) -> None:
        directions = directions_of(self.image.value, self._viewer)
        shown, note = shown_plane(self._viewer, directions)
        for plane, control in self.planes.items():
            control.enabled = view_of(plane, directions) is not None
            control.native.setChecked(plane == shown)
        if note:
            note += ", which is the nearest plane."
        elif self.image.value is not None and not directions:
            note = "Its orientation is unknown, so it gets no letters."
        self._plane_note.value, self._plane_note.visible = note, bool(note)

    def _presets(self) -> dict[str, WindowLimits | None]:
        """Return the window presets by name. None marks one that is computed only when chosen."""
        layer, presets = self.image.value, dict[str, WindowLimits | None]()
        if layer is not None:
            if window := LayerSnapshot.of(layer).scan.window:
                presets[_FILE] = window
            presets[_WHOLE] = None
            if may_be_ct(layer):
                presets |= {name: limits_of(*preset) for name, preset in PRESETS.items()}
        return presets

    def _on_preset(self, name: str) -> None:
        if name in (presets := self._presets()):
            layer, source = self.image.value, self._source(self.image)
            whole = partial(fitting_limits, source.data[source.shown_index(self._viewer)], source.rgb)
            share_window(self._viewer, layer, presets[name] or whole())
            with self.preset.changed.blocked():
                self.preset.value = name

    def _on_typing(self) -> None:
        low, high = limits_of(self.level.value, self.window.value)
        if self.image.value is not None and low < high:
            share_window(self._viewer, self.image.value, (low, high))

    def _on_limits(self) -> None:
        """Show and share the contrast limits after any change, including one by napari's own slider."""
        layer = self.image.value
        if layer is not None and self._limits != (id(layer), tuple(layer.contrast_limits)):
            self._show_window()
            share_window(self._viewer, layer, tuple(layer.contrast_limits))

    def _window_newest(self) -> None:
        """Give a new result its source's window, which may have changed while the job ran."""
        lineage = lineage_of(newest) if isinstance(newest := self._viewer.layers[-1], Image) else None
        if lineage and (source := lineage.source) is not None and lineage_of(source).family is lineage.family:
            share_window(self._viewer, source, tuple(source.contrast_limits))

    def _show_window(self) -> None:
        layer = self.image.value
        if layer is None:
            return
        limits, units = tuple(layer.contrast_limits), LayerSnapshot.of(layer).units
        self._limits, (level, width) = (id(layer), limits), level_and_width(layer)
        decimals = min(12, max(0, 2 - math.floor(math.log10(width))))
        for box, value, lowest in (self.level, level, -_LARGEST), (self.window, width, 10.0**-decimals):
            with box.changed.blocked():
                box.native.setDecimals(decimals + 1)
                box.native.setRange(lowest / 10, _LARGEST)
                box.native.setSingleStep(10.0 ** (math.floor(math.log10(width)) - 1))
                box.native.setSuffix(f" {units}" if units else "")
                box.native.setValue(value)
        with self.preset.changed.blocked():
            self.preset.reset_choices()
            self.preset.value = next(
                (name for name, each in self._presets().items() if each == limits), _CUSTOM
            )

    def _read_header(self) -> None:
        layer = self.image.value
        scan = None if layer is None else history_of(layer.metadata).scan
        if scan is None or layer not in self._viewer.layers:
            self._reading.cancel()
            self.header.show_rows(
                [] if layer is None else [HeaderRow("No header", "It came from no scan file.")]
            )
            return
        source = LayerSnapshot.of(layer)
        is_whole = source.data.shape == scan.details.shape
        index = source.shown_point(self._viewer) if is_whole else [0] * scan.data.ndim
        self._reading.start(
            lambda: header_rows(scan, index),
            lambda rows, _: self.header.show_rows(rows),
            lambda cause: self.header.show_rows([HeaderRow("No header", cause)]),
        )


def _box(label: str, tooltip: str) -> FloatSpinBox:
    box = FloatSpinBox(label=label, tooltip=tooltip)
    box.native.setKeyboardTracking(False)
    box.native.setMinimumWidth(100)
    return box
