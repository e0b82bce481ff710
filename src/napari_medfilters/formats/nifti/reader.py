"""From a NIfTI or Analyze image and its sidecars to a scan. The voxels pass through in slabs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from numpy.typing import NDArray

from ...core.engine.image_kinds import Kind
from ...scan.model import FileDetails, Scan, as_window, frozen, plain_labels, vector_label
from ...scan.patient_space import steps_of
from ...scan.record import decode_record
from ..arrays.pixel_loading import Loader, Pixels, RawValues
from ..arrays.slope_intercept import read_real
from ..file_formats import PAIR, stem_of
from ..metadata.bids_fields import NO_UNITS, coordinates_in, term
from ..metadata.time_steps import time_step_of
from ..storage.errors import Unreadable, errors_naming
from ..storage.size_limits import MAX_HEADER_BYTES, MAX_HEADER_SIZE, check_held, check_size
from ..storage.streams import Stream, open_stream, read_small
from ..storage.zip_archives import exists
from .extensions import record_in
from .header import NiftiHeader, as_nifti, geometry, is_analyze, parse_header, spm_affine, storage, time_step
from .pairs import matrix_file_of, voxel_file_of
from .sidecars import component_of, read_sidecars

# Intent codes (nifti1.h).
_PLAIN = (0, 1007)  # None, and the vector that ITK takes any series for.
_LABELS = (1002, 1003)
_DISPLACEMENT = 1006
_STATISTICS = range(2, 25)
_OTHER_MAPS = (1001, 1004, 1005, _DISPLACEMENT, *range(2006, 2019))  # Estimates, tensors, and FSL's warps.
_CIFTI = range(3000, 3100)
_THICK = 1.5  # Chosen: an axis this many times as coarse as the stated one plainly runs across the slices.
_AXIS_LABELS = {"component": "component", "echo_time": "echo"}  # By the coordinate that varies along it.


def read(path: Path, load: Loader) -> Scan:
    is_pair, name = bool(PAIR.suffix_of(path)), stem_of(path)
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        header, head = _read_head(stream, is_pair)
        shape, (stored, colours) = tuple(map(int, header.get_data_shape()))[::-1], storage(header)
        size = check_size(shape[:-2], shape[-2:], stored.dtype.itemsize * math.prod(colours))
        affine, spacing, notes = geometry(header, min(len(shape), 3))
        voxels, offset = (
            (voxel_file_of(path), max(0, int(header["vox_offset"]))) if is_pair else (path, len(head))
        )
    with errors_naming(voxels, "it cannot be read"), open_stream(voxels) as stream:
        stream.require(offset + size)
    matrix_file, analyze = b"", is_analyze(as_stored := parse_header(head))
    if analyze and math.prod(shape[:-3]) > 1 and (step := time_step_of(as_stored["pixdim"][4])):
        notes.append(f"its time step of {step:g} is not used, because Analyze does not tell seconds from ms")
    if analyze and exists(beside := matrix_file_of(path)):
        with errors_naming(beside, "it cannot be read"):
            affine = spm_affine(matrix_file := read_small(beside))
        if affine is None:
            notes.append(f"{beside.name} is not used, because it holds no single matrix named mat")
        else:
            spacing = steps_of(affine)[-len(shape) :]
    plane, intent, sidecars = shape[-2:] + colours, int(header["intent_code"]), read_sidecars(path)
    raw = RawValues(offset, stored.dtype, math.prod(plane), math.prod(shape[:-2]))
    bvals, bvecs = sidecars.gradients(math.prod(shape[:-3]), affine)
    coordinates = coordinates_in(sidecars.fields, shape[:-3])
    labels = _axis_labels(shape, intent, bvals is not None, coordinates)

    def middle_slice() -> NDArray:
        middle = math.prod(shape[-3:-2]) // 2
        with errors_naming(voxels, "its data is damaged"), open_stream(voxels) as stream:
            return read_real(raw, stored, stream, middle, middle + 1).reshape(plane)

    if "component" not in coordinates and (component := component_of(sidecars, path, middle_slice)):
        coordinates["component"] = frozen(np.full(shape[:-3], component))
    modality, units = term(sidecars.fields.get("Modality")).upper(), term(sidecars.fields.get("Units"))
    record = decode_record(record_in(head[header.sizeof_hdr :], header.endianness), notes)
    scan = Scan(
        data=load(Pixels(voxels, shape[:-2], plane, stored.real_dtype, partial(read_real, raw, stored))),
        spacing=spacing or (1.0,) * min(len(shape), 3),
        name=name,
        modality=modality,
        window=None if colours else as_window(float(header["cal_min"]), float(header["cal_max"])),
        rgb=bool(colours),
        units="" if units == NO_UNITS else units or ("HU" if modality == "CT" else ""),
        axis_labels=labels,
        affine=affine,
        files=tuple(dict.fromkeys([path, voxels])),
        warnings=tuple(f"{name}: {note}" for note in notes + sidecars.notes),
        bvals=bvals,
        bvecs=bvecs,
        coordinates=coordinates,
    )
    understood = {".bval": bvals, ".bvec": bvecs}
    details = FileDetails(
        acquisition=tuple(str(sidecars.fields.get(key)) for key in ("AcquisitionTime", "EchoTime")),
        header=NiftiHeader(head, stored, sidecars, matrix_file),
        spacing_known=spacing is not None,
        time_step=time_step(header),
        slice_axis=stated_slice_axis(header, sidecars.fields, scan),
        stated_kind=kind_of_intent(intent),
        image_type=sidecars.image_type,
        may_show_text=term(sidecars.fields.get("BurnedInAnnotation")).upper() == "YES",
        is_vector=shape[1:-3] == (1,) and labels[0] == "component",
        parameters=sidecars.fields,
        caveats=_caveats(header, [suffix for suffix in sidecars.contents if understood.get(suffix) is None]),
        record=record,
    )
    return replace(scan, details=details)


def kind_of_intent(intent: int) -> Kind | None:
    if intent in _LABELS:
        return "labels"
    return "map" if intent in _STATISTICS or intent in _OTHER_MAPS else None


def stated_slice_axis(header: Nifti1Header, fields: Mapping[str, Any], scan: Scan) -> int | None:
    """By the sidecar or dim_info, unless the slices are plainly thick along another axis.

    Programs that reorient an image often leave both as they were.
    """
    direction = term(fields.get("SliceEncodingDirection")).removesuffix("-")
    number = "ijk".index(direction) if direction in ("i", "j", "k") else header.get_dim_info()[2]
    if number is None or len(scan.spacing) < 3:
        return None
    axis = -1 - number
    return axis if _THICK * scan.spacing[axis] > max(scan.spacing) else None


def _read_head(stream: Stream, is_pair: bool) -> tuple[Nifti1Header, bytes]:
    header = parse_header(stream.file.read(Nifti2Header.sizeof_hdr))
    if not is_pair and header["magic"] != header.single_magic:
        raise Unreadable("it is only the header of an Analyze or NIfTI pair; name it .hdr, beside its .img")
    header = as_nifti(header)
    if int(header["intent_code"]) in _CIFTI:
        raise Unreadable("it is CIFTI, which holds values on a surface and no image")
    if not 1 <= header["dim"][0] <= 7:
        raise Unreadable(f"its header is damaged: it declares {header['dim'][0]} axes")
    if is_pair:
        return header, read_small(stream.path)
    offset = max(int(header["vox_offset"]), header.single_vox_offset)  # Some programs leave it at 0.
    if offset > MAX_HEADER_BYTES:
        raise Unreadable(f"it declares a header of {offset:,} bytes; the limit is {MAX_HEADER_SIZE}")
    stream.require(offset)
    stream.file.seek(0)
    head = stream.file.read(offset)
    check_held(offset, len(head))
    return header, head


def _axis_labels(
    shape: tuple[int, ...], intent: int, has_gradients: bool, coordinates: Mapping[str, NDArray]
) -> tuple[str, ...]:
    """A fifth axis holds components. But ITK also puts a series there, and leaves the fourth at length 1."""
    labels = list(plain_labels(len(shape)))
    if shape[1:-3] == (1,) and (has_gradients or intent in _PLAIN):
        labels[0] = vector_label(shape[0], has_gradients)
    for name, label in _AXIS_LABELS.items():
        for axis, size in enumerate(shape[:-3] if name in coordinates else ()):
            line = coordinates[name][(0,) * axis + (slice(None),) + (0,) * (len(shape) - 4 - axis)]
            if len(set(line)) == size > 1:
                labels[axis] = label
    return tuple(labels)


def _caveats(header: Nifti1Header, only_copied: list[str]) -> tuple[str, ...]:
    caveats, intent = [], int(header["intent_code"])
    if intent == _DISPLACEMENT:
        caveats.append(
            "its displacements stay towards right and anterior, where ITK expects left and posterior"
        )
    elif intent not in _PLAIN + _LABELS:
        caveats.append(f"only a NIfTI tells what its values mean (intent code {intent})")
    if only_copied:
        caveats.append(f"only a NIfTI gets its {', '.join(only_copied)}")
    return tuple(caveats)
