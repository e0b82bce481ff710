"""Turn the files and folders that a user names into items of work."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

from ...core.engine.monitor import checkpoint, share
from ...formats.arrays.pixel_loading import Loader
from ...formats.dicom import NoImages
from ...formats.dicom.grouping import group_by
from ...formats.dicom.read.frame_headers import Patient
from ...formats.dicom.read.scan_description import frames_of
from ...formats.file_discovery import FolderContents, FoundFile, associated_files, find, why_unused
from ...formats.file_formats import TITLES
from ...formats.storage.disk import LINKED_TWICE
from ...formats.storage.errors import FormatError
from ...formats.storage.zip_archives import is_zip
from ...scan.model import Scan
from ...scan.problems import Problem

LEDGER_FOLDER = ".medfilters"  # Every release has kept it in a batch's output folder.
_THE_INPUT = "the input"
_EARLIER_OUTPUT = "an earlier batch's output, which is read only if you name it as an input"


@dataclass(frozen=True)
class BatchInput:
    """One file, one DICOM scan, or one thing that cannot be read."""

    path: Path  # Its file or the first of them, as the user would write it.
    files: tuple[Path, ...] = ()  # Absolute, for workers elsewhere.
    name: Path = Path()  # The preferred name of its output, relative to the output folder.
    scan: Scan | None = None  # Only for DICOM, which must be read to be grouped. Other files are read later.
    problem: str = ""
    is_chosen: bool = False  # Whether the user has named its file, and not just its folder.
    # `path` and what was read, for reports. They start in the input, whose name may be a patient's.
    source: str = ""
    label: str = ""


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
    is_chosen: bool
    prefix: Path  # The output's folder, if all scans are of one patient.
    mirrored: Path  # What follows the prefix if they are not.

    @property
    def patient(self) -> Patient:
        return frames_of(self.scan).frames[0].instance.patient


def find_inputs(inputs: Sequence[Path], out: Path, with_dicom: bool = True) -> BatchContents:
    """List the images at these paths, leaving out output folders. DICOM files are grouped into series."""
    work, loose, non_images = BatchContents(), defaultdict[Path, list[Path]](list), dict[Path, str]()
    subfolders = _subfolders(inputs) if len(inputs) > 1 else {}
    for path in dict.fromkeys(inputs):
        checkpoint()
        try:
            found = _without_earlier_outputs(find(path, without=out), path)
        except FormatError as error:
            work.items += map(_failure, error.problems)
            continue
        is_folder, before, series = path.is_dir() or is_zip(path), len(work.items), list[_FoundSeries]()
        prefix = subfolders.get(path, Path()) if is_folder else Path()
        (work.passed_over if is_folder else non_images).update(found.passed_over)
        work.items += map(_failure, found.problems)
        for source in found.inputs:
            if source.format:
                name = prefix / source.place
                work.items.append(
                    BatchInput(source.origin, (source.origin.absolute(),), name, is_chosen=not is_folder)
                )
            elif not with_dicom:  # Reading a data set's source data could take longer than the batch.
                work.passed_over |= dict.fromkeys(source.files, "not a NIfTI file")
            elif is_folder:
                series += _find_series(work, source, prefix / source.place, source.origin, was_named=False)
            else:
                loose[path.parent] += source.files  # A shell's *.dcm is still one series.
        _add_series(work, series)
        if is_folder and len(work.items) == before:
            work.items.append(BatchInput(path, problem=f"it holds no {TITLES} image"))
    series, root = [], common_folder(loose)
    for folder, files in loose.items():
        source = FoundFile(files[0] if len(files) == 1 else folder, tuple(files), Path())
        series += _find_series(work, source, Path(), root, was_named=True)
    _add_series(work, series)
    if non_images:  # A named file that is no image is a failure, unless it is a sidecar, as from a shell's *.
        singles = [item.files[0] for item in work.items if not (item.problem or item.scan)]
        beside = {file for single in singles for file in associated_files(single)}
        work.items += [
            BatchInput(path, problem=f"it is {why}")
            for path, why in non_images.items()
            if path.absolute() not in beside
        ]
    _drop_duplicates(work)
    work.items = _labelled(work.items, inputs, subfolders)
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
        [problem for problem in found.problems if is_input(problem.path)],
        {path: why for path, why in passed_over.items() if is_input(path)},
    )


def _drop_duplicates(work: BatchContents) -> None:
    unique: dict[object, BatchInput] = {}
    for item in work.items:
        first = unique.setdefault(_identity(item), item)
        if item.is_chosen:
            unique[_identity(item)] = replace(first, is_chosen=True)
        if item.files != first.files:
            work.passed_over |= dict.fromkeys(item.files, LINKED_TWICE)
    work.items = list(unique.values())


def _failure(problem: Problem) -> BatchInput:
    return BatchInput(problem.path, problem=problem.cause)


def _labelled(
    items: list[BatchInput], inputs: Sequence[Path], subfolders: dict[Path, Path]
) -> list[BatchInput]:
    """Give each item its path from the input on. Several inputs are told apart as their outputs are."""
    folders = {
        normalised(path): subfolders.get(path, Path()) for path in inputs if path.is_dir() or is_zip(path)
    }
    root = common_folder(path.parent for path in inputs if normalised(path) not in folders)

    def labelled(item: BatchInput) -> BatchInput:
        path = normalised(item.path)
        folder = next((each for each in (path, *path.parents) if each in folders), None)
        source = below(root, path) if folder is None else folders[folder] / path.relative_to(folder)
        if not source.parts:  # The input itself has failed.
            return replace(item, source=_THE_INPUT, label=_THE_INPUT)
        label = source.as_posix()
        if item.scan and len(item.files) > 1:
            label = f"{source.parent.as_posix()}: {item.scan.name}" if source.parent.parts else item.scan.name
        return replace(item, source=source.as_posix(), label=label)

    return list(map(labelled, items))


def _identity(item: BatchInput) -> object:
    """A key that is equal for an input that was named twice, such as by itself and through its folder."""
    if item.problem:
        return item.path, item.problem
    return tuple(file.resolve() for file in item.files), item.scan and (item.scan.name, item.scan.data.shape)


def _find_series(
    work: BatchContents, source: FoundFile, prefix: Path, root: Path, was_named: bool
) -> list[_FoundSeries]:
    """The scans in these files, whose folders below `root` may be mirrored. Other files join `work`."""
    given = {file.absolute(): file for file in source.files}
    scans: list[Scan] = []
    problems: list[Problem] = []
    try:
        with share(0):
            scans = source.read(Loader(lazy=True), problems)
    except FormatError as error:
        problems = list(error.problems) if was_named or not isinstance(error, NoImages) else []
    # One failure for each cause, because a missing decoder fails every file of a series.
    for cause, alike in group_by(problems, lambda problem: problem.cause).items():
        files = tuple(problem.path for problem in alike)
        others = f", and so it is for {len(files) - 1} more file(s)" if len(files) > 1 else ""
        work.items.append(BatchInput(given.get(files[0], files[0]), files, problem=cause + others))
    accounted = {file for scan in scans for file in scan.files} | {problem.path for problem in problems}
    work.passed_over |= {given[file]: why_unused(file) for file in given if file not in accounted}
    found = []
    for scan in scans:
        mirrored = below(root, common_folder({file.parent for file in scan.files}))
        found.append(
            _FoundSeries(scan, tuple(map(given.__getitem__, scan.files)), was_named, prefix, mirrored)
        )
    return found


def _add_series(work: BatchContents, series: list[_FoundSeries]) -> None:
    """Name the scans' outputs. Those of several patients mirror their folders, to tell whose they are."""
    flat = [_series_item(each, each.prefix) for each in series]
    owners = {(item.name, each.patient) for item, each in zip(flat, series, strict=True)}
    named_patients = {each.patient for each in series if each.patient.is_named}
    names_clash = len(owners) > len({item.name for item in flat})
    # Studies that name no patient may well be one patient's, so they count only if output names clash.
    if len(named_patients) < 2 and not names_clash:
        work.items += flat
        return
    in_order = sorted(series, key=lambda each: min(each.files))
    for folder, neighbours in group_by(in_order, lambda each: each.prefix / each.mirrored).items():
        work.items += [_series_item(each, folder) for each in neighbours]
        if len({each.patient for each in neighbours if len(each.files) > 1}) > 1:
            work.notes.append(
                f"{neighbours[0].files[0].parent} holds several patients' files side by side. "
                "The summary's source column tells whose each output is"
            )


def _series_item(series: _FoundSeries, folder: Path) -> BatchInput:
    scan, file = series.scan, series.files[0]
    if len(scan.files) > 1:
        name = re.sub(r"[^\w-]+", "_", scan.name).strip("_")[:80] or "series"
    else:
        name = file.stem if file.suffix.lower() == ".gz" else file.name
        name = name if name.lower().endswith(".dcm") else f"{name}.dcm"
    return BatchInput(file, scan.files, folder / name, scan, is_chosen=series.is_chosen)


def series_description(scan: Scan) -> str:
    """A DICOM scan's name, without the modality and series number that it starts with."""
    return re.sub(r"^\S+( -?\d+)?( |$)", "", scan.name)
