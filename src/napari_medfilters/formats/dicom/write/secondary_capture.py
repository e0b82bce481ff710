"""Headers of Secondary Capture images, the SOP class that can hold any array."""

import re
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from pydicom import uid
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from ....scan.model import SOFTWARE, Scan, header_of
from ....scan.patient_space import REVERSE_AXES, normal_of
from ..headers import Attributes
from ..read.frame_geometry import ImagePlane, in_letters
from ..read.frame_headers import DicomFrame, macros_of
from ..read.stacking import FrameStack
from ..vendors import PrivateBlocks
from .derived_header import (
    OVERLAY_GROUPS,
    groups_of,
    mark_derived,
    mark_lossy_history,
    renew,
    source_number,
    source_reference,
)
from .new_series import NewSeries, remove
from .source_header import read_source
from .value_attributes import PRIVATE_SCALES, restate, restate_voi_tables
from .value_encoding import decimal

# Type 2 attributes, which must be present even if empty.
_TYPE_2 = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
)
# Attributes that any image made from a scan inherits.
_STUDY = (
    *_TYPE_2,
    "SpecificCharacterSet",
    "StudyInstanceUID",
    "StudyDescription",
    "Modality",
    "SeriesNumber",
    "SeriesDescription",
    "BodyPartExamined",
    "Laterality",
    "ImageLaterality",
    "PatientPosition",
    "FrameOfReferenceUID",
    "PositionReferenceIndicator",
    "AcquisitionDate",
    "AcquisitionTime",
    "PatientOrientation",
    "BurnedInAnnotation",
    "RecognizableVisualFeatures",
    "DerivationDescription",
    "LossyImageCompression",
    "LossyImageCompressionRatio",
    "LossyImageCompressionMethod",
)
# Attributes that convert values into a quantity, such as SUV.
_QUANTITATION = (
    "Units",
    "SUVType",
    "DecayCorrection",
    "CorrectedImage",
    "RadiopharmaceuticalInformationSequence",
    "SeriesDate",
    "SeriesTime",
    "RealWorldValueMappingSequence",
    "Manufacturer",
)
_OF_ALL_FRAMES = (
    "NumberOfFrames",
    "FrameIncrementPointer",
    "FrameDimensionPointer",
    "FrameTimeVector",
    "SharedFunctionalGroupsSequence",
    "PerFrameFunctionalGroupsSequence",
    "SourceImageEvidenceSequence",
    "DimensionOrganizationSequence",
    "DimensionOrganizationType",
    "DimensionIndexSequence",
    "GridFrameOffsetVector",
    "SliceLocationVector",
    "SliceVector",
    "MaskSubtractionSequence",
    "StartTrim",
    "StopTrim",
    "RepresentativeFrameNumber",
    "FrameNumbersOfInterest",
    "RWavePointer",
    "FrameOfInterestDescription",
    "FrameOfInterestType",
    "RecommendedViewingMode",
    "PositionerPrimaryAngleIncrement",
    "PositionerSecondaryAngleIncrement",
)
_WHOLE_GROUPS = ("RealWorldValueMappingSequence", "MRArterialSpinLabelingSequence")
_OVERLAY_FRAMES = 0x0015
_PATIENT_GROUPS = (0x0010, 0x0012)
_CODE = re.compile("[A-Z]{2,16}")
_RIGHT_ANGLE_TOLERANCE = 1e-3  # A cosine.


@dataclass(frozen=True)
class DerivedPicture:
    """The source of a projection, crop or other image that no longer matches the frames of its DICOM scan.

    Such an image is written into the study of this frame.
    """

    frame: DicomFrame
    is_parallel: bool  # Its rows and columns run as the frame's do.
    same_units: bool

    def header(self) -> Dataset:
        """The source frame's header, with the Patient Orientation of the derived image."""
        dataset = read_source(self.frame, keep_private=False).dataset
        mark_lossy_history(dataset, self.frame)
        if not self.is_parallel:
            remove(dataset, "PatientOrientation")
        elif orientation := self.frame.plane.orientation:
            dataset.PatientOrientation = [in_letters(orientation[:3]), in_letters(orientation[3:])]
        return dataset


def derived_picture_of(scan: Scan, is_parallel: bool, same_units: bool) -> DerivedPicture | None:
    """The source to record for an image made from this scan. None unless the scan is DICOM."""
    stack = header_of(scan, FrameStack)
    if stack is None:
        return None
    return DerivedPicture(stack.frames[0], is_parallel, same_units)


def plain_capture(
    series: NewSeries,
    *,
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
    dataset.Modality = "OT"
    if like and _CODE.fullmatch(like.modality):
        dataset.Modality = like.modality
    _inherit_study(dataset, study)
    _set_pixel_size(dataset, spacing, like)

    volume, z = divmod(number, slices)
    has_depth = len(spacing) == 3
    affine = like.affine if like else None
    if affine is None:
        remove(dataset, "FrameOfReferenceUID", "PositionReferenceIndicator")
        if has_depth and not study:
            affine = np.diag([*spacing[::-1], 1])[:, REVERSE_AXES]
    if affine is None:
        gap = spacing[0] if has_depth else 1
        dataset.SliceLocation = decimal(z * gap)
    else:
        remove(dataset, "PatientOrientation")
        _place(dataset, affine, z)
        dataset.setdefault("FrameOfReferenceUID", series.frame_of_reference_uid)
        dataset.setdefault("PositionReferenceIndicator")
    if count > slices:
        dataset.TemporalPositionIdentifier = volume + 1

    series.identify(dataset, number + 1)
    series.describe_pixels(dataset, frame=None)
    _complete(dataset, series, frame=None)
    if not series.rgb:
        window = like.window if like and series.same_units else None
        series.set_window(dataset, window)
    return dataset


def _set_pixel_size(dataset: Dataset, spacing: Sequence[float], like: Scan | None) -> None:
    """Set the pixel spacing, or without one the proportions of `like`."""
    if spacing:
        pixel_spacing = [decimal(step) for step in spacing[-2:]]
        dataset.PixelSpacing = pixel_spacing
        dataset.NominalScannedPixelSpacing = pixel_spacing
    elif like is not None:
        height, width = like.spacing[-2:]
        if height != width:
            ratio = Fraction(height / width).limit_denominator(9999)
            dataset.PixelAspectRatio = [ratio.numerator, ratio.denominator]


def _place(dataset: Dataset, affine: np.ndarray, z: int) -> None:
    slice_vector, down, across = affine[:3, :3].T
    down = down / np.linalg.norm(down)
    across = across / np.linalg.norm(across)
    if abs(across @ down) > _RIGHT_ANGLE_TOLERANCE:
        raise ValueError("DICOM needs rows and columns at right angles, and this scan's are skewed")
    position = (affine @ [z, 0, 0, 1])[:3]
    normal = normal_of(affine)
    dataset.ImagePositionPatient = list(map(decimal, position))
    dataset.ImageOrientationPatient = list(map(decimal, [*across, *down]))
    dataset.SliceLocation = decimal(normal @ position)
    dataset.SliceThickness = dataset.SpacingBetweenSlices = decimal(abs(normal @ slice_vector))


def _inherit_study(dataset: Dataset, source: Dataset) -> None:
    for element in source:
        if element.keyword in _STUDY or element.tag.group in _PATIENT_GROUPS:
            dataset.add_new(element.tag, element.VR, element.value)


def quantitation(series: NewSeries, frame: DicomFrame) -> Dataset:
    """The attributes, such as those for SUV, that a derived image in this frame's units inherits."""
    header = read_source(frame, series.keep_private).dataset
    source = _single_frame(header, frame)
    manufacturer = Attributes(source).manufacturer
    restate(source, series, frame, manufacturer)
    tags = {int(Tag(keyword)) for keyword in _QUANTITATION}
    blocks = PrivateBlocks(source)
    for key in PRIVATE_SCALES:
        tag = blocks.tag_of(key, manufacturer)
        if tag is not None:
            tags |= {tag, int(Tag(tag).private_creator)}
    return Dataset({element.tag: element for element in source if element.tag in tags})


def derived_capture(series: NewSeries, number: int, stack: FrameStack, source: Dataset) -> Dataset:
    """The header of plane `number`, for a result that the source's SOP class cannot hold."""
    frame = stack.frames[number]
    dataset = _single_frame(source, frame)
    is_alone = frame.values.layout.frames == 1
    instance_number = number + 1
    if is_alone:
        instance_number = source_number(source) or instance_number
    renew(series, instance_number, dataset, frame)
    remove(dataset, "DoseGridScaling", "PresentationIntentType", "PixelPresentation", "SegmentSequence")
    dataset.Modality = dataset.get("Modality") or "OT"
    if "PresentationLUTShape" in dataset:
        dataset.PresentationLUTShape = "INVERSE" if series.inverted else "IDENTITY"
    # Other software reads a capture's scale here. It claims no size in the patient (PS3.3 C.8.6.2).
    spacing = dataset.get("ImagerPixelSpacing") or dataset.get("PixelSpacing")
    if spacing:
        dataset.setdefault("NominalScannedPixelSpacing", spacing)
    if not is_alone:
        slices = stack.axes.get("z", 1)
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
    view = Attributes(source)
    left_out = {Tag(keyword) for keyword in _OF_ALL_FRAMES}
    left_out.update(view.values("FrameIncrementPointer"))
    left_out.discard(Tag("FrameTime"))
    multi_frame_overlays = {group for group in OVERLAY_GROUPS if (group, _OVERLAY_FRAMES) in source}
    dataset = Dataset()
    for element in source:
        if element.tag not in left_out and element.tag.group not in multi_frame_overlays:
            dataset.add(deepcopy(element))
    shared, per_frame = groups_of(source, [frame])
    for element in _as_classic(shared) + _as_classic(per_frame[0]):
        dataset.add(deepcopy(element))

    if laterality := dataset.pop("FrameLaterality", None):
        dataset.ImageLaterality = laterality.value
        remove(dataset, "Laterality")
    if frame_type := dataset.pop("FrameType", None):
        dataset.ImageType = frame_type.value
    steps = view.numbers("FrameTimeVector")  # From the frame before, so the first is zero.
    if len(steps) > max(frame.index, 1):
        dataset.FrameTime = decimal(sum(steps[1:]) / len(steps[1:]))
        dataset.FrameReferenceTime = decimal(sum(steps[: frame.index + 1]))
    return dataset


def _as_classic(groups: Dataset) -> list[DataElement]:
    """The elements of these functional groups that a classic header has at its top level."""
    elements = []
    for macro in macros_of(groups):
        elements += [element for element in macro if not element.tag.is_private]
    elements += [element for element in groups if element.keyword in _WHOLE_GROUPS or element.tag.is_private]
    for anatomy in Attributes(groups).first_items("FrameAnatomySequence"):
        elements += list(anatomy)
    return elements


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
    """Set what every Secondary Capture must have, and its rescale."""
    dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
    mark_derived(dataset, is_primary=False)
    dataset.ConversionType = "WSD"  # Workstation.
    dataset.SecondaryCaptureDeviceManufacturerModelName = SOFTWARE
    for keyword in *_TYPE_2, "PatientOrientation":
        dataset.setdefault(keyword)
    if "ImageLaterality" not in dataset and "BodyPartExamined" not in dataset:
        dataset.setdefault("Laterality")  # Required if the body part may be paired (PS3.3 C.7.3.1).
    needs_rescale = bool(series.units) or not series.encoding_of(frame).is_identity
    if needs_rescale and not series.rgb:
        series.set_rescale(dataset, frame)
    else:
        remove(dataset, "RescaleType")
