"""The small files that go with a NIfTI: its BIDS description, b-values and diffusion directions."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...scan.phase_images import shows_wraps
from ..file_formats import DETACHED, stem_of, suffix_of
from ..metadata.bids_fields import term
from ..metadata.gradients import Gradients, fsl_b_values, fsl_directions
from ..storage.errors import Unreadable, errors_naming
from ..storage.streams import read_small
from ..storage.text_files import json_object
from .sidecar_search import SUFFIXES, find_sidecars, has_sidecars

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
