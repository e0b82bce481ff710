"""From a .mha, or a .mhd and its data file, to a scan."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...core.engine.layouts import is_colour
from ...scan.model import FileDetails, Scan, plain_labels, vector_label
from ...scan.patient_space import NO_VOXEL_SIZE, affine_from, length, rounded, steps_of
from ...scan.record import decode_record
from ..arrays.pixel_loading import AxisOrder, Loader, Pixels, RawValues
from ..file_formats import stem_of
from ..metadata.bids_fields import term
from ..metadata.time_steps import time_step_of
from ..storage.errors import Unreadable, errors_naming
from ..storage.size_limits import check_expansion, check_size
from ..storage.streams import Stream, open_stream
from .header import (
    RECORD_PIECE,
    TIME_UNIT,
    UNITS,
    Fields,
    MetaHeader,
    data_path_of,
    dtype_of,
    is_true,
    numbers,
    read_fields,
)

_NO_SCALING = {"ElementToIntensityFunctionSlope": 1, "ElementToIntensityFunctionOffset": 0}


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        fields, start, notes = read_fields(stream.file), stream.file.tell(), list[str]()
        dtype, shape = dtype_of(fields), tuple(map(int, numbers(fields, "DimSize")))[::-1]
        if numbers(fields, "NDims") != [len(shape)]:
            raise Unreadable("its header is damaged: its DimSize does not match its NDims")
        channels = tuple(int(count) for count in numbers(fields, "ElementNumberOfChannels")[:1] if count != 1)
        size = check_size(shape[:-2] + channels, shape[-2:], dtype.itemsize)
        steps = numbers(fields, "ElementSpacing", "ElementSize")[: len(shape)]
        affine, spacing = _geometry(fields, steps, len(shape), notes)
        is_frames = len(shape) == 3 and fields.get("Kinds", "").lower().split()[-1:] in (["list"], ["time"])
        data_path, skip = data_path_of(path, fields), int(sum(numbers(fields, "HeaderSize")))
        if any(numbers(fields, name) not in ([], [value]) for name, value in _NO_SCALING.items()):
            notes.append("its ElementToIntensityFunction is not applied, as ITK does not apply it")
    is_compressed = is_true(fields, "CompressedData")
    with errors_naming(data_path, "its data is damaged"), open_stream(data_path) as stream:
        start = skip if skip > 0 else start if data_path == path else 0
        if skip < 0 and not is_compressed:  # The values end the file.
            start = max(start, stream.size - size)
        if is_compressed:
            check_expansion(size, stream.size - start)
        else:
            stream.require(start + size)
    plane, rgb = shape[-2:] + channels, bool(channels) and is_colour(shape + channels, dtype)
    raw = RawValues(0 if is_compressed else start, dtype, math.prod(plane), math.prod(shape[:-2]))
    pixels = Pixels(
        data_path,
        shape[:-2],
        plane,
        dtype.newbyteorder("="),
        partial(_inflate, start, raw) if is_compressed else raw,
    )
    labels, order = plain_labels(len(shape)), tuple(range(len(shape + channels)))
    spacing_known = spacing is not None
    spacing = spacing or (1.0,) * min(len(shape), 3)
    if is_frames:  # As the PLUS toolkit records ultrasound.
        labels, spacing = ("time", "y", "x"), spacing[-2:]
    if channels and not rgb:
        labels, order = (vector_label(channels[0], has_gradients=False), *labels), (order[-1], *order[:-1])
    pieces = (value[1:-1] for name, value in fields.items() if name.startswith(RECORD_PIECE))
    record = decode_record("".join(pieces).encode(errors="replace"), notes)
    scan = Scan(
        data=AxisOrder(order).shown(load(pixels)),
        spacing=spacing,
        name=stem_of(path),
        modality="US" if "UltrasoundImageOrientation" in fields else "",
        rgb=rgb,
        units=term(fields.get(UNITS)),
        axis_labels=labels,
        affine=affine,
        files=tuple(dict.fromkeys([path, data_path])),
        warnings=tuple(f"{stem_of(path)}: {note}" for note in notes),
    )
    details = FileDetails(
        header=MetaHeader(fields, dtype, AxisOrder(order)),
        spacing_known=spacing_known,
        time_step=time_step_of(steps[3], fields.get(TIME_UNIT, "")) if len(steps) > 3 else None,
        is_vector=bool(channels) and labels[0] == "component",
        record=record,
    )
    return replace(scan, details=details)


def _geometry(
    fields: Fields, steps: list[float], ndim: int, notes: list[str]
) -> tuple[NDArray | None, tuple[float, ...] | None]:
    """The affine and the spacing. As in ITK, space is LPS, whatever AnatomicalOrientation says."""
    count = min(ndim, 3)
    if len(steps) < count or not all(map(length, steps[:count])):
        notes.append(NO_VOXEL_SIZE)
        return None, None
    matrix = numbers(fields, "TransformMatrix", "Rotation", "Orientation")
    origin = numbers(fields, "Offset", "Position", "Origin")
    affine = None
    if matrix or origin:
        if len(matrix) in (0, ndim**2) and len(origin) in (0, ndim):
            rows = np.pad(np.reshape(matrix, (ndim, ndim)) if matrix else np.eye(ndim), (0, 1))[:count, :3]
            affine = affine_from(list(rows * np.c_[steps[:count]]), np.r_[origin, 0, 0, 0][:3])
        if affine is None:
            notes.append("its TransformMatrix or Offset is damaged, and is not used")
    return affine, rounded(map(abs, steps[:count]))[::-1] if affine is None else steps_of(affine)[-count:]


def _inflate(start: int, raw: RawValues, stream: Stream, first: int, stop: int) -> NDArray:
    return raw(stream if stream.is_gzipped else stream.inflating(start, "zlib"), first, stop)
