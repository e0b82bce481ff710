"""Apply steps to a scan. Scripts, layers, previews, Check, Sweep and batches all come through here."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..core.engine.arrays import Image, is_lazy
from ..core.engine.axes_and_masks import check_mask
from ..core.engine.image_kinds import Kind
from ..core.engine.monitor import Monitor, Report, checkpoint, current_budget, share, warn_if_unsure
from ..core.filter_catalog import FILTERS, NOISES, STEPS
from ..core.filters.denoising.complex_phase import denoise_phase
from ..formats.arrays.slab_writing import compute
from ..scan.axes import axis_lengths, cropped, plane_of
from ..scan.model import Scan
from ..scan.record import Record
from .fitting import fit, why_unsuited
from .recording import record_of, sample_box
from .steps import RecipeError, Step, describe, keeps_units

Findings = list[list[Report]]  # The reports of each step.

_OVERRULING = (
    "If that is wrong, choose its Kind in the viewer, "
    'use dataclasses.replace(scan, kind="mr"), or pass an array'
)


def process(
    steps: Sequence[Step],
    scan: Scan,
    *,
    mask: Image | None = None,
    magnitude: Image | None = None,
    numbered: bool = True,
) -> Scan:
    """Fit the steps to the scan and run them. The result records them, and is ready to be written.

    `magnitude` helps to denoise a phase scan. With `numbered`, an error names the step.
    """
    steps = fitted(steps, scan, numbered)
    data, findings = run_fitted(steps, scan, mask=mask, magnitude=magnitude, numbered=numbered)
    if is_lazy(data):
        findings = _sampled_findings(steps, scan)
    for reports in findings:
        warn_if_unsure(reports)
    record = record_of(steps, findings, scan.spacing, sampled=is_lazy(data))
    return _result_of(steps, scan, data, record)


def fitted(steps: Sequence[Step], scan: Scan, numbered: bool = True) -> list[Step]:
    """The steps as they are run on this scan. One that does not suit its kind is an error."""
    result: list[Step] = []
    for number, step in enumerate(steps, 1):
        kind = kind_after(result, scan.kind)
        has_nothing_to_do = kind == "phase" and step.declaration.fits_field  # A phase has no shading.
        reason = why_unsuited(step.declaration, kind)
        with _naming_errors(number, step, numbered):
            if reason and not has_nothing_to_do:
                raise ValueError(
                    f"{step.declaration.title} does not suit this image: {reason}. {_OVERRULING}"
                )
            result.append(fit(step, scan).seeded())
    return result


def kind_after(steps: Sequence[Step], kind: Kind) -> Kind:
    if any(step.name not in STEPS for step in steps):  # Such as a noise map.
        return "map"
    is_noisy = any(step.name in NOISES for step in steps)
    if kind == "labels" and is_noisy:
        return "unknown"
    return kind


def run_fitted(
    steps: Sequence[Step],
    scan: Scan,
    mask: Image | None = None,
    magnitude: Image | None = None,
    numbered: bool = True,
) -> tuple[Image, Findings]:
    """Run steps that are fitted to this scan, or to one that it is a crop of. `mask` has no colour axis."""
    data = scan.data
    findings: Findings = []
    for done, step in enumerate(steps):
        current = replace(scan, data=data, kind=kind_after(steps[:done], scan.kind))
        with (
            share(1 / (len(steps) - done)),
            _naming_errors(done + 1, step, numbered),
            _gathering() as reports,
        ):
            if scan.details.volume_kinds is None or step.name not in STEPS:
                data = _run(step, current, mask, magnitude)
            else:
                data = _run_by_kind(step, current, mask)
        findings.append(reports)
    return data, findings


def run_on_array(steps: Sequence[Step], image: Image, spacing: Sequence[float] | None, rgb: bool) -> Image:
    """A bare array has nothing to fit steps to, so this is as if their functions were called in turn."""
    for done, step in enumerate(steps):
        with share(1 / (len(steps) - done)), _naming_errors(done + 1, step):
            image = step.apply(image, spacing, rgb)
    return image


def _run(step: Step, scan: Scan, mask: Image | None, magnitude: Image | None) -> Image:
    if scan.kind not in step.declaration.suits:
        return scan.data.copy()
    if scan.kind == "phase" and step.name in FILTERS:
        return _run_on_phase(step, scan, mask, magnitude)
    return step.apply(scan.data, spacing=scan.spacing, rgb=scan.rgb, mask=mask)


def _run_on_phase(step: Step, scan: Scan, mask: Image | None, magnitude: Image | None) -> Image:
    if magnitude is None and step.options.get("sigma") is not None:
        raise ValueError(
            "for a phase image, sigma is that of its magnitude, which is not there; leave it automatic"
        )
    phase = scan.data
    with share(0.05):
        if is_lazy(phase):
            (phase,) = compute([phase])
        if is_lazy(magnitude):
            (magnitude,) = compute([magnitude])
    filter_signal = partial(step.apply, spacing=scan.spacing, mask=mask)
    return denoise_phase(filter_signal, phase, magnitude, plane_of(scan))


def _run_by_kind(step: Step, scan: Scan, mask: Image | None) -> Image:
    """Filter the magnitude and phase volumes of one scan apart. Maps among them stay as they are."""
    kinds = scan.details.volume_kinds
    assert kinds is not None
    axis = _varying_axis(kinds)
    kinds = _line_along(kinds, axis)
    groups = {kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds)}
    if mask is not None:
        mask = check_mask(mask, scan.data.shape)

    parts = []
    for done, (kind, volumes) in enumerate(groups.items()):
        part = replace(scan, data=np.take(scan.data, volumes, axis), kind=kind)
        if kind == "map":
            parts.append(part.data)
            continue
        region = None
        if mask is not None:
            region = np.take(mask, volumes, axis)
        magnitude = None
        if kind == "phase":
            magnitude = _magnitudes_of(volumes, scan, axis)
        with share(1 / (len(groups) - done)):
            parts.append(_run(step, part, region, magnitude))

    grouped_order = np.concatenate(list(groups.values()))
    return np.take(np.concatenate(parts, axis), np.argsort(grouped_order), axis)


def _varying_axis(values: NDArray) -> int:
    """The first axis along which the values differ, or 0."""
    for axis in range(values.ndim):
        if (values != values.take([0], axis)).any():
            return axis
    return 0


def _line_along(values: NDArray, axis: int) -> NDArray:
    """The values along one axis, at the start of all others."""
    index: list[int | slice] = [0] * values.ndim
    index[axis] = slice(None)
    return values[tuple(index)]


def _magnitudes_of(phase_volumes: NDArray, scan: Scan, axis: int) -> Image | None:
    """The magnitude volume of the same echo for each of these phase volumes. None if one has none."""
    components = scan.coordinates["component"]
    echo_times = np.broadcast_to(scan.coordinates.get("echo_time", 0), components.shape)
    echo_times = _line_along(echo_times, axis)
    is_magnitude = _line_along(components, axis) == "magnitude"
    partners = []
    for volume in phase_volumes:
        candidates = np.flatnonzero(is_magnitude & (echo_times == echo_times[volume]))
        if not candidates.size:
            return None
        partners.append(candidates[0])
    return np.take(scan.data, partners, axis)


def _result_of(steps: Sequence[Step], scan: Scan, data: Image, record: Record) -> Scan:
    """The scan with the data that the steps gave, and without what they have made untrue."""
    description = ", then ".join(filter(None, [scan.details.description, describe(steps)]))
    same_units = scan.details.same_units is not False and keeps_units(steps)
    details = replace(
        scan.details, record=scan.details.record + record, description=description, same_units=same_units
    )
    result = replace(scan, data=data, kind=kind_after(steps, scan.kind), details=details)
    if result.kind != scan.kind:
        details = replace(details, stated_kind=None, volume_kinds=None)
        result = replace(result, window=None, details=details)
    if not same_units:
        result = replace(result, units="", window=None, padding=None)
    return result


def _sampled_findings(steps: Sequence[Step], scan: Scan) -> Findings:
    """What the steps find in the middle of a lazy scan.

    A header is written before the pixels are computed, maybe on other machines, so it cannot wait for them.
    """
    findings: Findings = [[] for _ in steps]
    if not any(_finds_values(step) for step in steps):
        return findings
    sample = cropped(scan, sample_box(steps, axis_lengths(scan)))
    with suppress(ValueError):  # The sample may be too small for a step that suits the whole.
        (data,) = compute([sample.data])
        with Monitor():  # Its reports and progress are not the caller's.
            _, findings = run_fitted(steps, replace(sample, data=data))
    checkpoint()
    return findings


def _finds_values(step: Step) -> bool:
    """Whether it may find automatic values that a record would hold."""
    return step.name in FILTERS and not step.declaration.local and not step.maps


@contextmanager
def _gathering() -> Iterator[list[Report]]:
    """Gather the block's reports. The caller's monitor, if there is one, gets them too."""
    reports: list[Report] = []
    budget = current_budget()
    with ExitStack() as stack:
        monitor = budget.monitor if budget else stack.enter_context(Monitor())
        before = len(monitor.reports)
        yield reports
    reports += monitor.reports[before:]


@contextmanager
def _naming_errors(number: int, step: Step, numbered: bool = True) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        has_own_type = type(error) is not ValueError  # A caller may catch it by that.
        if has_own_type or not numbered:
            raise
        raise RecipeError(f"step {number} ({step.name}): {error}") from None
