"""Measure what a recipe did to a scan, on a few slices, so that it costs little beside the filtering."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...core.measure.residual_edges import edge_ratio
from ...core.measure.uniform_regions import deviation_in, uniform_regions
from ...core.noise.estimate import estimate_noise
from ...pipeline.steps import Step
from ...scan.model import Scan
from ..ledger.receipts import QualityFigures
from .samples import SlicePairs

# Tuned: measuring a pixel takes a fifth of the time of denoising it, so a single CT slice can afford an
# eighth of its pixels. Larger scans get more, by the root of their size.
_PIXELS_PER_ROOT, _FEWEST_PIXELS = 64, 160 * 160
_PLANE = (-2, -1)


def measured(pairs: SlicePairs, steps: Sequence[Step], figures: QualityFigures) -> QualityFigures:
    """Fill in the figures. Noise is estimated only for a filter that relies on that, and has not reported."""
    if figures.unsure is None and any(
        each.declaration.denoises and not each.declaration.local for each in steps
    ):
        with suppress(ValueError):  # No pixel is finite.
            figures = replace(figures, unsure=bool(estimate_noise(pairs.before, axes=_PLANE).unsure))
    middle = _middle(pairs.before.shape, max(_FEWEST_PIXELS, _PIXELS_PER_ROOT * math.sqrt(pairs.scan_size)))
    before, after = pairs.before[middle], pairs.after[middle]
    # Pepper of the padding's value leaves no square of tissue whole, until it is filtered.
    regions = uniform_regions(before, _PLANE) or uniform_regions(after, _PLANE)
    figures = replace(figures, noise_before=deviation_in(before, _PLANE, regions))
    if not pairs.same_units:
        return figures
    figures = replace(figures, noise_after=deviation_in(after, _PLANE, regions))
    if pairs.is_phase:  # A pixel that crosses a wrap changes by a whole turn.
        return figures
    denoises = all(step.declaration.denoises for step in steps)
    edges = edge_ratio(before, after, np.ones(before.shape, bool)) if denoises else 0.0
    return replace(figures, mean_shift=_mean(pairs.after - pairs.before), residual_edges=edges or None)


def recorded_unsure(result: Scan, scan: Scan) -> bool | None:
    """What the first step that estimated the noise said of most slices. None if there was no such step."""
    steps = result.details.record[len(scan.details.record) :]
    return next((bool(step.found["unsure"]) for step in steps if "unsure" in step.found), None)


def _middle(shape: Sequence[int], pixels: float) -> tuple[slice, ...]:
    """The middle of each slice, with about this many pixels in all."""
    margin = max(0.0, 1 - math.sqrt(pixels / math.prod(shape))) / 2
    return slice(None), *(slice(int(margin * side), side - int(margin * side)) for side in shape[-2:])


def _mean(values: NDArray) -> float | None:
    finite = values[np.isfinite(values)]
    return float(finite.mean(dtype=float)) if finite.size else None
