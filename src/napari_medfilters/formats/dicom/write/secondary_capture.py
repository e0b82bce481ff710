"""Headers of Secondary Capture images, the kind that can hold any array."""

from collections.abc import Sequence

from pydicom import uid
from pydicom.dataset import Dataset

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


def plain_capture(series: NewSeries, number: int, slices: int, spacing: Sequence[float]) -> Dataset:
    """The header of plane `number` of an array that has no source, and `slices` slices per volume.

    How the array lies in a patient is unknown. But other software takes the slice spacing only from
    positions, so a volume with a spacing is given nominal, axial ones.
    """
    dataset = Dataset()
    dataset.Modality = "OT"
    if spacing:
        dataset.PixelSpacing = dataset.NominalScannedPixelSpacing = [decimal(step) for step in spacing[-2:]]
    gap = spacing[0] if len(spacing) == 3 else 1
    dataset.SliceLocation = depth = decimal(number % slices * gap)
    if len(spacing) == 3:
        dataset.SliceThickness = dataset.SpacingBetweenSlices = decimal(gap)
        dataset.ImagePositionPatient, dataset.ImageOrientationPatient = [0, 0, depth], [1, 0, 0, 0, 1, 0]
        dataset.FrameOfReferenceUID, dataset.PositionReferenceIndicator = series.frame_of_reference_uid, ""
    _complete(dataset, series, number)
    if not series.rgb:
        series.set_window(dataset)
    return dataset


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
