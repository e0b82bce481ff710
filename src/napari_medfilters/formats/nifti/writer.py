"""From a scan to a NIfTI or a pair, with its source's header and sidecars if that is one too."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from numpy.typing import NDArray

from ..._version import __version__
from ...scan.model import RELEASE, SOFTWARE, Derivation, Scan, header_of
from ...scan.patient_space import normal_of
from ...scan.problems import warn
from ..arrays.lossless_types import Scaled, first_exact, storage_types
from ..arrays.slab_writing import slabs
from ..file_formats import DETACHED, stem_of, suffix_of
from ..metadata.bids_fields import fields_of
from ..metadata.conversion import (
    affine_to_ras,
    as_volumes,
    is_vector_field,
    leading_axes,
    rearranged,
    with_time_fourth,
)
from ..metadata.gradients import as_fsl, trace_volumes
from ..storage.streams import created
from .header import COLOUR_BYTES, NO_EXTENSIONS, NiftiHeader, as_nifti, is_analyze, parse_header, with_record
from .pairs import matrix_file_of
from .sidecars import as_json, write_sidecars

_LONGEST_SIDE = 32767  # In NIfTI-1.
_DESCRIPTION_BYTES = 79
_EARLIER_RELEASE = re.compile(rb" \(napari-medfilters \d\S*\)$")
_COLOURS = {3: "RGB", 4: "RGBA"}
_ANALYZE_TYPES = [np.dtype(name) for name in ("int16", "int32", "float32", "float64")]


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    source = header_of(scan, NiftiHeader)
    if source:
        _write_like(path, scan, source, derivation)
        return
    scan = with_time_fourth(as_volumes(scan))
    traces = _traces(scan)
    if traces.any():
        apart = path.with_name(f"{stem_of(path)}_trace{suffix_of(path)}")
        warn(f"{scan.name}: its trace image has no direction, which fitting needs, so it is in {apart.name}")
        trace_scan = replace(_some_volumes(scan, traces), bvecs=None)
        _write_new(apart, trace_scan, derivation)
        scan = _some_volumes(scan, ~traces)
    _write_new(path, scan, derivation)


def _traces(scan: Scan) -> NDArray:
    """Which places along the fourth axis hold a trace image among volumes that have a direction."""
    count = leading_axes(scan)
    if count == 0 or scan.bvecs is None or not scan.bvecs.any():
        return np.zeros(0, bool)
    places = scan.data.shape[count - 1]
    is_trace = trace_volumes(scan).reshape(-1, places)
    return np.asarray(is_trace.all(axis=0))


def _some_volumes(scan: Scan, chosen: NDArray) -> Scan:
    count = leading_axes(scan)
    places = np.flatnonzero(chosen)
    return rearranged(scan, lambda array: np.take(array, places, axis=count - 1), scan.axis_labels[:count])


def _write_like(path: Path, scan: Scan, source: NiftiHeader, derivation: Derivation) -> None:
    header = parse_header(source.head)
    extensions = source.head[header.sizeof_hdr :]
    types = storage_types(scan.data.dtype)
    if is_analyze(header) and suffix_of(path) in DETACHED:
        types = _ANALYZE_TYPES
        if source.matrix_file:
            matrix_file_of(path).write_bytes(source.matrix_file)
    elif is_analyze(header):
        header = as_nifti(header)
        _place(header, scan)
    sidecars = dict(source.sidecars.contents)
    fields = scan.details.parameters
    if derivation.changes_units and fields != source.sidecars.fields:
        sidecars[".json"] = as_json(fields)
    write_sidecars(path, sidecars)
    _write_image(path, scan, derivation, header, types=types, extensions=extensions, as_source=source.stored)


def _write_new(path: Path, scan: Scan, derivation: Derivation) -> None:
    sidecars = as_fsl(scan)
    fields = fields_of(scan)
    if fields:
        fields["ConversionSoftware"] = SOFTWARE
        fields["ConversionSoftwareVersion"] = __version__
        sidecars[".json"] = as_json(fields)
    write_sidecars(path, sidecars)
    _write_image(path, scan, derivation, _new_header(scan), types=storage_types(scan.data.dtype))


def _write_image(
    path: Path,
    scan: Scan,
    derivation: Derivation,
    header: Nifti1Header,
    *,
    types: list[np.dtype],
    extensions: bytes = NO_EXTENSIONS,
    as_source: Scaled | None = None,
) -> None:
    """Complete the header, and write it and the voxels: as the source stores them, or in one of `types`."""
    _describe(header, derivation)
    is_pair = suffix_of(path) in DETACHED
    if not is_pair:  # A single file always has the bytes that say whether extensions follow.
        extensions = extensions.ljust(len(NO_EXTENSIONS), b"\0")
    extensions = with_record(extensions, header.endianness, derivation.record)
    header["vox_offset"] = 0 if is_pair else header.sizeof_hdr + len(extensions)
    if not is_analyze(header):
        header["magic"] = header.pair_magic if is_pair else header.single_magic

    def write_as(stored: Scaled) -> None:
        if scan.rgb:
            header.set_data_dtype(_COLOURS[scan.data.shape[-1]])
        elif stored != as_source:
            header.set_data_dtype(stored.dtype)
            header["scl_slope"] = 1
            header["scl_inter"] = 0
            stored = Scaled(header.get_data_dtype())  # In the header's byte order.
        with ExitStack() as files:
            file = files.enter_context(created(path))
            file.write(header.binaryblock + extensions)
            if is_pair:
                voxel_suffix, _matrix_suffix = DETACHED[suffix_of(path)]
                file = files.enter_context(created(path.with_name(stem_of(path) + voxel_suffix)))
            for slab in slabs(scan.data):
                file.write(stored.stored(slab).data)

    if scan.rgb:
        first_exact(write_as, [COLOUR_BYTES], "NIfTI holds colour only as whole numbers from 0 to 255")
        return
    choices = [Scaled(dtype) for dtype in types]
    if as_source:
        choices.insert(0, as_source)
    first_exact(write_as, choices)


def _describe(header: Nifti1Header, derivation: Derivation) -> None:
    if derivation.changes_units:
        header["cal_min"] = header["cal_max"] = 0
    if not derivation.line:
        return
    earlier, _, _ = header["descrip"].item().partition(b"\0")
    earlier = _EARLIER_RELEASE.sub(b"", earlier)
    text = derivation.line.encode()
    if earlier:  # It stays, because converters note the echo time and the like there.
        text = earlier + b"; " + text
    with_release = text + f" ({RELEASE})".encode()
    if len(with_release) <= _DESCRIPTION_BYTES:
        text = with_release
    # Decoding drops a letter that was cut in two.
    header["descrip"] = text[:_DESCRIPTION_BYTES].decode(errors="ignore").encode()


def _new_header(scan: Scan) -> Nifti1Header:
    details = scan.details
    shape = scan.data.shape[: len(scan.axis_labels)]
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
    space_unit = "mm" if details.spacing_known else None
    time_unit = "sec" if details.time_step else None
    header.set_xyzt_units(space_unit, time_unit)
    _place(header, scan)
    if scan.window:
        header["cal_min"], header["cal_max"] = scan.window
    if details.stated_kind == "labels":
        header.set_intent("label")
    return header


def _place(header: Nifti1Header, scan: Scan) -> None:
    if scan.affine is None:
        return
    header.set_sform(affine_to_ras(scan.affine), "scanner")
    # A qform cannot hold a gantry's tilt, so it stacks the slices straight.
    normal = normal_of(scan.affine)
    straight = scan.affine.copy()
    straight[:3, 0] = normal * (normal @ scan.affine[:3, 0])
    header.set_qform(affine_to_ras(straight), "scanner")
