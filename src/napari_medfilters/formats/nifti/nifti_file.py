"""NIfTI-1 and NIfTI-2, in one file. nibabel interprets the header; the voxels pass through in slabs."""

import math
import re
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from ...core.engine.arrays import Image
from ..arrays.lossless_types import first_exact, storage_types
from ..arrays.pixel_loading import Loader, Pixels, RawValues
from ..arrays.slab_writing import slabs
from ..arrays.slope_intercept import Scaled
from ..file_formats import stem_of
from ..scan.gradients import as_fsl
from ..scan.model import (
    CONTRASTS,
    RELEASE,
    Derivation,
    FileDetails,
    Scan,
    as_window,
    details_of,
    frozen,
    header_of,
    plain_labels,
    vector_label,
    with_details,
)
from ..scan.patient_space import (
    FLIP_RAS,
    NO_VOXEL_SIZE,
    REVERSE_AXES,
    as_volumes,
    length,
    millimetres,
    normal_of,
    rounded,
    steps_of,
    usable,
)
from ..scan.record import decode_record
from ..storage.errors import Unreadable, errors_naming
from ..storage.size_limits import MAX_HEADER_BYTES, MAX_HEADER_SIZE, check_held, check_size
from ..storage.streams import Stream, gzipping, open_stream
from .extensions import NO_EXTENSIONS, record_in, with_record
from .sidecars import Sidecars, component_of, read_sidecars, write_sidecars

_PLAIN_INTENTS = (0, 1007)  # None, and the vector that ITK takes any series for.
_LABEL_INTENTS = (1002, 1003)
_CIFTI_INTENTS = range(3000, 3100)
_LONGEST_SIDE = 32767  # In NIfTI-1.
_DESCRIPTION_BYTES = 79
_EARLIER_RELEASE = re.compile(rb" \(napari-medfilters \d\S*\)$")
_SPACE_UNITS = {1: "m", 2: "mm", 3: "um"}
_COLOURS = {3: "RGB", 4: "RGBA"}
_COLOUR_BYTES = Scaled(np.dtype(np.uint8))


@dataclass(frozen=True)
class NiftiHeader:
    head: bytes  # Everything before the voxels, extensions included.
    stored: Scaled
    sidecars: Sidecars


def read(path: Path, load: Loader) -> Scan:
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        header, head = _read_head(stream)
        shape, (stored, colours) = tuple(map(int, header.get_data_shape()))[::-1], _storage(header)
        size = check_size(shape[:-2], shape[-2:], stored.dtype.itemsize * math.prod(colours))
        stream.require(len(head) + size)
        affine, spacing, notes = _geometry(header, min(len(shape), 3))
    plane, name = shape[-2:] + colours, stem_of(path)
    raw = RawValues(len(head), stored.dtype, math.prod(plane), math.prod(shape[:-2]))
    sidecars = read_sidecars(path)
    modality, component = sidecars.term("Modality"), component_of(sidecars, path)
    bvals, bvecs = sidecars.gradients(math.prod(shape[:-3]), affine)
    understood = {".bval": bvals, ".bvec": bvecs}
    only_copied = [suffix for suffix in sidecars.contents if understood.get(suffix) is None]
    record = decode_record(record_in(head[header.sizeof_hdr :], header.endianness), notes)
    scan = Scan(
        data=load(Pixels(path, shape[:-2], plane, stored.real_dtype, partial(_read_real, raw, stored))),
        spacing=spacing or (1.0,) * min(len(shape), 3),
        name=name,
        modality=modality,
        window=None if colours else as_window(float(header["cal_min"]), float(header["cal_max"])),
        rgb=bool(colours),
        units=sidecars.term("Units") or ("HU" if modality == "CT" else ""),
        axis_labels=_axis_labels(shape, int(header["intent_code"]), bvals is not None),
        affine=affine,
        files=(path,),
        warnings=tuple(f"{name}: {note}" for note in notes + sidecars.notes),
        bvals=bvals,
        bvecs=bvecs,
        coordinates={"component": frozen(np.full(shape[:-3], component))} if component else {},
    )
    details = FileDetails(
        acquisition=tuple(str(sidecars.fields.get(key)) for key in ("AcquisitionTime", "EchoTime")),
        header=NiftiHeader(head, stored, sidecars),
        spacing_known=spacing is not None,
        is_labels=int(header["intent_code"]) in _LABEL_INTENTS,
        caveats=(f"only a NIfTI gets its {', '.join(only_copied)}",) if only_copied else (),
        record=record,
    )
    return with_details(scan, details)


def _axis_labels(shape: tuple[int, ...], intent: int, has_gradients: bool) -> tuple[str, ...]:
    """A fifth axis holds components. But ITK also puts a series there, and leaves the fourth at length 1."""
    labels = plain_labels(len(shape))
    if shape[1:-3] == (1,) and (has_gradients or intent in _PLAIN_INTENTS):
        return (vector_label(shape[0], has_gradients), *labels[1:])
    return labels


def _read_real(raw: RawValues, stored: Scaled, stream: Stream, start: int, stop: int) -> NDArray:
    return stored.real(raw(stream, start, stop))


def parse_header(head: bytes) -> Nifti1Header:
    for kind in Nifti1Header, Nifti2Header:
        for order, name in ("<", "little"), (">", "big"):
            if head[:4] == kind.sizeof_hdr.to_bytes(4, name):  # type: ignore[arg-type]
                check_held(kind.sizeof_hdr, len(head))
                return kind(head[: kind.sizeof_hdr], order, check=False)
    raise Unreadable("it is not a NIfTI file" if head else "it is empty")


def _read_head(stream: Stream) -> tuple[Nifti1Header, bytes]:
    header = parse_header(stream.file.read(Nifti2Header.sizeof_hdr))
    if header["magic"] != header.single_magic:
        raise Unreadable("it is the header of an Analyze or NIfTI pair; convert that to one .nii file")
    if int(header["intent_code"]) in _CIFTI_INTENTS:
        raise Unreadable("it is CIFTI, which holds values on a surface and no image")
    if not 1 <= header["dim"][0] <= 7:
        raise Unreadable(f"its header is damaged: it declares {header['dim'][0]} axes")
    offset = max(int(header["vox_offset"]), header.single_vox_offset)  # Some programs leave it at 0.
    if offset > MAX_HEADER_BYTES:
        raise Unreadable(f"it declares a header of {offset:,} bytes; the limit is {MAX_HEADER_SIZE}")
    stream.require(offset)
    stream.file.seek(0)
    head = stream.file.read(offset)
    check_held(offset, len(head))
    return header, head


def _storage(header: Nifti1Header) -> tuple[Scaled, tuple[int, ...]]:
    """The stored type with its scaling, and the shape of one voxel: empty, or the number of colours."""
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        raise Unreadable(f"its data type {header['datatype']} is unknown") from None
    if dtype.names:
        return _COLOUR_BYTES, (len(dtype.names),)
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        name = header.get_value_label("datatype")
        raise Unreadable(f"its voxels are {name}, and not real numbers of 64 bits")
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if not slope or not math.isfinite(slope):  # A slope of 0 means no scaling (nifti1.h).
        return Scaled(dtype), ()
    return Scaled(dtype, slope, intercept if math.isfinite(intercept) else 0.0), ()


def _geometry(header: Nifti1Header, axes: int) -> tuple[NDArray | None, tuple[float, ...] | None, list[str]]:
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
        return forms[0], steps_of(forms[0])[-axes:], notes
    if not all(sizes[:axes]):
        return None, None, [*notes, NO_VOXEL_SIZE]
    return None, rounded(unit * (size or 1) for size in sizes[:axes])[::-1], notes


def write(path: Path, data: Image, like: Scan, derivation: Derivation) -> None:
    choices = [Scaled(dtype) for dtype in storage_types(data.dtype)]
    if source := header_of(like, NiftiHeader):
        header = parse_header(source.head)
        extensions = source.head[header.sizeof_hdr :]
        choices.insert(0, source.stored)
        write_sidecars(path, source.sidecars.contents)
    else:
        data, like = _with_time_fourth(data, like)
        data, spacing = as_volumes(data, like)
        header = _new_header(data.shape[:-1] if like.rgb else data.shape, spacing, like)
        extensions = NO_EXTENSIONS
        write_sidecars(path, as_fsl(like))
    if derivation.changes_units:
        header["cal_min"] = header["cal_max"] = 0
    if derivation.line:  # Appended, because converters note the echo time and the like there.
        earlier = _EARLIER_RELEASE.sub(b"", header["descrip"].item().split(b"\0")[0])
        text = b"; ".join(filter(None, [earlier, derivation.line.encode()]))
        if len(with_release := text + f" ({RELEASE})".encode()) <= _DESCRIPTION_BYTES:
            text = with_release
        header["descrip"] = text[:_DESCRIPTION_BYTES].decode(errors="ignore").encode()

    def write_as(stored: Scaled) -> None:
        if like.rgb:
            header.set_data_dtype(_COLOURS[data.shape[-1]])
        elif not isinstance(source, NiftiHeader) or stored != source.stored:
            header.set_data_dtype(stored.dtype)
            header["scl_slope"], header["scl_inter"] = 1, 0
            stored = Scaled(header.get_data_dtype())  # In the header's byte order.
        is_gzipped = path.suffix.lower() == ".gz"
        with path.open("wb") as plain, gzipping(plain) if is_gzipped else nullcontext(plain) as file:
            file.write(header.binaryblock + extensions)
            for slab in slabs(data):
                file.write(stored.stored(slab).data)

    extensions = with_record(extensions, header.endianness, derivation.record)
    header["vox_offset"] = header.sizeof_hdr + len(extensions)
    if like.rgb:
        first_exact(write_as, [_COLOUR_BYTES], "NIfTI holds colour only as whole numbers from 0 to 255")
    else:
        first_exact(write_as, choices)


def _with_time_fourth(data: Image, like: Scan) -> tuple[Image, Scan]:
    """Move time or diffusion to NIfTI's fourth axis, where other software expects it, before any echoes."""
    leading = len(like.axis_labels) - len(like.spacing)
    if leading < 2 or like.axis_labels[0] in CONTRASTS:
        return data, like
    volume_numbers = np.arange(math.prod(data.shape[:leading])).reshape(data.shape[:leading])
    order = np.moveaxis(volume_numbers, 0, -1).ravel()
    bvals, bvecs = (None if values is None else values[order] for values in (like.bvals, like.bvecs))
    return np.moveaxis(data, 0, leading - 1), replace(like, bvals=bvals, bvecs=bvecs)


def _new_header(shape: tuple[int, ...], spacing: tuple[float, ...], like: Scan) -> Nifti1Header:
    if len(shape) > 7:
        raise ValueError(f"NIfTI holds at most 7 axes, and data has {len(shape)}")
    details = details_of(like)
    header = Nifti1Header() if max(shape) <= _LONGEST_SIDE else Nifti2Header()
    header.set_data_shape(shape[::-1])
    header["pixdim"][1 : 1 + len(spacing)] = spacing[::-1]
    if details.time_step:
        header["pixdim"][4] = details.time_step
    header.set_xyzt_units("mm" if details.spacing_known else None, "sec" if details.time_step else None)
    if like.affine is not None:
        header.set_sform(FLIP_RAS @ like.affine[:, REVERSE_AXES], "scanner")
        # A qform cannot hold a gantry's tilt, so it stacks the slices straight.
        straight, normal = like.affine.copy(), normal_of(like.affine)
        straight[:3, 0] = normal * (normal @ like.affine[:3, 0])
        header.set_qform(FLIP_RAS @ straight[:, REVERSE_AXES], "scanner")
    if like.window:
        header["cal_min"], header["cal_max"] = like.window
    if details.is_labels:
        header.set_intent("label")
    return header
