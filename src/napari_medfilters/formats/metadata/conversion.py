"""Between a scan's axes and those of a format that orders, counts or directs them otherwise.

What a scan knows of each volume is rearranged with it. Here a scan's `data` is what is to be written.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core.engine.arrays import Image
from ...scan.model import CONTRASTS, SPACE, Scan
from ...scan.patient_space import FLIP_RAS, REVERSE_AXES, steps_of, usable

_UNKNOWN_DEPTH_MM = 1.0


def leading_axes(scan: Scan) -> int:
    """The number of axes before space."""
    spatial = len(scan.spacing)
    if scan.axis_labels[-3:] == SPACE:  # A TIFF stack may have no spacing along z.
        spatial = max(spatial, len(SPACE))
    return len(scan.axis_labels) - spatial


def rearranged(scan: Scan, change: Callable[[Any], Any], labels: tuple[str, ...]) -> Scan:
    """The scan after a change to the axes before space, which then have these labels."""
    count = leading_axes(scan)
    leading_shape = scan.data.shape[:count]
    volume_numbers = np.arange(math.prod(leading_shape)).reshape(leading_shape)
    order = change(volume_numbers).ravel()
    parameters = dict(scan.details.parameters)
    for key, value in scan.details.parameters.items():
        if isinstance(value, np.ndarray):
            parameters[key] = change(value)
    return replace(
        scan,
        data=change(scan.data),
        axis_labels=labels + scan.axis_labels[count:],
        bvals=None if scan.bvals is None else scan.bvals[order],
        bvecs=None if scan.bvecs is None else scan.bvecs[order],
        coordinates={name: change(values) for name, values in scan.coordinates.items()},
        details=replace(scan.details, shape=(), parameters=parameters),
    )


def with_depth(scan: Scan) -> Scan:
    """The scan with a spacing along z, which all but pictures need, and a caveat if that is made up."""
    if scan.axis_labels[-3:] != SPACE or len(scan.spacing) == len(SPACE):
        return scan
    caveat = f"the distance between its slices is unknown, and is written as {_UNKNOWN_DEPTH_MM:g} mm"
    details = replace(scan.details, caveats=(*scan.details.caveats, caveat))
    return replace(scan, spacing=(_UNKNOWN_DEPTH_MM, *scan.spacing), details=details)


def as_volumes(scan: Scan) -> Scan:
    """The scan with a z axis, and without ITK's time axis of length 1. A plane with no affine stays 2-D."""
    if leading_axes(scan) == 2 and scan.data.shape[1] == 1:
        scan = rearranged(scan, lambda array: array[:, 0], labels=(scan.axis_labels[0],))
    count = leading_axes(scan)
    if len(scan.spacing) == 3 or (scan.affine is None and count == 0):
        return scan
    thickness = _UNKNOWN_DEPTH_MM if scan.affine is None else steps_of(scan.affine)[0]
    whole_leading_axes = [slice(None)] * count
    return replace(
        scan,
        data=scan.data[(*whole_leading_axes, np.newaxis)],
        spacing=(thickness, *scan.spacing),
        axis_labels=scan.axis_labels[:count] + SPACE,
    )


def with_time_fourth(scan: Scan) -> Scan:
    """Move time or diffusion next to z, where other software expects it, and echoes before it."""
    count = leading_axes(scan)
    if count < 2 or scan.axis_labels[0] in CONTRASTS:
        return scan
    time, *others = scan.axis_labels[:count]
    return rearranged(scan, lambda array: np.moveaxis(array, 0, count - 1), labels=(*others, time))


def is_vector_field(scan: Scan) -> bool:
    """Whether the only axis before space holds a vector's components."""
    return scan.details.is_vector and leading_axes(scan) == 1


def with_components_last(scan: Scan) -> Image:
    """The scan's data as ITK wants it, with the components of a voxel together."""
    if is_vector_field(scan):
        return np.moveaxis(scan.data, 0, -1)
    return scan.data


def in_three_dimensions(vector: ArrayLike) -> NDArray:
    """A vector's x, y and z. A plane's gets z = 0, and a fourth component, for time, is dropped."""
    return np.append(vector, [0.0, 0.0, 0.0])[:3]


def affine_from_ras(matrix: NDArray) -> NDArray | None:
    """A scan's affine for nibabel's, which leads from (x, y, z, 1) to RAS. None unless it is `usable`."""
    to_patient = FLIP_RAS @ matrix
    return usable(to_patient[:, REVERSE_AXES])


def affine_to_ras(affine: NDArray) -> NDArray:
    return FLIP_RAS @ affine[:, REVERSE_AXES]
