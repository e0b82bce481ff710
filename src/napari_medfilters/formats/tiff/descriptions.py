"""What the description tag of a TIFF says: ImageJ's calibration, or the XML of an OME-TIFF."""

import math
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...scan.model import printable
from ...scan.patient_space import length, millimetres, time_step_of
from ..arrays.lossless_types import Scaled
from ..storage.errors import Unreadable
from ..storage.size_limits import MAX_PLANES

ImageJEntries = dict[str, Any]

# Values of `cf`, as ij.measure.Calibration numbers them.
_STRAIGHT_LINE = 0
_NO_FUNCTION = 20
_FUNCTION = ("cf", "c0", "c1", "c2", "c3", "c4")
_DISPLAY_RANGE = ("min", "max")
_NO_UNITS = "gray value"

_OME_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
_OME_COUNTS = re.compile(r"""\b(?:Size[ZCT]|PlaneCount|NumPlanes|IFD)\s*=\s*["']\s*(\d+)""")


def imagej_scaling(entries: ImageJEntries, dtype: np.dtype, notes: list[str]) -> Scaled:
    """The line from stored to real values. ImageJ calibrates only integers, and so stores signed ones."""
    function = entries.get("cf", _NO_FUNCTION)
    if function == _NO_FUNCTION or dtype.kind not in "iu":
        return Scaled(dtype)
    slope = entries.get("c1", "")
    intercept = entries.get("c0", "")
    if function == _STRAIGHT_LINE and _is_finite(slope) and _is_finite(intercept) and slope != 0:
        return Scaled(dtype, float(slope), float(intercept))
    notes.append("its ImageJ calibration is no straight line, and is not applied")
    return Scaled(dtype)


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def imagej_units(entries: ImageJEntries, scaling: Scaled) -> str:
    units = printable(str(entries.get("vunit", "")))
    is_applied = "cf" not in entries or not scaling.is_plain or entries["cf"] == _STRAIGHT_LINE
    if not is_applied or units.lower() == _NO_UNITS:
        return ""
    return units


def imagej_display_range(entries: ImageJEntries, scaling: Scaled) -> tuple[float, float] | None:
    """The two ends in real values."""
    low = entries.get("min")
    high = entries.get("max")
    if not isinstance(low, int | float) or not isinstance(high, int | float):
        return None
    if scaling.slope < 0:
        low, high = high, low
    return low * scaling.slope + scaling.intercept, high * scaling.slope + scaling.intercept


def imagej_changes(entries: ImageJEntries, old: Scaled, new: Scaled, same_units: bool) -> ImageJEntries:
    """The entries to change for a file that is stored as `new`. None removes one."""
    if not same_units:
        return dict.fromkeys((*_FUNCTION, *_DISPLAY_RANGE, "Ranges", "vunit"))
    if new == old or old.is_plain:
        return {}
    changes: ImageJEntries = dict.fromkeys((*_FUNCTION, "Ranges"))
    display_range = imagej_display_range(entries, old)
    if display_range:
        changes["min"], changes["max"] = display_range
    return changes


def check_ome(xml: str) -> None:
    """Refuse XML entities and absurd plane counts, since tifffile lists all declared planes up front."""
    if "<!ENTITY" in xml:
        raise Unreadable("its OME description defines entities, which the standard does not use")
    root = ElementTree.fromstring(xml)
    files = {element.text for element in root.iterfind(".//{*}UUID")}
    if len(files) > 1 or root.find("{*}BinaryOnly") is not None:
        raise Unreadable("it is part of an OME-TIFF in several files; join them with Bio-Formats' bfconvert")
    for pixels in root.iterfind(".//{*}Pixels"):
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        counts = [int(count) for count in _OME_COUNTS.findall(xml)]
        most = max(planes, *counts)
        if most > MAX_PLANES:
            raise Unreadable(f"it declares {most:,} planes; the limit is {MAX_PLANES:,}")


def _ome_pixels(root: ElementTree.Element) -> ElementTree.Element:
    return next(root.iterfind(".//{*}Pixels"))


def ome_sizes(xml: bytes) -> list[float | None]:
    """The physical voxel size in mm along z, y and x. OME's default unit is the micrometre."""
    pixels = _ome_pixels(ElementTree.fromstring(xml))
    sizes = []
    for axis in "ZYX":
        step = length(pixels.get(f"PhysicalSize{axis}"))
        unit = millimetres(pixels.get(f"PhysicalSize{axis}Unit", "um"))
        sizes.append(step * unit if step and unit else None)
    return sizes


def ome_time_step(xml: bytes) -> float | None:
    pixels = _ome_pixels(ElementTree.fromstring(xml))
    return time_step_of(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))


def ome_for_new_file(xml: bytes, dtype: np.dtype, planes: int, same_type: bool) -> bytes:
    """The same description, for a file of this type whose pages are in plain order."""
    root = ElementTree.fromstring(xml)
    root.attrib.pop("UUID", None)
    pixels = _ome_pixels(root)
    page_ranges = pixels.findall("{*}TiffData")
    if not page_ranges:
        page_ranges.append(ElementTree.SubElement(pixels, "TiffData"))
    first, *others = page_ranges
    for other in others:
        pixels.remove(other)
    first.clear()
    first.attrib.update(IFD="0", PlaneCount=str(planes))
    if not same_type:
        pixels.set("Type", _OME_TYPES.get(dtype.name, dtype.name))
        pixels.attrib.pop("SignificantBits", None)
    _make_namespace_default(root)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii")


def _make_namespace_default(root: ElementTree.Element) -> None:
    """Readers look for a plain "OME" element, where ElementTree would write a prefix."""
    namespace, _, _ = root.tag.removeprefix("{").rpartition("}")
    if not namespace:
        return
    for element in root.iter():
        element.tag = element.tag.removeprefix("{" + namespace + "}")
    root.set("xmlns", namespace)
