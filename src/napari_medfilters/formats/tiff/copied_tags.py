"""The tags that are copied from a source TIFF to a new one, in the form that tifffile takes."""

from typing import Any

from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from ...scan.patient_space import length
from .pages import ORIENTATION

_MAX_SAMPLE_VALUE = 281
VALUE_RANGE_TAGS = (280, _MAX_SAMPLE_VALUE, 340, 341)

RECORD = 65300  # From the range that anyone may use without registering.

_ON_EVERY_PAGE = (ORIENTATION, *VALUE_RANGE_TAGS)
# Position, grey response, transfer function, white point, primaries and XMP.
_DISPLAY_TAGS = (*_ON_EVERY_PAGE, 286, 287, 290, 291, 301, 318, 319, 342, 700)
_FIRST_PRIVATE_TAG = 32768  # Private in TIFF 6.0: colour profiles, GeoTIFF and vendors' calibrations.
_DEPTH_TAGS, _IMAGEJ_TAGS = (32997, 32998), (50838, 50839)
_RATIONAL_TYPES = (5, 10)
_OFFSET_TYPES = (4, 13, 16, 18)  # Which may point into the old file.


def kept_options(tiff: TiffFile, page: TiffPage) -> dict[str, Any]:
    options = {
        "byteorder": tiff.byteorder,  # The tags that are copied are in this order.
        "photometric": PHOTOMETRIC.RGB if page.photometric == PHOTOMETRIC.YCBCR else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": tuple(page.extrasamples) or None,
        "colormap": page.colormap,
        "compression": None if page.compression == COMPRESSION.NONE else "zlib",
        "bigtiff": tiff.is_bigtiff,
    }
    if "XResolution" in page.tags and "YResolution" in page.tags and all(map(length, page.resolution)):
        options["resolution"] = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        unit = page.resolutionunit
        options["resolutionunit"] = unit if unit in list(RESUNIT) else RESUNIT.NONE
    return options


def kept_tags(page: TiffPage, with_imagej: bool) -> list[tuple[Any, ...]]:
    """The tags to copy, as tifffile's `extratags`. Each one's last item means: on the first page only."""
    tags: list[tuple[Any, ...]] = []
    for tag in page.tags:
        is_private = tag.code >= _FIRST_PRIVATE_TAG and tag.code not in (*_DEPTH_TAGS, RECORD)
        is_kept = tag.code in _DISPLAY_TAGS or (is_private and tag.dtype not in _OFFSET_TYPES)
        if tag.code in _IMAGEJ_TAGS:
            is_kept = with_imagej
        if is_kept:
            # Given the bytes of a fraction, tifffile miscounts them.
            value = tag.value if tag.dtype in _RATIONAL_TYPES else tag.astuple()[3]
            tags.append((tag.code, tag.dtype, tag.count, value, tag.code not in _ON_EVERY_PAGE))
    if 8 < page.bitspersample < 16 and _MAX_SAMPLE_VALUE not in page.tags:  # It is written in 16 bits.
        tags.append((_MAX_SAMPLE_VALUE, "H", 1, 2**page.bitspersample - 1, False))
    return tags
