"""Read a TIFF as a scan, applying its Orientation tag as viewers do."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffPage

from ...core.engine.arrays import Image
from ...scan.model import FileDetails, Scan, as_window
from ...scan.patient_space import INCH_MM, dots_as_spacing, length, millimetres, rounded
from ...scan.record import decode_record, is_record
from ..arrays.pixel_loading import AxisOrder, Loader, Pixels, RawValues
from ..arrays.slope_intercept import Scaled, read_real
from ..file_formats import stem_of
from ..metadata.time_steps import time_step_of
from ..storage.errors import Unreadable, errors_naming
from ..storage.streams import Stream, open_stream
from . import ome
from .copied_tags import RECORD, kept_options, kept_tags
from .imagej import display_range, scaling_of, units_of
from .pages import ORIENTATION, PageStack, find_stack, opened

_DESCRIPTION = 270
_LARGEST_SPARE_TILE = 4096**2  # Pixels of a tile that is larger than its page.
_UNIT_MM = {RESUNIT.INCH: INCH_MM, RESUNIT.CENTIMETER: 10, RESUNIT.MILLIMETER: 1, RESUNIT.MICROMETER: 1e-3}
# For each Orientation (TIFF 6.0): whether rows and columns swap, and which are then flipped.
_ORIENTATIONS = {2: "x", 3: "yx", 4: "y", 5: "swap", 6: "swap x", 7: "swap yx", 8: "swap y"}
_LABELS = {"Z": "z", "T": "time", "C": "channel", "S": "channel"}


@dataclass(frozen=True)
class TiffHeader:
    stored: Scaled
    page_axes: int
    kind: str
    description: bytes
    imagej: dict[str, Any]
    axes: str  # For tifffile to write that description again. Empty if it cannot.
    options: dict[str, Any]  # As tifffile takes them.
    tags: list[tuple[Any, ...]]
    arrangement: AxisOrder
    alpha: Image | None  # Of a grey image, whose scan holds the grey alone.


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream, opened(stream) as tiff:
        stack = find_stack(tiff, stream.size)
        page, imagej = stack.page, dict(tiff.imagej_metadata or {}) if stack.kind == "imagej" else {}
        tag = tiff.pages.first.tags.get(_DESCRIPTION)
        description = tag.astuple()[3].rstrip(b"\0") if tag else b""
        if tiff.is_shaped and stack.kind != "shaped":
            description = b""  # It describes only one page.
        has_alpha = tuple(page.extrasamples) in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))
        is_colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
        samples = (3 if is_colour else 1) + (1 if has_alpha else 0)
        is_pixel = page.samplesperpixel == samples  # Else samples are channels.
        arrangement, labels = _arrange(stack, is_pixel)
        spacing, known = _spacing(stack, description, imagej, "z" in labels)
        notes, axes = list[str](), stack.letters + page.axes
        scaling = Scaled(page.dtype) if is_colour else scaling_of(imagej, page.dtype, notes)
        time_step = (
            ome.time_step(description)
            if stack.kind == "ome"
            else time_step_of(imagej.get("finterval"), imagej.get("tunit", "s"))
        )
        # tifffile writes ImageJ's description only in ASCII, and for usual types and orders.
        is_usual = description.isascii() and page.dtype.char in "BHhf" and re.fullmatch("T?Z?C?YXS?", axes)
        axes = axes if imagej and is_usual else ""
        options, tags = kept_options(tiff, page), kept_tags(page, with_imagej=not axes)
        recorded = str(tiff.pages.first.tags.valueof(RECORD, "")).encode()
        record = decode_record(recorded if is_record(recorded) else b"", notes)
    stored, planes = page.dtype.newbyteorder(options["byteorder"]), math.prod(stack.leading)
    reading: Callable[[Stream, int, int], NDArray] = partial(_read_pages, stack.offsets, page.shape)
    if stack.start is not None:
        reading = RawValues(stack.start, stored, page.size, planes)
    pixels = Pixels(path, stack.leading, page.shape, scaling.real_dtype, partial(read_real, reading, scaling))
    data, alpha, ends = arrangement.shown(load(pixels)), None, display_range(imagej, scaling)
    if is_pixel and has_alpha and not is_colour:
        data, alpha = data[..., 0], data[..., 1]
    scan = Scan(
        data=data,
        spacing=spacing,
        name=stem_of(path),
        window=as_window(*ends) if ends and not is_colour else None,
        units=units_of(imagej, scaling),
        inverted=page.photometric == PHOTOMETRIC.MINISWHITE,
        rgb=is_colour and is_pixel,
        axis_labels=labels,
        files=(path,),
        warnings=tuple(f"{stem_of(path)}: {note}" for note in notes),
    )
    header = TiffHeader(
        scaling, len(page.shape), stack.kind, description, imagej, axes, options, tags, arrangement, alpha
    )
    return replace(
        scan,
        details=FileDetails(
            header=header,
            spacing_known=known,
            time_step=time_step if "time" in labels else None,
            record=record,
        ),
    )


def _read_pages(
    offsets: tuple[int, ...], shape: tuple[int, ...], stream: Stream, start: int, stop: int
) -> NDArray:
    """Read pages by their offsets, because to find one by number tifffile parses all before it."""
    planes = []
    with opened(stream) as tiff:
        for offset in offsets[start:stop]:
            tiff.filehandle.seek(offset)
            page = TiffPage(tiff, index=0)
            if page.shape != shape or page.tilelength * page.tilewidth > max(page.size, _LARGEST_SPARE_TILE):
                raise Unreadable("its pages differ in size")
            planes.append(page.asarray(maxworkers=1))
    return np.stack(planes)


def _orientation_steps(page: TiffPage) -> list[str]:
    return _ORIENTATIONS.get(page.tags.valueof(ORIENTATION, 1), "").split()


def _arrange(stack: PageStack, samples_last: bool) -> tuple[AxisOrder, tuple[str, ...]]:
    """The axis order and labels: z next to the rows, where 3-D filters expect it, and channels before z."""
    letters, count = stack.letters + stack.page.axes, len(stack.letters)
    rows, columns, samples = (letters.find(letter, count) for letter in "YXS")
    unnamed = [axis for axis in range(count) if letters[axis] not in _LABELS]
    depth = ([stack.letters.index("Z")] if "Z" in stack.letters else unnamed)[-1:]
    others, last = [axis for axis in range(count) if axis not in depth], list[int]()
    if samples >= 0:
        (last if samples_last else others).append(samples)
    turn = _orientation_steps(stack.page)
    plane = [columns, rows] if "swap" in turn else [rows, columns]
    labels = (*(_LABELS.get(letters[axis], "component") for axis in others), *["z"] * len(depth), "y", "x")
    flipped = tuple(labels.index(letter) for word in turn if word != "swap" for letter in word)
    return AxisOrder((*others, *depth, *plane, *last), flipped), labels


def _spacing(
    stack: PageStack, description: bytes, imagej: dict[str, Any], has_depth: bool
) -> tuple[tuple[float, ...], bool]:
    page, depth = stack.page, None
    unit = millimetres(imagej.get("unit")) or _UNIT_MM.get(page.resolutionunit)
    plane, known = dots_as_spacing(page.resolution, unit)
    if imagej and (across := length(page.resolution[0])) and (down := length(page.resolution[1])):
        # ImageJ's own numbers are meant as they are, and each axis may have its unit.
        names = [imagej.get(key, imagej.get("unit")) for key in ("zunit", "yunit", "unit")]
        units = [millimetres(name) or unit or 1 for name in names]
        plane, known = (units[1] / down, units[2] / across), unit is not None
        depth = units[0] * (length(imagej.get("spacing", 1)) or 0)  # It leaves out a spacing of 1.
    if stack.kind == "ome":
        size_z, size_y, size_x = ome.sizes(description)
        if size_y and size_x:
            depth, plane, known = size_z, (size_y, size_x), True
    plane = plane[::-1] if "swap" in _orientation_steps(page) else plane
    if not has_depth or (known and not depth):
        return rounded(plane), known
    return rounded((depth or min(plane), *plane)), known
