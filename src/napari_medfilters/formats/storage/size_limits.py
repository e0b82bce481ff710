"""Limits on the sizes that a file declares, checked before allocating. docs/files.md lists them."""

import math

from .errors import Unreadable

MAX_PLANE_PIXELS = 16384**2
MAX_PLANES = 1_000_000
MAX_AXES = 8
MAX_BYTES = 256 << 30
MAX_HEADER_BYTES = 64 << 20  # Also for a sidecar, and for a zip's table of contents.
MAX_HEADER_SIZE = f"{MAX_HEADER_BYTES >> 20} MiB"  # For messages.
MAX_ENTRIES = 200_000

MAX_EAGER_BYTES = 1 << 30  # In all the scans of one call.

# Compressed data may always expand to this size. Beyond it, it is refused if its codec cannot do that.
FREE_EXPANSION_BYTES = 64 << 20
DEFLATE_EXPANSION = 1100  # Derived: deflate reaches 1,032 on blank data, such as most of a mask.
# Other codecs know hardly any bound. These factors admit a nearly blank mask, of up to 1 GiB.
PICTURE_EXPANSION = 50_000
BZIP2_EXPANSION = 10_000_000
_MOST_BEYOND_DEFLATE = 1 << 30
# Chosen: what is no pixel, such as a DICOM header, is parsed in memory and does not compress so well.
HEADER_EXPANSION = 250
# Chosen: a PNG or JPEG hardly shrinks in a zip, and Pillow takes a second for 4 MB of junk in one.
FREE_REPACKED_BYTES = 8 << 20
REPACKED_EXPANSION = 4


def check_size(planes: tuple[int, ...], plane: tuple[int, ...], pixel_bytes: int) -> int:
    """Refuse a shape that is empty or absurd, and return its bytes. `plane` is rows and columns."""
    lengths = (*planes, *plane)
    if len(plane) < 2 or len(lengths) > MAX_AXES:
        raise Unreadable(f"an image has 2 to {MAX_AXES} axes, and it has {len(lengths)}")
    shape = " x ".join(f"{length:,}" for length in lengths)
    if min(lengths) < 1:
        raise Unreadable(f"it holds no pixels: its shape is {shape}")
    size = math.prod(lengths) * pixel_bytes
    if math.prod(plane) > MAX_PLANE_PIXELS or math.prod(planes) > MAX_PLANES or size > MAX_BYTES:
        raise Unreadable(
            f"it declares {shape} pixels; the limit is {MAX_PLANES:,} planes of {MAX_PLANE_PIXELS:,} pixels, "
            f"and {MAX_BYTES >> 30} GiB in all"
        )
    return size


def most_expanded(compressed: int, factor: int = DEFLATE_EXPANSION) -> int:
    """The bytes that compressed data may expand to, if its codec can reach this factor."""
    by_deflate = min(factor, DEFLATE_EXPANSION) * compressed
    by_codec = min(factor * compressed, _MOST_BEYOND_DEFLATE)
    allowed = max(FREE_EXPANSION_BYTES, by_deflate, by_codec)
    return min(allowed, MAX_BYTES)


def check_expansion(declared: int, compressed: int, factor: int = DEFLATE_EXPANSION) -> None:
    most = most_expanded(compressed, factor)
    if declared > most:
        raise Unreadable(
            f"its {compressed:,} bytes would expand to {declared:,}; "
            f"the limit is {DEFLATE_EXPANSION:,} times, or here {most >> 20:,} MiB"
        )


def check_held(declared: int, held: int) -> None:
    if held < declared:
        raise Unreadable(f"it is truncated: it holds {max(held, 0):,} bytes of the {declared:,} declared")
