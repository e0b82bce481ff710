"""Share the planes out among files, and write each: its header, then its planes one at a time."""

import math
import struct
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian

from ....core.engine.monitor import share
from ...errors import quiet
from ...scan import Scan
from ..errors import blame
from ..read.stacking import group_by
from .derived_header import derive, has_functional_groups, read_source
from .functional_groups import derive_functional_groups
from .new_series import NewSeries
from .secondary_capture import derived_capture, plain_capture
from .spool import Planes

_UNWRITABLE = "its header cannot be carried over"


class NewInstance(NamedTuple):
    """One file to write."""

    number: int
    header: bytes
    planes: list[int]


def _encoded(dataset: Dataset, planes: list[int]) -> NewInstance:
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    header = BytesIO()
    dataset.save_as(header, enforce_file_format=True)
    return NewInstance(int(dataset.InstanceNumber), header.getvalue(), planes)


def _planes_by_file(like: Scan) -> dict[Path, list[int]]:
    frames = like._origin.frames
    return group_by(range(len(frames)), lambda number: frames[number].instance.pixels.path)


def plain_instances(
    series: NewSeries, planes: Planes, spacing: tuple[float, ...], like: Scan | None
) -> Iterator[NewInstance]:
    """A Secondary Capture for each plane. With only two spacings, no leading axis is depth.

    `like` is a scan of another format.
    """
    slices = (
        planes.leading_shape[-1]
        if planes.leading_shape and len(like.spacing if like else spacing) != 2
        else 1
    )
    for number in range(len(planes)):
        yield _encoded(plain_capture(series, number, slices, spacing, like), [number])


def captured_instances(series: NewSeries, like: Scan) -> Iterator[NewInstance]:
    """A Secondary Capture for each frame of the source."""
    frames, slices = like._origin.frames, like._origin.axes.get("z", 1)
    for path, numbers in _planes_by_file(like).items():
        source = read_source(frames[numbers[0]])
        for number in numbers:
            with blame(path, _UNWRITABLE):
                instance = _encoded(derived_capture(series, number, slices, source, frames[number]), [number])
            yield instance


def derived_instances(series: NewSeries, like: Scan) -> Iterator[NewInstance]:
    """A file of the same kind for each file of the source, with its frames in the same order."""
    for count, (path, numbers) in enumerate(_planes_by_file(like).items(), 1):
        numbers.sort(key=lambda number: like._origin.frames[number].index)
        frames = [like._origin.frames[number] for number in numbers]
        with blame(path, _UNWRITABLE):
            dataset = derive(series, count, read_source(frames[0]), frames)
            if has_functional_groups(dataset):
                derive_functional_groups(dataset, series, frames)
            instance = _encoded(dataset, numbers)
        yield instance


def write_files(
    folder: Path, instances: Iterator[NewInstance], series: NewSeries, planes: Planes
) -> list[str]:
    """Write the files, and return their names. pydicom would want all of a file's pixels at once."""
    names, planes_left = [], len(planes)
    digits, sample_bytes = max(5, len(str(len(planes)))), series.encoding.bits_allocated // 8
    vr = b"OB" if sample_bytes == 1 else b"OW"
    with quiet():
        for instance in instances:
            names.append(f"IM{instance.number:0{digits}d}.dcm")
            length = len(instance.planes) * math.prod(planes.shape) * sample_bytes
            with (folder / names[-1]).open("xb") as file:
                file.write(instance.header)
                file.write(struct.pack("<HH2s2xL", 0x7FE0, 0x0010, vr, length + length % 2))  # Pixel Data.
                for number in instance.planes:
                    with share(1 / planes_left):
                        file.write(series.encoding.encode(planes[number], series.extent))
                    planes_left -= 1
                file.write(b"\0" * (length % 2))
    return sorted(names)
