"""Fit a batch's recipe to one scan: 2-D or 3-D, and as a series or not."""

from collections.abc import Sequence

from ...core.filter_catalog import FOR_SERIES
from ...formats.scan.model import SPACE, Scan
from ...formats.storage.errors import warn
from ..recipe import Recipe, steps_of
from ..scan_axes import series_axis_of, thin_steps_in_3d, with_series_axis
from ..steps import Step
from .batch_options import BatchOptions

_SERIES_HINT = "it is a series, for which there is Denoise series (medfilters denoise --series)"


def fitted_steps(recipe: Recipe, scan: Scan, options: BatchOptions) -> Sequence[Step]:
    steps, depth, axis = list(steps_of(recipe)), options.depth, series_axis_of(scan.axis_labels)
    if axis is not None and scan.data.shape[axis] > 1 and any(step.name in FOR_SERIES for step in steps):
        if options.series:
            steps = [_for_series(step) if step.name in FOR_SERIES else step for step in steps]
            depth = "z only" if depth == "if thin" else depth  # It takes whole volumes by default.
        else:
            warn(_SERIES_HINT)
    if depth == "z only":
        axes = (-3, -2, -1) if scan.axis_labels[-3:] == SPACE else (-2, -1)
        steps = [step.with_options(axes=axes) for step in steps]
    return with_series_axis(thin_steps_in_3d(steps, scan) if depth == "if thin" else steps, scan)


def _for_series(step: Step) -> Step:
    series = FOR_SERIES[step.name]
    shared = {name: value for name, value in step.options.items() if name in series.parameters}
    return Step.checked(series.name, shared)
