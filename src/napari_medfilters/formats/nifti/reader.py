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
from ...scan.patient_space import steps_of, time_step_of
from ...scan.record import decode_record
from ..arrays.pixel_loading import Loader, Pixels, RawValues, RealValues
from ..file_formats import PAIR, stem_of
from ..metadata.bids_fields import NO_UNITS, coordinates_in, term
from ..metadata.gradients import Gradients
from ..storage.errors import Unreadable, errors_naming
from ..storage.size_limits import MAX_HEADER_BYTES, MAX_HEADER_SIZE, check_held, check_size
from ..storage.streams import Stream, open_stream, read_small
from ..storage.zip_archives import exists
from .header import (
    NiftiHeader,
    as_nifti,
    geometry,
    is_analyze,
    parse_header,
    record_in,
    spm_affine,
    storage,
    time_step,
)
from .pairs import matrix_file_of, voxel_file_of
from .sidecars import Sidecars, component_of, read_sidecars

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
    notes: list[str] = []
    is_pair = bool(PAIR.suffix_of(path))
    with errors_naming(path, "its header is damaged"), open_stream(path) as stream:
        header, head = _read_head(stream, is_pair)
        shape = tuple(map(int, reversed(header.get_data_shape())))
        stored, colours = storage(header)
        size = check_size(shape[:-2], shape[-2:], stored.dtype.itemsize * math.prod(colours))
        spatial_axes = min(len(shape), 3)
        affine, spacing = geometry(header, spatial_axes, notes)
        if is_pair:
            voxel_file = voxel_file_of(path)
            offset = max(0, int(header["vox_offset"]))
        else:
            voxel_file = path
            offset = len(head)
    with errors_naming(voxel_file, "it cannot be read"), open_stream(voxel_file) as stream:
        stream.require(offset + size)
    plane = shape[-2:] + colours
    raw = RawValues(offset, stored.dtype, plane_values=math.prod(plane), planes=math.prod(shape[:-2]))
    pixels = Pixels(
        voxel_file, leading=shape[:-2], plane=plane, dtype=stored.real_dtype, read=RealValues(raw, stored)
    )

    volumes = shape[:-3]
    matrix_file = b""
    stored_header = parse_header(head)
    if is_analyze(stored_header):
        _note_analyze_time_step(stored_header, math.prod(volumes), notes)
        matrix_file, affine = _read_matrix_file(matrix_file_of(path), notes)
        if affine is not None:
            spacing = steps_of(affine)[-spatial_axes:]

    intent = int(header["intent_code"])
    sidecars = read_sidecars(path)
    gradients = sidecars.gradients(math.prod(volumes), affine)
    coordinates = coordinates_in(sidecars.fields, volumes, notes)
    labels = _axis_labels(shape, intent, coordinates, has_gradients=gradients.bvals is not None)
    if "component" not in coordinates:
        component = component_of(sidecars, path, middle_slice=partial(_middle_slice, pixels))
        if component:
            coordinates["component"] = frozen(np.full(volumes, component))
    extensions = head[header.sizeof_hdr :]
    record = decode_record(record_in(extensions, header.endianness), notes)

    name = stem_of(path)
    modality = term(sidecars.fields.get("Modality")).upper()
    scan = Scan(
        data=load(pixels),
        spacing=spacing or (1.0,) * spatial_axes,
        name=name,
        modality=modality,
        window=None if colours else as_window(float(header["cal_min"]), float(header["cal_max"])),
        rgb=bool(colours),
        units=_units(sidecars.fields, modality),
        axis_labels=labels,
        affine=affine,
        files=(path, voxel_file) if is_pair else (path,),
        warnings=tuple(f"{name}: {note}" for note in notes + sidecars.notes),
        bvals=gradients.bvals,
        bvecs=gradients.bvecs,
        coordinates=coordinates,
    )
    details = FileDetails(
        acquisition=tuple(str(sidecars.fields.get(key)) for key in ("AcquisitionTime", "EchoTime")),
        header=NiftiHeader(head, stored, sidecars, matrix_file),
        spacing_known=spacing is not None,
        time_step=time_step(header),
        slice_axis=stated_slice_axis(header, sidecars.fields, scan),
        stated_kind=kind_of_intent(intent),
        image_type=sidecars.image_type,
        may_show_text=term(sidecars.fields.get("BurnedInAnnotation")).upper() == "YES",
        is_vector=_has_only_a_fifth_axis(shape) and labels[0] == "component",
        parameters=sidecars.fields,
        caveats=_caveats(intent, sidecars, gradients),
        record=record,
    )
    return replace(scan, details=details)


def kind_of_intent(intent: int) -> Kind | None:
    if intent in _LABELS:
        return "labels"
    if intent in _STATISTICS or intent in _OTHER_MAPS:
        return "map"
    return None


def stated_slice_axis(header: Nifti1Header, fields: Mapping[str, Any], scan: Scan) -> int | None:
    """By the sidecar or dim_info, unless the slices are plainly thick along another axis.

    Programs that reorient an image often leave both as they were.
    """
    direction = term(fields.get("SliceEncodingDirection")).removesuffix("-")
    if direction in ("i", "j", "k"):
        file_axis = "ijk".index(direction)
    else:
        _frequency, _phase, file_axis = header.get_dim_info()
    if file_axis is None or len(scan.spacing) < 3:
        return None
    axis = -1 - file_axis
    if max(scan.spacing) >= _THICK * scan.spacing[axis]:
        return None
    return axis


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


def _note_analyze_time_step(header: Nifti1Header, volumes: int, notes: list[str]) -> None:
    step = time_step_of(header["pixdim"][4])
    if step and volumes > 1:
        notes.append(f"its time step of {step:g} is not used, because Analyze does not tell seconds from ms")


def _read_matrix_file(path: Path, notes: list[str]) -> tuple[bytes, NDArray | None]:
    """The content of SPM's .mat, if there is one, and its affine. Analyze itself has none."""
    if not exists(path):
        return b"", None
    with errors_naming(path, "it cannot be read"):
        content = read_small(path)
        affine = spm_affine(content)
    if affine is None:
        notes.append(f"{path.name} is not used, because it holds no single matrix named mat")
    return content, affine


def _middle_slice(pixels: Pixels) -> NDArray:
    """Of the first volume."""
    middle = pixels.leading[-1] // 2 if pixels.leading else 0
    with errors_naming(pixels.path, "its data is damaged"), open_stream(pixels.path) as stream:
        return pixels.read(stream, middle, middle + 1).reshape(pixels.plane)


def _units(fields: Mapping[str, Any], modality: str) -> str:
    units = term(fields.get("Units"))
    if units == NO_UNITS:
        return ""
    if not units and modality == "CT":
        return "HU"
    return units


def _has_only_a_fifth_axis(shape: tuple[int, ...]) -> bool:
    return len(shape) == 5 and shape[1] == 1


def _axis_labels(
    shape: tuple[int, ...], intent: int, coordinates: Mapping[str, NDArray], has_gradients: bool
) -> tuple[str, ...]:
    """A fifth axis holds components. But ITK also puts a series there, and leaves the fourth at length 1."""
    labels = list(plain_labels(len(shape)))
    if _has_only_a_fifth_axis(shape) and (has_gradients or intent in _PLAIN):
        labels[0] = vector_label(shape[0], has_gradients)
    for name, label in _AXIS_LABELS.items():
        if name not in coordinates:
            continue
        for axis, size in enumerate(coordinates[name].shape):
            lines = np.moveaxis(coordinates[name], axis, -1).reshape(-1, size)
            if size > 1 and len(set(lines[0])) == size:
                labels[axis] = label
    return tuple(labels)


def _caveats(intent: int, sidecars: Sidecars, gradients: Gradients) -> tuple[str, ...]:
    caveats = []
    if intent == _DISPLACEMENT:
        caveats.append(
            "its displacements stay towards right and anterior, where ITK expects left and posterior"
        )
    elif intent not in _PLAIN + _LABELS:
        caveats.append(f"only a NIfTI tells what its values mean (intent code {intent})")
    understood = {".bval": gradients.bvals, ".bvec": gradients.bvecs}
    only_copied = [suffix for suffix in sidecars.contents if understood.get(suffix) is None]
    if only_copied:
        caveats.append(f"only a NIfTI gets its {', '.join(only_copied)}")
    return tuple(caveats)
