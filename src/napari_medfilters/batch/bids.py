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
from ..formats.nifti.sidecar_search import inherited_table
from ..formats.nifti.sidecars import as_json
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


def source_dataset(inputs: Sequence[Path], work: BatchContents) -> Path:
    """The one data set that all inputs are of. A zip may hold it in a folder."""
    described = [normalised(path).parent for path in work.passed_over if path.name == DESCRIPTION]
    roots = set()
    for path in inputs:
        place = normalised(path)
        zipped = sorted(folder for folder in described if containing_file(folder / DESCRIPTION) == place)
        around = [folder for folder in (place, *place.parents) if (folder / DESCRIPTION).is_file()]
        root = next(iter(zipped + around), None)
        if root is None:
            raise ValueError(f"{path} is not a BIDS data set or a part of one: there is no {DESCRIPTION}")
        roots.add(root)
    if len(roots) > 1:
        raise ValueError(f"a BIDS derivative has one source, but the inputs are of {len(roots)} data sets")
    return roots.pop()


def name_outputs(work: BatchContents, root: Path, recipe: Recipe) -> None:
    """Keep the subjects' NIfTI images, and name their outputs. Field maps and derivatives are passed over."""
    label = "denoised" if all(step.declaration.denoises for step in steps_of(recipe)) else "filtered"
    items, work.items = work.items, []
    for item in items:
        source = normalised(item.path)
        place = source.relative_to(root) if source.is_relative_to(root) else source  # A zip may hold more.
        why = next((_LEFT_ALONE[name] for name in place.parts if name in _LEFT_ALONE), "")
        if not why and item.problem and not place.is_relative_to("sourcedata"):
            work.items.append(item)
        elif not why and NIFTI.suffix_of(place) and _IMAGE.fullmatch(place.as_posix()):
            work.items.append(replace(item, name=_with_label(place, label)))
        else:
            why = why or "not a subject's NIfTI image with a BIDS name"
            work.passed_over |= dict.fromkeys(item.files or [item.path], why)
    if not work.items:
        raise ValueError(
            "the inputs hold no NIfTI image with a BIDS name, but for field maps and derivatives"
        )


def bids_suffix(path: Path) -> str:
    """What follows the last underscore in a name, such as T1w."""
    return stem_of(path).rpartition("_")[2]


def _with_label(name: Path, label: str) -> Path:
    """The name with a `desc` entity, which is always the last one. A segmentation is only copied."""
    if bids_suffix(name) in _SEGMENTATIONS:
        return name
    entities, _, rest = name.name.rpartition("_")
    return name.with_name(f"{entities}{label.title() if '_desc-' in entities else f'_desc-{label}'}_{rest}")


def complete_sidecars(image: Path, item: BatchInput, root: Path, description: str) -> None:
    """Add what a derivative needs beside a newly written image, whose inherited sidecars are resolved."""
    source, sidecar = normalised(item.files[0]), image.with_name(f"{stem_of(image)}.json")
    place = source.relative_to(root)
    stated = _json_object(sidecar) if sidecar.exists() else {}
    if stated is None:
        raise ValueError("its JSON sidecar is not a valid JSON object, so the output would not be valid BIDS")
    if targets := stated.get("IntendedFor"):  # They name the source's files, which have other names here.
        targets = targets if isinstance(targets, list) else [targets]
        stated["IntendedFor"] = [_in_source(str(target), place.parts[0]) for target in targets]
    stated.pop("RawSources", None)
    stated.setdefault("SkullStripped", False)
    stated |= {"Description": description, "Sources": [f"bids:{_SOURCE}:{place.as_posix()}"]}
    sidecar.write_bytes(as_json(stated))
    if (suffix := _TABLES.get(bids_suffix(source))) and (table := inherited_table(source, suffix)):
        image.with_name(f"{source.name.rpartition('_')[0]}_{suffix}.tsv").write_bytes(read_small(table))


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
        # A link that leads nowhere is from before one of the folders was moved.
        if stated["GeneratedBy"][0]["Name"] == SOFTWARE and (not linked.exists() or linked.samefile(root)):
            return
    raise ValueError(f"{out} is another BIDS data set; choose a new folder, such as derivatives/medfilters")


def describe_dataset(out: Path, root: Path, versions: Iterable[str], reports: Sequence[str]) -> None:
    """Write the data set's description, and have the validator ignore `reports`. Users' additions stay."""
    try:
        link = Path(os.path.relpath(root.resolve(), out.resolve())).as_posix()
    except ValueError:  # It is on another of Windows' drives.
        link = root.as_uri()
    file, ignored = out / DESCRIPTION, out / ".bidsignore"
    stated = (_json_object(file) if file.exists() else None) or {"Name": f"Output of {SOFTWARE}"}
    stated |= {
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": SOFTWARE, "Version": version} for version in versions],
        "DatasetLinks": {**stated.get("DatasetLinks", {}), _SOURCE: link},
        "SourceDatasets": stated.get("SourceDatasets") or [{"URL": f"bids:{_SOURCE}:"}],
    }
    lines = ignored.read_text("utf-8").splitlines() if ignored.exists() else []
    texts = {
        file: json.dumps(stated, indent=2),
        ignored: "\n".join(dict.fromkeys([*lines, *reports, *_GRADIENTS])),
    }
    if not any(out.glob("README*")):
        texts[out / "README"] = _README
    for path, text in texts.items():
        with replacing(path) as temporary:
            temporary.write_text(f"{text}\n", "utf-8")
