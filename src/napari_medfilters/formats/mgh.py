"""FreeSurfer's MGH, and gzipped MGZ. nibabel interprets the header; the voxels pass through in slabs."""

import math
import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, footer_dtype, header_dtype

from ..scan.model import Derivation, FileDetails, Scan, header_of, plain_labels
from ..scan.patient_space import FLIP_RAS, NO_VOXEL_SIZE, REVERSE_AXES, steps_of, usable
from ..scan.record import RECORD_KEY, decode_record
from .arrays.lossless_types import exactly, first_exact
from .arrays.pixel_loading import Loader, Pixels, RawValues
from .arrays.slab_writing import slabs
from .file_formats import stem_of
from .metadata.conversion import as_volumes, leading_axes
from .metadata.time_steps import time_step_of
from .storage.errors import Unreadable, errors_naming
from .storage.size_limits import DEFLATE_EXPANSION, MAX_HEADER_BYTES, MAX_HEADER_SIZE, check_held, check_size
from .storage.streams import created, open_stream

_TYPES = [np.dtype(code) for code in (">u1", ">i2", ">i4", ">f4")]  # Those that every FreeSurfer reads.
_TAG = struct.Struct(">iq")  # A tag's kind and length.
_COMMAND_LINE = 3  # The kind of tag in which FreeSurfer's programs note what they did.
_RECORD_TAG = re.compile(rb'\0\0\0\x03.{8}(\{"%s"[^\0]*)\0' % re.escape(RECORD_KEY.encode()), re.DOTALL)


@dataclass(frozen=True)
class _MghParts:
    head: bytes
    tail: bytes  # After the voxels: the repetition time and the like, and then tags.


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        head = stream.file.read(DATA_OFFSET)
        if not head.startswith(b"\0\0\0\1"):
            raise Unreadable("it is not an MGH file" if head else "it is empty")
        check_held(DATA_OFFSET, len(head))
        fields, header = np.frombuffer(head, header_dtype, 1)[0], _parse(head)
        try:
            dtype = header.get_data_dtype()
        except KeyError:
            raise Unreadable(f"its data type {fields['type']} is unknown") from None
        shape = tuple(map(int, header.get_data_shape()))[::-1]
        end = DATA_OFFSET + check_size(shape[:-2], shape[-2:], dtype.itemsize)
        stream.require(end)
        stream.file.seek(end)
        if (
            len(tail := stream.file.read(min(MAX_HEADER_BYTES + 1, stream.size * DEFLATE_EXPANSION)))
            > MAX_HEADER_BYTES
        ):
            raise Unreadable(f"what follows its voxels is over the limit of {MAX_HEADER_SIZE}")
        # Without this flag, nibabel and FreeSurfer make up a place.
        affine = (
            usable((FLIP_RAS @ header.get_affine())[:, REVERSE_AXES]) if fields["goodRASFlag"] > 0 else None
        )
    notes, tag = [NO_VOXEL_SIZE] if affine is None else [], _RECORD_TAG.search(tail)
    record = decode_record(tag[1] if tag else b"", notes)
    raw = RawValues(DATA_OFFSET, dtype, math.prod(shape[-2:]), math.prod(shape[:-2]))
    scan = Scan(
        data=load(Pixels(path, shape[:-2], shape[-2:], dtype.newbyteorder("="), raw)),
        spacing=(1.0,) * 3 if affine is None else steps_of(affine),
        name=stem_of(path),
        axis_labels=plain_labels(len(shape)),
        affine=affine,
        files=(path,),
        warnings=tuple(f"{stem_of(path)}: {note}" for note in notes),
    )
    (repetition,) = struct.unpack_from(">f", tail.ljust(4, b"\0"))
    details = FileDetails(
        header=_MghParts(head, tail),
        spacing_known=affine is not None,
        time_step=time_step_of(repetition, "ms") if len(shape) > 3 else None,
        record=record,
    )
    return replace(scan, details=details)


def _parse(head: bytes) -> MGHHeader:
    return MGHHeader(head[: header_dtype.itemsize], check=False)


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    types = [each for each in _TYPES if np.can_cast(scan.data.dtype, each)][:1] or _TYPES[-2:]
    if parts := header_of(scan, _MghParts):
        types.insert(0, _parse(parts.head).get_data_dtype())
    else:
        parts = _new_parts(scan := as_volumes(scan))
    tail = _RECORD_TAG.sub(b"", parts.tail)
    if derivation.record:
        tag = _TAG.pack(_COMMAND_LINE, len(derivation.record) + 1) + derivation.record + b"\0"
        tail = tail.ljust(footer_dtype.itemsize, b"\0") + tag

    def write_as(dtype: np.dtype) -> None:
        (typed := MGHHeader()).set_data_dtype(dtype)
        head = bytearray(parts.head)
        np.frombuffer(head, header_dtype, 1)["type"] = typed["type"]
        with created(path) as file:
            file.write(head)
            for slab in slabs(scan.data):
                file.write(exactly(slab, dtype).data)
            file.write(tail)

    first_exact(write_as, types, "MGH holds int32 and float32 at most; convert data to one of those")


def _new_parts(scan: Scan) -> _MghParts:
    if scan.rgb or leading_axes(scan) > 1:
        raise ValueError("MGH holds no colour, and at most four axes; write NIfTI instead")
    header, sizes = MGHHeader(), (*scan.data.shape[::-1], 1, 1)[:4]
    header["dims"], header["goodRASFlag"] = sizes, scan.affine is not None
    header["delta"] = (*scan.spacing[::-1], 1)[:3]
    header["tr"] = 1000 * (scan.details.time_step or 0)
    if scan.affine is not None:
        to_ras = FLIP_RAS @ scan.affine[:, REVERSE_AXES]
        header["delta"] = np.linalg.norm(to_ras[:3, :3], axis=0)
        header["Mdc"] = (to_ras[:3, :3] / header["delta"]).T
        header["Pxyz_c"] = (to_ras @ [*np.divide(sizes[:3], 2), 1])[:3]
    block = header.binaryblock
    return _MghParts(block[: header_dtype.itemsize].ljust(DATA_OFFSET, b"\0"), block[header_dtype.itemsize :])
