"""Whether a result can be stored exactly as its source is, frame by frame."""

from collections.abc import Sequence

import numpy as np

from ....core.engine.monitor import checkpoint
from ..read.frame_headers import DicomFrame
from .spool import Planes
from .value_encoding import Encoding

_PLAIN_COLOURS = ("MONOCHROME1", "MONOCHROME2", "PALETTE COLOR", "RGB")


def fits_source(planes: Planes, frames: Sequence[DicomFrame]) -> bool:
    """Whether each plane fits its source frame's encoding, as unchanged and most integer results do."""
    return all(_fits(planes, number, frame) for number, frame in enumerate(frames))


def _fits(planes: Planes, number: int, frame: DicomFrame) -> bool:
    checkpoint()
    values, extent, encoding = frame.values, planes.extents[number], Encoding.of(frame.values)
    if values.layout.bits_allocated < 8 or values.layout.photometric not in _PLAIN_COLOURS:
        return False
    if values.table is not None:  # A table cannot be undone, so only the source's own values will do.
        real = np.empty(frame.shape, values.table.dtype)
        values.apply(frame.stored_values(), real)
        return np.array_equal(real, planes[number])
    if encoding.floating:
        largest = max(abs(extent.low), abs(extent.high)) if extent.low <= extent.high else 0
        is_exact = planes.dtype.kind == "f" or largest <= 2 ** np.finfo(values.layout.dtype).nmant
        return is_exact and largest / abs(encoding.slope) < float(np.finfo(values.layout.dtype).max)
    if extent.not_finite or not encoding.holds(extent):
        return False
    if values.is_integer and values.slope == 1:
        return extent.whole
    plane = planes[number]
    nearest = np.rint((plane.astype(np.float64) - values.intercept) / values.slope)
    real = nearest * values.slope + values.intercept
    return np.array_equal(real, plane) or np.array_equal(real.astype(np.float32), plane)
