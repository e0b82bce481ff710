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
    """Return the lengths along z, y and x. A single slice is one voxel deep."""
    without_colour = scan.data.shape[: len(scan.axis_labels)]
    in_space = without_colour[-len(scan.spacing) :]
    if len(in_space) == 2:
        return (1, *in_space)
    return in_space[-3:]


def box_corners(starts: Sequence[float], ends: Sequence[float]) -> NDArray:
    """Return the outer corners of the voxels from `starts` to `ends`, in homogeneous coordinates."""
    edges = [(start - 0.5, end + 0.5) for start, end in zip(starts, ends, strict=True)]
    return np.array([(*corner, 1) for corner in product(*edges)])


def layer_scale(scan: Scan, spacing: tuple[float, ...] | None = None) -> tuple[float, ...]:
    """Return a layer's scale: 1 for each non-spatial axis, then `spacing` or the scan's own.

    Slices of unknown depth are drawn a pixel apart.
    """
    if not spacing:
        spacing = scan.spacing
    outside_space = leading_axes(scan)
    without_spacing = len(scan.axis_labels) - outside_space - len(spacing)
    return (1.0,) * outside_space + (min(spacing),) * without_spacing + spacing


def align_labels(labels: Scan, images: Sequence[Scan]) -> AlignedLabels:
    """Align labels with the first image that they overlap, reordering their axes if those differ."""
    origin = (0.0,) * len(labels.axis_labels)
    for image in images:
        mapping = voxel_mapping(labels, image)
        if mapping is None:
            has_same_shape = volume_shape(labels) == volume_shape(image)
            if has_same_shape and len(labels.spacing) == len(image.spacing):
                scale = layer_scale(labels, image.spacing)
                return AlignedLabels(labels, scale, translate=origin, on=image)
        elif _overlaps(mapping, labels, image):
            aligned = _reoriented(labels, image, mapping)
            if aligned is not None:
                return aligned
            warn(
                f"{labels.name} is oblique to {image.name}, and is shown as it is stored. "
                "As a region, it acts at its true place."
            )
            break
    return AlignedLabels(labels, layer_scale(labels), translate=origin, on=labels)


def _overlaps(mapping: NDArray, labels: Scan, image: Scan) -> bool:
    last_voxel = [length - 1 for length in volume_shape(labels)]
    corners = box_corners((0, 0, 0), last_voxel)
    from_image_edge = (corners @ mapping.T)[:, :3] + 0.5
    ends_after_start = (from_image_edge.max(axis=0) > 0).all()
    starts_before_end = (from_image_edge.min(axis=0) < volume_shape(image)).all()
    return bool(ends_after_start and starts_before_end)


def _reoriented(labels: Scan, image: Scan, mapping: NDArray) -> AlignedLabels | None:
    """Swap and flip the labels' axes to match the image's. None if the two are oblique."""
    shape = np.array(volume_shape(labels))
    reach = abs(mapping[:3, :3])
    # For each axis of the image: the labels' axis that runs most along it, and that one's step in voxels.
    order = reach.argmax(axis=1)
    steps = mapping[range(3), order]
    drift = reach @ shape - abs(steps) * shape[order]  # What the other two axes add, over their lengths.
    is_oblique = len(set(order)) < 3 or drift.max() > _ALIGNED
    spatial_ndim = len(labels.spacing)
    is_slice_on_edge = spatial_ndim == 2 and order[0] != 0
    if is_oblique or is_slice_on_edge:
        return None

    turn = np.zeros((4, 4))  # From the turned voxels to the stored ones.
    turn[order, range(3)] = np.sign(steps)
    turn[order, 3] = np.where(steps < 0, shape[order] - 1, 0)
    turn[3, 3] = 1
    if not np.array_equal(turn, np.eye(4)):
        labels = _turned(labels, turn, order, is_flipped=steps < 0)

    image_spacing = np.array(image.spacing[-3:])
    if len(image_spacing) == 2:
        image_spacing = np.array([1.0, *image_spacing])
    first_voxel = (mapping @ turn)[:3, 3]
    scale = _snap(abs(steps)) * image_spacing
    translate = _snap(first_voxel) * image_spacing
    leading = len(labels.axis_labels) - spatial_ndim
    return AlignedLabels(
        labels,
        scale=(1.0,) * leading + tuple(scale[-spatial_ndim:].tolist()),
        translate=(0.0,) * leading + tuple(translate[-spatial_ndim:].tolist()),
        on=image,
    )


def _turned(labels: Scan, turn: NDArray, order: NDArray, is_flipped: NDArray) -> Scan:
    """Return the labels with their axes z, y and x taken in this order, and then flipped."""
    if len(labels.spacing) == 2:  # A single slice has no z.
        order = order[1:] - 1
        is_flipped = is_flipped[1:]
    leading = len(labels.axis_labels) - len(labels.spacing)
    axes = (*range(leading), *(leading + order).tolist())
    flipped_axes = tuple((leading + np.flatnonzero(is_flipped)).tolist())
    assert labels.affine is not None
    turned = replace(
        labels,
        data=AxisOrder(axes, flipped_axes).shown(labels.data),
        spacing=tuple(labels.spacing[axis] for axis in order),
        affine=labels.affine @ turn,
    )
    # Its header no longer fits, so saving makes a new one, for the same place.
    details = replace(turned.details, header=None, shape=(), parameters={}, stated_kind="labels")
    return replace(turned, details=details)


def _snap(voxels: NDArray) -> NDArray:
    """Round near-integers. Headers hold float32, and a slightly wrong scale adds steps to the sliders."""
    rounded = np.rint(voxels)
    return np.where(abs(voxels - rounded) < _ROUNDING, rounded, voxels)


def painted_on(
    data: Image, scale: Sequence[float], translate: Sequence[float], images: Sequence[Scan]
) -> Scan | None:
    """Return a template for saving painted labels: the grid of the first image that they cover exactly."""
    if np.any(translate):
        return None
    for image in images:
        shape = image.data.shape[: len(image.axis_labels)]
        spatial_ndim = len(image.spacing)
        has_same_shape = data.ndim >= spatial_ndim and data.shape == shape[-data.ndim :]
        if has_same_shape and np.allclose(scale[-spatial_ndim:], image.spacing):
            axis_labels = image.axis_labels[-data.ndim :]
            scan = Scan(data, image.spacing, name="", axis_labels=axis_labels, affine=image.affine)
            details = FileDetails(spacing_known=image.details.spacing_known, stated_kind="labels")
            return replace(scan, details=details)
    return None
