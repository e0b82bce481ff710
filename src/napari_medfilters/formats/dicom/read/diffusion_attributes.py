"""A frame's b-value and gradient direction, from MR Diffusion (PS3.3 C.8.13.5.9) or private attributes."""

import math
import re
from typing import NamedTuple

import numpy as np

from .. import vendors
from ..headers import Attributes, Vector, finite_numbers, read_csa
from .frame_geometry import plane_normal

NO_DIRECTION = (0.0, 0.0, 0.0)
_SHORTEST_DIRECTION = 0.03  # A shorter vector means that there is no direction.
_GE_FULL_LENGTH = 0.97
_DOMINANT = 2  # Times the second strongest axis of a b-matrix.
_GE_FLAG = 10**9  # Some GE software adds this to the b-value.
# Signs along the image's axes, as dcm2niix has them, for sagittal, coronal and axial slices.
_SIGNS_IF_PHASE_DOWN_COLUMNS = [(1, 1, -1), (-1, 1, 1), (-1, -1, 1)]
_SIGNS_IF_PHASE_ALONG_ROWS = [(1, -1, -1), (1, 1, 1), (-1, 1, 1)]
_B_MATRIX = [
    ["DiffusionBValueXX", "DiffusionBValueXY", "DiffusionBValueXZ"],
    ["DiffusionBValueXY", "DiffusionBValueYY", "DiffusionBValueYZ"],
    ["DiffusionBValueXZ", "DiffusionBValueYZ", "DiffusionBValueZZ"],
]
_CANON_COMMENT = re.compile(r"b=([\d.]+)(?:\(([^,]+),([^,]+),([^)]+)\))?")


class Diffusion(NamedTuple):
    b_value: float = 0.0  # In s/mm².
    direction: Vector = NO_DIRECTION  # A unit vector towards left, posterior and superior.


# A b-value and a direction of any length, which is empty if unknown. None if the header has neither.
_Stated = tuple[float, Vector] | None


def read_diffusion(view: Attributes, orientation: Vector | None) -> tuple[Diffusion, bool]:
    """The frame's diffusion encoding, and whether it came from private attributes."""
    b_value = view.number("DiffusionBValue")
    direction = _standard_direction(view)
    if not direction:
        commented = _canon(view, orientation)
        if commented:
            b_value, direction = commented
    standard = _normalised(b_value, direction)
    if b_value == 0 or any(standard.direction):
        return standard, False
    for read_private in _siemens, _ge, _philips, _uih:
        if stated := read_private(view, b_value, orientation):
            private = _normalised(*stated)
            adds_something = private != standard
            return private, adds_something
    return standard, False


def _normalised(b_value: float | None, direction: Vector) -> Diffusion:
    if b_value is None or b_value <= 0:
        return Diffusion()
    length = math.hypot(*direction)
    if len(direction) != 3 or length < _SHORTEST_DIRECTION:
        return Diffusion(b_value)
    unit_vector = tuple(step / length + 0.0 for step in direction)  # Adding zero turns -0.0 into 0.0.
    return Diffusion(b_value, unit_vector)


def _standard_direction(view: Attributes) -> Vector:
    """The stated gradient direction, or else the b-matrix's main axis if that stands out."""
    if nested := view.first_items("DiffusionGradientDirectionSequence", "DiffusionBMatrixSequence"):
        view = view.overlaid(*nested)
    if direction := view.numbers("DiffusionGradientOrientation"):
        return direction
    if "DiffusionBValueXX" not in view or view.text("DiffusionDirectionality") == "ISOTROPIC":
        return ()
    matrix = [[view.number(keyword) or 0 for keyword in row] for row in _B_MATRIX]
    strengths, axes = np.linalg.eigh(matrix)
    if strengths[-1] > _DOMINANT * strengths[-2]:
        return tuple(axes[:, -1].tolist())
    return ()


def _in_patient(along_image: Vector, orientation: Vector | None) -> Vector:
    """Convert a vector from image axes (along a row, down a column, normal) to patient coordinates."""
    if orientation is None or len(along_image) != 3:
        return ()
    axes = orientation[:3], orientation[3:], plane_normal(orientation)
    return tuple(np.dot(along_image, axes).tolist())


def _from_encoding_axes(gradient: Vector, view: Attributes, orientation: Vector | None) -> Vector:
    """Convert a gradient from frequency, phase and slice encoding axes to patient coordinates."""
    if orientation is None:
        return ()
    frequency, phase, through = gradient
    slice_axis = int(np.abs(plane_normal(orientation)).argmax())
    if view.text("InPlanePhaseEncodingDirection") == "ROW":
        along_image = np.multiply((phase, frequency, through), _SIGNS_IF_PHASE_ALONG_ROWS[slice_axis])
    else:
        along_image = np.multiply((frequency, phase, through), _SIGNS_IF_PHASE_DOWN_COLUMNS[slice_axis])
    return _in_patient(tuple(along_image), orientation)


def _vector_from(view: Attributes, keys: list[vendors.Private]) -> Vector:
    """A vector with an attribute for each component. It is shorter if some are absent."""
    numbers = [view.number(key) for key in keys]
    return tuple(number for number in numbers if number is not None)


def _siemens(view: Attributes, standard_b: float | None, orientation: Vector | None) -> _Stated:
    private_b = view.number(vendors.SIEMENS_B_VALUE)
    if private_b is not None:
        return standard_b or private_b, view.numbers(vendors.SIEMENS_DIRECTION)
    # Parsing the CSA header takes several times as long as all the rest.
    if "DIFFUSION" in view.values("ImageType") or re.search(r"_b\d", view.text("SequenceName")):
        b_values, direction = read_csa(view, "B_value", "DiffusionGradientDirection")
        if b_values:
            return standard_b or b_values[0], direction
    return None


def _ge(view: Attributes, standard_b: float | None, orientation: Vector | None) -> _Stated:
    flagged_b = view.number(vendors.GE_B_VALUE)
    if flagged_b is None and vendors.GE_DIRECTION[0] not in view:
        return None
    # Other sequences keep other things in these attributes.
    if standard_b is None and "EP" not in view.values("ScanningSequence"):
        return None
    private_b = (flagged_b or 0) % _GE_FLAG
    b_value = standard_b or private_b
    gradient = _vector_from(view, vendors.GE_DIRECTION)
    if len(gradient) != 3:
        return b_value, ()
    length = math.hypot(*gradient)
    if _SHORTEST_DIRECTION < length < _GE_FULL_LENGTH:
        b_value = round(b_value * length**2)  # Inner shells have the outer b-value, and shorter vectors.
    return b_value, _from_encoding_axes(gradient, view, orientation)


def _philips(view: Attributes, standard_b: float | None, orientation: Vector | None) -> _Stated:
    b_value = standard_b or view.number(vendors.PHILIPS_B_VALUE)
    if b_value and (standard_b is None or vendors.PHILIPS_DIRECTION[0] in view):
        return b_value, _vector_from(view, vendors.PHILIPS_DIRECTION)
    return None


def _uih(view: Attributes, standard_b: float | None, orientation: Vector | None) -> _Stated:
    b_value = view.number(vendors.UIH_B_VALUE)
    if b_value is None:
        return None
    return b_value, _in_patient(view.numbers(vendors.UIH_DIRECTION), orientation)


def _canon(view: Attributes, orientation: Vector | None) -> _Stated:
    """Canon writes the b-value and the gradient into Image Comments."""
    match = _CANON_COMMENT.match(view.text("ImageComments"))
    if not match or not view.manufacturer.upper().startswith(("CANON", "TOSHIBA")):
        return None
    numbers = finite_numbers(part for part in match.groups() if part)
    if not numbers:
        return None
    if len(numbers) == 1:
        return numbers[0], ()
    b_value, phase, frequency, through = numbers
    return b_value, _from_encoding_axes((frequency, phase, through), view, orientation)
