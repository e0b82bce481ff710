"""Headers of Secondary Capture images, the SOP class that can hold any array."""

import re
from collections.abc import Sequence
from copy import deepcopy
from fractions import Fraction

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from ....scan.model import SOFTWARE, Scan
from ....scan.patient_space import REVERSE_AXES, normal_of
from ..headers import Attributes
from ..read.frame_geometry import ImagePlane
from ..read.frame_headers import DicomFrame, macros_of
from ..read.stacking import FrameStack
from ..vendors import PrivateBlocks
from .derived_header import OVERLAY_GROUPS, mark_derived, renew, source_number, source_reference
from .functional_groups import groups_of
from .new_series import NewSeries, remove
from .source_header import read_source
from .value_attributes import PRIVATE_SCALES, restate, restate_voi_tables
from .value_encoding import decimal

# Type 2 attributes, which must be present even if empty.
_TYPE_2 = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
)
# Attributes that any image made from a scan inherits.
_STUDY = (
    *_TYPE_2,
    *("SpecificCharacterSet", "StudyInstanceUID", "StudyDescription", "Modality", "SeriesNumber"),
    *("SeriesDescription", "BodyPartExamined", "Laterality", "ImageLaterality", "PatientPosition"),
    *("FrameOfReferenceUID", "PositionReferenceIndicator", "AcquisitionDate", "AcquisitionTime"),
    *("PatientOrientation", "BurnedInAnnotation", "RecognizableVisualFeatures", "DerivationDescription"),
    *("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod"),
)
# Attributes that convert values into a quantity, such as SUV.
_QUANTITATION = (
    *("Units", "SUVType", "DecayCorrection", "CorrectedImage", "RadiopharmaceuticalInformationSequence"),
    *("SeriesDate", "SeriesTime", "RealWorldValueMappingSequence", "Manufacturer"),
)
_OF_ALL_FRAMES = (
    *("NumberOfFrames", "FrameIncrementPointer", "FrameDimensionPointer", "FrameTimeVector"),
    *("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence", "SourceImageEvidenceSequence"),
    *("DimensionOrganizationSequence", "DimensionOrganizationType", "DimensionIndexSequence"),
    *("GridFrameOffsetVector", "SliceLocationVector", "SliceVector", "MaskSubtractionSequence"),
    *("StartTrim", "StopTrim", "RepresentativeFrameNumber", "FrameNumbersOfInterest", "RWavePointer"),
    *("FrameOfInterestDescription", "FrameOfInterestType", "RecommendedViewingMode"),
    *("PositionerPrimaryAngleIncrement", "PositionerSecondaryAngleIncrement"),
)
_WHOLE_GROUPS = ("RealWorldValueMappingSequence", "MRArterialSpinLabelingSequence")
_OVERLAY_FRAMES = 0x0015
_PATIENT_GROUPS = (0x0010, 0x0012)
_CODE = re.compile("[A-Z]{2,16}")
_RIGHT_ANGLE_TOLERANCE = 1e-3  # A cosine.


def plain_capture(
    series: NewSeries,
    number: int,
    count: int,
    slices: int,
    spacing: Sequence[float],
    like: Scan | None,
    study: Dataset,
) -> Dataset:
    """The header of plane `number` of `count`, with `slices` to a volume, that no DICOM frame matches.

    It may be unknown how the array lies in a patient. But other software takes the slice spacing only from
    positions, so a volume with a spacing is then given nominal, axial ones. `study` is the header of a
    scan that the array was made from, or empty. Beside that scan, nominal positions would mislead.
    """
    dataset = Dataset()
    dataset.Modality = like.modality if like and _CODE.fullmatch(like.modality) else "OT"
    _inherit_study(dataset, study)
    if like is not None and not spacing and like.spacing[-2] != like.spacing[-1]:
        ratio = Fraction(like.spacing[-2] / like.spacing[-1]).limit_denominator(9999)
        dataset.PixelAspectRatio = [ratio.numerator, ratio.denominator]
    if spacing:
        dataset.PixelSpacing = dataset.NominalScannedPixelSpacing = [decimal(step) for step in spacing[-2:]]
    affine = like.affine if like else None
    if affine is None:
        remove(dataset, "FrameOfReferenceUID", "PositionReferenceIndicator")
    if affine is None and len(spacing) == 3 and not study:
        affine = np.diag([*spacing[::-1], 1])[:, REVERSE_AXES]
    if affine is None:
        dataset.SliceLocation = decimal(number % slices * (spacing[0] if len(spacing) == 3 else 1))
    else:
        remove(dataset, "PatientOrientation")
        _place(dataset, affine, number % slices)
        dataset.setdefault("FrameOfReferenceUID", series.frame_of_reference_uid)
        dataset.setdefault("PositionReferenceIndicator")
    if count > slices:
        dataset.TemporalPositionIdentifier = number // slices + 1
    series.identify(dataset, number + 1)
    series.describe_pixels(dataset, None)
    _complete(dataset, series, None)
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


def _inherit_study(dataset: Dataset, source: Dataset) -> None:
    for element in source:
        if element.keyword in _STUDY or element.tag.group in _PATIENT_GROUPS:
            dataset.add_new(element.tag, element.VR, element.value)


def quantitation(series: NewSeries, frame: DicomFrame) -> Dataset:
    """The attributes, such as those for SUV, that a derived image in this frame's units inherits."""
    source = _single_frame(read_source(frame, series.keep_private).dataset, frame)
    manufacturer, blocks = Attributes(source).manufacturer, PrivateBlocks(source)
    restate(source, series, frame, manufacturer)
    tags = {int(Tag(keyword)) for keyword in _QUANTITATION}
    for key in PRIVATE_SCALES:
        if (tag := blocks.tag_of(key, manufacturer)) is not None:
            tags |= {int(tag), int(Tag(tag).private_creator)}
    return Dataset({element.tag: element for element in source if element.tag in tags})


def derived_capture(series: NewSeries, number: int, stack: FrameStack, source: Dataset) -> Dataset:
    """The header of plane `number`, for a result that the source's SOP class cannot hold."""
    frame, slices = stack.frames[number], stack.axes.get("z", 1)
    dataset = _single_frame(source, frame)
    is_alone = frame.values.layout.frames == 1
    renew(series, (is_alone and source_number(source)) or number + 1, dataset, frame)
    remove(dataset, "DoseGridScaling", "PresentationIntentType", "PixelPresentation", "SegmentSequence")
    dataset.Modality = dataset.get("Modality") or "OT"
    if "PresentationLUTShape" in dataset:
        dataset.PresentationLUTShape = "INVERSE" if series.inverted else "IDENTITY"
    # Other software reads a capture's scale here. It claims no size in the patient (PS3.3 C.8.6.2).
    if spacing := dataset.get("ImagerPixelSpacing") or dataset.get("PixelSpacing"):
        dataset.setdefault("NominalScannedPixelSpacing", spacing)
    if not is_alone:
        _locate(dataset, frame.plane, slices)
        dataset.TemporalPositionIdentifier = number // slices + 1
    if reference := source_reference(frame):
        dataset.SourceImageSequence = reference
    _complete(dataset, series, frame)
    if series.rgb:
        return dataset
    if series.same_units and (frame.window or "VOILUTSequence" in dataset):
        restate_voi_tables(dataset, series, frame)
    else:
        series.part(frame).set_window(dataset)
    return dataset


def _single_frame(source: Dataset, frame: DicomFrame) -> Dataset:
    """A copy of the header that describes only this frame, as a classic single-frame header does."""
    view, (shared, (own,)) = Attributes(source), groups_of(source, [frame])
    left_out = {*map(Tag, _OF_ALL_FRAMES), *view.values("FrameIncrementPointer")} - {Tag("FrameTime")}
    overlays = {group for group in OVERLAY_GROUPS if (group, _OVERLAY_FRAMES) in source}
    kept = [each for each in source if each.tag not in left_out and each.tag.group not in overlays]
    for groups in shared, own:
        kept += [each for macro in macros_of(groups) for each in macro if not each.tag.is_private]
        kept += [each for each in groups if each.keyword in _WHOLE_GROUPS or each.tag.is_private]
        kept += [each for anatomy in Attributes(groups).items("FrameAnatomySequence")[:1] for each in anatomy]
    dataset = Dataset()
    for element in kept:
        dataset.add(deepcopy(element))
    if laterality := dataset.pop("FrameLaterality", None):
        dataset.ImageLaterality = laterality.value
        remove(dataset, "Laterality")
    if frame_type := dataset.pop("FrameType", None):
        dataset.ImageType = frame_type.value
    if len(steps := view.numbers("FrameTimeVector")) > max(frame.index, 1):
        dataset.FrameTime = decimal(sum(steps[1:]) / len(steps[1:]))
        dataset.FrameReferenceTime = decimal(sum(steps[: frame.index + 1]))
    return dataset


def _locate(dataset: Dataset, plane: ImagePlane, slices: int) -> None:
    """Set the position of one frame of a multi-frame file, whose header gave one position for all."""
    remove(dataset, "ImagePositionPatient", "SliceLocation")
    if plane.position and plane.orientation:
        dataset.ImagePositionPatient = list(map(decimal, plane.position))
        dataset.ImageOrientationPatient = list(map(decimal, plane.orientation))
        dataset.setdefault("SliceThickness")
    elif plane.depth is not None or slices == 1:
        dataset.SliceLocation = decimal(plane.depth or 0)


def _complete(dataset: Dataset, series: NewSeries, frame: DicomFrame | None) -> None:
    dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
    mark_derived(dataset, is_primary=False)
    dataset.ConversionType = "WSD"  # Workstation.
    dataset.SecondaryCaptureDeviceManufacturerModelName = SOFTWARE
    for keyword in *_TYPE_2, "PatientOrientation":
        dataset.setdefault(keyword)
    if "ImageLaterality" not in dataset and "BodyPartExamined" not in dataset:
        dataset.setdefault("Laterality")  # Required if the body part may be paired (PS3.3 C.7.3.1).
    if series.rgb or not (series.units or not series.encoding_of(frame).is_identity):
        remove(dataset, "RescaleType")
    else:
        series.set_rescale(dataset, frame)
