"""Report the outcome of each input of a batch, as a CSV table and as a few lines of text."""

from collections import defaultdict
from dataclasses import astuple, dataclass, field
from itertools import count
from pathlib import Path
from typing import Literal

from ...formats.storage.csv_tables import save_csv

_COLUMNS = ("input", "output", "status", "seconds", "message")
_EXAMPLES = 3


@dataclass(frozen=True)
class Outcome:
    input: str
    output: str
    status: Literal["done", "skipped", "failed"]
    seconds: float = 0.0
    message: str = ""


@dataclass
class Summary:
    passed_over: dict[Path, str]
    outcomes: list[Outcome] = field(default_factory=list)
    file: Path | None = None
    save_error: str = ""  # Why the table could not be saved, which does not fail the batch.

    @property
    def failures(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.status == "failed"]

    @property
    def tally(self) -> str:
        done, skipped = (sum(o.status == status for o in self.outcomes) for status in ("done", "skipped"))
        return f"{done} done, {skipped} skipped as already finished, {len(self.failures)} failed"

    def notes(self) -> list[str]:
        """A line for each reason to pass files over, and one if the table could not be saved."""
        by_reason = defaultdict(list)
        for path, why in self.passed_over.items():
            by_reason[why].append(path.name)
        lines = []
        for why, names in by_reason.items():
            examples = ", ".join(names[:_EXAMPLES]) + (", ..." if len(names) > _EXAMPLES else "")
            lines.append(
                f"Passed over {len(names)} {'file' if len(names) == 1 else 'files'}: {why} ({examples})"
            )
        if self.save_error:
            lines.append(f"The summary was not saved: {self.save_error}")
        return lines

    def save(self, out: Path) -> None:
        """Write summary.csv. It replaces an earlier summary, but never another file of that name."""
        paths = (out / ("summary.csv" if number == 1 else f"summary-{number}.csv") for number in count(1))
        try:
            path = next(path for path in paths if not path.exists() or _is_summary(path))
            save_csv(path, [_COLUMNS, *map(astuple, self.outcomes)])
            self.file = path
        except OSError as error:  # Such as on Windows, while a spreadsheet has it open.
            self.save_error = str(error)


def _is_summary(path: Path) -> bool:
    if not path.is_file():
        return False
    header = ",".join(_COLUMNS).encode("utf-8-sig")
    with path.open("rb") as file:
        return file.read(len(header)) == header
