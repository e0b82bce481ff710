"""What a file, folder or zip holds: the files to read, those that cannot be, and those passed over."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..core.engine.monitor import checkpoint
from .arrays.pixel_loading import Loader
from .dicom import is_dicom_file, read_series
from .dicom.read.recognition import in_scan_order, is_named_dicom, listed_files
from .file_formats import TITLES, Format, format_of
from .nifti.sidecar_search import find_sidecars
from .scan.model import Scan
from .storage.disk import walk
from .storage.errors import FormatError
from .storage.zip_archives import containing_file, exists, is_zip, members

NOT_AN_IMAGE = f"not a {TITLES} file"


@dataclass(frozen=True)
class FoundFile:
    """What is read together: one file, or all that may hold the DICOM series of a folder or zip."""

    origin: Path  # That file, folder or zip.
    files: tuple[Path, ...]
    place: Path  # Relative to the searched folder: the file's path, or the series' folder.
    format: Format | None = None  # None for DICOM.

    @property
    def is_picture(self) -> bool:
        return self.format is not None and self.format.is_picture

    def read(self, load: Loader) -> list[Scan]:
        if self.format is None:
            return read_series(self.origin, [file.absolute() for file in self.files], load)
        return [self.format.code.read(self.origin.absolute(), load)]


@dataclass
class FolderContents:
    inputs: list[FoundFile] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # Each is "path: cause".
    passed_over: dict[Path, str] = field(default_factory=dict)


def find(path: Path, without: Path | None = None) -> FolderContents:
    """List what a path holds, by names and DICOM signatures alone. Nothing below `without` is listed."""
    found = FolderContents()
    try:
        if path.is_dir():
            files = walk(path, found.problems, found.passed_over.__setitem__, without)
            _sort(path, list(files), Path(), found)
        elif is_zip(path):
            _sort(path, members(path, found.passed_over.__setitem__), Path(), found)
        elif not exists(path):
            raise FormatError(f"{path}: there is no such file or folder")
        elif kind := format_of(path):
            found.inputs.append(FoundFile(path, (path,), Path(path.name), kind))
        elif _may_be_dicom(path):
            found.inputs.append(FoundFile(path, tuple(listed_files(path, found.problems)), Path()))
        else:
            found.passed_over[path] = NOT_AN_IMAGE
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror}") from None
    return found


def associated_files(path: Path) -> list[Path]:
    """The files that are read with this one: sidecars, inherited ones too, or a detached header's data."""
    kind = format_of(path)
    if kind and path.suffix.lower() in kind.read_only:
        with suppress(FormatError):  # Reading it will say what is wrong.
            return list(filter(exists, [kind.code.data_file_of(path)]))
    return [sidecar for some in find_sidecars(path).values() for sidecar in some]


def _may_be_dicom(path: Path) -> bool:
    """Whether to read this as DICOM. True also if it cannot be opened, so that reading reports why."""
    return is_named_dicom(path) or is_dicom_file(path) is not False


def _sort(folder: Path, files: list[Path], place: Path, found: FolderContents) -> None:
    singles = {file: kind for file in files if (kind := format_of(file))}
    found.inputs += [
        FoundFile(file, (file,), place / file.relative_to(folder), kind) for file, kind in singles.items()
    ]
    used = {*singles, *(companion for file in singles for companion in associated_files(file))}
    others = []
    for file in files:
        checkpoint()
        if file.suffix.lower() == ".zip" and containing_file(file) != file:
            found.passed_over[file] = "a zip inside a zip"
        elif file.suffix.lower() == ".zip":
            try:
                inner = members(file, found.passed_over.__setitem__)
                _sort(file, inner, place / file.relative_to(folder).with_suffix(""), found)
            except FormatError as error:
                found.problems.append(str(error))
        elif file not in used:
            others.append(file)
    if any(map(_may_be_dicom, others)):  # Pass all on: a non-DICOM file may be a corrupted slice.
        found.inputs.append(FoundFile(folder, tuple(in_scan_order(others)), place))
    else:
        found.passed_over |= dict.fromkeys(others, NOT_AN_IMAGE)


def why_unused(path: Path) -> str:
    """The reason to report for an undamaged file that was read with a series, but belongs to none."""
    return "DICOM without an image, or a copy of another file" if is_dicom_file(path) else NOT_AN_IMAGE


def holds_scans(path: Path) -> bool:
    """Quickly, whether this is or holds DICOM, NIfTI or NRRD. Never raises."""
    try:
        if is_zip(path):
            return any(map(holds_scans, members(path)))
    except FormatError:
        return True  # Reading it will say what is wrong.
    with suppress(OSError, ValueError):
        if path.is_dir():
            return any(map(holds_scans, walk(path, [])))
        kind = format_of(path)
        return exists(path) and (not kind.is_picture if kind else bool(is_dicom_file(path)))
    return False
