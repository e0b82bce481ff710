"""From an array to a TIFF: like its source if that is one, and else as OME-TIFF with its spacing."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...scan.model import RELEASE, Derivation, Scan, header_of
from ..arrays.lossless_types import first_exact, storage_types
from ..arrays.slab_writing import slabs
from ..arrays.slope_intercept import Scaled
from . import ome
from .copied_tags import RECORD, VALUE_RANGE_TAGS
from .imagej import changes_for
from .reader import TiffHeader

_HISTORY = 37395  # The ImageHistory tag of TIFF/EP.
_LARGEST_CLASSIC = 0.9 * 2**32  # Bytes. Beyond this, offsets need 64 bits.
_IMAGEJ_TYPES = [Scaled(np.dtype(name)) for name in ("uint8", "uint16", "float32")]
_LETTERS = {"z": "Z", "time": "T", "y": "Y", "x": "X"}


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    data, source = scan.data, header_of(scan, TiffHeader)
    choices, page_axes = list(map(Scaled, storage_types(data.dtype))), 3 if scan.rgb else 2
    if source:
        with_alpha = data if source.alpha is None else np.stack([data, source.alpha], axis=-1)
        data, page_axes = source.arrangement.stored(with_alpha), source.page_axes
        as_source = Scaled(source.stored.dtype) if derivation.changes_units else source.stored
        choices = [as_source, *(_IMAGEJ_TYPES if source.axes else choices)]
    page = data.shape[-page_axes:]

    def write_as(scaled: Scaled) -> None:
        dtype = scaled.dtype
        if source:
            options = _like_source(
                source, scaled, math.prod(data.shape[:-page_axes]), not derivation.changes_units
            )
        else:
            options = _for_scan(scan, dtype)
        tags = [tag for tag in options.get("extratags", []) if tag[0] != _HISTORY or not derivation.line]
        if derivation.line:
            tags.append((_HISTORY, "s", 0, derivation.line.encode("ascii", "backslashreplace"), True))
        if derivation.record:
            tags.append((RECORD, "s", 0, derivation.record, True))
        if not options.get("imagej") and data.size * dtype.itemsize > _LARGEST_CLASSIC:
            options["bigtiff"] = True
        stored = (scaled.stored(slab) for slab in slabs(data, page_axes))
        pages = (plane for slab in stored for plane in slab.reshape(-1, *page))
        options["extratags"] = tags
        tifffile.imwrite(path, pages, shape=data.shape, dtype=dtype, software=RELEASE, **options)

    hint = "an ImageJ TIFF holds 8 or 16 bits, or float32; convert data to one of those"
    first_exact(write_as, choices, hint if source and source.axes else "")


def _like_source(source: TiffHeader, scaled: Scaled, planes: int, same_units: bool) -> dict[str, Any]:
    options, same_type = source.options | {"ome": False}, scaled.dtype == source.stored.dtype
    options["extratags"] = [
        tag for tag in source.tags if (same_type and same_units) or tag[0] not in VALUE_RANGE_TAGS
    ]
    # A palette has an entry for each value of the old type.
    if not same_type and options.pop("colormap") is not None:
        options["photometric"] = "minisblack"
    changes = changes_for(source.imagej, source.stored, scaled, same_units) if source.imagej else {}
    if source.axes:
        metadata = {key: value for key, value in (source.imagej | changes).items() if value is not None}
        return options | {"imagej": True, "metadata": metadata | {"axes": source.axes}}
    description = source.description
    if source.kind == "ome":
        description = ome.for_new_file(description, scaled.dtype, planes, same_type)
    for key, value in changes.items():
        description = re.sub(
            f"\n{key}=.*".encode(), b"" if value is None else f"\n{key}={value}".encode(), description
        )
    return options | {"description": description or None, "metadata": None}


def _for_scan(scan: Scan, dtype: np.dtype) -> dict[str, Any]:
    letters = "".join(_LETTERS.get(label, "C") for label in scan.axis_labels)
    photometric = "rgb" if scan.rgb else "miniswhite" if scan.inverted else "minisblack"
    options: dict[str, Any] = {"photometric": photometric, "ome": False}
    metadata: dict[str, object] = {"axes": letters + "S" if scan.rgb else letters}
    # OME has neither two axes of one kind nor 64-bit integers.
    if len(set(letters)) == len(letters) and (dtype.kind == "f" or dtype.itemsize <= 4):
        options |= {"ome": True, "metadata": metadata}
    if time_step := scan.details.time_step:
        metadata |= {"TimeIncrement": time_step, "TimeIncrementUnit": "s"}
    if scan.details.spacing_known:
        options["resolution"] = 10 / scan.spacing[-1], 10 / scan.spacing[-2]
        options["resolutionunit"] = "CENTIMETER"
        for letter, step in zip("XYZ", scan.spacing[::-1], strict=False):
            metadata |= {f"PhysicalSize{letter}": step, f"PhysicalSize{letter}Unit": "mm"}
    return options
