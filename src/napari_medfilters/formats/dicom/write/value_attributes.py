"""Update the attributes that refer to stored values, when the values get a new encoding."""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from pydicom import uid
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset

from .. import vendors
from ..headers import Attributes
from ..read.frame_headers import DicomFrame
from ..read.real_values import as_stored
from ..read.stored_values import Layout
from .new_series import NewSeries, remove
from .value_encoding import Encoding, decimal

_FACTORS = vendors.PHILIPS_SUV_FACTOR, vendors.PHILIPS_ACTIVITY_FACTOR
_PHILIPS_SCALE = vendors.PHILIPS_SCALE_SLOPE, vendors.PHILIPS_SCALE_INTERCEPT
_PHILIPS_RESCALE = vendors.PHILIPS_RESCALE_SLOPE, vendors.PHILIPS_RESCALE_INTERCEPT
PRIVATE_SCALES = *_FACTORS, *_PHILIPS_SCALE
_NEW_SLOPE = (
    "the values need another Rescale Slope, so Philips's SUV or activity factor now holds for rescaled "
    "values, as QIBA applies it, but not for stored ones"
)
_FIRST_MAPPED = "RealWorldValueFirstValueMapped"
_LAST_MAPPED = "RealWorldValueLastValueMapped"
_FLOAT_FIRST_MAPPED = "DoubleFloatRealWorldValueFirstValueMapped"
_FLOAT_LAST_MAPPED = "DoubleFloatRealWorldValueLastValueMapped"
_COLOURS = "Red", "Green", "Blue", "Alpha"
_MAY_BE_FOR_DISPLAY = {uid.XRayAngiographicImageStorage, uid.XRayRadiofluoroscopicImageStorage}
_COMPONENT_CALIBRATION = slice(0x00186044, 0x00186061)
_PALETTE_TAGS = slice(0x00281100, 0x00281225)

_Number = TypeVar("_Number", int, float)


@dataclass(frozen=True, slots=True)
class Recoding:
    """A value that was stored as ``s`` is now stored as ``s * scale + offset``."""

    old: Layout
    new: Encoding
    scale: float
    offset: float

    def moved(self, stored: float) -> float:
        return stored * self.scale + self.offset

    def line(self, slope: float, intercept: float) -> tuple[float, float]:
        """The slope and intercept that give for new stored values what these gave for the old."""
        return slope / self.scale, intercept - self.offset * slope / self.scale

    @property
    def is_shift(self) -> bool:
        return self.scale == 1 and self.offset.is_integer()


def recoding_of(series: NewSeries, frame: DicomFrame) -> Recoding | None:
    """The linear map from a frame's old stored values to its new ones, or None if there is none."""
    old = frame.values
    if not series.same_units or old.table is not None:
        return None
    new = series.encoding_of(frame)
    return Recoding(old.layout, new, scale=old.slope / new.slope, offset=new.stored(old.intercept))


def restate(dataset: Dataset, series: NewSeries, frame: DicomFrame, manufacturer: str) -> None:
    """Update Real World Value Mappings and private scale factors, in a header or its functional groups."""
    histogram_tag = vendors.PrivateBlocks(dataset).tag_of(vendors.GE_HISTOGRAM, manufacturer)
    if histogram_tag is not None:
        del dataset[histogram_tag]
    if series.is_as_source:
        return
    recoding = recoding_of(series, frame)
    lost = _restate_mappings(dataset, recoding) + _restate_private(dataset, recoding, manufacturer)
    if series.same_units:
        series.losses.update(f"{what} cannot describe the new values, and was dropped" for what in lost)
        if has_count_factor(dataset, manufacturer) and recoding and recoding.scale != 1:
            series.losses.add(_NEW_SLOPE)


def has_count_factor(dataset: Dataset, manufacturer: str = "") -> bool:
    """Whether Philips's SUV or activity factor is the only way from these values to a quantity.

    QIBA and IBSI then multiply the rescaled value by it, and other software the stored one. Both stay right
    only while the factor and the Rescale Slope stay. In Bq/mL, the factor is for stored values alone.
    """
    view = Attributes(dataset, manufacturer=manufacturer)
    return view.text("Units") != "BQML" and any(map(view.number, _FACTORS))


def private_scales(dataset: Dataset) -> list[str]:
    """Phrases for a warning: the scale factors that this header has only in private attributes."""
    view = Attributes(dataset)
    if per_frame := view.items("PerFrameFunctionalGroupsSequence"):
        first_frame = view.overlaid(per_frame[0])
        view = view.with_private(*first_frame.items(vendors.PHILIPS_FRAME))
    scales = []
    if any(map(view.number, _FACTORS)):
        scales.append("its SUV or activity factor")
    if view.number(vendors.PHILIPS_SCALE_SLOPE):
        scales.append("its maker's scale")
    return scales


def _restate_mappings(dataset: Dataset, recoding: Recoding | None) -> list[str]:
    """Update the Real World Value Mappings. Return phrases for what had to be dropped."""
    mappings = Attributes(dataset).items("RealWorldValueMappingSequence")
    remove(dataset, "RealWorldValueMappingSequence")
    kept = []
    for mapping in mappings:
        if recoding and _restate_mapping(mapping, recoding):
            kept.append(mapping)
    if kept:
        dataset.RealWorldValueMappingSequence = kept
    if len(kept) < len(mappings):
        return ["a Real World Value Mapping"]
    return []


def _restate_mapping(mapping: Dataset, recoding: Recoding) -> bool:
    """Update one Real World Value Mapping (PS3.3 C.7.6.16.2.11.1.2). False if that is impossible."""
    view = Attributes(mapping)
    old_first, old_last = _mapped_range(view, recoding.old)
    if table := view.numbers("RealWorldValueLUTData"):
        if not recoding.is_shift:
            return False
        low, high = recoding.new.stored_range
        table_start = round(recoding.moved(old_first))
        first = max(table_start, low)
        last = min(table_start + len(table) - 1, high)
        mapping.RealWorldValueLUTData = list(table[first - table_start : last - table_start + 1])
    else:
        slope = view.number("RealWorldValueSlope") or 0.0
        intercept = view.number("RealWorldValueIntercept") or 0.0
        mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = recoding.line(slope, intercept)
        first, last = _moved_range(old_first, old_last, recoding)
    if first > last:
        return False
    remove(mapping, _FIRST_MAPPED, _LAST_MAPPED, _FLOAT_FIRST_MAPPED, _FLOAT_LAST_MAPPED)
    if recoding.new.bits_allocated > 16:
        mapping.add_new(_FLOAT_FIRST_MAPPED, "FD", float(first))
        mapping.add_new(_FLOAT_LAST_MAPPED, "FD", float(last))
    else:
        mapping.add_new(_FIRST_MAPPED, recoding.new.vr, first)
        mapping.add_new(_LAST_MAPPED, recoding.new.vr, last)
    return True


def _mapped_range(mapping: Attributes, layout: Layout) -> tuple[float, float]:
    """The first and last stored value that a mapping covers. By default it covers all."""
    lowest, highest = layout.stored_range
    first = mapping.number(_FIRST_MAPPED, _FLOAT_FIRST_MAPPED)
    last = mapping.number(_LAST_MAPPED, _FLOAT_LAST_MAPPED)
    first = lowest if first is None else as_stored(first, layout)
    last = highest if last is None else as_stored(last, layout)
    return first, last


def _moved_range(first: float, last: float, recoding: Recoding) -> tuple[int, int]:
    """The range of new stored values that covers this range of old ones."""
    if not recoding.old.floating:
        # Each step reaches halfway to the next, so that ranges still meet.
        # A mapping that reached the end of the stored range also covers a filter's overshoot.
        lowest, highest = recoding.old.stored_range
        first = -math.inf if first <= lowest else first - 0.5
        last = math.inf if last >= highest else last + 0.5
    low, high = recoding.new.stored_range
    bottom, top = sorted(_clipped(recoding.moved(end), low, high + 1) for end in (first, last))
    new_first = min(math.ceil(bottom), high)
    new_last = math.floor(top) if recoding.old.floating else math.ceil(top) - 1
    return new_first, _clipped(new_last, new_first, high)


def _clipped(value: _Number, low: _Number, high: _Number) -> _Number:
    return min(max(value, low), high)


def _restate_private(dataset: Dataset, recoding: Recoding | None, manufacturer: str) -> list[str]:
    """Update Philips's scales, and all scales in private sequences. Return phrases for what was dropped."""
    lost = _restate_philips(dataset, recoding, manufacturer)
    for element in dataset:
        if element.tag.is_private and element.VR == "SQ":
            for child in element.value:
                _restate_rescale(child, recoding)
                lost += _restate_mappings(child, recoding)
                lost += _restate_private(child, recoding, manufacturer)
    return lost


def _restate_philips(dataset: Dataset, recoding: Recoding | None, manufacturer: str) -> list[str]:
    blocks = vendors.PrivateBlocks(dataset)
    view = Attributes(dataset, manufacturer=manufacturer)

    def update(key: vendors.Private, value: float) -> None:
        tag = blocks.tag_of(key, manufacturer)
        if tag is not None:
            dataset[tag] = DataElement(tag, key.vr, decimal(value) if key.vr == "DS" else value)

    def drop(*keys: vendors.Private) -> None:
        for key in keys:
            tag = blocks.tag_of(key, manufacturer)
            if tag is not None:
                del dataset[tag]

    lost = []
    factors_stay = recoding is not None and has_count_factor(dataset, manufacturer)
    for key in _FACTORS:
        factor = view.number(key)
        if factors_stay or not factor:
            continue
        if recoding and recoding.offset == 0:
            update(key, factor / recoding.scale)
        else:
            drop(key)
            lost.append("the SUV or activity factor")

    if slope := view.number(vendors.PHILIPS_SCALE_SLOPE):
        if recoding is None:
            drop(*_PHILIPS_SCALE)
        else:
            # This one leads from Philips's floating-point values to the stored ones.
            intercept = view.number(vendors.PHILIPS_SCALE_INTERCEPT) or 0.0
            update(vendors.PHILIPS_SCALE_SLOPE, slope * recoding.scale)
            update(vendors.PHILIPS_SCALE_INTERCEPT, recoding.moved(intercept))

    if slope := view.number(vendors.PHILIPS_RESCALE_SLOPE):
        if recoding is None:
            drop(*_PHILIPS_RESCALE)
        else:
            intercept = view.number(vendors.PHILIPS_RESCALE_INTERCEPT) or 0.0
            slope, intercept = recoding.line(slope, intercept)
            update(vendors.PHILIPS_RESCALE_SLOPE, slope)
            update(vendors.PHILIPS_RESCALE_INTERCEPT, intercept)
    if recoding is None:
        drop(vendors.PHILIPS_RESCALE_TYPE)
    return lost


def _restate_rescale(dataset: Dataset, recoding: Recoding | None) -> None:
    """Update a copy of the Rescale Slope and Intercept inside a private sequence."""
    view = Attributes(dataset)
    if recoding is None:
        remove(dataset, "RescaleSlope", "RescaleIntercept", "RescaleType")
    elif slope := view.number("RescaleSlope"):
        slope, intercept = recoding.line(slope, view.number("RescaleIntercept") or 0.0)
        dataset.RescaleSlope = decimal(slope)
        dataset.RescaleIntercept = decimal(intercept)


def restate_padding(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Set the Pixel Padding Value (PS3.3 C.7.5.1.1.2) in the new encoding, if it still means padding."""
    old_limit = Attributes(dataset).number("PixelPaddingRangeLimit")
    for kind in "", "Float", "DoubleFloat":
        remove(dataset, f"{kind}PixelPaddingValue", f"{kind}PixelPaddingRangeLimit")
    encoding = series.encoding_of(frame)
    if frame.padding is None or not series.same_units or encoding.bits_allocated > 16:
        return
    ends = {"PixelPaddingValue": encoding.stored(frame.padding)}
    if old_limit is not None:
        real_limit = frame.values.real(as_stored(old_limit, frame.values.layout))
        ends["PixelPaddingRangeLimit"] = encoding.stored(real_limit)
    low, high = encoding.stored_range
    if max(ends.values()) > low - 0.5 and min(ends.values()) < high + 0.5:
        for keyword, end in ends.items():
            dataset.add_new(keyword, encoding.vr, round(_clipped(end, low, high)))


def restate_palette(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Resample a grey image's supplemental palette (PS3.3 C.7.6.19) for the new stored values."""
    view = Attributes(dataset)
    descriptor = view.numbers("RedPaletteColorLookupTableDescriptor")
    tables = {name: view.values(f"{name}PaletteColorLookupTableData") for name in _COLOURS}
    del dataset[_PALETTE_TAGS]
    if series.rgb or len(descriptor) != 3 or not tables["Red"]:
        return
    recoding = recoding_of(series, frame)
    if recoding is None or recoding.scale < 0 or recoding.new.bits_allocated > 16:
        return
    old_count = int(descriptor[0]) % 2**16
    if old_count == 0:  # That is how 16 bits state a full table.
        old_count = 2**16
    old_first = as_stored(descriptor[1], recoding.old)
    old_last = old_first + old_count - 1
    bits = int(descriptor[2])

    low, high = recoding.new.stored_range
    first = max(math.ceil(recoding.moved(old_first - 0.5)), low)
    if first > high:
        return
    last = _clipped(math.ceil(recoding.moved(old_last)), first, high)
    stored = np.arange(first, last + 1)
    old_stored = (stored - recoding.offset) / recoding.scale
    entries = np.rint(old_stored - old_first).astype(int)
    for name, table in tables.items():
        if not table:
            continue
        entry_type = "u1" if len(table[0]) < 2 * old_count else "<u2"
        colours = np.frombuffer(table[0], entry_type).take(entries, mode="clip")
        new_descriptor = [len(stored) % 2**16, first, bits]
        dataset.add_new(f"{name}PaletteColorLookupTableDescriptor", recoding.new.vr, new_descriptor)
        dataset.add_new(f"{name}PaletteColorLookupTableData", "OW", colours.tobytes())


def restate_voi_tables(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Set each VOI LUT Descriptor's VR: SS only if real values can be negative (PS3.3 C.11.2.1.1)."""
    was_signed = min(frame.values.real_range) < 0
    new = series.encoding_of(frame)
    is_signed = min(end * new.slope + new.intercept for end in new.stored_range) < 0
    for table in Attributes(dataset).items("VOILUTSequence"):
        descriptor = Attributes(table).numbers("LUTDescriptor")
        if len(descriptor) != 3:
            continue
        count, first, bits = (int(number) % 2**16 for number in descriptor)
        if was_signed and first >= 2**15:
            first -= 2**16
        vr = "SS" if first < 0 or (is_signed and first < 2**15) else "US"
        table.add_new("LUTDescriptor", vr, [count, first, bits])


def restate_intensity(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Update Pixel Intensity Relationship (PS3.3 C.8.7.1.1.2): we have applied a LOG image's LUT."""
    if frame.values.table is not None and dataset.get("PixelIntensityRelationship") == "LOG":
        dataset.PixelIntensityRelationship = "LIN"
    if not series.same_units and frame.instance.sop_class in _MAY_BE_FOR_DISPLAY:
        dataset.PixelIntensityRelationship = "DISP"
    recoding = recoding_of(series, frame)
    if recoding is None or (recoding.scale, recoding.offset) != (1, 0):
        remove(dataset, "PixelIntensityRelationshipLUTSequence")
        for region in Attributes(dataset).items("SequenceOfUltrasoundRegions"):
            # Drop the calibration of stored values, such as to velocity (PS3.3 C.8.5.5). Lengths stay.
            del region[_COMPONENT_CALIBRATION]
