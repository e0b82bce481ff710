"""Plain files, gzipped ones and members of a zip, as streams."""

import gzip
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Literal, cast

from .errors import Unreadable
from .seekable_gzip import GZIP_MAGIC, Packed, inflated, limit_expansion
from .size_limits import (
    DEFLATE_EXPANSION,
    FREE_REPACKED_BYTES,
    HEADER_EXPANSION,
    MAX_BYTES,
    MAX_HEADER_BYTES,
    MAX_HEADER_SIZE,
    REPACKED_EXPANSION,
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
    on_disk: int  # Less than `size`, if it is compressed in a zip.
    is_gzipped: bool = False

    @property
    def header_room(self) -> int:
        """The most bytes that a header, or what follows the pixels, may expand to."""
        if self.size > HEADER_EXPANSION * self.on_disk:
            return MAX_HEADER_BYTES
        if self.is_gzipped:
            return most_expanded(self.on_disk, HEADER_EXPANSION)
        return MAX_BYTES

    def inflating(self, start: int = 0, method: Literal["gzip", "zlib"] = "gzip") -> "Stream":
        """The stream of what the compressed data from `start` on expands to."""
        stream = replace(self, size=self.size - start, is_gzipped=True)
        packed = Packed(method, start=start, stop=self.size, most=most_expanded(stream.size))
        identity = self.path.absolute(), file_signature(self.path)
        file = inflated(self.file, packed, identity, longest_read=stream.header_room)
        return replace(stream, file=file)

    def expect_compressed(self) -> None:
        """For a format that compresses its own pixels: refuse it once a zip or gzip has expanded much."""
        limit_expansion(self.file, max(FREE_REPACKED_BYTES, REPACKED_EXPANSION * self.on_disk))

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
        if archive == path:
            size = os.fstat(file.fileno()).st_size
            stream = Stream(file, path, size=size, on_disk=size)
        else:
            stream = _zip_member(file, archive, path)
        head = stream.file.read(_DICOM_PREFIX.stop)
        stream.file.seek(0)
        # A DICOM file's preamble may start with anything.
        if head.startswith(GZIP_MAGIC) and head[_DICOM_PREFIX] != b"DICM":
            stream = stream.inflating()
        yield stream


def _zip_member(file: BinaryIO, archive: Path, path: Path) -> Stream:
    packed = locate(file, archive, path)
    identity = archive.absolute(), file_signature(archive)
    stream = Stream(file, path, size=packed.most, on_disk=packed.stop - packed.start)
    member = inflated(file, packed, identity, longest_read=stream.header_room)
    return replace(stream, file=member)


def gzipping(file: BinaryIO) -> gzip.GzipFile:
    """A gzip writer at level 1: several times as fast as the default, and on noisy voxels nearly as small."""
    return gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0)


@contextmanager
def created(path: Path) -> Iterator[BinaryIO]:
    """A new file to write, which is gzipped if its suffix says so."""
    with path.open("wb") as file:
        if path.suffix.lower() in (".gz", ".mgz"):
            with gzipping(file) as gzipped:
                yield cast(BinaryIO, gzipped)
        else:
            yield file


def read_small(path: Path) -> bytes:
    with open_stream(path) as stream:
        most = min(MAX_HEADER_BYTES, stream.size * DEFLATE_EXPANSION)
        content = stream.file.read(most + 1)
    if len(content) > MAX_HEADER_BYTES:
        raise Unreadable(f"it is larger than the limit of {MAX_HEADER_SIZE}")
    return content
