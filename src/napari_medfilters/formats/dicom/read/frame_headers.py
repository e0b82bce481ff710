"""Describe each frame of a file from its header, whether classic, multi-frame or enhanced."""

import hashlib
import re
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileDataset

from ....scan.model import SOFTWARE, printable
from ....scan.problems import Problem
from ...storage.errors import Unreadable
from ...storage.seekable_gzip import limit_expansion
from ...storage.streams import open_stream
from ..errors import DicomError, dicom_errors_naming
from ..headers import Attributes, Vector, parse_header
from ..vendors import OUR_RECORD, PHILIPS_FRAME
from .frame_coordinates import Coordinates, read_coordinates
from .frame_geometry import ImagePlane, read_directions, read_plane
from .mosaics import MOSAIC_TERMS, Mosaic, read_mosaic
from .real_values import ValueMap, read_padding, read_table, read_units, read_value_map, read_window
from .recognition import HEAD_BYTES, has_signature
from .stored_values import PixelStore, locate_frames, read_layout, transfer_syntax

# The functional groups (PS3.3 C.7.6.16) whose attributes replace those of a classic header.
_FUNCTIONAL_GROUPS = (
    "CardiacSynchronizationSequence",
    "CTImageFrameTypeSequence",
    "FrameContentSequence",
    "FrameDisplayShutterSequence",
    "FramePixelDataPropertiesSequence",
    "FrameVOILUTSequence",
    "MRDiffusionSequence",
    "MREchoSequence",
    "MRImageFrameTypeSequence",
    "MRModifierSequence",
    "MRTimingAndRelatedParametersSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "PlaneOrientationSequence",
    "PlanePositionSequence",
)
# What anonymisers give to every patient alike.
_PLACEHOLDER = re.compile(r"(anon[a-z]*+|unknown|none|removed|patient|[\W_0])*", re.IGNORECASE)
_LONGEST_DESCRIPTION = 64
_TOMOGRAPHIC_MODALITIES = {"CT", "MR", "OPT", "PT", "RTDOSE", "SEG"}
_PROJECTION_MODALITIES = {"CR", "DX", "ES", "IO", "MG", "OP", "PX", "RF", "RG", "RTIMAGE", "US", "XA", "XC"}


class Patient(NamedTuple):
    """Tells patients apart, without holding their details."""

    digest: bytes
    is_named: bool  # Else an anonymiser has left neither ID nor name, and this stands for the study.


class NotAnImage(DicomError):
    """A valid DICOM object without pixels, such as a structured report."""


class NotDicom(DicomError):
    """Some other kind of file."""


@dataclass(frozen=True, slots=True)
class Instance:
    """What the frames of one file share."""

    pixels: PixelStore
    sop_class: str
    sop_instance: str
    series: tuple[str, ...]
    modality: str
    name: str
    number: float
    is_temporal: bool  # Its frames, if they have no positions, follow each other in time.
    stands_alone: bool  # Without positions, it forms no stack with other files.
    orders_frames: bool  # Frame order is meaningful, which in an enhanced image it need not be.
    record: str  # Ours, of how it was made.
    patient: Patient
    has_burned_in_text: bool  # As it declares (PS3.3 C.7.6.1).
    is_our_own: bool  # Whether this package wrote it.


@dataclass(frozen=True, slots=True, eq=False)
class DicomFrame:
    """One plane of pixels. It holds no patient details."""

    instance: Instance
    index: int
    fragment: int | None  # Its offset in the file, if it is compressed into exactly one fragment.
    plane: ImagePlane
    directions: tuple[Vector, ...]
    values: ValueMap
    units: str
    window: tuple[float, float] | None
    padding: float | None
    is_localizer: bool
    is_mosaic: bool
    mosaic: Mosaic | None  # Its layout, if the header tells it.
    stack_id: str
    coordinates: Coordinates

    @property
    def rgb(self) -> bool:
        return self.values.layout.samples == 3 or self.values.layout.photometric == "PALETTE COLOR"

    @property
    def inverted(self) -> bool:
        return self.values.layout.photometric == "MONOCHROME1"

    @property
    def shape(self) -> tuple[int, ...]:
        layout = self.values.layout
        if self.rgb:
            return layout.rows, layout.columns, 3
        return layout.rows, layout.columns

    def stored_values(self) -> np.ndarray:
        with self.instance.pixels.open() as stream:
            return self.instance.pixels.decode(stream, self.index, self.fragment)


def read_frames(path: Path) -> list[DicomFrame]:
    """Read a file's header and check its length, without decoding any pixels."""
    with dicom_errors_naming(path, "its header is damaged or truncated"), open_stream(path) as packed:
        file = packed.file
        limit_expansion(file, packed.header_room)
        head = file.read(HEAD_BYTES)
        if not has_signature(head):
            cause = "it is not a DICOM file" if head else "it is empty"
            raise NotDicom.of(Problem(path, cause))
        dataset, stream, element = parse_header(file)
        attributes = Attributes(dataset)
        if element is None:
            raise _without_pixels(path, dataset, attributes)
        layout = read_layout(attributes, element)
        pixels = PixelStore(
            path=path,
            head_checksum=zlib.crc32(head),
            syntax=transfer_syntax(dataset, element),
            element=element,
            layout=layout,
        )
        limit_expansion(file, element.offset + layout.size + packed.header_room)
        fragments = locate_frames(stream, element, layout)
        instance = _describe_instance(pixels, attributes)
        table = read_table(dataset, attributes, layout)
        frames = []
        for index, (view, offset) in enumerate(frame_views(attributes, layout.frames)):
            values = read_value_map(view, layout, table)
            frames.append(
                _describe_frame(
                    view, instance, index=index, fragment=fragments[index], offset=offset, values=values
                )
            )
        return frames


def _without_pixels(path: Path, dataset: FileDataset, attributes: Attributes) -> Exception:
    """The error for a file without pixel data: it is either a damaged image, or no image."""
    with_file_meta = attributes.overlaid(dataset.file_meta)
    sop_class = uid.UID(with_file_meta.text("MediaStorageSOPClassUID", "SOPClassUID"))
    if sop_class.type == "SOP Class":
        is_image = "Image Storage" in sop_class.name
        content = sop_class.name
    else:
        is_image = "BitsAllocated" in attributes
        content = "no pixel data"
    if is_image or not sop_class or not dataset:
        return Unreadable("it has no pixel data; the file is truncated or damaged")
    return NotAnImage.of(Problem(path, f"it is not an image ({content})"))


def macros_of(groups: Dataset) -> list[Dataset]:
    """The items of those functional groups that stand for a classic header's attributes."""
    return Attributes(groups).first_items(*_FUNCTIONAL_GROUPS)


def _with_groups(attributes: Attributes, groups: Dataset) -> Attributes:
    view = attributes.overlaid(groups)
    # Philips repeats a classic header in a private sequence. Only its private attributes are trusted.
    classic_header = view.first_items(PHILIPS_FRAME)
    return view.overlaid(*macros_of(groups)).with_private(*classic_header)


def frame_views(attributes: Attributes, count: int) -> Iterator[tuple[Attributes, float | None]]:
    """Each frame's attributes, and its distance from the position that they state, if known."""
    if shared := attributes.items("SharedFunctionalGroupsSequence"):
        attributes = _with_groups(attributes, shared[0])
    per_frame = attributes.items("PerFrameFunctionalGroupsSequence")
    if not per_frame:
        yield from _classic_views(attributes, count)
        return
    if len(per_frame) < count:
        raise Unreadable(f"it describes only {len(per_frame)} of its {count} frames")
    for groups in per_frame[:count]:
        is_placed = count == 1 or "PlanePositionSequence" in groups or "ImagePositionPatient" in attributes
        offset = 0.0 if is_placed else None
        yield _with_groups(attributes, groups), offset


def _classic_views(attributes: Attributes, count: int) -> Iterator[tuple[Attributes, float | None]]:
    """As `frame_views`, for a file without functional groups for each frame."""
    # RT Dose gives each frame an offset along the normal (PS3.3 C.8.8.3.2).
    offsets = attributes.numbers("GridFrameOffsetVector") or attributes.numbers("SliceLocationVector")
    slice_numbers = attributes.numbers("SliceVector")
    step = attributes.number("SpacingBetweenSlices")
    if slice_numbers and step:
        # Reconstructed NM has its geometry in the NM Detector module (PS3.3 C.8.4.11, C.8.4.15).
        attributes = attributes.overlaid(*attributes.first_items("DetectorInformationSequence"))
        offsets = tuple(number * step for number in slice_numbers)

    if len(offsets) == count:
        origin = Dataset()
        origin.SliceLocation = 0  # The offsets give depths even where the file gives no position.
        attributes = attributes.overlaid(origin)
        for offset in offsets:
            yield attributes, offset - offsets[0]
    elif count == 1:
        yield attributes, 0.0
    elif _is_cine(attributes):
        for view in _timed(attributes, count):
            yield view, 0.0
    else:
        for _ in range(count):
            yield attributes, None


def _timed(cine: Attributes, count: int) -> Iterator[Attributes]:
    """Each cine frame's attributes, with its elapsed time as Frame Reference Time (PS3.3 C.7.6.5.1.2)."""
    steps = cine.numbers("FrameTimeVector")
    if len(steps) != count or min(steps) < 0:
        frame_time = abs(cine.number("FrameTime") or 0)
        steps = (0.0,) + (frame_time,) * (count - 1)
    for elapsed in accumulate(steps):
        moment = Dataset()
        moment.add_new("FrameReferenceTime", "FD", elapsed)
        yield cine.overlaid(moment)


def _is_cine(attributes: Attributes) -> bool:
    return bool(attributes.number("FrameTime", "CineRate") or attributes.numbers("FrameTimeVector"))


def _describe_instance(pixels: PixelStore, attributes: Attributes) -> Instance:
    sop_class = attributes.text("SOPClassUID")
    modality = attributes.text("Modality")
    if not re.fullmatch(r"[A-Z_]{2,16}", modality):
        modality = ""
    label = modality or "DICOM"
    series_number = attributes.number("SeriesNumber")
    if series_number is not None:
        label += f" {series_number:.0f}"
    series: tuple[str, ...]
    if series_uid := attributes.text("SeriesInstanceUID"):
        series = (series_uid,)
    else:
        series = (attributes.text("StudyInstanceUID"), str(pixels.path.parent), label)
    multi_frame = pixels.layout.frames > 1
    has_slices = modality in _TOMOGRAPHIC_MODALITIES or "SliceVector" in attributes
    is_projection = modality in _PROJECTION_MODALITIES and sop_class != uid.SecondaryCaptureImageStorage
    is_temporal = multi_frame and (_is_cine(attributes) or not has_slices)
    return Instance(
        pixels=pixels,
        sop_class=sop_class,
        sop_instance=attributes.text("SOPInstanceUID"),
        series=series,
        modality=modality,
        name=f"{label} {_description_without_patient(attributes)}".strip(),
        number=attributes.number("InstanceNumber") or 0.0,
        is_temporal=is_temporal,
        stands_alone=multi_frame or is_projection,
        orders_frames=is_temporal or "PerFrameFunctionalGroupsSequence" not in attributes,
        record=sys.intern(attributes.text(OUR_RECORD)),  # The same in every file of a series.
        patient=_patient_of(attributes),
        has_burned_in_text=attributes.text("BurnedInAnnotation").upper() == "YES",
        is_our_own=attributes.text("SecondaryCaptureDeviceManufacturerModelName") == SOFTWARE,
    )


def _patient_of(attributes: Attributes) -> Patient:
    name = attributes.text("PatientName").rstrip("^ ").casefold()
    stated = [attributes.text("PatientID"), name]
    is_named = not all(map(_PLACEHOLDER.fullmatch, stated))
    identity = stated if is_named else attributes.text("StudyInstanceUID")
    digest = hashlib.sha256(ascii(identity).encode()).digest()
    return Patient(digest, is_named)


def _description_without_patient(attributes: Attributes) -> str:
    description = attributes.text("SeriesDescription")
    if not description:
        return ""
    full_name = " ".join(map(str, attributes.values("PatientName")))
    details = re.split(r"[\s^=,]+", full_name)
    details += [attributes.text("PatientID"), attributes.text("PatientBirthDate")]
    for detail in sorted(details, key=len, reverse=True):
        if detail and detail.casefold() in description.casefold():
            # An initial or a short number also occurs inside innocent words, such as "T1".
            pattern = re.escape(detail)
            if len(detail) < 3 and detail.isascii():
                pattern = rf"(?<![a-z0-9.]){pattern}(?![a-z0-9])"
            description = re.sub(pattern, " ", description, flags=re.IGNORECASE)
    words = printable(description).replace("^", " ").split()
    return " ".join(words)[:_LONGEST_DESCRIPTION].strip(" ,_-=")


def _describe_frame(
    view: Attributes,
    instance: Instance,
    *,
    index: int,
    fragment: int | None,
    offset: float | None,
    values: ValueMap,
) -> DicomFrame:
    terms = view.values("FrameType") or view.values("ImageType")
    image_type = tuple(str(term).upper() for term in terms)
    plane = read_plane(view, offset)
    layout = values.layout
    is_mosaic = not MOSAIC_TERMS.isdisjoint(image_type)
    mosaic = None
    if is_mosaic and layout.photometric.startswith("MONOCHROME"):
        mosaic = read_mosaic(view, plane, shape=(layout.rows, layout.columns))
    return DicomFrame(
        instance=instance,
        index=index,
        fragment=fragment,
        plane=plane,
        directions=read_directions(view, plane.orientation),
        values=values,
        units=read_units(view),
        window=read_window(view),
        padding=read_padding(view, values),
        is_localizer="LOCALIZER" in image_type or "SCOUT" in image_type,
        is_mosaic=is_mosaic,
        mosaic=mosaic,
        stack_id=view.text("StackID"),
        coordinates=read_coordinates(view, image_type, plane.orientation),
    )
