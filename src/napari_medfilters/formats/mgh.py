"""FreeSurfer's MGH, and gzipped MGZ. nibabel interprets the header; the voxels pass through in slabs."""

import math
import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, footer_dtype, header_dtype

from ..scan.model import Derivation, FileDetails, Scan, header_of, plain_labels
from ..scan.patient_space import NO_VOXEL_SIZE, steps_of, time_step_of
from ..scan.record import RECORD_KEY, decode_record
from .arrays.lossless_types import exactly, first_exact
from .arrays.pixel_loading import Loader, Pixels, RawValues
from .arrays.slab_writing import slabs
from .file_formats import stem_of
from .metadata.conversion import affine_from_ras, affine_to_ras, as_volumes, leading_axes
from .storage.errors import Unreadable, errors_naming
from .storage.size_limits import DEFLATE_EXPANSION, MAX_HEADER_BYTES, MAX_HEADER_SIZE, check_held, check_size
from .storage.streams import Stream, created, open_stream

_TYPES = [np.dtype(code) for code in (">u1", ">i2", ">i4", ">f4")]  # Those that every FreeSurfer reads.
_VERSION = b"\0\0\0\1"  # Its first bytes.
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
        if not head:
            raise Unreadable("it is empty")
        if not head.startswith(_VERSION):
            raise Unreadable("it is not an MGH file")
        check_held(DATA_OFFSET, len(head))
        fields = np.frombuffer(head, header_dtype, count=1)[0]
        header = _parse(head)
        try:
            dtype = header.get_data_dtype()
        except KeyError:
            raise Unreadable(f"its data type {fields['type']} is unknown") from None
        shape = tuple(map(int, reversed(header.get_data_shape())))
        leading = shape[:-2]
        plane = shape[-2:]
        size = check_size(leading, plane, dtype.itemsize)
        tail = _read_tail(stream, start=DATA_OFFSET + size)
        affine = None
        if fields["goodRASFlag"] > 0:  # Without this flag, nibabel and FreeSurfer make up a place.
            affine = affine_from_ras(header.get_affine())
    notes = []
    if affine is None:
        notes.append(NO_VOXEL_SIZE)
    tag = _RECORD_TAG.search(tail)
    record = decode_record(tag[1], notes) if tag else ()
    raw = RawValues(DATA_OFFSET, dtype, plane_values=math.prod(plane), planes=math.prod(leading))
    pixels = Pixels(path, leading=leading, plane=plane, dtype=dtype.newbyteorder("="), read=raw)
    scan = Scan(
        data=load(pixels),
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


def _read_tail(stream: Stream, start: int) -> bytes:
    stream.require(start)
    stream.file.seek(start)
    tail = stream.file.read(min(MAX_HEADER_BYTES + 1, stream.size * DEFLATE_EXPANSION))
    if len(tail) > MAX_HEADER_BYTES:
        raise Unreadable(f"what follows its voxels is over the limit of {MAX_HEADER_SIZE}")
    return tail


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    types = _storage_types(scan.data.dtype)
    parts = header_of(scan, _MghParts)
    if parts:
        types.insert(0, _parse(parts.head).get_data_dtype())
    else:
        scan = as_volumes(scan)
        parts = _new_parts(scan)
    tail = _RECORD_TAG.sub(b"", parts.tail)
    if derivation.record:
        content = derivation.record + b"\0"
        tail = tail.ljust(footer_dtype.itemsize, b"\0")
        tail += _TAG.pack(_COMMAND_LINE, len(content)) + content

    def write_as(dtype: np.dtype) -> None:
        with created(path) as file:
            file.write(_with_type(parts.head, dtype))
            for slab in slabs(scan.data):
                file.write(exactly(slab, dtype).data)
            file.write(tail)

    first_exact(write_as, types, "MGH holds int32 and float32 at most; convert data to one of those")


def _storage_types(dtype: np.dtype) -> list[np.dtype]:
    """The smallest type that holds any array of this one. Else the two widest, which may hold its values."""
    for stored in _TYPES:
        if np.can_cast(dtype, stored):
            return [stored]
    return _TYPES[-2:]


def _with_type(head: bytes, dtype: np.dtype) -> bytearray:
    """The head with another data type. Parsing it with nibabel could also change its geometry."""
    typed = MGHHeader()
    typed.set_data_dtype(dtype)
    changed = bytearray(head)
    fields = np.frombuffer(changed, header_dtype, count=1)
    fields["type"] = typed["type"]
    return changed


def _new_parts(scan: Scan) -> _MghParts:
    if scan.rgb or leading_axes(scan) > 1:
        raise ValueError("MGH holds no colour, and at most four axes; write NIfTI instead")
    sizes = np.ones(4, int)
    sizes[: scan.data.ndim] = scan.data.shape[::-1]
    header = MGHHeader()
    header["dims"] = sizes
    header["goodRASFlag"] = scan.affine is not None
    header["tr"] = 1000 * (scan.details.time_step or 0)
    if scan.affine is None:
        steps = np.ones(3)
        steps[: len(scan.spacing)] = scan.spacing[::-1]
        header["delta"] = steps
    else:
        to_ras = affine_to_ras(scan.affine)
        header["delta"] = np.linalg.norm(to_ras[:3, :3], axis=0)
        header["Mdc"] = (to_ras[:3, :3] / header["delta"]).T
        centre = to_ras @ np.append(sizes[:3] / 2, 1)
        header["Pxyz_c"] = centre[:3]
    head = header.binaryblock[: header_dtype.itemsize]
    footer = header.binaryblock[header_dtype.itemsize :]
    return _MghParts(head=head.ljust(DATA_OFFSET, b"\0"), tail=footer)
