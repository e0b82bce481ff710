"""See a result against its source: while a key is held, or on either side of a line."""

from collections.abc import Iterator

import napari
from napari.layers import Image
from qtpy.QtCore import QEvent, QObject, QRect, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QRegion
from qtpy.QtWidgets import QWidget
from vispy.visuals import ImageVisual
from vispy.visuals.filters import Filter

from ..layers.lineage import lineage_of
from .anatomical_view import top_image
from .napari_internals import canvas_widget, image_visuals

PEEK_KEY = "H"
_GRIP_WIDTH = 13  # Pixels.
_CAPTION_WIDTH = 140
_CAPTION = QRect(0, 44, _CAPTION_WIDTH, 22)


def _source_and_results(viewer: napari.Viewer) -> tuple[Image | None, list[Image]]:
    """Return the source of the topmost image, and the visible images that cover it; or else neither."""
    top = top_image(viewer)
    if top is None or viewer.canvas.grid.enabled:
        return None, []
    source = lineage_of(top).source
    if source is None or source not in viewer.layers:
        return None, []
    above = list(viewer.layers)[viewer.layers.index(source) + 1 :]
    covering = [layer for layer in above if isinstance(layer, Image) and layer.visible]
    if not covering:
        return None, []
    return source, covering


def peek(viewer: napari.Viewer) -> Iterator[None]:
    """Show the source of the result on screen, while the key is held."""
    source, toggled = _source_and_results(viewer)
    if source is not None and not source.visible:
        toggled.insert(0, source)
    visibility = {layer: layer.visible for layer in toggled}
    for layer in toggled:
        layer.visible = not layer.visible
    yield
    for layer, was_visible in visibility.items():
        layer.visible = was_visible


class _LeftClip(Filter):
    """A shader that hides a visual left of an edge. napari's clipping planes ignore 2-D images."""

    def __init__(self) -> None:
        super().__init__(fcode="void hide() { if (gl_FragCoord.x < $edge) discard; }", fhook="pre")
        self.move_to(0)

    def move_to(self, edge: float) -> None:
        self.fshader["edge"] = float(edge)


class Swipe(QWidget):
    """A line over the canvas, with the source on its left. No layer is changed."""

    toggled = Signal(bool)

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(canvas_widget(viewer))
        self._viewer = viewer
        self._canvas = canvas_widget(viewer)
        self.is_on = False
        self.share = 0.5  # Of the canvas's width.
        self._clips: dict[ImageVisual, _LeftClip] = {}
        self._revealed: Image | None = None  # A hidden source, which is shown while the line is on.
        self.setCursor(Qt.CursorShape.SplitHCursor)
        self.hide()
        self._canvas.installEventFilter(self)

    def switch(self, on: bool) -> None:
        if on != self.is_on:
            self.is_on = on
            self.refresh()
            self.toggled.emit(on)

    def refresh(self) -> None:
        source = None
        covering: list[Image] = []
        if self.is_on and self._viewer.dims.ndisplay == 2:
            source, covering = _source_and_results(self._viewer)
        self._clip_only(covering)
        if not self.is_on and self._revealed is not None:
            self._revealed.visible = False
            self._revealed = None
        if source is not None and not source.visible:
            self._revealed = source
            source.visible = True
        self.setVisible(source is not None)
        self._place()

    def _clip_only(self, layers: list[Image]) -> None:
        visuals = []
        for layer in layers:
            visuals += image_visuals(self._viewer, layer)
        for visual in list(self._clips):
            if visual not in visuals:
                visual.detach(self._clips.pop(visual))
                self._canvas.update()
        for visual in visuals:
            if visual not in self._clips:
                self._clips[visual] = _LeftClip()
                visual.attach(self._clips[visual])

    def _place(self) -> None:
        if not self._clips:
            return
        x = round(self.share * self._canvas.width())
        height = self._canvas.height()
        self.setGeometry(x - _CAPTION_WIDTH // 2, 0, _CAPTION_WIDTH, height)
        grip = QRect((_CAPTION_WIDTH - _GRIP_WIDTH) // 2, 0, _GRIP_WIDTH, height)
        self.setMask(QRegion(grip).united(_CAPTION))  # Other clicks reach the canvas.
        for clip in self._clips.values():
            clip.move_to(x * self._canvas.devicePixelRatioF())
        self._canvas.update()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self._place()
        return False

    def mousePressEvent(self, event: QMouseEvent) -> None:
        event.accept()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        event.accept()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        x = self.x() + event.position().x()
        self.share = min(max(x / self._canvas.width(), 0.02), 0.98)
        self._place()

    def paintEvent(self, _: QPaintEvent) -> None:
        middle = _CAPTION_WIDTH // 2
        painter = QPainter(self)
        painter.fillRect(_CAPTION, QColor(0, 0, 0, 200))
        painter.fillRect(middle - 1, 0, 2, self.height(), QColor("gold"))
        painter.setPen(QColor("gold"))
        left = _CAPTION.adjusted(0, 0, -middle, 0)
        painter.drawText(left, Qt.AlignmentFlag.AlignCenter, "◂ Source")
        painter.drawText(left.translated(middle, 0), Qt.AlignmentFlag.AlignCenter, "Result ▸")
        painter.end()
