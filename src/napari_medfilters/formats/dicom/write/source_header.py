"""Load a source's header for writing again: decoded, and without copies of its pixels."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import numpy as np
from pydicom import encaps, uid
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset
from pydicom.tag import BaseTag, Tag
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from ..errors import dicom_errors_naming
from ..headers import PIXEL_KEYWORDS, UNDEFINED_LENGTH, PixelElement, parse_header, swapped
from ..read.frame_headers import DicomFrame
from ..read.recognition import open_dicom
from ..read.stored_values import PixelStore
from ..vendors import untyped_value

PIXEL_GROUP = 0x7FE0
_ICON = Tag("IconImageSequence")
_WORD_SIZES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
_ITEM_TAG = b"\xfe\xff\x00\xe0"
_DELIMITER_BYTES = 8
# How JPEG, PNG, JPEG 2000, TIFF and GIF files begin.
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
        cleaner = _Cleaner(frame, keep_private)
        dataset = cleaner.cleaned(source)
        for element in cleaner.cleaned(_trailer(source, stream, pixels)):
            dataset.add(element)
    was_implicit, _ = source.original_encoding
    is_implicit = bool(was_implicit) and any(element.tag.is_private for element in dataset)
    return SourceHeader(dataset, is_implicit)


def _trailer(source: Dataset, stream: BinaryIO, pixels: PixelStore) -> Dataset:
    """The private attributes after the pixel data. Standard ones there are only padding and signatures."""
    with suppress(Exception):
        _seek_past_pixels(stream, pixels.element)
        is_implicit, is_little = map(bool, source.original_encoding)
        found = read_dataset(stream, is_implicit, is_little, parent_encoding=source.original_character_set)
        for tag in list(found.keys()):
            if not tag.is_private or tag.group < PIXEL_GROUP:
                del found[tag]
        return found
    return Dataset()


def _seek_past_pixels(stream: BinaryIO, element: PixelElement) -> None:
    if element.length != UNDEFINED_LENGTH:
        stream.seek(element.offset + element.length)
        return
    stream.seek(element.offset)
    _, item_offsets = encaps.parse_fragments(stream)
    stream.seek(item_offsets[-1] + len(_ITEM_TAG))
    item_length = int.from_bytes(stream.read(4), "little")
    stream.seek(item_length + _DELIMITER_BYTES, os.SEEK_CUR)


def _holds_pixels(item: Dataset) -> bool:
    return any(tag in item for tag in PIXEL_KEYWORDS)


@dataclass
class _Cleaner:
    """Copies the header of a frame's file, without copies of its pixels and what cannot be decoded."""

    frame: DicomFrame
    keep_private: bool

    def cleaned(self, source: Dataset, is_trailing: bool = False) -> Dataset:
        clean = Dataset()
        clean.is_undefined_length_sequence_item = source.is_undefined_length_sequence_item
        for tag in list(source.keys()):
            is_group_length = tag.element == 0
            if is_group_length or tag.group < 0x0008 or tag == _ICON or tag in PIXEL_KEYWORDS:
                continue
            if tag.is_private and not self.keep_private:
                continue
            with suppress(Exception):
                element = self._cleaned_element(source, tag, is_trailing or tag.group > PIXEL_GROUP)
                if element is not None:
                    clean[tag] = element
        return clean

    def _cleaned_element(self, source: Dataset, tag: BaseTag, is_trailing: bool) -> DataElement | None:
        element = self._private(source, tag) if tag.is_private else self._decoded(source, tag)
        if element.VR == "SQ":
            if any(map(_holds_pixels, element.value)):
                return None  # A thumbnail, or the image as it was before.
            element.value = [self.cleaned(child, is_trailing) for child in element.value]
        elif tag.is_private and self._is_copy(element.value, is_trailing):
            return None
        if " or " in element.VR:  # An ambiguous VR that could not be resolved.
            return None
        return element

    def _decoded(self, source: Dataset, tag: BaseTag) -> DataElement:
        element = source[tag]
        is_big_endian = self.frame.instance.pixels.syntax == uid.ExplicitVRBigEndian
        if element.VR == "PN" and element.VM == 1:
            element.value = str(element.value)  # Or it would remember its old character set.
        elif element.VR in ("DS", "IS") and not element.is_empty:
            np.array(element.value, dtype=float)  # Raises for what pydicom kept as text.
        elif is_big_endian and element.VR in _WORD_SIZES and element.value:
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
            if content.startswith(_ITEM_TAG):
                return DataElement(tag, "SQ", untyped_value(raw, "SQ", source.original_character_set))
            if not content.isascii() and source[tag].VR in CUSTOMIZABLE_CHARSET_VR:
                return self._decoded(source, tag)  # The character set may change.
        return DataElement(tag, "UN", content)

    def _is_copy(self, value: object, is_trailing: bool) -> bool:
        """Whether a private value is, or may well be, a copy of the pixels."""
        if not isinstance(value, bytes) or value.startswith(_CSA):
            return False
        if value.startswith(_PICTURES) or (is_trailing and len(value) > _LONGEST_TRAILING_BYTES):
            return True
        layout = self.frame.values.layout
        plane_bytes = layout.size // layout.frames
        if len(value) < plane_bytes:
            return False
        if len(value) in (plane_bytes, layout.size) and plane_bytes > _LONGEST_TRAILING_BYTES:
            return True
        return self._fingerprint_row != b"" and self._fingerprint_row in value

    @cached_property
    def _fingerprint_row(self) -> bytes:
        """The frame's most varied row of stored bytes, to detect copies of it. Empty if it is too uniform."""
        stored = self.frame.stored_values()
        is_change = np.diff(stored, axis=1).astype(bool)
        changes_per_row = is_change.reshape(len(stored), -1).sum(axis=1)
        row = stored[np.argmax(changes_per_row)]
        return row.tobytes() if len(np.unique(row)) > 3 else b""
