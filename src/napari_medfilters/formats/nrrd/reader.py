"""From a .nrrd, or a .nhdr and its data file, to a scan."""

import bz2
import io
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np
from numpy.typing import NDArray

from ...scan.model import FileDetails, Scan
from ...scan.record import RECORD_KEY, Record, decode_record
from ..arrays.pixel_loading import AxisOrder, Loader, Pixels, RawValues
from ..file_formats import stem_of
from ..metadata.gradients import from_nrrd
from ..storage.disk import data_file
from ..storage.errors import Unreadable, errors_naming
from ..storage.seekable_gzip import limit_expansion
from ..storage.size_limits import (
    BZIP2_EXPANSION,
    DEFLATE_EXPANSION,
    MAX_HEADER_BYTES,
    MAX_HEADER_SIZE,
    check_expansion,
    check_held,
    check_size,
)
from ..storage.streams import Stream, open_stream
from .axes import measurement_frame, read_axes

RECORD_LINE = f"{RECORD_KEY}:=".encode()
_ENCODINGS = {
    "raw": "raw",
    **dict.fromkeys(["gzip", "gz"], "gzip"),
    **dict.fromkeys(["bzip2", "bz2"], "bzip2"),
    **dict.fromkeys(["ascii", "text", "txt"], "text"),
}
_ANY_CASE = ("type", "endian", "encoding")
_VECTORS = ("spacedirections", "spaceorigin", "measurementframe")
_FIELD = re.compile(rb"([A-Za-z ]+): ")
_VECTOR = re.compile(rb"\([^()]*\)")
_MOST_LINES = 1 << 20


@dataclass(frozen=True)
class NrrdHeader:
    lines: list[bytes]  # As they are, because pynrrd drops comments and all that is not ASCII.
    dtype: np.dtype
    encoding: str
    arrangement: AxisOrder


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        lines = _read_lines(stream.file)
        header_end = stream.file.tell()
        header = _parse_header(lines)
        dtype = _dtype_of(header)
        encoding = _ENCODINGS[header["encoding"]]
        is_weighted = any(line.startswith(b"DWMRI_") for line in lines)
        axes = read_axes(header, has_gradients=is_weighted)
        shape = tuple(axes.shape[axis] for axis in axes.arrangement.order)
        grid = shape[: len(axes.labels)]
        colours = shape[len(axes.labels) :]
        size = check_size(grid[:-2] + colours, grid[-2:], dtype.itemsize)
        data_path = _data_path_of(path, header)
    with errors_naming(data_path, "its data is damaged"), open_stream(data_path) as stream:
        stream.file.seek(header_end if data_path == path else 0)
        start, skip = _find_values(stream, header, size, dtype)
    # Read plane by plane, except in bzip2 and text, which allow no seeking and are read whole.
    plane_start = 0
    if encoding in ("raw", "gzip"):
        plane_start = axes.arrangement.order[axes.labels.index("y")]
    leading = axes.shape[:plane_start]
    plane = axes.shape[plane_start:]
    raw = RawValues(skip, dtype, plane_values=math.prod(plane), planes=math.prod(leading))
    decode = partial(_decode, encoding, start, raw)
    pixels = Pixels(data_path, leading=leading, plane=plane, dtype=dtype.newbyteorder("="), read=decode)

    volumes = math.prod(grid[: -len(axes.spacing)])
    to_patient = None if axes.affine is None else measurement_frame(header)
    bvals, bvecs = from_nrrd(lines, volumes, to_patient)
    caveats = []
    if is_weighted and bvecs is None:
        caveats.append("only a NRRD gets its b-values and diffusion directions")
    has_segments = any(line.startswith(b"Segment0_") for line in lines)
    is_labels = has_segments or path.name.lower().endswith(".seg.nrrd")
    notes = list(axes.notes)
    record = _record_in(lines, notes)
    name = stem_of(path)
    scan = Scan(
        data=axes.arrangement.shown(load(pixels)),
        spacing=axes.spacing,
        name=name,
        rgb=bool(colours),
        units=header.get("sample units", "").strip('"'),
        axis_labels=axes.labels,
        affine=axes.affine,
        files=(path,) if data_path == path else (path, data_path),
        warnings=tuple(f"{name}: {note}" for note in notes),
        bvals=bvals,
        bvecs=bvecs,
    )
    details = FileDetails(
        header=NrrdHeader(lines, dtype, encoding, axes.arrangement),
        spacing_known=axes.spacing_known,
        time_step=axes.time_step,
        is_vector=axes.labels[0] == "component",
        stated_kind="labels" if is_labels else None,
        caveats=tuple(caveats),
        record=record,
    )
    return replace(scan, details=details)


def data_files_of(path: Path) -> list[Path]:
    """The path of the data file of a detached header (.nhdr)."""
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        return [_data_path_of(path, _parse_header(_read_lines(stream.file)))]


def _read_lines(file: BinaryIO) -> list[bytes]:
    magic = file.readline(16)
    if not magic:
        raise Unreadable("it is empty")
    if not re.fullmatch(rb"NRRD000[1-5]\s+", magic):
        raise Unreadable("it is not a NRRD file")
    lines = [magic.strip()]
    while line := file.readline(MAX_HEADER_BYTES).rstrip(b"\r\n"):
        lines.append(_in_usual_spelling(line))
        if file.tell() > MAX_HEADER_BYTES or len(lines) > _MOST_LINES:
            raise Unreadable(f"its header is over the limit of {MAX_HEADER_SIZE} or a million lines")
    return lines


def _in_usual_spelling(line: bytes) -> bytes:
    """A field without the capitals and spaces that Teem and ITK allow, and pynrrd does not."""
    field = field_of(line)
    if not field:
        return line
    name, _, value = line.partition(b": ")
    if field in _ANY_CASE:
        value = value.lower()
    elif field in _VECTORS:
        value = _VECTOR.sub(lambda vector: b"".join(vector[0].split()), value.lower())
    return name.lower() + b": " + value.strip()


def field_of(line: bytes) -> str:
    """A line's field name in lower case without spaces. Empty for a comment or a key/value pair."""
    match = _FIELD.match(line)
    if match is None:
        return ""
    return match[1].decode().lower().replace(" ", "")


def _parse_header(lines: list[bytes]) -> dict[str, Any]:
    fields = [line.decode(errors="surrogateescape") for line in lines[1:] if field_of(line)]
    header = nrrd.read_header(iter([lines[0].decode(), *fields]))
    for name in "type", "dimension", "sizes", "encoding":
        if name not in header:
            raise Unreadable(f"its header has no {name!r}")
    if len(header["sizes"]) != header["dimension"]:
        raise Unreadable("its header is damaged: its sizes do not match its dimension")
    if header["encoding"] not in _ENCODINGS:
        raise Unreadable("its encoding is not raw, gzip, bzip2 or text")
    return header


def _dtype_of(header: dict[str, Any]) -> np.dtype:
    """The data type of the values. pynrrd knows each type's many names, so it is given an empty read."""
    empty = {"type": header["type"], "dimension": 1, "sizes": np.zeros(1, int), "encoding": "raw"}
    if _ENCODINGS[header["encoding"]] == "text":
        empty["endian"] = "little"
    elif header.get("endian"):
        empty["endian"] = header["endian"]
    with suppress(KeyError, ValueError, nrrd.NRRDError):
        dtype = nrrd.read_data(empty, io.BytesIO()).dtype
        if dtype.kind in "iuf":
            return dtype
    raise Unreadable("its type is not a number's, or it does not say its byte order")


def _data_path_of(path: Path, header: dict[str, Any]) -> Path:
    name = header.get("data file", header.get("datafile"))
    if name is None:
        return path
    if name.startswith("LIST") or re.search(r"%\d*d\S* -?\d", name):
        raise Unreadable("its data lies in many files; save it as one .nrrd")
    return data_file(path, name)


def _record_in(lines: list[bytes], notes: list[str]) -> Record:
    for line in lines:
        if line.startswith(RECORD_LINE):
            unescaped = line.removeprefix(RECORD_LINE).replace(b"\\\\", b"\\")
            return decode_record(unescaped, notes)
    return ()


def _find_values(stream: Stream, header: dict[str, Any], size: int, dtype: np.dtype) -> tuple[int, int]:
    """Where the encoded data starts, and how many of its decoded bytes come before the values.

    The stream must be at the end of the header, or at the start of a detached data file.
    """
    skipped_lines = header.get("line skip", header.get("lineskip", 0))
    for _ in range(skipped_lines):
        if not stream.file.readline(MAX_HEADER_BYTES):
            break
    start = stream.file.tell()
    held = stream.size - start

    encoding = _ENCODINGS[header["encoding"]]
    skip = header.get("byte skip", header.get("byteskip", 0))
    if skip == -1 and encoding == "raw":  # In NRRD, -1 means that the values end the file.
        skip = max(0, held - size)
    elif skip == -1 and encoding == "gzip":
        check_expansion(size, held)
        expanded = _gunzipped(stream, start).file
        limit_expansion(expanded, size + MAX_HEADER_BYTES)
        end = expanded.seek(0, os.SEEK_END)
        skip = max(0, end - size)
    if not 0 <= skip <= max(MAX_HEADER_BYTES, stream.size):
        raise Unreadable(f"its byte skip of {skip:,} cannot be used")

    if encoding == "raw":
        stream.require(start + skip + size)
    elif encoding == "text":
        count = size // dtype.itemsize
        check_held(2 * count - 1, held - skip)  # A digit for each value, and a space between them.
    elif encoding == "bzip2":
        check_expansion(skip + size, held, BZIP2_EXPANSION)
    else:
        check_expansion(skip + size, held, DEFLATE_EXPANSION)
    return start, skip


def _gunzipped(stream: Stream, start: int) -> Stream:
    """A detached file that is all gzip has been undone on opening."""
    return stream if stream.is_gzipped else stream.inflating(start)


def _decode(encoding: str, start: int, raw: RawValues, stream: Stream, first: int, stop: int) -> NDArray:
    """Read planes from the encoded data at `start`. `raw.offset` counts decoded bytes from there."""
    if encoding == "gzip":
        return raw.read(_gunzipped(stream, start).file, first, stop)
    if encoding == "bzip2":
        stream.file.seek(start)
        with bz2.BZ2File(stream.file) as file:
            return raw.read(file, first, stop)  # type: ignore[arg-type]
    if encoding == "text":
        stream.file.seek(start + raw.offset)
        text = stream.file.read().replace(b",", b" ")
        values = np.fromstring(text, raw.dtype.newbyteorder("="), sep=" ")
        if len(values) < raw.plane_values:
            raise Unreadable("it is truncated: it holds fewer values than it declares")
        return values[: raw.plane_values]
    return replace(raw, offset=start + raw.offset).read(stream.file, first, stop)
