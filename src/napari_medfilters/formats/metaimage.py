"""ITK's MetaImage: a .mha, or a .mhd and its data file.

Its header is a few `Key = Value` lines, and the only well-kept library for it is ITK itself.
"""

import math
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..core.engine.arrays import Image
from ..core.engine.layouts import is_colour
from ..scan.model import Derivation, FileDetails, Scan, header_of, plain_labels, printable, vector_label
from ..scan.patient_space import NO_VOXEL_SIZE, affine_from, length, rounded, steps_of, time_step_of
from ..scan.record import Record, decode_record
from .arrays.lossless_types import exactly, first_exact, storage_types
from .arrays.pixel_loading import AxisOrder, Loader, Pixels, RawValues, ReadPlanes
from .arrays.slab_writing import slabs
from .file_formats import DETACHED, stem_of, suffix_of
from .metadata.bids_fields import term
from .metadata.conversion import (
    as_volumes,
    in_three_dimensions,
    is_vector_field,
    with_components_last,
    with_time_fourth,
)
from .storage.disk import data_file
from .storage.errors import Unreadable, errors_naming
from .storage.size_limits import check_expansion, check_size
from .storage.streams import Stream, open_stream

Fields = dict[str, str]

_DATA_FILE = "ElementDataFile"  # The last field.
_PACKED_SIZE = "CompressedDataSize"
_BYTE_ORDERS = ("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
_NO_SCALING = {"ElementToIntensityFunctionSlope": 1, "ElementToIntensityFunctionOffset": 0}
# Fields that give the place, type and range of the old values.
_STALE = (
    *_BYTE_ORDERS,
    _DATA_FILE,
    _PACKED_SIZE,
    "BinaryData",
    "HeaderSize",
    "ElementType",
    "ElementMin",
    "ElementMax",
)
# Our own fields. ITK reads at most 500 bytes of a value, so the record is cut into numbered pieces.
_UNITS = "Units"
_TIME_UNIT = "TimeUnits"
_RECORD_PIECE = "MedfiltersRecord"
_PIECE_BYTES = 400

_TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}
_FIELD = re.compile(r"([^=:]+)[=:](.*)", re.DOTALL)
_FILE_SERIES = re.compile(r"^LIST(\s|$)|%\d*d")
_LONGEST_LINE = 64 << 10
_MOST_LINES = 10_000
_SIZE_DIGITS = 15  # The packed size is known last, and must then fit the room that was left for it.


@dataclass(frozen=True)
class MetaHeader:
    fields: Fields
    dtype: np.dtype
    arrangement: AxisOrder


def read(path: Path, load: Loader) -> Scan:
    notes: list[str] = []
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        fields = _read_fields(stream.file)
        header_end = stream.file.tell()
        dtype = _dtype_of(fields)
        shape, channels = _shape_of(fields)
        size = check_size(shape[:-2] + channels, shape[-2:], dtype.itemsize)
        steps = _numbers(fields, "ElementSpacing", "ElementSize")[: len(shape)]
        affine, spacing = _geometry(fields, steps, len(shape), notes)
        data_path = _data_path_of(path, fields)
        skip = int(sum(_numbers(fields, "HeaderSize")))
        if _has_scaling(fields):
            notes.append("its ElementToIntensityFunction is not applied, as ITK does not apply it")

    is_compressed = _is_true(fields, "CompressedData")
    with errors_naming(data_path, "its data is damaged"), open_stream(data_path) as stream:
        start = header_end if data_path == path else 0
        if skip > 0:
            start = skip
        elif skip < 0 and not is_compressed:  # The values end the file.
            start = max(start, stream.size - size)
        if is_compressed:
            check_expansion(size, stream.size - start)
        else:
            stream.require(start + size)
    leading = shape[:-2]
    plane = shape[-2:] + channels
    raw = RawValues(start, dtype, plane_values=math.prod(plane), planes=math.prod(leading))
    read_planes: ReadPlanes = partial(_read_compressed, raw) if is_compressed else raw
    pixels = Pixels(data_path, leading=leading, plane=plane, dtype=dtype.newbyteorder("="), read=read_planes)

    spacing_known = spacing is not None
    if spacing is None:
        spacing = (1.0,) * min(len(shape), 3)
    labels = plain_labels(len(shape))
    if len(shape) == 3 and _has_frames(fields):
        labels = ("time", "y", "x")
        spacing = spacing[-2:]
    rgb = bool(channels) and is_colour(shape + channels, dtype)
    arrangement = AxisOrder(tuple(range(len(shape + channels))))
    if channels and not rgb:  # Channels that are no colours go first.
        labels = (vector_label(channels[0], has_gradients=False), *labels)
        arrangement = AxisOrder((len(shape), *range(len(shape))))
    record = _record_in(fields, notes)
    name = stem_of(path)
    scan = Scan(
        data=arrangement.shown(load(pixels)),
        spacing=spacing,
        name=name,
        modality="US" if "UltrasoundImageOrientation" in fields else "",
        rgb=rgb,
        units=term(fields.get(_UNITS)),
        axis_labels=labels,
        affine=affine,
        files=(path,) if data_path == path else (path, data_path),
        warnings=tuple(f"{name}: {note}" for note in notes),
    )
    details = FileDetails(
        header=MetaHeader(fields, dtype, arrangement),
        spacing_known=spacing_known,
        time_step=time_step_of(steps[3], fields.get(_TIME_UNIT, "")) if len(steps) > 3 else None,
        is_vector=bool(channels) and labels[0] == "component",
        record=record,
    )
    return replace(scan, details=details)


def data_files_of(path: Path) -> list[Path]:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        return [_data_path_of(path, _read_fields(stream.file))]


def _read_fields(file: BinaryIO) -> Fields:
    """The header's fields. The file is left at its data, if it holds that."""
    fields: Fields = {}
    for _ in range(_MOST_LINES):
        line = file.readline(_LONGEST_LINE).decode(errors="surrogateescape")
        if not line or "\0" in line:
            break
        match = _FIELD.fullmatch(line)
        if match:
            name, value = match.groups()
            fields[name.strip("\ufeff \t")] = value.strip()
        if _DATA_FILE in fields:
            return fields
    raise Unreadable(f"it is not a MetaImage, or is truncated: it has no {_DATA_FILE}")


def _numbers(fields: Fields, *names: str) -> list[float]:
    """The numbers in the first of these synonyms that is there."""
    for name in names:
        if name in fields:
            return [float(word) for word in fields[name].split()]
    return []


def _is_true(fields: Fields, *names: str) -> bool:
    return any(fields.get(name, "").startswith(("T", "t", "1")) for name in names)


def _dtype_of(fields: Fields) -> np.dtype:
    code = _TYPES.get(fields.get("ElementType", "").removesuffix("_ARRAY"))
    if code is None:
        raise Unreadable("its ElementType is missing, or is not a number's")
    if "BinaryData" in fields and not _is_true(fields, "BinaryData"):
        raise Unreadable("its values are text; save it with BinaryData = True")
    byte_order = ">" if _is_true(fields, *_BYTE_ORDERS) else "<"
    return np.dtype(byte_order + code)


def _shape_of(fields: Fields) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape with the fastest axis last, and that of one voxel: empty, or the number of channels."""
    shape = tuple(map(int, _numbers(fields, "DimSize")))[::-1]
    if _numbers(fields, "NDims") != [len(shape)]:
        raise Unreadable("its header is damaged: its DimSize does not match its NDims")
    channels = _numbers(fields, "ElementNumberOfChannels")
    if not channels or channels[0] == 1:
        return shape, ()
    return shape, (int(channels[0]),)


def _geometry(
    fields: Fields, steps: list[float], ndim: int, notes: list[str]
) -> tuple[NDArray | None, tuple[float, ...] | None]:
    """The affine and the spacing. As in ITK, space is LPS, whatever AnatomicalOrientation says."""
    count = min(ndim, 3)
    steps = steps[:count]
    if len(steps) < count or not all(map(length, steps)):
        notes.append(NO_VOXEL_SIZE)
        return None, None
    matrix = _numbers(fields, "TransformMatrix", "Rotation", "Orientation")
    origin = _numbers(fields, "Offset", "Position", "Origin")
    if matrix or origin:
        affine = _affine(matrix, origin, steps, ndim)
        if affine is not None:
            return affine, steps_of(affine)[-count:]
        notes.append("its TransformMatrix or Offset is damaged, and is not used")
    return None, rounded(abs(step) for step in reversed(steps))


def _affine(matrix: list[float], origin: list[float], steps: list[float], ndim: int) -> NDArray | None:
    """The affine for a matrix and an origin, of which one may be empty. None if they are damaged."""
    if len(matrix) not in (0, ndim**2) or len(origin) not in (0, ndim):
        return None
    rows = np.reshape(matrix, (ndim, ndim)) if matrix else np.eye(ndim)
    directions = [in_three_dimensions(row) * step for row, step in zip(rows, steps, strict=False)]
    return affine_from(directions, in_three_dimensions(origin))


def _data_path_of(path: Path, fields: Fields) -> Path:
    name = fields[_DATA_FILE]
    if name.upper() == "LOCAL":
        return path
    if _FILE_SERIES.search(name):
        raise Unreadable("its data lies in many files; save it as one .mha")
    return data_file(path, name)


def _has_scaling(fields: Fields) -> bool:
    for name, neutral in _NO_SCALING.items():
        stated = _numbers(fields, name)
        if stated and stated != [neutral]:
            return True
    return False


def _has_frames(fields: Fields) -> bool:
    """Whether the slowest axis is time, as the PLUS toolkit records ultrasound."""
    kinds = fields.get("Kinds", "").lower().split()
    return bool(kinds) and kinds[-1] in ("list", "time")


def _record_in(fields: Fields, notes: list[str]) -> Record:
    between_bars = [value[1:-1] for name, value in fields.items() if name.startswith(_RECORD_PIECE)]
    return decode_record("".join(between_bars).encode(errors="replace"), notes)


def _read_compressed(raw: RawValues, stream: Stream, start: int, stop: int) -> NDArray:
    """Read planes from the compressed data that starts at `raw.offset`."""
    if not stream.is_gzipped:
        stream = stream.inflating(raw.offset, "zlib")
    return replace(raw, offset=0).read(stream.file, start, stop)


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    choices = storage_types(scan.data.dtype)
    source = header_of(scan, MetaHeader)
    if source:
        data = source.arrangement.stored(scan.data)
        fields = source.fields
        choices.insert(0, source.dtype)
    else:
        scan = with_time_fourth(as_volumes(scan))
        data = with_components_last(scan)
        fields = _new_fields(scan)
    fields = _derived_fields(fields, derivation)
    is_compressed = _is_true(fields, "CompressedData")
    data_path = _new_data_path(path, is_compressed)
    data_name = "LOCAL" if data_path == path else data_path.name

    def write_as(dtype: np.dtype) -> None:
        with path.open("wb") as file:
            file.write(_head(fields, dtype, data_name, packed_size=0))
            if data_path == path:
                size = _write_values(file, data, dtype, is_compressed)
            else:
                with data_path.open("wb") as detached:
                    size = _write_values(detached, data, dtype, is_compressed)
            file.seek(0)
            file.write(_head(fields, dtype, data_name, packed_size=size))

    first_exact(write_as, choices)


def _new_fields(scan: Scan) -> Fields:
    shape = list(scan.data.shape)
    channels = 1
    if scan.rgb:
        channels = shape.pop()
    elif is_vector_field(scan):
        channels = shape.pop(0)
    ndim = len(shape)
    time_step = scan.details.time_step
    steps = [*reversed(scan.spacing), time_step or 1]
    steps += [1] * (ndim - len(steps))
    fields = {"ObjectType": "Image", "NDims": str(ndim), "DimSize": _line(reversed(shape))}
    if scan.affine is not None:
        directions = scan.affine[:3, 2::-1].T  # A row for each of x, y and z.
        lengths = np.linalg.norm(directions, axis=1)
        steps[:3] = lengths
        matrix = np.eye(ndim)
        matrix[:3, :3] = directions / lengths[:, np.newaxis]
        origin = np.zeros(ndim)
        origin[:3] = scan.affine[:3, 3]
        fields["TransformMatrix"] = _line(matrix.flat)
        fields["Offset"] = _line(origin)
    fields["ElementSpacing"] = _line(steps[:ndim])
    fields["ElementNumberOfChannels"] = str(channels)
    units = printable(scan.units)
    if units:
        fields[_UNITS] = units
    if time_step:
        fields[_TIME_UNIT] = "s"
    return fields


def _line(values: Iterable[float]) -> str:
    return " ".join(f"{value:.15g}" for value in values)


def _derived_fields(source: Fields, derivation: Derivation) -> Fields:
    """The fields that still hold for the new values, and their record."""
    fields = {}
    for name, value in source.items():
        if name not in _STALE and not name.startswith(_RECORD_PIECE):
            fields[name] = value
    if derivation.changes_units:
        fields.pop(_UNITS, None)
    for number, start in enumerate(range(0, len(derivation.record), _PIECE_BYTES)):
        piece = derivation.record[start : start + _PIECE_BYTES].decode()
        # The bars keep spaces at its ends from being stripped.
        fields[f"{_RECORD_PIECE}{number}"] = f"|{piece}|"
    return fields


def _new_data_path(path: Path, is_compressed: bool) -> Path:
    if suffix_of(path) not in DETACHED:
        return path
    raw_suffix, compressed_suffix = DETACHED[suffix_of(path)]
    data_path = path.with_suffix(compressed_suffix if is_compressed else raw_suffix)
    name = data_path.name
    if not name.isprintable() or "%" in name or name != name.strip():
        raise ValueError(f"a .mhd cannot name the data file {name!r}; write .mha instead")
    return data_path


def _head(fields: Fields, dtype: np.dtype, data_name: str, packed_size: int) -> bytes:
    """The header's lines: these fields, and then those that say how the values are stored."""
    byte_order = dtype.str[0]
    type_code = dtype.str[1:]
    fields = dict(fields)
    if _is_true(fields, "CompressedData"):
        fields[_PACKED_SIZE] = str(packed_size).zfill(_SIZE_DIGITS)
    fields["BinaryData"] = "True"
    fields["BinaryDataByteOrderMSB"] = str(byte_order == ">")
    fields["ElementType"] = next(name for name, code in _TYPES.items() if code == type_code)
    fields[_DATA_FILE] = data_name
    text = "".join(f"{name} = {value}\n" for name, value in fields.items())
    return text.encode(errors="surrogateescape")


def _write_values(file: BinaryIO, data: Image, dtype: np.dtype, is_compressed: bool) -> int:
    """Return the bytes that were written."""
    start = file.tell()
    packer = zlib.compressobj(level=1)
    for slab in slabs(data):
        values = exactly(slab, dtype).data
        file.write(packer.compress(values) if is_compressed else values)
    if is_compressed:
        file.write(packer.flush())
    return file.tell() - start
