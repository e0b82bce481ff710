"""Parse a file up to its pixels, and read attributes from it tolerantly."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, BinaryIO, Self, cast

from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset, FileDataset
from pydicom.filereader import read_partial
from pydicom.multival import MultiValue
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32

PIXEL_KEYWORDS = {0x7FE00008: "FloatPixelData", 0x7FE00009: "DoubleFloatPixelData", 0x7FE00010: "PixelData"}
UNDEFINED_LENGTH = 0xFFFFFFFF
_ASCII_VRS = {"CS", "DA", "DS", "DT", "IS", "TM", "UI"}


@dataclass(frozen=True, slots=True)
class PixelElement:
    """Where the value of the pixel data element lies."""

    keyword: str
    vr: str | None
    offset: int
    length: int


def parse_header(file: BinaryIO) -> tuple[FileDataset, BinaryIO, PixelElement | None]:
    """Return the header, the stream that holds the pixels (inflated if need be), and their place."""
    found: list[tuple[str, str | None, int]] = []

    def at_pixels(tag: int, vr: str | None, length: int) -> bool:
        tag = int(tag)  # Comparing pydicom's tags costs more than parsing the element.
        if tag in PIXEL_KEYWORDS:
            found.append((PIXEL_KEYWORDS[tag], vr, length))
        return tag in PIXEL_KEYWORDS or tag == 0  # Zeros: the rest of the file was never written.

    file.seek(0)
    dataset = read_partial(file, at_pixels, force=True)
    stream = cast(BinaryIO, dataset.buffer or file)
    if not found:
        return dataset, stream, None
    keyword, vr, length = found[-1]
    offset = stream.tell() + (12 if vr in EXPLICIT_VR_LENGTH_32 else 8)
    return dataset, stream, PixelElement(keyword, vr, offset, length)


@cache
def _dictionary_entry(keyword: str) -> tuple[int, bool]:
    tag = tag_for_keyword(keyword)
    assert tag is not None, keyword
    return tag, dictionary_VR(tag) in _ASCII_VRS


class Attributes:
    """A view of data sets, later ones hiding earlier, in which a malformed value counts as absent."""

    def __init__(self, *datasets: Dataset) -> None:
        self._elements: dict[int, tuple[Dataset, Any]] = {
            int(tag): (dataset, element) for dataset in datasets for tag, element in dataset.items()
        }

    def overlaid(self, *datasets: Dataset) -> Self:
        """Return a view in which `datasets` take precedence."""
        view = type(self)(*datasets)
        view._elements = self._elements | view._elements
        return view

    def __contains__(self, keyword: str) -> bool:
        return _dictionary_entry(keyword)[0] in self._elements

    def values(self, keyword: str) -> list[Any]:
        """All values of an attribute, or the items of a sequence."""
        tag, is_ascii = _dictionary_entry(keyword)
        if tag not in self._elements:
            return []
        dataset, element = self._elements[tag]
        if is_ascii and isinstance(element, RawDataElement) and element.VR not in ("FD", "FL", "SS", "US"):
            # pydicom's conversion and validation would take as long as reading the pixels.
            text = (element.value or b"").decode("latin-1").strip(" \0")
            return [part.strip() for part in text.split("\\")] if text else []
        with suppress(Exception):
            element = dataset[tag]
            if element.VR == "SQ" or isinstance(element.value, MultiValue | list):
                return list(element.value)
            return [] if element.value is None else [element.value]
        return []

    def text(self, *keywords: str) -> str:
        """The first value of the first of these attributes that has one, or ``""``."""
        for keyword in keywords:
            if (values := self.values(keyword)) and (text := str(values[0]).strip()):
                return text
        return ""

    def numbers(self, keyword: str) -> tuple[float, ...]:
        """All values of an attribute, or none unless all are finite numbers."""
        try:
            # Some equipment writes the decimal comma of its locale.
            numbers = tuple(float(str(value).replace(",", ".")) for value in self.values(keyword))
        except ValueError:
            return ()
        return numbers if all(map(math.isfinite, numbers)) else ()

    def number(self, *keywords: str) -> float | None:
        """The first value of the first of these attributes that holds a number."""
        for keyword in keywords:
            if numbers := self.numbers(keyword):
                return numbers[0]
        return None

    def items(self, keyword: str) -> list[Dataset]:
        """The items of a sequence."""
        return [item for item in self.values(keyword) if isinstance(item, Dataset)]
