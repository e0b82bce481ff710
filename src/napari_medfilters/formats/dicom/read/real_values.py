"""From stored values to real ones: rescale, lookup tables, units, and the type that holds them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydicom.dataset import Dataset
from pydicom.pixels import apply_color_lut, apply_modality_lut

from ...arrays.lossless_types import MAX_FLOAT32_STEPS
from ...storage.errors import Unreadable
from ..headers import Attributes, swapped
from .stored_values import Layout, integer_range

MAX_LOOKUP_BITS = 16
_INTEGER_TYPES = [np.dtype(name) for name in ("int16", "uint16", "int32", "int64")]


@dataclass(frozen=True, slots=True, eq=False)
class ValueMap:
    """The rescale or Modality LUT (PS3.3 C.11.1), or the palette, of one frame."""

    layout: Layout
    slope: float = 1.0
    intercept: float = 0.0
    table: np.ndarray | None = None  # One entry for each possible stored value, from the lowest.

    @property
    def is_identity(self) -> bool:
        return self.table is None and self.slope == 1 and self.intercept == 0

    @property
    def is_integer(self) -> bool:
        return not self.layout.floating and self.slope.is_integer() and self.intercept.is_integer()

    @property
    def real_range(self) -> tuple[float, float]:
        """The real values of the lowest and the highest stored value. The first may be the greater."""
        low, high = self.layout.stored_range
        return self.real(low), self.real(high)

    def real(self, stored: float) -> float:
        """The real value of one grey stored value."""
        if self.table is None:
            return stored * self.slope + self.intercept
        entry = int(stored) - self.layout.stored_range[0]
        return float(self.table.take(entry, mode="clip"))

    def apply(self, stored: np.ndarray, out: np.ndarray) -> bool:
        """Fill `out` with real values. Return False, leaving it unfilled, if its type is too small."""
        if self.table is not None:
            entries = stored.astype(np.intp) - self.layout.stored_range[0]
            out[...] = self.table.take(entries, axis=0, mode="clip")
        elif self.is_identity and np.can_cast(stored.dtype, out.dtype):
            out[...] = stored
        elif out.dtype.kind == "f":
            out[...] = stored.astype(np.float64) * self.slope + self.intercept
        elif _holds(out.dtype, [self.real(int(stored.min())), self.real(int(stored.max()))]):
            # Integers wrap consistently, so only the final values have to fit.
            slope, intercept = np.array([self.slope, self.intercept]).astype(np.int64).astype(out.dtype)
            out[...] = stored
            if slope != 1:
                out *= slope
            out += intercept
        else:
            return False
        return True


def _holds(dtype: np.dtype, values: list[float]) -> bool:
    limits = np.iinfo(dtype)
    return limits.min <= min(values) and max(values) <= limits.max


def real_types(maps: Iterable[ValueMap]) -> list[np.dtype]:
    """Types to try for these frames, in order. The last holds whatever their headers allow."""
    maps = list(maps)
    unscaled = np.result_type(*{_unscaled_type(each) for each in maps})
    is_rescaled = any(each.table is None and not each.is_identity for each in maps)
    if unscaled.kind == "f" or not is_rescaled:
        return [unscaled]
    if not all(each.is_integer for each in maps):
        return [_float_type(maps)]
    extremes = [end for each in maps for end in each.real_range]
    fitting = [dtype for dtype in _INTEGER_TYPES if _holds(dtype, extremes)]
    safe = fitting[0] if fitting else np.dtype(np.float64)
    if unscaled.itemsize <= 2 < safe.itemsize:
        # A 16-bit CT with an intercept could overflow int16 by its header, but hardly ever does.
        return [np.dtype(np.int16), np.dtype(np.uint16), safe]
    return [safe]


def _unscaled_type(values: ValueMap) -> np.dtype:
    return values.layout.dtype if values.table is None else values.table.dtype


def _float_type(maps: list[ValueMap]) -> np.dtype:
    """float32 if it has the precision and the range for these rescales, else float64."""
    magnitudes = [max(map(abs, each.real_range)) for each in maps]
    steps = max(magnitude / abs(each.slope) for magnitude, each in zip(magnitudes, maps, strict=True))
    if steps <= MAX_FLOAT32_STEPS and 1e-30 < max(magnitudes) < 1e30:
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def read_table(dataset: Dataset, attributes: Attributes, layout: Layout) -> np.ndarray | None:
    """The file's palette or Modality LUT, as a table over all stored values."""
    has_palette = layout.photometric == "PALETTE COLOR"
    if layout.samples > 1 or not (has_palette or attributes.items("ModalityLUTSequence")):
        return None
    if layout.floating or layout.bits_stored > MAX_LOOKUP_BITS:
        raise Unreadable(f"it has a lookup table for values of more than {MAX_LOOKUP_BITS} bits")
    low, high = layout.stored_range
    stored = np.arange(low, high + 1)
    if has_palette:
        table = apply_color_lut(stored, _little_endian_palette(dataset))[:, :3]
        # Entries may be 16 bits wide (PS3.3 C.7.6.3.1.5), but some equipment fills only the lower 8.
        if table.max() > 255:
            table = table >> 8
        table = table.astype(np.uint8)
    else:
        table = apply_modality_lut(stored, dataset)
    return _shared_table(table.tobytes(), table.dtype, table.shape)


def _little_endian_palette(dataset: Dataset) -> Dataset:
    """The palette attributes in little endian, because pydicom ignores the file's byte order for them."""
    palette = dataset.group_dataset(0x0028)
    _, is_little_endian = dataset.original_encoding
    if not is_little_endian:
        for element in list(palette):
            if element.VR == "OW" and element.value:
                palette.add_new(element.tag, "OW", swapped(element.value, 2))
    palette.set_original_encoding(is_implicit_vr=False, is_little_endian=True)
    return palette


@lru_cache(maxsize=4)
def _shared_table(content: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """Let the slices of a series share one copy."""
    return np.frombuffer(content, dtype).reshape(shape)


def read_value_map(attributes: Attributes, layout: Layout, table: np.ndarray | None) -> ValueMap:
    """The mapping of one frame. A slope of zero would erase the image, so it counts as absent."""
    if table is not None or layout.samples > 1:
        return ValueMap(layout, table=table)
    for keyword in ("RescaleSlope", "RescaleIntercept", "DoseGridScaling"):
        if attributes.number(keyword) is None and attributes.text(keyword):
            raise Unreadable(f"its {keyword} is not a number, so its real values are unknown")
    slope = attributes.number("DoseGridScaling", "RescaleSlope") or 1.0
    intercept = attributes.number("RescaleIntercept") or 0.0
    return ValueMap(layout, slope, intercept)


def read_units(attributes: Attributes) -> str:
    """The unit of the real values, or ``""``."""
    units = attributes.inside("ModalityLUTSequence").text("ModalityLUTType")
    if not units:
        units = attributes.text("Units", "DoseUnits", "RescaleType")
    if not units and attributes.text("Modality") == "CT" and "RescaleIntercept" in attributes:
        return "HU"  # A CT image need not state a Rescale Type of HU (PS3.3 Table C.8-3).
    return "" if units.upper() in ("US", "NONE") else units


def read_padding(attributes: Attributes, values: ValueMap) -> float | None:
    """The Pixel Padding Value (PS3.3 C.7.5.1.1.2) as a real value, or None."""
    layout = values.layout
    stored = attributes.number("PixelPaddingValue", "FloatPixelPaddingValue", "DoubleFloatPixelPaddingValue")
    if stored is None or not layout.photometric.startswith("MONOCHROME"):
        return None
    return values.real(as_stored(stored, layout))


def as_stored(number: float, layout: Layout) -> float:
    """Reinterpret an attribute's value with the pixels' signedness, as files often confuse US and SS."""
    if layout.floating:
        return number
    if layout.bits_allocated > 16:
        low, _ = layout.stored_range
        return (number - low) % 2**layout.bits_allocated + low
    low, _ = integer_range(16, layout.signed)
    return (number - low) % 2**16 + low


def read_window(attributes: Attributes) -> tuple[float, float] | None:
    """The lower and upper end of the first display window (PS3.3 C.11.2.1.2), or None."""
    center = attributes.number("WindowCenter")
    width = attributes.number("WindowWidth")
    if center is None or width is None:
        return None
    low = center - width / 2
    high = center + width / 2
    return (low, high) if low < high else None
