"""A scan's header as rows for a person to read. They hold patient details, so they are only ever shown."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset, FileDataset

from ..scan.model import Scan, header_of, printable
from .dicom.headers import Attributes, as_list, parse_header
from .dicom.read.frame_headers import DicomFrame
from .dicom.read.recognition import open_dicom
from .dicom.read.stacking import FrameStack
from .storage.errors import errors_naming

_LONGEST_VALUE = 300
_UNREADABLE = "its header cannot be read"


class HeaderRow(NamedTuple):
    name: str
    value: str
    tag: str = ""
    depth: int = 0  # Within sequences.


class Identity(NamedTuple):
    """The patient and date of a scan. Empty for other formats than DICOM."""

    patient: str = ""
    date: str = ""


def header_rows(scan: Scan, index: Sequence[int]) -> list[HeaderRow]:
    """The header rows of the plane that holds the voxel at `index`."""
    stack = header_of(scan, FrameStack)
    if stack is None:
        path = scan.files[0]
        with errors_naming(path, _UNREADABLE):
            return [HeaderRow("File", str(path)), *_file_rows(scan)]
    frame = _frame_at(stack, index)
    path = frame.instance.pixels.path
    with errors_naming(path, _UNREADABLE):
        dataset = _dataset(frame)
        groups = Attributes(dataset).items("PerFrameFunctionalGroupsSequence")
        if frame.index < len(groups):
            dataset.PerFrameFunctionalGroupsSequence = [groups[frame.index]]
        return [HeaderRow("File", str(path)), *_dicom_rows(dataset), *_dicom_rows(dataset.file_meta)]


def identity_of(scan: Scan) -> Identity:
    stack = header_of(scan, FrameStack)
    if stack is None:
        return Identity()
    with errors_naming(scan.files[0], _UNREADABLE):
        attributes = Attributes(_dataset(stack.frames[0]))
        name_parts = attributes.text("PatientName").replace("^", " ").split()
        number = attributes.text("PatientID")
        date = attributes.text("SeriesDate", "StudyDate", "AcquisitionDate", "ContentDate")
    name = " ".join(name_parts)
    if name and number:
        patient = f"{name} ({number})"
    elif name:
        patient = name
    else:
        patient = number
    if len(date) == 8:
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    return Identity(_short(patient), _short(date))


def _frame_at(stack: FrameStack, index: Sequence[int]) -> DicomFrame:
    shape = stack.leading_shape
    if not shape:
        return stack.frames[0]
    number = np.ravel_multi_index(tuple(index[: len(shape)]), shape)
    return stack.frames[int(number)]


def _dataset(frame: DicomFrame) -> FileDataset:
    with open_dicom(frame.instance.pixels.path) as file:
        return parse_header(file)[0]


def _short(value: object) -> str:
    text = str(value)
    if len(text) > _LONGEST_VALUE:
        text = text[:_LONGEST_VALUE] + "…"
    return printable(text)


def _dicom_rows(dataset: Dataset, depth: int = 0) -> Iterator[HeaderRow]:
    for tag in sorted(dataset.keys()):
        try:
            element = dataset[tag]
            values = as_list(element.value)
        except Exception:  # pydicom raises all sorts, and one bad value must not hide the rest.
            yield HeaderRow("Malformed", "", str(tag), depth)
            continue
        if element.VR == "SQ":
            yield HeaderRow(element.name, f"{len(values)} item(s)", str(tag), depth)
            for child in values:
                yield from _dicom_rows(child, depth + 1)
        else:
            text = ", ".join(map(_in_words, values[:_LONGEST_VALUE]))
            yield HeaderRow(element.name, _short(text), str(tag), depth)


def _in_words(value: object) -> str:
    if isinstance(value, bytes):
        text = value[:_LONGEST_VALUE].rstrip(b"\0 ").decode("latin-1")
        if text.isascii() and text.isprintable():
            return text
        return f"{len(value):,} bytes"
    return str(getattr(value, "name", value))  # A known UID has one.


def _file_rows(scan: Scan) -> Iterator[HeaderRow]:
    # Imported here, so that opening DICOM does not wait for nibabel and pynrrd.
    from .metaimage import MetaHeader
    from .nifti import header as nifti
    from .nrrd.reader import NrrdHeader

    yield HeaderRow("Shape", " x ".join(map(str, scan.details.shape)))
    header = scan.details.header
    if isinstance(header, nifti.NiftiHeader):
        fields = nifti.as_nifti(nifti.parse_header(header.head))
        for name, value in fields.items():
            if value.dtype.kind == "S":
                value = _in_words(value.item())
            yield HeaderRow(name, _short(value))
        for key, value in header.sidecars.fields.items():
            yield HeaderRow(_short(key), _short(value))
    elif isinstance(header, NrrdHeader):
        for line in header.lines[1:]:
            name, _, value = line.decode(errors="replace").partition(":")
            yield HeaderRow(_short(name), _short(value.removeprefix("=")))
    elif isinstance(header, MetaHeader):
        for name, value in header.fields.items():
            yield HeaderRow(_short(name), _short(value))
