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
    """A place from which decoding can go on."""

    decoder: Any  # None for data that is only stored.
    taken: int  # The position in the file.
    given: int = 0  # The position in the expanded data.
    checksum: int = 0

    def copy(self) -> "_Mark":
        if self.decoder is None:
            return replace(self)
        return replace(self, decoder=self.decoder.copy())


class _Marks:
    def __init__(self) -> None:
        self._lasting: list[_Mark] = []
        self._recent: deque[_Mark] = deque(maxlen=_RECENT_MARKS)
        self._lock = threading.Lock()

    def add(self, mark: _Mark) -> None:
        with self._lock:
            last = self._lasting[-1].given if self._lasting else 0
            if mark.given >= last + max(_LASTING_BYTES, last // 64):
                self._lasting.append(mark.copy())
            else:
                self._recent.append(mark.copy())

    def between(self, after: int, up_to: int) -> _Mark | None:
        """A copy of the last saved decoder state in this range of expanded bytes, or None."""
        with self._lock:
            marks = [mark for mark in (*self._lasting, *self._recent) if after < mark.given <= up_to]
            if not marks:
                return None
            return max(marks, key=lambda mark: mark.given).copy()


@lru_cache(maxsize=8)
def _marks_of(identity: Hashable, packed: Packed) -> _Marks:
    return _Marks()


def inflated(file: BinaryIO, packed: Packed, identity: Hashable, longest_read: int = sys.maxsize) -> BinaryIO:
    """The expanded data as a file. `identity` must change whenever the bytes of `file` do.

    `longest_read` limits what a parser takes into memory at once. Pixels come by `readinto`, which it spares.
    """
    raw = _Inflating(file, packed, _marks_of(identity, packed))
    reader = _IncrementalReader(raw)
    reader.longest_read = longest_read
    return reader


def limit_expansion(file: BinaryIO, most: int) -> None:
    """Refuse to read a file from `inflated` beyond this position. Any other file has no limit."""
    raw = getattr(file, "raw", None)
    if isinstance(raw, _Inflating):
        raw.limit = most


class _IncrementalReader(io.BufferedReader):
    """A reader that allocates for the bytes that exist, not for the size that a damaged header requests."""

    name = ""  # pydicom asks every buffered reader for one.
    longest_read = sys.maxsize

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            size = sys.maxsize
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
        self._file = file
        self._packed = packed
        self._marks = marks
        self._position = 0  # Where the next read starts. Only a read takes the cursor there.
        self._cursor = self._beginning()
        self.limit = packed.most

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._advance_to(self._packed.most + 1)
            position = self._cursor.given + offset
        elif whence == io.SEEK_CUR:
            position = self._position + offset
        else:
            position = offset
        if position < 0:
            raise ValueError("a position before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        self._advance_to(self._position)
        if len(buffer) == 0:
            return 0
        data = self._next(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _beginning(self) -> _Mark:
        if self._packed.method == "stored":
            decoder = None
        else:
            decoder = zlib.decompressobj(_WINDOW_BITS[self._packed.method])
        return _Mark(decoder, taken=self._packed.start)

    def _advance_to(self, position: int) -> None:
        if position < self._cursor.given:
            self._cursor = self._beginning()
        if position > self._cursor.given:
            mark = self._marks.between(self._cursor.given, position)
            if mark is not None:
                self._cursor = mark
        while position > self._cursor.given:
            skipped = self._next(position - self._cursor.given)
            if not skipped:
                break

    def _next(self, wanted: int) -> bytes:
        """The next expanded bytes: at least one and at most `wanted`, or none at the end."""
        checkpoint()
        cursor = self._cursor
        packed = self._packed
        to_next_mark = _STEP_BYTES - cursor.given % _STEP_BYTES
        wanted = min(wanted, to_next_mark)
        data = self._take(wanted) if cursor.decoder is None else self._decode(wanted)
        cursor.given += len(data)
        most = min(packed.most, self.limit)
        if cursor.given > most:
            raise Unreadable(f"it expands to more than its limit of {most:,} bytes")
        if packed.checksum is not None:
            cursor.checksum = zlib.crc32(data, cursor.checksum)
            is_at_end = not data or cursor.given == packed.most
            if is_at_end and cursor.checksum != packed.checksum:
                raise Unreadable("it is damaged: its checksum is wrong")
        if data and cursor.given % _STEP_BYTES == 0:
            self._marks.add(cursor)
        return data

    def _take(self, count: int) -> bytes:
        self._file.seek(self._cursor.taken)
        left = max(0, self._packed.stop - self._cursor.taken)
        data = self._file.read(min(count, left))
        self._cursor.taken += len(data)
        return data

    def _decode(self, wanted: int) -> bytes:
        cursor = self._cursor
        while not cursor.decoder.eof or self._next_member():
            decoder = cursor.decoder
            compressed = self._take(_INPUT_BYTES)
            try:
                data = decoder.decompress(compressed, wanted)
            except zlib.error:
                raise Unreadable("its compressed data is damaged") from None
            unused = decoder.unused_data if decoder.eof else decoder.unconsumed_tail
            cursor.taken -= len(unused)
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
