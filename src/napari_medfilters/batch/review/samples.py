"""Take the same few slices from a scan and from its result, without reading either whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import Image, grey, is_lazy
from ...core.engine.sampling import middles
from ...formats.arrays.slab_writing import compute
from ...scan.axes import slice_axis_of
from ...scan.model import Scan, steps_in_patient
from ...scan.phase_images import components_of

_SLICES_FOR_SEVERAL = 48  # A budget.
_MOST_SAMPLES = 3


@dataclass(frozen=True)
class SlicePairs:
    """Grey float32 slices of the first volume, before and after."""

    before: NDArray
    after: NDArray
    spacing: list[float]  # Down and across.
    directions: list[NDArray]  # In the patient, down and across. Empty if unknown.
    scan_size: int  # In pixels.
    same_units: bool
    is_phase: bool


def slice_pairs(scan: Scan, result: Scan, same_units: bool) -> SlicePairs | None:
    """`result` may have been read back from another format. None if that has given it another shape."""
    before, after = _first_volume(scan), _first_volume(result)
    if before.shape != after.shape:
        return None
    steps, own = steps_in_patient(scan), steps_in_patient(result)
    if len(steps) == len(own) == 3 and steps[0] @ own[0] < 0:  # DICOM's slices ascend along their normal.
        after = after[::-1]
    across = (slice_axis_of(scan) or -3) + 3
    before, after = np.moveaxis(before, across, 0), np.moveaxis(after, across, 0)
    # A gzipped file is read up to its last sample.
    count = _MOST_SAMPLES if len(before) >= _SLICES_FOR_SEVERAL and not is_lazy(after) else 1
    places = middles(len(before), count).tolist()
    is_phase = scan.kind == "phase" or components_of(scan).flat[0] == "phase"
    return SlicePairs(
        _grey(before, places, scan.rgb),
        _grey(after, places, scan.rgb),
        _in_plane(scan.spacing, across),
        _in_plane(steps, across),
        scan.data.size,
        same_units,
        is_phase,
    )


def _in_plane(values: Sequence[Any], across: int) -> list[Any]:
    """Of a value for each spatial axis, those of a slice's two."""
    return [value for axis, value in enumerate(values) if axis != across or len(values) < 3]


def _first_volume(scan: Scan) -> Image:
    """Its axes are slice, row, column, and any colour."""
    labels = scan.axis_labels[:-2]
    volume = scan.data[tuple(slice(None) if label == "z" else 0 for label in labels)]
    return volume if "z" in labels else volume[None]


def _grey(volume: Image, places: list[int], rgb: bool) -> NDArray:
    planes = [volume[at] for at in places]
    stack = np.array(compute(planes) if is_lazy(volume) else planes, np.float32)
    return grey(stack, rgb)
