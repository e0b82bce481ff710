"""Load a source's header for writing again: decoded, and without copies of its pixels."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import BinaryIO

import numpy as np
from pydicom import encaps, uid
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset
from pydicom.tag import BaseTag, Tag
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from ..errors import dicom_errors_naming
from ..headers import PIXEL_KEYWORDS, UNDEFINED_LENGTH, parse_header, swapped
from ..read.frame_headers import DicomFrame
from ..read.recognition import open_dicom
from ..read.stored_values import PixelStore
from ..vendors import untyped_value

PIXEL_GROUP = 0x7FE0
_ICON = Tag("IconImageSequence")
_WORD_SIZES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
_ITEM = b"\xfe\xff\x00\xe0"
_DELIMITER_BYTES = 8
_PICTURES = (b"\xff\xd8\xff", b"\x89PNG", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ", b"II*\0", b"MM\0*", b"GIF8")
_CSA = b"SV10"
# Vendors put raw frames and whole cines after the pixels.
_LONGEST_TRAILING_BYTES = 1024


@dataclass(frozen=True)
class SourceHeader:
    dataset: Dataset
    is_implicit: bool  # It holds private values of unknown VR, which stay readable only in that syntax.


def read_source(frame: DicomFrame, keep_private: bool) -> SourceHeader:
    """The header of a frame's file, without what cannot be written again."""
    pixels = frame.instance.pixels
    with dicom_errors_naming(pixels.path, "its header is damaged"), open_dicom(pixels.path) as file:
        pixels.require_unchanged(file)
        source, stream, _ = parse_header(file)
        cleaner = _Cleaner(keep_private, pixels, cache(partial(_fingerprint_row, frame)))
        dataset = cleaner.cleaned(source)
        for element in cleaner.cleaned(_trailer(source, stream, pixels)):
            dataset.add(element)
    is_implicit = bool(source.original_encoding[0]) and any(each.tag.is_private for each in dataset)
    return SourceHeader(dataset, is_implicit)


def _trailer(source: Dataset, stream: BinaryIO, pixels: PixelStore) -> Dataset:
    """The private attributes after the pixel data. Standard ones there are only padding and signatures."""
    with suppress(Exception):
        stream.seek(pixels.element.offset)
        if pixels.element.length == UNDEFINED_LENGTH:
            stream.seek(encaps.parse_fragments(stream)[1][-1] + 4)
            stream.seek(int.from_bytes(stream.read(4), "little") + _DELIMITER_BYTES, os.SEEK_CUR)
        else:
            stream.seek(pixels.element.length, os.SEEK_CUR)
        is_implicit, is_little = map(bool, source.original_encoding)
        found = read_dataset(stream, is_implicit, is_little, parent_encoding=source.original_character_set)
        for tag in list(found.keys()):
            if not tag.is_private or tag.group < PIXEL_GROUP:
                del found[tag]
        return found
    return Dataset()


def _fingerprint_row(frame: DicomFrame) -> bytes:
    """The frame's most varied row of stored bytes, to detect copies of it. Empty if it is too uniform."""
    stored = frame.stored_values()
    row = stored[np.argmax(np.diff(stored, axis=1).astype(bool).reshape(len(stored), -1).sum(axis=1))]
    return row.tobytes() if len(np.unique(row)) > 3 else b""


@dataclass(frozen=True)
class _Cleaner:
    keep_private: bool
    pixels: PixelStore
    fingerprint_row: Callable[[], bytes]

    def cleaned(self, source: Dataset, is_trailing: bool = False) -> Dataset:
        clean = Dataset()
        clean.is_undefined_length_sequence_item = source.is_undefined_length_sequence_item
        for tag in list(source.keys()):
            if tag.element == 0 or tag.group < 0x0008 or tag == _ICON or tag in PIXEL_KEYWORDS:
                continue
            if tag.is_private and not self.keep_private:
                continue
            with suppress(Exception):
                element = self._private(source, tag) if tag.is_private else self._decoded(source, tag)
                trails = is_trailing or tag.group > PIXEL_GROUP
                if element.VR == "SQ":
                    if any(tag in child for child in element.value for tag in PIXEL_KEYWORDS):
                        continue  # A thumbnail, or the image as it was before.
                    element.value = [self.cleaned(child, trails) for child in element.value]
                elif tag.is_private and self._is_copy(element.value, trails):
                    continue
                if " or " not in element.VR:  # An ambiguous VR that could not be resolved.
                    clean[tag] = element
        return clean

    def _decoded(self, source: Dataset, tag: BaseTag) -> DataElement:
        element = source[tag]
        if element.VR == "PN" and element.VM == 1:
            element.value = str(element.value)  # Or it would remember its old character set.
        elif element.VR in ("DS", "IS") and not element.is_empty:
            np.array(element.value, dtype=float)  # Raises for what pydicom kept as text.
        elif self.pixels.syntax == uid.ExplicitVRBigEndian and element.VR in _WORD_SIZES and element.value:
            element.value = swapped(element.value, _WORD_SIZES[element.VR])
        return element

    def _private(self, source: Dataset, tag: BaseTag) -> DataElement:
        """Decode a private element. One without a VR, or that does not fit its VR, is kept as UN bytes."""
        raw = source.get_item(tag, keep_deferred=True)
        content = raw.value or b""
        if not isinstance(content, bytes):
            return self._decoded(source, tag)
        is_typed = raw.VR not in (None, "UN") or tag.is_private_creator
        with suppress(Exception):
            if is_typed:
                return self._decoded(source, tag)
            if content.startswith(_ITEM):
                return DataElement(tag, "SQ", untyped_value(raw, "SQ", source.original_character_set))
            if not content.isascii() and source[tag].VR in CUSTOMIZABLE_CHARSET_VR:
                return self._decoded(source, tag)  # The character set may change.
        return DataElement(tag, "UN", content)

    def _is_copy(self, value: object, is_trailing: bool) -> bool:
        if not isinstance(value, bytes) or value.startswith(_CSA):
            return False
        if value.startswith(_PICTURES) or (is_trailing and len(value) > _LONGEST_TRAILING_BYTES):
            return True
        layout = self.pixels.layout
        plane = layout.rows * layout.columns * layout.samples * layout.dtype.itemsize
        if len(value) < plane:
            return False
        if len(value) in (plane, plane * layout.frames) and plane > _LONGEST_TRAILING_BYTES:
            return True
        return bool(row := self.fingerprint_row()) and row in value
