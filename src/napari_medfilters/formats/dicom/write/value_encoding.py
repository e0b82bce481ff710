"""Choose how real values are stored, and whether the source's SOP class can hold them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydicom import uid

from ..read.frame_headers import DicomFrame
from ..read.real_values import ValueMap
from ..read.stored_values import integer_range
from .spool import Extent

# Ten significant digits fit the 16 characters of a Decimal String, but for a sign with a long exponent.
_DECIMAL_DIGITS = 10
_MAX_WHOLE_DECIMAL = 10**14

_ANY_RESCALE = {  # SOP classes that we write with any slope and intercept.
    uid.ComputedRadiographyImageStorage,
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.EnhancedMRImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
    uid.MRImageStorage,
    uid.SecondaryCaptureImageStorage,
}
ZERO_INTERCEPT = {  # A PET image's Rescale Intercept is always zero (PS3.3 C.8.9.4).
    uid.EnhancedPETImageStorage,
    uid.LegacyConvertedEnhancedPETImageStorage,
    uid.PositronEmissionTomographyImageStorage,
}
_WITH_RESCALE = _ANY_RESCALE | ZERO_INTERCEPT
_UNSIGNED_WORDS = {
    uid.BreastTomosynthesisImageStorage,
    uid.DigitalIntraOralXRayImageStorageForPresentation,
    uid.DigitalIntraOralXRayImageStorageForProcessing,
    uid.DigitalMammographyXRayImageStorageForPresentation,
    uid.DigitalMammographyXRayImageStorageForProcessing,
    uid.DigitalXRayImageStorageForPresentation,
    uid.DigitalXRayImageStorageForProcessing,
    uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage,
    uid.NuclearMedicineImageStorage,
    uid.RTImageStorage,
    uid.XRayAngiographicImageStorage,
    uid.XRayRadiofluoroscopicImageStorage,
}
_GREY_OR_RGB_BYTES = {
    uid.SecondaryCaptureImageStorage,
    uid.UltrasoundImageStorage,
    uid.UltrasoundMultiFrameImageStorage,
    uid.VLEndoscopicImageStorage,
    uid.VLMicroscopicImageStorage,
    uid.VLPhotographicImageStorage,
}
_GREY_BYTES = _GREY_OR_RGB_BYTES | {uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage}
_RGB_BYTES = _GREY_OR_RGB_BYTES | {uid.MultiFrameTrueColorSecondaryCaptureImageStorage}


@dataclass(frozen=True, slots=True)
class Encoding:
    """An integer type, and the rescale that leads from it to real values."""

    bits_allocated: int
    bits_stored: int
    signed: bool
    slope: float = 1.0
    intercept: float = 0.0
    floating: bool = False  # Only if the source has float pixel data.

    @classmethod
    def of(cls, values: ValueMap) -> Self:
        layout = values.layout
        return cls(
            bits_allocated=layout.bits_allocated,
            bits_stored=layout.bits_stored,
            signed=layout.signed,
            slope=values.slope,
            intercept=values.intercept,
            floating=layout.floating,
        )

    @property
    def stored_range(self) -> tuple[int, int]:
        return integer_range(self.bits_stored, self.signed)

    @property
    def vr(self) -> str:
        """The VR of attributes that hold a stored value, such as Pixel Padding Value."""
        return "SS" if self.signed else "US"

    @property
    def is_identity(self) -> bool:
        return self.slope == 1 and self.intercept == 0

    def stored(self, real: float) -> float:
        """The stored value of a real one, before rounding."""
        return (real - self.intercept) / self.slope

    def holds(self, extent: Extent) -> bool:
        """Whether both ends of the range round to a stored value."""
        low, high = self.stored_range
        ends = self.stored(extent.low), self.stored(extent.high)
        return all(low - 0.5 < end < high + 0.5 for end in ends)

    def encode(self, plane: np.ndarray, extent: Extent) -> bytes:
        """The stored values of a plane. NaN becomes the lowest finite value of the series."""
        itemsize = self.bits_allocated // 8
        if self.floating:
            if not self.is_identity:
                plane = (plane.astype(np.float64) - self.intercept) / self.slope
            return plane.astype(f"<f{itemsize}").tobytes()
        kind = "i" if self.signed else "u"
        dtype = np.dtype(f"<{kind}{itemsize}")
        if plane.dtype.kind != "f" and self.slope == 1 and self.holds(extent):
            # Integers wrap consistently, so only the final values have to fit.
            intercept = np.int64(self.intercept).astype(dtype)
            return (plane.astype(dtype) - intercept).astype(dtype).tobytes()
        real = plane.astype(np.float64)
        if extent.not_finite:
            real = np.nan_to_num(real, nan=extent.low, neginf=extent.low, posinf=extent.high)
        steps = np.rint((real - self.intercept) / self.slope)
        return steps.clip(*self.stored_range).astype(dtype).tobytes()


Quantiser = Callable[[Extent], Encoding]

_BYTES = Encoding(8, 8, signed=False)
_WORDS = Encoding(16, 16, signed=False)
_SIGNED_WORDS = Encoding(16, 16, signed=True)


def decimal(value: float) -> str:
    """A value as a Decimal String, which has at most 16 characters (PS3.5 6.2)."""
    if float(value).is_integer() and abs(value) < _MAX_WHOLE_DECIMAL:
        return str(int(value))
    text = f"{value:.{_DECIMAL_DIGITS}g}"
    if len(text) > 16:
        text = f"{value:.{_DECIMAL_DIGITS - 1}g}"
    return text


def _as_written(value: float) -> float:
    """The value that a reader gets back from its Decimal String."""
    return float(decimal(value))


def _shifted(extent: Extent, bits: int) -> list[Encoding]:
    """The encoding that stores the lowest value as zero, unless that intercept is too long to write."""
    if abs(extent.low) < _MAX_WHOLE_DECIMAL:
        return [Encoding(bits, bits, signed=False, intercept=extent.low)]
    return []


def first_holding(extent: Extent, candidates: Iterable[Encoding]) -> Encoding | None:
    for encoding in candidates:
        if encoding.holds(extent):
            return encoding
    return None


def quantised(extent: Extent, signed: bool = False) -> Encoding:
    """Spread the range over 16 bits, by a slope and an intercept that survive being written as text."""
    if signed:
        intercept = _as_written(extent.low / 2 + extent.high / 2)
        reach = max(extent.high - intercept, intercept - extent.low)
        slope = _as_written(reach / 32767)
    else:
        intercept = _as_written(extent.low)
        if intercept > extent.low:  # It was rounded up, and would cut off the lowest values.
            second_last_digit = 10.0 ** (2 - _DECIMAL_DIGITS)
            margin = abs(extent.low) * second_last_digit
            intercept = _as_written(extent.low - margin)
        slope = _as_written(extent.high / 65535 - intercept / 65535)  # Their difference could overflow.
    if slope <= 0:  # All values are equal.
        slope = 1.0
    return Encoding(16, 16, signed=signed, slope=slope, intercept=intercept)


def proportional(extent: Extent, signed: bool) -> Encoding:
    """Spread the range over 16 bits without an intercept, so that SUV and similar factors stay valid."""
    _, highest_stored = integer_range(16, signed)
    slope = _as_written(max(-extent.low, extent.high) / highest_stored)
    return Encoding(16, 16, signed=signed, slope=slope or 1.0)


def encoding_like(source: DicomFrame, extent: Extent, quantiser: Quantiser | None) -> Encoding | None:
    """An encoding that the source's SOP class allows and that holds the values, if there is one.

    `quantiser` is for floats, and None for integers, which must be stored exactly.
    """
    must_be_exact = quantiser is None
    sop_class = source.instance.sop_class
    if source.rgb:
        if sop_class not in _RGB_BYTES or _has_deep_colour(source):
            return None
        if must_be_exact and extent.high > 255:
            return None
        return _BYTES
    if sop_class == uid.RTDoseStorage:  # Dose Grid Scaling only: no sign or intercept (PS3.3 C.8.8.3).
        if must_be_exact or extent.low < 0:
            return None
        return proportional(extent, signed=False)
    candidates = []
    if extent.whole:
        candidates += _exact_encodings(source, extent)
    if quantiser and sop_class in _WITH_RESCALE:
        candidates.append(quantiser(extent))
    return first_holding(extent, candidates)


def _exact_encodings(source: DicomFrame, extent: Extent) -> list[Encoding]:
    """The encodings of whole numbers that the source's SOP class allows, the best first."""
    sop_class = source.instance.sop_class
    values = source.values
    layout = values.layout
    has_rescale = sop_class in _WITH_RESCALE
    candidates = []
    if has_rescale or sop_class in _UNSIGNED_WORDS or sop_class in _GREY_BYTES:
        # Staying with the source's bits keeps the look in viewers that scale by Bits Stored.
        keeps_intercept = has_rescale and values.is_integer and values.slope == 1
        intercept = values.intercept if keeps_intercept else 0.0
        if layout.bits_allocated in (8, 16) and abs(intercept) < _MAX_WHOLE_DECIMAL:
            candidates.append(
                Encoding(layout.bits_allocated, layout.bits_stored, layout.signed, intercept=intercept)
            )
    if has_rescale or sop_class in _UNSIGNED_WORDS:
        candidates.append(_WORDS)
    if has_rescale:
        candidates.append(_SIGNED_WORDS)
    if sop_class in _ANY_RESCALE:
        candidates += _shifted(extent, 16)
    return candidates


def capture_encoding(extent: Extent, dtype: np.dtype) -> Encoding:
    """The encoding of grey values in a Secondary Capture, which allows any."""
    candidates = []
    if dtype.itemsize == 1:
        candidates.append(_BYTES)
    if dtype.kind == "i":
        candidates += [_SIGNED_WORDS, _WORDS]
    else:
        candidates += [_WORDS, _SIGNED_WORDS]
    candidates += _shifted(extent, 16)
    if dtype.kind != "f":
        candidates += [Encoding(32, 32, signed=True), Encoding(32, 32, signed=False), *_shifted(extent, 32)]
    exact = first_holding(extent, candidates)
    if exact and extent.whole:
        return exact
    if dtype.kind == "f":
        return quantised(extent)
    raise ValueError(
        f"data holds integers from {extent.low} to {extent.high}, which 32 bits cannot store exactly; "
        "convert it to floats to have it quantised"
    )


def _has_deep_colour(source: DicomFrame) -> bool:
    return source.values.table is None and source.values.layout.bits_allocated > 8


def colour_encoding(extent: Extent, dtype: np.dtype, source: DicomFrame | None) -> Encoding:
    """The encoding of RGB in a Secondary Capture. It has no rescale, so values are rounded."""
    if source is None and dtype.kind in "bf" and extent.high <= 1:
        return Encoding(8, 8, signed=False, slope=1 / 255)  # As in napari, 1 is white.
    has_deep_source = source is not None and _has_deep_colour(source)
    if dtype.kind == "f" and not has_deep_source:
        return _BYTES
    if extent.high > 65535:
        return Encoding(32, 32, signed=False)
    if extent.high > 255 or has_deep_source:
        return _WORDS
    return _BYTES
