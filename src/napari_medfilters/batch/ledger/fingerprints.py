"""Digests by which the ledger recognises an input, and sizes by which it checks an output."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...core.engine.monitor import checkpoint
from ...formats.dicom.read.scan_description import frames_of
from ...formats.file_discovery import associated_files
from ...formats.nifti.sidecars import sidecar_names
from ...formats.storage.errors import errors_naming
from ...formats.storage.zip_archives import containing_file, file_signature, locate
from ..inputs.finding import BatchInput

_MOST_BYTES = 128 << 20  # A budget: reading a larger input once more would slow its batch.
_SAMPLE_BYTES = 1 << 20


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def files_read(item: BatchInput) -> list[Path]:
    return [*item.files, *([] if item.scan else associated_files(item.files[0]))]


def stamps_of(files: Sequence[Path]) -> list[tuple[int, ...]]:
    """Each file's size and modification time."""
    return [file_signature(file)[:2] for file in files]


def checksum(item: BatchInput) -> str:
    """A digest of the input's bytes, wherever it lies. Of a large input, its stamps and middle stand in."""
    files = files_read(item)
    if sum(file.stat().st_size for file in files if containing_file(file) == file) <= _MOST_BYTES:
        return digest([_content(file, whole=True) for file in files])
    return digest([stamps_of(files), _content(item.files[len(item.files) // 2], whole=False)])


def _content(path: Path, whole: bool) -> object:
    checkpoint()
    archive = containing_file(path)
    with errors_naming(path, "it cannot be read"), archive.open("rb") as file:
        if archive != path:
            return locate(file, archive, path).checksum
        if whole:
            return hashlib.file_digest(file, "sha256").hexdigest()
        file.seek(path.stat().st_size // 2)
        return hashlib.sha256(file.read(_SAMPLE_BYTES)).hexdigest()


def frame_digests(item: BatchInput, salt: object) -> list[str]:
    """A digest for each DICOM frame. The header's length counts, as careless anonymisers repeat UIDs."""
    return [
        digest([salt, of.series, of.sop_instance, of.pixels.element.offset, frame.index])
        for frame in (frames_of(item.scan).frames if item.scan else ())
        for of in [frame.instance]
    ]


def output_sizes(output: Path, others: Iterable[str] = ()) -> dict[str, int]:
    """The bytes in an output, its sidecars and `others` beside it. A folder's are its DICOM files'."""
    return {
        path.name: sum(file.stat().st_size for file in (path.glob("[!.]*.dcm") if path.is_dir() else [path]))
        for path in (output, *sidecar_names(output), *map(output.with_name, others))
        if path.exists()
    }
