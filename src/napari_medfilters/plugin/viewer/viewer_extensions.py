"""What the plugin adds once to each viewer: orientation letters, the swipe line and the peek key."""

import weakref
from collections.abc import Callable

import napari
from napari.layers import Image
from napari.utils.events import EmitterGroup
from qtpy.QtCore import QObject, QTimer, Signal

from ...scan.model import Scan
from ..layers.history import history_of, open_scans
from ..parts.small_widgets import listen
from . import napari_internals
from .anatomical_view import OrientationLetters, show_upright, top_image
from .plugin_menu import group_by_job
from .swipe import PEEK_KEY, Swipe, peek

_LAYER_CHANGES = "visible", "scale", "rotate", "affine", "data"


class ViewerExtensions(QObject):
    """A child of the main window, so it outlives any dock."""

    changed = Signal()  # The visible layers or the view's orientation changed.

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(napari_internals.main_window(viewer))
        self._viewer, self.letters, self.swipe = viewer, OrientationLetters(viewer), Swipe(viewer)
        self.orients_new_scans = False  # Whether to orient each new scan, whichever reader opened it.
        self.is_adding_quietly = False  # napari selects a new layer even if only for a moment.
        self.events = EmitterGroup(source=None, front_dock=None)
        self._front_dock: Callable[[], object] = lambda: None
        self._seen = weakref.WeakSet[Scan]()
        # Refresh after the event, because layers and dims disagree while it is being handled.
        self._refresh_timer = QTimer(self, singleShot=True, interval=0)
        self._refresh_timer.timeout.connect(self.refresh)
        layers, camera, dims = viewer.layers.events, viewer.scene.camera.events, viewer.dims.events
        # With software OpenGL, napari crashes if it frees a layer's textures in another context.
        listen(self, layers.removing, napari_internals.canvas_widget(viewer).makeCurrent)
        listen(self, viewer.canvas.grid.events.enabled, self._refresh_timer.start)
        for emitter in layers.inserted, layers.removed, layers.reordered, dims.order, dims.ndisplay:
            listen(self, emitter, self._refresh_timer.start)
        listen(self, camera.orientation, self._refresh_timer.start)
        listen(self, layers, self._refresh_timer.start, only=_LAYER_CHANGES)
        self._caption_timer = QTimer(self, singleShot=True, interval=0)
        self._caption_timer.timeout.connect(self.letters.refresh)
        listen(self, dims.point, self._caption_timer.start)
        if (menu := napari_internals.plugin_menu(viewer)) is not None:
            group_by_job(menu)
        if PEEK_KEY not in map(str, viewer.keymap):
            viewer.bind_key(PEEK_KEY, peek)
        self._refresh_timer.start()

    @property
    def front_dock(self) -> object:
        """The dock whose preview may be shown, if any."""
        return self._front_dock()

    @front_dock.setter
    def front_dock(self, dock: object) -> None:
        if dock is not self.front_dock:
            self._front_dock = (lambda: None) if dock is None else weakref.ref(dock)
            self.events.front_dock()

    def show_upright(self, layer: Image) -> None:
        show_upright(self._viewer, layer)
        self._seen |= set(open_scans(self._viewer))
        self.letters.refresh()

    def refresh(self) -> None:
        top = top_image(self._viewer)
        scan = None if top is None else history_of(top.metadata).scan
        if self.orients_new_scans and top is not None and scan is not None and scan not in self._seen:
            self.show_upright(top)
        self.letters.refresh()
        self.swipe.refresh()
        self.changed.emit()


def extensions_of(viewer: napari.Viewer) -> ViewerExtensions:
    return napari_internals.main_window(viewer).findChild(ViewerExtensions) or ViewerExtensions(viewer)
