"""A scan's units and coordinates under the names that BIDS and dcm2niix give them in a JSON sidecar."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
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
_FRAME_TIMES = ("FrameTimesStart", "FrameReferenceTime")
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
    fields: dict[str, Any] = {"Modality": scan.modality, "Units": _UNITS.get(scan.units, scan.units)}
    if not scan.units and scan.modality == "CT":
        fields["Units"] = NO_UNITS
    fields |= _coordinate_fields(scan)
    stated = {key: value for key, value in fields.items() if np.ndim(value) > 0 or value}
    stated.update(scan.details.parameters)
    return {key: _plain(key, value) for key, value in stated.items()}


def _coordinate_fields(scan: Scan) -> dict[str, NDArray]:
    coordinates = scan.coordinates
    fields = {}
    for name, (key, unit) in _NUMBERS.items():
        if name in coordinates:
            fields[key] = coordinates[name] / unit
    if np.any(coordinates.get("component", "magnitude") != "magnitude"):  # That is only the default.
        fields["ComplexImageComponent"] = np.char.upper(coordinates["component"])
    if "label" in coordinates:
        fields["ASLContext"] = np.array([_LABELS.get(label, "") for label in coordinates["label"].flat])
    states_times = scan.details.time_step or any(key in scan.details.parameters for key in _FRAME_TIMES)
    if "time" in coordinates and not states_times:
        fields["FrameTimesStart"] = coordinates["time"]
    return fields


def _plain(key: str, value: Any) -> Any:
    """A value as JSON holds it. What is the same for all volumes is stated once."""
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
        if key not in _ALWAYS_LISTS and len(set(value)) == 1:
            value = value[0]
    if isinstance(value, list):
        return [_plain(key, each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}")
    return value


def term(value: object) -> str:
    """A field's value if it is a short word, such as the modality. Else empty."""
    if isinstance(value, str) and value.isprintable() and len(value) <= _LONGEST_TERM:
        return value.strip()
    return ""


def coordinates_in(fields: Mapping[str, Any], shape: tuple[int, ...], notes: list[str]) -> dict[str, NDArray]:
    """The coordinates that differ between volumes, which have this shape."""
    volumes = math.prod(shape)

    def varying(key: str, is_sound: Callable[[Any], bool], wanted: str) -> list[Any]:
        """A field's values, if it has a sound one for each volume and they differ. Else none."""
        values = fields.get(key)
        if not isinstance(values, list) or len(values) != volumes or volumes == 1:
            return []
        for number, value in enumerate(values, 1):
            if not is_sound(value):
                notes.append(
                    f"its JSON's {key} is not used, because entry {number} is {json.dumps(value):.40}; "
                    f"give {wanted} for each volume"
                )
                return []
        if len(set(values)) == 1:
            return []
        return values

    numbers = partial(varying, is_sound=_is_number, wanted="a number without quotes")
    words = partial(varying, is_sound=_is_term, wanted="a word in quotes")
    found: dict[str, list[Any]] = {}
    for name, (key, unit) in _NUMBERS.items():
        found[name] = [round(value * unit, 6) for value in numbers(key)]
    found["component"] = [name.lower() for name in words("ComplexImageComponent")]
    found["label"] = [label.removesuffix("scan") for label in words("ASLContext")]
    for key in _FRAME_TIMES:
        times = numbers(key)
        if times:
            start = min(times)
            found["time"] = [float(time) - start for time in times]
            break
    return {name: frozen(np.reshape(values, shape)) for name, values in found.items() if values}


def _is_number(value: Any) -> bool:
    """Whether it is a finite number that a float holds. True and False are none."""
    return type(value) in (int, float) and abs(value) < 2**53


def _is_term(value: object) -> bool:
    return value == "" or term(value) != ""
