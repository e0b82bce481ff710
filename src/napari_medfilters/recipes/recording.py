"""Turn steps, and the automatic values that they reported, into a record."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.engine.arrays import Image
from ..core.engine.monitor import Monitor, checkpoint
from ..core.filter_catalog import FILTERS
from ..formats.arrays.slab_writing import compute
from ..formats.scan.record import NOT_USED, Record, RecordedStep
from ..formats.storage.errors import warn
from .step_runner import Findings, apply_steps
from .steps import Step

_NOT_RECORDED = ("index", "rsnr")  # A slice's place, and a curve with a point for each iteration.
_DIGITS = 6
# The most pixels along the two or three axes of a lazy image's sample. Chosen: one slice of a CT.
_SAMPLE_SIDE = 512
_SAMPLE_SLICES = 8


def record_of(
    steps: Sequence[Step], findings: Findings, spacing: Sequence[float], sampled: bool = False
) -> Record:
    record = []
    for number, step in enumerate(steps):
        found, ranges = _summarise(findings.get(number, []))
        record.append(
            RecordedStep(
                filter=step.name,
                options=step.all_options,
                spacing=tuple(map(float, spacing)),
                region=step.used_region,
                found=found,
                ranges=ranges,
                sampled=sampled and bool(found),
            )
        )
    return tuple(record)


def steps_from(record: Record, name: str) -> tuple[Step, ...]:
    """The recorded steps, validated as a recipe's are. If one is refused there are none, with a warning."""
    try:
        return tuple(Step.checked(step.filter, step.options, step.region) for step in record)
    except (ValueError, TypeError) as error:
        warn(f"{name}: {NOT_USED}: {error}")
        return ()


def _summarise(reports: Sequence[Mapping[str, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """One value for each key, and the ranges of the numbers that differ between reports.

    That is the median of numbers, whether a flag is ever set, and the most common of anything else.
    """
    found, ranges = dict[str, Any](), dict[str, Any]()
    for key in dict.fromkeys(key for report in reports for key in report if key not in _NOT_RECORDED):
        values = [_plain(report[key]) for report in reports if key in report]
        if isinstance(values[0], bool):
            found[key] = any(values)
        elif not isinstance(values[0], int | float):
            found[key] = Counter(list(filter(None, values)) or values).most_common(1)[0][0]
        elif numbers := sorted(filter(math.isfinite, values)):
            found[key] = numbers[len(numbers) // 2]
            if numbers[0] != numbers[-1]:
                ranges[key] = numbers[0], numbers[-1]
    return found, ranges


def _plain(value: Any) -> Any:
    """The value as JSON can hold it."""
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return tuple(map(_plain, value))
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def sampled_findings(steps: Sequence[Step], image: Image, spacing: Sequence[float], rgb: bool) -> Findings:
    """What the steps find in the middle of a lazy image.

    A header is written before the pixels are computed, maybe on other machines, so it cannot wait for them.
    """
    findings: Findings = {}
    if all(step.declaration.local or step.name not in FILTERS for step in steps):
        return findings
    with suppress(ValueError):  # The sample may be too small for a step that suits the whole.
        (sample,) = compute([image[_middle(steps, image.shape[: image.ndim - rgb])]])
        with Monitor():  # Its reports and progress are not the caller's.
            apply_steps(steps, sample, spacing, rgb=rgb, findings=findings)
    checkpoint()
    return findings


def _middle(steps: Sequence[Step], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The box around the image's centre that has a few slices for 3-D steps, and the whole of a series."""
    sides = dict.fromkeys(range(len(shape)), 1)
    for step in steps:
        axes = sorted(
            (axis % len(shape) for axis in step.options.get("axes", ())), key=lambda axis: (shape[axis], axis)
        )
        for axis in axes:
            sides[axis] = max(sides[axis], _SAMPLE_SIDE if axis in axes[-2:] else _SAMPLE_SLICES)
        if "series_axis" in step.options:
            sides[step.options["series_axis"] % len(shape)] = max(shape)
    starts = [max(0, (size - sides[axis]) // 2) for axis, size in enumerate(shape)]
    return tuple(slice(start, start + sides[axis]) for axis, start in enumerate(starts))
