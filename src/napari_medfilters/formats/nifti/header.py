"""What the header of a NIfTI or Analyze file says (nifti1.h), and the extensions that follow it."""

import io
import math
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from ...scan.model import frozen
from ...scan.patient_space import (
    NO_VOXEL_SIZE,
    length,
    millimetres,
    normal_of,
    rounded,
    steps_of,
    time_step_of,
)
from ...scan.record import is_record
from ..arrays.lossless_types import Scaled
from ..metadata.conversion import affine_from_ras
from ..storage.errors import Unreadable
from ..storage.size_limits import check_held
from .sidecars import Sidecars

COLOUR_BYTES = Scaled(np.dtype(np.uint8))
_BYTE_ORDERS: dict[str, Literal["little", "big"]] = {"<": "little", ">": "big"}
# The bits of xyzt_units for space and for time, and their values.
_SPACE_BITS = 0b000111
_TIME_BITS = 0b111000
_SPACE_UNITS = {1: "m", 2: "mm", 3: "um"}
_TIME_UNITS = {0: "", 8: "s", 16: "ms", 24: "us"}
_SAME_SIZE = 0.01  # Chosen: the relative difference between two voxel sizes that is only rounding.
# What Analyze has at NIfTI's offsets, with SPM's scaling. Its other fields would be misread as NIfTI's.
_ANALYZE_FIELDS = (
    "dim",
    "datatype",
    "bitpix",
    "pixdim",
    "vox_offset",
    "scl_slope",
    "scl_inter",
    "cal_min",
    "cal_max",
    "descrip",
)
_ANALYZE_UNIT = slice(56, 60)
_LARGEST_MATRIX_FILE = 16 << 10  # Bytes. A few 4 x 4 matrices need a tenth, and it may be compressed.

NO_EXTENSIONS = bytes(4)
_HAS_EXTENSIONS = b"\1\0\0\0"
_COMMENT = 6  # NIFTI_ECODE_COMMENT: plain ASCII.
_PREFIX_BYTES = 8  # An extension's size and code.
_ALIGNMENT = 16


@dataclass(frozen=True)
class NiftiHeader:
    head: bytes  # Everything before the voxels, extensions included.
    stored: Scaled
    sidecars: Sidecars
    matrix_file: bytes = b""  # The content of SPM's .mat.


def parse_header(head: bytes) -> Nifti1Header:
    if not head:
        raise Unreadable("it is empty")
    for kind in Nifti1Header, Nifti2Header:
        for endianness, byte_order in _BYTE_ORDERS.items():
            if head.startswith(kind.sizeof_hdr.to_bytes(4, byte_order)):
                check_held(kind.sizeof_hdr, len(head))
                header = kind(head[: kind.sizeof_hdr], endianness, check=False)
                _drop_unused_axes(header["dim"])
                return header
    raise Unreadable("it is not a NIfTI file")


def _drop_unused_axes(dim: NDArray) -> None:
    """Last axes of length 0 are unused, as ITK takes them. dim[0] is the number of axes."""
    while 2 < dim[0] <= 7 and dim[dim[0]] == 0:
        dim[dim[0]] = 1
        dim[0] -= 1


def is_analyze(header: Nifti1Header) -> bool:
    return header["magic"] not in (header.single_magic, header.pair_magic)


def as_nifti(header: Nifti1Header) -> Nifti1Header:
    """A NIfTI header that says what this one says, which may be Analyze."""
    if not is_analyze(header):
        return header
    nifti = type(header)(endianness=header.endianness)
    for name in _ANALYZE_FIELDS:
        nifti[name] = header[name]
    unit = header.binaryblock[_ANALYZE_UNIT].strip(b"\0 .").decode("latin-1")
    nifti["pixdim"][1:4] *= millimetres(unit) or 1
    nifti["pixdim"][4:] = 1  # Some programs give seconds here, and some milliseconds.
    return nifti


def spm_affine(content: bytes) -> NDArray | None:
    """The affine in the .mat that SPM puts beside Analyze. It counts voxels from 1."""
    from scipy.io import loadmat

    with suppress(Exception):
        variables = loadmat(io.BytesIO(content[:_LARGEST_MATRIX_FILE]), variable_names=["mat"])
        matrix = np.array(variables["mat"], float).reshape(4, 4)
        matrix[:, 3] = matrix.sum(axis=1)  # The place of voxel (1, 1, 1).
        return affine_from_ras(matrix)
    return None


def time_step(header: Nifti1Header) -> float | None:
    unit = _TIME_UNITS.get(int(header["xyzt_units"]) & _TIME_BITS)  # The others are frequencies.
    is_series = header["dim"][0] > 3 and header["dim"][4] > 1
    if unit is None or not is_series:
        return None
    return time_step_of(header["pixdim"][4], unit)


def storage(header: Nifti1Header) -> tuple[Scaled, tuple[int, ...]]:
    """The stored type with its scaling, and the shape of one voxel: empty, or the number of colours."""
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        raise Unreadable(f"its data type {header['datatype']} is unknown") from None
    if dtype.names:
        return COLOUR_BYTES, (len(dtype.names),)
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        name = header.get_value_label("datatype")
        raise Unreadable(f"its voxels are {name}, and not real numbers of 64 bits")
    slope = float(header["scl_slope"])
    if slope == 0 or not math.isfinite(slope):  # A slope of 0 means no scaling (nifti1.h).
        return Scaled(dtype), ()
    intercept = float(header["scl_inter"])
    if not math.isfinite(intercept):
        intercept = 0.0
    return Scaled(dtype, slope, intercept), ()


def geometry(
    header: Nifti1Header, axes: int, notes: list[str]
) -> tuple[NDArray | None, tuple[float, ...] | None]:
    """The affine and spacing: from the sform, else the qform, else pixdim (see nifti1.h)."""
    unit_name = _SPACE_UNITS.get(int(header["xyzt_units"]) & _SPACE_BITS)
    unit = millimetres(unit_name) or 1.0
    voxel_size = _voxel_size(header, axes, unit)
    forms = _sound_forms(header, unit, notes)
    if not forms:
        if voxel_size is None:
            notes.append(NO_VOXEL_SIZE)
            return None, None
        return None, rounded(voxel_size)
    if len(forms) == 2 and np.linalg.det(forms[0]) * np.linalg.det(forms[1]) < 0:
        notes.append("its qform and sform disagree on left and right; the sform is used")
    affine = forms[0]
    if voxel_size is not None:
        affine = _reconciled(affine, voxel_size, unit, notes)
    return affine, steps_of(affine)[-axes:]


def _voxel_size(header: Nifti1Header, axes: int, unit: float) -> NDArray | None:
    """The pixdim of the spatial axes in millimetres, in a scan's order. None if one is implausible."""
    sizes = [length(size) for size in header["pixdim"][1 : 1 + axes]]
    if None in sizes:
        return None
    return unit * np.array(sizes[::-1])


def _sound_forms(header: Nifti1Header, unit: float, notes: list[str]) -> list[NDArray]:
    """The affines of the sform and the qform, of those that are set and not damaged."""
    mended = header.copy()  # nibabel refuses the zeros and signs that old programs wrote.
    mended["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    mended["pixdim"][1:4] = [length(size) or 1 for size in header["pixdim"][1:4]]
    to_millimetres = np.diag([unit, unit, unit, 1])
    forms = []
    for name, get_form in ("sform", mended.get_sform), ("qform", mended.get_qform):
        if header[f"{name}_code"] <= 0:
            continue
        try:
            affine = affine_from_ras(to_millimetres @ get_form())
        except (ValueError, HeaderDataError):
            affine = None
        if affine is None:
            notes.append(f"its {name} is damaged, and is not used")
        else:
            forms.append(affine)
    return forms


def _reconciled(affine: NDArray, pixdim: NDArray, unit: float, notes: list[str]) -> NDArray:
    """Compare an sform with pixdim. Where one of them is all ones, it is taken to be unset."""
    axes = len(pixdim)
    step_z, step_y, step_x = steps_of(affine)
    slice_distance = abs(normal_of(affine) @ affine[:3, 0])
    steps = np.array([step_z, step_y, step_x])[-axes:]
    without_tilt = np.array([slice_distance, step_y, step_x])[-axes:]
    if _is_same_size(pixdim, steps) or _is_same_size(pixdim, without_tilt) or _is_same_size(pixdim, unit):
        return affine
    stated = " x ".join(f"{size:.4g}" for size in pixdim)
    if not _is_same_size(steps, unit):
        notes.append(f"its sform and its pixdim of {stated} mm disagree on the voxel size; the sform is used")
        return affine
    notes.append(f"its sform has steps of 1, so the voxel size is that of its pixdim, {stated} mm")
    factors = np.ones(4)
    factors[3 - axes : 3] = pixdim / steps
    return frozen(affine * factors)


def _is_same_size(first: NDArray, second: NDArray | float) -> bool:
    return np.allclose(first, second, rtol=_SAME_SIZE, atol=0)


def record_in(extensions: bytes, byte_order: str) -> bytes:
    """Our record among the extensions, or nothing."""
    for extension in _split(extensions, byte_order):
        content = extension[_PREFIX_BYTES:]
        if is_record(content):
            return content
    return b""


def with_record(extensions: bytes, byte_order: str, record: bytes) -> bytes:
    """The same extensions, with this record in place of any earlier one."""
    if not record and not record_in(extensions, byte_order):
        return extensions
    kept = [each for each in _split(extensions, byte_order) if not is_record(each[_PREFIX_BYTES:])]
    if record:
        size = _ALIGNMENT * math.ceil((_PREFIX_BYTES + len(record)) / _ALIGNMENT)
        prefix = struct.pack(f"{byte_order}ii", size, _COMMENT)
        kept.append((prefix + record).ljust(size, b"\0"))
    if not kept:
        return NO_EXTENSIONS
    return _HAS_EXTENSIONS + b"".join(kept)


def _split(extensions: bytes, byte_order: str) -> list[bytes]:
    """Each whole extension. What follows them is padding."""
    if not extensions or extensions[0] == 0:
        return []
    found = []
    start = len(_HAS_EXTENSIONS)
    while start + _PREFIX_BYTES <= len(extensions):
        (size,) = struct.unpack_from(f"{byte_order}i", extensions, start)
        if not _ALIGNMENT <= size <= len(extensions) - start:
            break
        found.append(extensions[start : start + size])
        start += size
    return found
