"""Masks and segmentations from files: telling them from images, and laying them on theirs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..formats.catalog import format_of
from ..formats.errors import warn
from ..formats.pixels import Arrangement
from ..formats.scan import Scan

Placed = tuple[Scan, tuple[float, ...], tuple[float, ...]]  # With a layer's scale and translation.

_TELLING_NAME = re.compile(r"mask|label|seg|(?<![a-z])rois?(?![a-z])|parc", re.IGNORECASE)
_PATCHY = 0.6  # The share of labelled voxels that equal their neighbour. FreeSurfer's brainmask is a scan.
_ROUNDING = 1e-3  # Voxels.
_ALIGNED = 0.25  # Voxels by which turning may misplace the far end of an axis.


def is_label_map(scan: Scan) -> bool:
    """If its file says so, if it holds only 0 and 1, or if both its name and its values look so."""
    kind, data = format_of(scan.files[0]), scan.data
    if kind is None or kind.is_picture or scan.rgb:
        return False
    if not isinstance(data, np.ndarray):
        return scan._is_labels and data.dtype.kind in "iu"
    is_named = bool(_TELLING_NAME.search(scan.name))
    if not (scan._is_labels or (data.min() == 0 and (is_named or data.max() == 1))):
        return False
    if data.dtype.kind == "f" and not (data.max() < 2**31 and (data == np.rint(data)).all()):
        return False
    if scan._is_labels or data.max() <= 1:
        return True
    labelled = data[..., 1:] != 0
    repeated = labelled & (data[..., 1:] == data[..., :-1])
    return bool(np.count_nonzero(repeated) > _PATCHY * np.count_nonzero(labelled))


def voxel_mapping(labels: Scan, image: Scan) -> NDArray | None:
    """From the one's (z, y, x, 1) to the other's, through the patient. None if either's place is unknown."""
    if labels.affine is None or image.affine is None:
        return None
    return np.linalg.solve(image.affine, labels.affine)


def volume_shape(scan: Scan) -> tuple[int, ...]:
    return (1, *scan.data.shape[: len(scan.axis_labels)][-len(scan.spacing) :])[-3:]


def lay_on(labels: Scan, images: Sequence[Scan]) -> Placed:
    """Layers show voxels as stored, so labels that are stored otherwise than their image are turned."""
    others = (1.0,) * (len(labels.axis_labels) - len(labels.spacing))
    as_stored = labels, others + labels.spacing, (0.0,) * len(labels.axis_labels)
    for image in images:
        mapping = voxel_mapping(labels, image)
        if mapping is None:
            if volume_shape(labels) == volume_shape(image) and len(labels.spacing) == len(image.spacing):
                return labels, others + image.spacing, as_stored[2]
        elif _overlaps(mapping, labels, image):
            return _turned(labels, image, mapping) or _with_warning(as_stored, image)
    return as_stored


def _overlaps(mapping: NDArray, labels: Scan, image: Scan) -> bool:
    corners = np.array([(*corner, 1) for corner in product(*((-0.5, n - 0.5) for n in volume_shape(labels)))])
    inside = (corners @ mapping.T)[:, :3] + 0.5
    return bool((inside.max(axis=0) > 0).all() and (inside.min(axis=0) < volume_shape(image)).all())


def _with_warning(placed: Placed, image: Scan) -> Placed:
    warn(
        f"{placed[0].name} is oblique to {image.name}, and is shown as it is stored. "
        "As a region, it acts at its true place."
    )
    return placed


def _turned(labels: Scan, image: Scan, mapping: NDArray) -> Placed | None:
    """None unless swapping and flipping axes will do."""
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
            data=Arrangement((*range(extra), *axes), flipped).shown(labels.data),
            spacing=tuple(labels.spacing[axis - extra] for axis in axes),
            affine=labels.affine @ turn,
            _origin=None,  # Its header no longer fits, so saving makes a new one, for the same place.
            _shape=(),
            _is_labels=True,
        )
    spacing = np.array((1.0, *image.spacing)[-3:])
    scale, translate = (_tidy(voxels) * spacing for voxels in (abs(steps), (mapping @ turn)[:3, 3]))
    return labels, (*[1.0] * extra, *scale[-count:].tolist()), (*[0.0] * extra, *translate[-count:].tolist())


def _tidy(voxels: NDArray) -> NDArray:
    """Headers round to float32. A scale that is a little off would add steps to napari's sliders."""
    return np.where(abs(voxels - np.rint(voxels)) < _ROUNDING, np.rint(voxels), voxels)
