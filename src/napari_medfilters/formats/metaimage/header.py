"""The `Key = Value` lines of a MetaImage header."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arrays.pixel_loading import AxisOrder
from ..storage.disk import data_file
from ..storage.errors import Unreadable, errors_naming
from ..storage.streams import open_stream

Fields = dict[str, str]

DATA_FILE = "ElementDataFile"  # The last field.
# Our own fields. ITK reads at most 500 bytes of a value, so the record is cut into numbered pieces.
RECORD_PIECE, UNITS, TIME_UNIT = "MedfiltersRecord", "Units", "TimeUnits"
BYTE_ORDERS = "BinaryDataByteOrderMSB", "ElementByteOrderMSB"
TYPES = {
    **{"MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2"},
    **{"MET_INT": "i4", "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4"},
    **{"MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8"},
}
_FIELD = re.compile(r"([^=:]+)[=:](.*)", re.DOTALL)
_LONGEST_LINE = 64 << 10
_MOST_LINES = 10_000


@dataclass(frozen=True)
class MetaHeader:
    fields: Fields
    dtype: np.dtype
    arrangement: AxisOrder


def read_fields(file: BinaryIO) -> Fields:
    """The header's fields. The file is left at its data, if it holds that."""
    fields = Fields()
    for _ in range(_MOST_LINES):
        line = file.readline(_LONGEST_LINE).decode(errors="surrogateescape")
        if not line or "\0" in line:
            break
        if match := _FIELD.fullmatch(line):
            fields[match[1].strip("\ufeff \t")] = match[2].strip()
            if DATA_FILE in fields:
                return fields
    raise Unreadable(f"it is not a MetaImage, or is truncated: it has no {DATA_FILE}")


def numbers(fields: Fields, *names: str) -> list[float]:
    """The numbers in the first of these synonyms that is there."""
    return [float(word) for word in next((fields[name] for name in names if name in fields), "").split()]


def is_true(fields: Fields, *names: str) -> bool:
    return any(fields.get(name, "").startswith(("T", "t", "1")) for name in names)


def dtype_of(fields: Fields) -> np.dtype:
    code = TYPES.get(fields.get("ElementType", "").removesuffix("_ARRAY"))
    if code is None:
        raise Unreadable("its ElementType is missing, or is not a number's")
    if "BinaryData" in fields and not is_true(fields, "BinaryData"):
        raise Unreadable("its values are text; save it with BinaryData = True")
    return np.dtype((">" if is_true(fields, *BYTE_ORDERS) else "<") + code)


def data_path_of(path: Path, fields: Fields) -> Path:
    name = fields[DATA_FILE]
    if name.upper() == "LOCAL":
        return path
    if name.split()[:1] == ["LIST"] or re.search(r"%\d*d", name):
        raise Unreadable("its data lies in many files; save it as one .mha")
    return data_file(path, name)


def data_files_of(path: Path) -> list[Path]:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        return [data_path_of(path, read_fields(stream.file))]
