"""From a .nrrd, or a .nhdr and its data file, to a scan."""

import bz2
import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...scan.model import FileDetails, Scan
from ...scan.record import decode_record
from ..arrays.pixel_loading import Loader, Pixels, RawValues
from ..file_formats import stem_of
from ..metadata.gradients import from_nrrd
from ..storage.errors import Unreadable, errors_naming
from ..storage.seekable_gzip import limit_expansion
from ..storage.size_limits import (
    BZIP2_EXPANSION,
    DEFLATE_EXPANSION,
    MAX_HEADER_BYTES,
    check_expansion,
    check_held,
    check_size,
)
from ..storage.streams import Stream, open_stream
from .axes import measurement_frame, read_axes
from .header import ENCODINGS, RECORD_LINE, NrrdHeader, data_path_of, dtype_of, parse, read_lines


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        lines, start = read_lines(stream.file), stream.file.tell()
        header, is_weighted = parse(lines), any(line.startswith(b"DWMRI_") for line in lines)
        dtype, encoding, axes = (
            dtype_of(header),
            ENCODINGS[header["encoding"]],
            read_axes(header, is_weighted),
        )
        shape = tuple(axes.shape[axis] for axis in axes.arrangement.order)
        ndim = len(axes.labels)
        size = check_size(shape[: ndim - 2] + shape[ndim:], shape[ndim - 2 : ndim], dtype.itemsize)
        data_path = data_path_of(path, header)
    with errors_naming(data_path, "its data is damaged"), open_stream(data_path) as stream:
        start = start if data_path == path else 0
        # Read plane by plane, except in bzip2 and text, which allow no seeking and are read whole.
        cut = axes.arrangement.order[ndim - 2] if encoding in ("raw", "gzip") else 0
        leading, plane = axes.shape[:cut], axes.shape[cut:]
        start, skip = _find_values(stream, start, header, size, dtype)
        raw = RawValues(skip, dtype, math.prod(plane), math.prod(leading))
    decode = partial(_decode, encoding, start, raw)
    pixels = Pixels(data_path, leading, plane, dtype.newbyteorder("="), decode)
    is_labels = any(line.startswith(b"Segment0_") for line in lines)
    volumes = math.prod(shape[: ndim - len(axes.spacing)])
    bvals, bvecs = from_nrrd(lines, volumes, None if axes.affine is None else measurement_frame(header))
    only_copied = bvecs is None and is_weighted
    notes, recorded = list(axes.notes), next((line for line in lines if line.startswith(RECORD_LINE)), b"")
    record = decode_record(recorded.removeprefix(RECORD_LINE).replace(b"\\\\", b"\\"), notes)
    scan = Scan(
        data=axes.arrangement.shown(load(pixels)),
        spacing=axes.spacing,
        name=stem_of(path),
        rgb=len(shape) > ndim,
        units=header.get("sample units", "").strip('"'),
        axis_labels=axes.labels,
        affine=axes.affine,
        files=tuple(dict.fromkeys([path, data_path])),
        warnings=tuple(f"{stem_of(path)}: {note}" for note in notes),
        bvals=bvals,
        bvecs=bvecs,
    )
    details = FileDetails(
        header=NrrdHeader(lines, dtype, encoding, axes.arrangement),
        spacing_known=axes.spacing_known,
        time_step=axes.time_step,
        is_vector=axes.labels[0] == "component",
        stated_kind="labels" if is_labels or path.name.lower().endswith(".seg.nrrd") else None,
        caveats=("only a NRRD gets its b-values and diffusion directions",) if only_copied else (),
        record=record,
    )
    return replace(scan, details=details)


def _find_values(
    stream: Stream, start: int, header: dict[str, Any], size: int, dtype: np.dtype
) -> tuple[int, int]:
    """Where the encoded data starts, and how many of its decoded bytes come before the values."""
    encoding, skip = ENCODINGS[header["encoding"]], header.get("byte skip", header.get("byteskip", 0))
    stream.file.seek(start)
    for _ in range(header.get("line skip", header.get("lineskip", 0))):
        if not stream.file.readline(MAX_HEADER_BYTES):
            break
    start = stream.file.tell()
    if skip == -1 and encoding == "raw":  # In NRRD, -1 means that the values end the file.
        skip = max(0, stream.size - start - size)
    elif skip == -1 and encoding == "gzip":
        check_expansion(size, stream.size - start)
        limit_expansion(file := _gunzipped(stream, start).file, size + MAX_HEADER_BYTES)
        skip = max(0, file.seek(0, os.SEEK_END) - size)
    if not 0 <= skip <= max(MAX_HEADER_BYTES, stream.size):
        raise Unreadable(f"its byte skip of {skip:,} cannot be used")
    if encoding == "raw":
        stream.require(start + skip + size)
    elif encoding == "text":
        check_held(2 * size // dtype.itemsize - 1, stream.size - start - skip)
    else:
        check_expansion(
            skip + size, stream.size - start, BZIP2_EXPANSION if encoding == "bzip2" else DEFLATE_EXPANSION
        )
    return start, skip


def _gunzipped(stream: Stream, start: int) -> Stream:
    """A detached file that is all gzip has been undone on opening."""
    return stream if stream.is_gzipped else stream.inflating(start)


def _decode(encoding: str, start: int, raw: RawValues, stream: Stream, first: int, stop: int) -> NDArray:
    if encoding == "gzip":
        return raw(_gunzipped(stream, start), first, stop)
    stream.file.seek(start + (raw.offset if encoding == "text" else 0))
    if encoding == "text":
        values = np.fromstring(stream.file.read().replace(b",", b" "), raw.dtype.newbyteorder("="), sep=" ")
        if len(values) < raw.plane_values:
            raise Unreadable("it is truncated: it holds fewer values than it declares")
        return values[: raw.plane_values]
    if encoding == "bzip2":
        with bz2.BZ2File(stream.file) as file:
            return raw.read(file, first, stop)  # type: ignore[arg-type]
    return RawValues(start + raw.offset, raw.dtype, raw.plane_values, raw.planes)(stream, first, stop)
