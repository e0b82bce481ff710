"""Distribute the planes among files, and write each file: its header, then its planes one at a time."""

import struct
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_dataset

from ....core.engine.monitor import share
from ....scan.model import Scan, header_of
from ...storage.errors import quiet
from ..errors import dicom_errors_naming
from ..grouping import group_by
from ..read.frame_headers import DicomFrame
from ..read.stacking import FrameStack
from .derived_header import derive
from .new_series import NewSeries
from .secondary_capture import DerivedPicture, derived_capture, plain_capture, quantitation
from .source_header import PIXEL_GROUP, read_source
from .spool import Planes
from .value_encoding import Encoding

_UNWRITABLE = "its header cannot be carried over"
_AFTER_PIXELS = slice((PIXEL_GROUP + 1) << 16, None)
# The element and VR of the pixel data, by Bits Allocated.
_FLOAT_PIXELS = {32: (0x0008, b"OF"), 64: (0x0009, b"OD")}


class NewInstance(NamedTuple):
    """One file to write."""

    number: int  # For its name.
    planes: list[int]
    header: bytes
    trailer: bytes
    is_implicit: bool


def _encoded(number: int, planes: list[int], dataset: Dataset, is_implicit: bool = False) -> NewInstance:
    """The header's bytes, split where the pixels go."""
    trailer = DicomBytesIO()
    trailer.is_implicit_VR = is_implicit
    trailer.is_little_endian = True
    write_dataset(trailer, dataset[_AFTER_PIXELS], dataset.get("SpecificCharacterSet", "iso8859"))
    del dataset[_AFTER_PIXELS]

    dataset.file_meta = FileMetaDataset()
    syntax = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
    dataset.file_meta.TransferSyntaxUID = syntax
    header = BytesIO()
    dataset.save_as(header, enforce_file_format=True)
    return NewInstance(
        number=number,
        planes=planes,
        header=header.getvalue(),
        trailer=trailer.getvalue(),
        is_implicit=is_implicit,
    )


def _planes_by_file(stack: FrameStack) -> dict[Path, list[int]]:
    return group_by(range(len(stack.frames)), lambda number: stack.frames[number].instance.pixels.path)


def plain_instances(
    series: NewSeries, planes: Planes, spacing: tuple[float, ...], like: Scan | None
) -> Iterator[NewInstance]:
    """A Secondary Capture for each plane. With only two spacings, no leading axis is depth.

    `like` is a scan of another format, or a picture made from a scan.
    """
    spatial_axes = len(like.spacing) if like else len(spacing)
    slices = 1
    if planes.leading_shape and spatial_axes != 2:
        slices = planes.leading_shape[-1]
    study = Dataset()
    meaning = Dataset()
    if picture := header_of(like, DerivedPicture):
        study = picture.header()
        if series.same_units and not series.rgb:
            meaning = quantitation(series, picture.frame)
    for number in range(len(planes)):
        dataset = plain_capture(
            series, number=number, count=len(planes), slices=slices, spacing=spacing, like=like, study=study
        )
        dataset.update(meaning)
        yield _encoded(number + 1, [number], dataset)


def captured_instances(series: NewSeries, stack: FrameStack) -> Iterator[NewInstance]:
    """A Secondary Capture for each frame of the source."""
    for path, numbers in _planes_by_file(stack).items():
        source = read_source(stack.frames[numbers[0]], series.keep_private)
        for number in numbers:
            with dicom_errors_naming(path, _UNWRITABLE):
                dataset = derived_capture(series, number, stack, source.dataset)
                instance = _encoded(number + 1, [number], dataset, source.is_implicit)
            yield instance


def derived_instances(series: NewSeries, stack: FrameStack) -> Iterator[NewInstance]:
    """A file of the same kind for each file of the source, with its frames in the same order."""
    for count, (path, numbers) in enumerate(_planes_by_file(stack).items(), 1):
        numbers.sort(key=lambda number: stack.frames[number].index)
        frames = [stack.frames[number] for number in numbers]
        with dicom_errors_naming(path, _UNWRITABLE):
            source = read_source(frames[0], series.keep_private)
            derive(series, count, source.dataset, frames)
            instance = _encoded(count, numbers, source.dataset, source.is_implicit)
        yield instance


def write_files(
    folder: Path,
    instances: Iterator[NewInstance],
    *,
    series: NewSeries,
    planes: Planes,
    stack: FrameStack | None,
) -> list[str]:
    """Write the files, and return their names. pydicom would want all of a file's pixels at once."""
    names = []
    digits = max(5, len(str(len(planes))))
    planes_left = len(planes)
    with quiet():
        for instance in instances:
            name = f"IM{instance.number:0{digits}d}.dcm"
            names.append(name)
            with (folder / name).open("xb") as file:
                file.write(instance.header)
                for number in instance.planes:
                    frame = stack.frames[number] if stack else None
                    with share(1 / planes_left):
                        content = _stored_bytes(series, planes[number], frame)
                    if number == instance.planes[0]:
                        length = len(content) * len(instance.planes)
                        file.write(_pixel_element(series.encoding_of(frame), length, instance.is_implicit))
                    file.write(content)
                    planes_left -= 1
                if length % 2:  # Every value has an even length.
                    file.write(b"\0")
                file.write(instance.trailer)
    return sorted(names)


def _stored_bytes(series: NewSeries, plane: np.ndarray, frame: DicomFrame | None) -> bytes:
    if frame is not None and series.is_as_source and frame.values.table is not None:
        # A table cannot be undone, but the plane is known to equal the source's.
        little_endian = frame.values.layout.dtype.newbyteorder("<")
        return frame.stored_values().astype(little_endian).tobytes()
    return series.encoding_of(frame).encode(plane, series.part(frame).extent)


def _pixel_element(encoding: Encoding, length: int, is_implicit: bool) -> bytes:
    """The tag, VR and length that precede the pixel data."""
    if encoding.floating:
        element, vr = _FLOAT_PIXELS[encoding.bits_allocated]
    else:
        element = 0x0010
        vr = b"OB" if encoding.bits_allocated == 8 else b"OW"
    even_length = length + length % 2
    if is_implicit:
        return struct.pack("<HHL", PIXEL_GROUP, element, even_length)
    return struct.pack("<HH2s2xL", PIXEL_GROUP, element, vr, even_length)
