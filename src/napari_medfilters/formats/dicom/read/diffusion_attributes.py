"""A frame's b-value and gradient direction, from MR Diffusion (PS3.3 C.8.13.5.9) or private attributes."""

import math
import re
from typing import NamedTuple

import numpy as np

from .. import vendors
from ..headers import Attributes, Vector, finite_numbers
from .csa import read_csa
from .frame_geometry import plane_normal

NO_DIRECTION = (0.0, 0.0, 0.0)
_SHORTEST_DIRECTION = 0.03  # A shorter vector means that there is no direction.
_GE_SHORTENED = 0.97
_GE_FLAG = 10**9  # Some GE software adds this to the b-value.
# Along the image's axes, as dcm2niix has them: for phase encoding down a column, and along a row.
_ENCODING_SIGNS = [
    [(1, 1, -1), (1, -1, -1)],  # Sagittal.
    [(-1, 1, 1), (1, 1, 1)],  # Coronal.
    [(-1, -1, 1), (-1, 1, 1)],  # Axial.
]
_CANON_COMMENT = re.compile(r"b=([\d.]+)(?:\(([^,]+),([^,]+),([^)]+)\))?")


class Diffusion(NamedTuple):
    b_value: float = 0.0  # In s/mm².
    direction: Vector = NO_DIRECTION  # A unit vector towards left, posterior and superior.


def read_diffusion(view: Attributes, orientation: Vector | None) -> tuple[Diffusion, bool]:
    """The frame's diffusion encoding, and whether it came from private attributes."""
    b_value, direction = view.number("DiffusionBValue"), _standard_direction(view)
    if not direction:
        b_value, direction = _canon(view, orientation) or (b_value, ())
    standard = _normalised(b_value, direction)
    if b_value == 0 or any(standard.direction):
        return standard, False
    for maker in _siemens, _ge, _philips, _uih:
        if found := maker(view, b_value, orientation):
            private = _normalised(*found)
            return private, private != standard
    return standard, False


def _normalised(b_value: float | None, direction: Vector) -> Diffusion:
    if b_value is None or b_value <= 0:
        return Diffusion()
    length = math.hypot(*direction)
    if len(direction) != 3 or length < _SHORTEST_DIRECTION:
        return Diffusion(b_value)
    return Diffusion(b_value, tuple(step / length + 0.0 for step in direction))


def _standard_direction(view: Attributes) -> Vector:
    nested = view.items("DiffusionGradientDirectionSequence")[:1] + view.items("DiffusionBMatrixSequence")[:1]
    view = view.overlaid(*nested) if nested else view
    if direction := view.numbers("DiffusionGradientOrientation"):
        return direction
    if "DiffusionBValueXX" not in view or view.text("DiffusionDirectionality") == "ISOTROPIC":
        return ()
    matrix = [[view.number("DiffusionBValue" + "".join(sorted(a + b))) or 0 for a in "XYZ"] for b in "XYZ"]
    strengths, axes = np.linalg.eigh(matrix)
    return tuple(axes[:, -1].tolist()) if strengths[-1] > 2 * strengths[-2] else ()


def _in_patient(along_image: Vector, orientation: Vector | None) -> Vector:
    """Convert a vector from image axes (along a row, down a column, normal) to patient coordinates."""
    if orientation is None or len(along_image) != 3:
        return ()
    axes = orientation[:3], orientation[3:], plane_normal(orientation)
    return tuple(np.dot(along_image, axes).tolist())


def _joined(view: Attributes, keys: list[vendors.Private]) -> Vector:
    return tuple(number for key in keys for number in view.numbers(key)[:1])


Found = tuple[float, Vector] | None


def _siemens(view: Attributes, stated: float | None, orientation: Vector | None) -> Found:
    if (b_value := view.number(vendors.SIEMENS_B_VALUE)) is not None:
        return stated or b_value, view.numbers(vendors.SIEMENS_DIRECTION)
    # Parsing the CSA header takes several times as long as all the rest.
    if "DIFFUSION" in view.values("ImageType") or re.search(r"_b\d", view.text("SequenceName")):
        b_values, direction = read_csa(view, "B_value", "DiffusionGradientDirection")
        if b_values:
            return stated or b_values[0], direction
    return None


def _ge(view: Attributes, stated: float | None, orientation: Vector | None) -> Found:
    if (flagged := view.number(vendors.GE_B_VALUE)) is None and vendors.GE_DIRECTION[0] not in view:
        return None
    # Other sequences keep other things in these attributes.
    if stated is None and "EP" not in view.values("ScanningSequence"):
        return None
    b_value, gradient = stated or (flagged or 0) % _GE_FLAG, _joined(view, vendors.GE_DIRECTION)
    if len(gradient) != 3:
        return b_value, ()
    if _SHORTEST_DIRECTION < (length := math.hypot(*gradient)) < _GE_SHORTENED:
        b_value = round(b_value * length**2)  # Inner shells have the outer b-value, and shorter vectors.
    return b_value, _from_encoding_axes(gradient, view, orientation)


def _from_encoding_axes(gradient: Vector, view: Attributes, orientation: Vector | None) -> Vector:
    """Convert a gradient from frequency, phase and slice encoding axes to patient coordinates."""
    if orientation is None:
        return ()
    frequency, phase, through = gradient
    is_by_row = view.text("InPlanePhaseEncodingDirection") == "ROW"
    signs = _ENCODING_SIGNS[int(np.abs(plane_normal(orientation)).argmax())][1 if is_by_row else 0]
    along_image = (phase, frequency, through) if is_by_row else (frequency, phase, through)
    return _in_patient(tuple(np.multiply(along_image, signs)), orientation)


def _philips(view: Attributes, stated: float | None, orientation: Vector | None) -> Found:
    b_value = stated or view.number(vendors.PHILIPS_B_VALUE)
    if b_value and (stated is None or vendors.PHILIPS_DIRECTION[0] in view):
        return b_value, _joined(view, vendors.PHILIPS_DIRECTION)
    return None


def _uih(view: Attributes, stated: float | None, orientation: Vector | None) -> Found:
    if (b_value := view.number(vendors.UIH_B_VALUE)) is None:
        return None
    return b_value, _in_patient(view.numbers(vendors.UIH_DIRECTION), orientation)


def _canon(view: Attributes, orientation: Vector | None) -> Found:
    match = _CANON_COMMENT.match(view.text("ImageComments"))
    if not match or not view.manufacturer.upper().startswith(("CANON", "TOSHIBA")):
        return None
    b_value, *gradient = finite_numbers(filter(None, match.groups())) or (0.0,)
    if not gradient:
        return b_value, ()
    return b_value, _from_encoding_axes((gradient[1], gradient[0], gradient[2]), view, orientation)
