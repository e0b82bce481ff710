"""Decide how a new series stores its values, and whether it can keep its source's SOP class."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pydicom import uid

from ....core.engine.sampling import evenly_spaced
from ....scan.model import Derivation, Scan, header_of
from ...metadata.unit_check import COMPARED_SLICES, has_same_units
from ...storage.errors import quiet
from ..grouping import group_by
from ..read.frame_geometry import measure
from ..read.frame_headers import DicomFrame
from ..read.reader import load_frame
from ..read.stacking import FrameStack
from .derived_pictures import DerivedPicture
from .new_series import NewSeries
from .source_grid import fits_source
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
    proportional,
    quantised,
)

MAX_PIXEL_BYTES = 2**32 - 2  # The length of an element has 32 bits.
# These must state their units: validators allow an enhanced CT none but HU.
_NEED_UNITS = {uid.EnhancedPETImageStorage, uid.ParametricMapStorage, uid.RTDoseStorage}

_MOST_CANDIDATES = 32


def plan(
    planes: Planes,
    like: Scan | None,
    derivation: Derivation,
    inverted: bool | None,
    keep_private: bool,
) -> NewSeries:
    extent, rgb = Extent.of_all(planes.extents), len(planes.shape) == 3
    if extent.low > extent.high:
        raise ValueError("data holds no finite value")
    stack = header_of(like, FrameStack)
    relative, same_units = header_of(like, DerivedPicture), derivation.same_units
    if relative and not relative.same_units:
        same_units = False
    if same_units is None and stack:
        with quiet():
            same_units = rgb or _has_same_units(planes, stack)
    series = NewSeries(
        encoding=None,
        extent=extent,
        plane_shape=planes.shape,
        inverted=bool(like and like.inverted) if inverted is None else inverted,
        description=derivation.description,
        record=derivation.record,
        same_units=bool(same_units) or (same_units is None and like is not None),
        units=like.units if like else "",
        keep_private=keep_private,
    )
    if stack and (kept := _in_own_class(series, planes, stack)):
        return kept
    if rgb:
        source = stack.frames[0] if stack else None
        return replace(series, encoding=colour_encoding(extent, planes.dtype, source))
    encoding = capture_encoding(extent, planes.dtype)
    if relative and encoding.intercept and _has_factor(series, relative.frame):
        encoding = proportional(extent, signed=extent.low < 0)
    if stack:
        encoding = _keep_rescale_if_needed(series, stack.frames, encoding)
    elif relative:
        encoding = _keep_rescale_if_needed(series, [relative.frame], encoding)
    series = replace(series, encoding=encoding)
    return _by_component(series, planes, stack, quantised) if stack else series


def _has_same_units(planes: Planes, stack: FrameStack) -> bool:
    """Compare up to three slices that are not blank with the source's files."""
    candidates = evenly_spaced(np.arange(len(stack.frames)), _MOST_CANDIDATES).tolist()
    shown = [number for number in candidates if planes[number].min() != planes[number].max()]
    numbers = evenly_spaced(np.array(shown or candidates), COMPARED_SLICES).tolist()
    pairs = ((load_frame(stack.frames[number], np.dtype(np.float64)), planes[number]) for number in numbers)
    return has_same_units(pairs, stack.frames[min(numbers)].padding)


def _in_own_class(series: NewSeries, planes: Planes, stack: FrameStack) -> NewSeries | None:
    first = stack.frames[0]
    if series.inverted != first.inverted or not _class_may_stay(stack, series):
        return None
    if series.same_units and (fits_source(planes, stack.frames) or _rounds_to_counts(series, planes, stack)):
        return replace(series, keeps_class=True)
    quantiser = _quantiser_for(series, stack)
    encoding = encoding_like(first, series.extent, quantiser if planes.dtype.kind == "f" else None)
    if encoding is None:
        return None
    encoding = _keep_rescale_if_needed(series, stack.frames, encoding)
    return _by_component(replace(series, encoding=encoding, keeps_class=True), planes, stack, quantiser)


def _class_may_stay(stack: FrameStack, series: NewSeries) -> bool:
    frames = stack.frames
    sop_class, *others = {frame.instance.sop_class for frame in frames}
    if others or frames[0].instance.modality == "SEG":  # Filtered segments are segments no more.
        return False
    needs_units = sop_class in _NEED_UNITS or (sop_class == uid.EnhancedCTImageStorage and series.units)
    if needs_units and not series.same_units:
        return False
    layouts = {frame.values.layout for frame in frames}
    most_bytes = max(layout.frames * max(2, layout.dtype.itemsize) for layout in layouts)
    return bool(sop_class) and most_bytes * math.prod(frames[0].shape) <= MAX_PIXEL_BYTES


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
    return series.same_units and bool(private_scales(read_source(frame, series.keep_private).dataset))


def _rounds_to_counts(series: NewSeries, planes: Planes, stack: FrameStack) -> bool:
    """Whether to round each plane to its source frame's steps, as a factor for counts needs."""
    first = stack.frames[0]
    if first.values.table is not None or series.rgb:
        return False
    pairs = zip(stack.frames, planes.extents, strict=True)
    holds = all(Encoding.of(frame.values).holds(extent) for frame, extent in pairs)
    return holds and has_count_factor(read_source(first, series.keep_private).dataset)


def _keep_rescale_if_needed(series: NewSeries, frames: Sequence[DicomFrame], encoding: Encoding) -> Encoding:
    """Keep the source's rescale for a Real World Value LUT (PS3.3 C.7.6.16.2.11.1.2) or a count factor."""
    values = frames[0].values
    if not series.same_units or encoding.slope == values.slope or values.table is not None:
        return encoding
    if values.layout.floating or len({(frame.values.slope, frame.values.intercept) for frame in frames}) > 1:
        return encoding
    header = read_source(frames[0], series.keep_private).dataset
    if not has_count_factor(header) and all(
        each.keyword != "RealWorldValueLUTData" for each in header.iterall()
    ):
        return encoding
    choices = (Encoding(16, 16, signed, values.slope, values.intercept) for signed in (False, True))
    return next((choice for choice in choices if choice.holds(series.extent)), encoding)


def _by_component(series: NewSeries, planes: Planes, stack: FrameStack, quantiser: Quantiser) -> NewSeries:
    """Give each component its own range, or a phase beside a magnitude would get only a few steps."""
    numbers = group_by(range(len(planes)), lambda number: stack.frames[number].coordinates.component)
    extents = {key: Extent.of_all([planes.extents[at] for at in some]) for key, some in numbers.items()}
    if len(extents) == 1 or any(extent.low > extent.high for extent in extents.values()):
        return series
    is_quantised = series.encoding == quantiser(series.extent)
    parts = {
        key: replace(series, extent=extent, encoding=quantiser(extent) if is_quantised else series.encoding)
        for key, extent in extents.items()
    }
    return replace(series, components=parts)
