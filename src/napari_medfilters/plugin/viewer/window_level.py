"""Window and level, shared by a scan and its results in the same units."""

from collections.abc import Callable
from typing import NamedTuple

import napari
from napari.layers import Image, Labels
from qtpy.QtCore import QEvent, QObject, QPointF, Qt
from qtpy.QtGui import QMouseEvent

from ...pipeline.steps import keeps_units
from ..layers.history import history_of
from ..layers.lineage import lineage_of
from .napari_internals import canvas_widget

WindowLimits = tuple[float, float]

PRESETS = {  # Level and width, in Hounsfield units.
    "Brain": (40, 80),
    "Soft tissue": (40, 400),
    "Liver": (60, 160),
    "Lung": (-600, 1500),
    "Bone": (400, 1800),
}
_DRAG_PIXELS = 250  # A drag this long doubles the width, or moves the level by one width.
_MOST_DOUBLINGS = 8


def limits_of(level: float, width: float) -> WindowLimits:
    return level - width / 2, level + width / 2


def level_and_width(layer: Image) -> tuple[float, float]:
    low, high = layer.contrast_limits
    return float(low / 2 + high / 2), float(high - low)


def may_be_ct(layer: Image) -> bool:
    """Return whether the values may be Hounsfield units. A file with no modality or units counts."""
    history = history_of(layer.metadata)
    if layer.rgb or not keeps_units(history.steps):
        return False
    scan = history.scan
    if scan is None or not (scan.modality or scan.units):
        return True
    return scan.units == "HU"


def widen_slider(layer: Image, limits: WindowLimits) -> None:
    """Let the contrast slider reach these values too."""
    low, high = layer.contrast_limits_range
    if limits[0] < low or limits[1] > high:
        layer.contrast_limits_range = min(low, limits[0]), max(high, limits[1])


def share_window(viewer: napari.Viewer, layer: Image, limits: WindowLimits) -> None:
    family = lineage_of(layer).family
    for other in viewer.layers:
        is_related = isinstance(other, Image) and lineage_of(other).family is family
        if is_related and tuple(other.contrast_limits) != limits:
            widen_slider(other, limits)
            other.contrast_limits = limits


class _DragStart(NamedTuple):
    layer: Image
    position: QPointF
    level: float
    width: float


class WindowDrag(QObject):
    """Windowing by a right-button drag: sideways for the width, up and down for the level."""

    def __init__(self, viewer: napari.Viewer, parent: QObject, target: Callable[[], Image | None]) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self._target = target
        self._start: _DragStart | None = None
        canvas_widget(viewer).installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if not isinstance(event, QMouseEvent):
            return False
        kind = event.type()
        if kind == QEvent.Type.MouseButtonPress and event.button() == Qt.MouseButton.RightButton:
            return self._begin(event.position())
        if self._start is None:
            return False
        if kind == QEvent.Type.MouseMove:
            self._drag(self._start, event.position())
            return True
        if kind == QEvent.Type.MouseButtonRelease:
            self._start = None
            return True
        return False

    def _begin(self, position: QPointF) -> bool:
        """Start a drag, and return whether the click was taken for one."""
        layer = self._target()
        active = self._viewer.layers.selection.active
        is_painting = isinstance(active, Labels) and active.mode != "pan_zoom"  # It needs that button.
        if layer is None or is_painting:
            return False
        level, width = level_and_width(layer)
        self._start = _DragStart(layer, position, level, width)
        return True

    def _drag(self, start: _DragStart, position: QPointF) -> None:
        moved = (position - start.position) / _DRAG_PIXELS
        doublings = min(max(moved.x(), -_MOST_DOUBLINGS), _MOST_DOUBLINGS)
        level = start.level + moved.y() * start.width
        width = start.width * 2**doublings
        low, high = limits_of(level, width)
        if low < high:
            share_window(self._viewer, start.layer, (low, high))
