"""From a scan to a NIfTI or a pair, with its source's header and sidecars if that is one too."""

import re
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from numpy.typing import NDArray

from ..._version import __version__
from ...scan.model import RELEASE, SOFTWARE, Derivation, Scan, header_of
from ...scan.patient_space import FLIP_RAS, REVERSE_AXES, normal_of
from ...scan.problems import warn
from ..arrays.lossless_types import first_exact, storage_types
from ..arrays.slab_writing import slabs
from ..arrays.slope_intercept import Scaled
from ..file_formats import DETACHED, stem_of, suffix_of
from ..metadata.bids_fields import fields_of
from ..metadata.conversion import as_volumes, is_vector_field, leading_axes, rearranged, with_time_fourth
from ..metadata.gradients import as_fsl, trace_volumes
from ..storage.streams import created
from .extensions import NO_EXTENSIONS, with_record
from .header import COLOUR_BYTES, NiftiHeader, as_nifti, is_analyze, parse_header
from .pairs import matrix_file_of
from .sidecars import as_json, write_sidecars

_LONGEST_SIDE = 32767  # In NIfTI-1.
_DESCRIPTION_BYTES = 79
_EARLIER_RELEASE = re.compile(rb" \(napari-medfilters \d\S*\)$")
_COLOURS = {3: "RGB", 4: "RGBA"}
_ANALYZE_TYPES = [np.dtype(name) for name in ("int16", "int32", "float32", "float64")]


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    if source := header_of(scan, NiftiHeader):
        _write_like(path, scan, source, derivation)
        return
    scan = with_time_fourth(as_volumes(scan))
    if (traces := _traces(scan)).any():
        apart = path.with_name(f"{stem_of(path)}_trace{suffix_of(path)}")
        warn(f"{scan.name}: its trace image has no direction, which fitting needs, so it is in {apart.name}")
        _write_new(apart, replace(_some_volumes(scan, traces), bvecs=None), derivation)
        scan = _some_volumes(scan, ~traces)
    _write_new(path, scan, derivation)


def _traces(scan: Scan) -> NDArray:
    """Which places along the fourth axis hold a trace image among volumes that have a direction."""
    if not leading_axes(scan) or scan.bvecs is None or not scan.bvecs.any():
        return np.zeros(0, bool)
    return np.asarray(trace_volumes(scan).reshape(-1, scan.data.shape[leading_axes(scan) - 1]).all(axis=0))


def _some_volumes(scan: Scan, chosen: NDArray) -> Scan:
    count = leading_axes(scan)
    return rearranged(
        scan, lambda array: np.take(array, np.flatnonzero(chosen), count - 1), scan.axis_labels[:count]
    )


def _write_like(path: Path, scan: Scan, source: NiftiHeader, derivation: Derivation) -> None:
    header, sidecars = parse_header(source.head), dict(source.sidecars.contents)
    extensions, types = source.head[header.sizeof_hdr :], storage_types(scan.data.dtype)
    if is_analyze(header) and suffix_of(path) in DETACHED:
        types = _ANALYZE_TYPES
        if source.matrix_file:
            matrix_file_of(path).write_bytes(source.matrix_file)
    elif is_analyze(header):
        _place(header := as_nifti(header), scan)
    if derivation.changes_units and (fields := scan.details.parameters) != source.sidecars.fields:
        sidecars[".json"] = as_json(fields)
    write_sidecars(path, sidecars)
    _write_image(path, scan, header, extensions, source.stored, types, derivation)


def _write_new(path: Path, scan: Scan, derivation: Derivation) -> None:
    sidecars = as_fsl(scan)
    if fields := fields_of(scan):
        sidecars[".json"] = as_json(
            fields | {"ConversionSoftware": SOFTWARE, "ConversionSoftwareVersion": __version__}
        )
    write_sidecars(path, sidecars)
    header = _new_header(scan)
    _write_image(path, scan, header, NO_EXTENSIONS, None, storage_types(scan.data.dtype), derivation)


def _write_image(
    path: Path,
    scan: Scan,
    header: Nifti1Header,
    extensions: bytes,
    as_source: Scaled | None,
    types: list[np.dtype],
    derivation: Derivation,
) -> None:
    """Complete the header, and write it and the voxels: as the source stores them, or in one of `types`."""
    _describe(header, derivation)
    pair = [path.with_name(stem_of(path) + suffix) for suffix in DETACHED.get(suffix_of(path), ())[:1]]
    extensions = with_record(
        extensions if pair else extensions.ljust(len(NO_EXTENSIONS), b"\0"),
        header.endianness,
        derivation.record,
    )
    header["vox_offset"] = 0 if pair else header.sizeof_hdr + len(extensions)
    if not is_analyze(header):
        header["magic"] = header.pair_magic if pair else header.single_magic

    def write_as(stored: Scaled) -> None:
        if scan.rgb:
            header.set_data_dtype(_COLOURS[scan.data.shape[-1]])
        elif stored != as_source:
            header.set_data_dtype(stored.dtype)
            header["scl_slope"], header["scl_inter"] = 1, 0
            stored = Scaled(header.get_data_dtype())  # In the header's byte order.
        with created(path) as first, created(pair[0]) if pair else nullcontext(first) as voxels:
            first.write(header.binaryblock + extensions)
            for slab in slabs(scan.data):
                voxels.write(stored.stored(slab).data)

    if scan.rgb:
        first_exact(write_as, [COLOUR_BYTES], "NIfTI holds colour only as whole numbers from 0 to 255")
    else:
        first_exact(write_as, filter(None, [as_source, *map(Scaled, types)]))


def _describe(header: Nifti1Header, derivation: Derivation) -> None:
    if derivation.changes_units:
        header["cal_min"] = header["cal_max"] = 0
    if derivation.line:  # Appended, because converters note the echo time and the like there.
        earlier = _EARLIER_RELEASE.sub(b"", header["descrip"].item().split(b"\0")[0])
        text = b"; ".join(filter(None, [earlier, derivation.line.encode()]))
        if len(with_release := text + f" ({RELEASE})".encode()) <= _DESCRIPTION_BYTES:
            text = with_release
        header["descrip"] = text[:_DESCRIPTION_BYTES].decode(errors="ignore").encode()


def _new_header(scan: Scan) -> Nifti1Header:
    shape, details = scan.data.shape[: len(scan.axis_labels)], scan.details
    if len(shape) > 7:
        raise ValueError(f"NIfTI holds at most 7 axes, and data has {len(shape)}")
    header = Nifti1Header() if max(shape) <= _LONGEST_SIDE else Nifti2Header()
    if is_vector_field(scan):  # Components belong on the fifth axis (nifti1.h).
        shape = shape[0], 1, *shape[1:]
        header.set_intent("vector")
    header.set_data_shape(shape[::-1])
    header["pixdim"][1 : 1 + len(scan.spacing)] = scan.spacing[::-1]
    if details.time_step:
        header["pixdim"][4] = details.time_step
    header.set_xyzt_units("mm" if details.spacing_known else None, "sec" if details.time_step else None)
    _place(header, scan)
    if scan.window:
        header["cal_min"], header["cal_max"] = scan.window
    if details.stated_kind == "labels":
        header.set_intent("label")
    return header


def _place(header: Nifti1Header, scan: Scan) -> None:
    if scan.affine is not None:
        header.set_sform(FLIP_RAS @ scan.affine[:, REVERSE_AXES], "scanner")
        # A qform cannot hold a gantry's tilt, so it stacks the slices straight.
        straight, normal = scan.affine.copy(), normal_of(scan.affine)
        straight[:3, 0] = normal * (normal @ scan.affine[:3, 0])
        header.set_qform(FLIP_RAS @ straight[:, REVERSE_AXES], "scanner")
