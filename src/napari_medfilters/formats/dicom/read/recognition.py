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
from ..headers import UNDEFINED_LENGTH, as_list

PREAMBLE_BYTES = 128
# Enough to reach past the SOP Instance UID, so these bytes also tell one file from another.
HEAD_BYTES = 1024
_SUFFIXES = (".dcm", ".dicom", ".ima")
_VALUE_REPRESENTATIONS = {vr.value.encode() for vr in STANDARD_VR}
_OPENING_GROUPS = (0x0000, 0x0002, 0x0008)
_COMMAND_GROUP_LENGTH = b"\0\0\0\0\4\0\0\0"  # The tag (0000,0000), and its length of 4.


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
    if head.startswith(b"DICM", PREAMBLE_BYTES):
        return True
    return _starts_data_set(head, byte_order="<") or _starts_data_set(head, byte_order=">")


def _starts_data_set(head: bytes, byte_order: str) -> bool:
    """Look for three well-formed elements in ascending order, from one of the opening groups."""
    offset = 0
    last_group = last_element = -1
    for _ in range(3):
        if offset + 12 > len(head):
            return False
        group, element, length = struct.unpack_from(f"{byte_order}HHL", head, offset)
        if offset == 0 and group not in _OPENING_GROUPS:
            return False
        if (group, element) <= (last_group, last_element):
            return False
        vr = head[offset + 4 : offset + 6]
        if vr in (b"OB", b"SQ", b"UN"):  # Their length follows in 4 more bytes.
            length = 4 + struct.unpack_from(f"{byte_order}L", head, offset + 8)[0]
        elif vr in _VALUE_REPRESENTATIONS:
            length = struct.unpack_from(f"{byte_order}H", head, offset + 6)[0]
        if last_group == 0x0008 and length >= UNDEFINED_LENGTH:
            return True  # A sequence of undefined length cannot be stepped over.
        offset += 8 + length
        last_group = group
        last_element = element
    return last_group >= 0x0002 or head.startswith(_COMMAND_GROUP_LENGTH)


def in_scan_order(files: Iterable[Path]) -> list[Path]:
    """Sort a folder's own files first, then its subfolders in reverse. This orders scans of equal size."""
    after_any_subfolder = chr(sys.maxunicode)
    return sorted(files, key=lambda file: (*file.parts[:-1], after_any_subfolder), reverse=True)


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
    files = in_scan_order(walk(path.parent, problems))
    present = {_as_recorded(file.relative_to(path.parent).parts): file for file in files}
    names = _recorded_names(path)
    listed = [present[name] for name in names if name in present]
    if not listed:
        return files
    for name in names:
        if name not in present:
            problems.append(Problem(path.parent / name, "the DICOMDIR lists it, but it is missing"))
    return listed


def _recorded_names(dicomdir: Path) -> list[str]:
    """The relative paths that a DICOMDIR lists. Empty if its records are damaged."""
    names = []
    try:
        with dicom_errors_naming(dicomdir, "its records are damaged"):
            for record in pydicom.dcmread(dicomdir).DirectoryRecordSequence:
                if file_id := record.get("ReferencedFileID"):
                    names.append(_as_recorded(as_list(file_id)))
    except DicomError:
        return []
    return names


def _as_recorded(parts: Iterable[str]) -> str:
    # Mounting a CD can change the case of its names, and show their ISO 9660 version.
    return "/".join(part.upper().removesuffix(";1").rstrip(". ") for part in parts)


def named_like_slices(strays: list[Path], images: Iterable[Path]) -> list[Path]:
    """The non-DICOM files that are named like DICOM slices, and so were probably corrupted in transit."""

    def pattern(path: Path) -> tuple[Path, str]:
        return path.parent, re.sub(r"\d+", "0", path.name)

    if not strays:
        return []
    patterns = set(map(pattern, images))
    return [path for path in strays if is_named_dicom(path) or pattern(path) in patterns]


def is_named_dicom(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(_SUFFIXES)
