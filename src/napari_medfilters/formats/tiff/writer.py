"""From an array to a TIFF: like its source if that is one, and else as OME-TIFF with its spacing."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from ...core.engine.arrays import Image
from ...scan.model import RELEASE, Derivation, Scan, header_of
from ..arrays.lossless_types import Scaled, first_exact, storage_types
from ..arrays.slab_writing import slabs
from .descriptions import ImageJEntries, imagej_changes, ome_for_new_file
from .pages import RECORD, VALUE_RANGE_TAGS, ExtraTag
from .reader import TiffHeader

_HISTORY = 37395  # The ImageHistory tag of TIFF/EP.
_LARGEST_CLASSIC = 0.9 * 2**32  # Bytes. Beyond this, offsets need 64 bits.
_IMAGEJ_TYPES = [Scaled(np.dtype(name)) for name in ("uint8", "uint16", "float32")]
_LETTERS = {"z": "Z", "time": "T", "y": "Y", "x": "X"}


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    data = scan.data
    page_axes = 3 if scan.rgb else 2
    choices = [Scaled(dtype) for dtype in storage_types(data.dtype)]
    source = header_of(scan, TiffHeader)
    if source:
        if source.alpha is not None:
            data = np.stack([data, source.alpha], axis=-1)
        data = source.arrangement.stored(data)
        page_axes = source.page_axes
        if source.axes:
            choices = _IMAGEJ_TYPES
        as_source = Scaled(source.stored.dtype) if derivation.changes_units else source.stored
        choices = [as_source, *choices]
    planes = math.prod(data.shape[:-page_axes])

    def write_as(scaled: Scaled) -> None:
        if source:
            options = _like_source(source, scaled, planes, same_units=not derivation.changes_units)
        else:
            options = _for_scan(scan, scaled.dtype)
        options["extratags"] = _with_history(options.get("extratags", []), derivation)
        if not options.get("imagej") and data.size * scaled.dtype.itemsize > _LARGEST_CLASSIC:
            options["bigtiff"] = True
        pages = _stored_pages(data, page_axes, scaled)
        tifffile.imwrite(path, pages, shape=data.shape, dtype=scaled.dtype, software=RELEASE, **options)

    if source and source.axes:
        hint = "an ImageJ TIFF holds 8 or 16 bits, or float32; convert data to one of those"
        first_exact(write_as, choices, hint)
    else:
        first_exact(write_as, choices)


def _stored_pages(data: Image, page_axes: int, scaled: Scaled) -> Iterator[NDArray]:
    page_shape = data.shape[-page_axes:]
    for slab in slabs(data, whole_axes=page_axes):
        yield from scaled.stored(slab).reshape(-1, *page_shape)


def _with_history(tags: list[ExtraTag], derivation: Derivation) -> list[ExtraTag]:
    if derivation.line:
        others = [tag for tag in tags if tag.code != _HISTORY]
        tags = [*others, _text_tag(_HISTORY, derivation.line.encode("ascii", "backslashreplace"))]
    if derivation.record:
        tags = [*tags, _text_tag(RECORD, derivation.record)]
    return tags


def _text_tag(code: int, text: bytes) -> ExtraTag:
    return ExtraTag(code, dtype="s", length=0, value=text, first_page_only=True)


def _like_source(source: TiffHeader, scaled: Scaled, planes: int, same_units: bool) -> dict[str, Any]:
    """tifffile's options for a file like its source."""
    options = source.options | {"ome": False, "extratags": source.tags}
    same_type = scaled.dtype == source.stored.dtype
    if not (same_type and same_units):
        options["extratags"] = [tag for tag in source.tags if tag.code not in VALUE_RANGE_TAGS]
    # A palette has an entry for each value of the old type.
    if not same_type and options["colormap"] is not None:
        options["colormap"] = None
        options["photometric"] = "minisblack"
    changes = {}
    if source.imagej:
        changes = imagej_changes(source.imagej, old=source.stored, new=scaled, same_units=same_units)
    if source.axes:
        entries = source.imagej | changes
        metadata = {key: value for key, value in entries.items() if value is not None}
        metadata["axes"] = source.axes
        return options | {"imagej": True, "metadata": metadata}
    description = source.description
    if source.kind == "ome":
        description = ome_for_new_file(description, scaled.dtype, planes=planes, same_type=same_type)
    description = _with_changed_lines(description, changes)
    return options | {"description": description or None, "metadata": None}


def _with_changed_lines(description: bytes, changes: ImageJEntries) -> bytes:
    """Make the changes in the text of an ImageJ description that tifffile cannot write."""
    for key, value in changes.items():
        old_line = f"\n{key}=.*"
        new_line = "" if value is None else f"\n{key}={value}"
        description = re.sub(old_line.encode(), new_line.encode(), description)
    return description


def _for_scan(scan: Scan, dtype: np.dtype) -> dict[str, Any]:
    """tifffile's options for a scan of another format."""
    letters = "".join(_LETTERS.get(label, "C") for label in scan.axis_labels)
    options: dict[str, Any] = {"photometric": "minisblack", "ome": False}
    metadata: dict[str, object] = {"axes": letters}
    if scan.rgb:
        options["photometric"] = "rgb"
        metadata["axes"] = letters + "S"
    elif scan.inverted:
        options["photometric"] = "miniswhite"
    if scan.details.time_step:
        metadata["TimeIncrement"] = scan.details.time_step
        metadata["TimeIncrementUnit"] = "s"
    if scan.details.spacing_known:
        options["resolution"] = 10 / scan.spacing[-1], 10 / scan.spacing[-2]
        options["resolutionunit"] = "CENTIMETER"
        for letter, step in zip("XYZ", reversed(scan.spacing), strict=False):
            metadata[f"PhysicalSize{letter}"] = step
            metadata[f"PhysicalSize{letter}Unit"] = "mm"
    # OME has neither two axes of one kind nor 64-bit integers.
    has_distinct_axes = len(set(letters)) == len(letters)
    if has_distinct_axes and (dtype.kind == "f" or dtype.itemsize <= 4):
        options["ome"] = True
        options["metadata"] = metadata
    return options
