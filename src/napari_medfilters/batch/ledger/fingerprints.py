"""Digests by which the ledger recognises an input and a recipe.

Ledgers of every release hold them, so what goes into one must not change, not even its order.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path

from ...core.engine.monitor import checkpoint
from ...formats.dicom import stored_shape
from ...formats.dicom.read.scan_description import frames_of
from ...formats.file_discovery import associated_files
from ...formats.file_formats import NIFTI, output_name
from ...formats.nifti.sidecars import sidecar_names
from ...formats.storage.errors import errors_naming
from ...formats.storage.zip_archives import containing_file, exists, file_signature, locate
from ...pipeline.recipe import Recipe, migrated, steps_of
from ...pipeline.steps import Step
from ..inputs.finding import BatchInput
from ..options import BatchOptions

Stamps = list[tuple[int, ...]]  # Each file's size and modification time.

_MOST_BYTES = 128 << 20  # A budget: reading a larger input once more would slow its batch.
_SAMPLE_BYTES = 1 << 20
# Options that the first release lacked, at the values that give what it gave. Digests leave them out.
_IMPLIED = {"keep_faint": False, "scope": "slice", "quick": False}


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def input_key(item: BatchInput, options: BatchOptions) -> str:
    """The name of an input's claim: a digest of its paths, and of the options that rename its output."""
    paths = [os.path.realpath(file) for file in item.files]
    identity = [paths, scan_identity(item)]
    if options.conversion and output_name(item.name, options.conversion) != output_name(item.name, None):
        identity.append(options.conversion)
    if options.bids:
        identity.append("bids")
    return digest(identity)


def scan_identity(item: BatchInput) -> object:
    """What tells apart the DICOM scans of the same files."""
    if item.scan is None:
        return None
    return [item.scan.name, stored_shape(item.scan)]


def spelt_for_digest(recipe: Recipe, options: BatchOptions) -> list[object]:
    """The steps as the first release spelt them, so that the digests in every ledger still match."""
    steps = steps_of(recipe)
    spelt: list[object] = [_as_first_spelt(step) for step in steps]
    if any(_is_3d_if_thin(step) for step in steps):
        spelt.append("if thin")
    if options.series == "all":
        spelt.append("series")
    return spelt


def _as_first_spelt(step: Step) -> dict[str, object]:
    entry = {"filter": step.name, **step.options}
    if step.is_automatic("axes"):
        entry["axes"] = migrated({"filter": step.name}, version=1)["axes"]
    if step.is_automatic("series_axis"):
        entry["series_axis"] = 0
    if step.name == "denoise" and step.is_automatic("sigma"):
        del entry["sigma"]
    for name, implied in _IMPLIED.items():
        if entry.get(name) == implied:
            del entry[name]
    return entry


def _is_3d_if_thin(step: Step) -> bool:
    declaration = step.declaration
    return step.is_automatic("axes") and bool(declaration.thin_slices) and not declaration.along_series


def input_stamps(item: BatchInput) -> Stamps:
    return _stamps_of(_files_read(item))


def legacy_stamps(item: BatchInput) -> Stamps:
    """The stamps as the releases before 0.3.0 took them, which knew no inherited sidecars."""
    image = item.files[0]
    if not NIFTI.suffix_of(image):
        return input_stamps(item)
    sidecars = [path for path in sidecar_names(image) if exists(path)]
    return _stamps_of([image, *sidecars])


def _files_read(item: BatchInput) -> list[Path]:
    if item.scan:
        return list(item.files)
    return [*item.files, *associated_files(item.files[0])]


def _stamps_of(files: Sequence[Path]) -> Stamps:
    return [file_signature(file)[:2] for file in files]


def checksum(item: BatchInput) -> str:
    """A digest of the input's bytes, wherever it lies. Of a large input, its stamps and middle stand in."""
    files = _files_read(item)
    unzipped = [file for file in files if containing_file(file) == file]  # A zip holds its own checksums.
    if sum(file.stat().st_size for file in unzipped) <= _MOST_BYTES:
        return digest([_file_checksum(file, whole=True) for file in files])
    middle_file = item.files[len(item.files) // 2]
    return digest([_stamps_of(files), _file_checksum(middle_file, whole=False)])


def _file_checksum(path: Path, whole: bool) -> object:
    checkpoint()
    archive = containing_file(path)
    with errors_naming(path, "it cannot be read"), archive.open("rb") as file:
        if archive != path:
            return locate(file, archive, path).checksum
        if whole:
            return hashlib.file_digest(file, "sha256").hexdigest()
        file.seek(path.stat().st_size // 2)
        return hashlib.sha256(file.read(_SAMPLE_BYTES)).hexdigest()


def frame_digests(item: BatchInput, conversion: str | None) -> list[str]:
    """A digest for each DICOM frame. The header's length counts, as careless anonymisers repeat UIDs."""
    if item.scan is None:
        return []
    digests = []
    for frame in frames_of(item.scan).frames:
        instance = frame.instance
        header_length = instance.pixels.element.offset
        digests.append(
            digest([conversion, instance.series, instance.sop_instance, header_length, frame.index])
        )
    return digests
