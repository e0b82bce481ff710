"""Telling a mask or segmentation from an image."""

import re

import numpy as np

from ...core.engine.arrays import Image
from ..file_formats import format_of
from .model import Scan, details_of

_LABEL_MAP_NAME = re.compile(r"mask|label|seg|(?<![a-z])rois?(?![a-z])|parc", re.IGNORECASE)
# The least share of labelled voxels that equal their neighbour. FreeSurfer's brainmask is a scan.
_MIN_EQUAL_NEIGHBOURS = 0.6


def is_label_map(scan: Scan) -> bool:
    """Whether a scan opens as labels: it holds them, in a format that places them in the patient."""
    kind = format_of(scan.files[0])
    return kind is not None and not kind.is_picture and holds_labels(scan)


def holds_labels(scan: Scan) -> bool:
    """Whether a scan is a label map: by its header, by holding only 0 and 1, or by its name and values."""
    data = scan.data
    if scan.rgb:
        return False
    if not isinstance(data, np.ndarray):
        return details_of(scan).is_labels and data.dtype.kind in "iu"
    low, high = np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)
    if data.dtype.kind == "f" and np.isnan(data.min()):  # Some programs put NaN outside a mask.
        low = min(low, 0)
    if not (details_of(scan).is_labels or (low == 0 and (high == 1 or _LABEL_MAP_NAME.search(scan.name)))):
        return False
    if data.dtype.kind == "f":
        if not -(2**31) <= low <= high < 2**31 or (abs(data - np.rint(data)) > 0).any():
            return False
        data = as_labels(data)
    if details_of(scan).is_labels or high <= 1:
        return True
    labelled = data[..., 1:] != 0
    repeated = labelled & (data[..., 1:] == data[..., :-1])
    return bool(np.count_nonzero(repeated) > _MIN_EQUAL_NEIGHBOURS * np.count_nonzero(labelled))


def as_labels(data: Image) -> Image:
    return data if data.dtype.kind in "iu" else np.nan_to_num(data).astype(np.int32)
