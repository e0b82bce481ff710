"""Fit steps to a scan: whether they suit its kind, and along which of its axes they work.

A step's axes say how it works on any scan. None leaves that to the filter, the last two stand for the plane
of the slices, and the last three for the volume. Any other numbers mean those very axes.
"""

import math
from collections.abc import Iterable

from ..core.engine.declare import Declaration
from ..core.engine.image_kinds import MR_MAGNITUDES, Kind
from ..core.filter_catalog import FILTERS, FOR_SERIES
from ..scan.axes import (
    axis_lengths,
    has_known_depth,
    plane_of,
    repeat_axes,
    series_axis_of,
    slice_pitch,
    space_of,
    volume_of,
)
from ..scan.kinds import KIND_NAMES
from ..scan.model import Scan
from .steps import Step

SLICES = (-2, -1)
VOLUME = (-3, -2, -1)

_ONLY_IF_CHOSEN = ("map", "screenshot", "labels")
_MOST_VOXELS = 512 * 512 * 2048  # A budget. 3-D needs the whole volume in memory, several times over.


def why_unsuited(declaration: Declaration, kind: Kind, is_chosen: bool = True) -> str:
    """Why a filter is not for this kind, or nothing if it is. A scan is not chosen by its folder."""
    it_is = f"it is {KIND_NAMES[kind]}"
    if kind in declaration.suits:
        if kind in _ONLY_IF_CHOSEN and not is_chosen:
            return f"{it_is}, which is filtered only if you name its file"
        return ""
    if kind == "labels":
        return f"{it_is}, whose labels a filter would mix"
    if kind == "phase":
        titles = [each.title for each in FILTERS.values() if kind in each.suits]
        return f"{it_is}, whose wraps only {' and '.join(titles)} can keep"
    assert declaration.suits == MR_MAGNITUDES
    return f"{it_is}, and only the images of an MR scanner have this artifact"


def fit(step: Step, scan: Scan) -> Step:
    """The step with all that it leaves to the scan filled in. Fitting it again changes nothing."""
    if step.is_automatic("scope"):
        step = step.with_options(scope="stack")
    if step.declaration.along_series:
        step = _along_series(step, scan)
    if "axes" not in step.declaration.parameters:
        return step
    step = step.with_options(axes=_axes_for(step, scan))
    _require_depth(step, scan)
    if step.declaration.fits_field:
        step = _with_one_field(step, scan)
    return step


def as_given(step: Step, scan: Scan) -> Step:
    """The step of a call, whose numbers mean those very axes. They are respelt if `fit` would move them."""
    ndim = len(scan.axis_labels)
    axes = step.options.get("axes")
    if axes in (SLICES, VOLUME) and _axes_for(step, scan) != axes:
        if len(axes) > ndim:
            raise ValueError(f"axes must be two different axes of a {ndim}-D image, got {axes!r}")
        step = step.with_options(axes=tuple(axis + ndim for axis in axes))
    if step.options.get("series_axis") == 0 and series_axis_of(scan) != -ndim:
        step = step.with_options(series_axis=-ndim)
    return step


def portable(steps: Iterable[Step], scan: Scan) -> tuple[Step, ...]:
    """Steps that were fitted to this scan, for a recipe. Its plane of slices becomes that of any scan."""
    plane = plane_of(scan)
    result = []
    for step in steps:
        if step.options.get("axes") == plane:
            step = step.with_options(axes=SLICES)
        result.append(step)
    return tuple(result)


def default_axes(declaration: Declaration, scan: Scan) -> tuple[int, ...]:
    """A bias field spans the volume however thick its slices are. No other filter crosses thick slices."""
    if declaration.fits_field or _has_thin_slices(declaration, scan):
        return volume_of(scan)
    pitch = slice_pitch(scan)
    is_thick = pitch is not None and pitch > declaration.thin_slices
    if declaration.along_series and not is_thick:
        return volume_of(scan)
    return plane_of(scan)


def _has_thin_slices(declaration: Declaration, scan: Scan) -> bool:
    """Whether this filter gains from the scan's neighbouring slices, and the volume is not too large."""
    pitch = slice_pitch(scan)
    voxels = math.prod(axis_lengths(scan)[axis] for axis in space_of(scan))
    return pitch is not None and pitch <= declaration.thin_slices and voxels <= _MOST_VOXELS


def as_filter(step: Step, other: Declaration) -> Step:
    """A step of another filter, with those of the options that it takes."""
    options = {name: value for name, value in step.options.items() if name in other.parameters}
    return Step.of_call(other, options, step.used_region)


def _axes_for(step: Step, scan: Scan) -> tuple[int, ...]:
    axes = step.options["axes"]
    if axes is None:
        return default_axes(step.declaration, scan)
    if axes == SLICES:
        return plane_of(scan)
    if axes == VOLUME:
        return volume_of(scan)
    return axes


def _along_series(step: Step, scan: Scan) -> Step:
    """A series axis of 0 stands for the scan's own too. A scan without one is filtered as a single image."""
    if step.options["series_axis"] not in (None, 0):
        return step
    axis = series_axis_of(scan)
    if axis is not None:
        return step.with_options(series_axis=axis + len(scan.axis_labels))
    for name, for_series in FOR_SERIES.items():
        if for_series is step.declaration:
            return as_filter(step, FILTERS[name])
    raise ValueError("this scan has no axis along which its volumes repeat; give series_axis")


def _require_depth(step: Step, scan: Scan) -> None:
    """A filter that weighs its neighbours by distance would take voxels of unknown depth for cubes."""
    weighs_by_distance = "spacing" in step.declaration.parameters and not step.declaration.spans_volume
    if not weighs_by_distance or step.axis_count != 3:
        return
    if not has_known_depth(scan) and "spacing" not in step.options:
        raise ValueError(
            "this stack states no distance between its slices, which 3-D needs. "
            "Filter it slice by slice, or give it a spacing or a layer's scale"
        )


def _with_one_field(step: Step, scan: Scan) -> Step:
    """Let a series of single slices, or one that is corrected slice by slice, share its bias field too."""
    ndim = len(scan.axis_labels)
    axes = step.options["axes"]
    shared = tuple(axis for axis in repeat_axes(scan) if axis not in axes and axis + ndim not in axes)
    if step.is_automatic("shared_axes") and len(axes) == 2 and shared:
        return step.with_options(shared_axes=shared)
    return step
