"""Headers of Secondary Capture images, the kind that can hold any array."""

import re
from collections.abc import Sequence

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from ...scan import Scan
from ...space import REVERSE_AXES, normal_of
from ..read.frame_headers import Frame
from .derived_header import inherit_padding, mark_lossy_history, source_reference
from .new_series import NewSeries
from .value_encoding import decimal

# Attributes that must be present, even if empty.
_TYPE_2 = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientOrientation"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
)
_INHERITED = (
    *_TYPE_2,
    *("SpecificCharacterSet", "StudyInstanceUID", "StudyDescription", "Modality", "SeriesNumber"),
    *("SeriesDescription", "BodyPartExamined", "Laterality", "ImageLaterality", "PatientPosition"),
    *("FrameOfReferenceUID", "PositionReferenceIndicator", "AcquisitionDate", "AcquisitionTime"),
    *("BurnedInAnnotation", "RecognizableVisualFeatures", "DerivationDescription"),
    *("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod"),
)
_PATIENT_GROUPS = (0x0010, 0x0012)
_CODE = re.compile("[A-Z]{2,16}")
_RIGHT_ANGLE_TOLERANCE = 1e-3  # A cosine.


def plain_capture(
    series: NewSeries, number: int, slices: int, spacing: Sequence[float], like: Scan | None
) -> Dataset:
    """The header of plane `number` of an array that has no DICOM source, and `slices` slices per volume.

    It may be unknown how the array lies in a patient. But other software takes the slice spacing only from
    positions, so a volume with a spacing is then given nominal, axial ones.
    """
    dataset = Dataset()
    dataset.Modality = like.modality if like and _CODE.fullmatch(like.modality) else "OT"
    if spacing:
        dataset.PixelSpacing = dataset.NominalScannedPixelSpacing = [decimal(step) for step in spacing[-2:]]
    affine = like.affine if like else None
    if affine is None and len(spacing) == 3:
        affine = np.diag([*spacing[::-1], 1])[:, REVERSE_AXES]
    if affine is None:
        dataset.SliceLocation = decimal(number % slices)
    else:
        _place(dataset, affine, number % slices)
        dataset.FrameOfReferenceUID, dataset.PositionReferenceIndicator = series.frame_of_reference_uid, ""
    _complete(dataset, series, number)
    if not series.rgb:
        series.set_window(dataset, like.window if like and series.same_units else None)
    return dataset


def _place(dataset: Dataset, affine: np.ndarray, z: int) -> None:
    across, down = (affine[:3, axis] / np.linalg.norm(affine[:3, axis]) for axis in (2, 1))
    if abs(across @ down) > _RIGHT_ANGLE_TOLERANCE:
        raise ValueError("DICOM needs rows and columns at right angles, and this scan's are skewed")
    position, normal = (affine @ [z, 0, 0, 1])[:3], normal_of(affine)
    dataset.ImagePositionPatient = list(map(decimal, position))
    dataset.ImageOrientationPatient = list(map(decimal, [*across, *down]))
    dataset.SliceLocation = decimal(normal @ position)
    dataset.SliceThickness = dataset.SpacingBetweenSlices = decimal(abs(normal @ affine[:3, 0]))


def derived_capture(series: NewSeries, number: int, slices: int, source: Dataset, frame: Frame) -> Dataset:
    """The header of a result that its source's kind of image cannot hold."""
    dataset = Dataset()
    for element in source:
        if element.keyword in _INHERITED or element.tag.group in _PATIENT_GROUPS:
            dataset.add_new(element.tag, element.VR, element.value)
    dataset.Modality = dataset.get("Modality") or "OT"
    plane = frame.plane
    if plane.pixel_spacing:
        dataset.PixelSpacing = dataset.NominalScannedPixelSpacing = list(map(decimal, plane.pixel_spacing))
    if plane.position and plane.orientation:
        dataset.ImagePositionPatient = list(map(decimal, plane.position))
        dataset.ImageOrientationPatient = list(map(decimal, plane.orientation))
        dataset.SliceThickness = plane.thickness and decimal(plane.thickness)
    elif plane.depth is not None or slices == 1:
        dataset.SliceLocation = decimal(plane.depth or 0)
    if plane.spacing_between_slices:
        dataset.SpacingBetweenSlices = decimal(plane.spacing_between_slices)
    if any(frame.echo):
        dataset.EchoTime, dataset.EchoNumbers = decimal(frame.echo[0]), int(frame.echo[1]) or None
    dataset.TemporalPositionIdentifier = number // slices + 1
    if reference := source_reference(frame):
        dataset.SourceImageSequence = reference
    mark_lossy_history(dataset, frame)
    _complete(dataset, series, number)
    if not series.rgb:
        series.set_window(dataset, frame.window if series.same_units else None)
        inherit_padding(dataset, series, frame)
    return dataset


def _complete(dataset: Dataset, series: NewSeries, number: int) -> None:
    dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
    dataset.ImageType = ["DERIVED", "SECONDARY"]
    dataset.ConversionType = "WSD"  # Workstation.
    dataset.SecondaryCaptureDeviceManufacturerModelName = "napari-medfilters"
    for keyword in _TYPE_2:
        dataset.setdefault(keyword)
    if "ImageLaterality" not in dataset and "BodyPartExamined" not in dataset:
        dataset.setdefault("Laterality")
    series.identify(dataset, number + 1)
    series.describe_pixels(dataset)
    if not series.rgb and (series.units or not series.encoding.is_identity):
        series.set_rescale(dataset)
