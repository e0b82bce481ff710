"""Turn the files and folders that a user names into items of work."""

import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

from ...core.engine.monitor import checkpoint, share
from ...formats.arrays.pixel_loading import Loader
from ...formats.dicom import NoImages
from ...formats.dicom.grouping import group_by
from ...formats.file_discovery import FolderContents, FoundFile, associated_files, find, why_unused
from ...formats.file_formats import TITLES
from ...formats.scan.model import Scan
from ...formats.storage.disk import LINKED_TWICE
from ...formats.storage.errors import FormatError
from ...formats.storage.zip_archives import is_zip
from .patients import is_named, patient_of

LEDGER_FOLDER = ".medfilters"  # Every release has kept it in a batch's output folder.
_EARLIER_OUTPUT = "an earlier batch's output, which is read only if you name it as an input"


@dataclass(frozen=True)
class BatchInput:
    """One file, one DICOM scan, or one thing that cannot be read."""

    label: str
    files: tuple[Path, ...] = ()  # Absolute, for workers elsewhere.
    name: Path = Path()  # The preferred name of its output, relative to the output folder.
    scan: Scan | None = None  # Only for DICOM, which must be read to be grouped. Other files are read later.
    problem: str = ""
    first_file: str = ""  # As the user would write it, if the label is not that.

    @property
    def source(self) -> str:
        return self.first_file or self.label


@dataclass
class BatchContents:
    items: list[BatchInput] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)  # With the reason.
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _FoundSeries:
    """A DICOM scan whose output has no name yet, because that depends on the other scans' patients."""

    scan: Scan
    files: tuple[Path, ...]  # As the user would write them.
    patient: Hashable
    origin: Path
    prefix: Path  # The output's folder, if all scans are of one patient.
    mirrored: Path  # What follows the prefix if they are not.


def find_inputs(inputs: Sequence[Path], out: Path, with_dicom: bool = True) -> BatchContents:
    """List the images at these paths, leaving out output folders. DICOM files are grouped into series."""
    work, loose, non_images = BatchContents(), defaultdict[Path, list[Path]](list), dict[Path, str]()
    subfolders = _subfolders(inputs) if len(inputs) > 1 else {}
    for path in dict.fromkeys(inputs):
        checkpoint()
        try:
            found = _without_earlier_outputs(find(path, without=out), path)
        except FormatError as error:
            work.items.append(_failure(str(error), path))
            continue
        is_folder, before, series = path.is_dir() or is_zip(path), len(work.items), list[_FoundSeries]()
        prefix = subfolders.get(path, Path()) if is_folder else Path()
        (work.passed_over if is_folder else non_images).update(found.passed_over)
        work.items += [_failure(problem, path) for problem in found.problems]
        for source in found.inputs:
            if source.format:
                name = prefix / source.place
                work.items.append(BatchInput(str(source.origin), (source.origin.absolute(),), name))
            elif not with_dicom:  # Reading a data set's source data could take longer than the batch.
                work.passed_over |= dict.fromkeys(source.files, "not a NIfTI file")
            elif is_folder:
                series += _find_series(work, source, prefix / source.place, source.origin, was_named=False)
            else:
                loose[path.parent] += source.files  # A shell's *.dcm is still one series.
        _add_series(work, series)
        if is_folder and len(work.items) == before:
            work.items.append(BatchInput(str(path), problem=f"it holds no {TITLES} image"))
    series, root = [], common_folder(loose)
    for folder, files in loose.items():
        source = FoundFile(files[0] if len(files) == 1 else folder, tuple(files), Path())
        series += _find_series(work, source, Path(), root, was_named=True)
    _add_series(work, series)
    if non_images:  # A named file that is no image is a failure, unless it is a sidecar, as from a shell's *.
        singles = [item.files[0] for item in work.items if not (item.problem or item.scan)]
        beside = {file for single in singles for file in associated_files(single)}
        work.items += [
            BatchInput(str(path), problem=f"it is {why}")
            for path, why in non_images.items()
            if path.absolute() not in beside
        ]
    _drop_duplicates(work)
    work.passed_over = {path: why for path, why in work.passed_over.items() if path not in non_images}
    return work


def normalised(path: Path) -> Path:
    """The absolute path, without `..`. Links are not followed, so a file keeps the name it was found by."""
    return Path(os.path.normpath(path.absolute()))


def common_folder(folders: Iterable[Path]) -> Path:
    """The deepest folder that is or holds all these."""
    return Path(*_common_parts([normalised(folder).parts for folder in folders]))


def below(folder: Path, path: Path) -> Path:
    """A path relative to a `common_folder`, of which there is none across Windows' drives."""
    return Path(*normalised(path).parts[len(normalised(folder).parts) if folder.parts else 1 :])


def _common_parts(paths: Sequence[Sequence[str]]) -> list[str]:
    levels = zip(*paths, strict=False)
    return [names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)]


def _subfolders(inputs: Sequence[Path]) -> dict[Path, Path]:
    """Name an output subfolder after each input, with parents to tell equal names apart: sub-01/anat."""
    resolved, subfolders = {path: path.resolve() for path in inputs}, {}
    for namesakes in group_by(resolved, lambda path: resolved[path].name).values():
        shared = len(_common_parts([resolved[path].parts[:-1] for path in namesakes]))
        for path in namesakes:
            name = Path(*resolved[path].parts[max(shared, 1) :])
            subfolders[path] = name.with_suffix("") if is_zip(path) else name
    return subfolders


def _without_earlier_outputs(found: FolderContents, searched: Path) -> FolderContents:
    # Of a folder the ledger itself is passed over, and of a zip each of its files.
    ledgers = {
        each for path in found.passed_over for each in (path, path.parent) if each.name == LEDGER_FOLDER
    }
    outputs = {ledger.parent for ledger in ledgers if searched in ledger.parent.parents}

    def is_input(path: Path) -> bool:
        return outputs.isdisjoint(path.parents)

    has_others = any(is_input(file) for source in found.inputs for file in source.files)
    if not outputs or (is_zip(searched) and not has_others):  # A zipped output folder was named itself.
        return found
    sources = (replace(source, files=tuple(filter(is_input, source.files))) for source in found.inputs)
    passed_over = found.passed_over | dict.fromkeys(sorted(outputs), _EARLIER_OUTPUT)
    return FolderContents(
        [source for source in sources if source.files],
        [problem for problem in found.problems if is_input(Path(_failure(problem, searched).label))],
        {path: why for path, why in passed_over.items() if is_input(path)},
    )


def _drop_duplicates(work: BatchContents) -> None:
    unique: dict[object, BatchInput] = {}
    for item in work.items:
        first = unique.setdefault(_identity(item), item)
        if item.files != first.files:
            work.passed_over |= dict.fromkeys(item.files, LINKED_TWICE)
    work.items = list(unique.values())


def _failure(problem: str, searched: Path) -> BatchInput:
    """Split "path: cause". Both may hold a colon, so the path is the longest start that names something."""
    starts = [problem[: colon.start()] for colon in re.finditer(": ", problem)] or [str(searched)]
    named = [start for start in starts if start == str(searched) or os.path.lexists(start)]
    path = named[-1] if named else starts[0]
    return BatchInput(path, problem=problem.removeprefix(f"{path}: "))


def _identity(item: BatchInput) -> object:
    """A key that is equal for an input that was named twice, such as by itself and through its folder."""
    if item.problem:
        return item.label, item.problem
    return tuple(file.resolve() for file in item.files), item.scan and (item.scan.name, item.scan.data.shape)


def _find_series(
    work: BatchContents, source: FoundFile, prefix: Path, root: Path, was_named: bool
) -> list[_FoundSeries]:
    """The scans in these files, whose folders below `root` may be mirrored. Other files join `work`."""
    given, scans, damage = {file.absolute(): file for file in source.files}, [], []
    try:
        with share(0):
            read = source.read(Loader(lazy=True))
            scans = [pair for scan in read for pair in _by_patient(scan, source)]
        damage = [(f"{source.origin}: damaged files", note) for note in read[0].warnings if is_damage(note)]
    except FormatError as error:
        if was_named or not isinstance(error, NoImages):
            damage = [(str(source.origin), str(error))]
    used = {file for scan, _ in scans for file in scan.files}
    unused = {file: as_given for file, as_given in given.items() if file not in used}
    for label, note in damage:
        damaged = tuple(file for file in unused if f"{file}: " in note or f"{file}, " in note)
        first = str(given[damaged[0]] if damaged else source.origin)
        work.items.append(BatchInput(label, damaged, problem=note, first_file=first))
        for file in damaged:
            del unused[file]
    work.passed_over |= {file: why_unused(file) for file in unused.values()}
    found = []
    for scan, patient in scans:
        mirrored = below(root, common_folder({file.parent for file in scan.files}))
        files = tuple(given[file] for file in scan.files)
        found.append(_FoundSeries(scan, files, patient, source.origin, prefix, mirrored))
    return found


def _by_patient(scan: Scan, source: FoundFile) -> list[tuple[Scan, Hashable]]:
    """The scan with its patient. If an anonymiser gave several patients one series UID, a scan for each."""
    folders = group_by(scan.files, lambda file: file.parent).values()
    patients = group_by(folders, lambda files: patient_of(files[0]))
    if len(patients) == 1:
        return [(scan, patient) for patient in patients]
    return [
        (own, patient)
        for patient, groups in patients.items()
        for own in replace(source, files=tuple(file for files in groups for file in files)).read(Loader(True))
    ]


def _add_series(work: BatchContents, series: list[_FoundSeries]) -> None:
    """Name the scans' outputs. Those of several patients mirror their folders, to tell whose they are."""
    flat = [_series_item(each, each.origin, each.prefix) for each in series]
    owners = {(item.name, each.patient) for item, each in zip(flat, series, strict=True)}
    named_patients = {each.patient for each in series if is_named(each.patient)}
    names_clash = len(owners) > len({item.name for item in flat})
    # Studies that name no patient may well be one patient's, so they count only if output names clash.
    if len(named_patients) < 2 and not names_clash:
        work.items += flat
        return
    in_order = sorted(series, key=lambda each: min(each.files))
    for folder, neighbours in group_by(in_order, lambda each: each.prefix / each.mirrored).items():
        work.items += [_series_item(each, each.files[0].parent, folder) for each in neighbours]
        if len({each.patient for each in neighbours if len(each.files) > 1}) > 1:
            work.notes.append(
                f"{neighbours[0].files[0].parent} holds several patients' files side by side. "
                "The summary's source column tells whose each output is"
            )


def _series_item(series: _FoundSeries, origin: Path, folder: Path) -> BatchInput:
    scan, file = series.scan, series.files[0]
    if len(scan.files) > 1:
        name = re.sub(r"[^\w-]+", "_", scan.name).strip("_")[:80] or "series"
        return BatchInput(f"{origin}: {scan.name}", scan.files, folder / name, scan, first_file=str(file))
    name = file.stem if file.suffix.lower() == ".gz" else file.name
    return BatchInput(
        str(file), scan.files, folder / (name if name.lower().endswith(".dcm") else f"{name}.dcm"), scan
    )


def series_description(scan: Scan) -> str:
    """A DICOM scan's name, without the modality and series number that it starts with."""
    return re.sub(r"^\S+( -?\d+)?( |$)", "", scan.name)


def is_damage(warning: str) -> bool:
    return warning.startswith("Skipped ")
