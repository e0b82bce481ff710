"""PNG, through Pillow."""

import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from PIL.PngImagePlugin import PngImageFile, PngInfo

from ..scan.model import Derivation, FileDetails, Scan, header_of
from ..scan.patient_space import INCH_MM, dots_as_spacing
from ..scan.record import RECORD_KEY, decode_record
from .arrays.lossless_types import exactly, first_exact
from .arrays.pixel_loading import Loader, Pixels
from .arrays.slab_writing import slabs
from .file_formats import PNG
from .storage.errors import Unreadable, errors_naming
from .storage.size_limits import PICTURE_EXPANSION, check_expansion, check_size
from .storage.streams import Stream, open_stream

_DEPTH_AND_COLOUR = slice(24, 26)
_CHUNK_START = struct.Struct(">L4s")  # The length of its content, and its kind.
_CHECKSUM_BYTES = 4
_COLOUR_SPACE_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")  # Pillow keeps these only if it is handed them.
_DISPLAY_OPTIONS = ("dpi", "icc_profile", "exif", "transparency")
_MODES = {"1": bool, "I;16": np.uint16}


@dataclass(frozen=True)
class _PngHeader:
    dtype: np.dtype | None
    options: dict[str, Any]
    chunks: list[tuple[bytes, bytes]]
    alpha: NDArray | None  # Of a grey image, whose scan holds the grey alone.


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        stream.expect_compressed()
        head = stream.file.read(_DEPTH_AND_COLOUR.stop)
        if not head.startswith(PNG.signature):
            raise Unreadable("it is not a PNG file")
        depth, colour = head[_DEPTH_AND_COLOUR]
        if depth == 16 and colour:
            raise Unreadable("16-bit PNG is supported only in grey; save it as TIFF")
        chunks = _colour_space_chunks(stream)
        image = _open(stream.file)
        if image.is_animated:
            raise Unreadable("animated PNG is not supported; save it as TIFF")
        mode = _mode_of(image)
        dtype = np.dtype(_MODES.get(mode, np.uint8))
        samples = Image.getmodebands(mode)
        plane: tuple[int, ...] = (image.height, image.width)
        size = check_size((), plane, samples * dtype.itemsize)
        check_expansion(size, stream.size, PICTURE_EXPANSION)
        options = {key: image.info[key] for key in _DISPLAY_OPTIONS if key in image.info}
        if image.mode == "P" or depth < 8:  # Conversion changes the values, so this one would be wrong.
            options.pop("transparency", None)
        notes: list[str] = []
        record = decode_record(image.info.get(RECORD_KEY, "").encode(), notes)
    if samples > 1:
        plane += (samples,)
    data = load(Pixels(path, leading=(), plane=plane, dtype=dtype, read=_decode))
    alpha = None
    if mode == "LA":
        alpha = data[..., 1]
        data = data[..., 0]
    if "dpi" in options:
        spacing, known = dots_as_spacing(options["dpi"], INCH_MM)
    else:
        spacing = (1.0, 1.0)
        known = False
    scan = Scan(
        data=data,
        spacing=spacing,
        name=path.stem,
        rgb=samples > 2,
        axis_labels=("y", "x"),
        files=(path,),
        warnings=tuple(f"{path.stem}: {note}" for note in notes),
    )
    header = _PngHeader(dtype=dtype, options=options, chunks=chunks, alpha=alpha)
    return replace(scan, details=FileDetails(header=header, spacing_known=known, record=record))


def _colour_space_chunks(stream: Stream) -> list[tuple[bytes, bytes]]:
    """The colour space chunks. Also checks each chunk's length before the pixels, which Pillow does not."""
    chunks: list[tuple[bytes, bytes]] = []
    position = len(PNG.signature)
    while True:
        stream.file.seek(position)
        size, kind = _CHUNK_START.unpack(stream.file.read(_CHUNK_START.size))
        stream.require(position + size)
        if kind == b"IDAT":
            return chunks
        if kind in _COLOUR_SPACE_CHUNKS:
            chunks.append((kind, stream.file.read(size)))
        position += _CHUNK_START.size + size + _CHECKSUM_BYTES


def _open(file: BinaryIO) -> PngImageFile:
    """Open a PNG without `Image.open`, whose limit on pixels differs from ours."""
    file.seek(0)
    return PngImageFile(file)


def _mode_of(image: PngImageFile) -> str:
    if image.mode != "P":
        return image.mode
    return "RGBA" if image.has_transparency_data else "RGB"


def _decode(stream: Stream, start: int, stop: int) -> NDArray:
    stream.expect_compressed()
    _open(stream.file).verify()  # Decoding alone ignores the checksums of the pixels.
    image = _open(stream.file)
    if image.mode == "P":
        return np.array(image.convert(_mode_of(image)))
    return np.array(image)


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    if len(scan.axis_labels) > 2 or scan.inverted:
        raise ValueError("a PNG holds one plane, with low values black; write TIFF instead")
    source = header_of(scan, _PngHeader)
    if source is None:
        source = _PngHeader(dtype=None, options={}, chunks=[], alpha=None)
    options = dict(source.options)
    if scan.details.spacing_known:
        options.setdefault("dpi", tuple(INCH_MM / step for step in scan.spacing[::-1]))
    chunks = PngInfo()
    for kind, content in source.chunks:
        chunks.add(kind, content)
    if derivation.line:
        chunks.add_text("Comment", derivation.line)
    if derivation.record:
        chunks.add_text(RECORD_KEY, derivation.record.decode())
    data = scan.data
    if source.alpha is not None:
        data = np.stack([data, source.alpha], axis=-1)
    (plane,) = slabs(data, whole_axes=data.ndim)
    is_eight_bit = plane.ndim == 3 or plane.itemsize == 1
    choices = [np.dtype("u1" if is_eight_bit else "u2")]
    if source.dtype is not None:
        choices.insert(0, source.dtype)

    def write_as(dtype: np.dtype) -> None:
        Image.fromarray(exactly(plane, dtype)).save(path, "PNG", pnginfo=chunks, **options)

    hint = "a PNG holds whole numbers from 0 to 65535, or 255 in colour; write TIFF instead"
    first_exact(write_as, choices, hint)
