"""What all files of a new series share, and the attributes that say so."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from pydicom import uid
from pydicom.dataset import Dataset

from ....scan.model import RELEASE, SOFTWARE, printable
from ..headers import Attributes
from ..read.frame_headers import DicomFrame
from ..vendors import OUR_RECORD, PrivateBlocks, set_private
from .spool import Extent
from .value_encoding import Encoding, decimal

LONG_STRING_BYTES = 64
SHORT_TEXT_BYTES = 1024
UTF_8 = "ISO_IR 192"
_JOINERS = "\u200c\u200d"  # They are not printed, but Persian and Indic words need them.
# Keeps the new series beside its source in a list, without taking a number that scanners use.
SERIES_NUMBER_OFFSET = 1000


def new_uid() -> uid.UID:
    """A UID made from a UUID, which needs no registered root (PS3.5 B.2)."""
    return uid.generate_uid(prefix=None)


def item(**attributes: Any) -> Dataset:
    """A sequence item with these attributes."""
    dataset = Dataset()
    dataset.update(attributes)  # type: ignore[arg-type]
    return dataset


def code(scheme: str, value: str, meaning: str) -> list[Dataset]:
    """A code sequence of one item."""
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def remove(dataset: Dataset, *keywords: str) -> None:
    """Delete those of these attributes that are present."""
    for keyword in keywords:
        dataset.pop(keyword, None)


def _fit_text(text: str, limit: int) -> str:
    """Cut text to `limit` bytes. The VRs limit characters (PS3.5 6.2), but much software counts bytes."""
    content = printable(text, keep=_JOINERS).encode()
    return content[:limit].decode(errors="ignore").strip()


@dataclass(frozen=True)
class NewSeries:
    """The decisions that hold for every file written by one call."""

    encoding: Encoding | None  # None if each frame is stored as its source is.
    extent: Extent
    plane_shape: tuple[int, ...]
    inverted: bool
    description: str
    record: bytes
    same_units: bool
    units: str
    keep_private: bool
    keeps_class: bool = False
    components: Mapping[int, "NewSeries"] = field(default_factory=dict)  # Each with a range of its own.
    losses: set[str] = field(default_factory=set)  # Gathered while the headers are made.
    series_uid: uid.UID = field(default_factory=new_uid)
    # For when there is no source, or it has none.
    study_uid: uid.UID = field(default_factory=new_uid)
    frame_of_reference_uid: uid.UID = field(default_factory=new_uid)
    created: datetime = field(default_factory=datetime.now)

    @property
    def rgb(self) -> bool:
        return len(self.plane_shape) == 3

    @property
    def is_as_source(self) -> bool:
        return self.encoding is None

    def part(self, frame: DicomFrame | None) -> "NewSeries":
        """The decisions for this frame's component."""
        if frame is None:
            return self
        return self.components.get(frame.coordinates.component, self)

    def encoding_of(self, frame: DicomFrame | None) -> Encoding:
        if encoding := self.part(frame).encoding:
            return encoding
        assert frame is not None
        return Encoding.of(frame.values)

    def identify(self, dataset: Dataset, number: int) -> None:
        """Make a header that of a new instance in this series. Its text must be decoded already."""
        dataset.SOPInstanceUID = new_uid()
        dataset.InstanceNumber = number
        dataset.SeriesInstanceUID = self.series_uid
        if not dataset.get("StudyInstanceUID"):
            dataset.StudyInstanceUID = self.study_uid
        dataset.InstanceCreationDate = self.created.strftime("%Y%m%d")
        dataset.InstanceCreationTime = self.created.strftime("%H%M%S")
        source_number = dataset.get("SeriesNumber")
        if isinstance(source_number, int):
            dataset.SeriesNumber = (source_number + SERIES_NUMBER_OFFSET) % 2**31
        else:
            dataset.SeriesNumber = 1

        if not self.description.isascii():
            dataset.SpecificCharacterSet = UTF_8
        steps = _fit_text(self.description, SHORT_TEXT_BYTES) or f"Processed with {SOFTWARE}"
        _describe_steps(dataset, steps)
        self._add_contributor(dataset, steps)
        self._replace_record(dataset)

    def _add_contributor(self, dataset: Dataset, steps: str) -> None:
        """Name this software as Processing Equipment (PS3.3 C.12.1.1.5)."""
        # No model name or software versions: dcm2niix would take them for the scanner's, and time by them.
        software = item(
            Manufacturer=SOFTWARE,
            ContributionDateTime=self.created.strftime("%Y%m%d%H%M%S"),
            ContributionDescription=_fit_text(f"{RELEASE}: {steps}", SHORT_TEXT_BYTES),
            PurposeOfReferenceCodeSequence=code("DCM", "109102", "Processing Equipment"),
        )
        contributors = Attributes(dataset).items("ContributingEquipmentSequence")
        dataset.ContributingEquipmentSequence = [*contributors, software]

    def _replace_record(self, dataset: Dataset) -> None:
        earlier_tag = PrivateBlocks(dataset).tag_of(OUR_RECORD, manufacturer="")
        if earlier_tag is not None:
            del dataset[earlier_tag]
        if self.record and self.keep_private:
            set_private(dataset, OUR_RECORD, self.record.decode())

    def describe_pixels(self, dataset: Dataset, frame: DicomFrame | None) -> None:
        """Set the Image Pixel module (PS3.3 C.7.6.3)."""
        dataset.Rows, dataset.Columns = self.plane_shape[:2]
        dataset.SamplesPerPixel = 1
        remove(dataset, "PlanarConfiguration")
        if not self.rgb:
            dataset.PhotometricInterpretation = "MONOCHROME1" if self.inverted else "MONOCHROME2"
        elif self.is_as_source and frame is not None and frame.values.layout.samples == 1:
            dataset.PhotometricInterpretation = "PALETTE COLOR"
        else:
            dataset.PhotometricInterpretation = "RGB"
            dataset.SamplesPerPixel = 3
            dataset.PlanarConfiguration = 0
        encoding = self.encoding_of(frame)
        dataset.BitsAllocated = encoding.bits_allocated
        if not encoding.floating:
            dataset.BitsStored = encoding.bits_stored
            dataset.HighBit = encoding.bits_stored - 1
            dataset.PixelRepresentation = int(encoding.signed)

    def set_rescale(self, dataset: Dataset, frame: DicomFrame | None) -> None:
        """Set Rescale Slope, Intercept and Type. The type US means unspecified (PS3.3 C.11.1.1.2)."""
        encoding = self.encoding_of(frame)
        dataset.RescaleSlope = decimal(encoding.slope)
        dataset.RescaleIntercept = decimal(encoding.intercept)
        if not self.same_units:
            dataset.RescaleType = "US"
        elif not dataset.get("RescaleType"):
            dataset.RescaleType = self.units or "US"

    def set_window(self, dataset: Dataset, window: tuple[float, float] | None = None) -> None:
        """Replace the windows by this one, or by one that spans the values."""
        low, high = window or (self.extent.low, self.extent.high)
        width = (high - low) or 1
        remove(dataset, "WindowCenterWidthExplanation", "VOILUTFunction", "VOILUTSequence")
        dataset.WindowCenter = decimal(low / 2 + high / 2)
        dataset.WindowWidth = decimal(width)
        # The default function, LINEAR, assumes integers (PS3.3 C.11.2.1.2).
        spans_integers = self.extent.whole and width > 1
        if width < 1 or (window is None and not spans_integers):
            dataset.VOILUTFunction = "LINEAR_EXACT"


def _describe_steps(dataset: Dataset, steps: str) -> None:
    """Add the steps to the Derivation Description and the Series Description."""
    history = steps
    if earlier := dataset.get("DerivationDescription"):
        history = f"{earlier}; {steps}"
    if len(history.encode()) > SHORT_TEXT_BYTES:
        history = steps
    dataset.DerivationDescription = _fit_text(history, SHORT_TEXT_BYTES)

    title = steps  # They come first, so that they survive the cut.
    if source_title := dataset.get("SeriesDescription"):
        title += f" - {source_title}"
    title = title.replace("\\", "/")  # A backslash would split the value.
    dataset.SeriesDescription = _fit_text(title, LONG_STRING_BYTES)
