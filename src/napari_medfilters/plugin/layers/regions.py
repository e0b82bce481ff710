"""Regions: layers to draw them in, and Shapes and Labels layers as masks on an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import napari
import numpy as np
from dask.base import tokenize
from napari.layers import Image, Labels, Layer, Shapes
from numpy.typing import NDArray
from scipy import ndimage

from ...scan.model import Scan
from .history import history_of
from .label_layers import box_corners, volume_shape, voxel_mapping
from .snapshot import LayerSnapshot, SliceIndex, finest_data, to_world
from .units import Units, conversion

LINES = "line", "path"  # The shapes that have no inside.
_ANGLES = np.linspace(0, 2 * np.pi, 256, endpoint=False)
_FLAT = 1e-3  # Pixels. A shape that extends less along an axis does not span it.


@dataclass(frozen=True)
class Region:
    """A copy of a Shapes or Labels layer's geometry, so the user may go on drawing during a job."""

    name: str
    to_world: NDArray
    units: Units | None
    outlines: list[NDArray]
    labels: NDArray | None = None
    scan: Scan | None = None  # Set for labels from a file, if the user has not moved them.
    lines: Sequence[NDArray] = ()  # The corners of each line and path.

    @classmethod
    def of(cls, layer: Shapes | Labels | None, viewer: napari.Viewer | None = None) -> "Region":
        """Copy a layer. None gives the region that covers the whole image."""
        if layer is None:
            return cls(name="", to_world=np.eye(1), units=None, outlines=[])
        empty = cls(name=layer.name, to_world=to_world(layer), units=shown_units(layer, viewer), outlines=[])
        if isinstance(layer, Labels):
            return replace(empty, labels=finest_data(layer) != 0, scan=_unmoved_scan(layer))
        outlines = []
        lines = []
        for shape_type, points in zip(layer.shape_type, layer.data, strict=True):
            if shape_type in LINES:
                lines.append(np.array(points, float))
            elif shape_type == "ellipse":
                outlines.append(_ellipse(points))
            else:
                outlines.append(np.array(points, float))
        return replace(empty, outlines=outlines, lines=lines)

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """Equal for two copies of a region that was not edited in between."""
        return tokenize(self.to_world), tokenize(self.outlines), tokenize(self.labels)

    def in_pixels(self, points: NDArray, source: LayerSnapshot) -> NDArray:
        """Return points of this region in the image's pixels, along the axes that both have."""
        to_image = into_image(self.to_world, self.units, source)
        common_ndim = len(to_image) - 1
        return _transformed(points[:, -common_ndim:], to_image)

    def mask(self, source: LayerSnapshot) -> NDArray | None:
        """Return a mask of the image's shape. A region of fewer axes repeats along the leading ones."""
        if not self.name:
            return None
        mask = self._in_patient(source)
        if mask is None:
            mask = self._on_screen(source)
        if not mask.any():
            advice = "Draw or paint an area first." if self.scan is None else "Is it of another scan?"
            raise ValueError(f"The region {self.name} covers no pixel of {source.name}. {advice}")
        return np.broadcast_to(mask, source.shape)

    def _in_patient(self, source: LayerSnapshot) -> NDArray | None:
        """Resample labels through patient coordinates. None unless both files give an affine."""
        image = source.history.scan
        if self.scan is None or image is None or source.data.shape != image.data.shape:
            return None
        to_image = voxel_mapping(self.scan, image)
        if to_image is None:
            return None
        volumes = np.asarray(self.labels).reshape(-1, *volume_shape(self.scan))
        has_same_shape = self.scan.data.shape == image.data.shape
        if len(volumes) > 1 and has_same_shape and np.allclose(to_image, np.eye(4), atol=1e-3):
            return volumes.reshape(source.shape)  # Each volume has labels of its own.
        mask = np.zeros(volume_shape(image), bool)
        _paint_labels(mask, np.asarray(volumes.any(axis=0)), to_image)
        is_one_slice = len(image.spacing) == 2
        return mask[0] if is_one_slice else mask

    def _on_screen(self, source: LayerSnapshot) -> NDArray:
        """Return the mask where napari shows the region, over the axes that it shares with the image."""
        to_image = into_image(self.to_world, self.units, source)
        common_ndim = len(to_image) - 1
        mask = np.zeros(source.shape[-common_ndim:], bool)
        if self.labels is not None:
            _paint_labels(mask, np.asarray(self.labels), to_image)
        for outline in self.outlines:
            covered = outline_pixels(_transformed(outline, to_image), mask.shape)
            if covered is not None:
                box, inside = covered
                mask[box] |= inside
        return mask


def _unmoved_scan(layer: Labels) -> Scan | None:
    """Return the labels' scan, or None if the layer was moved, as its displayed position then counts."""
    history = history_of(layer.metadata)
    scan = history.scan
    if scan is None or finest_data(layer).shape != scan.data.shape:
        return None
    if history.opened_at:
        scale, translate = history.opened_at
    else:
        scale = (1.0,) * (layer.ndim - len(scan.spacing)) + scan.spacing
        translate = (0.0,) * layer.ndim
    as_opened = np.diag([*scale, 1.0])
    as_opened[:-1, -1] = translate
    as_shown = conversion(layer.units, ["mm"] * layer.ndim, layer.ndim) @ to_world(layer)
    return scan if np.allclose(as_shown, as_opened) else None


def shown_units(layer: Layer, viewer: napari.Viewer | None) -> Units | None:
    """Return the layer's units, or None while napari ignores units because layers' units conflict."""
    if viewer is not None and layer in viewer.layers and viewer.layers.units is None:
        return None
    return layer.units


def into_image(to_world: NDArray, units: Units | None, source: LayerSnapshot) -> NDArray:
    """Return the affine from another layer's data coordinates to the image's, over their common axes."""
    size = min(len(to_world), len(source.to_world))
    in_image_units = conversion(units, source.axis_units, size - 1) @ to_world[-size:]
    return np.linalg.solve(source.to_world[-size:, -size:], in_image_units)


def _transformed(points: NDArray, affine: NDArray) -> NDArray:
    return points @ affine[:-1, :-1].T + affine[:-1, -1]


def _ellipse(corners: NDArray) -> NDArray:
    """Return the outline of the ellipse in a box, which is how napari stores one."""
    centre = corners.mean(axis=0)
    first_radius = (corners[1] - corners[0]) / 2
    second_radius = (corners[3] - corners[0]) / 2
    return centre + np.outer(np.cos(_ANGLES), first_radius) + np.outer(np.sin(_ANGLES), second_radius)


def _box_around(points: NDArray, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """Return the start and stop, along each axis, of the pixels around these points in such an image."""
    start = np.clip(np.floor(points.min(axis=0)), 0, shape).astype(int)
    stop = np.clip(np.ceil(points.max(axis=0)) + 1, start, shape).astype(int)
    return start, stop


def _paint_labels(mask: NDArray, labels: NDArray, to_image: NDArray) -> None:
    """Resample the labels into the mask. To save time, only the box around them is computed."""
    extra_ndim = labels.ndim - mask.ndim
    if extra_ndim:  # A flat image shows under every slice of such labels.
        labels = np.asarray(labels.any(axis=tuple(range(extra_ndim))))
        to_image = to_image[:, extra_ndim:]

    first_labelled = []
    last_labelled = []
    for axis in range(labels.ndim):
        other_axes = tuple(other for other in range(labels.ndim) if other != axis)
        labelled = np.flatnonzero(labels.any(axis=other_axes))
        if not labelled.size:
            return
        first_labelled.append(labelled[0])
        last_labelled.append(labelled[-1])
    corners = box_corners(first_labelled, last_labelled) @ to_image.T
    start, stop = _box_around(corners[:, :-1], mask.shape)

    to_labels = np.linalg.inv(to_image)
    if (stop > start).all():
        box = tuple(map(slice, start, stop))
        start_in_labels = to_labels @ [*start, 1]
        mask[box] = ndimage.affine_transform(
            labels,
            matrix=to_labels[:-1, :-1],
            offset=start_in_labels[:-1],
            output_shape=stop - start,
            order=0,
            mode="grid-constant",
        )


def outline_pixels(points: NDArray, shape: tuple[int, ...]) -> tuple[SliceIndex, NDArray] | None:
    """The index of a box in one plane, and which of its pixels have their centres inside.

    None if the outline is on no slice.
    """
    extents = np.ptp(points, axis=0)
    if np.count_nonzero(extents > _FLAT) > 2:
        raise ValueError("A shape is oblique to the image's slices. Use a Labels layer for such a region.")
    widest_two = np.argsort(extents, kind="stable")[-2:]
    row_axis, column_axis = sorted(widest_two)
    index: list[Any] = np.rint(points[0]).astype(int).tolist()
    for axis, at in enumerate(index):
        if axis not in widest_two and not 0 <= at < shape[axis]:
            return None

    outline = points[:, [row_axis, column_axis]]
    outline += 1e-6 * np.sign(outline - outline.mean(axis=0))  # Centres on the outline count as inside.
    (top, left), (bottom, right) = _box_around(outline, (shape[row_axis], shape[column_axis]))
    index[row_axis] = slice(top, bottom)
    index[column_axis] = slice(left, right)
    return tuple(index), _inside(outline, rows=np.arange(top, bottom), left=left, width=right - left)


def _inside(outline: NDArray, rows: NDArray, left: int, width: int) -> NDArray:
    """Find the pixels inside an outline: along their row, an odd number of its edges come before them."""
    crossings = np.zeros((len(rows), width + 1), bool)  # The last column takes edges beyond the box.
    previous_corners = np.roll(outline, 1, axis=0)
    for (y0, x0), (y1, x1) in zip(outline, previous_corners, strict=True):
        if y0 == y1:
            continue
        crossed = np.flatnonzero((y0 <= rows) != (y1 <= rows))
        x = x0 + (rows[crossed] - y0) * (x1 - x0) / (y1 - y0)
        next_column = np.clip(np.ceil(x) - left, 0, width).astype(int)
        crossings[crossed, next_column] ^= True
    return np.logical_xor.accumulate(crossings, axis=1)[:, :width]


_EDGES_ACROSS = 600  # An outline is this many times narrower than the image.
_REGION_KEY = "medfilters_region"


def add_region_layer(viewer: napari.Viewer, image: Image, name: str) -> Shapes:
    """Add a Shapes layer on the image's grid. Its shapes are unfilled, so that they hide nothing."""
    source = LayerSnapshot.of(image)
    layer = viewer.add_shapes(
        ndim=image.ndim,
        name=name,
        face_color="transparent",
        edge_color="yellow",
        edge_width=max(source.shape[-3:]) / _EDGES_ACROSS,
        opacity=1,
        metadata={_REGION_KEY: True},
        **source.placement,
    )
    layer.mode = "add_ellipse"
    return layer


def number_shapes(layer: Shapes) -> None:
    """Label shapes with their numbers in the Measure table. A user's own layer keeps its text."""
    if not layer.metadata.get(_REGION_KEY):
        return
    area_count = 0
    line_count = 0
    numbers = []
    for shape_type in layer.shape_type:
        if shape_type in LINES:
            line_count += 1
            numbers.append(f"Line {line_count}")
        else:
            area_count += 1
            numbers.append(str(area_count))
    shown = list(np.atleast_1d(layer.text.values))
    if numbers and numbers != shown:
        layer.text = {"string": numbers, "color": "yellow", "anchor": "upper_left", "size": 11}
