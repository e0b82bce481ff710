"""Apply steps to a scan, treating its phase volumes as such, and record them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..core.engine.arrays import Image, is_lazy
from ..core.engine.monitor import share
from ..formats.scan.model import Scan, details_of, with_details
from ..formats.scan.phase_images import components_of
from ..formats.scan.record import Record
from .recording import record_of, sampled_findings
from .scan_axes import warn_of_unknown_depth, with_series_axis
from .step_runner import Findings, Phase, apply_steps, keeps_units, warn_of_measurements, warn_of_wraps
from .steps import Step, describe


def processed(steps: Sequence[Step], scan: Scan, magnitude: Image | None = None) -> Scan:
    """The scan with the steps applied and recorded. `magnitude` is used if the whole scan is phase."""
    steps = [step.seeded() for step in with_series_axis(steps, scan)]
    warn_of_unknown_depth(steps, scan)
    warn_of_measurements(steps, scan)
    data, findings, leading = scan.data, Findings(), len(scan.axis_labels) - 2
    # An axis of length 1 after the channels, so that a 3-D step does not mix them.
    is_flat = scan.axis_labels[-3:-2] == ("channel",)
    if is_flat:
        data = np.expand_dims(data, leading)
    magnitude = None if magnitude is None else magnitude.reshape(data.shape)
    result = _apply(steps, data, scan, magnitude, findings)
    if is_lazy(result):
        findings = sampled_findings(steps, data, scan.spacing, scan.rgb)
    record = record_of(steps, findings, scan.spacing, sampled=is_lazy(result))
    return as_result(scan, result.squeeze(leading) if is_flat else result, steps, record)


def as_result(scan: Scan, data: Image, steps: Sequence[Step], record: Record) -> Scan:
    """The scan with the data that these steps made of it, ready to be written."""
    details = details_of(scan)
    same_units = details.same_units is not False and keeps_units(steps)
    details = replace(
        details,
        record=details.record + record,
        description=", then ".join(filter(None, [details.description, describe(steps)])),
        same_units=same_units,
    )
    result = with_details(replace(scan, data=data), details)
    return result if same_units else replace(result, units="", window=None, padding=None)


def _apply(
    steps: Sequence[Step], data: Image, scan: Scan, magnitude: Image | None, findings: Findings
) -> Image:
    components = components_of(scan)
    are_phase = (components == "phase") & (details_of(scan).same_units is not False)
    if are_phase.any():
        warn_of_wraps(steps)
    knows_phase = any(step.declaration.takes_complex or step.declaration.fits_field for step in steps)
    if not (are_phase.any() and knows_phase):
        return apply_steps(steps, data, scan.spacing, rgb=scan.rgb, findings=findings)
    if are_phase.all():
        return apply_steps(steps, data, scan.spacing, phase=Phase(magnitude), findings=findings)
    return _apply_to_mixed(steps, data, scan, components, findings)


def _apply_to_mixed(
    steps: Sequence[Step], data: Image, scan: Scan, components: NDArray, findings: Findings
) -> Image:
    """Filter a scan of phase and other volumes, pairing each phase with the magnitude of the same echo."""
    are_phase = components == "phase"
    axis = next(axis for axis in range(are_phase.ndim) if (are_phase != are_phase.take([0], axis)).any())
    line = tuple(slice(None) if other == axis else 0 for other in range(are_phase.ndim))
    phases, others = np.flatnonzero(are_phase[line]), np.flatnonzero(~are_phase[line])
    echoes = np.broadcast_to(scan.coordinates.get("echo_time", 0), components.shape)[line]
    partners = [np.flatnonzero((components[line] == "magnitude") & (echoes == echoes[at])) for at in phases]
    magnitude = np.take(data, [found[0] for found in partners], axis) if all(map(len, partners)) else None
    with share(0.3):
        plain = apply_steps(steps, np.take(data, others, axis), scan.spacing, findings=findings)
    angles = apply_steps(steps, np.take(data, phases, axis), scan.spacing, phase=Phase(magnitude))
    return np.take(np.concatenate([plain, angles], axis), np.argsort(np.r_[others, phases]), axis)
