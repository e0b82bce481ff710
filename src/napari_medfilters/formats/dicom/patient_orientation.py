"""The directions of rows and columns in the patient, and Patient Orientation (PS3.3 C.7.6.1.1.1)."""

import re

import numpy as np
from pydicom import uid

from ...scan.model import SOFTWARE
from .headers import Attributes, Vector

_LETTERS = "RL", "AP", "FH"  # Against and along each of the patient's axes.
_FAINTEST_COSINE = 0.01
_NOMINAL = (1, 0, 0, 0, 1, 0)


def in_letters(direction: Vector) -> str:
    axes = [axis for axis in np.argsort(np.abs(direction))[::-1] if abs(direction[axis]) > _FAINTEST_COSINE]
    return "".join(_LETTERS[axis][direction[axis] > 0] for axis in axes)


def _from_letter(letter: str) -> Vector:
    return tuple(float(2 * pair.index(letter) - 1) if letter in pair else 0.0 for pair in _LETTERS)


def read_directions(view: Attributes, orientation: Vector | None) -> tuple[Vector, ...]:
    """The patient directions down a column and along a row (PS3.3 C.7.6.2.1.1). Empty if unknown."""
    if view.text("AnatomicalOrientationType") == "QUADRUPED":  # Its axes and letters differ from a human's.
        return ()
    if orientation:
        is_nominal = orientation == _NOMINAL and _has_nominal_geometry(view)
        return () if is_nominal else (orientation[3:], orientation[:3])
    words = [str(word) for word in view.values("PatientOrientation")]
    if len(words) != 2 or not all(re.fullmatch("[RLAPFH]{1,3}", word) for word in words):
        return ()
    across, down = (_from_letter(word[0]) for word in words)
    return () if np.dot(across, down) else (down, across)


def _has_nominal_geometry(view: Attributes) -> bool:
    """Whether we wrote this from a bare array, with axial positions that only convey its spacing."""
    return (
        view.text("SOPClassUID") == uid.SecondaryCaptureImageStorage
        and view.text("SecondaryCaptureDeviceManufacturerModelName") == SOFTWARE
        and view.numbers("ImagePositionPatient")[:2] == (0, 0)
        and not view.text("PatientID", "PatientName")
    )
