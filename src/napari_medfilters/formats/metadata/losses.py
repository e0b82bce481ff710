"""What a written file no longer tells of its scan. It is read back to find out, whatever its format."""

import math

import numpy as np

from ...scan.model import Scan
from ...scan.problems import warn
from .bids_fields import is_scale

_SQUARE = 0.01  # Chosen: pixels whose sides differ by less than this share count as square.
# Where the first of a pair is lost, the second goes without saying.
_IMPLIED_LOSSES = {"pixel size": "aspect ratio", "time step": "frame times"}


def _knowledge(scan: Scan) -> list[str]:
    """A phrase for each thing that the scan knows."""
    details = scan.details
    shape = scan.data.shape[: len(scan.axis_labels)]
    varying = {name for name, values in scan.coordinates.items() if len(np.unique(values)) > 1}
    is_volume = len(scan.spacing) == 3 and shape[-3] > 1
    known = {
        "place in the patient": scan.affine is not None,
        "pixel size": details.spacing_known,
        "aspect ratio": not math.isclose(scan.spacing[-2], scan.spacing[-1], rel_tol=_SQUARE),
        "slice spacing": details.spacing_known and is_volume,
        "units": scan.units,
        "scale factors": any(map(is_scale, details.parameters)),
        "polarity (low values are meant to be white)": scan.inverted,
        "time step": details.time_step,
        "frame times": details.time_step or "time" in varying,
        "frame durations": "FrameDuration" in details.parameters,
        "slice timing": "SliceTiming" in details.parameters,
        "phase-encoding direction": "PhaseEncodingDirection" in details.parameters,
        "b-values": scan.bvals is not None and scan.bvals.any(),
        "diffusion directions": scan.bvecs is not None and scan.bvecs.any(),
        "vector components": details.is_vector,
        "phase or component labels": np.any(scan.coordinates.get("component", "magnitude") != "magnitude"),
        "echo times": "echo_time" in varying,
        "inversion times": "inversion_time" in varying,
        "heart phases": "heart_phase" in varying,
        "ASL labels": "label" in varying,
    }
    return [phrase for phrase, is_known in known.items() if is_known]


def warn_of_losses(scan: Scan, written: Scan, title: str, is_conversion: bool = True) -> None:
    """Warn once of all that `scan` knows and `written`, which is in the format `title`, does not."""
    kept = _knowledge(written)
    lost = [phrase for phrase in _knowledge(scan) if phrase not in kept]
    for general, implied in _IMPLIED_LOSSES.items():
        if general in lost and implied in lost:
            lost.remove(implied)
    notes = []
    if lost:
        notes.append(_loss_in_words(lost, title))
    if is_conversion:
        notes += scan.details.caveats
    if scan.files and "pixel size" in kept and not scan.details.spacing_known:
        notes.append(f"its pixel size is unknown, but in {title} it will pass for millimetres")
    if notes:
        name = scan.name or "the image"
        warn(f"{name}: {'; '.join(notes)}", stacklevel=4)


def _loss_in_words(lost: list[str], title: str) -> str:
    *others, last = lost
    if others:
        return f"its {', '.join(others)} and {last} are lost in {title}"
    verb = "are" if last.endswith("s") else "is"
    return f"its {last} {verb} lost in {title}"
