"""Check what a compressed frame says of its own size, because decoders allocate on its word."""

import struct

from pydicom.uid import UID, JPEG2000TransferSyntaxes, RLETransferSyntaxes

from .errors import Unreadable

# A PackBits run turns 2 bytes into at most 128.
MAX_RLE_RATIO = 64
_START_OF_FRAME = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
_END_OF_IMAGE = b"\xff\xd9"


def check_codestream(codestream: bytes, syntax: UID, rows: int, columns: int, samples: int) -> None:
    """Refuse a frame that is cut short, or whose size is not the header's."""
    if syntax in RLETransferSyntaxes:
        if rows * columns * samples > MAX_RLE_RATIO * len(codestream):
            raise Unreadable(f"its pixel data is too short for {rows} x {columns} pixels")
        return
    size = _jpeg_2000_size(codestream) if syntax in JPEG2000TransferSyntaxes else _jpeg_size(codestream)
    if size != (rows, columns, samples):
        raise Unreadable(f"its compressed pixel data is damaged, or not the {rows} x {columns} declared")
    if codestream.rfind(_END_OF_IMAGE) < 0:  # JPEG decoders would invent the missing rows.
        raise Unreadable("its compressed pixel data is truncated")


def _jpeg_2000_size(codestream: bytes) -> tuple[int, int, int] | None:
    start = codestream.find(b"\xff\x4f\xff\x51")  # Not at 0 inside a JP2 wrapper.
    if start < 0:
        return None
    right, bottom, left, top, samples = struct.unpack_from(">4L16xH", codestream, start + 8)
    return bottom - top, right - left, samples


def _jpeg_size(codestream: bytes) -> tuple[int, int, int] | None:
    offset = codestream.find(b"\xff\xd8") + 2
    while offset + 10 <= len(codestream) and codestream[offset] == 0xFF:
        marker, length, _, rows, columns, samples = struct.unpack_from(">xBHBHHB", codestream, offset)
        if marker in _START_OF_FRAME:
            return rows, columns, samples
        offset += 1 if marker == 0xFF else 2 + length  # 0xFF is a fill byte.
    return None
