"""The Save figure dialog, which shows the figure as its options change."""

from collections.abc import Sequence
from pathlib import Path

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
from .figure_files import PRINT_DPI, write_figure
from .figure_layout import FigureOptions, Panel, draw_figure

_PICTURE_SIZE, _FORM_WIDTH = (680, 520), 300  # Pixels.
_DELAY_MS = 100  # One drawing for a burst of keys.
_LINE_BREAK = " | "  # In the box of captions, where each panel has one line.
_HINT = "Click on a picture to place the inset. End the name in .png, .tif, .pdf or .svg."


def caption_of(image: LayerSnapshot, source: LayerSnapshot | None = None) -> str:
    """The steps since `source`. A layer's name is not used, as its file may be named after the patient."""
    if image.history.is_view_only:  # The plugin has named it.
        return image.name
    steps, shared = image.history.steps, source.history.steps if source else ()
    return describe(steps[len(shared) :] if steps[: len(shared)] == shared else steps) or "Original"


def panels_on_screen(viewer: napari.Viewer) -> list[Panel]:
    """The images of a grid. Or else the topmost image, after its source if it has one."""
    if (top := top_image(viewer)) is None:
        raise ValueError("No image is shown.")
    source = lineage_of(top).source
    layers = [source, top] if source is not None and source in viewer.layers else [top]
    if viewer.canvas.grid.enabled:
        layers = [layer for layer in viewer.layers if isinstance(layer, Image) and layer.visible]
    panels: list[Panel] = []
    for layer in layers:
        image = LayerSnapshot.of(layer)
        caption = caption_of(image, panels[0].shown.image if panels else None)
        bar = (image.units or caption) if layer.colorbar.visible and not image.rgb else ""
        panels.append(Panel(ShownSlice.zoomed(image, viewer), caption, bar))
    return panels


def save_figure(viewer: napari.Viewer) -> None:
    viewer = unwrapped(viewer)
    notifying(lambda: FigureDialog(main_window(viewer), panels_on_screen(viewer)).show())()


class FigureDialog(QDialog):
    def __init__(self, window: QWidget, panels: Sequence[Panel]) -> None:
        super().__init__(window)
        self.setWindowTitle("Save figure")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._panels, self._inset_centre = panels, (0.5, 0.5)
        self._boxes: list[NDArray] = []  # Each picture's left, top, width and height, in the drawing.
        self.drawing, self.saving, self._timer = JobBar(), JobBar(), QTimer(self, singleShot=True)
        self.picture = QLabel()
        self.picture.setFixedSize(*_PICTURE_SIZE)
        self.picture.setAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignTop)
        self._make_controls()
        about = "With the zoom and window of the screen."
        buttons = group(
            save_button("Save…", about, "Save the figure", "figure.png", self.save),
            button("Close", "", self.reject),
            layout="horizontal",
        )
        self._form = group(
            *([self.only_last] if len(panels) == 2 else []),
            self.has_captions,
            self.captions,
            group(self.scale_bar, self.inset, layout="horizontal"),
            group(self.magnification, self.width_mm, self.dpi, labels=True),
            paragraph(_HINT),
            self.saving,
            buttons,
        )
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
        self.has_captions, self.captions = CheckBox(text="Captions", value=True), TextEdit()
        self.captions.tooltip = f"One line for each picture. {_LINE_BREAK.strip()} begins a new line."
        self.captions.native.setAcceptRichText(False)
        self.captions.native.setPlainText(
            "\n".join(panel.caption.replace("\n", _LINE_BREAK) for panel in self._panels)
        )
        self.scale_bar, self.inset = CheckBox(text="Scale bar", value=True), CheckBox(text="Enlarged inset")
        self.magnification = SpinBox(
            label="Enlarge by", value=int(FigureOptions.magnification), min=2, max=20
        )
        self.width_mm = SpinBox(label="Width (mm)", value=int(FigureOptions.width_mm), min=40, max=400)
        self.dpi = ComboBox(label="Resolution", choices=[(f"{n} dpi", n) for n in (PRINT_DPI, 2 * PRINT_DPI)])

    def _content(self) -> tuple[Sequence[Panel], FigureOptions]:
        first, text = int(self.only_last.value), self.captions.native.toPlainText()
        captions = [line.replace(_LINE_BREAK, "\n") for line in text.splitlines()][first:]
        return self._panels[first:], FigureOptions(
            captions if self.has_captions.value else None,
            self.scale_bar.value,
            self._inset_centre if self.inset.value else None,
            self.magnification.value,
            self.width_mm.value,
        )

    def _draw(self) -> None:
        panels, options = self._content()
        self.captions.enabled, self.magnification.enabled = self.has_captions.value, self.inset.value

        def work() -> tuple[NDArray, list[NDArray]]:
            canvas = FigureCanvasAgg(figure := Figure())
            pictures = draw_figure(figure, panels, options)
            figure.set_dpi(min(_PICTURE_SIZE / figure.get_size_inches()))
            canvas.draw()
            boxes = [axes.get_window_extent() for axes in pictures]
            top = figure.bbox.height
            return np.array(canvas.buffer_rgba()), [
                np.array([b.x0, top - b.y1, b.width, b.height]) for b in boxes
            ]

        def done(outcome: tuple[NDArray, list[NDArray]], _: object) -> None:
            pixels, self._boxes = outcome
            image = QImage(pixels.tobytes(), pixels.shape[1], pixels.shape[0], QImage.Format.Format_RGBA8888)
            self.picture.setPixmap(QPixmap.fromImage(image.copy()))

        self.drawing.start(work, done)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        point = self.picture.mapFrom(self, event.position().toPoint())
        for box in self._boxes:
            across, down = ([point.x(), point.y()] - box[:2]) / box[2:]
            if 0 <= across <= 1 and 0 <= down <= 1:
                self._inset_centre, self.inset.value = (down, across), True
                self._timer.start(0)

    def save(self, path: Path) -> None:
        (panels, options), dpi = self._content(), self.dpi.value

        def done(*_: object) -> None:
            show_info(f"Saved {path}")
            self.accept()

        self.saving.start(lambda: write_panels(panels, options, Path(path), dpi), done)

    def _stop(self) -> None:
        self._timer.stop()
        self.drawing.cancel()
        self.saving.cancel()


def write_panels(panels: Sequence[Panel], options: FigureOptions, path: Path, dpi: int = PRINT_DPI) -> None:
    draw_figure(figure := Figure(), panels, options)
    write_figure(figure, path, dpi)
