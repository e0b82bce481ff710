"""Every use of napari's private API, kept in one place to ease upgrades."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import napari
from magicgui.widgets import Container
from napari.components.grid import GridCanvas
from napari.layers import Layer
from qtpy.QtWidgets import QMainWindow, QMenu, QOpenGLWidget
from vispy.scene import Node
from vispy.visuals import ImageVisual

PLUGIN = "napari-medfilters"

_cells: dict[int, Mapping[Layer, int]] = {}  # By the identity of a grid.


def unwrapped(viewer: napari.Viewer) -> napari.Viewer:
    """Return the real viewer. Plugins are handed a proxy, whose layers would be proxies too."""
    return getattr(viewer, "__wrapped__", viewer)


def main_window(viewer: napari.Viewer) -> QMainWindow:
    return unwrapped(viewer).window._qt_window


def plugin_menu(viewer: napari.Viewer) -> QMenu | None:
    """Return our submenu of napari's Plugins menu. Older copies linger there, after each rebuilding."""
    menus = viewer.window.plugins_menu.findChildren(QMenu, f"napari/plugins/{PLUGIN}")
    return menus[-1] if menus else None


def canvas_widget(viewer: napari.Viewer) -> QOpenGLWidget:
    return viewer.window._qt_viewer.canvas.native


def image_visuals(viewer: napari.Viewer, layer: Layer) -> list[ImageVisual]:
    """Return the vispy visuals that draw a layer in 2-D: several, if it is too large for one texture."""
    node = viewer.window._qt_viewer.canvas.layer_to_visual[layer].node
    return [each for each in (node, *node.children) if isinstance(each, ImageVisual)]


def grid_scenes(viewer: napari.Viewer) -> list[Node]:
    """vispy's parent node in each cell that shows a layer."""
    if not viewer.canvas.grid.enabled:
        return []
    views = viewer.window._qt_viewer.canvas.grid
    cells = viewer.canvas.grid.iter_viewboxes(viewer.layers)
    return [views[cell].scene for cell, layers in cells if len(layers) > 0]


def intercept_opening(viewer: napari.Viewer, opened: Callable[[list[str]], bool]) -> None:
    """Offer File > Open, dropping and pasting to `opened` first. Unlike a preference, this is not saved."""
    qt_viewer = viewer.window._qt_viewer
    original = qt_viewer._qt_open

    def route(
        filenames: list[str], stack: bool | list[list[str]], choose_plugin: bool = False, **options: object
    ) -> None:
        user_picks_reader = choose_plugin or options.get("plugin")
        if user_picks_reader or not opened(filenames):
            original(filenames, stack, choose_plugin, **options)

    qt_viewer._qt_open = route


def bring_to_front(viewer: napari.Viewer, title: str) -> Container:
    """Open or raise the dock with this title, and return its widget."""
    dock, widget = viewer.window.add_plugin_dock_widget(PLUGIN, title)
    dock.show()
    dock.raise_()
    return widget


class _EmptyCell(tuple[int, ...]):
    """The layer indices of an empty cell. Truthy, as napari stops placing names at the first falsy cell."""

    def __bool__(self) -> bool:
        return True


class _ArrangedGrid(GridCanvas):
    """A grid with explicit cells. napari's own follows the layer list, with no empty or shared cell."""

    def _viewbox_groups(self, layers: Sequence[Layer]) -> tuple[dict[int, int], list[int]]:
        cells = dict(_cells[id(self)])
        for layer in layers:
            if layer.visible and layer not in cells:
                cells[layer] = max(cells.values()) + 1
        cell_of = {at: cells.get(layer, 0) for at, layer in enumerate(layers)}
        return cell_of, list(range(max(cells.values()) + 1))

    def iter_viewboxes(self, layers: Sequence[Layer]) -> Iterator[tuple[tuple[int, int], tuple[int, ...]]]:
        return ((cell, held or _EmptyCell()) for cell, held in super().iter_viewboxes(layers))


def arrange_grid(viewer: napari.Viewer, cells: Mapping[Layer, int] | None) -> None:
    """Give layers their cells, counted row by row. None hands the grid back to napari."""
    grid = viewer.canvas.grid
    if cells:
        _cells[id(grid)] = cells
    object.__setattr__(grid, "__class__", _ArrangedGrid if cells else GridCanvas)
    if not cells:
        _cells.pop(id(grid), None)
