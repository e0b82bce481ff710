"""Find the files that a path stands for, and tell DICOM from the rest by its first bytes."""

import re
import struct
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pydicom
from pydicom.filereader import read_file_meta_info
from pydicom.uid import MediaStorageDirectoryStorage
from pydicom.valuerep import STANDARD_VR

from ....scan.problems import Problem
from ...storage.disk import walk
from ...storage.errors import Unreadable
from ...storage.streams import open_stream
from ..errors import DicomError, dicom_errors_naming

PREAMBLE_BYTES = 128
# Enough to reach past the SOP Instance UID, so these bytes also tell one file from another.
HEAD_BYTES = 1024
_SUFFIXES = (".dcm", ".dicom", ".ima")
_VALUE_REPRESENTATIONS = {vr.value.encode() for vr in STANDARD_VR}


@contextmanager
def open_dicom(path: Path) -> Iterator[BinaryIO]:
    """Open a DICOM file that is plain, gzipped or in a zip."""
    with open_stream(path) as stream:
        yield stream.file


def is_dicom_file(path: Path) -> bool | None:
    """Whether the file is DICOM, with or without preamble and extension. None if it cannot be opened."""
    try:
        with open_dicom(path) as file:
            return has_signature(file.read(HEAD_BYTES))
    except (OSError, Unreadable, struct.error):
        return None


def has_signature(head: bytes) -> bool:
    """Whether a file starts with a preamble and DICM prefix (PS3.10 7.1), or with a bare data set."""
    return head[PREAMBLE_BYTES:].startswith(b"DICM") or any(_starts_data_set(head, order) for order in "<>")


def _starts_data_set(head: bytes, byte_order: str) -> bool:
    """Look for three well-formed elements in ascending order, from one of the opening groups."""
    offset, previous = 0, (-1, -1)
    for _ in range(3):
        if offset + 12 > len(head):
            return False
        group, element, length = struct.unpack_from(f"{byte_order}HHL", head, offset)
        if (group, element) <= previous or (offset == 0 and group not in (0x0000, 0x0002, 0x0008)):
            return False
        vr = head[offset + 4 : offset + 6]
        if vr in (b"OB", b"SQ", b"UN"):
            length = 4 + struct.unpack_from(f"{byte_order}L", head, offset + 8)[0]
        elif vr in _VALUE_REPRESENTATIONS:
            length = struct.unpack_from(f"{byte_order}H", head, offset + 6)[0]
        if previous[0] == 0x0008 and length >= 0xFFFFFFFF:
            return True  # A sequence of undefined length cannot be stepped over.
        offset, previous = offset + 8 + length, (group, element)
    return previous[0] >= 0x0002 or head.startswith(b"\0\0\0\0\4\0\0\0")


def in_scan_order(files: Iterable[Path]) -> list[Path]:
    """Sort a folder's own files first, then its subfolders in reverse. This orders scans of equal size."""
    return sorted(files, key=lambda file: (*file.parts[:-1], chr(sys.maxunicode)), reverse=True)


def _is_dicomdir(path: Path) -> bool:
    # A list of thousands of slices should not be parsed twice, so the name is asked first.
    if "dir" not in path.name.lower():
        return False
    with suppress(DicomError), dicom_errors_naming(path, "no file meta information"):
        return read_file_meta_info(path).MediaStorageSOPClassUID == MediaStorageDirectoryStorage
    return False


def listed_files(path: Path, problems: list[Problem]) -> list[Path]:
    """The files that a DICOMDIR lists, or its folder's if the list is unusable. Any other file is itself."""
    if not _is_dicomdir(path):
        return [path]

    def as_recorded(parts: Iterable[str]) -> str:
        # Mounting a CD can change the case of its names, and show their ISO 9660 version.
        return "/".join(part.upper().removesuffix(";1").rstrip(". ") for part in parts)

    files = in_scan_order(walk(path.parent, problems))
    present = {as_recorded(file.relative_to(path.parent).parts): file for file in files}
    listed = []
    with suppress(DicomError), dicom_errors_naming(path, "its records are damaged"):
        records = pydicom.dcmread(path).DirectoryRecordSequence
        file_ids = filter(None, (record.get("ReferencedFileID") for record in records))
        listed = [as_recorded([file_id] if isinstance(file_id, str) else file_id) for file_id in file_ids]
    if not any(name in present for name in listed):
        return files
    missing = [path.parent / name for name in listed if name not in present]
    problems += [Problem(file, "the DICOMDIR lists it, but it is missing") for file in missing]
    return [present[name] for name in listed if name in present]


def named_like_slices(strays: list[Path], images: Iterable[Path]) -> list[Path]:
    """The non-DICOM files that are named like DICOM slices, and so were probably corrupted in transit."""

    def pattern(path: Path) -> tuple[Path, str]:
        return path.parent, re.sub(r"\d+", "0", path.name)

    patterns = set(map(pattern, images)) if strays else set()
    return [path for path in strays if is_named_dicom(path) or pattern(path) in patterns]


def is_named_dicom(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(_SUFFIXES)
