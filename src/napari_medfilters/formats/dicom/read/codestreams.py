"""Decode one compressed frame. Its size is checked first, because decoders allocate what it declares."""

import re
import struct
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import Decoder, DecodeRunner

from ...storage.errors import Unreadable

# A PackBits run turns 2 bytes into at most 128 (PS3.5 Annex G).
MAX_RLE_RATIO = 64
# The markers of JPEG and JPEG-LS that begin a frame header. Three in their range mean other things.
_START_OF_FRAME = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
_FILL_BYTE = 0xFF
_START_OF_IMAGE = b"\xff\xd8"
_JPEG_2000_START = b"\xff\x4f\xff\x51"
_END_OF_IMAGE = b"\xff\xd9"
_ADOBE_YCBCR_MARKER = re.compile(rb"\xff\xee\x00\x0eAdobe.{6}\x01", re.DOTALL)
_JPEG_EXTRA = "install the `jpeg` extra (pylibjpeg-libjpeg): pip install 'napari-medfilters[jpeg]'"


@cache
def _decoder_for(syntax: uid.UID) -> Decoder:
    """pydicom's decoder, or for JPEG-LS one of our own, so that pydicom's stays as other code expects it."""
    if syntax not in uid.JPEGLSTransferSyntaxes:
        return get_decoder(syntax)
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (__name__, _decode_jpeg_ls.__name__))
    return decoder


def is_available(syntax: str) -> bool:
    """Whether `_decode_jpeg_ls` can run. pydicom requires this function in the module of a plugin."""
    return True


def _decode_jpeg_ls(codestream: bytes, runner: DecodeRunner) -> bytearray:
    """A pydicom decoding plugin. pydicom then restores the sign, which JPEG-LS does not record."""
    from imagecodecs import jpegls_decode  # Few scans need it.

    pixels = jpegls_decode(codestream)  # Samples come last, whatever the interleave mode.
    runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * pixels.itemsize)
    return bytearray(pixels.tobytes())


def require_decoder(syntax: uid.UID) -> None:
    """Refuse a transfer syntax of encapsulated pixel data that nothing installed can decode."""
    try:
        decoder = _decoder_for(syntax)
    except NotImplementedError:
        name = syntax.name if syntax.is_transfer_syntax else "unknown"
        raise Unreadable(f"its transfer syntax ({name}) is not supported") from None
    if decoder.is_native:
        raise Unreadable("its pixel data is compressed, but its transfer syntax does not say how")
    if not decoder.is_available:
        remedy = _JPEG_EXTRA if syntax in uid.JPEGTransferSyntaxes else "reinstall napari-medfilters"
        raise Unreadable(f"there is no decoder for {syntax.name}; {remedy}")


def decode_codestream(codestream: bytes, syntax: uid.UID, options: dict[str, Any]) -> np.ndarray:
    """The stored values of one frame. `options` describe it, in pydicom's terms."""
    _check_size(codestream, syntax, options["rows"], options["columns"], options["samples_per_pixel"])
    decoder = _decoder_for(syntax)
    source = encapsulate([codestream])
    if syntax in (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit) and options["bits_stored"] == 8:
        # JPEG decoders round differently. Pillow goes first, so that the extra changes no pixel.
        converts_itself = _ADOBE_YCBCR_MARKER.search(codestream) is not None
        with suppress(RuntimeError):
            pillow: dict[str, Any] = options | {"decoding_plugin": "pillow", "as_rgb": not converts_itself}
            return decoder.as_array(source, index=0, **pillow)[0]
    try:
        return decoder.as_array(source, index=0, **options)[0]
    except RuntimeError:
        # Pillow offers to decode 12-bit JPEG, so the lack of a decoder shows only now.
        if syntax in uid.JPEGTransferSyntaxes and "pylibjpeg" not in decoder.available_plugins:
            bits = options["bits_stored"]
            raise Unreadable(f"its {bits}-bit JPEG cannot be decoded; {_JPEG_EXTRA}") from None
        raise


def _check_size(codestream: bytes, syntax: uid.UID, rows: int, columns: int, samples: int) -> None:
    """Refuse a frame that is cut short, or whose size is not the header's."""
    if syntax in uid.RLETransferSyntaxes:
        if rows * columns * samples > MAX_RLE_RATIO * len(codestream):
            raise Unreadable(f"its pixel data is too short for {rows} x {columns} pixels")
        return
    read_size = _jpeg_2000_size if syntax in uid.JPEG2000TransferSyntaxes else _jpeg_size
    if read_size(codestream) != (rows, columns, samples):
        raise Unreadable(f"its compressed pixel data is damaged, or not the {rows} x {columns} declared")
    if codestream.rfind(_END_OF_IMAGE) < 0:  # JPEG decoders would invent the missing rows.
        raise Unreadable("its compressed pixel data is truncated")


def _jpeg_2000_size(codestream: bytes) -> tuple[int, int, int] | None:
    start = codestream.find(_JPEG_2000_START)  # Not at 0 inside a JP2 wrapper.
    if start < 0:
        return None
    right, bottom, left, top, samples = struct.unpack_from(">4L16xH", codestream, start + 8)
    return bottom - top, right - left, samples


def _jpeg_size(codestream: bytes) -> tuple[int, int, int] | None:
    offset = codestream.find(_START_OF_IMAGE) + len(_START_OF_IMAGE)
    while offset + 10 <= len(codestream) and codestream[offset] == 0xFF:
        marker, length, _, rows, columns, samples = struct.unpack_from(">xBHBHHB", codestream, offset)
        if marker in _START_OF_FRAME:
            return rows, columns, samples
        if marker == _FILL_BYTE:
            offset += 1
        else:
            offset += 2 + length
    return None
