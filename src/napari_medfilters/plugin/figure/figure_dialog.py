"""The Save figure dialog, which shows the figure as its options change."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, SpinBox, TextEdit
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from napari.layers import Image
from napari.utils.notifications import show_info
from numpy.typing import NDArray
from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QImage, QMouseEvent, QPixmap
from qtpy.QtWidgets import QDialog, QHBoxLayout, QLabel, QWidget

from ...pipeline.steps import describe
from ..layers.lineage import lineage_of
from ..layers.snapshot import LayerSnapshot
from ..parts.job_bar import JobBar
from ..parts.small_widgets import button, group, notifying, paragraph, save_button
from ..viewer.anatomical_view import top_image
from ..viewer.napari_internals import main_window, unwrapped
from ..viewer.screen_view import ShownSlice
from .figure_layout import PRINT_DPI, FigureOptions, Panel, draw_figure, write_figure

_PICTURE_SIZE = 680, 520  # Pixels.
_FORM_WIDTH = 300
_DELAY_MS = 100  # One drawing for a burst of keys.
_LINE_BREAK = " | "  # In the box of captions, where each panel has one line.
_HINT = "Click on a picture to place the inset. End the name in .png, .tif, .pdf or .svg."


def caption_of(image: LayerSnapshot, source: LayerSnapshot | None = None) -> str:
    """The steps since `source`. A layer's name is not used, as its file may be named after the patient."""
    if image.history.is_view_only:  # The plugin has named it.
        return image.name
    steps = image.history.steps
    if source is not None:
        shared = source.history.steps
        if steps[: len(shared)] == shared:
            steps = steps[len(shared) :]
    return describe(steps) or "Original"


def panels_on_screen(viewer: napari.Viewer) -> list[Panel]:
    panels = []
    first = None
    for layer in _layers_on_screen(viewer):
        image = LayerSnapshot.of(layer)
        caption = caption_of(image, source=first)
        colour_bar = ""
        if layer.colorbar.visible and not image.rgb:
            colour_bar = image.units or caption
        panels.append(Panel(ShownSlice.zoomed(image, viewer), caption, colour_bar))
        if first is None:
            first = image
    return panels


def _layers_on_screen(viewer: napari.Viewer) -> list[Image]:
    """The images of a grid. Or else the topmost image, after its source if it has one."""
    top = top_image(viewer)
    if top is None:
        raise ValueError("No image is shown.")
    if viewer.canvas.grid.enabled:
        return [layer for layer in viewer.layers if isinstance(layer, Image) and layer.visible]
    source = lineage_of(top).source
    if source is not None and source in viewer.layers:
        return [source, top]
    return [top]


def save_figure(viewer: napari.Viewer) -> None:
    _open_dialog(unwrapped(viewer))


@notifying
def _open_dialog(viewer: napari.Viewer) -> None:
    FigureDialog(main_window(viewer), panels_on_screen(viewer)).show()


class _Box(NamedTuple):
    """Where a picture is in the preview, in pixels."""

    left: float
    top: float
    width: float
    height: float


class FigureDialog(QDialog):
    def __init__(self, window: QWidget, panels: Sequence[Panel]) -> None:
        super().__init__(window)
        self.setWindowTitle("Save figure")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._panels = panels
        self._inset_centre = 0.5, 0.5
        self._boxes: list[_Box] = []
        self.drawing = JobBar()
        self.saving = JobBar()
        self._timer = QTimer(self, singleShot=True)

        self.picture = QLabel()
        self.picture.setFixedSize(*_PICTURE_SIZE)
        self.picture.setAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignTop)
        self._make_controls()
        save = save_button(
            "Save…",
            tooltip="With the zoom and window of the screen.",
            title="Save the figure",
            name="figure.png",
            save=self.save,
        )
        self._form = group(
            self.has_captions,
            self.captions,
            group(self.scale_bar, self.inset, layout="horizontal"),
            group(self.magnification, self.width_mm, self.dpi, labels=True),
            paragraph(_HINT),
            self.saving,
            group(save, button("Close", "", self.reject), layout="horizontal"),
        )
        if len(panels) == 2:
            self._form.insert(0, self.only_last)
        self._form.native.setFixedWidth(_FORM_WIDTH)
        layout = QHBoxLayout(self)
        layout.addWidget(self.picture)
        layout.addWidget(self._form.native)

        self._form.changed.connect(lambda: self._timer.start(_DELAY_MS))
        self._timer.timeout.connect(self._draw)
        self.finished.connect(self._stop)
        self._draw()

    def _make_controls(self) -> None:
        self.only_last = CheckBox(text="Only the second picture")
        self.has_captions = CheckBox(text="Captions", value=True)
        self.captions = TextEdit()
        self.captions.tooltip = f"One line for each picture. {_LINE_BREAK.strip()} begins a new line."
        self.captions.native.setAcceptRichText(False)
        lines = [panel.caption.replace("\n", _LINE_BREAK) for panel in self._panels]
        self.captions.native.setPlainText("\n".join(lines))
        self.scale_bar = CheckBox(text="Scale bar", value=True)
        self.inset = CheckBox(text="Enlarged inset")
        defaults = FigureOptions()
        self.magnification = SpinBox(label="Enlarge by", value=int(defaults.magnification), min=2, max=20)
        self.width_mm = SpinBox(label="Width (mm)", value=int(defaults.width_mm), min=40, max=400)
        resolutions = [(f"{dpi} dpi", dpi) for dpi in (PRINT_DPI, 2 * PRINT_DPI)]
        self.dpi = ComboBox(label="Resolution", choices=resolutions)

    def _content(self) -> tuple[Sequence[Panel], FigureOptions]:
        panels = self._panels
        lines = self.captions.native.toPlainText().splitlines()
        captions = [line.replace(_LINE_BREAK, "\n") for line in lines]
        if self.only_last.value:
            panels = panels[1:]
            captions = captions[1:]
        options = FigureOptions(
            captions=captions if self.has_captions.value else None,
            scale_bar=self.scale_bar.value,
            inset=self._inset_centre if self.inset.value else None,
            magnification=self.magnification.value,
            width_mm=self.width_mm.value,
        )
        return panels, options

    def _draw(self) -> None:
        panels, options = self._content()
        self.captions.enabled = self.has_captions.value
        self.magnification.enabled = self.inset.value
        self.drawing.start(lambda: _preview(panels, options), self._show_preview)

    def _show_preview(self, preview: tuple[NDArray, list[_Box]], _: object) -> None:
        pixels, self._boxes = preview
        height, width = pixels.shape[:2]
        image = QImage(pixels.tobytes(), width, height, QImage.Format.Format_RGBA8888)
        self.picture.setPixmap(QPixmap.fromImage(image.copy()))

    def mousePressEvent(self, event: QMouseEvent) -> None:
        point = self.picture.mapFrom(self, event.position().toPoint())
        for box in self._boxes:
            across = (point.x() - box.left) / box.width
            down = (point.y() - box.top) / box.height
            if 0 <= across <= 1 and 0 <= down <= 1:
                self._inset_centre = down, across
                self.inset.value = True
                self._timer.start(0)

    def save(self, path: Path) -> None:
        panels, options = self._content()
        dpi = self.dpi.value

        def work() -> None:
            figure = Figure()
            draw_figure(figure, panels, options)
            write_figure(figure, Path(path), dpi)

        def done(*_: object) -> None:
            show_info(f"Saved {path}")
            self.accept()

        self.saving.start(work, done)

    def _stop(self) -> None:
        self._timer.stop()
        self.drawing.cancel()
        self.saving.cancel()


def _preview(panels: Sequence[Panel], options: FigureOptions) -> tuple[NDArray, list[_Box]]:
    """Return the figure in RGBA, at a size that fits the dialog, and where its pictures are."""
    figure = Figure()
    canvas = FigureCanvasAgg(figure)
    pictures = draw_figure(figure, panels, options)
    figure.set_dpi(min(_PICTURE_SIZE / figure.get_size_inches()))
    canvas.draw()
    boxes = []
    for axes in pictures:
        extent = axes.get_window_extent()
        top = figure.bbox.height - extent.y1  # Matplotlib counts from the bottom.
        boxes.append(_Box(extent.x0, top, extent.width, extent.height))
    return np.array(canvas.buffer_rgba()), boxes
