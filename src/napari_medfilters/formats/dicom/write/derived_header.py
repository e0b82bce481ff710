"""Turn a source's header into that of an image derived from it, of the same SOP class."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from ..errors import blame
from ..headers import Attributes, parse_header
from ..read.frame_headers import Frame
from ..read.recognition import open_dicom
from .new_series import NewSeries, item, remove

# What describes the old pixels, the old file or the old series.
_STALE = (
    *("SmallestImagePixelValue", "LargestImagePixelValue", "IconImageSequence", "HistogramSequence"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "PixelDataProviderURL"),
    *("SmallestImagePixelValueInPlane", "LargestImagePixelValueInPlane"),
    *("PixelPaddingValue", "PixelPaddingRangeLimit", "ModalityLUTSequence", "RealWorldValueMappingSequence"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("ConcatenationUID", "InConcatenationNumber", "InConcatenationTotalNumber"),
    *("ConcatenationFrameOffsetNumber", "SOPInstanceUIDOfConcatenationSource"),
    *("InstanceCreatorUID", "MACParametersSequence", "SourceImageSequence", "DerivationCodeSequence"),
    *("SOPInstanceStatus", "SOPAuthorizationDateTime", "SOPAuthorizationComment"),
)
# The MR Pulse Sequence and Bulk Motion Synchronization modules, which validators refuse in a derived
# enhanced image.
_ONLY_IF_ORIGINAL = (
    *("PulseSequenceName", "MRAcquisitionType", "EchoPulseSequence", "MultipleSpinEcho", "Spoiling"),
    *("MultiPlanarExcitation", "PhaseContrast", "VelocityEncodingAcquisitionSequence", "OversamplingPhase"),
    *("TimeOfFlightContrast", "ArterialSpinLabelingContrast", "SteadyStatePulseSequence"),
    *("EchoPlanarPulseSequence", "SaturationRecovery", "SpectrallySelectedSuppression"),
    *("GeometryOfKSpaceTraversal", "RectilinearPhaseEncodeReordering", "SegmentedKSpaceTraversal"),
    *("CoverageOfKSpace", "NumberOfKSpaceTrajectories"),
    *("BulkMotionCompensationTechnique", "BulkMotionSignalSource"),
)
_PALETTE_TAGS = slice(Tag(0x00281100), Tag(0x00281225))
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)
_WORD_SIZES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
_ALWAYS_LOSSY = {uid.JPEGBaseline8Bit: "ISO_10918_1", uid.JPEGExtended12Bit: "ISO_10918_1"}
_MAYBE_LOSSY = {uid.JPEGLSNearLossless: "ISO_14495_1", uid.JPEG2000: "ISO_15444_1", uid.HTJ2K: "ISO_15444_15"}
_PRIMARY_ONLY = {uid.NuclearMedicineImageStorage, uid.PositronEmissionTomographyImageStorage}


def read_source(frame: Frame) -> Dataset:
    """The header of a frame's file: decoded, and without what is private or cannot be rewritten."""
    pixels = frame.instance.pixels
    with blame(pixels.path, "its header is damaged"), open_dicom(pixels.path) as file:
        pixels.require_unchanged(file)
        source = parse_header(file)[0]
        return _cleaned(source, big_endian=pixels.syntax == uid.ExplicitVRBigEndian)


def _cleaned(source: Dataset, big_endian: bool) -> Dataset:
    # Private attributes go too: some hold a vendor's own scaling of the old pixels.
    clean = Dataset()
    for tag in list(source.keys()):
        if tag.is_private or tag.element == 0 or tag.group < 0x0008:
            continue
        with suppress(Exception):
            element = source[tag]
            if element.VR == "SQ":
                element.value = [_cleaned(child, big_endian) for child in element.value]
            elif element.VR == "PN" and element.VM == 1:
                element.value = str(element.value)  # Or it would remember its old character set.
            elif element.VR in ("DS", "IS") and not element.is_empty:
                np.array(element.value, dtype=float)  # Raises for what pydicom kept as text.
            elif big_endian and element.VR in _WORD_SIZES and element.value:
                element.value = (
                    np.frombuffer(element.value, f"u{_WORD_SIZES[element.VR]}").byteswap().tobytes()
                )
            if " or " not in element.VR:  # An ambiguous VR that could not be resolved.
                clean[tag] = element
    return clean


def derive(series: NewSeries, number: int, dataset: Dataset, frames: Sequence[Frame]) -> Dataset:
    """Edit a source's header to describe the results for `frames`, which are in the file's order."""
    first, attributes = frames[0], Attributes(dataset)
    had_rescale = "RescaleSlope" in dataset or "ModalityLUTSequence" in dataset
    remove(dataset, *_STALE, "RescaleSlope", "RescaleIntercept", "RescaleType")
    del dataset[_PALETTE_TAGS]
    for group in _OVERLAY_GROUPS:
        if (group, 0x0010) in dataset and (group, 0x3000) not in dataset:  # It lay in the pixels' spare bits.
            del dataset[Tag(group, 0) : Tag(group + 1, 0)]

    series.identify(dataset, number)
    series.describe_pixels(dataset)
    mark_lossy_history(dataset, first)
    if "NumberOfFrames" in dataset:
        dataset.NumberOfFrames = len(frames)
    if "Units" in dataset and not series.same_units:
        dataset.Units = "NONE"
    grouped = has_functional_groups(dataset)
    sop_class = uid.UID(first.instance.sop_class)
    is_enhanced = "Enhanced" in sop_class.name
    primary = grouped or is_enhanced or sop_class in _PRIMARY_ONLY
    dataset.ImageType = [
        "DERIVED",
        "PRIMARY" if primary else "SECONDARY",
        *attributes.values("ImageType")[2:],
    ]
    if is_enhanced:
        remove(dataset, *_ONLY_IF_ORIGINAL)
    if not grouped and (reference := source_reference(first, whole_file=True)):
        dataset.SourceImageSequence = reference
    if not series.rgb:
        inherit_padding(dataset, series, first)
        needs_rescale = not series.encoding.is_identity or (series.units and "Units" not in dataset)
        if had_rescale or (needs_rescale and not grouped):
            series.set_rescale(dataset)
        if "WindowCenter" in dataset or not grouped:
            refresh_window(dataset, series, first)
    return dataset


def has_functional_groups(dataset: Dataset) -> bool:
    """Whether rescale, window and references belong to each frame rather than to the file."""
    return bool(
        dataset.get("PerFrameFunctionalGroupsSequence") or dataset.get("SharedFunctionalGroupsSequence")
    )


def refresh_window(dataset: Dataset, series: NewSeries, frame: Frame) -> None:
    """Keep the source's windows and VOI LUT where they still apply, and fit a window where not."""
    if dataset.get("PresentationIntentType") == "FOR PROCESSING":
        return  # Such an image must not have one.
    if not series.same_units:
        series.set_window(dataset)
    elif "VOILUTSequence" in dataset:
        # A table's first entry is a 16-bit number, whose sign follows the old encoding.
        old, new = frame.values, series.encoding
        if not (old.is_identity and new.is_identity and old.layout.signed == new.signed):
            series.set_window(dataset, frame.window)


def inherit_padding(dataset: Dataset, series: NewSeries, frame: Frame) -> None:
    """Declare the source's padding in the new encoding, if it still means padding."""
    encoding, padding = series.encoding, frame.padding
    if padding is None or not series.same_units or encoding.bits_allocated > 16:
        return
    if (stored := encoding.stored(padding)) is not None:
        dataset.add_new("PixelPaddingValue", "SS" if encoding.signed else "US", stored)


def mark_lossy_history(dataset: Dataset, frame: Frame) -> None:
    """Record lossy compression that only the source's transfer syntax told of."""
    syntax, stated = frame.instance.pixels.syntax, dataset.get("LossyImageCompression")
    if stated != "01" and (syntax in _ALWAYS_LOSSY or (syntax in _MAYBE_LOSSY and stated != "00")):
        dataset.LossyImageCompression = "01"
        dataset.LossyImageCompressionMethod = (_ALWAYS_LOSSY | _MAYBE_LOSSY)[syntax]


def code(scheme: str, value: str, meaning: str) -> list[Dataset]:
    """A code sequence of one item."""
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def source_reference(frame: Frame, whole_file: bool = False) -> list[Dataset]:
    """A Source Image Sequence that points to a frame or its file. Empty if that has no UIDs."""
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
