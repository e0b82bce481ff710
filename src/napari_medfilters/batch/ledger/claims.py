"""Which output belongs to which input, so that a batch can resume and inputs never collide.

A name is claimed before its output is written, and outputs appear whole by a rename. So an output that
exists under a matching claim is finished, whenever the process was killed. A receipt is added afterwards.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from itertools import chain, count
from pathlib import Path
from typing import Self

from ..._version import __version__
from ...core.filter_catalog import STEPS
from ...formats.dicom import stored_shape
from ...formats.file_formats import NIFTI, output_name, stem_of
from ...formats.nifti.sidecars import sidecar_names
from ...formats.storage.disk import replacing
from ...formats.storage.zip_archives import exists
from ...pipeline.recipe import Recipe, migrated
from ..inputs.finding import LEDGER_FOLDER, BatchInput
from ..options import BatchOptions
from .fingerprints import checksum, digest, files_read, frame_digests, output_sizes, stamps_of
from .output_checks import REDO
from .receipts import Receipt

REPLACED_FOLDER = Path(LEDGER_FOLDER, "replaced")
_UNSTATED_VERSION = "0.1.0"  # What both releases whose claims state no version called themselves.
_NANOSECONDS = 10**9
# Options that the first release lacked, at the values that give what it gave. Digests leave them out.
_IMPLIED = {"keep_faint": False, "scope": "slice", "quick": False}


@dataclass(frozen=True)
class Claim:
    """One JSON file, named by a digest of its input's paths. Every release has had the first two fields."""

    output: str
    work: str  # A digest of the steps, and of the input's sizes and modification times.
    version: str = _UNSTATED_VERSION
    steps: str = ""  # A digest of the steps alone.
    preferred: str = ""  # A digest of the name that the input would get in an empty folder.
    first_frame: str = ""
    frames: int = 0
    receipt: Receipt | None = None

    @classmethod
    def load(cls, file: Path) -> Self:
        stored = json.loads(file.read_bytes())
        claim = cls(str(stored["output"]), str(stored["work"]))
        with suppress(ValueError, KeyError, TypeError, AttributeError):  # The rest can be found out again.
            texts = {key: str(stored[key]) for key in ("version", "steps", "preferred", "first_frame")}
            claim = replace(claim, frames=int(stored["frames"]), receipt=None, **texts)
            claim = replace(claim, receipt=Receipt.parsed(stored["receipt"]))
        return claim


@dataclass(frozen=True)
class Reservation:
    """An input's output, and what must change on disk before it is written. See `Ledger.commit`."""

    key: str
    claim: Claim
    is_finished: bool = False
    obsolete: list[Path] = field(default_factory=list)  # Damaged or incomplete outputs, to be set aside.
    note: str = ""


class Ledger:
    """Keeps each input's claim in a hidden folder. Only `commit` and `finish` write."""

    def __init__(self, out: Path, recipe: Recipe, options: BatchOptions, items: Iterable[BatchInput]) -> None:
        """`items` are all that were found, also those that this run leaves out."""
        self._out, self._folder, self._options = out, out / LEDGER_FOLDER, options
        self._steps = _spelt_for_digest(recipe, options)
        self._claims: dict[str, Claim] = {}
        for file in self._folder.glob("*.json"):
            with suppress(ValueError, KeyError, TypeError):  # Its output then counts as someone else's file.
                self._claims[file.stem] = Claim.load(file)
        keys = {self._key(item) for item in items if not item.problem}
        # Claims whose inputs have moved, have changed, or are not in this batch.
        self._unmatched = {key: claim for key, claim in self._claims.items() if key not in keys}
        # Claims to delete. Those that never got their output must not keep its name from a moved input.
        self._released = {key for key, claim in self._unmatched.items() if not self._has_output(claim)}
        self._unmatched = {key: each for key, each in self._unmatched.items() if key not in self._released}
        held = (claim for key, claim in self._claims.items() if key not in self._released)
        self._taken = {name for claim in held for name in _occupied_names(Path(claim.output))}

    def reserve(self, item: BatchInput) -> Reservation:
        """Find the item's earlier output, or choose a name for a new one."""
        key, preferred = self._key(item), output_name(item.name, self._options.conversion)
        frames = frame_digests(item, self._options.conversion)
        claim = Claim(
            preferred.as_posix(),
            digest([self._steps, stamps_of(files_read(item))]),
            __version__,
            digest(self._steps),
            digest([preferred.as_posix(), _scan_identity(item)]),
            frames[0] if frames else "",
            len(frames),
        )
        earlier = self._claims.get(key) or self._adopt_moved(item, claim)
        if earlier is None:
            return self._reserve_new(key, claim, set(frames))
        claim, output = replace(claim, output=earlier.output), self._inside(earlier.output)
        has_output = os.path.lexists(output)
        if has_output and earlier.receipt and self._is_overruled_copy(item, earlier.receipt):
            copies = [path for path in map(output.with_name, earlier.receipt.sizes) if os.path.lexists(path)]
            return Reservation(key, claim, False, copies)
        if has_output:
            self._require_same_work(item, earlier, claim)
        if earlier.receipt and (damaged := _damaged_files(output, earlier.receipt)):
            left = [path for path in map(output.with_name, earlier.receipt.sizes) if os.path.lexists(path)]
            note = (
                f"{', '.join(damaged)} had been damaged or removed, so the output is made again, "
                f"and what was left of it goes to {REPLACED_FOLDER}"
            )
            return Reservation(key, claim, False, left, note if left else "")
        if has_output:
            return Reservation(key, replace(claim, version=earlier.version, receipt=earlier.receipt), True)
        return Reservation(key, claim)

    def commit(self, reservations: Iterable[Reservation]) -> None:
        """Store the claims, in an order that leaves a sound ledger wherever a kill interrupts it."""
        self.remove_unwanted_pictures()
        new = []
        for each in reservations:
            for path in each.obsolete:
                self._set_aside(path)
            if each.is_finished:
                self._save(each.key, each.claim)
            else:
                self.picture_of(each.claim.output).unlink(missing_ok=True)
                new.append(each)
        for key in self._released:
            (self._folder / f"{key}.json").unlink(missing_ok=True)
            del self._claims[key]
        for each in new:
            self._save(each.key, each.claim)

    def remove_unwanted_pictures(self) -> None:
        """Of any earlier run, and also of outputs that are gone."""
        receipts = self.receipts().items()
        wanted = {
            self.picture_of(name) for name, each in receipts if self._options.shows(each.is_safe_to_show)
        }
        for picture in set(self._folder.glob("*.jpg")) - wanted:
            picture.unlink()

    def finish(self, reservation: Reservation, receipt: Receipt, picture: bytes) -> None:
        if picture:
            with replacing(self.picture_of(reservation.claim.output)) as temporary:
                temporary.write_bytes(picture)
        self._save(reservation.key, replace(reservation.claim, receipt=receipt))

    def receipts(self) -> dict[str, Receipt]:
        """Of all outputs in the folder, whichever run made them, by their names."""
        claims = sorted(self._claims.values(), key=lambda claim: claim.output)
        return {claim.output: claim.receipt for claim in claims if claim.receipt and self._has_output(claim)}

    def picture_of(self, output: str) -> Path:
        return self._folder / f"{digest(output)}.jpg"

    def lacks_review(self, finished: Reservation) -> bool:
        """Whether an output has no receipt that knows its kind, or lacks a picture that is wanted now."""
        receipt, picture = finished.claim.receipt, self.picture_of(finished.claim.output)
        if receipt is None or not receipt.kind:
            return True
        return bool(receipt.steps) and self._options.shows(receipt.is_safe_to_show) and not picture.exists()

    def _is_overruled_copy(self, item: BatchInput, receipt: Receipt) -> bool:
        """Whether the output is a mere copy, and the user has since named its file or another kind."""
        is_other_kind = self._options.kind not in (None, receipt.kind)
        is_newly_chosen = item.is_chosen and not receipt.is_chosen and receipt.kind in ("map", "screenshot")
        return not receipt.steps and (is_other_kind or is_newly_chosen)

    def _key(self, item: BatchInput) -> str:
        identity: list[object] = [[os.path.realpath(file) for file in item.files], _scan_identity(item)]
        conversion = self._options.conversion
        if conversion and output_name(item.name, conversion) != output_name(item.name, None):
            identity.append(conversion)
        return digest(identity + ["bids"] * self._options.bids)

    def _save(self, key: str, claim: Claim) -> None:
        if self._claims.get(key) != claim:
            with replacing(self._folder / f"{key}.json") as temporary:
                temporary.write_text(json.dumps(asdict(claim)), "utf-8")
            self._claims[key] = claim

    def _has_output(self, claim: Claim) -> bool:
        return os.path.lexists(self._out / claim.output)

    def _inside(self, name: str) -> Path:
        output = self._out / name
        if not output.resolve().is_relative_to(self._out.resolve()):
            raise ValueError(f"{name} lies outside the output folder")
        return output

    def _release(self, key: str) -> Claim:
        self._released.add(key)
        return self._unmatched.pop(key)

    def _adopt_moved(self, item: BatchInput, new: Claim) -> Claim | None:
        """The claim that this input made from another place, such as before its folder was renamed."""
        content = cache(partial(checksum, item))
        stamps = _released_stamps(item)
        # A claim without a receipt has only stamps to go by. Whole seconds, as archives give, prove nothing.
        is_precise = any(time % _NANOSECONDS for _, time in stamps)
        is_series = bool(item.scan) and len(set(stamps)) > 1  # Its many stamps tell it from any other.
        works = {new.work, digest([self._steps, stamps])}
        for key, claim in self._unmatched.items():
            if claim.receipt:
                is_same = claim.preferred == new.preferred and claim.receipt.checksum == content()
            else:
                is_same = is_precise and claim.work in works and (claim.output == new.output or is_series)
            if is_same:
                return self._release(key)
        return None

    def _require_same_work(self, item: BatchInput, earlier: Claim, new: Claim) -> None:
        kind = earlier.receipt.kind if earlier.receipt else ""
        if kind and self._options.kind not in (None, kind):
            raise FileExistsError(f"{earlier.output} was made for the kind {kind}; {REDO}")
        if earlier.work == new.work:
            return
        if earlier.receipt and earlier.steps == new.steps and earlier.receipt.checksum == checksum(item):
            return  # Only its times have changed, as in a copy.
        stamps = _released_stamps(item)
        if not earlier.steps and earlier.work == digest([self._steps, stamps]):
            return
        # A moved input's claim stays where it was, for a run with the right recipe.
        self._released -= {key for key in self._released if self._claims[key] is earlier}
        raise FileExistsError(
            f"{earlier.output} was made with another recipe, or before the input changed; "
            "delete it and any sidecars, or choose another output folder"
        )

    def _reserve_new(self, key: str, claim: Claim, frames: set[str]) -> Reservation:
        """Name a new output. It replaces those that were made when its series still lacked slices."""
        incomplete = [
            self._release(other)
            for other, each in list(self._unmatched.items())
            if each.first_frame in frames and each.frames < claim.frames
        ]
        outputs, preferred = [self._inside(each.output) for each in incomplete], Path(claim.output)
        obsolete = [
            output.with_name(name)
            for output, each in zip(outputs, incomplete, strict=True)
            for name in output_sizes(output, each.receipt.sizes if each.receipt else ())
        ]
        notes = [
            f"the series had {each.frames} of its {claim.frames} images when {each.output} was made, "
            f"so that incomplete result goes to {REPLACED_FOLDER}"
            for each in incomplete
        ]
        name = preferred if self._out / preferred in outputs else self._free_name(preferred)
        if name != preferred and self._options.bids:
            raise FileExistsError(f"{preferred} is taken, and BIDS allows no other name")
        if name != preferred and any(each.output == claim.output for each in self._unmatched.values()):
            notes.append(
                f"it is named {name.name}, since an earlier run made {preferred.name} from other files"
            )
        self._inside(name.as_posix())
        return Reservation(key, replace(claim, output=name.as_posix()), False, obsolete, "; ".join(notes))

    def _free_name(self, preferred: Path) -> Path:
        name = next(filter(self._is_free, numbered(preferred)))
        self._taken.update(_occupied_names(name))
        return name

    def _is_free(self, name: Path) -> bool:
        on_disk = any(os.path.lexists(self._out / each) for each in (name, *sidecar_names(name)))
        return not on_disk and self._taken.isdisjoint(_occupied_names(name))

    def _set_aside(self, path: Path) -> None:
        """Move a file or folder out of the results. It is kept, because someone may have edited it."""
        names = numbered(self._out / REPLACED_FOLDER / path.relative_to(self._out))
        target = next(name for name in names if not os.path.lexists(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)


def numbered(path: Path) -> Iterable[Path]:
    """The path, and then the same with -2, -3 and so on before its suffix."""
    stem = stem_of(path)
    return chain([path], (path.with_name(f"{stem}-{n}{path.name.removeprefix(stem)}") for n in count(2)))


def _spelt_for_digest(recipe: Recipe, options: BatchOptions) -> list[object]:
    """The steps as the first release spelt them, so that the digests in every ledger still match."""
    steps: list[object] = []
    modes: list[str] = []
    for step in recipe.steps:
        declaration = STEPS[step["filter"]]
        if step.get("axes", ()) is None:
            step["axes"] = migrated({"filter": declaration.name}, version=1)["axes"]
            modes = ["if thin"] if declaration.thin_slices and not declaration.along_series else modes
        if step.get("series_axis", 0) is None:
            step["series_axis"] = 0
        if step["filter"] == "denoise" and step["sigma"] is None:
            del step["sigma"]
        steps.append({key: value for key, value in step.items() if (key, value) not in _IMPLIED.items()})
    if options.series == "all":
        modes.append("series")
    return [*steps, *modes]


def _scan_identity(item: BatchInput) -> object:
    return item.scan and [item.scan.name, stored_shape(item.scan)]


def _released_stamps(item: BatchInput) -> list[tuple[int, ...]]:
    """The stamps as the releases before 0.3.0 took them, which knew no inherited sidecars."""
    if NIFTI.suffix_of(image := item.files[0]):
        return stamps_of([image, *filter(exists, sidecar_names(image))])
    return stamps_of(files_read(item))


def _occupied_names(output: Path) -> list[str]:
    """List the names of an output and its sidecars, in lower case because many file systems ignore case."""
    return [name.as_posix().casefold() for name in (output, *sidecar_names(output))]


def _damaged_files(output: Path, receipt: Receipt) -> list[str]:
    """The names of an output's files that are gone or have another size. People do edit a JSON sidecar."""
    sizes = output_sizes(output, receipt.sizes)
    return [
        name
        for name, size in receipt.sizes.items()
        if sizes.get(name) != size and not (name.endswith(".json") and sizes.get(name))
    ]
