"""`write`: from an array to a file of any format."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.engine.arrays import ImageLike
from ..core.engine.monitor import checkpoint
from .dicom import write_dicom
from .file_formats import FORMATS, Format, format_of
from .scan.model import Scan, checked_data, derivation_of, details_of, plain_scan
from .scan.record import encode_record
from .storage.disk import PathLike, publish_files, require_free, staging_folder
from .storage.errors import warn

_LIKE_A_SUFFIX = re.compile(r"\.[a-z][a-z0-9]{0,4}", re.IGNORECASE)


def write(
    path: PathLike,
    data: ImageLike,
    like: Scan | None = None,
    *,
    description: str = "",
    same_units: bool | None = None,
) -> list[Path]:
    """Write an array in the format that the path's suffix names. It appears whole or not at all.

    Parameters
    ----------
    path : str or path-like
        Ending in ``.nii``, ``.nii.gz``, ``.nrrd``, ``.tif``, ``.png`` or ``.npy``. A folder or ``.dcm`` is
        DICOM, as `write_dicom` writes it.
    data : numpy.ndarray or dask.array.Array
        Real values. Only DICOM ever rounds them. A dask array is computed a few slices at a time.
    like : Scan, optional
        The scan that `data` was made from, whose shape it has. In that scan's format, the file gets its
        header and axis order; in another, its spacing and its place in the patient. If `data` is its own,
        as after ``like = recipe(scan)``, the file records the steps that made it.
    description : str, optional
        The processing steps, for the header.
    same_units : bool, optional
        False if the values were equalised or stretched: the file then claims no units and no window.

    Returns
    -------
    list of pathlib.Path
        The new files: the image, then any sidecars.

    Raises
    ------
    FileExistsError
        If `path` is taken. Nothing is ever overwritten.

    Warns
    -----
    UserWarning
        If the format cannot hold something that `like` has, such as uneven slice positions.
    """
    if not os.fspath(path):
        raise ValueError("path is empty; give a file's name, or a new folder")
    kind = _format_for(path)
    if kind is None:
        files = write_dicom(path, data, like, description=description, same_units=same_units)
    else:
        files = _write_file(Path(path), kind, data, like, description, same_units)
    if like is not None and like.files and kind is not format_of(like.files[0]):
        for caveat in details_of(like).caveats:
            warn(f"{like.name}: {caveat}")
        if like.inverted and kind and not kind.has_polarity:
            warn(f"{like.name}: low values are meant to be white, which {kind.title} cannot say")
        if like.bvals is not None and not (kind and kind.has_gradients):
            warn(f"{like.name}: its b-values and diffusion directions are lost; NIfTI would keep them")
    return files


def _format_for(path: PathLike) -> Format | None:
    given = Path(path)
    if os.fspath(path).endswith(("/", os.sep)):
        return None
    kind = format_of(given)
    if kind and kind.suffix_of(given) in kind.suffixes:
        return kind
    if given.is_dir() or given.suffix.lower() == ".dcm" or not _LIKE_A_SUFFIX.fullmatch(given.suffix):
        return None
    suffixes = ", ".join(kind.suffixes[0] for kind in FORMATS)
    raise ValueError(
        f"{given.suffix} cannot be written; use {suffixes} or .dcm, or end a DICOM folder with a slash"
    )


def _write_file(
    path: Path, kind: Format, data: ImageLike, like: Scan | None, description: str, same_units: bool | None
) -> list[Path]:
    data = checked_data(data, like, description)
    derivation = derivation_of(data, like, description, same_units)
    # A plain copy stays the same byte for byte. Any other file names at least the release.
    if not derivation.record and (
        description or not (like and like.files and kind is format_of(like.files[0]))
    ):
        derivation = derivation._replace(record=encode_record(()))
    if like is None:
        like = plain_scan(data, rgb=data.ndim > 2 and data.shape[-1] in (3, 4) and data.dtype == np.uint8)
    elif derivation.changes_units:
        like = replace(like, window=None, units="")
    require_free(path, may_be_folder=False)
    with staging_folder(path) as staging:
        image = staging / path.name
        kind.code.write(image, data, like, derivation)
        sidecars = sorted(file for file in staging.iterdir() if file != image)
        checkpoint()
        publish_files([*sidecars, image], path.parent)
    return [path.with_name(file.name) for file in (image, *sidecars)]
