"""Measure and picture what a recipe did to a scan.

Both use the same few slices of the scan and of its result, so that they cost little beside the filtering.
"""

import io
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from ...core.engine.arrays import Image, grey, is_lazy
from ...core.engine.sampling import middles
from ...core.measure.residual_edges import edge_ratio
from ...core.measure.uniform_regions import deviation_in, uniform_regions
from ...core.noise.estimate import estimate_noise
from ...formats.arrays.slab_writing import compute
from ...pipeline.steps import Step
from ...scan.axes import slice_axis_of
from ...scan.model import Scan, steps_in_patient
from ...scan.phase_images import components_of
from ...scan.pictures import WHITE, grey_levels, thumbnail
from ..ledger.receipts import QualityFigures

_SLICES_FOR_SEVERAL = 48  # A budget.
_MOST_SAMPLES = 3
_PLANE = (-2, -1)
# Tuned: measuring a pixel takes a fifth of the time of denoising it, so a single CT slice can afford an
# eighth of its pixels. Larger scans get more, by the root of their size.
_PIXELS_PER_ROOT = 64
_FEWEST_PIXELS = 160 * 160

PANEL_SIDE = 192  # Pixels. With the quality, it makes about 15 kB a scan.
_JPEG_QUALITY = 70
_WINDOW_PERCENTILES = (1, 99.5)
_RESIDUAL_PERCENTILE = 99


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
    """Take the same slices from both, without reading either whole.

    `result` may have been read back from another format. None if that has given it another shape.
    """
    before = _first_volume(scan)
    after = _first_volume(result)
    if before.shape != after.shape:
        return None
    if _has_reversed_slices(result, scan):
        after = after[::-1]

    slice_axis = slice_axis_of(scan)  # Counted from the end.
    across = 0 if slice_axis is None else slice_axis + 3
    before = np.moveaxis(before, across, 0)
    after = np.moveaxis(after, across, 0)

    count = 1
    # A gzipped file is read up to its last sample.
    if len(before) >= _SLICES_FOR_SEVERAL and not is_lazy(after):
        count = _MOST_SAMPLES
    places = middles(len(before), count).tolist()
    return SlicePairs(
        before=_grey_slices(before, places, scan.rgb),
        after=_grey_slices(after, places, scan.rgb),
        spacing=_in_plane(scan.spacing, across),
        directions=_in_plane(steps_in_patient(scan), across),
        scan_size=scan.data.size,
        same_units=same_units,
        is_phase=scan.kind == "phase" or components_of(scan).flat[0] == "phase",
    )


def _first_volume(scan: Scan) -> Image:
    """Its axes are slice, row, column, and any colour."""
    labels = scan.axis_labels[:-2]
    index = tuple(slice(None) if label == "z" else 0 for label in labels)
    volume = scan.data[index]
    if "z" not in labels:
        volume = volume[np.newaxis]
    return volume


def _has_reversed_slices(result: Scan, scan: Scan) -> bool:
    """DICOM's slices ascend along their normal, whichever way those of the source ran."""
    scan_steps = steps_in_patient(scan)
    result_steps = steps_in_patient(result)
    if len(scan_steps) != 3 or len(result_steps) != 3:
        return False
    return bool(scan_steps[0] @ result_steps[0] < 0)


def _grey_slices(volume: Image, places: list[int], rgb: bool) -> NDArray:
    planes: Sequence[Image] = [volume[place] for place in places]
    if is_lazy(volume):
        planes = compute(planes)
    return grey(np.array(planes, np.float32), rgb)


def _in_plane(values: Sequence[Any], across: int) -> list[Any]:
    """Of a value for each spatial axis, those of a slice's two."""
    if len(values) < 3:
        return list(values)
    return [value for axis, value in enumerate(values) if axis != across]


def recorded_unsure(result: Scan, scan: Scan) -> bool | None:
    """What the first step that estimated the noise said of most slices. None if there was no such step."""
    added_record = result.details.record[len(scan.details.record) :]
    for step in added_record:
        if "unsure" in step.found:
            return bool(step.found["unsure"])
    return None


def measured(pairs: SlicePairs, steps: Sequence[Step], figures: QualityFigures) -> QualityFigures:
    """Fill in the figures. Noise is estimated only for a filter that relies on that, and has not reported."""
    relies_on_estimate = any(step.declaration.denoises and not step.declaration.local for step in steps)
    if relies_on_estimate and figures.unsure is None:
        with suppress(ValueError):  # No pixel is finite.
            estimate = estimate_noise(pairs.before, axes=_PLANE)
            figures = replace(figures, unsure=bool(estimate.unsure))

    pixels = max(_FEWEST_PIXELS, _PIXELS_PER_ROOT * math.sqrt(pairs.scan_size))
    before = _middle(pairs.before, pixels)
    after = _middle(pairs.after, pixels)
    regions = uniform_regions(before, _PLANE)
    if not regions:  # Pepper of the padding's value leaves no square of tissue whole, until it is filtered.
        regions = uniform_regions(after, _PLANE)
    figures = replace(figures, noise_before=deviation_in(before, _PLANE, regions))
    if not pairs.same_units:
        return figures
    figures = replace(figures, noise_after=deviation_in(after, _PLANE, regions))
    if pairs.is_phase:  # A pixel that crosses a wrap changes by a whole turn.
        return figures
    if all(step.declaration.denoises for step in steps):
        ratio = edge_ratio(before, after, np.ones(before.shape, bool))
        figures = replace(figures, residual_edges=ratio or None)
    return replace(figures, mean_shift=_finite_mean(pairs.after - pairs.before))


def _middle(slices: NDArray, pixels: float) -> NDArray:
    """The middle of each slice, with about this many pixels in all."""
    kept_share = min(1.0, math.sqrt(pixels / slices.size))  # Of each side.
    margin = (1 - kept_share) / 2
    height, width = slices.shape[-2:]
    top = int(margin * height)
    left = int(margin * width)
    return slices[:, top : height - top, left : width - left]


def _finite_mean(values: NDArray) -> float | None:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return None
    return float(finite.mean(dtype=float))


def picture(pairs: SlicePairs, scan: Scan) -> bytes:
    """A JPEG of three square panels: one slice before, after, and what was removed.

    The third is black if the steps have changed the units.
    """
    middle = len(pairs.before) // 2
    before = thumbnail(pairs.before[middle], pairs.spacing, pairs.directions, PANEL_SIDE)
    after = thumbnail(pairs.after[middle], pairs.spacing, pairs.directions, PANEL_SIDE)
    window_before = scan.window or _window(before, scan.padding)
    window_after = window_before if pairs.same_units else _window(after, padding=None)
    panels = [grey_levels(before, window_before), grey_levels(after, window_after)]
    if scan.inverted:
        panels = [WHITE - panel for panel in panels]
    if pairs.same_units:
        removed = before - after
        panels.append(grey_levels(removed, _window_about_zero(removed)))

    page = PIL.Image.new("L", (3 * PANEL_SIDE, PANEL_SIDE))
    height, width = before.shape
    top = (PANEL_SIDE - height) // 2
    left = (PANEL_SIDE - width) // 2
    for number, panel in enumerate(panels):
        page.paste(PIL.Image.fromarray(panel), (number * PANEL_SIDE + left, top))
    content = io.BytesIO()
    page.save(content, "JPEG", quality=_JPEG_QUALITY)
    return content.getvalue()


def _window(plane: NDArray, padding: float | None) -> tuple[float, float]:
    values = plane[np.isfinite(plane) & (plane != padding)]
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, _WINDOW_PERCENTILES)
    return float(low), float(high)


def _window_about_zero(removed: NDArray) -> tuple[float, float]:
    changes = removed[np.isfinite(removed) & (removed != 0)]
    if not changes.size:
        return -1.0, 1.0
    reach = float(np.percentile(abs(changes), _RESIDUAL_PERCENTILE))
    return -reach, reach
