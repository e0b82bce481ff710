"""Parse a file up to its pixels, and read attributes from it tolerantly."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, BinaryIO, cast

import numpy as np
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset, FileDataset
from pydicom.filereader import read_partial
from pydicom.multival import MultiValue
from pydicom.sequence import Sequence
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32

from .vendors import SIEMENS_CSA, Private, PrivateBlocks

Key = str | Private  # A standard keyword, or a vendor's private attribute.
Vector = tuple[float, ...]

PIXEL_KEYWORDS = {0x7FE00008: "FloatPixelData", 0x7FE00009: "DoubleFloatPixelData", 0x7FE00010: "PixelData"}
UNDEFINED_LENGTH = 0xFFFFFFFF
_ASCII_VRS = {"CS", "DA", "DS", "DT", "IS", "TM", "UI"}
_BINARY_VRS = {"FD", "FL", "SS", "US"}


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
    element_header_bytes = 12 if vr in EXPLICIT_VR_LENGTH_32 else 8
    offset = stream.tell() + element_header_bytes
    return dataset, stream, PixelElement(keyword, vr, offset, length)


@cache
def _dictionary_entry(keyword: str) -> tuple[int, bool]:
    """A standard attribute's tag, and whether its value is ASCII text."""
    tag = tag_for_keyword(keyword)
    assert tag is not None, keyword
    return tag, dictionary_VR(tag) in _ASCII_VRS


def swapped(content: bytes, word_bytes: int) -> bytes:
    """The bytes with each word in the other byte order."""
    return np.frombuffer(content, f"u{word_bytes}").byteswap().tobytes()


def finite_numbers(values: Iterable[object]) -> tuple[float, ...]:
    """The values as floats, or an empty tuple unless all are finite numbers."""
    try:
        # Some equipment writes the decimal comma of its locale.
        numbers = tuple(float(str(value).replace(",", ".")) for value in values)
    except ValueError:
        return ()
    return numbers if all(map(math.isfinite, numbers)) else ()


def as_list(value: Any) -> list[Any]:
    """An element's values, or a sequence's items."""
    if isinstance(value, MultiValue | Sequence | list):
        return list(value)
    return [] if value is None else [value]


class Attributes:
    """A view of data sets, later ones hiding earlier, in which a malformed value counts as absent."""

    def __init__(self, *datasets: Dataset, manufacturer: str = "") -> None:
        """`manufacturer` is for an item of a sequence, which does not name its own."""
        self._manufacturer = manufacturer
        self._elements: dict[int, tuple[Dataset, DataElement | RawDataElement]] = {
            int(tag): (dataset, element) for dataset in datasets for tag, element in dataset.items()
        }
        self._private = [PrivateBlocks(dataset) for dataset in reversed(datasets)]

    def overlaid(self, *datasets: Dataset) -> "Attributes":
        """Return a view in which `datasets` take precedence."""
        view = Attributes(*datasets)
        view._elements = self._elements | view._elements
        view._private += self._private
        return view

    def with_private(self, *datasets: Dataset) -> "Attributes":
        """Return a view in which only the private attributes of `datasets` take precedence."""
        view = Attributes()
        view._elements = self._elements
        view._private = [PrivateBlocks(dataset) for dataset in reversed(datasets)] + self._private
        return view

    @cached_property
    def manufacturer(self) -> str:
        return self._manufacturer or self.text("Manufacturer")

    def _find(self, key: Private) -> tuple[PrivateBlocks, int] | None:
        for blocks in self._private:
            tag = blocks.tag_of(key, self.manufacturer)
            if tag is not None:
                return blocks, tag
        return None

    def __contains__(self, key: Key) -> bool:
        if isinstance(key, Private):
            return self._find(key) is not None
        tag, _ = _dictionary_entry(key)
        return tag in self._elements

    def values(self, key: Key) -> list[Any]:
        """All values of an attribute, or the items of a sequence."""
        if isinstance(key, Private):
            found = self._find(key)
            if found is None:
                return []
            blocks, tag = found
            return as_list(blocks.value(tag, key))
        tag, is_ascii = _dictionary_entry(key)
        if tag not in self._elements:
            return []
        dataset, element = self._elements[tag]
        if is_ascii and isinstance(element, RawDataElement) and element.VR not in _BINARY_VRS:
            # pydicom's conversion and validation would take as long as reading the pixels.
            text = (element.value or b"").decode("latin-1").strip(" \0")
            if not text:
                return []
            return [part.strip() for part in text.split("\\")]
        with suppress(Exception):
            return as_list(dataset[tag].value)
        return []

    def text(self, *keys: Key) -> str:
        """The first value of the first of these attributes that has one, or ``""``."""
        for key in keys:
            values = self.values(key)
            text = str(values[0]).strip() if values else ""
            if text:
                return text
        return ""

    def numbers(self, key: Key) -> tuple[float, ...]:
        """All values of an attribute, or none unless all are finite numbers."""
        values = self.values(key)
        return finite_numbers(values) if values else ()

    def number(self, *keys: Key) -> float | None:
        """The first value of the first of these attributes that holds a number."""
        for key in keys:
            if numbers := self.numbers(key):
                return numbers[0]
        return None

    def items(self, key: Key) -> list[Dataset]:
        """The items of a sequence."""
        return [item for item in self.values(key) if isinstance(item, Dataset)]

    def first_items(self, *keys: Key) -> list[Dataset]:
        """The first item of each of these sequences that has one."""
        found = []
        for key in keys:
            if items := self.items(key):
                found.append(items[0])
        return found

    def inside(self, key: Key) -> "Attributes":
        """A view of a sequence's first item, which is empty if there is none."""
        return Attributes(*self.first_items(key))


def read_csa(attributes: Attributes, *names: str) -> list[Vector]:
    """The numbers in each named field of the CSA header, in which Siemens MR before XA describes an image.

    A missing or damaged field gives an empty tuple.
    """
    found: dict[str, Vector] = {}
    if content := attributes.values(SIEMENS_CSA):
        with suppress(Exception):
            from nibabel.nicom import csareader  # Slow to import, and few scans need it.

            fields = csareader.read(content[0])["tags"]
            found = {name: finite_numbers(fields[name]["items"]) for name in names if name in fields}
    return [found.get(name, ()) for name in names]
