"""Which sidecars apply to a NIfTI: those of its name, and those that it inherits in a BIDS data set."""

import re
import time
from collections import defaultdict
from functools import lru_cache
from itertools import combinations
from pathlib import Path

from ..file_formats import NIFTI, PAIR, stem_of
from ..storage.zip_archives import FileSignature, containing_file, exists, file_signature, is_zip, names_in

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
