"""Seek in deflated data, without unpacking it to the disk or holding it in memory.

Deflate can only be read from its start. So the decoder's state is copied along the way, and a later read, on
any thread, goes on from the nearest copy. `gzip` and `zipfile` start again instead, which for a lazy volume
takes quadratic time.
"""

import io
import sys
import threading
import zlib
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, BinaryIO, Literal

from ...core.engine.monitor import checkpoint
from .errors import Unreadable

GZIP_MAGIC = b"\x1f\x8b\x08"

_INPUT_BYTES = 32 << 10
_STEP_BYTES = 512 << 10  # Between recent marks.
_RECENT_MARKS = 256
_LASTING_BYTES = 4 << 20  # The least distance between marks that stay. It grows with the position.
_WINDOW_BITS = {"gzip": 16 + zlib.MAX_WBITS, "zlib": zlib.MAX_WBITS, "deflate": -zlib.MAX_WBITS}


@dataclass(frozen=True)
class Packed:
    """Compressed bytes inside a file."""

    method: Literal["gzip", "zlib", "deflate", "stored"]
    start: int
    stop: int
    most: int  # Bytes that they may expand to.
    checksum: int | None = None  # A zip's CRC-32. Gzip holds its own.


@dataclass
class _Mark:
    decoder: Any
    taken: int  # The position in the file.
    given: int = 0  # The position in the expanded data.
    checksum: int = 0

    def copy(self) -> "_Mark":
        return replace(self, decoder=self.decoder and self.decoder.copy())


class _Marks:
    def __init__(self) -> None:
        self._lasting: list[_Mark] = []
        self._recent = deque[_Mark](maxlen=_RECENT_MARKS)
        self._lock = threading.Lock()

    def add(self, mark: _Mark) -> None:
        with self._lock:
            last = self._lasting[-1].given if self._lasting else 0
            is_far = mark.given >= last + max(_LASTING_BYTES, last // 64)
            (self._lasting if is_far else self._recent).append(mark.copy())

    def between(self, after: int, up_to: int) -> _Mark | None:
        """A copy of the last saved decoder state in this range of expanded bytes, or None."""
        with self._lock:
            marks = [mark for mark in (*self._lasting, *self._recent) if after < mark.given <= up_to]
            return max(marks, key=lambda mark: mark.given).copy() if marks else None


@lru_cache(maxsize=8)
def _marks_of(identity: Hashable, packed: Packed) -> _Marks:
    return _Marks()


def inflated(file: BinaryIO, packed: Packed, identity: Hashable, longest_read: int = sys.maxsize) -> BinaryIO:
    """The expanded data as a file. `identity` must change whenever the bytes of `file` do.

    `longest_read` limits what a parser takes into memory at once. Pixels come by `readinto`, which it spares.
    """
    reader = _IncrementalReader(_Inflating(file, packed, _marks_of(identity, packed)))
    reader.longest_read = longest_read
    return reader


def limit_expansion(file: BinaryIO, most: int) -> None:
    """Refuse to read a file from `inflated` beyond this position. Any other file has no limit."""
    if isinstance(raw := getattr(file, "raw", None), _Inflating):
        raw.limit = most


class _IncrementalReader(io.BufferedReader):
    """A reader that allocates for the bytes that exist, not for the size that a damaged header requests."""

    name = ""  # pydicom asks every buffered reader for one.
    longest_read = sys.maxsize

    def read(self, size: int | None = -1, /) -> bytes:
        size = sys.maxsize if size is None or size < 0 else size
        if size <= _STEP_BYTES:
            return super().read(size)
        whole = io.BytesIO()
        while part := super().read(min(_STEP_BYTES, size - whole.tell())):
            whole.write(part)
            if whole.tell() > self.longest_read:
                raise Unreadable(
                    f"a part of it expands to more than the limit of {self.longest_read:,} bytes"
                )
        return whole.getvalue()


class _Inflating(io.RawIOBase):
    def __init__(self, file: BinaryIO, packed: Packed, marks: _Marks) -> None:
        self._file, self._packed, self._marks = file, packed, marks
        self._position, self._cursor = 0, self._beginning()
        self.limit = packed.most

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._advance_to(self._packed.most + 1)
        position = offset + (0, self._position, self._cursor.given)[whence]
        if position < 0:
            raise ValueError("a position before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        self._advance_to(self._position)
        data = self._next(len(buffer)) if len(buffer) else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _beginning(self) -> _Mark:
        bits = _WINDOW_BITS.get(self._packed.method)
        return _Mark(bits and zlib.decompressobj(bits), self._packed.start)

    def _advance_to(self, position: int) -> None:
        if position < self._cursor.given:
            self._cursor = self._beginning()
        if position > self._cursor.given:
            self._cursor = self._marks.between(self._cursor.given, position) or self._cursor
        while position > self._cursor.given and self._next(position - self._cursor.given):
            pass

    def _next(self, wanted: int) -> bytes:
        """The next expanded bytes: at least one and at most `wanted`, or none at the end."""
        checkpoint()
        cursor, packed = self._cursor, self._packed
        wanted = min(wanted, _STEP_BYTES - cursor.given % _STEP_BYTES)
        data = self._take(wanted) if cursor.decoder is None else self._decode(wanted)
        cursor.given += len(data)
        if cursor.given > (most := min(packed.most, self.limit)):
            raise Unreadable(f"it expands to more than its limit of {most:,} bytes")
        if packed.checksum is not None:
            cursor.checksum = zlib.crc32(data, cursor.checksum)
            if (not data or cursor.given == packed.most) and cursor.checksum != packed.checksum:
                raise Unreadable("it is damaged: its checksum is wrong")
        if data and not cursor.given % _STEP_BYTES:
            self._marks.add(cursor)
        return data

    def _take(self, count: int) -> bytes:
        self._file.seek(self._cursor.taken)
        data = self._file.read(max(0, min(count, self._packed.stop - self._cursor.taken)))
        self._cursor.taken += len(data)
        return data

    def _decode(self, wanted: int) -> bytes:
        cursor = self._cursor
        while not cursor.decoder.eof or self._next_member():
            compressed = self._take(_INPUT_BYTES)
            try:
                data = cursor.decoder.decompress(compressed, wanted)
            except zlib.error:
                raise Unreadable("its compressed data is damaged") from None
            decoder = cursor.decoder
            cursor.taken -= len(decoder.unused_data if decoder.eof else decoder.unconsumed_tail)
            if data:
                return data
            if not compressed and not decoder.eof:
                raise Unreadable("it is truncated: its compressed data ends early")
        return b""

    def _next_member(self) -> bool:
        """Start the next gzip member, if there is one. Block compressors write many, end to end."""
        magic = self._take(len(GZIP_MAGIC))
        self._cursor.taken -= len(magic)
        if self._packed.method != "gzip" or magic != GZIP_MAGIC:
            return False
        self._cursor.decoder = self._beginning().decoder
        return True
