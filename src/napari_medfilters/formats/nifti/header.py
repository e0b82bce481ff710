"""What the header of a NIfTI or Analyze file says. nibabel interprets it."""

import io
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from ...scan.model import frozen
from ...scan.patient_space import (
    FLIP_RAS,
    NO_VOXEL_SIZE,
    REVERSE_AXES,
    length,
    millimetres,
    normal_of,
    rounded,
    steps_of,
    usable,
)
from ..arrays.slope_intercept import Scaled
from ..metadata.time_steps import time_step_of
from ..storage.errors import Unreadable
from ..storage.size_limits import check_held
from .sidecars import Sidecars

COLOUR_BYTES = Scaled(np.dtype(np.uint8))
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


@dataclass(frozen=True)
class NiftiHeader:
    head: bytes  # Everything before the voxels, extensions included.
    stored: Scaled
    sidecars: Sidecars
    matrix_file: bytes = b""  # The content of SPM's .mat.


def parse_header(head: bytes) -> Nifti1Header:
    for kind in Nifti1Header, Nifti2Header:
        for order, name in ("<", "little"), (">", "big"):
            if head[:4] == kind.sizeof_hdr.to_bytes(4, name):  # type: ignore[arg-type]
                check_held(kind.sizeof_hdr, len(head))
                header = kind(head[: kind.sizeof_hdr], order, check=False)
                while 2 < (count := header["dim"][0]) <= 7 and header["dim"][count] == 0:
                    header["dim"][[0, count]] = count - 1, 1  # An axis that is unused, as ITK takes it.
                return header
    raise Unreadable("it is not a NIfTI file" if head else "it is empty")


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
        matrix = loadmat(io.BytesIO(content[:_LARGEST_MATRIX_FILE]), variable_names=["mat"])["mat"]
        matrix = np.array(matrix, float).reshape(4, 4)
        matrix[:, 3] = matrix.sum(axis=1)
        return usable((FLIP_RAS @ matrix)[:, REVERSE_AXES])
    return None


def time_step(header: Nifti1Header) -> float | None:
    unit = _TIME_UNITS.get(int(header["xyzt_units"]) & 56)  # The others are frequencies.
    is_series = header["dim"][0] > 3 and header["dim"][4] > 1
    return time_step_of(header["pixdim"][4], unit) if is_series and unit is not None else None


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
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if not slope or not math.isfinite(slope):  # A slope of 0 means no scaling (nifti1.h).
        return Scaled(dtype), ()
    return Scaled(dtype, slope, intercept if math.isfinite(intercept) else 0.0), ()


def geometry(header: Nifti1Header, axes: int) -> tuple[NDArray | None, tuple[float, ...] | None, list[str]]:
    """The affine, spacing and warnings: from the sform, else the qform, else pixdim (see nifti1.h)."""
    unit = millimetres(_SPACE_UNITS.get(int(header["xyzt_units"]) & 7)) or 1.0
    sizes = [length(size) for size in header["pixdim"][1:4]]
    mended = header.copy()  # nibabel refuses the zeros and signs that old programs wrote.
    mended["pixdim"][:4] = -1 if header["pixdim"][0] < 0 else 1, *(size or 1 for size in sizes)
    forms, notes = [], []
    for name, get in ("sform", mended.get_sform), ("qform", mended.get_qform):
        if header[f"{name}_code"] > 0:
            affine = None
            with suppress(ValueError, HeaderDataError):
                affine = usable((np.diag([unit, unit, unit, 1]) @ FLIP_RAS @ get())[:, REVERSE_AXES])
            if affine is None:
                notes.append(f"its {name} is damaged, and is not used")
            else:
                forms.append(affine)
    if len(forms) == 2 and np.linalg.det(forms[0]) * np.linalg.det(forms[1]) < 0:
        notes.append("its qform and sform disagree on left and right; the sform is used")
    if forms:
        affine = _sized(forms[0], [size and unit * size for size in sizes[:axes]][::-1], unit, notes)
        return affine, steps_of(affine)[-axes:], notes
    if not all(sizes[:axes]):
        return None, None, [*notes, NO_VOXEL_SIZE]
    return None, rounded(unit * (size or 1) for size in sizes[:axes])[::-1], notes


def _sized(affine: NDArray, pixdim: list[float | None], unit: float, notes: list[str]) -> NDArray:
    """Compare an sform with pixdim. Where one of them is all ones, it is taken to be unset."""
    sizes, steps = np.array(pixdim, float), np.array(steps_of(affine))[-len(pixdim) :]
    upright = np.r_[abs(normal_of(affine) @ affine[:3, 0]), steps[-2:]][-len(pixdim) :]  # Without a tilt.
    if np.isnan(sizes).any() or any(
        np.allclose(sizes, each, _SAME_SIZE, 0) for each in (steps, upright, unit)
    ):
        return affine
    stated = " x ".join(f"{size:.4g}" for size in sizes)
    if not np.allclose(steps, unit, _SAME_SIZE, 0):
        notes.append(f"its sform and its pixdim of {stated} mm disagree on the voxel size; the sform is used")
        return affine
    notes.append(f"its sform has steps of 1, so the voxel size is that of its pixdim, {stated} mm")
    return frozen(affine * [*[1] * (3 - len(sizes)), *sizes / steps, 1])
