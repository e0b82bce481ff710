"""Stored values: how a file lays them out, whether it really holds them, and decoding one frame."""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from pydicom import encaps, uid
from pydicom.dataset import FileDataset
from pydicom.pixels import get_decoder

from ...storage.errors import Unreadable
from ...storage.size_limits import MAX_PLANE_PIXELS
from ..errors import dicom_errors_naming
from ..headers import UNDEFINED_LENGTH, Attributes, PixelElement, parse_header
from .codestreams import decode_codestream, require_decoder
from .recognition import HEAD_BYTES, open_dicom

MAX_FRAMES = 100_000
_ITEM_HEADER_BYTES = 8
_FLOAT_BITS = {"FloatPixelData": 32, "DoubleFloatPixelData": 64}


@dataclass(frozen=True, slots=True)
class Layout:
    """The attributes of the Image Pixel module (PS3.3 C.7.6.3)."""

    rows: int
    columns: int
    samples: int
    frames: int
    bits_allocated: int
    bits_stored: int
    high_bit: int
    signed: bool
    planar: bool
    photometric: str
    floating: bool

    @property
    def dtype(self) -> np.dtype:
        itemsize = max(self.bits_allocated // 8, 1)
        if self.floating:
            return np.dtype(f"f{itemsize}")
        if self.signed:
            return np.dtype(f"i{itemsize}")
        return np.dtype(f"u{itemsize}")

    @property
    def size(self) -> int:
        """The bytes of all frames, once decoded."""
        return self.frames * self.rows * self.columns * self.samples * self.dtype.itemsize

    @property
    def stored_range(self) -> tuple[int, int]:
        return integer_range(self.bits_stored, self.signed)


def integer_range(bits: int, signed: bool) -> tuple[int, int]:
    """The least and the greatest value of an integer of this many bits."""
    low = -(2 ** (bits - 1)) if signed else 0
    return low, low + 2**bits - 1


def read_layout(attributes: Attributes, element: PixelElement) -> Layout:
    """Read the layout, refusing an absurd one before anything is allocated."""

    def whole(keyword: str, default: int = 0) -> int:
        return int(attributes.number(keyword) or default)

    rows = whole("Rows")
    columns = whole("Columns")
    frames = whole("NumberOfFrames", default=1)
    samples = whole("SamplesPerPixel", default=1)
    allocated = _FLOAT_BITS.get(element.keyword, whole("BitsAllocated"))
    if min(rows, columns, frames) < 1:
        raise Unreadable("its header gives no valid Rows, Columns or Number of Frames")
    if rows * columns > MAX_PLANE_PIXELS or frames > MAX_FRAMES:
        raise Unreadable(
            f"it declares {frames} frame(s) of {rows} x {columns} pixels; "
            f"the limit is {MAX_FRAMES:,} frames of {MAX_PLANE_PIXELS:,} pixels"
        )
    if samples not in (1, 3) or allocated not in (1, 8, 16, 32, 64):
        raise Unreadable(f"pixels of {samples} sample(s) with {allocated} bits allocated are not supported")
    stored = whole("BitsStored", default=allocated)
    stored = min(max(stored, 1), allocated)
    high_bit = whole("HighBit")
    if not stored <= high_bit < allocated:
        high_bit = stored - 1
    photometric = attributes.text("PhotometricInterpretation").upper()
    if not photometric:
        photometric = "RGB" if samples == 3 else "MONOCHROME2"
    return Layout(
        rows=rows,
        columns=columns,
        samples=samples,
        frames=frames,
        bits_allocated=allocated,
        bits_stored=stored,
        high_bit=high_bit,
        signed=whole("PixelRepresentation") == 1 and allocated > 1,
        planar=whole("PlanarConfiguration") == 1,
        photometric=photometric,
        floating=element.keyword in _FLOAT_BITS,
    )


def transfer_syntax(dataset: FileDataset, element: PixelElement) -> uid.UID:
    """The declared transfer syntax, or the one in which the header was found, if we can decode it."""
    syntax = uid.UID(Attributes(dataset.file_meta).text("TransferSyntaxUID"))
    if element.length == UNDEFINED_LENGTH:
        require_decoder(syntax)
        return syntax
    # The pixels are native, whatever the file claims.
    if syntax == uid.DeflatedExplicitVRLittleEndian:
        return syntax
    _, is_little_endian = dataset.original_encoding
    return uid.ExplicitVRLittleEndian if is_little_endian else uid.ExplicitVRBigEndian


def locate_frames(stream: BinaryIO, element: PixelElement, layout: Layout) -> list[int | None]:
    """Check that the file holds all its frames. Where each is one fragment, return their offsets.

    Without them, finding every frame of a long file would take quadratic time.
    """
    end = stream.seek(0, os.SEEK_END)
    if element.length != UNDEFINED_LENGTH:
        # Two pixels of YBR_FULL_422 share their chroma samples (PS3.3 C.7.6.3.1.2).
        samples = 2 if layout.photometric == "YBR_FULL_422" else layout.samples
        bits = layout.frames * layout.rows * layout.columns * samples * layout.bits_allocated
        needed = (bits + 7) // 8
        held = min(element.length, end - element.offset)
        if held < needed:
            raise Unreadable(f"its pixel data is truncated: {held:,} bytes of the {needed:,} declared")
        return [None] * layout.frames
    stream.seek(element.offset)
    _, items = encaps.parse_fragments(stream)
    fragments = items[1:]  # The first item is the Basic Offset Table (PS3.5 A.4).
    if len(fragments) < layout.frames or _item_length(stream, items[-1]) > end - stream.tell():
        raise Unreadable(
            f"its pixel data is truncated, or holds fewer frames than the {layout.frames} declared"
        )
    if len(fragments) == layout.frames:
        return list(fragments)
    return [None] * layout.frames


def _item_length(stream: BinaryIO, offset: int) -> int:
    """The length of the item at `offset`. The stream is left at the item's value."""
    stream.seek(offset)
    return struct.unpack("<4xL", stream.read(_ITEM_HEADER_BYTES))[0]


@dataclass(frozen=True, slots=True)
class PixelStore:
    """All that decoding a file's frames takes, so that its header is parsed only once."""

    path: Path
    head_checksum: int
    syntax: uid.UID
    element: PixelElement
    layout: Layout

    def require_unchanged(self, file: BinaryIO) -> None:
        """Refuse a newly opened file that is no longer the one that was read."""
        if zlib.crc32(file.read(HEAD_BYTES)) != self.head_checksum:
            raise Unreadable("it has changed since it was opened; open it again")

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """Open the stream that holds the pixels. Failures inside the block are blamed on the file."""
        cause = f"its pixel data cannot be decoded as {self.syntax.name}"
        with dicom_errors_naming(self.path, cause), open_dicom(self.path) as file:
            self.require_unchanged(file)
            if self.syntax == uid.DeflatedExplicitVRLittleEndian:
                _, inflated, _ = parse_header(file)
                yield inflated
            else:
                yield file

    def decode(self, stream: BinaryIO, index: int, fragment: int | None) -> np.ndarray:
        """The stored values of one frame, without unused bits (PS3.5 8.1.1). Colour becomes RGB."""
        layout = self.layout
        decoder = get_decoder(self.syntax)
        options: dict[str, Any] = {
            "rows": layout.rows,
            "columns": layout.columns,
            "samples_per_pixel": layout.samples,
            "number_of_frames": layout.frames,
            "bits_allocated": layout.bits_allocated,
            "bits_stored": layout.bits_stored,
            "pixel_representation": int(layout.signed),
            "planar_configuration": int(layout.planar),
            "photometric_interpretation": layout.photometric,
            "pixel_keyword": self.element.keyword,
            "pixel_vr": self.element.vr or "OW",
        }
        stream.seek(self.element.offset)
        if decoder.is_native:
            # pydicom takes the stored bits to be the lowest ones, but old equipment may put them higher.
            options["bits_stored"] = layout.high_bit + 1
            stored, _ = decoder.as_array(stream, index=index, **options)
            spare_bits = layout.high_bit + 1 - layout.bits_stored
            return stored >> spare_bits if spare_bits else stored

        if fragment is None:
            codestream = encaps.get_frame(stream, index, number_of_frames=layout.frames)
        else:
            codestream = stream.read(_item_length(stream, fragment))
        return decode_codestream(codestream, self.syntax, options | {"number_of_frames": 1})
