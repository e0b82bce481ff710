"""Which sidecars apply to a NIfTI: those of its name, and those that it inherits in a BIDS data set."""

import re
import time
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from itertools import combinations
from pathlib import Path

from ..file_formats import NIFTI, stem_of
from ..storage.zip_archives import containing_file, file_signature, names_in

SUFFIXES = ".json", ".bval", ".bvec"
_SPELLINGS = {suffix: suffix for suffix in SUFFIXES} | {".bvals": ".bval", ".bvecs": ".bvec"}
_BIDS_NAME = re.compile(r"sub-[^_]+(_[a-z0-9]+-[^_]+){0,12}_[A-Za-z0-9]+")
_BIDS_DEPTH = 3  # Folders from the subject's down to the image's: sub-1/ses-1/dwi.
# A folder's time of change is rounded, on FAT to two seconds. So a newer listing may be outdated unnoticed.
_SETTLED_NS = 3 * 10**9

_Listing = dict[str, dict[str, str]]  # File names, by stem and then by the suffix in its usual spelling.


def find_sidecars(image: Path) -> dict[str, list[Path]]:
    """The sidecars for each of `SUFFIXES` that has any, from the most general to the image's own."""
    found = defaultdict(list)
    if NIFTI.suffix_of(image):
        stems = _stems(stem_of(image))
        for folder in _folders(image):
            listing = _listing(folder)
            for stem in filter(listing.__contains__, stems):
                for suffix, name in listing[stem].items():
                    found[suffix].append(folder / name)
    return {suffix: found[suffix] for suffix in SUFFIXES if suffix in found}


def _stems(stem: str) -> list[str]:
    """By the inheritance principle of BIDS, a sidecar has the image's suffix and some of its entities."""
    if not _BIDS_NAME.fullmatch(stem):
        return [stem]
    *entities, suffix = stem.split("_")
    counts = range(len(entities) + 1)
    return ["_".join([*some, suffix]) for count in counts for some in combinations(entities, count)]


def _folders(image: Path) -> list[Path]:
    """The folders from the data set's root, which holds the subject's folder, down to the image's."""
    if _BIDS_NAME.fullmatch(stem_of(image)):
        parents = list((image if len(image.parents) > _BIDS_DEPTH else image.absolute()).parents)
        for depth, folder in enumerate(parents[:_BIDS_DEPTH]):
            if folder.name == image.name.partition("_")[0]:
                return parents[depth + 1 :: -1]
    return [image.parent]


def _listing(folder: Path) -> _Listing:
    """The sidecars in a folder. It is listed once for all of its images, which may be thousands."""
    with suppress(OSError):
        anywhere = folder / "image"
        archive = containing_file(anywhere)
        signature = file_signature(folder if archive == anywhere else archive)
        is_settled = archive != anywhere or abs(time.time_ns() - signature[1]) > _SETTLED_NS
        return (_list if is_settled else _list.__wrapped__)(folder.absolute(), signature)
    return {}


@lru_cache(maxsize=16)
def _list(folder: Path, signature: tuple[int, ...]) -> _Listing:
    listing: _Listing = {}
    for name in sorted(names_in(folder)):
        stem, dot, end = name.rpartition(".")
        suffix = _SPELLINGS.get(dot + end.lower())
        if suffix and (dot + end == suffix or suffix not in listing.get(stem, ())):
            listing.setdefault(stem, {})[suffix] = name
    return listing
