"""A scan's units and coordinates under the names that BIDS and dcm2niix give them in a JSON sidecar."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...scan.model import Scan, frozen

NO_UNITS = "arbitrary"  # As BIDS has it.
_UNITS = {"BQML": "Bq/mL"}
_LABELS = {"control": "control", "label": "label", "m0": "m0scan"}
# For each coordinate, its field and the coordinate's units in one of the field's.
_NUMBERS = {
    "echo_time": ("EchoTime", 1000),
    "inversion_time": ("InversionTime", 1000),
    "heart_phase": ("HeartPhase", 1),
}
_FRAME_TIMES = "FrameTimesStart", "FrameReferenceTime"
_ALWAYS_LISTS = (*_FRAME_TIMES, "FrameDuration", "DecayCorrectionFactor", "ASLContext")
_SCALES = ("PhilipsRescale", "PhilipsScale", "PhilipsRWV", "PhilipsSUV", "PhilipsActivity", "UsePhilipsFloat")
_LONGEST_TERM = 64  # As for a Rescale Type in DICOM.
_DIGITS = 8


def is_scale(key: str) -> bool:
    """Whether a field leads from the image's values to a quantity."""
    return key.startswith(_SCALES)


def without_units(scan: Scan) -> Scan:
    """The scan once its values are stretched or equalised."""
    details = scan.details
    kept = {key: value for key, value in details.parameters.items() if key != "Units" and not is_scale(key)}
    if scan.modality == "CT":  # Or it would be taken for HU.
        kept["Units"] = NO_UNITS
    return replace(scan, window=None, units="", details=replace(details, parameters=kept))


def fields_of(scan: Scan) -> dict[str, Any]:
    """The JSON sidecar for a scan of another format."""
    details, coordinates = scan.details, scan.coordinates
    fields: dict[str, Any] = {"Modality": scan.modality, "Units": _UNITS.get(scan.units, scan.units)}
    if not scan.units and scan.modality == "CT":
        fields["Units"] = NO_UNITS
    fields |= {key: coordinates[name] / unit for name, (key, unit) in _NUMBERS.items() if name in coordinates}
    if np.any(coordinates.get("component", "magnitude") != "magnitude"):  # That is only the default.
        fields["ComplexImageComponent"] = np.char.upper(coordinates["component"])
    if "label" in coordinates:
        fields["ASLContext"] = np.array([_LABELS.get(label, "") for label in coordinates["label"].flat])
    if "time" in coordinates and not details.time_step and details.parameters.keys().isdisjoint(_FRAME_TIMES):
        fields[_FRAME_TIMES[0]] = coordinates["time"]
    stated = {key: value for key, value in fields.items() if np.ndim(value) or value} | dict(
        details.parameters
    )
    return {key: _plain(key, value) for key, value in stated.items()}


def _plain(key: str, value: Any) -> Any:
    """A value as JSON holds it. What is the same for all volumes is stated once."""
    if isinstance(value, np.ndarray):
        values = value.ravel().tolist()
        value = values if key in _ALWAYS_LISTS or len(set(values)) > 1 else values[0]
    if isinstance(value, list):
        return [_plain(key, each) for each in value]
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def term(value: object) -> str:
    """A field's value if it is a short word, such as the modality. Else empty."""
    return (
        value.strip()
        if isinstance(value, str) and value.isprintable() and len(value) <= _LONGEST_TERM
        else ""
    )


def coordinates_in(fields: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, NDArray]:
    """The coordinates that differ between volumes, which have this shape."""

    def listed(key: str, *kinds: type) -> list[Any]:
        values = fields.get(key)
        if not isinstance(values, list) or len(values) != math.prod(shape):
            return []
        is_sound = all(
            type(each) in kinds and (term(each) or each == "" or _is_finite(each)) for each in values
        )
        return values if is_sound and len(set(values)) > 1 else []

    found: dict[str, Any] = {
        name: [round(value * unit, 6) for value in listed(key, int, float)]
        for name, (key, unit) in _NUMBERS.items()
    }
    found["component"] = [name.lower() for name in listed("ComplexImageComponent", str)]
    found["label"] = [label.removesuffix("scan") for label in listed("ASLContext", str)]
    times = listed(_FRAME_TIMES[0], int, float) or listed(_FRAME_TIMES[1], int, float)
    found["time"] = (np.array(times, float) - min(times, default=0)).tolist()
    return {name: frozen(np.reshape(values, shape)) for name, values in found.items() if values}


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 2**53
