"""Text and JSON as editors and spreadsheets save them."""

import json
import re
from typing import Any

from .errors import Unreadable

_STRING = r'"(?:[^"\\]|\\.)*+"'
_COMMENT = re.compile(rf"({_STRING})|(?://|#)[^\r\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_LAST_COMMA = re.compile(rf"({_STRING})|,(?=\s*+[]}}])", re.DOTALL)


def decoded(content: bytes) -> str:
    """The text in UTF-8, UTF-16 or UTF-32, with or without a byte order mark, or else in Windows-1252."""
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.strip("\ufeff\0\x1a")  # The last ends a DOS file.


def json_object(content: bytes) -> dict[str, Any]:
    """A JSON object, which may have comments, commas after last entries, and line breaks in its strings."""
    text = decoded(content)
    if not text.strip():
        raise Unreadable("it is empty")
    for pattern in _COMMENT, _LAST_COMMA:
        text = pattern.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise Unreadable(f"it is not JSON: {error.msg.removesuffix(' at')} in line {error.lineno}") from None
    except (ValueError, RecursionError):
        raise Unreadable("it is nested too deeply, or holds too long a number") from None
    if not isinstance(document, dict):
        raise Unreadable('it must look like {"EchoTime": 0.03}')
    return document
