"""Check an output that has no receipt: an earlier release made it, or its run was killed as it appeared."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...formats.arrays.slab_writing import compute
from ...formats.file_formats import NIFTI
from ...pipeline.recording import steps_from
from ...pipeline.steps import Step
from ...scan.kinds import KIND_NAMES
from ...scan.model import Scan

REDO = "delete it and any sidecars to have it made again"


def check_output(result: Scan, scan: Scan, steps: Sequence[Step], output: Path) -> None:
    """Raise `FileExistsError` if other steps made it, and `ValueError` for a lesser fault."""
    if scan.bvals is not None and result.bvals is None and NIFTI.suffix_of(output):
        raise ValueError(f"its output lacks its b-values; {REDO}")
    if not steps and scan.data.shape == result.data.shape:
        (is_copy,) = compute([np.isclose(scan.data, result.data, 0, 0, equal_nan=True).all()])
        if not is_copy:
            raise ValueError(
                f"an earlier release has filtered it, though it is {KIND_NAMES[scan.kind]}; {REDO}"
            )
    # A cluster's worker can outlive the batch that sent it, and write under a name that the next one claims.
    recorded = steps_from(result.details.record[len(scan.details.record) :], result.name)
    if recorded and _unseeded(recorded) != _unseeded(steps):
        raise FileExistsError(f"{output.name} was written by another batch; {REDO}")


def _unseeded(steps: Sequence[Step]) -> list[Step]:
    return [step.with_options(rng=None) for step in steps]
