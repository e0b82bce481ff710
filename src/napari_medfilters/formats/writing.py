"""`write`: from an array to a file of any format."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..core.engine.arrays import Image, ImageLike
from ..core.engine.layouts import is_colour
from ..core.engine.monitor import share
from ..scan.model import Derivation, Scan, checked_data, derivation_of, plain_scan
from ..scan.record import encode_record
from .arrays.pixel_loading import without_pixels
from .dicom import with_parameters, write_dicom
from .file_formats import WRITABLE, Format, format_of
from .library_images import as_library_image
from .metadata.bids_fields import without_units
from .metadata.conversion import with_depth
from .metadata.losses import warn_of_losses
from .metadata.unit_check import with_judged_units
from .nifti.pairs import header_name
from .storage.disk import PathLike, require_free, staged_with_sidecars
from .storage.errors import FormatError

_LIKE_A_SUFFIX = re.compile(r"\.[a-z][a-z0-9]{0,4}", re.IGNORECASE)


def write(
    path: PathLike,
    data: ImageLike | Scan,
    like: Scan | None = None,
    *,
    description: str = "",
    same_units: bool | None = None,
) -> list[Path]:
    """Write a scan or array in the format that the path's suffix names. It appears whole or not at all.

    Parameters
    ----------
    path : str or path-like
        Ending in ``.nii``, ``.nii.gz``, ``.hdr``, ``.nrrd``, ``.mgz``, ``.mha``, ``.mhd``, ``.tif``, ``.png``
        or ``.npy``. A folder or ``.dcm`` is DICOM, as `write_dicom` writes it.
    data : Scan, array, or image of nibabel or SimpleITK
        Real values. Only DICOM ever rounds them. A dask array is computed a few slices at a time. A scan
        is its own `like`, and the file records the steps that made it.
    like : Scan, optional
        The scan that `data` was made from, whose shape it has. In that scan's format, the file gets its
        header and axis order; in another, its spacing and its place in the patient.
    description : str, optional
        The processing steps, for the header.
    same_units : bool, optional
        False if the values were equalised or stretched: the file then claims no units and no window.
        By default this is judged by comparing up to three slices with `like`.

    Returns
    -------
    list of pathlib.Path
        The new files: the image, then any data file and sidecars.

    Raises
    ------
    FileExistsError
        If `path` is taken. Nothing is ever overwritten.

    Warns
    -----
    UserWarning
        Naming all that `like` knows and the file does not, such as its place in the patient or its units.
    """
    if not os.fspath(path):
        raise ValueError("path is empty; give a file's name, or a new folder")
    library_image = as_library_image(data)
    if library_image:
        data = library_image.scan
    file_format = _format_for(path)
    if file_format is None:
        return write_dicom(path, data, like, description=description, same_units=same_units)
    return _write_file(
        header_name(Path(path)), file_format, data, like=like, description=description, same_units=same_units
    )


def _format_for(path: PathLike) -> Format | None:
    """The format to write. None for DICOM."""
    given = header_name(Path(path))
    if os.fspath(path).endswith(("/", os.sep)):
        return None
    file_format = format_of(given)
    if file_format and file_format.suffix_of(given) in file_format.suffixes:
        return file_format
    if given.is_dir() or given.suffix.lower() == ".dcm" or not _LIKE_A_SUFFIX.fullmatch(given.suffix):
        return None
    suffixes = ", ".join(each.suffixes[0] for each in WRITABLE)
    raise ValueError(
        f"{given.suffix} cannot be written; use {suffixes} or .dcm, or end a DICOM folder with a slash"
    )


def _write_file(
    path: Path,
    file_format: Format,
    data: ImageLike | Scan,
    like: Scan | None,
    description: str,
    same_units: bool | None,
) -> list[Path]:
    data, like = checked_data(data, like, description)
    derivation = derivation_of(data, like, description, same_units)
    derivation = with_judged_units(derivation, data, like)
    is_conversion = _is_conversion(like, file_format)
    if not derivation.record and (description or is_conversion):  # A plain copy stays the same byte for byte.
        derivation = derivation._replace(record=encode_record(()))
    require_free(path, may_be_folder=False)
    scan = _scan_to_write(data, like, file_format, derivation)
    with staged_with_sidecars(path) as image:
        file_format.code.write(image, scan, derivation)
        if like is not None:  # Before anything appears, in case warnings are errors.
            with suppress(FormatError), share(0):  # A file may exceed the limits of reading.
                written = file_format.code.read(image, without_pixels)
                warn_of_losses(scan, written, file_format.title, is_conversion=is_conversion)
        others = sorted(file for file in image.parent.iterdir() if file != image)
    return [path.with_name(file.name) for file in (image, *others)]


def _is_conversion(like: Scan | None, file_format: Format) -> bool:
    if like is None or not like.files:
        return True
    source = format_of(like.files[0])
    return source is None or source.module != file_format.module


def _scan_to_write(data: Image, like: Scan | None, file_format: Format, derivation: Derivation) -> Scan:
    """The data, with all that the file should say of it."""
    if like is None:
        return plain_scan(data, rgb=is_colour(data.shape, data.dtype))
    if not file_format.is_picture:
        like = with_depth(like)
    scan = replace(with_parameters(like), data=data)
    if derivation.changes_units:
        return without_units(scan)
    return scan
