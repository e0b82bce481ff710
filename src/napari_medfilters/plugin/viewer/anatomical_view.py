"""Show axial, coronal or sagittal views with orientation letters, without changing the data."""

import napari
import numpy as np
from napari.components.overlays import TextOverlay
from napari.layers import Image

from ...scan.model import SPACE, steps_in_patient
from ...scan.orientation import Directions, View, letters, obliquity, plane_of, view_of
from ..layers.history import history_of
from ..layers.lineage import lineage_of
from ..layers.snapshot import to_world
from .slice_caption import slice_caption

_EDGES = "top_center", "bottom_center", "middle_left", "middle_right"
_NOTE = "bottom_left"
_LEAST_OBLIQUE_DEGREES = 1.0


def top_image(viewer: napari.Viewer) -> Image | None:
    """Return the topmost visible image layer."""
    shown = [layer for layer in viewer.layers if isinstance(layer, Image) and layer.visible]
    return shown[-1] if shown else None


def directions_of(layer: Image | None, viewer: napari.Viewer) -> Directions:
    """Return the direction in the patient of each viewer axis. Empty if the orientation is unknown."""
    origin = layer
    while origin is not None and history_of(origin.metadata).scan is None:  # A preview or a map has none.
        origin = lineage_of(origin).source
    scan = None if origin is None else history_of(origin.metadata).scan
    if layer is None or scan is None:
        return {}
    # A projection has lost an axis, but the others keep their labels.
    labels = scan.axis_labels if layer.ndim == len(scan.axis_labels) else layer.axis_labels
    steps = dict(zip(SPACE[::-1], steps_in_patient(scan)[::-1], strict=False))
    axes = [axis for axis, label in enumerate(labels) if label in steps]
    if len(axes) < 2:
        return {}
    # The user may have flipped or turned the layer.
    to_data = np.linalg.pinv(to_world(layer)[np.ix_(axes, axes)])
    vectors = to_data.T @ np.array([steps[labels[axis]] for axis in axes])
    lengths, offset = np.linalg.norm(vectors, axis=1), viewer.dims.ndim - layer.ndim
    return {offset + axis: vectors[at] / lengths[at] for at, axis in enumerate(axes) if lengths[at]}


def current_view(viewer: napari.Viewer) -> View:
    _, vertical, horizontal = viewer.scene.camera.orientation
    return View(*viewer.dims.order[-2:], vertical == "down", horizontal == "right")  # type: ignore[call-arg]


def turn(viewer: napari.Viewer, plane: str, directions: Directions) -> None:
    """Show this plane through the point at the canvas's centre, at the same zoom."""
    camera, dims = viewer.scene.camera, viewer.dims
    point, zoom = np.array(dims.point, float), camera.zoom
    if dims.ndisplay == 2:
        point[list(dims.displayed)] = camera.center[-2:]
    view = view_of(plane, directions)
    if view is None:
        raise ValueError(f"This image has no {plane.lower()} view.")
    across = [axis for axis in directions if axis not in view[:2]]
    others = [axis for axis in range(viewer.dims.ndim) if axis not in (*across, *view[:2])]
    depth = "towards"
    if across:  # The depth direction must match, or the 3-D view would be a mirror image.
        away = np.cross(directions[view.horizontal], directions[view.vertical])
        is_away = (away @ directions[across[0]] > 0) == (view.downwards == view.rightwards)
        depth = "away" if is_away else "towards"
    viewer.dims.order = (*others, *across, view.vertical, view.horizontal)
    vertical, horizontal = "down" if view.downwards else "up", "right" if view.rightwards else "left"
    viewer.scene.camera.orientation = depth, vertical, horizontal
    for axis in across:
        dims.set_current_step(axis, round((point[axis] - dims.range[axis].start) / dims.range[axis].step))
    camera.center, camera.zoom = (0, point[view.vertical], point[view.horizontal]), zoom


def show_upright(viewer: napari.Viewer, layer: Image) -> None:
    """Show a scan's stored plane in radiological convention. Radiographs and pictures stay as stored."""
    scan, directions = history_of(layer.metadata).scan, directions_of(layer, viewer)
    plane = plane_of((viewer.dims.ndim - 2, viewer.dims.ndim - 1), directions)
    if plane and scan and scan.affine is not None:
        point = viewer.dims.point  # The camera may still be where another scan was.
        turn(viewer, plane, directions)
        viewer.dims.point = point
    else:
        viewer.dims.order = tuple(range(viewer.dims.ndim))
        viewer.scene.camera.orientation = "towards", "down", "right"
    viewer.reset_view()


def shown_plane(viewer: napari.Viewer, directions: Directions) -> tuple[str | None, str]:
    """Return the anatomical plane nearest to the view, and a caption if the scan is oblique to it."""
    plane = plane_of(tuple(viewer.dims.displayed), directions)
    angle = obliquity(current_view(viewer), directions) if plane else 0
    if plane is None or angle < _LEAST_OBLIQUE_DEGREES:
        return plane, ""
    return plane, f"Oblique: {angle:.0f}° from {plane.lower()}"


class OrientationLetters:
    """The orientation letters (R, L, A, P, S, I) and the slice's caption, for the topmost visible image."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer, self.enabled = viewer, True
        self._overlays: dict[str, TextOverlay] = {}

    def switch(self, on: bool) -> None:
        self.enabled = on
        self.refresh()

    def refresh(self) -> None:
        texts = self._texts() if self.enabled else {}
        for position in *_EDGES, _NOTE:
            if text := texts.get(position, ""):
                self._overlay(position).text = text
                # In the grid, a letter's box would cover names.
                self._overlay(position).box = position == _NOTE or not self._viewer.canvas.grid.enabled
            if position in self._overlays:
                self._overlays[position].visible = bool(text)

    def _texts(self) -> dict[str, str]:
        layer = top_image(self._viewer)
        directions = directions_of(layer, self._viewer)
        plane, note = shown_plane(self._viewer, directions)
        edges = letters(current_view(self._viewer), directions) if plane else ()
        lines = filter(None, (*slice_caption(layer, self._viewer), note))
        return dict(zip(_EDGES, edges, strict=False)) | {_NOTE: "\n".join(lines)}

    def _overlay(self, position: str) -> TextOverlay:
        if position not in self._overlays:
            size = 9 if position == _NOTE else 14
            self._overlays[position] = TextOverlay(position=position, font_size=size, color="gold")
            self._viewer.canvas.overlays[f"medfilters_{position}"] = self._overlays[position]
        return self._overlays[position]
