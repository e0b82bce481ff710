"""From an array to a .nrrd, with its source's header if that is a NRRD too."""

import bz2
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...scan.model import RELEASE, Derivation, Scan, header_of, printable
from ..arrays.lossless_types import exactly, first_exact, storage_types
from ..arrays.slab_writing import slabs
from ..metadata.conversion import as_volumes, is_vector_field
from ..metadata.gradients import as_nrrd
from ..storage.streams import gzipping
from .axes import describe_axes
from .header import RECORD_LINE, NrrdHeader, field_of

_STEPS = b"napari-medfilters:="
# Fields, named without spaces, that give the location and range of the old values.
_STALE = {"datafile", "lineskip", "byteskip", "min", "max"}
_FLOATS = {4: "float", 8: "double"}


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    data, choices = scan.data, storage_types(scan.data.dtype)
    if source := header_of(scan, NrrdHeader):
        stale = _STALE | {"sampleunits", "oldmin", "oldmax"} if derivation.changes_units else _STALE
        lines = [
            line for line in source.lines if field_of(line) not in stale and not line.startswith(RECORD_LINE)
        ]
        data, encoding, choices = source.arrangement.stored(data), source.encoding, [source.dtype, *choices]
    else:
        scan, encoding = as_volumes(scan), "gzip"
        data = np.moveaxis(scan.data, 0, -1) if is_vector_field(scan) else scan.data
        fields = {"type": "", **describe_axes(scan), "endian": "", "encoding": encoding}
        if scan.units:
            fields["sample units"] = printable(scan.units)
        lines = [b"NRRD0005", *(f"{name}: {value}".encode() for name, value in fields.items())]
        lines += as_nrrd(scan)
    if derivation.line:
        earlier = [line.removeprefix(_STEPS) for line in lines if line.startswith(_STEPS)]
        steps = b"; ".join([*earlier, f"{derivation.line} ({RELEASE})".replace("\\", "\\\\").encode()])
        lines = [line for line in lines if not line.startswith(_STEPS)] + [_STEPS + steps]
    if derivation.record:
        lines.append(RECORD_LINE + derivation.record.replace(b"\\", b"\\\\"))
        lines[0] = max(lines[0], b"NRRD0002")  # The first NRRD version with key/value pairs.

    def write_as(dtype: np.dtype) -> None:
        is_as_source = isinstance(source, NrrdHeader) and dtype == source.dtype
        with path.open("wb") as plain:
            plain.write(b"\n".join([*(lines if is_as_source else _with_type(lines, dtype)), b"", b""]))
            with _encoder(encoding, plain) as file:
                for slab in slabs(data):
                    values = exactly(slab, dtype)
                    if encoding == "text":
                        number_format = "%.17g" if dtype.kind == "f" else "%d"
                        np.savetxt(file, values.reshape(-1, values.shape[-1]), number_format)
                    else:
                        file.write(values.data)

    first_exact(write_as, choices)


def _with_type(lines: list[bytes], dtype: np.dtype) -> list[bytes]:
    name = _FLOATS[dtype.itemsize] if dtype.kind == "f" else dtype.name
    endian = "big" if dtype.str[0] == ">" else "little"
    others = [line for line in lines[1:] if field_of(line) not in ("type", "endian")]
    return [lines[0], f"type: {name}".encode(), f"endian: {endian}".encode(), *others]


def _encoder(encoding: str, file: BinaryIO) -> AbstractContextManager[Any]:
    if encoding == "gzip":
        return gzipping(file)
    return bz2.BZ2File(file, "wb") if encoding == "bzip2" else nullcontext(file)
