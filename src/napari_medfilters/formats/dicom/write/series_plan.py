"""Decide how a new series stores its values, and whether it can keep its source's SOP class."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pydicom import uid

from ....core.engine.monitor import checkpoint
from ....core.engine.sampling import evenly_spaced
from ....scan.model import Derivation, Scan, header_of
from ...metadata.unit_check import COMPARED_SLICES, has_same_units
from ...storage.errors import quiet
from ..grouping import group_by
from ..read.frame_geometry import measure
from ..read.frame_headers import DicomFrame
from ..read.reader import load_frame
from ..read.stacking import FrameStack
from .new_series import NewSeries
from .secondary_capture import DerivedPicture
from .source_header import read_source
from .spool import Extent, Planes
from .value_attributes import has_count_factor, private_scales
from .value_encoding import (
    ZERO_INTERCEPT,
    Encoding,
    Quantiser,
    capture_encoding,
    colour_encoding,
    encoding_like,
    first_holding,
    proportional,
    quantised,
)

MAX_PIXEL_BYTES = 2**32 - 2  # The length of an element has 32 bits.
# These must state their units: validators allow an enhanced CT none but HU.
_NEED_UNITS = {uid.EnhancedPETImageStorage, uid.ParametricMapStorage, uid.RTDoseStorage}
_PLAIN_COLOURS = ("MONOCHROME1", "MONOCHROME2", "PALETTE COLOR", "RGB")
_MOST_CANDIDATES = 32


def plan(
    planes: Planes, like: Scan | None, derivation: Derivation, *, inverted: bool | None, keep_private: bool
) -> NewSeries:
    """The source's own class and encoding if they hold the planes, else that class, else a capture."""
    extent = Extent.of_all(planes.extents)
    if extent.is_empty:
        raise ValueError("data holds no finite value")
    if inverted is None:
        inverted = like is not None and like.inverted
    series = NewSeries(
        encoding=None,
        extent=extent,
        plane_shape=planes.shape,
        inverted=inverted,
        description=derivation.description,
        record=derivation.record,
        same_units=_keeps_units(planes, like, derivation.same_units),
        units=like.units if like else "",
        keep_private=keep_private,
    )
    stack = header_of(like, FrameStack)
    if stack is None:
        return _as_plain_capture(series, planes, header_of(like, DerivedPicture))
    in_own_class = _in_own_class(series, planes, stack)
    if in_own_class:
        return in_own_class
    return _as_derived_capture(series, planes, stack)


def _keeps_units(planes: Planes, like: Scan | None, stated: bool | None) -> bool:
    picture = header_of(like, DerivedPicture)
    if picture and not picture.same_units:
        return False
    if stated is not None:
        return bool(stated)
    stack = header_of(like, FrameStack)
    if stack is None:
        return like is not None
    is_colour = len(planes.shape) == 3
    with quiet():
        return is_colour or _has_same_units(planes, stack)


def _has_same_units(planes: Planes, stack: FrameStack) -> bool:
    """Compare up to three slices that are not blank with the source's files."""
    candidates = evenly_spaced(np.arange(len(stack.frames)), _MOST_CANDIDATES).tolist()
    not_blank = [number for number in candidates if planes[number].min() != planes[number].max()]
    numbers = evenly_spaced(np.array(not_blank or candidates), COMPARED_SLICES).tolist()
    pairs = ((load_frame(stack.frames[number], np.dtype(np.float64)), planes[number]) for number in numbers)
    return has_same_units(pairs, stack.frames[min(numbers)].padding)


def _as_plain_capture(series: NewSeries, planes: Planes, picture: DerivedPicture | None) -> NewSeries:
    extent = series.extent
    if series.rgb:
        return replace(series, encoding=colour_encoding(extent, planes.dtype, source=None))
    encoding = capture_encoding(extent, planes.dtype)
    if picture:
        if encoding.intercept and _has_factor(series, picture.frame):
            encoding = proportional(extent, signed=extent.low < 0)
        encoding = _keep_rescale_if_needed(series, [picture.frame], encoding)
    return replace(series, encoding=encoding)


def _as_derived_capture(series: NewSeries, planes: Planes, stack: FrameStack) -> NewSeries:
    if series.rgb:
        return replace(series, encoding=colour_encoding(series.extent, planes.dtype, stack.frames[0]))
    encoding = capture_encoding(series.extent, planes.dtype)
    encoding = _keep_rescale_if_needed(series, stack.frames, encoding)
    return _by_component(replace(series, encoding=encoding), planes, stack, quantised)


def _in_own_class(series: NewSeries, planes: Planes, stack: FrameStack) -> NewSeries | None:
    first = stack.frames[0]
    if series.inverted != first.inverted or not _class_may_stay(stack, series):
        return None
    series = replace(series, keeps_class=True)
    if series.same_units and (_fits_source(planes, stack) or _rounds_to_counts(series, planes, stack)):
        return series
    quantiser = _quantiser_for(series, stack)
    encoding = encoding_like(first, series.extent, quantiser if planes.dtype.kind == "f" else None)
    if encoding is None:
        return None
    encoding = _keep_rescale_if_needed(series, stack.frames, encoding)
    return _by_component(replace(series, encoding=encoding), planes, stack, quantiser)


def _class_may_stay(stack: FrameStack, series: NewSeries) -> bool:
    first = stack.frames[0]
    sop_class = first.instance.sop_class
    if not sop_class or any(frame.instance.sop_class != sop_class for frame in stack.frames):
        return False
    if first.instance.modality == "SEG":  # Filtered segments are segments no more.
        return False
    needs_units = sop_class in _NEED_UNITS or (sop_class == uid.EnhancedCTImageStorage and series.units)
    if needs_units and not series.same_units:
        return False
    for layout in {frame.values.layout for frame in stack.frames}:
        itemsize = max(2, layout.dtype.itemsize)  # Bytes may have to become words.
        if layout.frames * math.prod(first.shape) * itemsize > MAX_PIXEL_BYTES:
            return False
    return True


def _fits_source(planes: Planes, stack: FrameStack) -> bool:
    """Whether each plane fits its source frame's encoding, as unchanged and most integer results do."""
    return all(_fits_frame(planes, number, frame) for number, frame in enumerate(stack.frames))


def _fits_frame(planes: Planes, number: int, frame: DicomFrame) -> bool:
    checkpoint()
    values = frame.values
    extent = planes.extents[number]
    if values.layout.bits_allocated < 8 or values.layout.photometric not in _PLAIN_COLOURS:
        return False
    if values.table is not None:  # A table cannot be undone, so only the source's own values will do.
        real = np.empty(frame.shape, values.table.dtype)
        values.apply(frame.stored_values(), real)
        return np.array_equal(real, planes[number])
    if values.layout.floating:
        limits = np.finfo(values.layout.dtype)
        largest = 0 if extent.is_empty else max(abs(extent.low), abs(extent.high))
        is_exact = planes.dtype.kind == "f" or largest <= 2**limits.nmant
        return is_exact and largest / abs(values.slope) < float(limits.max)
    if extent.not_finite or not Encoding.of(values).holds(extent):
        return False
    if values.is_integer and values.slope == 1:
        return extent.whole
    plane = planes[number]
    nearest = np.rint((plane.astype(np.float64) - values.intercept) / values.slope)
    real = nearest * values.slope + values.intercept
    return np.array_equal(real, plane) or np.array_equal(real.astype(np.float32), plane)


def _rounds_to_counts(series: NewSeries, planes: Planes, stack: FrameStack) -> bool:
    """Whether to round each plane to its source frame's steps, as a factor for counts needs."""
    first = stack.frames[0]
    if first.values.table is not None or series.rgb:
        return False
    for frame, extent in zip(stack.frames, planes.extents, strict=True):
        if not Encoding.of(frame.values).holds(extent):
            return False
    return has_count_factor(read_source(first, series.keep_private).dataset)


def _quantiser_for(series: NewSeries, stack: FrameStack) -> Quantiser:
    """Choose the 16-bit quantisation of floats that keeps scale factors valid, and suits dcm2niix."""
    first = stack.frames[0]
    # dcm2niix resamples tilted or uneven slices, but gives up on unsigned values.
    _, affine, flaws = measure([frame.plane for frame in stack.volumes[0]])
    signed = affine is not None and bool(flaws)
    if _has_factor(series, first) or first.instance.sop_class in ZERO_INTERCEPT:
        return partial(proportional, signed=signed or series.extent.low < 0)
    return partial(quantised, signed=signed)


def _has_factor(series: NewSeries, frame: DicomFrame) -> bool:
    """Whether the new series inherits a private scale factor from this frame's file."""
    if not series.same_units:
        return False
    header = read_source(frame, series.keep_private).dataset
    return bool(private_scales(header))


def _keep_rescale_if_needed(series: NewSeries, frames: Sequence[DicomFrame], encoding: Encoding) -> Encoding:
    """Keep the source's rescale for a Real World Value LUT (PS3.3 C.7.6.16.2.11.1.2) or a count factor."""
    values = frames[0].values
    if not series.same_units or encoding.slope == values.slope:
        return encoding
    rescales = {(frame.values.slope, frame.values.intercept) for frame in frames}
    if values.table is not None or values.layout.floating or len(rescales) > 1:
        return encoding
    header = read_source(frames[0], series.keep_private).dataset
    has_table = any(element.keyword == "RealWorldValueLUTData" for element in header.iterall())
    if not has_table and not has_count_factor(header):
        return encoding
    unsigned = Encoding(16, 16, signed=False, slope=values.slope, intercept=values.intercept)
    signed = replace(unsigned, signed=True)
    return first_holding(series.extent, [unsigned, signed]) or encoding


def _by_component(series: NewSeries, planes: Planes, stack: FrameStack, quantiser: Quantiser) -> NewSeries:
    """Give each component its own range, or a phase beside a magnitude would get only a few steps."""
    plane_numbers = group_by(range(len(planes)), lambda number: stack.frames[number].coordinates.component)
    if len(plane_numbers) == 1:
        return series
    is_quantised = series.encoding == quantiser(series.extent)
    parts = {}
    for component, numbers in plane_numbers.items():
        extent = Extent.of_all([planes.extents[number] for number in numbers])
        if extent.is_empty:
            return series
        encoding = quantiser(extent) if is_quantised else series.encoding
        parts[component] = replace(series, extent=extent, encoding=encoding)
    return replace(series, components=parts)
