"""One input of a batch: read it, apply the recipe, write the result, and measure what has changed."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..core.engine.arrays import is_lazy
from ..core.engine.dtypes import convert
from ..core.engine.monitor import Cancelled, share
from ..core.filter_catalog import FOR_SERIES
from ..formats.arrays.pixel_loading import Loader, without_pixels
from ..formats.arrays.slab_writing import Compute, compute, computing_with
from ..formats.file_formats import format_of
from ..formats.reading import find_all, read_found
from ..formats.storage.disk import staged_with_sidecars
from ..formats.storage.errors import FormatError
from ..formats.storage.zip_archives import exists
from ..formats.tiff.reader import TiffHeader
from ..formats.writing import write
from ..pipeline.fitting import as_filter, portable, why_unsuited
from ..pipeline.processing import fitted, kind_after, process
from ..pipeline.recipe import Recipe, migrated, recipe_from, steps_of
from ..pipeline.steps import Step, describe, keeps_units
from ..scan.axes import is_diffusion_or_multi_echo, series_axis_of
from ..scan.kinds import may_be_pictured
from ..scan.model import Scan, header_of
from ..scan.phase_images import magnitude_among, magnitude_names
from ..scan.problems import collected_warnings, warn
from .bids import bids_suffix, complete_sidecars
from .copying import copy_unchanged
from .inputs.finding import BatchInput, series_description
from .ledger.fingerprints import checksum, output_sizes
from .ledger.output_checks import REDO, check_output
from .ledger.receipts import QualityFigures, Receipt
from .options import BatchOptions
from .review.figures import measured, recorded_unsure
from .review.picture import picture
from .review.samples import slice_pairs
from .summary import Outcome

LARGE_BYTES = 128 << 20  # Beyond this, an input passes through a few slices at a time.
CHUNK_BYTES = 8 << 20  # Many slices to a chunk mean fewer tasks, and less overlap for a 3-D step.

_UNSURE = (
    "the noise estimate is unsure, so check the result. Take the standard deviation of a region of uniform "
    "tissue and give it as sigma in a recipe"
)


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    item: BatchInput
    output: Path
    options: BatchOptions = field(default_factory=BatchOptions)
    magnitude: Scan | None = None  # If this input is a phase series, the matching magnitude series.
    dataset: Path | None = None  # The input's BIDS data set, if the output is to be a derivative of it.
    only_measures: bool = False  # For an output that is there already.
    receipt: Receipt | None = None  # Of that output, if it has one.

    @property
    def is_large(self) -> bool:
        try:
            with collected_warnings(), share(0):
                return (self.item.scan or _header_of(self.item.files[0])).data.nbytes > LARGE_BYTES
        except FormatError:
            return False  # Running it will say what is wrong.

    @property
    def has_output(self) -> bool:
        """Whether the job is finished. The name was free when claimed, and outputs are written atomically."""
        return os.path.lexists(self.output)

    def run(self) -> Outcome:
        start = time.perf_counter()
        try:
            with collected_warnings() as warnings:
                scan = self._scan()
                steps = self._steps_for(scan)
                if self.options.dry_run:
                    return replace(self.done(_joined(scan, warnings)), status="planned", kind=scan.kind)
                receipt, jpeg = self._finish(scan, steps, warnings)
        except Cancelled:
            raise
        except Exception as error:  # Decoders raise all sorts, and one bad input must not end the batch.
            cause = cause_of(error, self.item)
            is_ours = self.only_measures and not isinstance(error, FileExistsError)
            return self.done(cause) if is_ours else self.failed(cause)
        seconds = round(time.perf_counter() - start, 3)
        return replace(self.done(receipt.message), seconds=seconds, receipt=receipt, picture=jpeg)

    def _finish(self, scan: Scan, steps: Sequence[Step], warnings: list[str]) -> tuple[Receipt, bytes]:
        """Make the output, unless it is there, and review it. Return its receipt and its picture."""
        content = checksum(self.item)
        if is_lazy(scan.data) and scan.data.nbytes <= LARGE_BYTES:
            with share(0.05):
                scan = replace(scan, data=compute([scan.data])[0])
        files: list[str] = []
        if not self.only_measures:
            result, files = self._write(scan, steps)
        elif self.receipt:
            result, steps = self._read_finished(), self._steps_as_run()
            warnings[:] = [self.receipt.message] if self.receipt.kind else self._unsuited_notes(scan, steps)
        else:
            result = self._read_finished()
            check_output(result, scan, steps, self.output)
        figures, jpeg = self._measure(scan, result, steps) if steps else (QualityFigures(), b"")
        receipt = Receipt(
            version=self.receipt.version if self.receipt else __version__,
            steps=recipe_from(portable(steps, scan)).steps if steps else [],
            message=_joined(scan, warnings),
            checksum=content,
            sizes=self.receipt.sizes if self.receipt else output_sizes(self.output, files),
            figures=figures,
            kind=scan.kind,
            is_chosen=self.item.is_chosen,
            is_safe_to_show=may_be_pictured(scan),
        )
        return receipt, jpeg

    def done(self, message: str = "") -> Outcome:
        return Outcome(self.item.label, str(self.output), "done", message=message, source=self.item.source)

    def failed(self, message: str) -> Outcome:
        return failure_of(self.item, message)

    def _scan(self) -> Scan:
        with share(0.05):
            scan = self.item.scan or _read(self.item.files[0], _loader(lazy=self.options.dry_run or None))
        return replace(scan, kind=self.options.kind) if self.options.kind else scan

    def _steps_for(self, scan: Scan) -> Sequence[Step]:
        """The recipe's steps that suit the scan, fitted to it. The others are named in a warning."""
        steps: list[Step] = []
        left_out: dict[str, list[str]] = {}
        for step in steps_of(self.recipe):
            if reason := why_unsuited(step.declaration, kind_after(steps, scan.kind), self.item.is_chosen):
                left_out.setdefault(reason, []).append(step.declaration.title)
            elif step.name in FOR_SERIES and self._is_filtered_as_series(scan):
                steps.append(as_filter(step, FOR_SERIES[step.name]))
            else:
                steps.append(step)
        if not steps:
            warn(f"copied unchanged: {next(iter(left_out))}")
            return []
        for reason, titles in left_out.items():
            warn(f"without {' and '.join(titles)}: {reason}")
        kinds = set() if scan.details.volume_kinds is None else set(scan.details.volume_kinds.flat)
        if "map" in kinds:
            warn("the maps among its volumes are unchanged")
        blurring = [step.declaration.title for step in steps if "phase" not in step.declaration.suits]
        if "phase" in kinds and blurring:
            warn(f"its phase volumes are without {' and '.join(blurring)}")
        return fitted(steps, scan)

    def _is_filtered_as_series(self, scan: Scan) -> bool:
        if self.options.series == "all":
            return series_axis_of(scan) is not None
        return self.options.series == "contrasts" and is_diffusion_or_multi_echo(scan)

    def _steps_as_run(self) -> Sequence[Step]:
        assert self.receipt is not None
        stored = [migrated(step, version=2) for step in self.receipt.steps]
        return steps_of(Recipe(stored)) if stored else []

    def _unsuited_notes(self, scan: Scan, steps: Sequence[Step]) -> list[str]:
        """What to say of an output that was made when nothing knew its kind."""
        reasons = (why_unsuited(step.declaration, scan.kind, self.item.is_chosen) for step in steps)
        reason = next(filter(None, reasons), "")
        return [f"an earlier release has filtered it, though {reason}; {REDO}"] if reason else []

    def _write(self, scan: Scan, steps: Sequence[Step]) -> tuple[Scan, list[str]]:
        """Make the output. Return the scan that was written, and the names of any further files."""
        if not steps:
            with self._destination("Copied unchanged") as path:
                copy_unchanged(scan, path)
            return scan, []
        partner = self._magnitude_of(scan)
        with share(0 if is_lazy(scan.data) else 0.7):
            result = process(steps, scan, magnitude=partner.data if partner else None)
        result = self._at_bit_depth(result, scan)
        with share(0.97), self._destination(describe(steps)) as path:
            files = write(path, result)
        return result, [file.name for file in files if file.parent == path.parent]

    def _read_finished(self) -> Scan:
        try:
            return self._read_output()
        except FormatError:
            raise ValueError(f"its output cannot be read; {REDO}") from None

    def _magnitude_of(self, scan: Scan) -> Scan | None:
        if self.item.scan or scan.kind != "phase":
            return self.magnitude
        with suppress(FormatError):  # It then fails as an input of its own.
            return magnitude_among(
                scan,
                [_read(path, _loader(lazy=True)) for path in magnitude_names(scan.files[0]) if exists(path)],
            )
        return None

    def _at_bit_depth(self, result: Scan, scan: Scan) -> Scan:
        """Spread a result in 0..1 over its source's type, if that is a picture's."""
        data, dtype = result.data, scan.data.dtype
        source, output = format_of(scan.files[0]), format_of(self.output)
        is_picture = source and source.is_picture and (source is output or not self.options.conversion)
        if data.dtype == dtype or output is None or not (scan.rgb or is_picture):
            return result
        if dtype.kind in "iu" and (tiff := header_of(scan, TiffHeader)):
            dtype = tiff.stored.dtype.newbyteorder("=")  # ImageJ's 16 bits are read as 32 if calibrated.
        spread = partial(_to_bit_depth, dtype)
        return replace(result, data=data.map_blocks(spread, dtype=dtype) if is_lazy(data) else spread(data))

    @contextmanager
    def _destination(self, description: str) -> Iterator[Path]:
        """Where to write. A BIDS image is staged, so that it appears only once its sidecars are complete."""
        if self.dataset is None:
            yield self.output
            return
        with staged_with_sidecars(self.output) as image:
            yield image
            complete_sidecars(image, self.item, self.dataset, description)

    def _read_output(self) -> Scan:
        with collected_warnings(), share(0):
            return _read(self.output, _loader(lazy=True))

    def _measure(self, scan: Scan, result: Scan, steps: Sequence[Step]) -> tuple[QualityFigures, bytes]:
        """The figures and the picture."""
        protocol = series_description(scan) if self.item.scan else bids_suffix(scan.files[0])
        figures = QualityFigures(scan.modality, protocol, scan.units, unsure=recorded_unsure(result, scan))
        jpeg = b""
        try:
            with share(0), np.errstate(all="ignore"):
                # Computing one slice of a lazy result again could take as long as all of it did.
                result = self._read_output() if is_lazy(result.data) and not self.only_measures else result
                if pairs := slice_pairs(scan, result, keeps_units(steps)):
                    jpeg = picture(pairs, scan) if self.options.shows(may_be_pictured(scan)) else b""
                    figures = measured(pairs, steps, figures)
        except Cancelled:
            raise
        except Exception as error:  # The output is sound, so this is no failure.
            warn(f"its figures could not be measured: {cause_of(error, self.item)}")
        if figures.unsure:
            warn(_UNSURE)
        return figures, jpeg


def run_in_turn(jobs: Sequence[Job], compute_chunks: Compute) -> Iterator[Outcome]:
    """Run the jobs one after another on this thread. `compute_chunks` computes the chunks of lazy arrays."""
    for done, job in enumerate(jobs):
        with share(1 / (len(jobs) - done)), computing_with(compute_chunks):
            outcome = job.run()
        yield outcome


def failure_of(item: BatchInput, message: str) -> Outcome:
    name = item.name.as_posix() if item.name.parts else ""
    return Outcome(item.label, "", "failed", message=message, source=item.source, name=name)


def cause_of(error: Exception, item: BatchInput) -> str:
    """What went wrong, without a path, since folders are often named after patients."""
    if isinstance(error, FormatError) and error.problems:
        is_input = [problem.path for problem in error.problems] == list(item.files[:1])
        causes = (each.cause if is_input else f"{each.path.name}: {each.cause}" for each in error.problems)
        return "; ".join(causes)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return str(error) or type(error).__name__


def _loader(lazy: bool | None) -> Loader:
    loader = Loader(lazy, CHUNK_BYTES)
    loader.room = LARGE_BYTES
    return loader


def _read(path: Path, load: Loader) -> Scan:
    scans, _ = read_found([path], find_all([path]), load)
    return scans[0]


def _header_of(path: Path) -> Scan:
    file_format = format_of(path)
    assert file_format is not None
    return file_format.code.read(path, without_pixels)


def _joined(scan: Scan, warnings: Sequence[str]) -> str:
    """Each note once, also if the message of an earlier run holds it already."""
    notes: list[str] = []
    for note in (*scan.warnings, *warnings):
        notes = [each for each in notes if each not in note]
        if not any(note in each for each in notes):
            notes.append(note)
    return "; ".join(filter(None, notes))


def _to_bit_depth(dtype: np.dtype, values: NDArray) -> NDArray:
    """Scale values in 0..1 to the positive range of `dtype`, so that a picture keeps its bit depth."""
    top = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    return convert(values.astype(np.float64) * top, dtype)
