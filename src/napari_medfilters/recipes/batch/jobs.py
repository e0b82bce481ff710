"""One input of a batch: read it, apply the recipe, and write the result."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import Image, is_lazy
from ...core.engine.dtypes import convert
from ...core.engine.monitor import Cancelled, share
from ...formats.arrays.pixel_loading import Loader
from ...formats.arrays.slab_writing import Compute, compute, computing_with
from ...formats.file_formats import format_of
from ...formats.reading import find_all, read_found
from ...formats.scan.label_maps import is_label_map
from ...formats.scan.model import Scan
from ...formats.scan.phase_images import is_phase, magnitude_among, magnitude_names
from ...formats.storage.errors import FormatError, collected_warnings, warn
from ...formats.storage.zip_archives import exists
from ...formats.writing import write
from ..recipe import Recipe, describe, steps_of
from ..scan_steps import apply_to_scan, in_3d_if_thin
from ..step_runner import keeps_units
from .inputs import BatchInput, is_damage
from .summary import Outcome

LARGE_BYTES = 128 << 20  # Beyond this, an input passes through a few slices at a time.
CHUNK_BYTES = 8 << 20  # Many slices to a chunk mean fewer tasks, and less overlap for a 3-D step.

# How steps use a third axis. "as given": 3-D steps take whatever axis comes before the rows.
# "z only": they take it only if it is z. "if thin": steps become 3-D on a scan whose slices are thin.
Depth = Literal["as given", "z only", "if thin"]


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    item: BatchInput
    output: Path
    depth: Depth = "as given"
    magnitude: Scan | None = None  # If this input is a phase series, the matching magnitude series.

    @property
    def is_large(self) -> bool:
        try:
            with collected_warnings(), share(0):
                return self._scan().data.nbytes > LARGE_BYTES
        except FormatError:
            return False  # Running it will say what is wrong.

    def run(self) -> Outcome:
        start = time.perf_counter()
        try:
            with collected_warnings() as warnings:
                with share(0):
                    scan = self._scan()
                recipe = in_3d_if_thin(self.recipe, scan) if self.depth == "if thin" else self.recipe
                result, steps = self._filtered(scan, recipe), steps_of(recipe)
                write(self.output, result, scan, description=describe(steps), same_units=keeps_units(steps))
        except Cancelled:
            raise
        except Exception as error:  # Decoders raise all sorts, and one bad input must not end the batch.
            cause = str(error).removeprefix(f"{self.item.files[0]}: ")
            return self.failed(cause or type(error).__name__)
        notes = dict.fromkeys(note for note in (*scan.warnings, *warnings) if not is_damage(note))
        return self.done(round(time.perf_counter() - start, 3), "; ".join(notes))

    def done(self, seconds: float = 0.0, message: str = "") -> Outcome:
        return Outcome(self.item.label, str(self.output), "done", seconds, message)

    def failed(self, message: str) -> Outcome:
        return Outcome(self.item.label, "", "failed", message=message)

    @property
    def has_output(self) -> bool:
        """Whether the job is finished. The name was free when claimed, and outputs are written atomically."""
        return os.path.lexists(self.output)

    def _scan(self) -> Scan:
        return self.item.scan or _read_lazily(list(self.item.files))

    def _magnitude_of(self, scan: Scan) -> Scan | None:
        if self.item.scan or not is_phase(scan):
            return self.magnitude
        with suppress(FormatError):  # It then fails as an input of its own.
            return magnitude_among(
                scan, [_read_lazily([path]) for path in magnitude_names(scan.files[0]) if exists(path)]
            )
        return None

    def _filtered(self, scan: Scan, recipe: Recipe) -> Image:
        data, leading = scan.data, len(scan.axis_labels) - 2
        if data.nbytes <= LARGE_BYTES:
            with share(0.05):
                (data,) = compute([data])
        if is_label_map(replace(scan, data=data)):
            warn(f"{scan.name} looks like a mask or segmentation, and was filtered as an image")
        label = scan.axis_labels[-3] if leading else ""
        is_flat = label == "channel" or (self.depth == "z only" and label != "z")
        if is_flat:  # Insert an axis of length 1, so that a 3-D step mixes no channels or time points.
            data = np.expand_dims(data, leading)
        partner = self._magnitude_of(scan)
        magnitude = None if partner is None else partner.data.reshape(data.shape)
        with share(0 if is_lazy(data) else 0.7):
            result = apply_to_scan(recipe, data, scan, magnitude)
        result = result.squeeze(leading) if is_flat else result
        if result.dtype != data.dtype and self._keeps_bit_depth(scan):
            spread = partial(_to_bit_depth, data.dtype)
            return result.map_blocks(spread, dtype=data.dtype) if is_lazy(result) else spread(result)
        return result

    def _keeps_bit_depth(self, scan: Scan) -> bool:
        kind = format_of(self.output)
        return kind is not None and (scan.rgb or (kind.is_picture and kind is format_of(scan.files[0])))


def _read_lazily(paths: list[Path]) -> Scan:
    return read_found(paths, find_all(paths), Loader(True, CHUNK_BYTES))[0]


def run_in_turn(jobs: Sequence[Job], compute_chunks: Compute) -> Iterator[Outcome]:
    """Run the jobs one after another on this thread. `compute_chunks` computes the chunks of lazy arrays."""
    for done, job in enumerate(jobs):
        with share(1 / (len(jobs) - done)), computing_with(compute_chunks):
            outcome = job.run()
        yield outcome


def _to_bit_depth(dtype: np.dtype, values: NDArray) -> NDArray:
    """Scale values in 0..1 to the positive range of `dtype`, so that a picture keeps its bit depth."""
    top = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    return convert(values.astype(np.float64) * top, dtype)
