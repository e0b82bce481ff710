"""One input of a batch: read it, apply the recipe, write the result, and measure what has changed."""

import os
import shutil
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
from ..core.engine.monitor import UNSURE_WARNING, Cancelled, share
from ..core.filter_catalog import FOR_SERIES
from ..formats.arrays.pixel_loading import Loader, without_pixels
from ..formats.arrays.slab_writing import Compute, compute, computing_with
from ..formats.file_formats import format_of
from ..formats.nifti.sidecars import read_sidecars, write_sidecars
from ..formats.reading import find_all, read_found
from ..formats.storage.disk import staged_with_sidecars
from ..formats.storage.errors import FormatError
from ..formats.storage.zip_archives import containing_file, exists
from ..formats.tiff.reader import TiffHeader
from ..formats.writing import write
from ..pipeline.fitting import as_filter, portable, why_unsuited
from ..pipeline.processing import fitted, kind_after, process
from ..pipeline.recipe import Recipe, recipe_from, steps_of
from ..pipeline.steps import Step, describe, keeps_units
from ..scan.axes import is_diffusion_or_multi_echo, series_axis_of
from ..scan.kinds import may_be_pictured
from ..scan.model import Scan, header_of
from ..scan.phase_images import magnitude_among, magnitude_names
from ..scan.problems import collected_warnings, warn
from .bids import bids_suffix, complete_sidecars
from .inputs.finding import BatchInput, series_description
from .ledger.fingerprints import checksum
from .ledger.receipts import REDO, QualityFigures, Receipt, check_output, output_sizes
from .options import BatchOptions
from .review.measuring import measured, picture, recorded_unsure, slice_pairs
from .summary import Outcome

LARGE_BYTES = 128 << 20  # Beyond this, an input passes through a few slices at a time.
CHUNK_BYTES = 8 << 20  # Many slices to a chunk mean fewer tasks, and less overlap for a 3-D step.


@dataclass(frozen=True)
class _Output:
    """What a job has written, or found already written."""

    scan: Scan
    steps: Sequence[Step]  # That made it. A copy has none.
    file_names: Sequence[str] = ()  # Of the files that were written with it.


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
                scan = self.item.scan or _read_header(self.item.files[0])
        except FormatError:
            return False  # Running it will say what is wrong.
        return scan.data.nbytes > LARGE_BYTES

    @property
    def has_output(self) -> bool:
        """Whether the job is finished. The name was free when claimed, and outputs are written atomically."""
        return os.path.lexists(self.output)

    def done(self, message: str = "") -> Outcome:
        return Outcome(self.item.label, str(self.output), "done", message=message, source=self.item.source)

    def failed(self, message: str) -> Outcome:
        return failure_of(self.item, message)

    def run(self) -> Outcome:
        """Raises only if it is cancelled. Any other error becomes the outcome."""
        try:
            with collected_warnings() as warnings:
                return self._run(warnings)
        except Cancelled:
            raise
        except Exception as error:  # Decoders raise all sorts, and one bad input must not end the batch.
            cause = cause_of(error, self.item)
            is_of_another_batch = isinstance(error, FileExistsError)
            if self.only_measures and not is_of_another_batch:
                return self.done(cause)
            return self.failed(cause)

    def _run(self, warnings: list[str]) -> Outcome:
        """`warnings` collects all that is warned of meanwhile, which becomes the outcome's message."""
        start = time.perf_counter()
        scan = self._read_input()
        steps = self._steps_for(scan)
        if self.options.dry_run:
            return replace(self.done(_message(scan, warnings)), status="planned", kind=scan.kind)

        input_checksum = checksum(self.item)
        scan = _loaded_if_small(scan)
        if not self.only_measures:
            output = self._make_output(scan, steps)
        elif self.receipt is None:
            output = _Output(self._read_finished(), steps)
            check_output(output.scan, scan, steps, self.output)
        else:
            output = _Output(self._read_finished(), self.receipt.steps_as_run())
            # The warnings so far are about today's steps, which are not run.
            warnings[:] = self._earlier_notes(self.receipt, scan, output.steps)

        figures, jpeg = self._measure(scan, output)
        receipt = self._new_receipt(scan, output, input_checksum, figures, _message(scan, warnings))
        seconds = round(time.perf_counter() - start, 3)
        return replace(self.done(receipt.message), seconds=seconds, receipt=receipt, picture=jpeg)

    def _read_input(self) -> Scan:
        scan = self.item.scan
        with share(0.05):
            if scan is None:
                scan = _read(self.item.files[0], always_lazy=self.options.dry_run)
        if self.options.kind:
            scan = replace(scan, kind=self.options.kind)
        return scan

    def _steps_for(self, scan: Scan) -> Sequence[Step]:
        """The recipe's steps that suit the scan, fitted to it. The others are named in a warning."""
        steps: list[Step] = []
        left_out: dict[str, list[str]] = {}
        for step in steps_of(self.recipe):
            reason = why_unsuited(step.declaration, kind_after(steps, scan.kind), self.item.is_chosen)
            if reason:
                left_out.setdefault(reason, []).append(step.declaration.title)
            elif step.name in FOR_SERIES and self._is_filtered_as_series(scan):
                steps.append(as_filter(step, FOR_SERIES[step.name]))
            else:
                steps.append(step)
        if not steps:
            first_reason = next(iter(left_out))
            warn(f"copied unchanged: {first_reason}")
            return []
        for reason, titles in left_out.items():
            warn(f"without {' and '.join(titles)}: {reason}")
        _warn_of_spared_volumes(scan, steps)
        return fitted(steps, scan)

    def _is_filtered_as_series(self, scan: Scan) -> bool:
        if self.options.series == "all":
            return series_axis_of(scan) is not None
        return self.options.series == "contrasts" and is_diffusion_or_multi_echo(scan)

    def _make_output(self, scan: Scan, steps: Sequence[Step]) -> _Output:
        if not steps:
            with self._destination("Copied unchanged") as path:
                _copy_unchanged(scan, path)
            return _Output(scan, steps)

        partner = self._magnitude_for(scan)
        magnitude = partner.data if partner else None
        with share(0 if is_lazy(scan.data) else 0.7):  # A lazy result is computed as it is written.
            result = process(steps, scan, magnitude=magnitude)
        if result.data.dtype != scan.data.dtype and self._keeps_bit_depth(scan):
            result = _at_bit_depth(result, scan)
        with share(0.97), self._destination(describe(steps)) as path:
            files = write(path, result)
        return _Output(result, steps, [file.name for file in files if file.parent == path.parent])

    def _magnitude_for(self, scan: Scan) -> Scan | None:
        """That of a DICOM series comes with the job. That of a phase file lies beside it."""
        if self.item.scan or scan.kind != "phase":
            return self.magnitude
        with suppress(FormatError):  # It then fails as an input of its own.
            paths = [path for path in magnitude_names(scan.files[0]) if exists(path)]
            return magnitude_among(scan, [_read(path, always_lazy=True) for path in paths])
        return None

    def _keeps_bit_depth(self, scan: Scan) -> bool:
        """Whether the scan is a picture, and its output is one too."""
        source_format = format_of(scan.files[0])
        output_format = format_of(self.output)
        if output_format is None:  # DICOM.
            return False
        if scan.rgb:
            return True
        if source_format is None or not source_format.is_picture:
            return False
        return source_format is output_format or not self.options.conversion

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
            return _read(self.output, always_lazy=True)

    def _read_finished(self) -> Scan:
        try:
            return self._read_output()
        except FormatError:
            raise ValueError(f"its output cannot be read; {REDO}") from None

    def _earlier_notes(self, receipt: Receipt, scan: Scan, steps: Sequence[Step]) -> list[str]:
        """What to say of an output that an earlier run made with these steps."""
        if receipt.kind:
            return [receipt.message]
        # It was made when nothing knew its kind.
        for step in steps:
            reason = why_unsuited(step.declaration, scan.kind, self.item.is_chosen)
            if reason:
                return [f"an earlier release has filtered it, though {reason}; {REDO}"]
        return []

    def _measure(self, scan: Scan, output: _Output) -> tuple[QualityFigures, bytes]:
        """The figures and the picture. A copy has neither."""
        if not output.steps:
            return QualityFigures(), b""
        result = output.scan
        protocol = series_description(scan) if self.item.scan else bids_suffix(scan.files[0])
        figures = QualityFigures(scan.modality, protocol, scan.units, unsure=recorded_unsure(result, scan))
        jpeg = b""
        try:
            with share(0), np.errstate(all="ignore"):
                if is_lazy(result.data) and not self.only_measures:
                    # Computing one slice of a lazy result again could take as long as all of it did.
                    result = self._read_output()
                pairs = slice_pairs(scan, result, keeps_units(output.steps))
                if pairs:
                    if self.options.shows(may_be_pictured(scan)):
                        jpeg = picture(pairs, scan)
                    figures = measured(pairs, output.steps, figures)
        except Cancelled:
            raise
        except Exception as error:  # The output is sound, so this is no failure.
            warn(f"its figures could not be measured: {cause_of(error, self.item)}")
        if figures.unsure:
            warn(f"{UNSURE_WARNING} in a recipe")
        return figures, jpeg

    def _new_receipt(
        self, scan: Scan, output: _Output, input_checksum: str, figures: QualityFigures, message: str
    ) -> Receipt:
        steps = []
        if output.steps:
            steps = recipe_from(portable(output.steps, scan)).steps
        if self.receipt:  # A second review does not change how the output was made.
            version = self.receipt.version
            sizes = self.receipt.sizes
        else:
            version = __version__
            sizes = output_sizes(self.output, output.file_names)
        return Receipt(
            version=version,
            steps=steps,
            message=message,
            checksum=input_checksum,
            sizes=sizes,
            figures=figures,
            kind=scan.kind,
            is_chosen=self.item.is_chosen,
            is_safe_to_show=may_be_pictured(scan),
        )


def run_in_turn(jobs: Sequence[Job], compute_chunks: Compute) -> Iterator[Outcome]:
    """Run the jobs one after another on this thread. `compute_chunks` computes the chunks of lazy arrays."""
    for done, job in enumerate(jobs):
        with share(1 / (len(jobs) - done)), computing_with(compute_chunks):
            outcome = job.run()
        yield outcome


def failure_of(item: BatchInput, message: str) -> Outcome:
    name = item.name.as_posix() if item.name.parts else ""
    return Outcome(item.label, output="", status="failed", message=message, source=item.source, name=name)


def cause_of(error: Exception, item: BatchInput) -> str:
    """What went wrong, without a path, since folders are often named after patients."""
    if isinstance(error, FormatError) and error.problems:
        first, *others = error.problems
        if item.files and first.path == item.files[0] and not others:
            return first.cause
        return "; ".join(f"{problem.path.name}: {problem.cause}" for problem in error.problems)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return str(error) or type(error).__name__


def _read(path: Path, always_lazy: bool) -> Scan:
    """A large file is read lazily in any case."""
    load = Loader(lazy=True if always_lazy else None, chunk_bytes=CHUNK_BYTES)
    load.room = LARGE_BYTES
    scans, _ = read_found([path], find_all([path]), load)
    return scans[0]


def _read_header(path: Path) -> Scan:
    file_format = format_of(path)
    assert file_format is not None
    return file_format.code.read(path, without_pixels)


def _loaded_if_small(scan: Scan) -> Scan:
    if not is_lazy(scan.data) or scan.data.nbytes > LARGE_BYTES:
        return scan
    with share(0.05):
        (data,) = compute([scan.data])
    return replace(scan, data=data)


def _warn_of_spared_volumes(scan: Scan, steps: Sequence[Step]) -> None:
    if scan.details.volume_kinds is None:
        return
    kinds = set(scan.details.volume_kinds.flat)
    if "map" in kinds:
        warn("the maps among its volumes are unchanged")
    blurring = [step.declaration.title for step in steps if "phase" not in step.declaration.suits]
    if "phase" in kinds and blurring:
        warn(f"its phase volumes are without {' and '.join(blurring)}")


def _copy_unchanged(scan: Scan, output: Path) -> None:
    """Copy the file's bytes. If it is converted, packed or in several parts, write its values instead."""
    source = scan.files[0]
    is_one_plain_file = len(scan.files) == 1 and containing_file(source) == source
    if is_one_plain_file and _is_stored_alike(source, output):
        with staged_with_sidecars(output) as image:
            shutil.copyfile(source, image)
            write_sidecars(image, read_sidecars(source).contents)
    else:
        write(output, scan.data, like=scan, same_units=True)


def _is_stored_alike(source: Path, output: Path) -> bool:
    if format_of(source) is not format_of(output):
        return False
    source_suffix = source.suffix.lower()
    output_suffix = output.suffix.lower()
    if output_suffix == ".dcm":  # A DICOM file may have any suffix.
        return source_suffix != ".gz"
    return source_suffix == output_suffix


def _at_bit_depth(result: Scan, scan: Scan) -> Scan:
    """Spread a result in 0..1 over its source's type, so that a picture keeps its bit depth."""
    dtype = scan.data.dtype
    tiff = header_of(scan, TiffHeader)
    if tiff and dtype.kind in "iu":
        dtype = tiff.stored.dtype.newbyteorder("=")  # ImageJ's 16 bits are read as 32 if calibrated.
    if is_lazy(result.data):
        return replace(result, data=result.data.map_blocks(partial(_spread, dtype), dtype=dtype))
    return replace(result, data=_spread(dtype, result.data))


def _spread(dtype: np.dtype, values: NDArray) -> NDArray:
    """Scale values in 0..1 to the positive range of `dtype`."""
    top = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    return convert(values.astype(np.float64) * top, dtype)


def _message(scan: Scan, warnings: Sequence[str]) -> str:
    """Join the warnings of reading and of the job, and say each once.

    One of them may be an earlier run's whole message, so a note that is a part of another counts as said.
    """
    notes: list[str] = []
    for note in (*scan.warnings, *warnings):
        is_said = any(note in earlier and note != earlier for earlier in notes)
        if note and not is_said:
            notes = [earlier for earlier in notes if earlier not in note]
            notes.append(note)
    return "; ".join(notes)
