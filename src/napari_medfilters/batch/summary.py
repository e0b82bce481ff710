"""The outcome of each input of a batch, as the rows of a table and as a few lines of text."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from .._version import __version__
from .ledger.receipts import QualityFigures, Receipt

FIRST_COLUMNS = ("input", "output", "status", "seconds", "message")  # As in every release.
_FIGURES = ("noise_before", "noise_after", "mean_shift", "units", "unsure", "residual_edges")
_DIGITS = 5
_EXAMPLES = 3


@dataclass(frozen=True)
class Outcome:
    input: str
    output: str
    status: Literal["done", "skipped", "failed", "planned"]  # Only a dry run plans.
    seconds: float = 0.0
    message: str = ""
    source: str = ""  # The input's file, or the first of them.
    version: str = ""  # Of the release that made the output.
    name: str = ""  # Of the output that a failed input would have had, if that is known.
    kind: str = ""
    receipt: Receipt | None = None
    picture: bytes = field(default=b"", repr=False)  # Only on its way from a job to the ledger.

    @property
    def has_news(self) -> bool:
        """Whether it has a message that no earlier run has given."""
        if not self.message:
            return False
        is_reviewed_anew = self.status == "skipped" and (self.seconds > 0 or not self.receipt)
        return self.status == "done" or is_reviewed_anew

    def as_plan(self) -> str:
        """A line for a dry run."""
        if self.status == "failed":
            return f"Would fail: {self.input}: {self.message}"
        if self.status == "skipped":
            return f"Finished: {self.input} -> {self.output}"
        line = f"To do: {self.input} -> {self.output}"
        if self.message:
            line += f"; {self.message}"
        return line


@dataclass
class Summary:
    passed_over: dict[Path, str]
    remarks: list[str]  # About the batch as a whole.
    is_dry_run: bool = False
    outcomes: list[Outcome] = field(default_factory=list)
    file: Path | None = None
    overview: Path | None = None

    @property
    def failures(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.status == "failed"]

    @property
    def tally(self) -> str:
        count = Counter(outcome.status for outcome in self.outcomes)
        skipped = count["skipped"]
        failed = count["failed"]
        if self.is_dry_run:
            return f"{count['planned']} to do, {skipped} already finished, {failed} would fail"
        return f"{count['done']} done, {skipped} skipped as already finished, {failed} failed"

    def notes(self) -> list[str]:
        """A line for each reason to pass files over, and for all else that the user should know."""
        by_reason = defaultdict(list)
        for path, why in self.passed_over.items():
            by_reason[why].append(path)
        lines = []
        for why, paths in by_reason.items():
            noun = "folder" if all(map(os.path.isdir, paths)) else "file"
            lines.append(passed_over_line([path.name for path in paths], noun, why))
        versions = Counter(outcome.version for outcome in self.outcomes if outcome.version)
        for version, count in versions.items():
            if version != __version__:
                lines.append(
                    f"Version {version} made {count} of the outputs, and this is {__version__}; "
                    "results may differ"
                )
        return [*lines, *self.remarks]

    def rows(self, recipe_files: dict[str, str]) -> list[tuple[object, ...]]:
        """The table, with its header. `recipe_files` names the recipe of each output."""
        rows: list[tuple[object, ...]] = [(*FIRST_COLUMNS, "source", *_FIGURES, "recipe", "version", "kind")]
        for outcome in self.outcomes:
            figures = outcome.receipt.figures if outcome.receipt else QualityFigures()
            row = [getattr(outcome, column) for column in FIRST_COLUMNS]
            row.append(outcome.source)
            row += [_rounded(getattr(figures, name)) for name in _FIGURES]
            row += [recipe_files.get(outcome.output), outcome.version, outcome.kind]
            rows.append(tuple(row))
        return rows


def passed_over_line(names: Sequence[str], noun: str, why: str) -> str:
    examples = ", ".join(names[:_EXAMPLES])
    if len(names) > _EXAMPLES:
        examples += ", ..."
    if len(names) > 1:
        noun += "s"
    return f"Passed over {len(names)} {noun}: {why} ({examples})"


def _rounded(value: object) -> object:
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}")
    return value
