"""From an array to a TIFF: like its source if that is one, and else as OME-TIFF with its spacing."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...core.engine.arrays import Image
from ..arrays.lossless_types import exactly, first_exact, storage_types
from ..arrays.slab_writing import slabs
from ..scan.model import RELEASE, Derivation, Scan, details_of, header_of
from . import ome
from .copied_tags import RECORD, VALUE_RANGE_TAGS
from .tiff_reader import TiffHeader

_HISTORY = 37395  # The ImageHistory tag of TIFF/EP.
_LARGEST_CLASSIC = 0.9 * 2**32  # Bytes. Beyond this, offsets need 64 bits.
_IMAGEJ_TYPES = [np.dtype(name) for name in ("uint8", "uint16", "float32")]
_IMAGEJ_UNITS = ("min", "max", "Ranges", "cf", "c0", "c1", "c2", "c3", "c4", "vunit")
_LETTERS = {"z": "Z", "time": "T", "y": "Y", "x": "X"}


def write(path: Path, data: Image, like: Scan, derivation: Derivation) -> None:
    source = header_of(like, TiffHeader)
    choices, page_axes = storage_types(data.dtype), 3 if like.rgb else 2
    if source:
        with_alpha = data if source.alpha is None else np.stack([data, source.alpha], axis=-1)
        data = source.arrangement.stored(with_alpha)
        choices, page_axes = [source.dtype, *(_IMAGEJ_TYPES if source.imagej else choices)], source.page_axes
    page = data.shape[-page_axes:]

    def write_as(dtype: np.dtype) -> None:
        if source:
            options = _like_source(
                source, dtype, math.prod(data.shape[:-page_axes]), not derivation.changes_units
            )
        else:
            options = _for_scan(like, dtype)
        tags = [tag for tag in options.get("extratags", []) if tag[0] != _HISTORY or not derivation.line]
        if derivation.line:
            tags.append((_HISTORY, "s", 0, derivation.line.encode("ascii", "backslashreplace"), True))
        if derivation.record:
            tags.append((RECORD, "s", 0, derivation.record, True))
        if not options.get("imagej") and data.size * dtype.itemsize > _LARGEST_CLASSIC:
            options["bigtiff"] = True
        stored = (exactly(slab, dtype) for slab in slabs(data, page_axes))
        pages = (plane for slab in stored for plane in slab.reshape(-1, *page))
        options["extratags"] = tags
        tifffile.imwrite(path, pages, shape=data.shape, dtype=dtype, software=RELEASE, **options)

    hint = "an ImageJ TIFF holds 8 or 16 bits, or float32; convert data to one of those"
    first_exact(write_as, choices, hint if source and source.imagej else "")


def _like_source(source: TiffHeader, dtype: np.dtype, planes: int, same_units: bool) -> dict[str, Any]:
    options, same_type = source.options | {"ome": False}, dtype == source.dtype
    options["extratags"] = [
        tag for tag in source.tags if (same_type and same_units) or tag[0] not in VALUE_RANGE_TAGS
    ]
    # A palette has an entry for each value of the old type.
    if not same_type and options.pop("colormap") is not None:
        options["photometric"] = "minisblack"
    if source.imagej:
        stale = () if same_units else _IMAGEJ_UNITS
        metadata = {key: value for key, value in source.imagej.items() if key not in stale}
        return options | {"imagej": True, "metadata": metadata}
    description = source.description
    if source.kind == "ome":
        description = ome.for_new_file(description, dtype, planes, same_type)
    elif source.kind == "imagej" and not same_units:
        description = re.sub(f"\n({'|'.join(_IMAGEJ_UNITS)})=.*".encode(), b"", description)
    return options | {"description": description or None, "metadata": None}


def _for_scan(like: Scan, dtype: np.dtype) -> dict[str, Any]:
    letters = "".join(_LETTERS.get(label, "C") for label in like.axis_labels)
    photometric = "rgb" if like.rgb else "miniswhite" if like.inverted else "minisblack"
    options: dict[str, Any] = {"photometric": photometric, "ome": False}
    metadata: dict[str, object] = {"axes": letters + "S" if like.rgb else letters}
    # OME has neither two axes of one kind nor 64-bit integers.
    if len(set(letters)) == len(letters) and (dtype.kind == "f" or dtype.itemsize <= 4):
        options |= {"ome": True, "metadata": metadata}
    if details_of(like).spacing_known:
        options["resolution"] = 10 / like.spacing[-1], 10 / like.spacing[-2]
        options["resolutionunit"] = "CENTIMETER"
        for letter, step in zip("XYZ", like.spacing[::-1], strict=False):
            metadata |= {f"PhysicalSize{letter}": step, f"PhysicalSize{letter}Unit": "mm"}
    return options
