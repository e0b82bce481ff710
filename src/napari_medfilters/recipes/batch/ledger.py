"""Which output belongs to which input, so that a batch can resume and inputs never collide.

A name is claimed before its output is written, and outputs appear whole by a rename. So an output that
exists under a matching claim is finished, whenever the process was killed.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from itertools import chain, count
from pathlib import Path

from ...formats.dicom import stored_shape
from ...formats.file_discovery import associated_files
from ...formats.file_formats import output_name, stem_of
from ...formats.nifti.sidecars import sidecar_names
from ...formats.storage.disk import replacing
from ...formats.storage.zip_archives import file_signature
from ..recipe import Recipe, in_oldest_form
from .inputs import BatchInput
from .jobs import Depth


class BegunWithOtherFlags(FileExistsError):
    """An output was made by a command whose defaults have changed since. The message says how to resume."""


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def _occupied_names(output: Path) -> list[str]:
    """List the names of an output and its sidecars, in lower case because many file systems ignore case."""
    return [name.as_posix().casefold() for name in (output, *sidecar_names(output))]


class Ledger:
    """Records each input's claim to an output name in a hidden folder, with digests instead of its paths."""

    def __init__(
        self, out: Path, recipe: Recipe, conversion: str | None, depth: Depth, former: Mapping[str, Recipe]
    ) -> None:
        """`former` holds what this command ran in earlier releases, keyed by the flags that now run it."""
        self._out, self._folder, self._conversion = out, out / ".medfilters", conversion
        self._steps = [*in_oldest_form(recipe), *([depth] if depth == "if thin" else [])]
        self._former = {flags: in_oldest_form(each) for flags, each in former.items()}
        self._folder.mkdir(parents=True, exist_ok=True)
        self._claims: dict[str, dict[str, str]] = {}
        for file in self._folder.glob("*.json"):
            try:
                claim = json.loads(file.read_bytes())
                self._claims[file.stem] = {key: str(claim[key]) for key in ("output", "work")}
            except (ValueError, KeyError, TypeError):
                continue  # Its output then counts as someone else's file, and is left alone.
        self._taken = {
            name for claim in self._claims.values() for name in _occupied_names(Path(claim["output"]))
        }

    def claim(self, item: BatchInput) -> tuple[Path, bool]:
        """Reserve an output path for the item, or find its earlier one. Also return whether it is done."""
        files = [file.resolve() for file in item.files]
        preferred = output_name(item.name, self._conversion)
        identity: list[object] = [
            list(map(str, files)),
            item.scan and [item.scan.name, stored_shape(item.scan)],
        ]
        if self._conversion and preferred != output_name(item.name, None):
            identity.append(self._conversion)
        source = _digest(identity)
        sidecars = [] if item.scan else associated_files(item.files[0])
        stamps = [file_signature(file)[:2] for file in (*files, *sidecars)]
        work = _digest([self._steps, stamps])
        earlier = self._claims.get(source)
        name = earlier["output"] if earlier else self._free_name(preferred)
        output = self._out / name
        if not output.resolve().is_relative_to(self._out.resolve()):
            raise ValueError(f"{output} lies outside the output folder")
        if earlier and os.path.lexists(output):
            if earlier["work"] != work:
                raise self._conflict(output, earlier["work"], stamps)
            return output, True
        with replacing(self._folder / f"{source}.json") as temporary:
            temporary.write_text(json.dumps({"output": name, "work": work}), "utf-8")
        return output, False

    def _conflict(self, output: Path, work: str, stamps: object) -> FileExistsError:
        for flags, steps in self._former.items():
            if work == _digest([steps, stamps]):
                return BegunWithOtherFlags(
                    f"{self._out} was begun with the defaults of an earlier release; "
                    f"resume it with {flags}, or choose another output folder"
                )
        return FileExistsError(
            f"{output} was made with another recipe, or before the input changed; "
            "delete it and any sidecars, or choose another output folder"
        )

    def _free_name(self, preferred: Path) -> str:
        stem = stem_of(preferred)
        others = (
            preferred.with_name(f"{stem}-{number}{preferred.name.removeprefix(stem)}") for number in count(2)
        )
        name = next(filter(self._is_free, chain([preferred], others)))
        self._taken.update(_occupied_names(name))
        return name.as_posix()

    def _is_free(self, name: Path) -> bool:
        on_disk = any(os.path.lexists(self._out / each) for each in (name, *sidecar_names(name)))
        return not on_disk and self._taken.isdisjoint(_occupied_names(name))
