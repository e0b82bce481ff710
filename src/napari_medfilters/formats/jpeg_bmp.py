"""JPEG and BMP, through Pillow. They are only read: JPEG would round a result, so results are PNG."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps
from PIL.BmpImagePlugin import BmpImageFile
from PIL.JpegImagePlugin import JpegImageFile

from ..scan.model import FileDetails, Scan
from ..scan.patient_space import INCH_MM, dots_as_spacing
from .arrays.pixel_loading import Loader, Pixels
from .file_formats import BMP, JPEG
from .storage.errors import Unreadable, errors_naming
from .storage.size_limits import PICTURE_EXPANSION, check_expansion, check_size
from .storage.streams import Stream, open_stream

_TRANSPOSED = range(5, 9)  # The EXIF orientations that swap rows and columns.


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        image = _open(stream)
        mode = _mode_of(image)
        samples = Image.getmodebands(mode)
        plane: tuple[int, ...] = (image.height, image.width)
        size = check_size((), plane, samples)
        check_expansion(size, stream.size, PICTURE_EXPANSION)
        spacing, known = _spacing(image)
        if image.getexif().get(ExifTags.Base.Orientation) in _TRANSPOSED:
            plane = plane[::-1]
            spacing = spacing[::-1]
    if samples > 1:
        plane += (samples,)
    data = load(Pixels(path, leading=(), plane=plane, dtype=np.dtype(np.uint8), read=partial(_decode, mode)))
    scan = Scan(
        data=data, spacing=spacing, name=path.stem, rgb=samples > 1, axis_labels=("y", "x"), files=(path,)
    )
    caveats = ("its colour profile is lost",) if image.info.get("icc_profile") else ()
    return replace(scan, details=FileDetails(spacing_known=known, caveats=caveats))


def _open(stream: Stream) -> Image.Image:
    """Open a picture without `Image.open`, whose limit on pixels differs from ours."""
    file = stream.file
    file.seek(0)
    head = file.read(len(JPEG.signature))
    file.seek(0)
    if not head:
        raise Unreadable("it is empty")
    if head.startswith(BMP.signature):
        return BmpImageFile(file)
    if head != JPEG.signature:
        raise Unreadable("it is not a JPEG or BMP file")
    stream.expect_compressed()
    try:
        return JpegImageFile(file)
    except SyntaxError:
        raise Unreadable(
            "its header is damaged, or it has more than 8 bits; save it as PNG or TIFF"
        ) from None


def _mode_of(image: Image.Image) -> str:
    """The mode to read a picture in: grey, RGB or RGBA."""
    if image.mode == "CMYK":
        raise Unreadable("its colours are CMYK; convert it to grey or RGB")
    if image.mode == "P" and image.palette is not None:
        # The palette is still the file's: three colours and maybe a spare byte for each entry.
        entry_bytes = len(image.palette.rawmode or "RGB")
        entries = np.frombuffer(bytes(image.palette.palette), np.uint8).reshape(-1, entry_bytes)
        has_colour = np.ptp(entries[:, :3], axis=1).any()
        return "RGB" if has_colour else "L"
    if image.mode in ("RGB", "RGBA"):
        return image.mode
    return "L"


def _spacing(image: Image.Image) -> tuple[tuple[float, ...], bool]:
    """The spacing, and whether it is in millimetres. A JPEG may give only its pixels' proportions."""
    if image.info.get("dpi"):
        return dots_as_spacing(image.info["dpi"], INCH_MM)
    return dots_as_spacing(image.info.get("jfif_density", (1, 1)), unit=None)


def _decode(mode: str, stream: Stream, start: int, stop: int) -> NDArray:
    upright = ImageOps.exif_transpose(_open(stream))
    return np.array(upright.convert(mode))
