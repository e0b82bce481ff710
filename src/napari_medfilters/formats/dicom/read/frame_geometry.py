"""The position, orientation and spacing of frames in the patient (PS3.3 C.7.6.2.1.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....scan.model import frozen
from ....scan.patient_space import MAX_LENGTH_MM
from ..headers import Attributes, Vector

# Positions are decimal strings, often rounded to a hundredth of a millimetre.
POSITION_TOLERANCE_MM = 0.02
GAP_TOLERANCE = 0.02  # As a share of the gap between slices.
TILT_TOLERANCE_DEGREES = 0.25
UNIT_VECTOR_TOLERANCE = 0.05
_CENTIMETRES = 3  # A value of Physical Units X Direction (PS3.3 C.8.5.5.1.15).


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
        step = self.spacing_between_slices or self.thickness or min(self.pixel_spacing or [math.inf])
        return min(POSITION_TOLERANCE_MM, step / 4)


def plane_normal(orientation: Vector) -> Vector:
    """The cross product of the row and column directions. NumPy's is slow for one pair."""
    a, b, c, d, e, f = orientation
    return b * f - c * e, c * d - a * f, a * e - b * d


def _lengths(attributes: Attributes, keyword: str, count: int) -> Vector | None:
    values = attributes.numbers(keyword)
    return values if len(values) == count and max(map(abs, values)) < MAX_LENGTH_MM else None


def read_position(attributes: Attributes) -> Vector | None:
    return _lengths(attributes, "ImagePositionPatient", 3)


def read_plane(attributes: Attributes, offset: float | None) -> ImagePlane:
    """Read a frame's geometry. It lies `offset` mm along the normal from the stated position."""
    position = read_position(attributes)
    orientation = _lengths(attributes, "ImageOrientationPatient", 6)
    normal = plane_normal(orientation) if orientation else (0.0, 0.0, 0.0)
    if abs((length := math.hypot(*normal)) - 1) > UNIT_VECTOR_TOLERANCE:
        orientation = None
    if offset is None:
        position = depth = None
    elif position and orientation:
        position = tuple(at + offset * step / length for at, step in zip(position, normal, strict=True))
        depth = sum(at * step for at, step in zip(position, normal, strict=True)) / length
    else:
        location = _lengths(attributes, "SliceLocation", 1) or (position[2:] if position else None)
        depth = location[0] + offset if location else None
    aspect = _lengths(attributes, "PixelAspectRatio", 2)
    return ImagePlane(
        position=position,
        orientation=orientation,
        depth=depth,
        pixel_spacing=_pixel_spacing(attributes),
        aspect_ratio=aspect[0] / aspect[1] if aspect and min(aspect) > 0 else 1.0,
        spacing_between_slices=abs(attributes.number("SpacingBetweenSlices") or 0) or None,
        thickness=abs(attributes.number("SliceThickness") or 0) or None,
    )


def _pixel_spacing(attributes: Attributes) -> Vector | None:
    """The spacing between rows, then between columns (PS3.3 10.7.1.3), in mm."""
    keywords = "PixelSpacing", "ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing"
    for keyword in keywords:
        if (spacing := _lengths(attributes, keyword, 2)) and min(spacing) > 0:
            return spacing
    for region in map(Attributes, attributes.items("SequenceOfUltrasoundRegions")):
        deltas = [abs(region.number(f"PhysicalDelta{axis}") or 0) for axis in "YX"]
        units = {region.number(f"PhysicalUnits{axis}Direction") for axis in "YX"}
        if min(deltas) > 0 and units == {_CENTIMETRES}:
            return tuple(10 * delta for delta in deltas)
    return None


def measure(planes: Sequence[ImagePlane]) -> tuple[Vector, np.ndarray | None, list[str]]:
    """The spacing, affine and warnings for slices in ascending order."""
    first, notes = planes[0], []
    spacing = first.pixel_spacing or (first.aspect_ratio, 1.0)
    if first.pixel_spacing is None:
        notes.append(f"no pixel spacing is recorded; guessed proportions of {spacing[0]:g} x {spacing[1]:g}")
    if len(planes) == 1:
        return spacing, _affine(planes, spacing, first.thickness or 1.0), notes
    depths = [plane.depth for plane in planes if plane.depth is not None]
    if depths:
        gap = _slice_gap(np.diff(depths), first.tolerance, notes)
    else:
        gap = first.spacing_between_slices or first.thickness or 1.0
        notes.append(
            f"no slice positions are recorded; guessed their order and a slice spacing of {gap:g} mm"
        )
    affine = _affine(planes, spacing, gap)
    if affine is not None:
        tilt = math.degrees(math.acos(min(1.0, gap / np.linalg.norm(affine[:3, 0]))))
        if tilt > TILT_TOLERANCE_DEGREES:
            notes.append(
                f"gantry tilt of {tilt:.1f} degrees; the slices are stacked without correcting the shear"
            )
    return (gap, *spacing), affine, notes


def _slice_gap(gaps: np.ndarray, tolerance: float, notes: list[str]) -> float:
    def all_near(expected: np.ndarray | float) -> bool:
        return bool(np.all(abs(gaps - expected) <= np.maximum(tolerance, GAP_TOLERANCE * expected)))

    if all_near(gaps.mean()):
        return float(gaps.mean())
    steps = np.rint(gaps / gaps.min())
    gap = float(gaps.sum() / steps.sum())
    # A run of wide gaps is a change of protocol, even if they are a multiple of the narrow ones.
    if all_near(steps * gap) and np.mean(steps == 1) >= 0.5 and steps.max() > 1:
        notes.append(
            f"{int(steps.sum()) - len(gaps)} slice(s) missing, the first after slice {np.argmax(steps > 1)} "
            f"(counting from 0); the spacing is uneven, and shown as {gap:.4g} mm throughout"
        )
        return gap
    gap = float(np.median(gaps))
    notes.append(
        f"uneven slice spacing, from {gaps.min():.4g} to {gaps.max():.4g} mm (slices may be missing); "
        f"shown as {gap:.4g} mm throughout"
    )
    return gap


def _affine(planes: Sequence[ImagePlane], spacing: Vector, gap: float) -> np.ndarray | None:
    first, last = planes[0], planes[-1]
    if not (first.position and last.position and first.orientation and first.pixel_spacing):
        return None
    affine = np.eye(4)
    if first.depth is not None and last.depth is not None and last.depth > first.depth:
        affine[:3, 0] = np.subtract(last.position, first.position) * gap / (last.depth - first.depth)
    else:
        affine[:3, 0] = np.multiply(plane_normal(first.orientation), gap)
    affine[:3, 1] = np.multiply(first.orientation[3:], spacing[0])
    affine[:3, 2] = np.multiply(first.orientation[:3], spacing[1])
    affine[:3, 3] = first.position
    return frozen(affine)


def misplacement(planes: Sequence[ImagePlane], affine: np.ndarray | None) -> tuple[str, ...]:
    """A warning if the affine misplaces these slices, for formats that store no slice positions."""
    if affine is None:
        return ()
    positions = np.array([plane.position or (math.nan,) * 3 for plane in planes])
    on_grid = affine[:3, 3] + np.outer(np.arange(len(planes)), affine[:3, 0])
    farthest = np.nanmax(np.linalg.norm(positions - on_grid, axis=1))
    if farthest <= max(2 * planes[0].tolerance, 0.1 * np.linalg.norm(affine[:3, 0])):
        return ()
    return (f"only DICOM holds uneven slice positions; slices now lie up to {farthest:.3g} mm from theirs",)
