"""Turn steps, and the automatic values that they reported, into a record."""

import math
import statistics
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
    reported: dict[str, list[Any]] = {}
    for report in reports:
        for key, value in report.items():
            if key not in _NOT_RECORDED:
                reported.setdefault(key, []).append(_plain(value))

    found: dict[str, Any] = {}
    ranges: dict[str, Any] = {}
    for key, values in reported.items():
        if isinstance(values[0], bool):
            found[key] = sum(values) > len(values) / 2
        elif isinstance(values[0], int | float):
            numbers = sorted(value for value in values if math.isfinite(value))
            if not numbers:
                continue
            found[key] = numbers[len(numbers) // 2]
            if numbers[0] != numbers[-1]:
                ranges[key] = (numbers[0], numbers[-1])
        else:
            found[key] = _most_common(values)
    return found, ranges


def _most_common(values: list[Any]) -> Any:
    """Empty values count only if there are no others."""
    stated = [value for value in values if value]
    return statistics.mode(stated or values)


def _plain(value: Any) -> Any:
    """The value as JSON can hold it."""
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return tuple(map(_plain, value))
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}")
    return value


def sample_box(steps: Sequence[Step], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The middle of the first volume, with a few slices for 3-D steps, and the whole of a series."""
    ndim = len(shape)
    sides = [1] * ndim
    for step in steps:
        axes = [axis % ndim for axis in step.options.get("axes", ())]
        axes.sort(key=lambda axis: (shape[axis], axis))
        longest_two = axes[-2:]
        for axis in axes:
            side = _SAMPLE_SIDE if axis in longest_two else _SAMPLE_SLICES
            sides[axis] = max(sides[axis], side)
        if "series_axis" in step.options:
            sides[step.options["series_axis"] % ndim] = max(shape)

    box = []
    for axis, side in enumerate(sides):
        start = max(0, (shape[axis] - side) // 2)
        if axis < ndim - 3:  # A later volume may be a phase image.
            start = 0
        box.append(slice(start, start + side))
    return tuple(box)
