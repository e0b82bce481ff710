"""Images of nibabel and SimpleITK as scans, and back. Whoever holds one has imported its library."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.engine.arrays import Image, as_array
from ..core.engine.layouts import is_colour
from ..scan.kinds import identified
from ..scan.model import SPACE, FileDetails, Scan, plain_scan, vector_label
from ..scan.patient_space import FLIP_RAS, REVERSE_AXES, affine_from, rounded, steps_of, usable
from .arrays.pixel_loading import without_pixels
from .file_formats import format_of
from .storage.errors import FormatError

_OUR_KEY = "napari-medfilters"  # In the `extra` of a nibabel image that we made.
# SimpleITK's keys that tell the kind. A result gets only these, since the others may name the patient.
_MODALITY, _IMAGE_TYPE, _INTENT, _AXIS_KINDS = _KEPT_KEYS = "0008|0060", "0008|0008", "intent_code", "Kinds"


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
        return self.rebuild(result.data.transpose(np.argsort(self.order).tolist()), result)


def as_library_image(image: object) -> LibraryImage | None:
    """None for an array, and for anything else."""
    if isinstance(image, Scan):
        return LibraryImage(image, tuple(range(image.data.ndim)), lambda _, result: result, is_scan=True)
    nibabel, sitk = sys.modules.get("nibabel"), sys.modules.get("SimpleITK")
    if nibabel and isinstance(image, nibabel.spatialimages.SpatialImage):
        return _from_nibabel(image)
    if sitk and isinstance(image, sitk.Image):
        return _from_sitk(sitk, image)
    return None


def _from_nibabel(image: Any) -> LibraryImage:
    data = as_array(np.asanyarray(image.dataobj)).T
    affine = None if image.affine is None else usable((FLIP_RAS @ image.affine)[:, REVERSE_AXES])
    spacing = rounded(image.header.get_zooms()[:3])[::-1] if affine is None else steps_of(affine)
    spacing = spacing[-data.ndim :]
    scan = image.extra.get(_OUR_KEY)
    if scan is None or scan.data.shape != data.shape:
        scan = _header_on_disk(image, data) or _header_in_memory(image, data, spacing)
        scan = identified(replace(scan, data=data, spacing=spacing))
    scan = replace(scan, data=data, spacing=spacing, affine=affine)
    return LibraryImage(scan, tuple(range(data.ndim))[::-1], partial(_to_nibabel, image))


def _header_on_disk(image: Any, data: Image) -> Scan | None:
    """What the image's file, its name and its sidecars say."""
    path = Path(image.get_filename() or "").absolute()
    if file_format := format_of(path):
        with suppress(FormatError):
            scan = file_format.code.read(path, without_pixels)
            return scan if scan.data.shape == data.shape else None
    return None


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
    data = data.astype(np.uint8) if data.dtype == bool else data
    header = image.header.copy()
    header.set_data_dtype(data.dtype)  # Or saving would round floats to the source's integers.
    if result.details.same_units is False and "cal_max" in header:
        header["cal_min"] = header["cal_max"] = 0
    # It has no file now, whose name and sidecars told its kind.
    known = replace(result, data=np.broadcast_to(0, result.data.shape))
    return type(image)(data, image.affine, header, {**image.extra, _OUR_KEY: known})


def _from_sitk(sitk: Any, image: Any) -> LibraryImage:
    from .nifti.reader import kind_of_intent

    data = sitk.GetArrayFromImage(image)
    order = tuple(range(data.ndim))
    has_components = data.ndim > image.GetDimension()
    rgb = has_components and is_colour(data.shape, data.dtype)
    spacing = rounded(image.GetSpacing()[:3])[::-1]
    if has_components and not rgb:
        order = (order[-1], *order[:-1])
        scan = plain_scan(data[..., 0], rgb=False, spacing=spacing)
        label = vector_label(data.shape[-1], has_gradients=False)
        details = FileDetails(is_vector=label == "component")
        scan = replace(
            scan, data=data.transpose(order), axis_labels=(label, *scan.axis_labels), details=details
        )
    else:
        scan = plain_scan(data, rgb, spacing)
    keys = {key: image.GetMetaData(key).strip() for key in _KEPT_KEYS if image.HasMetaDataKey(key)}
    intent = keys.get(_INTENT, "")
    details = replace(
        scan.details,
        stated_kind=kind_of_intent(int(intent)) if intent.isdecimal() else None,
        image_type=tuple(keys[_IMAGE_TYPE].split("\\")) if _IMAGE_TYPE in keys else (),
    )
    scan = replace(scan, modality=keys.get(_MODALITY, ""), affine=_sitk_affine(image), details=details)
    if scan.axis_labels == SPACE and keys.get(_AXIS_KINDS, "").endswith(("list", "time")):
        scan = replace(scan, axis_labels=("time", "y", "x"), spacing=spacing[-2:])
    return LibraryImage(identified(scan), order, partial(_to_sitk, sitk, image))


def _sitk_affine(image: Any) -> np.ndarray | None:
    count = image.GetDimension()
    steps = np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing()
    steps = np.pad(steps, (0, 1))[:3, : min(count, 3)]
    return affine_from(list(steps.T), np.r_[image.GetOrigin(), 0][:3])


def _to_sitk(sitk: Any, image: Any, data: Image, _: Scan) -> Any:
    data = data.astype(np.uint8) if data.dtype == bool else data
    made = sitk.GetImageFromArray(data, isVector=data.ndim > image.GetDimension())
    made.CopyInformation(image)
    for key in filter(image.HasMetaDataKey, _KEPT_KEYS):
        made.SetMetaData(key, image.GetMetaData(key))
    return made
