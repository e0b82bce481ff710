"""What the plugin adds once to each viewer: orientation letters, swipe line, peek key and menu groups."""

import weakref

import napari
from napari.layers import Image
from napari.utils.events import EmitterGroup
from npe2 import plugin_manager
from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QMenu

from ...scan.model import Scan
from ..layers.history import history_of, open_scans
from ..parts.small_widgets import listen
from . import napari_internals
from .anatomical_view import OrientationLetters, show_upright, top_image
from .swipe import PEEK_KEY, Swipe, peek

_LAYER_CHANGES = "visible", "scale", "rotate", "affine", "data"
_FILTER_MENU = "napari/layers/filter"
_OTHER_MENUS = {"Measure": "napari/layers/measure", "Visualize": "napari/layers/visualize"}


class ViewerExtensions(QObject):
    """A child of the main window, so it outlives any dock."""

    changed = Signal()  # The visible layers or the view's orientation changed.

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(napari_internals.main_window(viewer))
        self._viewer = viewer
        self.letters = OrientationLetters(viewer)
        self.swipe = Swipe(viewer)
        self.orients_new_scans = False  # Whether to orient each new scan, whichever reader opened it.
        self.is_adding_quietly = False  # napari selects a new layer even if only for a moment.
        self.events = EmitterGroup(source=None, front_dock=None)
        self._front_dock: weakref.ref[object] | None = None
        self._seen: weakref.WeakSet[Scan] = weakref.WeakSet()

        # Refresh after the event, because layers and dims disagree while it is being handled.
        self._refresh_timer = QTimer(self, singleShot=True, interval=0)
        self._refresh_timer.timeout.connect(self.refresh)
        self._caption_timer = QTimer(self, singleShot=True, interval=0)
        self._caption_timer.timeout.connect(self.letters.refresh)
        self._follow_viewer()

        menu = napari_internals.plugin_menu(viewer)
        if menu is not None:
            _group_by_job(menu)
        if PEEK_KEY not in map(str, viewer.keymap):
            viewer.bind_key(PEEK_KEY, peek)
        self._refresh_timer.start()

    def _follow_viewer(self) -> None:
        viewer = self._viewer
        # With software OpenGL, napari crashes if it frees a layer's textures in another context.
        listen(self, viewer.layers.events.removing, napari_internals.canvas_widget(viewer).makeCurrent)
        for emitter in (
            viewer.canvas.grid.events.enabled,
            viewer.layers.events.inserted,
            viewer.layers.events.removed,
            viewer.layers.events.reordered,
            viewer.dims.events.order,
            viewer.dims.events.ndisplay,
            viewer.scene.camera.events.orientation,
        ):
            listen(self, emitter, self._refresh_timer.start)
        listen(self, viewer.layers.events, self._refresh_timer.start, only=_LAYER_CHANGES)
        listen(self, viewer.dims.events.point, self._caption_timer.start)

    @property
    def front_dock(self) -> object:
        """The dock whose preview may be shown, if any."""
        if self._front_dock is None:
            return None
        return self._front_dock()

    @front_dock.setter
    def front_dock(self, dock: object) -> None:
        if dock is not self.front_dock:
            self._front_dock = None if dock is None else weakref.ref(dock)
            self.events.front_dock()

    def show_upright(self, layer: Image) -> None:
        show_upright(self._viewer, layer)
        self._seen.update(open_scans(self._viewer))
        self.letters.refresh()

    def refresh(self) -> None:
        top = top_image(self._viewer)
        if self.orients_new_scans and top is not None:
            scan = history_of(top.metadata).scan
            if scan is not None and scan not in self._seen:
                self.show_upright(top)
        self.letters.refresh()
        self.swipe.refresh()
        self.changed.emit()


def extensions_of(viewer: napari.Viewer) -> ViewerExtensions:
    extensions = napari_internals.main_window(viewer).findChild(ViewerExtensions)
    if extensions is None:
        extensions = ViewerExtensions(viewer)
    return extensions


def _group_by_job(menu: QMenu) -> None:
    """Arrange our rows of the Plugins menu as they are under Layers. A manifest can only list them flat."""
    contributions = plugin_manager.get_manifest(napari_internals.PLUGIN).contributions
    labels = {submenu.id: submenu.label for submenu in contributions.submenus or ()}
    actions = {action.objectName(): action for action in menu.actions()}

    def fill(target: QMenu, menu_id: str) -> None:
        groups: dict[str, list] = {}
        for item in contributions.menus[menu_id]:
            group, _, _order = (item.group or "").partition("@")
            groups.setdefault(group, []).append(item)
        for group in sorted(groups):
            for item in groups[group]:
                if hasattr(item, "submenu"):
                    add_submenu(target, labels[item.submenu], item.submenu)
                elif item.command in actions:
                    menu.removeAction(actions[item.command])
                    target.addAction(actions[item.command])
            target.addSeparator()

    def add_submenu(parent: QMenu, label: str, menu_id: str) -> None:
        submenu = QMenu(label, parent)
        parent.addMenu(submenu)
        fill(submenu, menu_id)

    fill(menu, _FILTER_MENU)
    for label, menu_id in _OTHER_MENUS.items():
        add_submenu(menu, label, menu_id)
