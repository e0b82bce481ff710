"""Turn steps, and the automatic values that they reported, into a record."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.engine.monitor import Report
from ..core.filter_catalog import STEPS
from ..scan.problems import warn
from ..scan.record import NOT_USED, UNKNOWN_STEP, Record, RecordedStep
from .steps import Step

_NOT_RECORDED = ("index", "rsnr")  # A slice's place, and a curve with a point for each iteration.
_DIGITS = 6
# Chosen: the sample of a lazy image is at most a CT's slice, or in 3-D this many of them.
_SAMPLE_SIDE = 512
_SAMPLE_SLICES = 8


def record_of(
    steps: Sequence[Step], findings: Sequence[Sequence[Report]], spacing: Sequence[float], sampled: bool
) -> Record:
    record = []
    for step, reports in zip(steps, findings, strict=True):
        if step.name not in STEPS or step.maps:  # No recipe could repeat it.
            record.append(UNKNOWN_STEP)
            continue
        found, ranges = _summarise(reports)
        record.append(
            RecordedStep(
                filter=step.name,
                options=step.options,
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

    That is the median of numbers and flags, and the most common of anything else.
    """
    found, ranges = dict[str, Any](), dict[str, Any]()
    for key in dict.fromkeys(key for report in reports for key in report if key not in _NOT_RECORDED):
        values = [_plain(report[key]) for report in reports if key in report]
        if isinstance(values[0], bool):
            found[key] = 2 * sum(values) > len(values)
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


def sample_box(steps: Sequence[Step], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The middle of the first volume, with a few slices for 3-D steps, and the whole of a series."""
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
    starts[:-3] = [0] * len(starts[:-3])  # A later volume may be a phase image.
    return tuple(slice(start, start + sides[axis]) for axis, start in enumerate(starts))
