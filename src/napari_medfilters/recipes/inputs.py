"""Turn the files and folders that a user names into items of work."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core.engine.monitor import checkpoint, share
from ..formats.dicom import DicomError, DicomWarning, is_dicom, read_dicom
from ..formats.pictures import OPENERS
from ..formats.scan import Scan


@dataclass(frozen=True)
class Item:
    """One picture file, one DICOM scan, or one thing that cannot be read."""

    label: str
    files: tuple[Path, ...] = ()
    name: Path = Path()  # What it would like to be called in the output folder.
    scan: Scan | None = None
    problem: str = ""


def find_items(inputs: Sequence[Path], out: Path) -> list[Item]:
    items: list[Item] = []
    loose: dict[Path, list[Path]] = defaultdict(list)
    for path in dict.fromkeys(inputs):
        checkpoint()
        if path.is_dir():
            items += _folder_items(path, Path(path.resolve().name) if len(inputs) > 1 else Path(), out)
        elif not path.is_file():
            items.append(Item(str(path), problem="there is no such file or folder"))
        elif path.suffix.lower() in OPENERS:
            items.append(Item(str(path), (path,), Path(path.name)))
        elif is_dicom(path):
            loose[path.parent].append(path)  # A shell's *.dcm is still one series.
        else:
            items.append(Item(str(path), problem="it is not a DICOM, TIFF, PNG or .npy file"))
    for folder, files in loose.items():
        items += _dicom_items(files, files[0] if len(files) == 1 else folder, Path())
    return list({_identity(item): item for item in items}.values())


def _identity(item: Item) -> object:
    """Equal for an input that was named twice, such as by itself and through its folder."""
    if item.problem:
        return item.label, item.problem
    return tuple(file.resolve() for file in item.files), item.scan and (item.scan.name, item.scan.data.shape)


def _folder_items(folder: Path, prefix: Path, out: Path) -> list[Item]:
    files = list(_walk(folder, out.resolve()))
    pictures = [file for file in files if file.suffix.lower() in OPENERS]
    others = [file for file in files if file.suffix.lower() not in OPENERS]
    items = [Item(str(file), (file,), prefix / file.relative_to(folder)) for file in pictures]
    if any(file.suffix.lower() == ".dcm" or is_dicom(file) for file in others):
        items += _dicom_items(others, folder, prefix)
    return items or [Item(str(folder), problem="it holds no DICOM, TIFF, PNG or .npy image")]


def _walk(folder: Path, out: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(root, name).resolve() != out)
        yield from (
            Path(root, name) for name in sorted(names) if name[0] != "." and Path(root, name).is_file()
        )


def _dicom_items(files: list[Path], origin: Path, prefix: Path) -> list[Item]:
    try:
        with warnings.catch_warnings(), share(0):
            warnings.simplefilter("ignore", DicomWarning)  # They go into the summary instead.
            scans = read_dicom(files, lazy=True)
    except DicomError as error:
        return [Item(str(origin), problem=str(error))]
    items = []
    for scan in scans:
        if len(scan.files) == 1:
            (file,) = scan.files
            label = str(next((given for given in files if given.absolute() == file), file))
            name = file.name if file.suffix.lower() == ".dcm" else f"{file.name}.dcm"
        else:
            label, name = (
                f"{origin}: {scan.name}",
                re.sub(r"[^\w-]+", "_", scan.name).strip("_")[:80] or "series",
            )
        items.append(Item(label, scan.files, prefix / name, scan))
    return items + [
        Item(f"{origin}: damaged files", problem=note) for note in scans[0].warnings if is_damage(note)
    ]


def is_damage(warning: str) -> bool:
    return warning.startswith("Skipped ")
