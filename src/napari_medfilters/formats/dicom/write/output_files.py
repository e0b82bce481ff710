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
from .derived_header import derive, has_functional_groups
from .derived_pictures import DerivedPicture
from .functional_groups import derive_functional_groups
from .new_series import NewSeries
from .secondary_capture import derived_capture, plain_capture, quantitation
from .source_header import PIXEL_GROUP, read_source
from .spool import Planes
from .value_encoding import Encoding

_UNWRITABLE = "its header cannot be carried over"
_FLOAT_PIXELS = {32: (0x0008, b"OF"), 64: (0x0009, b"OD")}


class NewInstance(NamedTuple):
    """One file to write."""

    number: int  # For its name.
    planes: list[int]
    header: bytes
    trailer: bytes
    is_implicit: bool


def _encoded(number: int, planes: list[int], dataset: Dataset, is_implicit: bool = False) -> NewInstance:
    header, trailer, after_pixels = BytesIO(), DicomBytesIO(), slice((PIXEL_GROUP + 1) << 16, None)
    trailer.is_implicit_VR, trailer.is_little_endian = is_implicit, True
    write_dataset(trailer, dataset[after_pixels], dataset.get("SpecificCharacterSet", "iso8859"))
    del dataset[after_pixels]
    dataset.file_meta = FileMetaDataset()
    syntax = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(header, enforce_file_format=True)
    return NewInstance(number, planes, header.getvalue(), trailer.getvalue(), is_implicit)


def _planes_by_file(stack: FrameStack) -> dict[Path, list[int]]:
    return group_by(range(len(stack.frames)), lambda number: stack.frames[number].instance.pixels.path)


def plain_instances(
    series: NewSeries, planes: Planes, spacing: tuple[float, ...], like: Scan | None
) -> Iterator[NewInstance]:
    """A Secondary Capture for each plane. With only two spacings, no leading axis is depth.

    `like` is a scan of another format, or a picture made from a scan.
    """
    has_depth = planes.leading_shape and len(like.spacing if like else spacing) != 2
    slices = planes.leading_shape[-1] if has_depth else 1
    study, meaning = Dataset(), Dataset()
    if picture := header_of(like, DerivedPicture):
        study = picture.header()
        if series.same_units and not series.rgb:
            meaning = quantitation(series, picture.frame)
    for number in range(len(planes)):
        dataset = plain_capture(series, number, len(planes), slices, spacing, like, study)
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
            dataset = derive(series, count, source.dataset, frames)
            if has_functional_groups(dataset):
                derive_functional_groups(dataset, series, frames)
            instance = _encoded(count, numbers, dataset, source.is_implicit)
        yield instance


def write_files(
    folder: Path,
    instances: Iterator[NewInstance],
    series: NewSeries,
    planes: Planes,
    stack: FrameStack | None,
) -> list[str]:
    """Write the files, and return their names. pydicom would want all of a file's pixels at once."""
    names, planes_left, digits = [], len(planes), max(5, len(str(len(planes))))
    with quiet():
        for instance in instances:
            names.append(f"IM{instance.number:0{digits}d}.dcm")
            with (folder / names[-1]).open("xb") as file:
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
                file.write(b"\0" * (length % 2) + instance.trailer)
    return sorted(names)


def _stored_bytes(series: NewSeries, plane: np.ndarray, frame: DicomFrame | None) -> bytes:
    if frame is not None and series.is_as_source and frame.values.table is not None:
        return frame.stored_values().astype(frame.values.layout.dtype.newbyteorder("<")).tobytes()
    return series.encoding_of(frame).encode(plane, series.part(frame).extent)


def _pixel_element(encoding: Encoding, length: int, is_implicit: bool) -> bytes:
    """The tag, VR and length that precede the pixel data."""
    element, vr = 0x0010, b"OB" if encoding.bits_allocated == 8 else b"OW"
    if encoding.floating:
        element, vr = _FLOAT_PIXELS[encoding.bits_allocated]
    tag, size = struct.pack("<HH", PIXEL_GROUP, element), struct.pack("<L", length + length % 2)
    return tag + size if is_implicit else tag + vr + bytes(2) + size
