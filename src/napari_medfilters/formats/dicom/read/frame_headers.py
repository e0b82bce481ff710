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
from ..patient_orientation import read_directions
from ..vendors import OUR_RECORD, PHILIPS_FRAME
from .frame_coordinates import Coordinates, read_coordinates
from .frame_geometry import ImagePlane, read_plane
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
    fragment: int | None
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
        return self.values.layout.rows, self.values.layout.columns, *((3,) if self.rgb else ())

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
            raise NotDicom.of(Problem(path, "it is not a DICOM file" if head else "it is empty"))
        dataset, stream, element = parse_header(file)
        attributes = Attributes(dataset)
        if element is None:
            raise _without_pixels(path, dataset, attributes)
        layout = read_layout(attributes, element)
        pixels = PixelStore(path, zlib.crc32(head), transfer_syntax(dataset, element), element, layout)
        limit_expansion(file, element.offset + layout.size + packed.header_room)
        fragments = locate_frames(stream, element, layout)
        instance = _describe_instance(pixels, attributes)
        table = read_table(dataset, attributes, layout)
        return [
            _describe_frame(
                instance, index, fragments[index], view, offset, read_value_map(view, layout, table)
            )
            for index, (view, offset) in enumerate(frame_views(attributes, layout.frames))
        ]


def _without_pixels(path: Path, dataset: FileDataset, attributes: Attributes) -> Exception:
    sop_class = uid.UID(attributes.overlaid(dataset.file_meta).text("MediaStorageSOPClassUID", "SOPClassUID"))
    known = sop_class.type == "SOP Class"
    is_image = "Image Storage" in sop_class.name if known else "BitsAllocated" in attributes
    if is_image or not sop_class or not dataset:
        return Unreadable("it has no pixel data; the file is truncated or damaged")
    content = sop_class.name if known else "no pixel data"
    return NotAnImage.of(Problem(path, f"it is not an image ({content})"))


def macros_of(groups: Dataset) -> list[Dataset]:
    view = Attributes(groups)
    return [item for keyword in _FUNCTIONAL_GROUPS for item in view.items(keyword)[:1]]


def _with_groups(attributes: Attributes, groups: Dataset) -> Attributes:
    view = attributes.overlaid(groups)
    # Philips repeats a classic header in a private sequence. Only its private attributes are trusted.
    return view.overlaid(*macros_of(groups)).with_private(*view.items(PHILIPS_FRAME)[:1])


def frame_views(attributes: Attributes, count: int) -> Iterator[tuple[Attributes, float | None]]:
    """Each frame's attributes, and its distance from the position that they state, if known."""
    if shared := attributes.items("SharedFunctionalGroupsSequence"):
        attributes = _with_groups(attributes, shared[0])
    per_frame = attributes.items("PerFrameFunctionalGroupsSequence")
    if len(per_frame) >= count:
        for groups in per_frame[:count]:
            placed = count == 1 or "PlanePositionSequence" in groups or "ImagePositionPatient" in attributes
            yield _with_groups(attributes, groups), 0.0 if placed else None
        return
    if per_frame:
        raise Unreadable(f"it describes only {len(per_frame)} of its {count} frames")

    # RT Dose gives each frame an offset along the normal (PS3.3 C.8.8.3.2).
    offsets = attributes.numbers("GridFrameOffsetVector") or attributes.numbers("SliceLocationVector")
    if (slices := attributes.numbers("SliceVector")) and (step := attributes.number("SpacingBetweenSlices")):
        # Reconstructed NM has its geometry in the NM Detector module (PS3.3 C.8.4.11, C.8.4.15).
        attributes = attributes.overlaid(*attributes.items("DetectorInformationSequence")[:1])
        offsets = tuple(number * step for number in slices)
    if len(offsets) == count:
        origin = Dataset()
        origin.SliceLocation = 0  # The offsets give depths even where the file gives no position.
        attributes = attributes.overlaid(origin)
        yield from ((attributes, offset - offsets[0]) for offset in offsets)
    elif count > 1 and _is_cine(attributes):
        yield from ((view, 0.0) for view in _timed(attributes, count))
    else:
        yield from [(attributes, 0.0 if count == 1 else None)] * count


def _timed(cine: Attributes, count: int) -> Iterator[Attributes]:
    """Each cine frame's attributes, with its elapsed time as Frame Reference Time (PS3.3 C.7.6.5.1.2)."""
    steps = cine.numbers("FrameTimeVector")
    if len(steps) != count or min(steps) < 0:
        steps = (0.0, *[abs(cine.number("FrameTime") or 0)] * (count - 1))
    for elapsed in accumulate(steps):
        moment = Dataset()
        moment.add_new("FrameReferenceTime", "FD", elapsed)
        yield cine.overlaid(moment)


def _is_cine(attributes: Attributes) -> bool:
    return bool(attributes.number("FrameTime", "CineRate") or attributes.numbers("FrameTimeVector"))


def _describe_instance(pixels: PixelStore, attributes: Attributes) -> Instance:
    modality, sop_class = attributes.text("Modality"), attributes.text("SOPClassUID")
    modality = modality if re.fullmatch(r"[A-Z_]{2,16}", modality) else ""
    series_number = attributes.number("SeriesNumber")
    label = (modality or "DICOM") + ("" if series_number is None else f" {series_number:.0f}")
    multi_frame = pixels.layout.frames > 1
    has_slices = modality in _TOMOGRAPHIC_MODALITIES or "SliceVector" in attributes
    is_projection = modality in _PROJECTION_MODALITIES and sop_class != uid.SecondaryCaptureImageStorage
    is_temporal = multi_frame and (_is_cine(attributes) or not has_slices)
    series = attributes.text("SeriesInstanceUID")
    return Instance(
        pixels=pixels,
        sop_class=sop_class,
        sop_instance=attributes.text("SOPInstanceUID"),
        series=(series,) if series else (attributes.text("StudyInstanceUID"), str(pixels.path.parent), label),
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
    stated = [attributes.text("PatientID"), attributes.text("PatientName").rstrip("^ ").casefold()]
    is_named = not all(map(_PLACEHOLDER.fullmatch, stated))
    identity = stated if is_named else attributes.text("StudyInstanceUID")
    return Patient(hashlib.sha256(ascii(identity).encode()).digest(), is_named)


def _description_without_patient(attributes: Attributes) -> str:
    description = attributes.text("SeriesDescription")
    if not description:
        return ""
    names = re.split(r"[\s^=,]+", " ".join(map(str, attributes.values("PatientName"))))
    details = [*names, attributes.text("PatientID"), attributes.text("PatientBirthDate")]
    for detail in sorted(filter(None, details), key=len, reverse=True):
        if detail.casefold() in description.casefold():
            # An initial or a short number also occurs inside innocent words, such as "T1".
            pattern = re.escape(detail)
            if len(detail) < 3 and detail.isascii():
                pattern = rf"(?<![a-z0-9.]){pattern}(?![a-z0-9])"
            description = re.sub(pattern, " ", description, flags=re.IGNORECASE)
    return " ".join(printable(description).replace("^", " ").split())[:64].strip(" ,_-=")


def _describe_frame(
    instance: Instance,
    index: int,
    fragment: int | None,
    view: Attributes,
    offset: float | None,
    values: ValueMap,
) -> DicomFrame:
    image_type = tuple(str(term).upper() for term in view.values("FrameType") or view.values("ImageType"))
    plane, layout = read_plane(view, offset), values.layout
    is_mosaic = not MOSAIC_TERMS.isdisjoint(image_type)
    is_grey = layout.photometric.startswith("MONOCHROME")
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
        is_localizer=not {"LOCALIZER", "SCOUT"}.isdisjoint(image_type),
        is_mosaic=is_mosaic,
        mosaic=read_mosaic(view, plane, (layout.rows, layout.columns)) if is_mosaic and is_grey else None,
        stack_id=view.text("StackID"),
        coordinates=read_coordinates(view, image_type, plane.orientation),
    )
