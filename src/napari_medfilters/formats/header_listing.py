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
    if stack := header_of(scan, FrameStack):
        leading = stack.leading_shape
        number = int(np.ravel_multi_index(tuple(index[: len(leading)]), leading)) if leading else 0
        frame = stack.frames[number]
        with errors_naming(path := frame.instance.pixels.path, _UNREADABLE):
            dataset = _dataset(frame)
            if len(groups := Attributes(dataset).items("PerFrameFunctionalGroupsSequence")) > frame.index:
                dataset.PerFrameFunctionalGroupsSequence = [groups[frame.index]]
            return [HeaderRow("File", str(path)), *_dicom_rows(dataset), *_dicom_rows(dataset.file_meta)]
    with errors_naming(path := scan.files[0], _UNREADABLE):
        return [HeaderRow("File", str(path)), *_file_rows(scan)]


def identity_of(scan: Scan) -> Identity:
    if (stack := header_of(scan, FrameStack)) is None:
        return Identity()
    with errors_naming(scan.files[0], _UNREADABLE):
        view = Attributes(_dataset(stack.frames[0]))
        name, number = " ".join(view.text("PatientName").replace("^", " ").split()), view.text("PatientID")
        date = view.text("SeriesDate", "StudyDate", "AcquisitionDate", "ContentDate")
    if len(date) == 8:
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    return Identity(_short(f"{name} ({number})" if name and number else name or number), _short(date))


def _dataset(frame: DicomFrame) -> FileDataset:
    with open_dicom(frame.instance.pixels.path) as file:
        return parse_header(file)[0]


def _short(value: object) -> str:
    text = str(value)
    return printable(text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…")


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
        return text if text.isascii() and text.isprintable() else f"{len(value):,} bytes"
    return str(getattr(value, "name", value))  # A known UID has one.


def _file_rows(scan: Scan) -> Iterator[HeaderRow]:
    # Imported here, so that opening DICOM does not wait for nibabel and pynrrd.
    from .metaimage.header import MetaHeader
    from .nifti import header as nifti_header
    from .nrrd.header import NrrdHeader

    yield HeaderRow("Shape", " x ".join(map(str, scan.details.shape)))
    if nifti := header_of(scan, nifti_header.NiftiHeader):
        for name, value in nifti_header.as_nifti(nifti_header.parse_header(nifti.head)).items():
            yield HeaderRow(name, _short(_in_words(value.item()) if value.dtype.kind == "S" else value))
        for key, value in nifti.sidecars.fields.items():
            yield HeaderRow(_short(key), _short(value))
    elif nrrd := header_of(scan, NrrdHeader):
        for line in nrrd.lines[1:]:
            name, _, value = line.decode(errors="replace").partition(":")
            yield HeaderRow(_short(name), _short(value.removeprefix("=")))
    elif meta := header_of(scan, MetaHeader):
        yield from (HeaderRow(_short(name), _short(value)) for name, value in meta.fields.items())
