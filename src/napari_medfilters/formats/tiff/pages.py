"""Find the pages that make up a TIFF's image, and check that we can read them and write them again."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from ...core.engine.monitor import checkpoint
from ...scan.problems import setting
from ..storage.errors import Unreadable
from ..storage.size_limits import (
    DEFLATE_EXPANSION,
    PICTURE_EXPANSION,
    check_expansion,
    check_held,
    check_size,
)
from ..storage.streams import Stream
from . import ome

ORIENTATION = 274

_KINDS = ("shaped", "ome", "imagej", "uniform", "generic")
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_MODELS = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)

_logged_levels: ContextVar[list[int] | None] = ContextVar("levels", default=None)


def _capture_log_record(record: logging.LogRecord) -> bool:
    levels = _logged_levels.get()
    if levels is not None:
        levels.append(record.levelno)
    return levels is None


logging.getLogger("tifffile").addFilter(_capture_log_record)


@contextmanager
def opened(stream: Stream) -> Iterator[TiffFile]:
    """Open a TIFF, and fail if tifffile logs an error: on damage it would go on with fewer pages."""
    if stream.file.read(2) not in (b"II", b"MM"):
        raise Unreadable("it is not a TIFF file")
    stream.file.seek(0)
    with setting(_logged_levels, list[int]()) as levels:
        try:
            with TiffFile(stream.file, name=stream.path.name, size=stream.size, _multifile=False) as tiff:
                yield tiff
        finally:
            stream.file.seek(0)
    if max(levels, default=0) >= logging.ERROR:
        raise Unreadable("it is damaged or truncated: some of its pages or tags cannot be found")


class PageStack(NamedTuple):
    page: Any  # The first, which the others are like.
    leading: tuple[int, ...]
    letters: str  # tifffile's for the leading axes, such as "TZC".
    kind: str  # Of the metadata that gave this shape.
    start: int | None  # Of the pixels, if all lie together and uncompressed.
    offsets: tuple[int, ...]  # Else of each page, in the image's order.


def find_stack(tiff: TiffFile, file_size: int) -> PageStack:
    _check_page(tiff.pages.first, tiff.is_imagej, file_size)
    if tiff.is_ome:
        ome.check(tiff.ome_metadata or "")
    every = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    series, page = every[0], cast(Any, every[0].keyframe)
    if series.kind not in _KINDS:
        raise Unreadable(
            f"it is {series.kind.upper()} TIFF, whose calibration we cannot keep; export it as OME-TIFF"
        )
    if (tiff.is_ome or tiff.is_imagej) and series.kind in ("uniform", "generic"):
        raise Unreadable("its OME or ImageJ description does not match its pages; it may be truncated")
    _check_page(page, tiff.is_imagej, file_size)
    if len(every) > 1:
        return _appended(every, file_size)
    count = len(series.shape) - len(page.shape)
    leading, letters, kind = series.shape[:count], series.axes[:count], series.kind
    if series.shape[count:] != page.shape:  # Such as with a last axis of length 1.
        leading, letters, kind = (series.size // page.size,), "Q", "generic"
        leading, letters = (leading, letters) if leading[0] > 1 else ((), "")
    size = check_size(
        leading, (page.imagelength, page.imagewidth), page.samplesperpixel * page.dtype.itemsize
    )
    _check_expansion(size, page, file_size)
    pages = [page] if series.is_truncated else _checked_pages(series, page, file_size)
    if series.dataoffset is not None and page.is_final:
        check_held(series.dataoffset + size, file_size)
        return PageStack(page, leading, letters, kind, series.dataoffset, ())
    if len(pages) != math.prod(leading):
        raise Unreadable(f"it is truncated: it has {len(pages)} of its {math.prod(leading)} pages")
    return PageStack(page, leading, letters, kind, None, tuple(each.offset for each in pages))


def _appended(every: list[TiffPageSeries], file_size: int) -> PageStack:
    """One stack from planes that were appended one by one, each of which tifffile takes for a series."""
    page = cast(Any, every[0].keyframe)
    if not all(
        series.kind == "shaped" and series.size == page.size and series.keyframe.hash == page.hash
        for series in every
    ):
        raise Unreadable(f"it holds {len(every)} series of different images; save each to a file of its own")
    shape = page.imagelength, page.imagewidth
    _check_expansion(
        check_size((len(every),), shape, page.samplesperpixel * page.dtype.itemsize), page, file_size
    )
    offsets = tuple(_checked_pages(series, page, file_size)[0].offset for series in every)
    return PageStack(page, (len(every),), "Q", "generic", None, offsets)


def _check_expansion(size: int, page: TiffPage, file_size: int) -> None:
    is_packed = page.compression != COMPRESSION.NONE
    check_expansion(size, file_size, PICTURE_EXPANSION if is_packed else DEFLATE_EXPANSION)


def _check_page(page: TiffPage, is_imagej: bool, file_size: int) -> None:
    if page.dtype is None or page.dtype.kind not in "buif" or page.imagedepth > 1:
        raise Unreadable("its pages are not planes of real numbers")
    pixel_bytes = page.samplesperpixel * page.dtype.itemsize
    size = check_size((), (page.imagelength, page.imagewidth), pixel_bytes)
    _check_expansion(max(size, page.tilelength * page.tilewidth * pixel_bytes), page, file_size)
    is_decoded_to_rgb = (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG and page.planarconfig == 1
    )
    if page.photometric == PHOTOMETRIC.PALETTE:
        if not is_imagej:  # ImageJ's palette is only a colormap for grey values.
            raise Unreadable("its values are indices into a palette; convert it to grey or RGB")
    elif page.photometric not in _MODELS and not is_decoded_to_rgb:
        model = getattr(page.photometric, "name", "unknown")
        model = model.replace("SEPARATED", "CMYK").replace("YCBCR", "YCbCr")
        raise Unreadable(f"its colours are {model}; convert it to grey or RGB")
    if not isinstance(page.bitspersample, int) or 1 < page.bitspersample < 8:
        raise Unreadable(f"its samples have {page.bitspersample} bits; convert it to 8 bits")


def _checked_pages(series: Any, first: Any, file_size: int) -> list[Any]:
    """The pages, if complete and alike. tifffile would fill gaps with zeros, and read all as the first."""
    pages = list(series.pages)
    for page in pages:
        checkpoint()
        if page is None:
            raise Unreadable("some of its planes are missing, or lie in other files")
        check_held(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))), file_size)
        if first.compression == COMPRESSION.NONE and all(page.databytecounts):
            check_held(first.size * first.bitspersample // 8, sum(page.databytecounts))
        is_plain = series.kind in ("uniform", "generic") or len(pages) == 1
        if is_plain and _page_format(page.aspage()) != _page_format(first):
            raise Unreadable("its pages differ in size, type, orientation or resolution; save each apart")
    return pages


def _page_format(page: TiffPage) -> tuple[object, ...]:
    return page.shape, page.dtype, page.photometric, page.resolution, page.tags.valueof(ORIENTATION, 1)
