"""Show a comparison in napari's grid, with the same outlines on each image, and restore the view after it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import napari
import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray
from vispy.scene.visuals import Line

from ..layers.snapshot import LayerSnapshot, plane_axes
from ..layers.units import conversion
from ..viewer.napari_internals import arrange_grid, canvas_widget, grid_scenes
from .comparison import Comparison

_OUTLINE_COLOURS = "yellow", "cyan"  # Of the region and the background.
_ON_TOP = 10**5  # vispy's order of drawing.


class _Stack(NamedTuple):
    """An image, and what goes under it in the grid."""

    image: Image
    below: Image | None = None


class CompareGrid:
    def __init__(self, viewer: napari.Viewer, add: Callable[[LayerSnapshot], Image]) -> None:
        self._viewer = viewer
        self._add = add
        self.made: dict[str, Image] = {}  # The layers that comparisons have added, by what they show.
        self._names: dict[str, str] = {}  # The names that those were given.
        self.linked: list[Image] = []  # They share one window. Empty outside the grid.
        self.outlines = Outlines(viewer)
        self._comparison: Comparison | None = None
        self._layers: dict[int, Image] = {}  # By the identity of the comparison's images.
        self._tiles: dict[Layer, int] = {}  # The images' cells, counted row by row.
        self._visibility_before: dict[Layer, bool] = {}
        self._shape_before = viewer.canvas.grid.shape

    def enter(
        self,
        comparison: Comparison,
        existing: Sequence[Image | None],
        reference: Image | None,
        drawn: Sequence[Layer],
    ) -> None:
        """Show the grid. `existing` has each entry's layer or None, and `drawn` layers overlay the input."""
        self.leave()
        viewer = self._viewer
        stacks = self._stacks_for(comparison, existing)
        images = [stack.image for stack in stacks]
        input_layer = images[0]
        pairs = zip(images, comparison.entries, strict=True)
        self.linked = [layer for layer, entry in pairs if entry.same_units]
        if reference is not None and reference in viewer.layers and reference not in images:
            self.linked.append(reference)
            if _has_lower_band(stacks):  # The input removed nothing, so the place under it is free.
                stacks[0] = _Stack(input_layer, below=reference)
            else:
                stacks.insert(0, _Stack(reference))

        canvas = canvas_widget(viewer)
        rows, columns = _best_shape(stacks, canvas.width(), canvas.height())
        self._tiles = _cells_of(stacks, columns)
        cells = dict(self._tiles)
        for layer in drawn:
            if layer in viewer.layers:
                cells[layer] = cells[input_layer]

        self._comparison = comparison
        self._show_only(list(cells))
        self._link_windows()
        self._show_names(columns)
        self._shape_before = viewer.canvas.grid.shape
        with _same_field_of_view(viewer):
            viewer.canvas.grid.enabled = False
            arrange_grid(viewer, cells)
            viewer.canvas.grid.shape = rows, columns
            viewer.canvas.grid.enabled = True
        self.draw_outlines()

    def _stacks_for(self, comparison: Comparison, existing: Sequence[Image | None]) -> list[_Stack]:
        """Find or add the layers of each entry and of its residual."""
        entries = comparison.entries
        source = entries[0].image
        self._layers = {}
        for entry, layer in zip(entries, existing, strict=True):
            if layer is None or layer not in self._viewer.layers:
                layer = self._layer_for(replace(entry.image, name=entry.title), source)
            self._layers[id(entry.image)] = layer
        stacks = []
        for entry in entries:
            below = None
            if entry.removed:
                below = self._layer_for(entry.removed, source)
                self._layers[id(entry.removed)] = below
            stacks.append(_Stack(self._layers[id(entry.image)], below))
        return stacks

    def _layer_for(self, image: LayerSnapshot, source: LayerSnapshot) -> Image:
        """Return a layer for `image`, reusing that of an earlier comparison unless the user renamed it."""
        key = repr((source.name, image.name, image.data.shape, image.placement))
        layer = self.made.get(key)
        if layer is not None and layer in self._viewer.layers and layer.name == self._names[key]:
            image.show_in(layer)
        else:
            layer = self._add(image)
            self.made[key] = layer
        self._names[key] = layer.name
        return layer

    def _show_only(self, shown: Sequence[Layer]) -> None:
        for layer in self._viewer.layers:
            self._visibility_before[layer] = layer.visible and layer not in self.made.values()
            layer.visible = layer in shown
            layer.mode = "pan_zoom"  # Or a drag would draw in a region that has been scored.

    def _link_windows(self) -> None:
        first, *others = self.linked
        for layer in others:
            layer.contrast_limits = first.contrast_limits
        if others:
            self._viewer.layers.link_layers(self.linked, ["contrast_limits"])

    def _show_names(self, columns: int) -> None:
        # Clear of the letter in the middle of the top edge.
        position = "top_left" if columns % 2 else "top_center"
        for layer in self._tiles:
            layer.name_overlay.position = position
            layer.name_overlay.visible = True
            layer.name_overlay.font_size = 8

    def as_shown(self, image: LayerSnapshot) -> LayerSnapshot:
        """Return one of the comparison's images with the window and colours that its layer has now."""
        layer = self._layers.get(id(image))
        if layer is None or layer not in self._viewer.layers:
            return image
        now = LayerSnapshot.of(layer)
        return replace(image, limits=now.limits, display=now.display)

    def draw_outlines(self) -> None:
        """Outline the regions as they were when scored."""
        self.outlines.clear()
        dims = self._viewer.dims
        if self._comparison is None or dims.ndisplay != 2:
            return
        source = self._comparison.entries[0].image
        if dims.ndim < len(source.shape):
            return
        for mask, colour in zip(self._comparison.masks, _OUTLINE_COLOURS, strict=True):
            if mask is not None:
                self.outlines.add(source, mask, colour)

    def leave(self) -> None:
        if self._comparison is None:
            return
        viewer = self._viewer
        linked = self.linked
        self.linked = []
        self._comparison = None
        self.outlines.clear()
        viewer.layers.unlink_layers(linked, ["contrast_limits"])
        with _same_field_of_view(viewer):
            viewer.canvas.grid.enabled = False
            arrange_grid(viewer, None)
            viewer.canvas.grid.shape = self._shape_before
        for layer in self._tiles:
            layer.name_overlay.visible = False
            layer.name_overlay.position = "top_left"
        for layer, was_visible in self._visibility_before.items():
            layer.visible = was_visible
        self._tiles = {}
        self._visibility_before = {}


def _has_lower_band(stacks: Sequence[_Stack]) -> bool:
    return any(stack.below is not None for stack in stacks)


def _best_shape(stacks: Sequence[_Stack], width: int, height: int) -> tuple[int, int]:
    """The rows and columns whose cells hold the largest square. Of equal ones, that with the fewest cells."""
    bands = 2 if _has_lower_band(stacks) else 1
    shapes = []
    for columns in range(1, len(stacks) + 1):
        rows = bands * math.ceil(len(stacks) / columns)
        shapes.append((rows, columns))

    def merit(shape: tuple[int, int]) -> tuple[float, int]:
        rows, columns = shape
        side = min(width / columns, height / rows)
        return side, -rows * columns

    return max(shapes, key=merit)


def _cells_of(stacks: Sequence[_Stack], columns: int) -> dict[Layer, int]:
    """Each layer's cell, counted row by row."""
    bands = 2 if _has_lower_band(stacks) else 1
    cells = {}
    for number, stack in enumerate(stacks):
        row, column = divmod(number, columns)
        cell = bands * row * columns + column
        cells[stack.image] = cell
        if stack.below is not None:
            cells[stack.below] = cell + columns
    return cells


@contextmanager
def _same_field_of_view(viewer: napari.Viewer) -> Iterator[None]:
    """Keep the zoomed area in view while the grid's cells change size."""
    camera = viewer.scene.camera
    centre = camera.center
    zoom = camera.zoom
    viewer.fit_to_view()
    closeness = zoom / camera.zoom
    yield
    viewer.fit_to_view()
    if closeness > 1:
        zoom_to_fit = camera.zoom
        camera.center = centre
        camera.zoom = zoom_to_fit * closeness


class Outlines:
    """Region outlines in every grid cell. They are vispy lines, as a layer can be in only one cell."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self.lines: list[Line] = []

    def add(self, image: LayerSnapshot, mask: NDArray, colour: str) -> None:
        """Outline a mask of the image on the displayed slice."""
        viewer = self._viewer
        index = image.shown_index(viewer)
        ends = _borders(mask[index])
        if len(ends) == 0:
            return
        in_pixels = np.tile([*image.shown_point(viewer), 1.0], (len(ends), 1))  # Homogeneous.
        in_pixels[:, plane_axes(index)] = ends
        ndim = len(image.shape)
        to_world = conversion(image.axis_units, viewer.layers.units, ndim) @ image.to_world
        in_world = in_pixels @ to_world.T
        first_axis = viewer.dims.ndim - ndim
        down, across = (axis - first_axis for axis in viewer.dims.displayed)
        for scene in grid_scenes(viewer):
            line = Line(in_world[:, [across, down]], colour, connect="segments", parent=scene)
            line.order = _ON_TOP
            line.set_gl_state(depth_test=False)
            self.lines.append(line)

    def clear(self) -> None:
        canvas_widget(self._viewer).makeCurrent()
        while self.lines:
            self.lines.pop().parent = None


def _borders(mask: NDArray) -> NDArray:
    """The borders between pixels inside and outside, as pairs of points (row, column)."""
    padded = np.pad(mask, 1)
    segments = []
    half_pixel = np.eye(2) / 2  # A step along each axis.
    for across, along in (0, 1), (1, 0):
        pixels_before = np.argwhere(np.diff(padded, axis=across)) - 1  # Without the padding.
        middles = pixels_before + half_pixel[across]
        segments.append(np.stack([middles - half_pixel[along], middles + half_pixel[along]], axis=1))
    return np.concatenate(segments).reshape(-1, 2)
