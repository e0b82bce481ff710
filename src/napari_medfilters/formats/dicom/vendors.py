"""The private attributes whose meaning we know, and how to find one in a data set."""

from collections.abc import MutableSequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset
from pydicom.tag import Tag
from pydicom.values import convert_value

from ...scan.model import SOFTWARE


class Private(NamedTuple):
    """A private attribute. Its creator's block may be anywhere in the group (PS3.5 7.8.1)."""

    maker: str  # Manufacturer's first word. It implies `usual_block` if an anonymiser deleted the creator.
    creator: str
    group: int
    usual_block: int
    element: int
    vr: str


_siemens_mr = partial(Private, "SIEMENS", "SIEMENS MR HEADER", 0x0019, 0x10)
SIEMENS_MOSAIC_COUNT = _siemens_mr(0x0A, "US")
SIEMENS_B_VALUE = _siemens_mr(0x0C, "IS")
SIEMENS_DIRECTION = _siemens_mr(0x0E, "FD")
SIEMENS_PHASE_BANDWIDTH = _siemens_mr(0x28, "FD")
_siemens_xa = partial(Private, "SIEMENS", "SIEMENS MR SDI 02", 0x0021, 0x11)
SIEMENS_XA_POLARITY = _siemens_xa(0x1C, "IS")
SIEMENS_XA_PHASE_BANDWIDTH = _siemens_xa(0x53, "FD")
SIEMENS_XA_FRAME = _siemens_xa(0xFE, "SQ")
SIEMENS_CSA = Private("SIEMENS", "SIEMENS CSA HEADER", 0x0029, 0x10, 0x10, "OB")

_ge_parameters = partial(Private, "GE", "GEMS_PARM_01", 0x0043, 0x10)
GE_HISTOGRAM = _ge_parameters(0x29, "OB")
GE_COMPONENT = _ge_parameters(0x2F, "SS")
GE_B_VALUE = _ge_parameters(0x39, "IS")
GE_DIRECTION = [Private("GE", "GEMS_ACQU_01", 0x0019, 0x10, element, "DS") for element in (0xBB, 0xBC, 0xBD)]

_philips = partial(Private, "PHILIPS", "Philips Imaging DD 001", 0x2001, 0x10)
_philips_mr = partial(Private, "PHILIPS", "Philips MR Imaging DD 001", 0x2005, 0x10)
_philips_mr_5 = partial(Private, "PHILIPS", "Philips MR Imaging DD 005", 0x2005, 0x14)
_philips_pet = partial(Private, "PHILIPS", "Philips PET Private Group", 0x7053, 0x10)
PHILIPS_B_VALUE = _philips(0x03, "FL")
PHILIPS_SCALE_INTERCEPT = _philips_mr(0x0D, "FL")
PHILIPS_SCALE_SLOPE = _philips_mr(0x0E, "FL")
PHILIPS_COMPONENT = _philips_mr(0x11, "CS")
PHILIPS_DIRECTION = [_philips_mr(element, "FL") for element in (0xB0, 0xB1, 0xB2)]
PHILIPS_RESCALE_INTERCEPT = _philips_mr_5(0x09, "DS")
PHILIPS_RESCALE_SLOPE = _philips_mr_5(0x0A, "DS")
PHILIPS_RESCALE_TYPE = _philips_mr_5(0x0B, "LO")
PHILIPS_FRAME = _philips_mr_5(0x0F, "SQ")
PHILIPS_LABEL = _philips_mr_5(0x29, "CS")
PHILIPS_SUV_FACTOR = _philips_pet(0x00, "DS")
PHILIPS_ACTIVITY_FACTOR = _philips_pet(0x09, "DS")

_uih = partial(Private, "UIH", "Image Private Header", 0x0065, 0x10)
UIH_B_VALUE = _uih(0x09, "FD")
UIH_DIRECTION = _uih(0x37, "FD")
UIH_SLICES = _uih(0x51, "SQ")

_ours = partial(Private, SOFTWARE, SOFTWARE, 0x001B, 0x10)
OUR_PULSE_SEQUENCE = _ours(0x01, "SQ")
OUR_RECORD = _ours(0x02, "UT")


class PrivateBlocks:
    """The private attributes of one data set."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset

    @cached_property
    def _elements(self) -> dict[int, DataElement | RawDataElement]:
        """The private elements, which are those of odd groups."""
        return {int(tag): element for tag, element in self.dataset.items() if (tag >> 16) % 2 == 1}

    @cached_property
    def _blocks(self) -> dict[tuple[int, str], int]:
        """The block that each creator has reserved, by group and creator."""
        blocks = {}
        for tag, element in self._elements.items():
            group, number = divmod(tag, 0x10000)
            if 0x10 <= number <= 0xFF:
                blocks[group, _creator(element)] = number
        return blocks

    def tag_of(self, key: Private, manufacturer: str) -> int | None:
        """The attribute's tag in this data set, or None if it is absent."""
        block = self._blocks.get((key.group, key.creator.casefold()))
        if block is None:
            owner = self._elements.get(key.group << 16 | key.usual_block)
            is_taken = owner is not None and _creator(owner) != ""
            if is_taken or not manufacturer.upper().startswith(key.maker):
                return None
            block = key.usual_block
        tag = key.group << 16 | block << 8 | key.element
        return tag if tag in self._elements else None

    def value(self, tag: int, key: Private) -> Any:
        """The attribute's value, or None if it is malformed."""
        element = self._elements[tag]
        with suppress(Exception):
            if element.VR in (None, "UN"):
                return untyped_value(element, key.vr)
            return self.dataset[tag].value
        return None


def set_private(dataset: Dataset, key: Private, value: Any) -> DataElement:
    """Set a private attribute, and reserve a block for its creator if there is none."""
    block = dataset.private_block(key.group, key.creator, create=True)
    block.add_new(key.element, key.vr, value)
    return block[key.element]


def untyped_value(
    element: DataElement | RawDataElement, vr: str, encodings: str | MutableSequence[str] | None = None
) -> Any:
    """Decode a value of unknown VR, which is always implicit VR little endian (PS3.5 6.2.2)."""
    content = element.value or b""
    raw = RawDataElement(
        Tag(element.tag), vr, len(content), content, value_tell=0, is_implicit_VR=True, is_little_endian=True
    )
    return convert_value(vr, raw, encodings)


def _creator(element: DataElement | RawDataElement) -> str:
    value = element.value or ""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return str(value).strip(" \0").casefold()
