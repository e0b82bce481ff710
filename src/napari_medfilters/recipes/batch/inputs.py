"""Turn the files and folders that a user names into items of work."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from ...core.engine.monitor import checkpoint, share
from ...formats.arrays.pixel_loading import Loader
from ...formats.dicom import NoImages
from ...formats.file_discovery import FoundFile, associated_files, find, why_unused
from ...formats.file_formats import TITLES
from ...formats.scan.model import Scan
from ...formats.storage.disk import LINKED_TWICE
from ...formats.storage.errors import FormatError
from ...formats.storage.zip_archives import is_zip


@dataclass(frozen=True)
class BatchInput:
    """One file, one DICOM scan, or one thing that cannot be read."""

    label: str
    files: tuple[Path, ...] = ()  # Absolute, for workers elsewhere.
    name: Path = Path()  # The preferred name of its output, relative to the output folder.
    scan: Scan | None = None  # Only for DICOM, which must be read to be grouped. Other files are read later.
    problem: str = ""


@dataclass
class BatchContents:
    items: list[BatchInput] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)  # With the reason.


def find_inputs(inputs: Sequence[Path], out: Path) -> BatchContents:
    """List the images at these paths, leaving out the output folder. DICOM files are grouped into series."""
    work, loose, non_images = BatchContents(), defaultdict[Path, list[Path]](list), dict[Path, str]()
    subfolders = _subfolders(inputs) if len(inputs) > 1 else {}
    for path in dict.fromkeys(inputs):
        checkpoint()
        try:
            found = find(path, without=out)
        except FormatError as error:
            work.items.append(_failure(str(error)))
            continue
        is_folder, before = path.is_dir() or is_zip(path), len(work.items)
        prefix = subfolders.get(path, Path()) if is_folder else Path()
        (work.passed_over if is_folder else non_images).update(found.passed_over)
        work.items += map(_failure, found.problems)
        for source in found.inputs:
            if source.format:
                name = prefix / source.place
                work.items.append(BatchInput(str(source.origin), (source.origin.absolute(),), name))
            elif is_folder:
                _add_series(work, source, prefix / source.place, was_named=False)
            else:
                loose[path.parent] += source.files  # A shell's *.dcm is still one series.
        if is_folder and len(work.items) == before:
            work.items.append(BatchInput(str(path), problem=f"it holds no {TITLES} image"))
    for folder, files in loose.items():
        source = FoundFile(files[0] if len(files) == 1 else folder, tuple(files), Path())
        _add_series(work, source, Path(), was_named=True)
    if non_images:  # A named file that is no image is a failure, unless it is a sidecar, as from a shell's *.
        singles = [item.files[0] for item in work.items if item.files and not item.scan]
        beside = {file for single in singles for file in associated_files(single)}
        work.items += [
            BatchInput(str(path), problem=f"it is {why}")
            for path, why in non_images.items()
            if path.absolute() not in beside
        ]
    _drop_duplicates(work)
    work.passed_over = {path: why for path, why in work.passed_over.items() if path not in non_images}
    return work


def _subfolders(inputs: Sequence[Path]) -> dict[Path, Path]:
    """Name an output subfolder after each input, with parents to tell equal names apart: sub-01/anat."""
    resolved, by_name = {path: path.resolve() for path in inputs}, defaultdict(list)
    for path, real in resolved.items():
        by_name[real.name].append(path)
    subfolders = {}
    for namesakes in by_name.values():
        parts = [resolved[path].parts for path in namesakes]
        levels = zip(*(each[:-1] for each in parts), strict=False)
        shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
        for path, each in zip(namesakes, parts, strict=True):
            name = Path(*each[max(shared, 1) :])
            subfolders[path] = name.with_suffix("") if is_zip(path) else name
    return subfolders


def _drop_duplicates(work: BatchContents) -> None:
    unique: dict[object, BatchInput] = {}
    for item in work.items:
        first = unique.setdefault(_identity(item), item)
        if item.files != first.files:
            work.passed_over |= dict.fromkeys(item.files, LINKED_TWICE)
    work.items = list(unique.values())


def _failure(problem: str) -> BatchInput:
    path, _, cause = problem.partition(": ")
    return BatchInput(path, problem=cause)


def _identity(item: BatchInput) -> object:
    """A key that is equal for an input that was named twice, such as by itself and through its folder."""
    if item.problem:
        return item.label, item.problem
    return tuple(file.resolve() for file in item.files), item.scan and (item.scan.name, item.scan.data.shape)


def _add_series(work: BatchContents, source: FoundFile, prefix: Path, was_named: bool) -> None:
    scans, damage = [], []
    try:
        with share(0):
            scans = source.read(Loader(lazy=True))
        damage = list(filter(is_damage, scans[0].warnings))
        work.items += [_series_item(scan, source, prefix) for scan in scans]
        work.items += [BatchInput(f"{source.origin}: damaged files", problem=note) for note in damage]
    except FormatError as error:
        if was_named or not isinstance(error, NoImages):
            damage = [str(error)]
            work.items.append(BatchInput(str(source.origin), problem=str(error)))
    used, reported = {file for scan in scans for file in scan.files}, "\n".join(damage)
    for file in source.files:
        whole = file.absolute()
        if whole not in used and f"{whole}: " not in reported and f"{whole}, " not in reported:
            work.passed_over[file] = why_unused(file)


def _series_item(scan: Scan, source: FoundFile, prefix: Path) -> BatchInput:
    if len(scan.files) > 1:
        name = re.sub(r"[^\w-]+", "_", scan.name).strip("_")[:80] or "series"
        return BatchInput(f"{source.origin}: {scan.name}", scan.files, prefix / name, scan)
    (file,) = scan.files
    label = str(next((given for given in source.files if given.absolute() == file), file))
    name = file.stem if file.suffix.lower() == ".gz" else file.name
    return BatchInput(
        label, scan.files, prefix / (name if name.lower().endswith(".dcm") else f"{name}.dcm"), scan
    )


def is_damage(warning: str) -> bool:
    return warning.startswith("Skipped ")
