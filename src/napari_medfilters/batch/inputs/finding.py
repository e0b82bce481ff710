"""Turn the files and folders that a user names into items of work."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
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
_LONGEST_SERIES_NAME = 80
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
    """A DICOM scan whose output has no folder yet, because that depends on the other scans' patients."""

    scan: Scan
    files: tuple[Path, ...]  # As the user would write them.
    is_chosen: bool
    prefix: Path  # The output's folder, if all scans are of one patient.
    mirrored: Path  # What follows the prefix if they are not.

    @property
    def patient(self) -> Patient:
        return frames_of(self.scan).frames[0].instance.patient

    @property
    def output_name(self) -> str:
        """A series gets a folder that is named after it. A single file keeps its name, as a plain .dcm."""
        if len(self.files) > 1:
            name = re.sub(r"[^\w-]+", "_", self.scan.name).strip("_")
            return name[:_LONGEST_SERIES_NAME] or "series"
        (file,) = self.files
        name = file.stem if file.suffix.lower() == ".gz" else file.name
        if not name.lower().endswith(".dcm"):
            name += ".dcm"
        return name

    def item_in(self, folder: Path) -> BatchInput:
        return BatchInput(
            path=self.files[0],
            files=self.scan.files,
            name=folder / self.output_name,
            scan=self.scan,
            is_chosen=self.is_chosen,
        )


def find_inputs(inputs: Sequence[Path], out: Path, with_dicom: bool = True) -> BatchContents:
    """List the images at these paths, leaving out output folders. DICOM files are grouped into series."""
    subfolders = _subfolders(inputs)
    search = _Search(with_dicom)
    for path in dict.fromkeys(inputs):
        checkpoint()
        try:
            found = _without_earlier_outputs(find(path, without=out), searched=path)
        except FormatError as error:
            search.add_problems(error.problems)
            continue
        if _is_folder_or_zip(path):
            search.add_folder(path, found, prefix=subfolders[path])
        else:
            search.add_named_file(path, found)
    contents = search.finish()
    contents.items = _labelled(contents.items, inputs, subfolders)
    return contents


class _Search:
    """Gathers what the inputs hold. Some named files can be judged only once all are known."""

    def __init__(self, with_dicom: bool) -> None:
        self._with_dicom = with_dicom
        self._items: list[BatchInput] = []
        self._passed_over: dict[Path, str] = {}
        self._notes: list[str] = []
        self._named_dicom: dict[Path, list[Path]] = defaultdict(list)  # By their folders.
        self._named_non_images: dict[Path, str] = {}

    def add_problems(self, problems: Iterable[Problem]) -> None:
        self._items += [BatchInput(problem.path, problem=problem.cause) for problem in problems]

    def add_folder(self, folder: Path, found: FolderContents, prefix: Path) -> None:
        """Add what a folder or zip holds. Its outputs go below `prefix`."""
        count_before = len(self._items)
        self._passed_over |= found.passed_over
        self.add_problems(found.problems)
        series = []
        for source in found.inputs:
            if source.format:
                self._add_file(source, prefix, is_chosen=False)
            elif self._with_dicom:
                series += self._read_series(
                    source, prefix / source.place, root=source.origin, is_chosen=False
                )
            else:
                self._pass_over_dicom(source)
        self._add_series(series)
        if len(self._items) == count_before:
            self._items.append(BatchInput(folder, problem=f"it holds no {TITLES} image"))

    def add_named_file(self, file: Path, found: FolderContents) -> None:
        self._named_non_images |= found.passed_over
        self.add_problems(found.problems)
        for source in found.inputs:
            if source.format:
                self._add_file(source, prefix=Path(), is_chosen=True)
            elif self._with_dicom:
                self._named_dicom[file.parent] += source.files  # A shell's *.dcm is still one series.
            else:
                self._pass_over_dicom(source)

    def finish(self) -> BatchContents:
        self._add_named_dicom()
        self._add_named_non_images()
        self._drop_duplicates()
        for path in self._named_non_images:  # Their folder may have been named too.
            self._passed_over.pop(path, None)
        return BatchContents(self._items, self._passed_over, self._notes)

    def _add_file(self, source: FoundFile, prefix: Path, is_chosen: bool) -> None:
        file = source.origin
        item = BatchInput(file, files=(file.absolute(),), name=prefix / source.place, is_chosen=is_chosen)
        self._items.append(item)

    def _pass_over_dicom(self, source: FoundFile) -> None:
        """Reading a BIDS data set's source data could take longer than the batch."""
        self._passed_over |= dict.fromkeys(source.files, "not a NIfTI file")

    def _add_named_dicom(self) -> None:
        root = common_folder(self._named_dicom)
        series = []
        for folder, files in self._named_dicom.items():
            origin = files[0] if len(files) == 1 else folder
            source = FoundFile(origin, tuple(files), place=Path())
            series += self._read_series(source, prefix=Path(), root=root, is_chosen=True)
        self._add_series(series)

    def _add_named_non_images(self) -> None:
        """A named file that is no image is a failure, unless it is a sidecar, as from a shell's *."""
        if not self._named_non_images:
            return
        sidecars: set[Path] = set()
        for item in self._items:
            if not item.problem and item.scan is None:
                sidecars.update(associated_files(item.files[0]))
        for path, reason in self._named_non_images.items():
            if path.absolute() not in sidecars:
                self._items.append(BatchInput(path, problem=f"it is {reason}"))

    def _drop_duplicates(self) -> None:
        """Keep the first of the items that are one input. It is chosen if any of them is."""
        unique: dict[object, BatchInput] = {}
        for item in self._items:
            identity = _identity(item)
            first = unique.setdefault(identity, item)
            if item.is_chosen:
                unique[identity] = replace(first, is_chosen=True)
            if item.files != first.files:
                self._passed_over |= dict.fromkeys(item.files, LINKED_TWICE)
        self._items = list(unique.values())

    def _read_series(
        self, source: FoundFile, prefix: Path, root: Path, is_chosen: bool
    ) -> list[_FoundSeries]:
        """The scans in these files, whose folders below `root` may be mirrored.

        Files that belong to no scan become failures, or are passed over.
        """
        as_given = {file.absolute(): file for file in source.files}
        scans, problems = _read_dicom(source, is_chosen)

        # One failure for each cause, because a missing decoder fails every file of a series.
        for cause, alike in group_by(problems, lambda problem: problem.cause).items():
            files = tuple(problem.path for problem in alike)
            if len(files) > 1:
                cause += f", and so it is for {len(files) - 1} more file(s)"
            self._items.append(BatchInput(as_given.get(files[0], files[0]), files, problem=cause))

        accounted_for = {problem.path for problem in problems}
        series = []
        for scan in scans:
            accounted_for.update(scan.files)
            folder = common_folder({file.parent for file in scan.files})
            files = tuple(as_given[file] for file in scan.files)
            series.append(_FoundSeries(scan, files, is_chosen, prefix=prefix, mirrored=below(root, folder)))

        for file, given in as_given.items():
            if file not in accounted_for:
                self._passed_over[given] = why_unused(file)
        return series

    def _add_series(self, series: list[_FoundSeries]) -> None:
        """Name the scans' outputs. Those of several patients mirror their folders, to tell whose they are."""
        if not _are_of_several_patients(series):
            self._items += [each.item_in(each.prefix) for each in series]
            return
        in_order = sorted(series, key=lambda each: min(each.files))
        for folder, neighbours in group_by(in_order, lambda each: each.prefix / each.mirrored).items():
            self._items += [each.item_in(folder) for each in neighbours]
            # The output of a single file keeps its name, which tells whose it is.
            patients = {each.patient for each in neighbours if len(each.files) > 1}
            if len(patients) > 1:
                self._notes.append(
                    f"{neighbours[0].files[0].parent} holds several patients' files side by side. "
                    "The summary's source column tells whose each output is"
                )


def _read_dicom(source: FoundFile, is_chosen: bool) -> tuple[list[Scan], list[Problem]]:
    """Read the headers. DICOM without images is a problem only if the user has named it."""
    problems: list[Problem] = []
    try:
        with share(0):
            scans = source.read(Loader(lazy=True), problems)
    except FormatError as error:
        if isinstance(error, NoImages) and not is_chosen:
            return [], []
        return [], list(error.problems)
    return scans, problems


def _are_of_several_patients(series: list[_FoundSeries]) -> bool:
    named_patients = {each.patient for each in series if each.patient.is_named}
    if len(named_patients) > 1:
        return True
    # Studies that name no patient may well be one patient's, so they count only if output names clash.
    patients_by_output = defaultdict(set)
    for each in series:
        patients_by_output[each.prefix / each.output_name].add(each.patient)
    return any(len(patients) > 1 for patients in patients_by_output.values())


def _identity(item: BatchInput) -> object:
    """A key that is equal for an input that was named twice, such as by itself and through its folder."""
    if item.problem:
        return item.path, item.problem
    files = tuple(file.resolve() for file in item.files)
    if item.scan is None:
        return files
    return files, item.scan.name, item.scan.data.shape


def _is_folder_or_zip(path: Path) -> bool:
    return path.is_dir() or is_zip(path)


def _subfolders(inputs: Sequence[Path]) -> dict[Path, Path]:
    """Name an output subfolder after each input, with parents to tell equal names apart: sub-01/anat.

    The outputs of a sole input need none.
    """
    if len(inputs) == 1:
        return {inputs[0]: Path()}
    resolved = {path: path.resolve() for path in inputs}
    subfolders = {}
    for namesakes in group_by(resolved, lambda path: resolved[path].name).values():
        shared_parents = _common_parts([resolved[path].parts[:-1] for path in namesakes])
        start = max(len(shared_parents), 1)  # A drive's name is never a part of it.
        for path in namesakes:
            subfolder = Path(*resolved[path].parts[start:])
            if is_zip(path):
                subfolder = subfolder.with_suffix("")
            subfolders[path] = subfolder
    return subfolders


def _without_earlier_outputs(found: FolderContents, searched: Path) -> FolderContents:
    output_folders = _output_folders(found, searched)
    if not output_folders:
        return found

    def is_input(path: Path) -> bool:
        return output_folders.isdisjoint(path.parents)

    sources = []
    for source in found.inputs:
        files = tuple(file for file in source.files if is_input(file))
        if files:
            sources.append(replace(source, files=files))
    if not sources and is_zip(searched):  # A zipped output folder was named itself.
        return found
    passed_over = found.passed_over | dict.fromkeys(sorted(output_folders), _EARLIER_OUTPUT)
    return FolderContents(
        inputs=sources,
        problems=[problem for problem in found.problems if is_input(problem.path)],
        passed_over={path: reason for path, reason in passed_over.items() if is_input(path)},
    )


def _output_folders(found: FolderContents, searched: Path) -> set[Path]:
    """The folders below the searched one that hold a ledger."""
    folders = set()
    for path in found.passed_over:
        # Of a folder the ledger itself is passed over, and of a zip each of its files.
        for candidate in (path, path.parent):
            if candidate.name == LEDGER_FOLDER and searched in candidate.parent.parents:
                folders.add(candidate.parent)
    return folders


def _labelled(
    items: list[BatchInput], inputs: Sequence[Path], subfolders: dict[Path, Path]
) -> list[BatchInput]:
    """Give each item its path from the input on. Several inputs are told apart as their outputs are."""
    prefixes = {normalised(path): subfolders[path] for path in inputs if _is_folder_or_zip(path)}
    named_files = [path for path in inputs if normalised(path) not in prefixes]
    root_of_files = common_folder(file.parent for file in named_files)

    def source_of(item: BatchInput) -> Path:
        path = normalised(item.path)
        for folder in (path, *path.parents):
            if folder in prefixes:
                return prefixes[folder] / path.relative_to(folder)
        return below(root_of_files, path)

    return [_with_source(item, source_of(item)) for item in items]


def _with_source(item: BatchInput, source: Path) -> BatchInput:
    if not source.parts:  # The input itself has failed.
        return replace(item, source=_THE_INPUT, label=_THE_INPUT)
    if item.scan is None or len(item.files) == 1:
        label = source.as_posix()
    elif source.parent.parts:
        label = f"{source.parent.as_posix()}: {item.scan.name}"
    else:
        label = item.scan.name
    return replace(item, source=source.as_posix(), label=label)


def normalised(path: Path) -> Path:
    """The absolute path, without `..`. Links are not followed, so a file keeps the name it was found by."""
    return Path(os.path.normpath(path.absolute()))


def common_folder(folders: Iterable[Path]) -> Path:
    """The deepest folder that is or holds all these."""
    return Path(*_common_parts([normalised(folder).parts for folder in folders]))


def below(folder: Path, path: Path) -> Path:
    """A path relative to a `common_folder`. Across Windows' drives there is none, and only the drive goes."""
    depth = len(normalised(folder).parts) if folder.parts else 1
    return Path(*normalised(path).parts[depth:])


def _common_parts(paths: Sequence[Sequence[str]]) -> list[str]:
    common = []
    for names in zip(*paths, strict=False):
        if len(set(names)) > 1:
            break
        common.append(names[0])
    return common


def series_description(scan: Scan) -> str:
    """A DICOM scan's name, without the modality and series number that it starts with."""
    return re.sub(r"^\S+( -?\d+)?( |$)", "", scan.name)
