"""Fit the axes of steps to a scan: to its series, and to its slices."""

from collections.abc import Sequence

from ..core.filter_catalog import FILTERS, FOR_SERIES
from ..formats.scan.model import SPACE, Scan, details_of
from ..formats.storage.errors import warn
from .steps import Step

_NOT_SERIES_AXES = (*SPACE, "component", "channel", "c")
_FEWEST_SLICES = 4
_THICK = 1.5  # Chosen: an axis this many times as coarse as both others runs across the slices.
_LAST_TWO = (-2, -1)
_VOLUME = (-3, -2, -1)


def series_axis_of(labels: Sequence[str]) -> int | None:
    """Find the first axis of repeats, such as time or echo: one that is not space, component or channel."""
    return next((axis for axis, name in enumerate(labels[:-2]) if name.lower() not in _NOT_SERIES_AXES), None)


def slice_axis(shape: Sequence[int], spacing: Sequence[float]) -> int:
    """The axis across a volume's slices, from the end: one of length 1, else a thick one, else the first."""
    lone = [axis for axis in _VOLUME if shape[axis] == 1]
    thick = [axis for axis in _VOLUME if spacing[axis] >= _THICK * sorted(spacing[-3:])[1]]
    return (*lone, *thick, -3)[0]


def slice_pitch(shape: Sequence[int], spacing: Sequence[float]) -> float | None:
    """A volume's coarsest spacing over its finest. None if it has too few slices to filter in 3-D."""
    if len(shape) < 3 or shape[slice_axis(shape, spacing)] < _FEWEST_SLICES:
        return None
    return max(spacing[-3:]) / min(spacing[-3:])


def _shape_of(scan: Scan) -> tuple[int, ...]:
    return details_of(scan).shape[: len(scan.axis_labels)]


def thin_steps_in_3d(steps: Sequence[Step], scan: Scan) -> list[Step]:
    """Switch each step to 3-D if the scan's slices are thin enough for it, as its widget does."""
    pitch = slice_pitch(_shape_of(scan), scan.spacing) if len(scan.spacing) == len(SPACE) else None
    return [
        step.with_options(axes=_VOLUME) if pitch and pitch <= step.declaration.thin_slices else step
        for step in steps
    ]


def in_plane_of_slices(steps: Sequence[Step], scan: Scan) -> list[Step]:
    """Let the default axes, the last two, mean the plane of the slices, however the file stores those."""
    shape = _shape_of(scan)
    if len(scan.spacing) < len(SPACE) or (across := slice_axis(shape, scan.spacing)) == -3:
        return list(steps)
    plane = tuple(axis for axis in _VOLUME if axis != across)
    unfitted = (_LAST_TWO, _VOLUME) if shape[across] == 1 else (_LAST_TWO,)
    return [step.with_options(axes=plane) if step.options.get("axes") in unfitted else step for step in steps]


def warn_of_unknown_depth(steps: Sequence[Step], scan: Scan) -> None:
    """A step that weighs its neighbours by distance takes a stack without a depth for one of cubes."""
    if scan.axis_labels[-3:] != SPACE or len(scan.spacing) == len(SPACE):
        return
    weighing = (step.options for step in steps if "spacing" in step.declaration.parameters)
    if any(options.get("axes") == _VOLUME and not options.get("spacing") for options in weighing):
        warn(
            f"{scan.name} states no distance between its slices, so 3-D takes its pixel size for that; "
            "filter it slice by slice, or give the spacing in a recipe"
        )


def with_one_field(step: Step, series_axis: int | None, ndim: int) -> Step:
    """Let a series of single slices, or one that is corrected slice by slice, share its bias field too."""
    if not step.declaration.fits_field or series_axis is None or step.options.get("shared_axes") is not None:
        return step
    space = tuple(axis for axis in step.options.get("axes", _VOLUME) if axis % ndim != series_axis)
    return step.with_options(axes=space, shared_axes=(series_axis - ndim,)) if len(space) == 2 else step


def with_series_axis(steps: Sequence[Step], scan: Scan) -> Sequence[Step]:
    """Replace a series axis of 0, the default, by this scan's own, so that a recipe suits any layout."""
    axis = series_axis_of(scan.axis_labels)
    steps = [with_one_field(step, axis, len(scan.axis_labels)) for step in steps]
    if not any(step.options.get("series_axis") == 0 for step in steps) or axis == 0:
        return steps
    if axis is None:
        warn(f"{scan.name} is no series, so it was filtered as Auto denoise does")

    def fitted(step: Step) -> Step:
        if step.options.get("series_axis") != 0:
            return step
        if axis is not None:
            return step.with_options(series_axis=axis)
        single = next(FILTERS[name] for name, series in FOR_SERIES.items() if series is step.declaration)
        options = {name: value for name, value in step.options.items() if name in single.options}
        return Step.checked(single.name, options | {"axes": step.options["axes"][-len(scan.spacing) :]})

    return list(map(fitted, steps))
