"""`read` and `read_dicom`: from paths to scans."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ..core.engine.monitor import share
from ..scan.model import Scan
from ..scan.problems import Problem, ScanWarning, problems_text, warn
from .arrays.pixel_loading import Loader
from .dicom import DicomError, DicomWarning, NoImages
from .file_discovery import NOT_AN_IMAGE, FolderContents, FoundFile, find
from .file_formats import TITLES, format_of
from .storage.disk import PathLike, as_paths
from .storage.errors import FormatError
from .storage.zip_archives import is_zip


def read(path_or_paths: PathLike | Iterable[PathLike], *, lazy: bool | None = None) -> list[Scan]:
    """Read DICOM, NIfTI, Analyze, NRRD, MGH, MetaImage, TIFF, PNG, JPEG, BMP or .npy files as scans.

    Parameters
    ----------
    path_or_paths : str, path-like, or a list of them
        Files, folders or zips. The last two are searched at any depth, and other files in them are skipped.
    lazy : bool, optional
        True gives dask arrays, which read a slice when it is needed; False gives NumPy arrays. By default
        a scan is lazy if it would take the pixels in memory beyond 1 GiB, or is DICOM of over 1,000 slices.

    Returns
    -------
    list of Scan
        At least one. DICOM comes first, as `read_dicom` orders it; pictures come last.

    Raises
    ------
    ValueError
        If a path does not exist, or no image can be read. It names the file and the cause.

    Warns
    -----
    UserWarning
        For geometry that is guessed or uneven, and for damaged files among sound ones.
    """
    load = Loader(lazy)
    paths = as_paths(path_or_paths)
    scans, skipped = read_found(paths, find_all(paths), load)
    return announce(scans, skipped)


def read_dicom(path_or_paths: PathLike | Iterable[PathLike], *, lazy: bool | None = None) -> list[Scan]:
    """Read DICOM images as `read` does, and skip files of other formats.

    Parameters
    ----------
    path_or_paths : str, path-like, or a list of them
        Files, DICOMDIRs, zips, or folders, which are searched at any depth. A single file gives only
        its own pixels. Among several files, reports and other strays are skipped.
    lazy : bool, optional
        True gives dask arrays, which decode a slice when it is needed; False gives NumPy arrays.
        By default a scan is lazy if it has more than 1,000 slices, or would take the pixels in
        memory beyond 1 GiB.

    Returns
    -------
    list of Scan
        At least one. The largest come first, localizers last. The scans of each zip follow in turn.

    Raises
    ------
    DicomError
        If a path does not exist, or no image can be read. It names the file and the cause.

    Warns
    -----
    DicomWarning
        For gantry tilt, uneven or guessed spacing, missing slices, and damaged files.
    """
    load = Loader(lazy)
    paths = as_paths(path_or_paths, DicomError)
    try:
        found = find_all(paths)
        found.inputs = [source for source in found.inputs if source.format is None]
        if not found.inputs and not found.problems:
            raise NoImages.of(Problem(paths[0], "no DICOM images were found"))
        scans, skipped = read_found(paths, found, load)
    except FormatError as error:
        raise DicomError.of(*error.problems) from None
    return announce(scans, skipped)


def find_all(paths: list[Path]) -> FolderContents:
    """Search all paths. DICOM files outside zips are pooled, because a series may span several paths."""
    whole = FolderContents()
    pooled: list[Path] = []
    for path in paths:
        found = find(path)
        whole.problems += found.problems
        whole.passed_over |= found.passed_over
        for source in found.inputs:
            if source.format is None and not is_zip(source.origin):
                pooled += source.files
            else:
                whole.inputs.append(source)
    if pooled:
        # A named file that is no DICOM may be a corrupted slice.
        pooled += [path for path in paths if path in whole.passed_over]
        files = tuple(dict.fromkeys(pooled))
        whole.inputs.insert(0, FoundFile(origin=paths[0], files=files, place=Path()))
    unique = {source.files: source for source in whole.inputs}
    whole.inputs = sorted(unique.values(), key=_dicom_first_pictures_last)
    return whole


def _dicom_first_pictures_last(source: FoundFile) -> tuple[bool, bool]:
    return source.format is not None, source.is_picture


def read_found(paths: list[Path], found: FolderContents, load: Loader) -> tuple[list[Scan], list[Problem]]:
    """The scans, of which there is at least one, and what had to be skipped."""
    scans: list[Scan] = []
    errors: list[FormatError] = []
    skipped = list(found.problems)
    for done, source in enumerate(found.inputs):
        damaged: list[Problem] = []
        try:
            with share(1 / (len(found.inputs) - done)):
                scans += source.read(load, damaged)
        except FormatError as error:
            errors.append(error)
            if not isinstance(error, NoImages):  # Reports beside scans deserve no warning.
                skipped += error.problems
        else:
            skipped += damaged
    if not scans:
        raise _why_no_scans(paths[0], found, errors)
    return scans, skipped


def _why_no_scans(path: Path, found: FolderContents, errors: list[FormatError]) -> FormatError:
    if len(errors) == 1 and not found.problems:
        return errors[0]
    problems = list(found.problems)
    for error in errors:
        problems += error.problems
    if problems:
        return FormatError.of(*problems)
    if path in found.passed_over:
        return FormatError.of(Problem(path, f"it is {NOT_AN_IMAGE}"))
    return FormatError.of(Problem(path, f"it holds no {TITLES} image"))


def announce(scans: list[Scan], skipped: list[Problem]) -> list[Scan]:
    """Give the scans' warnings, and one of what was skipped. That one is also added to each scan's."""
    categories: dict[str, type[Warning]] = {}
    for scan in scans:
        for message in scan.warnings:
            categories[message] = _warning_category([scan.files[0]])
    if skipped:
        note = f"Skipped {problems_text(skipped)}"
        categories[note] = _warning_category(problem.path for problem in skipped)
        scans = [replace(scan, warnings=(*scan.warnings, note)) for scan in scans]
    for message, category in categories.items():
        warn(message, category, stacklevel=3)
    return scans


def _warning_category(files: Iterable[Path]) -> type[Warning]:
    if any(format_of(file) is None for file in files):
        return DicomWarning
    return ScanWarning
