"""Rearrange a scan, with all that it knows of each volume, for a format that orders or counts axes otherwise.

Here a scan's `data` is what is to be written.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...scan.model import CONTRASTS, SPACE, Scan
from ...scan.patient_space import steps_of

_UNKNOWN_DEPTH_MM = 1.0


def leading_axes(scan: Scan) -> int:
    """The number of axes before space."""
    return len(scan.axis_labels) - max(len(scan.spacing), 3 if scan.axis_labels[-3:] == SPACE else 0)


def rearranged(scan: Scan, change: Callable[[Any], Any], labels: tuple[str, ...]) -> Scan:
    """The scan after a change to the axes before space, which then have these labels."""
    details, count = scan.details, leading_axes(scan)
    order = change(np.arange(int(np.prod(scan.data.shape[:count]))).reshape(scan.data.shape[:count])).ravel()
    bvals, bvecs = (None if values is None else values[order] for values in (scan.bvals, scan.bvecs))
    parameters = {
        key: change(each) if isinstance(each, np.ndarray) else each
        for key, each in details.parameters.items()
    }
    changed = replace(
        scan,
        data=change(scan.data),
        axis_labels=labels + scan.axis_labels[count:],
        bvals=bvals,
        bvecs=bvecs,
        coordinates={name: change(values) for name, values in scan.coordinates.items()},
    )
    return replace(changed, details=replace(details, shape=(), parameters=parameters))


def with_depth(scan: Scan) -> Scan:
    """The scan with a spacing along z, which all but pictures need, and a caveat if that is made up."""
    if scan.axis_labels[-3:] != SPACE or len(scan.spacing) == len(SPACE):
        return scan
    details = scan.details
    caveat = f"the distance between its slices is unknown, and is written as {_UNKNOWN_DEPTH_MM:g} mm"
    deep = replace(scan, spacing=(_UNKNOWN_DEPTH_MM, *scan.spacing))
    return replace(deep, details=replace(details, caveats=(*details.caveats, caveat)))


def as_volumes(scan: Scan) -> Scan:
    """The scan with a z axis, and without ITK's time axis of length 1. A plane with no affine stays 2-D."""
    count = leading_axes(scan)
    if count == 2 and scan.data.shape[1] == 1:
        scan, count = rearranged(scan, lambda array: array[:, 0], scan.axis_labels[:1]), 1
    if len(scan.spacing) == 3 or (scan.affine is None and not count):
        return scan
    thickness = _UNKNOWN_DEPTH_MM if scan.affine is None else steps_of(scan.affine)[0]
    data = scan.data[(slice(None),) * count + (None,)]
    return replace(
        scan, data=data, spacing=(thickness, *scan.spacing), axis_labels=scan.axis_labels[:count] + SPACE
    )


def with_time_fourth(scan: Scan) -> Scan:
    """Move time or diffusion next to z, where other software expects it, and echoes before it."""
    count, labels = leading_axes(scan), scan.axis_labels
    if count < 2 or labels[0] in CONTRASTS:
        return scan
    return rearranged(scan, lambda array: np.moveaxis(array, 0, count - 1), (*labels[1:count], labels[0]))


def is_vector_field(scan: Scan) -> bool:
    """Whether the only axis before space holds a vector's components."""
    return scan.details.is_vector and leading_axes(scan) == 1
