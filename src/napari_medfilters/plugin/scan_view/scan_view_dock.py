"""Planes, windows and header: how a clinical viewer shows a scan."""

import math
from collections.abc import Sequence
from functools import partial

import napari
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, LineEdit
from napari.layers import Image
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from ...formats.header_listing import HeaderRow, header_rows
from ...scan.orientation import PLANES, view_of
from ..dock.dock_widget import DockWidget
from ..figure.figure_dialog import save_figure
from ..layers.contrast_limits import fitting_limits
from ..layers.history import history_of
from ..layers.lineage import lineage_of
from ..layers.snapshot import LayerSnapshot
from ..parts.job_bar import JobBar
from ..parts.small_widgets import as_tooltip, button, group, narrow, notifying, paragraph
from ..viewer.anatomical_view import directions_of, shown_plane, turn
from ..viewer.window_level import (
    PRESETS,
    WindowDrag,
    WindowLimits,
    level_and_width,
    limits_of,
    may_be_ct,
    share_window,
    widen_slider,
)

_CUSTOM = "Custom"
_AS_IN_FILE = "As in the file"
_ALL_VALUES = "All values"
_LARGEST = 1e15
_HEADER_DELAY_MS = 120  # One reading for a burst of slices.
_TAG_COLUMN = 2
_SEPARATORS = str.maketrans("", "", " ,()")


class ScanView(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer, "Turn and window the view. The data never change.", "viewer.md#scan-view"
        )
        self.image = self._image_chooser("The layer to turn to, and to window with its results.")
        self._make_plane_controls()
        self._make_window_controls()
        self.header = HeaderView()
        self._reading = JobBar()
        self._read_header_soon = self._debounce(self._read_header, _HEADER_DELAY_MS)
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
        self._listen(self._viewer.dims.events.point, self._read_header_soon)
        self._extensions.changed.connect(self._show_plane_soon)
        self._on_image()

    def _make_plane_controls(self) -> None:
        self.planes = {}
        for plane in PLANES:
            tooltip = f"The {plane.lower()} plane, in radiological convention."
            self.planes[plane] = button(plane, tooltip, partial(self.turn, plane))
            self.planes[plane].native.setCheckable(True)
        self._plane_note = paragraph()
        self.letters = CheckBox(
            text="Orientation letters",
            value=self._extensions.letters.enabled,
            tooltip="At the edges of the canvas, with the slice's position and b-value in a corner.",
        )
        self.swipe = self._swipe_box()
        self._show_plane_soon = self._debounce(self._show_plane)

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
        self._read_header_soon()
        self._show_plane_soon()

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
        self._plane_note.value = note
        self._plane_note.visible = bool(note)

    def _presets(self) -> dict[str, WindowLimits | None]:
        """Return the window presets by name. None marks one that is computed only when chosen."""
        layer = self.image.value
        presets: dict[str, WindowLimits | None] = {}
        if layer is None:
            return presets
        in_file = LayerSnapshot.of(layer).scan.window
        if in_file:
            presets[_AS_IN_FILE] = in_file
        presets[_ALL_VALUES] = None
        if may_be_ct(layer):
            for name, (level, width) in PRESETS.items():
                presets[name] = limits_of(level, width)
        return presets

    def _on_preset(self, name: str) -> None:
        presets = self._presets()
        if name not in presets:
            return
        limits = presets[name]
        if limits is None:
            source = self._source(self.image)
            plane = source.data[source.shown_index(self._viewer)]
            limits = fitting_limits(plane, source.rgb)
        share_window(self._viewer, self.image.value, limits)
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
        newest = self._viewer.layers[-1]
        if not isinstance(newest, Image):
            return
        lineage = lineage_of(newest)
        source = lineage.source
        if source is not None and lineage_of(source).family is lineage.family:
            share_window(self._viewer, source, tuple(source.contrast_limits))

    def _show_window(self) -> None:
        layer = self.image.value
        if layer is None:
            return
        limits = tuple(layer.contrast_limits)
        self._limits = id(layer), limits
        level, width = level_and_width(layer)
        units = LayerSnapshot.of(layer).units
        magnitude = math.floor(math.log10(width))
        decimals = min(max(3 - magnitude, 1), 13)  # Four digits of the width.
        for box, value, lowest in (
            (self.level, level, -_LARGEST / 10),
            (self.window, width, 10.0**-decimals),
        ):
            with box.changed.blocked():
                box.native.setDecimals(decimals)
                box.native.setRange(lowest, _LARGEST)
                box.native.setSingleStep(10.0 ** (magnitude - 1))
                box.native.setSuffix(f" {units}" if units else "")
                box.native.setValue(value)

        matching = [name for name, preset in self._presets().items() if preset == limits]
        with self.preset.changed.blocked():
            self.preset.reset_choices()
            self.preset.value = matching[0] if matching else _CUSTOM

    def _read_header(self) -> None:
        self._reading.cancel()
        layer = self.image.value
        if layer is None:
            self.header.show_rows([])
            return
        scan = history_of(layer.metadata).scan
        if scan is None or layer not in self._viewer.layers:
            self.header.show_rows([HeaderRow("No header", "It came from no scan file.")])
            return
        source = LayerSnapshot.of(layer)
        is_whole = source.data.shape == scan.details.shape
        index = source.shown_point(self._viewer) if is_whole else [0] * scan.data.ndim
        self._reading.start(
            work=lambda: header_rows(scan, index),
            done=lambda rows, _: self.header.show_rows(rows),
            failed=lambda cause: self.header.show_rows([HeaderRow("No header", cause)]),
        )


def _box(label: str, tooltip: str) -> FloatSpinBox:
    box = FloatSpinBox(label=label, tooltip=tooltip)
    box.native.setKeyboardTracking(False)
    box.native.setMinimumWidth(100)
    return box


class HeaderView(Container):
    """A header's attributes, with a search box."""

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
        header.setSectionResizeMode(_TAG_COLUMN, QHeaderView.ResizeMode.ResizeToContents)
        self.native.layout().addWidget(self.view)
        self._rows: Sequence[HeaderRow] = ()
        self.search.changed.connect(self._fill)

    def show_rows(self, rows: Sequence[HeaderRow]) -> None:
        """Show new rows at the same scroll position, so that a value can be watched across slices."""
        position = self.view.verticalScrollBar().value()
        self._rows = rows
        self._fill()
        self.view.doItemsLayout()
        self.view.verticalScrollBar().setValue(position)

    def _fill(self) -> None:
        words = [_search_key(word) for word in self.search.value.split()]
        self.view.clear()
        has_tags = any(row.tag for row in self._rows)
        self.view.setColumnHidden(_TAG_COLUMN, not has_tags)
        for row in self._rows:
            text = _search_key(f"{row.name}|{row.value}|{row.tag}")
            if all(word in text for word in words):
                indent = "· " * row.depth
                item = QTreeWidgetItem(self.view, [indent + row.name, row.value, row.tag])
                for column in range(_TAG_COLUMN):
                    item.setToolTip(column, as_tooltip(f"{row.name}: {row.value}"))


def _search_key(text: str) -> str:
    """Fold case and drop separators, so that EchoTime finds Echo Time, and 00180081 its tag."""
    return text.casefold().translate(_SEPARATORS)


class CtWindows(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer,
            "Set the contrast of the selected CT layers. Their values do not change.",
            "viewer.md#window-and-level",
        )
        buttons = []
        for name, (level, width) in PRESETS.items():
            low, high = limits_of(level, width)
            text = f"{name} (L {level}, W {width})"
            buttons.append(button(text, f"Show {low:g} to {high:g} HU.", partial(self.apply, name)))
        self.finish(*buttons, needs_image=buttons)

    @notifying
    def apply(self, preset: str) -> None:
        limits = limits_of(*PRESETS[preset])
        selected = [layer for layer in self._layers() if layer in self._viewer.layers.selection]
        if not selected:
            raise ValueError("Select one or more image layers first.")
        skipped = []
        for layer in selected:
            if may_be_ct(layer):
                widen_slider(layer, limits)
                layer.contrast_limits = limits
            else:
                skipped.append(layer.name)
        if skipped:
            self._say(f"Not in Hounsfield units, so left alone: {', '.join(skipped)}")
        else:
            self._say("")
