"""Turn a source's header into that of an image derived from it, of the same SOP class."""

from collections.abc import Sequence
from copy import deepcopy

from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from ..headers import Attributes
from ..read.frame_headers import DicomFrame
from ..vendors import OUR_PULSE_SEQUENCE, set_private
from .new_series import NewSeries, code, item, remove
from .value_attributes import (
    recoding_of,
    restate,
    restate_intensity,
    restate_padding,
    restate_palette,
    restate_voi_tables,
)
from .value_encoding import decimal

# Attributes that describe the old pixels, file or series, and so are removed.
_STALE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "HistogramSequence",
    "DVHSequence",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "PixelDataProviderURL",
    "SmallestImagePixelValueInPlane",
    "LargestImagePixelValueInPlane",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
    "ConcatenationUID",
    "InConcatenationNumber",
    "InConcatenationTotalNumber",
    "ConcatenationFrameOffsetNumber",
    "SOPInstanceUIDOfConcatenationSource",
    "InstanceCreatorUID",
    "MACParametersSequence",
    "SourceImageSequence",
    "DerivationCodeSequence",
    "SOPInstanceStatus",
    "SOPAuthorizationDateTime",
    "SOPAuthorizationComment",
)
# The MR Pulse Sequence (PS3.3 C.8.13.4) and Bulk Motion Synchronization modules, which validators
# refuse in a derived enhanced image.
_ONLY_IF_ORIGINAL = (
    "PulseSequenceName",
    "MRAcquisitionType",
    "EchoPulseSequence",
    "MultipleSpinEcho",
    "Spoiling",
    "MultiPlanarExcitation",
    "PhaseContrast",
    "VelocityEncodingAcquisitionSequence",
    "OversamplingPhase",
    "TimeOfFlightContrast",
    "ArterialSpinLabelingContrast",
    "SteadyStatePulseSequence",
    "EchoPlanarPulseSequence",
    "SaturationRecovery",
    "SpectrallySelectedSuppression",
    "GeometryOfKSpaceTraversal",
    "RectilinearPhaseEncodeReordering",
    "SegmentedKSpaceTraversal",
    "CoverageOfKSpace",
    "NumberOfKSpaceTrajectories",
    "BulkMotionCompensationTechnique",
    "BulkMotionSignalSource",
)
OVERLAY_GROUPS = range(0x6000, 0x6020, 2)
_OVERLAY_ROWS = 0x0010
_OVERLAY_DATA = 0x3000
_ALWAYS_LOSSY = {uid.JPEGBaseline8Bit: "ISO_10918_1", uid.JPEGExtended12Bit: "ISO_10918_1"}
_MAYBE_LOSSY = {uid.JPEGLSNearLossless: "ISO_14495_1", uid.JPEG2000: "ISO_15444_1", uid.HTJ2K: "ISO_15444_15"}
# Value 2 of their Image Type is always PRIMARY (PS3.3 C.8.4.9.1.1, C.8.9.4.1.1).
_PRIMARY_ONLY = {uid.NuclearMedicineImageStorage, uid.PositronEmissionTomographyImageStorage}
_WINDOW = "FrameVOILUTSequence"
_RESCALE = "PixelValueTransformationSequence"
# The standard has no code for filtering in general. Designators that start with 99 are private.
_FILTERING = ("99MEDFILTERS", "FILTER", "Image filtering")


def derive(series: NewSeries, number: int, dataset: Dataset, frames: Sequence[DicomFrame]) -> None:
    """Edit a source's header to describe the results for `frames`, which are in the file's order."""
    first = frames[0]
    is_grouped = _has_functional_groups(dataset)
    had_rescale = "RescaleSlope" in dataset or "ModalityLUTSequence" in dataset
    renew(series, source_number(dataset) or number, dataset, first)
    if "NumberOfFrames" in dataset:
        dataset.NumberOfFrames = len(frames)
    sop_class = uid.UID(first.instance.sop_class)
    is_enhanced = "Enhanced" in sop_class.name
    mark_derived(dataset, is_primary=is_grouped or is_enhanced or sop_class in _PRIMARY_ONLY)
    if is_enhanced:
        _set_aside_pulse_sequence(dataset, series.keep_private)
    if not series.rgb:
        if not series.is_as_source:
            _refresh_rescale(dataset, series, first, had_rescale=had_rescale, is_grouped=is_grouped)
        if "WindowCenter" in dataset or not is_grouped:
            _refresh_window(dataset, series, first)
    if is_grouped:
        _derive_functional_groups(dataset, series, frames)
    elif reference := source_reference(first, whole_file=True):
        dataset.SourceImageSequence = reference


def _refresh_rescale(
    dataset: Dataset, series: NewSeries, frame: DicomFrame, *, had_rescale: bool, is_grouped: bool
) -> None:
    """State the new encoding's rescale for the whole file, unless it is needless or up to each frame."""
    encoding = series.encoding_of(frame)
    if "DoseGridScaling" in dataset:
        dataset.DoseGridScaling = decimal(encoding.slope)
        return
    needs_rescale_type = bool(series.units) and "Units" not in dataset
    needs_rescale = needs_rescale_type or not encoding.is_identity
    if had_rescale or (needs_rescale and not is_grouped):
        series.set_rescale(dataset, frame)


def _set_aside_pulse_sequence(dataset: Dataset, keep_private: bool) -> None:
    """Move the pulse sequence attributes to a private sequence, which validators skip and converters read."""
    original = {keyword: dataset[keyword].value for keyword in _ONLY_IF_ORIGINAL if keyword in dataset}
    remove(dataset, *original)
    if original and keep_private:
        element = set_private(dataset, OUR_PULSE_SEQUENCE, [item(**original)])
        element.is_undefined_length = True  # In implicit VR, only that marks a sequence.


def renew(series: NewSeries, number: int, dataset: Dataset, frame: DicomFrame) -> None:
    """Update the identity and pixel description of a source's header, for any output SOP class."""
    remove(dataset, *_STALE)
    for group in OVERLAY_GROUPS:  # Drop overlays that were embedded in unused pixel bits (PS3.3 C.9.2).
        if (group, _OVERLAY_ROWS) in dataset and (group, _OVERLAY_DATA) not in dataset:
            del dataset[Tag(group, 0) : Tag(group + 1, 0)]
    restate(dataset, series, frame, Attributes(dataset).manufacturer)
    if not series.is_as_source:
        restate_padding(dataset, series, frame)
        restate_palette(dataset, series, frame)
        restate_intensity(dataset, series, frame)
        remove(dataset, "ModalityLUTSequence", "RescaleSlope", "RescaleIntercept")
    if not series.same_units:
        remove(dataset, "RescaleType", "DoseUnits")
        if "Units" in dataset:
            dataset.Units = "NONE"
    series.identify(dataset, number)
    series.describe_pixels(dataset, frame)
    mark_lossy_history(dataset, frame)


def source_number(dataset: Dataset) -> int | None:
    """The source's Instance Number. It is kept because converters order volumes and time slices by it."""
    number = dataset.get("InstanceNumber")
    return number if isinstance(number, int) else None


def mark_derived(dataset: Dataset, is_primary: bool) -> None:
    rank = "PRIMARY" if is_primary else "SECONDARY"
    other_terms = Attributes(dataset).values("ImageType")[2:]
    dataset.ImageType = ["DERIVED", rank, *other_terms]


def _has_functional_groups(dataset: Dataset) -> bool:
    """Whether rescale, window and references belong to each frame rather than to the file."""
    return bool(
        dataset.get("PerFrameFunctionalGroupsSequence") or dataset.get("SharedFunctionalGroupsSequence")
    )


def _refresh_window(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Keep the source's windows and VOI LUT where they still apply, and fit a window where not."""
    if dataset.get("PresentationIntentType") == "FOR PROCESSING":
        return  # Such an image must not have one.
    if not series.same_units:
        series.part(frame).set_window(dataset)
    elif not series.is_as_source:
        restate_voi_tables(dataset, series, frame)


def mark_lossy_history(dataset: Dataset, frame: DicomFrame) -> None:
    """Set Lossy Image Compression if only the source's transfer syntax implied it (PS3.3 C.7.6.1.1.5)."""
    syntax = frame.instance.pixels.syntax
    stated = dataset.get("LossyImageCompression")
    is_lossy = syntax in _ALWAYS_LOSSY or (syntax in _MAYBE_LOSSY and stated != "00")
    if is_lossy and stated != "01":
        dataset.LossyImageCompression = "01"
        dataset.LossyImageCompressionMethod = (_ALWAYS_LOSSY | _MAYBE_LOSSY)[syntax]


def source_reference(frame: DicomFrame, whole_file: bool = False) -> list[Dataset]:
    """A Source Image Sequence (PS3.3 C.12.4) for a frame or its file. Empty if that has no UIDs."""
    instance = frame.instance
    if not (instance.sop_class and instance.sop_instance):
        return []
    reference = item(
        ReferencedSOPClassUID=instance.sop_class,
        ReferencedSOPInstanceUID=instance.sop_instance,
        PurposeOfReferenceCodeSequence=code("DCM", "121322", "Source image for image processing operation"),
        SpatialLocationsPreserved="YES",
    )
    multi_frame = instance.pixels.layout.frames > 1 and instance.sop_class != uid.SecondaryCaptureImageStorage
    if multi_frame and not whole_file:
        reference.ReferencedFrameNumber = frame.index + 1
    return [reference]


def groups_of(dataset: Dataset, frames: Sequence[DicomFrame]) -> tuple[Dataset, list[Dataset]]:
    """The shared functional groups, and those of each of these frames. What is absent is empty."""
    view = Attributes(dataset)
    shared_items = view.items("SharedFunctionalGroupsSequence")
    shared = shared_items[0] if shared_items else Dataset()
    if per_frame := view.items("PerFrameFunctionalGroupsSequence"):
        return shared, [per_frame[frame.index] for frame in frames]
    return shared, [Dataset() for _ in frames]


def _derive_functional_groups(dataset: Dataset, series: NewSeries, frames: Sequence[DicomFrame]) -> None:
    """Keep the groups (PS3.3 C.7.6.16) of `frames` only, and give each its source, rescale and window."""
    shared, per_frame = groups_of(dataset, frames)
    dataset.SharedFunctionalGroupsSequence = [shared]
    dataset.PerFrameFunctionalGroupsSequence = per_frame
    if not series.rgb and not series.is_as_source:
        _prepare_value_groups(shared, per_frame, series, frames)

    manufacturer = Attributes(dataset).manufacturer
    may_be_colour = series.rgb or "RedPaletteColorLookupTableData" in dataset
    _mark_frames_derived(dataset, may_be_colour)
    _refresh_groups(shared, series, frames[0], manufacturer=manufacturer, may_be_colour=may_be_colour)
    for groups, frame in zip(per_frame, frames, strict=True):
        _refresh_groups(groups, series, frame, manufacturer=manufacturer, may_be_colour=may_be_colour)
        if reference := source_reference(frame):
            derivation = item(SourceImageSequence=reference, DerivationCodeSequence=code(*_FILTERING))
            groups.DerivationImageSequence = [derivation]
    _set_source_evidence(dataset, frames[0])


def _refresh_groups(
    groups: Dataset, series: NewSeries, frame: DicomFrame, *, manufacturer: str, may_be_colour: bool
) -> None:
    """Update the shared functional groups, or one frame's, for the new values."""
    remove(groups, "DerivationImageSequence")
    restate(groups, series, frame, manufacturer)
    if "PixelIntensityRelationshipLUTSequence" in groups and not series.is_as_source:
        restate_intensity(groups, series, frame)
    for element in groups:
        if element.VR == "SQ" and element.value:
            _mark_frames_derived(element.value[0], may_be_colour)
    view = Attributes(groups)
    for window in view.items(_WINDOW):
        _refresh_window(window, series, frame)
    if not series.is_as_source:
        for rescale in view.items(_RESCALE):
            series.set_rescale(rescale, frame)


def _prepare_value_groups(
    shared: Dataset, per_frame: list[Dataset], series: NewSeries, frames: Sequence[DicomFrame]
) -> None:
    """Add the groups that the new values need, and stop sharing those that will differ between frames."""
    needed = []
    if not all(series.encoding_of(frame).is_identity for frame in frames):
        needed.append(_RESCALE)
    if not series.same_units:
        needed.append(_WINDOW)
    for keyword in needed:
        if keyword not in shared and keyword not in per_frame[0]:
            shared.add_new(keyword, "SQ", [Dataset()])

    varying = []
    if len({frame.coordinates.component for frame in frames}) > 1:
        varying += [_RESCALE, _WINDOW]
    if len({recoding_of(series, frame) for frame in frames}) > 1:
        varying.append("RealWorldValueMappingSequence")
    for keyword in varying:
        if items := Attributes(shared).items(keyword):
            remove(shared, keyword)
            for groups in per_frame:
                groups.setdefault(keyword, deepcopy(items))


def _mark_frames_derived(dataset: Dataset, may_be_colour: bool) -> None:
    if frame_type := Attributes(dataset).values("FrameType"):
        dataset.FrameType = ["DERIVED", *frame_type[1:]]
    if "PixelPresentation" in dataset and not may_be_colour:
        dataset.PixelPresentation = "MONOCHROME"


def _set_source_evidence(dataset: Dataset, frame: DicomFrame) -> None:
    """Set the Source Image Evidence Sequence, required if frames cite a source (PS3.3 C.8.13.2.1.2)."""
    remove(dataset, "SourceImageEvidenceSequence")
    instance = frame.instance
    if source_reference(frame):
        image = item(ReferencedSOPClassUID=instance.sop_class, ReferencedSOPInstanceUID=instance.sop_instance)
        series = item(SeriesInstanceUID=instance.series[0], ReferencedSOPSequence=[image])
        study = item(StudyInstanceUID=dataset.StudyInstanceUID, ReferencedSeriesSequence=[series])
        dataset.SourceImageEvidenceSequence = [study]
