"""All that we use of napari's private parts, in one place for the next upgrade."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import napari
from napari.components.grid import GridCanvas
from napari.layers import Layer
from qtpy.QtWidgets import QMainWindow
from vispy.visuals import ImageVisual

PLUGIN = "napari-medfilters"

_cells: dict[int, Mapping[Layer, int]] = {}  # By the identity of a grid.


def unwrapped(viewer: napari.Viewer) -> napari.Viewer:
    """Plugins are handed a proxy, whose layers would be proxies too."""
    return getattr(viewer, "__wrapped__", viewer)


def main_window(viewer: napari.Viewer) -> QMainWindow:
    return unwrapped(viewer).window._qt_window


def canvas_widget(viewer: napari.Viewer) -> Any:
    return viewer.window._qt_viewer.canvas.native


def image_visuals(viewer: napari.Viewer, layer: Layer) -> list[Any]:
    """What draws a layer in 2-D: several, if it is too large for one texture."""
    node = viewer.window._qt_viewer.canvas.layer_to_visual[layer].node
    return [each for each in (node, *node.children) if isinstance(each, ImageVisual)]


def grid_scenes(viewer: napari.Viewer) -> list[Any]:
    """vispy's parent node in each cell that shows a layer."""
    if not viewer.canvas.grid.enabled:
        return []
    views, cells = viewer.window._qt_viewer.canvas.grid, viewer.canvas.grid.iter_viewboxes(viewer.layers)
    return [views[cell].scene for cell, layers in cells if len(layers) > 0]


def intercept_opening(viewer: napari.Viewer, opened: Callable[[list[str]], bool]) -> None:
    """Offer File > Open, dropping and pasting to `opened` first. Unlike a preference, this is not saved."""
    qt_viewer = viewer.window._qt_viewer
    original = qt_viewer._qt_open

    def route(filenames: list[str], stack: Any, choose_plugin: bool = False, **options: Any) -> None:
        if choose_plugin or options.get("plugin") or not opened(filenames):
            original(filenames, stack, choose_plugin, **options)

    qt_viewer._qt_open = route


def bring_to_front(viewer: napari.Viewer, title: str) -> Any:
    """Returns the widget."""
    dock, widget = viewer.window.add_plugin_dock_widget(PLUGIN, title)
    dock.show()
    dock.raise_()
    return widget


class _Vacancy(tuple[int, ...]):
    """The layers of an empty cell. It is true, because napari stops placing names at the first false one."""

    def __bool__(self) -> bool:
        return True


class _ArrangedGrid(GridCanvas):
    """napari fills cells in the order of the list, and has no way to leave one empty or to share one."""

    def _viewbox_groups(self, layers: Sequence[Layer]) -> tuple[dict[int, int], list[int]]:
        cells = dict(_cells[id(self)])
        for layer in layers:
            if layer.visible and layer not in cells:
                cells[layer] = max(cells.values()) + 1
        cell_of = {at: cells.get(layer, 0) for at, layer in enumerate(layers)}
        return cell_of, list(range(max(cells.values()) + 1))

    def iter_viewboxes(self, layers: Sequence[Layer]) -> Iterator[Any]:
        return ((cell, held or _Vacancy()) for cell, held in super().iter_viewboxes(layers))


def arrange_grid(viewer: napari.Viewer, cells: Mapping[Layer, int] | None) -> None:
    """Give layers their cells, counted row by row. None hands the grid back to napari."""
    grid = viewer.canvas.grid
    if cells:
        _cells[id(grid)] = cells
    object.__setattr__(grid, "__class__", _ArrangedGrid if cells else GridCanvas)
    if not cells:
        _cells.pop(id(grid), None)
