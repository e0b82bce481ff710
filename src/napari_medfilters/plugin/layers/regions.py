"""Shapes and Labels layers as masks on an image, through both layers' transforms."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import napari
import numpy as np
from dask.base import tokenize
from napari.layers import Labels, Layer, Shapes
from numpy.typing import NDArray
from scipy import ndimage

from ...scan.model import Scan
from .history import history_of
from .label_layers import volume_shape, voxel_mapping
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
            return cls("", np.eye(1), None, [])
        placed = layer.name, to_world(layer), shown_units(layer, viewer)
        if isinstance(layer, Labels):
            return cls(*placed, [], finest_data(layer) != 0, _unmoved_scan(layer))
        outlines = [
            _ellipse(points) if kind == "ellipse" else np.array(points, float)
            for kind, points in zip(layer.shape_type, layer.data, strict=True)
            if kind not in LINES
        ]
        shapes = zip(layer.shape_type, layer.data, strict=True)
        return cls(
            *placed, outlines, lines=[np.array(points, float) for kind, points in shapes if kind in LINES]
        )

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """Equal for two copies of a region that was not edited in between."""
        return tuple(map(tokenize, (self.to_world, self.outlines, self.labels)))

    def in_pixels(self, points: NDArray, source: LayerSnapshot) -> NDArray:
        """Return points of this region in the image's pixels, along the axes that both have."""
        to_image = into_image(self.to_world, self.units, source)
        return points[:, 1 - len(to_image) :] @ to_image[:-1, :-1].T + to_image[:-1, -1]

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
        mask = np.zeros(volume_shape(image), bool)
        labels = np.asarray(self.labels).reshape(-1, *volume_shape(self.scan))
        same_grid = self.scan.data.shape == image.data.shape and np.allclose(to_image, np.eye(4), atol=1e-3)
        if len(labels) > 1 and same_grid:
            return labels.reshape(source.shape)  # One for each volume.
        _paint_labels(mask, np.asarray(labels.any(axis=0)), to_image)
        return mask[0] if len(image.spacing) == 2 else mask

    def _on_screen(self, source: LayerSnapshot) -> NDArray:
        to_image = into_image(self.to_world, self.units, source)
        mask = np.zeros(source.shape[1 - len(to_image) :], bool)
        if self.labels is not None:
            _paint_labels(mask, np.asarray(self.labels), to_image)
        for outline in self.outlines:
            if covered := outline_pixels(outline @ to_image[:-1, :-1].T + to_image[:-1, -1], mask.shape):
                mask[covered[0]] |= covered[1]
        return mask


def _unmoved_scan(layer: Labels) -> Scan | None:
    """Return the labels' scan, or None if the layer was moved, as its displayed position then counts."""
    history = history_of(layer.metadata)
    if history.scan is None or finest_data(layer).shape != history.scan.data.shape:
        return None
    scale, translate = history.opened_at or (((1.0,) * layer.ndim + history.scan.spacing)[-layer.ndim :], 0)
    opened = np.diag([*scale, 1.0])
    opened[:-1, -1] = translate
    in_mm = conversion(layer.units, ["mm"] * layer.ndim, layer.ndim) @ to_world(layer)
    return history.scan if np.allclose(in_mm, opened) else None


def shown_units(layer: Layer, viewer: napari.Viewer | None) -> Units | None:
    """Return the layer's units, or None while napari ignores units because layers' units conflict."""
    is_ignored = viewer is not None and layer in viewer.layers and viewer.layers.units is None
    return None if is_ignored else layer.units


def into_image(to_world: NDArray, units: Units | None, source: LayerSnapshot) -> NDArray:
    """Return the affine from another layer's data coordinates to the image's, over their common axes."""
    size = min(len(to_world), len(source.to_world))
    in_image_units = conversion(units, source.axis_units, size - 1) @ to_world[-size:]
    return np.linalg.solve(source.to_world[-size:, -size:], in_image_units)


def _ellipse(corners: NDArray) -> NDArray:
    centre, first, second = corners.mean(axis=0), (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return centre + np.outer(np.cos(_ANGLES), first) + np.outer(np.sin(_ANGLES), second)


def _box(points: NDArray, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    start = np.clip(np.floor(points.min(axis=0)), 0, shape).astype(int)
    return start, np.clip(np.ceil(points.max(axis=0)) + 1, start, shape).astype(int)


def _paint_labels(mask: NDArray, labels: NDArray, to_image: NDArray) -> None:
    if extra := labels.ndim - mask.ndim:  # A flat image shows under every slice of such labels.
        labels, to_image = np.asarray(labels.any(axis=tuple(range(extra)))), to_image[:, extra:]
    spans = [
        np.flatnonzero(labels.any(axis=tuple(np.delete(range(mask.ndim), axis)))) for axis in range(mask.ndim)
    ]
    if not spans[0].size:
        return
    corners = np.array([(*corner, 1) for corner in product(*((s[0] - 0.5, s[-1] + 0.5) for s in spans))])
    start, stop = _box((corners @ to_image.T)[:, :-1], mask.shape)
    to_labels = np.linalg.inv(to_image)
    if (stop > start).all():
        mask[tuple(map(slice, start, stop))] = ndimage.affine_transform(
            labels,
            to_labels[:-1, :-1],
            (to_labels @ [*start, 1])[:-1],
            stop - start,
            order=0,
            mode="grid-constant",
        )


def outline_pixels(points: NDArray, shape: tuple[int, ...]) -> tuple[SliceIndex, NDArray] | None:
    """The index of a box in one plane, and which of its pixels have their centres inside.

    They are found by counting the edges crossed along each row. None if the outline is on no slice.
    """
    extents = np.ptp(points, axis=0)
    if np.count_nonzero(extents > _FLAT) > 2:
        raise ValueError("A shape is oblique to the image's slices. Use a Labels layer for such a region.")
    plane = np.sort(np.argsort(extents, kind="stable")[-2:])
    index: list[Any] = np.rint(points[0]).astype(int).tolist()
    if not all(axis in plane or 0 <= at < shape[axis] for axis, at in enumerate(index)):
        return None
    points = points[:, plane]
    points += 1e-6 * np.sign(points - points.mean(axis=0))  # Centres on the outline count as inside.
    start, stop = _box(points, tuple(np.take(shape, plane)))
    rows, width = np.arange(start[0], stop[0]), stop[1] - start[1]
    crossings = np.zeros((len(rows), width + 1), bool)
    for (y0, x0), (y1, x1) in zip(points, np.roll(points, 1, axis=0), strict=True):
        crossed = np.flatnonzero((y0 <= rows) != (y1 <= rows))
        x = x0 + (rows[crossed] - y0) * (x1 - x0) / (y1 - y0 or 1)
        crossings[crossed, np.clip(np.ceil(x) - start[1], 0, width).astype(int)] ^= True
    index[plane[0]], index[plane[1]] = map(slice, start, stop)
    return tuple(index), np.logical_xor.accumulate(crossings, axis=1)[:, :width]
