"""Apply steps to a scan. Scripts, layers, previews, Check, Sweep and batches all come through here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.engine.arrays import Image, is_lazy
from ..core.engine.axes_and_masks import check_mask
from ..core.engine.image_kinds import Kind
from ..core.engine.monitor import Monitor, Report, checkpoint, current_budget, share
from ..core.filter_catalog import FILTERS, NOISES, STEPS
from ..core.filters.denoising.complex_phase import denoise_phase
from ..formats.arrays.slab_writing import compute
from ..scan.axes import axis_lengths, cropped, plane_of
from ..scan.model import Scan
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
    data, findings = run_fitted(steps, scan, mask, magnitude, numbered)
    if is_lazy(data):
        findings = _sampled_findings(steps, scan)
    record = record_of(steps, findings, scan.spacing, sampled=is_lazy(data))
    details = replace(
        scan.details,
        record=scan.details.record + record,
        description=", then ".join(filter(None, [scan.details.description, describe(steps)])),
        same_units=scan.details.same_units is not False and keeps_units(steps),
    )
    result = replace(scan, data=data, kind=kind_after(steps, scan.kind), details=details)
    if result.kind != scan.kind:
        result = replace(result, window=None, details=replace(details, stated_kind=None, volume_kinds=None))
    return result if details.same_units else replace(result, units="", window=None, padding=None)


def fitted(steps: Sequence[Step], scan: Scan, numbered: bool = True) -> list[Step]:
    """The steps as they are run on this scan. One that does not suit its kind is an error."""
    result: list[Step] = []
    for number, step in enumerate(steps, 1):
        kind = kind_after(result, scan.kind)
        has_nothing_to_do = kind == "phase" and step.declaration.fits_field  # A phase has no shading.
        with _naming_errors(number, step, numbered):
            if (reason := why_unsuited(step.declaration, kind)) and not has_nothing_to_do:
                raise ValueError(
                    f"{step.declaration.title} does not suit this image: {reason}. {_OVERRULING}"
                )
            result.append(fit(step, scan).seeded())
    return result


def kind_after(steps: Sequence[Step], kind: Kind) -> Kind:
    if any(step.name not in STEPS for step in steps):  # Such as a noise map.
        return "map"
    is_noisy = any(step.name in NOISES for step in steps)
    return "unknown" if kind == "labels" and is_noisy else kind


def run_fitted(
    steps: Sequence[Step],
    scan: Scan,
    mask: Image | None = None,
    magnitude: Image | None = None,
    numbered: bool = True,
) -> tuple[Image, Findings]:
    """Run steps that are fitted to this scan, or to one that it is a crop of. `mask` has no colour axis."""
    data, findings = scan.data, Findings()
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
    if scan.kind != "phase" or step.name not in FILTERS:
        return step.apply(scan.data, scan.spacing, scan.rgb, mask)
    if magnitude is None and step.options.get("sigma") is not None:
        raise ValueError(
            "for a phase image, sigma is that of its magnitude, which is not there; leave it automatic"
        )
    with share(0.05):
        phase = compute([scan.data])[0] if is_lazy(scan.data) else scan.data
        magnitude = compute([magnitude])[0] if is_lazy(magnitude) else magnitude
    plane = plane_of(scan)
    return denoise_phase(lambda signal: step.apply(signal, scan.spacing, mask=mask), phase, magnitude, plane)


def _run_by_kind(step: Step, scan: Scan, mask: Image | None) -> Image:
    """Filter the magnitude and phase volumes of one scan apart. Maps among them stay as they are."""
    kinds: Any = scan.details.volume_kinds
    varying = (axis for axis in range(kinds.ndim) if (kinds != kinds.take([0], axis)).any())
    axis = next(varying, 0)
    along = np.moveaxis(kinds, axis, 0).reshape(kinds.shape[axis], -1)[:, 0]
    mask = None if mask is None else check_mask(mask, scan.data.shape)
    groups = {kind: np.flatnonzero(along == kind) for kind in dict.fromkeys(along)}
    parts = []
    for done, (kind, numbers) in enumerate(groups.items()):
        part = replace(scan, data=np.take(scan.data, numbers, axis), kind=kind)
        if kind == "map":
            parts.append(part.data)
            continue
        region = None if mask is None else np.take(mask, numbers, axis)
        magnitude = _magnitudes_of(numbers, scan, axis) if kind == "phase" else None
        with share(1 / (len(groups) - done)):
            parts.append(_run(step, part, region, magnitude))
    return np.take(np.concatenate(parts, axis), np.argsort(np.concatenate(list(groups.values()))), axis)


def _magnitudes_of(phases: Sequence[int] | np.ndarray, scan: Scan, axis: int) -> Image | None:
    """The magnitude volume of the same echo for each of these phase volumes. None if one has none."""
    components = scan.coordinates["component"]
    line = tuple(slice(None) if other == axis else 0 for other in range(components.ndim))
    echoes = np.broadcast_to(scan.coordinates.get("echo_time", 0), components.shape)[line]
    partners = [np.flatnonzero((components[line] == "magnitude") & (echoes == echoes[at])) for at in phases]
    if not all(map(len, partners)):
        return None
    return np.take(scan.data, [found[0] for found in partners], axis)


def _sampled_findings(steps: Sequence[Step], scan: Scan) -> Findings:
    """What the steps find in the middle of a lazy scan.

    A header is written before the pixels are computed, maybe on other machines, so it cannot wait for them.
    """
    findings: Findings = [[] for _ in steps]
    if all(step.declaration.local or step.name not in FILTERS or step.maps for step in steps):
        return findings
    sample = cropped(scan, sample_box(steps, axis_lengths(scan)))
    with suppress(ValueError):  # The sample may be too small for a step that suits the whole.
        sample = replace(sample, data=compute([sample.data])[0])
        with Monitor():  # Its reports and progress are not the caller's.
            _, findings = run_fitted(steps, sample)
    checkpoint()
    return findings


@contextmanager
def _gathering() -> Iterator[list[Report]]:
    """Gather the block's reports. The caller's monitor, if there is one, gets them too."""
    reports: list[Report] = []
    budget = current_budget()
    with nullcontext(budget.monitor) if budget else Monitor() as monitor:
        before = len(monitor.reports)
        yield reports
    reports += monitor.reports[before:]


@contextmanager
def _naming_errors(number: int, step: Step, numbered: bool = True) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError or not numbered:
            raise
        raise RecipeError(f"step {number} ({step.name}): {error}") from None
