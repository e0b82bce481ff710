"""Apply a recipe to a scan, using its header to find the series axis and the phase volumes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.engine.arrays import Image
from ..core.engine.monitor import share
from ..core.filter_catalog import FILTERS, FOR_SERIES
from ..formats.scan.model import SPACE, Scan
from ..formats.scan.phase_images import components_of
from ..formats.storage.errors import warn
from .recipe import Recipe, recipe_from, steps_of
from .step_runner import Phase, apply_steps, warn_of_wraps
from .steps import Step

_NOT_SERIES_AXES = (*SPACE, "component", "channel", "c")
_FEWEST_SLICES = 4


def series_axis_of(labels: Sequence[str]) -> int | None:
    """Find the first axis of repeats, such as time or echo: one that is not space, component or channel."""
    return next((axis for axis, name in enumerate(labels[:-2]) if name.lower() not in _NOT_SERIES_AXES), None)


def slice_pitch(shape: Sequence[int], spacing: Sequence[float]) -> float | None:
    """A volume's coarsest spacing over its finest. None if it has too few slices to filter in 3-D."""
    if len(shape) < 3 or shape[-3] < _FEWEST_SLICES:
        return None
    return max(spacing[-3:]) / min(spacing[-3:])


def in_3d_if_thin(recipe: Recipe, scan: Scan) -> Recipe:
    """Switch each step to 3-D if the scan's slices are thin enough for it, as its widget does."""
    shape = scan.data.shape[: len(scan.axis_labels)]
    pitch = slice_pitch(shape, scan.spacing) if scan.axis_labels[-3:] == SPACE else None
    return recipe_from(
        step.with_options(axes=(-3, -2, -1)) if pitch and pitch <= step.declaration.thin_slices else step
        for step in steps_of(recipe)
    )


def apply_to_scan(recipe: Recipe, data: Image, scan: Scan, magnitude: Image | None) -> Image:
    """Apply the recipe to `data`, the pixels of `scan`. `magnitude` is used if the whole scan is phase."""
    recipe, components = _with_series_axis(recipe, scan), components_of(scan)
    steps, are_phase = steps_of(recipe), components == "phase"
    if are_phase.any():
        warn_of_wraps(steps)
    if not (are_phase.any() and any(step.declaration.takes_complex for step in steps)):
        return apply_steps(steps, data, scan.spacing, rgb=scan.rgb)
    if are_phase.all():
        return apply_steps(steps, data, scan.spacing, phase=Phase(magnitude))
    return _apply_to_mixed(steps, data, scan, components)


def _apply_to_mixed(steps: Sequence[Step], data: Image, scan: Scan, components: NDArray) -> Image:
    """Filter a scan of phase and other volumes, pairing each phase with the magnitude of the same echo."""
    are_phase = components == "phase"
    axis = next(axis for axis in range(are_phase.ndim) if (are_phase != are_phase.take([0], axis)).any())
    line = tuple(slice(None) if other == axis else 0 for other in range(are_phase.ndim))
    phases, others = np.flatnonzero(are_phase[line]), np.flatnonzero(~are_phase[line])
    echoes = np.broadcast_to(scan.coordinates.get("echo_time", 0), components.shape)[line]
    partners = [np.flatnonzero((components[line] == "magnitude") & (echoes == echoes[at])) for at in phases]
    magnitude = np.take(data, [found[0] for found in partners], axis) if all(map(len, partners)) else None
    with share(0.3):
        plain = apply_steps(steps, np.take(data, others, axis), scan.spacing)
    angles = apply_steps(steps, np.take(data, phases, axis), scan.spacing, phase=Phase(magnitude))
    return np.take(np.concatenate([plain, angles], axis), np.argsort(np.r_[others, phases]), axis)


def _with_series_axis(recipe: Recipe, scan: Scan) -> Recipe:
    """Replace a series axis of 0, the default, by this scan's own, so that a recipe suits any layout."""
    steps, axis = steps_of(recipe), series_axis_of(scan.axis_labels)
    if not any(step.options.get("series_axis") == 0 for step in steps) or axis == 0:
        return recipe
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

    return recipe_from(map(fitted, steps))
