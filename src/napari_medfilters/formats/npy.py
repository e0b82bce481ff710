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
from .storage.streams import open_stream


@dataclass(frozen=True)
class _NpyHeader:
    dtype: np.dtype
    arrangement: AxisOrder


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        magic = stream.file.read(len(npy.MAGIC_PREFIX) + 2)
        if not magic.startswith(npy.MAGIC_PREFIX):
            raise Unreadable("it is not a .npy file")
        start = stream.file.tell()
        stream.require(int.from_bytes(stream.file.read(2 if magic[-2] == 1 else 4), "little"))
        stream.file.seek(start)
        read_header = npy.read_array_header_1_0 if magic[-2] == 1 else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream.file)
        if dtype.kind not in "buif":
            raise Unreadable(f"it holds {dtype.name}, and not real numbers")
        channels = shape[-1:] if len(shape) > 2 and shape[-1] <= MOST_CHANNELS else ()
        ndim, offset = len(shape) - len(channels), stream.file.tell()
        stream.require(offset + check_size(shape[: ndim - 2] + channels, shape[:ndim][-2:], dtype.itemsize))
    # A Fortran array's last axis is its slowest, so no plane of it is contiguous.
    leading, plane = ((), shape[::-1]) if is_fortran else (shape[: ndim - 2], shape[ndim - 2 :])
    raw = RawValues(offset, dtype, math.prod(plane), math.prod(leading))
    data = load(Pixels(path, leading, plane, dtype.newbyteorder("="), raw))
    # Unlike other formats, it cannot say that floats are colour, so three channels of any type are.
    rgb = channels == (3,) or is_colour(shape, dtype)
    apart = bool(channels) and not rgb  # Channels that are no colours go first.
    arrangement = AxisOrder((ndim, *range(ndim)) if apart else tuple(range(len(shape))))
    scan = Scan(
        data=arrangement.shown(data.T if is_fortran else data),
        spacing=(1.0,) * min(ndim, 3),
        name=path.stem,
        rgb=rgb,
        axis_labels=("channel", *plain_labels(ndim)) if apart else plain_labels(ndim),
        files=(path,),
    )
    return replace(scan, details=FileDetails(header=_NpyHeader(dtype, arrangement), spacing_known=False))


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    data, choices = scan.data, [scan.data.dtype]
    if source := header_of(scan, _NpyHeader):
        data, choices = source.arrangement.stored(data), [source.dtype, data.dtype]

    def write_as(dtype: np.dtype) -> None:
        shape = tuple(map(int, data.shape))
        with path.open("wb") as file:
            npy.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
            for slab in slabs(data):
                file.write(exactly(slab, dtype).data)

    first_exact(write_as, choices)
