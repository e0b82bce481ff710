"""What a file, folder or zip holds: the files to read, those that cannot be, and those passed over."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..core.engine.monitor import checkpoint
from ..scan.kinds import identified
from ..scan.model import Scan
from ..scan.problems import Problem
from .arrays.pixel_loading import Loader
from .dicom import is_dicom_file, read_series
from .dicom.read.recognition import in_scan_order, is_named_dicom, listed_files
from .file_formats import DETACHED, FORMATS, PNG, TITLES, Format, advice_for, format_of
from .nifti.pairs import header_beside
from .nifti.sidecars import find_sidecars
from .storage.disk import walk
from .storage.errors import FormatError, errors_naming
from .storage.streams import open_stream
from .storage.zip_archives import containing_file, exists, is_zip, members

NOT_AN_IMAGE = f"not a {TITLES} file"
_NESTED_ZIP = "a zip inside a zip; unzip the outer one first"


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

    def read(self, load: Loader, skipped: list[Problem]) -> list[Scan]:
        """Its scans. Damaged files that they are read without are added to `skipped`."""
        if self.format is None:
            return read_series(self.origin, [file.absolute() for file in self.files], load, skipped)
        return [read_file(self.origin.absolute(), self.format, load)]


@dataclass
class FolderContents:
    inputs: list[FoundFile] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)  # With the reason.

    def pass_over(self, path: Path, why: str) -> None:
        self.passed_over[path] = why


def read_file(path: Path, file_format: Format, load: Loader) -> Scan:
    """Read a file whose suffix names this format. Public X-ray sets hold PNGs named .jpg, and the reverse."""
    if file_format.signature:
        with errors_naming(path, "it cannot be read"), open_stream(path) as stream:
            head = stream.file.read(len(PNG.signature))
        for other in FORMATS:
            if other.signature and head.startswith(other.signature):
                file_format = other
                break
    scan = file_format.code.read(path, load)
    if file_format.is_picture:  # Its pages are its slices, and it may be a capture of a screen.
        details = replace(scan.details, slice_axis=-3, may_show_text=True)
        scan = replace(scan, details=details)
    return identified(scan)


def find(path: Path, without: Path | None = None) -> FolderContents:
    """List what a path holds, by names and DICOM signatures alone. Nothing below `without` is listed."""
    found = FolderContents()
    try:
        if path.is_dir():
            files = list(walk(path, found.problems, found.pass_over, without))
            _add_folder(found, path, files, place=Path())
        elif is_zip(path):
            _add_folder(found, path, members(path, found.pass_over), place=Path())
        else:
            _add_named_file(found, path)
    except OSError as error:
        raise FormatError.of(Problem(path, str(error.strerror))) from None
    if not found.inputs:  # Then what cannot be read is what the user is after, and no stray.
        for file, why in list(found.passed_over.items()):
            if why in (advice_for(file), _NESTED_ZIP):
                del found.passed_over[file]
                found.problems.append(Problem(file, f"it is {why}"))
    return found


def _add_named_file(found: FolderContents, path: Path) -> None:
    if not exists(path):
        raise FormatError.of(Problem(path, "there is no such file or folder"))
    header = header_beside(path)
    if file_format := format_of(header):
        found.inputs.append(
            FoundFile(origin=header, files=(header,), place=Path(header.name), format=file_format)
        )
    elif _may_be_dicom(path):
        files = listed_files(path, found.problems)
        found.inputs.append(FoundFile(origin=path, files=tuple(files), place=Path()))
    else:
        found.pass_over(path, _why_no_image(path))


def _add_folder(found: FolderContents, folder: Path, files: list[Path], place: Path) -> None:
    """Add the files of a folder or zip: first those whose suffix names a format, then zips, then DICOM."""
    used: set[Path] = set()
    for file in files:
        if file_format := format_of(file):
            file_place = place / file.relative_to(folder)
            found.inputs.append(FoundFile(origin=file, files=(file,), place=file_place, format=file_format))
            used.add(file)
            used.update(associated_files(file))

    others = []
    for file in files:
        checkpoint()
        if file.suffix.lower() == ".zip":
            _add_zip(found, file, place=place / file.relative_to(folder).with_suffix(""))
        elif file not in used:
            others.append(file)

    if any(map(_may_be_dicom, others)):  # Pass all on: a non-DICOM file may be a corrupted slice.
        found.inputs.append(FoundFile(origin=folder, files=tuple(in_scan_order(others)), place=place))
    else:
        for file in others:
            found.pass_over(file, _why_no_image(file))


def _add_zip(found: FolderContents, archive: Path, place: Path) -> None:
    if containing_file(archive) != archive:
        found.pass_over(archive, _NESTED_ZIP)
        return
    try:
        _add_folder(found, archive, members(archive, found.pass_over), place)
    except FormatError as error:
        found.problems += error.problems


def associated_files(path: Path) -> list[Path]:
    """The files that are read with this one: sidecars, inherited ones too, or a detached header's data."""
    files: list[Path] = []
    for sidecars in find_sidecars(path).values():
        files += sidecars
    file_format = format_of(path)
    if file_format and file_format.suffix_of(path) in DETACHED:
        with suppress(FormatError):  # Reading it will say what is wrong.
            files += filter(exists, file_format.code.data_files_of(path))
    return files


def _why_no_image(path: Path) -> str:
    return advice_for(path) or NOT_AN_IMAGE


def _may_be_dicom(path: Path) -> bool:
    """Whether to read this as DICOM. True also if it cannot be opened, so that reading reports why."""
    return is_named_dicom(path) or is_dicom_file(path) is not False


def why_unused(path: Path) -> str:
    """The reason to report for an undamaged file that was read with a series, but belongs to none."""
    if is_dicom_file(path):
        return "DICOM without an image, or a copy of another file"
    return _why_no_image(path)


def holds_scans(path: Path) -> bool:
    """Quickly, whether this is or holds a scan that is no picture. Never raises."""
    try:
        if is_zip(path):
            return any(map(holds_scans, members(path)))
    except FormatError:
        return True  # Reading it will say what is wrong.
    try:
        if path.is_dir():
            return any(map(holds_scans, walk(path, [])))
        if not exists(path):
            return False
        if file_format := format_of(header_beside(path)):
            return not file_format.is_picture
        return bool(is_dicom_file(path))
    except (OSError, ValueError):
        return False
