"""The lines of a NRRD header, and what they say of where and how the values are stored."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np

from ...scan.record import RECORD_KEY
from ..arrays.pixel_loading import AxisOrder
from ..storage.disk import data_file
from ..storage.errors import Unreadable, errors_naming
from ..storage.size_limits import MAX_HEADER_BYTES, MAX_HEADER_SIZE
from ..storage.streams import open_stream

ENCODINGS = {"raw": "raw", "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
ENCODINGS |= dict.fromkeys(["ascii", "text", "txt"], "text")
RECORD_LINE = f"{RECORD_KEY}:=".encode()
_ANY_CASE = ("type", "endian", "encoding")
_VECTORS = ("spacedirections", "spaceorigin", "measurementframe")
_FIELD = re.compile(rb"([A-Za-z ]+): ")


@dataclass(frozen=True)
class NrrdHeader:
    lines: list[bytes]  # As they are, because pynrrd drops comments and all that is not ASCII.
    dtype: np.dtype
    encoding: str
    arrangement: AxisOrder


def data_files_of(path: Path) -> list[Path]:
    """The path of the data file of a detached header (.nhdr)."""
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        return [data_path_of(path, parse(read_lines(stream.file)))]


def read_lines(file: BinaryIO) -> list[bytes]:
    if not re.fullmatch(rb"NRRD000[1-5]\s+", magic := file.readline(16)):
        raise Unreadable("it is not a NRRD file" if magic else "it is empty")
    lines = [magic.strip()]
    while line := file.readline(MAX_HEADER_BYTES).rstrip(b"\r\n"):
        lines.append(_in_usual_spelling(line))
        if file.tell() > MAX_HEADER_BYTES or len(lines) > MAX_HEADER_BYTES // 64:
            raise Unreadable(f"its header is over the limit of {MAX_HEADER_SIZE} or a million lines")
    return lines


def _in_usual_spelling(line: bytes) -> bytes:
    """A field without the capitals and spaces that Teem and ITK allow, and pynrrd does not."""
    if not (field := field_of(line)):
        return line
    name, _, value = line.partition(b": ")
    if field in _ANY_CASE:
        value = value.lower()
    elif field in _VECTORS:
        value = re.sub(rb"\([^()]*\)", lambda vector: b"".join(vector[0].split()), value.lower())
    return name.lower() + b": " + value.strip()


def field_of(line: bytes) -> str:
    """A line's field name in lower case without spaces. Empty for a comment or a key/value pair."""
    match = _FIELD.match(line)
    return match[1].decode().lower().replace(" ", "") if match else ""


def parse(lines: list[bytes]) -> dict[str, Any]:
    fields = [line.decode(errors="surrogateescape") for line in lines[1:] if field_of(line)]
    header = nrrd.read_header(iter([lines[0].decode(), *fields]))
    for name in "type", "dimension", "sizes", "encoding":
        if name not in header:
            raise Unreadable(f"its header has no {name!r}")
    if len(header["sizes"]) != header["dimension"]:
        raise Unreadable("its header is damaged: its sizes do not match its dimension")
    if header["encoding"] not in ENCODINGS:
        raise Unreadable("its encoding is not raw, gzip, bzip2 or text")
    return header


def dtype_of(header: dict[str, Any]) -> np.dtype:
    """The data type of the values. pynrrd knows each type's many names, so it is given an empty read."""
    endian = "little" if ENCODINGS[header["encoding"]] == "text" else header.get("endian")
    empty = {"type": header["type"], "dimension": 1, "sizes": np.zeros(1, int), "encoding": "raw"}
    try:
        dtype = nrrd.read_data(empty | ({"endian": endian} if endian else {}), io.BytesIO()).dtype
    except (KeyError, ValueError, nrrd.NRRDError):
        dtype = np.dtype("V")
    if dtype.kind not in "iuf":
        raise Unreadable("its type is not a number's, or it does not say its byte order")
    return dtype


def data_path_of(path: Path, header: dict[str, Any]) -> Path:
    name = header.get("data file", header.get("datafile"))
    if name is None:
        return path
    if name.startswith("LIST") or re.search(r"%\d*d\S* -?\d", name):
        raise Unreadable("its data lies in many files; save it as one .nrrd")
    return data_file(path, name)
