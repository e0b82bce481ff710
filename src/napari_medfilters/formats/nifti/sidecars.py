"""The small files that go with a NIfTI: its BIDS description, b-values and diffusion directions."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ..file_formats import NIFTI, stem_of
from ..storage.errors import errors_naming
from ..storage.streams import read_small
from ..storage.zip_archives import exists

_LONGEST_TERM = 16


def sidecar_names(path: Path) -> list[Path]:
    """The paths of the sidecars that this file may have, whether or not they exist."""
    if not NIFTI.suffix_of(path):
        return []
    return [path.with_name(stem_of(path) + suffix) for suffix in (".json", ".bval", ".bvec")]


def sidecars_of(path: Path) -> list[Path]:
    return list(filter(exists, sidecar_names(path)))


def read_sidecars(path: Path) -> dict[str, bytes]:
    """The content of each existing sidecar, by its suffix."""
    contents = {}
    for sidecar in sidecars_of(path):
        with errors_naming(sidecar, "it cannot be read"):
            contents[sidecar.suffix] = read_small(sidecar)
    return contents


def write_sidecars(path: Path, contents: Mapping[str, bytes]) -> None:
    for sidecar in sidecar_names(path):
        if sidecar.suffix in contents:
            sidecar.write_bytes(contents[sidecar.suffix])


def stated(contents: Mapping[str, bytes], key: str) -> object:
    """A value from the BIDS JSON sidecar, or None. A sidecar that is not valid JSON is still copied."""
    with suppress(KeyError, TypeError, ValueError, RecursionError):
        return json.loads(contents[".json"])[key]
    return None


def described(contents: Mapping[str, bytes], key: str) -> str:
    """A short word from the JSON, such as the modality."""
    value = stated(contents, key)
    return value if isinstance(value, str) and value.isprintable() and len(value) <= _LONGEST_TERM else ""


def component_of(contents: Mapping[str, bytes], path: Path) -> str:
    """Phase or magnitude, from dcm2niix's JSON or the BIDS `part` entity in the name. Else empty."""
    image_type = stated(contents, "ImageType")
    terms = image_type[2:] if isinstance(image_type, list) else []
    terms.append(described(contents, "ComplexImageComponent"))
    if "P" in terms or "PHASE" in terms or "_part-phase" in path.name:
        return "phase"
    return "magnitude" if "M" in terms or "MAGNITUDE" in terms or "_part-mag" in path.name else ""
