"""Turn a source's header into that of an image derived from it, of the same SOP class."""

from collections.abc import Sequence

from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from ..headers import Attributes
from ..read.frame_headers import DicomFrame
from ..vendors import OUR_PULSE_SEQUENCE, set_private
from .new_series import NewSeries, code, item, remove
from .value_attributes import restate, restate_intensity, restate_padding, restate_palette, restate_voi_tables
from .value_encoding import decimal

# Attributes that describe the old pixels, file or series, and so are removed.
_STALE = (
    *("SmallestImagePixelValue", "LargestImagePixelValue", "HistogramSequence", "DVHSequence"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "PixelDataProviderURL"),
    *("SmallestImagePixelValueInPlane", "LargestImagePixelValueInPlane"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("ConcatenationUID", "InConcatenationNumber", "InConcatenationTotalNumber"),
    *("ConcatenationFrameOffsetNumber", "SOPInstanceUIDOfConcatenationSource"),
    *("InstanceCreatorUID", "MACParametersSequence", "SourceImageSequence", "DerivationCodeSequence"),
    *("SOPInstanceStatus", "SOPAuthorizationDateTime", "SOPAuthorizationComment"),
)
# The MR Pulse Sequence (PS3.3 C.8.13.4) and Bulk Motion Synchronization modules, which validators
# refuse in a derived enhanced image.
_ONLY_IF_ORIGINAL = (
    *("PulseSequenceName", "MRAcquisitionType", "EchoPulseSequence", "MultipleSpinEcho", "Spoiling"),
    *("MultiPlanarExcitation", "PhaseContrast", "VelocityEncodingAcquisitionSequence", "OversamplingPhase"),
    *("TimeOfFlightContrast", "ArterialSpinLabelingContrast", "SteadyStatePulseSequence"),
    *("EchoPlanarPulseSequence", "SaturationRecovery", "SpectrallySelectedSuppression"),
    *("GeometryOfKSpaceTraversal", "RectilinearPhaseEncodeReordering", "SegmentedKSpaceTraversal"),
    *("CoverageOfKSpace", "NumberOfKSpaceTrajectories"),
    *("BulkMotionCompensationTechnique", "BulkMotionSignalSource"),
)
OVERLAY_GROUPS = range(0x6000, 0x6020, 2)
_ALWAYS_LOSSY = {uid.JPEGBaseline8Bit: "ISO_10918_1", uid.JPEGExtended12Bit: "ISO_10918_1"}
_MAYBE_LOSSY = {uid.JPEGLSNearLossless: "ISO_14495_1", uid.JPEG2000: "ISO_15444_1", uid.HTJ2K: "ISO_15444_15"}
# Value 2 of their Image Type is always PRIMARY (PS3.3 C.8.4.9.1.1, C.8.9.4.1.1).
_PRIMARY_ONLY = {uid.NuclearMedicineImageStorage, uid.PositronEmissionTomographyImageStorage}


def derive(series: NewSeries, number: int, dataset: Dataset, frames: Sequence[DicomFrame]) -> Dataset:
    """Edit a source's header to describe the results for `frames`, which are in the file's order."""
    first, grouped = frames[0], has_functional_groups(dataset)
    had_rescale = "RescaleSlope" in dataset or "ModalityLUTSequence" in dataset
    renew(series, source_number(dataset) or number, dataset, first)
    if "NumberOfFrames" in dataset:
        dataset.NumberOfFrames = len(frames)
    sop_class = uid.UID(first.instance.sop_class)
    is_enhanced = "Enhanced" in sop_class.name
    mark_derived(dataset, is_primary=grouped or is_enhanced or sop_class in _PRIMARY_ONLY)
    if is_enhanced:
        _set_aside_pulse_sequence(dataset, series.keep_private)
    if not grouped and (reference := source_reference(first, whole_file=True)):
        dataset.SourceImageSequence = reference
    if series.rgb:
        return dataset
    encoding = series.encoding_of(first)
    if "DoseGridScaling" in dataset and not series.is_as_source:
        dataset.DoseGridScaling = decimal(encoding.slope)
    elif not series.is_as_source:
        needs_rescale = not encoding.is_identity or (series.units and "Units" not in dataset)
        if had_rescale or (needs_rescale and not grouped):
            series.set_rescale(dataset, first)
    if "WindowCenter" in dataset or not grouped:
        refresh_window(dataset, series, first)
    return dataset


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
        if (group, 0x0010) in dataset and (group, 0x3000) not in dataset:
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
    others = Attributes(dataset).values("ImageType")[2:]
    dataset.ImageType = ["DERIVED", "PRIMARY" if is_primary else "SECONDARY", *others]


def has_functional_groups(dataset: Dataset) -> bool:
    """Whether rescale, window and references belong to each frame rather than to the file."""
    return bool(
        dataset.get("PerFrameFunctionalGroupsSequence") or dataset.get("SharedFunctionalGroupsSequence")
    )


def refresh_window(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Keep the source's windows and VOI LUT where they still apply, and fit a window where not."""
    if dataset.get("PresentationIntentType") == "FOR PROCESSING":
        return  # Such an image must not have one.
    if not series.same_units:
        series.part(frame).set_window(dataset)
    elif not series.is_as_source:
        restate_voi_tables(dataset, series, frame)


def mark_lossy_history(dataset: Dataset, frame: DicomFrame) -> None:
    """Set Lossy Image Compression if only the source's transfer syntax implied it (PS3.3 C.7.6.1.1.5)."""
    syntax, stated = frame.instance.pixels.syntax, dataset.get("LossyImageCompression")
    if stated != "01" and (syntax in _ALWAYS_LOSSY or (syntax in _MAYBE_LOSSY and stated != "00")):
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
