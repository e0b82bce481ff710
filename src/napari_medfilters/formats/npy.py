"""NumPy's .npy files."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..core.engine.layouts import MOST_CHANNELS, is_colour
from ..scan.model import Derivation, FileDetails, Scan, header_of, plain_labels
from .arrays.lossless_types import exactly, first_exact
from .arrays.pixel_loading import AxisOrder, Loader, Pixels, RawValues
from .arrays.slab_writing import slabs
from .storage.errors import Unreadable, errors_naming
from .storage.size_limits import check_size
from .storage.streams import Stream, open_stream


@dataclass(frozen=True)
class _NpyHeader:
    dtype: np.dtype
    arrangement: AxisOrder


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        shape, is_fortran, dtype = _read_header(stream)
        if dtype.kind not in "buif":
            raise Unreadable(f"it holds {dtype.name}, and not real numbers")
        has_channels = len(shape) > 2 and shape[-1] <= MOST_CHANNELS
        ndim = len(shape) - 1 if has_channels else len(shape)
        grid = shape[:ndim]
        channels = shape[ndim:]
        offset = stream.file.tell()
        size = check_size(grid[:-2] + channels, grid[-2:], dtype.itemsize)
        stream.require(offset + size)
    leading = grid[:-2]
    plane = grid[-2:] + channels
    if is_fortran:  # Its last axis is its slowest, so no plane of it is contiguous.
        leading = ()
        plane = shape[::-1]
    raw = RawValues(offset, dtype, plane_values=math.prod(plane), planes=math.prod(leading))
    data = load(Pixels(path, leading=leading, plane=plane, dtype=dtype.newbyteorder("="), read=raw))
    if is_fortran:
        data = data.T

    # Unlike other formats, it cannot say that floats are colour, so three channels of any type are.
    rgb = channels == (3,) or is_colour(shape, dtype)
    labels = plain_labels(ndim)
    arrangement = AxisOrder(tuple(range(len(shape))))
    if has_channels and not rgb:  # Channels that are no colours go first.
        labels = ("channel", *labels)
        arrangement = AxisOrder((ndim, *range(ndim)))
    scan = Scan(
        data=arrangement.shown(data),
        spacing=(1.0,) * min(ndim, 3),
        name=path.stem,
        rgb=rgb,
        axis_labels=labels,
        files=(path,),
    )
    return replace(scan, details=FileDetails(header=_NpyHeader(dtype, arrangement), spacing_known=False))


def _read_header(stream: Stream) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran's order, and the type."""
    magic = stream.file.read(npy.MAGIC_LEN)
    if not magic.startswith(npy.MAGIC_PREFIX):
        raise Unreadable("it is not a .npy file")
    major_version = magic[-2]
    if major_version == 1:
        length_bytes = 2
        read_header = npy.read_array_header_1_0
    else:
        length_bytes = 4
        read_header = npy.read_array_header_2_0
    # NumPy would ask for a header of any length that the file declares.
    start = stream.file.tell()
    length = int.from_bytes(stream.file.read(length_bytes), "little")
    stream.require(length)
    stream.file.seek(start)
    return read_header(stream.file)


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    data = scan.data
    choices = [data.dtype]
    source = header_of(scan, _NpyHeader)
    if source:
        data = source.arrangement.stored(data)
        choices.insert(0, source.dtype)

    def write_as(dtype: np.dtype) -> None:
        shape = tuple(map(int, data.shape))
        with path.open("wb") as file:
            npy.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
            for slab in slabs(data):
                file.write(exactly(slab, dtype).data)

    first_exact(write_as, choices)
