"""From a scan to a .mha, or a .mhd and its data file, with its source's header if that is a MetaImage too."""

import zlib
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...core.engine.arrays import Image
from ...scan.model import Derivation, Scan, header_of, printable
from ..arrays.lossless_types import exactly, first_exact, storage_types
from ..arrays.slab_writing import slabs
from ..file_formats import DETACHED, suffix_of
from ..metadata.conversion import as_volumes, is_vector_field, with_time_fourth
from .header import BYTE_ORDERS, DATA_FILE, RECORD_PIECE, TIME_UNIT, TYPES, UNITS, Fields, MetaHeader, is_true

_PACKED_SIZE = "CompressedDataSize"
# Fields that give the place, type and range of the old values.
_STALE = (
    *BYTE_ORDERS,
    DATA_FILE,
    _PACKED_SIZE,
    "BinaryData",
    "HeaderSize",
    "ElementType",
    "ElementMin",
    "ElementMax",
)
_PIECE_BYTES = 400
_SIZE_DIGITS = 15  # The packed size is known last, and must then fit the room that was left for it.


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    choices = storage_types(scan.data.dtype)
    if source := header_of(scan, MetaHeader):
        data, fields, choices = source.arrangement.stored(scan.data), source.fields, [source.dtype, *choices]
    else:
        scan = with_time_fourth(as_volumes(scan))
        data, fields = (
            np.moveaxis(scan.data, 0, -1) if is_vector_field(scan) else scan.data,
            _new_fields(scan),
        )
    stale = (*_STALE, UNITS) if derivation.changes_units else _STALE
    fields = {
        name: value
        for name, value in fields.items()
        if name not in stale and not name.startswith(RECORD_PIECE)
    }
    for number, start in enumerate(range(0, len(derivation.record), _PIECE_BYTES)):
        # The bars keep spaces at its ends from being stripped.
        fields[f"{RECORD_PIECE}{number}"] = (
            "|" + derivation.record[start : start + _PIECE_BYTES].decode() + "|"
        )
    is_compressed, data_path = is_true(fields, "CompressedData"), path
    if suffixes := DETACHED.get(suffix_of(path)):
        data_path = path.with_suffix(suffixes[is_compressed])
        if not data_path.name.isprintable() or "%" in path.name or data_path.name != data_path.name.strip():
            raise ValueError(f"a .mhd cannot name the data file {data_path.name!r}; write .mha instead")

    def head(dtype: np.dtype, packed_size: int) -> bytes:
        last = {_PACKED_SIZE: f"{packed_size:0{_SIZE_DIGITS}}"} if is_compressed else {}
        last |= {
            "BinaryData": "True",
            BYTE_ORDERS[0]: str(dtype.str[0] == ">"),
            "ElementType": next(name for name, code in TYPES.items() if code == dtype.str[1:]),
            DATA_FILE: "LOCAL" if data_path == path else data_path.name,
        }
        return "".join(f"{name} = {value}\n" for name, value in (fields | last).items()).encode(
            errors="surrogateescape"
        )

    def write_as(dtype: np.dtype) -> None:
        with (
            path.open("wb") as header,
            nullcontext(header) if data_path == path else data_path.open("wb") as file,
        ):
            header.write(head(dtype, 0))
            size = _write_values(file, data, dtype, is_compressed)
            header.seek(0)
            header.write(head(dtype, size))

    first_exact(write_as, choices)


def _write_values(file: BinaryIO, data: Image, dtype: np.dtype, is_compressed: bool) -> int:
    """Return the bytes that were written."""
    start, packer = file.tell(), zlib.compressobj(level=1)
    for slab in slabs(data):
        values = exactly(slab, dtype).data
        file.write(packer.compress(values) if is_compressed else values)
    file.write(packer.flush() if is_compressed else b"")
    return file.tell() - start


def _new_fields(scan: Scan) -> Fields:
    details, shape = scan.details, list(scan.data.shape)
    channels = shape.pop(-1) if scan.rgb else shape.pop(0) if is_vector_field(scan) else 1
    ndim, steps = len(shape), [*scan.spacing[::-1], details.time_step or 1, *[1] * len(shape)]
    fields = {"ObjectType": "Image", "NDims": str(ndim), "DimSize": _line(shape[::-1])}
    if scan.affine is not None:
        directions, matrix = scan.affine[:3, 2::-1].T, np.eye(ndim)
        steps[:3] = np.linalg.norm(directions, axis=1)
        matrix[:3, :3] = directions / np.c_[steps[:3]]
        fields |= {
            "TransformMatrix": _line(matrix.flat),
            "Offset": _line([*scan.affine[:3, 3], *[0] * (ndim - 3)]),
        }
    fields |= {"ElementSpacing": _line(steps[:ndim]), "ElementNumberOfChannels": str(channels)}
    stated = {UNITS: printable(scan.units), TIME_UNIT: "s" if details.time_step else ""}
    return fields | {name: value for name, value in stated.items() if value}


def _line(values: Iterable[float]) -> str:
    return " ".join(f"{value:.15g}" for value in values)
