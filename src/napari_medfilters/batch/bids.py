"""Write a batch's outputs as a BIDS derivative: https://bids-specification.readthedocs.io, "Derivatives"."""

import json
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..formats.file_formats import NIFTI, stem_of
from ..formats.nifti.sidecars import as_json, inherited_table
from ..formats.storage.disk import replacing
from ..formats.storage.errors import Unreadable
from ..formats.storage.streams import read_small
from ..formats.storage.text_files import json_object
from ..formats.storage.zip_archives import containing_file
from ..pipeline.recipe import Recipe, steps_of
from ..scan.model import SOFTWARE
from .inputs.finding import BatchContents, BatchInput, normalised

DESCRIPTION = "dataset_description.json"
HINT = "The input is a BIDS data set. With --bids, the output is a BIDS derivative"
_BIDS_VERSION = "1.10.0"
_SOURCE = "source"  # The input data set's name in a BIDS URI.
_IMAGE = re.compile(r"(sub-[^/_]+)/(ses-[^/_]+/)?[a-z]+/\1_([^/_]+-[^/_]+_)*[^/_-]+")
_LEFT_ALONE = {"derivatives": "a BIDS derivative", "fmap": "a BIDS field map"}
_SEGMENTATIONS = ("dseg", "probseg", "mask", "defacemask")
# The table that an image of this suffix needs. It gets no new `desc`, and applies by inheritance.
_TABLES = {"asl": "aslcontext", "dseg": "dseg"}
# Programs look for these under the image's own name, but the validator allows them no `desc`.
_GRADIENTS = ("*_desc-*.bval", "*_desc-*.bvec")
_README = f"""This derivative was made by {SOFTWARE}. Each image's JSON sidecar names its source and steps.
methods.txt describes the processing, recipe.json repeats it, and overview.html shows its effect."""


def source_dataset(inputs: Sequence[Path], contents: BatchContents) -> Path:
    """The one data set that all inputs are of."""
    descriptions = [normalised(path) for path in contents.passed_over if path.name == DESCRIPTION]
    roots = {_dataset_of(path, descriptions) for path in inputs}
    if len(roots) > 1:
        raise ValueError(f"a BIDS derivative has one source, but the inputs are of {len(roots)} data sets")
    return roots.pop()


def _dataset_of(path: Path, descriptions: Sequence[Path]) -> Path:
    """A zip may hold its data set in a folder. Any other input lies in its data set."""
    place = normalised(path)
    zipped = [file.parent for file in descriptions if containing_file(file) == place]
    if zipped:
        return min(zipped)
    for folder in (place, *place.parents):
        if (folder / DESCRIPTION).is_file():
            return folder
    raise ValueError(f"{path} is not a BIDS data set or a part of one: there is no {DESCRIPTION}")


def name_outputs(contents: BatchContents, root: Path, recipe: Recipe) -> None:
    """Keep the subjects' NIfTI images, and name their outputs. Field maps and derivatives are passed over."""
    only_denoises = all(step.declaration.denoises for step in steps_of(recipe))
    label = "denoised" if only_denoises else "filtered"
    kept = []
    for item in contents.items:
        place = normalised(item.path)
        if place.is_relative_to(root):  # A zip may hold more.
            place = place.relative_to(root)
        reason = _why_left_alone(place)
        if not reason:
            if item.problem and not place.is_relative_to("sourcedata"):
                kept.append(item)
                continue
            if NIFTI.suffix_of(place) and _IMAGE.fullmatch(place.as_posix()):
                kept.append(replace(item, name=_with_label(place, label)))
                continue
            reason = "not a subject's NIfTI image with a BIDS name"
        contents.passed_over |= dict.fromkeys(item.files or [item.path], reason)
    contents.items = kept
    if not kept:
        raise ValueError(
            "the inputs hold no NIfTI image with a BIDS name, but for field maps and derivatives"
        )


def _why_left_alone(place: Path) -> str:
    for folder in place.parts:
        if folder in _LEFT_ALONE:
            return _LEFT_ALONE[folder]
    return ""


def bids_suffix(path: Path) -> str:
    """What follows the last underscore in a name, such as T1w."""
    return stem_of(path).rpartition("_")[2]


def _with_label(name: Path, label: str) -> Path:
    """The name with a `desc` entity, which is always the last one. A segmentation is only copied."""
    if bids_suffix(name) in _SEGMENTATIONS:
        return name
    entities, _, rest = name.name.rpartition("_")
    if "_desc-" in entities:
        entities += label.title()
    else:
        entities += f"_desc-{label}"
    return name.with_name(f"{entities}_{rest}")


def complete_sidecars(image: Path, item: BatchInput, root: Path, description: str) -> None:
    """Add what a derivative needs beside a newly written image, whose inherited sidecars are resolved."""
    source = normalised(item.files[0])
    _complete_json(image.with_name(f"{stem_of(image)}.json"), source.relative_to(root), description)
    _copy_table(source, image.parent)


def _complete_json(sidecar: Path, source: Path, description: str) -> None:
    """`source` is the input's path in its data set."""
    stated = _json_object(sidecar) if sidecar.exists() else {}
    if stated is None:
        raise ValueError("its JSON sidecar is not a valid JSON object, so the output would not be valid BIDS")
    targets = stated.get("IntendedFor")
    if targets:  # They name the source's files, which have other names here.
        if not isinstance(targets, list):
            targets = [targets]
        subject = source.parts[0]
        stated["IntendedFor"] = [_in_source(str(target), subject) for target in targets]
    stated.pop("RawSources", None)
    stated.setdefault("SkullStripped", False)
    stated["Description"] = description
    stated["Sources"] = [f"bids:{_SOURCE}:{source.as_posix()}"]
    sidecar.write_bytes(as_json(stated))


def _copy_table(source: Path, folder: Path) -> None:
    """Copy the table that this image needs, if it needs one and has it."""
    suffix = _TABLES.get(bids_suffix(source))
    if suffix is None:
        return
    table = inherited_table(source, suffix)
    if table:
        entities, _, _ = source.name.rpartition("_")
        (folder / f"{entities}_{suffix}.tsv").write_bytes(read_small(table))


def _in_source(target: str, subject: str) -> str:
    """A BIDS URI for a file of the source, from one of its own URIs or a path below its subject."""
    if target.startswith("bids:"):
        return target.replace("bids::", f"bids:{_SOURCE}:", 1)
    return f"bids:{_SOURCE}:{subject}/{target}"


def _json_object(path: Path) -> dict[str, Any] | None:
    with suppress(Unreadable):
        return json_object(read_small(path))
    return None


def require_own(out: Path, root: Path) -> None:
    """Refuse an output folder that is another data set, or our derivative of another source."""
    if not (out / DESCRIPTION).exists():
        return
    stated = _json_object(out / DESCRIPTION) or {}
    with suppress(KeyError, IndexError, TypeError):
        linked = out / stated["DatasetLinks"][_SOURCE]
        is_ours = stated["GeneratedBy"][0]["Name"] == SOFTWARE
        # A link that leads nowhere is from before one of the folders was moved.
        if is_ours and (not linked.exists() or linked.samefile(root)):
            return
    raise ValueError(f"{out} is another BIDS data set; choose a new folder, such as derivatives/medfilters")


def describe_dataset(out: Path, root: Path, versions: Iterable[str], reports: Sequence[str]) -> None:
    """Write the data set's description, and have the validator ignore `reports`. Users' additions stay."""
    description = _dataset_description(out, root, versions)
    ignore_file = out / ".bidsignore"
    patterns = []
    if ignore_file.exists():
        patterns = ignore_file.read_text("utf-8").splitlines()
    patterns += [*reports, *_GRADIENTS]

    _save_text(out / DESCRIPTION, json.dumps(description, indent=2))
    _save_text(ignore_file, "\n".join(dict.fromkeys(patterns)))
    if not any(out.glob("README*")):
        _save_text(out / "README", _README)


def _dataset_description(out: Path, root: Path, versions: Iterable[str]) -> dict[str, Any]:
    try:
        link = Path(os.path.relpath(root.resolve(), out.resolve())).as_posix()
    except ValueError:  # It is on another of Windows' drives.
        link = root.as_uri()
    stated = None
    if (out / DESCRIPTION).exists():
        stated = _json_object(out / DESCRIPTION)
    if not stated:
        stated = {"Name": f"Output of {SOFTWARE}"}
    return stated | {
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": SOFTWARE, "Version": version} for version in versions],
        "DatasetLinks": {**stated.get("DatasetLinks", {}), _SOURCE: link},
        "SourceDatasets": stated.get("SourceDatasets") or [{"URL": f"bids:{_SOURCE}:"}],
    }


def _save_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(f"{text}\n", "utf-8")
