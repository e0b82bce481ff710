"""Plain files, gzipped ones and members of a zip, as streams."""

import gzip
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal, cast

from .errors import Unreadable
from .seekable_gzip import GZIP_MAGIC, Packed, inflated
from .size_limits import (
    DEFLATE_EXPANSION,
    HEADER_EXPANSION,
    MAX_BYTES,
    MAX_HEADER_BYTES,
    check_expansion,
    check_held,
    most_expanded,
)
from .zip_archives import containing_file, file_signature, locate

_DICOM_PREFIX = slice(128, 132)


@dataclass(frozen=True)
class Stream:
    file: BinaryIO
    path: Path
    size: int  # The compressed size, if it is gzipped.
    is_gzipped: bool = False
    # The most bytes that a header, or what follows the pixels, may expand to.
    header_room: int = MAX_BYTES

    def inflating(self, start: int = 0, method: Literal["gzip", "zlib"] = "gzip") -> "Stream":
        size = self.size - start
        packed = Packed(method, start, self.size, most_expanded(size))
        file = inflated(self.file, packed, (self.path.absolute(), file_signature(self.path)))
        return Stream(
            file, self.path, size, True, min(self.header_room, most_expanded(size, HEADER_EXPANSION))
        )

    def require(self, declared: int) -> None:
        """Refuse a file that cannot hold this many bytes."""
        if self.is_gzipped:
            check_expansion(declared, self.size)
        else:
            check_held(declared, self.size)


@contextmanager
def open_stream(path: Path) -> Iterator[Stream]:
    """Open a file or zip member for reading. Gzip is detected by its first bytes, and decompressed."""
    archive = containing_file(path)
    with archive.open("rb") as file:
        stream = Stream(file, path, os.fstat(file.fileno()).st_size)
        if archive != path:
            packed = locate(file, archive, path)
            member = inflated(file, packed, (archive.absolute(), file_signature(archive)))
            is_sparse = packed.most > HEADER_EXPANSION * (packed.stop - packed.start)
            stream = Stream(
                member, path, packed.most, header_room=MAX_HEADER_BYTES if is_sparse else MAX_BYTES
            )
        head = stream.file.read(_DICOM_PREFIX.stop)
        stream.file.seek(0)
        # A DICOM file's preamble may start with anything.
        is_gzipped = head.startswith(GZIP_MAGIC) and head[_DICOM_PREFIX] != b"DICM"
        yield stream.inflating() if is_gzipped else stream


def gzipping(file: BinaryIO) -> gzip.GzipFile:
    """A gzip writer at level 1: several times as fast as the default, and on noisy voxels nearly as small."""
    return gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0)


@contextmanager
def created(path: Path) -> Iterator[BinaryIO]:
    """A new file to write, which is gzipped if its suffix says so."""
    is_gzipped = path.suffix.lower() in (".gz", ".mgz")
    with path.open("wb") as file, gzipping(file) if is_gzipped else nullcontext(file) as stream:
        yield cast(BinaryIO, stream)


def read_small(path: Path) -> bytes:
    with open_stream(path) as stream:
        content = stream.file.read(min(MAX_HEADER_BYTES, stream.size * DEFLATE_EXPANSION) + 1)
    if len(content) > MAX_HEADER_BYTES:
        raise Unreadable(f"it is larger than the limit of {MAX_HEADER_BYTES >> 20} MiB")
    return content
