"""Which output belongs to which input, so that a batch can resume and inputs never collide.

A name is claimed before its output is written, and outputs appear whole by a rename. So an output that
exists under a matching claim is finished, whenever the process was killed. A receipt is added afterwards.

A batch holds the folder with `locked`. It calls `Ledger.reserve` for each input, `commit` once, and
`finish` after each job.
"""

import errno
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Self

import locket

from ..._version import __version__
from ...formats.file_formats import output_name, stem_of
from ...formats.nifti.sidecars import sidecar_names
from ...formats.storage.disk import replacing
from ...pipeline.recipe import Recipe
from ..inputs.finding import LEDGER_FOLDER, BatchInput
from ..options import BatchOptions
from .fingerprints import (
    checksum,
    digest,
    frame_digests,
    input_key,
    input_stamps,
    legacy_stamps,
    scan_identity,
    spelt_for_digest,
)
from .receipts import REDO, Receipt, output_sizes

_REPLACED_FOLDER = Path(LEDGER_FOLDER, "replaced")
_UNSTATED_VERSION = "0.1.0"  # What both releases whose claims state no version called themselves.
_NANOSECONDS = 10**9
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # As on Lustre or NFS mounted without locks.


@contextmanager
def locked(out: Path, notes: list[str]) -> Iterator[None]:
    """Create the output folder, and hold it. If its file system has no locks, say so in `notes`.

    The operating system holds the lock, so it ends with the process.
    """
    folder = out.resolve() / LEDGER_FOLDER
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(locket.lock_file(folder / "lock", timeout=0))
        except locket.LockError:
            raise ValueError(
                f"another batch is writing into {out}; wait for it to end, or choose another output folder"
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            notes.append(f"The file system cannot lock {out}, so start no other batch into it meanwhile")
        yield


@dataclass(frozen=True)
class Claim:
    """One JSON file, named by its input's key. Every release has had the first two fields."""

    output: str
    work: str  # A digest of the steps, and of the input's sizes and modification times.
    version: str = _UNSTATED_VERSION
    steps: str = ""  # A digest of the steps alone.
    preferred: str = ""  # A digest of the name that the input would get in an empty folder.
    # Of a DICOM scan, by which a later run can tell that its series has grown.
    first_frame: str = ""
    frames: int = 0
    receipt: Receipt | None = None

    @classmethod
    def load(cls, file: Path) -> Self:
        stored = json.loads(file.read_bytes())
        claim = cls(output=str(stored["output"]), work=str(stored["work"]))
        with suppress(ValueError, KeyError, TypeError, AttributeError):  # The rest can be found out again.
            claim = replace(
                claim,
                version=str(stored["version"]),
                steps=str(stored["steps"]),
                preferred=str(stored["preferred"]),
                first_frame=str(stored["first_frame"]),
                frames=int(stored["frames"]),
            )
            # Apart, so that those fields stay if there is no receipt yet.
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
        self._out = out
        self._folder = out / LEDGER_FOLDER
        self._options = options
        self._steps = spelt_for_digest(recipe, options)
        self._claims: dict[str, Claim] = {}
        for file in self._folder.glob("*.json"):
            with suppress(ValueError, KeyError, TypeError):  # Its output then counts as someone else's file.
                self._claims[file.stem] = Claim.load(file)

        # Claims whose inputs have moved, have changed, or are not in this batch.
        self._orphans: dict[str, Claim] = {}
        self._to_delete: set[str] = set()
        self._taken_names: set[str] = set()
        input_keys = {input_key(item, options) for item in items if not item.problem}
        for key, claim in self._claims.items():
            if key not in input_keys:
                if not self._has_output(claim):  # It must not keep the name from a moved input.
                    self._to_delete.add(key)
                    continue
                self._orphans[key] = claim
            self._taken_names.update(_occupied_names(Path(claim.output)))

    def reserve(self, item: BatchInput) -> Reservation:
        """Find the item's earlier output, or choose a name for a new one."""
        key = input_key(item, self._options)
        preferred = output_name(item.name, self._options.conversion).as_posix()
        frames = frame_digests(item, self._options.conversion)
        claim = Claim(
            output=preferred,
            work=digest([self._steps, input_stamps(item)]),
            version=__version__,
            steps=digest(self._steps),
            preferred=digest([preferred, scan_identity(item)]),
            first_frame=frames[0] if frames else "",
            frames=len(frames),
        )
        if key in self._claims:
            return self._reserve_again(item, key, claim, earlier=self._claims[key])
        former_key = self._key_before_move(item, claim)
        if former_key is None:
            return self._reserve_new(key, claim, set(frames))
        reservation = self._reserve_again(item, key, claim, earlier=self._orphans.pop(former_key))
        # Only now, because a claim that refuses this run must stay for one with the right recipe and kind.
        self._to_delete.add(former_key)
        return reservation

    def commit(self, reservations: Iterable[Reservation]) -> None:
        """Store the claims, in an order that leaves a sound ledger wherever a kill interrupts it."""
        self._remove_unwanted_pictures()
        unfinished = []
        for reservation in reservations:
            for path in reservation.obsolete:
                self._set_aside(path)
            if reservation.is_finished:
                self._save(reservation.key, reservation.claim)
            else:
                self.picture_of(reservation.claim.output).unlink(missing_ok=True)
                unfinished.append(reservation)
        for key in self._to_delete:
            (self._folder / f"{key}.json").unlink(missing_ok=True)
            del self._claims[key]
        for reservation in unfinished:
            self._save(reservation.key, reservation.claim)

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
        receipt = finished.claim.receipt
        if receipt is None or not receipt.kind:
            return True
        wants_picture = bool(receipt.steps) and self._options.shows(receipt.is_safe_to_show)
        return wants_picture and not self.picture_of(finished.claim.output).exists()

    # An input that has a claim.

    def _key_before_move(self, item: BatchInput, new: Claim) -> str | None:
        """Find the claim that this input made from another place, such as before its folder was renamed."""
        input_checksum = cache(partial(checksum, item))  # It reads the input, so only if it is needed.
        stamps = legacy_stamps(item)
        # A claim without a receipt has only stamps to go by. Whole seconds, as archives give, prove nothing.
        has_precise_times = any(time % _NANOSECONDS != 0 for _, time in stamps)
        is_series = item.scan is not None and len(set(stamps)) > 1  # Its many stamps tell it from any other.
        same_work = {new.work, digest([self._steps, stamps])}
        for key, claim in self._orphans.items():
            if claim.receipt:
                if claim.preferred == new.preferred and claim.receipt.checksum == input_checksum():
                    return key
            elif has_precise_times and claim.work in same_work and (is_series or claim.output == new.output):
                return key
        return None

    def _reserve_again(self, item: BatchInput, key: str, claim: Claim, earlier: Claim) -> Reservation:
        """Keep the earlier name, and the output too if it is sound and still wanted."""
        claim = replace(claim, output=earlier.output)
        output = self._path_inside(earlier.output)
        has_output = os.path.lexists(output)
        receipt = earlier.receipt
        if has_output:
            if receipt and self._is_overruled_copy(item, receipt):
                return Reservation(key, claim, obsolete=_remaining_files(output, receipt))
            self._require_same_work(item, earlier, claim)

        damaged = receipt.damaged_files(output) if receipt else []
        if receipt and damaged:
            remains = _remaining_files(output, receipt)
            if not remains:
                return Reservation(key, claim)
            note = (
                f"{', '.join(damaged)} had been damaged or removed, so the output is made again, "
                f"and what was left of it goes to {_REPLACED_FOLDER}"
            )
            return Reservation(key, claim, obsolete=remains, note=note)

        if not has_output:
            return Reservation(key, claim)
        return Reservation(key, replace(claim, version=earlier.version, receipt=receipt), is_finished=True)

    def _is_overruled_copy(self, item: BatchInput, receipt: Receipt) -> bool:
        """Whether the output is a mere copy, and the user has since named its file or another kind."""
        if receipt.steps:
            return False
        is_other_kind = self._options.kind not in (None, receipt.kind)
        is_newly_chosen = item.is_chosen and not receipt.is_chosen and receipt.kind in ("map", "screenshot")
        return is_other_kind or is_newly_chosen

    def _require_same_work(self, item: BatchInput, earlier: Claim, new: Claim) -> None:
        receipt = earlier.receipt
        if receipt and receipt.kind and self._options.kind not in (None, receipt.kind):
            raise FileExistsError(f"{earlier.output} was made for the kind {receipt.kind}; {REDO}")
        if earlier.work == new.work:
            return
        if receipt and earlier.steps == new.steps and receipt.checksum == checksum(item):
            return  # Only its times have changed, as in a copy.
        is_legacy = not earlier.steps
        if is_legacy and earlier.work == digest([self._steps, legacy_stamps(item)]):
            return
        raise FileExistsError(
            f"{earlier.output} was made with another recipe, or before the input changed; "
            "delete it and any sidecars, or choose another output folder"
        )

    # An input that has none.

    def _reserve_new(self, key: str, claim: Claim, frames: set[str]) -> Reservation:
        """Name a new output. It replaces those that were made when its series still lacked slices."""
        replaced_outputs = []
        obsolete = []
        notes = []
        for incomplete in self._retire_incomplete(claim, frames):
            output = self._path_inside(incomplete.output)
            replaced_outputs.append(output)
            other_names = incomplete.receipt.sizes if incomplete.receipt else {}
            obsolete += [output.with_name(name) for name in output_sizes(output, other_names)]
            notes.append(
                f"the series had {incomplete.frames} of its {claim.frames} images when {incomplete.output} "
                f"was made, so that incomplete result goes to {_REPLACED_FOLDER}"
            )

        preferred = Path(claim.output)
        name = preferred
        if self._out / preferred not in replaced_outputs:
            name = self._take_free_name(preferred)
        if name != preferred:
            if self._options.bids:
                raise FileExistsError(f"{preferred} is taken, and BIDS allows no other name")
            if any(orphan.output == claim.output for orphan in self._orphans.values()):
                notes.append(
                    f"it is named {name.name}, since an earlier run made {preferred.name} from other files"
                )
        claim = replace(claim, output=name.as_posix())
        self._path_inside(claim.output)
        return Reservation(key, claim, obsolete=obsolete, note="; ".join(notes))

    def _retire_incomplete(self, claim: Claim, frames: set[str]) -> list[Claim]:
        """Take the claims that were made for only some of these frames. `commit` deletes their files."""
        retired = []
        for key, orphan in list(self._orphans.items()):
            if orphan.first_frame in frames and orphan.frames < claim.frames:
                retired.append(self._orphans.pop(key))
                self._to_delete.add(key)
        return retired

    def _take_free_name(self, preferred: Path) -> Path:
        name = next(name for name in numbered(preferred) if self._is_free(name))
        self._taken_names.update(_occupied_names(name))
        return name

    def _is_free(self, name: Path) -> bool:
        is_on_disk = any(os.path.lexists(self._out / each) for each in (name, *sidecar_names(name)))
        return not is_on_disk and self._taken_names.isdisjoint(_occupied_names(name))

    # The folder.

    def _save(self, key: str, claim: Claim) -> None:
        if self._claims.get(key) != claim:
            with replacing(self._folder / f"{key}.json") as temporary:
                temporary.write_text(json.dumps(asdict(claim)), "utf-8")
            self._claims[key] = claim

    def _has_output(self, claim: Claim) -> bool:
        return os.path.lexists(self._out / claim.output)

    def _path_inside(self, name: str) -> Path:
        """An output's path. A name that leads out of the folder is refused."""
        output = self._out / name
        if not output.resolve().is_relative_to(self._out.resolve()):
            raise ValueError(f"{name} lies outside the output folder")
        return output

    def _set_aside(self, path: Path) -> None:
        """Move a file or folder out of the results. It is kept, because someone may have edited it."""
        names = numbered(self._out / _REPLACED_FOLDER / path.relative_to(self._out))
        target = next(name for name in names if not os.path.lexists(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)

    def _remove_unwanted_pictures(self) -> None:
        """Of any earlier run, and also of outputs that are gone."""
        unwanted = set(self._folder.glob("*.jpg"))
        for name, receipt in self.receipts().items():
            if self._options.shows(receipt.is_safe_to_show):
                unwanted.discard(self.picture_of(name))
        for picture in unwanted:
            picture.unlink()


def numbered(path: Path) -> Iterator[Path]:
    """The path, and then the same with -2, -3 and so on before its suffix."""
    yield path
    stem = stem_of(path)
    suffix = path.name.removeprefix(stem)
    for number in count(2):
        yield path.with_name(f"{stem}-{number}{suffix}")


def _occupied_names(output: Path) -> list[str]:
    """List the names of an output and its sidecars, in lower case because many file systems ignore case."""
    return [name.as_posix().casefold() for name in (output, *sidecar_names(output))]


def _remaining_files(output: Path, receipt: Receipt) -> list[Path]:
    files = [output.with_name(name) for name in receipt.sizes]
    return [file for file in files if os.path.lexists(file)]
