"""The small files that go with a NIfTI: its BIDS description, b-values and diffusion directions."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..file_formats import NIFTI, stem_of
from ..scan.gradients import Gradients, fsl_b_values, fsl_directions
from ..storage.errors import Unreadable, errors_naming
from ..storage.streams import read_small
from ..storage.text_files import json_object
from .sidecar_search import SUFFIXES, find_sidecars

_LONGEST_TERM = 16
# The `part` entity and the field map suffixes of BIDS, and dcm2niix's ending.
# Outside BIDS, `_phase1` may as well be a phase of contrast or of breathing.
_COMPONENT_NAMES = {
    "phase": re.compile(r"_part-phase(_|$)|^sub-.*_phase[12]?$|_phasediff$|_ph$"),
    "magnitude": re.compile(r"_part-mag(_|$)|_magnitude\d?$"),
}


@dataclass
class Sidecars:
    """The sidecars of one image, with inheritance resolved."""

    contents: dict[str, bytes] = field(default_factory=dict)  # For a new image like it, by suffix.
    fields: dict[str, Any] = field(default_factory=dict)  # Of the JSON.
    names: dict[str, str] = field(default_factory=dict)  # Of the most specific files, by suffix.
    notes: list[str] = field(default_factory=list)  # Each names a file that is not used, and the cause.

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

    def term(self, key: str) -> str:
        """A short word from the JSON, such as the modality."""
        value = self.fields.get(key)
        return value if isinstance(value, str) and value.isprintable() and len(value) <= _LONGEST_TERM else ""


def sidecar_names(path: Path) -> list[Path]:
    """The paths of the sidecars that are written with this file."""
    return [path.with_name(stem_of(path) + suffix) for suffix in SUFFIXES] if NIFTI.suffix_of(path) else []


def read_sidecars(image: Path) -> Sidecars:
    """Read the image's sidecars. JSON files are merged, and of the others the most specific one counts."""
    sidecars = Sidecars()
    for suffix, paths in find_sidecars(image).items():
        for path in paths if suffix == ".json" else paths[-1:]:
            with errors_naming(path, "it cannot be read"):
                sidecars.contents[suffix], sidecars.names[suffix] = read_small(path), path.name
            if suffix == ".json":
                with sidecars.parsing(suffix) as content:
                    sidecars.fields |= json_object(content)
        if suffix == ".json" and len(paths) > 1 and sidecars.fields:
            sidecars.contents[suffix] = as_json(sidecars.fields)
    return sidecars


def as_json(fields: Mapping[str, Any]) -> bytes:
    return json.dumps(fields, indent=2).encode() + b"\n"


def write_sidecars(path: Path, contents: Mapping[str, bytes]) -> None:
    for sidecar in sidecar_names(path):
        if sidecar.suffix in contents:
            sidecar.write_bytes(contents[sidecar.suffix])


def component_of(sidecars: Sidecars, path: Path) -> str:
    """Phase or magnitude, from dcm2niix's JSON or the image's name. Else empty."""
    image_type = sidecars.fields.get("ImageType")
    terms = [
        *(image_type[2:] if isinstance(image_type, list) else []),
        sidecars.term("ComplexImageComponent"),
    ]
    for component, name in _COMPONENT_NAMES.items():
        if component[0].upper() in terms or component.upper() in terms or name.search(stem_of(path)):
            return component
    return ""
