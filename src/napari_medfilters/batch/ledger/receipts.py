"""What is known of a finished output, and whether the output is still sound.

The ledger keeps a receipt for each, so that a resumed batch can report on all.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, get_type_hints

import numpy as np

from ...formats.arrays.slab_writing import compute
from ...formats.file_formats import NIFTI
from ...formats.nifti.sidecars import sidecar_names
from ...pipeline.recipe import Recipe, migrated, steps_of
from ...pipeline.recording import steps_from
from ...pipeline.steps import Step
from ...scan.kinds import KIND_NAMES
from ...scan.model import Scan

REDO = "delete it and any sidecars to have it made again"


@dataclass(frozen=True)
class QualityFigures:
    """A scan's figures, each None if it has no meaning or could not be measured. See docs/recipes.md."""

    modality: str = ""
    protocol: str = ""  # Scans of one protocol should have like figures.
    units: str = ""
    noise_before: float | None = None
    noise_after: float | None = None
    mean_shift: float | None = None
    residual_edges: float | None = None
    unsure: bool | None = None

    @classmethod
    def parsed(cls, stored: Mapping[str, Any]) -> Self:
        """A value of the wrong type is left out."""
        values = {}
        for name, expected_type in get_type_hints(cls).items():
            if isinstance(stored[name], expected_type):
                values[name] = stored[name]
        return cls(**values)

    @property
    def noise_left(self) -> float | None:
        """In per cent."""
        if not self.noise_before or self.noise_after is None:
            return None
        return 100 * self.noise_after / self.noise_before


@dataclass(frozen=True)
class Receipt:
    version: str  # Of the release that made the output.
    steps: list[dict[str, Any]] = field(default_factory=list)  # As fitted to the scan. A copy has none.
    message: str = ""
    checksum: str = ""  # Of the input.
    sizes: dict[str, int] = field(default_factory=dict)  # Of the output and its sidecars, by their names.
    figures: QualityFigures = field(default_factory=QualityFigures)
    # Of the input. Before 0.4.0, these were not found out.
    kind: str = ""
    is_chosen: bool = False
    is_safe_to_show: bool = False

    @classmethod
    def parsed(cls, stored: Mapping[str, Any]) -> Self:
        """Read what `dataclasses.asdict` gave. Keys that a later release has added are ignored."""
        return cls(
            version=str(stored["version"]),
            steps=[dict(step) for step in stored["steps"]],
            message=str(stored["message"]),
            checksum=str(stored["checksum"]),
            sizes={str(name): int(size) for name, size in stored["sizes"].items()},
            figures=QualityFigures.parsed(stored["figures"]),
            kind=str(stored.get("kind", "")),
            is_chosen=stored.get("is_chosen") is True,
            is_safe_to_show=stored.get("is_safe_to_show") is True,
        )

    def recipe(self) -> Recipe:
        """Raises `RecipeError` for a copy, and for steps that this release does not know."""
        return Recipe(migrated(step, version=2) for step in self.steps)

    def steps_as_run(self) -> Sequence[Step]:
        if not self.steps:
            return []
        return steps_of(self.recipe())

    def damaged_files(self, output: Path) -> list[str]:
        """The names of the output's files that are gone or have another size."""
        sizes_now = output_sizes(output, self.sizes)
        damaged = []
        for name, size in self.sizes.items():
            size_now = sizes_now.get(name)
            may_be_edited = name.endswith(".json") and bool(size_now)  # People do edit a JSON sidecar.
            if size_now != size and not may_be_edited:
                damaged.append(name)
        return damaged


def output_sizes(output: Path, other_names: Iterable[str] = ()) -> dict[str, int]:
    """The bytes in an output, its sidecars and these others beside it. A folder's are its DICOM files'."""
    others = [output.with_name(name) for name in other_names]
    sizes = {}
    for path in (output, *sidecar_names(output), *others):
        if path.is_dir():
            sizes[path.name] = sum(file.stat().st_size for file in path.glob("[!.]*.dcm"))
        elif path.exists():
            sizes[path.name] = path.stat().st_size
    return sizes


def check_output(result: Scan, scan: Scan, steps: Sequence[Step], output: Path) -> None:
    """Check an output without a receipt: an earlier release made it, or its run was killed as it appeared.

    Raise `FileExistsError` if other steps made it, and `ValueError` for a lesser fault.
    """
    if scan.bvals is not None and result.bvals is None and NIFTI.suffix_of(output):
        raise ValueError(f"its output lacks its b-values; {REDO}")
    if not steps and scan.data.shape == result.data.shape:
        is_equal = np.isclose(scan.data, result.data, rtol=0, atol=0, equal_nan=True)
        (is_copy,) = compute([is_equal.all()])
        if not is_copy:
            raise ValueError(
                f"an earlier release has filtered it, though it is {KIND_NAMES[scan.kind]}; {REDO}"
            )
    # A cluster's worker can outlive the batch that sent it, and write under a name that the next one claims.
    added_record = result.details.record[len(scan.details.record) :]
    recorded = steps_from(added_record, result.name)
    if recorded and _unseeded(recorded) != _unseeded(steps):
        raise FileExistsError(f"{output.name} was written by another batch; {REDO}")


def _unseeded(steps: Sequence[Step]) -> list[Step]:
    return [step.with_options(rng=None) for step in steps]
