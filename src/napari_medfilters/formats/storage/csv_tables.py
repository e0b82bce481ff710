"""Tables that are safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from .disk import replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def table_text(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    """The rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe; numbers do not."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    for row in rows:
        writer.writerow([_as_text(cell) for cell in row])
    return text.getvalue()


def save_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    with replacing(path) as temporary:
        # The byte-order mark is how Excel recognises UTF-8.
        temporary.write_bytes(table_text(rows).encode("utf-8-sig", "backslashreplace"))


def _as_text(cell: object) -> object:
    if isinstance(cell, float) and cell == -float("inf"):
        return "'-inf"
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))):
        return "'" + cell
    return cell
