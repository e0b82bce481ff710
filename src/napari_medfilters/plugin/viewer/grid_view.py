"""Images side by side in napari's grid, with the same outlines on each."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import napari
import numpy as np
from napari.layers import Layer
from numpy.typing import NDArray
from vispy.scene.visuals import Line

from ..layers.snapshot import LayerSnapshot, plane_axes
from ..layers.units import conversion
from .napari_internals import arrange_grid, canvas_widget, grid_scenes

_ON_TOP = 10**5  # vispy's order of drawing.


def lay_out(
    viewer: napari.Viewer, images: Sequence[Layer], below: Sequence[Layer | None], over: dict[Layer, Layer]
) -> None:
    """Arrange named images in a grid, with each of `below` under its image.

    Each key of `over` shares the cell of its value.
    """
    bands, canvas = 2 if any(layer is not None for layer in below) else 1, canvas_widget(viewer)

    def rows(columns: int) -> int:
        return bands * math.ceil(len(images) / columns)

    columns = max(
        range(1, len(images) + 1),
        key=lambda n: (min(canvas.width() / n, canvas.height() / rows(n)), -n * rows(n)),
    )
    cells = {}
    for number, (image, under) in enumerate(zip(images, below, strict=True)):
        row, column = divmod(number, columns)
        cells[image] = bands * row * columns + column
        if under is not None:
            cells[under] = cells[image] + columns
    for layer in cells:  # Clear of the letter in the middle of the top edge.
        layer.name_overlay.position = "top_left" if columns % 2 else "top_center"
        layer.name_overlay.visible, layer.name_overlay.font_size = True, 8
    with same_field_of_view(viewer):
        viewer.canvas.grid.enabled = False
        arrange_grid(viewer, cells | {layer: cells[image] for layer, image in over.items()})
        viewer.canvas.grid.shape = rows(columns), columns
        viewer.canvas.grid.enabled = True


@contextmanager
def same_field_of_view(viewer: napari.Viewer) -> Iterator[None]:
    """Keep the zoomed area in view while the grid's cells change size."""
    camera = viewer.scene.camera
    centre, zoom = camera.center, camera.zoom
    viewer.fit_to_view()
    closeness = zoom / camera.zoom
    yield
    viewer.fit_to_view()
    if closeness > 1:
        camera.center, camera.zoom = centre, camera.zoom * closeness


def edges_of(mask: NDArray) -> NDArray:
    """The borders between pixels inside and outside, as pairs of points (row, column)."""
    padded, pairs = np.pad(mask, 1), []
    for axis, along in enumerate(([0, 0.5], [0.5, 0])):
        middles = np.argwhere(np.diff(padded, axis=axis)) - 1 + np.array(along[::-1])
        pairs.append(np.stack([middles - along, middles + along], axis=1))
    return np.concatenate(pairs).reshape(-1, 2)


class Outlines:
    """Region outlines in every grid cell. They are vispy lines, as a layer can be in only one cell."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self.lines: list[Line] = []

    def draw(self, image: LayerSnapshot, masks: Sequence[tuple[NDArray, str]]) -> None:
        """Outline each (mask, colour) pair on the displayed slice."""
        self.clear()
        viewer, ndim = self._viewer, len(image.shape)
        index = image.shown_index(viewer)
        as_shown = conversion(image.axis_units, viewer.layers.units, ndim) @ image.to_world
        across, down = (axis - viewer.dims.ndim + ndim for axis in viewer.dims.displayed[::-1])
        for mask, colour in masks:
            edges = edges_of(mask[index])
            points = np.tile([*image.shown_point(viewer), 1.0], (len(edges), 1))
            points[:, plane_axes(index)] = edges
            for scene in grid_scenes(viewer) if len(edges) else ():
                line = Line(
                    (points @ as_shown.T)[:, [across, down]], colour, connect="segments", parent=scene
                )
                line.order = _ON_TOP
                line.set_gl_state(depth_test=False)
                self.lines.append(line)

    def clear(self) -> None:
        canvas_widget(self._viewer).makeCurrent()
        while self.lines:
            self.lines.pop().parent = None
