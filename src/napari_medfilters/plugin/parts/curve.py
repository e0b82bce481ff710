"""A small line plot in the theme's own colours. Matplotlib would take longer to draw than a preview."""

from collections.abc import Sequence

import numpy as np
from magicgui.widgets import Container
from qtpy.QtCore import QPointF, Qt
from qtpy.QtGui import QPainter, QPaintEvent, QPalette, QPen, QPolygonF
from qtpy.QtWidgets import QLabel

_MOST_POINTS = 400


class _Canvas(QLabel):
    values = np.empty(0)
    caption = ""

    def paintEvent(self, _: QPaintEvent) -> None:
        painter, colour = QPainter(self), self.palette().color(QPalette.ColorRole.WindowText)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(QPen(colour, 1.5))
        painter.drawText(self.rect(), Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignTop, self.caption)
        area = self.rect().adjusted(4, self.fontMetrics().height() + 6, -4, -4)
        xs = np.linspace(area.left(), area.right(), len(self.values))
        ys = area.bottom() - area.height() * (self.values - self.values.min()) / (np.ptp(self.values) or 1)
        painter.drawPolyline(QPolygonF([QPointF(x, y) for x, y in zip(xs, ys, strict=True)]))
        colour.setAlpha(70)
        painter.setPen(QPen(colour, 1))
        painter.drawRect(area)
        painter.end()


class Curve(Container):
    def __init__(self, quantity: str, unit: str) -> None:
        super().__init__(labels=False, visible=False)
        self.margins = (0, 0, 0, 0)
        self._quantity, self._unit, self._canvas = quantity, unit, _Canvas()
        self._canvas.setFixedHeight(84)
        self.native.layout().addWidget(self._canvas)

    def show_values(self, values: Sequence[float]) -> None:
        finite = np.array([value for value in values if np.isfinite(value)])
        self.visible = len(finite) > 1
        if len(finite) > 1:
            self._canvas.values = finite[:: -(-len(finite) // _MOST_POINTS)]
            self._canvas.caption = (
                f"{self._quantity} by step: {finite[0]:.1f} to {finite[-1]:.1f} {self._unit}"
            )
            self._canvas.update()
