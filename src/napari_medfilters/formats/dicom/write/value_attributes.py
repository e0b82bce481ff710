"""Update the attributes that refer to stored values, when the values get a new encoding."""

import math
from dataclasses import dataclass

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

_FIRST = "RealWorldValueFirstValueMapped", "DoubleFloatRealWorldValueFirstValueMapped"
_LAST = "RealWorldValueLastValueMapped", "DoubleFloatRealWorldValueLastValueMapped"
_FACTORS = vendors.PHILIPS_SUV_FACTOR, vendors.PHILIPS_ACTIVITY_FACTOR
_PHILIPS_SCALE = vendors.PHILIPS_SCALE_SLOPE, vendors.PHILIPS_SCALE_INTERCEPT
_PHILIPS_RESCALE = vendors.PHILIPS_RESCALE_SLOPE, vendors.PHILIPS_RESCALE_INTERCEPT
PRIVATE_SCALES = *_FACTORS, *_PHILIPS_SCALE
_NEW_SLOPE = (
    "the values need another Rescale Slope, so Philips's SUV or activity factor now holds for rescaled "
    "values, as QIBA applies it, but not for stored ones"
)
_COLOURS = "Red", "Green", "Blue", "Alpha"
_MAY_BE_FOR_DISPLAY = {uid.XRayAngiographicImageStorage, uid.XRayRadiofluoroscopicImageStorage}
_COMPONENT_CALIBRATION = slice(0x00186044, 0x00186061)
_PALETTE_TAGS = slice(0x00281100, 0x00281225)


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
    old, new = frame.values, series.encoding_of(frame)
    if not series.same_units or old.table is not None:
        return None
    return Recoding(old.layout, new, old.slope / new.slope, (old.intercept - new.intercept) / new.slope)


def restate(dataset: Dataset, series: NewSeries, frame: DicomFrame, manufacturer: str) -> None:
    """Update Real World Value Mappings and private scale factors, in a header or its functional groups."""
    if (tag := vendors.PrivateBlocks(dataset).tag_of(vendors.GE_HISTOGRAM, manufacturer)) is not None:
        del dataset[tag]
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


def _restate_mappings(dataset: Dataset, recoding: Recoding | None) -> list[str]:
    mappings = Attributes(dataset).items("RealWorldValueMappingSequence")
    remove(dataset, "RealWorldValueMappingSequence")
    kept = [mapping for mapping in mappings if recoding and _restate_mapping(mapping, recoding)]
    if kept:
        dataset.RealWorldValueMappingSequence = kept
    return ["a Real World Value Mapping"] if len(kept) < len(mappings) else []


def _restate_mapping(mapping: Dataset, recoding: Recoding) -> bool:
    """Update one Real World Value Mapping (PS3.3 C.7.6.16.2.11.1.2). False if that is impossible."""
    view, (lowest, highest) = Attributes(mapping), recoding.old.stored_range
    first, last = view.number(*_FIRST), view.number(*_LAST)
    first = lowest if first is None else as_stored(first, recoding.old)
    last = highest if last is None else as_stored(last, recoding.old)
    low, high = recoding.new.stored_range
    if table := view.numbers("RealWorldValueLUTData"):
        if not recoding.is_shift:
            return False
        start = round(recoding.moved(first))
        first, last = max(start, low), min(start + len(table) - 1, high)
        mapping.RealWorldValueLUTData = list(table[first - start : last - start + 1])
    else:
        line = view.number("RealWorldValueSlope") or 0.0, view.number("RealWorldValueIntercept") or 0.0
        mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = recoding.line(*line)
        # A mapping that reached the end of the stored range also covers a filter's overshoot.
        if not recoding.old.floating:  # Each step reaches halfway to the next, so that ranges still meet.
            first = -math.inf if first <= lowest else first - 0.5
            last = math.inf if last >= highest else last + 0.5
        bottom, top = sorted(min(max(recoding.moved(end), low), high + 1) for end in (first, last))
        first = min(math.ceil(bottom), high)
        last = min(max(math.floor(top) if recoding.old.floating else math.ceil(top) - 1, first), high)
    if first > last:
        return False
    remove(mapping, *_FIRST, *_LAST)
    for keywords, end in (_FIRST, first), (_LAST, last):
        if recoding.new.bits_allocated > 16:
            mapping.add_new(keywords[1], "FD", float(end))
        else:
            mapping.add_new(keywords[0], recoding.new.vr, end)
    return True


def _restate_private(dataset: Dataset, recoding: Recoding | None, manufacturer: str) -> list[str]:
    blocks, lost = vendors.PrivateBlocks(dataset), list[str]()
    view = Attributes(dataset, manufacturer=manufacturer)

    def put(keys: tuple[vendors.Private, ...], values: tuple[float, ...] | None) -> None:
        """Set those of these attributes that are present, or without `values` remove them."""
        for number, key in enumerate(keys):
            if (tag := blocks.tag_of(key, manufacturer)) is None:
                continue
            if values is None:
                del dataset[tag]
            else:
                value = values[number]
                dataset[tag] = DataElement(tag, key.vr, decimal(value) if key.vr == "DS" else value)

    for key in () if recoding and has_count_factor(dataset, manufacturer) else _FACTORS:
        if factor := view.number(key):
            is_scaled = recoding is not None and recoding.offset == 0
            put((key,), (factor / recoding.scale,) if recoding and is_scaled else None)
            lost += [] if is_scaled else ["the SUV or activity factor"]
    if slope := view.number(vendors.PHILIPS_SCALE_SLOPE):
        # This one leads from Philips's floating-point values to the stored ones.
        intercept = view.number(vendors.PHILIPS_SCALE_INTERCEPT) or 0.0
        put(_PHILIPS_SCALE, (slope * recoding.scale, recoding.moved(intercept)) if recoding else None)
    if slope := view.number(vendors.PHILIPS_RESCALE_SLOPE):
        intercept = view.number(vendors.PHILIPS_RESCALE_INTERCEPT) or 0.0
        put(_PHILIPS_RESCALE, recoding.line(slope, intercept) if recoding else None)
    if recoding is None:
        put((vendors.PHILIPS_RESCALE_TYPE,), None)
    for element in dataset:
        if element.tag.is_private and element.VR == "SQ":
            for child in element.value:
                _restate_rescale(child, recoding)
                lost += _restate_mappings(child, recoding) + _restate_private(child, recoding, manufacturer)
    return lost


def private_scales(dataset: Dataset) -> list[str]:
    """Phrases for a warning: the scale factors that this header has only in private attributes."""
    view = Attributes(dataset)
    for groups in view.items("PerFrameFunctionalGroupsSequence")[:1]:
        view = view.with_private(*view.overlaid(groups).items(vendors.PHILIPS_FRAME))
    scales = {"its SUV or activity factor": _FACTORS, "its maker's scale": _PHILIPS_SCALE[:1]}
    return [words for words, keys in scales.items() if any(map(view.number, keys))]


def _restate_rescale(dataset: Dataset, recoding: Recoding | None) -> None:
    """Update a copy of the Rescale Slope and Intercept inside a private sequence."""
    view = Attributes(dataset)
    if recoding is None:
        remove(dataset, "RescaleSlope", "RescaleIntercept", "RescaleType")
    elif slope := view.number("RescaleSlope"):
        line = recoding.line(slope, view.number("RescaleIntercept") or 0.0)
        dataset.RescaleSlope, dataset.RescaleIntercept = map(decimal, line)


def restate_padding(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Set the Pixel Padding Value (PS3.3 C.7.5.1.1.2) in the new encoding, if it still means padding."""
    encoding, limit = series.encoding_of(frame), Attributes(dataset).number("PixelPaddingRangeLimit")
    for kind in "", "Float", "DoubleFloat":
        remove(dataset, f"{kind}PixelPaddingValue", f"{kind}PixelPaddingRangeLimit")
    if frame.padding is None or not series.same_units or encoding.bits_allocated > 16:
        return
    old = frame.values
    reals = [frame.padding] if limit is None else [frame.padding, old.real(as_stored(limit, old.layout))]
    ends = [(real - encoding.intercept) / encoding.slope for real in reals]
    low, high = encoding.stored_range
    if max(ends) > low - 0.5 and min(ends) < high + 0.5:
        for keyword, end in zip(("PixelPaddingValue", "PixelPaddingRangeLimit"), ends, strict=False):
            dataset.add_new(keyword, encoding.vr, round(min(max(end, low), high)))


def restate_palette(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Resample a grey image's supplemental palette (PS3.3 C.7.6.19) for the new stored values."""
    view, recoding = Attributes(dataset), recoding_of(series, frame)
    descriptor = view.numbers("RedPaletteColorLookupTableDescriptor")
    tables = {name: view.values(f"{name}PaletteColorLookupTableData") for name in _COLOURS}
    del dataset[_PALETTE_TAGS]
    if series.rgb or len(descriptor) != 3 or not recoding or recoding.scale < 0 or not tables["Red"]:
        return
    count, first = int(descriptor[0]) % 2**16 or 2**16, as_stored(descriptor[1], recoding.old)
    low, high = recoding.new.stored_range
    start = max(math.ceil(recoding.moved(first - 0.5)), low)
    if start > high or recoding.new.bits_allocated > 16:
        return
    stored = np.arange(start, max(min(math.ceil(recoding.moved(first + count - 1)), high), start) + 1)
    entries = np.rint((stored - recoding.offset) / recoding.scale - first).astype(int)
    for name, table in tables.items():
        if table:
            colours = np.frombuffer(table[0], "u1" if len(table[0]) < 2 * count else "<u2")
            described = [len(stored) % 2**16, start, int(descriptor[2])]
            dataset.add_new(f"{name}PaletteColorLookupTableDescriptor", recoding.new.vr, described)
            content = colours.take(entries, mode="clip").tobytes()
            dataset.add_new(f"{name}PaletteColorLookupTableData", "OW", content)


def restate_voi_tables(dataset: Dataset, series: NewSeries, frame: DicomFrame) -> None:
    """Set each VOI LUT Descriptor's VR: SS only if real values can be negative (PS3.3 C.11.2.1.1)."""
    was_signed = min(map(frame.values.real, frame.values.layout.stored_range)) < 0
    new = series.encoding_of(frame)
    is_signed = min(end * new.slope + new.intercept for end in new.stored_range) < 0
    for table in Attributes(dataset).items("VOILUTSequence"):
        if len(descriptor := Attributes(table).numbers("LUTDescriptor")) == 3:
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
