"""Which output belongs to which input, so that a batch can resume and inputs never collide.

A name is claimed before its output is written, and outputs appear whole by a rename. So an output that
exists under a matching claim is finished, whenever the process was killed.
"""

import hashlib
import json
import os
from itertools import count
from pathlib import Path

from ..formats.tables import replacing
from .inputs import Item
from .recipe import Recipe


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


class Ledger:
    """One small file for each claim, in a hidden folder. They hold digests, not input paths."""

    def __init__(self, out: Path, recipe: Recipe) -> None:
        self._out, self._folder, self._steps = out, out / ".medfilters", recipe.steps
        self._folder.mkdir(parents=True, exist_ok=True)
        self._claims: dict[str, dict[str, str]] = {}
        for file in self._folder.glob("*.json"):
            try:
                claim = json.loads(file.read_bytes())
                self._claims[file.stem] = {key: str(claim[key]) for key in ("output", "work")}
            except (ValueError, KeyError, TypeError):
                continue  # Its output then counts as a stranger's file, and is left alone.
        self._taken = {claim["output"].casefold() for claim in self._claims.values()}

    def claim(self, item: Item) -> tuple[Path, bool]:
        """The item's output, and whether that is finished."""
        files = [file.resolve() for file in item.files]
        source = _digest([list(map(str, files)), item.scan and [item.scan.name, item.scan.data.shape]])
        work = _digest(
            [self._steps, [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]]
        )
        earlier = self._claims.get(source)
        name = earlier["output"] if earlier else self._free_name(item.name)
        output = self._out / name
        if not output.resolve().is_relative_to(self._out.resolve()):
            raise ValueError(f"{output} lies outside the output folder")
        if earlier and os.path.lexists(output):
            if earlier["work"] != work:
                raise FileExistsError(
                    f"{output} was made with another recipe, or before the input changed; "
                    "delete it or choose another output folder"
                )
            return output, True
        with replacing(self._folder / f"{source}.json") as temporary:
            temporary.write_text(json.dumps({"output": name, "work": work}), "utf-8")
        return output, False

    def _free_name(self, wish: Path) -> str:
        names = (wish if number == 1 else wish.with_stem(f"{wish.stem}-{number}") for number in count(1))
        name = next(
            name.as_posix()
            for name in names
            if name.as_posix().casefold() not in self._taken and not os.path.lexists(self._out / name)
        )
        self._taken.add(name.casefold())  # Many file systems ignore case.
        return name
