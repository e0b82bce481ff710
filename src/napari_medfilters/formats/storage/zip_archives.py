"""Zips, read in place. A member has a path as if its zip were a folder: `study.zip/DICOM/IM1`."""

import os
import struct
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .disk import HIDDEN
from .errors import Unreadable, errors_naming
from .seekable_gzip import Packed
from .size_limits import MAX_ENTRIES, MAX_HEADER_BYTES, MAX_HEADER_SIZE, check_expansion

_END_RECORD_BYTES = (64 << 10) + 128  # With the longest comment, and the 64-bit record before it.
_END_RECORD = struct.Struct("<10xHL")  # The number of entries, and the bytes of their table.
_END_RECORD_64 = struct.Struct("<32xQQ")
_END_RECORD_64_LEAD = 76  # It starts this many bytes before the other.
_LOCAL_HEADER = struct.Struct("<4s22xHH")
# Flags of an entry.
_ENCRYPTED = 1
_UTF_8 = 1 << 11


class FileSignature(NamedTuple):
    size: int
    modified_ns: int
    inode: int


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and os.path.isfile(path)  # noqa: PTH113  (it never raises)


def containing_file(path: Path) -> Path:
    """The zip that holds a path, or else the path itself."""
    if ".zip" not in str(path).lower():
        return path
    return next(filter(is_zip, path.parents), path)


def file_signature(path: Path) -> FileSignature:
    """The size, modification time and inode of a file or its zip, to detect a change."""
    status = containing_file(path).stat()
    return FileSignature(status.st_size, status.st_mtime_ns, status.st_ino)


def exists(path: Path) -> bool:
    archive = containing_file(path)
    if archive == path:
        return path.is_file()
    return path.relative_to(archive) in _members_of(archive)


def names_in(folder: Path) -> list[str]:
    """The names of the files in a folder, which may be a zip or lie in one."""
    archive = folder if is_zip(folder) else containing_file(folder)
    if not is_zip(archive):
        with os.scandir(folder) as entries:
            return [entry.name for entry in entries if entry.is_file()]
    inside = folder.relative_to(archive).parts
    return [name.name for name in _members_of(archive) if name.parts[:-1] == inside]


def members(
    archive: Path,
    pass_over: Callable[[Path, str], object] = lambda path, why: None,
) -> list[Path]:
    with errors_naming(archive, "it is not a zip, or is damaged"):
        names = sorted(_members_of(archive))
    shown = []
    for name in names:
        if any(part.startswith(".") for part in name.parts):
            pass_over(archive / name, HIDDEN)
        else:
            shown.append(archive / name)
    return shown


def locate(file: BinaryIO, archive: Path, path: Path) -> Packed:
    """Where a member lies in its zip, which is open as `file`."""
    member = _members_of(archive).get(path.relative_to(archive))
    if member is None:
        raise Unreadable("the zip has no such file")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        method = zipfile.compressor_names.get(member.compress_type, "an unknown method")  # type: ignore[attr-defined]
        raise Unreadable(f"it is packed with {method}, and only deflate can be read; unzip it first")
    check_expansion(member.file_size, member.compress_size)
    file.seek(member.header_offset)
    magic, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
    if magic != b"PK\3\4":
        raise Unreadable("its entry in the zip is damaged")
    start = member.header_offset + _LOCAL_HEADER.size + name_bytes + extra_bytes
    return Packed(
        method="stored" if member.compress_type == zipfile.ZIP_STORED else "deflate",
        start=start,
        stop=start + member.compress_size,
        most=member.file_size,
        checksum=member.CRC,
    )


def _members_of(archive: Path) -> dict[Path, zipfile.ZipInfo]:
    return _read_contents(archive.absolute(), file_signature(archive))


@lru_cache(maxsize=4)
def _read_contents(archive: Path, signature: FileSignature) -> dict[Path, zipfile.ZipInfo]:
    with archive.open("rb") as file:
        declared_entries, table_bytes = _declared_contents(file)
        _check_contents(declared_entries, table_bytes)
        with zipfile.ZipFile(file) as opened:
            entries = opened.infolist()
    _check_contents(len(entries), table_bytes)
    expanded = sum(entry.file_size for entry in entries)
    check_expansion(expanded, signature.size)  # Entries may overlap.
    if any(entry.flag_bits & _ENCRYPTED for entry in entries):
        raise Unreadable("it is protected by a password; unzip it first")
    found: dict[Path, zipfile.ZipInfo] = {}
    copies = count(2)
    for entry in entries:
        name = _safe_relative_path(_name_of(entry))
        is_folder = entry.filename.endswith(("/", "\\"))
        if is_folder or not name.parts:
            continue
        if name in found:  # Some exports flatten several series into one folder, under repeated names.
            name = Path(f"copy-{next(copies)}", name)
        found[name] = entry
    return found


def _name_of(entry: zipfile.ZipInfo) -> str:
    """An entry's name. macOS and Linux write UTF-8 without saying so, which `zipfile` takes for CP437."""
    if not entry.flag_bits & _UTF_8:
        with suppress(UnicodeError):
            return entry.filename.encode("cp437").decode()
    return entry.filename


def _declared_contents(file: BinaryIO) -> tuple[int, int]:
    """The entries and bytes of the table of contents, which `zipfile` would read whatever its size."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _END_RECORD_BYTES))
    tail = file.read()
    end = tail.rfind(b"PK\5\6")
    if end < 0:
        raise Unreadable("it is not a zip, or is truncated")
    end_64 = end - _END_RECORD_64_LEAD
    if tail[end_64 : end_64 + 4] == b"PK\6\6":
        return _END_RECORD_64.unpack_from(tail, end_64)
    return _END_RECORD.unpack_from(tail, end)


def _check_contents(entries: int, table_bytes: int) -> None:
    if entries > MAX_ENTRIES or table_bytes > MAX_HEADER_BYTES:
        raise Unreadable(
            f"it lists {entries:,} entries; the limit is {MAX_ENTRIES:,}, in a table of {MAX_HEADER_SIZE}"
        )


def _safe_relative_path(name: str) -> Path:
    """A member's name as a safe relative path, without `..`, root or drive, since outputs are named by it."""
    parts = name.replace("\\", "/").replace(":", "_").split("/")
    named_parts = [part for part in parts if part.strip(". ")]
    return Path(*named_parts)
