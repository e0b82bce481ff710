"""Read a TIFF as a scan, applying its Orientation tag as viewers do."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from ...core.engine.arrays import Image
from ...scan.model import FileDetails, Scan, as_window
from ...scan.patient_space import INCH_MM, dots_as_spacing, length, millimetres, rounded, time_step_of
from ...scan.record import Record, decode_record, is_record
from ..arrays.lossless_types import Scaled
from ..arrays.pixel_loading import AxisOrder, Loader, Pixels, RawValues, ReadPlanes, RealValues
from ..file_formats import stem_of
from ..storage.errors import Unreadable, errors_naming
from ..storage.streams import Stream, open_stream
from .descriptions import (
    ImageJEntries,
    imagej_display_range,
    imagej_scaling,
    imagej_units,
    ome_sizes,
    ome_time_step,
)
from .pages import (
    ORIENTATION,
    RECORD,
    ExtraTag,
    PageStack,
    find_stack,
    kept_options,
    kept_tags,
    opened,
    stored_value,
)

_DESCRIPTION = 270
_LARGEST_SPARE_TILE = 4096**2  # Pixels of a tile that is larger than its page.
_IMAGEJ_TYPES = np.uint8, np.uint16, np.int16, np.float32
_UNIT_MM = {RESUNIT.INCH: INCH_MM, RESUNIT.CENTIMETER: 10, RESUNIT.MILLIMETER: 1, RESUNIT.MICROMETER: 1e-3}
_LABELS = {"Z": "z", "T": "time", "C": "channel", "S": "channel"}


class _Turn(NamedTuple):
    swaps: bool = False  # Rows and columns.
    flips: str = ""  # The axes that are then reversed.


# For each value of the Orientation tag (TIFF 6.0).
_TURNS = {
    2: _Turn(flips="x"),
    3: _Turn(flips="yx"),
    4: _Turn(flips="y"),
    5: _Turn(swaps=True),
    6: _Turn(swaps=True, flips="x"),
    7: _Turn(swaps=True, flips="yx"),
    8: _Turn(swaps=True, flips="y"),
}


@dataclass(frozen=True)
class TiffHeader:
    stored: Scaled
    page_axes: int
    kind: str
    description: bytes
    imagej: ImageJEntries
    axes: str  # For tifffile to write that description again. Empty if it cannot.
    options: dict[str, Any]  # As tifffile takes them.
    tags: list[ExtraTag]
    arrangement: AxisOrder
    alpha: Image | None  # Of a grey image, whose scan holds the grey alone.


def read(path: Path, load: Loader) -> Scan:
    notes: list[str] = []
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream, opened(stream) as tiff:
        stack = find_stack(tiff, stream.size)
        page = stack.page
        imagej: ImageJEntries = {}
        if stack.kind == "imagej" and tiff.imagej_metadata:
            imagej = dict(tiff.imagej_metadata)
        description = _description(tiff, stack)
        has_alpha = tuple(page.extrasamples) in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))
        is_colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
        pixel_samples = 3 if is_colour else 1
        if has_alpha:
            pixel_samples += 1
        samples_form_one_pixel = page.samplesperpixel == pixel_samples  # Else they are channels.
        arrangement, labels = _arrange(stack, samples_last=samples_form_one_pixel)
        spacing, spacing_known = _spacing(stack, description, imagej, has_depth="z" in labels)
        scaling = Scaled(page.dtype) if is_colour else imagej_scaling(imagej, page.dtype, notes)
        if stack.kind == "ome":
            time_step = ome_time_step(description)
        else:
            time_step = time_step_of(imagej.get("finterval"), imagej.get("tunit", "s"))
        axes = _imagej_axes(stack, description) if imagej else ""
        options = kept_options(tiff, page)
        copies_imagej_tags = not axes  # With axes, tifffile writes them anew.
        tags = kept_tags(page, with_imagej=copies_imagej_tags)
        record = _record_in(tiff, notes)

    pixels = _pixels(path, stack, scaling, options["byteorder"])
    data = arrangement.shown(load(pixels))
    alpha = None
    if samples_form_one_pixel and has_alpha and not is_colour:
        alpha = data[..., 1]
        data = data[..., 0]
    window = None
    display_range = imagej_display_range(imagej, scaling)
    if display_range and not is_colour:
        window = as_window(*display_range)
    name = stem_of(path)
    scan = Scan(
        data=data,
        spacing=spacing,
        name=name,
        window=window,
        units=imagej_units(imagej, scaling),
        inverted=page.photometric == PHOTOMETRIC.MINISWHITE,
        rgb=is_colour and samples_form_one_pixel,
        axis_labels=labels,
        files=(path,),
        warnings=tuple(f"{name}: {note}" for note in notes),
    )
    header = TiffHeader(
        stored=scaling,
        page_axes=len(page.shape),
        kind=stack.kind,
        description=description,
        imagej=imagej,
        axes=axes,
        options=options,
        tags=tags,
        arrangement=arrangement,
        alpha=alpha,
    )
    details = FileDetails(
        header=header,
        spacing_known=spacing_known,
        time_step=time_step if "time" in labels else None,
        record=record,
    )
    return replace(scan, details=details)


def _description(tiff: TiffFile, stack: PageStack) -> bytes:
    tag = tiff.pages.first.tags.get(_DESCRIPTION)
    if tag is None:
        return b""
    if tiff.is_shaped and stack.kind != "shaped":  # It describes only one page.
        return b""
    return stored_value(tag).rstrip(b"\0")


def _imagej_axes(stack: PageStack, description: bytes) -> str:
    """tifffile writes ImageJ's description only in ASCII, and for usual types and orders. Else empty."""
    axes = stack.letters + stack.page.axes
    if description.isascii() and stack.page.dtype in _IMAGEJ_TYPES and re.fullmatch("T?Z?C?YXS?", axes):
        return axes
    return ""


def _record_in(tiff: TiffFile, notes: list[str]) -> Record:
    content = str(tiff.pages.first.tags.valueof(RECORD, "")).encode()
    if not is_record(content):  # Another program may use the same tag.
        return ()
    return decode_record(content, notes)


def _pixels(path: Path, stack: PageStack, scaling: Scaled, byte_order: str) -> Pixels:
    page = stack.page
    read_stored: ReadPlanes
    if stack.start is None:
        read_stored = partial(_read_pages, stack.offsets, page.shape)
    else:
        dtype = page.dtype.newbyteorder(byte_order)
        read_stored = RawValues(stack.start, dtype, plane_values=page.size, planes=math.prod(stack.leading))
    read_real = RealValues(read_stored, scaling)
    return Pixels(path, leading=stack.leading, plane=page.shape, dtype=scaling.real_dtype, read=read_real)


def _read_pages(
    offsets: tuple[int, ...], shape: tuple[int, ...], stream: Stream, start: int, stop: int
) -> NDArray:
    """Read pages by their offsets, because to find one by number tifffile parses all before it."""
    planes = []
    with opened(stream) as tiff:
        for offset in offsets[start:stop]:
            tiff.filehandle.seek(offset)
            page = TiffPage(tiff, index=0)
            if page.shape != shape:
                raise Unreadable("its pages differ in size")
            if page.tilelength * page.tilewidth > max(page.size, _LARGEST_SPARE_TILE):
                raise Unreadable("a page's tiles are far larger than the page")
            planes.append(page.asarray(maxworkers=1))
    return np.stack(planes)


def _turn_of(page: TiffPage) -> _Turn:
    return _TURNS.get(page.tags.valueof(ORIENTATION, 1), _Turn())


def _arrange(stack: PageStack, samples_last: bool) -> tuple[AxisOrder, tuple[str, ...]]:
    """The axis order and labels: z next to the rows, where 3-D filters expect it, and channels before z."""
    letters = stack.letters + stack.page.axes
    count = len(stack.letters)
    depth = _depth_axis(stack.letters)
    order = [axis for axis in range(count) if axis != depth]
    has_samples = "S" in stack.page.axes
    if has_samples and not samples_last:
        order.append(letters.find("S", count))
    labels = [_LABELS.get(letters[axis], "component") for axis in order]
    if depth is not None:
        order.append(depth)
        labels.append("z")
    turn = _turn_of(stack.page)
    plane = "XY" if turn.swaps else "YX"
    order += [letters.find(letter, count) for letter in plane]
    labels += ["y", "x"]
    if has_samples and samples_last:
        order.append(letters.find("S", count))
    flipped = tuple(labels.index(label) for label in turn.flips)
    return AxisOrder(tuple(order), flipped), tuple(labels)


def _depth_axis(letters: str) -> int | None:
    """Which of the leading axes is z: the one that says so, or else the last whose meaning is unknown."""
    if "Z" in letters:
        return letters.index("Z")
    unnamed = [axis for axis, letter in enumerate(letters) if letter not in _LABELS]
    return max(unnamed, default=None)


def _spacing(
    stack: PageStack, description: bytes, imagej: ImageJEntries, has_depth: bool
) -> tuple[tuple[float, ...], bool]:
    """The spacing, and whether it is in millimetres."""
    page = stack.page
    unit = millimetres(imagej.get("unit"))
    if unit is None and "XResolution" in page.tags:  # Without the tag, tifffile gives one dot per inch.
        unit = _UNIT_MM.get(page.resolutionunit)
    plane, known = dots_as_spacing(page.resolution, unit)
    depth = None
    dots_across, dots_down = map(length, page.resolution)
    if imagej and dots_across and dots_down:
        # ImageJ's own numbers are meant as they are, and each axis may have its unit.
        unit_x = unit or 1
        unit_y = millimetres(imagej.get("yunit")) or unit_x
        unit_z = millimetres(imagej.get("zunit")) or unit_x
        plane = (unit_y / dots_down, unit_x / dots_across)
        known = unit is not None
        step = length(imagej.get("spacing", 1))  # It leaves out a spacing of 1.
        if step:
            depth = unit_z * step
    if stack.kind == "ome":
        size_z, size_y, size_x = ome_sizes(description)
        if size_y and size_x:
            depth = size_z
            plane = (size_y, size_x)
            known = True
    if _turn_of(page).swaps:
        plane = plane[::-1]
    if depth is None and not known:  # Mere proportions may be completed, but a measurement may not.
        depth = min(plane)
    if has_depth and depth is not None:
        return rounded((depth, *plane)), known
    return rounded(plane), known
