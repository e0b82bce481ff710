"""The position, orientation and spacing of frames in the patient (PS3.3 C.7.6.2.1.1)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import uid

from ....scan.model import SOFTWARE, frozen
from ....scan.patient_space import MAX_LENGTH_MM
from ..headers import Attributes, Vector

# Positions are decimal strings, often rounded to a hundredth of a millimetre.
POSITION_TOLERANCE_MM = 0.02
GAP_TOLERANCE = 0.02  # As a share of the gap between slices.
TILT_TOLERANCE_DEGREES = 0.25
UNIT_VECTOR_TOLERANCE = 0.05
_CENTIMETRES = 3  # A value of Physical Units X Direction (PS3.3 C.8.5.5.1.15).
_PIXEL_SPACINGS = "PixelSpacing", "ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing"
_AXIAL = (1, 0, 0, 0, 1, 0)
# The letters of Patient Orientation (PS3.3 C.7.6.1.1.1): against and along each of the patient's axes.
_LETTERS = ("R", "L"), ("A", "P"), ("F", "H")
_DIRECTION_OF_LETTER = {
    "R": (-1.0, 0.0, 0.0),
    "L": (1.0, 0.0, 0.0),
    "A": (0.0, -1.0, 0.0),
    "P": (0.0, 1.0, 0.0),
    "F": (0.0, 0.0, -1.0),
    "H": (0.0, 0.0, 1.0),
}
_FAINTEST_COSINE = 0.01


@dataclass(frozen=True, slots=True)
class ImagePlane:
    """The geometry of one frame. What the file does not give is None."""

    position: Vector | None
    orientation: Vector | None
    depth: float | None  # Along the normal, or failing that the Slice Location.
    pixel_spacing: Vector | None
    aspect_ratio: float
    spacing_between_slices: float | None
    thickness: float | None

    @property
    def tolerance(self) -> float:
        """How far in mm two depths may differ and be one slice position. Less for micro-CT and OCT."""
        step = self.slice_step
        if step is None and self.pixel_spacing:
            step = min(self.pixel_spacing)
        if step is None:
            return POSITION_TOLERANCE_MM
        return min(POSITION_TOLERANCE_MM, step / 4)

    @property
    def slice_step(self) -> float | None:
        """The distance between slices as the header states it, which positions overrule."""
        return self.spacing_between_slices or self.thickness


def plane_normal(orientation: Vector) -> Vector:
    """The cross product of the row and column directions. NumPy's is slow for one pair."""
    a, b, c, d, e, f = orientation
    return b * f - c * e, c * d - a * f, a * e - b * d


def _lengths(attributes: Attributes, keyword: str, count: int) -> Vector | None:
    """The attribute's values, if there are `count` of them and none is absurdly large."""
    values = attributes.numbers(keyword)
    if len(values) == count and max(map(abs, values)) < MAX_LENGTH_MM:
        return values
    return None


def _magnitude(attributes: Attributes, keyword: str) -> float | None:
    """The attribute's absolute value. Zero counts as absent."""
    value = attributes.number(keyword)
    return abs(value) if value else None


def read_position(attributes: Attributes) -> Vector | None:
    return _lengths(attributes, "ImagePositionPatient", 3)


def read_plane(attributes: Attributes, offset: float | None) -> ImagePlane:
    """Read a frame's geometry. It lies `offset` mm along the normal from the stated position."""
    position = read_position(attributes)
    orientation = _orientation(attributes)
    if offset is None:
        position = depth = None
    elif position and orientation:
        normal = plane_normal(orientation)
        length = math.hypot(*normal)
        position = tuple(at + offset * step / length for at, step in zip(position, normal, strict=True))
        depth = sum(at * step for at, step in zip(position, normal, strict=True)) / length
    elif location := _lengths(attributes, "SliceLocation", 1):
        depth = location[0] + offset
    elif position:
        depth = position[2] + offset
    else:
        depth = None
    return ImagePlane(
        position=position,
        orientation=orientation,
        depth=depth,
        pixel_spacing=_pixel_spacing(attributes),
        aspect_ratio=_aspect_ratio(attributes),
        spacing_between_slices=_magnitude(attributes, "SpacingBetweenSlices"),
        thickness=_magnitude(attributes, "SliceThickness"),
    )


def _orientation(attributes: Attributes) -> Vector | None:
    """The row and column directions, if their normal is a unit vector."""
    orientation = _lengths(attributes, "ImageOrientationPatient", 6)
    if orientation is None:
        return None
    normal_length = math.hypot(*plane_normal(orientation))
    if abs(normal_length - 1) > UNIT_VECTOR_TOLERANCE:
        return None
    return orientation


def _aspect_ratio(attributes: Attributes) -> float:
    sides = _lengths(attributes, "PixelAspectRatio", 2)
    if sides and min(sides) > 0:
        return sides[0] / sides[1]
    return 1.0


def _pixel_spacing(attributes: Attributes) -> Vector | None:
    """The spacing between rows, then between columns (PS3.3 10.7.1.3), in mm."""
    for keyword in _PIXEL_SPACINGS:
        spacing = _lengths(attributes, keyword, 2)
        if spacing and min(spacing) > 0:
            return spacing
    for region in map(Attributes, attributes.items("SequenceOfUltrasoundRegions")):
        height = _magnitude(region, "PhysicalDeltaY")
        width = _magnitude(region, "PhysicalDeltaX")
        units = {region.number("PhysicalUnitsYDirection"), region.number("PhysicalUnitsXDirection")}
        if height and width and units == {_CENTIMETRES}:
            return 10 * height, 10 * width
    return None


def read_directions(view: Attributes, orientation: Vector | None) -> tuple[Vector, ...]:
    """The patient directions down a column and along a row (PS3.3 C.7.6.2.1.1). Empty if unknown."""
    if view.text("AnatomicalOrientationType") == "QUADRUPED":  # Its axes and letters differ from a human's.
        return ()
    if orientation:
        if orientation == _AXIAL and _has_nominal_geometry(view):
            return ()
        return orientation[3:], orientation[:3]
    words = [str(word) for word in view.values("PatientOrientation")]
    if len(words) != 2 or not all(re.fullmatch("[RLAPFH]{1,3}", word) for word in words):
        return ()
    across, down = (_DIRECTION_OF_LETTER[word[0]] for word in words)
    if np.dot(across, down) != 0:
        return ()
    return down, across


def _has_nominal_geometry(view: Attributes) -> bool:
    """Whether we wrote this from a bare array, with axial positions that only convey its spacing."""
    return (
        view.text("SOPClassUID") == uid.SecondaryCaptureImageStorage
        and view.text("SecondaryCaptureDeviceManufacturerModelName") == SOFTWARE
        and view.numbers("ImagePositionPatient")[:2] == (0, 0)
        and not view.text("PatientID", "PatientName")
    )


def in_letters(direction: Vector) -> str:
    """A direction as Patient Orientation spells it, with its strongest axis first."""
    letters = ""
    for axis in np.argsort(np.abs(direction))[::-1]:
        against, along = _LETTERS[axis]
        if direction[axis] > _FAINTEST_COSINE:
            letters += along
        elif direction[axis] < -_FAINTEST_COSINE:
            letters += against
    return letters


def measure(planes: Sequence[ImagePlane]) -> tuple[Vector, np.ndarray | None, list[str]]:
    """The spacing, affine and warnings for slices in ascending order."""
    first = planes[0]
    notes = []
    spacing = first.pixel_spacing
    if spacing is None:
        spacing = (first.aspect_ratio, 1.0)
        notes.append(f"no pixel spacing is recorded; guessed proportions of {spacing[0]:g} x {spacing[1]:g}")
    if len(planes) == 1:
        return spacing, _affine(planes, gap=first.thickness or 1.0), notes

    depths = [plane.depth for plane in planes if plane.depth is not None]
    if depths:
        gap = _slice_gap(np.diff(depths), first.tolerance, notes)
    else:
        gap = first.slice_step or 1.0
        notes.append(
            f"no slice positions are recorded; guessed their order and a slice spacing of {gap:g} mm"
        )
    affine = _affine(planes, gap)
    if affine is not None:
        slanted_gap = np.linalg.norm(affine[:3, 0])
        tilt = math.degrees(math.acos(min(1.0, gap / slanted_gap)))
        if tilt > TILT_TOLERANCE_DEGREES:
            notes.append(
                f"gantry tilt of {tilt:.1f} degrees; the slices are stacked without correcting the shear"
            )
    return (gap, *spacing), affine, notes


def _slice_gap(gaps: np.ndarray, tolerance: float, notes: list[str]) -> float:
    """One spacing for slices with these gaps. If they are uneven, a warning is added to `notes`."""

    def all_near(expected: np.ndarray | float) -> bool:
        allowed = np.maximum(tolerance, GAP_TOLERANCE * expected)
        return bool(np.all(abs(gaps - expected) <= allowed))

    if all_near(gaps.mean()):
        return float(gaps.mean())
    steps = np.rint(gaps / gaps.min())
    gap = float(gaps.sum() / steps.sum())
    # A run of wide gaps is a change of protocol, even if they are a multiple of the narrow ones.
    is_mostly_narrow = np.mean(steps == 1) >= 0.5
    if all_near(steps * gap) and is_mostly_narrow and steps.max() > 1:
        missing = int(steps.sum()) - len(gaps)
        notes.append(
            f"{missing} slice(s) missing, the first after slice {np.argmax(steps > 1)} "
            f"(counting from 0); the spacing is uneven, and shown as {gap:.4g} mm throughout"
        )
        return gap
    gap = float(np.median(gaps))
    notes.append(
        f"uneven slice spacing, from {gaps.min():.4g} to {gaps.max():.4g} mm (slices may be missing); "
        f"shown as {gap:.4g} mm throughout"
    )
    return gap


def _affine(planes: Sequence[ImagePlane], gap: float) -> np.ndarray | None:
    first = planes[0]
    last = planes[-1]
    if not (first.position and last.position and first.orientation and first.pixel_spacing):
        return None
    affine = np.eye(4)
    if first.depth is not None and last.depth is not None and last.depth > first.depth:
        affine[:3, 0] = np.subtract(last.position, first.position) * gap / (last.depth - first.depth)
    else:
        affine[:3, 0] = np.multiply(plane_normal(first.orientation), gap)
    affine[:3, 1] = np.multiply(first.orientation[3:], first.pixel_spacing[0])
    affine[:3, 2] = np.multiply(first.orientation[:3], first.pixel_spacing[1])
    affine[:3, 3] = first.position
    return frozen(affine)


def misplacement(planes: Sequence[ImagePlane], affine: np.ndarray | None) -> tuple[str, ...]:
    """A warning if the affine misplaces these slices, for formats that store no slice positions."""
    if affine is None:
        return ()
    unknown = (math.nan, math.nan, math.nan)
    positions = np.array([plane.position or unknown for plane in planes])
    slice_vector = affine[:3, 0]
    on_grid = affine[:3, 3] + np.outer(np.arange(len(planes)), slice_vector)
    farthest = np.nanmax(np.linalg.norm(positions - on_grid, axis=1))
    allowed = max(2 * planes[0].tolerance, 0.1 * np.linalg.norm(slice_vector))
    if farthest <= allowed:
        return ()
    return (f"only DICOM holds uneven slice positions; slices now lie up to {farthest:.3g} mm from theirs",)
