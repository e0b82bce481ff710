"""From an array to a .nrrd, with its source's header if that is a NRRD too."""

import bz2
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np
from numpy.typing import NDArray

from ...scan.model import CONTRASTS, RELEASE, Derivation, Scan, header_of, printable
from ..arrays.lossless_types import exactly, first_exact, storage_types
from ..arrays.slab_writing import slabs
from ..metadata.conversion import as_volumes, is_vector_field, leading_axes, with_components_last
from ..metadata.gradients import as_nrrd
from ..storage.streams import gzipping
from .reader import RECORD_LINE, NrrdHeader, field_of

_STEPS = b"napari-medfilters:="
# Fields, named without spaces, that give the location and range of the old values.
_STALE = {"datafile", "lineskip", "byteskip", "min", "max"}
_IN_OLD_UNITS = {"sampleunits", "oldmin", "oldmax"}
_COLOUR_KINDS = {3: "RGB-color", 4: "RGBA-color"}
_FLOATS = {4: "float", 8: "double"}


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    choices = storage_types(scan.data.dtype)
    source = header_of(scan, NrrdHeader)
    if source:
        data = source.arrangement.stored(scan.data)
        encoding = source.encoding
        lines = _kept_lines(source, derivation)
        choices.insert(0, source.dtype)
    else:
        scan = as_volumes(scan)
        data = with_components_last(scan)
        encoding = "gzip"
        lines = _new_lines(scan, encoding)
    if derivation.line:
        lines = _with_description(lines, derivation.line)
    if derivation.record:
        lines.append(RECORD_LINE + _escaped(derivation.record))
        lines[0] = max(lines[0], b"NRRD0002")  # The first NRRD version with key/value pairs.

    def write_as(dtype: np.dtype) -> None:
        is_as_source = source is not None and dtype == source.dtype
        header = lines if is_as_source else _with_type(lines, dtype)
        with path.open("wb") as plain:
            plain.write(b"\n".join(header) + b"\n\n")
            with _encoder(encoding, plain) as file:
                for slab in slabs(data):
                    _write_values(file, exactly(slab, dtype), encoding)

    first_exact(write_as, choices)


def _kept_lines(source: NrrdHeader, derivation: Derivation) -> list[bytes]:
    stale = set(_STALE)
    if derivation.changes_units:
        stale |= _IN_OLD_UNITS
    return [line for line in source.lines if field_of(line) not in stale and not line.startswith(RECORD_LINE)]


def _new_lines(scan: Scan, encoding: str) -> list[bytes]:
    """The header for a scan of another format, but for its type and byte order."""
    fields = _axis_fields(scan)
    fields["encoding"] = encoding
    if scan.units:
        fields["sample units"] = printable(scan.units)
    lines = [f"{name}: {value}".encode() for name, value in fields.items()]
    return [b"NRRD0005", *lines, *as_nrrd(scan)]


def _axis_fields(scan: Scan) -> dict[str, str]:
    """The fields of the axes, in the order that the NRRD specification requires."""
    shape = list(scan.data.shape)
    leading_labels = scan.axis_labels[: leading_axes(scan)]
    voxel_kinds = []  # Of the axis within a voxel, if there is one.
    if is_vector_field(scan):  # ITK wants the components of a voxel together.
        voxel_kinds = ["vector"]
        shape.append(shape.pop(0))
        leading_labels = ()
    elif scan.rgb:
        voxel_kinds = [_COLOUR_KINDS[shape[-1]]]
    time_step = scan.details.time_step
    repeats = [axis for axis, label in enumerate(leading_labels) if label not in CONTRASTS]

    def each_axis(spatial: list[str], other: str, of_time: str = "") -> str:
        """A field with a word for each axis, fastest first."""
        within_voxel = [other] * len(voxel_kinds)
        leading = [other] * len(leading_labels)
        if of_time and time_step and repeats:
            leading[repeats[0]] = of_time
        return " ".join(within_voxel + spatial + leading[::-1])

    kinds = voxel_kinds + ["domain"] * len(scan.spacing) + ["list"] * len(leading_labels)
    fields = {
        "dimension": str(len(shape)),
        "sizes": nrrd.format_number_list(np.array(shape[::-1])),
        "kinds": " ".join(kinds),
    }
    if scan.affine is None:
        steps = [nrrd.format_number(step) for step in reversed(scan.spacing)]
        unit = '"mm"' if scan.details.spacing_known else '""'
    else:
        directions = [nrrd.format_vector(scan.affine[:3, column]) for column in (2, 1, 0)]
        fields["space"] = "left-posterior-superior"
        fields["space directions"] = each_axis(directions, other="none")
        fields["space units"] = '"mm" "mm" "mm"'
        fields["space origin"] = nrrd.format_vector(scan.affine[:3, 3])
        # An axis with a direction may have neither a spacing nor a unit.
        steps = ["nan"] * 3
        unit = '""'
    if scan.affine is None or time_step:
        fields["spacings"] = each_axis(steps, other="nan", of_time=str(time_step))
        fields["units"] = each_axis([unit] * len(steps), other='""', of_time='"s"')
    return fields


def _with_description(lines: list[bytes], description: str) -> list[bytes]:
    """The lines, ending in one that lists the earlier descriptions and then this one."""
    steps = [line.removeprefix(_STEPS) for line in lines if line.startswith(_STEPS)]
    steps.append(_escaped(f"{description} ({RELEASE})".encode()))
    others = [line for line in lines if not line.startswith(_STEPS)]
    return [*others, _STEPS + b"; ".join(steps)]


def _escaped(value: bytes) -> bytes:
    return value.replace(b"\\", b"\\\\")


def _with_type(lines: list[bytes], dtype: np.dtype) -> list[bytes]:
    name = _FLOATS[dtype.itemsize] if dtype.kind == "f" else dtype.name
    endian = "big" if dtype.str.startswith(">") else "little"
    magic, *rest = lines
    others = [line for line in rest if field_of(line) not in ("type", "endian")]
    return [magic, f"type: {name}".encode(), f"endian: {endian}".encode(), *others]


def _encoder(encoding: str, file: BinaryIO) -> AbstractContextManager[Any]:
    if encoding == "gzip":
        return gzipping(file)
    if encoding == "bzip2":
        return bz2.BZ2File(file, "wb")
    return nullcontext(file)


def _write_values(file: BinaryIO, values: NDArray, encoding: str) -> None:
    if encoding == "text":
        number_format = "%.17g" if values.dtype.kind == "f" else "%d"
        np.savetxt(file, values.reshape(-1, values.shape[-1]), number_format)
    else:
        file.write(values.data)
