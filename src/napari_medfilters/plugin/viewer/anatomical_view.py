"""Show axial, coronal or sagittal views, with orientation letters and a caption. The data do not change."""

import napari
import numpy as np
from napari.components.overlays import TextOverlay
from napari.layers import Image
from numpy.typing import NDArray

from ...formats.dicom.read.stacking import FrameStack
from ...scan.model import SPACE, Scan, header_of, steps_in_patient
from ...scan.orientation import LETTERS, Directions, View, letters, obliquity, plane_of, view_of
from ..layers.history import history_of
from ..layers.lineage import ancestors_of, lineage_of
from ..layers.snapshot import LayerSnapshot, SliceIndex, to_world

_EDGES = "top_center", "bottom_center", "middle_left", "middle_right"
_CAPTION_CORNER = "bottom_left"
_LEAST_OBLIQUE_DEGREES = 1.0


def top_image(viewer: napari.Viewer) -> Image | None:
    """Return the topmost visible image layer."""
    for layer in reversed(viewer.layers):
        if isinstance(layer, Image) and layer.visible:
            return layer
    return None


def directions_of(layer: Image | None, viewer: napari.Viewer) -> Directions:
    """Return the direction in the patient of each viewer axis. Empty if the orientation is unknown."""
    scan = _scan_behind(layer)
    if layer is None or scan is None:
        return {}
    labels = scan.axis_labels
    if layer.ndim != len(labels):  # A projection has lost an axis, but the others keep their labels.
        labels = layer.axis_labels
    steps = dict(zip(SPACE[::-1], steps_in_patient(scan)[::-1], strict=False))
    axes = [axis for axis, label in enumerate(labels) if label in steps]
    if len(axes) < 2:
        return {}

    # The user may have flipped or turned the layer.
    to_data = np.linalg.pinv(to_world(layer)[np.ix_(axes, axes)])
    vectors = to_data.T @ np.array([steps[labels[axis]] for axis in axes])
    lengths = np.linalg.norm(vectors, axis=1)
    first_axis = viewer.dims.ndim - layer.ndim
    directions = {}
    for axis, vector, length in zip(axes, vectors, lengths, strict=True):
        if length:
            directions[first_axis + axis] = vector / length
    return directions


def _scan_behind(layer: Image | None) -> Scan | None:
    """The layer's scan, or else its source's, as a preview or a map has none."""
    while layer is not None:
        scan = history_of(layer.metadata).scan
        if scan is not None:
            return scan
        layer = lineage_of(layer).source
    return None


def current_view(viewer: napari.Viewer) -> View:
    vertical, horizontal = viewer.dims.order[-2:]
    _, vertical_way, horizontal_way = viewer.scene.camera.orientation
    return View(vertical, horizontal, downwards=vertical_way == "down", rightwards=horizontal_way == "right")


def turn(viewer: napari.Viewer, plane: str, directions: Directions) -> None:
    """Show this plane through the point at the canvas's centre, at the same zoom."""
    view = view_of(plane, directions)
    if view is None:
        raise ValueError(f"This image has no {plane.lower()} view.")
    camera = viewer.scene.camera
    dims = viewer.dims
    zoom = camera.zoom
    point = np.array(dims.point, float)
    if dims.ndisplay == 2:
        point[list(dims.displayed)] = camera.center[-2:]

    in_plane = [view.vertical, view.horizontal]
    across = [axis for axis in directions if axis not in in_plane]
    others = [axis for axis in range(dims.ndim) if axis not in across + in_plane]
    dims.order = tuple(others + across + in_plane)
    camera.orientation = _camera_orientation(view, directions, across)
    for axis in across:
        slider = dims.range[axis]
        dims.set_current_step(axis, round((point[axis] - slider.start) / slider.step))
    camera.center = 0, point[view.vertical], point[view.horizontal]
    camera.zoom = zoom


def _camera_orientation(view: View, directions: Directions, across: list[int]) -> tuple[str, str, str]:
    """napari's words for the ways that the depth, vertical and horizontal axes run."""
    depth = "towards"
    if across:  # The depth direction must match, or the 3-D view would be a mirror image.
        normal = np.cross(directions[view.horizontal], directions[view.vertical])
        rises_along_normal = normal @ directions[across[0]] > 0
        normal_points_away = view.downwards == view.rightwards
        if rises_along_normal == normal_points_away:
            depth = "away"
    vertical = "down" if view.downwards else "up"
    horizontal = "right" if view.rightwards else "left"
    return depth, vertical, horizontal


def show_upright(viewer: napari.Viewer, layer: Image) -> None:
    """Show a scan's stored plane in radiological convention. Radiographs and pictures stay as stored."""
    scan = history_of(layer.metadata).scan
    directions = directions_of(layer, viewer)
    ndim = viewer.dims.ndim
    stored_plane = plane_of((ndim - 2, ndim - 1), directions)
    if stored_plane and scan and scan.affine is not None:
        point = viewer.dims.point  # The camera may still be where another scan was.
        turn(viewer, stored_plane, directions)
        viewer.dims.point = point
    else:
        viewer.dims.order = tuple(range(ndim))
        viewer.scene.camera.orientation = "towards", "down", "right"
    viewer.reset_view()


def shown_plane(viewer: napari.Viewer, directions: Directions) -> tuple[str | None, str]:
    """Return the anatomical plane nearest to the view, and a caption if the scan is oblique to it."""
    plane = plane_of(tuple(viewer.dims.displayed), directions)
    if plane is None:
        return None, ""
    angle = obliquity(current_view(viewer), directions)
    if angle < _LEAST_OBLIQUE_DEGREES:
        return plane, ""
    return plane, f"Oblique: {angle:.0f}° from {plane.lower()}"


class OrientationLetters:
    """The orientation letters (R, L, A, P, S, I) and the slice's caption, for the topmost visible image."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self.enabled = True
        self._viewer = viewer
        self._overlays: dict[str, TextOverlay] = {}  # By their positions.

    def switch(self, on: bool) -> None:
        self.enabled = on
        self.refresh()

    def refresh(self) -> None:
        texts = self._texts()
        for position in *_EDGES, _CAPTION_CORNER:
            text = texts.get(position)
            if text:
                overlay = self._overlay(position)
                overlay.text = text
                # In the grid, a letter's box would cover names.
                overlay.box = position == _CAPTION_CORNER or not self._viewer.canvas.grid.enabled
                overlay.visible = True
            elif position in self._overlays:
                self._overlays[position].visible = False

    def _texts(self) -> dict[str, str]:
        """What to show at each position."""
        if not self.enabled:
            return {}
        layer = top_image(self._viewer)
        directions = directions_of(layer, self._viewer)
        plane, oblique_note = shown_plane(self._viewer, directions)
        lines = [*_slice_caption(layer, self._viewer), oblique_note]
        texts = {_CAPTION_CORNER: "\n".join(line for line in lines if line)}
        if plane:
            edge_letters = letters(current_view(self._viewer), directions)
            texts.update(zip(_EDGES, edge_letters, strict=True))
        return texts

    def _overlay(self, position: str) -> TextOverlay:
        if position not in self._overlays:
            size = 9 if position == _CAPTION_CORNER else 14
            overlay = TextOverlay(position=position, font_size=size, color="gold")
            self._overlays[position] = overlay
            self._viewer.canvas.overlays[f"medfilters_{position}"] = overlay
        return self._overlays[position]


def _slice_caption(layer: Image | None, viewer: napari.Viewer) -> list[str]:
    """The lines "Slice at S 34.5 mm" and "b = 1000 s/mm²". One that the scan's file cannot give is empty."""
    if layer is None or viewer.dims.ndisplay == 3 or viewer.dims.ndim < layer.ndim:
        return []
    for each in layer, *ancestors_of(layer):
        scan = history_of(each.metadata).scan
        if scan is not None:  # A preview has none.
            break
    else:
        return []
    image = LayerSnapshot.of(layer)
    if image.shape != scan.details.shape[: len(scan.axis_labels)]:
        return []
    index = image.shown_index(viewer)
    return [_position(scan, index, image.shape), _b_value(scan, index, image.shape)]


def _position(scan: Scan, index: SliceIndex, shape: tuple[int, ...]) -> str:
    """The coordinate of the slice's centre, along the patient's axis that is nearest to its normal."""
    places = dict(zip(scan.axis_labels, index, strict=True))
    sizes = dict(zip(scan.axis_labels, shape, strict=True))
    across = [axis for axis, label in enumerate(SPACE) if not isinstance(places.get(label), slice)]
    if len(across) != 1:
        return ""
    axis = across[0]
    centre = np.array([(sizes.get(label, 1) - 1) / 2 for label in SPACE])
    centre[axis] = places.get(SPACE[axis], 0)

    if scan.affine is None:
        if len(scan.spacing) == len(SPACE) and scan.details.spacing_known:
            return f"Slice {centre[axis] * scan.spacing[axis]:.1f} mm from the first"
        return ""

    position = _in_patient(scan, scan.affine, centre, is_stored_slice=axis == 0)
    steps_in_plane = np.delete(scan.affine[:3, :3], axis, axis=1).T
    normal = np.cross(*steps_in_plane)
    nearest = int(np.argmax(abs(normal)))
    coordinate = round(float(position[nearest]), 1)
    against, along = tuple(LETTERS[nearest])
    letter = along if coordinate >= 0 else against
    return f"Slice at {letter} {abs(coordinate):.1f} mm"


def _in_patient(scan: Scan, affine: NDArray, voxel: NDArray, is_stored_slice: bool) -> NDArray:
    """A voxel's position. A DICOM slice's own counts, as an affine cannot hold uneven positions."""
    stack = header_of(scan, FrameStack)
    if is_stored_slice and stack and not stack.unpacked:
        corner = stack.frames[int(voxel[0])].plane.position
        if corner:
            return corner + affine[:3, 1:3] @ voxel[1:]
    return (affine @ [*voxel, 1])[:3]


def _b_value(scan: Scan, index: SliceIndex, shape: tuple[int, ...]) -> str:
    leading = [axis for axis, label in enumerate(scan.axis_labels) if label not in SPACE]
    sizes = [shape[axis] for axis in leading]
    if scan.bvals is None or scan.bvals.size != np.prod(sizes):
        return ""
    volume = tuple(index[axis] for axis in leading)
    if any(isinstance(at, slice) for at in volume):
        return ""
    return f"b = {scan.bvals.reshape(sizes)[volume]:g} s/mm²"
