"""Images of nibabel and SimpleITK as scans, and back. Whoever holds one has imported its library."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.engine.arrays import Image, as_array
from ..core.engine.layouts import is_colour
from ..scan.kinds import identified
from ..scan.model import SPACE, FileDetails, Scan, plain_scan, vector_label
from ..scan.patient_space import affine_from, rounded, steps_of
from .arrays.pixel_loading import without_pixels
from .file_formats import format_of
from .metadata.conversion import affine_from_ras, in_three_dimensions
from .storage.errors import FormatError

_OUR_KEY = "napari-medfilters"  # In the `extra` of a nibabel image that we made.
# SimpleITK's keys that tell the kind. A result gets only these, since the others may name the patient.
_MODALITY = "0008|0060"
_IMAGE_TYPE = "0008|0008"
_INTENT = "intent_code"
_AXIS_KINDS = "Kinds"
_KEPT_KEYS = (_MODALITY, _IMAGE_TYPE, _INTENT, _AXIS_KINDS)


@dataclass(frozen=True)
class LibraryImage:
    """An image as a scan, with what leads back to it."""

    scan: Scan
    order: tuple[int, ...]  # For each axis of the scan's data, that axis of the image's own array.
    rebuild: Callable[[Image, Scan], Any]  # From a result's data in the image's order, and the result.
    is_scan: bool = False

    @property
    def is_reversed(self) -> bool:
        """Whether its array has x first, as nibabel's has."""
        return self.order == tuple(range(len(self.order)))[::-1]

    def like_image(self, result: Scan) -> Any:
        data = result.data.transpose(np.argsort(self.order).tolist())
        return self.rebuild(data, result)


def as_library_image(image: object) -> LibraryImage | None:
    """None for an array, and for anything else."""
    if isinstance(image, Scan):
        order = tuple(range(image.data.ndim))
        return LibraryImage(image, order, rebuild=lambda data, result: result, is_scan=True)
    nibabel = sys.modules.get("nibabel")
    sitk = sys.modules.get("SimpleITK")
    if nibabel and isinstance(image, nibabel.spatialimages.SpatialImage):
        return _from_nibabel(image)
    if sitk and isinstance(image, sitk.Image):
        return _from_sitk(sitk, image)
    return None


def _from_nibabel(image: Any) -> LibraryImage:
    data = as_array(np.asanyarray(image.dataobj)).T
    affine = None if image.affine is None else affine_from_ras(image.affine)
    spacing = rounded(image.header.get_zooms()[:3])[::-1] if affine is None else steps_of(affine)
    spacing = spacing[-data.ndim :]
    scan = image.extra.get(_OUR_KEY)
    if scan is None or scan.data.shape != data.shape:
        scan = _header_on_disk(image, data)
        if scan is None:
            scan = _header_in_memory(image, data, spacing)
        scan = identified(replace(scan, data=data, spacing=spacing))
    scan = replace(scan, data=data, spacing=spacing, affine=affine)
    order = tuple(reversed(range(data.ndim)))
    return LibraryImage(scan, order, rebuild=partial(_to_nibabel, image))


def _header_on_disk(image: Any, data: Image) -> Scan | None:
    """What the image's file, its name and its sidecars say."""
    path = Path(image.get_filename() or "").absolute()
    file_format = format_of(path)
    if file_format is None:
        return None
    try:
        scan = file_format.code.read(path, without_pixels)
    except FormatError:
        return None
    if scan.data.shape != data.shape:
        return None
    return scan


def _header_in_memory(image: Any, data: Image, spacing: tuple[float, ...]) -> Scan:
    from .nifti.reader import kind_of_intent, stated_slice_axis

    scan = plain_scan(data, rgb=False, spacing=spacing)
    if not hasattr(image.header, "get_intent"):
        return scan
    details = FileDetails(
        slice_axis=stated_slice_axis(image.header, {}, scan),
        stated_kind=kind_of_intent(int(image.header["intent_code"])),
    )
    return replace(scan, details=details)


def _to_nibabel(image: Any, data: Image, result: Scan) -> Any:
    if data.dtype == bool:
        data = data.astype(np.uint8)
    header = image.header.copy()
    header.set_data_dtype(data.dtype)  # Or saving would round floats to the source's integers.
    if result.details.same_units is False and "cal_max" in header:
        header["cal_min"] = header["cal_max"] = 0
    # It has no file now, whose name and sidecars told its kind.
    known = replace(result, data=np.broadcast_to(0, result.data.shape))
    extra = {**image.extra, _OUR_KEY: known}
    return image.__class__(data, image.affine, header, extra)


def _from_sitk(sitk: Any, image: Any) -> LibraryImage:
    data = sitk.GetArrayFromImage(image)
    order = tuple(range(data.ndim))
    has_components = data.ndim > image.GetDimension()
    rgb = has_components and is_colour(data.shape, data.dtype)
    spacing = rounded(image.GetSpacing()[:3])[::-1]
    if has_components and not rgb:
        order = (order[-1], *order[:-1])
        one_component = plain_scan(data[..., 0], rgb=False, spacing=spacing)
        label = vector_label(data.shape[-1], has_gradients=False)
        scan = replace(
            one_component,
            data=data.transpose(order),
            axis_labels=(label, *one_component.axis_labels),
            details=FileDetails(is_vector=label == "component"),
        )
    else:
        scan = plain_scan(data, rgb=rgb, spacing=spacing)
    scan = _with_sitk_header(scan, image)
    return LibraryImage(identified(scan), order, rebuild=partial(_to_sitk, sitk, image))


def _with_sitk_header(scan: Scan, image: Any) -> Scan:
    from .nifti.reader import kind_of_intent

    keys = {key: image.GetMetaData(key).strip() for key in _KEPT_KEYS if image.HasMetaDataKey(key)}
    details = scan.details
    if keys.get(_INTENT, "").isdecimal():
        details = replace(details, stated_kind=kind_of_intent(int(keys[_INTENT])))
    if _IMAGE_TYPE in keys:
        details = replace(details, image_type=tuple(keys[_IMAGE_TYPE].split("\\")))
    scan = replace(scan, modality=keys.get(_MODALITY, ""), affine=_sitk_affine(image), details=details)
    if scan.axis_labels == SPACE and keys.get(_AXIS_KINDS, "").endswith(("list", "time")):
        scan = replace(scan, axis_labels=("time", "y", "x"), spacing=scan.spacing[-2:])
    return scan


def _sitk_affine(image: Any) -> np.ndarray | None:
    count = image.GetDimension()
    steps = np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing()
    directions = [in_three_dimensions(column) for column in steps.T[:3]]
    return affine_from(directions, in_three_dimensions(image.GetOrigin()))


def _to_sitk(sitk: Any, image: Any, data: Image, _: Scan) -> Any:
    if data.dtype == bool:
        data = data.astype(np.uint8)
    made = sitk.GetImageFromArray(data, isVector=data.ndim > image.GetDimension())
    made.CopyInformation(image)
    for key in filter(image.HasMetaDataKey, _KEPT_KEYS):
        made.SetMetaData(key, image.GetMetaData(key))
    return made
