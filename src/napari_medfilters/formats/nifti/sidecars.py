"""The small files that go with a NIfTI: its BIDS description, b-values and diffusion directions."""

import json
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...scan.phase_images import shows_wraps
from ..file_formats import DETACHED, NIFTI, PAIR, stem_of, suffix_of
from ..metadata.bids_fields import term
from ..metadata.gradients import Gradients, fsl_b_values, fsl_directions
from ..storage.errors import Unreadable, errors_naming
from ..storage.streams import read_small
from ..storage.text_files import json_object
from ..storage.zip_archives import FileSignature, containing_file, exists, file_signature, is_zip, names_in

# The `part` entity and the field map suffixes of BIDS, and dcm2niix's ending.
_COMPONENT_NAMES = {
    "phase": re.compile(r"_part-phase(_|$)|^sub-.*_phase[12]?$|_phasediff$|_ph$"),
    "magnitude": re.compile(r"_part-mag(_|$)|_magnitude\d?$"),
}
# Outside BIDS, this may as well be a phase of contrast or of breathing.
_MAYBE_PHASE = re.compile(r"(^|_)phase[12]?$", re.IGNORECASE)


@dataclass
class Sidecars:
    """The sidecars of one image, with inheritance resolved."""

    contents: dict[str, bytes] = field(default_factory=dict)  # For a new image like it, by suffix.
    fields: dict[str, Any] = field(default_factory=dict)  # Of the JSON.
    names: dict[str, str] = field(default_factory=dict)  # Of the most specific files, by suffix.
    notes: list[str] = field(default_factory=list)  # Each names a file that is not used, and the cause.

    @property
    def image_type(self) -> tuple[str, ...]:
        """DICOM's Image Type, as dcm2niix passes it on."""
        terms = self.fields.get("ImageType")
        if not isinstance(terms, list):
            return ()
        return tuple(term(each).upper() for each in terms)

    def load(self, suffix: str, path: Path) -> None:
        with errors_naming(path, "it cannot be read"):
            self.contents[suffix] = read_small(path)
        self.names[suffix] = path.name

    @contextmanager
    def parsing(self, suffix: str) -> Iterator[bytes]:
        """Note why a sidecar cannot be parsed, and go on without it. It is still copied."""
        try:
            yield self.contents[suffix]
        except Unreadable as cause:
            self.notes.append(f"{self.names[suffix]} is not used, because {cause}")

    def gradients(self, volumes: int, affine: NDArray | None) -> Gradients:
        bvals = bvecs = None
        if ".bval" in self.contents:
            with self.parsing(".bval") as content:
                bvals = fsl_b_values(content, volumes)
        if ".bvec" in self.contents:
            with self.parsing(".bvec") as content:
                bvecs = fsl_directions(content, bvals, affine)
        return Gradients(bvals, bvecs)


def sidecar_names(path: Path) -> list[Path]:
    """The paths of the sidecars, and of a detached header's data, that may be written with this file."""
    suffixes = DETACHED.get(suffix_of(path), ())
    if has_sidecars(path):
        suffixes = SUFFIXES + suffixes
    return [path.with_name(stem_of(path) + suffix) for suffix in suffixes]


def read_sidecars(image: Path) -> Sidecars:
    """Read the image's sidecars. JSON files are merged, and of the others the most specific one counts."""
    sidecars = Sidecars()
    for suffix, paths in find_sidecars(image).items():
        if suffix != ".json":
            sidecars.load(suffix, paths[-1])
            continue
        for path in paths:
            sidecars.load(suffix, path)
            with sidecars.parsing(suffix) as content:
                sidecars.fields |= json_object(content)
        if len(paths) > 1 and sidecars.fields:
            sidecars.contents[suffix] = as_json(sidecars.fields)
    return sidecars


def as_json(fields: Mapping[str, Any]) -> bytes:
    return json.dumps(fields, indent=2).encode() + b"\n"


def write_sidecars(path: Path, contents: Mapping[str, bytes]) -> None:
    for sidecar in sidecar_names(path):
        if sidecar.suffix in contents:
            sidecar.write_bytes(contents[sidecar.suffix])


def component_of(sidecars: Sidecars, path: Path, middle_slice: Callable[[], NDArray]) -> str:
    """Phase, magnitude or another component, from the JSON or the image's name. Else empty.

    The pixels are read only if the name leaves a doubt.
    """
    stem = stem_of(path)
    stated = term(sidecars.fields.get("ComplexImageComponent")).upper()
    terms = [*sidecars.image_type[2:], stated]
    for component, name in _COMPONENT_NAMES.items():
        word = component.upper()
        initial = word[0]
        if word in terms or initial in terms or name.search(stem):
            return component
    if stated:
        return stated.lower()
    if _MAYBE_PHASE.search(stem) and shows_wraps(middle_slice()):
        return "phase"
    return ""


SUFFIXES = ".json", ".bval", ".bvec"
_SPELLINGS = {suffix: suffix for suffix in SUFFIXES} | {".bvals": ".bval", ".bvecs": ".bvec"}
_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z0-9]+-[^_]+){0,12}_[A-Za-z0-9]+")
_BIDS_DEPTH = 3  # Folders from the subject's down to the image's: sub-1/ses-1/dwi.
# A folder's time of change is rounded, on FAT to two seconds. So a newer listing may be outdated unnoticed.
_SETTLED_NS = 3 * 10**9

_Listing = dict[str, dict[str, str]]  # File names, by stem and then by the suffix in its usual spelling.


def has_sidecars(image: Path) -> bool:
    """Whether the file's format has any."""
    return bool(NIFTI.suffix_of(image) or PAIR.suffix_of(image))


def find_sidecars(image: Path) -> dict[str, list[Path]]:
    """The sidecars for each of `SUFFIXES` that has any, from the most general to the image's own."""
    if not has_sidecars(image):
        return {}
    stems = _stems(stem_of(image))
    found = defaultdict(list)
    for folder in _folders(image):
        listing = _listing(folder)
        for stem in stems:
            for suffix, name in listing.get(stem, {}).items():
                found[suffix].append(folder / name)
    return {suffix: found[suffix] for suffix in SUFFIXES if suffix in found}


def inherited_table(image: Path, suffix: str) -> Path | None:
    """The most specific .tsv with this BIDS suffix, such as aslcontext, that applies to the image."""
    entities, _, _ = stem_of(image).rpartition("_")
    stems = _stems(f"{entities}_{suffix}")
    for folder in reversed(_folders(image)):
        for stem in reversed(stems):
            table = folder / f"{stem}.tsv"
            if exists(table):
                return table
    return None


def _stems(stem: str) -> list[str]:
    """By the inheritance principle of BIDS, a sidecar has the image's suffix and some of its entities."""
    if not _BIDS_NAME.fullmatch(stem):
        return [stem]
    *entities, suffix = stem.split("_")
    stems = []
    for count in range(len(entities) + 1):
        for some in combinations(entities, count):
            stems.append("_".join([*some, suffix]))
    return stems


def _folders(image: Path) -> list[Path]:
    """The folders from the data set's root, which holds the subject's folder, down to the image's."""
    if not _BIDS_NAME.fullmatch(stem_of(image)):
        return [image.parent]
    subject, _, _ = image.name.partition("_")
    parents = list(image.parents)
    if len(parents) <= _BIDS_DEPTH:  # A relative path may start below the root.
        parents = list(image.absolute().parents)
    for depth, folder in enumerate(parents[:_BIDS_DEPTH]):
        if folder.name == subject:
            up_to_root = parents[: depth + 2]
            return up_to_root[::-1]
    return [image.parent]


def _listing(folder: Path) -> _Listing:
    """The sidecars in a folder. It is listed once for all of its images, which may be thousands."""
    try:
        signature = file_signature(folder)
        is_zipped = is_zip(containing_file(folder))
        is_settled = abs(time.time_ns() - signature.modified_ns) > _SETTLED_NS
        if is_zipped or is_settled:
            return _cached_listing(folder.absolute(), signature)
        return _new_listing(folder.absolute())
    except OSError:
        return {}


@lru_cache(maxsize=16)
def _cached_listing(folder: Path, signature: FileSignature) -> _Listing:
    return _new_listing(folder)


def _new_listing(folder: Path) -> _Listing:
    listing: _Listing = {}
    for name in sorted(names_in(folder)):
        stem, dot, end = name.rpartition(".")
        spelling = dot + end
        suffix = _SPELLINGS.get(spelling.lower())
        if suffix is None:
            continue
        names = listing.setdefault(stem, {})
        if spelling == suffix or suffix not in names:  # The usual spelling wins.
            names[suffix] = name
    return listing
