"""The record of how a file was made: JSON in its header, which docs/files.md specifies.

It is plain data here. Only `Recipe` can tell whether its filters and options are valid.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from .._version import __version__

RECORD_KEY = "napari-medfilters record"  # Its name in a header, and its own first key.
RECORD_VERSION = 1  # Its options mean what they mean in a version 2 recipe.
NOT_USED = "its record of processing is not used"
_START = f'{{"{RECORD_KEY}"'.encode()
_LONGEST_RECORD = 1 << 20  # Bytes, as for a recipe file.
_FIELD_TYPES = {
    "filter": str,
    "options": dict,
    "version": str,
    "spacing": list,
    "region": bool,
    "found": dict,
    "ranges": dict,
    "sampled": bool,
}


@dataclass(frozen=True)
class RecordedStep:
    """One step as it was run. Without a `filter`, it marks a change that was made by other means."""

    filter: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    version: str = __version__
    spacing: tuple[float, ...] = ()  # Of the image's last axes.
    region: bool = False  # Whether it acted only in a drawn region, which is not recorded.
    found: Mapping[str, Any] = field(default_factory=dict)  # The automatic values of a typical slice.
    ranges: Mapping[str, Any] = field(default_factory=dict)  # Their least and greatest, where they differ.
    sampled: bool = False  # Whether they were found in only a part of the image.


Record = tuple[RecordedStep, ...]
UNKNOWN_STEP = RecordedStep()


def last_known(record: Record) -> Record:
    """The steps since the last unknown change. They lead from some earlier image to this one."""
    start = 0
    for index, step in enumerate(record):
        if not step.filter:
            start = index + 1
    return tuple(record[start:])


def encode_record(record: Record) -> bytes:
    """The record as one line of ASCII."""
    steps = []
    for step in record:
        stated = {key: value for key, value in asdict(step).items() if value}
        steps.append(stated)
    document = {RECORD_KEY: RECORD_VERSION, "version": __version__, "steps": steps}
    return json.dumps(document).encode()


def is_record(content: bytes) -> bool:
    return content.startswith(_START)


def decode_record(content: bytes, notes: list[str]) -> Record:
    """The steps of a record. If it cannot be used there are none, and `notes` gets the cause."""
    if not content:
        return ()
    try:
        if len(content) > _LONGEST_RECORD:
            raise ValueError
        document = json.loads(content.rstrip(b"\0 "))
        if document[RECORD_KEY] > RECORD_VERSION:
            notes.append(f"{NOT_USED}: it is from a later release of napari-medfilters")
            return ()
        return tuple(map(_decode_step, document["steps"]))
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        notes.append(f"{NOT_USED}: it is damaged")
        return ()


def _decode_step(entry: dict[str, Any]) -> RecordedStep:
    fields = {key: entry[key] for key in _FIELD_TYPES if key in entry}
    fields.setdefault("version", "")  # The default would be this release.
    if not all(isinstance(value, _FIELD_TYPES[key]) for key, value in fields.items()):
        raise TypeError
    spacing = tuple(map(float, fields.pop("spacing", ())))
    if not all(0 < step < math.inf for step in spacing):
        raise ValueError
    return RecordedStep(**fields, spacing=spacing)
