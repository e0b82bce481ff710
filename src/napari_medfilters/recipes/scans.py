"""Steps on a scan, whose header says which axis repeats and which volumes are phase."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.catalog import FILTERS
from ..core.engine.arrays import is_lazy
from ..core.engine.monitor import share
from ..core.filters.denoising.phase import denoise_phase
from ..formats.errors import warn
from ..formats.phase import components_of
from ..formats.scan import SPACE, Scan
from ..formats.slabs import compute
from .recipe import Recipe, keeps_units, naming_step, recipe_from, steps_of
from .steps import Step

ACROSS_WRAPS = "This is a phase image, and {} smooths across its wraps. Auto denoise keeps them sharp."

_NO_REPEATS = (*SPACE, "component", "channel", "c")


def series_axis_of(labels: Sequence[str]) -> int | None:
    """The first before the rows and columns that is neither depth nor a kind of image."""
    return next((axis for axis, label in enumerate(labels[:-2]) if label.lower() not in _NO_REPEATS), None)


def smooths_across_wraps(step: Step) -> bool:
    return step.name in FILTERS and step.declaration.keeps_units and not step.declaration.takes_complex


def apply_to_phase(
    step: Step, phase: Any, magnitude: Any, spacing: Sequence[float] | None, mask: NDArray | None = None
) -> Any:
    """Through its complex form, if the step takes one. `magnitude` may be None."""
    if not step.declaration.takes_complex:
        return step.apply(phase, spacing, mask=mask)
    if magnitude is None and step.options.get("sigma"):
        raise ValueError(
            "for a phase image, sigma is that of its magnitude, which is not there; leave it automatic"
        )
    with share(0.05):
        phase, magnitude = (compute([array])[0] if is_lazy(array) else array for array in (phase, magnitude))
    return denoise_phase(lambda signal: step.apply(signal, spacing, mask=mask), phase, magnitude)


def apply_to_scan(recipe: Recipe, data: Any, scan: Scan, magnitude: Any) -> Any:
    """`magnitude` is for a scan that is all phase, and may be None."""
    recipe, components = _along_its_series(recipe, scan), components_of(scan)
    steps, are_phase = steps_of(recipe), components == "phase"
    for step in filter(smooths_across_wraps, steps) if are_phase.any() else ():
        warn(ACROSS_WRAPS.format(step.declaration.title))
    if not (are_phase.any() and any(step.declaration.takes_complex for step in steps)):
        return recipe.apply(data, spacing=scan.spacing, rgb=scan.rgb)
    if are_phase.all():
        return _all_to_phase(steps, data, magnitude, scan.spacing)
    axis = next(axis for axis in range(are_phase.ndim) if (are_phase != are_phase.take([0], axis)).any())
    line = tuple(slice(None) if other == axis else 0 for other in range(are_phase.ndim))
    phases, others = np.flatnonzero(are_phase[line]), np.flatnonzero(~are_phase[line])
    echoes = np.broadcast_to(scan.coordinates.get("echo_time", 0), components.shape)[line]
    partners = [np.flatnonzero((components[line] == "magnitude") & (echoes == echoes[at])) for at in phases]
    magnitude = np.take(data, [found[0] for found in partners], axis) if all(map(len, partners)) else None
    with share(0.3):
        plain = recipe.apply(np.take(data, others, axis), spacing=scan.spacing)
    turned = _all_to_phase(steps, np.take(data, phases, axis), magnitude, scan.spacing)
    return np.take(np.concatenate([plain, turned], axis), np.argsort(np.r_[others, phases]), axis)


def _all_to_phase(steps: Sequence[Step], data: Any, magnitude: Any, spacing: Sequence[float]) -> Any:
    for done, step in enumerate(steps):
        with share(1 / (len(steps) - done)), naming_step(done + 1, step):
            is_still_phase = keeps_units(steps[:done])
            data = (
                apply_to_phase(step, data, magnitude, spacing)
                if is_still_phase
                else step.apply(data, spacing)
            )
    return data


def _along_its_series(recipe: Recipe, scan: Scan) -> Recipe:
    """One recipe serves scans of many layouts, so the default series axis stands for each scan's own."""
    steps, axis = steps_of(recipe), series_axis_of(scan.axis_labels)
    if not any(step.options.get("series_axis") == 0 for step in steps) or axis == 0:
        return recipe
    if axis is None:
        warn(f"{scan.name} is no series, so it was filtered as Auto denoise does")

    def fitted(step: Step) -> Step:
        if step.options.get("series_axis") != 0:
            return step
        if axis is not None:
            return replace(step, options={**step.options, "series_axis": axis})
        options = {name: step.options[name] for name in ("strength", "sigma")}
        return Step.checked("denoise", options | {"axes": step.options["axes"][-len(scan.spacing) :]})

    return recipe_from([fitted(step) for step in steps])
