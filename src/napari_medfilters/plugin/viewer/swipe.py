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
_GRIP, _CAPTION_WIDTH = 13, 140  # Pixels.
_CAPTION = QRect(0, 44, _CAPTION_WIDTH, 22)


def source_and_results(viewer: napari.Viewer) -> tuple[Image, list[Image]] | None:
    """Return the source of the topmost image, and the visible images that cover it."""
    top = top_image(viewer)
    source = None if top is None else lineage_of(top).source
    if source is None or source not in viewer.layers or viewer.canvas.grid.enabled:
        return None
    above = list(viewer.layers)[viewer.layers.index(source) + 1 :]
    covering = [layer for layer in above if isinstance(layer, Image) and layer.visible]
    return (source, covering) if covering else None


def peek(viewer: napari.Viewer) -> Iterator[None]:
    """Show the source of the result on screen, while the key is held."""
    source, covering = source_and_results(viewer) or (None, [])
    toggled = covering if source is None or source.visible else [source, *covering]
    shown = [layer.visible for layer in toggled]
    for layer in toggled:
        layer.visible = not layer.visible
    yield
    for layer, was_visible in zip(toggled, shown, strict=True):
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
        self._viewer, self._canvas = viewer, canvas_widget(viewer)
        self.is_on, self.share = False, 0.5  # Of the canvas's width.
        self._clips: dict[ImageVisual, _LeftClip] = {}  # By their visuals.
        self._revealed: Image | None = None
        self.setCursor(Qt.CursorShape.SplitHCursor)
        self.hide()
        self._canvas.installEventFilter(self)

    def switch(self, on: bool) -> None:
        if on != self.is_on:
            self.is_on = on
            self.refresh()
            self.toggled.emit(on)

    def refresh(self) -> None:
        pair = source_and_results(self._viewer) if self.is_on and self._viewer.dims.ndisplay == 2 else None
        source, covering = pair or (None, [])
        visuals = [visual for layer in covering for visual in image_visuals(self._viewer, layer)]
        for visual in [visual for visual in self._clips if visual not in visuals]:
            visual.detach(self._clips.pop(visual))
            self._canvas.update()
        for visual in visuals:
            if visual not in self._clips:
                visual.attach(self._clips.setdefault(visual, _LeftClip()))
        if not self.is_on and self._revealed is not None:
            revealed, self._revealed = self._revealed, None
            revealed.visible = False
        if source is not None and not source.visible:
            self._revealed, source.visible = source, True
        self.setVisible(pair is not None)
        self._place()

    def _place(self) -> None:
        if not self._clips:
            return
        x, height = round(self.share * self._canvas.width()), self._canvas.height()
        self.setGeometry(x - _CAPTION_WIDTH // 2, 0, _CAPTION_WIDTH, height)
        grip = QRect((_CAPTION_WIDTH - _GRIP) // 2, 0, _GRIP, height)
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
        self.share = min(max((self.x() + event.position().x()) / self._canvas.width(), 0.02), 0.98)
        self._place()

    def paintEvent(self, _: QPaintEvent) -> None:
        painter, middle = QPainter(self), _CAPTION_WIDTH // 2
        painter.fillRect(_CAPTION, QColor(0, 0, 0, 200))
        painter.fillRect(middle - 1, 0, 2, self.height(), QColor("gold"))
        painter.setPen(QColor("gold"))
        left = _CAPTION.adjusted(0, 0, -middle, 0)
        painter.drawText(left, Qt.AlignmentFlag.AlignCenter, "◂ Source")
        painter.drawText(left.translated(middle, 0), Qt.AlignmentFlag.AlignCenter, "Result ▸")
        painter.end()
