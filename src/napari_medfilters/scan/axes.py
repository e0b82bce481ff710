"""The roles of a scan's axes: space, the plane of its slices, and its series.

Axes are counted from the end, and without a colour axis.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..core.engine.layouts import slice_axis
from .model import SPACE, Scan

_FEWEST_SLICES = 4  # For 3-D to help.
_NO_REPEATS = (*SPACE, "component", "channel")
_CONTRASTS = ("diffusion", "echo")


def axis_lengths(scan: Scan) -> tuple[int, ...]:
    return scan.data.shape[: len(scan.axis_labels)]


def space_of(scan: Scan) -> tuple[int, ...]:
    """Its two or three axes of space."""
    labels = scan.axis_labels
    return tuple(axis for axis in range(-len(labels), 0) if labels[axis] in SPACE)


def has_known_depth(scan: Scan) -> bool:
    """Whether it has a spacing for each axis of space. A TIFF stack may state none between its slices."""
    first_axis = space_of(scan)[0]
    return len(scan.spacing) >= abs(first_axis)


def slice_axis_of(scan: Scan) -> int | None:
    """The axis across the slices as they were acquired. None for a scan of two dimensions."""
    space = space_of(scan)
    if len(space) < 3:
        return None
    lengths = [axis_lengths(scan)[axis] for axis in space]
    if scan.details.slice_axis is not None and 1 not in lengths:
        return scan.details.slice_axis
    steps = [1.0] * len(space)
    if has_known_depth(scan):
        steps = [scan.spacing[axis] for axis in space]
    across = slice_axis(lengths, steps)
    if across is None:
        return space[0]
    return space[across]


def plane_of(scan: Scan) -> tuple[int, ...]:
    """The two axes of its slices."""
    across = slice_axis_of(scan)
    return tuple(axis for axis in space_of(scan) if axis != across)


def volume_of(scan: Scan) -> tuple[int, ...]:
    """The axes that 3-D means: those of space, or of its plane if it has only one slice."""
    across = slice_axis_of(scan)
    if across is None or axis_lengths(scan)[across] == 1:
        return plane_of(scan)
    return space_of(scan)


def slice_pitch(scan: Scan) -> float | None:
    """Its widest step over its finest. None if that is unknown, or it has too few slices for 3-D."""
    across = slice_axis_of(scan)
    if across is None or axis_lengths(scan)[across] < _FEWEST_SLICES or not has_known_depth(scan):
        return None
    steps = [scan.spacing[axis] for axis in space_of(scan)]
    return max(*steps, scan.details.widest_gap) / min(steps)


def repeat_axes(scan: Scan) -> list[int]:
    """The axes along which the same anatomy repeats, such as time and echo."""
    labels = scan.axis_labels
    lengths = axis_lengths(scan)
    return [axis for axis in range(-len(labels), 0) if labels[axis] not in _NO_REPEATS and lengths[axis] > 1]


def series_axis_of(scan: Scan) -> int | None:
    return next(iter(repeat_axes(scan)), None)


def is_diffusion_or_multi_echo(scan: Scan) -> bool:
    """Whether its series is one of contrasts. That of a multi-echo fMRI scan is time."""
    axis = series_axis_of(scan)
    if axis is None:
        return False
    is_weighted = scan.bvals is not None and bool(scan.bvals.any())
    return is_weighted or scan.axis_labels[axis] in _CONTRASTS or scan.name.lower().endswith("_dwi")


def cropped(scan: Scan, box: tuple[slice, ...]) -> Scan:
    """A part of the scan, to run fitted steps on. Its geometry is not updated, so it must not be written."""
    details = scan.details
    if details.volume_kinds is not None:
        details = replace(details, volume_kinds=_cut(details.volume_kinds, box))
    coordinates = {}
    for name, values in scan.coordinates.items():
        if name != "dimension_index":
            coordinates[name] = _cut(values, box)
    return replace(scan, data=scan.data[box], coordinates=coordinates, details=details)


def _cut(values: NDArray, box: tuple[slice, ...]) -> NDArray:
    """The box of an array that lacks the last axes, or has length 1 along them."""
    parts = [part if length > 1 else slice(None) for part, length in zip(box, values.shape, strict=False)]
    return np.asarray(values[tuple(parts)])
