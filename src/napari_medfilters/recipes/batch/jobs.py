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

from ..._version import __version__
from ...core.engine.arrays import is_lazy
from ...core.engine.dtypes import convert
from ...core.engine.monitor import Cancelled, share
from ...formats.arrays.pixel_loading import Loader
from ...formats.arrays.slab_writing import Compute, compute, computing_with
from ...formats.file_formats import format_of
from ...formats.reading import find_all, read_found
from ...formats.scan.model import Scan
from ...formats.scan.phase_images import is_phase, magnitude_among, magnitude_names
from ...formats.storage.disk import publish_files, staging_folder
from ...formats.storage.errors import FormatError, collected_warnings, warn
from ...formats.storage.zip_archives import exists
from ...formats.writing import write
from ..recipe import Recipe, recipe_from
from ..scan_axes import in_plane_of_slices
from ..scan_runner import processed
from ..step_runner import keeps_units
from ..steps import Step, describe
from .batch_options import BatchOptions
from .bids_derivative import complete_sidecars, suffix_of
from .fingerprints import checksum, output_sizes
from .inputs import BatchInput, is_damage, series_description
from .label_copies import copy_unchanged, is_to_be_copied
from .output_checks import REDO, check_output
from .quality_figures import measured, recorded_unsure
from .receipts import QualityFigures, Receipt
from .slice_picture import picture
from .slice_samples import slice_pairs
from .step_fitting import fitted_steps
from .summary import Outcome

LARGE_BYTES = 128 << 20  # Beyond this, an input passes through a few slices at a time.
CHUNK_BYTES = 8 << 20  # Many slices to a chunk mean fewer tasks, and less overlap for a 3-D step.

_COPIED = "it is a label map, and is copied unchanged"
_UNSURE = "the noise estimate is unsure, so the filter may have removed too little"


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    item: BatchInput
    output: Path
    options: BatchOptions = field(default_factory=BatchOptions)
    magnitude: Scan | None = None  # If this input is a phase series, the matching magnitude series.
    dataset: Path | None = None  # The input's BIDS data set, if the output is to be a derivative of it.
    only_measures: bool = False  # For an output that is there already.

    @property
    def is_large(self) -> bool:
        try:
            with collected_warnings(), share(0):
                return self._scan().data.nbytes > LARGE_BYTES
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
                with share(0):
                    scan = self._scan()
                if self.options.dry_run:
                    self._steps_for(scan)
                    return replace(self.done(_joined(scan, warnings)), status="planned")
                content = checksum(self.item)
                if scan.data.nbytes <= LARGE_BYTES:
                    with share(0.05):
                        scan = replace(scan, data=compute([scan.data])[0])
                steps = self._steps_for(scan)
                result = self._existing(scan, steps) if self.only_measures else self._write(scan, steps)
                figures, jpeg = self._measure(scan, result, steps) if steps else (QualityFigures(), b"")
                stored = recipe_from(steps).steps if steps else []
                sizes, message = output_sizes(self.output), _joined(scan, warnings)
        except Cancelled:
            raise
        except Exception as error:  # Decoders raise all sorts, and one bad input must not end the batch.
            cause = str(error).removeprefix(f"{self.item.files[0]}: ") or type(error).__name__
            is_ours = self.only_measures and not isinstance(error, FileExistsError)
            return self.done(cause) if is_ours else self.failed(cause)
        receipt = Receipt(__version__, stored, message, content, sizes, figures)
        seconds = round(time.perf_counter() - start, 3)
        return replace(self.done(message), seconds=seconds, receipt=receipt, picture=jpeg)

    def done(self, message: str = "") -> Outcome:
        return Outcome(self.item.label, str(self.output), "done", message=message, source=self.item.source)

    def failed(self, message: str) -> Outcome:
        return Outcome(self.item.label, "", "failed", message=message, source=self.item.source)

    def _scan(self) -> Scan:
        return self.item.scan or _read_lazily(list(self.item.files))

    def _steps_for(self, scan: Scan) -> Sequence[Step]:
        """A label map gets none."""
        if is_to_be_copied(scan):
            warn(_COPIED)
            return []
        return fitted_steps(self.recipe, scan, self.options)

    def _write(self, scan: Scan, steps: Sequence[Step]) -> Scan:
        """Make the output, and return the scan that was written."""
        if not steps:
            with self._destination("Copied unchanged") as path:
                copy_unchanged(scan, path)
            return scan
        partner = self._magnitude_of(scan)
        with share(0 if is_lazy(scan.data) else 0.7):
            result = processed(in_plane_of_slices(steps, scan), scan, partner.data if partner else None)
        result = self._at_bit_depth(result, scan)
        with share(0.97), self._destination(describe(steps)) as path:
            write(path, result.data, result)
        return result

    def _existing(self, scan: Scan, steps: Sequence[Step]) -> Scan:
        try:
            result = self._read_output()
        except FormatError:
            raise ValueError(f"its output cannot be read; {REDO}") from None
        check_output(self.output, result, scan, steps)
        return result

    def _magnitude_of(self, scan: Scan) -> Scan | None:
        if self.item.scan or not is_phase(scan):
            return self.magnitude
        with suppress(FormatError):  # It then fails as an input of its own.
            return magnitude_among(
                scan, [_read_lazily([path]) for path in magnitude_names(scan.files[0]) if exists(path)]
            )
        return None

    def _at_bit_depth(self, result: Scan, scan: Scan) -> Scan:
        """Spread a result in 0..1 over its source's type, if that is a picture's."""
        data, dtype = result.data, scan.data.dtype
        source, output = format_of(scan.files[0]), format_of(self.output)
        is_picture = source and source.is_picture and (source is output or not self.options.conversion)
        if data.dtype == dtype or output is None or not (scan.rgb or is_picture):
            return result
        spread = partial(_to_bit_depth, dtype)
        return replace(result, data=data.map_blocks(spread, dtype=dtype) if is_lazy(data) else spread(data))

    @contextmanager
    def _destination(self, description: str) -> Iterator[Path]:
        """Where to write. A BIDS image is staged, so that it appears only once its sidecars are complete."""
        if self.dataset is None:
            yield self.output
            return
        with staging_folder(self.output) as staging:
            yield (image := staging / self.output.name)
            complete_sidecars(image, self.item, self.dataset, description)
            publish_files([*(file for file in staging.iterdir() if file != image), image], self.output.parent)

    def _read_output(self) -> Scan:
        with collected_warnings(), share(0):
            return _read_lazily([self.output])

    def _measure(self, scan: Scan, result: Scan, steps: Sequence[Step]) -> tuple[QualityFigures, bytes]:
        """The figures and the picture."""
        protocol = series_description(scan) if self.item.scan else suffix_of(scan.files[0])
        figures = QualityFigures(scan.modality, protocol, scan.units, unsure=recorded_unsure(result, scan))
        jpeg = b""
        try:
            with share(0), np.errstate(all="ignore"):
                # Computing one slice of a lazy result again could take as long as all of it did.
                result = self._read_output() if is_lazy(result.data) and not self.only_measures else result
                if pairs := slice_pairs(scan, result, keeps_units(steps)):
                    jpeg = picture(pairs, scan) if self.options.pictures else b""
                    figures = measured(pairs, steps, figures)
        except Cancelled:
            raise
        except Exception as error:  # The output is sound, so this is no failure.
            warn(f"its figures could not be measured: {error}")
        if figures.unsure:
            warn(_UNSURE)
        return figures, jpeg


def run_in_turn(jobs: Sequence[Job], compute_chunks: Compute) -> Iterator[Outcome]:
    """Run the jobs one after another on this thread. `compute_chunks` computes the chunks of lazy arrays."""
    for done, job in enumerate(jobs):
        with share(1 / (len(jobs) - done)), computing_with(compute_chunks):
            outcome = job.run()
        yield outcome


def _read_lazily(paths: list[Path]) -> Scan:
    return read_found(paths, find_all(paths), Loader(True, CHUNK_BYTES))[0]


def _joined(scan: Scan, warnings: Sequence[str]) -> str:
    return "; ".join(dict.fromkeys(note for note in (*scan.warnings, *warnings) if not is_damage(note)))


def _to_bit_depth(dtype: np.dtype, values: NDArray) -> NDArray:
    """Scale values in 0..1 to the positive range of `dtype`, so that a picture keeps its bit depth."""
    top = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    return convert(values.astype(np.float64) * top, dtype)
