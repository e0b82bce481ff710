"""Read text and JSON as editors save them, and write tables that are safe to open in a spreadsheet."""

import csv
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import rapidjson

from .disk import replacing
from .errors import Unreadable

_LENIENT = rapidjson.PM_COMMENTS | rapidjson.PM_TRAILING_COMMAS


def decoded(content: bytes) -> str:
    """The text in UTF-8, UTF-16 or UTF-32. A letter in another encoding becomes a replacement character."""
    text = content.decode(json.detect_encoding(content), errors="replace")
    return text.rstrip("\0\x1a")  # DOS ends a file so.


class _Decoder(rapidjson.Decoder):
    def start_object(self) -> list[tuple[str, Any]]:
        return []

    def end_object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in pairs:
            first = entries.setdefault(key, value)
            is_nan = value != value
            if first != value and not is_nan:
                raise Unreadable(f"{key!r:.80} is given twice in one place, with different values")
        return entries


def json_object(content: bytes) -> dict[str, Any]:
    """The JSON object of a recipe or sidecar. It may have comments, and commas after last entries."""
    text = decoded(content).replace("\t", " ")  # Converters have left tabs in strings.
    if not text.strip():
        raise Unreadable("it is empty")
    try:
        document = _Decoder(parse_mode=_LENIENT)(text)
    except rapidjson.JSONDecodeError as error:
        raise Unreadable(f"it is not JSON: {_with_line(str(error), text)}") from None
    except (ValueError, RecursionError):
        raise Unreadable("it is nested too deeply, or has too long a number") from None
    if not isinstance(document, dict):
        raise Unreadable("it is not a JSON object, which stands between { and }")
    return document


def _with_line(message: str, text: str) -> str:
    """RapidJSON gives the place only in its message, and in bytes."""
    match = re.fullmatch(r"Parse error at offset (\d+): (.*)\.", message)
    if match is None:
        return message
    offset, cause = match.groups()
    before = text.encode()[: int(offset)]
    line = before.count(b"\n") + 1
    return f"{cause.lower()} in line {line}"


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
