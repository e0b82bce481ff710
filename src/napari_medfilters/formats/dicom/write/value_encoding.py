"""Choose how real values are stored, and whether the source's SOP class can hold them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydicom import uid

from ..read.frame_headers import DicomFrame
from ..read.real_values import ValueMap
from ..read.stored_values import integer_range
from .spool import Extent

# Ten significant digits fit the 16 characters of a Decimal String, whatever the exponent.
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
        bits = layout.bits_allocated, layout.bits_stored
        return cls(*bits, layout.signed, values.slope, values.intercept, layout.floating)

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

    def holds(self, extent: Extent) -> bool:
        """Whether both ends of the range round to a stored value."""
        low, high = self.stored_range
        ends = ((real - self.intercept) / self.slope for real in (extent.low, extent.high))
        return all(low - 0.5 < end < high + 0.5 for end in ends)

    def encode(self, plane: np.ndarray, extent: Extent) -> bytes:
        """The stored values of a plane. NaN becomes the lowest finite value of the series."""
        if self.floating:
            stored = plane if self.is_identity else (plane.astype(np.float64) - self.intercept) / self.slope
            return stored.astype(f"<f{self.bits_allocated // 8}").tobytes()
        dtype = np.dtype(f"<{'i' if self.signed else 'u'}{self.bits_allocated // 8}")
        if plane.dtype.kind != "f" and self.slope == 1 and self.holds(extent):
            # Integers wrap consistently, so only the final values have to fit.
            return (plane.astype(dtype) - np.int64(self.intercept).astype(dtype)).astype(dtype).tobytes()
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
    return text if len(text) <= 16 else f"{value:.{_DECIMAL_DIGITS - 1}g}"


def _shifted(extent: Extent, bits: int) -> list[Encoding]:
    return [Encoding(bits, bits, False, 1.0, extent.low)] if abs(extent.low) < _MAX_WHOLE_DECIMAL else []


def quantised(extent: Extent, signed: bool = False) -> Encoding:
    """Spread the range over 16 bits, by a slope and an intercept that survive being written as text."""
    if signed:
        intercept = float(decimal(extent.low / 2 + extent.high / 2))
        slope = float(decimal(max(extent.high - intercept, intercept - extent.low) / 32767))
        return Encoding(16, 16, True, slope or 1.0, intercept)
    intercept = float(decimal(extent.low))
    if intercept > extent.low:
        intercept = float(decimal(extent.low - abs(extent.low) * 10.0 ** (2 - _DECIMAL_DIGITS)))
    slope = float(decimal(extent.high / 65535 - intercept / 65535))
    return Encoding(16, 16, False, slope if slope > 0 else 1.0, intercept)


def proportional(extent: Extent, signed: bool) -> Encoding:
    """Spread the range over 16 bits without an intercept, so that SUV and similar factors stay valid."""
    slope = max(-extent.low, extent.high) / integer_range(16, signed)[1]
    return Encoding(16, 16, signed, float(decimal(slope)) or 1.0)


def encoding_like(source: DicomFrame, extent: Extent, quantiser: Quantiser | None) -> Encoding | None:
    """An encoding that the source's SOP class allows and that holds the values, if there is one.

    `quantiser` is for floats, and None for integers, which must be stored exactly.
    """
    exact = quantiser is None
    sop_class, values, layout = source.instance.sop_class, source.values, source.values.layout
    if source.rgb:
        fits = not _has_deep_colour(source) and not (exact and extent.high > 255)
        return _BYTES if fits and sop_class in _RGB_BYTES else None
    if sop_class == uid.RTDoseStorage:  # Dose Grid Scaling only: no sign or intercept (PS3.3 C.8.8.3).
        scale = float(decimal(extent.high / 65535)) or 1.0
        return Encoding(16, 16, False, scale) if extent.low >= 0 and not exact else None
    candidates = []
    rescales = sop_class in _ANY_RESCALE or sop_class in ZERO_INTERCEPT
    if extent.whole:
        if rescales or sop_class in _UNSIGNED_WORDS or sop_class in _GREY_BYTES:
            # Staying with the source's bits keeps the look in viewers that scale by Bits Stored.
            intercept = values.intercept if rescales and values.is_integer and values.slope == 1 else 0.0
            if layout.bits_allocated in (8, 16) and abs(intercept) < _MAX_WHOLE_DECIMAL:
                bits = layout.bits_allocated, layout.bits_stored
                candidates.append(Encoding(*bits, layout.signed, 1.0, intercept))
        if rescales or sop_class in _UNSIGNED_WORDS:
            candidates.append(_WORDS)
        if rescales:
            candidates.append(_SIGNED_WORDS)
        if sop_class in _ANY_RESCALE:
            candidates += _shifted(extent, 16)
    if quantiser and rescales:
        candidates.append(quantiser(extent))
    return next((encoding for encoding in candidates if encoding.holds(extent)), None)


def capture_encoding(extent: Extent, dtype: np.dtype) -> Encoding:
    """The encoding of grey values in a Secondary Capture, which allows any."""
    candidates = [_BYTES] if dtype.itemsize == 1 else []
    candidates += [_SIGNED_WORDS, _WORDS] if dtype.kind == "i" else [_WORDS, _SIGNED_WORDS]
    candidates += _shifted(extent, 16)
    if dtype.kind != "f":
        candidates += [Encoding(32, 32, signed=True), Encoding(32, 32, signed=False), *_shifted(extent, 32)]
    for encoding in candidates:
        if extent.whole and encoding.holds(extent):
            return encoding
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
    deep_source = source is not None and _has_deep_colour(source)
    highest = extent.high if deep_source or dtype.kind != "f" else 0
    bits = 32 if highest > 65535 else 16 if highest > 255 or deep_source else 8
    return Encoding(bits, bits, signed=False)
