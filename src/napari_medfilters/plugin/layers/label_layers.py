"""Align masks and segmentations with their image, and save painted ones with its geometry."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import Image
from ...formats.arrays.pixel_loading import AxisOrder
from ...formats.metadata.conversion import leading_axes
from ...scan.model import FileDetails, Scan
from ...scan.problems import warn

_ROUNDING = 1e-3  # Voxels.
_ALIGNED = 0.25  # Voxels by which reorienting may misplace the far end of an axis.


class AlignedLabels(NamedTuple):
    labels: Scan
    scale: tuple[float, ...]
    translate: tuple[float, ...]
    on: Scan  # The scan whose spacing `scale` and `translate` follow.


def voxel_mapping(labels: Scan, image: Scan) -> NDArray | None:
    """Return the affine from the labels' voxels (z, y, x, 1) to the image's, or None if one has no affine."""
    if labels.affine is None or image.affine is None:
        return None
    return np.linalg.solve(image.affine, labels.affine)


def volume_shape(scan: Scan) -> tuple[int, ...]:
    return (1, *scan.data.shape[: len(scan.axis_labels)][-len(scan.spacing) :])[-3:]


def layer_scale(scan: Scan, spacing: tuple[float, ...] | None = None) -> tuple[float, ...]:
    """Return a layer's scale: 1 for each non-spatial axis, then `spacing` or the scan's own.

    Slices of unknown depth are drawn a pixel apart.
    """
    steps, count = spacing or scan.spacing, leading_axes(scan)
    return (1.0,) * count + (min(steps),) * (len(scan.axis_labels) - count - len(steps)) + steps


def align_labels(labels: Scan, images: Sequence[Scan]) -> AlignedLabels:
    """Align labels with the first image that they overlap, reordering their axes if those differ."""
    origin = (0.0,) * len(labels.axis_labels)
    for image in images:
        mapping = voxel_mapping(labels, image)
        if mapping is None:
            if volume_shape(labels) == volume_shape(image) and len(labels.spacing) == len(image.spacing):
                return AlignedLabels(labels, layer_scale(labels, image.spacing), origin, image)
        elif _overlaps(mapping, labels, image):
            if turned := _reoriented(labels, image, mapping):
                return turned
            warn(
                f"{labels.name} is oblique to {image.name}, and is shown as it is stored. "
                "As a region, it acts at its true place."
            )
            break
    return AlignedLabels(labels, layer_scale(labels), origin, labels)


def _overlaps(mapping: NDArray, labels: Scan, image: Scan) -> bool:
    corners = np.array([(*corner, 1) for corner in product(*((-0.5, n - 0.5) for n in volume_shape(labels)))])
    inside = (corners @ mapping.T)[:, :3] + 0.5
    return bool((inside.max(axis=0) > 0).all() and (inside.min(axis=0) < volume_shape(image)).all())


def _reoriented(labels: Scan, image: Scan, mapping: NDArray) -> AlignedLabels | None:
    """Swap and flip the labels' axes to match the image's. None if the two are oblique."""
    shape, order = np.array(volume_shape(labels)), abs(mapping[:3, :3]).argmax(axis=1)
    steps = mapping[range(3), order]
    drift = (abs(mapping[:3, :3]) @ shape) - abs(steps) * shape[order]
    count, extra = len(labels.spacing), len(labels.axis_labels) - len(labels.spacing)
    if len(set(order)) < 3 or drift.max() > _ALIGNED or (count == 2 and order[0]) or labels.affine is None:
        return None
    turn = np.eye(4)[:, [*order, 3]] * [*np.sign(steps), 1]  # From the turned voxels to the stored.
    turn[order, 3] = np.where(steps < 0, shape[order] - 1, 0)
    if not np.array_equal(turn, np.eye(4)):
        axes = (order[-count:] + extra + count - 3).tolist()
        flipped = tuple(extra + axis for axis in range(count) if steps[-count:][axis] < 0)
        labels = replace(
            labels,
            data=AxisOrder((*range(extra), *axes), flipped).shown(labels.data),
            spacing=tuple(labels.spacing[axis - extra] for axis in axes),
            affine=labels.affine @ turn,
        )
        # Its header no longer fits, so saving makes a new one, for the same place.
        labels = replace(
            labels,
            details=replace(labels.details, header=None, shape=(), parameters={}, stated_kind="labels"),
        )
    spacing = np.array((1.0, *image.spacing)[-3:])
    scale, translate = (_snap(voxels) * spacing for voxels in (abs(steps), (mapping @ turn)[:3, 3]))
    scales = (*[1.0] * extra, *scale[-count:].tolist())
    shifts = (*[0.0] * extra, *translate[-count:].tolist())
    return AlignedLabels(labels, scales, shifts, image)


def _snap(voxels: NDArray) -> NDArray:
    """Round near-integers. Headers hold float32, and a slightly wrong scale adds steps to the sliders."""
    return np.where(abs(voxels - np.rint(voxels)) < _ROUNDING, np.rint(voxels), voxels)


def painted_on(
    data: Image, scale: Sequence[float], translate: Sequence[float], images: Sequence[Scan]
) -> Scan | None:
    """Return a template for saving painted labels: the grid of the first image that they cover exactly."""
    for image in images:
        shape, count = image.data.shape[: len(image.axis_labels)], len(image.spacing)
        if data.ndim < count or data.shape != shape[-data.ndim :] or np.any(translate):
            continue
        if np.allclose(scale[-count:], image.spacing):
            labels = image.axis_labels[-data.ndim :]
            scan = Scan(data, image.spacing, "", axis_labels=labels, affine=image.affine)
            return replace(
                scan, details=FileDetails(spacing_known=image.details.spacing_known, stated_kind="labels")
            )
    return None
