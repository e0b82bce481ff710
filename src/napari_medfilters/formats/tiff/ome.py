"""The XML description of an OME-TIFF."""

import math
import re
from xml.etree import ElementTree

import numpy as np

from ...scan.patient_space import length, millimetres
from ..metadata.time_steps import time_step_of
from ..storage.errors import Unreadable
from ..storage.size_limits import MAX_PLANES

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
_COUNTS = re.compile(r"""\b(?:Size[ZCT]|PlaneCount|NumPlanes|IFD)\s*=\s*["']\s*(\d+)""")


def check(xml: str) -> None:
    """Refuse XML entities and absurd plane counts, since tifffile lists all declared planes up front."""
    if "<!ENTITY" in xml:
        raise Unreadable("its OME description defines entities, which the standard does not use")
    root = ElementTree.fromstring(xml)
    if len({each.text for each in root.iterfind(".//{*}UUID")}) > 1 or root.find("{*}BinaryOnly") is not None:
        raise Unreadable("it is part of an OME-TIFF in several files; join them with Bio-Formats' bfconvert")
    for pixels in root.iterfind(".//{*}Pixels"):
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        if (most := max(planes, *map(int, _COUNTS.findall(xml)))) > MAX_PLANES:
            raise Unreadable(f"it declares {most:,} planes; the limit is {MAX_PLANES:,}")


def _pixels(root: ElementTree.Element) -> ElementTree.Element:
    return next(root.iterfind(".//{*}Pixels"))


def sizes(xml: bytes) -> list[float | None]:
    """The physical voxel size in mm along z, y and x. OME's default unit is the micrometre."""
    pixels = _pixels(ElementTree.fromstring(xml))
    units = (millimetres(pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "ZYX")
    steps = (length(pixels.get(f"PhysicalSize{axis}")) for axis in "ZYX")
    return [step * unit if step and unit else None for step, unit in zip(steps, units, strict=True)]


def time_step(xml: bytes) -> float | None:
    pixels = _pixels(ElementTree.fromstring(xml))
    return time_step_of(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))


def for_new_file(xml: bytes, dtype: np.dtype, planes: int, same_type: bool) -> bytes:
    """The same description, for a file of this type whose pages are in plain order."""
    root = ElementTree.fromstring(xml)
    pixels, namespace = _pixels(root), root.tag.rpartition("}")[0].removeprefix("{")
    root.attrib.pop("UUID", None)
    first, *others = pixels.findall("{*}TiffData") or [ElementTree.SubElement(pixels, "TiffData")]
    for other in others:
        pixels.remove(other)
    first.clear()
    first.attrib.update(IFD="0", PlaneCount=str(planes))
    if not same_type:
        pixels.set("Type", _TYPES.get(dtype.name, dtype.name))
        pixels.attrib.pop("SignificantBits", None)
    # Readers look for a plain "OME" element, where ElementTree would write a prefix.
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    if namespace:
        root.set("xmlns", namespace)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii")
