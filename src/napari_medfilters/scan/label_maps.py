"""Tell a mask or segmentation from an image, by the values of a few slices."""

import numpy as np
from numpy.typing import NDArray

from ..core.engine.arrays import Image

_LOWEST_LABEL = -1  # Some data sets mark what is to be ignored so.
_SCALING_ERROR = 2**-15  # Of the highest value, from labels that were saved as scaled 16-bit integers.
_MOST_PIXELS = 1024 * 1024  # A budget. Of a larger slice, every few pixels are taken.
_TISSUE_CLASSES = 5  # Up to this many levels, with the background, may be nested in order.
_FEW_LABELS = 12
# Tuned, on label maps and on scans that were rounded to a few grey levels:
_LEAST_EQUAL = 0.5  # The share of labelled pixels that equal their neighbour.
_FAR_FROM_EQUAL = 0.25  # Under this, one slice is enough to tell.
_MOST_SPECKS = 0.13  # Single pixels that break a run, as a share of all steps.
_MOST_SPECKS_OF_CLASSES = 0.22
_MOST_PATCHES = 8  # For each label.
_MOST_PATCHES_OF_FEW = 150
_MOST_NEXT_LEVEL = 0.95  # The share of steps that lead to the next level, as all do in a smooth image.


def holds_labels(planes: list[NDArray], is_named: bool) -> bool:
    """Whether these slices hold whole numbers in constant patches. With `is_named`, less proof is enough."""
    if not all(map(_has_label_values, planes)):
        return False
    planes = [as_labels(plane) for plane in planes]
    if all(plane.min() >= 0 and plane.max() <= 1 for plane in planes):
        return True
    # The slice with the most edges tells best. A scan's outer slices may hold next to nothing.
    plane = max(planes, key=lambda plane: np.count_nonzero(np.diff(plane)))
    stride = int(np.ceil(np.sqrt(plane.size / _MOST_PIXELS)))
    plane = plane[::stride, ::stride]
    if is_named and len(np.unique(plane)) <= _FEW_LABELS:  # Even points and outlines.
        return True
    if _equal_share(plane) < _LEAST_EQUAL:
        return False
    return is_named or _has_clean_patches(plane)


def is_plainly_a_scan(plane: NDArray) -> bool:
    """Whether this one slice rules out labels."""
    if not _has_label_values(plane):
        return True
    plane = as_labels(plane)
    if _equal_share(plane) >= _FAR_FROM_EQUAL:
        return False
    levels = np.unique(plane[::3, ::3])  # A sample is quicker, and enough to show many.
    return len(levels) > _FEW_LABELS


def as_labels(data: Image) -> Image:
    """Some programs store labels as floats, and put NaN outside a mask."""
    if data.dtype.kind in "iu":
        return data
    return np.rint(np.nan_to_num(data)).astype(np.int32)


def as_one_number(colours: NDArray) -> NDArray:
    """A number for each 8-bit colour. Deeper colours hold no palette, and give their brightness."""
    if colours.dtype != np.uint8:
        return colours[..., :3].sum(axis=-1)
    return colours[..., :3].astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)


def _has_label_values(plane: NDArray) -> bool:
    if plane.dtype.kind != "f":
        return bool(plane.min() >= _LOWEST_LABEL)
    values = plane[~np.isnan(plane)].astype(float)
    is_in_range = (values > _LOWEST_LABEL - 1) & (values < 2**31)
    if not is_in_range.all():
        return False
    fractions = abs(values - np.rint(values))
    tolerance = _SCALING_ERROR * abs(values).max(initial=0)
    return bool((fractions <= tolerance).all())


def _equal_share(plane: NDArray) -> float:
    """The share of pixels that equal their left neighbour, apart from the background."""
    is_labelled = plane[:, 1:] != plane.min()
    if not is_labelled.any():
        return 0.0
    equals_left = plane[:, 1:] == plane[:, :-1]
    return float(equals_left[is_labelled].mean())


def _has_clean_patches(plane: NDArray) -> bool:
    """A scan in few grey levels has patches too. But noise frays them, and they lie in order of value."""
    levels = np.unique(plane)
    ranks = np.searchsorted(levels, plane)
    steps = np.diff(ranks)
    is_step = steps != 0
    is_speck = is_step[:, 1:] & (steps[:, 1:] == -steps[:, :-1])
    step_count = int(np.count_nonzero(is_step))
    specks = np.count_nonzero(is_speck) / max(1, step_count)
    if len(levels) < _TISSUE_CLASSES:  # No scan is stored in so few levels, but thresholds leave specks too.
        return bool(specks <= _MOST_SPECKS_OF_CLASSES)
    if specks > _MOST_SPECKS:
        return False
    is_between_labels = (ranks[:, 1:] > 0) & (ranks[:, :-1] > 0)
    inner_steps = abs(steps[is_step & is_between_labels])
    is_ordered = np.count_nonzero(inner_steps == 1) > _MOST_NEXT_LEVEL * inner_steps.size
    if is_ordered and len(levels) > _TISSUE_CLASSES:
        return False
    most = _MOST_PATCHES_OF_FEW if len(levels) <= _FEW_LABELS else _MOST_PATCHES
    return _patch_count(plane) <= most * len(levels)


def _patch_count(plane: NDArray) -> int:
    """The connected areas of one value, found on a grid that has a cell between each two pixels."""
    from scipy import ndimage

    grid = np.zeros(2 * np.array(plane.shape) - 1, bool)
    grid[::2, ::2] = True
    grid[::2, 1::2] = plane[:, 1:] == plane[:, :-1]
    grid[1::2, ::2] = plane[1:] == plane[:-1]
    _, count = ndimage.label(grid)
    return int(count)
