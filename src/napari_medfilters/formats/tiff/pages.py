"""The pages that make up a TIFF's image: whether we can read them, and which tags a new file gets."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

from tifffile import (
    COMPRESSION,
    PHOTOMETRIC,
    PLANARCONFIG,
    RESUNIT,
    TiffFile,
    TiffPage,
    TiffPageSeries,
    TiffTag,
)

from ...core.engine.monitor import checkpoint
from ...scan.patient_space import length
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
from .descriptions import check_ome

ORIENTATION = 274
_MAX_SAMPLE_VALUE = 281
VALUE_RANGE_TAGS = (280, _MAX_SAMPLE_VALUE, 340, 341)  # The least and most value, unsigned and of any type.
RECORD = 65300  # From the range that anyone may use without registering.
_ON_EVERY_PAGE = (ORIENTATION, *VALUE_RANGE_TAGS)
# Position, grey response, transfer function, white point, primaries and XMP.
_DISPLAY_TAGS = (*_ON_EVERY_PAGE, 286, 287, 290, 291, 301, 318, 319, 342, 700)
_FIRST_PRIVATE_TAG = 32768  # Private in TIFF 6.0: colour profiles, GeoTIFF and vendors' calibrations.
_DEPTH_TAGS = (32997, 32998)
_IMAGEJ_TAGS = (50838, 50839)
_RATIONAL_TYPES = (5, 10)
_OFFSET_TYPES = (4, 13, 16, 18)  # Which may point into the old file.

_UNDESCRIBED = ("uniform", "generic")  # tifffile's kinds of series whose shape no metadata gives.
_KINDS = ("shaped", "ome", "imagej", *_UNDESCRIBED)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_MODELS = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)

_logged_levels: ContextVar[list[int] | None] = ContextVar("levels", default=None)


def _capture_log_record(record: logging.LogRecord) -> bool:
    levels = _logged_levels.get()
    if levels is None:
        return True
    levels.append(record.levelno)
    return False


logging.getLogger("tifffile").addFilter(_capture_log_record)


@contextmanager
def opened(stream: Stream) -> Iterator[TiffFile]:
    """Open a TIFF, and fail if tifffile logs an error: on damage it would go on with fewer pages."""
    if stream.file.read(2) not in (b"II", b"MM"):
        raise Unreadable("it is not a TIFF file")
    stream.file.seek(0)
    levels: list[int] = []
    with setting(_logged_levels, levels):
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
    start: int | None = None  # Of the pixels, if all lie together and uncompressed.
    offsets: tuple[int, ...] = ()  # Else of each page, in the image's order.


class ExtraTag(NamedTuple):
    """A tag to write, as tifffile takes it in `extratags`."""

    code: int
    dtype: int | str
    length: int
    value: Any
    first_page_only: bool


def find_stack(tiff: TiffFile, file_size: int) -> PageStack:
    _check_page(tiff.pages.first, tiff.is_imagej, file_size)
    if tiff.is_ome:
        check_ome(tiff.ome_metadata or "")
    full_size = [series for series in tiff.series if not series.keyframe.is_reduced]
    all_series = full_size or tiff.series
    series = all_series[0]
    page = cast(Any, series.keyframe)
    if series.kind not in _KINDS:
        raise Unreadable(
            f"it is {series.kind.upper()} TIFF, whose calibration we cannot keep; export it as OME-TIFF"
        )
    if (tiff.is_ome or tiff.is_imagej) and series.kind in _UNDESCRIBED:
        raise Unreadable("its OME or ImageJ description does not match its pages; it may be truncated")
    _check_page(page, tiff.is_imagej, file_size)
    if len(all_series) > 1:
        return _appended(all_series, file_size)

    stack = _stack_of(series)
    size = _checked_size(stack.leading, page)
    _check_expansion(size, page, file_size)
    pages = [page] if series.is_truncated else _checked_pages(series, page, file_size)
    if series.dataoffset is not None and page.is_final:
        check_held(series.dataoffset + size, file_size)
        return stack._replace(start=series.dataoffset)
    expected = math.prod(stack.leading)
    if len(pages) != expected:
        raise Unreadable(f"it is truncated: it has {len(pages)} of its {expected} pages")
    return stack._replace(offsets=tuple(each.offset for each in pages))


def _stack_of(series: TiffPageSeries) -> PageStack:
    """The series' shape, without the place of its pixels."""
    page = cast(Any, series.keyframe)
    count = len(series.shape) - len(page.shape)
    if series.shape[count:] == page.shape:
        return PageStack(page, leading=series.shape[:count], letters=series.axes[:count], kind=series.kind)
    # Its shape does not end in a page's, such as with a last axis of length 1.
    planes = series.size // page.size
    if planes > 1:
        return PageStack(page, leading=(planes,), letters="Q", kind="generic")
    return PageStack(page, leading=(), letters="", kind="generic")


def _appended(all_series: list[TiffPageSeries], file_size: int) -> PageStack:
    """One stack from planes that were appended one by one, each of which tifffile takes for a series."""
    page = cast(Any, all_series[0].keyframe)
    if not all(
        series.kind == "shaped" and series.size == page.size and series.keyframe.hash == page.hash
        for series in all_series
    ):
        raise Unreadable(
            f"it holds {len(all_series)} series of different images; save each to a file of its own"
        )
    leading = (len(all_series),)
    _check_expansion(_checked_size(leading, page), page, file_size)
    offsets = tuple(_checked_pages(series, page, file_size)[0].offset for series in all_series)
    return PageStack(page, leading=leading, letters="Q", kind="generic", offsets=offsets)


def _checked_size(leading: tuple[int, ...], page: Any) -> int:
    """The bytes in a stack of such pages."""
    pixel_bytes = page.samplesperpixel * page.dtype.itemsize
    return check_size(leading, (page.imagelength, page.imagewidth), pixel_bytes)


def _check_expansion(size: int, page: TiffPage, file_size: int) -> None:
    factor = DEFLATE_EXPANSION if page.compression == COMPRESSION.NONE else PICTURE_EXPANSION
    check_expansion(size, file_size, factor)


def _check_page(page: TiffPage, is_imagej: bool, file_size: int) -> None:
    if page.dtype is None or page.dtype.kind not in "buif" or page.imagedepth > 1:
        raise Unreadable("its pages are not planes of real numbers")
    page_bytes = _checked_size((), page)
    tile_bytes = page.tilelength * page.tilewidth * page.samplesperpixel * page.dtype.itemsize
    _check_expansion(max(page_bytes, tile_bytes), page, file_size)
    is_decoded_to_rgb = (
        page.photometric == PHOTOMETRIC.YCBCR
        and page.compression in _JPEG
        and page.planarconfig == PLANARCONFIG.CONTIG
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
        segments = zip(page.dataoffsets, page.databytecounts, strict=True)
        end = max(offset + size for offset, size in segments)
        check_held(end, file_size)
        if first.compression == COMPRESSION.NONE and all(page.databytecounts):
            check_held(first.size * first.bitspersample // 8, sum(page.databytecounts))
        may_differ = series.kind in _UNDESCRIBED or len(pages) == 1
        if may_differ and _page_format(page.aspage()) != _page_format(first):
            raise Unreadable("its pages differ in size, type, orientation or resolution; save each apart")
    return pages


def _page_format(page: TiffPage) -> tuple[object, ...]:
    return page.shape, page.dtype, page.photometric, page.resolution, page.tags.valueof(ORIENTATION, 1)


def kept_options(tiff: TiffFile, page: TiffPage) -> dict[str, Any]:
    """The options with which tifffile writes pages like this one."""
    options: dict[str, Any] = {
        "byteorder": tiff.byteorder,  # The tags that are copied are in this order.
        "photometric": PHOTOMETRIC.RGB if page.photometric == PHOTOMETRIC.YCBCR else page.photometric,
        "colormap": page.colormap,
        "bigtiff": tiff.is_bigtiff,
    }
    if page.samplesperpixel > 1:
        options["planarconfig"] = page.planarconfig
    if len(page.extrasamples) > 0:
        options["extrasamples"] = tuple(page.extrasamples)
    if page.compression != COMPRESSION.NONE:
        options["compression"] = "zlib"
    states_resolution = "XResolution" in page.tags and "YResolution" in page.tags
    is_plausible = all(length(dots) is not None for dots in page.resolution)
    if states_resolution and is_plausible:
        options["resolution"] = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        unit = page.resolutionunit
        options["resolutionunit"] = unit if unit in list(RESUNIT) else RESUNIT.NONE
    return options


def kept_tags(page: TiffPage, with_imagej: bool) -> list[ExtraTag]:
    """The tags to copy to a new file."""
    tags = []
    for tag in page.tags:
        if not _is_kept(tag, with_imagej):
            continue
        # Given the bytes of a fraction, tifffile miscounts them.
        value = tag.value if tag.dtype in _RATIONAL_TYPES else stored_value(tag)
        first_page_only = tag.code not in _ON_EVERY_PAGE
        tags.append(ExtraTag(tag.code, tag.dtype, tag.count, value, first_page_only))
    if 8 < page.bitspersample < 16 and _MAX_SAMPLE_VALUE not in page.tags:  # It is written in 16 bits.
        largest = 2**page.bitspersample - 1
        tags.append(ExtraTag(_MAX_SAMPLE_VALUE, dtype="H", length=1, value=largest, first_page_only=False))
    return tags


def _is_kept(tag: TiffTag, with_imagej: bool) -> bool:
    if tag.code in _IMAGEJ_TAGS:
        return with_imagej
    if tag.code in _DISPLAY_TAGS:
        return True
    is_private = tag.code >= _FIRST_PRIVATE_TAG and tag.code not in (*_DEPTH_TAGS, RECORD)
    return is_private and tag.dtype not in _OFFSET_TYPES


def stored_value(tag: TiffTag) -> bytes:
    """A tag's value as the bytes in the file, which tifffile has not decoded."""
    _code, _dtype, _length, value, _first_page_only = tag.astuple()
    return value
