"""What a user sees on the canvas, and does with the mouse."""

import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QPushButton

from napari_medfilters.plugin.viewer.napari_internals import canvas_widget

OURS = {"plugin": "napari-medfilters"}
_EDGES = "top_center", "bottom_center", "middle_left", "middle_right"


def picture(viewer):
    """The canvas in red, green and blue."""
    canvas_widget(viewer).setUpdatesEnabled(True)
    QTest.qWait(50)
    return viewer.screenshot(flash=False)[..., :3].astype(int)


def white_quadrant(viewer):
    """Where the white pixels are, such as "top right"."""
    white = picture(viewer).min(axis=-1) > 240
    row, column = np.argwhere(white).mean(axis=0) / white.shape
    return f"{'top' if row < 0.5 else 'bottom'} {'left' if column < 0.5 else 'right'}"


def edge_letters(viewer):
    """At the top, bottom, left and right."""
    QTest.qWait(50)
    overlays = (viewer.canvas.overlays.get(f"medfilters_{edge}") for edge in _EDGES)
    return "".join(overlay.text for overlay in overlays if overlay is not None and overlay.visible)


def drag(widget, start, end, button=Qt.MouseButton.LeftButton):
    """Between points that are given as shares of the widget's width and height."""
    first, last = (QPoint(round(x * widget.width()), round(y * widget.height())) for x, y in (start, end))
    QTest.mousePress(widget, button, pos=first)
    for point in (first + last) / 2, last:
        QTest.qWait(30)
        QTest.mouseMove(widget, point)
    QTest.qWait(30)
    QTest.mouseRelease(widget, button, pos=last)


def draw(viewer, start, end):
    drag(canvas_widget(viewer), start, end)


def click(widget, text):
    (found,) = (button for button in widget.native.findChildren(QPushButton) if button.text() == text)
    found.click()
